"""Inverse dynamics: what callers pass in, and what they get."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Int

from jaxkin.algebra.arrays import real_array
from jaxkin.dynamics.joints import Losses
from jaxkin.dynamics.sample import Loads, Setting, forces_of_one
from jaxkin.errors import JaxkinError, index_of, listing
from jaxkin.kinematics.closure.matrix import row_names
from jaxkin.kinematics.frames.geometry import cast
from jaxkin.kinematics.inputs import check_batches
from jaxkin.kinematics.motion import Motion, coordinates_of
from jaxkin.kinematics.status import Status, raise_if_failed, summary_of
from jaxkin.model.inertias import warn_of_caveats, warn_of_impossible_inertias
from jaxkin.model.mechanism import Mechanism
from jaxkin.model.topology import WORLD
from jaxkin.runtime.binding.samples import Shared, broadcast, over_samples


class Payload(eqx.Module):
    """A rigid body that a frame carries, beside its own.

    Attributes:
        mass: a number, or one for each sample.
        center: (3,), its centre of mass in the frame.
        inertia: about that centre, in the frame's axes: (3,) for the diagonal, or (3, 3).
    """

    frame: str = eqx.field(static=True)
    mass: ArrayLike
    center: ArrayLike | Sequence[float] = (0.0, 0.0, 0.0)
    inertia: ArrayLike | Sequence[Any] = (0.0, 0.0, 0.0)


class Forces(eqx.Module):
    """What a motion of order N needs, in N - 1 rows: each value, then its time derivatives.

    A sample that is not `ok` is NaN; an `IMPRECISE` one only from some row on.

    Attributes:
        effort: the torque or force of each of `Mechanism.active`.
        base: (moment, force) that the moving bodies exert on the base, their weight included. It
            is in world axes, and the moment is about the world's origin.
        closure: the force or moment in each of the `rows` of `jaxkin.closure`. It acts on the
            closure's first attachment, in world axes; a distance closure's pushes its ends apart.
        status: a `Status` for each sample.
    """

    effort: Float[Array, "*batch order-1 active"]
    base: Float[Array, "*batch order-1 6"]
    closure: Float[Array, "*batch order-1 rows"]
    status: Int[Array, "*batch"]
    rows: tuple[str, ...] = eqx.field(static=True)

    def __repr__(self) -> str:
        shape: tuple[int, ...] = getattr(self.effort, "shape", ())
        if len(shape) < 2:
            return "Forces(...)"  # JAX also builds pytrees of other things.
        return (
            f"Forces of {shape[-1]} active coordinates and {len(self.rows)} closure rows, with "
            f"{shape[-2] - 1} derivative(s)\n  {summary_of(self.status)}"
        )

    @property
    def ok(self) -> Bool[Array, "*batch"]:
        return self.status == Status.OK.value

    def raise_if_failed(self) -> None:
        """Raise a `JaxkinError` that names the first failed sample and why. Not inside `jit`."""
        raise_if_failed(self.status)


def inverse_dynamics(
    mechanism: Mechanism,
    motion: Motion,
    *,
    gravity: ArrayLike | Sequence[float] | None = None,
    payload: Payload | Sequence[Payload] = (),
    wrenches: Mapping[str, ArrayLike] | None = None,
    damping: bool = False,
    friction: bool = False,
    springs: bool = False,
) -> Forces:
    """The efforts that a motion needs, with their time derivatives.

    Args:
        motion: of order N ≥ 2, from `forward`, `track` or `inverse`, for any frames or none.
        gravity: (3,), in the place of `mechanism.gravity`.
        wrenches: by frame, what the surroundings exert on it: (moment about the frame's origin,
            force) in world axes. Each is a jet (..., N - 1, 6), or (6,) if it is constant.
        damping, friction, springs: whether to count the model's own, at every joint.
    """
    jet = coordinates_of(mechanism, motion)
    if (rows := jet.shape[-2] - 2) < 1:
        raise JaxkinError(
            f"efforts need a motion of order 2 or more, and this has order {rows + 1}"
        )
    payloads: list[Any] = list(payload) if isinstance(payload, list | tuple) else [payload]
    if not isinstance(wrenches := {} if wrenches is None else wrenches, Mapping):
        raise JaxkinError("wrenches must be a dict from the name of a frame to its wrench")
    loads = Loads(
        [_payload(own, jet.dtype) for own in payloads],
        [_wrench(name, wrench, rows, jet.dtype) for name, wrench in wrenches.items()],
    )
    setting = Setting(
        jet.dtype,
        Losses(bool(damping), bool(friction), bool(springs)),
        tuple(_moving_frame(mechanism, own.frame) for own in payloads),
        tuple(_moving_frame(mechanism, name) for name in wrenches),
    )
    require_masses(mechanism)
    if gravity is not None:
        gravity = _exactly(gravity, "gravity", [(3,)], jet.dtype)
    return _inverse_dynamics(setting, mechanism, jet, motion.status, gravity, loads)


def require_masses(mechanism: Mechanism) -> None:
    """Refuse a mechanism whose efforts would come out too small, and warn of what is doubtful."""
    topology = mechanism.topology
    if not topology.joints:
        raise JaxkinError("the mechanism has no joint, and so no effort")
    if topology.unknown_masses:
        named = ", ".join(f"{frame!r} ({reason})" for frame, reason in topology.unknown_masses)
        raise JaxkinError(f"efforts need the masses, and these are not known: {named}")
    if not has_masses(mechanism):
        raise JaxkinError(
            "efforts need masses, and none of the moving bodies has one: "
            f"{listing([topology.frames[frame] for frame in _moving(mechanism)])}. Give them in "
            "the model's file, or by `Builder.body`"
        )
    warn_of_impossible_inertias(mechanism)
    warn_of_caveats(mechanism)


def has_masses(mechanism: Mechanism) -> bool:
    """Masses that were put into the leaf itself count too, unless it is traced."""
    topology, moving, mass = mechanism.topology, _moving(mechanism), mechanism.mass
    in_leaf = not isinstance(mass, jax.core.Tracer) and np.asarray(mass)[..., moving].any()
    return not topology.unknown_masses and bool(topology.moving_bodies or in_leaf)


def _moving(mechanism: Mechanism) -> list[int]:
    return [frame for frame, joint in enumerate(mechanism.topology.frame_joints) if joint != WORLD]


def _moving_frame(mechanism: Mechanism, name: str) -> int:
    frame = index_of(name, mechanism.frames, "frame")
    if mechanism.topology.frame_joints[frame] == WORLD:
        raise JaxkinError(f"the frame {name!r} is fixed to the base, so no joint carries its load")
    return frame


def _exactly(value: Any, name: str, shapes: list[tuple[int, ...]], dtype: Any) -> Array:
    layout = " or ".join(map(str, shapes))
    array = real_array(value, name, layout, (), dtype)
    if array.shape not in shapes:
        raise JaxkinError(f"{name} must have the shape {layout}, not {array.shape}")
    return array


def _payload(payload: Any, dtype: Any) -> tuple[Array, Array, Array]:
    if not isinstance(payload, Payload):
        raise JaxkinError(f"payload must be a Payload(frame, mass), not {type(payload).__name__}")
    inertia = _exactly(payload.inertia, "a payload's inertia", [(3,), (3, 3)], dtype)
    return (
        real_array(payload.mass, "a payload's mass", "(...)", (), dtype),
        _exactly(payload.center, "a payload's center", [(3,)], dtype),
        inertia if inertia.ndim == 2 else inertia * np.eye(3, dtype=dtype),
    )


def _wrench(frame: str, wrench: Any, rows: int, dtype: Any) -> Array:
    name, layout = f"the wrench on {frame!r}", f"(..., {rows}, 6) for its jet, or (6,) if constant"
    array = real_array(wrench, name, layout, (6,), dtype)
    if array.ndim == 1:
        return array * np.eye(rows, 1, dtype=dtype)
    return real_array(array, name, layout, (rows, 6))


@functools.partial(jax.jit, static_argnums=0)
def _inverse_dynamics(
    setting: Setting, mechanism: Mechanism, jet: Array, status: Array, gravity: Any, loads: Loads
) -> Forces:
    if gravity is not None:
        mechanism = dataclasses.replace(mechanism, gravity=gravity)
    shapes = {"the motion": jet.shape[:-2]}
    shapes |= {f"payload {n}": mass.shape for n, (mass, _, _) in enumerate(loads.payloads)}
    shapes |= {f"wrench {n}": wrench.shape[:-2] for n, wrench in enumerate(loads.wrenches)}
    batch = check_batches(shapes)
    arguments = (
        jnp.broadcast_to(jet, batch + jet.shape[-2:]),
        jnp.broadcast_to(status.astype(jet.dtype), batch),
        Shared(cast(mechanism, jet.dtype)),
        Loads(
            [
                (broadcast(mass, batch, 0), Shared(center), Shared(inertia))
                for mass, center, inertia in loads.payloads
            ],
            [broadcast(wrench, batch, 2) for wrench in loads.wrenches],
        ),
    )
    fields = over_samples(forces_of_one, setting, batch, *arguments)
    return Forces(**fields, rows=row_names(mechanism.topology))
