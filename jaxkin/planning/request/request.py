"""The arguments of `plan`, checked, and as arrays of a few sizes."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, Int

from jaxkin.dynamics.inputs import require_masses
from jaxkin.errors import JaxkinError, index_of
from jaxkin.kinematics.inputs import check_mechanism
from jaxkin.model.mechanism import Mechanism
from jaxkin.planning.conveyor import Belts
from jaxkin.planning.guess.warm import Previous
from jaxkin.planning.limits import MINIMISED, PointLimits, Requirement, derivative_name
from jaxkin.planning.padding import padded, size_class
from jaxkin.planning.path.blends import Course
from jaxkin.planning.path.fitting import function_course
from jaxkin.planning.path.smoothing import smoothed
from jaxkin.planning.problem import Schedule
from jaxkin.planning.request.checks import checked, highest_order
from jaxkin.planning.request.legs import Legs
from jaxkin.planning.request.numbers import as_numbers, as_positive
from jaxkin.planning.request.tabulate import tabulate
from jaxkin.planning.request.targets import Space
from jaxkin.planning.request.timetable import Timetable, checked_timetable
from jaxkin.planning.request.waypoints import checked_waypoints, warn_of_noise
from jaxkin.planning.result import Plan
from jaxkin.planning.terms import Quantities
from jaxkin.runtime.binding.host import Numbers, is_traced, namespace, on_host

MAX_SPANS, MAX_ROUNDS = 128, 10_000
# The most iterations that one solve takes, unless `rounds` allows more.
ITERATIONS = 500
END_NAMES = ("start_rates", "end_rates")
# The ends of a cycle may differ by this share of its size, as after rounding.
CLOSED = 1e-9


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Route:
    """What decides a plan's stages: whether it is a `single` move between two waypoints, whether
    an end may be `moving`, and whether it may `brake` first."""

    single: bool
    moving: bool
    brake: bool


class Calendar(eqx.Module):
    """What a plan reports of its times.

    Attributes:
        anchors: which of the user's waypoints each entry of the schedule is.
        arrivals: the times that are given for those, with dwells, or NaN; likewise `duration`.
        dwells: whether there are any, and `narrow` whether the plan is to be in float32.
    """

    anchors: Int[Any, " waypoints"]
    arrivals: Float[Any, " waypoints"]
    duration: Float[Any, ""]
    dwells: bool = eqx.field(static=True)
    narrow: bool = eqx.field(static=True)


class Request(eqx.Module):
    """All that is asked.

    Attributes:
        targets: the waypoints, with any batch axes, or a fixed path that has been fitted.
        radii: of the blend at each waypoint, if the path is of blended lines.
        rates: the derivatives from 1 to K - 1 at both ends, of which `given_rows` are the user's.
            They are those of the active coordinates or, with `tool_rates`, of the frame.
    """

    space: Space
    quantities: Quantities
    schedule: Schedule
    targets: Any
    radii: Numbers | None
    rates: Float[Array, "2 K-1 active"]
    given_rows: Int[Any, " 2"]
    spans: Int[Array, ""]
    iterations: Int[Array, ""]
    belts: Belts | None
    periodic: bool = eqx.field(static=True)
    tool_rates: bool = eqx.field(static=True)


def checked_space(mechanism: Mechanism, frame: str | None, point: Any, guess: Any) -> Space:
    check_mechanism(mechanism)
    if not mechanism.active:
        raise JaxkinError("the mechanism has no active coordinates, so there is nothing to plan")
    if frame is not None:
        index_of(frame, mechanism.frames, "frame")
    if guess is not None:
        guess = as_numbers(guess, "guess", (len(mechanism.coordinates),))
    point = as_numbers(point, "point", (3,))
    wide = jax.tree.map(lambda x: x if is_traced(x) else np.asarray(x, np.float64), mechanism)
    return Space(wide, frame, point if is_traced(point) or point.any() else None, guess)


def checked_course(
    space: Space, waypoints: Any, with_tolerance: bool, **timing: Any
) -> tuple[Numbers | Callable[..., Any], Timetable]:
    """The waypoints or the path's function, and the timetable that `timing` gives for them."""
    if callable(waypoints):
        return waypoints, checked_timetable(2, **timing)
    targets = checked_waypoints(space, waypoints, with_tolerance)
    xp, axis = namespace(targets), space.batch_axes(targets)
    timetable = checked_timetable(targets.shape[axis], **timing)
    if timetable.periodic:
        own = xp.moveaxis(targets, axis, 0)
        eps = 0.0 if xp is np else 4 * xp.finfo(own.dtype).eps * abs(own[:1])
        closed = abs(own[-1:] - own[:1]) <= CLOSED * xp.ptp(own, axis=0).max() + eps
        if xp is np and not closed.all():
            raise JaxkinError("a periodic plan ends where it starts: repeat waypoint 0 at the end")
        targets = xp.moveaxis(
            xp.concatenate([own[:-1], xp.where(closed, own[:1], np.nan)]), 0, axis
        )
    if xp is np and not axis and not with_tolerance:
        warn_of_noise(space, targets)
    return targets, timetable


