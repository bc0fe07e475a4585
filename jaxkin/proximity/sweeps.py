"""For how long the links are sure to stay clear, if the coordinates change at bounded rates.

Let the joints move one after the other, from the base to the tip. While one moves, those beyond it
are still where they were, so a point p keeps its present lever lⱼ about that joint's axis. However
far the joints go, it moves by

    |Δp| ≤ Σⱼ lⱼ |Δqⱼ|,

and no distance falls by more. Between two links, the joints that carry both do not count.
"""

from collections.abc import Sequence
from typing import Any

import jax
from jaxtyping import Array, Float

from jaxkin.algebra.dual import DualVector
from jaxkin.algebra.norms import largest
from jaxkin.algebra.vectors import Vector
from jaxkin.kinematics.frames.links import screws
from jaxkin.model.mechanism import Mechanism
from jaxkin.proximity.distances import Coordinates, Placed, least, run
from jaxkin.proximity.pairs import Pairing, end_joints
from jaxkin.runtime.binding.samples import Output, Shared
from jaxkin.runtime.program.control import repeated
from jaxkin.runtime.program.recording import Scalar
from jaxkin.runtime.program.scalars import larger, sqrt


@jax.jit
def time_clear(
    mechanism: Mechanism,
    pairing: Pairing,
    coordinates: Coordinates,
    rates: Coordinates,
    floors: Float[Array, " links"],
) -> tuple[Float[Array, "*batch"], Float[Array, "*batch"]]:
    """The least distance, and a time within which no distance of a link can fall below its floor
    while no coordinate changes faster than its rate."""
    batch = coordinates.shape[:-1]
    return run(_of_one, mechanism, pairing, batch, coordinates, rates, Shared(floors))


@repeated
def _squared_speed(twist: DualVector, point: Vector) -> Scalar:
    velocity = twist.at(point)
    return velocity.dot(velocity)


def _speed(placed: Placed, joint: int, points: Sequence[Vector], rates: Any) -> Scalar:
    """The most that one joint adds to the speed of these points."""
    own, pose = placed.geometry.topology.joints[joint], placed.bodies[joint].pose
    if own.kind == "spherical":
        levers = [largest([(x - pose.position).dot(x - pose.position) for x in points])] * 3
    else:
        twists = [pose.axes()[2] * screw for screw in screws(placed.geometry, joint)]
        levers = [largest([_squared_speed(twist, x) for x in points]) for twist in twists]
    return sum(sqrt(x) * rates[index] for x, index in zip(levers, own.coordinates, strict=True))


def _of_one(dtype: Any, values: Any, rates: Any, floors: Any, mechanism: Any, pairing: Any) -> Any:
    placed, topology = Placed.at(values, mechanism, pairing), mechanism.topology
    paths = [[topology.path(x) for x in end_joints(topology, link)] for link in pairing.links]
    speeds = []
    for (first, second), shapes in zip(paths, placed.shapes, strict=True):
        ends = [(first, x.start) for x in shapes]
        ends += [(second, x.start + x.axis) for x in shapes if x.axis is not None]
        moved = {joint: [x for path, x in ends if joint in path] for joint in {*first, *second}}
        speeds.append({joint: _speed(placed, joint, own, rates) for joint, own in moved.items()})
    distances, times = [], []
    for links, own in placed.groups(dtype):
        carrying = [set(path) for link in links for path in paths[link]]
        common = set.intersection(*carrying) if links[1:] else set()
        speed = sum(x for link in links for joint, x in speeds[link].items() if joint not in common)
        distances.append(least([least(part) + ignored for ignored, part in own]))
        floor = larger(floors[links[0]], floors[links[-1]])
        times.append((distances[-1] - floor) / (speed + 1e-30))
    return Output(least(distances)), Output(least(times))
