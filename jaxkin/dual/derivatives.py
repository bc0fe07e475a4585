"""Time derivatives: of a joint's displacement by Bell polynomials, and of a body's points."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jaxkin.algebra import bell, jets
from jaxkin.algebra.arrays import real_array
from jaxkin.algebra.dual import Dual, DualVector
from jaxkin.kinematics.frames import fields
from jaxkin.kinematics.inputs import check_batches, check_order


def partial_bell(rates: Sequence[Any]) -> list[list[Any]]:
    """The partial Bell polynomials `B[n][k]`, for 0 ≤ k ≤ n ≤ len(rates).

    Args:
        rates: x', x'', ..., each a number, an array or a `Dual`.
    """
    return [[0 if row else 1, *row.values()] for row in jets.partial_bell(list(rates))]


def bell_factors(rates: Sequence[Any], *, inverse: bool = False) -> list[tuple[Dual, Dual]]:
    """The coefficients (b₁, b₂) of ℬₙ = b₁ A + b₂ A², for n = 1 ... len(rates): Eq. (3.2).

    Args:
        rates: θ̂', θ̂'', ..., each a `Dual`, or a number or an array for a pure turn.
        inverse: those of the inverse displacement, Eq. (3.5).
    """
    return bell.bell_factors([Dual() + (-rate if inverse else rate) for rate in rates])


def bell_matrices(
    axis: DualVector, rates: Sequence[Any], *, inverse: bool = False
) -> Float[Array, "*batch order+1 6 6"]:
    """ℬ₀ = I, ℬ₁, ... about the line `axis`, as they act on `DualVector.as_array`.

    With Q = `exp(angle * axis).adjoint()`, the n-th derivative of Q is Q ℬₙ: Eq. (3.3). The other
    arguments are those of `bell_factors`.
    """
    tilde = axis.cross_matrix()
    matrices = [jnp.broadcast_to(jnp.eye(6, dtype=tilde.dtype), tilde.shape)]
    for odd, even in bell_factors(rates, inverse=inverse):
        square = jnp.matmul((axis * even).cross_matrix(), tilde, precision="highest")
        matrices.append((axis * odd).cross_matrix() + square)
    return jnp.stack(jnp.broadcast_arrays(*matrices), -3)


def _twist_jet(twist: ArrayLike) -> Array:
    jet = real_array(twist, "twist", "(..., order, 6)", (None, 6))
    check_order(jet.shape[-2], f"twist, of shape {jet.shape},")
    return jet


def invariants(
    twist: ArrayLike,
) -> tuple[Float[Array, "*batch order 3"], Float[Array, "*batch order 3 3"]]:
    """aₙ and Φₙ for n = 1 ... order, Eq. (8.11), as `Motion.invariants` gives them.

    Args:
        twist: (..., order, 6), (ω, v) in fixed axes and its time derivatives.
    """
    jet = _twist_jet(twist)
    return fields.invariants(jnp.eye(4, dtype=jet.dtype), jet)


def point_jet(twist: ArrayLike, position: ArrayLike) -> Float[Array, "*batch order+1 3"]:
    """Position, velocity, acceleration, ... of the body's point that is now at `position`.

    Args:
        twist: as for `invariants`.
        position: (..., 3), in the same fixed axes.
    """
    jet = _twist_jet(twist)
    point = real_array(position, "position", "(..., 3)", (3,), jet.dtype)
    check_batches({"twist": jet.shape[:-2], "position": point.shape[:-1]})
    return fields.evaluate(fields.of_point, 3, jnp.eye(4, dtype=jet.dtype), jet, point)
