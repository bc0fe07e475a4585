"""From a first guess to a judged optimum, with its prices and its derivatives."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxkin.planning.control import differentiated_as, repeat
from jaxkin.planning.faults import PlanStatus, fault_if, first_fault, waypoint_after
from jaxkin.planning.guess.meeting import waited
from jaxkin.planning.guess.start import Guess, asked_at_joins, blocks_of, on_time
from jaxkin.planning.optimise import linearised, sensitivity, solver
from jaxkin.planning.optimise.basis import SAMPLES_PER_SPAN
from jaxkin.planning.optimise.blocks import Block, Known, Meeting
from jaxkin.planning.optimise.newton import GAP, Outcome, Point
from jaxkin.planning.optimise.solver import Solution
from jaxkin.planning.optimise.transcription import Transcription
from jaxkin.planning.padding import in_groups, running_sum, ungrouped
from jaxkin.planning.problem import Problem
from jaxkin.planning.splines import Spline
from jaxkin.planning.terms import CURVE
from jaxkin.planning.verify.screening import ZONE
from jaxkin.planning.verify.verdict import ALLOWANCE, Timing, Verdict, judge
from jaxkin.runtime.binding.host import is_traced
from jaxkin.runtime.binding.stages import stage

# The gap, the least slack and the damping to start with: from an earlier plan, from a brisk guess,
# and from a cautious one.
STARTS = np.array([[3e-2, 3e-2, 1e-3], [0.5, 0.1, 3e-3], [0.5, 1e-3, 3e-3]])
# The motion is checked at most so often, and a margin grows by at least this much each time.
MOST_CHECKS, LEAST_MARGIN, MOST_MARGIN = 8, 1e-5, 0.5
# A motion that follows a speed-torque curve would need about this margin after its first check.
CURVE_MARGIN = 2e-4
# Slowing the whole motion by less than this costs less than to solve again.
CHEAP_SLOWING = 1.002


class Optimum(NamedTuple):
    guess: Guess
    margins: Float[Array, "stages blocks spans quantities"]
    solution: Solution
    verdict: Verdict


def _timing(program: Transcription, guess: Guess, blocks: Block, windows: Array) -> Timing:
    """The motion that these variables stand for, which meets the given times exactly."""
    problem, mesh = program.problem, guess.mesh
    used = jnp.arange(len(windows)) < mesh.used
    windows = windows[jnp.minimum(jnp.arange(len(windows)), mesh.used - 1)]
    seconds = jnp.exp(program.log_duration(windows))
    due = asked_at_joins(problem, mesh).due
    if blocks.meeting is not None:
        clocks = jax.vmap(Meeting.times)(blocks.meeting, jax.vmap(program.unpack)(windows)[1])[:, 1]
        meets = jnp.append(False, blocks.meeting.rider[:, 1] >= 0)
        due = jnp.where(meets, jnp.append(0.0, clocks) - waited(problem, mesh), due)
    shifts = jnp.log(on_time(problem, mesh._replace(seconds=seconds), due).seconds / seconds)
    logs = jnp.stack([jnp.append(shifts[-1], shifts[:-1]), shifts], axis=1)
    windows += program.pack(logs, None, 0 * windows[:, 4 + 2 * len(program.heated) :], 1)
    seconds = jnp.exp(program.log_duration(windows))

    def spans(block: Block, window: Array, seconds: Array) -> tuple[Array, Array]:
        coefficients, start, _, _ = program.coefficients(block, window)
        basis, powers = program.basis(block), np.arange(problem.order + 2)[:, None]
        jets = basis.jets @ coefficients / seconds**powers + start * (powers == 0)
        return basis.knots[:-1] * seconds, jets

    used &= problem.timed | ~problem.goes_nowhere
    joins, (offsets, jets) = running_sum(seconds * used), jax.vmap(spans)(blocks, windows, seconds)
    knots = jnp.append(joins[:-1, None] + offsets * used[:, None], joins[-1])
    return Timing(Spline(knots, ungrouped(jets)), joins[mesh.joins], joins[-1])


def _forces(
    program: Transcription, blocks: Block, solution: Solution, count: Array
) -> Float[Array, "blocks all"]:
    """Each block's multipliers, added up for each quantity, and last for the other rows."""
    blocks, (windows, _, multipliers, _) = ungrouped((blocks, solution.point))
    # The row of a heat holds its bound once for each second that it counts.
    seconds = jax.vmap(program.heating)(blocks, windows).sum(axis=2)
    rows = jax.vmap(linearised.shaped, (None, 0))(program, jnp.abs(multipliers))
    multipliers = jax.vmap(linearised.flat)(rows._replace(heats=rows.heats * seconds))
    columns = len(program.problem.quantities.labels) + 1
    sums = multipliers @ jax.nn.one_hot(program.flat_owners, columns)
    return jnp.where((jnp.arange(len(sums)) < count)[:, None], sums, 0.0)


