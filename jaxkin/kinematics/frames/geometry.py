"""A mechanism's geometry in frames whose z is the joint's axis, where Bell factors are sparse."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp

from jaxkin.algebra.dual import DualTensor
from jaxkin.algebra.rotations import Quaternion, turn_from_z
from jaxkin.algebra.vectors import Tensor, Vector
from jaxkin.model.mechanism import Mechanism
from jaxkin.model.topology import WORLD
from jaxkin.runtime.program.control import repeated
from jaxkin.runtime.program.recording import Scalar


def cast(mechanism: Mechanism, dtype: Any) -> Mechanism:
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), mechanism)


@repeated
def _between_z_frames(
    carrier: Quaternion, quaternion: Sequence[Scalar], position: Sequence[Scalar], own: Quaternion
) -> DualTensor:
    back, turn = carrier.conjugate(), Quaternion(quaternion[0], Vector(*quaternion[1:])).unit()
    return DualTensor((back * turn * own).tensor(), back.tensor() @ Vector(*position))


class Geometry:
    """Constant displacements, each from the moved z-frame of the joint that carries it.

    The world, ball joints, frames and attachments keep their own axes.

    Attributes:
        mechanism: with nested lists of scalars in place of its arrays.
        links: to each joint's z-frame, before the joint moves.
        units: for each coordinate, 1 for an angle and the mechanism's `length_scale` for a slide.
    """

    def __init__(self, mechanism: Any) -> None:
        self.mechanism, self.topology = mechanism, mechanism.topology
        joints, from_z = self.topology.joints, repeated(turn_from_z)
        self._turns = {WORLD: Quaternion()} | {
            index: Quaternion() if joint.kind == "spherical" else from_z(Vector(*axis))
            for index, (joint, axis) in enumerate(zip(joints, mechanism.joint_axis, strict=True))
        }
        placements = zip(joints, mechanism.joint_quaternion, mechanism.joint_position, strict=True)
        self.links = [
            _between_z_frames(self._turns[joint.parent], quaternion, position, self._turns[index])
            for index, (joint, quaternion, position) in enumerate(placements)
        ]
        self.length: Scalar = mechanism.length_scale
        self.per_length: Scalar = 1 / self.length
        self.units = [self.length if slides else 1.0 for slides in self.topology.slides]
        self.per_unit = [self.per_length if slides else 1.0 for slides in self.topology.slides]

    def frame(self, index: int) -> DualTensor:
        placement = self.mechanism.frame_quaternion[index], self.mechanism.frame_position[index]
        carrier = self._turns[self.topology.frame_joints[index]]
        return _between_z_frames(carrier, *placement, Quaternion())

    def own_axes(self, joint: int) -> Tensor:
        """Takes components in a joint's z-frame to those in the frame that its model gave it."""
        return self._turns[joint].tensor()

    def attachment(self, closure: int, side: int) -> DualTensor:
        """The constant mounting of Eq. (6.1)."""
        quaternion = self.mechanism.closure_quaternion[closure][side]
        position = self.mechanism.closure_position[closure][side]
        carrier = self._turns[self.topology.closures[closure].joints[side]]
        return _between_z_frames(carrier, quaternion, position, Quaternion())
