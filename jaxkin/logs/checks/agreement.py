"""Whether a given derivative adds up to the order below it, and if not, how it differs.

Over each stretch of rows, the lower order must change by the integral of the derivative. Noise,
jumps and pulses between rows leave a remainder that changes erratically from one stretch to the
next. A wrong column leaves one that changes smoothly. Longer stretches average more noise away.
"""

import functools
from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import ndimage, optimize

from jaxkin.logs.checks import roughness

_FEWEST_STEPS, _FEWEST_STRETCHES = 5, 12
# How many times its own erratic part a remainder must be, and what share of it must be beyond.
_MARGIN, _SYSTEMATIC = 3.0, 0.3
_FEWEST_BEYOND = 4
# A cause is named if it leaves no more than this share of the remainder.
_UNEXPLAINED = 0.3
_FACTORS = {
    "it may be in degrees": 180 / np.pi,
    "the order below may be in degrees": np.pi / 180,
    "it may be in turns a minute": 30 / np.pi,
    "it may be in turns": 1 / (2 * np.pi),
    "it may be in millimetres, or the stamps in milliseconds": 1e3,
    "its sign is reversed": -1.0,
}


class Pair(NamedTuple):
    """A run of rows with an order and its given derivative. `rows` are the log's."""

    rows: Int[np.ndarray, " rows"]
    time: Float[np.ndarray, " rows"]
    lower: Float[np.ndarray, " rows"]
    rate: Float[np.ndarray, " rows"]


class Mismatch(NamedTuple):
    """How a derivative differs.

    Attributes:
        share, peak: the difference as a share of its size, over the whole log and at its worst.
        row: where that is.
        how: in words that follow "it".
    """

    share: float
    peak: float
    row: int
    cause: Literal["zeros", "lag", "other"]
    how: str


class _Steps(NamedTuple):
    """Each step's change less the trapezoid rule's, and the rule's error at a bend and a jump."""

    remainder: np.ndarray
    bend_error: np.ndarray
    jump_error: np.ndarray


class _Stretches(NamedTuple):
    """For each stretch: the lower order's change, the rate's integral, and what is not noise."""

    change: np.ndarray
    integral: np.ndarray
    remainder: np.ndarray
    excess: np.ndarray
    row: np.ndarray


