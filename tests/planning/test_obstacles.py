"""Plans that keep a clearance. The distances that check them are closed forms."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from planning.planning_checks import assert_joint_limits_hold, fine_jets, peak_of

import jaxkin as jk
from jaxkin.collision import Box, Clearance, HalfSpace, Scene, Shapes, Sphere
from jaxkin.planning import PlanStatus
from jaxkin.proximity.distances import every_distance
from jaxkin.proximity.pairs import Pairing
from jaxkin.proximity.sweeps import time_clear
from jaxkin.tasks import load_plan, load_task, save_plan

LIMITS = jk.JointLimits(position=(-1, 1), velocity=1.0, acceleration=5.0, jerk=50.0)
ACROSS = np.array([[-0.5, 0.1], [0.5, 0.1]])
# Between its samples, a plan may come this much nearer than its margin.
SLACK = 1e-5


@functools.cache
def gantry():
    builder = jk.Builder()
    builder.joint("x", "prismatic", axis=(1, 0, 0))
    builder.joint("y", "prismatic", parent="x", axis=(0, 1, 0))
    builder.frame("tool", parent="y")
    return builder.build()


def walls(radius=0.05, margin=0.0, thickness=0.02, between=None, **spans):
    """Walls along y, each from one place to another. Two of them make one kind of plan."""
    spans = {"far": (5.0, 6.0)} | (spans or {"wall": (-0.5, 0.5)})
    boxes = {
        name: Box((thickness, high - low, 1), (0, (low + high) / 2, 0))
        for name, (low, high) in list(spans.items())[-2:]
    }
    shapes = Shapes(gantry(), {"tool": Sphere(radius)})
    return Clearance(shapes, Scene(boxes), margin, between=between)


def planned(clearance, waypoints=ACROSS, **options):
    return jk.plan(gantry(), waypoints, [LIMITS, clearance], **options)


def room(plan, clearance):
    """From the tool's ball to the nearest wall, on a fine grid."""
    places = fine_jets(plan, 0)[:, 0]
    outside = [
        np.abs(places - box.at.position[:2]) - box.size[:2] / 2
        for (box,) in clearance.scene.obstacles.values()
    ]
    return np.linalg.norm(np.maximum(outside, 0), axis=2).min(axis=0) - clearance.shapes.radii[0]


def test_the_way_round_a_wall_is_as_quick_as_the_climb_allows():
    clearance = walls(margin=0.01)
    plan = planned(clearance)
    assert_joint_limits_hold(plan, LIMITS)
    least, peak = room(plan, clearance).min(), peak_of(plan, "scene clearance")
    assert 0.01 - SLACK <= least < 0.012
    assert peak.binding and peak.price > 0 and peak.peak == pytest.approx(least, abs=1e-6)
    # y goes up by 0.46 and down again. It cruises at 1, loses 0.15 s at each end, and turns back at
    # an acceleration of 5, which loses 49/480 s twice.
    shortest = 2 * (0.46 + 0.15 + 49 / 480)
    assert shortest <= plan.duration <= 1.009 * shortest
    again = planned(walls(margin=0.01))
    np.testing.assert_array_equal(again.spline.jets, plan.spline.jets)


@pytest.mark.parametrize("radius, margin", [(1e-3, 0.0), (0.0, 1e-4)])
def test_a_plate_without_thickness_is_not_jumped(radius, margin):
    clearance = walls(radius, margin, thickness=0.0)
    plan = planned(clearance)
    x, y = fine_jets(plan, 0)[:, 0].T
    crossings = np.flatnonzero(np.diff(np.sign(x)))
    assert len(crossings) == 1 and abs(y[crossings[0]]) > 0.5
    assert room(plan, clearance).min() >= margin - SLACK


@pytest.mark.parametrize("width, fits", [(0.101, True), (0.099, False)])
def test_a_slot_is_taken_only_if_the_tool_fits(width, fits):
    clearance = walls(low=(-0.7, 0.1 - width / 2), high=(0.1 + width / 2, 0.7))
    plan = planned(clearance)
    assert room(plan, clearance).min() >= -SLACK
    assert (np.abs(fine_jets(plan, 0)[:, 0, 1]).max() < 0.7) == fits


