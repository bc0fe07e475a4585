"""The matrix from active rates to a frame's twist, with the loops eliminated, and its jet.

A change δq that is constant in time displaces the frame by the twist η = δT T⁻¹ = J δq. Mixed
derivatives commute, so η' = δW + W × η: one forward derivative of the engine gives J's whole jet.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any, Literal

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jaxkin.algebra.dual import DualTensor, DualVector
from jaxkin.algebra.jets import leibniz, point_jet, product_jet, total
from jaxkin.algebra.vectors import Vector
from jaxkin.errors import index_of
from jaxkin.kinematics import inputs
from jaxkin.kinematics.forward import forward
from jaxkin.kinematics.frames import fields
from jaxkin.model.mechanism import Mechanism


def _in_world(pose: DualTensor, twist: list[DualVector], *changes: Any) -> list[DualVector]:
    *axes, shift = (Vector(*changes[column:12:4]) for column in range(4))
    turn = total(map(Vector.cross, pose.rotation, axes)) * 0.5
    jet = [DualVector(turn, shift - turn.cross(pose.position))]
    for n in range(len(twist)):
        change = DualVector.from_row(changes[12 + 6 * n : 18 + 6 * n])
        jet.append(change + leibniz(DualVector.cross, twist, jet, n))
    return jet


def _local(pose: DualTensor, twist: list[DualVector], *changes: Any) -> list[DualVector]:
    return fields.seen_from_body(pose, twist, _in_world(pose, twist, *changes))


def _world_aligned(pose: DualTensor, twist: list[DualVector], *changes: Any) -> list[DualVector]:
    jet = _in_world(pose, twist, *changes)
    swept = product_jet(Vector.cross, [row.real for row in jet], point_jet(twist, pose.position))
    return [row + DualVector(dual=extra) for row, extra in zip(jet, swept, strict=True)]


COLUMN_FIELDS = {"world": _in_world, "local": _local, "world_aligned": _world_aligned}
"""For each choice of `axes`, the field that gives the jet of one column of J."""


def jacobian(
    mechanism: Mechanism,
    q: ArrayLike,
    frame: str | Sequence[str],
    guess: ArrayLike | None = None,
    *,
    axes: Literal["world", "local", "world_aligned"] = "world",
) -> Float[Array, "*batch order+1 6 active"]:
    """J with (ω, v) = J q', and its time derivatives. The other arguments are those of `forward`.

    Args:
        axes: "world" has the world's axes and v at the world's origin, "local" the frame's axes
            and origin, and "world_aligned" the world's axes with v at the frame's origin.

    A sample for which `forward` fails is NaN.
    """
    index_of(axes, list(COLUMN_FIELDS), "axes")
    jet = inputs.active_jet(mechanism, q)
    inputs.frame_indices(mechanism, frame)
    start = inputs.guess_array(mechanism, guess, jet.dtype)
    return _jacobian(mechanism, jet, start, frame if isinstance(frame, str) else (*frame,), axes)


@partial(jax.jit, static_argnums=(3, 4))
def _jacobian(
    mechanism: Mechanism, jet: Array, guess: Array | None, frame: Any, axes: str
) -> Array:
    def moved(change: Array) -> tuple[Array, tuple[Array, Array]]:
        shift = jnp.pad(change[None], [(0, jet.shape[-2] - 1), (0, 0)])
        motion = forward(mechanism, jet + jnp.expand_dims(shift, range(jet.ndim - 2)), frame, guess)
        rows = *jnp.unstack(motion.pose, axis=-2)[:3], *jnp.unstack(motion.twist, axis=-2)
        return jnp.concatenate(rows, -1), (motion.pose, motion.twist)

    changes, (pose, twist) = jax.jacfwd(moved, has_aux=True)(jnp.zeros(jet.shape[-1], jet.dtype))
    columns = fields.evaluate(COLUMN_FIELDS[axes], 6, pose, twist, jnp.moveaxis(changes, -1, 0))
    return jnp.moveaxis(columns, 0, -1)
