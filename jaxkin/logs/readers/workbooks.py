"""Excel and OpenDocument workbooks. A sheet is read as the text table that it would export."""

import csv
import datetime
import io
import itertools
import zipfile
from typing import IO, Any

from jaxkin.errors import JaxkinError, import_extra, index_of, listing, located
from jaxkin.logs.findings import note
from jaxkin.logs.readers import delimited, ros_csv
from jaxkin.logs.readers.table import MAX_UNPACKED_BYTES, Table, Wanted

_CONTENTS = {"xl/workbook.xml", "xl/workbook.bin", "content.xml"}
_HEADER_ROWS = 200


def is_zipped_workbook(stream: IO[bytes]) -> bool:
    """Whether a ZIP archive is XLSX, XLSB or ODS."""
    try:
        with zipfile.ZipFile(stream) as archive:
            return not _CONTENTS.isdisjoint(archive.namelist())
    except (zipfile.BadZipFile, ValueError, OSError, NotImplementedError):
        return getattr(stream, "name", "").lower().endswith((".xlsx", ".xlsm", ".xlsb", ".ods"))


def workbook_table(path: str, stream: IO[bytes], wanted: Wanted) -> Table:
    """The table of the chosen sheet, or else of the only one that names the joints."""
    calamine = import_extra("python_calamine", "workbooks", "reading a workbook")
    try:
        _check_unpacked_size(path, stream)
        with calamine.CalamineWorkbook.from_filelike(stream) as book:
            name = _choose_sheet(path, book, wanted)
            text = _as_text(book.get_sheet_by_name(name, load_merged_cells=False))
    except (calamine.CalamineError, zipfile.BadZipFile, NotImplementedError, UnicodeError) as error:
        raise JaxkinError(f"{path}: not a readable workbook: {error}") from None
    log = delimited.TextLog(f"{path}, sheet {name!r}", text, lambda size: None, "row")
    table = ros_csv.table_of_text(log, wanted)
    table.findings.append(note(f"read the sheet {name!r}"))
    return table


def _check_unpacked_size(path: str, stream: IO[bytes]) -> None:
    if zipfile.is_zipfile(stream):
        with zipfile.ZipFile(stream) as archive:
            if sum(member.file_size for member in archive.infolist()) > MAX_UNPACKED_BYTES:
                raise JaxkinError(f"{path}: it unpacks to over {MAX_UNPACKED_BYTES // 2**30} GiB")
    stream.seek(0)


def _choose_sheet(path: str, book: Any, wanted: Wanted) -> str:
    names = book.sheet_names
    if wanted.sheet is not None:
        with located(path):
            return names[index_of(wanted.sheet, names, "sheet")]
    if len(names) == 1:
        return names[0]
    numeric, fitting = [], []
    for name in names:
        rows = book.get_sheet_by_name(name, load_merged_cells=False).to_python(nrows=_HEADER_ROWS)
        cells = list(itertools.chain.from_iterable(rows))
        if any(isinstance(cell, int | float) for cell in cells):
            numeric.append(name)
        if any(isinstance(cell, str) and wanted.is_joint(cell) for cell in cells):
            fitting.append(name)
    candidates = [name for name in fitting if name in numeric] or fitting or numeric or names
    if len(candidates) != 1:
        raise JaxkinError(f"{path}: choose a sheet with --sheet, among {listing(candidates)}")
    return candidates[0]


def _as_text(sheet: Any) -> IO[bytes]:
    """One line for each row from the first, so that messages give the sheet's own row numbers."""
    text = io.TextIOWrapper(io.BytesIO(), encoding="utf-8-sig", newline="")
    rows = sheet.to_python(skip_empty_area=False)
    first_column = sheet.start[1] if sheet.start else 0
    writer = csv.writer(text, delimiter="\t", lineterminator="\n")
    writer.writerows(map(_cell_text, row[first_column:]) for row in rows)
    return text.detach()


def _cell_text(cell: object) -> str:
    if isinstance(cell, float):
        return repr(cell).removesuffix(".0")
    if isinstance(cell, datetime.timedelta):
        minutes, seconds = divmod(cell.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    if type(cell) is datetime.date:
        return f"{cell} 00:00:00"
    return " ".join(str(cell).split())
