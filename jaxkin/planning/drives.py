"""The efforts of the drives, at the joints or at the motors, and their speed-torque curves.

Friction jumps where a joint's speed passes zero, and a solver needs smooth rows. So near that speed
it is taken to lie anywhere between its two values, and a limit holds for the whole of that spread.
"""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxkin.dynamics.inputs import Payload
from jaxkin.dynamics.inverse import inverse_dynamics
from jaxkin.dynamics.joints import Losses
from jaxkin.dynamics.ratios import speed_ratios
from jaxkin.kinematics.status import Tolerances
from jaxkin.planning.terms import Instants, Term, entries

# A joint is near rest while it is slower than this share of the active coordinates together.
CREEP = 0.01


class Gearing(NamedTuple):
    """Of each drive. The rotor's inertia is about the motor's own shaft."""

    ratio: Float[Array, " active"]
    efficiency: Float[Array, " active"]
    rotor_inertia: Float[Array, " active"]


class Drives(eqx.Module):
    """What the drives move. `carried` is 1 where a leg has a payload, or None if all have all."""

    payload: tuple[Payload, ...]
    carried: Float[Array, "legs payloads"] | None
    losses: Losses = eqx.field(static=True)
    gearing: Gearing | None

    def speeds(self, q: Float[Array, "samples K+1 active"]) -> Float[Array, "samples active"]:
        return q[:, 1] if self.gearing is None else q[:, 1] * self.gearing.ratio

    def efforts(self, instants: Instants, rows: int) -> tuple[Array, Array | float]:
        """The jet (samples, rows, active), and how far friction may move its first row each way."""
        assert instants.motion is not None
        payload, needed = self.payload, instants.motion.coordinates[:, : rows + 2]
        if self.carried is not None:
            payload = tuple(
                Payload(own.frame, own.mass * on, own.center, own.inertia * on[:, None, None])
                for own, on in zip(payload, self.carried[instants.context.leg].T, strict=True)
            )
        motion = eqx.tree_at(lambda old: old.coordinates, instants.motion, needed)
        damping, friction, springs = self.losses
        jet = inverse_dynamics(
            instants.mechanism, motion, payload=payload, damping=damping, springs=springs
        ).effort
        centre, spread = _friction(instants) if friction else (0.0, 0.0)
        jet += jnp.expand_dims(centre, 1) * np.eye(rows, 1) if friction else 0.0
        if self.gearing is None:
            return jet, spread
        ratio, efficiency, rotor_inertia = self.gearing
        own = rotor_inertia * ratio * instants.q[:, 2 : rows + 2]
        return jet / (ratio * efficiency) + own, spread / (ratio * efficiency)


def _friction(instants: Instants) -> tuple[Array, Array]:
    """The middle and the half width of the efforts that friction may take."""
    assert instants.motion is not None
    mechanism, blur = instants.mechanism, instants.context.blur[:, None]
    units = jnp.where(np.array(mechanism.topology.slides), mechanism.length_scale, 1.0)
    own = instants.q[:, 1:3] / units[np.array(mechanism.topology.active)]
    velocity, acceleration = jnp.sum(own**2, axis=2, keepdims=True).swapaxes(0, 1)
    share = jnp.where(blur > 0, CREEP, Tolerances.of(np.float64).rounding)
    slow = units * jnp.sqrt(share**2 * velocity + blur**2 * acceleration + 1e-100)
    ratios = speed_ratios(mechanism, instants.motion.coordinates[:, 0])
    speeds = jnp.clip(jnp.sum(ratios * instants.q[:, 1:2], axis=2) / slow, -1.0, 1.0)
    signs = speeds * jnp.abs(speeds) * (3 - 2 * jnp.abs(speeds))
    forces = ratios * mechanism.friction[:, None]
    centre = jnp.sum(forces * signs[..., None], axis=1)
    return centre, jnp.sum(jnp.abs(forces) * (1 - jnp.abs(signs))[..., None], axis=1)


class Curves(NamedTuple):
    """The most effort at each speed, through these points and on along the outermost lines."""

    speeds: Float[Array, "active points"]
    efforts: Float[Array, "active points"]

    def __call__(self, speeds: Float[Array, "samples active"]) -> Float[Array, "2 samples active"]:
        """Two bounds, of which the lesser is the curve."""
        return jax.vmap(_smooth_bounds, (0, 0, 1), 2)(*self, speeds)


def _smooth_bounds(nodes: Array, efforts: Array, speeds: Array) -> Array:
    """One bound is the curve on its even lines, and the other on its odd ones. Each bridges the
    lines between from above, by a cubic. So neither has a kink where the curve bends down."""
    widths = jnp.diff(nodes)
    slopes = jnp.diff(efforts) / widths
    bends = jnp.pad(jnp.maximum(-jnp.diff(slopes), 0.0), 1)
    line = jnp.searchsorted(nodes[1:-1], speeds, method="compare_all")
    table = jnp.stack([nodes[:-1], efforts[:-1], widths, slopes, bends[:-1], bends[1:]], axis=1)
    start, effort, width, slope, before, after = table[line].T
    u = jnp.clip((speeds - start) / width, 0.0, 1.0)
    bridge = width * u * (1 - u) * ((1 - u) * before + u * after)
    return effort + slope * (speeds - start) + bridge * (line % 2 == np.arange(2)[:, None])


class Efforts(Term):
    """For each of the `rows`, one of these of a drive, by the name and the drive's index.

    "effort" and "rate" are the effort and its derivative. "upper" and "lower" are the ends of its
    spread. With a bound of the curve, as "upper 0", they are moved out by what that lacks of the
    curve's highest effort.
    """

    rows: tuple[tuple[str, int], ...] = eqx.field(static=True)
    drives: Drives
    curves: Curves | None = None
    # As an objective, the effort goes with the acceleration.
    orders = (2,)

    def __call__(self, instants: Instants) -> Array:
        jet, spread = self.drives.efforts(instants, 1 + any(x == "rate" for x, _ in self.rows))
        effort = jet[:, 0]
        found = {"effort": effort, "rate": jet[:, -1]}
        found |= {"upper": effort + spread, "lower": effort - spread}
        if self.curves is not None:
            lacks = self.curves.efforts.max(axis=1) - self.curves(self.drives.speeds(instants.q))
            for index, lack in enumerate(lacks):
                found[f"upper {index}"] = found["upper"] + lack
                found[f"lower {index}"] = found["lower"] - lack
        return self._chosen(found)

    def _chosen(self, found: dict[str, Array]) -> Array:
        names = list(dict.fromkeys(name for name, _ in self.rows))
        table = jnp.stack([found[name] for name in names], axis=1)
        rows, columns = zip(*((names.index(x), column) for x, column in self.rows), strict=True)
        return entries(table, rows, columns)

    def bound_shares(self, q: Float[Array, "samples K+1 active"]) -> Array:
        """For each row, the share of its bound that is there at these speeds."""
        if self.curves is None:
            return jnp.ones((len(q), len(self.rows)))
        shares = self.curves(self.drives.speeds(q)).min(axis=0) / self.curves.efforts.max(axis=1)
        return self._chosen(
            {x: shares if " " in x else jnp.ones_like(shares) for x, _ in self.rows}
        )

    def at_low_speed(self) -> "Efforts":
        """With curves that keep their effort at rest."""
        if self.curves is None:
            return self
        speeds, efforts = self.curves
        flat = jnp.broadcast_to(efforts[:, efforts.shape[1] // 2, None], efforts.shape)
        return dataclasses.replace(self, curves=Curves(speeds, flat))
