"""Which solution an inverse gives: within the limits, at singularities, and for several frames."""

import jax
import numpy as np
import pytest
from engine.engine_checks import close, direction_like, finite_difference, inner
from modelling.examples import assert_orders_agree, limited_arm

import jaxkin as jk
from jaxkin import oracle
from jaxkin.building import poses

ARM, STILL = limited_arm(), np.zeros((0, 6))
BENT = np.radians([10, 10, 10, 20, 30, 0])


def pose_of(arm, coordinates):
    return poses(arm, coordinates).frames[..., arm.frames.index("tool"), :, :]


@pytest.mark.parametrize("arm", [ARM, jk.catalog.panda()], ids=["six joints", "seven"])
def test_without_a_guess_the_posture_is_within_the_limits(arm):
    lower, upper = np.asarray(arm.position_limits).T
    q = np.random.default_rng(0).uniform(lower.clip(-7), upper.clip(max=7), (500, len(lower)))
    q[:50, 1], q[50:100, 2] = lower[1], upper[2]
    motion = jk.inverse(arm, "tool", pose_of(arm, q), STILL)
    found = np.asarray(motion.coordinates[:, 0])
    assert motion.ok.all() and np.mean(((lower <= found) & (found <= upper)).all(1)) >= 0.99
    close(pose_of(arm, found), pose_of(arm, q), 1e-10)


def test_a_guess_keeps_its_branch_though_that_passes_a_limit():
    q = np.radians([10, 20, 80, 15, 40, 5])
    motion = jk.inverse(ARM, "tool", pose_of(ARM, q), STILL, q - 0.2)
    close(motion.coordinates[0], q, 1e-12)
    assert list(np.flatnonzero(motion.beyond_limits)) == [2]


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-10), (np.float32, 1e-5)])
def test_a_straight_wrist_is_reached_and_left(dtype, tolerance):
    q = np.random.default_rng(1).uniform(-0.4, 0.4, (200, 6))
    q[:, 4] *= np.append(np.zeros(20), np.logspace(-12, 0, len(q) - 20))
    zero, targets = np.zeros_like(q), pose_of(ARM, q).astype(dtype)
    away = jk.inverse(ARM, "tool", targets, STILL, zero)
    back = jk.inverse(ARM, "tool", pose_of(ARM, zero).astype(dtype), STILL, q)
    for motion, wanted in ((away, q), (back, zero)):
        # A way that grazes the singularity without meeting it may be refused.
        ok = np.asarray(motion.ok)
        found, wanted = np.asarray(motion.coordinates[ok, 0]), wanted[ok]
        assert ok[:20].all() and ok.mean() > 0.97
        close(pose_of(ARM, found), pose_of(ARM, wanted), tolerance)
        close(found[:, :3], wanted[:, :3], 10 * tolerance)


def test_a_singular_posture_has_a_position_but_no_rates():
    q = np.stack([0 * BENT, BENT, 0 * BENT, BENT / 2])
    motion = jk.inverse(ARM, "tool", pose_of(ARM, q), np.ones((1, 6)), q[0], track=True)
    assert list(motion.ok) == [False, True, False, True] and np.isinf(motion.condition[::2]).all()
    close(motion.coordinates[np.array([0, 1, 3]), 0], q[[0, 1, 3]], 1e-10)
    close(motion.pose, pose_of(ARM, q), 1e-10)
    assert np.isnan(motion.coordinates[::2, 1]).all() and np.isnan(motion.twist[::2]).all()


def test_a_stretched_arm_reaches_no_further():
    arm = jk.catalog.ur5e()
    targets = np.tile(pose_of(arm, np.zeros(6)), (3, 1, 1))
    targets[:, 0, 3] *= [1, 1 - 1e-6, 1 + 1e-3]
    targets[2, :3, 3] *= 1.2
    motion = jk.inverse(arm, "tool", targets, STILL, np.zeros(6))
    assert list(motion.status) == [0, 0, jk.Status.OUT_OF_REACH]
    close(pose_of(arm, motion.coordinates[:2, 0]), targets[:2], 1e-10)


