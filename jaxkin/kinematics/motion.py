"""The result of forward and inverse kinematics."""

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Int

from jaxkin.algebra.arrays import real_array
from jaxkin.errors import JaxkinError
from jaxkin.kinematics.frames import fields
from jaxkin.kinematics.inputs import check_batches, check_mechanism
from jaxkin.kinematics.status import Status, raise_if_failed, summary_of
from jaxkin.model.mechanism import Mechanism


class _Method:
    """A method that is a pytree once bound. Equinox's own take longer to bind than a sample."""

    def __init__(self, function: Callable[..., Array]) -> None:
        self.function = function

    def __get__(self, instance: Any, _: Any = None) -> Callable[..., Array]:
        return self.function if instance is None else jax.tree_util.Partial(self.function, instance)


class Motion(eqx.Module):
    """The jets of a mechanism's coordinates and of the frames that were asked for.

    A sequence of frames adds one axis after the batch axes to `pose`, `twist` and what the
    methods return. A sample that is not `ok` is NaN; an `IMPRECISE` one only from some order on.

    Attributes:
        coordinates: every coordinate's jet, in the order of `Mechanism.coordinates`.
        pose: world from frame.
        twist: (ω, v) in world axes, v at the world's origin, and its time derivatives.
        status: a `Status` for each sample.
        residual: the largest closure row that remains at each order, in radians and in lengths
            over `Mechanism.length_scale`, per second to that order. Zero for an open chain.
        condition: an estimate of the passive block's condition number, free of units. It is 1
            for an open chain and infinite at a singularity.
        beyond_limits: whether each coordinate is outside its position limits.
    """

    coordinates: Float[Array, "*batch order+1 coordinates"]
    pose: Float[Array, "*batch 4 4"]
    twist: Float[Array, "*batch order 6"]
    status: Int[Array, "*batch"]
    residual: Float[Array, "*batch order+1"]
    condition: Float[Array, "*batch"]
    beyond_limits: Bool[Array, "*batch coordinates"]
    _active: tuple[int, ...] = eqx.field(static=True, repr=False)
    _error: Float[Array, "*batch order+1"] | None = eqx.field(default=None, repr=False)

    def __repr__(self) -> str:
        shape: tuple[int, ...] = getattr(self.coordinates, "shape", ())
        if len(shape) < 2 or not hasattr(self.pose, "shape"):
            return f"{type(self).__name__}(...)"  # JAX also builds pytrees of other things.
        *batch, rows, count = shape
        frames = math.prod(self.pose.shape[len(batch) : -2])
        plural = "s" * (frames != 1)
        return (
            f"{type(self).__name__} of order {rows - 1}, in {self.coordinates.dtype}\n"
            f"  {count} coordinates, {len(self._active)} active; {frames} frame{plural}\n"
            f"  {summary_of(self.status)}"
        )

    @property
    def ok(self) -> Bool[Array, "*batch"]:
        return self.status == Status.OK.value

    @property
    def within_limits(self) -> Bool[Array, "*batch"]:
        """Whether the sample is `ok` and passes no position limit."""
        return self.ok & ~self.beyond_limits.any(-1)

    @property
    def active(self) -> Float[Array, "*batch order+1 active"]:
        """The jets of the active coordinates, as `forward` takes them."""
        return self.coordinates[..., np.array(self._active, int)]

    @_Method
    def point(self, r: ArrayLike = (0, 0, 0)) -> Float[Array, "*batch order+1 3"]:  # type: ignore[assignment]
        """Position, velocity, acceleration, ... in the world of the point `r` of the frame.

        `r` is in the frame's axes. Leading axes of `r` broadcast against those of `pose`.
        """
        point = real_array(r, "the point", "(..., 3)", (3,), self.pose.dtype)
        if point.ndim > 1:
            check_batches({"the motion": self.pose.shape[:-2], "the point": point.shape[:-1]})
        return fields.evaluate(fields.of_point, 3, self.pose, self.twist, point)

    def error(self) -> Float[Array, "*batch order+1"]:
        """The likely rounding error of the worst coordinate at each order, in its own unit.

        It is also given for the orders that an `IMPRECISE` sample has lost. It counts as constant
        in derivatives.
        """
        sizes = jnp.abs(jax.lax.stop_gradient(self.coordinates)).max(-1, initial=0)
        stored = sizes * jnp.finfo(sizes.dtype).eps
        return stored if self._error is None else jnp.fmax(stored, self._error)

    def invariants(self) -> tuple[Float[Array, "*batch order 3"], Float[Array, "*batch order 3 3"]]:
        """aₙ and Φₙ for n = 1 ... order: the body's point at x has the derivative aₙ + Φₙ x."""
        return fields.invariants(self.pose, self.twist)

    def twist_in_frame_axes(self) -> Float[Array, "*batch order 6"]:
        """Each row of `twist`, resolved in the frame's axes and at its origin.

        Differentiated first and resolved after: the paper's terminal-frame jet. From row 2 on
        it differs from `body_twist_derivatives`.
        """
        return self._field(fields.in_frame_axes, 6)

    def body_twist_derivatives(self) -> Float[Array, "*batch order 6"]:
        """The twist in the frame's axes and at its origin, and the rates of those six numbers."""
        return self._field(fields.of_body_twist, 6)

    def raise_if_failed(self) -> None:
        """Raise a `JaxkinError` that names the first failed sample and why. Not inside `jit`."""
        raise_if_failed(self.status)

    def _field(self, field: fields.Field, width: int) -> Array:
        return fields.evaluate(field, width, self.pose, self.twist, jnp.zeros(0, self.pose.dtype))


def coordinates_of(mechanism: Mechanism, motion: Motion) -> Array:
    """The jet of all coordinates, from a motion that a caller passes with its mechanism."""
    check_mechanism(mechanism)
    if not isinstance(motion, Motion):
        raise JaxkinError(
            f"the second argument must be a Motion, not {type(motion).__name__}: "
            "get one from jaxkin.forward, track or inverse"
        )
    count, active = len(mechanism.coordinates), mechanism.topology.active
    if motion.coordinates.shape[-1] != count or motion._active != active:
        raise JaxkinError(
            f"the motion is another mechanism's: it has {motion.coordinates.shape[-1]} coordinates "
            f"and drives those at {list(motion._active)}, and this one {count} and {list(active)}"
        )
    return jnp.asarray(motion.coordinates)
