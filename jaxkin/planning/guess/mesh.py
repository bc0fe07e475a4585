"""The blocks that a motion is cut into, and where their spans lie in time.

A block has K + 3 spans. A leg that a moving start passes in an instant gets few blocks, since
rounding would swamp the highest derivative in very short spans.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxkin.planning.clearance import clearances
from jaxkin.planning.guess.detours import CORNERS
from jaxkin.planning.guess.profile import Profile
from jaxkin.planning.optimise.basis import GRADINGS, block_spans, graded_bases
from jaxkin.planning.optimise.transcription import band_of
from jaxkin.planning.padding import owners, rank, running_sum
from jaxkin.planning.problem import Problem

# Spans for each e-fold of the speed, for each swing of a level by 1, and over the whole time:
# for several coordinates, and for one or the place on a path, whose spans cost less.
WIDE, NARROW = (1.0, 2.0, 17.0), (2.0, 3.0, 48.0)
# The latter get at least so many in all.
LEAST_NARROW = 240
# A span is at most about this share longer than the one before it.
GROWTH = 0.5
# Toward a sharp end, the way to a join shrinks as this power of its number.
SHARPNESS = 1.6
# No span between free waypoints is asked to be shorter than this share of its leg.
SHORTEST = 1e-3
# A motion turns at a waypoint if the cosine of the angle between its legs is below this.
STRAIGHT = 0.95


class Mesh(NamedTuple):
    """Blocks, and the joins between them. Those past the last that is `used` repeat it.

    Attributes:
        joins: the join at each waypoint that is marked.
        seconds: the duration of each block.
    """

    used: Int[Array, ""]
    joins: Int[Array, " waypoints"]
    gradings: Int[Array, " blocks"]
    seconds: Float[Array, " blocks"]

    @property
    def legs(self) -> Int[Array, " blocks"]:
        """The last waypoint before each block."""
        index = jnp.minimum(jnp.arange(len(self.seconds)), self.used - 1)
        return rank(self.joins, index, side="right") - 1


def capacity_of(problem: Problem) -> int:
    """Room for so many blocks."""
    width = band_of(problem).blocks
    spare, blocks = 40 * width, 4 * len(problem.stops)
    if problem.path is not None:
        blocks = max(6 * len(problem.path.jets) // 5, blocks * (len(problem.stops) > 8))
    elif clearances(problem.quantities):
        # Each straight piece of a detour needs a block.
        blocks = max(blocks, (CORNERS + 1) * (len(problem.stops) - 1) - spare)
    return spare + width * -(-blocks // width)


def equidistributed(
    problem: Problem, counted: Array, marks: Int[Array, " waypoints"], least: Array, sharp: Array
) -> tuple[Array, Int[Array, " waypoints"], Float[Array, "3 blocks"]]:
    """Blocks with equal shares of the spans that are `counted` up to each node of some grid.

    The waypoints are at the nodes `marks`, and a stretch between two has at least `least` blocks.
    The blocks shrink toward the waypoints that are `sharp`.
    Returns the number of blocks, each waypoint's join, and the fractional nodes at each block's
    start, middle knot and end.
    """
    spans, width = block_spans(problem.order), band_of(problem).blocks
    capacity = capacity_of(problem)
    totals, used = jnp.diff(counted[marks]), jnp.diff(marks) > 0
    more = used * (jnp.maximum(jnp.round(totals / spans), least).astype(int) - 1)
    room = capacity - used.sum()
    blocks = used + jnp.where(more.sum() > room, more * room // jnp.maximum(more.sum(), 1), more)
    # Stages are whole, and what fills the last one goes to the stretch with the most.
    joins = running_sum(blocks.at[jnp.argmax(blocks)].add(-blocks.sum() % width))
    count = joins[-1]
    stretch, share = owners(joins, capacity)
    last = jnp.minimum(jnp.arange(capacity), count - 1)
    stretch, share = stretch[last], share[last]
    shares = share + np.array([[0], [spans // 2 / spans], [1]]) / jnp.diff(joins)[stretch]
    powers = jnp.where(sharp, SHARPNESS, 1.0)
    near, far = shares ** powers[stretch], jnp.maximum(1 - shares, 0.0) ** powers[stretch + 1]
    shares = near / (near + far)
    levels = counted[marks[stretch]] + shares * totals[stretch]
    nodes = jnp.interp(levels, counted, jnp.arange(len(counted)))
    return count, joins, jnp.clip(nodes, marks[stretch], marks[stretch + 1])


def at_nodes(values: Array, nodes: Array) -> Array:
    """Values on a grid, at fractional nodes."""
    index = jnp.minimum(nodes.astype(int), len(values) - 2)
    return values[index] + (nodes - index) * (values[index + 1] - values[index])


def mesh_at(problem: Problem, count: Array, joins: Array, times: Float[Array, "3 blocks"]) -> Mesh:
    """With the gradings that put each block's middle knot nearest to its time."""
    start, middle, end = times
    middles = graded_bases(problem.order).knots[:, block_spans(problem.order) // 2]
    misses = jnp.abs(((middle - start) / (end - start))[:, None] - middles)
    return Mesh(count, joins, jnp.argmin(misses, axis=1), end - start)


def last_marked(problem: Problem, values: Array) -> Array:
    """Of values that never fall, each waypoint's own if it is marked, or else the last such."""
    return jax.lax.cummax(jnp.where(problem.marks, values, 0))


def _sharp(problem: Problem) -> Array:
    """The waypoints at which the highest derivative should all but jump: stops, rides and moving
    ends."""
    index, (count, rests, _, _) = jnp.arange(len(problem.stops)), problem.schedule
    moves = problem.rates.any(axis=(1, 2))
    if problem.conveyor is not None:
        rests |= problem.conveyor.belts.riding | jnp.roll(problem.conveyor.belts.riding, 1)
    return rests | ((index == 0) & moves[0]) | ((index >= count - 1) & moves[1])


def _limits_change(problem: Problem) -> Array:
    """The waypoints that are passed at speed, and at which a limit begins or ends."""
    index = jnp.arange(len(problem.stops))
    inner = (index > 0) & (index < problem.schedule.used - 1)
    return inner & problem.quantities.breaks & ~problem.schedule.rests


def least_blocks(problem: Problem) -> Array:
    """A stretch has a block, one for each end at which it turns, and three for a sharp one."""
    extra = 1 + 2 * _sharp(problem)
    if problem.path is not None:
        # Where a limit changes, and nothing else, the profile tells what is needed.
        extra *= ~_limits_change(problem)
        return 1 + extra[:-1] + extra[1:]
    steps = jnp.diff(problem.stops, axis=0) / problem.units
    headings = steps / jnp.linalg.norm(steps, axis=1, keepdims=True)
    straight = jnp.pad(jnp.sum(headings[1:] * headings[:-1], axis=1) > STRAIGHT, 1) & (extra == 1)
    extra *= ~straight
    # Below the jerk a block has fewer spans, which more blocks make up for.
    spans = block_spans(problem.order)
    blocks = jnp.round((1 + extra[:-1] + extra[1:]) * max(block_spans(3) / spans, 1)).astype(int)
    return jnp.maximum(blocks, -(-problem.spans // spans))


def _thinned(
    problem: Problem, first: Array, legs: Array, marks: Array, counted: Array, least: Array
) -> tuple[Array, Array]:
    """Fewer spans and blocks up to a waypoint that a moving start passes after `first` seconds.

    They are held to `SHORTEST` of the leg that follows. In shorter ones, the rounding of the way
    that is covered at speed would swamp the highest derivative.
    """
    own, following = jnp.nonzero(legs, size=2)[0]
    stops = jnp.any(problem.schedule.rests & (marks == marks[own + 1]))
    passes = problem.rates[0].any() & (following > own) & ~stops
    most = jnp.where(passes, first / (SHORTEST * legs[following]), np.inf)
    start, end = counted[marks[own]], counted[marks[own + 1]]
    surplus = (jnp.clip(counted, start, end) - start) * jnp.fmax(1 - most / (end - start), 0.0)
    blocks = jnp.clip(most / block_spans(problem.order), 1, least[own])
    return counted - surplus, least.at[own].set(blocks.astype(int))


def mesh_for(
    problem: Problem, profile: Profile, first: Array, corners: Array | None
) -> tuple[Mesh, Float[Array, " blocks+1"]]:
    """The mesh that a profile asks for, and the place of each join on the profile's path.

    After a moving start, the first free leg takes `first` seconds, and not the profile's. There is
    also a join at each of the `corners`, which are places that include the waypoints'.
    """
    per_fold, per_swing, overall = WIDE if problem.size > 1 else NARROW
    seconds, times = profile.seconds, running_sum(profile.seconds)
    marks = last_marked(problem, rank(profile.nodes, profile.places))
    least = least_blocks(problem)
    cells = jnp.arange(len(seconds))
    stretch = jnp.minimum(rank(marks, cells, side="right") - 1, len(least) - 1)
    spans = per_fold * profile.folds + per_swing * profile.swings
    if problem.path is None:
        # The motion will not stop at the waypoints that it passes straight through.
        spans *= jnp.where(least[stretch] > 1, 1.0, 0.1)
    asked = jnp.maximum(overall, problem.spans * (problem.path is not None))
    even = asked / times[-1] + (least / jnp.diff(times[marks]))[stretch]
    lengths = jnp.where(seconds > 0, 1 / (spans / seconds + even), np.inf)
    # A span is no longer than any other, plus GROWTH times the way from there.
    rise = GROWTH * (times[:-1] + seconds / 2)
    after = rise + jax.lax.cummin(lengths - rise)
    before = jax.lax.cummin(lengths + rise, reverse=True) - rise
    shortest = SHORTEST * jnp.diff(times[marks])[stretch]
    graded = jnp.maximum(lengths, shortest) if problem.size > 1 else jnp.minimum(before, after)
    counted = running_sum(seconds / graded)
    if problem.size == 1:
        counted *= jnp.maximum(LEAST_NARROW / counted[-1], 1.0)
    if problem.path is None:
        counted, least = _thinned(problem, first, jnp.diff(times[marks]), marks, counted, least)
    sharp = _sharp(problem) & (problem.path is None)
    own: Any = slice(None)
    if corners is not None:
        own = slice(None, None, (len(corners) - 1) // len(least))
        marks, least = rank(profile.nodes, corners), jnp.repeat(least, own.step)
        sharp = jnp.isin(marks, jnp.where(sharp, marks[own], -1))
    count, joins, nodes = equidistributed(problem, counted, marks, least, sharp)

    ends = jnp.append(nodes[0, :1], nodes[2])
    cell = jnp.minimum(ends.astype(int), len(seconds) - 1)
    share, (first, last) = ends - cell, (profile.speeds[cell], profile.speeds[cell + 1])
    covered = share * (2 * first + share * (last - first)) / (first + last)
    places = at_nodes(profile.nodes, cell + jnp.where(share > 0, covered, 0.0))
    mesh = mesh_at(problem, count, joins[own], at_nodes(times, nodes))
    if problem.path is None:
        return mesh, places if corners is None else places.at[joins].set(corners)
    # A join keeps its place on a path. So the spans shrink toward a stop, and not the blocks.
    stops = jnp.zeros(len(places), bool).at[joins].max(problem.schedule.rests)
    stops = stops[jnp.minimum(jnp.arange(len(mesh.seconds)), count - 1) + np.array([[0], [1]])]
    gradings = jnp.select(list(stops), [len(GRADINGS) - 1, 0], mesh.gradings)
    return mesh._replace(gradings=gradings), places
