"""The proof that a motion keeps its clearances between the samples, however thin an obstacle is.

Each span is covered with cells. From the middle of one, a Taylor series bounds the coordinates'
rates in all of it, and these bound how far any shape can move. A cell is clear if that is less than
the room which the shapes have at its middle. So the cells shrink where the motion comes close.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxkin.planning.clearance import clear_for, clearances
from jaxkin.planning.padding import row
from jaxkin.planning.problem import Problem
from jaxkin.planning.splines import Spline, advance
from jaxkin.planning.verify.peaks import Survey

# So many cells are tried at a time.
CELLS = 16


def swept(problem: Problem, spline: Spline, found: Survey, allowance: float) -> Survey:
    """The survey with the first breach of a clearance that it has missed, if there is one."""
    quantities = problem.quantities
    if not (columns := np.array([*clearances(quantities)], int)).size:
        return found
    count = jnp.sum(spline.widths > 0)

    def levels(distances: Array) -> Array:
        return 1 + (quantities.bounds[columns] - distances) / quantities.zones[columns]

    def is_clear(distances: Array) -> Array:
        return jnp.all(levels(distances) <= 1 + allowance, axis=-1)

    def step(state: tuple[Any, ...]) -> tuple[Any, ...]:
        span, start, width, _, _ = state
        jets, whole, context = row((spline.jets, spline.widths, found.contexts), span)
        rest = (whole - start) / CELLS
        width = jnp.minimum(width, rest)
        middles = start + width * (np.arange(CELLS) + 0.5)
        contexts = jax.tree.map(lambda x: jnp.broadcast_to(x, (CELLS, *x.shape)), context)
        motion: Any = problem.instants(advance(jets, middles, problem.order + 1), contexts).motion
        rates = advance(jnp.abs(motion.coordinates[:, 1:]), width / 2, 0)[:, 0]
        distances, times = clear_for(
            problem.mechanism, quantities, motion.coordinates[:, 0], rates, context.leg, 0.0
        )
        distances = jnp.where(motion.ok[:, None], distances, np.nan)
        cleared = jnp.argmin(jnp.append(times >= width / 2, False))
        worst = jnp.argmax(levels(distances).max(axis=1))
        ends = (cleared == CELLS) & (width == rest) & is_clear(distances[worst])
        following = 1.5 * times[jnp.minimum(cleared, CELLS - 1)]
        start = jnp.where(ends, 0.0, start + cleared * width)
        return span + ends, start, following, distances[worst], spline.knots[span] + middles[worst]

    zero, peaks = jnp.zeros(()), found.peaks[columns]
    span, _, _, distances, time = jax.lax.while_loop(
        lambda state: (state[0] < count) & is_clear(state[3]),
        step,
        (0 * count + count * found.failures.any(), zero, zero + np.inf, peaks, zero),
    )
    missed = ~(distances >= peaks) & ~is_clear(distances)
    return found._replace(
        peaks=found.peaks.at[columns].set(jnp.where(missed, distances, peaks)),
        peak_times=found.peak_times.at[columns].set(
            jnp.where(missed, time, found.peak_times[columns])
        ),
        span_levels=found.span_levels.at[span, columns].max(
            jnp.where(missed, levels(distances), -np.inf)
        ),
    )
