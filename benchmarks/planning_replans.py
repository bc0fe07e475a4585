"""Replans from a state of a plan, against the time that remained.

They are not given `previous`, so each is a new search. A third start in the last 5% of their plan.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

import jaxkin as jk
from benchmarks.planning_cases import Case, random_limits, row, timed_plan
from jaxkin.planning.limits import DERIVATIVES

# The most that is drawn for a tool, from velocity to snap. The least is a quarter of it.
OF_AN_ARM, OF_A_DELTA = np.array([1.5, 8.0, 100.0, 2e3]), np.array([3.0, 40.0, 1e3, 4e4])


class Drawn(NamedTuple):
    """`level` measures a plan against the limits, without the planner's help."""

    mechanism: jk.Mechanism
    waypoints: np.ndarray
    limits: Any
    level: Callable[[jk.Plan], float] | None = None


def _replanned(random: np.random.Generator, index: int, drawn: Drawn) -> Case:
    """To the waypoints that remain. Every third starts in the plan's last 5%."""
    mechanism, waypoints, limits, level = drawn
    plan = jk.plan(mechanism, waypoints, limits)
    now = float(plan.duration) * random.uniform(0.95 if index % 3 == 0 else 0.0, 1.0)
    state, remained = np.asarray(plan.sample(now, plan.order - 1)), float(plan.duration) - now
    ahead = np.vstack([state[0], waypoints[np.asarray(plan.times) > now]])
    _, case = timed_plan(mechanism, ahead, limits, level, start_rates=state[1:])
    return case._replace(reference=remained)


def _family(name: str, seed: int, count: int, draw: Callable[..., Drawn]) -> dict[str, Any]:
    random = np.random.default_rng(seed)
    cases = [_replanned(random, index, draw(random)) for index in range(count)]
    return row(f"Replans, {name}", "the time that remained", cases)


def _densely(plan: jk.Plan, order: int) -> Any:
    return plan.sample(np.linspace(0, plan.duration, 20_000), order)


def _near_the_reference(random: np.random.Generator, mechanism: Any, reach: float) -> np.ndarray:
    reference = np.asarray(mechanism.reference)[list(mechanism.topology.active)]
    steps = random.uniform(-reach, reach, (random.integers(2, 4), len(reference)))
    return reference + steps * random.uniform(0.2, 1)


def under_joint_limits(order: int, waypoints: int, count: int) -> dict[str, Any]:
    panda = jk.catalog.panda()

    def draw(random: np.random.Generator) -> Drawn:
        limits, points = random_limits(random, order, 7), random.uniform(-1, 1, (waypoints, 7))
        points *= 10 ** random.uniform(-1, 0.3)
        return Drawn(panda, points, limits)

    return _family(
        f"{waypoints} waypoints, {DERIVATIVES[order]}", 10 * order + waypoints, count, draw
    )


def under_torque_limits(count: int) -> dict[str, Any]:
    """A UR5 with 70% to 100% of its maker's torques. About half the cases limit their rate too."""
    arm = jk.catalog.ur5()

    def draw(random: np.random.Generator) -> Drawn:
        torques = np.array(arm.effort_limits) * random.uniform(0.7, 1)
        rates = torques * random.uniform(10, 40) if random.integers(2) else None
        bounds = np.array([torques] if rates is None else [torques, rates])
        limits = [jk.EffortLimits(effort=torques, rate=rates), jk.JointLimits(velocity=3.0)]

        def level(plan: jk.Plan) -> float:
            motion = jk.forward(arm, _densely(plan, len(bounds) + 1), ())
            return float(np.max(np.abs(jk.inverse_dynamics(arm, motion).effort) / bounds))

        return Drawn(arm, _near_the_reference(random, arm, 0.7), limits, level)

    return _family("UR5's torques", 1, count, draw)


def under_tool_limits(name: str, count: int) -> dict[str, Any]:
    """Up to acceleration, jerk or snap."""
    mechanism = jk.catalog.BUILDERS[name.lower()]()
    frame, most, reach = (
        ("platform", OF_A_DELTA, 0.4) if name == "Delta" else ("tool", OF_AN_ARM, 0.7)
    )

    def draw(random: np.random.Generator) -> Drawn:
        bounds = (most * random.uniform(0.25, 1, len(most)))[: random.integers(2, 5)]
        at_the_tool = jk.PointLimits(frame, **dict(zip(DERIVATIVES[1:], bounds, strict=False)))
        limits = [at_the_tool, jk.JointLimits(velocity=6.0, acceleration=100.0)]

        def level(plan: jk.Plan) -> float:
            jet = jk.forward(mechanism, _densely(plan, len(bounds)), frame).point((0, 0, 0))
            return float(np.max(np.linalg.norm(jet[:, 1:], axis=-1) / bounds))

        return Drawn(mechanism, _near_the_reference(random, mechanism, reach), limits, level)

    return _family(f"{name}'s tool", 2, count, draw)
