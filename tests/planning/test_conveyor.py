"""Waypoints that move, and end rates that are the tool's."""

import jax
import numpy as np
import pytest
from planning.planning_checks import assert_continuous, assert_joint_limits_hold

import jaxkin as jk
from benchmarks import planning_drives as two

ARM = two.two_links()
LIMITS = jk.JointLimits(velocity=4.0, acceleration=30.0, jerk=900.0)
PLACES = np.array([[0.3, 0, 0.3], [0.2, 0, -0.3], [0.5, 0, 0.1], [0.3, 0, 0.3]])
BELT = np.array([0.25, 0.0, 0.0])


def tool_at(plan, times):
    """The place and the velocity, in closed form."""
    q, v = np.asarray(plan.sample(np.atleast_1d(times), 1)).transpose(1, 2, 0)
    place = np.insert(np.transpose(two.tool_of(q + 1e-20j * v)), 1, 0.0, axis=1)
    return place.real, place.imag * 1e20


def picked(places, belt=BELT, ride=0.15):
    options = {"conveyor": {1: belt}, "dwell": {1: ride, 2: 0.05}, "periodic": True}
    return jk.plan(ARM, places, LIMITS, frame="tool", **options)


@pytest.mark.parametrize("start", [0.2, -1.5])
def test_the_tool_rides_with_a_part_that_is_near_or_still_out_of_reach(start):
    places = PLACES.copy()
    places[1, 0] = start
    plan = picked(places)
    times = float(plan.times[1]) + np.linspace(0, 0.15, 200)
    place, velocity = tool_at(plan, times)
    np.testing.assert_allclose(place, places[1] + times[:, None] * BELT, atol=1e-6)
    np.testing.assert_allclose(velocity, BELT + 0 * velocity, atol=1e-4)
    np.testing.assert_allclose(
        tool_at(plan, plan.times[2] + 0.02), [PLACES[2:3], [[0] * 3]], atol=1e-9
    )
    assert_joint_limits_hold(plan, LIMITS)
    assert_continuous(plan)
    # The part comes within the arm's 0.7 m at x = -0.632.
    assert plan.times[1] < max(-0.632 - start, 0) / 0.25 + (0.2 if start < 0 else 0.7)


def test_a_part_that_gets_away_is_named():
    for speed in (3, 40):
        with pytest.raises(
            jk.JaxkinError, match=r"waypoint 1 is within reach from 0 s to 0\.\d+ s"
        ):
            picked(PLACES, speed * BELT)
    with pytest.raises(jk.JaxkinError, match="never carries waypoint 1 within reach"):
        picked(PLACES - np.outer([0, 1, 0, 0], [0, 0, 0.6]))


@pytest.mark.slow
def test_a_late_meeting_whose_first_solve_passes_a_limit_is_still_planned():
    limits = jk.EffortLimits(effort=[60.0, 18.0], friction=True)
    plan = jk.plan(ARM, PLACES[:3], limits, frame="tool", conveyor={1: BELT}, times={1: 1.4})
    np.testing.assert_allclose(tool_at(plan, 1.4)[0][0], PLACES[1] + 1.4 * BELT, atol=1e-6)


@pytest.mark.slow
def test_the_duration_s_slopes_by_the_belt_and_the_part():
    def duration(x):
        places = PLACES + x[0] * np.outer([0, 1, 0, 0], [1, 0, 0.5])
        return picked(places, BELT * (1 + 4 * x[1]), 0.15 + x[2]).duration

    steps = np.vstack([np.zeros(3), 0.005 * np.eye(3), -0.005 * np.eye(3)])
    durations, slopes = jax.vmap(jax.value_and_grad(duration))(steps)
    np.testing.assert_allclose(
        slopes[0], (durations[1:4] - durations[4:]) / 0.01, rtol=0.03, atol=0.01
    )


@pytest.mark.parametrize("way", [{}, pytest.param({"blend": 0.05}, marks=pytest.mark.slow)])
def test_end_rates_at_the_tool(way):
    start, end = 0.5 * (PLACES[1] - PLACES[0]), 0.3 * (PLACES[2] - PLACES[1])
    rates = {"start_rates": [start], "end_rates": [end], "tool_rates": True}
    plan = jk.plan(ARM, PLACES[:3], LIMITS, frame="tool", **rates, **way)
    np.testing.assert_allclose(tool_at(plan, [0, plan.duration])[1], [start, end], atol=1e-6)
    assert_joint_limits_hold(plan, LIMITS)
    with pytest.raises(jk.JaxkinError, match="end_rates"):
        jk.plan(ARM, PLACES[:3], LIMITS, frame="tool", **rates | {"end_rates": [[0, 1, 0]]}, **way)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"conveyor": {4: BELT}}, "conveyor names waypoint 4"),
        ({"conveyor": {1: [0.3, 0]}}, "conveyor"),
        ({"conveyor": {1: BELT}, "blend": 0.01}, "a fixed path cannot lead"),
        ({"conveyor": {0: BELT}, "periodic": True}, "cycle"),
        ({"conveyor": {3: BELT}, "end_rates": [[1, 0]]}, "waypoint 3 rides the conveyor"),
        ({"start_rates": [[1, 0]], "tool_rates": True}, "start_rates"),
    ],
)
def test_a_request_that_cannot_be_meant_is_refused(options, message):
    with pytest.raises(jk.JaxkinError, match=message):
        jk.plan(ARM, PLACES, LIMITS, frame="tool", **options)
