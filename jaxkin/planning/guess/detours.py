"""A way round the obstacles on each leg whose straight line is blocked.

The search is RRT-Connect (Kuffner and LaValle, 2000) in the active coordinates, with many edges
tried side by side. Its samples are a fixed quasi-random sequence, so it always finds the same way.
An edge is walked in steps too short to pass through anything. The way may graze an obstacle by a
part of a shape's radius, which the solver then mends.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxkin.planning.clearance import clear_for
from jaxkin.planning.guess.profile import Detours, rough
from jaxkin.planning.padding import chosen, row, running_sum, sweep
from jaxkin.planning.problem import Problem
from jaxkin.planning.terms import CLEARANCE, Context
from jaxkin.planning.verify.verdict import ALLOWANCE
from jaxkin.runtime.binding.stages import stage

# Edges that are walked at a time, and the most steps on one that grows a tree.
EDGES, STEPS = 32, 16
# The search gives up after so many rounds of `EDGES`.
ROUNDS = 2048
# The nodes on a way through the trees, and the corners that may be left of them.
LONGEST, CORNERS = 512, 15
# The quickest of so many ways is taken, or of as many as are found in so many rounds.
WAYS, EASY = 8, 256
# A cautious search takes steps this much shorter, and so takes no gap that is barely too narrow.
CAUTION = 16
# Nodes are compared with their targets so many at a time.
CHUNK = 256


class _Nodes(NamedTuple):
    """Places, each with the configuration in which a closed mechanism reaches it."""

    places: Float[Array, "*nodes active"]
    configurations: Float[Array, "*nodes coordinates"]


class _Leg(NamedTuple):
    """The leg after a waypoint. On it, the links may `give` way as in `clear_for`."""

    problem: Problem
    number: Int[Array, ""]
    give: Float[Array, ""]

    @property
    def ends(self) -> _Nodes:
        both = self.number + np.arange(2)
        return _Nodes(self.problem.stops[both], self.problem.configurations[both])


def _walk(leg: _Leg, starts: _Nodes, goals: Array, most: Any) -> tuple[_Nodes, Array]:
    """How far straight lines are free, in at `most` so many steps, and which reach their goals."""
    problem, quantities, directions = leg.problem, leg.problem.quantities, goals - starts.places
    positional = quantities.named("position", "condition", CLEARANCE)

    def step(state: tuple[Any, ...]) -> tuple[Any, ...]:
        steps, going, reached, shares, nodes = state
        places = goals - (1 - shares[:, None]) * directions
        curves = jnp.stack([places, directions, *[0 * places] * (problem.order - 1)], axis=1)
        context = Context(nodes.configurations, jnp.full(EDGES, leg.number), 0 * places)
        values, configurations, status, motion = rough(problem).measure(curves, context)
        assert motion is not None
        jets = motion.coordinates
        distances, times = clear_for(
            problem.mechanism, quantities, jets[:, 0], jnp.abs(jets[:, 1]), leg.number, leg.give
        )
        levels = quantities.levels(values.at[:, quantities.named(CLEARANCE)].set(distances))
        going &= (status == 0) & jnp.all(~positional | ~(levels > 1 + ALLOWANCE), axis=1)
        going &= times > 0
        nodes = chosen(going[:, None], _Nodes(places, configurations), nodes)
        reached |= going & (shares == 1)
        return steps + 1, going & ~reached, reached, jnp.minimum(shares + times, 1.0), nodes

    start = 0, jnp.ones(EDGES, bool), jnp.zeros(EDGES, bool), jnp.zeros(EDGES), starts
    _, _, reached, _, nodes = jax.lax.while_loop(lambda x: x[1].any() & (x[0] < most), step, start)
    return nodes, reached


def _samples(leg: _Leg, index: Int[Array, " count"]) -> Float[Array, "count active"]:
    """Roberts' additive sequence, within the limits and within half a turn of the leg's ends."""
    problem, ends = leg.problem, leg.ends.places
    lower, upper = (own[0] for own in problem.quantities.joint_bounds(problem.size))
    lower = jnp.maximum(lower, ends.min(axis=0) - np.pi * problem.units)
    upper = jnp.minimum(upper, ends.max(axis=0) + np.pi * problem.units)
    ratio = np.roots([1, *[0] * (problem.size - 1), -1, -1]).real.max()
    shares = (index[:, None] * ratio ** -np.arange(1.0, problem.size + 1)) % 1
    return lower + shares * (upper - lower)


def _nearest(places: Array, count: Array, goals: Array, units: Array) -> Int[Array, " edges"]:
    def closer(index: Array, best: tuple[Array, Array]) -> tuple[Array, Array]:
        own = jax.lax.dynamic_slice_in_dim(places, index * CHUNK, CHUNK)
        squares = sum(((own[:, n] - goals[:, n, None]) / units[n]) ** 2 for n in range(len(units)))
        found = jnp.min(squares, axis=1), index * CHUNK + jnp.argmin(squares, axis=1)
        return chosen(found[0] < best[0], found, best)

    start = jnp.full(EDGES, np.inf), jnp.zeros(EDGES, int)
    return jax.lax.fori_loop(0, -(-count // CHUNK), closer, start)[1]


def _connect(leg: _Leg, first: Array, most: Array) -> tuple[Array, Bool[Array, ""], Array]:
    """A way of `LONGEST` nodes, some of them repeated; whether one was found; and the rounds that
    this took, of at `most` so many. They use the samples from the `first` round's on.

    The trees from both ends take turns. Half of a round's edges head for new samples, and half for
    the nodes that the other tree has just added in that way.
    """
    half, size = EDGES // 2, ROUNDS * EDGES // 2 + CHUNK

    def grow(state: tuple[Any, ...]) -> tuple[Any, ...]:
        number, _, newest, trees, parents = state
        tree, count = number % 2, number // 2 * EDGES + 1
        goals = jnp.vstack([_samples(leg, (first + number) * half + np.arange(half)), newest])
        near = _nearest(trees.places[tree], count, goals, leg.problem.units)
        nodes, reached = _walk(leg, jax.tree.map(lambda x: x[tree, near], trees), goals, STEPS)

        def put(table: Array, rows: Array) -> Array:
            at = tree, count, *[0 * tree] * (rows.ndim - 1)
            return jax.lax.dynamic_update_slice(table, rows[None], at)

        trees, parents = jax.tree.map(put, (trees, parents), (nodes, near))
        return number + 1, reached[half:], nodes.places[:half], trees, parents

    trees = jax.tree.map(lambda x: jnp.repeat(x[:, None], size, axis=1), leg.ends)
    newest = jnp.tile(leg.ends.places[1], (half, 1))
    number, met, _, trees, parents = jax.lax.while_loop(
        lambda state: ~state[1].any() & (state[0] < most),
        grow,
        (0 * first, jnp.zeros(half, bool), newest, trees, jnp.zeros((2, size), int)),
    )
    # The last round has joined one of its own nodes to one of the round before.
    last = np.arange(2) == (number - 1) % 2
    tips = jnp.maximum((number - 2 + last) // 2 * EDGES + 1 + met.argmax() + half * last, 0)
    chain = jax.lax.scan(lambda x, _: (parents[np.arange(2), x], x), tips, length=LONGEST // 2)[1]
    way = jnp.vstack([trees.places[0, chain[::-1, 0]], trees.places[1, chain[:, 1]]])
    return way, met.any() & ~chain[-1].any(), number


def _straightened(leg: _Leg, way: Array, start: _Nodes) -> tuple[Array, Array]:
    """From each corner, go straight to the furthest place on the way that is in sight.

    Returns the new way, with its end repeated, and the number of its edges.
    """
    lengths = running_sum(jnp.linalg.norm(jnp.diff(way, axis=0) / leg.problem.units, axis=1))

    def step(state: tuple[Any, ...]) -> tuple[Any, ...]:
        count, done, node, corners = state
        following = jnp.min(jnp.where(lengths > done, lengths, np.inf))
        tried = lengths[-1] - (lengths[-1] - following) * np.linspace(1, 0, EDGES)
        tried = tried.at[0].set(following)
        goals = jax.vmap(jnp.interp, (None, None, 1), 1)(tried, lengths, way)
        starts = jax.tree.map(lambda x: jnp.tile(x, (EDGES, 1)), node)
        nodes, reached = _walk(leg, starts, goals, np.inf)
        best = jnp.argmax(reached * np.arange(EDGES))
        node = _Nodes(goals[best], nodes.configurations[best])
        return count + 1, tried[best], node, corners.at[count + 1].set(goals[best])

    corners = jnp.tile(way[-1], (LONGEST, 1)).at[0].set(way[0])
    count, _, _, corners = jax.lax.while_loop(
        lambda state: state[1] < lengths[-1], step, (0 * leg.number, 0.0, start, corners)
    )
    return corners, count


def _quickest(leg: _Leg, first: Array, most: Array) -> tuple[Array, Array, Array]:
    """The time that the best way takes at full speed, or infinity; its corners; their number."""
    problem = leg.problem
    speeds = problem.quantities.joint_bounds(problem.size)[1][1]
    speeds = jnp.where(jnp.isfinite(speeds).all(), speeds, problem.units)

    def back(index: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        return _straightened(leg, state[0][::-1], row(leg.ends, 1 - index))

    def another(state: tuple[Any, ...]) -> tuple[Any, ...]:
        ways, spent, best = state
        left = jnp.where(jnp.isinf(best[0]), most, EASY) - spent
        way, found, rounds = _connect(leg, first + spent, left)
        way, count = jax.lax.fori_loop(0, 2 * found, back, (way, 0 * leg.number))
        seconds = jnp.max(jnp.abs(jnp.diff(way, axis=0)) / speeds, axis=1).sum()
        own = seconds, way[1 : CORNERS + 1], jnp.maximum(count - 1, 0)
        better = found & (count <= CORNERS + 1) & (seconds < best[0])
        return ways + 1, spent + rounds, chosen(better, own, best)

    def may_gain(state: tuple[Any, ...]) -> Array:
        ways, spent, (seconds, _, corners) = state
        more = (ways < WAYS) & (spent < EASY) & (corners > 0)
        return jnp.where(jnp.isinf(seconds), spent < most, more)

    none = jnp.array(np.inf), jnp.zeros((CORNERS, problem.size)), 0 * leg.number
    return jax.lax.while_loop(may_gain, another, (0, 0 * first, none))[2]


@functools.partial(stage, optimised=True)
def detours(problem: Problem, cautious: Array) -> Detours:
    """A `cautious` search also has other samples. It ends at the first leg that is blocked."""

    def search(index: Array, blocked: Array) -> tuple[Array, list[Array]]:
        leg = _Leg(problem, index, jnp.where(cautious, 1 / CAUTION, 1.0))
        seconds, *found = _quickest(leg, ROUNDS * cautious.astype(int), ROUNDS * (blocked == 0))
        return jnp.where((blocked == 0) & jnp.isinf(seconds), index + 1, blocked), found

    legs = problem.schedule.used - 1
    blocked, (corners, used) = sweep(search, legs, 0 * legs, len(problem.stops) - 1)
    return Detours(corners, used, blocked)