def _with_outcome(
    program: Transcription, guess: Guess, blocks: Block, solution: Solution, verdict: Verdict
) -> Verdict:
    """The verdict with the solver's prices, and with the limit that it blames for a conflict."""
    quantities = program.problem.quantities
    forces = _forces(program, blocks, solution, guess.mesh.used)
    # A level falls by this much as its bound grows by itself, or a constraint's by its scale.
    gains = quantities.scales[0]
    falls = jnp.where(
        quantities.named("value"), 1 / ZONE, gains * jnp.where(gains == 0, 0.0, quantities.bounds)
    )
    prices = jnp.where(solution.near_optimum, -forces.sum(axis=0)[:-1] * falls, np.nan)
    record = dataclasses.replace(verdict.record, prices=prices)
    excess = jnp.fmax(record.levels - 1, 0.0)
    blamed = jnp.argmax(jnp.append(forces.sum(axis=0)[:-1] * excess, 0.0))
    after = waypoint_after(guess.mesh.joins, jnp.argmax(forces[:, blamed]) + 1)
    exceeded = verdict.fault.status == PlanStatus.LIMIT_EXCEEDED
    conflict, peak = exceeded & (solution.outcome != Outcome.OPTIMAL), jnp.append(record.peaks, 0.0)
    fault = first_fault(
        fault_if(guess.blocked > 0, PlanStatus.BLOCKED, guess.blocked),
        fault_if(solution.outcome == Outcome.UNBOUNDED, PlanStatus.UNBOUNDED),
        fault_if(conflict, PlanStatus.LIMIT_EXCEEDED, after, blamed, peak[blamed]),
        verdict.fault,
    )
    return verdict._replace(
        record=record,
        fault=fault,
        iterations=solution.iterations,
        gap=solution.gap + jnp.maximum(verdict.slowing - 1, 0.0),
        optimal=solution.near_optimum,
    )


@stage
def _begin(problem: Problem, guess: Guess, kind: Array) -> tuple[Any, ...]:
    """The solver's arguments."""
    program, mesh = Transcription.of(problem), guess.mesh
    width, capacity = program.band.blocks, len(mesh.seconds)
    margins = jnp.zeros((capacity, program.spans, len(problem.quantities.labels)))
    margins += CURVE_MARGIN * problem.quantities.named(CURVE)
    blocks, windows = blocks_of(program, guess, margins)
    samples = SAMPLES_PER_SPAN * program.spans + 1
    waypoints = asked_at_joins(problem, mesh).waypoint[:-1]
    guesses = jnp.repeat(problem.guesses(blocks.origin, waypoints)[:, None], samples, axis=1)
    rows = jnp.zeros((capacity, len(linearised.flat(program.gains))))
    point = Point(windows, rows, rows, jnp.zeros((capacity, len(program.gains.norms), 3, samples)))
    centre, room, damping = jnp.asarray(STARTS)[kind]
    known = Known(guesses, jnp.zeros((capacity, len(problem.mechanism.active))))
    blocks, point, damping, known = in_groups(
        (blocks, point, jnp.full(capacity, damping), known), width
    )
    total, zero = running_sum(mesh.seconds)[mesh.used], jnp.zeros((), int)
    count = mesh.used // width * (~problem.goes_nowhere & (guess.blocked == 0))
    first = Solution(point, damping, known, total, centre, zero, zero)
    return program, blocks, count, first, jnp.stack([centre, room])


