"""Single steps that are out of line and do not return, as after an encoder's reset."""

from collections.abc import Iterator

import numpy as np

from jaxkin.errors import listing
from jaxkin.logs.checks import roughness
from jaxkin.logs.completion import Completion
from jaxkin.logs.findings import TOLERATED_PEAK, Finding
from jaxkin.logs.recording import Recording

_UNIT_STEP = 3 / 70**0.5  # the roughness of a step of 1


def jumps(recording: Recording, done: Completion) -> Iterator[Finding]:
    """Doubt those orders of a joint that a jump in its position changes by much."""
    jumped, spoiled = np.zeros(len(recording.time), bool), np.zeros_like(recording.given)
    for joint in recording.logged:
        for run in recording.finite_runs(recording.jets[:, 0, joint]):
            rows, heights = _jumps(recording, run, joint)
            if len(rows):
                matters = _effects(recording, done, joint, rows, heights) > TOLERATED_PEAK
                jumped[rows[matters.any(axis=0)]] = True
                spoiled[1:, joint] |= np.logical_or.accumulate(matters.any(axis=1))
    if jumped.any():
        names = [recording.names[joint] for joint in np.flatnonzero(spoiled.any(axis=0))]
        where = recording.where(np.flatnonzero(jumped))
        yield Finding(
            f"the position of {listing(names, 8)} jumps at {where}, and no fit follows a jump. "
            "Split the file there, or delete the wrong rows; --as-given takes it as motion",
            doubts=spoiled,
        )


def _jumps(recording: Recording, run: np.ndarray, joint: int) -> tuple[np.ndarray, np.ndarray]:
    """The rows that end a step whose slope is far from that of its neighbours, and its excess."""
    time, values = recording.time[run], recording.jets[run, 0, joint]
    if len(run) < roughness.FEWEST_ROWS:
        return run[:0], values[:0]
    slopes = np.diff(values) / (steps := np.diff(time))
    far_before, before, own, after, far_after = (slopes[k : len(slopes) - 4 + k] for k in range(5))
    excess = np.abs(own - (before + after) / 2)
    changes = np.abs([before - far_before, far_after - after, (after - before) / 2]).max(axis=0)
    if not len(rows := np.flatnonzero(excess > roughness.OUT_OF_LINE * changes)):
        return rows, values[:0]
    heights = excess[rows] * steps[rows + 2]
    counts = roughness.count_size(values, recording.resolution[run[rows + 3], joint])
    bound = roughness.with_bound(time, values)[1][rows] / _UNIT_STEP
    stand_out = heights > np.maximum(bound, roughness.FEW_COUNTS * counts)
    return run[rows[stand_out] + 3], heights[stand_out]


def _effects(
    recording: Recording, done: Completion, joint: int, rows: np.ndarray, heights: np.ndarray
) -> np.ndarray:
    """For each order from 1 and each jump, the error as a share of the order's peak elsewhere.

    Behind a filter of cutoff f, a step h has an nth derivative of up to h (2πf)ⁿ / (πn). A given
    velocity lacks the step's own pulse, and so do the orders that come from it.
    """
    time, orders = recording.time, np.arange(1, len(recording.given))[:, None]
    effects = heights * (2 * np.pi * done.cutoff[1:, joint, None]) ** orders / (np.pi * orders)
    if recording.given[1, joint]:
        effects *= recording.from_positions[joint]
        effects[0] = heights / (time[rows] - time[rows - 1])
    # The estimates ring for as long about a jump as about an end.
    reach = 2 / (done.cutoff[:, joint].max() or np.inf)
    near = np.searchsorted(time[rows], time + reach) > np.searchsorted(time[rows], time - reach)
    peaks = np.nanmax(np.abs(done.jets[~near & ~done.near_end, 1:]), axis=0, initial=1e-300)
    # A joint that hardly moves is judged beside the one that moves most.
    return effects / np.maximum(peaks[:, joint], TOLERATED_PEAK * peaks.max(axis=1))[:, None]
