"""The dynamics against Pinocchio for trees, and against MuJoCo for loops."""

import importlib.metadata
import xml.etree.ElementTree as ElementTree

import numpy as np
import pytest
from engine.engine_checks import close
from formats.mujoco_check import mujoco, state
from scipy.spatial.transform import Rotation

import jaxkin as jk
from jaxkin.building import poses

pin = pytest.importorskip("pinocchio")
try:
    INSTALLED = importlib.metadata.files("example-robot-data")
except importlib.metadata.PackageNotFoundError:
    pytest.skip("example-robot-data is not installed", allow_module_level=True)

FILES = {file.name: file.locate() for file in INSTALLED if file.suffix == ".urdf"}


def random_jet(mechanism, spread):
    """Three samples through acceleration, near the reference."""
    q = np.random.default_rng(0).uniform(-2, 2, (3, 3, len(mechanism.active)))
    q[:, 0] = np.asarray(mechanism.reference)[list(mechanism.topology.active)] + spread * q[:, 0]
    return q


def rnea(model, names, jet):
    """Pinocchio's efforts at a jet of the coordinates `names`, and in their order."""
    order = [names.index(name) for name in list(model.names)[1:]]
    position, *rates = np.asarray(jet)[:, order]
    configuration = pin.integrate(model, pin.neutral(model), position)
    return pin.rnea(model, model.createData(), configuration, *rates)[np.argsort(order)]


def misfit_with_pinocchio(path):
    """The largest difference in effort. Pinocchio frees mimic joints, whose efforts add up."""
    mechanism, model = jk.load(path), pin.buildModelFromUrdf(str(path))
    motion = jk.forward(mechanism, random_jet(mechanism, 1), [])
    ours = jk.inverse_dynamics(mechanism, motion).effort[:, 0]
    theirs = np.array([rnea(model, mechanism.coordinates, jet) for jet in motion.coordinates])
    rates = np.eye(len(mechanism.coordinates))[:, list(mechanism.topology.active)]
    if mechanism.topology.couplings:
        rates = free_rates(mechanism, jk.closure(mechanism, motion).matrix[0])
    return np.abs(ours - theirs @ rates).max()


def free_rates(mechanism, constraints):
    """All rates for a unit rate of each active coordinate, from a constraint Jacobian."""
    active = list(mechanism.topology.active)
    rates = np.eye(constraints.shape[1])[:, active]
    passive = ~rates.any(axis=1)
    rates[passive] = np.linalg.lstsq(constraints[:, passive], -constraints[:, active])[0]
    return rates


@pytest.mark.parametrize("name", ["panda.urdf", "kinova.urdf", "solo12.urdf"])
def test_trees_agree_with_pinocchio(name):
    assert misfit_with_pinocchio(FILES[name]) < 1e-10


@pytest.mark.parametrize("name", ["kinova.urdf", "solo12.urdf"])
def test_the_rest_of_a_trees_dynamics_agrees_with_pinocchio(name):
    mechanism, model = jk.load(FILES[name]), pin.buildModelFromUrdf(str(FILES[name]))
    order = [mechanism.coordinates.index(joint) for joint in list(model.names)[1:]]
    q, data = random_jet(mechanism, 1)[0], model.createData()
    state = pin.integrate(model, pin.neutral(model), q[0, order]), q[1, order]
    close(
        jk.mass_matrix(mechanism, q[0])[np.ix_(order, order)],
        pin.crba(model, data, state[0]),
        1e-13,
    )
    driven = jk.forward_dynamics(mechanism, q[:2], q[2:]).coordinates
    close(driven[2, order], pin.aba(model, data, *state, q[2, order]), 1e-12)

    motion = jk.forward(mechanism, q, [])
    pin.centerOfMass(model, data, *state, q[2, order])
    close(jk.center_of_mass(mechanism, motion), [data.com[0], data.vcom[0], data.acom[0]], 1e-13)
    forces = jk.inverse_dynamics(mechanism, motion, reactions=True)
    pin.rnea(model, data, *state, q[2, order])
    for joint, wrench in list(zip(model.names, data.f, strict=True))[1:]:
        close(forces.reaction(joint)[0], np.roll(wrench.vector, 3), 1e-13)


