"""A mechanism as a stick figure, for one whose links have no shapes of their own."""

import itertools
from collections.abc import Container
from typing import NamedTuple

import numpy as np
from scipy.cluster.hierarchy import DisjointSet
from scipy.spatial.distance import cdist

from jaxkin.building.placement import Placement
from jaxkin.building.tree import poses
from jaxkin.building.values import Numbers, known, stack, unit
from jaxkin.model.mechanism import Mechanism
from jaxkin.model.topology import WORLD
from jaxkin.proximity.solids import Capsule, Solid, Sphere

_TELESCOPE = 2 / 3
"""The share of a telescopic leg's length in the reference that each of its two parts spans."""
_COINCIDENT = 1e-5
"""Points are one if they are nearer than this share of the length scale, as in float32."""


class Skeleton(NamedTuple):
    """The arguments of `Shapes`."""

    solids: dict[str, list[Solid]]
    rods: dict[str, Numbers]
    skip: list[tuple[str, str]]


def skeleton(mechanism: Mechanism, radius: Numbers) -> Skeleton:
    """Capsules between the points of each moving body that has a frame, and along each rod."""
    topology, near = mechanism.topology, _COINCIDENT * _value(mechanism.length_scale)
    # A body is named for its frame that has a mass, or else for its first.
    by_rank = sorted(range(len(topology.frames)), key=lambda frame: frame not in topology.bodies)
    frames = {topology.frame_joints[frame]: frame for frame in reversed(by_rank)}
    frames.pop(WORLD, None)
    points, reference = _points(mechanism, frames), poses(mechanism, _value(mechanism.reference))

    solids: dict[str, list[Solid]] = {}
    in_world = {}
    for body, frame in sorted(frames.items()):
        at = _placement(mechanism.frame_position, mechanism.frame_quaternion, frame).inverse()
        own, name = [at.apply(point) for point in points[body]], topology.frames[frame]
        edges = _shortest_tree(_value(stack(own, 3)), near)
        bones: list[Solid] = [Capsule.between(own[a], own[b], radius) for a, b in edges]
        solids[name] = bones or [Sphere(radius, own[0])]
        pose = reference.frames[frame]
        in_world[name] = _value(stack(own, 3)) @ pose[:3, :3].T + pose[:3, 3]
    rods = {}
    for closure, ends in zip(topology.closures, reference.closures, strict=True):
        if closure.kind == "distance":
            rods[closure.name], in_world[closure.name] = radius, ends[:, :3, 3]
    # Links that meet in a point, as two rods on one ball joint, touch whatever their radius.
    pairs = itertools.combinations(in_world, 2)
    skip = [(a, b) for a, b in pairs if cdist(in_world[a], in_world[b]).min() <= near]
    return Skeleton(solids, rods, skip)


def _points(mechanism: Mechanism, links: Container[int]) -> dict[int, list[Numbers]]:
    """Where each body has its joints, its closures' attachments and its frames."""
    topology = mechanism.topology
    points = {body: [np.zeros(3)] for body in range(WORLD, len(topology.joints))}
    for body, joint in enumerate(topology.joints):
        at = _placement(mechanism.joint_position, mechanism.joint_quaternion, body)
        if joint.kind != "prismatic":
            points[joint.parent].append(at.position)
        elif joint.parent in links:
            axis, index = unit(mechanism.joint_axis[body], "an axis"), joint.first_coordinate
            end = at.apply(axis * (mechanism.reference[index] - mechanism.zero[index]))
            leg = axis * (at.rotation @ axis @ end)
            points[joint.parent].append(end - (1 - _TELESCOPE) * at.rotation @ leg)
            points[body].append(-_TELESCOPE * leg)
    for body, position in zip(topology.frame_joints, mechanism.frame_position, strict=True):
        points[body].append(position)
    for closure, positions in zip(topology.closures, mechanism.closure_position, strict=True):
        for body, position in zip(closure.joints, positions, strict=True):
            points[body].append(position)
    return points


def _value(number: Numbers) -> np.ndarray:
    return np.asarray(known(number))


def _placement(positions: Numbers, quaternions: Numbers, index: int) -> Placement:
    return Placement(positions[index], quaternion=quaternions[index])


def _shortest_tree(points: np.ndarray, near: Numbers) -> list[tuple[int, int]]:
    """The edges of the minimum spanning tree, by Kruskal's method, less those of no length."""
    lengths, parts = cdist(points, points), DisjointSet(range(len(points)))
    edges = sorted(itertools.combinations(range(len(points)), 2), key=lambda edge: lengths[edge])
    return [edge for edge in edges if parts.merge(*edge) and lengths[edge] > near]
