"""The maps of speeds and efforts between the motors and chosen joints, as in a parallel ankle."""

import functools
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Int

from jaxkin.algebra.least_squares import factorise, solve
from jaxkin.algebra.norms import sum_of_squares
from jaxkin.errors import JaxkinError, index_of, listing
from jaxkin.kinematics import inputs
from jaxkin.kinematics.batches import batch_and_starts
from jaxkin.kinematics.closure.passive import whole_block
from jaxkin.kinematics.frames.geometry import Geometry, cast
from jaxkin.kinematics.position.starts import Starts
from jaxkin.kinematics.sample import position_of_one
from jaxkin.kinematics.status import Status, Tolerances, raise_if_failed
from jaxkin.model.mechanism import Mechanism
from jaxkin.runtime.binding.samples import Output, Shared, over_samples
from jaxkin.runtime.program.control import choose, nan_unless
from jaxkin.runtime.program.scalars import equal, larger, not_


class Transmission(eqx.Module):
    """How the motors, which are the active coordinates, drive as many chosen joints.

    A sample that is not `ok` is NaN. At a dead point, where the motors move and the joints do not
    follow, the status is `SINGULAR` and `effort_map` alone is NaN.

    Attributes:
        position: the joints' values.
        jacobian: J, with joint rates = J @ motor rates, and motor efforts = Jᵀ @ joint efforts.
        effort_map: J⁻ᵀ, with joint efforts = J⁻ᵀ @ motor efforts, and motor rates = J⁻¹ @ joint
            rates.
        coordinates: the values of all coordinates, as a `guess` for the next call.
    """

    position: Float[Array, "*batch joints"]
    jacobian: Float[Array, "*batch joints active"]
    effort_map: Float[Array, "*batch joints active"]
    coordinates: Float[Array, "*batch coordinates"]
    status: Int[Array, "*batch"]

    @property
    def ok(self) -> Bool[Array, "*batch"]:
        return self.status == Status.OK.value

    def raise_if_failed(self) -> None:
        """Raise a `JaxkinError` that names the first failed sample and why. Not inside `jit`."""
        raise_if_failed(self.status)


def transmission(
    mechanism: Mechanism,
    position: ArrayLike,
    joints: str | Sequence[str],
    guess: ArrayLike | None = None,
) -> Transmission:
    """The maps between the motors and some joints. Efforts are static: masses do not count.

    Args:
        position: (..., active), the motors' values.
        joints: one name from `mechanism.coordinates` for each motor.
        guess: as for `forward`.
    """
    position = inputs.active_position(mechanism, position)
    start = inputs.guess_array(mechanism, guess, position.dtype)
    return _transmission(driven_joints(mechanism, joints), mechanism, position, start)


def driven_joints(mechanism: Mechanism, joints: str | Sequence[str]) -> tuple[int, ...]:
    names = [joints] if isinstance(joints, str) else list(joints)
    chosen = tuple(index_of(name, mechanism.coordinates, "coordinate") for name in names)
    if not len(set(chosen)) == len(chosen) == len(mechanism.active):
        raise JaxkinError(
            f"a transmission needs a different joint for each of the motors "
            f"{listing(mechanism.active)}, and got {listing(names)}. Name a motor itself where it "
            "drives its joint directly, or take it away by `lock`"
        )
    return chosen


@functools.partial(jax.jit, static_argnums=0)
def _transmission(
    joints: tuple[int, ...], mechanism: Mechanism, position: Array, guess: Array | None
) -> Transmission:
    mechanism, shapes = cast(mechanism, position.dtype), {"position": position.shape[:-1]}
    batch, starts = batch_and_starts(mechanism, guess, position.dtype, shapes)
    given = jnp.broadcast_to(position, batch + position.shape[-1:]), starts, Shared(mechanism)
    return over_samples(transmission_of_one, (joints, position.dtype), batch, *given)


def transmission_of_one(
    static: tuple[tuple[int, ...], np.dtype], position: Any, starts: Starts, mechanism: Any
) -> Transmission:
    (joints, dtype), geometry = static, Geometry(mechanism)
    values, status = position_of_one(dtype, position, starts, mechanism)
    rates, motors = whole_block(geometry, dtype, values).unit_rates(), mechanism.topology.active
    jacobian = [[column.get(joint, 0.0) for column in rates] for joint in joints]
    # The inverse and its condition are found without units.
    scales = [[geometry.units[m] * geometry.per_unit[joint] for m in motors] for joint in joints]
    matrix = [
        {place: entry * scale for place, (entry, scale) in enumerate(zip(*rows, strict=True))}
        for rows in zip(jacobian, scales, strict=True)
    ]
    places = range(len(motors))
    factors = factorise(matrix, places, float(np.finfo(dtype).eps))
    inverse = solve(factors, np.eye(len(motors)).tolist())
    forth, back = (
        sum_of_squares(x for row in own for x in row.values()) for own in (matrix, inverse)
    )
    moves_all = sum(len(front.pivots) for front, _ in factors) == len(motors)
    regular = (larger(forth, 1.0) * back < Tolerances.of(dtype).condition ** 2) & moves_all
    effort_map = [
        [row.get(place, 0.0) * own[place] for place in places]
        for row, own in zip(inverse, scales, strict=True)
    ]
    ok, square = equal(status, Status.OK), (len(motors),) * 2
    fields: dict[str, Any] = {
        "position": Output(nan_unless(ok, [values[joint] for joint in joints]), square[:1]),
        "jacobian": Output(nan_unless(ok, jacobian), square),
        "effort_map": Output(nan_unless(ok & regular, effort_map), square),
        "coordinates": Output(nan_unless(ok, values), (len(values),)),
        "status": Output(choose(ok & not_(regular), Status.SINGULAR, status), (), np.int32),
    }
    return Transmission(**fields)
