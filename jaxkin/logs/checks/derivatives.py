"""Hold each given derivative against the orders below it, and set aside those that fail."""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxkin.logs import smoothing
from jaxkin.logs.checks import agreement, roughness
from jaxkin.logs.checks.agreement import Mismatch, Pair
from jaxkin.logs.checks.reference import Reference, from_positions
from jaxkin.logs.findings import NEGLIGIBLE, TOLERATED, TOLERATED_PEAK, Finding
from jaxkin.logs.options import SHORTEST_STEP
from jaxkin.logs.recording import Recording
from jaxkin.planning.limits import derivative_name

# A joint is at rest if it travels under this many radians or metres, and hardly more than its
# noise or far less than another joint. Controllers report zero speed for such a creep.
_CREEP = 2e-3
# Noise in a column misses the steps of the order below by 0.3 of its size or more.
_CONFIRMED = 0.15


class _Verdict(NamedTuple):
    """On one column. With a `fault` it fails, `certain`ly if the orders below cannot be wrong.

    Attributes:
        is_poor_start: whether higher orders are better estimated from the positions.
    """

    fault: str = ""
    certain: bool = False
    error: float = 0.0
    is_poor_start: bool = False


def wrong_columns(recording: Recording) -> Iterator[Finding]:
    """The columns that fail, with every order above them; and the slight errors of the others."""
    error, poor = recording.error.copy(), recording.from_positions.copy()
    faults: dict[bool, dict[tuple[int, int], _Verdict]] = {True: {}, False: {}}
    for joint in _moving_with_derivatives(recording):
        for order, verdict in _verdicts(recording, joint).items():
            error[order, joint] = verdict.error
            poor[joint] |= verdict.is_poor_start
            if verdict.fault:
                faults[_can_estimate(recording, joint)][order, joint] = verdict
                break
    yield Finding("", False, repair=lambda own: own._replace(error=error, from_positions=poor))
    for replaced, found in ((key, own) for key, own in faults.items() if own):
        failed, doubtful = np.zeros((2, *recording.given.shape), bool)
        for (order, joint), verdict in found.items():
            failed[order:, joint] = True
            doubtful[order:, joint] = not (replaced and verdict.certain)
        text = "; ".join(f"{recording.labels[key]!r} {own.fault}" for key, own in found.items())
        if replaced:
            text += (
                ". Each is set aside with the orders above it, and estimated instead. "
                "--positions-only settles for the positions, and --as-given for the columns"
            )
            yield Finding(text, doubts=doubtful, repair=functools.partial(_set_aside, failed))
        else:
            text += ". This log allows no estimate in their place, so they are used as given. "
            advice = "--as-given accepts that" if recording.time_is_sure else "Give --time-unit"
            yield Finding(text + advice, doubts=doubtful)


def _set_aside(failed: np.ndarray, recording: Recording) -> Recording:
    jets, error = np.where(failed, np.nan, recording.jets), recording.error * ~failed
    return recording._replace(jets=jets, error=error, given=recording.given & ~failed)


def _can_estimate(recording: Recording, joint: int) -> bool:
    orders = len(recording.given) - 1
    longest = max(map(len, recording.finite_runs(recording.jets[:, 0, joint])))
    has_clock = recording.time_is_sure and bool(np.diff(recording.time).min() > SHORTEST_STEP)
    in_reach = orders <= smoothing.MOST_ESTIMATED_ORDERS
    return has_clock and in_reach and longest >= smoothing.fewest_rows(orders)


def _moving_with_derivatives(recording: Recording) -> Iterator[int]:
    """The joints that have a derivative to check, and show more than a creep to check it on."""
    joints = [joint for joint in recording.logged if recording.given[1:, joint].any()]
    if not joints or len(recording.time) < roughness.WINDOW:
        return
    positions = np.nan_to_num(recording.jets[:, 0] - np.nanmedian(recording.jets[:, 0], axis=0))
    travels, runs = np.ptp(positions, axis=0), [run for run in recording.runs() if len(run) > 1]
    for joint in joints:
        rates, slight = np.nan_to_num(recording.jets[:, 1, joint]), TOLERATED * travels.max()
        drifts = (np.ptp(np.cumsum(rates[run][1:] * np.diff(recording.time[run]))) for run in runs)
        unseen = min(_CREEP, max(100 * roughness.noise(positions[:, joint]), slight))
        if travels[joint] > unseen or max(drifts, default=0) > max(_CREEP, slight):
            yield joint


