"""Limits that hold between two waypoints only."""

import numpy as np
import pytest
from planning.planning_checks import assert_within, fine_jets, fine_times, two_link_arm

import jaxkin as jk
from jaxkin.planning import Constraint, Cost

ARM = two_link_arm()
WAYPOINTS = np.array([[0.0, 0.5], [1.0, 0.9], [1.4, 0.2], [0.5, 0.3], [0.0, 0.5]])
ALWAYS = jk.JointLimits(velocity=3.0, acceleration=20.0)


def tool_speeds(jets):
    (_, elbow), (first, second) = jets[:, 0].T, jets[:, 1].T
    return np.sqrt(first**2 + (first + second) ** 2 + 2 * first * (first + second) * np.cos(elbow))


def legs_of(plan, times):
    return np.searchsorted(plan.times, times) - 1


def near_the_line(q):
    return (q[0, 1] - 0.9 + 0.7 * (q[0, 0] - 1.0) / 0.4) ** 2 / 0.02**2 - 1


def elbow_speed(q):
    return q[1, 1] ** 2


@pytest.mark.slow
def test_each_kind_holds_on_its_own_legs_of_a_cycle_and_on_no_other():
    limits = [
        ALWAYS,
        jk.PointLimits("tool", velocity=1.0, between=(-2, 1)),
        jk.AngularLimits("tool", velocity=1.0, between=(2, 3)),
        jk.JointLimits(position=[(-9, 1.41), (0.19, 9)], between=(2, 3)),
        Constraint(near_the_line, order=0, between=(1, 2)),
        Cost(elbow_speed, order=1, between=(2, 3)),
    ]
    plan = jk.plan(ARM, WAYPOINTS, limits, periodic=True)
    jets, legs = fine_jets(plan, 2), legs_of(plan, fine_times(plan))
    levels = {
        (3, 0): tool_speeds(jets),
        (2,): np.abs(jets[:, 1].sum(axis=1)),
        (1,): 1 + near_the_line(jets.transpose(1, 2, 0)),
    }
    for own, level in levels.items():
        held = np.isin(legs, own)
        assert 0.98 < level[held].max() <= 1 + 1e-6 and level[~held].max() > 1.02, own
    assert jets[legs == 2, 0, 0].max() <= 1.41 + 1e-6 and jets[legs == 2, 0, 1].min() >= 0.19 - 1e-6
    feed = next(peak for peak in plan.peaks if peak.name == "tool velocity")
    assert feed.between == (3, 1) and np.nanmax(feed.values) <= 1 + 1e-6 and feed.price < -0.1


@pytest.mark.parametrize(
    ("count", "acceleration"),
    [(60, 500.0), (60, 5000.0), pytest.param(2000, 500.0, marks=pytest.mark.slow)],
)
def test_each_leg_of_a_path_has_its_own_feed(count, acceleration):
    random = np.random.default_rng(count)
    points = np.stack(
        [np.linspace(0, count / 20, count), 1 + 0.3 * np.sin(np.arange(count) / 9)], 1
    )
    feeds = random.uniform(0.3, 1.0, count - 1)
    limits = [jk.PointLimits("tool", velocity=x, between=(i, i + 1)) for i, x in enumerate(feeds)]
    plan = jk.plan(
        ARM, points, [jk.JointLimits(acceleration=acceleration), *limits], tolerance=1e-3
    )
    knots = np.asarray(plan.times)
    times = np.linspace(knots[:-1], knots[1:], 41)[1:-1]
    speeds = tool_speeds(np.asarray(plan.sample(times.ravel(), 1))).reshape(times.shape)
    assert_within(speeds, feeds)
    assert np.mean(speeds / feeds) > 0.95 and plan.iterations < 60


@pytest.mark.parametrize(
    ("between", "message"),
    [
        ((1, 5), r"PointLimits: between=\(1, 5\) names waypoint 5, but they are 0 to 4"),
        ((-6, 1), "names waypoint -6"),
        ((2, 2), "holds no leg"),
        ((3, 1), "holds no leg"),
        ((0.5, 1), "two waypoints by their indices"),
        (1, "two waypoints by their indices"),
        ((), "two waypoints by their indices"),
        ((0, 1, 2), "two waypoints by their indices"),
    ],
)
def test_a_stretch_that_names_no_waypoints_is_refused(between, message):
    with pytest.raises(jk.JaxkinError, match=message):
        jk.plan(ARM, WAYPOINTS, [ALWAYS, jk.PointLimits("tool", velocity=1.0, between=between)])


def test_a_leg_without_any_limit_is_named():
    with pytest.raises(jk.JaxkinError, match="nothing limits the speed after waypoint 2"):
        jk.plan(ARM, WAYPOINTS, jk.JointLimits(velocity=1.0, between=(0, 2)))
