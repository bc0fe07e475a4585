"""Rows that leave a smooth motion and return to it."""

import functools
import itertools
from collections.abc import Iterator

import numpy as np
from jaxtyping import Int

from jaxkin.errors import listing
from jaxkin.logs.checks import roughness
from jaxkin.logs.checks.roughness import OUT_OF_LINE, WINDOW
from jaxkin.logs.findings import NEGLIGIBLE, Finding
from jaxkin.logs.recording import Recording, split_at

# Leaving out a bad row cuts the roughness by far more than this. At a kink it raises it.
_RELIEF = 3.0
_MOST_TOGETHER, _WIDEST_SPOT = 3, 18


def bad_rows(recording: Recording) -> Iterator[Finding]:
    """The rows in which a position or a velocity is an isolated spike. They are left out."""
    bad, labels = np.zeros(len(recording.time), bool), []
    is_large = False
    # Higher orders have true spikes, as a pulse of jerk that lasts for one row.
    for (order, joint), label in sorted(recording.labels.items()):
        if order > 1 or not recording.given[order, joint]:
            continue
        column = recording.jets[:, order, joint]
        sound = np.where(bad, np.nan, recording.jets[:, 0, joint])
        digits = recording.resolution[:, joint] * (not order)
        found = [
            spike
            for rows in recording.finite_runs(sound, column)
            for local in _spikes(recording.time[rows], column[rows], digits[rows])
            if not _is_accounted_for(recording, spike := rows[local], sound, order, joint)
        ]
        if found:
            bad[rows := np.concatenate(found)] = True
            sure = np.isfinite(column) & ~bad
            expected = np.interp(recording.time[rows], recording.time[sure], column[sure])
            is_large |= np.abs(column[rows] - expected).max() > NEGLIGIBLE * np.ptp(column[sure])
            labels.append(label)
    if len(dropped := np.flatnonzero(bad)):
        yield Finding(
            f"left out {recording.where(dropped)}, where {listing(labels, 4)} jumped away from the "
            "motion and back. --as-given keeps every row",
            is_warning=bool(is_large),
            repair=lambda own: own.without(dropped),
        )


def _spikes(time: np.ndarray, values: np.ndarray, digits: np.ndarray) -> list[np.ndarray]:
    """For each rough spot that leaving out a few rows would smooth, the fewest such rows."""
    if len(time) < roughness.FEWEST_ROWS:
        return []
    rough, bound = roughness.with_bound(time, values)
    suspect = np.flatnonzero(rough > bound)
    if not len(suspect):
        return []
    found, counts = [], roughness.count_size(values, digits)
    for spot in split_at(np.diff(suspect) >= WINDOW):
        windows = suspect[spot]
        first, stop = windows[0], windows[-1] + WINDOW
        worst = rough[windows].max()
        if stop - first > _WIDEST_SPOT or worst < 2 * counts[first:stop].max():
            continue
        around = np.arange(max(first - WINDOW + 1, 0), min(stop + WINDOW - 1, len(time)))
        smooth = min(max(bound[windows].max(), worst / 100), worst / _RELIEF)
        for size in range(1, _MOST_TOGETHER + 1):
            kept = around[_without(len(around), first - around[0], stop - first, size)]
            if kept.shape[1] < WINDOW:
                break
            left = roughness.roughness(roughness.weights(time[kept]), values[kept]).max(axis=1)
            if left.min() <= smooth:
                spike = np.setdiff1d(around, kept[left.argmin()])
                found += [spike] if _leaves_the_curve(time, values, spike) else []
                break
    return found


@functools.cache
def _without(rows: int, first: int, width: int, size: int) -> Int[np.ndarray, "choices kept"]:
    """What remains of `rows` for each choice of `size` among the `width` rows from `first`."""
    choices = itertools.combinations(range(first, first + width), size)
    return np.array([np.delete(np.arange(rows), choice) for choice in choices])


def _leaves_the_curve(time: np.ndarray, values: np.ndarray, spike: np.ndarray) -> bool:
    """Whether the two sides lie on one curve, and the spike does not. A corner fails this."""
    before = np.arange(max(spike[0] - 3, 0), spike[0])
    after = np.arange(spike[-1] + 1, min(spike[-1] + 4, len(time)))
    if min(len(before), len(after)) < 2:
        # With one side only, the step must be out of all proportion to the motion.
        steps = np.abs(np.diff(values[max(before, after, key=len)]))
        near = values[np.r_[before[-1:], spike, after[:1]]]
        return bool(steps.any() and np.abs(np.diff(near)).max() > OUT_OF_LINE * steps.max())
    across = np.r_[before[-1], spike, after[0]]
    x = (time[np.r_[before, after, across]] - time[before[-1]]) / np.ptp(time[across])
    x_before, x_after, x_across = np.split(x, [len(before), len(before) + len(after)])
    for degree in range(1, min(len(before), len(after))):
        left = np.polyval(np.polyfit(x_before, values[before], degree), x_across)
        right = np.polyval(np.polyfit(x_after, values[after], degree), x_across)
        if np.abs(values[across] - (left + right) / 2).max() > 2 * np.abs(left - right).max():
            return True
    return False


def _is_accounted_for(
    recording: Recording, spike: np.ndarray, sound: np.ndarray, order: int, joint: int
) -> bool:
    """Whether the joint's other columns allow so quick a move, as a coarse plan's do.

    Args:
        sound: the positions, with NaN in the rows that are known to be bad.
    """
    near = np.arange(max(spike[0] - 2, 0), min(spike[-1] + 3, len(sound)))
    near = near[np.isfinite(sound[near]) & np.r_[True, np.diff(recording.time[near]) > 0]]
    time = recording.time[near]
    if order:
        # A velocity may well start from zero, or stop, within a row.
        if len(near) < len(spike) + 2 or not near[0] < spike[0] <= spike[-1] < near[-1]:
            return True
        height = np.nanmax(np.abs(np.diff(recording.jets[near, 1, joint])), initial=0)
        if np.ptp(np.diff(sound[near]) / np.diff(time)) > height / OUT_OF_LINE:
            return True
    else:
        height = np.ptp(sound[near])
    span = np.ptp(time) / 2
    given = [n for n in range(2, 5) if recording.gives(n, joint)]
    peaks = np.nanmax(np.abs(recording.jets[near][:, given, joint]), axis=0, initial=0)
    return bool((peaks * span ** (np.array(given) - order) > height / _RELIEF).any())