def check_way(
    space: Space, timetable: Timetable, function: bool, blend: bool, tolerance: bool
) -> None:
    """Refuse options that ask for different ways through the waypoints."""
    if function and (blend or tolerance):
        raise JaxkinError("`blend` and `tolerance` are for waypoints, not for a path function")
    if blend and tolerance:
        raise JaxkinError("give `blend` or `tolerance`, not both: a tolerance rounds the corners")
    if timetable.conveyor and (function or blend or tolerance):
        raise JaxkinError(
            "a fixed path cannot lead to a waypoint that moves: with a `conveyor`, leave out "
            "`blend` and `tolerance`, and add waypoints or a `Constraint` to guide the motion"
        )
    if timetable.conveyor and space.frame is None:
        raise JaxkinError("a `conveyor` carries places or poses of a `frame`: name one")


def checked_limits(mechanism: Mechanism, limits: Any) -> list[Requirement]:
    return [checked(mechanism, x) for x in (limits if isinstance(limits, Sequence) else [limits])]


def checked_quantities(
    mechanism: Mechanism,
    limits: Sequence[Requirement],
    legs: Legs,
    timetable: Timetable,
    minimise: str | None,
    minimise_at: Any,
    max_condition: Any,
) -> Quantities:
    smoothest = _smoothness(mechanism, timetable.duration, minimise, minimise_at)
    order = max(highest_order(mechanism, limits), MINIMISED[smoothest[0]] if smoothest else 0)
    if order == 0:
        raise JaxkinError("nothing limits the speed: give a limit on a rate, or a duration")
    free = legs.owners([x for x in limits if highest_order(mechanism, [x])]) < 0
    if free.any() and not timetable.arrivals():
        raise JaxkinError(
            f"nothing limits the speed after waypoint {legs.starts[free.argmax()]}: give a limit "
            "on a rate that holds there"
        )
    if max_condition is not None:
        max_condition = as_positive(max_condition, "max_condition")
    return tabulate(mechanism, limits, legs, order, smoothest, max_condition)


def rate_size(space: Space, targets: Any, tool_rates: bool) -> int:
    """Of a row of rates: the active coordinates', a point's, or a twist."""
    if not tool_rates:
        return len(space.mechanism.active)
    if space.frame is None:
        raise JaxkinError("`tool_rates` are those of a `frame`: name one")
    shape = (
        jax.eval_shape(lambda: jax.numpy.asarray(targets(0.0))).shape
        if callable(targets)
        else targets.shape
    )
    return 6 if shape[-1] == 4 else 3


def checked_rates(
    given: tuple[Any, Any], size: int, order: int, timetable: Timetable
) -> tuple[Numbers, np.ndarray]:
    """The rates at both ends, and how many rows are given for each end that may be moving."""
    ends = [_rows(name, rows, size, order) for name, rows in zip(END_NAMES, given, strict=True)]
    counts = np.array([len(rows) * (is_traced(rows) or rows.any()) for rows in ends])
    if timetable.periodic and counts.any():
        raise JaxkinError("a periodic plan chooses its own rates at the ends: leave them out")
    for waypoint, count in zip((0, timetable.count - 1), counts, strict=True):
        if count and waypoint in timetable.dwell | timetable.conveyor:
            own = "rides the conveyor" if waypoint in timetable.conveyor else "has a dwell"
            raise JaxkinError(f"waypoint {waypoint} {own}, so it cannot have rates too")
    xp = namespace(ends)
    return xp.stack([xp.pad(rows, [(0, order - 1 - len(rows)), (0, 0)]) for rows in ends]), counts


def check_braking(quantities: Quantities, active: int, rates: Numbers | None, fixed: bool) -> None:
    if fixed:
        raise JaxkinError("`brake` is for a plan through waypoints, not along a fixed path")
    limited = quantities.joint_rows(active)[:, -1] < len(quantities.labels)
    moves = rates is None or is_traced(rates) or rates[0].any(axis=0)
    if quantities.order > 4 or np.any(moves & ~limited):
        raise JaxkinError(
            "`brake` needs the highest limited derivative to be the acceleration, the jerk or the "
            "snap, and to be limited on each active coordinate that moves at the start"
        )


