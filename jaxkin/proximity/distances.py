"""Distances between a mechanism's links and a scene, in batches, on the engine's kernels."""

import functools
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jaxkin.algebra.vectors import Vector
from jaxkin.errors import JaxkinError
from jaxkin.kinematics import inputs
from jaxkin.kinematics.batches import batch_and_starts
from jaxkin.kinematics.forward import forward
from jaxkin.kinematics.frames.geometry import Geometry, cast
from jaxkin.kinematics.frames.links import screws
from jaxkin.kinematics.frames.serial import compose_poses, joint_motions
from jaxkin.kinematics.sample import position_of_one
from jaxkin.kinematics.status import Status
from jaxkin.model.mechanism import Mechanism
from jaxkin.proximity import gaps
from jaxkin.proximity.gaps import Shape
from jaxkin.proximity.pairs import Pairing, carriers, owners_of, rod_index
from jaxkin.proximity.scene import Scene
from jaxkin.proximity.shapes import Shapes
from jaxkin.proximity.solids import ENDLESS
from jaxkin.runtime.binding.samples import Output, Shared, over_samples
from jaxkin.runtime.program.control import choose, nan_unless, repeated
from jaxkin.runtime.program.recording import Scalar
from jaxkin.runtime.program.scalars import equal, larger, smaller

Coordinates = Float[Array, "*batch coordinates"]


def distance(
    mechanism: Mechanism,
    position: ArrayLike,
    shapes: Shapes,
    scene: Scene | None = None,
    *,
    guess: ArrayLike | None = None,
) -> Float[Array, "*batch"]:
    """The least distance in metres from any link to the scene or to another link.

    It is negative where two overlap, infinite if there is no pair to measure, and NaN where
    `forward` fails. It has derivatives by the position, the mechanism, the shapes and the scene.

    Args:
        position: (..., active).
        guess: as for `forward`.
    """
    position = inputs.active_position(mechanism, position)
    start = inputs.guess_array(mechanism, guess, position.dtype)
    return _distance(mechanism, Pairing.of(mechanism, shapes, scene), position, start)


def nearest(
    mechanism: Mechanism,
    position: ArrayLike,
    shapes: Shapes,
    scene: Scene | None = None,
    *,
    guess: ArrayLike | None = None,
) -> tuple[str, str]:
    """The names of the link, and of the obstacle or other link, whose distance is the least.

    It takes one position `(active,)`, outside `jit`.
    """
    position, pairing = (
        inputs.active_position(mechanism, position),
        Pairing.of(mechanism, shapes, scene),
    )
    motion = forward(mechanism, position[..., None, :], (), guess)
    if motion.status.ndim:
        raise JaxkinError(f"nearest takes one position, not a batch of {motion.status.shape}")
    motion.raise_if_failed()
    return nearest_pair(mechanism, pairing, motion.coordinates[0])


def nearest_pair(mechanism: Mechanism, pairing: Pairing, coordinates: Array) -> tuple[str, str]:
    found = np.asarray(every_distance(mechanism, pairing, coordinates))
    if not np.any(found < ENDLESS / 2):
        raise JaxkinError("there is no pair to measure: all are joined, or to be skipped")
    return pairing.named(int(found.argmin()))


def _run(function: Any, mechanism: Mechanism, pairing: Pairing, batch: Any, *arrays: Any) -> Any:
    dtype = arrays[0].dtype
    model: Any = cast(mechanism, dtype), jax.tree.map(lambda x: jnp.asarray(x, dtype), pairing)
    return over_samples(function, dtype, batch, *arrays, *map(Shared, model))


@repeated
def _shape_at(poses: Sequence[Any], ends: Any, radius: Scalar) -> Shape:
    """A sphere has one pose, and a capsule one for each end."""
    start, *end = (pose @ Vector(*own) for pose, own in zip(poses, ends, strict=False))
    return Shape(start, end[0] - start if end else None, radius)


