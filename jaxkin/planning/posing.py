"""From a request to a problem: the waypoints in active coordinates, or the fixed path."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxkin.kinematics.forward import forward
from jaxkin.kinematics.status import Status
from jaxkin.planning.conveyor import Belts, Conveyor
from jaxkin.planning.faults import (
    Fault,
    PlanStatus,
    fault_if,
    first_fault,
    waypoint_after,
)
from jaxkin.planning.padding import subdivided
from jaxkin.planning.path.blends import Course, blended_lines
from jaxkin.planning.path.fitting import CLOSED
from jaxkin.planning.path.following import TOLERANCE, follow
from jaxkin.planning.path.tracks import tracked
from jaxkin.planning.problem import Problem, active_units, assembled
from jaxkin.planning.request.request import Request
from jaxkin.planning.request.waypoints import without_near_repeats
from jaxkin.planning.splines import Spline, composed
from jaxkin.planning.verify.screening import screened
from jaxkin.planning.verify.verdict import same_assembly
from jaxkin.runtime.binding.stages import stage

# A turn counts as long as its arc at this share of the mechanism's length scale.
LEVER = 0.25
# Rates at an end may leave the path by this share of their size, as after rounding.
OFF_PATH = 1e-4
# A closed mechanism is assembled at so many places of its path at least.
ASSEMBLED_PLACES = 96


class Posed(NamedTuple):
    """A problem, the place of each of the user's waypoints on its path, and any fault so far.

    Attributes:
        clue: for a message, all coordinates just before a fault on a frame's path, and the rates
            nearest to the given ones that follow the path.
        reached: for an arm's free waypoints, those without near repeats and all coordinates there.
    """

    problem: Problem
    places: Float[Array, " waypoints"]
    fault: Fault
    clue: Any
    reached: Any


@stage
def pose(
    request: Request, anchors: Int[Array, " waypoints"], braking: Any, postures: Array | None
) -> Posed:
    """`postures` are configurations that reach a frame's free waypoints, if some were chosen."""
    schedule, rates = request.schedule, request.rates
    targets: Any = request.targets
    index, (count, rests, _, due) = jnp.arange(len(anchors)), schedule
    ends = (index == 0) | (index >= count - 1)
    if not isinstance(targets, Course):
        riding = request.belts is not None and request.belts.riders >= 0
        targets = without_near_repeats(targets, ends | rests | ~jnp.isnan(due) | riding)
    finite = jnp.array([jnp.isfinite(x).all() for x in jax.tree.leaves(targets)]).all()
    path, places, clue, reached, conveyor = None, jnp.zeros(0), None, None, None
    if request.radii is not None:
        finite &= jnp.all(request.radii >= 0)
        rests |= (request.radii == 0) & (index < count) & (request.periodic | ~ends)
        lever = LEVER * request.space.mechanism.length_scale
        radii = jnp.where(rests, 0.0, request.radii)
        targets = blended_lines(targets, radii, request.quantities.order, lever, request.periodic)
    if isinstance(targets, Course):
        places = targets.places
        stops = places[jnp.minimum(anchors, len(places) - 1), None]
        marks = jnp.where(rests | ~jnp.isnan(due) | request.quantities.breaks, stops[:, 0], 0.0)
        path, configurations, fault, last = _followed(request, targets, marks)
        rates, nearest, astray = _rates_along(request, path, targets)
        timed = jnp.where(jnp.isnan(due), 0.0, stops[:, 0])
        twice = ~jnp.isnan(due[1:]) & (timed[1:] == jax.lax.cummax(timed)[:-1])
        again = fault_if(twice.any(), PlanStatus.BAD_INPUT, anchors[1 + twice.argmax()], ONE_PLACE)
        fault = first_fault(fault, astray, again)
        clue = last, nearest
    else:
        if request.belts is None:
            stops, configurations, fault = _reached(request, targets, postures)
        else:
            stops, configurations, fault, conveyor = _on_conveyor(request, request.belts, targets)
        if request.tool_rates:
            rates, astray = _joint_rates(request, targets, configurations)
            fault = first_fault(fault, astray)
        fault = fault._replace(waypoint=anchors[fault.waypoint].astype(np.int32))
        if request.space.frame is not None and not request.space.mechanism.topology.closures:
            reached = None if conveyor else (targets, configurations)
            configurations = configurations[:, :0]
    problem = Problem(
        mechanism=request.space.mechanism,
        quantities=request.quantities,
        schedule=schedule._replace(rests=rests),
        stops=stops,
        path=path,
        configurations=jax.lax.stop_gradient(configurations),
        rates=rates,
        smoothing=jnp.asarray(request.quantities.smoothest is not None, float),
        spans=request.spans,
        iterations=request.iterations,
        periodic=request.periodic,
        conveyor=conveyor,
    )
    problem, found = screened(problem, braking)
    found = found._replace(waypoint=anchors[found.waypoint].astype(np.int32))
    fault = first_fault(fault_if(~finite, PlanStatus.BAD_INPUT), fault, found)
    return Posed(problem, places, fault, clue, reached)


