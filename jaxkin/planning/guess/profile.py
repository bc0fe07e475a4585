"""A rough profile of speeds along a fixed path, or along straight lines between the waypoints.

At the steady speed v along the path, a quantity of order n is vⁿ times its derivative by the place,
which caps v. From rest under a bound on the n-th derivative alone, v^(n / (n - 1)) grows in
proportion to the distance, which caps how fast v changes. The profile keeps both caps. It also
tells where the motion needs spans: where the speed or a limited quantity changes quickly.
"""

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxkin.planning.padding import (
    in_groups,
    rank,
    row,
    running_sum,
    subdivided,
    sweep,
    ungrouped,
)
from jaxkin.planning.problem import Problem, active_units
from jaxkin.planning.splines import Spline, breaks, on_path

# Cells that are read at a time. Each piece of a path starts with the least, and all with the most.
CHUNK, LEAST_CELLS, FIRST_CELLS = 32, 4, 64
# Cells are refined at most so often, and down to this share of the time.
MOST_REFINEMENTS, FINEST = 12, 1e-7
# Near a stop, speeds below this share of the highest since the last stop ask for no more spans.
SLOWEST = 0.02


class Profile(NamedTuple):
    """Cells between `nodes` on the path. Those past the end have no width.

    Attributes:
        places: where the waypoints are.
        folds: by how many factors of e the speed changes in each cell.
        swings: by how much the level of a quantity changes at most.
    """

    places: Float[Array, " waypoints"]
    nodes: Float[Array, " cells+1"]
    speeds: Float[Array, " cells+1"]
    seconds: Float[Array, " cells"]
    folds: Float[Array, " cells"]
    swings: Float[Array, " cells"]


class Detours(NamedTuple):
    """The corners of the way on each leg, of which so many are `used`.

    Attributes:
        blocked: the first waypoint to which no way was found, or 0.
    """

    corners: Float[Array, "legs corners variables"]
    used: Int[Array, " legs"]
    blocked: Int[Array, ""]


def moving_legs(problem: Problem) -> Bool[Array, " waypoints-1"]:
    """The legs between waypoints that take time. A repeated waypoint is passed once."""
    stops, units, (count, _, _, due) = problem.stops, problem.units, problem.schedule
    steps, index = jnp.abs(jnp.diff(stops, axis=0)), jnp.arange(len(stops) - 1)
    # A step within the rounding of its own ends, or of the whole motion, is none.
    rounding = 2e-15 * jnp.abs(stops[1:]) + 1e-12 * jnp.max(steps / units) * units
    moving = jnp.any(~(steps <= rounding), axis=1)
    moving |= (problem.riding[:-1] | problem.riding[1:]) & (index < count - 1)
    # Whatever is to take time has a leg, even if that goes nowhere.
    timed = ~jnp.isnan(due)
    made = running_sum(moving.astype(int))
    idle = made[1:] == jax.lax.cummax(jnp.where(timed, made, 0))[:-1]
    return moving | (idle & (timed[1:] | ((index == count - 2) & (made[-1] == 0) & ~timed.any())))


def along_lines(problem: Problem, detours: Detours | None) -> Problem:
    """The problem itself if its path is fixed, or else straight lines through the stops and the
    corners of any detours."""
    if problem.path is not None:
        return problem
    stops = problem.stops
    places = running_sum(moving_legs(problem).astype(float))
    knots, points = places, stops
    if detours is not None:
        index, used = np.arange(detours.corners.shape[1] + 1), detours.used[:, None]
        shares = jnp.minimum(index / (used + 1), 1.0)
        knots = jnp.append(places[:-1, None] + shares * jnp.diff(places)[:, None], places[-1])
        points = jnp.hstack([stops[:-1, None], detours.corners])
        points = jnp.where((index <= used)[..., None], points, stops[1:, None])
        points = jnp.vstack([ungrouped(points), stops[-1]])
    widths = jnp.diff(knots)[:, None]
    slopes = jnp.diff(points, axis=0) / jnp.where(widths > 0, widths, 1.0)
    lines = Spline(knots, jnp.stack([points[:-1], slopes], axis=1))
    return dataclasses.replace(
        problem,
        path=lines,
        stops=places[:, None],
        schedule=problem.schedule._replace(rests=jnp.ones(len(stops), bool)),
        rates=jnp.zeros((2, problem.order - 1, 1)),
    )


def rough(problem: Problem) -> Problem:
    scalars = tuple(term.rough() for term in problem.quantities.scalars)
    return dataclasses.replace(
        problem, quantities=dataclasses.replace(problem.quantities, scalars=scalars)
    )


