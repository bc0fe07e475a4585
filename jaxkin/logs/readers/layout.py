"""How a text table is written: its separator, and the rows of names and units above its numbers."""

import contextlib
import csv
import itertools
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

from jaxkin.errors import JaxkinError
from jaxkin.logs.readers.cells import MISSING, is_number
from jaxkin.logs.readers.table import MAX_COLUMNS, split_unit

Row = tuple[int, list[str]]

_SEPARATORS = ("\t", ";", ",", "|", " ")
_SPREADSHEET_ERROR = re.compile(r"#(N/A|[A-Z/0]+[!?]|##+)")
_UNIT = re.compile(r"[\[(]?(s|sec|ms|us|µs|ns|m|cm|mm|rad|deg|°)(/s.{0,3})?[\])]?", re.IGNORECASE)
_NAMES_KEY = re.compile(r"((signal|channel|variable)[ _]?)?names?:?|(signal|channel):?", re.I)
_UNITS_KEY = re.compile(r"units?:?", re.IGNORECASE)
_STEP_KEY = re.compile(r"sampl(e|ing)[ _]?(time|period|interval)", re.IGNORECASE)


class Layout(NamedTuple):
    """How a text table is written. Its rows of data start at `first_line`."""

    separator: str
    header: list[str] | None
    first_line: int
    first_rows: list[list[str]]


def split_rows(lines: Iterable[str], separator: str, first_line: int = 1) -> Iterator[Row]:
    """The cells of each row that has any, with the number of its line."""
    if separator == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    line = first_line
    try:
        for cells in reader:
            if any(map(str.strip, cells)):
                yield line, cells
            line, start = first_line + reader.line_num, line
            # A stray quote would swallow the rows that follow it, without a word.
            if line - start > 1 and any(_swallows_rows(cell, separator) for cell in cells):
                line = start
                raise csv.Error("a quotation mark is not closed")
    except csv.Error as error:
        raise csv.Error(f"line {line}: {error}") from None


def _swallows_rows(cell: str, separator: str) -> bool:
    return any(sum(map(is_number, part.split(separator))) > 1 for part in cell.split("\n")[1:])


def is_comment(cells: Sequence[str]) -> bool:
    return cells[0].startswith(("#", "%", "//")) and not _SPREADSHEET_ERROR.fullmatch(cells[0])


def _counts(cells: Sequence[str]) -> tuple[int, int]:
    """How many cells are numbers, and how many are other text."""
    numbers = sum(map(is_number, cells))
    return numbers, sum(cell.strip().casefold() not in MISSING for cell in cells) - numbers


