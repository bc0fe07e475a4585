"""What every log reader returns: labelled columns, parsed only when they are asked for."""

import dataclasses
import re
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxkin.errors import JaxkinError
from jaxkin.logs.findings import Finding

MAX_LOG_BYTES = 8 * 2**30
MAX_UNPACKED_BYTES = 2 * 2**30
MAX_COLUMNS = 50_000
MAX_CELLS = 500_000_000

DERIVATIVE_SUFFIXES = ("", "_vel", "_acc", "_jerk", "_snap")
EFFORT = -1
"""Stands for a coordinate's effort, where an order of its derivatives is expected."""


def column_name(coordinate: str, order: int) -> str:
    """The heading of a coordinate's derivative, or of its effort, in a trajectory table."""
    if order == EFFORT:
        return f"{coordinate}_effort"
    known = order < len(DERIVATIVE_SUFFIXES)
    return coordinate + (DERIVATIVE_SUFFIXES[order] if known else f"_d{order}")


def split_unit(label: str) -> tuple[str, str]:
    """`elbow [deg]` and `elbow (deg)` as (`elbow`, `deg`). The unit is empty if none is written."""
    match = re.search(r"[\[(]([^\[\]()]{1,20})[\])]$", label)
    if match is None or match[1].isdigit() or match.start() == 0:
        return label, ""
    return label[: match.start()].rstrip(" _"), match[1].strip().casefold()


def check_size(path: str, rows: int, columns: int) -> None:
    """Refuse a table that is too large to hold, before it is unpacked."""
    if columns > MAX_COLUMNS or rows * columns > MAX_CELLS:
        raise JaxkinError(
            f"{path}: {rows:,} rows of {columns:,} columns are more than the limit of "
            f"{MAX_COLUMNS:,} columns and {MAX_CELLS:,} values"
        )


class Wanted(NamedTuple):
    """What a reader needs to find the joints in a file that holds other things too.

    Attributes:
        active: the joints of an array without names, in order.
        is_joint: whether a heading names one of the joints.
        by_number: whether `--map` numbers the columns.
    """

    active: tuple[str, ...]
    is_joint: Callable[[str], bool]
    by_number: bool
    topic: str | None
    sheet: str | None


class Stamps(NamedTuple):
    """Time stamps as `origin + offsets`, so that 19 digits lose nothing in float64.

    Dates and times of day have a `unit` of their own. For plain numbers it is empty. A date such
    as 04/03/2025 is unsure: only the differences of its stamps are known.
    """

    origin: int
    offsets: Float[np.ndarray, " rows"]
    unit: str = ""
    date_is_unsure: bool = False

    @staticmethod
    def of(numbers: np.ndarray) -> "Stamps":
        """From an array. Integers are subtracted before they become floats."""
        if numbers.dtype.kind in "mM" and len(numbers):
            ticks = numbers.astype(f"{numbers.dtype.kind}8[ns]").astype(np.int64)
            missing = np.isnat(numbers)
            origin = int(ticks[missing.argmin()])
            return Stamps(origin, np.where(missing, np.nan, ticks - origin), "ns")
        if numbers.dtype.kind in "iu" and len(numbers):
            least = numbers.min()
            return Stamps(int(least), (numbers - least).astype(float))
        return Stamps(0, numbers.astype(float))


class Rows(NamedTuple):
    """The parsed cells of some columns. An empty cell is NaN; `places` number the rows."""

    places: Int[np.ndarray, " rows"]
    stamps: Stamps | None
    values: Float[np.ndarray, "rows columns"]

    def take(self, rows: Int[np.ndarray, " kept"]) -> "Rows":
        stamps = self.stamps and self.stamps._replace(offsets=self.stamps.offsets[rows])
        return Rows(self.places[rows], stamps, self.values[rows])


@dataclasses.dataclass(frozen=True)
class Table:
    """An opened log.

    Attributes:
        labels: the headings, or "1", "2", ... in a file without any.
        load: parses a time column, if one is given, and the listed columns.
        place: what the numbers in `Rows.places` count.
        in_radians: whether the format fixes the unit of angles.
        units_unknown: why no unit may be assumed, in a format whose units vary.
        aside: how those labels start that are other records of the joints, as commands are.
        findings: the reader's, also those that it makes while loading.
    """

    path: str
    labels: tuple[str, ...]
    load: Callable[[int | None, Sequence[int]], Rows]
    has_header: bool = True
    place: str = "line"
    in_radians: bool = False
    units_unknown: str = ""
    aside: tuple[str, ...] = ()
    findings: list[Finding] = dataclasses.field(default_factory=list)

    def error(self, message: str, row: int | None = None) -> JaxkinError:
        """An error about the table, or about the row with this number, to be raised."""
        return JaxkinError(
            f"{self.path}{'' if row is None else f', {self.place} {row}'}: {message}"
        )


def table_in_memory(
    path: str, columns: Sequence[tuple[str, np.ndarray]], places: np.ndarray, **options: Any
) -> Table:
    """A table of (label, numbers) columns that are parsed already."""

    def load(time: int | None, wanted: Sequence[int]) -> Rows:
        values = np.empty((len(places), len(wanted)))
        for place, index in enumerate(wanted):
            values[:, place] = columns[index][1]
        return Rows(places, None if time is None else Stamps.of(columns[time][1]), values)

    return Table(path, tuple(label for label, _ in columns), load, **options)
