"""Why a plan failed: as a status under `jit`, and in words outside."""

import enum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxkin.kinematics.status import REASONS, Status
from jaxkin.planning.padding import chosen, rank
from jaxkin.planning.terms import CLEARANCE, Label


class PlanStatus(enum.IntEnum):
    """Why a plan failed. Outside `jit` and `vmap`, `plan` raises instead."""

    OK = 0
    BAD_INPUT = 1
    WAYPOINT_OUT_OF_REACH = 2
    WAYPOINT_PAST_LIMIT = 3
    NO_WAY = 4
    ASSEMBLY_CHANGES = 5
    WAYPOINT_IN_OTHER_MODE = 6
    UNBOUNDED = 7
    LIMIT_EXCEEDED = 8
    TIMING_NOT_MET = 9
    TOO_WEAK = 10
    TARGET_MISSED = 11
    BLOCKED = 12


class Fault(NamedTuple):
    """A `PlanStatus`, and what explains it.

    Attributes:
        waypoint: the one at fault, or the first after the place at fault.
        detail: the quantity at fault, or else the engine's status.
        value: that quantity's value, or the shortest duration.
        place: the share of a fixed path, or -1; or the duration that is too short. For a waypoint
            that is missed, the two are the times at which it comes within reach and leaves it.
    """

    status: Int[Array, ""]
    waypoint: Int[Array, ""]
    detail: Int[Array, ""]
    value: Float[Array, ""]
    place: Float[Array, ""]

    @property
    def none(self) -> Array:
        return self.status == PlanStatus.OK.value


def fault_if(
    given: Any, status: PlanStatus, waypoint: Any = 0, detail: Any = 0, value: Any = 0, at: Any = -1
) -> Fault:
    whole = [jnp.asarray(x, np.int32) for x in (given * status.value, waypoint, detail)]
    return jax.lax.stop_gradient(Fault(*whole, *(jnp.asarray(x, float) for x in (value, at))))


def first_fault(first: Fault, *others: Fault) -> Fault:
    return chosen(first.none, first_fault(*others), first) if others else first


def waypoint_after(marks: Array, place: Array) -> Array:
    """Of waypoints at rising `marks`, the one that ends the leg which holds `place`."""
    return jnp.clip(rank(marks, place), 1, jnp.maximum(jnp.argmax(marks), 1))


def place_in_words(fault: Fault) -> str:
    after, place = int(fault.waypoint), float(fault.place)
    between = f"between waypoints {after - 1} and {after}"
    return between if place < 0 else f"at {place:.1%} of the path, {between}"


def _limit(label: Label, value: float, bound: float) -> str:
    side = f"{label.kind} " if label.kind in ("upper", "lower") else ""
    option = " (`max_condition`)" * (label.quantity == "condition")
    return (
        f"the {side}limit on {label.subject} {label.quantity}{option}: it reaches "
        f"{value:.6g} against {bound:.6g} {label.unit}".rstrip()
    )


_UNNAMED = {"scene": "a link and an obstacle", "links": "two links"}


def too_near(fault: Fault, labels: tuple[Label, ...]) -> bool:
    """Whether a concrete fault is that of a clearance."""
    passed = int(fault.status) in (PlanStatus.WAYPOINT_PAST_LIMIT, PlanStatus.LIMIT_EXCEEDED)
    return passed and labels[int(fault.detail)].quantity == CLEARANCE


def explained(
    fault: Fault, labels: tuple[Label, ...], bounds: Any, binding: Any, pair: str = ""
) -> str:
    """A concrete fault in words. `binding` tells the quantities that are at their `bounds`, and
    `pair` names the two things that are `too_near`, where they are known."""
    status, waypoint, detail, value, place = (np.asarray(x).item() for x in fault)
    where = place_in_words(fault)
    if too_near(fault, labels):
        pair = pair or _UNNAMED[labels[detail].subject]
        gap = f"overlap by {-value:.4g} m" if value < 0 else f"are {value:.4g} m apart"
        reason = f"{pair} {gap}, against a margin of {bounds[detail]:.4g} m"
        if status == PlanStatus.LIMIT_EXCEEDED:
            return f"{where}, no motion was found that keeps the clearance: {reason}"
        return f"at waypoint {waypoint}, {reason}" if place < 0 else f"{where}, {reason}"
    match PlanStatus(status):
        case PlanStatus.BAD_INPUT:
            return (
                "an input is not finite, a limit or a duration is not positive, a pose is not "
                "rigid, a cycle is not closed, or the rates at an end leave the path"
            )
        case PlanStatus.WAYPOINT_OUT_OF_REACH:
            line = f", on the straight line {where}" * (
                waypoint > 0 and detail == Status.OUT_OF_REACH
            )
            return (
                f"waypoint {waypoint} is out of reach or singular: {REASONS[Status(detail)]}{line}"
            )
        case PlanStatus.WAYPOINT_PAST_LIMIT:
            reason = f"waypoint {waypoint} is past {_limit(labels[detail], value, bounds[detail])}"
            brakes = waypoint == 0 and labels[detail].order in (1, 2)
            return reason + ". With `brake`, the motion brakes into the limit" * brakes
        case PlanStatus.TOO_WEAK:
            label, where = labels[detail], f"at waypoint {waypoint}" if place < 0 else where
            return (
                f"{where}, gravity alone takes {abs(value):.6g} {label.unit} of {label.subject}, "
                f"whose effort is limited to {bounds[detail]:.6g} {label.unit}"
            )
        case PlanStatus.NO_WAY:
            return (
                f"{where}, no way was found on which the mechanism is within reach and regular "
                f"({REASONS[Status(detail)]}); add a waypoint that leads round the obstacle"
            )
        case PlanStatus.ASSEMBLY_CHANGES:
            return (
                f"{where}, the mechanism would have to change its assembly mode; add a waypoint "
                "that leads round the singularity"
            )
        case PlanStatus.WAYPOINT_IN_OTHER_MODE:
            return f"waypoint {waypoint} is in another assembly mode: a singularity lies {where}"
        case PlanStatus.TARGET_MISSED if np.isnan(value):
            return f"the conveyor never carries waypoint {waypoint} within reach"
        case PlanStatus.TARGET_MISSED:
            return (
                f"waypoint {waypoint} is within reach from {value:.4g} s to {place:.4g} s, and no "
                "motion was found that meets it then, for the whole of any dwell"
            )
        case PlanStatus.BLOCKED:
            return (
                f"{where}, the search found no way that keeps the clearance. If there is one, it "
                "is narrow: add a waypoint in it, or lower the margin"
            )
        case PlanStatus.UNBOUNDED:
            return (
                "no limit bounds the speed of this motion; limit a coordinate or a frame that it "
                "moves"
            )
        case PlanStatus.TIMING_NOT_MET if value > 0:
            names = [
                f"{x.subject} {x.quantity}" for x, own in zip(labels, binding, strict=True) if own
            ]
            cause = f", bound by the limit on {', '.join(names)}" if names else ""
            found = f"the shortest found is {value:.6g} s{cause}"
            return f"a duration of {place:.6g} s is too short: {found}"
        case PlanStatus.TIMING_NOT_MET:
            return f"{where}, no motion was found that meets the given times and rates"
    return (
        f"{where}, no motion was found that keeps {_limit(labels[detail], value, bounds[detail])}"
    )