@stage
def _check(
    program: Transcription, guess: Guess, blocks: Block, solution: Solution, checks: Array
) -> tuple[Array, Array, Array, Verdict]:
    """Whether to go on, the margins and the solver's start to go on with, and the verdict."""
    timing = _timing(program, guess, *ungrouped((blocks, solution.point.windows)))
    verdict, levels = judge(program.problem, timing, jnp.ones((), bool))
    # A limit that is passed may also be reported as a waypoint that leaves on its conveyor.
    status = verdict.fault.status
    going = (status == PlanStatus.LIMIT_EXCEEDED) | (status == PlanStatus.TARGET_MISSED)
    going |= verdict.slowing > CHEAP_SLOWING
    going &= solution.near_optimum & (checks < MOST_CHECKS) & (guess.blocked == 0)
    excess = levels[: len(timing.spline.jets)].reshape(blocks.margins.shape) - 1
    excess = jnp.where(going & (excess > ALLOWANCE / 2), 2 * excess + LEAST_MARGIN, 0.0)
    # Peaks move on to other spans as the motion settles, so a limit that is passed again gets its
    # margin in all of them.
    margins = blocks.margins + jnp.maximum(excess, (checks > 1) * excess.max(axis=(0, 1, 2)))
    margins = jnp.minimum(margins, MOST_MARGIN)
    start = jnp.array([GAP, jnp.max(margins - blocks.margins, initial=LEAST_MARGIN)])
    return going, margins, start, _with_outcome(program, guess, blocks, solution, verdict)


def optimise(problem: Problem, guess: Guess, kind: Any) -> Optimum:
    """Solve, and check the motion at all times. Where a peak rises above the control values that
    were to enclose it, they get that much margin, and the solver goes on.

    `kind` tells which of the `STARTS` suits the guess.
    """
    program, blocks, count, solution, start = _begin(problem, guess, kind)

    def step(state: tuple[Any, ...]) -> tuple[Array, Any, Optimum]:
        checks, margins, solution, start = state
        own = blocks._replace(margins=margins)
        solution = solver.solve(program, own, count, solution, start)
        going, margins, start, verdict = _check(program, guess, own, solution, checks)
        state = checks + 1, margins, solution, start
        return going, state, Optimum(guess, margins, solution, verdict)

    return repeat(step, (np.ones((), int), blocks.margins, solution, start), is_traced(problem))


def _posed(problem: Problem, found: Optimum) -> tuple[Any, ...]:
    """The arguments of the `sensitivity`. A variable that is held moves with the problem."""
    program = Transcription.of(problem)
    blocks, windows = blocks_of(program, found.guess, ungrouped(found.margins), False)
    drift = jnp.where(blocks.free, 0.0, windows - jax.lax.stop_gradient(windows))
    return program, blocks, found.guess.mesh.used, found.solution, drift


def _motion(problem: Problem, found: Optimum) -> Timing:
    program, blocks, *_ = posed = _posed(problem, found)
    windows = sensitivity.variables(*posed)
    return _timing(program, found.guess, blocks, windows).slowed(found.verdict.slowing)


def _duration(problem: Problem, found: Optimum) -> Array:
    return sensitivity.objective(*_posed(problem, found)) * found.verdict.slowing


def with_derivatives(problem: Problem, found: Optimum) -> Verdict:
    """The optimum's verdict, whose timing can be differentiated by the problem."""
    timing, quantities = found.verdict.timing, problem.quantities
    moved = differentiated_as(timing, problem, found, function=_motion)
    if not quantities.costs and quantities.smoothest is None:
        duration = differentiated_as(timing.duration, problem, found, function=_duration)
        moved = moved._replace(duration=duration)
    return found.verdict._replace(timing=moved)
