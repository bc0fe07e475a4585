"""One iteration of the solver, stage by stage: arriving at a point, and the step from there."""

import enum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxkin.planning.optimise import linearised
from jaxkin.planning.optimise.blocks import Block, Known
from jaxkin.planning.optimise.transcription import LEEWAY, Transcription
from jaxkin.planning.padding import row, sweep
from jaxkin.planning.terms import CLEARANCE

# The solver ends at this gap, and δ is this small.
GAP, SOFTNESS = 2e-5, 1e-10
# A step goes this share of the way to the nearest bound of a slack or a multiplier.
TO_BOUNDARY = 0.99
# No product s y stays below this share of μ.
OFF_CENTRE = 0.01
# The damping keeps a step's error near the first of these shares of the gap. A step with more than
# the second is shortened, at most so often. A row that is missed by 1 counts as `MISS` of the gap.
AIMED_ERROR, MOST_ERROR, MOST_TRIES, MISS = 0.3, 2.0, 20, 0.02
# The damping's least value, and the factors by which it may change in a step.
LEAST_DAMPING, DAMPING_CHANGE = 1e-4, (0.7, 3.0)
# No step takes a block deeper into an obstacle by more than this level, or it might not come out.
DEEPER = 0.04
# Above this gap, the program may still be adapted to the motion.
EARLY = 1e-2


class Outcome(enum.IntEnum):
    """A solver has STALLED if no step can be evaluated, and is EXHAUSTED after its iterations."""

    RUNNING = 0
    OPTIMAL = 1
    INFEASIBLE = 2
    UNBOUNDED = 3
    STALLED = 4
    EXHAUSTED = 5


class Point(NamedTuple):
    """Primal and dual variables, or a step of them. The first axes are stages and their blocks."""

    windows: Float[Array, "*blocks window"]
    slacks: Float[Array, "*blocks rows"]
    multipliers: Float[Array, "*blocks rows"]
    copies: Float[Array, "*blocks vectors 3 samples"]


class Stage(NamedTuple):
    """A stage at a point."""

    point: Point
    rows: Float[Array, "blocks rows"]
    damping: Float[Array, " blocks"]
    known: Known
    costs: Float[Array, "blocks 2"]


class Totals(NamedTuple):
    """Of all rows at a point: five sums, and then two maxima.

    Attributes:
        size: of the cost. It is NaN if the engine has failed.
        residual: Σ y |c + s - δ y|, and `error` the part of it that the last step did not foresee.
        miss: the most by which a row has passed its slack, unforeseen.
    """

    size: Array
    duration: Array
    complementarity: Array
    residual: Array
    error: Array
    miss: Array
    violation: Array


class Reach(NamedTuple):
    """Of a whole step: four sums, which predict s y and the cost, and then four maxima."""

    by_slacks: Array
    by_multipliers: Array
    by_both: Array
    descent: Array
    slack_fall: Array
    multiplier_fall: Array
    stride: Array
    multiplier: Array


class State(NamedTuple):
    """`step` is a stage, its step, and how its rows and costs change; `lengths` how far to go.

    `target` is μ, and `haste` the least factor on the damping of a block whose error passes a
    limit. The tables in `work` are kept only so that they are allocated once. `feasible` tells
    whether a point has kept all limits, and holds the windows of the last that did.
    """

    step: Any
    lengths: Float[Array, " 2"]
    target: Array
    haste: Array
    work: Any
    feasible: Any
    scale: Array
    gap: Array
    iterations: Array
    outcome: Array


def row_kinds(gains: Array) -> tuple[Bool[Array, "... rows"], Bool[Array, "... rows"]]:
    """Which rows are inequalities, and which are equalities. The others have no bound."""
    last = np.arange(gains.shape[-1]) == gains.shape[-1] - 1
    return (gains != 0) & ~last, (gains != 0) & last


def row_weights(gains: Array, point: Point) -> Array:
    """How stiffly each row holds: 1 / (s / y + δ)."""
    (bounds, ties), (_, slacks, multipliers, _) = row_kinds(gains), point
    return jnp.where(bounds, multipliers / (slacks + SOFTNESS * multipliers), ties / SOFTNESS)


def _merged(first: Array, second: Array, sums: int) -> Array:
    return jnp.where(np.arange(len(first)) < sums, first + second, jnp.maximum(first, second))


def _reduced(sums: list[Array], maxima: list[Array]) -> tuple[Array, ...]:
    """Over the rows of each block, in one pass."""
    pairs = [jnp.add] * len(sums) + [jnp.maximum] * len(maxima)
    starts = (*[0.0] * len(sums), *[-np.inf] * len(maxima))
    combine = lambda a, b: tuple(f(x, y) for f, x, y in zip(pairs, a, b, strict=True))  # noqa: E731
    return jax.lax.reduce((*sums, *maxima), starts, combine, (1,))