# Details of a bad input, beside the order of a rate that leaves the path.
BACKWARDS, ONE_PLACE, OPEN, CANNOT_MOVE = -1, -2, -3, -4


def _reached(
    request: Request, targets: Array, postures: Array | None
) -> tuple[Array, Array, Fault]:
    """The active coordinates at free waypoints, and the configurations that were solved for."""
    space, count = request.space, request.schedule.used
    if space.frame is None:
        configurations, status = assembled(space.mechanism, targets, count, space.start)
        first = jnp.argmax(status != 0)
        fault = fault_if(status.any(), PlanStatus.NO_WAY, first, status[first])
        # A waypoint that is not reached from the start either is at fault itself.
        _, alone = assembled(space.mechanism, targets[first, None], status.any() * 1, space.start)
        beyond = alone[0] == Status.OUT_OF_REACH.value
        own = fault_if(beyond, PlanStatus.WAYPOINT_OUT_OF_REACH, first, alone[0])
        start = fault_if(status[0] != 0, PlanStatus.WAYPOINT_OUT_OF_REACH, 0, status[0])
        return targets, configurations, first_fault(start, own, fault)
    configurations, status = space.reach(targets, postures)
    if request.periodic:
        again = jnp.arange(len(targets)) >= count - 1
        configurations = jnp.where(again[:, None], configurations[0], configurations)
    first = jnp.argmax(status != 0)
    fault = fault_if(status.any(), PlanStatus.WAYPOINT_OUT_OF_REACH, first, status[first])
    return space.active(configurations), configurations, fault


def _on_conveyor(
    request: Request, belts: Belts, targets: Array
) -> tuple[Array, Array, Fault, Conveyor]:
    """As `_reached`. A waypoint that rides is tracked from the last posture that does not."""
    space, riders = request.space, belts.riders
    before = jax.lax.cummax(jnp.where(riders < 0, np.arange(len(riders)), 0))
    stops, configurations, fault = _reached(request, targets[before], None)
    own = targets, targets[before], jax.lax.stop_gradient(configurations)
    conveyor = tracked(space, belts, request.quantities.order, *(x[belts.entries] for x in own))
    # The entries that pad the schedule repeat the last waypoint.
    riders = riders[jnp.minimum(np.arange(len(riders)), request.schedule.used - 1)]
    times = conveyor.easy[riders, 0] + jnp.roll(jnp.nan_to_num(belts.rides), 1)
    times = jnp.minimum(times, conveyor.windows[riders, 1])
    first = conveyor.jets(riders, jax.lax.stop_gradient(times), 0)[:, 0]
    stops = jnp.where((riders >= 0)[:, None], first, stops)
    opens, closes = conveyor.windows.T
    brief = ~(closes - opens > jnp.nan_to_num(belts.rides[belts.entries]))
    entry, *window = (x[brief.argmax()] for x in (belts.entries, opens, closes))
    missed = fault_if(brief.any(), PlanStatus.TARGET_MISSED, entry, 0, *window)
    if space.mechanism.topology.closures:
        nearby = jax.lax.stop_gradient((space.mechanism, stops[:, None], configurations))
        motion = forward(*nearby[:2], (), nearby[2])
        configurations = jnp.where(motion.ok[:, None], motion.coordinates[:, 0], configurations)
    return stops, configurations, first_fault(fault, missed), conveyor


def _joint_rates(request: Request, targets: Array, configurations: Array) -> tuple[Array, Fault]:
    """The active coordinates' rates at both ends of free waypoints, from the frame's."""
    ends, rates = jnp.array([0, request.schedule.used - 1]), request.rates
    if targets.ndim == 3:
        motion = request.space.solve(targets[ends], rates, configurations[ends])
    else:
        jets = jnp.hstack([targets[ends, None], rates])
        motion = request.space.solve(jets, None, configurations[ends])
    failed = (request.given_rows > 0) & ~motion.ok
    fault = fault_if(failed.any(), PlanStatus.BAD_INPUT, ends[failed.argmax()], CANNOT_MOVE)
    return jnp.where((request.given_rows > 0)[:, None, None], motion.active[:, 1:], 0.0), fault


