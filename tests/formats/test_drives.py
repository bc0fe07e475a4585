"""Rotors, transmissions and actuators: each is in the mechanism, or else in a caveat."""

import numpy as np
import pytest

import jaxkin as jk

INERTIAL = '<inertial><mass value="1"/><inertia ixx="1" iyy="1" izz="1"/></inertial>'
INERTIA, REDUCTION = (
    "<motorInertia>0.001</motorInertia>",
    "<mechanicalReduction>-50</mechanicalReduction>",
)


def discs(extra="", dynamics=""):
    links = "".join(f'<link name="{name}">{INERTIAL}</link>' for name in "oab")
    joints = "".join(
        f'<joint name="{name}" type="continuous"><parent link="o"/><child link="{name}"/>'
        f"{dynamics}</joint>"
        for name in "ab"
    )
    return f'<robot name="r">{links}{joints}{extra}</robot>'


def transmission(actuator="", joint="", own=""):
    parts = f'<joint name="a">{joint}</joint><actuator name="m">{actuator}</actuator>{own}'
    return f'<transmission name="t">{parts}</transmission>'


@pytest.mark.parametrize(
    "drive",
    [
        transmission(INERTIA + REDUCTION),
        transmission(INERTIA, REDUCTION),
        transmission(INERTIA + REDUCTION, own=REDUCTION),
        transmission(own=INERTIA + REDUCTION),
    ],
)
def test_a_motors_inertia_counts_by_the_square_of_its_reduction(load, write, drive):
    write("part.urdf", discs(drive))
    included = (
        '<sdf version="1.9"><model name="m"><include><uri>part.urdf</uri></include></model></sdf>'
    )
    for mechanism in (load(discs(drive)), load(included, "whole.sdf")):
        np.testing.assert_allclose(jk.mass_matrix(mechanism, [0.0, 0.0]), np.diag([3.5, 1]))
        assert not mechanism.topology.force_caveats


DIFFERENTIAL = transmission(own='<joint name="b"/><actuator name="n"/>')


@pytest.mark.parametrize(
    ("text", "caveat"),
    [
        (discs(DIFFERENTIAL), "'a', 'b' are those at the joints"),
        (discs(f"<ros2_control>{DIFFERENTIAL}</ros2_control>"), "not at the motors"),
        (discs(transmission(INERTIA + REDUCTION, REDUCTION.replace("50", "2"))), "reductions"),
        (discs(transmission('<drake:rotor_inertia value="1"/>' + REDUCTION)), "without its mech"),
        (discs(dynamics='<dynamics armature="0.1"/>'), "armature of a"),
        (discs(dynamics=INERTIA), "motorInertia of a"),
        (discs('<mujoco><default><joint armature="1"/></default></mujoco>'), "armature of mujoco"),
    ],
)
def test_what_is_not_read_of_a_drive_is_said_beside_the_efforts(load, text, caveat):
    mechanism = load(text)
    with pytest.warns(UserWarning, match=caveat):
        jk.inverse_dynamics(mechanism, jk.forward(mechanism, np.zeros((3, 2)), ()))


def test_a_plain_transmission_has_no_caveat(load):
    text = discs(transmission(REDUCTION), '<dynamics armature="0.0"/>')
    assert not load(text).topology.force_caveats


def arm(actuators, option=""):
    body = '<body><joint name="j"/><geom size="0.1"/><site name="s" pos="1 0 0"/></body>'
    return f"<mujoco>{option}<worldbody>{body}</worldbody><actuator>{actuators}</actuator></mujoco>"


MOTOR = '<motor joint="j" ctrlrange="-10 10" forcerange="-30 30"/>'
SERVO = '<position name="servo" joint="j" kp="100" forcerange="-7 7" group="1"/>'
DC = '<dcmotor joint="j" nominal="24 0.6 480" gear="10" {}/>'


@pytest.mark.parametrize(
    ("actuators", "option", "caveat"),
    [
        (MOTOR + SERVO, "", ""),
        (MOTOR + SERVO, '<option actuatorgroupdisable="1"/>', "'servo' are switched off"),
        (MOTOR, '<option><flag clampctrl="disable"/></option>', ""),
        (DC.format('ctrlrange="-12 12"'), "", "stall torque"),
        (DC.format('ctrlrange="-12 12" saturation="0.1"'), "", "stall torque"),
        (DC.format('input="ff" ctrlrange="-0.2 0.2"'), "", "stall torque"),
        (DC.format('input="pos" controller="10 0 1 0 0 18"'), "", "stall torque"),
        (DC.format('input="pos vel" controller="10 0 1 0 0 18"'), "", "stall torque"),
    ],
)
def test_the_effort_limit_is_what_mujoco_gives_at_rest(load, actuators, option, caveat):
    mujoco = pytest.importorskip("mujoco")
    if "dcmotor" in actuators and not hasattr(mujoco, "mjtCtrlInput"):
        pytest.skip("this MuJoCo has no such DC motor")
    model = mujoco.MjModel.from_xml_string(arm(actuators, option))
    (data := mujoco.MjData(model)).ctrl[:] = 1e6
    mujoco.mj_forward(model, data)
    mechanism = load(arm(actuators, option), "arm.xml")
    np.testing.assert_allclose(mechanism.effort_limits, data.qfrc_actuator)
    said = "".join(mechanism.topology.force_caveats)
    assert caveat in said and bool(said) == bool(caveat)


def test_no_limit_goes_missing_with_its_actuator(load):
    pytest.importorskip("mujoco")
    off = load(arm(MOTOR, '<option><flag actuation="disable"/></option>'), "arm.xml")
    assert off.effort_limits == 10 and "switched off" in off.topology.force_caveats[0]
    thruster = load(arm('<motor name="t" site="s" gear="0 1 0" ctrlrange="-1 1"/>'), "arm.xml")
    assert "'t' act through sites" in thruster.topology.force_caveats[0]
