"""The legs of a motion on which each limit holds."""

import operator
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxkin.errors import JaxkinError
from jaxkin.planning.limits import AngularLimits, JointLimits, PointLimits, Requirement, Stretch

# So many limits with `between` on one quantity get rows of their own. More of them share rows.
MOST_APART = 8


def ends_of(between: Stretch | None, what: str, count: int, periodic: bool) -> Stretch:
    """The two waypoints, counted from the first. In a cycle, they may lie across its end."""
    if between is None:
        return 0, count - 1
    if beyond := [index for index in between if not -count <= index < count]:
        raise JaxkinError(
            f"{what}={between} names waypoint {beyond[0]}, but they are 0 to {count - 1}"
        )
    first, last = (index % count for index in between)
    if first == last or (first > last and (first - last == count - 1 or not periodic)):
        raise JaxkinError(f"{what}={between} holds no leg: name a waypoint, and then a later one")
    return first, last


def named_by(limits: Sequence[Requirement], count: int, periodic: bool) -> set[int]:
    """The waypoints at which a limit or a payload begins or ends."""
    named = set[int]()
    for limit in limits:
        stretches = {"between": [limit.between]}
        stretches["payload_between"] = getattr(limit, "payload_between", [])
        for name, own in stretches.items():
            for stretch in own:
                named.update(ends_of(stretch, f"{type(limit).__name__}: {name}", count, periodic))
    return named


class Legs(NamedTuple):
    """The schedule's entries, as the user's `waypoints`, of which there are `total`."""

    waypoints: np.ndarray
    total: int
    periodic: bool

    @property
    def starts(self) -> np.ndarray:
        """The waypoint that each entry's leg starts from. The last waypoint has the last leg."""
        return self.waypoints.clip(max=self.total - 2)

    def ends(self, between: Stretch | None) -> Stretch:
        return ends_of(between, "between", self.total, self.periodic)

    def held(self, between: Stretch | None) -> np.ndarray:
        first, last = self.ends(between)
        join, starts = operator.and_ if first < last else operator.or_, self.starts
        return join(first <= starts, starts < last)

    def shared(self, limits: Sequence[Requirement]) -> list[list[Any]]:
        """The limits in sets that share their rows, as a path's many feed rates do.

        Those of a set bound the same rates, and no two hold on the same leg.
        """
        alike: dict[Any, list[Any]] = {}
        for index, limit in enumerate(limits):
            alike.setdefault(_rates_named(limit) or index, []).append(limit)
        sets: list[list[Any]] = []
        for group in alike.values():
            packed: list[tuple[np.ndarray, list[Any]]] = []
            for limit in group:
                held = self.held(limit.between)
                fits = (own for own in packed if not (own[0] & held).any())
                if len(group) <= MOST_APART or (own := next(fits, None)) is None:
                    packed.append(own := (np.zeros_like(held), []))
                own[0][held] = True
                own[1].append(limit)
            sets += [members for _, members in packed]
        return sets

    def owners(self, limits: Sequence[Requirement]) -> np.ndarray:
        """For each leg, which of these holds there, or -1."""
        owners = np.full(len(self.starts), -1)
        for index, limit in enumerate(limits):
            owners[self.held(limit.between)] = index
        return owners


def _rates_named(limit: Requirement) -> Any:
    """What a limit bounds between two waypoints, if that is magnitudes of rates alone."""
    if limit.between is not None and isinstance(limit, PointLimits | AngularLimits):
        return type(limit), limit.frame, *sorted(limit.rates)
    if limit.between is not None and isinstance(limit, JointLimits):
        others = limit.from_model or limit.lower_rates or limit.position is not None
        return None if others else (JointLimits, limit.joints, *sorted(limit.rates))
    return None