def test_the_catalogues_panda_is_the_makers_without_its_hand():
    mechanism, described = jk.catalog.panda(), jk.load(FILES["panda.urdf"])
    links = np.array([described.frames.index(f"panda_link{n}") for n in range(1, 8)])
    for field in ("mass", "center", "inertia"):
        np.testing.assert_allclose(getattr(mechanism, field)[1:8], getattr(described, field)[links])
    np.testing.assert_array_equal(mechanism.effort_limits, described.effort_limits[:7])
    q = np.random.default_rng(0).uniform(-1, 1, 9)
    np.testing.assert_allclose(
        poses(mechanism, q[:7]).frames[1:8], poses(described, q).frames[links], atol=1e-10
    )


def as_sdf(path):
    """A URDF's tree with every pose in the model's frame, and inertias in turned axes."""
    model = pin.buildModelFromUrdf(str(path))
    data, turn = model.createData(), Rotation.from_euler("xyz", (0.3, -0.5, 0.8)).as_matrix()
    pin.computeJointJacobians(model, data, pin.neutral(model))
    parts = []

    def text(*arrays):
        return " ".join(str(float(value)) for value in np.concatenate(arrays))

    for index in range(1, model.njoints):
        pose, body = data.oMi[index], model.inertias[index]
        matrix = (turn.T @ body.inertia @ turn)[np.triu_indices(3)]
        tags = "ixx ixy ixz iyy iyz izz".split()
        inertia = "".join(f"<{t}>{value}</{t}>" for t, value in zip(tags, matrix, strict=True))
        parent = f"link{model.parents[index]}" if model.parents[index] else "world"
        axis = pin.getJointJacobian(model, data, index, pin.LOCAL)[3:, index - 1]
        place = text(pose.translation, pin.Quaternion(pose.rotation).coeffs())
        parts.append(
            f'<link name="link{index}"><pose rotation_format="quat_xyzw">{place}</pose><inertial>'
            f"<pose>{text(body.lever)} 0.3 -0.5 0.8</pose><mass>{body.mass}</mass>"
            f"<inertia>{inertia}</inertia></inertial></link>"
            f'<joint name="{model.names[index]}" type="revolute"><parent>{parent}</parent>'
            f"<child>link{index}</child><axis><xyz>{text(axis)}</xyz></axis></joint>"
        )
    return f'<sdf version="1.9"><model name="arm">{"".join(parts)}</model></sdf>'


def test_an_sdf_agrees_with_the_same_robots_urdf(tmp_path):
    (tmp_path / "arm.sdf").write_text(as_sdf(FILES["kinova.urdf"]))
    from_urdf, from_sdf = jk.load(FILES["kinova.urdf"]), jk.load(tmp_path / "arm.sdf")
    q = random_jet(from_urdf, 1)
    efforts = [jk.inverse_dynamics(m, jk.forward(m, q, [])).effort for m in (from_urdf, from_sdf)]
    assert from_sdf.active == from_urdf.active and np.abs(efforts[0]).max() > 1
    np.testing.assert_allclose(*efforts, atol=1e-10, rtol=0)


