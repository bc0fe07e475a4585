"""An arm's postures at the waypoints of its frame: within the limits, and near each other.

A redundant arm's postures are then moved along their self-motions, to where the motion is best.

For that they become variables of the program, held by stiff springs across the self-motions and by
weak ones along them. The weak ones are made stiffer after a step that gained nothing.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxkin.kinematics.inverse import goal_of, starts_without_guess
from jaxkin.kinematics.structure import Structure, structure_of
from jaxkin.planning.clearance import clear_for, clearances
from jaxkin.planning.control import differentiated_as, either, repeat
from jaxkin.planning.guess.start import Guess, cold_guess
from jaxkin.planning.guess.warm import Previous, remainder, warm_guess
from jaxkin.planning.optimise.optimum import Optimum, optimise, with_derivatives
from jaxkin.planning.padding import chosen, row, sweep
from jaxkin.planning.posing import Posed
from jaxkin.planning.problem import Problem
from jaxkin.planning.request.request import Request, Route
from jaxkin.planning.request.targets import Space
from jaxkin.runtime.binding.host import is_traced, on_host
from jaxkin.runtime.binding.stages import stage

Postures = Float[Array, "waypoints coordinates"]

# What a shift of one radian costs, as a share of the objective: off the self-motions, and along
# them. The latter grows fourfold whenever a step proves too long for their curvature.
ACROSS, ALONG = 1e4, 0.02
# The postures stay once a step would gain less than this share, or after so many steps.
LEAST_GAIN, MOST_STEPS = 2e-3, 8


class Arm(eqx.Module):
    """A request as far as postures go.

    Attributes:
        space: its mechanism has the request's position limits, and else its own.
        free: the waypoints whose posture may be chosen.
    """

    space: Space
    problem: Problem
    targets: Array
    free: Bool[Array, " waypoints"]
    structure: Structure

    def near(self, targets: Array, references: Postures) -> Postures:
        """For each target a posture within the limits, sought around its reference; or NaN."""

        def one(target: Array, reference: Array) -> Array:
            around = eqx.tree_at(lambda own: own.mechanism.reference, self.space, reference)
            motion = around.place(target, None)
            return jnp.where(motion.within_limits, motion.coordinates[0], np.nan)

        return jax.vmap(one)(targets, references)

    def settled(self, postures: Postures, given: Postures) -> Postures:
        """With the `given` ones where there is no choice, and the last one to the capacity."""
        postures = jnp.where(self.free[:, None], postures, given)
        index, last = np.arange(len(postures)), self.problem.schedule.used - 1
        return postures[jnp.where(index < last, index, 0 if self.problem.periodic else last)]

    def moved_to(self, stops: Array, postures: Postures) -> Postures:
        """The postures next to those with these active coordinates."""
        references = postures.at[:, np.array(self.structure.topology.active)].set(stops)
        return self.settled(self.near(self.targets, references), postures)

    def length(self, postures: Postures) -> Array:
        """The way of the coordinate that goes furthest on each leg; infinite beyond the limits, or
        without the clearance of the legs on both sides."""
        lower, upper = self.space.mechanism.position_limits.T
        legs = jnp.abs(jnp.diff(self.space.active(postures), axis=0)) / self.problem.units
        within = jnp.all((lower <= postures) & (postures <= upper))
        if clearances(self.problem.quantities):
            within &= self.are_clear(postures)
        return jnp.where(within, legs.max(axis=1).sum(), np.inf)

    def are_clear(self, postures: Postures) -> Bool[Array, ""]:
        """Whether each keeps the clearances of the leg before it and of the leg after it."""
        problem, index = self.problem, np.arange(len(postures))
        legs = jnp.clip(np.append(index - 1, index), 0, problem.schedule.used - 2)
        twice = jnp.tile(postures, (2, 1))
        _, times = clear_for(problem.mechanism, problem.quantities, twice, 0 * twice, legs, 0.0)
        return jnp.all(times > 0)

    def through(self, postures: Postures, along: Array | None) -> Problem:
        """With the weight `along`, the free postures may shift along their self-motions."""
        posed, units = self.targets.ndim == 3, self.problem.units
        springs = jnp.zeros((len(postures), 3 + 3 * posed + len(units), len(units)))
        if along is not None:
            across = np.sqrt(ACROSS) * self.space.jacobian(postures, posed)
            own = jnp.tile(jnp.diag(jnp.sqrt(along) / units), (len(postures), 1, 1))
            unknown = np.isin(self.structure.topology.active, self.structure.unknown)
            springs = jnp.hstack([across, own]) * (self.free[:, None, None] & unknown & (along > 0))
        return dataclasses.replace(self.problem, stops=self.space.active(postures), springs=springs)


def with_postures(
    request: Request,
    pose_at: Callable[[Postures | None], Posed],
    previous: Previous | None,
    route: Route,
) -> Posed:
    """The problem whose postures each continue the last, unless others are needed or better."""
    posed, space = pose_at(None), request.space
    if posed.reached is None:
        return posed
    assert space.frame is not None
    point = np.zeros(3) if space.point is None else space.point
    frame, topology = space.mechanism.frames.index(space.frame), space.mechanism.topology
    goal = goal_of(space.mechanism, frame, None if posed.reached[0].ndim == 3 else point)
    structure = structure_of(topology, goal)
    if space.guess is not None and not structure.redundancy:
        return posed
    arm, postures, usable = _arm(request, posed, structure)

    def searched() -> Posed:
        best, found = _nearest(arm, postures)
        return either(found, lambda: pose_at(best), lambda: posed)

    if not structure.redundancy:
        return either(usable, lambda: posed, searched)
    kept = on_host(usable) & (space.guess is not None)
    postures, found = either(kept, lambda: (postures, usable), lambda: _nearest(arm, postures))
    wanted = on_host(found) & (not route.brake)
    if previous is not None:
        postures, same = _as_before(arm, postures, previous)
        wanted &= ~on_host(same)
    postures = either(wanted, lambda: _improved(arm, postures), lambda: postures)
    posed = either(found, lambda: pose_at(postures), lambda: posed)
    # With idle springs, the solver's program is the one that has been compiled already.
    problem = dataclasses.replace(posed.problem, springs=_through(arm, postures, None).springs)
    if is_traced(problem) and not route.brake:
        stops = differentiated_as(problem.stops, problem, (arm, postures), function=_best_stops)
        problem = dataclasses.replace(problem, stops=stops)
    return posed._replace(problem=problem)


def _best_stops(problem: Problem, choice: tuple[Arm, Postures]) -> Array:
    """The stops if they are free to shift. Only the derivatives are wanted: the best posture is
    often where two joints take equally long, and it moves so that they still do."""
    arm, postures = choice
    loose = dataclasses.replace(problem, springs=arm.through(postures, jnp.ones(())).springs)
    fixed = jax.lax.stop_gradient(loose)
    found = optimise(fixed, _brisk_guess(fixed), np.ones((), int))
    spline, times, _ = with_derivatives(loose, found).timing
    return spline(times, 0)[:, 0]


_through = stage(Arm.through)


def _brisk_guess(problem: Problem) -> Guess:
    return cold_guess(problem, np.zeros((), bool))  # type: ignore[arg-type]


@stage
def _arm(request: Request, posed: Posed, structure: Structure) -> tuple[Arm, Postures, Array]:
    """Also the postures so far, and whether they are all within the limits."""
    space, problem, (targets, postures) = jax.lax.stop_gradient(
        (request.space, posed.problem, posed.reached)
    )
    active, limits = np.array(space.mechanism.topology.active), space.mechanism.position_limits
    asked = jnp.stack(problem.quantities.joint_bounds(len(active)), axis=-1)[0]
    limits = limits.at[active].set(jnp.where(jnp.isfinite(asked), asked, limits[active]))
    space = eqx.tree_at(lambda own: own.mechanism.position_limits, space, limits)
    # A guess says where the arm is, and rates are those of one posture.
    index, moving = np.arange(len(targets)), request.given_rows > 0
    first = moving[0] | (space.guess is not None)
    free = ~((index == 0) & first) & ~((index >= problem.schedule.used - 1) & moving[1])
    arm = Arm(space, problem, targets, free, structure)
    return arm, postures, jnp.isfinite(arm.length(postures))


@stage
def _nearest(arm: Arm, given: Postures) -> tuple[Postures, Array]:
    """Of the `given` postures and of chains from many starts, those that are nearest together.

    Also whether any are within the limits.
    """
    starts = starts_without_guess(arm.structure, arm.space.mechanism)
    if clearances(arm.problem.quantities):
        # The postures next to a first one that is given may well collide.
        starts = jnp.vstack([given[:1], starts])
    else:
        starts = jnp.where(arm.free[0], starts, given[0]) if arm.space.guess is None else given[:1]

    def step(index: Array, last: Postures) -> tuple[Postures, Postures]:
        target = row(arm.targets, index)
        found = arm.near(jnp.broadcast_to(target, (len(last), *target.shape)), last)
        return found, found

    chains = sweep(step, arm.problem.schedule.used, starts, len(given))[1]
    chains = jnp.vstack([given[None], jax.vmap(arm.settled, (1, None))(chains, given)])
    lengths = jax.vmap(arm.length)(chains)
    return chains[jnp.argmin(lengths)], jnp.isfinite(lengths.min())


@stage
def _as_before(arm: Arm, given: Postures, previous: Previous) -> tuple[Postures, Array]:
    """The earlier plan's postures if it is near, and whether it meets the request as it is."""
    earlier = remainder(arm.through(given, None), previous)[0]
    postures = arm.moved_to(earlier.spline(earlier.times, 0)[:, 0], given)
    near, same = remainder(arm.through(postures, None), previous)[1] & ~jnp.isnan(postures).any()
    return jnp.where(near, postures, given), same


