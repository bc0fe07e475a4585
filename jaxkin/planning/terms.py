"""What each limit or cost reads from an instant of the motion, and the table of all of them."""

from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxkin.kinematics.motion import Motion
from jaxkin.model.mechanism import Mechanism

Kind = Literal["magnitude", "norm", "upper", "lower"]
# The quantities of a drive. The first two bound its effort at each instant.
EFFORT, CURVE, RMS, RATE = OF_DRIVES = "effort", "effort curve", "effort rms", "effort rate"
CLEARANCE = "clearance"


class Label(NamedTuple):
    """What a limited quantity is. Slowing a motion by k divides it by k ** order.

    Of an effort, that holds for the part that inertia causes, but not for gravity's.
    """

    subject: str
    quantity: str
    order: int
    unit: str
    kind: Kind


class Context(NamedTuple):
    """What the terms must know of each sample, beside its jet.

    Attributes:
        guess: a configuration from which a closed mechanism is assembled.
        leg: the entry of the schedule that the sample comes after.
        creep: the speeds up to which friction's sign is in doubt. At 0 it is known, and jumps.
        interval: for the solver, the seconds to the further of the samples beside it.
    """

    guess: Float[Array, "samples coordinates"]
    leg: Int[Array, " samples"]
    creep: Float[Array, "samples active"]
    interval: Any = None


class Instants(NamedTuple):
    """Samples of a motion. `motion` has the `frames`, and is None if no term needs the engine."""

    mechanism: Mechanism
    q: Float[Array, "samples K+1 active"]
    motion: Motion | None
    frames: tuple[str, ...]
    context: Context

    def of(self, frame: str) -> Motion:
        assert self.motion is not None
        index, motion = self.frames.index(frame), self.motion
        own = motion.pose[:, index], motion.twist[:, index]
        return eqx.tree_at(lambda old: (old.pose, old.twist), motion, own)


class Term(eqx.Module):
    """Some quantities of each instant: numbers, or the three components of each vector."""

    def __call__(self, instants: Instants) -> Float[Array, "samples values"]:
        raise NotImplementedError

    def rough(self) -> "Term":
        """For a first guess: a part at rest, plus one that scales with a power of the time."""
        return self

    def for_solver(self) -> "Term":
        """With a value for each row that the solver has at a sample."""
        return self


class Coordinates(Term):
    """Derivative `orders[i]` of `columns[i]`, among the active coordinates or among all."""

    orders: tuple[int, ...] = eqx.field(static=True)
    columns: tuple[int, ...] = eqx.field(static=True)
    active: bool = eqx.field(static=True)

    def __call__(self, instants: Instants) -> Array:
        jets = instants.q if self.active else instants.motion.coordinates  # type: ignore[union-attr]
        return entries(jets, self.orders, self.columns)


class Condition(Term):
    def __call__(self, instants: Instants) -> Array:
        assert instants.motion is not None
        return instants.motion.condition[:, None]


class Vectors(Term):
    """Derivatives of a frame's point or, without one, of its turning: order 1 is its ω."""

    frame: str = eqx.field(static=True)
    orders: tuple[int, ...] = eqx.field(static=True)
    point: Float[Array, "*legs 3"] | None

    def __call__(self, instants: Instants) -> Array:
        motion = instants.of(self.frame)
        if self.point is None:
            return jnp.hstack([motion.twist[:, n - 1, :3] for n in self.orders])
        jet = motion.point(self.point[instants.context.leg] if self.point.ndim > 1 else self.point)
        return jnp.hstack([jet[:, n] for n in self.orders])


class Function(Term):
    """A user's function, split into the arrays that it holds and the rest. It is zero on the legs
    where it is not `held`."""

    arrays: Any
    rest: tuple[Any, tuple[Any, ...]] = eqx.field(static=True)
    order: int = eqx.field(static=True)
    frame: str | None = eqx.field(static=True)
    point: Float[Array, "*points 3"]
    held: Bool[Array, " legs"] | None

    def arguments(self, instants: Instants) -> list[Array]:
        jets = [instants.q]
        if self.frame is not None:
            place, axis = instants.of(self.frame).point, self.point.ndim - 1
            jets.append(jax.vmap(place, out_axes=2)(self.point) if axis else place(self.point))
        return [jet[:, : self.order + 1] for jet in jets]

    def of(self, arguments: Sequence[Array], legs: Array) -> Float[Array, "samples values"]:
        function = eqx.combine(self.arrays, self.rest[0].unflatten(self.rest[1]))
        values = jax.vmap(lambda *jets: jnp.asarray(function(*jets), float).ravel())(*arguments)
        return values if self.held is None else jnp.where(self.held[legs, None], values, 0.0)

    def __call__(self, instants: Instants) -> Array:
        return self.of(self.arguments(instants), instants.context.leg)


