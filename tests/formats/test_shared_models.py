"""Other people's models, against the figures that MuJoCo's constraint Jacobian gives for them."""

import functools
import warnings
import xml.etree.ElementTree as ElementTree

import numpy as np
import pytest
from formats.mujoco_check import assert_confirmed, mujoco
from formats.samples import assert_same

import jaxkin as jk
from jaxkin.building import poses, summary

# Rank, mobility and idle freedoms; None where the figure is not known independently.
MODELS = {
    "mjcf/reachy_mini/reachy_mini.xml": (15, 15, 6),
    "mjcf/cassie/cassie.xml": (10, 22, 2),
    "mjcf/robotiq_2f85/2f85.xml": (5, 3, 0),
    "mjcf/panda/scene.xml": (1, 8, 0),
    "mjcf/mj_connect/connect.xml": (9, 9, 0),
    "mjcf/mj_weld/weld.xml": (27, 3, 0),
    "mjcf/mj_equality_site/equality_site.xml": (15, 3, 0),
    "mjcf/ur5e/ur5e.xml": (0, 6, 0),
    "mjcf/gym_hopper/hopper.xml": (0, 6, 0),
    "mjcf/mj_frame/frame.xml": (0, 1, 0),
    "urdf/gepetto_5bar_linkage_iso3d/robot.urdf": (3, 2, None),
    "urdf/gepetto_digit_like/robot.urdf": (18, 9, None),
    "urdf/drake_strandbeest/robot.urdf": (72, 1, None),
    "urdf/gazebo_four_bar/robot.urdf": (None, 1, 0),
    "urdf/urdfplus_four_bar/four_bar.urdf": (None, 1, 0),
}
MJCF = [name for name in MODELS if name.startswith("mjcf")]

load = functools.cache(jk.load)


def without_assets(path):
    """MuJoCo's model of a file, stripped as text and so not by the code under test."""
    root = ElementTree.parse(
        path.with_name("panda.xml") if "panda" in str(path) else path
    ).getroot()
    for parent in root.iter():
        parent[:] = [child for child in parent if child.tag not in ("asset", "geom", "contact")]
    ElementTree.SubElement(
        root, "compiler", boundmass="1", boundinertia="1", inertiafromgeom="false"
    )
    return mujoco.MjModel.from_xml_string(ElementTree.tostring(root, encoding="unicode"))


@pytest.mark.parametrize("name", MODELS)
def test_rank_mobility_and_idle_freedoms(models, name):
    found = summary(load(models / name))
    for value, expected in zip((found.rank, found.mobility, found.idle), MODELS[name], strict=True):
        assert expected in (None, value)
    assert found.gap < 1e-6


@pytest.mark.parametrize("name", MODELS)
def test_each_is_saved_exactly(models, name, tmp_path):
    jk.save(load(models / name), tmp_path / "saved.yaml")
    assert_same(jk.load(tmp_path / "saved.yaml"), load(models / name))


@pytest.mark.parametrize("name", MJCF)
def test_mujoco_confirms_the_reference_and_the_engine_away_from_it(models, name):
    mechanism, model = load(models / name), without_assets(models / name)
    # What no configuration can close, as Cassie's planar loops rounded in CAD, stays as a gap.
    gap = 1e-10 + 2 * summary(mechanism).gap
    assert_confirmed(model, mechanism.reference, poses(mechanism, mechanism.reference).frames, gap)
    start = np.asarray(mechanism.reference)[list(mechanism.topology.active)]
    q = start + np.random.default_rng(0).uniform(-0.05, 0.05, (4, 1, len(start)))
    motion = jk.forward(mechanism, q, mechanism.frames)
    motion.raise_if_failed()
    np.testing.assert_array_equal(motion.active, q)
    for coordinates, frames in zip(motion.coordinates[:, 0], np.asarray(motion.pose), strict=True):
        assert_confirmed(model, coordinates, frames, gap)


def test_cassie_reaches_every_pose_of_its_motors_with_its_springs_held(models):
    cassie = load(models / "mjcf/cassie/cassie.xml")
    assert {"left-shin", "left-heel-spring", "right-shin", "right-heel-spring"} < {*cassie.active}
    active = np.array(cassie.topology.active)
    motors = np.isfinite(cassie.effort_limits)[active]
    lower, upper = np.asarray(cassie.position_limits)[active[motors]].T
    q = np.tile(np.asarray(cassie.reference)[active], (256, 1, 1))
    q[..., motors] = np.random.default_rng(0).uniform(lower, upper, (256, 1, 10))
    assert jk.forward(cassie, q, ()).ok.all()


@pytest.mark.parametrize(
    "name, motors",
    [
        ("urdf/gepetto_5bar_linkage_iso3d/robot.urdf", "mot1 mot2"),
        ("urdf/drake_strandbeest/robot.urdf", "joint_crossbar_crank"),
        ("urdf/urdfplus_four_bar/four_bar.urdf", "joint1"),
        (
            "urdf/gepetto_digit_like/robot.urdf",
            "motor_hip_x motor_hip_y motor_hip_z motor_knee motor_shin1 motor_shin2",
        ),
        (
            "mjcf/reachy_mini/reachy_mini.xml",
            "yaw_body left_antenna right_antenna " + " ".join(f"stewart_{i + 1}" for i in range(6)),
        ),
    ],
)
def test_the_files_motors_are_active(models, name, motors):
    assert set(load(models / name).active) == set(motors.split())


@pytest.mark.parametrize(
    "name", ["drake_strandbeest/StrandbeestConstraints", "gazebo_four_bar/closed_loop"]
)
def test_xacro_gives_what_its_published_expansion_gives(models, name):
    pytest.importorskip("xacro")
    path = models / "urdf" / f"{name}.urdf.xacro"
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "no ROS package")
        assert_same(jk.load(path), load(path.with_name("robot.urdf")))
