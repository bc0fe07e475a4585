"""Assembly modes, statuses and the condition estimate, on linkages with closed forms."""

import dataclasses

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from engine.engine_checks import close
from modelling.examples import elbow_side, four_bar
from scipy.spatial.transform import Rotation

import jaxkin as jk

TOGGLE = np.arccos(9 / 24)  # Of the four-bar with ground 4, crank 3, coupler 2 and rocker 2.
SAMPLES = 8


def linkage(*lengths, crank=20.0, coupler=0.0, rocker=1.5):
    guess = {"crank": np.radians(crank), "coupler": coupler, "rocker": rocker}
    return four_bar(*lengths).build(active=["crank"], guess=guess)


def turning(angles):
    """Jets at a steady 1 rad/s, repeated to one batch size so that all tests share a program."""
    q = np.zeros((SAMPLES, 5, 1))
    q[:, 0, 0], q[:, 1] = np.resize(angles, SAMPLES), 1
    return q


def rocker_angle(crank, side, lengths=(4, 3, 2, 2)):
    ground, first, coupler, rocker = lengths
    diagonal = first * mpmath.expj(crank) - ground
    cosine = (abs(diagonal) ** 2 + rocker**2 - coupler**2) / (2 * abs(diagonal) * rocker)
    return mpmath.arg(-diagonal) + mpmath.pi - side * mpmath.acos(cosine)


@pytest.mark.parametrize("side", [1, -1])
def test_far_samples_keep_the_mode_and_only_the_unreachable_fail(side):
    mechanism = linkage(coupler=0.0, rocker=1.5) if side == 1 else linkage(coupler=-2.0, rocker=3.5)
    assert elbow_side(mechanism.reference) == side
    angles = np.radians([60, 70, -67.9, 67.97, 180, np.nan, 0, 380])
    motion = jk.forward(mechanism, turning(angles), "rocker")
    far, bad = jk.Status.OUT_OF_REACH, jk.Status.NOT_FINITE
    assert list(motion.status) == [0, far, 0, 0, far, bad, 0, 0]
    assert np.isnan(motion.coordinates[~motion.ok]).all()
    expected = [float(rocker_angle(angle, side)) for angle in angles[np.array(motion.ok)]]
    close(np.exp(1j * motion.coordinates[motion.ok, 0, 2]), np.exp(1j * np.array(expected)), 1e-12)
    alone = jk.forward(mechanism, turning(angles[:1]), "rocker")
    assert (alone.twist[0] == motion.twist[0]).all()


@pytest.mark.parametrize("short_of_the_toggle", [0.6, 1e-2, 1e-4])
def test_a_near_guess_costs_no_digits(short_of_the_toggle):
    mechanism, start = linkage(), TOGGLE - short_of_the_toggle
    guess = jk.forward(mechanism, turning(start), "rocker").coordinates[:, 0]
    for steps in np.geomspace(1e-7, 0.05, 6 * SAMPLES).reshape(6, SAMPLES):
        angles = start - steps
        motion = jk.forward(mechanism, turning(angles), "rocker", guess)
        with mpmath.workdps(30):
            expected = np.array([rocker_angle(angle, 1) for angle in angles], float)
        error = np.abs(motion.coordinates[:, 0, mechanism.coordinates.index("rocker")] - expected)
        assert motion.ok.all() and (error < 1e-15 / np.sqrt(TOGGLE - angles)).all()


def test_a_guess_picks_the_mode():
    other = linkage(coupler=-2.0, rocker=3.5).reference + 0.05
    mechanism = linkage()
    motion = jk.forward(mechanism, turning([1.0, -0.5]), "rocker", guess=other)
    assert (elbow_side(motion.coordinates[:, 0]) == -elbow_side(mechanism.reference)).all()


def test_a_toggle_is_singular_and_a_flat_parallelogram_loses_rank():
    toggle = jk.forward(linkage(), turning([TOGGLE, -TOGGLE]), "rocker")
    assert (toggle.status == jk.Status.SINGULAR).all() and np.isinf(toggle.condition).all()
    parallelogram = linkage(4, 1, 4, 1, crank=60, coupler=-1.0, rocker=1.0)
    motion = jk.forward(parallelogram, turning([0, np.pi, 0.01, -1, 4]), "rocker")
    assert list(motion.status[:5]) == [jk.Status.RANK_LOSS] * 2 + [0] * 3
    close(motion.coordinates[2:5, :2, 2], [[0.01, 1], [-1, 1], [4, 1]], 1e-9)
    with pytest.raises(jk.JaxkinError, match="sample 0 failed, rank loss"):
        motion.raise_if_failed()


