"""What a trajectory controller makes of a plan's samples, against the plan's limits.

Between two points, ros2_control's joint_trajectory_controller follows the polynomial of least
degree that has their values: a line, a cubic or, with accelerations, a quintic. Where the plan's
own polynomials meet between two points, that one swings about the plan in its higher derivatives.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxkin.planning import Peak, Plan
from jaxkin.planning.limits import derivative_name
from jaxkin.planning.result import sampled
from jaxkin.planning.splines import advance, hermite

NEGLIGIBLE = 1e-4
"""The share of a limit by which it may be passed without a word."""

_SHARES = np.linspace(0, 1, 33)
_STEPS_AT_A_TIME = 2048


class Excess(NamedTuple):
    """The share by which a limit is passed. It is `exact` for a joint's own limit.

    A plan holds no mechanism. So for any other limit, the share is that by which the joints'
    derivative of the same order departs from the plan's, which estimates it.
    """

    share: float
    name: str
    exact: bool

    def __str__(self) -> str:
        if self.share == np.inf:
            return f"the {self.name} has no bound, as a lower order jumps"
        verb = "passes its limit by" if self.exact else "may pass its limit by up to about"
        return f"the {self.name} {verb} {self.share:.2%}"


def excesses(plan: Plan, times: Float[np.ndarray, " points"], order: int) -> list[Excess]:
    """The limits that are passed between points with derivatives up to `order`, worst first."""
    peaks = plan.peaks
    highest = max((peak.order for peak in peaks), default=0)
    beyond, departure = np.full(len(peaks), -np.inf), np.zeros(highest + 1)
    size = np.full(highest + 1, np.finfo(float).tiny)
    for start in range(0, len(times) - 1, _STEPS_AT_A_TIME):
        points = times[start : start + _STEPS_AT_A_TIME + 1]
        steps, jets = np.diff(points), sampled(np, plan, points, order)
        offsets, polynomials = np.outer(steps, _SHARES), hermite(jets[:-1], jets[1:], steps)
        followed = advance(polynomials[:, None], offsets, highest)
        # At a point, the plan's highest derivative may be that of the next polynomial.
        planned = sampled(np, plan, points[:-1, None] + offsets[:, 1:-1], highest)
        departure = np.maximum(departure, np.abs(followed[:, 1:-1] - planned).max(axis=(0, 1, 3)))
        size = np.maximum(size, np.abs(planned).max(axis=(0, 1, 3)))
        beyond = np.maximum(beyond, [_beyond(plan, peak, points, followed) for peak in peaks])

    found = []
    for peak, amount in zip(peaks, beyond, strict=True):
        if order < 2 and peak.order > order + 1:
            share = np.inf
        elif _is_of_joint(plan, peak):
            share = amount / (abs(peak.limit) or size[peak.order])
        else:
            share = departure[peak.order] / size[peak.order]
        found.append(Excess(float(share), peak.name, _is_of_joint(plan, peak)))
    return sorted((excess for excess in found if excess.share > NEGLIGIBLE), reverse=True)


def _is_of_joint(plan: Plan, peak: Peak) -> bool:
    is_rate = peak.quantity == derivative_name(peak.order) and peak.kind != "norm"
    return is_rate and peak.subject in plan.active


def _beyond(plan: Plan, peak: Peak, points: np.ndarray, followed: np.ndarray) -> float:
    """How far a joint goes beyond its limit, or beyond the plan where that starts outside it."""
    if not _is_of_joint(plan, peak):
        return -np.inf
    if peak.between:
        first, last = plan.times[np.array(peak.between)]
        after, before = points[:-1] >= first, points[1:] <= last
        followed = followed[after & before if first < last else after | before]
    values = followed[:, :, peak.order, plan.active.index(peak.subject)]
    values, sign = (
        np.abs(values) if peak.kind == "magnitude" else values,
        1 - 2 * (peak.kind == "lower"),
    )
    return float(np.max(sign * values, initial=-np.inf) - max(sign * peak.limit, sign * peak.peak))