def test_only_a_rotation_is_a_target():
    pose = pose_of(ARM, BENT)
    wrong = [pose * [1, 1, -1, 1], pose[:, [1, 0, 2, 3]], pose * [0, 0, 0, 1], 1.1 * pose, pose.T]
    motion = jk.inverse(ARM, "tool", np.stack([*wrong, pose.round(3), pose.round(6)]), STILL)
    assert list(motion.status) == [jk.Status.NOT_A_POSE] * 5 + [0, 0]
    close(motion.pose[5:], np.stack([pose, pose]), 1e-3)
    for matrix in wrong:
        with pytest.raises(jk.JaxkinError, match="not a rotation"):
            jk.postures(ARM, "tool", matrix)
    close(jk.Placement(rotation=pose[:3, :3].round(3)).matrix[:3, :3], pose[:3, :3], 1e-3)


def torso():
    """Two arms of three joints on a waist of two."""
    random, builder = np.random.default_rng(3), jk.Builder()
    parents = [None, "j0", "j1", "j2", "j3", "j1", "j5", "j6"]
    for index, parent in enumerate(parents):
        at, axis = random.uniform(-0.3, 0.3, 3), random.normal(size=3)
        builder.joint(f"j{index}", "revolute", parent=parent, at=at, axis=axis)
    builder.frame("left", parent="j4", at=(0.1, 0.2, 0))
    builder.frame("right", parent="j7", at=(0, 0.2, 0.1))
    return builder.build()


def test_two_poses_fix_a_shared_waist():
    body, hands = torso(), ["left", "right"]
    q = np.random.default_rng(0).uniform(-0.3, 0.3, (3, 4, 8))
    each = [oracle.forward(body, q, hand) for hand in hands]
    pose, twist = (np.stack([getattr(own, name) for own in each], 1) for name in ("pose", "twist"))
    motion = jk.inverse(body, hands, pose, twist, q[:, 0] + 1e-3)
    assert_orders_agree(motion.coordinates, q, 1e-9, axis=1)
    close(motion.twist, twist, 1e-9)
    with pytest.raises(jk.JaxkinError, match="2 frames, 4, 4"):
        jk.inverse(body, hands, pose[:, 0], twist[:, 0])


def test_points_on_one_body_count_once_and_have_gradients():
    """Three points fix 8 freedoms and not 9, since two keep their distance."""
    body, frames = torso(), ["left", "left", "right"]
    points = np.array([[0, 0, 0], [0.1, 0, 0.2], [0, 0.1, 0]])
    q = np.random.default_rng(0).uniform(-0.3, 0.3, (2, 8))
    jets = np.stack(
        [oracle.forward(body, q, f).point(r) for f, r in zip(frames, points, strict=True)]
    )
    motion = jk.inverse_point(body, frames, jets, points, q[0] + 1e-3)
    assert_orders_agree(motion.coordinates, q, 1e-9, axis=0)

    @jax.jit
    def cost(own):
        mechanism, jets = own
        return (jk.inverse_point(mechanism, frames[1:], jets, points[1:], q[0]).active ** 2).sum()

    at = body, jets[1:] + 0.01
    direction = jax.tree.map(np.zeros_like, body), direction_like(jets[1:])
    slope = inner(jax.grad(cost)(at), direction)
    assert slope == pytest.approx(finite_difference(cost, at, direction), rel=1e-6)


def test_several_frames_of_a_mechanism_that_is_locked_under_jit():
    """The locked hinges share an axis, and their low rank must not pass to the slides."""
    builder, parent = jk.Builder(), None
    for name in "abc":
        builder.joint(name, "revolute", parent=parent)
        parent = name
    for name, axis in zip("xyz", np.eye(3), strict=True):
        builder.joint(name, "prismatic", parent=parent, axis=axis)
        parent = name
    jets = np.array([[[0.1, 0.2, 0], [1, 2, 0]], [[0.1, 0.2, 0.3], [1, 2, 3]]])

    @jax.jit
    def solve(gantry):
        return jk.inverse_point(jk.lock(gantry, dict.fromkeys("abc", 0.0)), ["y", "z"], jets)

    close(solve(builder.build()).coordinates, jets[1], 1e-12)