def _typical(rows: Sequence[Row]) -> tuple[int, int]:
    """The counts of a typical row of data."""
    counts = [_counts(cells) for _, cells in rows if not is_comment(cells)]
    counts = [count for count in counts[-20:] if count[0]] or [(0, 0)]
    return sorted(counts)[len(counts) // 2]


def _tolerant_rows(lines: Sequence[str], separator: str) -> list[Row]:
    """Rows split line by line, so that a quote in a title cannot run on."""
    rows: list[Row] = []
    for number, line in enumerate(lines, 1):
        with contextlib.suppress(csv.Error):
            rows.extend(split_rows([line], separator, number))
    return rows


def names_of(cells: Sequence[str], separator: str) -> list[str]:
    headings = [cell.strip() for cell in cells]
    if is_comment(headings):
        headings[0] = headings[0].lstrip("#%/ ")
        headings = headings[1:] if separator == " " and not headings[0] else headings
    if separator != " ":
        return headings
    joined: list[str] = []
    for heading in headings:
        if joined and heading.startswith(("[", "(")):
            joined[-1] += " " + heading
        else:
            joined.append(heading)
    return joined


def filled_width(cells: Sequence[str]) -> int:
    return max((index + 1 for index, cell in enumerate(cells) if cell.strip()), default=0)


def sniff(path: str, lines: Sequence[str], is_joint: Callable[[str], bool]) -> Layout:
    """The separator that yields most numbers, and the line above the data that names columns."""

    def merit(separator: str) -> tuple[int, int]:
        filled = [line for line in lines if line.strip()]
        numbers, texts = _typical(_tolerant_rows(filled[-20:], separator))
        return numbers, -texts

    separator = max(_SEPARATORS, key=merit)
    rows = _tolerant_rows(lines, separator)
    numbers, texts = _typical(rows)
    if not numbers:
        found = "it has no row of numbers" if rows else "the file is empty"
        raise JaxkinError(f"{path}: {found}. A log needs a column of positions for each joint")
    widths = {len(cells) for _, cells in rows if _counts(cells)[0] >= numbers}
    width = max(widths)

    def is_data(cells: Sequence[str]) -> bool:
        counts = _counts(cells)
        return not is_comment(cells) and 2 * counts[0] > numbers and counts[1] <= texts

    def is_damaged_data(cells: Sequence[str]) -> bool:
        """Joints may be called 1, 2, 3, but never 0.25."""
        fractions = sum(is_number(cell) and not cell.strip(" '-").isdigit() for cell in cells)
        return is_number(cells[0]) or (
            not is_comment(cells) and len(cells) in widths and 2 * fractions > numbers
        )

    start = next((index for index, (_, cells) in enumerate(rows) if is_data(cells)), len(rows))

    def rank(index: int) -> tuple[int, ...]:
        cells = names_of(rows[index][1], separator)
        return (
            not _is_units(cells),
            min(filled_width(cells), width),
            not is_comment(rows[index][1]),
            _is_names(cells),
            any(is_joint(cell) for cell in cells if not is_number(cell)),
            -_counts(cells)[0],
        )

    def may_be_header(cells: Sequence[str]) -> bool:
        names = names_of(cells, separator)
        # A remark above headless data is no header, though it may have as many words.
        is_remark = is_comment(cells) and len(names) not in widths
        return not (is_remark or is_damaged_data(cells)) and 2 * filled_width(names) > numbers

    candidates = [index for index in reversed(range(start)) if may_be_header(rows[index][1])]
    header = None
    if candidates:
        index = max(candidates, key=rank)
        names = names_of(rows[index][1], separator)
        below = (names_of(cells, separator) for _, cells in rows[index + 1 : start])
        described = list(itertools.takewhile(lambda cells: _describes(cells, names), below))
        start = index + 1 + len(described)
        header = _labels(names, described, [cells for _, cells in rows[start:][:2]])
    else:
        start = next((i for i in range(start) if is_damaged_data(rows[i][1])), start)
    sample = [row for row in rows[start:] if not is_comment(row[1])]
    if not sample:
        raise JaxkinError(f"{path}: there is no row of numbers below the header")
    if max(width, len(header or ())) > MAX_COLUMNS:
        raise JaxkinError(f"{path}: more than the limit of {MAX_COLUMNS:,} columns")
    return Layout(separator, header, sample[0][0], [cells for _, cells in sample[:20]])


def _is_units(cells: Sequence[str]) -> bool:
    """Whether a row gives each column's unit."""
    filled = [cell for cell in cells if cell.strip("-[]()")]
    units = sum(_UNIT.fullmatch(cell) is not None for cell in filled)
    says_so = bool(cells) and _UNITS_KEY.fullmatch(cells[0]) is not None
    return (says_so or 2 * units >= len(filled)) and not any(map(is_number, filled))


def _is_names(cells: Sequence[str]) -> bool:
    """Whether a row starts by saying that it holds the names, as `Name, base, elbow` does."""
    return bool(cells) and _NAMES_KEY.fullmatch(cells[0]) is not None


def _describes(cells: Sequence[str], names: Sequence[str]) -> bool:
    """Whether a row below the names is a property of the columns, and no damaged row of data."""
    words = any(cell.casefold() not in MISSING for cell in cells)
    keyed = _is_names(names) and bool(cells) and cells[0][:1].isalpha()
    return keyed or _is_units(cells) or (words and not any(map(is_number, cells)))


def _labels(
    names: Sequence[str], properties: Sequence[Sequence[str]], data: Sequence[Sequence[str]]
) -> list[str]:
    """The headings, with the units that the rows of properties give.

    A scope writes each property's key before each channel's value, and below the keys, the time.
    """
    found = list(names)
    for units in filter(_is_units, properties):
        for place, cell in enumerate(units[: len(found)]):
            unit = cell.strip("-[]()")
            stated = unit.casefold() not in MISSING and not _UNITS_KEY.fullmatch(unit)
            if stated and not split_unit(found[place])[1]:
                found[place] += f" [{cell.strip('[]()')}]"
    keys = [place for place, name in enumerate(names) if _is_names(names) and name == names[0]]
    steps = next((cells for cells in properties if cells and _STEP_KEY.match(cells[0])), ())
    for place in keys if steps or len(keys) > 1 else ():
        unit = split_unit(steps[0])[1] if _advances_by(data, place, steps) else ""
        found[place] = f"time [{unit}]" if unit else "time"
    return found


def _advances_by(data: Sequence[Sequence[str]], place: int, steps: Sequence[str]) -> bool:
    """Whether a column is in the unit of the stated step. A scope may also write clock ticks."""
    try:
        first, second = (float(cells[place].replace(",", ".")) for cells in data)
        step = float(steps[place + 1].replace(",", "."))
    except (ValueError, IndexError):
        return False
    return 0.5 * step < second - first < 1.5 * step
