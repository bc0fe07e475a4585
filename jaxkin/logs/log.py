"""What `read_log` returns."""

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float


class Log(eqx.Module):
    """A recording as jets of the active coordinates, in SI units and radians. Arrays are NumPy's.

    Attributes:
        time: in seconds, never decreasing. Calendar stamps count from `start`.
        jets: ready for `track`. NaN where a row lacks a value.
        estimated: which entries come from the smoothing spline, and not from the file.
        error: the likely root-mean-square error of each estimate, away from the ends. That of a
            given derivative is 0, unless the positions show it to be more.
        near_end: the rows near an end or a gap, where estimates are much less sure.
        start: seconds since 1970 at time 0 for calendar stamps, else 0. It is NaN if a date
            such as 04/03/2025 does not tell the month from the day.
        segments: the runs of rows between gaps and episodes, as (first, past the last).
        notes: what was estimated, converted or left out.
        warnings: what was mended, and what may make the result wrong.
        doubtful: the entries that a warning puts in doubt. No limit on them can be confirmed.
        efforts: the recorded torques and forces, unsmoothed. NaN where a joint or a row lacks
            them, and None if the log has none.
    """

    time: Float[np.ndarray, " rows"]
    jets: Float[np.ndarray, "rows orders active"]
    estimated: Bool[np.ndarray, "orders active"]
    error: Float[np.ndarray, "orders active"]
    near_end: Bool[np.ndarray, " rows"]
    start: float
    segments: tuple[tuple[int, int], ...] = eqx.field(static=True)
    notes: tuple[str, ...] = eqx.field(static=True)
    warnings: tuple[str, ...] = eqx.field(static=True)
    doubtful: Bool[np.ndarray, "orders active"] | None = None
    efforts: Float[np.ndarray, "rows active"] | None = None

    def __post_init__(self) -> None:
        if self.doubtful is None:
            self.doubtful = np.zeros_like(self.estimated)
