"""Samples that a logger repeats, because it runs faster than the robot reports."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Int

from jaxkin.errors import listing
from jaxkin.logs.checks import roughness
from jaxkin.logs.completion import Completion, size_of
from jaxkin.logs.findings import TOLERATED, Finding, doubt, note
from jaxkin.logs.recording import Recording

# A hold ends with a step that makes up for it, so the speed across it is that on either side.
# A pause does not. Updates that come every one or two rows alternate by a factor of two.
_SPEED_RATIO = 2.5
_LEAST_NOISES = 8.0  # A smaller step may repeat by chance.
_FEWEST_REPEATS, _FEWEST_UPDATES = 3, 6


def repeats(recording: Recording) -> Iterator[Finding]:
    """The rows at which the robot did not report anew. They are left out."""
    dropped = [np.empty(0, int)]
    for rows in recording.finite_runs(recording.jets[:, 0]):
        updates, lengths, moves = _holds(recording, rows, recording.logged)
        if (lengths[moves] - 1).sum() >= _FEWEST_REPEATS:
            dropped.append(np.delete(rows, _fresh(updates, lengths, moves)))
    if len(rows := np.concatenate(dropped)):
        rate = 1 / _usual_step(np.delete(recording.time, rows))
        yield Finding(
            f"samples are held between updates, which come at about {rate:.3g} Hz; left out the "
            f"repeats, {recording.where(rows)}. --as-given keeps them",
            repair=lambda own: own.without(rows)._replace(after_holds=True),
        )


def held_alone(recording: Recording, done: Completion, cutoff: float | None) -> Iterator[Finding]:
    """Joints that report more slowly than the others, unless the estimates hardly show it."""
    rates = {}
    for joint in recording.logged:
        for rows in recording.finite_runs(recording.jets[:, 0, joint]):
            updates, lengths, moves = _holds(recording, rows, [joint])
            if (lengths[moves] - 1).sum() >= _FEWEST_REPEATS:
                rates[joint] = 1 / _usual_step(recording.time[rows[updates]])
    # Well below half their rate, the filter removes the steps between updates. A delay remains.
    safe = min(rates.values(), default=np.inf) / 3
    names = listing([recording.names[joint] for joint in rates], 8)
    found = f"the samples of {names} are held between updates, while other joints move on"
    top = done.jets[:, -1, list(rates)]
    delay = size_of(np.diff(top, axis=0) / np.diff(recording.time)[:, None]) / (6 * safe)
    is_slight = cutoff or (delay <= TOLERATED * size_of(top)).all()
    if rates and is_slight and done.cutoff[:, list(rates)].max() <= 1.01 * safe:
        yield note(f"{found}. Their estimates lag by half an update")
    elif rates:
        yield doubt(f"{found}. --cutoff {safe:.3g} or less smooths the steps away", 1, list(rates))


def _usual_step(time: np.ndarray) -> float:
    steps = np.diff(time)
    steps = steps[steps > 0]
    return float(steps[steps < _SPEED_RATIO * np.median(steps)].mean())


def _holds(recording: Recording, rows: np.ndarray, joints: list[int]) -> tuple[np.ndarray, ...]:
    """Where these joints are updated, for how many rows, and whether any moves meanwhile."""
    positions = recording.jets[rows[:, None], 0, joints]
    updates = np.flatnonzero(np.r_[True, np.diff(positions, axis=0).any(axis=1)])
    moves = np.zeros(len(updates), bool)
    for joint in joints if _FEWEST_UPDATES <= len(updates) < len(rows) else ():
        moves[1:-2] |= _keeps_moving(recording, rows[updates], joint)
    return updates, np.diff(updates, append=len(rows)), moves


def _keeps_moving(recording: Recording, updates: np.ndarray, joint: int) -> np.ndarray:
    """For each inner step, whether it is more than rounding, at the speed of its neighbours."""
    steps = np.diff(values := recording.jets[updates, 0, joint])
    speeds = steps / np.diff(recording.time[updates])
    counts = roughness.count_size(values, recording.resolution[updates[1:-2], joint])
    least = max(_LEAST_NOISES * roughness.noise(values), roughness.ROUNDING * np.abs(values).max())
    steady = np.abs(steps[1:-1]) > np.maximum(least, roughness.FEW_COUNTS * counts)
    for beside in (speeds[:-2], speeds[2:]):
        pair = np.abs([beside, speeds[1:-1]])
        steady &= (beside * speeds[1:-1] > 0) & (pair.max(axis=0) < _SPEED_RATIO * pair.min(axis=0))
    # The file itself may say that the joint has stopped. A column of zeros says nothing.
    if recording.gives(1, joint) and (rates := recording.jets[:, 1, joint]).any():
        steady &= np.abs(rates[updates[1:-2]]) > np.abs(speeds[1:-1]) / 100
    return steady


def _fresh(updates: np.ndarray, lengths: np.ndarray, moves: np.ndarray) -> Int[np.ndarray, " kept"]:
    """The rows to keep: each update, and through a rest, a row for each update that is due."""
    longest = np.median(usual := lengths[moves]) + 1
    period = usual[usual <= longest].mean()
    due = [
        updates[rest] + np.linspace(0, lengths[rest], max(round(lengths[rest] / period), 1), False)
        for rest in np.flatnonzero((lengths > longest) & ~moves)
    ]
    # A log that starts during a hold does not show when its first values were taken.
    late = int(lengths[0] < np.floor(period))
    return np.unique(np.round(np.concatenate([updates[late:], *due])).astype(int))
