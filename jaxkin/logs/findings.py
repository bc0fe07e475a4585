"""What reading a log has to tell."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

TOLERATED, TOLERATED_PEAK = 0.01, 0.05
"""The shares of a derivative's size by which a flaw may change it: overall, and anywhere."""
NEGLIGIBLE = 1e-5
"""The share of a column's size below which a flaw is no error at all."""


class Finding(NamedTuple):
    """A note or a warning.

    Attributes:
        doubts: the (orders, joints) that the flaw may have spoiled, as an index.
        repair: gives the recording without the flaw.
    """

    text: str
    is_warning: bool = True
    doubts: Any = np.s_[:0]
    repair: Callable[[Any], Any] | None = None


def note(text: str) -> Finding:
    return Finding(text, is_warning=False)


def doubt(text: str, lowest: int = 0, joints: Sequence[int] | slice = slice(None)) -> Finding:
    """A warning that puts these joints in doubt, from the `lowest` order up."""
    return Finding(text, doubts=(slice(lowest, None), joints))
