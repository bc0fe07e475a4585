"""Poses and first-order screws of the tree of joints, in NumPy."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import ArrayLike, Float

from jaxkin.building import rotations
from jaxkin.building.values import Numbers, require_concrete
from jaxkin.errors import JaxkinError
from jaxkin.model.mechanism import Mechanism
from jaxkin.model.topology import WORLD


class Poses(NamedTuple):
    """World from each moved joint frame, each frame, and both attachments of each closure."""

    joints: Float[np.ndarray, "*batch joints 4 4"]
    frames: Float[np.ndarray, "*batch frames 4 4"]
    closures: Float[np.ndarray, "*batch closures 2 4 4"]


def poses(mechanism: Mechanism, coordinates: Float[ArrayLike, "*batch coordinates"]) -> Poses:
    """Where everything is, given all the coordinates. It closes no loop and compiles nothing."""
    mechanism = require_concrete(mechanism)
    topology = mechanism.topology
    values = np.asarray(coordinates, dtype=float)
    if values.shape[-1:] != (len(topology.coordinates),):
        raise JaxkinError(
            f"coordinates must have shape (..., {len(topology.coordinates)}), not {values.shape}"
        )
    bodies = Tree(mechanism, range(len(topology.joints))).bodies(values)
    carriers = np.array([closure.joints for closure in topology.closures], int).reshape(-1, 2)
    frames = homogeneous(mechanism.frame_position, mechanism.frame_quaternion)
    ends = homogeneous(mechanism.closure_position, mechanism.closure_quaternion)
    return Poses(
        bodies[..., :-1, :, :],
        bodies[..., list(topology.frame_joints), :, :] @ frames,
        bodies[..., carriers, :, :] @ ends,
    )


def homogeneous(position: Numbers, quaternion: Numbers) -> np.ndarray:
    return _transform(rotations.matrix_from_quaternion(quaternion), position)


def _transform(rotation: np.ndarray, position: np.ndarray) -> np.ndarray:
    matrix = np.zeros((*position.shape[:-1], 4, 4))
    matrix[..., :3, :3], matrix[..., :3, 3], matrix[..., 3, 3] = rotation, position, 1
    return matrix


class Tree:
    """Some joints of a concrete mechanism, in order. Every other body stands in for the world.

    Attributes:
        coordinates: the mechanism's indices of the values that the methods take.
        owners: for each of them, its joint's place in this tree.
        rates: for each of them, the rotation vector and the shift of its joint per unit.
        fixed: each joint's frame at its zero, in its parent's.
    """

    def __init__(self, mechanism: Mechanism, indices: Sequence[int]) -> None:
        chosen = np.array(indices, int)
        joints = [mechanism.topology.joints[index] for index in indices]
        self._places = {index: place for place, index in enumerate(indices)}
        self.parents = [self.place(joint.parent) for joint in joints]
        self.coordinates = np.array([c for joint in joints for c in joint.coordinates], int)
        self.owners = np.repeat(np.arange(len(joints)), [len(j.coordinates) for j in joints])
        self._starts = np.searchsorted(self.owners, np.arange(len(joints)))
        self._zero = np.asarray(mechanism.zero)[self.coordinates]
        self.fixed = homogeneous(
            mechanism.joint_position[chosen], mechanism.joint_quaternion[chosen]
        )
        # A joint's rotation vector and shift are both linear in its coordinates.
        self.rates = np.zeros((len(self.coordinates), 6))
        for index, joint, start in zip(indices, joints, self._starts, strict=True):
            if joint.kind == "spherical":
                self.rates[start : start + 3, :3] = np.eye(3)
                continue
            axis = mechanism.joint_axis[index] / np.linalg.norm(mechanism.joint_axis[index])
            if joint.kind != "prismatic":
                self.rates[start, :3] = axis
            if joint.kind != "revolute":
                slide = mechanism.joint_pitch[index] if joint.kind == "helical" else 1.0
                self.rates[start + len(joint.coordinates) - 1, 3:] = slide * axis

    def place(self, joint: int) -> int:
        """Where `bodies` holds the body that a joint of the mechanism moves."""
        return self._places.get(joint, WORLD)

    def bodies(self, values: np.ndarray) -> Float[np.ndarray, "*batch bodies 4 4"]:
        """The moved frame of each joint, and last the world."""
        moves = self._moves(values)
        local = self.fixed @ _transform(rotations.exponential(moves[..., :3]), moves[..., 3:])
        bodies = np.empty((len(self.parents) + 1, *values.shape[:-1], 4, 4))
        bodies[WORLD] = np.eye(4)
        for place, (parent, step) in enumerate(
            zip(self.parents, np.moveaxis(local, -3, 0), strict=True)
        ):
            np.matmul(bodies[parent], step, out=bodies[place])
        return np.moveaxis(bodies, 0, -3)

    def screws(self, values: np.ndarray, bodies: np.ndarray) -> Float[np.ndarray, "coordinates 6"]:
        """The twist (w, v) per unit rate of each coordinate, in world axes at the world origin."""
        moved = bodies[self.owners]
        spin = rotations.right_jacobian(self._moves(values)[:, :3])[self.owners]
        angular = moved[:, :3, :3] @ spin @ self.rates[:, :3, None]
        linear = moved[:, :3, :3] @ self.rates[:, 3:, None]
        linear += rotations.skew(moved[:, :3, 3]) @ angular
        return np.concatenate([angular, linear], axis=1)[..., 0]

    def _moves(self, values: np.ndarray) -> np.ndarray:
        return np.add.reduceat((values - self._zero)[..., None] * self.rates, self._starts, -2)
