"""The efforts of the drives, at the joints or at the motors, and their speed-torque curves."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxkin.dynamics.friction import friction_range
from jaxkin.dynamics.inputs import Payload
from jaxkin.dynamics.inverse import inverse_dynamics
from jaxkin.dynamics.joints import Losses
from jaxkin.planning.terms import CURVE, EFFORT, RATE, RMS, Instants, Term, entries

# The corners of a curve are cut by at most this share of their effort.
ROUNDING = 0.02
# A drive is never taken to have less than this share of its highest effort.
LEAST_ROOM = 1e-3


class Gearing(NamedTuple):
    """Of each drive. The rotor's inertia is about the motor's own shaft."""

    ratio: Float[Array, " active"]
    efficiency: Float[Array, " active"]
    rotor_inertia: Float[Array, " active"]


class Drives(eqx.Module):
    """What the drives move. `carried` is 1 where a leg has a payload, or None if all have all."""

    payload: tuple[Payload, ...]
    carried: Float[Any, "legs payloads"] | None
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
        spread: Any = 0.0
        if friction:
            given = needed[:, 0], instants.q[:, 1], instants.context.creep
            middle, spread = friction_range(instants.mechanism, *given).swapaxes(0, 1)
            jet += middle[:, None] * np.eye(rows, 1)
        if self.gearing is None:
            return jet, spread
        ratio, efficiency, rotor_inertia = self.gearing
        own = rotor_inertia * ratio * instants.q[:, 2 : rows + 2]
        return jet / (ratio * efficiency) + own, spread / (ratio * efficiency)


class Curves(NamedTuple):
    """The most effort at each speed, through these points and on along the last line.

    A share of the curve is never one of less than the `least` effort, which keeps it finite.
    """

    speeds: Float[Array, "active points"]
    efforts: Float[Array, "active points"]
    least: Float[Array, " active"]

    def __call__(self, speeds: Float[Array, "samples active"]) -> Float[Array, "samples active"]:
        """With its corners rounded from below."""
        return jax.vmap(_rounded, (0, 0, 1), 1)(self.speeds, self.efforts, jnp.abs(speeds))


def _rounded(nodes: Array, efforts: Array, speeds: Array) -> Array:
    """Where the curve bends down, a parabola cuts the corner. Its mirror image is the line before
    the first corner, at rest."""
    widths = jnp.diff(nodes)
    slopes = jnp.diff(efforts) / widths
    bends = jnp.maximum(jnp.append(-jnp.diff(slopes, prepend=-slopes[0]), 0.0), 1e-100)
    room = jnp.minimum(jnp.append(widths[0], widths), jnp.append(widths, widths[-1]))
    radii = jnp.minimum(4 * ROUNDING * efforts / bends, room)
    radii = jnp.where(radii > 0, radii, room)
    line = jnp.searchsorted(nodes[1:-1], speeds, method="compare_all")
    cuts = jnp.stack([nodes, radii, bends / (4 * radii)], axis=1)
    table = jnp.hstack([efforts[:-1, None], slopes[:, None], cuts[:-1], cuts[1:]])
    effort, slope, *corners = table[line].T
    effort += slope * (speeds - corners[0])
    for node, radius, depth in (corners[:3], corners[3:]):
        effort -= depth * jnp.maximum(radius - jnp.abs(speeds - node), 0.0) ** 2
    return effort


class Efforts(Term):
    """For each of the `rows`, a quantity of a drive, by its name and the drive's index.

    An effort τ with the spread s keeps the bound c if τ / (c - s) is between -1 and 1. That share
    is the quantity for a curve, and it is given times the bound for a constant one.
    """

    rows: tuple[tuple[str, int], ...] = eqx.field(static=True)
    drives: Drives
    bounds: Float[Array, " active"] | None = None
    curves: Curves | None = None
    # As an objective, the effort goes with the acceleration.
    orders = (2,)

    @property
    def counts_friction(self) -> bool:
        return self.drives.losses.friction

    def __call__(self, instants: Instants) -> Array:
        names = list(dict.fromkeys(name for name, _ in self.rows))
        jet, spread = self.drives.efforts(instants, 1 + (RATE in names))
        effort = jet[:, 0]
        found = {EFFORT: effort, RMS: effort, RATE: jet[:, -1]}
        if self.bounds is not None:
            found[EFFORT] = effort / jnp.maximum(1 - spread / self.bounds, LEAST_ROOM)
        if self.curves is not None:
            found[CURVE] = self._share(self.curves, effort, spread, self.drives.speeds(instants.q))
        rows, columns = zip(*((names.index(x), column) for x, column in self.rows), strict=True)
        # Fused into the stack, each quantity's slopes would take several times as long on a CPU.
        table = jax.lax.optimization_barrier([found[name] for name in names])
        return entries(jnp.stack(table, axis=1), rows, columns)

    def _share(self, curves: Curves, effort: Array, spread: Any, speeds: Array) -> Array:
        return effort / jnp.maximum(curves(speeds) - spread, curves.least)

    def rough(self) -> "Efforts":
        losses = Losses(springs=self.drives.losses.springs)
        drives = dataclasses.replace(self.drives, losses=losses)
        return _RoughEfforts(self.rows, drives, None, self.curves)


class _RoughEfforts(Efforts):
    """Without damping and friction. A curve keeps its effort at rest, up to the speed that gives it
    the same area."""

    def _share(self, curves: Curves, effort: Array, spread: Any, speeds: Array) -> Array:
        most, areas = curves.efforts[:, 0], jnp.trapezoid(curves.efforts.clip(0), curves.speeds)
        return effort / most + (speeds * most / areas) ** 2