class _Round(NamedTuple):
    """The solves take turns: through the `trial` postures, and with the `best` free to shift."""

    number: Any
    trial: Postures
    best: Postures
    least: Any
    along: Any


def _improved(arm: Arm, postures: Postures) -> Postures:
    """By a trust-region method. The solver shifts the postures along the tangents of their
    self-motions. They are then brought back to the targets, and kept if the motion is better."""

    def step(state: tuple[_Round, Problem, Guess]) -> tuple[Any, Any, Postures]:
        now, problem, guess = state
        found = optimise(problem, guess, (on_host(now.number) == 0).astype(int))
        going, now, problem, guess = _following(arm, now, found)
        return going, (now, problem, guess), now.best

    problem = _through(arm, postures, None)
    first = _Round(np.zeros((), int), postures, postures, np.array(np.inf), np.array(ALONG / 4))
    return repeat(step, (first, problem, _brisk_guess(problem)), is_traced(arm))


@stage
def _following(arm: Arm, now: _Round, found: Optimum) -> tuple[Array, _Round, Problem, Guess]:
    timing, shifted = found.verdict.timing, now.number % 2 == 1
    cost = jnp.where(found.verdict.ok, found.solution.scale, np.inf)
    better = cost < now.least
    best, least = chosen(better & ~shifted, (now.trial, cost), (now.best, now.least))
    along = now.along * jnp.where(shifted | (better & (now.number > 0)), 1, 4)
    trial = jnp.where(shifted, arm.moved_to(timing.spline(timing.times, 0)[:, 0], best), best)
    going = ~shifted | (cost < (1 - LEAST_GAIN) * now.least)
    going &= (now.number < 2 * MOST_STEPS) & jnp.isfinite(timing.duration + trial.sum())
    problem = arm.through(trial, along * ~shifted)
    following = _Round(now.number + 1, trial, best, least, along)
    return going & (timing.duration > 0), following, problem, warm_guess(problem, timing)
