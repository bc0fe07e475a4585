"""`JointState` messages in the CSV files that ROS's tools write."""

import decimal
import re
from collections.abc import Iterator, Sequence

from jaxkin.errors import JaxkinError
from jaxkin.logs.readers.cells import is_number
from jaxkin.logs.readers.delimited import TextLog, text_table
from jaxkin.logs.readers.layout import sniff
from jaxkin.logs.readers.messages import NANOSECONDS, Message, message_table
from jaxkin.logs.readers.table import Table, Wanted

_ARRAY_COLUMN = re.compile(r"(?:^|[./])(name|position|velocity|effort)(?:[._\[]?(\d{1,5})\]?)?$")
_LIST = re.compile(r"\[(.*)\]|\((.*)\)")
_NO_NAME = re.compile(r"^(#|n/a$|$)|\d[.,．]\d", re.IGNORECASE)
_CLOCKS = (
    (r"stamp[./_]secs?$", r"stamp[./_](nanosec|nsecs?)$"),
    (r"(^|[./])stamp$", None),
    (r"^_*time(stamp)?$", None),
)


def _items(cells: Sequence[str], indices: Sequence[int]) -> list[str]:
    """An array that fills several cells, or one as Python prints it."""
    items = [cells[index] for index in indices if index < len(cells)]
    if len(items) == 1 and (inner := _LIST.search(items[0].strip().removeprefix("array("))):
        items = re.split(r"[,\s]+", inner[1] or inner[2] or "")
    return [stripped for item in items if (stripped := item.strip(" '\""))]


def _stamp(cells: Sequence[str], clock: Sequence[int]) -> int:
    """Nanoseconds, from two cells or one. ROS 1 writes them; other exporters write seconds."""
    texts = [cells[index].strip() for index in clock]
    if not all(abs(float(text)) < 2**62 for text in texts):
        raise ValueError("the time stamp is out of range")
    parts = [decimal.Decimal(text) for text in texts]
    if len(parts) == 2:
        return round(parts[0] * NANOSECONDS + parts[1])
    return round(parts[0] if texts[0].isdigit() or parts[0] > 1e12 else parts[0] * NANOSECONDS)


def _name_count(cells: Sequence[str]) -> int:
    """How many names a row's arrays start with. Each later array has as many cells, or none."""
    count = next((index for index, cell in enumerate(cells) if is_number(cell)), 0)
    if not count or sum(map(bool, cells)) % count or any(map(_NO_NAME.search, cells[:count])):
        raise ValueError("expected joint names, then a number for each")
    return count


def _efforts(cells: Sequence[str]) -> list[float] | None:
    try:
        return list(map(float, filter(str.strip, cells)))
    except ValueError:
        return None


def _headed_message(
    line: int, cells: Sequence[str], arrays: dict[str, list[int]], clocks: Sequence[Sequence[int]]
) -> Message:
    stamp = _stamp(cells, clocks[0])
    received = 0 if stamp else _stamp(cells, clocks[-1])
    jet = [list(map(float, _items(cells, arrays.get(key, ())))) for key in ("position", "velocity")]
    efforts = _efforts(_items(cells, arrays.get("effort", ())))
    return Message(line, stamp, tuple(_items(cells, arrays["name"])), jet, efforts, received)


def _headless_message(line: int, cells: Sequence[str]) -> Message:
    """`ros2 topic echo --csv`: sec, nanosec, frame, names, positions, velocities, efforts.

    An empty array leaves one empty cell.
    """
    count = _name_count(cells[3:])
    names, positions, velocities = (cells[3 + k * count : 3 + (k + 1) * count] for k in range(3))
    velocities = velocities if velocities and velocities[0] else []
    jet = [list(map(float, positions)), list(map(float, velocities))]
    efforts = _efforts(cells[3 + 2 * count + (len(velocities) or 1) :])
    return Message(line, _stamp(cells, (0, 1)), tuple(map(str.strip, names)), jet, efforts)


def table_of_text(log: TextLog, wanted: Wanted) -> Table:
    """The table of a text whose rows name their own joints, or else of its columns."""
    layout = sniff(log.path, log.head(), wanted.is_joint)
    header, first = [label.casefold() for label in layout.header or ()], layout.first_rows[0]
    arrays: dict[str, list[int]] = {}
    for index, label in enumerate(header):
        if match := _ARRAY_COLUMN.search(label):
            arrays.setdefault(match[1], []).append(index)
    clocks = []
    for patterns in _CLOCKS:
        found = [[i for i, x in enumerate(header) if re.search(p, x)] for p in patterns if p]
        if all(found):
            clocks.append([indices[0] for indices in found])
    headed = "name" in arrays and "position" in arrays and bool(clocks)
    is_stamped = not header and len(first) >= 5 and all(map(str.isdigit, first[:2]))
    headless = is_stamped and first[3] and not any(map(is_number, first[2:4]))
    if not (headed or headless):
        return text_table(log, layout)

    def messages() -> Iterator[Message]:
        for line, cells in log.rows(layout):
            try:
                if headless:
                    yield _headless_message(line, cells)
                elif len(arrays["name"]) > 1 and len(cells) != len(header):
                    yield _shifted_message(line, cells, arrays, clocks)
                else:
                    yield _headed_message(line, cells, arrays, clocks)
            except (ValueError, IndexError, decimal.InvalidOperation) as error:
                cause = "cells are missing" if isinstance(error, IndexError) else str(error)[:200]
                raise JaxkinError(
                    f"{log.path}, {log.place} {line}: not a JointState message: {cause}"
                ) from None

    return message_table(log.path, messages(), log.place)


def _shifted_message(
    line: int, cells: Sequence[str], arrays: dict[str, list[int]], clocks: Sequence[Sequence[int]]
) -> Message:
    """A row of `rostopic echo -p` from another publisher than the one that set the header.

    Its arrays follow one another at their own length. Velocities can be told from efforts only
    where the row has both.
    """
    start = arrays["name"][0]
    count = _name_count(cells[start:])
    keys = ("name", "position", "velocity", "effort")[: 4 if len(cells) == start + 4 * count else 2]
    own = {key: [*range(start + k * count, start + (k + 1) * count)] for k, key in enumerate(keys)}
    return _headed_message(line, cells, own, clocks)
