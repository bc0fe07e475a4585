import functools

import jax
import numpy as np
import pytest
from planning.planning_checks import (
    assert_joint_limits_hold,
    assert_rows_are_derivatives,
    assert_within,
    fine_jets,
    fine_times,
    peak_of,
    two_link_arm,
)

import jaxkin as jk
from benchmarks.planning_moves import ruckig_motion
from jaxkin.planning import PlanStatus
from jaxkin.runtime.binding.blas import pools

ARM = two_link_arm()
MOVE = np.array([[0.0, 0.5], [1.0, 0.5]])
BOUNDED = {"velocity": 1.0, "acceleration": 4.0, "jerk": 30.0}
TOUR = np.array([[0.0, 0.0], [1.0, 0.4], [0.3, 1.0], [-0.5, 0.2]])


@pytest.mark.parametrize(("name", "order", "factor"), [("jerk", 3, 32), ("snap", 4, 384)])
@pytest.mark.parametrize(("move", "limit"), [(1, 1), (1e-6, 1), (1, 1e-3), (-200, 1e6)])
def test_closed_forms_at_any_scale(name, order, factor, move, limit):
    waypoints, limits = [[0.0, 0.5], [move, 0.5]], jk.JointLimits(**{name: limit})
    plan = jk.plan(ARM, waypoints, [limits])
    optimum = (factor * abs(move) / limit) ** (1 / order)
    assert optimum <= plan.duration <= 1.01 * optimum
    assert_joint_limits_hold(plan, limits)
    assert [peak.name for peak in plan.peaks if peak.binding] == [f"shoulder {name}"]
    ends = np.asarray(plan.sample(plan.times, order - 1))
    np.testing.assert_allclose(ends[:, 0], waypoints, atol=1e-12 * abs(move))
    assert np.abs(ends[:, 1:] * optimum ** np.arange(1, order)[:, None]).max() < 1e-10 * abs(move)
    assert np.all(fine_jets(plan)[:, 0, 1] == 0.5)


def test_seven_joints_come_within_a_percent_of_ruckig_with_one_compilation(caplog):
    pytest.importorskip("ruckig")
    panda, random = jk.catalog.panda(), np.random.default_rng(5)
    for case in range(8):
        waypoints = random.uniform(-2, 2, (2, 7))
        sizes = np.array([2, 10, 300]) * 10 ** random.uniform(-1.5, 1.5, 3)
        rates = sizes[:, None] * random.uniform(0.5, 2, (3, 7))
        limits = jk.JointLimits(velocity=rates[0], acceleration=rates[1], jerk=rates[2])
        caplog.clear()
        with jax.log_compiles():
            plan = jk.plan(panda, waypoints, [limits])
        assert "Compiling" not in caplog.text or case == 0
        assert 1 <= plan.duration / ruckig_motion(*waypoints[:, None], limits).duration <= 1.01
        assert_joint_limits_hold(plan, limits)


def test_start_equal_to_goal_takes_no_time():
    plan = jk.plan(ARM, [MOVE[1], MOVE[1]], jk.JointLimits(**BOUNDED))
    assert plan.duration == 0
    jets = plan.sample(np.array([-1.0, 0.0, 1.0]), 4)
    np.testing.assert_array_equal(jets, np.tile(np.pad(MOVE[1:], [(0, 4), (0, 0)]), (3, 1, 1)))
    assert not any(peak.binding for peak in plan.peaks)


def test_samples_of_any_order_and_at_rest_outside():
    plan = jk.plan(ARM, MOVE, jk.JointLimits(**BOUNDED))
    jets = np.asarray(plan.sample([-1e-9, -np.inf, plan.duration + 1e-9, 1e300, 0.3, np.nan], 7))
    np.testing.assert_allclose(jets[:4, 0], MOVE[[0, 0, 1, 1]], atol=1e-14)
    assert not jets[:4, 1:].any() and not jets[4, 5:].any() and np.isnan(jets[5]).all()
    np.testing.assert_allclose(plan.sample(0.3, 0), jets[4, :1])
    with pytest.raises(jk.JaxkinError, match="order must be"):
        plan.sample([0.0], -1)


def test_the_report_gives_the_true_peaks():
    plan = jk.plan(ARM, MOVE, [jk.JointLimits(velocity=5.0, jerk=30.0), jk.JointLimits(jerk=9.0)])
    velocity = peak_of(plan, "shoulder velocity")
    assert velocity.peak == pytest.approx(fine_jets(plan)[:, 1, 0].max(), rel=1e-7)
    assert (
        velocity.time == pytest.approx(float(plan.duration) / 2, rel=1e-3) and not velocity.binding
    )
    np.testing.assert_allclose(velocity.values, plan.sample(velocity.times, 1)[:, 1, 0], atol=1e-12)
    assert peak_of(plan, "shoulder jerk").limit == 9.0
    assert "shoulder jerk      <= 9   9" in plan.report() and "acceleration" not in plan.report()


