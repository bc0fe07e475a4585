"""A log's rows on their way to becoming jets."""

import itertools
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

_GAP_IN_STEPS = 10
_PLACES_NAMED = 8


class Recording(NamedTuple):
    """The rows in order of time, in SI units. A repair makes a new one.

    Attributes:
        place, places: what a row is called in its file, and each one's number there.
        labels: the headings by (order, joint).
        given: which entries of `jets` are the file's. The others are NaN until they are estimated.
        resolution: the size of the last digit of each position, as the file has it.
        episodes: no fit joins rows whose numbers differ.
        start: seconds since 1970 at time 0 for calendar stamps, else 0.
        time_is_sure: false if the unit of time is only assumed.
        rate_error: the likely relative error of a clock that replaced the stamps.
        after_holds: whether repeats were left out, so that a stamp tells only when a row was seen.
        error: the root-mean-square error of the given entries, where it shows.
        from_positions: the joints whose given derivatives are a poor start for higher ones.
    """

    path: str
    names: tuple[str, ...]
    place: str
    labels: dict[tuple[int, int], str]
    places: Int[np.ndarray, " rows"]
    time: Float[np.ndarray, " rows"]
    jets: Float[np.ndarray, "rows orders active"]
    efforts: Float[np.ndarray, "rows active"]
    resolution: Float[np.ndarray, "rows active"]
    episodes: Int[np.ndarray, " rows"]
    given: Bool[np.ndarray, "orders active"]
    start: float
    time_is_sure: bool
    max_gap: float | None
    error: Float[np.ndarray, "orders active"]
    from_positions: Bool[np.ndarray, " active"]
    rate_error: float = 0.0
    after_holds: bool = False

    @property
    def logged(self) -> list[int]:
        """The joints that the file has. The others are held still."""
        return [joint for order, joint in self.labels if not order]

    def gives(self, order: int, joint: int) -> bool:
        return order < len(self.given) and bool(self.given[order, joint])

    def longest_step(self) -> float:
        """Ten of the log's longer steps, so that jitter and a few lost samples are no gap."""
        steps = np.diff(self.time)
        if self.max_gap or not len(steps := steps[steps > 0]):
            return self.max_gap or np.inf
        return _GAP_IN_STEPS * float(np.quantile(steps, 0.9, method="lower"))

    def runs(self, usable: Bool[np.ndarray, " rows"] | None = None) -> list[np.ndarray]:
        """The usable rows, cut at every gap and episode."""
        rows = np.arange(len(self.time)) if usable is None else np.flatnonzero(usable)
        breaks = np.diff(self.time[rows]) > self.longest_step()
        breaks |= np.diff(self.episodes[rows]) != 0
        return [rows[run] for run in split_at(breaks)] if len(rows) else []

    def finite_runs(self, *columns: np.ndarray) -> list[np.ndarray]:
        """The runs of rows where every column has a value, with one row for each stamp."""
        usable = np.r_[True, np.diff(self.time) > 0]
        for column in columns:
            usable &= np.isfinite(column).reshape(len(usable), -1).all(axis=1)
        return self.runs(usable)

    def without(self, rows: Int[np.ndarray, " dropped"]) -> "Recording":
        by_row = ("places", "time", "jets", "efforts", "resolution", "episodes")
        kept: dict[str, Any] = {key: np.delete(getattr(self, key), rows, axis=0) for key in by_row}
        return self._replace(**kept)

    def where(self, rows: int | Int[np.ndarray, " named"]) -> str:
        """`line 7`, or `lines 7, 9 and 3 more`."""
        places = np.atleast_1d(self.places[rows])
        named = ", ".join(map(str, places[:_PLACES_NAMED]))
        more = f" and {len(places) - _PLACES_NAMED} more" * (len(places) > _PLACES_NAMED)
        return f"{self.place}{'s' * (len(places) > 1)} {named}{more}"


def split_at(breaks: Bool[np.ndarray, " steps"]) -> tuple[slice, ...]:
    """The runs of rows between the marked steps."""
    edges = [0, *(np.flatnonzero(breaks) + 1).tolist(), len(breaks) + 1]
    return tuple(slice(start, stop) for start, stop in itertools.pairwise(edges))
