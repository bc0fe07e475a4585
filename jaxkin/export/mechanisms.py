"""A mechanism's kinematics as C."""

import hashlib
import warnings
from collections.abc import Sequence
from typing import Literal

import jax
import numpy as np
from jax.typing import ArrayLike

from jaxkin.dynamics.inputs import require_masses
from jaxkin.dynamics.joints import Losses
from jaxkin.errors import JaxkinError, index_of
from jaxkin.export import text
from jaxkin.export.files import Exported, Files, whole_number
from jaxkin.export.functions import Functions
from jaxkin.formats.files import PathLike
from jaxkin.kinematics.inputs import check_mechanism
from jaxkin.kinematics.position.step_control import MOST_ITERATIONS
from jaxkin.kinematics.status import Status
from jaxkin.model.mechanism import Mechanism
from jaxkin.runtime.backends.c.source import braced
from jaxkin.runtime.binding.host import is_traced

INVERSES = ("pose", "point")
# The first iteration only looks at the guess. And a float counts no further than 2^24.
_FEWEST_ITERATIONS, _LARGEST_BOUND = 2, 1_000_000

_CONVENTIONS = (
    "Units are SI, and angles are radians. Arrays are stored row by row. Row n of a jet is the "
    "n-th time derivative. A twist is (omega, v) in the world's axes, where v is the velocity "
    "of the body's point that is passing the world's origin.",
    "A guess is a closed or nearly closed configuration, whose assembly mode is kept. In a control "
    "cycle, pass row 0 of the last coordinates that were OK. A result that you do not need may be "
    "NULL, and a result may overwrite an input.",
    "Unless the status is OK, the results are NaN; if it is IMPRECISE, only from some row on. An "
    "inverse that is SINGULAR or at a RANK_LOSS still gives row 0. Results are not checked against "
    "the limits of the coordinates.",
)


def export_c(
    mechanism: Mechanism,
    path: PathLike,
    *,
    frame: str,
    order: int = 4,
    point: ArrayLike | Sequence[float] | None = None,
    inverse: str | Sequence[str] = (),
    jacobian: Literal["world", "local", "world_aligned"] | bool = False,
    effort: bool = False,
    forward_dynamics: bool = False,
    transmission: str | Sequence[str] = (),
    damping: bool = False,
    friction: bool = False,
    springs: bool = False,
    single: bool = False,
    max_iterations: int = MOST_ITERATIONS,
    name: str | None = None,
    model: str | None = None,
) -> Exported:
    """Write `NAME_forward` and other functions of one sample to a C file, and a header beside it.

    Args:
        path: the C file, as `robot.c`.
        frame: the one whose pose and twist are given.
        order: the highest time derivative.
        point: (3,), in the frame. Adds `NAME_point`, for its jet.
        inverse: "pose" adds `NAME_inverse`, and "point" `NAME_inverse_point`, for `point` or else
            the frame's origin. A sequence adds both.
        jacobian: adds `NAME_jacobian`, with these `axes` of `jaxkin.jacobian`. True is "world".
        effort: adds `NAME_effort`, for an order of 2 or more.
        forward_dynamics: adds `NAME_forward_dynamics`, likewise.
        transmission: one joint for each motor. Adds `NAME_transmission`, for the maps to those.
        damping, friction, springs: whether the dynamics count the model's own.
        single: compute in `float`, not in `double`.
        max_iterations: how often a call may evaluate the closure equations on its way from the
            guess. One that needs more is `OUT_OF_REACH`.
        name: what starts every C name. The default is the file's.
        model: what the header calls the mechanism.
    """
    files = Files(path, name, order, single)
    _check(mechanism, single)
    bound = whole_number(max_iterations, "max_iterations", _FEWEST_ITERATIONS, _LARGEST_BOUND)
    inverses = [inverse] if isinstance(inverse, str | bool) else list(inverse or ())
    for kind in inverses:
        index_of(kind, INVERSES, "kind of inverse")
    losses = Losses(bool(damping), bool(friction), bool(springs))
    _check_efforts(mechanism, files.order, effort or forward_dynamics, losses)

    _describe(files, mechanism, bound)
    functions = Functions(files, mechanism, frame, _point(point))
    functions.forward()
    if point is not None:
        functions.point()
    if "pose" in inverses:
        functions.inverse()
    if "point" in inverses:
        functions.inverse_point()
    if jacobian:
        functions.jacobian("world" if jacobian is True else jacobian)
    if effort or forward_dynamics:
        functions.efforts(losses, inverse=effort, forward=forward_dynamics)
    if transmission:
        functions.transmission(transmission)
    called = "a model" if model is None else f"the model {text.quoted(str(model))}"
    return files.write(
        f"{called} with the fingerprint {_fingerprint(mechanism)}",
        f"The motion of its frame {text.quoted(frame)}, through the derivative of order {order}.",
        *_CONVENTIONS,
    )


