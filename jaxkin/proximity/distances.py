"""Distances between a mechanism's links and a scene, in batches, on the engine's kernels."""

import functools
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxkin.algebra.dual import DualVector
from jaxkin.algebra.vectors import Vector
from jaxkin.errors import JaxkinError
from jaxkin.kinematics import inputs
from jaxkin.kinematics.batches import batch_and_starts
from jaxkin.kinematics.forward import forward
from jaxkin.kinematics.frames.geometry import Geometry, cast
from jaxkin.kinematics.frames.serial import compose_poses, joint_motions
from jaxkin.kinematics.sample import position_of_one
from jaxkin.kinematics.status import Status
from jaxkin.model.mechanism import Mechanism
from jaxkin.proximity import gaps
from jaxkin.proximity.gaps import Shape
from jaxkin.proximity.pairs import Pairing, end_joints, rod_index
from jaxkin.proximity.scene import Scene
from jaxkin.proximity.shapes import Shapes
from jaxkin.proximity.solids import ENDLESS
from jaxkin.runtime.binding.samples import Output, Shared, over_samples
from jaxkin.runtime.program.control import choose, nan_unless, repeated
from jaxkin.runtime.program.recording import Scalar
from jaxkin.runtime.program.scalars import equal, larger, smaller, sqrt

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


def run(function: Any, mechanism: Mechanism, pairing: Pairing, batch: Any, *arrays: Any) -> Any:
    dtype = arrays[0].dtype
    model: Any = cast(mechanism, dtype), jax.tree.map(lambda x: jnp.asarray(x, dtype), pairing)
    return over_samples(function, dtype, batch, *arrays, *map(Shared, model))


@repeated
def _shape_at(poses: Sequence[Any], ends: Any, radius: Scalar) -> Shape:
    """A sphere has one pose, and a capsule one for each end."""
    start, *end = (pose @ Vector(*own) for pose, own in zip(poses, ends, strict=False))
    return Shape(start, end[0] - start if end else None, radius)


@repeated
def _grown(shape: Shape, twists: Sequence[DualVector], margin: Scalar) -> Shape:
    """Two spheres of this radius, a stride apart, enclose the shape and its margin all the way
    from one to the other. `twists` give the stride of each end."""
    ends = [shape.start] if shape.axis is None else [shape.start, shape.start + shape.axis]
    strides = [twist.at(end) for twist, end in zip(twists, ends, strict=True)]
    reach = larger(shape.radius + margin, 0.0)
    square = reach * reach + functools.reduce(larger, [x.dot(x) for x in strides]) / 4
    return Shape(shape.start, shape.axis, shape.radius + sqrt(larger(square, 1e-30)) - reach)


class Placed(NamedTuple):
    """One sample: the bodies by joint, and each link's shapes in the world."""

    geometry: Geometry
    pairing: Any
    bodies: dict[int, Any]
    shapes: list[list[Shape]]

    @staticmethod
    def at(values: Any, mechanism: Any, pairing: Any, stride: Any = None) -> "Placed":
        """With a `stride`, a change of the coordinates and a margin, the shapes are `_grown`."""
        geometry, topology = Geometry(mechanism), mechanism.topology
        shapes: list[list[Shape]] = []
        joints = [joint for link in pairing.links for joint in end_joints(topology, link)]
        bodies = joint_motions(geometry, [values, stride[0]] if stride else [values], joints, {})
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
            shapes.append([])
            for ends in [[0]] * link.spheres + [[0, -1]] * link.capsules:
                shape = _shape_at([poses[end] for end in ends], *next(sizes))
                if stride:
                    twists = [bodies[mounts[end][0]].twist[0] for end in ends]
                    shape = _grown(shape, twists, stride[1])
                shapes[-1].append(shape)
        return Placed(geometry, pairing, bodies, shapes)

    def groups(self, dtype: Any) -> Iterator[tuple[list[int], list[tuple[Scalar, list[Scalar]]]]]:
        """One link or two and, in the order of `Pairing.table`, its distances from each solid or
        from the other link, with the length to add to them."""
        obstacles = [gaps.obstacle_of(row) for row in self.pairing.obstacles]
        for link, shapes in enumerate(self.shapes if obstacles else ()):
            found = [[gaps.to_obstacle(x, solid, dtype) for x in shapes] for solid in obstacles]
            yield [link], list(zip(self.pairing.ignored[link], found, strict=True))
        for a, b in self.pairing.pairs:
            apart = [gaps.between(x, y) for y in self.shapes[b] for x in self.shapes[a]]
            yield [a, b], [(0.0, apart)]

    def least(self, dtype: Any) -> Scalar:
        return least([least(x) + ignored for _, own in self.groups(dtype) for ignored, x in own])


