"""Parquet files. Only the columns that are used are unpacked."""

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import IO, Any, NamedTuple

import numpy as np

from jaxkin.errors import JaxkinError, import_extra, listing
from jaxkin.logs.findings import Finding, note
from jaxkin.logs.readers import npz
from jaxkin.logs.readers.cells import CellParser
from jaxkin.logs.readers.table import Rows, Stamps, Table, Wanted, check_size, column_name

_LEROBOT_STATES = ("observation.state", "state")
_LEROBOT_UNITS = (
    "LeRobot does not record units, and its values may be radians, degrees or shares of a range"
)

Naming = Callable[[str, int], list[str]]


class Source(NamedTuple):
    """Where a labelled column is: in a file's column, or at one place of its lists of `width`."""

    label: str
    column: str
    item: int | None = None
    width: int = 0


def _arrow(module: str = "") -> Any:
    return import_extra(f"pyarrow{module}", "parquet", "reading Parquet")


class ParquetFiles:
    """The rows of one or more files with the same columns, numbered from 0."""

    def __init__(self, path: str, files: Sequence[str | IO[bytes]]) -> None:
        self.path, self.files = path, files
        self.rows = 0
        for file in self._opened():
            self.rows += file.metadata.num_rows
            self.schema = file.schema_arrow
        if not self.rows:
            raise JaxkinError(f"{path}: there are no rows")
        check_size(path, self.rows, 1)

    def _opened(self) -> Iterator[Any]:
        for file in self.files:
            with self._readable(file), _arrow(".parquet").ParquetFile(file) as opened:
                yield opened

    @contextlib.contextmanager
    def _readable(self, file: str | IO[bytes]) -> Iterator[None]:
        damage = _arrow().ArrowException, OSError, UnicodeError
        try:
            yield
        except damage as error:
            name = file if isinstance(file, str) else self.path
            cause = str(error).strip().partition("\n")[0]
            raise JaxkinError(f"{name}: not a readable Parquet file: {cause}") from None

    def column(self, name: str) -> Any:
        """One column of all the files, as an Arrow array."""
        chunks = []
        for file, opened in zip(self.files, self._opened(), strict=True):
            with self._readable(file):
                if opened.schema_arrow.names.count(name) != 1:
                    raise JaxkinError(f"{self.path}: each file must have one column {name!r}")
                chunks += opened.read([name]).column(name).chunks
        with self._readable(self.path):
            return _arrow().chunked_array(chunks).combine_chunks()

    def is_list(self, name: str) -> bool:
        kind = self.schema.field(self.schema.names.index(name)).type
        return hasattr(kind, "value_field") and not _arrow().types.is_nested(kind.value_type)

    def first_list(self, name: str) -> list[Any]:
        """The first list in a column of lists, or an empty one."""
        with self._readable(self.files[0]), _arrow(".parquet").ParquetFile(self.files[0]) as file:
            batch = next(file.iter_batches(batch_size=1, columns=[name]), None)
            return (batch and batch.column(0)[0].as_py()) or []

    def plain_sources(self) -> list[Source]:
        """The columns that hold one value in each row."""
        nested = _arrow().types.is_nested
        return [Source(field.name, field.name) for field in self.schema if not nested(field.type)]

    def load(self, sources: Sequence[Source], time: int | None, wanted: Sequence[int]) -> Rows:
        check_size(self.path, self.rows, len(wanted))
        column = functools.cache(self.column)
        values = [self._numbers(column(sources[own].column), sources[own]) for own in wanted]
        stamps = None if time is None else self._stamps(sources[time])
        return Rows(np.arange(self.rows), stamps, np.array(values, float).T)

    def _numbers(self, column: Any, source: Source) -> np.ndarray:
        if source.item is not None:
            lengths = _arrow(".compute").list_value_length(column).fill_null(0).to_numpy()
            if (odd := (lengths != 0) & (lengths != source.width)).any():
                raise JaxkinError(
                    f"{self.path}, row {odd.argmax()}: {source.column!r} has "
                    f"{lengths[odd.argmax()]} values for {source.width} joints"
                )
            values = np.full(self.rows, np.nan)
            items = column.flatten()[source.item :: source.width]
            values[lengths > 0] = self._numbers(items, source._replace(item=None))
            return values
        values = column.to_numpy(zero_copy_only=False)
        if values.dtype.kind in "iuf":
            return values
        cells = ["" if cell is None else str(cell) for cell in values]
        return CellParser(self.path, "row").numbers(cells, range(len(cells)), source.label)

    def _stamps(self, source: Source) -> Stamps:
        column = self.column(source.column)
        if source.item is not None:
            return Stamps.of(self._numbers(column, source))
        values = column.to_numpy(zero_copy_only=False)
        if values.dtype.kind in "iufmM":
            return Stamps.of(values)
        parser = CellParser(self.path, "row")
        cells = ["" if cell is None else str(cell) for cell in values]
        return parser.all_stamps([parser.stamps(cells, range(len(cells)), source.label)])


def parquet_table(
    path: str, streams: Sequence[str | IO[bytes]], wanted: Wanted, names_of: Naming | None = None
) -> Table:
    """Columns as in a text table, or lists of all joints under the names that an NPZ uses.

    A LeRobot data set's state is such a list. `names_of` gives the items of its lists, and the
    labels of all but the state then start with their list's name.
    """
    files, findings = ParquetFiles(path, streams), list[Finding]()
    lists = [name for name in files.schema.names if files.is_list(name)]
    state = next((name for name in _LEROBOT_STATES if name in lists), None)
    sources, joints = files.plain_sources(), _joint_names(files, lists)
    for name in sorted(lists, key=lambda name: name != state):
        width = 0 if name.casefold() in npz.NAME_KEYS else len(files.first_list(name))
        check_size(path, 1, len(sources) + width)
        order = 0 if name == state else None if names_of else npz.stacked_order(name)
        named = names_of(name, width) if names_of else []
        labels = [f"{name}.{own}" for own in named] or [f"{name}_{item}" for item in range(width)]
        if order is not None and width:
            joints = named or joints
            if joints is None and (wanted.by_number or width == len(wanted.active)):
                joints = npz.assumed_names(wanted, width, findings)
            if joints is not None and len(joints) == width:
                labels = [column_name(joint, order) for joint in joints]
        sources += [Source(label, name, item, width) for item, label in enumerate(labels)]
    if others := [name for name in lists if name != state and names_of]:
        findings.append(note(f"--map JOINT=FEATURE.NAME reads {listing(others)} instead"))
    labelled, aside = tuple(own.label for own in sources), tuple(f"{name}." for name in others)
    unknown = _LEROBOT_UNITS if state or names_of else ""
    load = functools.partial(files.load, sources)
    return Table(path, labelled, load, True, "row", False, unknown, aside, findings)


def _joint_names(files: ParquetFiles, lists: Sequence[str]) -> list[str] | None:
    """The names in a column of lists, which every row must give alike."""
    key = next((name for name in lists if name.casefold() in npz.NAME_KEYS), None)
    if key is None:
        return None
    rows = files.column(key).to_pylist()
    if (other := next((row for row, names in enumerate(rows) if names != rows[0]), 0)) > 0:
        raise JaxkinError(
            f"{files.path}, row {other}: {key!r} lists {listing(rows[other] or [])}, unlike the "
            "first row. Write a column for each joint, or read the bag that this came from"
        )
    return [str(name) for name in rows[0] or []]