def _paced(problem: Problem) -> Float[Array, "K active"]:
    """Gains on the active coordinates' rates, which a smooth motion of the given times meets.

    Such a motion need not come near its limits, and so they alone cannot tell its speeds.
    """
    path, due, orders = problem.path, problem.schedule.due, np.arange(1, problem.order + 1)
    assert path is not None
    units = active_units(problem.mechanism)
    length = path.widths @ jnp.max(jnp.abs(path.jets[:, 1]) / units, axis=1)
    last = jnp.argmax(jnp.nan_to_num(due))
    seconds = due[last] * path.knots[-1] / problem.stops[last, 0]
    peaks = 2 * 4.0 ** (orders - 1) * np.array([math.factorial(n - 1) for n in orders], float)
    return jnp.nan_to_num((seconds**orders / peaks / length)[:, None] / units, posinf=0.0)


def pushes(order: int) -> Float[np.ndarray, " K+1"]:
    """A jet in which each row dwarfs those below it. A quantity of order n, divided by row n, is
    then its slope by the n-th derivative."""
    return 1e3 ** (np.arange(order + 1) - 2.0) * (np.arange(order + 1) > 0)


def _read(problem: Problem, places: Array, paced: Array) -> tuple[Array, Array, Array]:
    """At unit speed: each component's level, the speed that they allow, and for each order the
    largest level that a unit of that derivative of the place gives."""
    quantities, order, count = problem.quantities, problem.order, len(places)
    rates = np.array([np.zeros(order + 1), np.eye(order + 1)[1], pushes(order)])
    curves = (rates[:, None] + places[:, None] * np.eye(order + 1)[0]).reshape(3 * count, -1, 1)
    legs = jnp.tile(rank(problem.stops[:, 0], places, side="right") - 1, 3)
    reading = problem.components(curves, problem.context(curves[:, 0], legs))
    owners = problem.component_owners
    gains = (quantities.scales[0] * (quantities.orders > 0))[owners]
    still, steady, pushed = jnp.nan_to_num(reading.values * gains).reshape(3, count, len(owners))
    # Gravity's share of an effort does not grow with the speed, and leaves only the rest.
    spare = jnp.maximum(jnp.abs(1 - jnp.abs(still)), 1e-4)
    steady = (steady - still) / spare
    pushed = (pushed - still) / pushes(order)[quantities.orders[owners].clip(1)] / spare
    own = on_path(problem.path, curves[count : 2 * count])
    orders = quantities.orders == np.arange(1, order + 1)[:, None]

    def largest(components: Array, joints: Array) -> Array:
        sizes = jnp.abs(problem.with_norms(components))[:, None] * orders
        return jnp.concatenate([sizes, jnp.abs(joints) * paced], axis=2).max(axis=2)

    tangents = largest(pushed, own[:, 1:2])
    forward = jnp.where(quantities.sides[owners] == 0, steady, jnp.maximum(steady, 0.0))
    cap = 1 / jnp.max(largest(forward, own[:, 1:]) ** (1 / np.arange(1, order + 1)), axis=1)
    # The motion bends sharply where it nears a singularity, and the condition rises well before.
    conditions = jnp.nan_to_num(jnp.log(reading.values[:count]))
    steady = jnp.where(quantities.named("condition")[owners], conditions, steady)
    levels = jnp.hstack([steady, (own[:, 1:] * paced).reshape(count, -1)])
    return levels, cap, tangents


