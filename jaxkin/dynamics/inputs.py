"""Checks of what callers pass to the dynamics: a mechanism's masses, its loads, and a motion."""

import dataclasses
import itertools
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array

from jaxkin.algebra.arrays import real_array
from jaxkin.algebra.norms import all_finite, largest
from jaxkin.dynamics.joints import Losses
from jaxkin.dynamics.tree import Loads, Setting
from jaxkin.errors import JaxkinError, index_of, listing
from jaxkin.kinematics.closure.equations import Equations, linearise
from jaxkin.kinematics.frames.geometry import Geometry, cast
from jaxkin.kinematics.frames.links import Values
from jaxkin.kinematics.inputs import check_batches
from jaxkin.kinematics.status import Status, Tolerances
from jaxkin.kinematics.structure import structure_of, whole_structure
from jaxkin.model.inertias import warn_of_caveats, warn_of_impossible_inertias, warn_of_payload
from jaxkin.model.mechanism import Mechanism
from jaxkin.model.topology import WORLD
from jaxkin.runtime.binding.host import is_traced
from jaxkin.runtime.binding.samples import Shared, broadcast, over_samples
from jaxkin.runtime.program.control import choose
from jaxkin.runtime.program.recording import Scalar, Truth
from jaxkin.runtime.program.scalars import equal, frozen, harmless


class Payload(eqx.Module):
    """A rigid body that a frame carries, beside its own.

    Attributes:
        mass: a number, or one for each sample.
        center: (3,), its centre of mass in the frame.
        inertia: about that centre, in the frame's axes: (3,) for the diagonal, or (..., 3, 3).
    """

    frame: str = eqx.field(static=True)
    mass: ArrayLike
    center: ArrayLike | Sequence[float] = (0.0, 0.0, 0.0)
    inertia: ArrayLike | Sequence[Any] = (0.0, 0.0, 0.0)


class Loaded(NamedTuple):
    """A mechanism with its loads, and with any gravity in the place of its own."""

    mechanism: Mechanism
    loads: Loads
    gravity: Array | None

    def shapes(self) -> dict[str, tuple[int, ...]]:
        """The loads' batch axes, for `check_batches`."""
        payloads, wrenches = map(enumerate, self.loads)
        shapes: dict[str, tuple[int, ...]] = {}
        for n, (mass, _, inertia) in payloads:
            shapes |= {
                f"payload {n}": mass.shape,
                f"the inertia of payload {n}": inertia.shape[:-2],
            }
        return shapes | {f"wrench {n}": wrench.shape[:-2] for n, wrench in wrenches}

    def for_batch(self, batch: tuple[int, ...], dtype: Any) -> tuple[Shared, Loads]:
        """The mechanism and the loads, as arguments of `over_samples`."""
        gravity = self.mechanism.gravity if self.gravity is None else self.gravity
        payloads = [
            (
                broadcast(mass, batch, 0),
                Shared(center),
                broadcast(inertia, batch, 2) if np.ndim(inertia) > 2 else Shared(inertia),
            )
            for mass, center, inertia in self.loads.payloads
        ]
        return (
            Shared(cast(dataclasses.replace(self.mechanism, gravity=gravity), dtype)),
            Loads(payloads, [broadcast(wrench, batch, 2) for wrench in self.loads.wrenches]),  # type: ignore[arg-type]
        )

    def along(self, function: Any, static: Any, jet: Array, status: Array) -> Any:
        """`function(static, jet, status, mechanism, loads)` for each sample of a motion."""
        batch = check_batches({"the motion": jet.shape[:-2]} | self.shapes())
        given = (
            jnp.broadcast_to(jet, batch + jet.shape[-2:]),
            jnp.broadcast_to(status.astype(jet.dtype), batch),
        )
        return over_samples(function, static, batch, *given, *self.for_batch(batch, jet.dtype))


def loaded(
    mechanism: Mechanism,
    dtype: Any,
    payload: Any,
    rows: int = 1,
    wrenches: Any = None,
    gravity: Any = None,
    losses: Sequence[bool] = (),
) -> tuple[Setting, Loaded]:
    """The options of `inverse_dynamics`, checked, for efforts with so many `rows`."""
    payloads: list[Any] = list(payload) if isinstance(payload, list | tuple) else [payload]
    if not isinstance(wrenches := {} if wrenches is None else wrenches, Mapping):
        raise JaxkinError("wrenches must be a dict from the name of a frame to its wrench")
    loads = Loads(
        list(map(checked_payload, payloads, itertools.repeat(dtype))),
        [_wrench(name, wrench, rows, dtype) for name, wrench in wrenches.items()],
    )
    setting = Setting(
        np.dtype(dtype),
        Losses(*map(bool, losses)),
        tuple(_moving_frame(mechanism, own.frame) for own in payloads),
        tuple(_moving_frame(mechanism, name) for name in wrenches),
    )
    require_masses(mechanism)
    if gravity is not None:
        gravity = _exactly(gravity, "gravity", [(3,)], dtype)
    return setting, Loaded(mechanism, loads, gravity)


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