# A crank drives a rocker through a rod with a ball and a universal joint, and turns a flywheel.
LINKAGE = """
<mujoco>
  <option gravity="1 -2 -9"/>
  <default>
    <joint armature="0.02" damping="0.3" stiffness="2"/> <geom size="0.03" contype="0"/>
  </default>
  <worldbody>
    <body name="crank">
      <joint name="crank" ref="10" springref="40"/> <geom type="capsule" fromto="0 0 0 .2 0 0"/>
      <body name="rod" pos=".2 0 0" euler="10 20 30">
        <joint type="ball" pos="0 0 .01"/> <geom type="box" size=".02 .3 .05" pos=".05 .3 0"/>
        <body name="yoke" pos="0 .6 0"> <joint axis="1 0 0"/> <geom pos="0 0 .1"/>
          <body name="pin"> <joint axis="0 0 1"/> <geom pos=".1 0 0"/> </body>
        </body>
      </body>
    </body>
    <body name="rocker" pos="0 .6 .6">
      <joint axis="1 .2 0"/> <geom type="capsule" fromto="0 0 0 0 0 -.4"/>
    </body>
    <body name="wheel" pos="1 0 0">
      <joint name="wheel" type="slide" axis="1 0 1"/> <geom type="cylinder" size=".1 .02"/>
    </body>
  </worldbody>
  <equality>
    <weld body1="pin" body2="rocker"/> <joint joint1="wheel" joint2="crank" polycoef="0 2 .5 0 0"/>
  </equality>
  <actuator> <motor joint="crank" gear="3" ACTUATOR/> </actuator>
</mujoco>
""".replace(
    "ACTUATOR",
    'armature="0.01" damping="0.2"' if hasattr(mujoco.MjModel, "actuator_armature") else "",
)


def velocity_map(model, coordinates):
    """From the coordinates' rates to MuJoCo's velocities, which for a ball are angular."""
    matrix = np.eye(model.nv, dtype=coordinates.dtype)
    for kind, start in zip(model.jnt_type, model.jnt_dofadr, strict=True):
        if kind < 2:
            own = slice(start + 3 * (kind == 0), start + 3 * (kind == 0) + 3)
            matrix[own, own] = right_jacobian(coordinates[own])
    return matrix


def right_jacobian(vector):
    """The series of (-[v]×)^k / (k + 1)!"""
    term, total = np.eye(3), np.eye(3)
    for k in range(1, 40):
        term = term @ np.cross(vector, np.eye(3)) / (k + 1)
        total = total + term
    return total


def mujocos_efforts(model, mechanism, jet):
    """The tree's forces less its passive ones, projected on the motions that the loops allow."""
    model.opt.jacobian = mujoco.mjtJacobian.mjJAC_DENSE
    data, to_velocity = state(model, jet[0]), velocity_map(model, jet[0])
    # A complex step differentiates the velocity to the last digit.
    velocity = velocity_map(model, jet[0] + 1e-30j * jet[1]) @ (jet[1] + 1e-30j * jet[2])
    data.qvel[:], inertial = velocity.real, np.zeros(model.nv)
    mujoco.mj_fwdVelocity(model, data)
    mujoco.mj_mulM(model, data, inertial, velocity.imag / 1e-30)
    rules, weights = np.zeros((mechanism.idle, model.nv)), iter(np.asarray(mechanism.idle_weights))
    for row, ruled in zip(rules, mechanism.topology.idle_rules, strict=True):
        row[list(ruled)] = [next(weights) for _ in ruled]
    constraints = data.efc_J.reshape(-1, model.nv)[: data.ne] @ to_velocity
    rates = to_velocity @ free_rates(mechanism, np.vstack([constraints, rules]))
    return (inertial + data.qfrc_bias - data.qfrc_passive) @ rates


def misfit_with_mujoco(path, spread):
    """The largest difference in effort, mass matrix or the effort for a motion that was driven."""
    mechanism, model = jk.load(path), mujoco.MjModel.from_xml_path(str(path))
    q, losses = random_jet(mechanism, spread), {"damping": True, "springs": True}

    def theirs(motion):
        return np.array(
            [mujocos_efforts(model, mechanism, jet) for jet in np.array(motion.coordinates)]
        )

    motion, pushed = jk.forward(mechanism, q, []), np.zeros((len(q[0, 0]) + 1, *q[0].shape))
    pushed[:, 0], pushed[1:, 2] = q[0, 0], np.eye(len(q[0, 0]))
    columns = theirs(jk.forward(mechanism, pushed, []))
    pairs = [
        (jk.inverse_dynamics(mechanism, motion, **losses).effort[:, 0], theirs(motion)),
        (jk.mass_matrix(mechanism, q[0, 0]), columns[1:] - columns[0]),
        (theirs(jk.forward_dynamics(mechanism, q[:, :2], q[:, 2:], **losses)), q[:, 2]),
    ]
    return max(np.abs(found - expected).max() / np.abs(expected).max() for found, expected in pairs)


