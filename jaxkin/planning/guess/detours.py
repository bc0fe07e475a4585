"""A way round the obstacles on each leg whose straight line is blocked.

The search is RRT-Connect (Kuffner and LaValle, 2000) in the active coordinates, with many edges
tried side by side. Its samples are a fixed quasi-random sequence, so it always finds the same way.
An edge is walked in steps too short to pass through anything. The way may graze an obstacle by a
part of a shape's radius, which the solver then mends.
"""

import functools
import os
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxkin.planning.clearance import clear_for, clearances
from jaxkin.planning.guess.profile import Detours, rough
from jaxkin.planning.padding import chosen, row, running_sum, sweep
from jaxkin.planning.problem import Problem
from jaxkin.planning.terms import Context
from jaxkin.planning.verify.verdict import ALLOWANCE
from jaxkin.runtime.binding.stages import stage

# Edges that are walked at a time, and the most steps on one that grows a tree.
EDGES, STEPS = int(os.environ.get("EDGES", 32)), int(os.environ.get("STEPS", 16))
# The search gives up after so many rounds of `EDGES`.
ROUNDS = 1024
# The nodes on a way through the trees, and the corners that may be left of them.
LONGEST, CORNERS = 512, 15
# A way is straightened so often from each end.
PASSES = int(os.environ.get("PASSES", 2))
# Nodes are compared with their targets so many at a time.
CHUNK = 256


class Nodes(NamedTuple):
    """Places, each with the configuration in which a closed mechanism reaches it."""

    places: Float[Array, "*nodes active"]
    configurations: Float[Array, "*nodes coordinates"]


@functools.partial(jax.jit, static_argnums=4)
def _walk(
    problem: Problem, leg: Array, starts: Nodes, goals: Array, most: float
) -> tuple[Nodes, Bool[Array, " edges"]]:
    """How far straight lines are free, in at `most` so many steps, and which reach their goals."""
    quantities, directions = problem.quantities, goals - starts.places
    positional = quantities.named("position", "condition")
    margins = (quantities.bounds - ALLOWANCE * quantities.zones)[
        np.array([*clearances(quantities)])
    ]

    def step(state: tuple[Any, ...]) -> tuple[Any, ...]:
        steps, going, reached, shares, nodes = state
        places = goals - (1 - shares[:, None]) * directions
        curves = jnp.stack([places, directions, *[0 * places] * (problem.order - 1)], axis=1)
        context = Context(nodes.configurations, jnp.full(EDGES, leg), 0 * places)
        values, configurations, status = rough(problem).measure(curves, context)
        jets = problem.instants(curves, context).motion.coordinates  # type: ignore[union-attr]
        distances, times = clear_for(
            problem.mechanism, quantities, jets[:, 0], jnp.abs(jets[:, 1]), leg, False
        )
        going &= (status == 0) & jnp.all(distances >= margins, axis=1)
        going &= jnp.all(quantities.levels(values)[:, positional] <= 1 + ALLOWANCE, axis=1)
        nodes = chosen(going[:, None], Nodes(places, configurations), nodes)
        reached |= going & (shares == 1)
        return steps + 1, going & ~reached, reached, jnp.minimum(shares + times, 1.0), nodes

    start = 0, jnp.ones(EDGES, bool), jnp.zeros(EDGES, bool), jnp.zeros(EDGES), starts
    _, _, reached, _, nodes = jax.lax.while_loop(lambda x: x[1].any() & (x[0] < most), step, start)
    return nodes, reached


def _samples(problem: Problem, ends: Array, index: Int[Array, " count"]) -> Array:
    """Roberts' additive sequence, within the limits and half a turn of a leg's ends."""
    lower, upper = (own[0] for own in problem.quantities.joint_bounds(problem.size))
    lower = jnp.maximum(lower, ends.min(axis=0) - np.pi * problem.units)
    upper = jnp.minimum(upper, ends.max(axis=0) + np.pi * problem.units)
    ratio = np.roots([1, *[0] * (problem.size - 1), -1, -1]).real.max()
    shares = (index[:, None] * ratio ** -np.arange(1.0, problem.size + 1)) % 1
    return lower + shares * (upper - lower)


