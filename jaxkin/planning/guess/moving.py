"""How long a leg with a moving end may take.

The durations that allow such a leg need not form one interval: a mechanism that cannot arrive a
little later may have to overshoot and come back. A descent does not pass from one interval to the
next, so the leg starts with the first duration at which its smoothest polynomial is about within
the limits. The limits are taken as they are at the moving end, linear in the highest derivative.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxkin.planning.guess.profile import moving_legs, pushes, rough
from jaxkin.planning.padding import ungrouped
from jaxkin.planning.problem import Problem
from jaxkin.planning.splines import advance
from jaxkin.planning.terms import Context
from jaxkin.runtime.binding.stages import stage

_DURATIONS = np.geomspace(1e-8, 1e5, 1024)
# So many dips between those durations are looked into, each in steps that end at rounding.
DIPS, ZOOMS = 3, 28
# A polynomial that needs this much slowing may still be shaped to keep the limits.
WITHIN_REACH = 1.5


@functools.cache
def _polynomials(order: int) -> Float[np.ndarray, "2 samples K 2K"]:
    """The rates along the smoothest way between two jets: to a place alone, and to a whole jet."""
    unit, found = np.eye(2 * order), []
    for given in (1, order):
        # Where a row of the far jet is free, one above K - 1 is zero.
        rows = [*range(given), *range(order, 2 * order - given)]
        conditions = np.vstack([unit[:order], advance(unit, np.float64(1), 2 * order - 1)[rows]])
        shapes = np.linalg.inv(conditions) * (np.arange(2 * order) < order + given)
        found.append(advance(shapes, np.linspace(0.0, 1.0, 9), order)[:, 1:])
    return np.stack(found)


def _tangents(
    problem: Problem, waypoints: Array, legs: Array
) -> Float[Array, "2 components variables"]:
    """The level of each component for a unit of its own derivative of each coordinate."""
    size, quantities, owners = problem.size, problem.quantities, problem.component_owners
    rows = pushes(problem.order)
    each = np.eye(size + 1, size)[:, None] * rows[:, None]
    curves = problem.stops[waypoints, None, None] * np.eye(problem.order + 1, 1) + each
    context = Context(problem.configurations[waypoints], legs, jnp.zeros((2, size)))
    context = jax.tree.map(lambda x: jnp.repeat(x, size + 1, axis=0), context)
    values = rough(problem).components(ungrouped(curves), context).values
    levels = values * (quantities.scales[0] * (quantities.orders > 0))[owners]
    levels = jnp.nan_to_num(levels).reshape(2, size + 1, len(owners))
    return (levels[:, :-1] - levels[:, -1:]).mT / rows[quantities.orders[owners].clip(1), None]


@stage
def leg_durations(problem: Problem, cautious: Array) -> Float[Array, " 2"]:
    """For the first leg and the last. A `cautious` one stops at its far end, within the limits."""
    order, quantities, legs = problem.order, problem.quantities, moving_legs(problem)
    own = jnp.array([jnp.argmax(legs), len(legs) - 1 - jnp.argmax(legs[::-1])])
    near, far, single = own + np.array([0, 1]), own + np.array([1, 0]), legs.sum() == 1
    # The last leg is planned backwards in time.
    signs = np.array([[1.0], [-1.0]]) ** np.arange(order)
    rates = jnp.pad(problem.rates, [(0, 0), (1, 0), (0, 0)])
    other = (rates[::-1] * single).at[:, 0].set(problem.stops[far] - problem.stops[near])
    jets = jnp.hstack([rates * signs[..., None], other * signs[..., None]])
    whole = single | cautious | problem.schedule.rests[far]
    orders = np.maximum(quantities.orders, 1)
    rows = orders[problem.component_owners] == np.arange(1, order + 1)[:, None]
    reach = jnp.where(cautious, 1.01, WITHIN_REACH)

    def first_fit(jets: Array, matrix: Array, tangents: Array, sign: Array) -> Array:
        tangents = (
            tangents.T * rows[:, None] * sign ** np.arange(1, order + 1)[:, None, None]
        ).reshape(order * problem.size, -1)

        @jax.vmap
        def slowing(time: Array) -> Array:
            rates = matrix @ (jets * time ** np.tile(np.arange(order), 2)[:, None])
            levels = problem.with_norms(rates.reshape(len(rates), -1) @ tangents)
            levels = jnp.where(quantities.sides == 0, jnp.abs(levels), levels).max(0, initial=0.0)
            return jnp.max(levels ** (1 / orders), initial=0.0) / time

        def zoom(_: Array, dips: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            times, _, ratio = dips
            tried = times[:, None] * ratio ** np.linspace(-1, 1, 7)
            needed = slowing(tried.ravel()).reshape(tried.shape)
            return tried[np.arange(DIPS), needed.argmin(axis=1)], needed.min(1), ratio ** (1 / 3)

        # The durations that fit a short move at speed may lie between two that were tried.
        grid = jnp.asarray(_DURATIONS)
        needed = slowing(grid)
        dips = (needed[1:-1] < 0.999 * needed[:-2]) & (needed[1:-1] <= needed[2:])
        dips = grid[1 + jnp.nonzero(dips, size=DIPS)[0]]
        dips, depths, _ = jax.lax.fori_loop(0, ZOOMS, zoom, (dips, dips, grid[1] / grid[0]))
        least = jnp.maximum(needed[1:], needed[:-1]).min()
        times, needed = jnp.append(grid, dips), jnp.append(needed, depths)
        fits = needed <= jnp.maximum(reach, 1.05 * least)
        # Within a dip there is no room to spare.
        fits &= ~cautious | jnp.append(fits[1:-DIPS], np.arange(DIPS + 1) == 0)
        first = jnp.min(jnp.where(fits, times, np.inf))
        # Near a dip that fits, its bottom is the better start.
        close = fits[-DIPS:] & (dips < WITHIN_REACH * first)
        return jnp.where(close.any(), dips[jnp.argmax(close)], first)

    matrices = jnp.asarray(_polynomials(order))[whole.astype(int)]
    return jax.vmap(first_fit)(
        jets, matrices, _tangents(problem, near, own), jnp.array([1.0, -1.0])
    )
