"""Root mean squares over a motion and its dwells, with friction that jumps as it truly does."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxkin.planning.padding import sweep, ungrouped
from jaxkin.planning.problem import Problem
from jaxkin.planning.splines import Spline, advance
from jaxkin.planning.terms import Context

# Spans that are read at a time, and the sets of four intervals that each is cut into.
CHUNK, PANELS = 8, 8


def root_mean_squares(
    problem: Problem, spline: Spline, contexts: Context, count: Array
) -> Float[Array, " quantities"]:
    """Of every quantity, over the legs where it is limited. The first `count` spans have a width.

    Each is an upper bound: Simpson's rule, plus twice the change from the rule with half its nodes.
    That covers a jump too.
    """
    quantities, widths, waits = problem.quantities, spline.widths, problem.schedule.waits
    nodes = np.linspace(0.0, 1.0, 4 * PANELS + 1)

    def squares(jets: Array, context: Context) -> Array:
        return problem.measure(jets, context._replace(creep=0 * context.creep)).values ** 2

    def chunk(index: Array, total: Array) -> tuple[Array, None]:
        spans = index * CHUNK + np.arange(CHUNK)
        own = jnp.minimum(spans, count - 1)
        jets = advance(spline.jets[own], nodes[:, None] * widths[own], quantities.order)
        found = squares(
            ungrouped(jets), jax.tree.map(lambda x: x[jnp.tile(own, len(nodes))], contexts)
        )
        found = found.reshape(len(nodes), CHUNK, -1)
        a, b, c, d, e = found[:-1:4], found[1::4], found[2::4], found[3::4], found[4::4]
        sums = a + 4 * b + 2 * c + 4 * d + e + 2 * jnp.abs(a - 4 * b + 6 * c - 4 * d + e)
        return total + (widths[own] * (spans < count)) @ sums.sum(axis=0) / (12 * PANELS), None

    waypoints = jnp.arange(len(waits))
    at_rest = problem.stops[:, None] * np.eye(quantities.order + 1, 1)
    total = waits @ squares(at_rest, problem.context(problem.stops, waypoints))
    total, _ = sweep(chunk, -(-count // CHUNK), total, None)
    seconds = waits.at[contexts.leg].add(widths)
    stretches = quantities.stretches
    seconds = seconds.sum() if stretches is None else seconds @ (stretches.factors > 0)
    return jnp.sqrt(total / jnp.where(seconds > 0, seconds, np.inf))
