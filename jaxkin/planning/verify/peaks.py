"""The peak of every limited quantity over the whole of a motion.

Each span is cut into cells, in which three values give a parabola. How far the parabola of the
cell twice its size missed the middle value says how far it can be trusted. Cells that may still
hold a quantity's highest point, or pass its limit, are halved until their doubt is below
`PRECISION`.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxkin.planning.padding import rank, sweep, ungrouped
from jaxkin.planning.problem import Problem, assembled
from jaxkin.planning.splines import Spline, advance
from jaxkin.planning.terms import RMS, Context
from jaxkin.planning.verify.means import root_mean_squares

# Spans that are searched at a time, and the nodes on each.
CHUNK, NODES = 32, 9
PRECISION = 1e-8
MOST_PASSES = 14
# Halving a cell divides its parabola's error by eight. It is trusted to divide it by this.
GAIN = 3.0
# A rate that stays under this share of its limit is found to `PRECISION` of that share.
SLACK = 1e-3
# Friction's sign is in doubt over about this share of a span.
CREEP = 1e-2


class Survey(NamedTuple):
    """What the check found.

    Attributes:
        peaks: each quantity's value where its level is highest, and `peak_times` when.
        span_levels: each quantity's highest level in each span. Below 1 it is rough.
        values: each quantity at `times`, for plots.
        failures: a status other than OK in each span, if the engine gave one at any sample.
        configurations: at the start of each span, and at the end.
        contexts: of each span's samples.
    """

    peaks: Float[Array, " quantities"]
    peak_times: Float[Array, " quantities"]
    span_levels: Float[Array, "spans quantities"]
    times: Float[Array, " samples"]
    values: Float[Array, "samples quantities"]
    failures: Int[Array, " spans"]
    configurations: Float[Array, "spans+1 coordinates"]
    contexts: Context


class _Cells(NamedTuple):
    """Pieces of spans. A height is a magnitude, or a one-sided value with the sign of its side."""

    span: Int[Array, " cells"]
    middle: Float[Array, " cells"]
    half_width: Float[Array, " cells"]
    left: Float[Array, "cells quantities"]
    centre: Float[Array, "cells quantities"]
    right: Float[Array, "cells quantities"]
    doubt: Float[Array, "cells quantities"]

    def halved(self, first: Array, second: Array) -> "_Cells":
        """All first halves and then all second halves, given the heights at their middles."""
        span, middle, half_width, left, centre, right, _ = self
        misses = (
            jnp.abs(own - 0.75 * centre - (3 * near - far) / 8)
            for own, near, far in ((first, left, right), (second, right, left))
        )
        half, doubt = half_width / 2, jnp.maximum(*misses) / GAIN
        before = span, middle - half, half, left, first, centre, doubt
        after = span, middle + half, half, centre, second, right, doubt
        return _Cells(*(jnp.concatenate(pair) for pair in zip(before, after, strict=True)))

    def crests(self) -> tuple[Array, Array]:
        """The highest point of each parabola: its height, and its place from -1 to 1."""
        slope, bend = (self.right - self.left) / 2, self.centre - (self.left + self.right) / 2
        place = slope / jnp.maximum(jnp.maximum(2 * bend, jnp.abs(slope)), 1e-300)
        return self.centre + place * (slope - place * bend), place


class _Best(NamedTuple):
    """`seen` is the greatest height at any node, and `top` the highest crest of settled cells."""

    seen: Float[Array, " quantities"]
    top: Float[Array, " quantities"]
    times: Float[Array, " quantities"]


def plotted_samples(problem: Problem) -> int:
    pieces = len(problem.stops) if problem.path is None else len(problem.path.jets) // 3
    return int(np.clip(16 * pieces, 600, 20_000))


def survey(problem: Problem, spline: Spline, times: Float[Array, " waypoints"]) -> Survey:
    """Check a curve whose spans of no width come last. It passes the waypoints at these times."""
    quantities, sides = problem.quantities, problem.quantities.sides
    spline = spline.padded(CHUNK * -(-len(spline.jets) // CHUNK))
    widths, count = spline.widths, jnp.maximum(jnp.sum(spline.widths > 0), 1)
    places = jnp.vstack([spline.jets[:, 0], spline(spline.knots[-1], 0)])
    places = jnp.where((jnp.arange(len(places)) < count)[:, None], places, places[-1])
    guesses = problem.guesses(places, jnp.zeros(len(places), int))
    if problem.path is None:
        guesses, _ = assembled(problem.mechanism, places, count + 1, guesses[0])
    legs = jnp.maximum(rank(times, spline.knots[:-1] + widths / 2, side="right") - 1, 0)
    ends = jnp.stack([spline.jets[:, :2], advance(spline.jets, widths, 1)], axis=1)
    contexts = Context(guesses[:-1], legs, CREEP * jax.vmap(problem.creep)(ends))
    signs, means = np.where(sides == 0, 1, sides), quantities.named(RMS)
    bounds = jnp.where(means, np.inf, quantities.bounds)
    slack = SLACK * jnp.where(jnp.isfinite(bounds), jnp.abs(bounds), 1.0)
    plotted = plotted_samples(problem)
    stride = 2 * -(-count * (NODES - 1) // (2 * plotted - 2))

    @jax.jit
    def read(span: Array, offsets: Array) -> tuple[Array, Array, Array]:
        jets = advance(spline.jets[span], offsets, quantities.order)
        own = jax.tree.map(lambda x: x[jnp.tile(span, len(offsets))], contexts)
        values, _, status, _ = problem.measure(ungrouped(jets), own)
        values = values.reshape(*offsets.shape, len(sides))
        heights = jnp.where(sides == 0, jnp.abs(values), sides * values)
        return values, heights, status.reshape(offsets.shape).max(axis=0)

    def chunk(index: Array, carry: tuple[_Best, Array]) -> tuple[Any, Any]:
        best, plot = carry
        spans = jnp.minimum(index * CHUNK + np.arange(CHUNK), count - 1)
        offsets = np.linspace(0.0, 1.0, NODES)[:, None] * widths[spans]
        values, heights, failures = read(spans, offsets)
        node = spans * (NODES - 1) + np.arange(NODES)[:, None]
        slot = jnp.where(node % stride, plotted, node // stride)
        slot = jnp.where(node == count * (NODES - 1), -(-node // stride), slot)
        plot = plot.at[slot].set(jnp.dstack([spline.knots[spans] + offsets, values]), mode="drop")
        largest = jnp.maximum(jnp.abs(values).max(axis=(0, 1)), best.seen)
        sizes = jnp.where(quantities.orders > 0, jnp.maximum(largest, slack), quantities.zones)
        half = widths[spans] / 2
        whole = _Cells(jnp.arange(CHUNK), half, half, heights[0], heights[4], heights[8], largest)
        cells = whole.halved(heights[2], heights[6])
        cells = cells.halved(ungrouped(heights[1::4]), ungrouped(heights[3::4]))

        def sift(state: tuple[Any, ...]) -> tuple[Any, ...]:
            """Set the settled cells aside, and halve the most doubtful half of the cells."""
            passes, _, cells, best, tops, failures = state
            crests, places = cells.crests()
            # The last span is repeated to fill its chunk, and must not crowd the others out.
            crests = jnp.where((index * CHUNK + cells.span < count)[:, None], crests, -np.inf)
            highest = jnp.maximum(cells.left, jnp.maximum(cells.centre, cells.right))
            seen = jnp.maximum(best.seen, highest.max(axis=0))
            above = crests + cells.doubt - jnp.minimum(seen, signs * bounds)
            promise = jnp.minimum(above, cells.doubt) / sizes
            urgency = promise.max(axis=1, initial=-np.inf)
            ranking = jax.lax.top_k(urgency.astype(np.float32), 2 * CHUNK)[1]
            going = jnp.any(urgency > PRECISION) & (passes < MOST_PASSES)
            staying = jnp.zeros(len(urgency), bool).at[ranking].set(going)
            # A cell that is given up while in doubt counts for the worst that it may hold.
            crests += (promise > PRECISION) * cells.doubt
            crests = jnp.where(staying[:, None], -np.inf, crests)
            middles, top = spline.knots[spans[cells.span]] + cells.middle, crests.max(axis=0)
            when = middles[:, None] + places * cells.half_width[:, None]
            when = jnp.where(
                top > best.top, jnp.where(crests == top, when, np.inf).min(0), best.times
            )
            best = _Best(seen, jnp.maximum(best.top, top), when)
            tops = tops.at[cells.span].max(crests)

            def halved() -> tuple[_Cells, Array]:
                kept = _Cells(*(part[ranking] for part in cells))
                quarters = kept.middle + np.array([[-0.5], [0.5]]) * kept.half_width
                _, heights, failed = read(spans[kept.span], quarters)
                return kept.halved(*heights), failures.at[kept.span].max(failed)

            cells, failures = jax.lax.cond(going, halved, lambda: (cells, failures))
            return passes + 1, going, cells, best, tops, failures

        start = jnp.zeros((), int), True, cells, best, jnp.full_like(heights[0], -np.inf), failures
        *_, best, tops, failures = jax.lax.while_loop(lambda state: state[1], sift, start)
        return (best, plot), (tops, failures)

    nothing = jnp.full(len(sides), -np.inf)
    start = _Best(nothing, nothing, jnp.zeros(len(sides))), jnp.zeros((plotted, 1 + len(sides)))
    (best, plot), found = sweep(chunk, -(-count // CHUNK), start, len(widths) // CHUNK)
    tops, failures = ungrouped(found)
    plot = plot[jnp.minimum(jnp.arange(plotted), -(-count * (NODES - 1) // stride))]
    used = jnp.arange(len(tops)) < count
    if means.any():
        roots = root_mean_squares(problem, spline, contexts, count)
        best, tops = (
            best._replace(top=jnp.where(means, roots, best.top)),
            jnp.where(means, roots, tops),
        )
    return Survey(
        peaks=best.top * signs,
        peak_times=best.times,
        span_levels=jnp.where(used[:, None], quantities.levels(signs * tops), 0.0),
        times=plot[:, 0],
        values=plot[:, 1:],
        failures=failures * used,
        configurations=guesses,
        contexts=contexts,
    )
