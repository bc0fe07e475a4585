"""Between a jet of the coordinates and MuJoCo's `qpos`, `qvel` and `qacc`.

Hinges and slides have the same values in both, and a free joint is three slides and a ball. For a
ball's rotation vector r, MuJoCo holds the quaternion, and the angular velocity in the moved body's
axes: ω = J(-r) ṙ, with the left Jacobian J.
"""

import functools
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jaxkin.algebra.arrays import real_array
from jaxkin.algebra.rotations import (
    Quaternion,
    angular_velocity_jet,
    quaternion_jet,
    rotation_and_rate_axes,
    rotation_vector_of,
)
from jaxkin.algebra.vectors import Tensor, Vector
from jaxkin.errors import JaxkinError, import_extra, listing
from jaxkin.formats.mjcf.model import Compiled
from jaxkin.kinematics.inputs import check_batches, check_mechanism, check_order
from jaxkin.model.mechanism import Mechanism
from jaxkin.runtime.binding.samples import Output, over_samples

_ARRAYS = ("qpos", "qvel", "qacc")


class _Layout(NamedTuple):
    """Where MuJoCo keeps a mechanism's coordinates.

    Attributes:
        dofs: for each coordinate, its index in `qvel`.
        scalars, positions: the coordinates of hinges and slides, and their indices in `qpos`.
        balls, quaternions: each ball's three coordinates, and its four indices in `qpos`.
    """

    dofs: np.ndarray
    scalars: np.ndarray
    positions: np.ndarray
    balls: np.ndarray
    quaternions: np.ndarray


def to_mujoco(
    mechanism: Mechanism, model: Any, coordinates: ArrayLike, *, others: ArrayLike | None = None
) -> tuple[Array, ...]:
    """MuJoCo's `qpos`, `qvel` and `qacc`, or as many of them as the jet has rows.

    Args:
        model: a `mujoco.MjModel` of the same robot. Joints are matched by their names.
        coordinates: (..., order + 1, coordinates), as `Motion.coordinates`.
        others: (..., nq), a `qpos` for the model's joints that the mechanism lacks, such as locked
            ones or the objects of a scene. They are at rest. Without it, there must be none.
    """
    layout = _layout(mechanism, model)
    count = len(mechanism.coordinates)
    shape = f"(..., order + 1, {count}), as `Motion.coordinates` has"
    jet = real_array(coordinates, "coordinates", shape, (None, count))
    check_order(jet.shape[-2] - 1, f"coordinates, of shape {jet.shape},")
    if others is None and count < model.nv:
        names = _compiled(model).joints
        lacking = dict.fromkeys(names[joint] for joint in np.delete(model.dof_jntid, layout.dofs))
        raise JaxkinError(
            f"the mechanism lacks coordinates of the model's joints {listing(list(lacking), 8)}: "
            "pass a qpos that holds their values as `others`"
        )
    rest = model.qpos0 if others is None else others
    rest = real_array(rest, "others", f"(..., {model.nq})", (model.nq,), jet.dtype)
    check_batches({"coordinates": jet.shape[:-2], "others": rest.shape[:-1]})
    return _to_mujoco(layout, mechanism.zero, jet, rest, model.nv)


def from_mujoco(
    mechanism: Mechanism,
    model: Any,
    qpos: ArrayLike,
    qvel: ArrayLike | None = None,
    qacc: ArrayLike | None = None,
) -> Float[Array, "*batch order+1 coordinates"]:
    """The jet of all coordinates, with a row for each array given. It closes no loop.

    Args:
        model: a `mujoco.MjModel` of the same robot. Joints are matched by their names, and those
            that the mechanism lacks are passed over.
        qpos: (..., nq). A quaternion may have any length but zero, and gives a rotation vector no
            longer than π.
        qvel, qacc: (..., nv).
    """
    layout = _layout(mechanism, model)
    if qvel is None and qacc is not None:
        raise JaxkinError("qacc is given without qvel, on which the accelerations depend")
    rows = [real_array(qpos, "qpos", f"(..., {model.nq})", (model.nq,))]
    for name, rate in ("qvel", qvel), ("qacc", qacc):
        if rate is not None:
            rows.append(real_array(rate, name, f"(..., {model.nv})", (model.nv,), rows[0].dtype))
    check_batches({name: row.shape[:-1] for name, row in zip(_ARRAYS, rows, strict=False)})
    return _from_mujoco(layout, mechanism.zero, *rows)


def _compiled(model: Any) -> Compiled:
    mujoco = import_extra("mujoco", "mjcf", "Converting MuJoCo's state")
    if not isinstance(model, mujoco.MjModel):
        raise JaxkinError(
            f"the second argument must be a mujoco.MjModel, not {type(model).__name__}"
        )
    return Compiled(model, Path())


