"""From a problem to a judged motion: in closed form or by the solver, and after braking."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxkin.planning.control import either, repeat
from jaxkin.planning.direct.braking import braked, joined
from jaxkin.planning.direct.moves import direct_move
from jaxkin.planning.faults import PlanStatus, fault_if, first_fault
from jaxkin.planning.guess.start import Guess, cold_guess
from jaxkin.planning.guess.warm import Previous, remainder, warm_guess
from jaxkin.planning.optimise.optimum import Optimum, optimise, with_derivatives
from jaxkin.planning.padding import chosen
from jaxkin.planning.problem import Problem
from jaxkin.planning.request.request import Route
from jaxkin.planning.verify.verdict import Timing, Verdict, judge
from jaxkin.runtime.binding.host import is_traced, on_host
from jaxkin.runtime.binding.stages import stage


def solve(problem: Problem, previous: Previous | None, route: Route) -> Verdict:
    """The best motion that is found."""
    if route.brake:
        braking, onward = braked(problem)
        return joined(
            problem, braking, solve(onward, previous, dataclasses.replace(route, brake=False))
        )
    earlier = None if previous is None else remainder(problem, previous)
    if problem.quantities.smoothest is None:
        verdict = _shortest(problem, earlier, route)
    else:
        verdict = _on_time(problem, earlier, route)
    if earlier is None or problem.quantities.costs:
        return verdict
    return _unless(
        ~on_host(earlier[1])[1], verdict, lambda: _no_longer(problem, verdict, earlier[0])
    )


def _unless(good: Array, verdict: Verdict, other: Callable[[], Verdict]) -> Verdict:
    """The verdict if it is `good`, and otherwise another, which is found only then."""
    if not is_traced(good):
        return verdict if good else other()
    other = jax.jit(other, inline=True)
    spans = max(len(x.timing.spline.jets) for x in (verdict, other.eval_shape()))
    return jax.lax.cond(good, lambda: verdict.padded(spans), lambda: other().padded(spans))


def _shortest(problem: Problem, earlier: Any, route: Route) -> Verdict:
    quantities = problem.quantities
    joints_alone = not (quantities.scalars or quantities.vectors or quantities.costs)
    single = route.single and problem.path is None
    if not (single and joints_alone and problem.order in (2, 3)):
        return _optimised(problem, earlier, route)
    verdict = direct_move(problem)
    # The closed form knows nothing of position limits, which only a moving end can overshoot.
    if not (route.moving and quantities.named("position").any()):
        return verdict
    return _unless(
        on_host(verdict.fault).none, verdict, lambda: _optimised(problem, earlier, route)
    )


def _optimised(given: Problem, earlier: Any, route: Route) -> Verdict:
    """The optimum from the first guess that leads to one: the earlier plan if it is near, a brisk
    guess, and a cautious one."""
    traced = is_traced(given)
    problem = jax.lax.stop_gradient(given) if traced else given

    def attempt(index: Any) -> tuple[Any, Any, Optimum]:
        def cold() -> Guess:
            return cold_guess(problem, index == 2, route.moving)

        guess = (
            cold()
            if earlier is None
            else either(index == 0, lambda: warm_guess(problem, earlier[0]), cold)
        )
        found = optimise(problem, guess, index)
        status, optimal = on_host((found.verdict.fault.status, found.verdict.optimal))
        going = (status != PlanStatus.OK.value) & (status != PlanStatus.BLOCKED.value)
        # An earlier plan may lead the solver astray, as when an obstacle has moved into its way.
        going |= (index == 0) & ~optimal
        return going & (index < 2), index + 1, found

    first = np.ones((), int) if earlier is None else 1 - on_host(earlier[1])[0].astype(int)
    found = repeat(attempt, first, traced)
    return with_derivatives(given, found) if traced else found.verdict


def _on_time(problem: Problem, earlier: Any, route: Route) -> Verdict:
    """The smoothest motion. Where its spline is too coarse for a duration barely above the
    shortest, the shortest motion is slowed to it."""
    verdict = _optimised(problem, earlier, route)

    def slowed() -> Verdict:
        return _slowed(problem, verdict, _shortest(_untimed(problem), None, route))

    return _unless(_settled(problem, verdict), verdict, slowed)


_untimed = stage(Problem.untimed)


@stage
def _settled(problem: Problem, verdict: Verdict) -> Array:
    """Whether the shortest motion would tell nothing more."""
    positional = jnp.append(problem.quantities.orders == 0, False)[verdict.fault.detail]
    exceeded = verdict.fault.status == PlanStatus.LIMIT_EXCEEDED
    return (
        ~exceeded
        | (positional & problem.quantities.scales_with_time)
        | (jnp.sum(problem.schedule.due > 0) > 1)
    )


@stage
def _slowed(problem: Problem, failed: Verdict, shortest: Verdict) -> Verdict:
    seconds, waits = problem.schedule.due[problem.schedule.used - 1], problem.schedule.waits.sum()
    least = shortest.timing.duration
    verdict = judge(problem, shortest.timing.slowed(seconds / least), jnp.zeros((), bool))[0]
    too_short = shortest.ok & (least > seconds)
    mended = shortest.ok & verdict.ok & ~problem.rates.any()
    fault = first_fault(
        fault_if(too_short, PlanStatus.TIMING_NOT_MET, 0, 0, least + waits, seconds + waits),
        failed.fault._replace(status=failed.fault.status * ~mended),
    )
    record = dataclasses.replace(verdict.record, prices=verdict.record.prices * np.nan)
    return verdict._replace(
        record=chosen(too_short, shortest.record, chosen(mended, record, failed.record)),
        fault=fault,
        iterations=failed.iterations + shortest.iterations,
        gap=verdict.gap * np.nan,
    )


@stage
def _no_longer(problem: Problem, found: Verdict, remaining: Timing) -> Verdict:
    """What remains of the earlier plan, if it keeps the limits and nothing shorter was found."""
    rest, length = judge(problem, remaining, jnp.zeros((), bool))[0], found.timing.duration
    # The optimum that was found is all but as long, and gives the duration its slope.
    slope = jnp.where(found.ok, length - jax.lax.stop_gradient(length), 0.0)
    rest = rest._replace(
        timing=remaining._replace(duration=remaining.duration + slope),
        record=dataclasses.replace(
            rest.record, prices=jnp.where(found.ok, found.record.prices, np.nan)
        ),
        iterations=found.iterations,
        gap=jnp.where(found.ok, found.gap, np.nan),
        optimal=jnp.zeros((), bool),
    )
    spans = max(len(x.timing.spline.jets) for x in (found, rest))
    keep = rest.ok & ~(found.ok & (length <= remaining.duration))
    return chosen(keep, rest.padded(spans), found.padded(spans))