def test_a_loop_agrees_with_mujoco(tmp_path):
    (tmp_path / "linkage.xml").write_text(LINKAGE)
    assert misfit_with_mujoco(tmp_path / "linkage.xml", 0.2) < 1e-12


def test_the_reactions_and_the_centre_of_mass_of_a_loop_agree_with_mujoco(tmp_path):
    """MuJoCo gets the closure's force as one from outside, and has to find the same motion."""
    ball = LINKAGE.replace(
        '<weld body1="pin" body2="rocker"/>',
        '<connect body1="pin" body2="rocker" anchor=".1 .1 0"/>',
    )
    (tmp_path / "linkage.xml").write_text(
        ball.replace('<joint type="ball"', '<joint name="ball" type="ball"')
    )
    mechanism, model = (
        jk.load(tmp_path / "linkage.xml"),
        mujoco.MjModel.from_xml_path(str(tmp_path / "linkage.xml")),
    )
    motion = jk.forward(mechanism, random_jet(mechanism, 0.1)[0], mechanism.frames)
    forces, data = jk.inverse_dynamics(mechanism, motion, reactions=True), mujoco.MjData(model)
    data.qpos[:], data.qvel[:], acceleration = jk.to_mujoco(mechanism, model, motion.coordinates)
    model.opt.disableflags |= mujoco.mjtDisableBit.mjDSBL_CONSTRAINT
    mujoco.mj_forward(model, data)
    pin_body = data.body("pin")
    anchor = pin_body.xpos + pin_body.xmat.reshape(3, 3) @ [0.1, 0.1, 0]
    for name, force in (("pin", forces.closure[0, :3]), ("rocker", -forces.closure[0, :3])):
        data.body(name).xfrc_applied = [*force, *np.cross(anchor - data.body(name).xipos, force)]
    data.qacc[:] = acceleration
    mujoco.mj_rnePostConstraint(model, data)
    for joint, name in (("crank", "crank"), ("ball", "rod")):
        body, lever = data.body(name), data.subtree_com[1] - data.joint(joint).xanchor
        moment, force = body.cfrc_int.reshape(2, 3)
        expected = np.array([moment + np.cross(lever, force), force]) @ body.xmat.reshape(3, 3)
        close(forces.reaction(joint)[0], expected.ravel(), 1e-12)
    mujoco.mj_subtreeVel(model, data)
    close(
        jk.center_of_mass(mechanism, motion)[:2],
        [data.subtree_com[0], data.subtree_linvel[0]],
        1e-13,
    )


def without_meshes(path, folder):
    """A copy of a file in which a small box stands for each mesh."""
    tree = ElementTree.parse(path)
    for parent in tree.iter():
        parent[:] = [child for child in parent if child.tag != "asset"]
        parent.attrib.pop("material", None)
        if parent.tag == "geom" and parent.attrib.pop("mesh", None):
            parent.attrib |= {"type": "box", "size": ".01 .02 .03"}
    tree.write(folder / path.name)
    return folder / path.name


@pytest.mark.parametrize("path", ["robotiq_2f85/2f85.xml", "cassie/cassie.xml", "ur5e/ur5e.xml"])
def test_published_models_agree_with_mujoco(models, tmp_path, path):
    assert misfit_with_mujoco(without_meshes(models / "mjcf" / path, tmp_path), 0.02) < 1e-10