def checked_payload(payload: Any, dtype: Any = None) -> tuple[Any, Any, Any]:
    """Its mass, its centre and its inertia's matrix, with a warning if no body has them."""
    if not isinstance(payload, Payload):
        raise JaxkinError(f"payload must be a Payload(frame, mass), not {type(payload).__name__}")
    what, layout = "a payload's inertia", "(3,) or (..., 3, 3)"
    inertia = real_array(payload.inertia, what, layout, (3,), dtype)
    inertia = inertia if inertia.ndim > 1 else inertia * np.eye(3, dtype=inertia.dtype)
    inertia = real_array(inertia, what, layout, (3, 3))
    mass = real_array(payload.mass, "a payload's mass", "(...)", (), dtype)
    warn_of_payload(payload.frame, payload.mass, inertia)
    return mass, _exactly(payload.center, "a payload's center", [(3,)], dtype), inertia


def _wrench(frame: str, wrench: Any, rows: int, dtype: Any) -> Array:
    name, layout = f"the wrench on {frame!r}", f"(..., {rows}, 6) for its jet, or (6,) if constant"
    array = real_array(wrench, name, layout, (6,), dtype)
    if array.ndim == 1:
        return array * np.eye(rows, 1, dtype=dtype)
    return real_array(array, name, layout, (rows, 6))


class Sample(NamedTuple):
    """One sample of a motion that a caller gives, with zeros for what is missing.

    Attributes:
        known: for each order, whether it can be used.
        status: why the last order cannot, or `OK`.
    """

    jet: list[Values]
    loads: Loads
    known: list[Truth]
    status: Scalar

    @staticmethod
    def of(geometry: Geometry, dtype: Any, jet: Any, status: Scalar, loads: Loads) -> "Sample":
        """A failed sample is put at rest in the reference, so that its derivatives stay finite."""
        finite, loads = finite_loads(geometry, loads)
        placed = equal(jet[0][0], jet[0][0])
        position = choose(placed, jet[0], frozen(geometry.mechanism.reference))
        closed = _closes(geometry, dtype, position)
        known = [equal(row[0], row[0]) & finite & closed for row in jet]
        failed = choose(
            finite, choose(closed, Status.IMPRECISE, Status.INCOMPATIBLE), Status.NOT_FINITE
        )
        solved = equal(status, Status.OK) | equal(status, Status.IMPRECISE)
        status = choose(solved, choose(known[-1], Status.OK, failed), status)
        return Sample([position, *map(harmless, known[1:], jet[1:])], loads, known, status)


def finite_loads(geometry: Geometry, loads: Loads) -> tuple[Truth, Loads]:
    """Whether the loads and gravity are finite; and the loads, or else zeros in their place."""
    finite = all_finite(jax.tree.leaves((loads, geometry.mechanism.gravity)))
    return finite, choose(finite, loads, jax.tree.map(lambda _: 0.0, loads))


def _closes(geometry: Geometry, dtype: Any, position: Values) -> Truth:
    """By the kinematics' own test. They leave no gap in the couplings that they only evaluate."""
    own, whole = (
        linearise(Equations.of(structure(geometry.topology), geometry, dtype), position).rows
        for structure in (structure_of, whole_structure)
    )
    relations = len(whole_structure(geometry.topology).relations)
    return largest(own + whole[len(whole) - relations :]) <= Tolerances.of(dtype).gap


def warn_if_foreign(mechanism: Mechanism, given: Array, found: Array) -> None:
    """Outside `jit`, tell of samples whose `Status` shows that the loops do not close."""
    if whole_structure(mechanism.topology).rows and not is_traced(found):
        if ((np.asarray(found) == Status.INCOMPATIBLE) & (np.asarray(given) != found)).any():
            warnings.warn(
                "the motion does not close this mechanism's loops, so the results are NaN: it is "
                "that of a mechanism with other dimensions",
                stacklevel=3,
            )