def tour(waypoints, position=(-3.0, 3.0)):
    limits = jk.JointLimits(position=position, **BOUNDED)
    plan = jk.plan(ARM, waypoints, [limits])
    np.testing.assert_allclose(plan.sample(plan.times, 0)[:, 0], waypoints, atol=1e-11)
    assert plan.times[0] == 0 and np.all(np.diff(plan.times) >= 0)
    assert_joint_limits_hold(plan, limits)
    assert_rows_are_derivatives(plan, 3)
    return plan


def test_waypoints_on_the_way_cost_no_time():
    plan = tour(np.outer([0.0, 0.05, 0.6, 1.0], [2.0, 1.0]))
    optimum = 2 / 1 + 1 / 4 + 4 / 30
    assert optimum <= plan.duration <= 1.01 * optimum


@pytest.mark.slow
def test_many_unevenly_spaced_waypoints_need_no_further_rounds():
    random, limits = np.random.default_rng(0), jk.JointLimits(**BOUNDED)
    for _ in range(3):
        steps = random.normal(size=(40, 2)) * 10 ** random.uniform(-2, 0, (40, 1))
        plan, longer = (jk.plan(ARM, steps.cumsum(0), limits, rounds=n) for n in (None, 100))
        assert plan.duration <= 1.01 * longer.duration
        assert_joint_limits_hold(plan, limits)


@pytest.mark.parametrize("rows", [(0, 0, 1, 2), (0, 1, 1, 2), (0, 1, 2, 2)])
def test_a_repeated_waypoint_is_passed_once(rows):
    plan = tour(TOUR[list(rows)])
    assert (np.diff(plan.times) == 0).tolist() == (np.diff(rows) == 0).tolist()
    assert plan.duration == pytest.approx(float(tour(TOUR[[0, 0, 1, 2]]).duration))


@pytest.mark.parametrize("gap", [1e-10, 1e-7, 1e-5])
@pytest.mark.parametrize("blend", [None, 0.1])
@pytest.mark.slow
def test_waypoints_that_all_but_coincide_count_as_repeated(gap, blend):
    limits, repeated = jk.JointLimits(**BOUNDED), TOUR[[0, 1, 1, 2]]
    near = repeated + np.outer([0, 0, 1, 0], [gap, -gap])
    plan, expected = (jk.plan(ARM, x, limits, blend=blend, rounds=3) for x in (near, repeated))
    np.testing.assert_array_equal(plan.times, expected.times)


def test_a_small_step_is_taken_and_costs_at_most_a_stop():
    gap = 1e-4
    plan = tour(np.array([TOUR[0], TOUR[1], TOUR[1] + [gap, -gap], TOUR[2]]))
    stopping = (1 + 1 / 4 + 4 / 30) + (0.7 + 1 / 4 + 4 / 30) + (32 * gap / 30) ** (1 / 3)
    assert plan.duration <= 1.02 * stopping


def test_position_limits_hold_where_waypoints_touch_them():
    waypoints = np.array([[0.0, 0.0], [0.4, 1.0], [0.5, 0.99], [1.0, 0.0]])
    assert fine_jets(tour(waypoints))[:, 0, 1].max() > 1 + 1e-5
    others = np.random.default_rng(0).uniform(-0.3, 1.3, (12, 4, 2))
    for case in (waypoints, *np.clip(others, 0, 1), *np.clip(others, 1e-6, 1 - 1e-4)):
        positions = fine_jets(tour(case, (0.0, 1.0)))[:, 0]
        assert -1e-7 <= positions.min() and positions.max() <= 1 + 1e-7


def test_the_models_limits_name_a_waypoint_that_is_past_them():
    limits = [jk.JointLimits(from_model=True), jk.JointLimits(**BOUNDED | {"velocity": 5.0})]
    plan = jk.plan(ARM, TOUR * 2, limits)
    assert peak_of(plan, "shoulder velocity")[5:7] == pytest.approx((2.0, 2.0), rel=2e-3)
    with pytest.raises(
        jk.JaxkinError, match="waypoint 2 is past the upper limit on elbow position"
    ):
        jk.plan(ARM, TOUR * 2.6, limits)