@jax.jit
def arrive(
    program: Transcription, blocks: Block, step: Any, state: State, caution: Array, start: Array
) -> tuple[Any, Array, Array]:
    """A stage after its step: the stage with its slopes, its matrices, and its totals.

    Each block is damped by how far its model proved wrong. `start` holds, at the first iteration,
    the product s y and the least slack to start with, and is otherwise zero.
    """
    (before, change, row_change, descent), (a, b) = step, state.lengths
    point = Point(
        *(x + k * dx for x, k, dx in zip(before.point, (a, a, b, a), change, strict=True))
    )
    model, known, failed = linearised.linearise(
        program, blocks, point, before.known, start[0] > 0, state.gap > EARLY, state.scale
    )
    rows, (bounds, ties) = model.rows, row_kinds(model.jacobian.gains)
    slacks = jnp.where(start[0] > 0, jnp.maximum(jnp.abs(rows), start[1]), point.slacks)
    # An obstacle curves away from its tangent, so a step often leaves more room than it foresaw.
    # That is no error, and the slack takes it up.
    convex = np.append(program.problem.quantities.named(CLEARANCE), False)[program.flat_owners]
    slacks = jnp.where(convex, jnp.maximum(slacks, -rows), slacks)
    slacks = jnp.where(bounds, slacks, 0.0)
    # The multipliers take their whole step, and each stays positive by itself.
    least = (start[0] + OFF_CENTRE * state.target) / slacks
    least = jnp.maximum(least, (1 - TO_BOUNDARY) * before.point.multipliers)
    multipliers = jnp.where(bounds, jnp.maximum(point.multipliers, least), point.multipliers)
    point, forces = Point(point.windows, slacks, multipliers, model.copies), jnp.abs(multipliers)
    miss = jnp.where((bounds | ties) & (a > 0), rows - before.rows - a * row_change, 0.0)
    miss = jnp.where(convex, jnp.maximum(miss, 0.0), miss)
    residuals = rows + slacks - SOFTNESS * multipliers
    missed = forces * (jnp.abs(residuals) + model.shortfalls)
    passed = jnp.minimum(miss, residuals) / (1 + jnp.abs(before.rows))
    if convex.any():
        deeper = rows - before.rows.max(axis=1, keepdims=True, where=convex & bounds, initial=0.0)
        deeper = jnp.where(convex & bounds & (a > 0), deeper / DEEPER, -np.inf)
        passed = jnp.maximum(passed, deeper * MOST_ERROR / MISS)
    violations = jnp.where(bounds, rows + model.shortfalls, ties * jnp.abs(rows))
    found = _reduced([slacks * multipliers, missed, forces * jnp.abs(miss)], [passed, violations])
    products, _, error, passed, _ = found
    costs = jnp.stack([model.cost, model.regulariser], axis=1)
    if getattr(program.problem.quantities.smoothest, "counts_friction", False):
        # Friction bends the cost in ways that its squares do not foresee.
        gained = (costs - before.costs) @ jnp.array([1 / state.scale, 1.0])
        error += jnp.where(a > 0, jnp.abs(gained - a * descent), 0.0)
        found = (*found[:2], error, *found[3:])
    # The error grows with the square of the step, and it is a whole step that should be safe.
    ratio = error / a**2 / (products + jnp.maximum(state.gap, GAP) * blocks.share)
    growth = jnp.clip(jnp.sqrt(jnp.maximum(ratio, MISS * passed) / AIMED_ERROR), *DAMPING_CHANGE)
    haste = state.haste * (passed > a * LEEWAY / 4)
    growth = jnp.where(a > 0, jnp.maximum(growth, haste), 1.0)
    damping = jnp.maximum(before.damping * growth * caution, LEAST_DAMPING)
    weights = row_weights(model.jacobian.gains, point)
    matrices, gradients = jax.vmap(linearised.gauss_newton, (None, 0, 0, 0, 0, 0, None))(
        program, blocks, point, model, weights, damping, state.scale
    )
    sizes = jnp.where(failed, np.nan, abs(model.cost)), jnp.exp(program.log_duration(point.windows))
    own = jnp.stack([*sizes, *found])
    totals = jnp.where(np.arange(len(own)) < 5, own.sum(axis=1), own.max(axis=1))
    stage = Stage(point, rows, damping, known, costs)
    return (stage, model.jacobian, gradients, model.leads), matrices, totals