class _Placed(NamedTuple):
    """One sample: the bodies by joint, and each link's shapes in the world."""

    geometry: Geometry
    pairing: Any
    bodies: dict[int, Any]
    shapes: list[list[Shape]]

    @staticmethod
    def at(values: Any, mechanism: Any, pairing: Any) -> "_Placed":
        geometry, topology, shapes = Geometry(mechanism), mechanism.topology, []
        joints = [joint for link in pairing.links for joint in carriers(topology, link)]
        bodies = joint_motions(geometry, [values], joints, {})
        sizes = zip(pairing.ends, pairing.radii, strict=True)
        for link in pairing.links:
            if link.frame is None:
                rod = rod_index(topology, link)
                mounts = [
                    (x, geometry.attachment(rod, side))
                    for side, x in enumerate(topology.closures[rod].joints)
                ]
            else:
                frame = topology.frames.index(link.frame)
                mounts = [(topology.frame_joints[frame], geometry.frame(frame))]
            poses = [compose_poses(bodies[joint].pose, mount) for joint, mount in mounts]
            kinds = [poses] * link.spheres + [[poses[0], poses[-1]]] * link.capsules
            shapes.append([_shape_at(own, *next(sizes)) for own in kinds])
        return _Placed(geometry, pairing, bodies, shapes)

    def groups(self, dtype: Any) -> Iterator[tuple[list[int], Scalar, list[Scalar]]]:
        """One link or two, the length to add, and their distances, as in `Pairing.table`."""
        obstacles = [gaps.obstacle_of(row) for row in self.pairing.obstacles]
        for link, shapes in enumerate(self.shapes):
            for obstacle, ignored in zip(obstacles, self.pairing.ignored[link], strict=True):
                yield [link], ignored, [gaps.to_obstacle(x, obstacle, dtype) for x in shapes]
        for a, b in self.pairing.pairs:
            yield [a, b], 0.0, [gaps.between(x, y) for y in self.shapes[b] for x in self.shapes[a]]


@repeated
def _least_of_few(values: Sequence[Scalar]) -> Scalar:
    return functools.reduce(smaller, values)


def _least(values: Sequence[Scalar]) -> Scalar:
    """One short routine serves any number of values."""
    parts = [_least_of_few(values[start : start + 8]) for start in range(0, len(values), 8)]
    return _least(parts) if len(parts) > 1 else parts[0] if parts else ENDLESS


@jax.jit
def _distance(mechanism: Mechanism, pairing: Pairing, position: Array, guess: Any) -> Array:
    shapes = {"position": position.shape[:-1]}
    batch, starts = batch_and_starts(mechanism, guess, position.dtype, shapes)
    position = jnp.broadcast_to(position, batch + position.shape[-1:])
    least = _run(_distance_of_one, mechanism, pairing, batch, position, starts)
    # A comparison passes over NaN, so numbers that were traced are checked here.
    sound = jnp.array([jnp.isfinite(x).all() for x in jax.tree.leaves(pairing)]).all()
    return jnp.where(sound, least, np.nan)


def _distance_of_one(dtype: Any, position: Any, starts: Any, mechanism: Any, pairing: Any) -> Any:
    values, status = position_of_one(dtype, position, starts, mechanism)
    groups = _Placed.at(values, mechanism, pairing).groups(dtype)
    least = _least([_least(own) + ignored for _, ignored, own in groups])
    return Output(
        nan_unless(equal(status, Status.OK), choose(least < ENDLESS / 2, least, math.inf))
    )


@jax.jit
def every_distance(
    mechanism: Mechanism, pairing: Pairing, coordinates: Coordinates
) -> Float[Array, "*batch pairs"]:
    """Those of `Pairing.table`."""
    return _run(_every_of_one, mechanism, pairing, coordinates.shape[:-1], coordinates)


def _every_of_one(dtype: Any, values: Any, mechanism: Any, pairing: Any) -> Any:
    groups = _Placed.at(values, mechanism, pairing).groups(dtype)
    found = [x + ignored for _, ignored, own in groups for x in own]
    return Output(found, (len(found),))


@jax.jit
def axes(
    mechanism: Mechanism, pairing: Pairing, coordinates: Coordinates
) -> Float[Array, "*batch shapes 2 3"]:
    """Each shape's start in the world, and the way from there to its other end."""
    return _run(_axes_of_one, mechanism, pairing, coordinates.shape[:-1], coordinates)


def _axes_of_one(_: Any, values: Any, mechanism: Any, pairing: Any) -> Any:
    shapes = [x for own in _Placed.at(values, mechanism, pairing).shapes for x in own]
    return Output([(x.start, x.axis or Vector()) for x in shapes], (len(shapes), 2, 3))