def _layout(mechanism: Mechanism, model: Any) -> _Layout:
    check_mechanism(mechanism)
    compiled, theirs = _compiled(model), {}
    for joint in range(model.njnt):
        kind = compiled.kind(joint)
        for place, name in enumerate(compiled.coordinates(joint)):
            part = kind if kind != "free" else "prismatic" if place < 3 else "spherical"
            theirs[name] = part, model.jnt_qposadr[joint] + place, model.jnt_dofadr[joint] + place

    dofs, scalars, positions, balls, quaternions = [], [], [], [], []
    for own in mechanism.topology.joints:
        names = [mechanism.coordinates[index] for index in own.coordinates]
        for name in names:
            if name not in theirs:
                raise JaxkinError(
                    f"MuJoCo's model has no coordinate {name!r}, only {listing(list(theirs))}"
                )
            if theirs[name][0] != own.kind:
                raise JaxkinError(
                    f"the joint {own.name!r} is {own.kind} in the mechanism, but {theirs[name][0]} "
                    "in MuJoCo's model"
                )
            dofs.append(theirs[name][2])
        start = theirs[names[0]][1]
        if own.kind == "spherical":
            balls.append(own.coordinates)
            quaternions.append(range(start, start + 4))
        else:
            scalars.append(own.first_coordinate)
            positions.append(start)
    indices = np.array(dofs, int), np.array(scalars, int), np.array(positions, int)
    turns = np.array(balls, int).reshape(-1, 3), np.array(quaternions, int).reshape(-1, 4)
    return _Layout(*indices, *turns)


def _body_rates(rotation_vector: list[Vector]) -> list[Vector]:
    """The jet of the angular velocity in the moved axes: minus that of the inverse rotation."""
    inverse = quaternion_jet([-row for row in rotation_vector])
    return [-row for row in angular_velocity_jet(*inverse)]


def _ball_to_mujoco(_: None, jet: list[list[Any]]) -> list[Output]:
    turn = [Vector(*row) for row in jet]
    return [Output(quaternion_jet(turn[:1]), (4,)), *(Output(w, (3,)) for w in _body_rates(turn))]


def _ball_from_mujoco(_: None, quaternion: list[Any], *rates: list[Any]) -> list[Output]:
    turn = [rotation_vector_of(Quaternion(quaternion[0], Vector(*quaternion[1:])).unit().tensor())]
    x, y, z = rotation_and_rate_axes(-turn[0])[1]
    inverse = Tensor(y.cross(z), z.cross(x), x.cross(y)).transposed() * (1 / x.dot(y.cross(z)))
    for rate in rates:
        # A derivative of ω is J times the next one of r, plus terms in the lower ones.
        turn.append(inverse @ (Vector(*rate) - _body_rates([*turn, Vector()])[-1]))
    return [Output(row, (3,)) for row in turn]


@functools.partial(jax.jit, static_argnums=4)
def _to_mujoco(layout: _Layout, zero: Array, jet: Array, rest: Array, nv: int) -> tuple[Array, ...]:
    batch = jnp.broadcast_shapes(jet.shape[:-2], rest.shape[:-1])
    jet = jet[..., : len(_ARRAYS), :]
    turns = jet.at[..., 0, :].add(-zero.astype(jet.dtype))[..., layout.balls].swapaxes(-2, -3)
    quaternions, *spins = over_samples(_ball_to_mujoco, None, turns.shape[:-2], turns)
    qpos = jnp.broadcast_to(rest, (*batch, rest.shape[-1]))
    qpos = qpos.at[..., layout.positions].set(jet[..., 0, :][..., layout.scalars])
    arrays = [qpos.at[..., layout.quaternions].set(quaternions)]
    for order, spin in enumerate(spins, 1):
        own = jet[..., order, :].at[..., layout.balls].set(spin)
        arrays.append(jnp.zeros((*batch, nv), jet.dtype).at[..., layout.dofs].set(own))
    return tuple(arrays)


@jax.jit
def _from_mujoco(layout: _Layout, zero: Array, *arrays: Array) -> Array:
    batch = jnp.broadcast_shapes(*(array.shape[:-1] for array in arrays))
    qpos, *rates = (jnp.broadcast_to(array, (*batch, array.shape[-1])) for array in arrays)
    balls = [qpos[..., layout.quaternions], *(x[..., layout.dofs[layout.balls]] for x in rates)]
    turn, *turn_rates = over_samples(_ball_from_mujoco, None, balls[0].shape[:-1], *balls)
    position = jnp.broadcast_to(zero.astype(qpos.dtype), (*batch, len(layout.dofs)))
    position = position.at[..., layout.scalars].set(qpos[..., layout.positions])
    rows = [position.at[..., layout.balls].add(turn)]
    for rate, turn_rate in zip(rates, turn_rates, strict=True):
        rows.append(rate[..., layout.dofs].at[..., layout.balls].set(turn_rate))
    return jnp.stack(rows, axis=-2)
