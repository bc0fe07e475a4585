"""A primal-dual interior-point method, with Mehrotra's predictor and corrector.

For the cost f and the rows c ≤ 0, with slacks s and multipliers y, each iteration takes a damped
Gauss-Newton step on

    ∇f + Jᵀ y = 0,      c + s = δ y,      s y = μ.

Each limited vector has a copy that stays in the unit ball, at which its row is linearised, so a
step that misses the vector leaves a linear residual, as for any other row.

An equality is a row without a slack. The small δ keeps the step defined where the rows contradict
each other. The iterations then lead to the least squared violation, whose multipliers tell which
limits conflict. The cost is divided by its own size, so the gap is a share of the objective.

The gap adds up the complementarity, the rows' residuals and the descent that the next step
predicts.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxkin.planning.optimise import newton
from jaxkin.planning.optimise.banded import Factor
from jaxkin.planning.optimise.blocks import Block, Known
from jaxkin.planning.optimise.newton import GAP, Outcome, Point, Reach, Stage, State, Totals
from jaxkin.planning.optimise.transcription import LEEWAY, Transcription
from jaxkin.planning.padding import blank, chosen, row
from jaxkin.runtime.binding.stages import stage

# No step changes a log duration by more.
LONGEST_STEP = 0.5
# μ falls to no less than these shares of itself, and of what the residuals are worth.
LEAST_CENTRING, BEHIND_RESIDUALS = 0.05, 0.6
# To end within the limits, the damping grows by the first factor once the gap is closed, and by the
# second for up to so many steps once the iterations are spent.
CLOSING, SPENT, LAST_STEPS = 30.0, 1.25, 60
# What that has added is not handed on to a later solve, which starts with at most this damping.
RESTING_DAMPING = 0.1
# Limits that would allow a motion this many times quicker than the first guess do not bound it.
UNBOUNDED = 1e6


class Solution(NamedTuple):
    """Where the solver is.

    Attributes:
        scale: the size of the cost, by which it is divided.
        gap: the share of the objective that is estimated to be left to gain.
    """

    point: Point
    damping: Float[Array, "stages blocks"]
    known: Known
    scale: Float[Array, ""]
    gap: Float[Array, ""]
    iterations: Int[Array, ""]
    outcome: Int[Array, ""]

    @property
    def near_optimum(self) -> Array:
        """Whether the multipliers are those of an optimum, to within the gap."""
        return (self.outcome == Outcome.OPTIMAL) | (self.outcome == Outcome.EXHAUSTED)


def init(program: Transcription, blocks: Block, count: Array, first: Solution) -> State:
    """A state that stands at `first`, with its tables allocated."""
    band, capacity, rows = program.band, len(blocks.free), jnp.zeros_like(first.point.slacks)
    standing = (
        Stage(first.point, rows, first.damping, first.known, jnp.zeros((*first.damping.shape, 2))),
        blank(first.point),
        rows,
        0 * first.damping,
    )
    state = State(
        step=None,
        lengths=jnp.zeros(2),
        target=jnp.zeros(()),
        haste=jnp.zeros(()),
        work=None,
        feasible=None,
        scale=first.scale,
        gap=first.gap * (count > 0),
        iterations=first.iterations,
        outcome=jnp.where(count > 0, Outcome.RUNNING.value, Outcome.OPTIMAL.value).astype(int),
    )
    own = row((blocks, standing), 0)
    linear = newton.arrive.eval_shape(program, *own, state, jnp.ones(()), jnp.zeros(2))[0]
    factor = Factor(jnp.zeros((band.own, band.own)), jnp.zeros((band.rest, band.own)))
    factors = blank((linear, factor), capacity), jnp.zeros((band.join, band.join))
    work = factors, (jnp.zeros((capacity, band.own)), rows)
    return state._replace(step=standing, work=work, feasible=(count < 0, first.point.windows))


def step(
    program: Transcription, blocks: Block, count: Array, rows: Array, state: State, start: Array
) -> tuple[State, Totals, Reach]:
    """Take the pending step, and find the next: a predictor, and then its corrector.

    `rows` is the number of inequalities.
    """
    state, totals = newton.accept(program, blocks, count, state, start.at[0].divide(rows))
    products = totals.complementarity

    def phase(_: Array, carry: Any) -> Any:
        tables, target, lengths, _ = carry
        weight = lengths.prod()
        found, tables = newton.direction(program, blocks, count, state, tables, target, weight)
        reach = Reach(*found)
        a, b = lengths = 1 / jnp.maximum(found[4:6] / newton.TO_BOUNDARY, 1.0)
        change = a * reach.by_slacks + b * reach.by_multipliers + a * b * reach.by_both
        centring = jnp.clip((1 + change / products) ** 2, LEAST_CENTRING, 1.0)
        # The barrier waits for the rows' residual, and for the descent that is still to come.
        residual = jnp.minimum(BEHIND_RESIDUALS * totals.residual, products)
        descent = BEHIND_RESIDUALS * jnp.minimum(-reach.descent - products / 2, 1.0)
        aim = jnp.nanmax(jnp.array([centring * products, residual, descent, GAP / 2]))
        return tables, aim / rows, lengths, found

    predictor = (state.work[1], state.step), 0.0, jnp.zeros(2), jnp.zeros(8)
    (forward, following), target, lengths, found = jax.lax.fori_loop(0, 2, phase, predictor)
    reach = Reach(*found)
    gap = products + totals.residual + jnp.abs(reach.descent)
    kept = (totals.violation < LEEWAY) & (state.outcome == Outcome.RUNNING)
    spent = state.iterations >= program.problem.iterations
    state = state._replace(
        step=following,
        lengths=jnp.array([jnp.minimum(lengths[0], LONGEST_STEP / reach.stride), 1.0]),
        target=target,
        haste=jnp.where(gap < GAP, CLOSING, spent * SPENT),
        work=(state.work[0], forward),
        feasible=chosen(kept, (kept, following[0].point.windows), state.feasible),
        scale=totals.size,
        gap=gap,
        iterations=state.iterations + 1,
    )
    return state, totals, reach


def terminate(state: State, totals: Totals, reach: Reach, most: Array, seconds: Array) -> Array:
    """The outcome so far, if the solver has `most` iterations and began with so many seconds."""
    feasible = totals.violation < LEEWAY
    # δ y is the violation that even the linearised rows cannot avoid.
    conflict = newton.SOFTNESS * reach.multiplier
    endings = {
        Outcome.STALLED: state.outcome != Outcome.RUNNING,
        Outcome.OPTIMAL: feasible & (state.gap < GAP),
        Outcome.INFEASIBLE: (conflict > 10 * LEEWAY) & (10 * conflict > totals.violation),
        Outcome.UNBOUNDED: totals.duration < seconds / UNBOUNDED,
        Outcome.EXHAUSTED: state.iterations > most + LAST_STEPS * ~feasible,
    }
    outcome = jnp.asarray(Outcome.RUNNING.value, int)
    for own, holds in reversed(endings.items()):
        outcome = jnp.where(holds, own.value, outcome)
    return outcome


@functools.partial(stage, optimised=True)
def solve(
    program: Transcription, blocks: Block, count: Array, first: Solution, start: Array
) -> Solution:
    """Iterate from `first` on the first `count` stages.

    `start` is the gap for which to choose the multipliers, and the least slack. Multipliers that
    are larger already are kept.
    """
    gains = jax.vmap(jax.vmap(program.row_gains))(blocks)[:-1]
    bounds = sum(jnp.sum(x != 0, axis=range(1, x.ndim)) for x in gains)
    rows = jnp.maximum(jnp.sum(bounds * (jnp.arange(len(blocks.free)) < count)), 1)
    most = jnp.maximum(first.iterations, program.problem.iterations)

    def duration(windows: Array) -> Array:
        return jnp.exp(program.log_duration(windows)).sum(1) @ (jnp.arange(len(windows)) < count)

    def iterate(state: State) -> State:
        fresh = start * (state.iterations == first.iterations)
        state, totals, reach = step(program, blocks, count, rows, state, fresh)
        return state._replace(outcome=terminate(state, totals, reach, most, seconds))

    seconds, state = duration(first.point.windows), init(program, blocks, count, first)
    state = jax.lax.while_loop(lambda own: own.outcome == Outcome.RUNNING, iterate, state)
    # An ending outside the limits falls back on the last motion within them, which may be longer.
    (point, _, damping, known, _), (kept, windows) = state.step[0], state.feasible
    windows = jnp.where(kept | (state.outcome == Outcome.STALLED), windows, point.windows)
    gap = state.gap + jnp.fmax(duration(windows) / duration(point.windows) - 1, 0.0)
    point, damping = point._replace(windows=windows), jnp.minimum(damping, RESTING_DAMPING)
    return Solution(point, damping, known, state.scale, gap, state.iterations, state.outcome)
