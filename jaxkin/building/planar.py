"""Loops whose hinges are parallel, and the constant gap that such a loop may have along them.

CAD models often put the two ends of a planar loop on the faces of two plates. No joint can close
that gap, and none needs to: an end may slide along the hinges without changing any motion.
"""

import dataclasses
import warnings
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxkin.building.equations import GAP_TOLERANCE
from jaxkin.building.scale import loop_lengths
from jaxkin.building.tree import Poses, poses
from jaxkin.building.values import concrete
from jaxkin.model.mechanism import Mechanism
from jaxkin.model.topology import WORLD

# An offset is that of stacked plates if it is under either bound. A wider one is a wrong frame.
_WIDEST_OFFSET = 0.01
_WIDEST_SHARE = 0.1
_NEARLY_PARALLEL = 0.05
"""Hinges that differ by less, in radians, were meant to be parallel."""


class Plane(NamedTuple):
    """The plane in which a loop moves.

    Attributes:
        normal: the direction of its hinges, in the world.
        skew: the most by which a hinge leaves that direction or a slide the plane, in radians.
    """

    normal: Float[np.ndarray, "3"]
    skew: float

    @property
    def is_exact(self) -> bool:
        return self.skew < GAP_TOLERANCE


def plane_of(mechanism: Mechanism, placed: Poses, closure: int) -> Plane | None:
    """The plane of a closure's loop, if it has only hinges and slides that nearly keep to one."""
    topology = mechanism.topology
    loop = list(sum(topology.branches(topology.closures[closure]), ()))
    kinds = [topology.joints[joint].kind for joint in loop]
    if "revolute" not in kinds or not set(kinds) <= {"revolute", "prismatic"}:
        return None
    axes = np.einsum(
        "jab,jb->ja", placed.joints[loop, :3, :3], mechanism.joint_axis[np.array(loop)]
    )
    axes /= np.linalg.norm(axes, axis=1, keepdims=True)
    normal = axes[kinds.index("revolute")]
    across, along = np.linalg.norm(np.cross(axes, normal), axis=1), np.abs(axes @ normal)
    skew = float(np.where(np.equal(kinds, "revolute"), across, along).max())
    return Plane(normal, skew) if skew < _NEARLY_PARALLEL else None


def without_offsets(mechanism: Mechanism) -> Mechanism:
    """The mechanism with the second end of each planar loop moved into the plane of the first.

    The offsets are taken at the reference. Far from closed, a slight skew would add to them.
    """
    plain = concrete(mechanism)
    if plain is None or not plain.topology.closures:
        return mechanism
    placed, lengths = poses(plain, plain.reference), loop_lengths(plain)
    shifts = np.zeros(plain.closure_position.shape)
    for index, closure in enumerate(plain.topology.closures):
        plane = plane_of(plain, placed, index)
        if closure.kind == "distance" or plane is None or not plane.is_exact:
            continue
        first, second = placed.closures[index, :, :3, 3]
        offset = (first - second) @ plane.normal
        widest = max(_WIDEST_OFFSET, _WIDEST_SHARE * lengths[index])
        # Half the tolerance leaves the other half for the rounding within the plane.
        if GAP_TOLERANCE * lengths[index] / 2 < abs(offset) <= widest:
            carrier = closure.joints[1]
            axes = np.eye(3) if carrier == WORLD else placed.joints[carrier, :3, :3]
            shifts[index, 1] = offset * plane.normal @ axes
            warnings.warn(
                f"the ends of the planar loop {closure.name!r} are {1000 * abs(offset):.3g} mm "
                f"apart along its hinges' axis. That offset of {abs(offset):.3g} m is constant and "
                "changes no motion, so the loop is closed in its plane",
                stacklevel=2,
            )
    if not shifts.any():
        return mechanism
    return dataclasses.replace(mechanism, closure_position=mechanism.closure_position + shifts)