@pytest.mark.parametrize(
    "waypoints",
    [
        [[-0.07, 0], [0.07, 0]],
        [[-0.07, -0.3], [-0.07, 0.3]],
        [[0.3 * (-1) ** n, 0.1 * n - 0.3] for n in range(8)],
    ],
    ids=["ends on the margin", "along the margin", "every leg blocked"],
)
def test_awkward_waypoints(waypoints):
    clearance = walls(margin=0.01)
    plan = planned(clearance, waypoints)
    np.testing.assert_allclose(plan.sample(plan.times, 0)[:, 0], waypoints, atol=1e-9)
    assert room(plan, clearance).min() >= 0.01 - SLACK and plan.gap < 1e-3


def test_errors_name_the_two_things_that_touch():
    # Both scenes share their programs, which must not keep the first one's names.
    for name in ("wall", "fence"):
        clearance = walls(margin=0.01, **{name: (-0.5, 0.5)})
        with pytest.raises(jk.JaxkinError, match=f"0, 'tool' and '{name}' overlap by 0.03 m"):
            planned(clearance, [[0.03, 0], [0.5, 0]])
    with pytest.raises(jk.JaxkinError, match=r"2, 'tool' and 'fence' are 0.005 m apart.* 0.01 m"):
        planned(clearance, [*ACROSS, [0.065, 0]])
    with pytest.raises(jk.JaxkinError, match="no motion was found .* 'tool' and 'fence' overlap"):
        planned(clearance, [[-0.12, 0], [0.5, 0]], start_rates=[[0.95, 0]])
    with pytest.raises(jk.JaxkinError, match="margin of a Clearance"):
        planned(walls(margin=np.nan))


def test_a_search_that_fails_says_so():
    with pytest.raises(jk.JaxkinError, match="waypoints 1 and 2, the search found no way"):
        planned(walls(wall=(-2, 2)), [[-0.8, 0], *ACROSS])


def test_a_replan_goes_round_an_obstacle_that_has_moved_into_its_way():
    running = planned(walls(margin=0.01))
    state, moved = running.sample(0.4, 2), walls(margin=0.01, wall=(-0.4, 0.6))
    request = {"waypoints": [state[0], ACROSS[1]], "start_rates": state[1:]}
    plan = planned(moved, previous=running, **request)
    assert room(plan, moved).min() >= 0.01 - SLACK
    assert plan.duration <= 1.01 * planned(moved, **request).duration


def test_a_task_with_a_clearance_is_planned_and_saved(tmp_path):
    jk.save(gantry(), tmp_path / "gantry.yaml")
    (tmp_path / "task.yaml").write_text("""
version: 3
model: gantry.yaml
waypoints: [[-0.5, 0.1], [0.5, 0.1]]
limits:
- {type: joints, position: [-1, 1], velocity: 1, acceleration: 5, jerk: 50}
- type: clearance
  margin: 0.01
  shapes: {links: {tool: {type: sphere, radius: 0.05}}}
  scene:
    wall: {type: box, size: [0.02, 1, 1]}
    far: {type: sphere, radius: 1, position: [0, 5, 0]}
""")
    save_plan(load_task(tmp_path / "task.yaml").run(), tmp_path / "plan.json")
    plan = load_plan(tmp_path / "plan.json")
    assert room(plan, walls()).min() >= 0.01 - SLACK
    assert peak_of(plan, "scene clearance").limit == 0.01


