"""`plan`: from a request, by way of its problem and the solver, to a checked motion."""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array

from jaxkin.model.mechanism import Mechanism
from jaxkin.planning.guess.warm import Previous
from jaxkin.planning.limits import Requirement, Values
from jaxkin.planning.posing import pose
from jaxkin.planning.postures import with_postures
from jaxkin.planning.refusals import raise_if_too_near, refusal
from jaxkin.planning.request import request as checks
from jaxkin.planning.request.legs import Legs, named_by
from jaxkin.planning.request.request import Calendar, Request, Route
from jaxkin.planning.result import Plan
from jaxkin.planning.routes import solve
from jaxkin.planning.verify.finishing import finished
from jaxkin.runtime.binding.blas import one_blas_thread
from jaxkin.runtime.binding.host import is_traced, namespace, on_host
from jaxkin.runtime.binding.whole import call_as_a_whole

Seconds = Mapping[int, ArrayLike] | Sequence[ArrayLike | None] | ArrayLike
Progress = Callable[[int, int], None]


def plan(
    mechanism: Mechanism,
    waypoints: Values | Callable[[Array], Array],
    limits: Requirement | Sequence[Requirement] = (),
    *,
    frame: str | None = None,
    point: Values = (0.0, 0.0, 0.0),
    blend: Values | None = None,
    tolerance: float | None = None,
    dwell: Seconds | None = None,
    times: Seconds | None = None,
    conveyor: Mapping[int, Values] | Sequence[Values | None] | None = None,
    periodic: bool = False,
    duration: ArrayLike | None = None,
    minimise: str | None = None,
    minimise_at: str | tuple[str, Values] | None = None,
    start_rates: Values | None = None,
    end_rates: Values | None = None,
    tool_rates: bool = False,
    brake: bool = False,
    guess: Values | None = None,
    max_condition: ArrayLike | None = None,
    previous: Plan | None = None,
    spans: int | None = None,
    rounds: int | None = None,
    progress: Progress | None = None,
) -> Plan:
    """The shortest motion through `waypoints` that keeps `limits` at all times.

    With K the highest limited order, the motion is continuous through order K, and at its ends
    the derivatives below K are zero. An infeasible request raises. For a batch, and under `jit`
    or `vmap`, it sets the plan's `status` instead. The plan's `duration`, `times` and `sample` can
    be differentiated once by the waypoints, the limits, the rates and the mechanism.

    Args:
        waypoints: (..., count, active). With `frame`, places (..., count, 3) of its `point` in the
            world, or its poses (..., count, 4, 4). Or a fixed path to be timed: a smooth JAX
            function from a number in [0, 1] to one such waypoint.
        limits: `JointLimits`, `PointLimits`, `AngularLimits`, `EffortLimits`,
            `collision.Clearance`s, `Constraint`s and `Cost`s.
        blend: go on straight lines between the waypoints, and leave them this far before each
            corner: in metres with `frame`, and otherwise in the coordinates' own units. One
            number, or one for each corner or each waypoint. At a radius of 0 the motion stops.
        tolerance: go on a smooth path that stays this near the waypoints' polyline, in the same
            units. It suits dense, rounded or noisy points. Poses may turn this far, in radians.
        dwell: seconds by waypoint, as `{1: 0.4}`. The motion arrives there at rest, and waits.
        times: when to arrive at waypoints, as `{2: 1.5}`, or a list with None for the others.
            The last waypoint's time sets the `duration`.
        conveyor: velocities in the world by waypoint, as `{1: (0.3, 0, 0)}`. Those waypoints are
            where they are at time 0, and move on. The `frame` meets each at its velocity, at a time
            that is optimised too, and rides along for any `dwell`.
        periodic: plan a cycle, whose last waypoint is its first. Its end joins its start smoothly.
        duration: in seconds. The motion is then the smoothest that takes this long.
        minimise: for a given duration, what has the least integral of its square: "acceleration",
            "jerk" (the default), "snap", or the drives' "effort". It counts as a limited order.
        minimise_at: a frame, or a frame and a point of it. By default, the active coordinates.
        start_rates: (rows, active), the velocity, acceleration, ... at a moving start.
        end_rates: the same at the end.
        tool_rates: those rates are the `frame`'s: (rows, 3) of its point or, for poses, (rows, 6)
            of its twist.
        brake: let the start be outside a limit on a velocity or an acceleration, and brake into it.
        guess: (coordinates,), a configuration in the assembly mode to keep, from which the first
            waypoint is reached. By default `mechanism.reference`; but for a `frame` of an open
            chain, postures within the limits are then chosen.
        max_condition: on a closed mechanism, the bound on `Motion.condition`. By default ten
            times its largest value at a waypoint, and none on a fixed path.
        previous: an earlier plan to start from: the running one, or that of a nearby request. Its
            last waypoints are taken to be these. A replan from one of its states is never longer
            than what remained of it.
        spans: at least this many polynomial pieces between two waypoints, or along a fixed path.
            More give a slightly shorter motion.
        rounds: lets the solver take five times as many iterations, if that is more than 500.
        progress: called with the stages done and the stages in all. Not under `jit` or `vmap`.
    """
    space = checks.checked_space(mechanism, frame, point, guess)
    timing = {"duration": duration, "times": times, "dwell": dwell, "periodic": periodic}
    targets, timetable = checks.checked_course(
        space, waypoints, tolerance is not None, conveyor=conveyor, **timing
    )
    limits, count = checks.checked_limits(space.mechanism, limits), timetable.count
    named = named_by(limits, count, timetable.periodic)
    fitted = callable(targets) or tolerance is not None
    fixed = fitted or blend is not None
    checks.check_way(space, timetable, callable(targets), blend is not None, tolerance is not None)
    listed = timetable.anchors(named) if fitted else sorted([*range(count), *timetable.rides])
    schedule, anchors, arrivals, belts = timetable.tabulated(listed)
    legs = Legs(anchors, count, timetable.periodic)
    quantities = checks.checked_quantities(
        space.mechanism, limits, legs, timetable, minimise, minimise_at, max_condition
    )
    order, size = quantities.order, checks.rate_size(space, targets, tool_rates)
    counts = checks.checked_counts(spans, rounds, order)
    rates, rows = checks.checked_rates((start_rates, end_rates), size, order, timetable)
    if brake:
        checks.check_braking(
            quantities, len(mechanism.active), None if tool_rates else rates, fixed
        )
    if fitted:
        axes, targets = 0, checks.fitted_course(space, targets, tolerance, timetable, rates)
    else:
        axes = space.batch_axes(targets)
        targets = namespace(targets).take(targets, anchors.clip(max=count - 1), axes)
    radii = None if blend is None else checks.checked_radii(blend, count, timetable.periodic)
    given = targets, radii, rates, rows, *counts, belts, timetable.periodic, bool(tool_rates)
    request = Request(space, quantities, schedule, *given)
    narrow = np.float32 in (jax.dtypes.canonicalize_dtype(float), getattr(waypoints, "dtype", None))
    total = np.array(np.nan) if timetable.duration is None else timetable.duration
    calendar = Calendar(anchors, arrivals, total, bool(timetable.waits), narrow)
    single = count == 2 and not (timetable.dwell or periodic or belts)
    route = Route(single, bool(rows.any()), bool(brake and rows[0] and order > 1))
    earlier = checks.checked_previous(previous, space, order, fixed)
    arguments = request, calendar, route, None if belts else earlier
    own = np.arange(count) if fitted else np.searchsorted(anchors, np.arange(count))

    # Inside jit even a constant is traced.
    if axes or is_traced((arguments, jax.numpy.zeros(()))):
        plans = _batch(axes, *arguments)
        return dataclasses.replace(plans, times=plans.times[..., own])
    # Peaks to 1e-6 and the solver's matrices need float64, whatever the caller works in.
    with jax.enable_x64(True), one_blas_thread():
        found = on_host(_plan(*arguments, progress))
    found.raise_if_failed()
    return jax.device_put(_trimmed(found, own))


