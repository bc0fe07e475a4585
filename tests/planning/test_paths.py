"""Fixed paths in the joints: blends, tolerances, and moving ends."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from planning.planning_checks import (
    assert_continuous,
    assert_joint_limits_hold,
    distances_to_polyline,
    fine_jets,
    two_link_arm,
)

import jaxkin as jk
from benchmarks.planning_paths import (
    UR5,
    arc,
    corners,
    ramp_and_cruise,
    stopping_duration,
    toppra_duration,
)
from jaxkin.planning.path.smoothing import smoothed
from jaxkin.planning.request.request import checked_space
from jaxkin.planning.request.waypoints import warn_of_noise

ARM = two_link_arm()
LIMITS = jk.JointLimits(velocity=2.0, acceleration=10.0, jerk=200.0)
SQUARE = np.array([[0.0, 0.0], [1.0, 0.0], [1.0, 1.0], [0.0, 1.0], [0.0, 0.2]])


def arc_points(count):
    return arc(np.linspace(0, 1, count))


@pytest.mark.parametrize(("count", "blend"), [(10, 1.0), (5, 1e-3), (40, 0.05)])
@pytest.mark.slow
def test_blended_lines_come_within_two_percent_of_toppra(count, blend):
    pytest.importorskip("toppra")
    limits = jk.JointLimits(velocity=2.0, acceleration=10.0)
    plan = jk.plan(UR5, arc_points(count), limits, blend=blend)
    assert 0.999 <= plan.duration / toppra_duration(plan, limits) <= 1.02
    assert_joint_limits_hold(plan, limits)


@pytest.mark.parametrize(("points", "blend"), [(arc_points(10), 1.0), (arc_points(4), 1e-4)])
@pytest.mark.slow
def test_with_a_jerk_limit_blends_beat_stops_and_a_ramp_and_cruise(points, blend):
    plan = jk.plan(UR5, points, LIMITS, blend=blend)
    assert plan.duration <= min(stopping_duration(points, LIMITS), ramp_and_cruise(plan, LIMITS))
    assert_joint_limits_hold(plan, LIMITS)
    assert_continuous(plan)


@pytest.mark.slow
def test_a_snap_limit_that_hardly_binds_leaves_a_cruise_at_the_highest_speed():
    """The ramps are a thousand times shorter than the lines between them."""
    points = np.cumsum(np.random.default_rng(0).normal(0, 0.5, (5, 2)), axis=0)
    limits = jk.JointLimits(velocity=2.0, acceleration=6e3, jerk=2e7, snap=5e10)
    plan = jk.plan(ARM, points, limits, blend=0.01)
    assert plan.duration < 1.02 * np.abs(np.diff(points, axis=0)).max(axis=1).sum() / 2
    assert_joint_limits_hold(plan, limits)


def test_each_corner_has_its_own_radius_and_zero_is_a_stop():
    radii = np.array([0.3, 0.0, 0.05])
    plan = jk.plan(ARM, SQUARE, LIMITS, blend=radii)
    places = fine_jets(plan)[:, 0]
    off = places[distances_to_polyline(places, SQUARE) > 1e-9]
    reach = np.linalg.norm(off[:, None] - SQUARE[1:-1], axis=2)
    left = [reach[reach.argmin(axis=1) == i, i].max(initial=0.0) for i in range(3)]
    assert np.all(left <= radii) and np.all(left >= 0.9 * radii)
    np.testing.assert_allclose(plan.sample(plan.times[2], 2), [[1, 1], [0, 0], [0, 0]], atol=1e-9)


@pytest.mark.slow
def test_rounded_points_take_the_clean_curves_time_with_a_tolerance_and_warn_without():
    points = arc_points(1000).round(4)
    plan, clean = jk.plan(UR5, points, LIMITS, tolerance=1e-3), jk.plan(UR5, clean_arc, LIMITS)
    assert plan.duration == pytest.approx(float(clean.duration), rel=0.01)
    assert_joint_limits_hold(plan, LIMITS)
    assert distances_to_polyline(fine_jets(plan)[::40, 0], points).max() <= 1e-3
    passed = np.asarray(plan.sample(plan.times, 0))[:, 0]
    assert np.linalg.norm(passed - points, axis=1).max() <= 1e-3
    np.testing.assert_allclose(passed[[0, -1]], points[[0, -1]], atol=1e-12)
    with pytest.warns(UserWarning, match=r"rounded or noisy.*tolerance=0\.001"):
        jk.plan(UR5, points[:100], LIMITS, rounds=2)


@pytest.mark.filterwarnings("error")
def test_the_corners_of_many_turns_are_not_taken_for_noise():
    points, _ = corners(np.random.default_rng(0), 1000, 1)
    warn_of_noise(checked_space(UR5, None, (0.0, 0.0, 0.0), None), points)


@pytest.mark.slow
def test_the_outliers_among_many_noisy_points_do_not_slow_the_motion():
    points = arc_points(20_000) + 1.5e-4 * np.random.default_rng(0).normal(size=(20_000, 6))
    plan, clean = jk.plan(UR5, points, LIMITS, tolerance=1e-3), jk.plan(UR5, clean_arc, LIMITS)
    assert plan.duration == pytest.approx(float(clean.duration), rel=0.01)


def clean_arc(s):
    return arc(s, jnp)


@pytest.mark.parametrize("kind", ["corners", "noisy corners", "reversal", "walk", "noise", "rest"])
def test_a_smoothed_path_stays_within_its_tolerance(kind):
    random, tolerance = np.random.default_rng(0), 2e-3
    dense = np.linspace(SQUARE[:-1], SQUARE[1:], 500, axis=1).reshape(-1, 2)
    points = {
        "corners": SQUARE,
        "noisy corners": dense + 3e-4 * random.normal(size=dense.shape),
        "reversal": SQUARE[[0, 1, 0, 0, 2]],
        "walk": random.normal(size=(30, 2)).cumsum(axis=0) / 10,
        "noise": dense[:300] + 2e-3 * random.normal(size=(300, 2)),
        "rest": np.repeat(dense[::20], 30, axis=0) + 1e-4 * random.normal(size=(3000, 2)),
    }[kind]
    course = smoothed(points, tolerance, 3, [0, len(points) - 1], False)
    assert np.linalg.norm(course.spline(course.places, 0)[:, 0] - points, axis=1).max() <= tolerance
    knots = course.spline.knots
    between = np.linspace(knots[:-1], knots[1:], 3000 // len(knots) + 2).ravel()
    assert distances_to_polyline(course.spline(between, 0)[:, 0], points).max() <= tolerance


def test_a_line_and_an_arc_are_chained_at_speed():
    def bend(s):
        return jnp.array([1 + 0.5 * jnp.sin(2 * s), 0.5 - 0.5 * jnp.cos(2 * s)])

    line = jk.plan(ARM, SQUARE[:2], LIMITS, blend=0.1, end_rates=[[1.5, 0.0]])
    turn = jk.plan(ARM, bend, LIMITS, start_rates=[[1.5, 0.0]])
    np.testing.assert_allclose(line.sample(line.duration, 2), [[1, 0], [1.5, 0], [0, 0]], atol=1e-7)
    np.testing.assert_allclose(turn.sample(0.0, 2), [[1, 0], [1.5, 0], [0, 4.5]], atol=1e-6)
    direct = jk.plan(ARM, SQUARE[:2], LIMITS, end_rates=[[1.5, 0.0]])
    # The optimum takes 0.25 s up to 2 rad/s, 0.1 s down to 1.5 rad/s, and cruises for 0.575 rad.
    for plan in (line, direct):
        assert 1 <= plan.duration / (0.25 + 0.1 + 0.575 / 2) <= 1.001
    state = np.asarray(turn.sample(0.0, 2)) + [[0, 0], [0, 0], [-3, 0]]
    slowing = jk.plan(ARM, bend, LIMITS, start_rates=state[1:])
    np.testing.assert_allclose(slowing.sample(0.0, 2), state, atol=1e-6)
    for plan in (line, turn, slowing):
        assert_joint_limits_hold(plan, LIMITS)


@pytest.mark.slow
def test_a_given_duration_on_a_line_is_the_quintic():
    plan = jk.plan(ARM, SQUARE[:2], blend=0.1, duration=2.0)
    share = np.linspace(0, 1, 50)
    quintic = 10 * share**3 - 15 * share**4 + 6 * share**5
    np.testing.assert_allclose(plan.sample(2 * share, 0)[:, 0, 0], quintic, atol=2e-3)


@pytest.mark.slow
def test_new_numbers_of_waypoints_compile_nothing(caplog):
    def plans(counts):
        for count in counts:
            for options in ({}, {"blend": 0.05}, {"tolerance": 1e-2}):
                plan = jk.plan(UR5, arc_points(count), LIMITS, rounds=2, **options)
                assert np.asarray(plan.sample(np.linspace(0, 1, count), 2)).shape == (count, 3, 6)

    plans([3, 8, 14])
    with jax.log_compiles():
        plans([9, 10, 11])
    assert "Compiling" not in caplog.text