def test_the_condition_has_no_unit():
    metres, millimetres = (linkage(*np.multiply([4, 3, 2, 2], scale)) for scale in (1, 1000))
    q = turning([0.1, 1.0, 1.18])
    first, second = (jk.forward(m, q, "rocker").condition for m in (metres, millimetres))
    np.testing.assert_allclose(first, second, rtol=1e-9)


def test_the_condition_warns_before_snap_loses_its_digits():
    angles = TOGGLE - np.array([0.3, 1e-2, 1e-4, 1e-6, 1e-8, 1e-9, 1e-10, 1e-11])
    motion = jk.forward(linkage(), turning(angles), "rocker")
    with mpmath.workdps(80):
        exact = [float(mpmath.diff(lambda x: rocker_angle(x, 1), mpmath.mpf(a), 4)) for a in angles]
    errors = np.abs(motion.coordinates[:, 4, 2] / np.array(exact) - 1)
    assert motion.ok.all() and (np.diff(motion.condition) > 0).all()
    assert (errors <= 100 * np.finfo(float).eps * motion.condition**2).all()
    assert errors[-1] > 1e-8 and motion.condition[-1] > 1e5


def test_track_follows_whole_turns_for_each_trajectory_and_survives_a_bad_sample():
    lengths = (2, 4, 5, 4.5)  # A drag link: the rocker turns fully too.
    mechanism = linkage(*lengths, crank=0, coupler=2.0, rocker=1.5)
    q = np.zeros((2, 25, 2, 1))
    q[:, :, 0, 0] = np.outer([1, -1], np.linspace(0, 6 * np.pi, 25))
    q[0, 10] = np.nan
    motion = jk.track(mechanism, q, "rocker")
    assert motion.ok.sum() == 49
    turns = (motion.coordinates[:, -1, 0, 2] - motion.coordinates[:, 0, 0, 2]) / (2 * np.pi)
    close(turns, [3, -3], 1e-12)
    assert (elbow_side(motion.coordinates[motion.ok, 0]) == elbow_side(mechanism.reference)).all()


def test_a_passive_ball_turns_through_every_angle():
    axis = np.array([0.36, 0.48, 0.8])
    builder = jk.Builder()
    builder.joint("shaft", "revolute", axis=axis)
    builder.joint("ball", "spherical")
    builder.close("shaft", "ball", "pose")
    angles = np.array([0, 1e-9, np.pi / 2, np.pi, 4, 2 * np.pi - 1e-9, -6, 11])
    motion = jk.forward(builder.build(active=["shaft"]), turning(angles), "ball")
    close(motion.pose[:, :3, :3], Rotation.from_rotvec(np.outer(angles, axis)).as_matrix(), 1e-14)
    close(motion.twist[..., :3], np.broadcast_to(np.eye(4, 1) * axis, (8, 4, 3)), 1e-13)
    assert motion.condition.max() < 10


def test_a_track_goes_on_after_an_exactly_flat_pose():
    parallelogram = linkage(4, 1, 4, 1, crank=60, coupler=-1.0, rocker=1.0)
    motion = jk.track(parallelogram, turning([0.5, 0, np.pi, 1, 2, 0.3, 3, 1]), "rocker")
    assert motion.ok.all()
    close(motion.coordinates[:, :2, 2], motion.active[:, :2, 0], 1e-12)


def test_long_jumps_among_crowded_modes_end_where_short_steps_do():
    """A general hexapod has up to 40 modes. The reference is plain Newton, in 400 small steps."""
    random = np.random.default_rng(2)
    feet, heads = (random.uniform(-0.5, 0.5, (6, 3)) * [1, 1, 0.2] for _ in range(2))
    hexapod = jk.catalog.stewart_gough(base_anchors=feet, platform_anchors=heads)
    start = np.linalg.norm(heads + [0, 0, 0.6] - feet, axis=1)
    lengths = start + random.uniform(-0.15, 0.15, (300, 6))
    position, turn = np.tile([0, 0, 0.6], (300, 1)), np.tile(np.eye(3), (300, 1, 1))
    least = np.ones(300)
    for share in np.linspace(0, 1, 401).repeat(2).tolist() + [1] * 3:
        arms = heads @ turn.mT
        legs = position[:, None] + arms - feet
        sizes = np.linalg.norm(legs, axis=-1)
        matrix = np.concatenate([legs, np.cross(arms, legs)], -1) / sizes[..., None]
        error = start + share * (lengths - start) - sizes
        step = np.linalg.solve(matrix, error[..., None])[..., 0].clip(-0.1, 0.1)
        position, turn = (
            position + step[:, :3],
            Rotation.from_rotvec(step[:, 3:]).as_matrix() @ turn,
        )
        least = np.minimum(least, 0.02 - np.abs(step).max(1))
    smooth = least > 0
    motion = jk.forward(hexapod, lengths[:, None], "platform")
    assert 50 < smooth.sum() < 290 and motion.ok[smooth].all()
    close(motion.pose[smooth, :3], np.concatenate([turn, position[..., None]], -1)[smooth], 1e-9)
    assert not motion.ok[np.abs(error).max(1) > 1e-3].any()


