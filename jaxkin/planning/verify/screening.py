"""What no motion can mend, and is found before any is planned."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxkin.planning.faults import Fault, PlanStatus, fault_if, first_fault, waypoint_after
from jaxkin.planning.problem import Problem
from jaxkin.planning.terms import CLEARANCE, CURVE, EFFORT, RMS
from jaxkin.planning.verify.verdict import ALLOWANCE

# A bound on a position, a condition or a constraint is felt across this share of its range.
ZONE = 0.25
# By default the condition may reach this many times its worst value at a waypoint.
CONDITION_FACTOR = 10.0
# Weight and clearance are checked at this many even places of a fixed path, and at its knots.
WEIGHED_PLACES = 201


def screened(problem: Problem, braking: Array) -> tuple[Problem, Fault]:
    """The problem with the bounds that depend on its waypoints, and any fault that lies in them.

    A start from which the motion is `braking` may be outside the limits on its rates.
    """
    quantities, order, count = problem.quantities, problem.order, problem.schedule.used
    # Each waypoint at rest, then both ends as they move, then places along a fixed path.
    waypoints = jnp.append(jnp.arange(len(problem.stops)), jnp.array([0, count - 1]))
    places, shares = problem.stops[waypoints], jnp.full(len(waypoints), -1.0)
    ends = len(waypoints) + np.array([-2, -1])
    if problem.path is not None and quantities.named(EFFORT, CURVE, CLEARANCE).any():
        along = jnp.append(np.linspace(0, 1, WEIGHED_PLACES), problem.path.knots)
        waypoints = jnp.append(waypoints, waypoint_after(problem.stops[:, 0], along))
        places, shares = jnp.vstack([places, along[:, None]]), jnp.append(shares, along)
    legs = waypoints - (shares >= 0)
    if quantities.stretches is not None and quantities.named(CLEARANCE).any():
        # A waypoint must also be clear for the leg that it ends.
        index = jnp.arange(len(problem.stops)).clip(1, count - 1)
        waypoints, legs = jnp.append(waypoints, index), jnp.append(legs, index - 1)
        places, shares = (
            jnp.vstack([places, problem.stops[index]]),
            jnp.append(shares, 0 * index - 1),
        )
    curves = (places[:, None] * np.eye(order + 1, 1)).at[ends, 1:order].set(problem.rates)
    values, _, status, _ = problem.measure(curves, problem.context(places, legs))
    problem = _with_zones(problem, values[: ends[0]])
    levels = problem.quantities.levels(values)

    def past(considered: Any, own: PlanStatus) -> Fault:
        # A last column that never fails serves where there are no quantities.
        over = jnp.pad(considered & (levels > 1 + ALLOWANCE), [(0, 0), (0, 1)])
        sample, index = jnp.unravel_index(jnp.argmax(over), over.shape)
        sizes = jnp.append(jnp.where(quantities.sides == 0, jnp.abs(values), values)[sample], 0.0)
        return fault_if(over.any(), own, waypoints[sample], index, sizes[index], shares[sample])

    samples, orders = np.arange(len(waypoints))[:, None], quantities.orders
    given = quantities.named("position", "condition") & (samples < ends[0])
    given |= quantities.named(CLEARANCE) & ~np.isin(samples, ends)
    given |= (
        ((samples == ends[0]) & ~braking | (samples == ends[1])) & (orders > 0) & (orders < order)
    )
    status = status[: ends[0]]
    first = jnp.argmax(status != 0)
    return problem, first_fault(
        fault_if(~_valid(problem), PlanStatus.BAD_INPUT),
        fault_if(status.any(), PlanStatus.WAYPOINT_OUT_OF_REACH, first, status[first]),
        past(quantities.named(EFFORT, CURVE) & ~np.isin(samples, ends), PlanStatus.TOO_WEAK),
        past(given & ~quantities.named(EFFORT, CURVE, RMS), PlanStatus.WAYPOINT_PAST_LIMIT),
    )


def _with_zones(problem: Problem, at_rest: Array) -> Problem:
    quantities, mechanism = problem.quantities, problem.mechanism
    visited = problem.stops if problem.path is None else problem.path.jets[:, 0]
    scale, slides = mechanism.length_scale, np.array(mechanism.topology.slides)
    travel = jnp.max(
        jnp.ptp(visited, axis=0) / jnp.where(slides[list(mechanism.topology.active)], scale, 1)
    )
    reach = jnp.where(travel > 1e-12, travel, 1.0)
    reach *= jnp.where(np.array([x.unit == "m" for x in quantities.labels], bool), scale, 1.0)
    bounds, sizes, condition = quantities.bounds, quantities.zones, quantities.named("condition")
    default = CONDITION_FACTOR * jnp.nanmax(at_rest, axis=0) if problem.path is None else np.inf
    bounds = jnp.where(condition & jnp.isnan(bounds), default, bounds)
    sizes = jnp.where(quantities.named("position") & ~((sizes > 0) & (sizes < reach)), reach, sizes)
    sizes = jnp.where(condition, bounds, sizes)
    sizes = jnp.where(quantities.named(CLEARANCE), scale, sizes)
    zones = jax.lax.stop_gradient(ZONE * jnp.where(jnp.isfinite(sizes), sizes, 1.0))
    quantities = dataclasses.replace(quantities, bounds=bounds, zones=zones)
    return dataclasses.replace(problem, quantities=quantities)


def _valid(problem: Problem) -> Array:
    """Whether the numbers make sense, which cannot be checked beforehand if they are traced."""
    quantities, (_, _, waits, due) = problem.quantities, problem.schedule
    signed = jnp.where(quantities.sides < 0, -quantities.bounds, quantities.bounds)
    terms = quantities.scalars, quantities.vectors, quantities.smoothest
    earlier = jnp.append(0.0, jax.lax.cummax(jnp.nan_to_num(due))[:-1])
    checks = [
        jnp.where(
            quantities.orders > 0, signed > 0, ~jnp.isnan(signed) | quantities.named("condition")
        ),
        quantities.zones > 0,
        *map(jnp.isfinite, (problem.stops, problem.rates, waits)),
        *(~jnp.isnan(leaf) for leaf in jax.tree.leaves(terms)),
        waits >= 0,
        jnp.isnan(due) | (jnp.isfinite(due) & (due > earlier)),
    ]
    return jnp.array([check.all() for check in checks]).all()
