"""The motion from which the solver starts: its blocks, and the values of their variables."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxkin.planning.clearance import clearances
from jaxkin.planning.guess.detours import detours
from jaxkin.planning.guess.meeting import in_reach, waited, with_rides
from jaxkin.planning.guess.mesh import Mesh, capacity_of, mesh_for
from jaxkin.planning.guess.moving import leg_durations
from jaxkin.planning.guess.profile import CHUNK, Detours, along_lines, speed_profile
from jaxkin.planning.optimise.banded import Band
from jaxkin.planning.optimise.basis import block_spans, graded_bases
from jaxkin.planning.optimise.blocks import Block, Meeting
from jaxkin.planning.optimise.transcription import Transcription
from jaxkin.planning.padding import rank, row, running_sum
from jaxkin.planning.problem import Problem
from jaxkin.runtime.binding.stages import stage

# The regulariser's weights, as shares of the objective: on the roughness of a shortest motion and
# of a smoothest one, and on uneven changes of the blocks' durations between two waypoints.
ROUGHNESS, SMOOTH_ROUGHNESS, TIE = 3e-4, 2e-5, 30.0
# The profile is cautious, and the motion need not stop: a free leg takes about this share of it.
WITHOUT_STOPS = 0.7
# After a moving start, to miss the goal by this share of its value costs the whole objective.
GIVE = 4e-14
# A cautious guess takes this many times as long as the profile, and so keeps the limits.
CAUTIOUS = 3.0


class Guess(NamedTuple):
    """A motion on a mesh. Its `modes` are by normalised time, and its `jets` by seconds.

    It is of no use if the way to a waypoint is `blocked`.
    """

    mesh: Mesh
    jets: Float[Array, "blocks+1 K+1 variables"]
    modes: Float[Array, "blocks modes variables"]
    blocked: Int[Array, ""]


class Joins(NamedTuple):
    """What the request asks at each join: which rows of its jet are `held`, and at what `values`.

    Attributes:
        waypoint: the last marked one that is not after it, and `marked` whether it is there.
        rider: the waypoint on a conveyor whose track gives the held rows, or -1.
    """

    waypoint: Int[Array, " joins"]
    marked: Bool[Array, " joins"]
    held: Bool[Array, "joins K+1"]
    values: Float[Array, "joins K+1 variables"]
    due: Float[Array, " joins"]
    rider: Int[Array, " joins"]


def asked_at_joins(problem: Problem, mesh: Mesh) -> Joins:
    index, order, schedule = jnp.arange(len(mesh.seconds) + 1), problem.order, problem.schedule
    index = jnp.minimum(index, mesh.used)
    at = mesh.joins[rank(mesh.joins, index, side="right") - 1]
    # Of waypoints that share a join, the first gives its place.
    waypoint, marked = rank(mesh.joins, at), at == index
    first, last = index == 0, index == mesh.used
    rests = jnp.zeros(len(index), bool).at[mesh.joins].max(schedule.rests)[index]
    if problem.periodic:
        rests |= (first | last) & (rests[0] | rests[-1])
        waypoint = jnp.where(last & (problem.path is None), 0, waypoint)
    rows = np.arange(order + 1)
    ends = (first | last)[:, None] & (rows < order) & (not problem.periodic)
    rates = jnp.pad(problem.rates, [(0, 0), (1, 1), (0, 0)])
    values = first[:, None, None] * rates[0] + last[:, None, None] * rates[1]
    due = (
        jnp.full(len(index), -np.inf).at[mesh.joins].max(jnp.nan_to_num(schedule.due, nan=-np.inf))
    )
    held = (marked[:, None] & (rows == 0)) | rests[:, None] | ends
    values, rider = values.at[:, 0].set(problem.stops[waypoint]), jnp.full(len(index), -1)
    if problem.conveyor is not None:
        riding = with_rides(problem, mesh)[1]
        riding = jnp.append(riding, False) | jnp.append(False, riding)
        rider = jnp.where(marked | riding, problem.conveyor.belts.riders[waypoint], -1)
        held |= riding[:, None] | (rider >= 0)[:, None] & (rows < max(order, 2))
    return Joins(waypoint, marked, held, values, jnp.where(first, 0.0, due[index]), rider)


def on_time(problem: Problem, mesh: Mesh, due: Array | None = None) -> Mesh:
    """Each run of blocks slowed or hastened to the time that is given for it, or else is `due`.

    A ride keeps its seconds.
    """
    due, (mesh, riding) = (
        asked_at_joins(problem, mesh).due if due is None else due,
        with_rides(problem, mesh),
    )
    times, ridden = (running_sum(mesh.seconds * own) for own in (~riding, riding))
    index = jnp.minimum(jnp.arange(len(due)), mesh.used)
    before = jax.lax.cummax(jnp.where(due >= 0, index, 0))
    after = jax.lax.cummin(jnp.where(due >= 0, index, len(due)), reverse=True)
    block = jnp.minimum(index[:-1], mesh.used - 1)
    before, after = before[block], after[block + 1]
    timed, end = after < len(due), jnp.minimum(after, mesh.used)
    given = jnp.where(timed, due[end], 1.0) - due[before] - (ridden[end] - ridden[before])
    factors = given / jnp.where(riding, 1.0, times[end] - times[before])
    return mesh._replace(seconds=mesh.seconds * jnp.where(timed & ~riding, factors, 1.0))


def smoothest(problem: Problem, mesh: Mesh, held: Array, values: Array) -> Array:
    """The jets at the joins that have these `values` where they are `held`, and are otherwise of
    the least squared K-th derivative.

    On a path, each block's is taken by its own time and way. Otherwise a brief ramp would set the
    speed swinging all along the cruise beside it.
    """
    order, capacity = problem.order, len(mesh.seconds)
    band, rows = Band(order + 1, 0, 1, problem.periodic), np.r_[: order + 1, -order - 1 : 0]
    squares = graded_bases(order).squares[:, order][:, rows][:, :, rows]
    sizes = (mesh.seconds / mesh.seconds.max()) ** (order - 0.5)
    if problem.path is not None:
        steps = jnp.diff(values[:, 0, 0])
        sizes = jnp.where(steps > 0, steps, 1.0)
    factors = mesh.seconds[:, None] ** np.tile(np.arange(order + 1), 2) / sizes[:, None]
    matrices = jnp.asarray(squares)[mesh.gradings] * factors[:, None] * factors[:, :, None]
    free = ~jnp.hstack([held[:-1], held[1:]])
    start = values[:-1, :1] * np.eye(order + 1, 1)
    relative = jnp.hstack([values[:-1] - start, values[1:] - start])
    right = -(matrices @ relative) * free[..., None]
    # Beside its neighbours, a free place is drawn very slightly to its given value.
    matrices *= (free[:, None] & free[:, :, None]) * (1 + 1e-11 * np.eye(len(rows)))
    found = band.factorise(lambda index: row(matrices, index)[None], mesh.used, capacity)
    windows = band.solved(found, mesh.used, right[:, None])[:, 0]
    last = jnp.minimum(jnp.arange(capacity), mesh.used - 1)
    return values + jnp.vstack([windows[:1, : order + 1], windows[last, order + 1 :]])


def cold_guess(problem: Problem, cautious: Array, moving: bool = False) -> Guess:
    """A guess without an earlier plan. An end may be `moving`."""
    free = problem.path is None
    legs: Any = leg_durations(problem, cautious) if moving and free else np.ones(2)
    way = detours(problem, cautious) if free and clearances(problem.quantities) else None
    return _following_profile(problem, cautious, legs, way)


@stage
def _following_profile(
    problem: Problem, cautious: Array, legs: Float[Array, " 2"], way: Detours | None
) -> Guess:
    """Along the fixed path, or on straight lines with a stop at each waypoint and corner.

    With a moving end, a stop just ahead would mean to overshoot it and turn back, and no descent
    leads from there to the motion that simply goes on. So the guess then flows through the
    waypoints, as a smoothest motion's does, unless it is to be `cautious`. The `legs` with a moving
    end take the seconds given.
    """
    cells = CHUNK * -(-max(16 * capacity_of(problem), 1024) // CHUNK)
    lines: Any = along_lines(problem, way)
    corners = way and lines.path.knots
    mesh, places = mesh_for(problem, speed_profile(problem, way, cells), legs[0], corners)
    asked, rows = asked_at_joins(problem, mesh), np.arange(problem.order + 1)
    held = jnp.broadcast_to(rows == 0, asked.held.shape)
    if problem.path is None:
        moves = problem.rates.any(axis=(1, 2))
        leg = rank(mesh.joins, jnp.arange(len(places)).clip(max=mesh.used - 1), "right")
        ends = jnp.stack([leg == leg[0], leg == leg[-1]])
        own = ends[:, :-1] @ jnp.where(jnp.arange(len(mesh.seconds)) < mesh.used, mesh.seconds, 0)
        flows = (moves.any() | (problem.smoothing > 0) | problem.riding.any()) & ~cautious
        usual, moving = jnp.where(cautious, CAUTIOUS, WITHOUT_STOPS), legs / own
        if way is not None:
            # Those seconds are for the straight way, and a detour takes longer.
            bent = way.used[leg[np.array([0, -1])] - 1] > 0
            moving = jnp.maximum(moving, usual * bent)
        factors = jnp.select(list(ends & moves[:, None]), list(moving), usual)
        mesh = mesh._replace(seconds=mesh.seconds * factors[:-1])
        held &= ~(flows | jnp.any(ends & moves[:, None], axis=0))[:, None]
        stops = asked.marked & ~flows
        if corners is not None:
            stops |= jnp.isin(places, corners) & ~asked.marked
        held |= stops[:, None] & (rows < problem.order)
    else:
        mesh = mesh._replace(
            seconds=mesh.seconds * jnp.where(cautious & problem.from_rest, CAUTIOUS, 1.0)
        )
    if problem.conveyor is not None:
        mesh, waits = in_reach(problem, mesh)
        held |= jnp.append(False, waits)[:, None]
        places = jnp.where(jnp.append(False, waits), jnp.roll(places, 1), places)
    mesh, given, values = on_time(problem, mesh), asked.values, places[:, None]
    if problem.path is None:
        if problem.conveyor is not None:
            times = running_sum(mesh.seconds) + waited(problem, mesh)
            tracks = problem.conveyor.jets(asked.rider, times, problem.order)
            given = jnp.where((asked.rider >= 0)[:, None, None], tracks, given)
        straight = jax.vmap(jnp.interp, (None, None, 1), 1)
        values = straight(places, lines.stops[:, 0], given[mesh.joins, 0])
        if way is not None:
            values += lines.path(places, 0)[:, 0] - straight(
                places, lines.stops[:, 0], problem.stops
            )
    values = jnp.where(asked.held[..., None], given, values[:, None] * (rows == 0)[:, None])
    modes = jnp.zeros((len(mesh.seconds), block_spans(problem.order) - len(rows), problem.size))
    jets = smoothest(problem, mesh, held | asked.held, values)
    return Guess(mesh, jets, modes, 0 * mesh.used if way is None else way.blocked)


def blocks_of(
    program: Transcription, guess: Guess, margins: Array, idle: bool = True
) -> tuple[Block, Array]:
    """The blocks of a guess, and its variables. Only the blocks depend on the problem's numbers.

    With `idle`, a coordinate that need not move and cannot help the others is held where it is.
    """
    problem, (mesh, jets, modes, _) = program.problem, guess
    asked, order, seconds = asked_at_joins(problem, mesh), problem.order, mesh.seconds
    index = jnp.minimum(jnp.arange(len(seconds)), mesh.used - 1)
    places = jets[:, 0]
    if problem.path is not None:
        places = problem.path.moving_with(places)
    places = jnp.where(asked.marked[:, None], asked.values[:, 0], places)
    rides, riding = with_rides(problem, mesh)
    meets = asked.rider >= 0
    places = jnp.where(meets[:, None], 0.0, places)
    held = asked.held | ((np.arange(order + 1) == 0) & (problem.path is not None))

    logs = jnp.log(rides.seconds)
    before = jnp.append(logs[-1 if problem.periodic else 0], logs)
    rates = jets[:, 1:] * jnp.exp(np.arange(1, order + 1) * before[:, None])[..., None]
    rates = jnp.where(held[:, 1:, None], 0.0, rates)
    times = jax.lax.stop_gradient(running_sum(seconds))
    total, last_due = times[mesh.used], jnp.argmax(asked.due)
    late = jnp.where(asked.due >= 0, asked.due - times, 0.0)
    joins = jnp.arange(len(places))
    clocked = jnp.maximum(last_due, jnp.max(joins.clip(max=mesh.used) * meets))

    def windows(logs: Array, clocks: Array, heats: Array, jets: Array, modes: Array) -> Array:
        rest = jnp.hstack([jets[index], modes[index], jets[index + 1]]).reshape(len(index), -1)
        sums = jnp.stack([clocks, *[heats] * len(program.heated)], axis=1)
        logs, sums = (jnp.hstack([x[index], x[index + 1]]) for x in (logs[:, None], sums))
        return program.pack(logs, sums, rest, 1)

    follows = (joins > 0) | problem.periodic
    variables = windows(
        before, 0 * before, 0 * before, jnp.hstack([0 * rates[:, :1], rates]), modes
    )
    moving = jnp.any(problem.stops != problem.stops[0], axis=0) | problem.rates.any(axis=(0, 1))
    moving |= not (idle and len(program.terms) == 0 and problem.conveyor is None)
    # In the last instants of a plan, the way on is so narrow that a start's rounding can block it.
    rounding = jax.lax.stop_gradient(GIVE * jnp.abs(places[-1]) * problem.rates[0].any())
    rows = np.arange(order + 1)[:, None]
    loose = (rows < order - 1) & (rounding > 1e-100) & (problem.path is None)
    loose &= ((joins == mesh.used) & ~meets)[:, None, None]
    free, springs = (~held[..., None] | loose) & moving, None
    if problem.springs is not None:
        springs = problem.springs[asked.waypoint] * asked.marked[:, None, None]
        moving |= springs.any(axis=(0, 1))
        free = (~held[..., None] | loose | (rows == 0) & springs.any(axis=1)[:, None]) & moving
        springs = jnp.stack([springs[index], springs[index + 1]], axis=1)
    inner = (joins > 0) & (joins < mesh.used)
    moving = jnp.broadcast_to(moving & ~riding[:, None, None], modes.shape)
    clocks = (joins <= clocked) & (asked.due < 0)
    free = windows(follows & ~jnp.append(False, riding), clocks, inner, free, moving)
    waits = jnp.zeros(len(places)).at[mesh.joins].add(problem.schedule.waits)
    ones, meeting = jnp.ones(len(index)), None
    if problem.conveyor is not None:
        own = (
            asked.rider,
            times + late + waited(problem, mesh),
            total + 0 * times,
            asked.held & meets[:, None],
        )
        meeting = Meeting(*(jnp.stack([x[index], x[index + 1]], axis=1) for x in own))
    blocks = Block(
        grading=mesh.gradings,
        free=free,
        origin=places[index],
        step=places[index + 1] - places[index],
        given=jnp.stack([asked.values[index, 1:], asked.values[index + 1, 1:]], axis=1),
        follows=follows[index] * 1.0,
        clock=(seconds + late[index + 1] - late[index]),
        per_second=(index < clocked) / total,
        tie=TIE * ~asked.marked[index] * (problem.path is None) / mesh.used,
        ratio=logs - before[index],
        speed=ones,
        share=(seconds / total + 1 / mesh.used) / 2,
        damping=ones,
        roughness=ones,
        hold=jnp.where(loose[index + 1], (rounding * seconds[:, None, None] ** rows) ** -2, 0.0),
        margins=margins,
        springs=springs,
        meeting=meeting,
        leg=mesh.legs,
        waits=jnp.stack([waits[index], waits[index + 1] * ~inner[index + 1]], axis=1),
        pace=ones * mesh.used / (total + jax.lax.stop_gradient(waits.sum())),
    )

    def squares(block: Block, window: Array) -> Array:
        own = program.coefficients(block, window)[0] / problem.units
        return jnp.sum(
            own * (program.basis(block).squares[np.array([1, min(2, order)])] @ own), (1, 2)
        )

    sizes = jax.lax.stop_gradient(jax.vmap(squares)(blocks, variables))
    # A block in which the guess all but rests is measured by its neighbours, or by the whole.
    paces = jnp.pad(sizes[:, 0] / seconds**2, 1, "edge")
    paces = jnp.maximum(paces[1:-1], 0.1 * jnp.maximum(paces[2:], paces[:-2]))
    if problem.path is None:
        paces = jnp.maximum(
            paces, 1e-2 * (paces * seconds) @ (index == jnp.arange(len(index))) / total
        )
    paces = jnp.where(paces > 0, paces, 1.0)
    roughness = seconds ** (1 - 2 * min(2, order))
    whole = (roughness * sizes[:, 1]) @ (jnp.arange(len(index)) < mesh.used)
    weight = jnp.where(problem.smoothing > 0, SMOOTH_ROUGHNESS, ROUGHNESS)
    blocks = blocks._replace(
        speed=jnp.sqrt(paces),
        damping=blocks.share / paces / seconds**2,
        roughness=jnp.where(whole > 0, weight * roughness / whole, 0.0),
    )
    return blocks, variables
