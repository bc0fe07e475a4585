"""What follows from a pose and a twist jet: point jets, invariants, and other resolutions."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxkin.algebra.dual import Dual, DualTensor, DualVector
from jaxkin.algebra.jets import point_jet, product_jet, transported
from jaxkin.algebra.vectors import Tensor, Vector
from jaxkin.runtime.binding.samples import Output, broadcast, over_samples
from jaxkin.runtime.program.control import nan_unless, repeated
from jaxkin.runtime.program.scalars import equal, harmless

Field = Callable[..., list[Any]]
"""From a pose, its twist jet and any further numbers, to the rows of a result."""


def of_point(pose: DualTensor, twist: list[DualVector], *point: Any) -> list[Vector]:
    """Eq. (8.4), by Leibniz's rule on x' = v + ω × x."""
    return point_jet(twist, pose @ Vector(*point))


def vector_invariants(_: DualTensor, twist: list[DualVector]) -> list[Vector]:
    """aₙ of Eq. (8.3): the field at the point of the body that is passing the world's origin."""
    return point_jet(twist, Vector())[1:]


def tensor_invariants(_: DualTensor, twist: list[DualVector]) -> list[Tensor]:
    """Φₙ = R⁽ⁿ⁾ Rᵀ of Eq. (8.3), transposed so that its leaves run along its rows."""
    angular = [row.real for row in twist]
    columns = [transported(angular, axis, len(twist) + 1)[1:] for axis in Tensor()]
    return [Tensor(*row).transposed() for row in zip(*columns, strict=True)]


def in_frame_axes(pose: DualTensor, twist: list[DualVector]) -> list[DualVector]:
    """The terminal-frame jet of Eq. (5.10)."""
    back = pose.inverse()
    return [back @ row for row in twist]


def of_body_twist(pose: DualTensor, twist: list[DualVector]) -> list[DualVector]:
    return seen_from_body(pose, twist, twist)


def seen_from_body(
    pose: DualTensor, twist: list[DualVector], jet: list[DualVector]
) -> list[DualVector]:
    """The jet of a dual vector's components along the moving axes of a frame."""
    components: list[list[Dual]] = [
        product_jet(DualVector.dot, jet, transported(twist, axis, len(jet))) for axis in pose.axes()
    ]
    return [DualVector.of(*row) for row in zip(*components, strict=True)]


@repeated
def _unless_failed(field: Field, matrix: Any, jet: Any, extra: Any) -> list[Any]:
    """What was lost is known by its NaN. A field's last row goes with the twist's last."""
    known = [equal(matrix[3][3], matrix[3][3]), *(equal(row[0], row[0]) for row in jet)]
    pose = DualTensor.from_rows(harmless(known[0], matrix))
    twist = [DualVector.from_row(harmless(*pair)) for pair in zip(known[1:], jet, strict=True)]
    rows = field(pose, twist, *extra)
    return list(map(nan_unless, known[len(known) - len(rows) :], rows))


def field_of_one(static: tuple[Field, int], matrix: Any, jet: Any, extra: Any) -> Output:
    """`evaluate` for one sample. `static` is the field and the width of its rows."""
    field, width = static
    rows = _unless_failed(field, matrix, jet, extra)
    return Output(rows, (len(rows), width))


@functools.partial(jax.jit, static_argnums=(0, 1))
def evaluate(field: Field, width: int, pose: Array, twist: Array, extra: Array) -> Array:
    """A field's rows of `width` numbers, for poses and twist jets in the public layout."""
    batch = jnp.broadcast_shapes(pose.shape[:-2], twist.shape[:-2], extra.shape[:-1])
    pose = jnp.broadcast_to(pose, batch + pose.shape[-2:])
    twist = jnp.broadcast_to(twist, batch + twist.shape[-2:])
    return over_samples(
        field_of_one, (field, width), batch, pose, twist, broadcast(extra, batch, 1)
    )


def invariants(pose: Array, twist: Array) -> tuple[Array, Array]:
    nothing = jnp.zeros(0, pose.dtype)
    tensors = evaluate(tensor_invariants, 9, pose, twist, nothing)
    vectors = evaluate(vector_invariants, 3, pose, twist, nothing)
    return vectors, tensors.reshape(*tensors.shape[:-1], 3, 3)