def entries(jets: Array, rows: Sequence[int], columns: Sequence[int]) -> Array:
    flat, index = jets.reshape(len(jets), -1), np.array(rows, int) * jets.shape[2] + columns
    if len(index) and np.all(np.diff(index) == 1):
        return flat[:, int(index[0]) : int(index[-1]) + 1]
    return flat[:, index.astype(int)]


class Stretches(NamedTuple):
    """Where the quantities are limited, if anything holds between two waypoints only.

    Attributes:
        factors: on each quantity before it is compared with its bound, or 0 where it is free.
        breaks: the entries of the schedule at which anything begins or ends.
        ends: the user's waypoints between which each quantity is limited.
    """

    factors: Float[Array, "legs quantities"]
    breaks: Bool[Any, " legs"]
    ends: Int[Any, "quantities 2"]


class Quantities(eqx.Module):
    """The limited quantities, each with a label: those of `joints`, of `scalars`, of `vectors`.

    A quantity's *level* is 1 at its bound. For a rate it is value / bound. For the others it rises
    from 0 to 1 across the `zone` before the bound.

    Attributes:
        order: K, the highest order that anything reads.
        frames: those that the engine is asked for, or None if it is not needed.
        smoothest: what has the least integral of its square, for a given duration.
    """

    labels: tuple[Label, ...] = eqx.field(static=True)
    order: int = eqx.field(static=True)
    frames: tuple[str, ...] | None = eqx.field(static=True)
    joints: Coordinates
    scalars: tuple[Term, ...]
    vectors: tuple[Vectors, ...]
    costs: tuple[Function, ...]
    smoothest: Term | None
    bounds: Float[Array, " quantities"]
    zones: Float[Array, " quantities"]
    stretches: Stretches | None

    @property
    def orders(self) -> np.ndarray:
        return np.array([label.order for label in self.labels], int)

    @property
    def sides(self) -> np.ndarray:
        """+1 for an upper bound, -1 for a lower one, and 0 for a bound on the magnitude."""
        return np.array([{"upper": 1, "lower": -1}.get(x.kind, 0) for x in self.labels], int)

    @property
    def scalar_count(self) -> int:
        return sum(label.kind != "norm" for label in self.labels)

    @property
    def scales_with_time(self) -> bool:
        """Whether slowing a motion by k divides every quantity by k ** order."""
        own = any(isinstance(term, Function) and term.order for term in self.scalars)
        return not (own or self.named(*OF_DRIVES).any())

    @property
    def counts_friction(self) -> bool:
        return any(
            getattr(term, "counts_friction", False) for term in (*self.scalars, self.smoothest)
        )

    @property
    def breaks(self) -> Any:
        return False if self.stretches is None else self.stretches.breaks

    def named(self, *names: str) -> np.ndarray:
        return np.array([label.quantity in names for label in self.labels], bool)

    @property
    def scales(self) -> tuple[Float[Array, " quantities"], Float[Array, " quantities"]]:
        """The gains and the offsets that turn values into signed levels. No bound gives zeros."""
        rate, bounded = self.orders > 0, ~jnp.isinf(self.bounds)
        bounds = jnp.where(bounded, self.bounds, 1.0)
        gains = jnp.where(rate, 1, self.sides) / jnp.where(rate, bounds, self.zones) * bounded
        return gains, jnp.where(bounded & ~rate, 1 - gains * bounds, 0.0)

    def levels(self, values: Float[Array, "... quantities"]) -> Float[Array, "... quantities"]:
        gains, offsets = self.scales
        return jnp.where(self.sides == 0, jnp.abs(values), values) * gains + offsets

    def joint_rows(self, active: int) -> np.ndarray:
        """The quantity that bounds each order of each active coordinate from above and from below.

        Where there is none, the index is one past the last.
        """
        rows = np.full((2, self.order + 1, active), len(self.labels))
        for index, place in enumerate(zip(self.joints.orders, self.joints.columns, strict=True)):
            rows[(np.flatnonzero(self.sides[index] != np.array([-1, 1])), *place)] = index
        return rows

    def joint_bounds(self, active: int) -> tuple[Float[Array, "K+1 active"], Array]:
        """The lower and the upper bound on each order of each active coordinate."""
        above, below = self.joint_rows(active)
        lower = jnp.where(self.sides == 0, -self.bounds, self.bounds)
        return jnp.append(lower, -np.inf)[below], jnp.append(self.bounds, np.inf)[above]
