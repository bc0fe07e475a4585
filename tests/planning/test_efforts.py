"""Plans under limits on torque, checked densely, and against toppra."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxkin as jk
from jaxkin.tasks import load_plan, load_task, save_plan

ARM = jk.catalog.ur5()
TORQUES = np.array([60.0, 90, 45, 10, 10, 10])
WAYPOINTS = np.array(
    [[0, -1.2, 1, 0, 0.5, 0], [0.6, -0.5, 1.1, 0.4, 0.6, 0], [1.5, -0.9, 0.4, 0, 1, 1]]
)


def peak_efforts(mechanism, plan, **options):
    q = plan.sample(np.linspace(0, plan.duration, 20_000), 3)
    forces = jk.inverse_dynamics(mechanism, jk.forward(mechanism, q, ()), **options)
    return np.abs(forces.effort).max(0)


def arc(s):
    return jnp.array(
        [1.5 * s, -1.2 + 0.5 * jnp.sin(3 * s), 1 + 0.4 * jnp.cos(4 * s), 0.6 * s**2, 0.5, s]
    )


def test_a_fixed_path_is_within_three_percent_of_toppra():
    from benchmarks.planning_efforts import by_toppra

    plan = jk.plan(ARM, arc, [jk.EffortLimits(effort=TORQUES), jk.JointLimits(velocity=4.0)])
    assert 0.999 < (peak_efforts(ARM, plan)[0] / TORQUES).max() <= 1 + 1e-6
    assert plan.duration < 1.03 * by_toppra(ARM, arc, TORQUES, 4.0, points=400)


@pytest.mark.parametrize("rate", [None, 900.0])
@pytest.mark.slow
def test_a_late_replan_takes_the_time_that_remained(rate):
    limits = [jk.EffortLimits(effort=TORQUES, rate=rate), jk.JointLimits(velocity=3.0)]
    plan = jk.plan(ARM, WAYPOINTS[:2], limits)
    for left in (0.01, 0.03):
        state = np.asarray(plan.sample(plan.duration - left, plan.order - 1))
        onward = jk.plan(ARM, [state[0], WAYPOINTS[1]], limits, start_rates=state[1:])
        assert onward.duration < 1.02 * left
        assert (peak_efforts(ARM, onward)[0] <= TORQUES * (1 + 1e-6)).all()


def test_a_replan_that_must_stay_at_its_limit_does_not_overshoot():
    """In the last millisecond a torque changes as fast as it may, and there is no room to spare."""
    limits = [jk.EffortLimits(effort=TORQUES, rate=20 * TORQUES), jk.JointLimits(velocity=3.0)]
    end = WAYPOINTS[0] + 2 * np.array([-0.03, -0.08, 0.06, 0.31, -0.05, -0.32])
    plan = jk.plan(ARM, [WAYPOINTS[0], end], limits)
    state = np.asarray(plan.sample(plan.duration - 1e-3, plan.order - 1))
    onward = jk.plan(ARM, [state[0], end], limits, start_rates=state[1:])
    assert onward.duration < 1.02e-3
    assert (peak_efforts(ARM, onward)[1] <= 20 * TORQUES * (1 + 1e-6)).all()


def test_a_task_with_a_payload_and_a_rate(tmp_path):
    (tmp_path / "task.yaml").write_text(
        f"version: 2\nmodel: ur5\nwaypoints: {WAYPOINTS.tolist()}\nlimits:\n"
        "  - {type: effort, from_model: true, rate: 900, payload: {frame: tool, mass: 3}}\n"
        "  - {type: joints, velocity: 3, jerk: 3000}\n"
    )
    plan = load_task(tmp_path / "task.yaml").run()
    effort, rate = peak_efforts(ARM, plan, payload=jk.Payload("tool", 3.0))
    assert (effort <= ARM.effort_limits * (1 + 1e-6)).all() and 891 < rate.max() <= 900 * (1 + 1e-6)
    save_plan(plan, tmp_path / "plan.json")
    assert "effort rate" in load_plan(tmp_path / "plan.json").report()


@pytest.mark.slow
def test_a_mass_on_a_vertical_slide_takes_the_time_of_the_closed_form():
    builder = jk.Builder()
    builder.joint("lift", "prismatic")
    builder.body("lift", mass=2.0)
    plan = jk.plan(builder.build(), [[0.0], [1.0]], jk.EffortLimits(effort=25.0), blend=0.0)
    up, down = 25 / 2 - 9.81, 25 / 2 + 9.81
    assert 1 <= plan.duration / np.sqrt(2 / up + 2 / down) < 1.02


def test_a_delta_keeps_its_torques():
    delta, places = jk.catalog.delta(), [[-0.15, 0, -0.55], [0, 0, -0.48], [0.15, 0.05, -0.55]]
    part = jk.Payload("platform", 0.5)
    plan = jk.plan(delta, places, jk.EffortLimits(effort=12.0, payload=part), frame="platform")
    assert 0.99 < peak_efforts(delta, plan, payload=part)[0].max() / 12 <= 1 + 1e-6


def test_a_limit_that_gravity_breaks_names_the_joint_and_the_place():
    weak = jk.EffortLimits(effort=[60, 40, 45, 10, 10, 10])
    with pytest.raises(
        jk.JaxkinError, match=r"at waypoint 1, gravity alone takes \S+ N·m of joint2"
    ):
        jk.plan(ARM, WAYPOINTS, weak)
    with pytest.raises(
        jk.JaxkinError, match=r"at \S+% of the path, between waypoints 0 and 1.*joint2"
    ):
        jk.plan(ARM, arc, weak)
    with pytest.raises(jk.JaxkinError, match="none of the moving bodies"):
        jk.plan(jk.catalog.chain_3c(), np.eye(2, 6), weak)
    with pytest.raises(jk.JaxkinError, match="no effort limit on"):
        jk.plan(jk.catalog.delta(), np.eye(2, 3), jk.EffortLimits(from_model=True))
