"""A mechanism as points and line segments, each point fixed to one body."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.spatial.transform import Rotation

from jaxkin.building.tree import Tree
from jaxkin.model.mechanism import Mechanism
from jaxkin.model.topology import WORLD
from jaxkin.runtime.binding.host import on_host


class Points(NamedTuple):
    """Places in the frames of some joints, or of `WORLD`. Segments have a last axis of two."""

    bodies: Int[np.ndarray, "*points"]
    places: Float[np.ndarray, "*points 3"]

    def at(self, poses: Float[np.ndarray, "moments bodies 4 4"]) -> np.ndarray:
        """In the world, at each moment."""
        own = poses[:, self.bodies]
        return (own[..., :3, :3] @ self.places[..., None])[..., 0] + own[..., :3, 3]


def body_poses(mechanism: Mechanism, coordinates: np.ndarray) -> np.ndarray:
    """World from each joint's moved frame, and last from the world, for each configuration."""
    return Tree(mechanism, range(len(mechanism.topology.joints))).bodies(coordinates)


def skeleton(mechanism: Mechanism) -> dict[str, Points]:
    """The layers of a drawing. Each body is a star from its joint to all that it carries.

    A slide is a rail between its limits or, without them, from its zero to where it is. The three
    slides of a free joint are no parts, and are left out. An axis is a unit segment.
    """
    own: Any = on_host(mechanism)
    topology, origin = own.topology, np.zeros(3)
    balls = {joint.name for joint in topology.joints if joint.kind == "spherical"}
    rays, slides, axes, driven, passive = (list[Any]() for _ in range(5))
    for index, joint in enumerate(topology.joints):
        stem, _, suffix = joint.name.rpartition(".")
        if joint.kind == "prismatic" and stem in balls and suffix in ("x", "y", "z"):
            continue
        mount, axis = own.joint_position[index], own.joint_axis[index]
        axis = axis / np.linalg.norm(axis) if joint.kind != "spherical" else origin
        if joint.kind in ("prismatic", "cylindrical", "helical"):
            travel = (own.position_limits - own.zero[:, None])[joint.coordinates[-1]]
            ends = [(joint.parent, mount), (index, origin)]
            if np.isfinite(travel).all():
                along = Rotation.from_quat(np.roll(own.joint_quaternion[index], -1)).apply(axis)
                along = along * (own.joint_pitch[index] if joint.kind == "helical" else 1)
                ends = [(joint.parent, mount + distance * along) for distance in travel]
            slides.append(ends)
            mount = ends[0][1]
        rays.append((joint.parent, mount))
        axes.append([(index, -axis / 2), (index, axis / 2)])
        (driven if {*joint.coordinates} & {*topology.active} else passive).append((index, origin))
    closures = [
        list(zip(closure.joints, places, strict=True))
        for closure, places in zip(topology.closures, own.closure_position, strict=True)
    ]
    rays += [end for ends in closures for end in ends]
    frames = list(zip(topology.frame_joints, own.frame_position, strict=True))
    # Frames on bodies that carry a joint or a closure are mostly markers, and would clutter.
    inner = {WORLD, *(body for body, _ in rays)}
    rays += [frame for frame in frames if frame[0] not in inner]
    kinds = [closure.kind for closure in topology.closures]
    segments = {
        "base": [[(body, origin), (body, end)] for body, end in rays if body == WORLD],
        "links": [[(body, origin), (body, end)] for body, end in rays if body != WORLD],
        "slides": slides,
        "rods": [ends for ends, kind in zip(closures, kinds, strict=True) if kind == "distance"],
        "joint axes": axes,
    }
    marks = {"active joints": driven, "passive joints": passive}
    marks |= {"closures": [first for first, _ in closures], "frames": frames}
    layers = {name: _points(sum(pairs, []), (-1, 2)) for name, pairs in segments.items()}
    return layers | {name: _points(points, (-1,)) for name, points in marks.items()}


def _points(points: list[tuple[int, np.ndarray]], shape: tuple[int, ...]) -> Points:
    bodies = np.array([body for body, _ in points], int).reshape(shape)
    return Points(bodies, np.reshape([place for _, place in points], (*bodies.shape, 3)))