@repeated
def _least_of_few(values: Sequence[Scalar]) -> Scalar:
    return functools.reduce(smaller, values)


def least(values: Sequence[Scalar]) -> Scalar:
    """One short routine serves any number of values."""
    parts = [_least_of_few(values[start : start + 8]) for start in range(0, len(values), 8)]
    return least(parts) if len(parts) > 1 else parts[0] if parts else ENDLESS


@jax.jit
def _distance(mechanism: Mechanism, pairing: Pairing, position: Array, guess: Any) -> Array:
    shapes = {"position": position.shape[:-1]}
    batch, starts = batch_and_starts(mechanism, guess, position.dtype, shapes)
    position = jnp.broadcast_to(position, batch + position.shape[-1:])
    found = run(_distance_of_one, mechanism, pairing, batch, position, starts)
    # A comparison passes over NaN, so numbers that were traced are checked here.
    sound = jnp.array([jnp.isfinite(x).all() for x in jax.tree.leaves(pairing)]).all()
    return jnp.where(sound, found, np.nan)


def _distance_of_one(dtype: Any, position: Any, starts: Any, mechanism: Any, pairing: Any) -> Any:
    values, status = position_of_one(dtype, position, starts, mechanism)
    found = Placed.at(values, mechanism, pairing).least(dtype)
    found = choose(found < ENDLESS / 2, found, math.inf)
    return Output(nan_unless(equal(status, Status.OK), found))


@jax.jit
def every_distance(
    mechanism: Mechanism, pairing: Pairing, coordinates: Coordinates, stride: Any = None
) -> Float[Array, "*batch pairs"]:
    """Those of `Pairing.table`."""
    return run(_every_of_one, mechanism, pairing, coordinates.shape[:-1], coordinates, stride)


def _every_of_one(dtype: Any, values: Any, stride: Any, mechanism: Any, pairing: Any) -> Any:
    groups = Placed.at(values, mechanism, pairing, stride).groups(dtype)
    found = [x + ignored for _, own in groups for ignored, part in own for x in part]
    return Output(found, (len(found),))


@jax.jit
def least_distance(
    mechanism: Mechanism, pairing: Pairing, coordinates: Coordinates
) -> Float[Array, "*batch"]:
    return run(_least_of_one, mechanism, pairing, coordinates.shape[:-1], coordinates)


def _least_of_one(dtype: Any, values: Any, mechanism: Any, pairing: Any) -> Any:
    return Output(Placed.at(values, mechanism, pairing).least(dtype))


@functools.partial(jax.jit, static_argnums=4)
def least_distances(
    mechanism: Mechanism, pairing: Pairing, coordinates: Coordinates, stride: Any, count: int
) -> Float[Array, "samples count"]:
    """The `count` least of one of a pairing's `parts`, in rising order.

    All are measured, but only these are measured again in a way that has derivatives.
    """
    batch, dtype = coordinates.shape[:-1], coordinates.dtype
    every = every_distance(*jax.lax.stop_gradient((mechanism, pairing, coordinates, stride)))
    chosen = jax.lax.top_k(-every.astype(np.float32), count)[1]
    first, second = (jnp.asarray(column)[chosen] for column in pairing.table.T)
    shapes = run(_shapes_of_one, mechanism, pairing, batch, coordinates, stride)
    samples = np.arange(len(coordinates))[:, None]
    other = shapes[samples, second] if pairing.pairs else pairing.obstacles[~second]
    found = over_samples(_pair_of_one, dtype, chosen.shape, shapes[samples, first], other)
    return jnp.where(every[samples, chosen] < ENDLESS / 2, found, ENDLESS)


def _shapes_of_one(_: Any, values: Any, stride: Any, mechanism: Any, pairing: Any) -> Any:
    """Each shape's radius, its start in the world and, unless all are spheres, its axis."""
    shapes = [x for own in Placed.at(values, mechanism, pairing, stride).shapes for x in own]
    size = 7 if any(link.capsules for link in pairing.links) else 4
    rows = [[x.radius, *x.start, *(x.axis or Vector())][:size] for x in shapes]
    return Output(rows, (len(shapes), size))


def _pair_of_one(dtype: Any, first: Any, second: Any) -> Any:
    def shape(row: Any) -> Shape:
        return Shape(Vector(*row[1:4]), Vector(*row[4:]) if row[4:] else None, row[0])

    # An obstacle's row is longer than that of any shape.
    if len(second) == len(first):
        return Output(gaps.between(shape(first), shape(second)))
    return Output(gaps.to_obstacle(shape(first), gaps.obstacle_of(second), dtype))
