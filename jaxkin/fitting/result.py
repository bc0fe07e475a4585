"""What `identify` and `calibrate` return."""

import dataclasses
import textwrap

import numpy as np

from jaxkin.errors import aligned, listing
from jaxkin.model.mechanism import Mechanism


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """A fitted mechanism, and how good it is. Print it, or its `report`.

    Attributes:
        channels: what was measured: each active coordinate's effort, or each frame's position and
            orientation.
        before, after: each channel's root-mean-square error, with the given and the fitted model.
        held_out_before, held_out_after: the same on a fifth of the samples, by a fit to the rest.
        uncertainty: by name, each parameter's standard error. It is infinite where the data does
            not tell that number from the others. That of a quaternion is for turns about x, y, z.
        rank: how many independent combinations of the fitted numbers the data determines.
    """

    mechanism: Mechanism
    channels: tuple[str, ...]
    before: np.ndarray
    after: np.ndarray
    held_out_before: np.ndarray
    held_out_after: np.ndarray
    uncertainty: dict[str, np.ndarray]
    rank: int
    _units: tuple[str, ...]
    _counts: tuple[int, int]
    _values: dict[str, tuple[np.ndarray, np.ndarray]]

    @property
    def determined(self) -> dict[str, np.ndarray]:
        """By name, whether the data determines each of a parameter's numbers on its own."""
        return {name: np.isfinite(spread) for name, spread in self.uncertainty.items()}

    def report(self) -> str:
        """The errors, and the numbers that are determined, as tables."""
        errors = [["root-mean-square error", "before", "after", "held out: before", "after"]]
        columns = self.before, self.after, self.held_out_before, self.held_out_after
        for name, unit, *values in zip(self.channels, self._units, *columns, strict=True):
            errors.append([f"{name}, {unit}", *(f"{value:.3g}" for value in values)])
        found = [["determined on its own", "model", "fitted", "±"]]
        for name, spread in self.uncertainty.items():
            for index in map(tuple, np.argwhere(np.isfinite(spread)).tolist()):
                if not name.endswith(".inertia") or index[0] <= index[1]:
                    values = [f"{own[index]:.6g}" for own in self._values[name]]
                    found.append([f"{name}{list(index) or ''}", *values, f"{spread[index]:.2g}"])
        samples, numbers = self._counts
        summary = f"{samples} samples determine {self.rank} combinations of {numbers} numbers."
        if others := [name for name, known in self.determined.items() if not known.all()]:
            summary += (
                " These are not wholly determined, and are as near the model's as the data "
                f"allows: {listing(others, 12)}."
            )
        tables = [aligned(errors), *[aligned(found)] * (len(found) > 1)]
        return "\n\n".join([*tables, textwrap.fill(summary, 100)])

    __repr__ = report
