"""The errors of a concrete request, in its own terms."""

from typing import Any

import numpy as np
from jaxtyping import Array, Float

from jaxkin.errors import JaxkinError
from jaxkin.planning.clearance import clearances
from jaxkin.planning.faults import (
    Fault,
    PlanStatus,
    explained,
    place_in_words,
    too_near,
)
from jaxkin.planning.limits import derivative_name
from jaxkin.planning.path.blends import Course
from jaxkin.planning.posing import BACKWARDS, CANNOT_MOVE, ONE_PLACE, OPEN, Posed
from jaxkin.planning.problem import Problem
from jaxkin.planning.request.request import END_NAMES, Request
from jaxkin.planning.verify.verdict import Verdict
from jaxkin.proximity.distances import nearest_pair
from jaxkin.runtime.binding.host import on_host
from jaxkin.runtime.binding.stages import stage


def refusal(request: Request, anchors: Any, posed: Posed) -> JaxkinError:
    """The error for a concrete fault, in the terms of the request."""
    space, quantities = request.space, posed.problem.quantities
    fault = posed.fault
    status, waypoint, detail = map(int, fault[:3])
    if status == PlanStatus.BAD_INPUT and detail:
        name = END_NAMES[min(waypoint, 1)]
        words = {
            BACKWARDS: f"the velocity of {name} points backwards along the path",
            CANNOT_MOVE: f"{space.frame!r} cannot move as {name} asks",
            OPEN: "a periodic path must end with the coordinates that it starts with",
            ONE_PLACE: f"waypoint {waypoint} has a later time than one at the same place on the "
            "path: give a `dwell` there",
        }
        if detail in words:
            return JaxkinError(words[detail])
        own = ", ".join(f"{x:.6g}" for x in np.asarray(posed.clue[1])[waypoint, detail - 1])
        return JaxkinError(
            f"the {derivative_name(detail)} of {name} leaves the path. The nearest that follows "
            f"it is ({own})" + "; or leave that row out" * (detail > 1)
        )
    if space.frame is not None and status == PlanStatus.WAYPOINT_OUT_OF_REACH:
        return space.unreachable(f"waypoint {waypoint}", detail)
    if space.frame is not None and status == PlanStatus.NO_WAY:
        targets = request.targets
        poses = targets.posed if isinstance(targets, Course) else targets.ndim == 3
        cause = space.singularity(np.asarray(posed.clue[0]), poses)
        return space.unreachable(place_in_words(fault).removeprefix("at "), detail, cause)
    if too_near(fault, quantities.labels):
        entry = np.searchsorted(anchors, waypoint).clip(max=len(anchors) - 1)
        place = posed.problem.stops[entry] if fault.place < 0 else np.asarray(fault.place)[None]
        return _collision(request, posed.problem, fault, place, entry)
    return JaxkinError(explained(fault, quantities.labels, np.asarray(quantities.bounds), ()))


def raise_if_too_near(request: Request, anchors: Any, problem: Problem, verdict: Verdict) -> None:
    """For a concrete motion that does not keep a clearance."""
    fault = on_host(verdict.fault)
    if too_near(fault, problem.quantities.labels):
        timing, times = on_host((verdict.timing, verdict.record.peak_times))
        place, own = timing.spline(times[fault.detail], 0)[0], anchors[fault.waypoint]
        raise _collision(request, problem, fault._replace(waypoint=own), place, fault.waypoint - 1)


def _collision(
    request: Request, problem: Problem, fault: Fault, place: Any, entry: Any
) -> JaxkinError:
    """The error that names the two things which are too near at a place, next to an entry of the
    schedule. Only the request has the obstacles' names, since no compiled program keeps them."""
    coordinates = _configured(problem, place, np.asarray(entry, int))
    pairing = clearances(request.quantities)[int(fault.detail)].pairing
    pair = "{!r} and {!r}".format(*nearest_pair(problem.mechanism, pairing, coordinates))
    labels, bounds = problem.quantities.labels, np.asarray(problem.quantities.bounds)
    return JaxkinError(explained(fault, labels, bounds, (), pair))


@stage
def _configured(problem: Problem, place: Any, entry: Any) -> Float[Array, " coordinates"]:
    curve = place * np.eye(problem.order + 1, 1)
    motion: Any = problem.instants(curve[None], problem.context(place[None], entry[None])).motion
    return motion.coordinates[0, 0]
