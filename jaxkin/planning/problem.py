"""A request as arrays: where the motion goes, when, and how its quantities are read."""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxkin.kinematics.forward import forward
from jaxkin.kinematics.motion import Motion
from jaxkin.kinematics.status import Status
from jaxkin.model.mechanism import Mechanism
from jaxkin.planning.conveyor import Conveyor
from jaxkin.planning.padding import row, sweep
from jaxkin.planning.splines import Spline, on_path
from jaxkin.planning.terms import Context, Instants, Quantities, Term

# A quantity that is free on a leg is this far from its bound there.
FAR = 1e30


class Reading(NamedTuple):
    """The values of some terms at samples, and the motion that they were read from, if any
    needs it. A sample that failed keeps its guess."""

    values: Float[Array, "samples values"]
    configurations: Float[Array, "samples coordinates"]
    status: Int[Array, " samples"]
    motion: Motion | None


class Schedule(NamedTuple):
    """For each waypoint. The last of those that are `used` is repeated to the capacity.

    Attributes:
        rests: whether the motion stops there, and `waits` for how many seconds.
        due: the seconds of motion, without dwells, after which it is reached. NaN if not given.
    """

    used: Int[Array, ""]
    rests: Bool[Array, " waypoints"]
    waits: Float[Array, " waypoints"]
    due: Float[Array, " waypoints"]


