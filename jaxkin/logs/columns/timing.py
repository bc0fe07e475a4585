"""Time stamps to increasing seconds: their unit, episodes, and rows that share a stamp."""

import numpy as np
from jaxtyping import Float, Int

from jaxkin.errors import listing
from jaxkin.logs.findings import Finding, note
from jaxkin.logs.options import TIME_UNITS
from jaxkin.logs.readers.table import Stamps, Table
from jaxkin.logs.recording import split_at

# A date between 1998 and 2103 lies between these many seconds.
_EPOCH = (9e8, 4.2e9)
_SPREADSHEET_DAYS = (36_000, 74_000)
_GIVE_UNIT = f"Give --time-unit, one of {listing(list(TIME_UNITS))}"
_EPISODE_PAUSE = 1.0  # seconds, so that a plot shows where an episode ends


def seconds(
    table: Table, stamps: Stamps, unit: str, must_be_sure: bool, findings: list[Finding]
) -> tuple[Float[np.ndarray, " rows"], float, bool]:
    """The times, the calendar time that they count from or 0, and whether their unit is certain."""
    first, sure = stamps.origin + float(stamps.offsets.min()), True
    if not unit:
        unit, sure = _guess_unit(table, stamps, first, must_be_sure)
        findings += [note(f"the time stamps are read as {unit} since 1970")] * (unit != "s")
    if unit not in TIME_UNITS:
        raise table.error(f"unknown unit of time {unit!r}. {_GIVE_UNIT}")
    per_second = TIME_UNITS[unit]
    start = np.nan if stamps.date_is_unsure else first / per_second
    if abs(start) < _EPOCH[0]:
        return (stamps.offsets + stamps.origin) / per_second, 0.0, sure
    which = (
        "whose date does not tell the month from the day" if np.isnan(start) else f"{start:.6f} s"
    )
    findings.append(note(f"time counts from the first stamp, {which}"))
    return (stamps.offsets - stamps.offsets.min()) / per_second, start, sure


def _guess_unit(table: Table, stamps: Stamps, first: float, must_be_sure: bool) -> tuple[str, bool]:
    """The unit that the stamps' size suggests, and whether it is certain."""
    steps = np.diff(stamps.offsets)
    step = np.median(np.abs(steps[steps != 0])) if steps.any() else 0.0
    for unit, per_second in TIME_UNITS.items():
        # Nanoseconds since a machine's start can be as large, but their steps are far longer.
        if _EPOCH[0] <= first / per_second < _EPOCH[1] and step / per_second <= 1:
            return unit, True
    if _SPREADSHEET_DAYS[0] < first < _SPREADSHEET_DAYS[1] and 0 < step < 2e-5:
        raise table.error(
            "the time stamps look like a spreadsheet's days since 1900. Give --rate HZ; or "
            "--time-unit s if they are seconds"
        )
    if step >= 1 and must_be_sure:
        raise table.error(
            f"the time stamps advance by {step:g} a row, which is long for seconds. {_GIVE_UNIT}; "
            "or --rate HZ if they count rows"
        )
    return "s", bool(step < 1)


def end_to_end(time: np.ndarray, episodes: Int[np.ndarray, " rows"]) -> np.ndarray:
    """One time axis for episodes that each count from their own start."""
    time, end = time.copy(), -np.inf
    for episode in split_at(np.diff(episodes) != 0):
        if (first := time[episode].min()) <= end:
            time[episode] += np.ceil(end - first) + _EPISODE_PAUSE
        end = time[episode].max()
    return time


def without_copies(
    table: Table, time: np.ndarray, values: np.ndarray, places: np.ndarray, sort: bool
) -> tuple[Int[np.ndarray, " kept"], list[Finding]]:
    """The rows in order of time, less those that repeat the row before."""
    rows = np.argsort(time, kind="stable") if sort else np.arange(len(time))
    if len(back := np.flatnonzero(np.diff(time[rows]) < 0)):
        raise table.error(
            f"time runs backwards, from {time[back[0]]:.9g} s to {time[back[0] + 1]:.9g} s. If the "
            "rows are only out of order, give --sort; if the clock was reset, split the file",
            places[back[0] + 1],
        )
    repeats = np.flatnonzero(np.diff(time[rows]) == 0) + 1
    this, last = values[rows[repeats]], values[rows[repeats - 1]]
    copies = repeats[((this == last) | (np.isnan(this) & np.isnan(last))).all(axis=1)]
    text = f"left out {len(copies)} repeated row(s), the first at {table.place}"
    return np.delete(rows, copies), [note(f"{text} {first}") for first in places[rows[copies[:1]]]]


def one_for_each_stamp(
    table: Table, time: np.ndarray, values: np.ndarray, places: np.ndarray, rows: np.ndarray
) -> tuple[Int[np.ndarray, " kept"], list[Finding]]:
    """Of different `rows` with the same stamp, that which fits its neighbours."""
    if not (repeated := np.diff(time[rows]) == 0).any():
        return rows, []
    count, place = repeated.sum(), places[rows[repeated.argmax() + 1]]
    shared = np.r_[repeated, False] | np.r_[False, repeated]
    if count > max(len(rows) // 10, 1) or shared.all():
        raise table.error(
            f"{count} of {len(rows)} rows repeat a time stamp with other values, so the clock is "
            "too coarse. Give --rate HZ, or another --time-column",
            place,
        )
    sure, doubtful = rows[~shared], rows[shared]
    expected = [np.interp(time[doubtful], time[sure], column) for column in values[sure].T]
    misfit = np.abs(values[doubtful] - np.transpose(expected)).sum(axis=1)
    ranked = doubtful[np.lexsort((misfit, time[doubtful]))]
    kept = np.r_[sure, ranked[np.unique(time[ranked], return_index=True)[1]]]
    text = (
        f"{count} row(s) repeat a time stamp with other values, the first at {table.place} "
        f"{place}; of each stamp, the row that fits its neighbours is kept"
    )
    return kept[np.argsort(time[kept])], [Finding(text)]
