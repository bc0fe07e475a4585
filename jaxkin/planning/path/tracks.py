"""The track of a waypoint that rides a conveyor, and when it is within reach."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxkin.planning.conveyor import Belts, Conveyor
from jaxkin.planning.path.blends import Course, quaternions
from jaxkin.planning.path.following import TOLERANCE, on_nodes
from jaxkin.planning.request.targets import Space
from jaxkin.planning.splines import Spline

# A line is followed on so many spans, for so many length scales each way from where it passes the
# waypoint before. One more span leads there, and one leads so much further, as a gantry can follow.
SPANS, NEAR, FAR = 192, 3.0, 100.0
# A waypoint is well within reach so many spans from where it is not.
WELL_WITHIN = 4


def tracked(
    space: Space, belts: Belts, order: int, targets: Array, before: Array, postures: Array
) -> Conveyor:
    """Each of the `targets` is followed from its posture, which reaches the place `before` it."""
    posed, scale = targets.ndim == 3, jax.lax.stop_gradient(space.mechanism.length_scale)

    def one(given: tuple[Array, ...]) -> tuple[Spline, Array, Array]:
        target, velocity, last, posture = given
        start, last = (x[:3, 3] if posed else x for x in (target, last))
        pace = jax.lax.stop_gradient(scale / jnp.maximum(jnp.linalg.norm(velocity), 1e-6 * scale))
        nearest = jnp.maximum((last - start) @ velocity, 0.0) * (pace / scale) ** 2
        nodes = nearest + pace * np.append(np.linspace(-NEAR, NEAR, SPANS + 1), FAR)
        nodes = jax.lax.stop_gradient(jnp.append(0.0, jnp.maximum(nodes, 0.0)))
        jet = jnp.stack([start, velocity])
        if posed:
            jet = jnp.hstack([jet, quaternions(target[None, :3, :3]) * np.eye(2, 1)])
        line = Course(Spline(nodes[np.array([0, -1])], jet[None]), nodes[:0], posed)
        # The way to where it comes within reach leads back along the belt, and not straight there.
        shifts = nodes[SPANS // 2 + 1 :: -1, None] * velocity
        places = target + (
            jnp.pad(shifts[..., None], [(0, 0), (0, 1), (3, 0)]) if posed else shifts
        )
        fixed, places = jax.lax.stop_gradient((space, places))
        back = fixed.place(places, posture, track=True)
        earliest = back.coordinates[jnp.argmax(back.ok * np.arange(len(places))), 0]
        onward = dataclasses.replace(space, guess=jnp.where(back.ok.any(), earliest, posture))
        track, _, status, errors = on_nodes(onward, line, nodes, order + 1)
        good, index = (status == 0) & (errors < TOLERANCE), np.arange(len(status))
        first = jnp.argmax(good & (track.widths > 0))
        end = jnp.min(jnp.where(~good & (index > first), index, len(index)))
        # A window ends just before its last span does, so that no later one is looked up.
        window = jnp.stack([nodes[first], nodes[end] - 1e-9 * pace])
        inward = jnp.minimum(WELL_WITHIN, (end - first) // 2)
        easy = nodes[jnp.stack([first + inward * (nodes[first] > 0), end - inward])]
        found = good[first] & (track.widths[first] > 0)
        track = Spline(nodes, jnp.where(good[:, None, None], track.jets, 0.0))
        return track, jnp.where(found, window, np.nan), easy

    return Conveyor(belts, *jax.lax.map(one, (targets, belts.velocities, before, postures)))