class Problem(eqx.Module):
    """The motion is a curve in time: of the active coordinates, or of the place on a fixed path.

    Attributes:
        stops: the curve's values at the waypoints.
        path: the active coordinates over the place, which runs from 0 to 1.
        configurations: all coordinates of a closed mechanism, at the waypoints or at the start of
            each span of the path. An open chain has no columns here.
        rates: the curve's derivatives from 1 to K - 1 at the start and at the end.
        smoothing: 1 to minimise `quantities.smoothest`, and 0 to minimise the time.
        spans: as the user asks, or 0. `iterations` is the most that the solver may take.
        springs: if given, a stop may shift by d at the cost |S d|², as a share of the objective.
            A variable whose column of S is zero stays where it is.
    """

    mechanism: Mechanism
    quantities: Quantities
    schedule: Schedule
    stops: Float[Array, "waypoints variables"]
    path: Spline | None
    configurations: Float[Array, "count coordinates"]
    rates: Float[Array, "2 K-1 variables"]
    smoothing: Float[Array, ""]
    spans: Int[Array, ""]
    iterations: Int[Array, ""]
    periodic: bool = eqx.field(static=True)
    springs: Float[Array, "waypoints rows variables"] | None = None
    conveyor: Conveyor | None = None

    @property
    def order(self) -> int:
        return self.quantities.order

    @property
    def size(self) -> int:
        return self.stops.shape[1]

    @property
    def units(self) -> Float[Array, " variables"]:
        return active_units(self.mechanism) if self.path is None else jnp.ones(1)

    @property
    def marks(self) -> Bool[Array, " waypoints"]:
        """The waypoints that the motion must meet at a knot: on a path, those with a condition."""
        index, (count, rests, _, due) = jnp.arange(len(self.stops)), self.schedule
        asked = (index == 0) | (index == count - 1) | rests | ~jnp.isnan(due)
        asked |= self.quantities.breaks
        return (index < count) & (asked | (self.path is None))

    @property
    def riding(self) -> Bool[Array, " waypoints"]:
        """The waypoints that ride a conveyor. Their `stops` are where they first are in reach."""
        none = jnp.zeros(len(self.stops), bool)
        return none if self.conveyor is None else self.conveyor.belts.riders >= 0

    @property
    def timed(self) -> Bool[Array, ""]:
        return ~jnp.isnan(self.schedule.due).all()

    @property
    def from_rest(self) -> Bool[Array, ""]:
        """Whether nothing but the limits sets the pace, so that any slower one would do too."""
        return ~self.rates.any() & ~self.timed & (self.conveyor is None)

    @property
    def goes_nowhere(self) -> Bool[Array, ""]:
        """Whether it is to stay where it starts. A path may move by what rounding leaves."""
        if self.path is None:
            return jnp.all(self.stops == self.stops[0]) & ~self.rates.any() & ~self.riding.any()
        sizes = jnp.abs(self.path.jets[:, :2]).max(axis=(0, 2))
        return sizes[1] <= 1e-12 * sizes[0]

    def instants(self, curve: Float[Array, "samples K+1 variables"], context: Context) -> Instants:
        q, frames, guess = on_path(self.path, curve), self.quantities.frames, context.guess
        motion = None
        if frames is not None:
            motion = forward(self.mechanism, q, frames, guess if guess.size else None)
        return Instants(self.mechanism, q, motion, frames or (), context)

    def read(self, terms: list[Term], curve: Array, context: Context) -> Reading:
        instants, guess = self.instants(curve, context), context.guess
        values = jnp.hstack([curve[:, 0, :0], *(term(instants) for term in terms)])
        status = jnp.zeros(len(curve), int)
        if (motion := instants.motion) is not None:
            lost = motion.ok & jnp.isnan(values).any(axis=1)
            status = jnp.where(lost, Status.SINGULAR.value, motion.status).astype(int)
            if guess.size:
                guess = jnp.where(motion.ok[:, None], motion.coordinates[:, 0], guess)
        return Reading(values, jax.lax.stop_gradient(guess), status, motion)

    def components(self, curve: Array, context: Context) -> Reading:
        """Every limited quantity, with three components for each vector.

        On a leg where it is free, a rate is zero, and any other is far from its bound.
        """
        quantities, owners = self.quantities, self.component_owners
        terms = [quantities.joints, *quantities.scalars, *quantities.vectors]
        reading = self.read(terms, curve, context)
        if quantities.stretches is None:
            return reading
        factors = quantities.stretches.factors[context.leg][:, owners]
        free = -FAR * (quantities.sides * (quantities.orders == 0))[owners]
        return reading._replace(values=jnp.where(factors > 0, reading.values * factors, free))

    def measure(self, curve: Array, context: Context) -> Reading:
        """Every limited quantity, with the norm of each vector."""
        reading = self.components(curve, context)
        return reading._replace(values=self.with_norms(reading.values))

    def with_norms(self, components: Array) -> Array:
        scalars, vectors = jnp.split(components, [self.quantities.scalar_count], axis=-1)
        squares = vectors[..., ::3] ** 2 + vectors[..., 1::3] ** 2 + vectors[..., 2::3] ** 2
        norms = jnp.sqrt(jnp.where(squares == 0, 1.0, squares)) * (squares != 0)
        return jnp.concatenate([scalars, norms], axis=-1)

    @property
    def component_owners(self) -> np.ndarray:
        rows = np.arange(len(self.quantities.labels))
        return np.repeat(rows, np.where(rows < self.quantities.scalar_count, 1, 3))

    def guesses(self, places: Float[Array, "samples variables"], waypoints: Array) -> Array:
        """Configurations from which to assemble places that come after these waypoints."""
        if self.path is None or not self.configurations.size:
            return self.configurations[waypoints]
        return self.configurations[self.path.span_at(places[:, 0])]

    def context(self, places: Float[Array, "samples variables"], waypoints: Array) -> Context:
        """For places that come after these waypoints, with friction as it is."""
        creep = jnp.zeros((len(places), len(self.mechanism.active)))
        return Context(self.guesses(places, waypoints), waypoints, creep)

    def creep(self, jets: Float[Array, "samples rows variables"]) -> Float[Array, " active"]:
        """By how much each active coordinate's speed changes over samples that follow each other,
        plus a share of the others' changes and speeds."""
        units = active_units(self.mechanism)
        if not self.quantities.counts_friction:
            return 0 * units
        speeds = on_path(*jax.lax.stop_gradient((self.path, jets[:, :2])))[:, 1] / units
        changes = jnp.abs(jnp.diff(speeds, axis=0)).sum(axis=0)
        return units * (changes + 0.1 * changes.max() + 0.01 * jnp.abs(speeds).max() + 1e-50)

    def untimed(self) -> "Problem":
        """The request for the shortest motion."""
        schedule = self.schedule._replace(due=jnp.full_like(self.schedule.due, np.nan))
        return dataclasses.replace(self, schedule=schedule, smoothing=jnp.zeros(()))


def active_units(mechanism: Mechanism) -> Float[Array, " active"]:
    """A typical size of each active coordinate, which makes lengths and angles comparable."""
    slides = np.array(mechanism.topology.slides)[list(mechanism.topology.active)]
    return jnp.where(slides, jax.lax.stop_gradient(mechanism.length_scale), 1.0)


def assembled(
    mechanism: Mechanism, q: Float[Array, "samples active"], count: Array, start: Array
) -> tuple[Float[Array, "samples coordinates"], Int[Array, " samples"]]:
    """The configurations that straight lines through `q` lead to, and their statuses."""
    if not mechanism.topology.closures:
        return jnp.zeros((len(q), 0)), jnp.zeros(len(q), int)
    mechanism, q, start = jax.lax.stop_gradient((mechanism, q, start))

    def step(index: Array, guess: Array) -> tuple[Array, tuple[Array, Array]]:
        motion = forward(mechanism, row(q, index)[None], (), guess)
        guess = jnp.where(motion.ok, motion.coordinates[0], guess)
        return guess, (guess, motion.status.astype(int))

    last, (found, status) = sweep(step, count, start, len(q))
    return jnp.where((jnp.arange(len(q)) < count)[:, None], found, last), status
