"""Why a sample failed, and the thresholds that decide it."""

import enum
from typing import Any, NamedTuple

import numpy as np


class Status(enum.IntEnum):
    """The values of `Motion.status`."""

    OK = 0
    OUT_OF_REACH = 1
    NOT_FINITE = 2
    SINGULAR = 3
    RANK_LOSS = 4
    INCOMPATIBLE = 5


REASONS = {
    Status.OUT_OF_REACH: "the mechanism cannot get there in this assembly mode",
    Status.NOT_FINITE: "its input holds NaN or infinity",
    Status.SINGULAR: "the passive block is singular: the input does not fix the other rates",
    Status.RANK_LOSS: "the closure equations lose rank: the mechanism gains a freedom there",
    Status.INCOMPATIBLE: "no motion of the mechanism has these derivatives",
}


class Tolerances(NamedTuple):
    """In radians, and in lengths over `length_scale`.

    Attributes:
        step: a Newton step after which the error is rounding.
        near: how close a path comes to a singularity before it may cross or stop there.
        gap: what may remain open, as in geometry that was rounded to six digits.
        condition: beyond this a configuration counts as singular.
    """

    step: float
    near: float
    gap: float
    condition: float

    @staticmethod
    def of(dtype: Any) -> "Tolerances":
        eps = float(np.finfo(dtype).eps)
        return Tolerances(eps**0.5, eps**0.25, max(2e-4, 2000 * eps), eps**-0.42)
