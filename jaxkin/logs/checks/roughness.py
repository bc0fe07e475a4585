"""How far neighbouring samples stray from a smooth curve, which tells flaws from motion."""

import itertools
from typing import Any

import numpy as np
from jaxtyping import Float
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage

WINDOW = 5
"""The rows of one window. Four define a cubic, and the fifth tests it."""

ROUNDING = 1e-10
"""A share of the values' size that is well above what float64 arithmetic loses."""

COARSEST_COUNT = 0.01
"""No joint's encoder is coarser than this many radians or metres a count."""

FEW_COUNTS = 3.5
"""A step of no more counts than these may be rounding alone."""

OUT_OF_LINE = 10.0
"""How many times its neighbours a step must be to count as a jump."""

FEWEST_ROWS = 16
# A window is suspect at this many times the usual roughness: some eight deviations of noise.
_SUSPECT, _NEIGHBOURHOOD = 7.0, 41
# Where few windows move, their roughness may be the flaw's own. No noise is rougher than this.
_FEW_WINDOWS, _ROUGHEST_NOISE = 50, 1e-3


def weights(time: Float[np.ndarray, "... rows"]) -> Float[np.ndarray, "5 ... windows"]:
    """The weights of each window's fourth divided difference, scaled to a norm of 1.

    They give 0 for a cubic, and for independent noise its standard deviation, at any spacing.
    """
    t = _windows(time)
    found, span = np.ones((WINDOW, *t[0].shape)), t[-1] - t[0]
    for j, k in itertools.combinations(range(WINDOW), 2):
        ratio = span / (t[j] - t[k])
        found[j] *= ratio
        found[k] *= -ratio
    return found / np.sqrt(np.einsum("j...,j...->...", found, found))


def _windows(values: np.ndarray) -> np.ndarray:
    return np.moveaxis(sliding_window_view(values, WINDOW, axis=-1), -1, 0)


def roughness(
    weights: Float[np.ndarray, "5 ... windows"], values: Float[np.ndarray, "... rows"]
) -> Float[np.ndarray, "... windows"]:
    """By how much each window of samples misses a cubic."""
    windows = _windows(np.ascontiguousarray(values))
    return np.abs(sum(weights[j] * (windows[j] - windows[2]) for j in (0, 1, 3, 4)))


def with_bound(time: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each window's roughness, and the most that noise and the motion around it explain."""
    rough = roughness(weights(time), values)
    moving = rough[rough > 0]
    usual = np.quantile(moving, 0.75) if len(moving) else 0.0
    if len(moving) < min(_FEW_WINDOWS, len(rough)):
        usual = min(usual, _ROUGHEST_NOISE)
    elif len(moving) < _FEW_WINDOWS:
        usual = min(usual, 2 * np.median(moving))
    bound = np.full(len(rough), _SUSPECT * usual + ROUNDING * np.abs(values).max())
    if (rough > bound).any():
        nearby = ndimage.median_filter(rough, min(_NEIGHBOURHOOD, len(rough)), mode="mirror")
        bound = np.maximum(bound, _SUSPECT * nearby)
    return rough, bound


def noise(values: Float[np.ndarray, " rows"]) -> float:
    """The typical roughness of evenly spaced samples, which a few flaws do not raise."""
    return float(np.median(np.abs(np.diff(values, WINDOW - 1))) / np.sqrt(70))


def count_size(values: Float[np.ndarray, " rows"], last_digit: Any = 0.0) -> Any:
    """The larger of `last_digit` and the size of an encoder's count, if the samples show one."""
    # A fast joint shows it in the changes of its steps, and a slow one in the steps too.
    for order in (2, 1):
        steps = np.abs(np.diff(values, order))
        steps = steps[steps > ROUNDING * np.abs(values).max()]
        if len(steps) and (smallest := steps.min()) <= COARSEST_COUNT:
            counts = steps[steps < 20 * smallest] / smallest
            if np.abs(counts - np.round(counts)).max() < 0.1:
                return np.maximum(smallest, last_digit)
    return last_digit


def shows_motion(values: Float[np.ndarray, " rows"]) -> bool:
    """Whether samples travel well beyond their noise, and beyond a flicker of a few counts."""
    return bool(np.ptp(values) > max(20 * noise(values), 6.5 * count_size(values)))