def _followed(request: Request, course: Course, marks: Array) -> tuple[Spline, Array, Fault, Array]:
    """The path in active coordinates, and a closed mechanism's configuration on each span.

    That is where the active coordinates drive it. If inverse kinematics has reached another, the
    path passes a singularity.
    """
    space, order, path = request.space, request.quantities.order, course.spline
    mechanism, faults, last = space.mechanism, [], space.start

    def fault_at(failed: Array, status: PlanStatus, details: Array) -> Fault:
        first = jnp.argmax(failed)
        place = path.knots[first]
        after = waypoint_after(course.places, place)
        return fault_if(failed.any(), status, after, details[first], at=place)

    if space.frame is not None:
        room = 2 if request.radii is None else 4
        path, reached, status, errors = follow(space, course, marks, order, room)
        # Where the spans cannot follow the path, it is singular.
        rough = (errors > TOLERANCE) & (errors == errors.max()) & ~status.any()
        causes = jnp.where(rough, Status.SINGULAR.value, status)
        faults.append(fault_at(causes != 0, PlanStatus.NO_WAY, causes))
        last = reached[jnp.maximum(jnp.argmax(causes != 0) - 1, 0)]
        gap = jnp.abs(path(jnp.ones(()), 0) - path.jets[0, 0]) / active_units(mechanism)
        is_open = request.periodic & (gap.max() > CLOSED)
        faults.append(fault_if(is_open, PlanStatus.BAD_INPUT, 0, OPEN))
    elif mechanism.topology.closures:
        fixed, capacity = jax.lax.stop_gradient(path), 2 * len(path.knots) + ASSEMBLED_PLACES
        parts = jnp.maximum(jnp.ceil(fixed.widths * ASSEMBLED_PLACES), 2).astype(int)
        knots = path.moving_with(subdivided(fixed.knots, parts, capacity + 1))
        path = Spline(knots, path(knots[:-1], path.jets.shape[1] - 1))
    count = jnp.sum(path.knots < path.knots[-1])
    configurations, status = assembled(mechanism, path.jets[:, 0], count, space.start)
    faults.append(fault_at(status != 0, PlanStatus.NO_WAY, status))
    if space.frame is not None and mechanism.topology.closures:
        other = ~same_assembly(mechanism, configurations, reached)
        other &= jnp.arange(len(status)) < count
        faults.append(fault_at(other, PlanStatus.ASSEMBLY_CHANGES, status))
    return path, configurations, first_fault(*faults), last


def _rates_along(
    request: Request, path: Spline, course: Course
) -> tuple[Float[Array, "2 K-1 1"], Array, Fault]:
    """The derivatives of the place at both ends, the coordinates' rates that they give, and whether
    those are the given ones. Each given row fixes one derivative, and the others are zero."""
    order, units = request.quantities.order, active_units(request.space.mechanism)
    ends, rows = jnp.array([0.0, 1.0]), max(order - 1, 1)
    by_place = path(ends, rows)
    if request.tool_rates:
        jets, twists = course.motion(course.spline.span_at(ends), ends, rows)
        by_place = jets if twists is None else jnp.pad(twists, [(0, 0), (1, 0), (0, 0)])
        units = jnp.where(
            np.arange(by_place.shape[2])[::-1] < 3, request.space.mechanism.length_scale, 1.0
        )
    by_place, rates = by_place / units, request.rates / units
    found, tangent = jnp.zeros((2, order, 1)), by_place[:, 1]
    squares = jnp.maximum(jnp.sum(tangent**2, axis=1), 1e-100)
    given = np.arange(1, order) <= request.given_rows[:, None]
    for n in range(1, order):
        along = jnp.sum((rates[:, n - 1] - composed(by_place, found)[:, n]) * tangent, axis=1)
        found = found.at[:, n, 0].set(along / squares * given[:, n - 1])
    nearest, speed = composed(by_place, found)[:, 1:], found[:, min(1, order - 1)]
    # The path's own scale counts too, since a derivative may well be zero.
    own = jnp.sqrt(squares)[:, None] * jnp.abs(speed) ** np.arange(1, order)
    allowed = OFF_PATH * (jnp.linalg.norm(rates, axis=2) + own)
    off = jnp.hstack([given & ~(jnp.linalg.norm(nearest - rates, axis=2) <= allowed), speed < 0])
    end, row = jnp.unravel_index(jnp.argmax(off), off.shape)
    detail = jnp.where(row < order - 1, row + 1, BACKWARDS)
    return found[:, 1:], nearest * units, fault_if(off.any(), PlanStatus.BAD_INPUT, end, detail)