def find_mismatch(pairs: Sequence[Pair], order: int, slack: float = 0.0) -> Mismatch | None:
    """The disagreement beyond the noise, if there is one.

    Args:
        order: that of the derivative.
        slack: how far the lower order may be off, if it is itself an estimate.
    """
    pairs = [pair for pair in pairs if len(pair.rows) > _FEWEST_STEPS]
    longest = max((len(pair.rows) - 1 for pair in pairs), default=0)
    strides = [2**n for n in range((longest // _FEWEST_STRETCHES).bit_length() or 1)] * bool(pairs)
    steps = [_steps(pair, order) for pair in pairs]
    best, strongest = None, _SYSTEMATIC
    for stride in strides:
        parts = [
            _stretches(pair, own, stride, slack)
            for pair, own in zip(pairs, steps, strict=True)
            if stride == 1 or len(pair.rows) > _FEWEST_STRETCHES * stride
        ]
        found = _Stretches(*map(np.concatenate, zip(*parts, strict=True)))
        strength = 0.0
        if np.count_nonzero(found.excess) >= _FEWEST_BEYOND:
            strength = float(np.linalg.norm(found.excess) / np.linalg.norm(found.remainder))
        if stride == 1 and not slack and _is_gross(pairs, found, order):
            strength = 1.0
        if strength > strongest:
            best, best_stride, strongest = found, stride, strength
    return None if best is None else _describe(pairs, best_stride, best)


def _stands_out(values: np.ndarray) -> np.ndarray:
    size = np.pad(np.abs(values), 1, mode="reflect")
    return size[1:-1] > roughness.OUT_OF_LINE * np.minimum(size[:-2], size[2:])


def _steps(pair: Pair, order: int) -> _Steps:
    steps, changes = np.diff(pair.time), np.diff(pair.rate)
    remainder = np.diff(pair.lower) - steps * (pair.rate[1:] + pair.rate[:-1]) / 2
    # Acceleration and higher orders may jump, and no column can hold the impulse above a jump.
    if order > 2:
        remainder[_stands_out(remainder)] = 0.0
    bend = np.pad(np.diff(changes / steps) / (steps[1:] + steps[:-1]), 1, mode="edge")
    return _Steps(
        remainder,
        bend_error=steps**3 * (bend[1:] + bend[:-1]) / 12,
        jump_error=np.where(_stands_out(changes), steps * np.abs(changes) / 2, 0.0),
    )


def _stretches(pair: Pair, steps: _Steps, stride: int, slack: float) -> _Stretches:
    edges = np.arange(0, len(pair.rows), stride)
    sums = _Steps(*(np.add.reduceat(each[: edges[-1]], edges[:-1]) for each in steps))
    remainder, rule_error = sums.remainder, 2 * np.abs(sums.bend_error) + sums.jump_error
    change, spans = np.diff(pair.lower[edges]), np.diff(pair.time[edges])
    erratic = np.pad(np.abs(np.diff(remainder / spans, 2)) / 2, 1, mode="edge") * spans
    allowed = ndimage.maximum_filter1d(_MARGIN * erratic + rule_error, 5)
    allowed += 2 * slack + roughness.ROUNDING * np.abs(pair.lower).max()
    excess = np.maximum(np.abs(remainder) - allowed, 0.0)
    return _Stretches(change, change - remainder, remainder, excess, pair.rows[edges[:-1]])


def _is_gross(pairs: Sequence[Pair], steps: _Stretches, order: int) -> bool:
    """Whether a column is zero or far out of scale, which even a coarse log shows."""
    moves = any(roughness.shows_motion(pair.lower) for pair in pairs)
    change = steps.change / (np.abs(steps.change).max() or 1.0)
    # A change that lies in a few steps may be a pulse between rows.
    if not moves or np.sum(change**2) ** 2 <= _FEWEST_STEPS * np.sum(change**4) * 0.99:
        return False
    if not any(pair.rate.any() for pair in pairs):
        return order <= 2
    # Down to three rows a cycle, the trapezoid rule is right within these factors.
    factor = steps.integral @ steps.change / (steps.change @ steps.change)
    misfit = np.linalg.norm(steps.integral - factor * steps.change)
    return misfit < _UNEXPLAINED * np.linalg.norm(steps.integral) and not 0.4 < factor < 2


def _describe(pairs: Sequence[Pair], stride: int, found: _Stretches) -> Mismatch:
    change, integral, remainder = found.change, found.integral, np.linalg.norm(found.remainder)
    share = float(remainder / max(np.linalg.norm(change), np.linalg.norm(integral)))
    peak = float(found.excess.max() / max(np.abs(change).max(), np.abs(integral).max()))
    row = int(found.row[np.argmax(found.excess if found.excess.any() else np.abs(found.remainder))])
    mismatch = functools.partial(Mismatch, share, peak, row)
    if not any(pair.rate.any() for pair in pairs):
        return mismatch("zeros", "is zero throughout")
    factor = integral @ change / (change @ change) if change.any() else 0.0
    after_scaling = np.linalg.norm(integral - factor * change)
    if after_scaling < _UNEXPLAINED * min(remainder, np.linalg.norm(integral)):
        hints = [f" ({hint})" for hint, usual in _FACTORS.items() if abs(factor / usual - 1) < 0.05]
        return mismatch("other", f"is {factor:.3g} times what it should be{''.join(hints)}")
    lag, left = _lag(max(pairs, key=lambda pair: np.ptp(pair.lower)), stride)
    # A filter also shrinks what it delays, so a pure delay explains less of it.
    if left < 2 * _UNEXPLAINED:
        how = f"{'lags' if lag > 0 else 'leads'} by about {1e3 * abs(lag):.3g} ms"
        return mismatch("lag", how)
    return mismatch("other", f"is off by up to {max(share, peak):.0%} of its size")


def _lag(pair: Pair, stride: int) -> tuple[float, float]:
    """The delay of the rate that fits best, and the share of the remainder that it leaves."""
    steps = np.diff(pair.time)
    total = np.r_[0, np.cumsum(steps * (pair.rate[1:] + pair.rate[:-1]) / 2)]
    longest = np.ptp(pair.time) / 8
    edges = np.arange(len(steps) // 8, len(steps) - len(steps) // 8, stride)
    time, change = pair.time[edges], np.diff(pair.lower[edges])

    def misfit(lag: float) -> float:
        return float(np.linalg.norm(np.diff(np.interp(time + lag, pair.time, total)) - change))

    # The nearest good delay is meant, and not one a whole cycle of the motion later.
    best = 0.0
    for size in np.geomspace(np.median(steps) / 8, longest, 40):
        nearer = min((size, -size), key=misfit)
        if misfit(nearer) < misfit(best):
            best = nearer
        elif misfit(best) < _UNEXPLAINED * misfit(0.0):
            break
    if not best:
        return 0.0, 1.0
    lag = optimize.minimize_scalar(misfit, bounds=sorted((best / 1.5, best * 1.5))).x
    return lag, misfit(lag) / misfit(0.0)