def _batch(axes: int, request: Request, *others: Any) -> Plan:
    if not axes:
        return call_as_a_whole(_plan, request, *others)

    def one(targets: Array) -> Plan:
        return _batch(axes - 1, dataclasses.replace(request, targets=targets), *others)

    return jax.vmap(one)(request.targets)


def _plan(
    request: Request,
    calendar: Calendar,
    route: Route,
    previous: Previous | None,
    progress: Progress | None = None,
) -> Plan:
    """One plan, in arrays with room to spare. A concrete request that is at fault raises."""
    report = progress or (lambda done, total: None)
    request, calendar, previous = jax.tree.map(_widened, (request, calendar, previous))
    report(0, 3)
    pose_at = functools.partial(pose, request, calendar.anchors, np.asarray(route.brake))
    posed = with_postures(request, pose_at, previous, route)
    if not is_traced(posed) and np.asarray(posed.fault.status):
        raise refusal(request, calendar.anchors, posed)
    report(1, 3)
    verdict = solve(posed.problem, previous, route)
    if not is_traced(verdict):
        raise_if_too_near(request, calendar.anchors, posed.problem, verdict)
    report(2, 3)
    found = finished(posed.problem, verdict, posed.fault, calendar, posed.places)
    report(3, 3)
    return found


def _widened(array: Any) -> Any:
    array = array if is_traced(array) else np.asarray(array)
    wide = {"f": np.float64, "i": np.int64}.get(array.dtype.kind, array.dtype)
    return array.astype(wide)


def _trimmed(found: Plan, waypoints: np.ndarray) -> Plan:
    """A concrete plan without the room to spare."""
    record, samples = found.record, 1 + np.argmax(found.record.times)
    return dataclasses.replace(
        found,
        times=found.times[waypoints],
        spline=found.spline.trimmed(),
        path=found.path and found.path.trimmed(),
        digits=found.digits and tuple(x and x.unpacked().trimmed().packed() for x in found.digits),
        record=dataclasses.replace(
            record, times=record.times[:samples], values=record.values[:samples]
        ),
    )