def test_the_models_acceleration_and_jerk_limits_hold_unless_others_are_given():
    builder = jk.Builder()
    builder.joint("lift", "prismatic", velocity_limit=1.0, acceleration_limit=4.0, jerk_limit=30.0)
    lift = builder.build()
    for given, acceleration in ((None, 4.0), (2.0, 2.0), (5.0, 5.0)):
        plan = jk.plan(lift, [[0.0], [1.0]], jk.JointLimits(from_model=True, acceleration=given))
        assert 1 <= plan.duration / (1 + 1 / acceleration + acceleration / 30) <= 1.01
        assert_within(fine_jets(plan)[:, 1:4, 0], [1, acceleration, 30])


@pytest.mark.parametrize(
    ("start", "end", "goal"),
    [
        ([[0.5, -0.3], [1.0, 2.0]], [[0.2, 0.4], [0.0, 0.0]], [1.0, 0.7]),
        ([[1.0, 0.0], [0.0, 0.0]], [[0.0, 0.0], [0.0, 0.0]], [2.0, 0.5]),
        ([[0.8, 0.0], [-4.0, 0.0]], [[0.0, 0.0], [0.0, 0.0]], [0.0, 0.5]),
        ([[1.0, 0.1], [0.0, 0.0]], [[1.0, 0.1], [0.0, 0.0]], [0.5, 0.55]),
    ],
)
def test_moving_ends_against_ruckig(start, end, goal):
    pytest.importorskip("ruckig")
    limits = jk.JointLimits(**BOUNDED)
    plan = jk.plan(ARM, [MOVE[0], goal], limits, start_rates=start, end_rates=end)
    expected = np.array([[MOVE[0], *start], [goal, *end]])
    np.testing.assert_allclose(plan.sample(plan.times, 2), expected, atol=1e-9)
    assert_joint_limits_hold(plan, limits)

    optimum = ruckig_motion(*expected, limits)
    assert 1 - 1e-6 <= plan.duration / optimum.duration <= 1.02


@pytest.mark.parametrize(
    ("start", "message"),
    [
        ([[1.5, 0.0]], "waypoint 0 is past the limit on shoulder velocity: it reaches 1.5"),
        ([[1.0, 0.0], [4.0, 0.0]], "no motion was found that keeps the limit on shoulder"),
    ],
)
def test_a_start_that_cannot_keep_a_limit_names_it(start, message):
    with pytest.raises(jk.JaxkinError, match=message):
        jk.plan(ARM, MOVE, jk.JointLimits(**BOUNDED), start_rates=start)


def test_least_jerk_is_the_quintic():
    plan = jk.plan(ARM, MOVE, duration=2.0)
    share = fine_times(plan) / 2
    assert plan.duration == 2.0
    quintic = 10 * share**3 - 15 * share**4 + 6 * share**5
    np.testing.assert_allclose(fine_jets(plan)[:, 0, 0], quintic, atol=1e-5)
    assert jk.plan(ARM, [MOVE[0], MOVE[0]], duration=2.0).times.tolist() == [0.0, 2.0]


def test_a_given_duration_keeps_the_limits_down_to_the_shortest():
    limits = jk.JointLimits(**BOUNDED)
    shortest = float(jk.plan(ARM, MOVE, limits).duration)
    for duration in (1.2 * shortest, 1.00001 * shortest):
        plan = jk.plan(ARM, MOVE, limits, duration=duration)
        assert plan.duration == duration and peak_of(plan, "shoulder velocity").binding
        assert_joint_limits_hold(plan, limits)
        np.testing.assert_allclose(plan.sample(plan.times, 0)[:, 0], MOVE, atol=1e-12)
    message = f"1 s is too short: the shortest found is {shortest:.6g} s.*shoulder velocity"
    with pytest.raises(jk.JaxkinError, match=message):
        jk.plan(ARM, MOVE, limits, duration=1.0)


def test_a_joint_without_any_limit_is_refused():
    with pytest.raises(jk.JaxkinError, match="no limit bounds the speed"):
        jk.plan(ARM, MOVE, jk.JointLimits(jerk=1.0, joints="elbow"))