def _nearest(places: Array, count: Array, targets: Array, units: Array) -> Int[Array, " edges"]:
    def closer(index: Array, best: tuple[Array, Array]) -> tuple[Array, Array]:
        own = jax.lax.dynamic_slice_in_dim(places, index * CHUNK, CHUNK)
        squares = sum(
            ((own[:, n] - targets[:, n, None]) / units[n]) ** 2 for n in range(len(units))
        )
        found = jnp.min(squares, axis=1), index * CHUNK + jnp.argmin(squares, axis=1)
        return chosen(found[0] < best[0], found, best)

    start = jnp.full(EDGES, np.inf), jnp.zeros(EDGES, int)
    return jax.lax.fori_loop(0, -(-count // CHUNK), closer, start)[1]


def _connect(problem: Problem, leg: Array, ends: Nodes, seed: Array) -> tuple[Array, Array]:
    """A way of `LONGEST` nodes, some of them repeated, and whether one was found.

    The trees from both ends take turns. Half of a round's edges head for new samples, and half for
    the nodes that the other tree has just added in that way.
    """
    half, size = EDGES // 2, ROUNDS * EDGES // 2 + CHUNK

    def grow(state: tuple[Any, ...]) -> tuple[Any, ...]:
        number, _, newest, trees, parents = state
        tree, count = number % 2, number // 2 * EDGES + 1
        fresh = _samples(
            problem, ends.places, (seed.astype(int) * ROUNDS + number) * half + np.arange(half)
        )
        goals = jnp.vstack([fresh, newest])
        near = _nearest(trees.places[tree], count, goals, problem.units)
        starts = jax.tree.map(lambda x: x[tree, near], trees)
        nodes, reached = _walk(problem, leg, starts, goals, STEPS)

        def put(table: Array, rows: Array) -> Array:
            at = tree, count, *[0 * tree] * (rows.ndim - 1)
            return jax.lax.dynamic_update_slice(table, rows[None], at)

        trees, parents = jax.tree.map(put, (trees, parents), (nodes, near))
        return number + 1, reached[half:], nodes.places[:half], trees, parents

    trees = jax.tree.map(lambda x: jnp.repeat(x[:, None], size, axis=1), ends)
    newest = jnp.tile(ends.places[1], (half, 1))
    number, met, _, trees, parents = jax.lax.while_loop(
        lambda state: ~state[1].any() & (state[0] < ROUNDS),
        grow,
        (jnp.zeros((), int), jnp.zeros(half, bool), newest, trees, jnp.zeros((2, size), int)),
    )
    # The last round has joined one of its own nodes to one of the round before.
    rounds = number - 1 - (np.arange(2) != (number - 1) % 2)
    tips = jnp.maximum(rounds // 2 * EDGES + 1 + met.argmax() + half * (rounds == number - 1), 0)
    chain = jax.lax.scan(lambda x, _: (parents[np.arange(2), x], x), tips, length=LONGEST // 2)[1]
    way = jnp.vstack([trees.places[0, chain[::-1, 0]], trees.places[1, chain[:, 1]]])
    jax.debug.print("rounds {}", number) if os.environ.get("DEBUG") else None
    return way, met.any() & ~chain[-1].any()


def _straightened(problem: Problem, leg: Array, way: Array, start: Nodes) -> tuple[Array, Array]:
    """From each corner, go straight to the furthest place on the way that is in sight.

    Returns the new way, with its end repeated, and the number of its edges.
    """
    lengths = running_sum(jnp.linalg.norm(jnp.diff(way, axis=0) / problem.units, axis=1))

    def step(state: tuple[Any, ...]) -> tuple[Any, ...]:
        count, done, node, corners = state
        following = jnp.min(jnp.where(lengths > done, lengths, np.inf))
        tried = lengths[-1] - (lengths[-1] - following) * np.linspace(1, 0, EDGES)
        tried = tried.at[0].set(following)
        goals = jax.vmap(jnp.interp, (None, None, 1), 1)(tried, lengths, way)
        starts = jax.tree.map(lambda x: jnp.tile(x, (EDGES, 1)), node)
        nodes, reached = _walk(problem, leg, starts, goals, np.inf)
        best = jnp.argmax(reached * np.arange(EDGES))
        node = Nodes(goals[best], nodes.configurations[best])
        return count + 1, tried[best], node, corners.at[count + 1].set(goals[best])

    corners = jnp.tile(way[-1], (LONGEST, 1)).at[0].set(way[0])
    count, _, _, corners = jax.lax.while_loop(
        lambda state: state[1] < lengths[-1], step, (jnp.zeros((), int), 0.0, start, corners)
    )
    return corners, count


@functools.partial(stage, optimised=True)
def detours(problem: Problem, seed: Array) -> Detours:
    """Each `seed` gives the search other samples."""

    def search(leg: Array, blocked: Array) -> tuple[Array, tuple[Array, Array]]:
        ends = jax.tree.map(
            lambda x: x[leg + np.arange(2)], Nodes(problem.stops, problem.configurations)
        )

        def straighten(index: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            return _straightened(problem, leg, state[0][::-1], row(ends, 1 - index % 2))

        way, found = _connect(problem, leg, ends, seed)
        way, count = jax.lax.fori_loop(0, 2 * PASSES * found, straighten, (way, 0 * leg))
        found &= count <= CORNERS + 1
        blocked = jnp.where((blocked > 0) | found, blocked, leg + 1)
        return blocked, (way[1 : CORNERS + 1], jnp.maximum(count - 1, 0) * found)

    legs = problem.schedule.used - 1
    blocked, found = sweep(search, legs, 0 * legs, len(problem.stops) - 1)
    return Detours(*found, blocked)