def accept(
    program: Transcription, blocks: Block, count: Array, state: State, start: Array
) -> tuple[State, Totals]:
    """Take the step, and factorise there. Shorten it while it fails or its model proves wrong."""
    band = program.band

    def attempt(trial: tuple[Any, ...]) -> tuple[Any, ...]:
        tries, _, lengths, scale, caution, (tables, _), _ = trial
        now = state._replace(step=None, work=None, feasible=None, lengths=lengths, scale=scale)

        def stage(index: Array, carry: tuple[Array, Array]) -> tuple[Any, Any]:
            linear, matrices, own = arrive(
                program, *row((blocks, state.step), index), now, caution, start
            )
            complement, factor = band.eliminate(index, carry[0], matrices)
            return (complement, _merged(carry[1], own, 5)), (linear, factor)

        (complement, found), tables = sweep(stage, count, (band.start(), jnp.zeros(7)), tables)
        totals, last = Totals(*found), band.finish(complement)
        ratio = totals.error / (totals.complementarity + jnp.maximum(state.gap, GAP))
        ratio = jnp.maximum(ratio, totals.miss * MISS)
        sound = (ratio < MOST_ERROR) & (totals.size > 0)
        # Before the first step, the size of the cost is only guessed.
        resized = (state.iterations == 0) & (jnp.abs(jnp.log(totals.size / scale)) > 1)
        done = sound & jnp.isfinite(last[-1, -1]) & ~resized
        lengths *= jnp.where(sound, 1.0, 0.4)
        caution *= jnp.where(resized, 1.0, 3.0)
        scale = jnp.where(resized, totals.size, scale)
        return tries + 1, done, lengths, scale, caution, (tables, last), found

    trial = 0, False, state.lengths, state.scale, jnp.ones(()), state.work[0], jnp.zeros(7)
    _, done, *_, tables, found = jax.lax.while_loop(
        lambda x: ~x[1] & (x[0] < MOST_TRIES), attempt, trial
    )
    outcome = jnp.where(done, Outcome.RUNNING.value, Outcome.STALLED.value)
    return state._replace(work=(tables, state.work[1]), outcome=outcome), Totals(*found)


def direction(
    program: Transcription,
    blocks: Block,
    count: Array,
    state: State,
    tables: Any,
    target: Array,
    weight: Array,
) -> tuple[Array, Any]:
    """The Newton step to s y = `target`, less `weight` times the last step's ds dy."""
    (linear, factors), last = state.work[0]
    times = jax.vmap(linearised.times, (None, 0, 0))
    transposed = jax.vmap(linearised.transposed, (None, 0, 0))

    def right(index: Array) -> tuple[Array, Array]:
        stage, jacobian, gradient, _ = row(linear, index)
        free, change = row((blocks.free, tables[1][1]), index)
        _, slacks, multipliers, _ = stage.point
        aim = (target - weight * change.slacks * change.multipliers) / multipliers
        aim = stage.rows + slacks + jnp.where(row_kinds(jacobian.gains)[0], aim, 0.0)
        forces = row_weights(jacobian.gains, stage.point) * aim
        return -(gradient + transposed(program, jacobian, forces)) * free, forces

    def use(index: Array, reach: Array, windows: Array, forces: Array) -> tuple[Array, Any]:
        stage, jacobian, gradient, leads = row(linear, index)
        (_, slacks, multipliers, _), bounds = stage.point, row_kinds(jacobian.gains)[0]
        moved = times(program, jacobian, windows)
        following = forces + row_weights(jacobian.gains, stage.point) * moved
        by_y = following - multipliers
        by_s = jnp.where(bounds, SOFTNESS * following - stage.rows - moved - slacks, 0.0)
        falls = [jnp.where(bounds, -dx / x, 0.0) for dx, x in ((by_s, slacks), (by_y, multipliers))]
        *sums, first, second, most = _reduced(
            [by_s * multipliers, slacks * by_y, by_s * by_y], [*falls, jnp.abs(multipliers)]
        )
        stride = jnp.abs(program.log_duration(windows))
        descent = jnp.sum(gradient * windows, axis=1)
        own = jnp.stack([*sums, descent, first, second, stride, most])
        own = jnp.where(np.arange(len(own)) < 4, own.sum(axis=1), own.max(axis=1))
        by_copies = leads + (windows[:, None] @ jacobian.vectors).reshape(leads.shape)
        return _merged(reach, own, 4), (
            stage,
            Point(windows, by_s, by_y, by_copies),
            moved,
            descent,
        )

    return program.band.solve((factors, last), count, right, use, jnp.zeros(8), tables)
