"""Stamps that tell when a sample arrived, and not when it was taken.

A robot samples on a steady clock. If its positions are far smoother against the row number than
against the stamps, the stamps are at fault, and that clock replaces them.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from jaxkin.logs.checks import roughness
from jaxkin.logs.findings import Finding, doubt
from jaxkin.logs.recording import Recording, split_at

_FEWEST_ROWS = 20
# In periods: a shorter step is inside a bunch, a longer one may be a gap, a smaller change is none.
_BUNCHED, _LONG, _NEGLIGIBLE = 0.25, 10.0, 0.01
# A window of rows votes for the clock against which it is this many times smoother.
_SMOOTHER = 3.0
_FEWEST_VOTES, _MOST_DISSENT, _SHARE_OF_BUNCHES = 4, 0.05, 0.25
_FEWEST_REVERSALS = 6
_SLOW = 0.1  # as a share of the top speed
_PARTS = 8
_AS_LONG = 1.2


class _Steady(NamedTuple):
    """A steady clock's seconds for each row, and their likely relative error."""

    period: float
    error: float


def uneven_stamps(recording: Recording) -> Iterator[Finding]:
    """Stamps that the positions disprove, which are replaced; and bunches that cannot be."""
    time, positions = recording.time.copy(), recording.jets[:, 0]
    after_holds = recording.after_holds
    clocks, bunches, unmended = [], [], []
    for run in _runs(recording):
        stamps, count = time[run], run.stop - run.start
        if count < _FEWEST_ROWS or not (steps := np.diff(stamps)).all():
            continue
        bunched = steps < _BUNCHED * steps.mean()
        if not _is_erratic(steps, bunched.any()):
            continue
        for_rows, for_stamps = _votes(stamps, positions[run])
        # Lost samples vote for the stamps, however wrong those are. So count against the bunches.
        enough = min(for_stamps, _SHARE_OF_BUNCHES * np.sum(bunched[1:] & ~bunched[:-1]))
        if for_rows < max(_FEWEST_VOTES, enough):
            continue
        # Where the joints hardly move, an update may have passed for a repeat, or the reverse.
        certain = _moving(positions[run]) if after_holds else np.ones(count, bool)
        steady = _fit(stamps, certain, bunched)
        even = steady.period * np.arange(count)
        late = (stamps - even)[certain]
        # Nothing tells the least delay of a bunch, so there the first stamp stands.
        even += late.min() if after_holds else late[0] if bunched.any() else late.mean()
        before = time[run.start - 1] if run.start else -np.inf
        after = time[run.stop] if run.stop < len(time) else np.inf
        # A sample waits no longer than the longest pause, or the rows are not on one clock.
        fits = late.std() < steps.max() and before < even[0] and even[-1] < after
        inside = run.start + 1 + np.flatnonzero(bunched)
        if fits and for_stamps <= _MOST_DISSENT * for_rows:
            time[run] = even
            clocks.append(steady)
            bunches.extend(inside)
        else:
            unmended.extend(inside)
    if clocks:
        periods, errors = np.transpose(clocks)
        found = (
            f"arrive in bunches, at {recording.where(np.array(bunches))}" if bunches else "jitter"
        )
        yield Finding(
            f"the stamps {found}; the positions fit a steady {1 / np.median(periods):.6g} Hz, "
            "which replaces them. --rate HZ sets the rate; --as-given keeps the stamps",
            is_warning=bool(bunches),
            repair=lambda own: own._replace(time=time, rate_error=errors.max()),
        )
    if unmended:
        yield doubt(
            f"the stamps arrive in bunches, at {recording.where(np.array(unmended))}, and no "
            "steady clock fits the positions. Give --rate HZ if no sample is lost, or another "
            "--time-column",
            lowest=1,
        )


