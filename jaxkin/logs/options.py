"""The options of `read_log`, checked once."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxkin.errors import JaxkinError, index_of
from jaxkin.model.topology import MAX_ORDER

SHORTEST_STEP = 1e-12
TIME_UNITS = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}


@dataclasses.dataclass(frozen=True)
class Options:
    """See `read_log`. Each value of a scale is a factor and an offset."""

    order: int
    cutoff: float | None
    columns: Mapping[str, str]
    hold: Mapping[str, float | None]
    time_column: str | None
    time_unit: str | None
    rate: float | None
    degrees: bool | None
    scale: Mapping[str, tuple[float, float]]
    effort_scale: Mapping[str, tuple[float, float]]
    max_gap: float | None
    positions_only: bool
    as_given: bool
    sort: bool
    topic: str | None
    sheet: str | None
    episode: int | None
    progress: bool

    def __post_init__(self) -> None:
        if not isinstance(self.order, int | np.integer) or not 0 <= self.order <= MAX_ORDER:
            raise JaxkinError(
                f"the order must be a whole number from 0 to {MAX_ORDER}, not {self.order!r}"
            )
        if self.time_unit is not None:
            index_of(self.time_unit, list(TIME_UNITS), "unit of time")
        positive = {"--cutoff": self.cutoff, "--rate": self.rate, "--max-gap": self.max_gap}
        for name, value in positive.items():
            if value is not None and not SHORTEST_STEP <= value <= 1 / SHORTEST_STEP:
                raise JaxkinError(f"{name} must be positive, between 1e-12 and 1e12, not {value}")


def checked(active: Sequence[str], hold: Any, scale: Any, columns: Any, **given: Any) -> Options:
    """From the arguments of `read_log`."""
    scales = {name: _factor_and_offset(name, value) for name, value in (scale or {}).items()}
    efforts = [name for name in scales if name.endswith("_effort") and name not in active]
    return Options(
        hold=dict(hold) if isinstance(hold, Mapping) else dict.fromkeys(hold),
        effort_scale={name.removesuffix("_effort"): scales.pop(name) for name in efforts},
        scale=scales,
        columns=columns or {},
        **given,
    )


def _factor_and_offset(name: str, scale: Any) -> tuple[float, float]:
    """A value of `read_log`'s `scale`, whose offset may be left out."""
    try:
        factor, offset = map(float, scale if np.ndim(scale) else (scale, 0))
    except (TypeError, ValueError):
        factor = offset = math.nan
    if not (SHORTEST_STEP <= abs(factor) <= 1 / SHORTEST_STEP and math.isfinite(offset)):
        raise JaxkinError(
            f"--scale of {name!r} must be a factor other than 0, or a factor and an offset, "
            f"not {scale!r}"
        )
    return factor, offset
