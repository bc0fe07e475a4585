"""What the positions alone say of the derivatives, to hold the given ones against."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from numpy.lib.stride_tricks import sliding_window_view

from jaxkin.logs import smoothing
from jaxkin.logs.completion import size_of
from jaxkin.logs.recording import Recording

# Noise is the same all through a log, so this many rows tell as much as a million.
_MOST_ROWS = 8192
_FEWEST_ROWS = 30
# In cycles per sample. Above it, what the fit leaves may be motion that is too quick for the log.
_HIGHEST_CLEAR_CUTOFF = 0.12
_LOUDEST_NOISE = 0.01  # as a share of the motion; more may likewise be motion
# A median difference of this many likely errors is no chance, and no single kink or jump.
_DISTINCT = 3.0
_FILTER_REACH = 10  # rows to either side


class Reference(NamedTuple):
    """One joint's derivatives 1, 2, ... from its positions, over the rows where it moves most.

    Attributes:
        inner: the rows that are away from the ends, and where the joint is not frozen.
        shows_noise: whether the fit clearly tells noise from motion.
    """

    rows: Int[np.ndarray, " rows"]
    derivatives: Float[np.ndarray, "rows orders"]
    error: Float[np.ndarray, " orders"]
    noise: Float[np.ndarray, " rows"]
    inner: Bool[np.ndarray, " rows"]
    shows_noise: bool

    def size(self, order: int) -> float:
        return size_of(self.derivatives[self.inner, order - 1])

    def difference(self, order: int, values: np.ndarray, error: float = 0.0) -> float:
        """How far other values of an order are off, or 0 if the errors of both explain that."""
        difference = (values - self.derivatives[:, order - 1])[self.inner]
        distinct = np.median(np.abs(difference)) > _DISTINCT * (self.error[order - 1] + error)
        return size_of(difference) if distinct and self.shows_noise else 0.0

    def is_differenced(self, order: int, values: np.ndarray) -> bool:
        """Whether the noise in a derivative is that of the positions, put through a filter."""
        padded = np.pad(self.noise, _FILTER_REACH)
        shifted = sliding_window_view(padded, 2 * _FILTER_REACH + 1)[self.inner]
        if len(shifted) < 4 * shifted.shape[1]:
            return False
        scatter = (values - self.derivatives[:, order - 1])[self.inner]
        left = scatter - shifted @ np.linalg.lstsq(shifted, scatter)[0]
        return size_of(left) < size_of(scatter) / 2


def from_positions(recording: Recording, joint: int) -> Reference | None:
    """The reference for a joint, unless its runs are too short for one."""
    known = recording.jets[:, recording.given[:, joint], joint]
    positions = recording.jets[:, 0, joint]
    runs = [rows for rows in recording.finite_runs(known) if len(rows) >= _FEWEST_ROWS]
    blocks = [own for rows in runs for own in np.array_split(rows, -(-len(rows) // _MOST_ROWS))]
    if not blocks:
        return None
    rows = max(blocks, key=lambda block: len(block) * np.std(positions[block]))
    time = recording.time[rows]
    orders = min(len(recording.given) - 1, smoothing.MOST_ESTIMATED_ORDERS)
    fit = smoothing.estimate_derivatives(time, positions[rows, None], orders)
    cutoff, span = fit.cutoff[0], np.ptp(time)
    margin = min(smoothing.end_zone(cutoff), span / 4)
    inner = (time >= time[0] + margin) & (time <= time[-1] - margin)
    inner &= np.gradient(positions[rows]) != 0
    if inner.sum() < _FEWEST_ROWS / 3:
        return None
    shows_noise = cutoff * span / len(rows) < _HIGHEST_CLEAR_CUTOFF
    shows_noise &= fit.noise[0] < _LOUDEST_NOISE * np.std(positions[rows])
    own = fit.derivatives[..., 0], fit.error[:, 0], fit.residuals[:, 0]
    return Reference(rows, *own, inner, shows_noise)