def _check(mechanism: Mechanism, single: bool) -> None:
    check_mechanism(mechanism)
    if is_traced(mechanism):
        raise JaxkinError("an export needs the mechanism's numbers: call it outside jit and vmap")
    if np.ndim(mechanism.length_scale):
        raise JaxkinError("an export holds one mechanism, not a batch")
    if not mechanism.active:
        raise JaxkinError("the mechanism has no coordinate to drive")
    if any(np.isnan(leaf).any() for leaf in jax.tree.leaves(mechanism)):
        raise JaxkinError("the mechanism's numbers hold NaN")
    if not single and mechanism.reference.dtype != np.float64:
        warnings.warn(
            "the mechanism is in float32, so the C code in double has only seven digits of its "
            'geometry: call jax.config.update("jax_enable_x64", True) before you make it',
            stacklevel=3,
        )


def _check_efforts(mechanism: Mechanism, order: int, wanted: bool, losses: Losses) -> None:
    if not wanted:
        if any(losses):
            raise JaxkinError(
                "damping, friction and springs bear on efforts alone: ask for those too"
            )
    elif order < 2:
        raise JaxkinError(f"efforts need an order of 2 or more, not {order}")
    else:
        require_masses(mechanism)


def _point(point: object) -> np.ndarray:
    try:
        values = np.zeros(3) if point is None else np.asarray(point, np.float64)
        if values.shape == (3,) and np.isfinite(values).all():
            return values
    except (TypeError, ValueError):
        pass
    raise JaxkinError(f"point must be three finite numbers, not {point!r}")


def _fingerprint(mechanism: Mechanism) -> str:
    """Of the names, the connections and all numbers."""
    topology = mechanism.topology
    parts = topology.joints, topology.frames, topology.closures, topology.couplings, topology.active
    digest = hashlib.sha256(ascii(parts).encode())
    for leaf in jax.tree.leaves(mechanism):
        digest.update(np.asarray(leaf, "<f8").tobytes())
    return digest.hexdigest()[:16]


def _describe(files: Files, mechanism: Mechanism, bound: int) -> None:
    """The header's constants."""
    topology, limits = mechanism.topology, np.asarray(mechanism.position_limits)
    notes = [
        f", {'m' if slides else 'rad'}"
        + f", from {own[0]:.6g} to {own[1]:.6g}" * int(np.isfinite(own).any())
        for slides, own in zip(topology.slides, limits, strict=True)
    ]
    files.define("ORDER", files.order, "The highest derivative. A jet has one row more.")
    files.define("ACTIVE", len(topology.active), "How many coordinates are driven.")
    files.define("COORDINATES", len(notes), "How many there are in all.")
    active = [notes[index] for index in topology.active]
    files.names("INPUT", "The columns of q: the active coordinates.", mechanism.active, active)
    files.names("COORDINATE", "The columns of coordinates and guess.", mechanism.coordinates, notes)
    places = braced(map(str, topology.active))
    files.define("PLACES_OF_INPUTS", places, "For each column of q, its column in coordinates.")
    files.statuses(Status)
    remark = text.comment(
        "How often a call may evaluate the closure equations on its way from the guess, which "
        "bounds its time. One that needs more returns OUT_OF_REACH. From the last cycle's "
        "coordinates, 3 or 4 are usual. For another bound, define this where the C file is "
        "compiled."
    )
    macro = f"{files.capitals}_MAX_ITERATIONS"
    files.sections.append(
        f"{remark}\n#ifndef {macro}\n#define {macro} {bound}\n#endif\n"
        f"#if {macro} < {_FEWEST_ITERATIONS} || {macro} > {_LARGEST_BOUND}\n"
        f'#error "{macro} must be from {_FEWEST_ITERATIONS} to {_LARGEST_BOUND}"\n#endif'
    )