def test_many_problems_at_once_in_float32_under_jit_and_vmap():
    goals = np.array([1.0, -2.0, 0.0, np.nan, 1.0], np.float32)
    jerks = np.array([1.0, 5.0, 1.0, 1.0, -1.0], np.float32)
    with jax.enable_x64(False):
        arm = jax.tree.map(lambda leaf: np.asarray(leaf, np.float32), ARM)

        @jax.jit
        @jax.vmap
        def solve(goal, jerk):
            return jk.plan(arm, [[0.0, 0.5], [goal, 0.5]], [jk.JointLimits(jerk=jerk)])

        plans = solve(goals, jerks)
        jets = np.asarray(plans.sample(np.linspace(0, 1, 5001) * plans.duration[:, None], 3))
    assert jets.dtype == np.float32 and jets.shape == (5, 5001, 4, 2)
    assert plans.status.tolist() == [PlanStatus.OK] * 3 + [PlanStatus.BAD_INPUT] * 2
    np.testing.assert_allclose(plans.duration[:3], np.cbrt(32 * abs(goals / jerks))[:3], rtol=0.01)
    assert_within(jets[:3, :, 3], jerks[:3, None, None])
    np.testing.assert_allclose(jets[:3, -1, 0, 0], goals[:3], atol=1e-6)
    assert np.isnan(jets[3:]).all() and np.isnan(plans.duration[3:]).all()
    assert repr(plans).endswith("5 plans: 3 ok, 2 bad input")
    assert repr(jax.tree.map(lambda leaf: leaf[3], plans)).endswith("one plan: bad input")
    with pytest.raises(jk.JaxkinError, match=r"plan \[3\]: an input is not finite"):
        plans.raise_if_failed()


def test_leading_axes_are_a_batch():
    plans = jax.eval_shape(
        lambda w: jk.plan(ARM, w, jk.JointLimits(jerk=1.0)), np.zeros((5, 3, 2, 2))
    )
    assert plans.times.shape == (5, 3, 2) and plans.status.shape == (5, 3)
    assert repr(plans).endswith("through 2 waypoints\n  5 × 3 plans")


def test_a_plan_says_what_it_is():
    plan, seen = jk.plan(ARM, MOVE, jk.JointLimits(jerk=1.0)), []
    heading = "Plan of order 3, in float64\n  2 active; through 2 waypoints\n  "
    assert repr(plan) == f"{heading}{plan.duration:.6g} s; binding: 'shoulder jerk'"
    jax.jit(lambda traced: seen.extend([repr(traced), repr(plan)]))(plan)
    assert seen == [f"{heading}one plan", repr(plan)]
    assert repr(jax.tree.map(lambda _: 0, plan)) == "Plan(...)"


def test_blas_has_one_thread_while_planning_and_then_its_own_again(request):
    if not pools():
        pytest.skip("the threads of this BLAS cannot be set")
    during = set()

    def sizes():
        return tuple(pool.size() for pool in pools())

    def progress(*_):
        jk.plan(ARM, MOVE, jk.JointLimits(jerk=1.0))
        during.update(sizes())

    for pool in pools():
        request.addfinalizer(functools.partial(pool.resize, pool.size()))
        pool.resize(2)
    before = sizes()
    with pytest.raises(jk.JaxkinError, match="past the upper limit"):
        jk.plan(ARM, MOVE, jk.JointLimits(jerk=1.0, position=(0, 0.7)), progress=progress)
    assert during == {1} and sizes() == before


@pytest.mark.parametrize(
    ("waypoints", "options", "message"),
    [
        (MOVE[:1], {}, "2 to 10,000 waypoints, .* not 1"),
        (np.zeros((2, 3)), {}, r"shape \(count, 2\), not \(2, 3\).*shoulder, elbow"),
        (MOVE * [1, np.nan], {}, r"waypoints holds nan at index \[0, 1\]"),
        (MOVE, {"limits": ()}, "nothing limits the speed"),
        (MOVE, {"limits": jk.JointLimits(jerk=[1.0, 0.0])}, "jerk of JointLimits.*positive"),
        (MOVE, {"limits": jk.PointLimits("tol", jerk=1.0)}, "Did you mean 'tool'"),
        (MOVE, {"minimise": "snap"}, "needs a duration"),
        (MOVE, {"start_rates": np.ones((3, 2))}, "only derivatives below"),
        (MOVE, {"point": (0, 0, 1)}, "`point` is for waypoints that are places"),
        ([np.eye(4)] * 2, {"frame": "tool", "point": (0, 0, 1)}, "`point` is for waypoints"),
        ([np.eye(4), np.diag([1, 1, -1, 1])], {"frame": "tool"}, r"pose at index \[1\]"),
        ([np.eye(4), np.eye(4) + np.eye(4, k=-3)], {"frame": "tool", "blend": 1}, "last row"),
    ],
)
def test_a_mistake_in_a_request_is_named(waypoints, options, message):
    with pytest.raises(jk.JaxkinError, match=message):
        jk.plan(ARM, waypoints, **{"limits": jk.JointLimits(jerk=1.0), **options})