def fitted_course(
    space: Space, course: Any, tolerance: Any, timetable: Timetable, rates: Numbers
) -> Course:
    """The path of a function, or the one within a tolerance of the waypoints."""
    order, count, wraps = rates.shape[1] + 1, timetable.count, timetable.wraps
    if callable(course):
        fitted = function_course(space, course, order, wraps)
    elif is_traced((course, tolerance, rates)) or space.batch_axes(course):
        raise JaxkinError(
            "a path within a `tolerance` is fitted outside jit and vmap, one at a time: its "
            "waypoints and rates cannot be traced. Those of a path with `blend` can"
        )
    else:
        reach = float(as_positive(tolerance, "tolerance", finite=True))
        stops = sorted({*timetable.dwell, *([] if wraps else [0, count - 1])})
        headings = rates[:, 0] if order > 1 and space.frame is None else None
        fitted = smoothed(course, reach, order, stops, wraps, headings)
    spline = fitted.spline.padded(max(128, size_class(len(fitted.spline.jets))))
    return Course(spline, padded(fitted.places, size_class(count)), fitted.posed)


def checked_radii(blend: Any, count: int, periodic: bool) -> Numbers:
    """A radius for each waypoint, from one for all, for each, or for each that is a corner."""
    corners = count - 1 if periodic else count - 2
    given = as_numbers(blend, "blend", (), (corners,), (count,), finite=False)
    xp = namespace(given)
    if xp is np and np.any(given < 0):
        raise JaxkinError(f"blend must not be negative, not {given.min():g}")
    if given.shape == (corners,):
        given = xp.append(given, given[0]) if periodic else xp.pad(given, 1)
    return padded(xp.broadcast_to(given, (count,)), size_class(count))


def checked_previous(previous: Any, space: Space, order: int, fixed: bool) -> Previous | None:
    """None if the plan is of another kind, and so no guide."""
    if previous is None:
        return None
    if not isinstance(previous, Plan) or np.ndim(previous.status):
        raise JaxkinError(
            f"previous must be one Plan, not {repr(previous).splitlines()[-1].strip()}"
        )
    if previous.active != space.mechanism.active:
        raise JaxkinError(
            f"the previous plan moves {previous.active}, not {space.mechanism.active}"
        )
    if previous.order != order or (previous.path is not None) != fixed:
        return None
    spline, times = on_host((previous.spline, previous.times))
    rounding = np.float64(4 * np.finfo(times.dtype).eps)
    times = namespace(times).append(times[::-1], np.nan)
    return Previous(
        spline.padded(max(512, size_class(len(spline.jets)))),
        padded(times, size_class(len(times))),
        rounding,
    )


def checked_counts(spans: int | None, rounds: int | None, order: int) -> tuple[Numbers, Numbers]:
    """The spans that are asked for, and the most iterations."""
    _check_count("spans", spans, order + 2, MAX_SPANS)
    _check_count("rounds", rounds, 2, MAX_ROUNDS)
    return np.asarray(spans or 0), np.asarray(max(ITERATIONS, 5 * (rounds or 0)))


def _check_count(name: str, value: int | None, least: int, most: int) -> None:
    if value is not None and not (isinstance(value, int) and least <= value <= most):
        raise JaxkinError(f"{name} must be a whole number from {least} to {most}, not {value!r}")


def _smoothness(
    mechanism: Mechanism, duration: Any, minimise: str | None, place: Any
) -> tuple[str, Any] | None:
    """What to minimise and, at a point, a limit without a bound that names it."""
    if duration is None:
        if minimise is not None or place is not None:
            raise JaxkinError("`minimise` needs a duration; without one, the time is minimised")
        return None
    index_of(name := minimise or "jerk", list(MINIMISED), "quantity to minimise")
    if name == "effort":
        require_masses(mechanism)
        if place is not None:
            raise JaxkinError("the effort is that of the drives: leave out `minimise_at`")
    if place is None:
        return name, None
    if not isinstance(place, str) and not (isinstance(place, Sequence) and len(place) == 2):
        raise JaxkinError(f"minimise_at must be a frame, or a frame and a point, not {place!r}")
    arguments = (place,) if isinstance(place, str) else place
    return name, checked(mechanism, PointLimits(*arguments))


def _rows(name: str, given: Any, size: int, order: int) -> Numbers:
    rows = np.zeros((0, size)) if given is None else as_numbers(given, name, (-1, size))
    if len(rows) >= order:
        raise JaxkinError(
            f"{name} goes up to the {derivative_name(len(rows))}, but only derivatives below "
            f"the highest limited one, the {derivative_name(order)}, can be given"
        )
    return rows