def test_a_failed_sample_leaves_masked_gradients_alone():
    def cost(mechanism, q, point, weights):
        motion = jk.forward(mechanism, q, "rocker")
        each = (motion.point(point) ** 2).sum((-2, -1)) + motion.condition
        return jnp.where(motion.ok, each * weights, 0).sum()

    gradient = jax.jit(jax.grad(cost, (0, 1, 2)))
    point = np.array([0.5, 0.2, 0.1])
    clean = gradient(linkage(), turning([0.3, 0.9]), point, 1.0 * (np.arange(SAMPLES) < 2))
    q = turning([0.3, 0.9, TOGGLE, 2.0, np.nan, np.inf, -TOGGLE, 3.0])
    spoiled = gradient(linkage(), q, point, np.ones(SAMPLES))
    for found, expected in zip(*map(jax.tree.leaves, (spoiled, clean)), strict=True):
        close(found, expected, 1e-13)
    assert np.abs(clean[0].joint_position).max() > 1


def test_a_jump_does_not_fall_onto_the_branch_where_the_platform_rests():
    """On the agile eye's other branch, every elbow is at a right angle."""
    eye, ends = jk.catalog.spherical_3rrr(), np.random.default_rng(0).uniform(-2, 2, (500, 3))
    ends[0] = 1.0075, -0.983, 1.7309
    motion = jk.forward(eye, ends[:, None], ())
    walked = jk.track(eye, np.linspace(0, ends, 400, axis=1)[..., None, :], ())
    both = np.asarray(motion.ok & walked.ok.all(1))
    assert both[0] and both.sum() > 450
    close(motion.coordinates[both], walked.coordinates[both, -1], 1e-8)

    many = jk.forward(eye, np.random.default_rng(1).uniform(-2.5, 2.5, (20_000, 1, 3)), ())
    assert many.ok.mean() > 0.96
    assert np.nanmin(np.abs(np.cos(many.coordinates[:, 0, 1::3])).max(1)[many.ok]) > 1e-8


def test_float32_goes_round_a_place_where_two_modes_nearly_meet():
    """The five-bar's distal links line up at (π, 0), and these lines pass just beside that."""
    linkage, aside = jk.catalog.five_bar(), np.geomspace(1e-5, 0.1, 200)
    ends = np.vstack([[3.70367336, -0.56523192], [np.pi + 0.5, -0.5] + aside[:, None]])
    single, double = (jk.forward(linkage, ends[:, None].astype(own), "tool") for own in "fd")
    assert single.ok[-50:].all() and double.pose[0, 1, 3] == pytest.approx(0.0258, abs=1e-4)
    close(single.pose[single.ok], double.pose[single.ok], 1e-4)


@pytest.mark.parametrize("name", ["five_bar", "ur5e"])
def test_rates_that_overflow_fail(name):
    mechanism = jk.catalog.BUILDERS[name]()
    q = np.zeros((3, 3, len(mechanism.active)))
    q[:, 0] = mechanism.reference[np.array(mechanism.topology.active)]
    q[:, 1] = np.array([[1e100], [1.3e154], [1e160]])
    motion = jk.forward(mechanism, q, "tool")
    assert motion.ok[0] and motion.status[2] == jk.Status.NOT_FINITE
    assert np.isfinite(motion.twist[motion.ok]).all()


def test_a_loop_that_cannot_close_shows_its_gap():
    linkage = jk.catalog.four_bar()
    shift = np.zeros(linkage.closure_position.shape)
    shift[0, 0, 2] = 1e-3 * linkage.length_scale
    skewed = dataclasses.replace(linkage, closure_position=linkage.closure_position + shift)
    for solve in (jk.forward, jk.track):
        motion = solve(skewed, np.array([[[1.0]], [[1.2]]]), "tool")
        assert (motion.status == jk.Status.OUT_OF_REACH).all()
        close(motion.residual, 1e-3, 1e-9)
