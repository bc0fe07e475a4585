"""Why a sample failed, and the thresholds that decide it."""

import enum
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxkin.errors import JaxkinError


class Status(enum.IntEnum):
    """The values of `Motion.status`."""

    OK = 0
    OUT_OF_REACH = 1
    NOT_FINITE = 2
    SINGULAR = 3
    RANK_LOSS = 4
    INCOMPATIBLE = 5
    IMPRECISE = 6
    NOT_A_POSE = 7


REASONS = {
    Status.OUT_OF_REACH: "the mechanism cannot get there in this assembly mode",
    Status.NOT_FINITE: "its input holds NaN, infinity, or rates so large that they overflow",
    Status.SINGULAR: "the passive block or the mass matrix is singular: the input does not fix "
    "the other rates",
    Status.RANK_LOSS: "the closure equations lose rank: the mechanism gains a freedom there",
    Status.INCOMPATIBLE: "no motion of the mechanism has these coordinates and derivatives",
    Status.IMPRECISE: "so near a singularity, rounding leaves no digits of its highest derivatives",
    Status.NOT_A_POSE: "its matrix is not a rotation and a shift, with the last row (0, 0, 0, 1)",
}


def _in_words(status: Status) -> str:
    return status.name.lower().replace("_", " ")


def raise_if_failed(statuses: Any) -> None:
    """Name the first sample that failed, and why."""
    if isinstance(statuses, jax.core.Tracer):
        raise JaxkinError("raise_if_failed needs values: call it outside jit and vmap, or use ok")
    status = np.asarray(statuses)
    if status.any():
        first = tuple(int(index) for index in np.argwhere(status)[0])
        which = f"sample {first[0] if len(first) == 1 else first}" if first else "the sample"
        count = f" ({np.count_nonzero(status)} of {status.size} failed)" if first else ""
        reason = Status(int(status[first]))
        raise JaxkinError(f"{which} failed, {_in_words(reason)}: {REASONS[reason]}{count}")


def summary_of(statuses: Any) -> str:
    """As `1000 samples: 997 ok, 3 out of reach`."""
    shape = np.shape(statuses)
    samples = f"{' × '.join(map(str, shape))} samples" if shape else "one sample"
    if isinstance(statuses, jax.core.Tracer) or not isinstance(statuses, jax.Array | np.ndarray):
        return samples
    counts = {own: np.count_nonzero(np.asarray(statuses) == own.value) for own in Status}
    found = [f"{count} " * bool(shape) + _in_words(own) for own, count in counts.items() if count]
    return f"{samples}: {', '.join(found)}" if found else samples


class Tolerances(NamedTuple):
    """In radians, and in lengths over `length_scale`.

    Attributes:
        step: a Newton step after which the error is rounding.
        near: how close a path comes to a singularity before it may cross or stop there.
        gap: what may remain open, as in geometry that was rounded to six digits.
        condition: beyond this a configuration counts as singular.
        rounding: what a long calculation may leave of zero.
    """

    step: float
    near: float
    gap: float
    condition: float
    rounding: float

    @staticmethod
    def of(dtype: Any) -> "Tolerances":
        eps = float(np.finfo(dtype).eps)
        return Tolerances(eps**0.5, eps**0.25, max(2e-4, 2000 * eps), eps**-0.42, eps**0.75)
