"""Numbers and time stamps from the text of a table's cells."""

import contextlib
import datetime
import decimal
import functools
import math
import re
from collections.abc import Sequence

import numpy as np

from jaxkin.errors import JaxkinError
from jaxkin.logs.readers.table import Stamps

MISSING = frozenset({"", "na", "n/a", "#n/a", "null", "none", "-"})

_NUMBER = re.compile(r"[-+−]?(?:(?:\d+(?:[.,]\d+|\.)?|\.\d+)(?:e[-+]?\d+)?|nan|inf)", re.IGNORECASE)
_MOMENT = re.compile(
    r"(?:(?P<date>[-./, \w]{6,20}?),?[T ] ?)?(?P<hours>\d{1,4}):(?P<minutes>[0-5]\d):"
    r"(?P<seconds>[0-6]\d(?:[.,]\d+)?) ?(?:(?P<half>[AP])M)? ?(?P<zone>Z|UTC|[-+]\d\d(?::?\d\d)?)?",
    re.IGNORECASE,
)
_DATES = ["%Y-%m-%d", "%Y/%m/%d", "%Y.%m.%d", "%Y%m%d", "%d.%m.%Y", "%d/%m/%Y", "%m/%d/%Y"]
_DATES += ["%d-%m-%Y", "%m-%d-%Y", "%d-%b-%Y", "%d %b %Y", "%b %d, %Y"]
_DAY = 86_400
# Below this a stamp keeps 1e-10 of its unit in float64, and is read as it stands.
_LARGE_STAMP = 1e6


def is_number(cell: str) -> bool:
    """Whether a cell is a number in any accepted spelling."""
    return len(cell) < 400 and _NUMBER.fullmatch(cell.strip()) is not None


@functools.lru_cache
def _days(date: str) -> dict[str, int]:
    """The days since 1970 by each order of year, month and day in which a date can be read."""
    found, epoch = {}, datetime.datetime(1970, 1, 1)
    for form in _DATES:
        with contextlib.suppress(ValueError):
            found[form] = (datetime.datetime.strptime(date, form) - epoch).days
    return found


class CellParser:
    """Parses a file's columns a run of rows at a time, and holds them to one decimal mark."""

    def __init__(self, path: str, place: str) -> None:
        self.path, self.place = path, place
        self.unit = ""
        self.origin: int | None = None
        self._first_days: dict[str, int] = {}
        self._origin_day = 0
        self._first_with: dict[str, tuple[int, str]] = {}

    def numbers(self, cells: Sequence[str], lines: Sequence[int], label: str) -> np.ndarray:
        """Floats, with NaN for an empty cell."""
        return self._floats(self._with_points(cells, lines), lines, label)

    def _floats(self, cells: Sequence[str], lines: Sequence[int], label: str) -> np.ndarray:
        try:
            return np.array(cells, dtype=float)
        except ValueError:
            pairs = zip(cells, lines, strict=True)
            return np.array([self._number(cell, line, label) for cell, line in pairs])

    def stamps(self, cells: Sequence[str], lines: Sequence[int], label: str) -> np.ndarray:
        """Offsets from `origin`, which the first stamp sets."""
        if ":" not in "".join(cells):
            rough = self._floats(cells := self._with_points(cells, lines), lines, label)
            finite = rough[np.isfinite(rough)]
            if self.origin is None and len(finite):
                self.origin = int(finite[0]) if abs(finite[0]) >= _LARGE_STAMP else 0
            if not self.origin:
                return rough
        pairs = zip(cells, lines, strict=True)
        return np.array([self._offset(cell.strip(), line, label) for cell, line in pairs])

    def all_stamps(self, runs: Sequence[np.ndarray]) -> Stamps:
        days = {_DAY * (day - self._origin_day) for day in self._first_days.values()} or {0}
        origin = (self.origin or 0) + min(days)
        return Stamps(origin, np.concatenate(runs), self.unit, date_is_unsure=len(days) > 1)

    def _seconds(self, text: str) -> decimal.Decimal:
        """Of a time of day, alone or after a date. A date that reads two ways is the nearer one."""
        if not (match := _MOMENT.fullmatch(text)):
            raise ValueError(text)
        hours, zone = int(match["hours"]), (match["zone"] or "").upper().strip("ZUTC")
        hours = hours % 12 + 12 * (match["half"] in "Pp") if match["half"] else hours
        total = 3600 * hours + 60 * int(match["minutes"])
        if zone:
            ahead = 3600 * int(zone[1:3]) + 60 * int(zone[3:].strip(":") or 0)
            total -= ahead if zone[0] == "+" else -ahead
        if match["date"]:
            days = _days(match["date"])
            if not self._first_days:
                self._first_days, self._origin_day = days, min(days.values())
            later = {
                form: days[form] - self._first_days[form] for form in self._first_days.keys() & days
            }
            passed = min(later.values(), key=abs)
            self._first_days = {x: self._first_days[x] for x in later if later[x] == passed}
            total += _DAY * (self._origin_day + passed)
        return total + decimal.Decimal(match["seconds"].replace(",", "."))

    def _offset(self, text: str, line: int, label: str) -> float:
        if ":" in text:
            self.unit = "s"
            try:
                exact = self._seconds(text)
            except ValueError:
                raise self._error(text, line, label, "seconds, or a date and time") from None
        elif math.isfinite(self._number(text, line, label)):
            exact = decimal.Decimal(text.replace("−", "-"))
        else:
            return math.nan
        if self.origin is None:
            self.origin = int(exact)
        return float(exact - self.origin)

    def _number(self, cell: str, line: int, label: str) -> float:
        text = cell.strip().replace("−", "-")
        try:
            return math.nan if text.casefold() in MISSING else float(text)
        except ValueError:
            raise self._error(cell, line, label, "a number") from None

    def _error(self, cell: str, line: int, label: str, expected: str) -> JaxkinError:
        return JaxkinError(
            f"{self.path}, {self.place} {line}, column {label!r}: expected {expected}, "
            f"found {cell[:60]!r}"
        )

    def _with_points(self, cells: Sequence[str], lines: Sequence[int]) -> Sequence[str]:
        """Cells with decimal points. In a file with both marks, one may be grouping thousands."""
        joined = "".join(cells)
        for mark in ".,":
            if mark in joined and mark not in self._first_with:
                row = next(row for row, cell in enumerate(cells) if mark in cell)
                self._first_with[mark] = lines[row], cells[row][:60]
        if len(self._first_with) == 2:
            (point_line, point), (line, comma) = self._first_with["."], self._first_with[","]
            raise JaxkinError(
                f"{self.path}, {self.place} {line}: {comma!r} has a comma, and {point!r} on "
                f"{self.place} {point_line} has a point, so one of them may group thousands. "
                "Write the numbers with one decimal mark and no grouping"
            )
        return [cell.replace(",", ".") for cell in cells] if "," in joined else cells