def _verdicts(recording: Recording, joint: int) -> dict[int, _Verdict]:
    """By order, up to the first that fails. The highest that passes is also tried as a start."""
    alone, verdicts, passed = from_positions(recording, joint), {}, 0
    for order in np.flatnonzero(recording.given[:, joint])[1:].tolist():
        reference = alone if alone and order <= len(alone.error) else None
        verdicts[order] = _judge(recording, order, joint, reference)
        if verdicts[order].fault:
            break
        passed = order
    if alone and alone.shows_noise and 0 < passed < len(alone.error):
        verdicts[passed] = _as_start(recording, passed, joint, alone, verdicts[passed])
    return verdicts


def _judge(recording: Recording, order: int, joint: int, alone: Reference | None) -> _Verdict:
    values, mismatch = recording.jets[:, order, joint], _mismatch(recording, order, joint, alone)
    if mismatch and (mismatch.share > TOLERATED or mismatch.peak > TOLERATED_PEAK):
        where = f", most at {recording.where(mismatch.row)}" * (mismatch.cause != "zeros")
        how = f"disagrees with the {derivative_name(order - 1)}: it {mismatch.how}{where}"
        return _Verdict(how, certain=mismatch.cause != "other")
    size = np.sqrt(np.nanmean(values**2))
    error = mismatch.share * size if mismatch else 0.0
    scatter = alone.difference(order, values[alone.rows]) if alone and values.any() else 0.0
    if alone and scatter and not _is_confirmed(recording, order, joint, alone, scatter):
        if scatter > TOLERATED_PEAK * alone.size(order) > alone.error[order - 1]:
            differenced = alone.is_differenced(order, values[alone.rows])
            how = "holds differenced noise" if differenced else "is noisy"
            how += f": it scatters by {scatter:.2g} about what the positions give"
            return _Verdict(how, certain=differenced)
        error = scatter
    if error <= NEGLIGIBLE * size:
        return _Verdict()
    return _Verdict(error=error, is_poor_start=bool(mismatch and alone and alone.shows_noise))


def _is_confirmed(
    recording: Recording, order: int, joint: int, alone: Reference, scatter: float
) -> bool:
    """Whether the order below follows a column's scatter step by step, so that it is motion."""
    lower, rate = recording.jets[alone.rows, order - 1 : order + 1, joint].T
    misfit = np.diff(lower) / np.diff(recording.time[alone.rows]) - (rate[1:] + rate[:-1]) / 2
    return bool(np.median(np.abs(misfit[alone.inner[1:]])) < _CONFIRMED * scatter)


def _mismatch(
    recording: Recording, order: int, joint: int, alone: Reference | None
) -> Mismatch | None:
    """Against the order below: the file's or, where it has none, that from the positions."""
    time, (lower, values) = recording.time, recording.jets[:, order - 1 : order + 1, joint].T
    if recording.given[order - 1, joint]:
        runs = recording.finite_runs(lower, values)
        return agreement.find_mismatch([Pair(r, time[r], lower[r], values[r]) for r in runs], order)
    if alone is None:
        return None
    rows = alone.rows[inner := slice(*np.flatnonzero(alone.inner)[[0, -1]])]
    pair = Pair(rows, time[rows], alone.derivatives[inner, order - 2], values[rows])
    return agreement.find_mismatch([pair], order, slack=3 * alone.error[order - 2])


def _as_start(
    recording: Recording, order: int, joint: int, alone: Reference, passed: _Verdict
) -> _Verdict:
    """Whether the higher orders can be estimated from a column that passed.

    Noise that was differenced or filtered is smooth. It may be slight in the column itself, but a
    fit takes it for motion, and each further derivative magnifies it.
    """
    top, values = len(alone.error), recording.jets[alone.rows, order, joint]
    fit = smoothing.estimate_derivatives(recording.time[alone.rows], values[:, None], top - order)
    difference = alone.difference(top, fit.derivatives[:, -1, 0], fit.error[-1, 0])
    share = difference / (alone.size(top) or 1)
    differenced = passed.error > 0 and alone.is_differenced(order, values)
    if differenced or share > TOLERATED_PEAK:
        kind = "differenced" if differenced else "filtered"
        how = f"holds {kind} noise, which would spoil the {derivative_name(top)}"
        return passed._replace(fault=how, certain=differenced)
    is_noisier = passed.error > 0 and fit.error[-1, 0] > alone.error[-1]
    # An error that the fit does not see as noise, such as a lag, would pass through it unstated.
    is_poor = passed.is_poor_start or is_noisier or passed.error > 2 * fit.noise[0]
    return passed._replace(is_poor_start=is_poor or share > NEGLIGIBLE)
