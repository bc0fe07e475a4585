"""From a verdict to a plan: the dwells are put in, and the numbers take the caller's width."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxkin.catalog.names import controller_names
from jaxkin.planning.faults import Fault, first_fault
from jaxkin.planning.guess.mesh import last_marked
from jaxkin.planning.padding import rank, running_sum
from jaxkin.planning.problem import Problem
from jaxkin.planning.request.request import Calendar
from jaxkin.planning.result import Plan
from jaxkin.planning.splines import Spline, advance
from jaxkin.planning.terms import Function
from jaxkin.planning.verify.verdict import Timing, Verdict
from jaxkin.runtime.binding.stages import stage

# In float32 a time is rounded by up to this share of a short span, which the limits must absorb.
NARROW_SLOWING = 1e-4
# Halvings of a span that find a passing time to rounding.
BISECTIONS = 50


@jax.custom_jvp
def _without_slope(values: Array, by: Array, lacking: Array) -> Array:
    """`values`. If a slope is `lacking`, their derivative is NaN times that of `by`."""
    return values


@_without_slope.defjvp
def _(primals: Any, tangents: Any) -> Any:
    return primals[0], tangents[0] + tangents[1] * jnp.where(primals[2], np.nan, 0.0)


def _passing_times(problem: Problem, timing: Timing, places: Array) -> Array:
    """When a fixed path's places are reached."""
    spline = jax.lax.stop_gradient(timing.spline)
    starts = jnp.where(spline.widths > 0, spline.jets[:, 0, 0], np.inf)
    span = jnp.maximum(rank(starts, places) - 1, 0)
    jets, widths = spline.jets[span], spline.widths[span]

    def halve(count: Array, offsets: Array) -> Array:
        tried = offsets + 0.5 ** (count + 1) * widths
        return jnp.where(advance(jets, tried, 0)[:, 0, 0] < places, tried, offsets)

    offsets = jax.lax.fori_loop(0, BISECTIONS, halve, 0 * widths)
    place, speed = advance(timing.spline.jets[span], offsets, 1)[..., 0].T
    miss, speed = places - place, jax.lax.stop_gradient(jnp.where(speed > 0, speed, np.inf))
    found = timing.spline.knots[span] + offsets + (miss - jax.lax.stop_gradient(miss)) / speed
    marked = last_marked(problem, jax.lax.stop_gradient(problem.stops[:, 0]))
    nearest = rank(marked, places)
    return jnp.where(marked[nearest] == places, timing.times[nearest], found)


def _with_dwells(spline: Spline, arrivals: Array, waits: Array) -> Spline:
    (spans, rows, _), waited = spline.jets.shape, running_sum(waits)
    resting = spline(arrivals, 0) * np.eye(rows, 1)
    starts = spline.knots[:-1] + waited[rank(arrivals, spline.knots[:-1], side="right")]
    ranks = jnp.append(2 * np.arange(spans) + 1, 2 * rank(spline.knots, arrivals))
    ranking = jnp.argsort(ranks, stable=True)
    knots = jnp.append(
        jnp.append(starts, arrivals + waited[:-1])[ranking], spline.knots[-1] + waited[-1]
    )
    return Spline(knots, jnp.concatenate([spline.jets, resting])[ranking])


@stage
def finished(
    problem: Problem, verdict: Verdict, fault: Fault, calendar: Calendar, places: Array
) -> Plan:
    """The plan. `fault` was found before the verdict, and `places` are the waypoints'."""
    timing, record, quantities = verdict.timing, verdict.record, problem.quantities
    waypoint = calendar.anchors[verdict.fault.waypoint].astype(np.int32)
    fault = first_fault(fault, verdict.fault._replace(waypoint=waypoint))
    waits = problem.schedule.waits
    if calendar.narrow and not any(isinstance(x, Function) and x.order for x in quantities.scalars):
        factor = 1 + NARROW_SLOWING * problem.from_rest
        timing, record = timing.slowed(factor), record.slowed(factor)
    spline, duration = timing.spline, timing.duration + waits.sum()
    times = timing.times if problem.path is None else _passing_times(problem, timing, places)
    # The times are those of the schedule's entries or, on a fixed path, of all waypoints.
    entries = np.arange(len(waits)) if problem.path is None else calendar.anchors
    if calendar.dwells:
        spline, waited = _with_dwells(spline, timing.times, waits), running_sum(waits)
        times += waited[rank(jnp.asarray(entries), np.arange(len(times)))]
        own = record.times, record.peak_times
        later = [x + jax.lax.stop_gradient(waited)[rank(timing.times, x)] for x in own]
        share = jnp.where(problem.smoothing > 0, 1.0, timing.duration / duration)
        prices = record.prices * jax.lax.stop_gradient(share)
        record = dataclasses.replace(record, times=later[0], peak_times=later[1], prices=prices)
    # What was given holds to the last bit, and not only to rounding.
    given = jnp.full(len(times), np.nan).at[entries].set(calendar.arrivals, mode="drop")
    fixed = jax.lax.stop_gradient(given)
    before = jax.lax.cummax(jnp.nan_to_num(fixed))
    after = jax.lax.cummin(jnp.nan_to_num(fixed, nan=np.inf), reverse=True)
    times += jax.lax.stop_gradient(times.clip(before, after) - times)
    times = jnp.where(jnp.isnan(given), times, given)
    duration = jnp.where(jnp.isnan(calendar.duration), duration, calendar.duration)
    spline = Spline(
        jnp.where(spline.knots == spline.knots[-1], duration, spline.knots), spline.jets
    )
    digits = None
    if calendar.narrow:
        digits = tuple(x and jax.lax.stop_gradient(x).packed() for x in (spline, problem.path))
        spline = _for_rounded_knots(spline)
    times = jnp.where(times > duration, duration, times)
    lacking = ~fault.none | ~verdict.optimal
    plan = Plan(
        active=problem.mechanism.active,
        order=problem.order,
        periodic=problem.periodic,
        duration=_without_slope(jnp.where(fault.none, duration, np.nan), duration, ~fault.none),
        times=_without_slope(jnp.where(fault.none, times, np.nan), duration, lacking),
        status=fault.status,
        iterations=verdict.iterations.astype(np.int32),
        gap=jax.lax.stop_gradient(verdict.gap),
        spline=Spline(spline.knots, _without_slope(spline.jets, duration, lacking)),
        path=problem.path,
        record=record,
        fault=fault,
        controller_names=controller_names(problem.mechanism),
        digits=digits,
    )
    if not calendar.narrow:
        return plan
    return jax.tree.map(lambda x: x.astype(np.float32) if x.dtype == np.float64 else x, plan)


def _for_rounded_knots(spline: Spline) -> Spline:
    """In float32 a short span's width changes by much. Its last row makes up for that, so that
    the highest limited derivative still ends the span where it did."""
    rounded = jnp.diff(jax.lax.reduce_precision(spline.knots, 8, 23))
    stretch = jax.lax.stop_gradient(spline.widths / jnp.where(rounded > 0, rounded, np.inf))
    return Spline(spline.knots, spline.jets.at[:, -1].multiply(stretch[:, None]))
