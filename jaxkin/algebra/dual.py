"""Vectors, and dual scalars, vectors and orthogonal tensors, as pytrees of scalar components.

A component is a number, an array, or a symbol while a program is recorded. The paper's §2.1
defines the dual objects.
"""

import dataclasses
from typing import Any, TypeVar, dataclass_transform

import jax

from jaxkin.runtime.recording import Scalar

T = TypeVar("T")


@dataclass_transform(frozen_default=True)
def pytree(cls: type[T]) -> type[T]:
    """A frozen dataclass of leaves. It is light, for recording builds ten thousands of them."""
    return jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True, slots=True)(cls))


@pytree
class Vector:
    x: Scalar = 0.0
    y: Scalar = 0.0
    z: Scalar = 0.0

    def __iter__(self) -> Any:
        return iter((self.x, self.y, self.z))

    def __add__(self, other: "Vector") -> "Vector":
        return Vector(self.x + other.x, self.y + other.y, self.z + other.z)

    def __sub__(self, other: "Vector") -> "Vector":
        return Vector(self.x - other.x, self.y - other.y, self.z - other.z)

    def __neg__(self) -> "Vector":
        return Vector(-self.x, -self.y, -self.z)

    def __mul__(self, factor: Scalar) -> "Vector":
        return Vector(self.x * factor, self.y * factor, self.z * factor)

    def dot(self, other: "Vector") -> Scalar:
        return self.x * other.x + self.y * other.y + self.z * other.z

    def cross(self, other: "Vector") -> "Vector":
        return Vector(
            self.y * other.z - self.z * other.y,
            self.z * other.x - self.x * other.z,
            self.x * other.y - self.y * other.x,
        )


X, Y, Z = Vector(x=1.0), Vector(y=1.0), Vector(z=1.0)


@pytree
class Tensor:
    """A real 3×3 tensor, by the images of the three unit vectors."""

    x: Vector = X
    y: Vector = Y
    z: Vector = Z

    def __iter__(self) -> Any:
        return iter((self.x, self.y, self.z))

    def __add__(self, other: "Tensor") -> "Tensor":
        return Tensor(self.x + other.x, self.y + other.y, self.z + other.z)

    def __mul__(self, factor: Scalar) -> "Tensor":
        return Tensor(self.x * factor, self.y * factor, self.z * factor)

    def __matmul__(self, other: Any) -> Any:
        if isinstance(other, Tensor):
            return Tensor(*(self @ column for column in other))
        return self.x * other.x + self.y * other.y + self.z * other.z

    def transposed(self) -> "Tensor":
        return Tensor(*(Vector(*row) for row in zip(*self, strict=True)))


@pytree
class Dual:
    """The scalar `real + ε dual`, with ε² = 0. A dual angle is a turn and a slide."""

    real: Scalar = 0.0
    dual: Scalar = 0.0

    def __add__(self, other: "Dual") -> "Dual":
        return Dual(self.real + other.real, self.dual + other.dual)

    def __sub__(self, other: "Dual") -> "Dual":
        return Dual(self.real - other.real, self.dual - other.dual)

    def __neg__(self) -> "Dual":
        return Dual(-self.real, -self.dual)

    def __mul__(self, other: Any) -> "Dual":
        if isinstance(other, Dual):
            return Dual(self.real * other.real, self.real * other.dual + self.dual * other.real)
        return Dual(self.real * other, self.dual * other)


@pytree
class DualVector:
    """`real + ε dual`: a line's direction and moment, or a twist's ω and v."""

    real: Vector = Vector()
    dual: Vector = Vector()

    @staticmethod
    def of(x: Dual, y: Dual, z: Dual) -> "DualVector":
        return DualVector(Vector(x.real, y.real, z.real), Vector(x.dual, y.dual, z.dual))

    @staticmethod
    def from_row(row: Any) -> "DualVector":
        """From six numbers, the real part first: the realification of Eq. (6.15)."""
        return DualVector(Vector(*row[:3]), Vector(*row[3:]))

    def __iter__(self) -> Any:
        return map(Dual, self.real, self.dual)

    def __add__(self, other: "DualVector") -> "DualVector":
        return DualVector(self.real + other.real, self.dual + other.dual)

    def __sub__(self, other: "DualVector") -> "DualVector":
        return DualVector(self.real - other.real, self.dual - other.dual)

    def __mul__(self, factor: Any) -> "DualVector":
        return DualVector.of(*(component * factor for component in self))

    def dot(self, other: "DualVector") -> Dual:
        return Dual(
            self.real.dot(other.real), self.real.dot(other.dual) + self.dual.dot(other.real)
        )

    def cross(self, other: "DualVector") -> "DualVector":
        return DualVector(
            self.real.cross(other.real), self.real.cross(other.dual) + self.dual.cross(other.real)
        )

    def at(self, point: Vector) -> Vector:
        """The dual part about another point: a twist's velocity there."""
        return self.dual + self.real.cross(point)


@pytree
class DualTensor:
    """The orthogonal dual tensor (I + ε p̃) R of a rigid displacement, kept as R and p."""

    rotation: Tensor = Tensor()
    position: Vector = Vector()

    def __matmul__(self, other: Any) -> Any:
        """Compose with a tensor, or move a dual vector or a point."""
        if isinstance(other, DualTensor):
            return DualTensor(self.rotation @ other.rotation, self @ other.position)
        if isinstance(other, DualVector):
            real = self.rotation @ other.real
            return DualVector(real, self.rotation @ other.dual + self.position.cross(real))
        return self.rotation @ other + self.position

    def inverse(self) -> "DualTensor":
        back = self.rotation.transposed()
        return DualTensor(back, -(back @ self.position))

    def line(self, direction: Vector) -> DualVector:
        """The line through the frame's origin, along a direction in the outer axes."""
        return DualVector(direction, self.position.cross(direction))

    def axes(self) -> list[DualVector]:
        """The frame's three axes as lines: the tensor's columns."""
        return [self.line(axis) for axis in self.rotation]

    @staticmethod
    def from_matrix(matrix: Any) -> "DualTensor":
        """From the rows of a homogeneous matrix."""
        *axes, position = (Vector(*column) for column in zip(*matrix[:3], strict=True))
        return DualTensor(Tensor(*axes), position)

    def rows(self) -> list[list[Scalar]]:
        """The homogeneous matrix."""
        return [*map(list, zip(*self.rotation, self.position, strict=True)), [0.0, 0.0, 0.0, 1.0]]