def test_a_published_loop_accelerates_as_by_pinocchios_constrained_dynamics(models):
    path = models / "urdf/gepetto_5bar_linkage_iso3d/robot.urdf"
    mechanism, model = jk.load(path), pin.buildModelFromUrdf(str(path))
    q, data = random_jet(mechanism, 0.05)[0], model.createData()
    order = [mechanism.coordinates.index(joint) for joint in list(model.names)[1:]]
    ours = np.array(jk.forward_dynamics(mechanism, q[:2], q[2:]).coordinates)[:, order]
    frames = [model.frames[model.getFrameId(f"closedloop3D_1{end}", pin.BODY)] for end in "AB"]
    ends = [part for frame in frames for part in (frame.parentJoint, frame.placement)]
    closures, states = pin.StdVec_RigidConstraintModel(), pin.StdVec_RigidConstraintData()
    closures.append(pin.RigidConstraintModel(pin.ContactType.CONTACT_3D, model, *ends))
    states.append(closures[0].createData())
    pin.initConstraintDynamics(model, data, closures, states)
    effort = q[2] @ np.eye(model.nv)[list(mechanism.topology.active)][:, order]
    state = pin.integrate(model, pin.neutral(model), ours[0]), ours[1]
    close(ours[2], pin.constraintDynamics(model, data, *state, effort, closures, states), 1e-9)


def delta_with_six_rods(reference):
    """The catalogue's Delta in MJCF, with both rods of each parallelogram and a free platform."""
    depth, arms, closures = -float(reference[-1]), "", ""
    span = np.array([-0.35, 0, -depth])
    across, axes = 0.075 * 0.6**2 / 12, f'zaxis="{span[0]} 0 {span[2]}"'
    rod = f'pos="{span[0] / 2} 0 {span[2] / 2}" {axes} diaginertia="{across} {across} 2e-15"'
    for arm, angle in enumerate((0, 120, 240)):
        rods = ""
        for name, side in ((f"left{arm}", 0.04), (f"right{arm}", -0.04)):
            rods += f"""<body name="{name}" pos="0.25 {side} 0"> <inertial mass="0.075" {rod}/>
                <joint axis="0 1 0"/> <joint axis="{span[2]} 0 {-span[0]}"/> </body>"""
            closures += f'<connect body1="{name}" body2="platform" anchor="-0.35 0 {-depth}"/>'
        moments = f'diaginertia="2e-15 {0.4 * 0.25**2 / 12} {0.4 * 0.25**2 / 12}"'
        arms += f"""<frame euler="0 0 {angle}"> <body pos="0.15 0 0">
            <joint name="motor{arm}" axis="0 1 0"/> <inertial mass="0.4" pos="0.125 0 0" {moments}/>
            {rods} </body> </frame>"""
    platform = f"""<body name="platform" pos="0 0 {-depth}"> <freejoint/>
        <inertial mass="0.5" pos="0 0 0" diaginertia="1 1 1"/> </body>"""
    return (
        f"<mujoco><worldbody>{arms}{platform}</worldbody><equality>{closures}</equality></mujoco>"
    )


def test_the_deltas_one_forearm_needs_the_torques_of_two(tmp_path):
    delta = jk.catalog.delta()
    (tmp_path / "delta.xml").write_text(text := delta_with_six_rods(delta.reference))
    real, q = (
        jk.load(tmp_path / "delta.xml", ["motor0", "motor1", "motor2"]),
        random_jet(delta, 0.2),
    )
    model, jets = mujoco.MjModel.from_xml_string(text), jk.forward(real, q, []).coordinates
    theirs = [mujocos_efforts(model, real, jet) for jet in np.asarray(jets)]
    ours = jk.inverse_dynamics(delta, jk.forward(delta, q, [])).effort[:, 0]
    np.testing.assert_allclose(ours, theirs, atol=1e-10, rtol=0, equal_nan=False)
