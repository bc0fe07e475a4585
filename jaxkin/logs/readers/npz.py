"""NumPy's files: an array for each column, or arrays of all joints side by side."""

import contextlib
from collections.abc import Callable, Iterator
from typing import IO

import numpy as np

from jaxkin.errors import JaxkinError, listing
from jaxkin.logs.findings import Finding, doubt
from jaxkin.logs.readers import table
from jaxkin.logs.readers.table import EFFORT, Table, Wanted, column_name, table_in_memory

NAME_KEYS = ("joint_names", "names", "name", "joints")
_STACKS = (
    ("q", "position", "positions", "qpos", "jet", "jets"),
    ("qd", "dq", "velocity", "velocities", "qvel"),
    ("qdd", "ddq", "acceleration", "accelerations", "qacc"),
    ("qddd", "jerk", "jerks"),
    ("qdddd", "snap", "snaps"),
)
_EFFORTS = ("effort", "efforts", "tau")


def stacked_order(key: str) -> int | None:
    """The order of an array that holds all joints side by side, as `q` and `qd` do."""
    return next((n for n, keys in enumerate(_STACKS) if key.casefold() in keys), None)


def assumed_names(wanted: Wanted, count: int, findings: list[Finding]) -> list[str]:
    """Names for joints that have none: their numbers from 1, or else the active coordinates."""
    if wanted.by_number:
        return [str(number) for number in range(1, count + 1)]
    text = f"the joints have no names, so the columns are taken as {listing(wanted.active)}."
    findings.append(doubt(f"{text} --map JOINT=COLUMN, with numbers from 1, settles their order"))
    return list(wanted.active)


@contextlib.contextmanager
def _readable(path: str, kind: str, what: Callable[[], str]) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # NumPy, zipfile and zlib each have their own for damage.
        pickled = f"{what()} holds Python objects, which are never loaded. Save numbers or strings"
        cause = pickled if "allow_pickle" in str(error) else f"not a readable {kind}: {error}"
        raise JaxkinError(f"{path}: {cause}") from None


def npz_table(path: str, stream: IO[bytes], wanted: Wanted) -> Table:
    """The columns of an archive."""
    arrays, name = {}, ""
    with _readable(path, "NPZ archive", lambda: f"the array {name!r}"), np.load(stream) as archive:
        if sum(member.file_size for member in archive.zip.infolist()) > table.MAX_UNPACKED_BYTES:
            raise ValueError(f"it unpacks to more than {table.MAX_UNPACKED_BYTES // 2**30} GiB")
        for name in archive.files:
            if isinstance(member := archive[name], np.ndarray):
                arrays[name] = member
    if not arrays:
        raise JaxkinError(f"{path}: a ZIP archive without NumPy arrays or a workbook")
    return _table(path, arrays, wanted)


def npy_table(path: str, stream: IO[bytes], wanted: Wanted) -> Table:
    """One array: a table without a header, records with named fields, or jets."""
    with _readable(path, "NPY file", lambda: "it"):
        array = np.load(stream, allow_pickle=False)
    if array.dtype.names:
        return _table(path, {name: array[name] for name in array.dtype.names}, wanted)
    if array.dtype.kind not in "iuf" or array.ndim not in (1, 2, 3) or not array.size:
        raise JaxkinError(
            f"{path}: expected numbers of shape (rows, columns), found {array.dtype} of shape "
            f"{array.shape}"
        )
    if array.ndim == 3:
        return _table(path, {"jets": array}, wanted)
    array = array.reshape(len(array), -1)
    table.check_size(path, *array.shape)
    columns = [(str(number), column) for number, column in enumerate(array.T, 1)]
    return table_in_memory(path, columns, np.arange(len(array)), place="row", has_header=False)


def _table(path: str, arrays: dict[str, np.ndarray], wanted: Wanted) -> Table:
    by_key = {key.casefold(): array for key, array in arrays.items()}
    numeric = {key: array for key, array in arrays.items() if array.dtype.kind in "iufmM"}
    texts = (by_key[key] for key in NAME_KEYS if key in by_key and by_key[key].dtype.kind in "US")
    names, findings = None, list[Finding]()
    if (listed := next(texts, None)) is not None and listed.size <= table.MAX_COLUMNS:
        items = listed.ravel().tolist()
        names = [x.decode(errors="replace") if isinstance(x, bytes) else x for x in items]

    columns = [(key, array) for key, array in numeric.items() if array.ndim == 1]
    stacked: list[tuple[str, np.ndarray]] = []
    for key, array in numeric.items():
        order = stacked_order(key)
        if order is None or array.ndim not in ((2, 3) if order == 0 else (2,)):
            continue
        if names is None:
            names = assumed_names(wanted, array.shape[-1], findings)
        if array.shape[-1] != len(names) or np.prod(array.shape[1:]) > table.MAX_COLUMNS:
            raise JaxkinError(
                f"{path}: the array {key!r} has shape {array.shape}, but its last axis must hold "
                f"the joints {listing(names)}. An array `joint_names` can name others"
            )
        jet = array if array.ndim == 3 else array[:, None]
        for n in range(jet.shape[1]):
            stacked += zip(
                (column_name(name, order + n) for name in names), jet[:, n].T, strict=True
            )
    for key in _EFFORTS:
        if key in numeric and numeric[key].shape[1:] == (len(names or ()),):
            labels = (column_name(name, EFFORT) for name in names or ())
            columns += zip(labels, numeric[key].T, strict=True)
    columns = stacked + columns
    if not columns:
        raise JaxkinError(
            f"{path}: expected an array for each joint, or `q` of shape (rows, joints); "
            f"found {listing(list(arrays))}"
        )
    lengths = [len(array) for _, array in columns]
    rows = lengths[0] if stacked else max(lengths)
    if stacked and len(set(lengths[: len(stacked)])) > 1:
        raise JaxkinError(f"{path}: the arrays of positions and derivatives differ in length")
    if others := [key for key, array in columns if len(array) != rows]:
        findings.append(Finding(f"left out, as they do not have {rows} rows: {listing(others)}"))
    columns = [(key, array) for key, array in columns if len(array) == rows]
    return table_in_memory(path, columns, np.arange(rows), place="row", findings=findings)
