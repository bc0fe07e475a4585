"""The fixed pose of one frame in another."""

import equinox as eqx
import numpy as np
from jaxtyping import ArrayLike, Float

from jaxkin.algebra.rotations import is_rigid
from jaxkin.building import rotations
from jaxkin.building.values import Numbers, known, namespace, numbers, unit
from jaxkin.errors import JaxkinError


class Placement(eqx.Module):
    """A rigid transform, `parent_from_child`. Its numbers may be traced.

    Args:
        position: the child's origin in the parent's axes, in metres.
        rpy: roll, pitch and yaw in radians about the parent's x, y and z, in that order (as URDF).
        quaternion: (w, x, y, z), of any length but zero.
        rotation: a matrix whose columns are the child's axes in the parent's.
    """

    position: Float[np.ndarray, "3"]
    quaternion: Float[np.ndarray, "4"]

    def __init__(
        self,
        position: Numbers = (0.0, 0.0, 0.0),
        *,
        rpy: Numbers = None,
        quaternion: Numbers = None,
        rotation: Numbers = None,
    ) -> None:
        if sum(given is not None for given in (rpy, quaternion, rotation)) > 1:
            raise JaxkinError("a Placement takes only one of rpy, quaternion and rotation")
        self.position = numbers(position, "a position", (3,))
        if rpy is not None:
            self.quaternion = rotations.quaternion_from_rpy(numbers(rpy, "rpy", (3,)))
        elif rotation is not None:
            self.quaternion = rotations.quaternion_from_matrix(_rotation_matrix(rotation))
        elif quaternion is not None:
            self.quaternion = unit(quaternion, "a quaternion", 4)
        else:
            self.quaternion = rotations.IDENTITY

    @classmethod
    def from_matrix(cls, matrix: Float[ArrayLike, "4 4"]) -> "Placement":
        """The placement of a homogeneous matrix."""
        checked = numbers(matrix, "a homogeneous matrix", (4, 4))
        plain = known(checked)
        if plain is not None and not np.allclose(plain[3], (0, 0, 0, 1), atol=1e-6):
            raise JaxkinError(f"a homogeneous matrix ends in the row 0 0 0 1, not {plain[3]}")
        return cls(checked[:3, 3], rotation=checked[:3, :3])

    @property
    def rotation(self) -> Float[np.ndarray, "3 3"]:
        """The child's axes, as columns, in the parent's."""
        return rotations.matrix_from_quaternion(self.quaternion)

    @property
    def matrix(self) -> Float[np.ndarray, "4 4"]:
        """The homogeneous matrix."""
        xp = namespace(self)
        return xp.vstack([xp.column_stack([self.rotation, self.position]), np.eye(4)[3]])

    def apply(self, point: Numbers) -> Float[np.ndarray, "3"]:
        """A point of the child, in the parent."""
        return self.position + (self.rotation * numbers(point, "a point", (3,))).sum(-1)

    def inverse(self) -> "Placement":
        """`child_from_parent`."""
        position = -(self.rotation.T * self.position).sum(-1)
        return Placement(position, quaternion=self.quaternion * rotations.CONJUGATE)

    def __matmul__(self, other: "Placement") -> "Placement":
        if not isinstance(other, Placement):
            return NotImplemented
        if self is ORIGIN or other is ORIGIN:
            return other if self is ORIGIN else self
        quaternion = rotations.product(self.quaternion, other.quaternion)
        return Placement(self.apply(other.position), quaternion=quaternion)


ORIGIN = Placement()


def as_placement(value: Numbers, what: str) -> Placement:
    """A Placement from one, from a position, or from None."""
    if value is None:
        return ORIGIN
    if isinstance(value, Placement):
        return value
    return Placement(numbers(value, f"{what} (a Placement or a position)", (3,)))


def _rotation_matrix(value: Numbers) -> Numbers:
    matrix = numbers(value, "a rotation matrix", (3, 3))
    plain = known(matrix)
    if plain is not None and not is_rigid(plain.tolist()):
        raise JaxkinError(
            f"a rotation matrix must be orthonormal and right-handed, not {plain.tolist()}"
        )
    return matrix
