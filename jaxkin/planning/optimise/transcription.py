"""A problem on a mesh as a nonlinear program: each block's variables, rows and cost.

A block's window holds the variables of the join at its start, its modes, and those of the join at
its end. A join has the log duration of the block that arrives there, its running sums, a shift
of the place, and the derivatives from 1 to K by that block's normalised time. So slowing a motion
changes the logarithms alone. Waypoints, stops and given times are met by holding variables at zero.

A row is at most zero where a limit holds. It bounds a Bézier control value: of the curve's own
derivatives, which they enclose exactly, or of the cubic through four samples of another quantity.

The running sums are a shift of the clock and, for each limit R on the RMS of an effort τ, a heat.
From join to join that grows by at least the integral of τ² / R² - 1, and at both ends it is zero.
So a limit on the whole motion still ties each block to its neighbours alone.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxkin.planning.clearance import Distances, clearances
from jaxkin.planning.optimise.banded import Band
from jaxkin.planning.optimise.basis import (
    SAMPLES_PER_SPAN,
    Basis,
    block_spans,
    control_values,
    graded_bases,
    hull_orders,
)
from jaxkin.planning.optimise.blocks import Block, Forms, Known, Rows
from jaxkin.planning.padding import row, ungrouped
from jaxkin.planning.problem import Problem
from jaxkin.planning.terms import CLEARANCE, RMS, Context, Term

# A level may pass 1 by this much, so that a start which lies on a limit has room.
LEEWAY = 2e-7


def _by_row(table: Float[Array, "2 quantities+1"], owners: Rows) -> Rows:
    sides = np.arange(2)[:, None, None]
    return Rows(*(table[sides, x] for x in owners[:2]), *(table[0, x] for x in owners[2:]))


class Transcription(eqx.Module):
    problem: Problem
    gains: Rows
    offsets: Rows

    @staticmethod
    def of(problem: Problem) -> "Transcription":
        quantities, blank = problem.quantities, Transcription(problem, None, None)  # type: ignore[arg-type]
        gains, offsets = (jnp.append(x, 0.0) for x in quantities.scales)
        flips = np.where(np.append(quantities.sides, 0) == 0, -1.0, 1.0)
        gains, offsets = jnp.stack([gains, flips * gains]), jnp.stack([offsets, offsets])
        return Transcription(problem, *(_by_row(x, blank.row_owners) for x in (gains, offsets)))

    @property
    def spans(self) -> int:
        return block_spans(self.problem.order)

    @property
    def band(self) -> Band:
        return band_of(self.problem)

    @property
    def duration_index(self) -> int:
        """Where a window has the block's own log duration, with which its second join starts."""
        return self.band.join + self.band.inner

    @property
    def hull_rows(self) -> tuple[np.ndarray, np.ndarray]:
        """The rows of a basis' hull that are limited, and their orders. A place must not fall."""
        problem = self.problem
        orders = hull_orders(problem.order, self.spans)
        limited = np.isin(orders, problem.quantities.joints.orders if problem.path is None else 1)
        return np.flatnonzero(limited), orders[limited]

    @property
    def sampled(self) -> np.ndarray:
        """The quantity of each row at a sample. No timing moves a fixed path."""
        quantities = self.problem.quantities
        rows = np.repeat(np.arange(len(quantities.labels)), self.widths)
        if self.problem.path is None:
            return rows[~quantities.named(RMS)[rows]][len(quantities.joints.orders) :]
        return rows[~quantities.named(RMS, "position", "condition")[rows]]

    @property
    def widths(self) -> np.ndarray:
        """How many rows each quantity has at a sample."""
        widths = np.ones(len(self.problem.quantities.labels), int)
        for index, term in clearances(self.problem.quantities).items():
            widths[index] = term.rows * (self.problem.path is None)
        return widths

    @property
    def heated(self) -> np.ndarray:
        return np.flatnonzero(self.problem.quantities.named(RMS))

    @property
    def row_owners(self) -> Rows:
        """The quantity of each row, or one past the last."""
        problem, quantities, sampled = self.problem, self.problem.quantities, self.sampled
        none, samples = len(quantities.labels), np.zeros(SAMPLES_PER_SPAN * self.spans + 1, int)
        joints = np.full((2, problem.order + 1, 1), none)
        joints = quantities.joint_rows(problem.size) if problem.path is None else joints
        scalars, norms = np.split(sampled, [int(np.sum(sampled < quantities.scalar_count))])
        both = np.stack([scalars, np.where(quantities.sides[scalars] == 0, scalars, none)])
        reach = np.full(2 * (problem.conveyor is not None), none)
        parts: Any = joints[:, self.hull_rows[1]].mT, both[..., None] + samples
        return Rows(*parts, norms[:, None] + samples, self.heated, reach, np.array([none]))  # type: ignore[call-arg]

    @property
    def flat_owners(self) -> np.ndarray:
        return np.concatenate([part.ravel() for part in self.row_owners])

    def basis(self, block: Block) -> Basis:
        return row(graded_bases(self.problem.order), block.grading)

    def unpack(self, window: Array) -> tuple[Array, Array, Array]:
        """The log durations, the joins' running sums, and the rest (coefficients, variables)."""
        second, jet = self.duration_index, 2 + len(self.heated)
        parts = jnp.split(window, [1, jet, second, second + 1, second + jet])
        logs, sums, rest = (jnp.concatenate(parts[first::3]) for first in range(3))
        return logs, sums.reshape(2, -1), rest.reshape(-1, self.problem.size)

    def pack(self, logs: Array, sums: Array | None, rest: Array, axis: int = 0) -> Array:
        """The inverse of `unpack` along an axis, with flat parts. No `sums` are zeros."""
        count = 1 + len(self.heated)
        sums = jnp.zeros_like(logs).repeat(count, axis) if sums is None else sums
        ends = 1, count, self.duration_index - 1 - count
        cuts = zip((logs, sums, rest), ends, strict=True)
        first, second = zip(*(jnp.split(part, [cut], axis) for part, cut in cuts), strict=True)
        return jnp.concatenate([*first, *second], axis)

    def by_times(self, times: Array, rest: Array, axis: int = 0) -> Array:
        """As `pack`, for slopes by the times of `Forms`."""
        logs, clocks = jnp.split(times, [2], axis)
        if not clocks.shape[axis]:
            return self.pack(logs, None, rest, axis)
        padding = [(0, 0, 0)] * times.ndim
        padding[axis] = (0, len(self.heated), len(self.heated))
        return self.pack(logs, jax.lax.pad(clocks, 0.0, padding), rest, axis)

    def coefficients(self, block: Block, window: Array) -> tuple[Array, Array, Array, Array]:
        """Those of the basis, counted from the block's start; that start; the factor on each
        variable; and the coefficients' slopes by the times."""
        (before, own), sums, rest = self.unpack(window)
        order, count = self.problem.order, len(rest)
        powers, opening = np.zeros((2, count))
        powers[1 : order + 1] = powers[-order:] = opening[1 : order + 1] = np.arange(1, order + 1)
        factors, scales = (
            jnp.exp(opening * block.follows * (own - before)),
            jnp.exp(powers * own)[:, None],
        )
        origin, step, given, by_clocks = block.origin, block.step, block.given, []
        if block.meeting is not None and self.problem.conveyor is not None:
            rider, _, unit, rows = block.meeting
            jets = self.problem.conveyor.jets(rider, block.meeting.times(sums), order + 1)
            (first, last), rates = (jets[:, n : order + 1 + n] * rows[..., None] for n in (0, 1))
            origin, step = origin + first[0], step + last[0] - first[0]
            given += jnp.stack([first[1:], last[1:]])
            ends = (0, count - order - 1), (count - order - 1, 0)
            by_clocks = [
                jnp.pad(x * unit[0], [end, (0, 0)]) * scales
                for x, end in zip(rates, ends, strict=True)
            ]
        fixed = [-rest[:1], given[0], jnp.zeros((count - 2 * order - 2, rest.shape[1]))]
        given, chosen = (
            jnp.vstack([*fixed, step - rest[:1], given[1]]) * scales,
            rest * factors[:, None],
        )
        carried = chosen * (opening * block.follows)[:, None]
        by_times = jnp.stack([-carried, carried + given * powers[:, None], *by_clocks])
        return chosen + given, origin + rest[0], factors, by_times

    def forms(self, block: Block, window: Array, matrix: Array, orders: np.ndarray) -> Forms:
        coefficients, start, factors, by_times = self.coefficients(block, window)
        matrix = matrix * jnp.exp(-orders * self.log_duration(window))
        # For so few coefficients, a sum of products is quicker than a product of matrices.
        columns = jnp.vstack([coefficients[None], by_times])[..., None]
        values, before, own, *clocks = sum(columns[:, c] * matrix[c] for c in range(len(matrix)))  # type: ignore[misc]
        by_times = jnp.stack([before, own - orders * values, *clocks])
        return Forms(values + start[:, None] * (orders == 0), matrix * factors[:, None], by_times)

    def log_duration(self, window: Array) -> Array:
        return window[..., self.duration_index]

    def hull(self, block: Block, window: Array) -> Forms:
        rows, orders = self.hull_rows
        matrices = graded_bases(self.problem.order).hull[:, rows].mT
        return self.forms(block, window, row(matrices, block.grading), orders)

    def samples(self, block: Block, window: Array) -> tuple[Array, Forms]:
        """The curve's jets at the samples, as an array and as forms."""
        matrices = graded_bases(self.problem.order).samples.transpose(0, 3, 2, 1)
        kinds, size, rows, count = matrices.shape
        matrix = row(matrices.reshape(kinds, size, -1), block.grading)
        forms = self.forms(block, window, matrix, np.repeat(np.arange(rows), count))
        return forms.values.reshape(-1, rows, count).T, forms

    @property
    def terms(self) -> list[Term]:
        quantities = self.problem.quantities
        joints = [quantities.joints] * (self.problem.path is not None)
        smoothest = [] if quantities.smoothest is None else [quantities.smoothest]
        scalars = [
            x.for_solver() for x in quantities.scalars if not (joints and isinstance(x, Distances))
        ]
        return [*joints, *scalars, *quantities.vectors, *quantities.costs, *smoothest]

    @property
    def columns(self) -> tuple[np.ndarray, int]:
        """Among the values of `terms`: the sampled and then the heated ones, and their end."""
        problem = self.problem
        first = len(problem.quantities.joints.orders) if problem.path is None else 0
        owners = np.repeat(problem.component_owners, self.widths[problem.component_owners])[first:]
        kept = [np.flatnonzero(np.isin(owners, own)) for own in (self.sampled, self.heated)]
        return np.concatenate(kept), len(owners)

    def context(self, blocks: Block, known: Known) -> Context:
        own = (jnp.repeat(x, known.configurations.shape[1], 0) for x in (blocks.leg, known.creep))
        return Context(ungrouped(known.configurations), *own)

    def read(self, blocks: Block, windows: Array, curves: Array, known: Known) -> tuple[Array, Any]:
        """At some blocks' samples: the `columns`, the costs, and what is smoothed."""
        intervals = jnp.asarray(graded_bases(self.problem.order).intervals)[blocks.grading]
        intervals *= jnp.exp(self.log_duration(windows))[:, None]
        context = self.context(blocks, known)._replace(interval=intervals.reshape(-1, 1))
        reading = self.problem.read(self.terms, ungrouped(curves), context)
        values, configurations, status, _ = reading
        kept, end = self.columns
        if not np.array_equal(kept, np.arange(end)):
            values = jnp.hstack([values[:, kept], values[:, end:]])
        values = values.reshape(*curves.shape[:2], values.shape[1])
        return values, (Known(configurations.reshape(known[0].shape), known.creep), status.any())

    def parts(self, values: Float[Array, "... values samples"]) -> list[Array]:
        """The control values of the scalars and of the vectors; the efforts that heat, the costs,
        and what is smoothed."""
        norms, cost_count = len(self.gains.norms), len(self.problem.quantities.costs)
        ends = np.cumsum([len(self.gains.scalars[0]), 3 * norms, len(self.heated), cost_count])
        *limited, efforts, costs, smooth = jnp.split(values, ends, axis=-2)
        scalars, vectors = (part @ control_values(self.spans).T for part in limited)
        # A cubic does not follow the kinks of a least distance.
        kinked = self.problem.quantities.named(CLEARANCE)[self.sampled[: ends[0]], None]
        scalars = jnp.where(kinked, limited[0], scalars) if kinked.any() else scalars
        vectors = vectors.reshape(*values.shape[:-2], norms, 3, values.shape[-1])
        return [scalars, vectors, efforts, costs, smooth]

    def row_gains(self, block: Block) -> Rows:
        """A row whose gain is zero has no bound. That of a heat always has one."""
        gains, stretches = self.gains, self.problem.quantities.stretches
        if stretches is not None:
            factors = jnp.tile(jnp.append(stretches.factors[block.leg], 0.0), (2, 1))
            gains = Rows(*map(jnp.multiply, gains, _by_row(factors, self.row_owners)))
        gains = gains._replace(heats=jnp.ones(len(self.heated)), clock=block.per_second[None])
        if block.meeting is not None:
            gains = gains._replace(reach=(block.meeting.rider[1] >= 0) * np.array([-1.0, 1.0]))
        if self.problem.path is None:
            return gains
        return gains._replace(hull=gains.hull.at[1].set(-1 / block.speed))

    def heating(self, block: Block, window: Array) -> Float[Array, "heats samples"]:
        """The seconds for which each sample counts toward each heat, times the block's `pace`."""
        seconds = self.basis(block).weights * jnp.exp(self.log_duration(window))
        seconds = seconds.at[np.array([0, -1])].add(block.waits) * block.pace
        stretches = self.problem.quantities.stretches
        held = (
            jnp.ones(len(self.heated))
            if stretches is None
            else stretches.factors[block.leg, self.heated]
        )
        return held[:, None] * seconds

    def heat_rows(self, block: Block, window: Array, efforts: Array) -> Array:
        levels = ((efforts * self.gains.heats[:, None]) ** 2 + 1) / 2
        levels += block.margins[0, self.heated, None] - 1
        before, after = self.unpack(window)[1][:, 1:]
        return jnp.sum(self.heating(block, window) * levels, axis=1) + before - after - LEEWAY

    def rows(self, block: Block, window: Array, hull: Array, values: Array) -> Rows:
        gains, offsets = self.row_gains(block), self.offsets
        scalars, vectors, efforts, _, _ = self.parts(values.T)
        # A knot has the margin of the span that it starts, unless the rates there are given.
        spans = np.minimum(np.arange(len(values)) // SAMPLES_PER_SPAN, self.spans - 1)
        free = self.unpack(block.free)[2].any(axis=1)
        held = (
            jnp.ones(len(values)).at[0].set(free[1]).at[-1].set(free[-min(2, self.problem.order)])
        )
        margins = block.margins[spans][:, self.sampled].T * held - 1 - LEEWAY
        squares = jnp.sum(vectors**2, axis=1) * gains.norms**2
        logs, sums, _ = self.unpack(window)
        return Rows(
            hull * gains.hull + offsets.hull - (self.problem.path is None) - LEEWAY,
            scalars * gains.scalars + offsets.scalars + margins[: len(scalars)],
            (squares + 1) / 2 + margins[len(scalars) :],
            self.heat_rows(block, window, efforts),
            gains.reach * self._beyond_reach(block, sums),
            gains.clock * (block.clock - jnp.exp(logs[1])) + (sums[1, 0] - sums[0, 0]),
        )

    def _beyond_reach(self, block: Block, sums: Array) -> Any:
        """How long after the waypoint at its end comes within reach, and leaves it, that is met."""
        if block.meeting is None or self.problem.conveyor is None:
            return 0.0
        window = self.problem.conveyor.windows[block.meeting.rider[1]]
        return (block.meeting.times(sums)[1] - window) / block.meeting.unit[1]

    def stretches(self, block: Block, window: Array) -> Array:
        """Of the springs at both ends."""
        if block.springs is None:
            return jnp.zeros(0)
        shifts = self.unpack(window)[2][np.array([0, -self.problem.order - 1])]
        return jnp.sum(block.springs * shifts[:, None], axis=2).ravel()

    def regulariser(self, block: Block, window: Array) -> Array:
        """A small cost, as a share of the objective, which makes the optimum unique."""
        (before, own), _, rest = self.unpack(window)
        coefficients = self.coefficients(block, window)[0] / self.problem.units
        squares = self.basis(block).squares[min(2, self.problem.order)]
        rough = jnp.sum(coefficients * (squares @ coefficients))
        shift = jnp.sum(block.hold * rest[-self.problem.order - 1 :] ** 2)
        shift += jnp.sum(self.stretches(block, window) ** 2)
        return block.roughness * rough + block.tie * (own - before - block.ratio) ** 2 + shift

    def cost(self, block: Block, window: Array, values: Array) -> Array:
        *_, costs, smooth = self.parts(values.T)
        smoothing = self.problem.smoothing
        rates = costs.sum(axis=0) + smoothing * jnp.sum(smooth**2, axis=0) + (1 - smoothing)
        return jnp.exp(self.log_duration(window)) * (self.basis(block).weights @ rates)

    def evaluate(self, blocks: Block, windows: Array, known: Known) -> tuple[Rows, Array, Array]:
        """The rows, the cost and the regulariser of each of some blocks."""
        values, _ = self.read(blocks, windows, jax.vmap(self.samples)(blocks, windows)[0], known)

        def one(block: Block, window: Array, own: Array) -> tuple[Rows, Array, Array]:
            rows = self.rows(block, window, self.hull(block, window).values, own)
            return rows, self.cost(block, window, own), self.regulariser(block, window)

        return jax.vmap(one)(blocks, windows, values)


def band_of(problem: Problem) -> Band:
    """Narrow blocks are taken several at a time, since each stage has an overhead."""
    order, size = problem.order, problem.size
    modes = block_spans(order) - order - 1
    join = 2 + int(problem.quantities.named(RMS).sum()) + (order + 1) * size
    return Band(join, modes * size, max(1, 8 // size), problem.periodic)
