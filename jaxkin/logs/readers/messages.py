"""ROS messages as a table, whichever kind of file they come from."""

import array
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from jaxkin.errors import JaxkinError
from jaxkin.logs.findings import Finding
from jaxkin.logs.readers.table import EFFORT, Table, check_size, column_name, table_in_memory
from jaxkin.planning.limits import derivative_name

NANOSECONDS = 10**9
"""In one second."""
_DATES = 900_000_000 * NANOSECONDS


class Message(NamedTuple):
    """One sample. `jet` holds positions, velocities, ..., each one a name or empty.

    `efforts` are None if they cannot be read, which does not cost the message its motion.
    `received` is the recorder's time, which stands in for a header that was left empty.
    """

    line: int
    nanoseconds: int
    names: tuple[str, ...]
    jet: Sequence[Sequence[float]]
    efforts: Sequence[float] | None = ()
    received: int = 0


def message_table(path: str, messages: Iterable[Message], place: str = "line") -> Table:
    """Messages may list different joints, in different orders; what one lacks is NaN."""
    lines, stamps = array.array("q"), array.array("q")
    groups: dict[tuple[tuple[str, ...], int], tuple[array.array, array.array]] = {}
    unmatched = array.array("q")
    # By publisher, its first stamp, and the rows before that with the recorder's times.
    firsts, unstamped = dict[tuple[str, ...], int](), dict[tuple[str, ...], dict[int, int]]()
    for row, (line, nanoseconds, names, jet, efforts, received) in enumerate(messages):
        if nanoseconds:
            firsts.setdefault(names, nanoseconds)
        elif names in firsts:
            nanoseconds = received
        else:
            unstamped.setdefault(names, {})[row] = received
        if max(abs(nanoseconds), abs(received)) >= 2**62:
            raise JaxkinError(f"{path}, {place} {line}: the time stamp is out of range")
        check_size(path, row, len(names) * len(jet))
        lines.append(line)
        stamps.append(nanoseconds)
        if efforts is None or len(efforts) not in (0, len(names)):
            unmatched.append(line)
            efforts = ()
        for order, values in [*enumerate(jet), (EFFORT, efforts)]:
            if not len(values):
                continue
            if len(values) != len(names):
                raise JaxkinError(
                    f"{path}, {place} {line}: {len(values)} values of {derivative_name(order)} "
                    f"for {len(names)} joint names"
                )
            if (names, order) not in groups:
                if len(set(names)) < len(names):
                    raise JaxkinError(f"{path}, {place} {line}: a joint is named twice")
                groups[names, order] = array.array("q"), array.array("d")
            groups[names, order][0].append(row)
            groups[names, order][1].extend(values)
    for names, times in unstamped.items():
        # A simulator's clock does start at 0, and stays far below any date.
        for row in times if firsts.get(names, _DATES) >= _DATES else ():
            stamps[row] = times[row]
    keys = dict.fromkeys((name, order) for names, order in groups for name in names)
    if all(order == EFFORT for _, order in keys):
        raise JaxkinError(f"{path}: no message holds joint positions")
    check_size(path, len(lines), len(keys))
    columns = {key: np.full(len(lines), np.nan) for key in keys}
    for (names, order), (rows, values) in groups.items():
        for name, column in zip(names, np.reshape(values, (-1, len(names))).T, strict=True):
            columns[name, order][np.asarray(rows)] = column
    labelled = [(column_name(*key), column) for key, column in columns.items()]
    time = ("t [ns]", np.asarray(stamps))
    text = "left out efforts that are not one number for each joint, the first at"
    found = [Finding(f"{text} {place} {line}") for line in unmatched[:1]]
    options = {"place": place, "in_radians": True, "findings": found}
    return table_in_memory(path, [time, *labelled], np.asarray(lines), **options)
