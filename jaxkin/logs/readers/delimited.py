"""The rows of CSV and its relatives, as a stream."""

import contextlib
import csv
import io
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import IO

import numpy as np

from jaxkin.errors import JaxkinError
from jaxkin.formats.files import MEBIBYTE, detect_encoding
from jaxkin.logs.findings import Finding, note
from jaxkin.logs.readers.cells import CellParser
from jaxkin.logs.readers.layout import Layout, Row, filled_width, is_comment, names_of, split_rows
from jaxkin.logs.readers.table import Rows, Table

MAX_LINE_CHARACTERS = MEBIBYTE

_SNIFFED_LINES = 200
_ROWS_AT_A_TIME = 200  # Python's garbage collector would spend far longer on more lists than these.


class TextLog:
    """The lines of a binary stream that can be rewound. `advance` hears of the bytes read."""

    def __init__(
        self, path: str, stream: IO[bytes], advance: Callable[[int], object], place: str = "line"
    ) -> None:
        self.path, self.stream, self.advance, self.place = path, stream, advance, place

    def lines(self) -> Iterator[str]:
        self.stream.seek(0)
        encoding = detect_encoding(self.stream.read(4)) or "utf-8"
        self.stream.seek(0)
        # Numbers are the same in every code page; a heading that is not UTF-8 matches no joint.
        text = io.TextIOWrapper(self.stream, encoding=encoding, errors="replace")  # type: ignore[type-var]
        try:
            for number in itertools.count(1):
                line = text.readline(MAX_LINE_CHARACTERS + 1)
                if not line:
                    return
                if "\0" in line:
                    raise JaxkinError(
                        f"{self.path}, line {number}: this is not text. A log is a text table, "
                        "YAML, a ROS bag, Parquet, a workbook, NPY or NPZ"
                    )
                if len(line) > MAX_LINE_CHARACTERS:
                    raise JaxkinError(
                        f"{self.path}, line {number}: longer than the limit of "
                        f"{MAX_LINE_CHARACTERS:,} characters"
                    )
                yield line
        finally:
            if not self.stream.closed:
                text.detach()

    def head(self) -> list[str]:
        """The first lines, as many as it takes to see how the file is written."""
        lines: list[str] = []
        filled = size = 0
        with contextlib.closing(self.lines()) as source:  # type: ignore[type-var]
            for line in source:
                lines.append(line)
                filled, size = filled + bool(line.strip()), size + len(line)
                if filled == _SNIFFED_LINES or size > 2 * MAX_LINE_CHARACTERS:
                    break
        return lines

    def rows(self, layout: Layout) -> Iterator[Row]:
        """The rows of data, without comments and empty rows."""
        lines = itertools.islice(self.lines(), layout.first_line - 1, None)
        reported = 0
        try:
            for count, row in enumerate(split_rows(lines, layout.separator, layout.first_line)):
                if count % 4096 == 4095:
                    self.advance(self.stream.tell() - reported)
                    reported = self.stream.tell()
                if not is_comment(row[1]) and (row[1][0] != "EOF" or any(row[1][1:])):
                    yield row
        except csv.Error as error:
            raise JaxkinError(f"{self.path}, {error}") from None


def text_table(log: TextLog, layout: Layout) -> Table:
    """The table of a file with one column for each quantity."""
    width = max(map(filled_width, [layout.header] if layout.header else layout.first_rows))
    # A data frame without names has the header `,0,1`, above its index and its columns.
    is_frame = width > 1 and layout.first_rows[0] == ["", *map(str, range(width - 1))]
    if is_frame or layout.header == ["", *map(str, range(width - 1))]:
        layout = layout._replace(header=None, first_line=layout.first_line + is_frame)
        findings = [note("the header only numbers the columns. Options count them from 1")]
    else:
        findings = []
    names = (layout.header or [""] * width)[:width]
    labels = tuple(name or str(number) for number, name in enumerate(names, 1))
    # Spaces cannot mark an empty cell, so there a short row has shifted its columns.
    exact = layout.separator == " "

    def whole_rows(needed: int) -> Iterator[Row]:
        short: Row | None = None
        for line, cells in log.rows(layout):
            if cells[0] == names[0] and names_of(cells, layout.separator) == layout.header:
                continue
            too_long = len(cells) > width and filled_width(cells) > width
            if short or too_long:
                line, cells = short or (line, cells)
                raise JaxkinError(
                    f"{log.path}, {log.place} {line}: {len(cells)} cells, where the table has "
                    f"{width} columns separated by {layout.separator!r}"
                    + (". Decimal commas need another separator" if too_long and not exact else "")
                )
            if len(cells) < width and (exact or len(cells) < needed):
                short = line, cells
            else:
                yield line, cells
        if short:
            findings.append(Finding(f"the last row, line {short[0]}, is cut short and left out"))

    def load(time: int | None, wanted: Sequence[int]) -> Rows:
        parser = CellParser(log.path, log.place)
        rows = whole_rows(max([*wanted, time or 0]) + 1)
        places, stamps, values = [np.empty(0, int)], [np.empty(0)], [np.empty((len(wanted), 0))]
        while run := list(itertools.islice(rows, _ROWS_AT_A_TIME)):
            lines, cells = zip(*run, strict=True)
            columns = list(zip(*cells, strict=False))
            places.append(np.array(lines))
            values.append(np.array([parser.numbers(columns[x], lines, labels[x]) for x in wanted]))
            stamps += [] if time is None else [parser.stamps(columns[time], lines, labels[time])]
        all_stamps = None if time is None else parser.all_stamps(stamps)
        return Rows(np.concatenate(places), all_stamps, np.concatenate(values, axis=1).T)

    return Table(log.path, labels, load, layout.header is not None, log.place, findings=findings)
