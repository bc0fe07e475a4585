"""What is asked of a plan's timing: a duration, passing times, stops, and whether it repeats."""

from collections.abc import Mapping, Sequence
from itertools import accumulate
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np

from jaxkin.errors import JaxkinError
from jaxkin.planning.conveyor import Belts
from jaxkin.planning.padding import size_class
from jaxkin.planning.problem import Schedule
from jaxkin.planning.request.numbers import as_numbers, as_positive
from jaxkin.runtime.binding.host import Numbers, is_traced, namespace


class Run(NamedTuple):
    """From one waypoint to a later one, the motion takes these seconds, without its dwells."""

    first: int
    last: int
    seconds: Numbers


class Timetable(eqx.Module):
    """`times` and `dwell` are seconds by waypoint. A `duration` is the last time plus its dwell.

    `conveyor` has the velocities of the waypoints that ride one. A dwell there is motion.
    """

    count: int = eqx.field(static=True)
    duration: Numbers | None
    times: dict[int, Numbers]
    dwell: dict[int, Numbers]
    conveyor: dict[int, Numbers]
    periodic: bool = eqx.field(static=True)

    def arrivals(self) -> dict[int, Numbers]:
        """The given times of arrival at the waypoints after the first."""
        if self.duration is None:
            return self.times
        last = self.count - 1
        return self.times | {last: self.duration - self.dwell.get(last, 0.0)}

    @property
    def waits(self) -> dict[int, Numbers]:
        """The dwells at rest."""
        return {index: x for index, x in self.dwell.items() if index not in self.conveyor}

    @property
    def rides(self) -> dict[int, Numbers]:
        """The dwells on a conveyor, which have two entries each in the schedule."""
        own = {index: x for index, x in self.dwell.items() if index in self.conveyor}
        return {index: x for index, x in own.items() if is_traced(x) or x > 0}

    def runs(self, waited: dict[int, Numbers]) -> list[Run]:
        """Less these dwells."""
        runs, first, start = [], 0, 0.0
        for last, time in sorted(self.arrivals().items()):
            waits = sum(wait for index, wait in waited.items() if first <= index < last)
            runs.append(Run(first, last, time - start - waits))
            first, start = last, time
        return runs

    @property
    def wraps(self) -> bool:
        """Whether the motion passes from its end to its start without a stop."""
        return self.periodic and not {0, self.count - 1} & {*self.dwell}

    def anchors(self, named: set[int]) -> list[int]:
        """The waypoints at which something is asked: ends, stops, timed and `named` ones."""
        return sorted({0, self.count - 1, *self.times, *self.dwell, *named})

    def tabulated(
        self, listed: Sequence[int]
    ) -> tuple[Schedule, np.ndarray, Numbers, Belts | None]:
        """The schedule of the `listed` waypoints, their indices, their given times or NaN, and
        those that ride a conveyor."""
        indices = np.append(
            listed, np.full(size_class(len(listed)) - len(listed), np.iinfo(np.int32).max)
        )

        def column(given: dict[int, Numbers], absent: float) -> Numbers:
            rows = np.full(len(indices), len(given))
            rows[np.searchsorted(indices, list(given))] = np.arange(len(given))
            xp = namespace(given)
            values = xp.array([*given.values(), absent])
            # NaN stands for no entry, so one that is given must show as another bad number.
            return xp.where(
                rows < len(given), xp.nan_to_num(values, nan=-1.0, posinf=-1.0)[rows], absent
            )

        runs, last = self.runs(self.waits), self.count - 1
        due = dict(zip((x.last for x in runs), accumulate(x.seconds for x in runs), strict=True))
        rests, times = np.isin(indices, list(self.waits)), column(due, np.nan)
        if last in self.rides and last in due:
            ends = np.arange(len(indices)) == len(listed) - 1
            times = namespace(due).where(
                ends, due.pop(last) + self.rides[last], column(due, np.nan)
            )
        columns: Any = np.asarray(len(listed)), rests, column(self.waits, 0.0), times
        belts: Any = None
        if self.conveyor:
            velocities = namespace(self.conveyor).stack([*self.conveyor.values()])
            belts = (
                np.searchsorted(indices, [*self.conveyor]),
                velocities,
                column(self.rides, np.nan),
            )
        return Schedule(*columns), indices, column(self.arrivals(), np.nan), belts and Belts(*belts)


def checked_timetable(
    count: int, duration: Any, times: Any, dwell: Any, conveyor: Any, periodic: bool
) -> Timetable:
    """The timetable for `count` waypoints, or an error that says what is wrong with it."""
    if duration is not None:
        duration = as_positive(duration, "duration", finite=True)
    times, dwell = _by_waypoint("times", times, count), _by_waypoint("dwell", dwell, count)
    if not is_traced(start := times.pop(0, 0.0)) and start != 0:
        raise JaxkinError(f"times are counted from waypoint 0, so its time is 0, not {start:g}")
    if count - 1 in times:
        total = times.pop(count - 1) + dwell.get(count - 1, 0.0)
        if duration is not None and (is_traced((total, duration)) or abs(total - duration) > 1e-9):
            raise JaxkinError("the last waypoint's time sets the duration: give only one of them")
        duration = total
    conveyor = _by_waypoint("conveyor", conveyor, count, (3,))
    if periodic and {0, count - 1} & {*conveyor}:
        raise JaxkinError(
            "a cycle cannot start on the conveyor: start it from a waypoint that stays"
        )
    timetable = Timetable(count, duration, times, dwell, conveyor, bool(periodic))
    for first, last, seconds in timetable.runs(dwell):
        if not is_traced(seconds) and seconds <= 0:
            raise JaxkinError(
                f"the given times and dwells leave no time from waypoint {first} to {last}"
            )
    return timetable


def _by_waypoint(
    name: str, given: Any, count: int, shape: tuple[int, ...] = ()
) -> dict[int, Numbers]:
    """Seconds, or velocities of that `shape`, by index or from a list with None for no entry."""
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        if not (isinstance(given, Sequence) or np.ndim(given) == 1) or len(given) != count:
            raise JaxkinError(
                f"{name} must map waypoints' indices to {'velocities' if shape else 'seconds'}, "
                f"or list one entry for each of the {count} waypoints"
            )
        given = dict(enumerate(given))
    found = {}
    for index, value in given.items():
        if not isinstance(index, int | np.integer) or not -count <= index < count:
            raise JaxkinError(f"{name} names waypoint {index!r}, but they are 0 to {count - 1}")
        if index % count in found:
            raise JaxkinError(f"{name} names waypoint {index % count} twice")
        if value is not None:
            seconds = found[int(index % count)] = as_numbers(value, f"{name}[{index}]", shape)
            if not (shape or is_traced(seconds)) and seconds < 0:
                raise JaxkinError(f"{name}[{index}] must not be negative, not {seconds:g}")
    return dict(sorted(found.items()))