@pytest.mark.parametrize("name", ["ur5", "delta"])
def test_no_distance_falls_below_its_floor_within_the_time_that_is_clear(name):
    mechanism, random = jk.catalog.BUILDERS[name](), np.random.default_rng(0)
    shapes, count = Shapes.skeleton(mechanism, 0.01), len(mechanism.coordinates)
    scene = Scene({"post": Box((0.001, 0.1, 3), (0.3, 0.3, 0))})
    starts = mechanism.reference + random.uniform(-3, 3, (2000, count))
    rates = random.normal(size=starts.shape) * random.uniform(size=starts.shape) ** 8
    for pairing in Pairing.of(mechanism, shapes, scene).parts().values():
        floors = np.full(len(shapes.links), -0.005)
        before, times = time_clear(mechanism, pairing, starts, np.abs(rates), floors)
        moves = np.linspace(0, 1, 20)[:, None, None] * times.clip(0, 10)[:, None] * rates
        least = every_distance(mechanism, pairing, starts + moves).min(axis=(0, 2))[times > 0]
        assert least.min() >= -0.005 - 1e-12
        # The bound is not idle: some motions use most of their room.
        assert ((least + 0.005) / (before[times > 0] + 0.005)).min() < 0.3


@pytest.mark.slow
def test_a_fixed_path_is_refused_where_it_collides():
    assert room(planned(walls(), [ACROSS[0], [0, 0.8], ACROSS[1]], blend=0.1), walls()).min() > 0.05
    with pytest.raises(jk.JaxkinError, match="of the path, between waypoints 1 and 2, 'tool' and"):
        planned(walls(), [[-0.8, 0], *ACROSS], blend=0.1)
    with pytest.raises(jk.JaxkinError, match="between waypoints 1 and 2, .*'tool' and 'wall'"):
        planned(walls(1e-4, thickness=0.0), [[-0.8, 0], [-0.4321, 0.1], [0.5, 0.1]], blend=0.1)


@pytest.mark.slow
def test_a_clearance_holds_between_its_waypoints_alone():
    clearance = walls(between=(1, 2))
    plan = planned(clearance, [*ACROSS, ACROSS[0]])
    first, second = np.split(room(plan, clearance), [int(20_000 * plan.times[1] / plan.duration)])
    assert first.min() == pytest.approx(-0.05) and second.min() >= -SLACK
    with pytest.raises(jk.JaxkinError, match="waypoint 2, 'tool' and 'wall' overlap"):
        planned(clearance, [*ACROSS, [0, 0]])


@pytest.mark.slow
def test_an_arm_takes_the_posture_that_is_clear():
    builder = jk.Builder()
    builder.joint("shoulder", "revolute", limits=(-3, 3))
    builder.joint("elbow", "revolute", parent="shoulder", at=(1, 0, 0), limits=(-3, 3))
    builder.frame("knuckle", parent="elbow")
    builder.frame("tool", parent="elbow", at=(1, 0, 0))
    arm = builder.build()
    shapes = Shapes(arm, {"knuckle": Sphere(0.1)})
    for side in (-1, 1):
        clearance = Clearance(shapes, Scene({"wall": HalfSpace((0, side, 0))}))
        plan = jk.plan(
            arm, [[1.2, 0, 0], [1.6, 0, 0]], [jk.JointLimits(jerk=50.0), clearance], frame="tool"
        )
        assert (side * np.sin(fine_jets(plan, 0)[:, 0, 0])).min() > 0.1


@pytest.mark.slow
def test_the_duration_has_a_gradient_by_the_obstacle_under_jit():
    base = walls(margin=0.01)

    def duration(shift):
        scene = base.scene.moved("wall", shift * jnp.array([0, 1, 0]))
        plan = planned(Clearance(base.shapes, scene, 0.01))
        return plan.duration, plan.status

    both = jax.jit(jax.value_and_grad(duration, has_aux=True))
    (value, status), slope = both(0.0)
    assert status == PlanStatus.OK and np.isclose(value, planned(base).duration, rtol=1e-4)
    assert np.isclose(slope, (duration(1e-3)[0] - duration(-1e-3)[0]) / 2e-3, rtol=0.01)
    # y cruises at 1 m/s, up and down. The solver's samples slide past the wall as it moves.
    assert slope == pytest.approx(2.0, rel=0.05)
