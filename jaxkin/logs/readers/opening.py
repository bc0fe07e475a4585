"""Open a log of any format as a table."""

import contextlib
import io
import os
import re
import stat
from collections.abc import Iterator
from typing import IO

from jaxkin.errors import JaxkinError
from jaxkin.formats.files import MEBIBYTE, check_input, read_bytes
from jaxkin.logs.progress import progress_bar
from jaxkin.logs.readers import bags, delimited, lerobot, npz, parquet, ros_csv, ros_yaml, workbooks
from jaxkin.logs.readers.table import MAX_LOG_BYTES, Table, Wanted

_MAX_PIPED_BYTES = 1024 * MEBIBYTE
_YAML_KEY = re.compile(r"""\s*(header|joint_names|joint_trajectory|points):\s*($|[\[{])""")
_ARCHIVES = {"npy": npz.npy_table, "npz": npz.npz_table, "workbook": workbooks.workbook_table}
_FIRST_BYTES = {
    "bag": (b"#ROSBAG", b"\x89MCAP", b"SQLite format 3"),
    "parquet": (b"PAR1",),
    "npy": (b"\x93NUMPY",),
    "npz": (b"PK\x03\x04", b"PK\x05\x06"),
    "workbook": (b"\xd0\xcf\x11\xe0",),
}


@contextlib.contextmanager
def open_table(path: str, wanted: Wanted, progress: bool) -> Iterator[Table]:
    """The table of a log, whose format is told from its name and its first bytes."""
    try:
        with contextlib.ExitStack() as stack:
            yield _table(path, wanted, progress, stack)
    except OSError as error:
        reason = (error.strerror or str(error)).lower()
        raise JaxkinError(f"{path}: cannot be read: {reason}") from None


def _table(path: str, wanted: Wanted, progress: bool, stack: contextlib.ExitStack) -> Table:
    status = os.stat(path)
    check_input(path)
    stream: IO[bytes] = io.BytesIO()
    kind = _kind_by_name(path)
    if kind is None:
        if stat.S_ISREG(status.st_mode):
            stream = stack.enter_context(open(path, "rb"))
        else:
            stream = io.BytesIO(read_bytes(path, max_bytes=_MAX_PIPED_BYTES))
        kind = _kind_by_content(stream)
    if wanted.topic is not None and kind != "bag":
        raise JaxkinError(f"{path}: --topic is for ROS bags, and this is none")
    if wanted.sheet is not None and kind != "workbook":
        raise JaxkinError(f"{path}: --sheet is for workbooks, and this is none")
    # These may be large with pictures, which are never unpacked.
    if kind == "bag":
        return bags.bag_table(path, wanted, progress)
    if root := lerobot.root_of(path):
        return lerobot.dataset_table(path, root, wanted)
    if kind == "parquet":
        return parquet.parquet_table(path, [stream], wanted)
    if status.st_size > MAX_LOG_BYTES:
        raise JaxkinError(f"{path}: it is larger than the limit of {MAX_LOG_BYTES // 2**30} GiB")
    if kind in _ARCHIVES:
        return _ARCHIVES[kind](path, stream, wanted)
    if kind == "yaml":
        return ros_yaml.yaml_table(path)
    bar = stack.enter_context(progress_bar("reading", status.st_size, progress))
    log = delimited.TextLog(path, stream, bar.update)
    if stat.S_ISREG(status.st_mode) and any(_YAML_KEY.match(line) for line in log.head()[:10]):
        return ros_yaml.yaml_table(path)
    return ros_csv.table_of_text(log, wanted)


def _kind_by_name(path: str) -> str | None:
    if lerobot.root_of(path):
        return "lerobot"
    if bags.is_folder_of_bag(path):
        return "bag"
    if os.path.isdir(path):
        raise JaxkinError(
            f"{path}: this directory is neither a ROS 2 bag, with metadata.yaml, nor a LeRobot "
            "data set, with meta/info.json. Name a file in it"
        )
    return "yaml" if path.lower().endswith((".yaml", ".yml", ".json")) else None


def _kind_by_content(stream: IO[bytes]) -> str:
    first = stream.read(16)
    kind = next((kind for kind, marks in _FIRST_BYTES.items() if first.startswith(marks)), "text")
    if kind == "npz" and workbooks.is_zipped_workbook(stream):
        kind = "workbook"
    stream.seek(0)
    return kind