def _runs(recording: Recording) -> tuple[slice, ...]:
    """The rows between gaps. No pause is a gap that is as short as one that a bunch makes up."""
    time, steps = recording.time, np.diff(recording.time)
    breaks = np.diff(recording.episodes) != 0
    reach = min(len(time) // 4, 200)
    if reach and (period := np.median(time[reach:] - time[:-reach]) / reach) > 0:
        pauses = np.flatnonzero(steps > (recording.max_gap or _LONG * period))
        owed = np.clip(steps[pauses] / (2 * period), 1, len(time)).astype(int)
        around = np.pad(time, 1, constant_values=(-np.inf, np.inf))
        after = around[np.minimum(pauses + 2 + owed, len(time) + 1)] - time[pauses + 1]
        before = time[pauses] - around[np.maximum(pauses + 1 - owed, 0)]
        made_up = np.minimum(before, after) <= owed * period / 2
        breaks[pauses] |= steps[pauses] > steps[pauses[made_up]].max(initial=0) * _AS_LONG
    return split_at(breaks)


def _is_erratic(steps: np.ndarray, has_bunch: bool) -> bool:
    """Whether the steps go up and down at random. A planner's uneven steps change gradually."""
    changes = np.diff(steps)
    signs = np.sign(changes[np.abs(changes) > _NEGLIGIBLE * steps.mean()])
    reversals = int(np.count_nonzero(np.diff(signs)))
    return reversals >= max(0.4 * len(signs), 2 if has_bunch else _FEWEST_REVERSALS)


def _votes(stamps: np.ndarray, positions: np.ndarray) -> tuple[int, int]:
    """How many windows are clearly smoother by row number, and how many by the stamps."""
    for_rows = for_stamps = 0
    # A cubic shows slight jitter, but finds each tight bunch smooth in itself. A line does not.
    for misfit in (_from_cubic, _from_line):
        by_row, by_stamp = (misfit(time, positions) for time in (np.arange(len(stamps)), stamps))
        least = np.minimum(by_row, by_stamp)
        noise = np.median(least[least > 0]) if (least > 0).any() else 0.0
        for_rows += int(np.sum(by_stamp > _SMOOTHER * (by_row + noise)))
        for_stamps += int(np.sum(by_row > _SMOOTHER * (by_stamp + noise)))
    return for_rows, for_stamps


def _from_cubic(time: np.ndarray, positions: np.ndarray) -> np.ndarray:
    return np.nansum(roughness.roughness(roughness.weights(time), positions.T), axis=0)


def _from_line(time: np.ndarray, positions: np.ndarray) -> np.ndarray:
    share = ((time[1:-1] - time[:-2]) / (time[2:] - time[:-2]))[:, None]
    between = positions[:-2] + share * (positions[2:] - positions[:-2])
    return np.nansum(np.abs(positions[1:-1] - between), axis=1)


def _moving(positions: np.ndarray) -> Bool[np.ndarray, " rows"]:
    speeds = np.nansum(np.abs(np.gradient(positions, axis=0)), axis=1)
    moving = speeds > _SLOW * np.quantile(speeds, 0.95)
    return moving if moving.sum() >= _FEWEST_ROWS else np.ones(len(speeds), bool)


def _fit(
    stamps: np.ndarray, certain: Bool[np.ndarray, " rows"], bunched: Bool[np.ndarray, " steps"]
) -> _Steady:
    """The line through those rows whose delays vary least: all, or one end of each bunch."""
    whole = _line(stamps, certain)
    if not bunched.any():
        return whole
    late = stamps - whole.period * np.arange(len(stamps))
    choices = (
        np.r_[bunched, False] & ~np.r_[True, bunched],
        np.r_[False, bunched] & ~np.r_[bunched, True],
        late <= np.median(late),
    )
    lines = [_line(stamps, rows) for rows in choices if rows.sum() >= _PARTS]
    return min([whole, *lines], key=lambda steady: steady.error)


def _line(stamps: np.ndarray, rows: Bool[np.ndarray, " rows"]) -> _Steady:
    x, y = np.flatnonzero(rows) - np.flatnonzero(rows).mean(), stamps[rows] - stamps[rows].mean()
    period = x @ y / (x @ x)
    delays = y - period * x
    # Neighbouring delays may be alike, but their means over long parts are nearly independent.
    means = [part.mean() for part in np.array_split(delays, _PARTS)]
    spread = max(np.std(means, ddof=2) / np.sqrt(_PARTS), np.std(delays, ddof=2) / np.sqrt(len(x)))
    return _Steady(period, spread / np.std(x) / period)