def _speeds(widths: Array, count: Array, caps: Array, tangents: Array, laps: int) -> Array:
    """The speed at each node, by passes forward and backward under the caps."""
    orders = np.arange(2, tangents.shape[1] + 1)
    powers = orders / (orders - 1)
    # The n-th derivative switches sign on the way up, which leaves this share of its effect.
    gains = 4.0 ** (2 - orders) / tangents[:, 1:]

    def step(index: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        speeds, before = state
        back, done = (index // (count + 1)) % 2, index % (count + 1)
        node = jnp.where(back, count - done, done)
        push, width = row((gains, widths), jnp.maximum(node - 1 + back, 0))
        reached = (before**powers + powers * push ** (powers - 1) * width) ** (1 / powers)
        # In a cycle the last node is the first one.
        joined = speeds[count - node] if laps > 1 else np.inf
        speed = jnp.minimum(speeds[node], jnp.where(done, reached.min(initial=np.inf), joined))
        return speeds.at[node].set(speed), speed

    return jax.lax.fori_loop(0, 2 * laps * (count + 1), step, (caps, caps[0]))[0]


def speed_profile(problem: Problem, detours: Detours | None, capacity: int) -> Profile:
    """On cells that are refined until none holds much of a change."""
    lines, order = along_lines(rough(problem), detours), problem.order
    path, places, paced = lines.path, lines.stops[:, 0], _paced(lines)
    assert path is not None
    orders = np.append(
        lines.quantities.orders[lines.component_owners],
        np.repeat(np.arange(1, order + 1), paced.shape[1]),
    )
    given = jnp.where(lines.schedule.rests, 0.0, np.inf)
    if order > 1 and not problem.periodic:
        given = given.at[jnp.array([0, lines.schedule.used - 1])].set(lines.rates[:, 0, 0])

    def at_nodes(nodes: Array) -> Array:
        speeds = jnp.full(len(nodes), np.inf).at[rank(nodes, places)].min(given)
        return speeds if detours is None else speeds.at[rank(nodes, path.knots)].min(0.0)

    def on(nodes: Array) -> Profile:
        widths, middles = jnp.diff(nodes), in_groups((nodes[:-1] + nodes[1:]) / 2, CHUNK)
        count, wide = jnp.sum(widths > 0), widths > 0

        def read(index: Array, _: None) -> tuple[None, tuple[Array, ...]]:
            return None, _read(lines, row(middles, index), paced)

        levels, cap, tangents = ungrouped(sweep(read, -(-count // CHUNK), None, len(middles))[1])
        # What no limit bounds gets some speed, and the solver finds that out.
        usual = jnp.max(jnp.where(wide & (cap < np.inf), cap, 0.0))
        ramped = jnp.any(tangents[:, 1:] > 0, axis=1)
        cap = jnp.where((cap < np.inf) | ramped, cap, jnp.where(usual > 0, usual, 1.0))
        edges = jnp.pad(jnp.where(wide, cap, np.inf), 1, constant_values=np.inf)
        held = at_nodes(nodes)
        caps = jnp.minimum(jnp.minimum(edges[:-1], edges[1:]), held)
        speeds = _speeds(widths, count, caps, tangents, 1 + problem.periodic)
        speeds = jnp.where(speeds < np.inf, speeds, 1.0)
        means = jnp.where(wide, (speeds[:-1] + speeds[1:]) / 2, 0.0)
        stretch = running_sum((held == 0).astype(int))[1:-1]
        floor = SLOWEST * jax.ops.segment_max(means, stretch, len(places) + 1)[stretch]
        levels *= means[:, None] ** orders
        swings = jnp.pad(jnp.abs(jnp.diff(levels, axis=0)).max(axis=1) * wide[1:], 1)
        folds = jnp.abs(jnp.log((speeds[1:] + floor) / (speeds[:-1] + floor)))
        cells = widths / means, folds, (swings[:-1] + swings[1:]) / 2
        return Profile(places, nodes, speeds, *(jnp.where(wide, x, 0.0) for x in cells))

    def refine(state: tuple[Int[Array, ""], Array, Profile]) -> tuple[Array, Array, Profile]:
        passes, parts, profile = state
        nodes = subdivided(profile.nodes, parts, capacity + 1, at_nodes(profile.nodes) == 0)
        profile = on(nodes)
        change = profile.folds + profile.swings
        coarse = (change > 0.7) & (profile.seconds > FINEST * profile.seconds.sum())
        parts = jnp.where(coarse, jnp.minimum(jnp.ceil(2 * change), 4), 1)
        return passes + 1, parts.astype(int), profile

    pieces = breaks(path, jnp.where(lines.marks, places, 0.0), capacity + 1)
    # Each leg of a free plan is a piece, and each radian of a piece gets a few cells.
    tangents = path((pieces[:-1] + pieces[1:]) / 2, 1)[:, 1] / active_units(problem.mechanism)
    shares = jnp.maximum(FIRST_CELLS / path.knots[-1], LEAST_CELLS * jnp.abs(tangents).max(axis=1))
    ends = at_nodes(pieces) == 0
    parts = jnp.minimum(shares * jnp.diff(pieces), capacity).astype(int)
    parts = jnp.maximum(parts, LEAST_CELLS * (1 + ends[1:] + ends[:-1]))
    blank = Profile(places, pieces, pieces, *[pieces[1:]] * 3)
    return jax.lax.while_loop(
        lambda state: (state[0] < MOST_REFINEMENTS) & (state[1].max() > 1),
        refine,
        (jnp.zeros((), int), parts, blank),
    )[2]
