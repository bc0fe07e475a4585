"""Starting from an earlier plan: what remains of it, and a guess that follows it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxkin.planning.guess.mesh import at_nodes, equidistributed, last_marked, least_blocks, mesh_at
from jaxkin.planning.guess.start import Guess, asked_at_joins, on_time, smoothest
from jaxkin.planning.optimise.basis import graded_bases
from jaxkin.planning.padding import rank, running_sum
from jaxkin.planning.problem import Problem
from jaxkin.planning.splines import Spline, advance
from jaxkin.planning.verify.verdict import Timing
from jaxkin.runtime.binding.stages import stage

# A state lies on a plan if it is this near, as a share of the plan's own values.
ON_THE_PLAN = 1e-9
# A plan is no guide where a leg's ends have moved by more than this share of its length.
NEARBY = 0.5


class Previous(NamedTuple):
    """An earlier plan's curve, its waypoints' times from the last back, and their precision."""

    spline: Spline
    times: Float[Array, " waypoints"]
    rounding: Any


def _nearest_time(spline: Spline, state: Float[Array, "K variables"], before: Array) -> Array:
    """When the curve is nearest to a jet, before some time."""
    order = len(state)
    sizes = jnp.abs(spline.jets[:, :order] - state).max(axis=(0, 2))[:, None]
    sizes = jnp.where(sizes > 0, sizes, 1.0)

    def closer(_: Array, offsets: Array) -> Array:
        jets = advance(spline.jets, offsets, order)
        misses, rates = (jets[:, :-1] - state) / sizes, jets[:, 1:] / sizes
        steps = jnp.sum(misses * rates, (1, 2)) / jnp.maximum(jnp.sum(rates**2, (1, 2)), 1e-300)
        return jnp.clip(offsets - steps, 0.0, spline.widths)

    offsets = jax.lax.fori_loop(0, 8, closer, spline.widths / 2)
    misses = jnp.sum(((advance(spline.jets, offsets, order - 1) - state) / sizes) ** 2, (1, 2))
    times = spline.knots[:-1] + offsets
    return times[jnp.argmin(jnp.where((times <= before) & (spline.widths > 0), misses, np.inf))]


@stage
def remainder(problem: Problem, previous: Previous) -> tuple[Timing, Bool[Array, " 2"]]:
    """The earlier motion without its dwells, from where it is nearest to the start.

    Also whether it can serve as a guess, and whether it meets the request as it is.
    """
    problem, previous = jax.lax.stop_gradient((problem, previous))
    spline, order, (count, rests, _, _) = previous.spline, problem.order, problem.schedule
    index = jnp.minimum(jnp.arange(len(problem.stops)), count - 1)
    times = previous.times[jnp.minimum(count - 1 - index, len(previous.times) - 1)]
    state = jnp.vstack([problem.stops[:1], problem.rates[0]])
    # A start at rest is that of a nearby request, and one in motion that of a replan.
    start = jnp.where(problem.rates[0].any(), _nearest_time(spline, state, times[1]), times[0])
    start = start if problem.path is None else times[0]
    begins = jnp.maximum(spline.knots, start)
    widths = jnp.diff(begins) * spline.jets[:, 1:].any(axis=(1, 2))
    knots, times = running_sum(widths), jnp.maximum(times.at[0].set(start), start)
    span = rank(begins, times * (1 + previous.rounding), side="right") - 1
    times = knots[span] + (problem.path is not None) * ~problem.marks * (times - begins[span])
    jets = advance(spline.jets, begins[:-1] - spline.knots[:-1], spline.jets.shape[1] - 1)
    spline = Spline(knots, jets).compacted()

    reached, sizes = spline(times, order), jnp.abs(previous.spline.jets[:, : order + 1]).max((0, 2))
    rows = np.arange(order + 1)
    rates = jnp.pad(problem.rates, [(0, 0), (1, 1), (0, 0)])
    asked = (index == 0)[:, None, None] * rates[0] + (index == count - 1)[:, None, None] * rates[1]
    ends = (index == 0) | (index == count - 1)
    held = (rows == 0) | rests[:, None] | (ends[:, None] & (rows < order))
    misses = jnp.abs(reached - asked.at[:, 0].set(problem.stops)).max(axis=2)
    same = jnp.all(~held | (misses <= (ON_THE_PLAN + 100 * previous.rounding) * sizes))
    same &= ~problem.timed & (problem.path is None) & (not problem.periodic)
    lengths = jnp.abs(jnp.diff(problem.stops, axis=0)).max(axis=1)
    moves = jnp.diff(last_marked(problem, times)) > 0
    drift = jnp.abs(jnp.diff(problem.stops - reached[:, 0], axis=0)).max(axis=1)
    near = (drift <= NEARBY * lengths) & (moves | ~problem.marks[1:] | (lengths == 0))
    near = (same | near.all()) & (knots[-1] > 0) & jnp.isfinite(times).all()
    return Timing(spline, times, knots[-1]), jnp.stack([near, same])


@stage
def warm_guess(problem: Problem, earlier: Timing) -> Guess:
    """The earlier motion on a mesh like its own, plus the smoothest change that is asked."""
    spline, order, bases = earlier.spline, problem.order, graded_bases(problem.order)
    marks = last_marked(problem, rank(spline.knots, earlier.times))
    counted = jnp.arange(len(spline.knots), dtype=float)
    count, joins, nodes = equidistributed(problem, counted, marks, least_blocks(problem), marks < 0)
    times = at_nodes(spline.knots, nodes)
    mesh = mesh_at(problem, count, joins, times)
    jets = spline(jnp.append(times[0, 0], times[2]), order)

    # The modes are orthogonal to the other coefficients in the K-th derivative at the knots.
    knots = jnp.asarray(bases.knots)[mesh.gradings]
    highest = spline(times[0, :, None] + knots * mesh.seconds[:, None], order)[:, :, order]
    shapes = bases.samples[:, ::3, order, order + 1 : -order - 1]
    masses = np.stack([np.convolve(own, [0.5, 0.5]) for own in np.diff(bases.knots)])
    modes = jnp.asarray(shapes * masses[..., None])[mesh.gradings].mT @ highest
    modes *= mesh.seconds[:, None, None] ** order

    asked, timed = asked_at_joins(problem, mesh), on_time(problem, mesh)
    paces = mesh.seconds / timed.seconds
    jets *= jnp.append(paces[0], paces)[:, None, None] ** np.arange(order + 1)[:, None]
    held, changes = asked.held, jnp.where(asked.held[..., None], asked.values - jets, 0.0)
    if problem.path is not None:
        before = spline(earlier.times, 0)[:, 0, 0]
        moved = jnp.interp(jets[:, 0, 0], before, problem.stops[:, 0] - before)
        changes = changes.at[:, 0, 0].set(jnp.where(held[:, 0], changes[:, 0, 0], moved))
        held = held.at[:, 0].set(True)
    return Guess(timed, jets + smoothest(problem, timed, held, changes), modes, 0 * count)
