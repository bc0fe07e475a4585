"""Braking from a start that is outside a limit.

With the velocity in the place of the position, braking is a direct move of one order less.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxkin.planning.direct.moves import DISTURBANCES, Move, shortest_time, with_ramps, with_slope
from jaxkin.planning.problem import Problem, assembled
from jaxkin.planning.splines import Spline, advance, integrated
from jaxkin.planning.terms import RMS
from jaxkin.planning.verify.peaks import survey
from jaxkin.planning.verify.verdict import ALLOWANCE, Timing, Verdict, judge
from jaxkin.runtime.binding.stages import stage

# Braking uses this share of the limits. What is left covers its ramps.
INSIDE = 0.999
# Even spans, which set how finely the moment is found at which the limits are met.
EVEN_SPANS = 64
# Where braking ends, the highest derivative changes over in this share of the time braked.
HANDOVER = 1e-8


def _change(move: Move) -> tuple[Float[Array, " knots"], Float[Array, " knots"]]:
    """The highest derivative of one coordinate's quickest change of velocity. It ends at zero."""
    moves, move = move.sizes.any(), move.with_finite_bounds()
    if len(move.start) == 1:
        step = (move.end - move.start)[0, 0]
        rate = jnp.where(step > 0, move.upper, move.lower)[0, 0]
        return step / rate * np.array([0.0, 0.999, 1.001]), moves * rate * np.array([1.0, 1.0, 0.0])
    move = move._replace(end=move.end + ~moves * np.eye(len(move.end), 1))
    gain = jnp.asarray(INSIDE**1.1)
    time = with_slope(move, gain, *shortest_time(jax.lax.stop_gradient(move), gain))
    spline = with_ramps(move, gain, time, DISTURBANCES[0])
    highest = spline(spline.knots, len(move.start))[:, -1, 0]
    return moves * jnp.append(spline.knots, time * (1 + 1e-7)), moves * jnp.append(highest, 0.0)


def _braking(problem: Problem, goal: Float[Array, " active"]) -> Spline:
    (lower, upper), rates = problem.quantities.joint_bounds(problem.size), problem.rates[0]
    move = Move(rates, (0 * rates).at[0].set(goal), lower[2:], upper[2:])
    times, highest = jax.vmap(_change, 1)(Move(*(part[..., None] for part in move)))
    knots = jnp.sort(jnp.append(np.linspace(0.0, 1.0, EVEN_SPANS + 1) * times.max(), times))
    highest = jax.vmap(jnp.interp, (None, 0, 0), 1)(knots, times, highest)
    return integrated(knots, highest, jnp.vstack([problem.stops[:1], rates])).compacted()


@stage
def braked(problem: Problem) -> tuple[Spline, Problem]:
    """The braking up to where the limits hold, and the problem from there on.

    It brings the coordinates that are too fast to rest or, if that is not enough, all of them.
    """
    quantities, speeds, orders = problem.quantities, problem.rates[0, 0], problem.quantities.orders
    lower, upper = quantities.joint_bounds(problem.size)
    within = (lower[1] <= speeds) & (speeds <= upper[1])
    goals = jnp.stack([within * INSIDE * speeds, 0 * speeds])

    def spans_needed(spline: Spline) -> Array:
        """-1 if this braking does not serve."""
        times = np.where(np.arange(len(problem.stops)) > 0, np.inf, 0.0)
        levels = survey(jax.lax.stop_gradient(problem), spline, jnp.asarray(times)).span_levels
        outside = (levels > 1 + ALLOWANCE) & ~quantities.named(RMS)
        # A velocity may be outside, or bound to get there. Any other limit must hold if it did.
        excused = (orders == 1) | (outside[0] & (orders == 2))
        index = jnp.arange(len(outside))
        spans = jnp.max((index + 1) * (outside & excused).any(axis=1))
        broken = jnp.any((index < spans) & (outside & ~excused).any(axis=1))
        return jnp.where(broken | (spans >= jnp.sum(spline.widths > 0)), -1, spans)

    splines = jax.lax.map(lambda goal: _braking(problem, goal), goals)
    counts = jax.lax.map(spans_needed, jax.lax.stop_gradient(splines))
    first = jnp.argmax(counts >= 0)
    spline, count = jax.tree.map(lambda x: x[first], splines), jnp.maximum(counts[first], 0)
    time, jet = spline.knots[count], spline.jets[count]
    stops = problem.stops.at[0].set(jet[0])
    reached, _ = assembled(problem.mechanism, jet[:1], jnp.ones((), int), problem.configurations[0])
    onward = dataclasses.replace(
        problem,
        stops=stops,
        configurations=problem.configurations.at[:1].set(reached),
        rates=problem.rates.at[0].set(jet[1 : problem.order]),
        schedule=problem.schedule._replace(due=problem.schedule.due - time),
        conveyor=problem.conveyor and problem.conveyor.earlier(time),
    )
    return Spline(jnp.where(spline.knots < time, spline.knots, time), spline.jets), onward


@stage
def joined(problem: Problem, braking: Spline, rest: Verdict) -> Verdict:
    """One motion of the two. Its record shows the start outside the limit, as it is."""
    time, order, onward = braking.knots[-1], problem.order, rest.timing.spline
    last = braking.span_at(time)
    handover = jnp.maximum(time * (1 - HANDOVER), (braking.knots[last] + time) / 2)
    jet = advance(braking.jets[last], handover - braking.knots[last], order + 1)
    jet = jet.at[-1].set(
        (onward.jets[0, order] - jet[order]) / jnp.where(time > 0, time - handover, 1.0)
    )
    starts = jnp.where(braking.knots < time, braking.knots, handover)
    spline = Spline(
        jnp.append(starts, time + onward.knots), jnp.vstack([braking.jets, jet[None], onward.jets])
    )
    times = (time + rest.timing.times).at[0].set(0.0)
    timing = Timing(spline.compacted(), times, time + rest.timing.duration)
    record = judge(problem, timing, jnp.zeros((), bool))[0].record
    share = jax.lax.stop_gradient(rest.timing.duration / timing.duration)
    return rest._replace(
        timing=timing, record=dataclasses.replace(record, prices=rest.record.prices * share)
    )
