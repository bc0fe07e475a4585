import jax
import numpy as np
import pytest
from formats.mujoco_check import mujoco
from formats.samples import joint, robot

import jaxkin as jk
from jaxkin.building import poses

SCENE = """<mujoco><worldbody>
<body name="box" pos="1 0.5 0.3" euler="0 20 50"><freejoint/><geom size="0.1" pos="0.1 0 0"/>
  <body name="upper" pos="0.1 0.2 0.3" euler="10 20 30"><geom size="0.1"/>
    <joint name="a" axis="0 1 1" pos="0.1 0 0.2" ref="20"/>
    <joint name="b" type="slide" axis="1 0 0" ref="0.3"/>
    <body name="lower" pos="0.5 0 0" euler="40 0 10"><geom size="0.1"/>
      <joint type="ball" pos="0.1 0.1 0"/>
    </body>
  </body>
</body></worldbody></mujoco>"""


@pytest.fixture
def scene(load):
    return load(SCENE, "scene.xml"), mujoco.MjModel.from_xml_string(SCENE)


def states(model):
    """Quaternions of any length and sign, then no rotation at all, then half a turn."""
    random = np.random.default_rng(0)
    qpos = random.normal(size=(5, model.nq))
    qpos[-2:, -4:] = np.eye(4)[:2]
    return qpos, *random.normal(size=(2, 5, model.nv))


def test_bodies_move_as_in_mujoco(scene):
    mechanism, model = scene
    given, data = states(model), mujoco.MjData(model)
    motion = jk.forward(mechanism, jk.from_mujoco(mechanism, model, *given), "lower")
    twists, points = np.asarray(motion.twist), np.asarray(motion.point())
    body, found = (mujoco.mjtObj.mjOBJ_XBODY, model.body("lower").id), np.zeros((2, 6))
    model.opt.gravity = 0
    for sample, state in enumerate(zip(*given, strict=True)):
        data.qpos, data.qvel, data.qacc = state
        mujoco.mj_inverse(model, data)
        mujoco.mj_rnePostConstraint(model, data)
        mujoco.mj_objectVelocity(model, data, *body, found[0], 0)
        mujoco.mj_objectAcceleration(model, data, *body, found[1], 0)
        pose = np.column_stack([data.body("lower").xmat.reshape(3, 3), data.body("lower").xpos])
        np.testing.assert_allclose(np.asarray(motion.pose)[sample, :3], pose, atol=1e-13, rtol=0)
        ours = np.hstack([twists[sample, :, :3], points[sample, 1:]])
        np.testing.assert_allclose(ours, found, atol=1e-12, rtol=0)


def test_the_way_back_gives_mujocos_own_numbers(scene):
    mechanism, model = scene
    qpos, qvel, qacc = states(model)
    back = jk.to_mujoco(mechanism, model, jk.from_mujoco(mechanism, model, qpos, qvel, qacc))
    np.testing.assert_allclose(back[1:], (qvel, qacc), atol=1e-13, rtol=0)
    apart = np.zeros(model.nv)
    for ours, theirs in zip(np.array(back[0]), qpos, strict=True):
        mujoco.mj_normalizeQuat(model, theirs)
        mujoco.mj_differentiatePos(model, apart, 1.0, ours, theirs)
        np.testing.assert_allclose(apart, 0, atol=1e-13)


def test_the_derivative_is_right_at_zero_rotation(scene):
    mechanism, model = scene
    rate = np.random.default_rng(0).normal(size=model.nv)

    def qpos_of(position):
        return jk.to_mujoco(mechanism, model, position[None])[0]

    qpos, slope = jax.jit(lambda x: jax.jvp(qpos_of, (x,), (rate,)))(np.zeros(model.nv))
    np.testing.assert_allclose(qpos[-4:], [1, 0, 0, 0])
    np.testing.assert_allclose(slope[-4:], [0, *rate[-3:] / 2])


def test_a_locked_mechanism_takes_and_gives_its_own_joints(scene):
    mechanism, model = scene
    locked = jk.lock(mechanism, {"box": None, "a": None, "lower": None})
    qpos, qvel = jk.to_mujoco(locked, model, [[0.7], [2.0]], others=model.qpos0)
    assert np.flatnonzero(qpos != model.qpos0).tolist() == [8] and qpos[8] == 0.7
    assert qvel.tolist() == [0] * 7 + [2.0] + [0] * 3
    with pytest.raises(jk.JaxkinError, match="joints 'box', 'a', 'lower': pass a qpos"):
        jk.to_mujoco(locked, model, [[0.7]])


def test_joints_are_matched_by_name(load):
    origin = '<origin xyz="0.1 0.2 0.3"/><limit lower="-3" upper="3" effort="1" velocity="1"/>'
    links = ("a", "base", "arm"), ("b", "base", "leg"), ("c", "arm", "hand")
    text = robot("base arm leg hand", *(joint(*link, inside=origin) for link in links))
    spec = mujoco.MjSpec.from_string(text)
    spec.compiler.boundmass = spec.compiler.boundinertia = 1
    mechanism, model = load(text), spec.compile()
    assert mechanism.coordinates != tuple(model.joint(index).name for index in range(3))
    data = mujoco.MjData(model)
    data.qpos = 0.3, 0.6, 0.9
    mujoco.mj_kinematics(model, data)
    frames = poses(mechanism, jk.from_mujoco(mechanism, model, data.qpos)[0]).frames
    for name in ("leg", "hand"):
        ours = frames[mechanism.frames.index(name), :3, :3]
        np.testing.assert_allclose(ours.ravel(), data.body(name).xmat, atol=1e-14)


def test_mistakes_are_named(scene):
    mechanism, model = scene
    other = mujoco.MjModel.from_xml_string
    for arguments, message in [
        (("scene.xml", model.qpos0), "must be a mujoco.MjModel, not str"),
        ((model, np.zeros(model.nv)), r"qpos must have the shape \(..., 13\)"),
        ((model, model.qpos0, None, np.zeros(model.nv)), "qacc is given without qvel"),
        ((model, np.ones((2, 13)), np.ones((3, 11))), "do not broadcast"),
        ((other(SCENE.replace('"a"', '"c"')), model.qpos0), "has no coordinate 'a'"),
        ((other(SCENE.replace("slide", "hinge")), model.qpos0), "'b' is prismatic in the mech"),
    ]:
        with pytest.raises(jk.JaxkinError, match=message):
            jk.from_mujoco(mechanism, *arguments)
