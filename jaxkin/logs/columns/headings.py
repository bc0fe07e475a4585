"""Which column of a table holds the time, and which each coordinate and its derivatives."""

import math
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import NamedTuple

from jaxkin.catalog.names import UR_JOINTS
from jaxkin.errors import index_of, listing, located
from jaxkin.logs.readers.table import EFFORT, Table, column_name, split_unit

_TIME_SPELLINGS = {
    "s": ("s", "sec", "secs", "second", "seconds"),
    "ms": ("ms", "msec", "millis", "milliseconds"),
    "us": ("us", "μs", "usec", "micros", "microseconds"),
    "ns": ("ns", "nsec", "nanos", "nanoseconds"),
}
_TIME_UNIT_OF = {word: unit for unit, words in _TIME_SPELLINGS.items() for word in words}
_TIME_NAMES = """t time time_from_start timestamp time_stamp stamp times timestamps elapsed
    elapsed_time datetime""".split()
_CLOCK = re.compile(r"(.*[_./])?(t|time|timestamp)([._]?\d+)?")
ANGLE_UNITS = dict.fromkeys(("rad", "radian", "radians"), 1.0)
ANGLE_UNITS |= dict.fromkeys(("deg", "degree", "degrees", "°"), math.pi / 180)
LENGTH_UNITS = {"m": 1.0, "cm": 0.01, "mm": 0.001}
_ORDER_WORDS = ("pos position", "vel velocity dot", "acc accel acceleration ddot", "jerk", "snap")
_ORDER_OF = {word: order for order, words in enumerate(_ORDER_WORDS) for word in words.split()}
_ORDER_OF |= {"effort": EFFORT, "torque": EFFORT}


class Reading(NamedTuple):
    """One thing that a heading may stand for."""

    name: str
    order: int
    unit: str


class Column(NamedTuple):
    """A column's position in the table, and the unit that its heading states, if any."""

    position: int
    unit: str


def name_key(name: str) -> str:
    """A name without what differs between spellings. The quote is a spreadsheet's escape."""
    return re.sub(r"\s+", "_", name.removeprefix("'").strip().casefold())


def readings(label: str) -> list[Reading]:
    """Everything that a heading may stand for, from the most literal to the least."""
    name, unit = split_unit(label)
    spellings = [(name_key(label), ""), (name_key(name), unit)] if unit else [(name_key(label), "")]
    stem, _, last = spellings[-1][0].rpartition("_")
    if not unit and (last in ANGLE_UNITS or last in LENGTH_UNITS):
        spellings.append((stem, last))
    found = []
    for name, unit in spellings:
        found.append(Reading(name, 0, unit))
        if match := re.fullmatch(r"(.+)[_./](?:d(\d{1,2})|([a-z]+))", name):
            order = int(match[2]) if match[2] else _ORDER_OF.get(match[3])
            if order is not None and (not match[2] or order > 4):
                found.append(Reading(match[1], order, unit))
        # `qd1` and `dq1` are both the rate of `q1`.
        if match := re.fullmatch(r"(.*_)?(?:q(d{1,4})|(d{1,4})q)(_?\d+)", name):
            found.append(Reading(f"{match[1] or ''}q{match[4]}", len(match[2] or match[3]), unit))
    return found


def joint_matcher(names: Iterable[str]) -> Callable[[str], bool]:
    """Whether a heading stands for one of these joints, with or without a prefix."""
    keys = {name_key(name) for name in names}
    endings = tuple(f"{mark}{key}" for key in keys for mark in "/_")
    return lambda label: any(
        reading.name in keys or reading.name.endswith(endings) for reading in readings(label)
    )


class Headings:
    """A table's headings, looked up whatever their letter case, unit or topic prefix."""

    def __init__(self, table: Table, skip: int | None) -> None:
        self.table = table
        self.exact: dict[str, list[Column]] = {}
        self.loose: dict[tuple[str, int], list[Column]] = {}
        self.prefixed: dict[tuple[str, int], list[Column]] = {}
        for position, label in enumerate(table.labels):
            if position == skip:
                continue
            self.exact.setdefault(label, []).append(Column(position, ""))
            for name, order, unit in readings(label):
                column = Column(position, unit)
                self.loose.setdefault((name, order), []).append(column)
                if "/" in name:
                    self.prefixed.setdefault((name.rpartition("/")[2], order), []).append(column)

    def find(self, name: str, order: int) -> Column | None:
        """The column of a derivative. `name` is a joint, or the heading of its positions."""
        found = self.exact.get(column_name(name, order))
        stems = [name_key(name), *(stem for stem, n, _ in readings(name) if n == 0 and order)]
        for stem in stems:
            found = found or self.loose.get((stem, order)) or self.prefixed.get((stem, order))
        if not found:
            return None
        labels = [self.table.labels[position] for position in sorted({c.position for c in found})]
        if len(labels) > 1:
            raise self.table.error(
                f"the columns {listing(labels)} could each be "
                f"{column_name(name, order)!r}. Rename one, or choose with --map JOINT=COLUMN"
            )
        return found[-1]


def _name_and_unit(label: str) -> tuple[str, str]:
    """`time_ms` and `Time [ms]` as (`time`, `ms`)."""
    name, unit = split_unit(label)
    name = name_key(name).lstrip("_")
    stem, _, last = name.replace("/", "_").rpartition("_")
    if not unit and stem and last in _TIME_UNIT_OF:
        name, unit = stem, last
    return name, _TIME_UNIT_OF.get(unit, unit)


def clocks(table: Table) -> list[Column]:
    """The columns that may each time a channel, as `t`, `time.1` and `elbow_time` may."""
    parsed = enumerate(map(_name_and_unit, table.labels))
    return [Column(position, unit) for position, (name, unit) in parsed if _CLOCK.fullmatch(name)]


def find_time(table: Table, chosen: str | None, joints: Sequence[str]) -> Column | None:
    """The time column, with a key of `TIME_UNITS` as its unit where the heading states one."""
    parsed = [_name_and_unit(label) for label in table.labels]
    if chosen is not None:
        keys = [name_key(label) for label in table.labels]
        names = [name for name, _ in parsed]
        spelled = next((each for each in (keys, names) if name_key(chosen) in each), None)
        position = spelled.index(name_key(chosen)) if spelled else _position(table, chosen)
    else:
        taken = {name_key(joint) for joint in joints}
        ranked = [
            (name in taken, _TIME_NAMES.index(name), position)
            for position, (name, _) in enumerate(parsed)
            if name in _TIME_NAMES
        ]
        if not ranked:
            return None
        position = min(ranked)[2]
    return Column(position, parsed[position][1])


def _position(table: Table, label: str) -> int:
    """That of the column with this heading, or else with this number from 1."""
    if label not in table.labels and label.isdecimal() and 0 < int(label) <= len(table.labels):
        return int(label) - 1
    with located(table.path):
        return index_of(label, table.labels, "column")


def rtde_names(headings: Headings, active: Sequence[str]) -> dict[str, str]:
    """The columns of a Universal Robots recording, whose joints are numbered from the base."""
    forms = ("actual_q_{}", "actual_q{}", "target_q_{}", "target_q{}")
    form = next((f for f in forms if all(headings.find(f.format(i), 0) for i in range(6))), None)
    if form is None:
        return {}
    named = [[name for name in active if joint in name.casefold()] for joint in UR_JOINTS]
    if all(len(names) == 1 for names in named):
        return {names[0]: form.format(index) for index, names in enumerate(named)}
    fits = len(active) == len(UR_JOINTS) and not headings.find(form.format(6), 0)
    return {name: form.format(index) for index, name in enumerate(active)} if fits else {}


def _mapped_column(headings: Headings, heading: str, order: int) -> Column | None:
    """A joint may be called `arm (left)`, but a mapped heading states its unit."""
    column = headings.find(heading, order)
    if column is None and not order:
        column = Column(_position(headings.table, heading), "")
    labels = headings.table.labels
    return column and column._replace(unit=readings(labels[column.position])[-1].unit)


def find_column(
    headings: Headings, mapped: Mapping[tuple[int, str], str], name: str, order: int
) -> Column | None:
    """`mapped` has headings by (order, name). That of a position leads to its derivatives too."""
    if (order, name) in mapped:
        return _mapped_column(headings, mapped[order, name], 0)
    if (0, name) in mapped:
        return _mapped_column(headings, mapped[0, name], order)
    return headings.find(name, order)


def find_joints(
    headings: Headings, active: Sequence[str], mapped: Mapping[tuple[int, str], str], order: int
) -> dict[tuple[int, int], Column]:
    """The columns by (order, active coordinate), for the coordinates whose positions are there."""
    found: dict[tuple[int, int], Column] = {}
    for index, name in enumerate(active):
        for n in range(order + 1):
            if column := find_column(headings, mapped, name, n):
                found[n, index] = column
            elif not n:
                break
    chosen = {name for _, name in mapped}
    owners: dict[int, tuple[int, int]] = {}
    for key, column in found.items():
        other = owners.setdefault(column.position, key)
        if other != key and not (active[key[1]] in chosen or active[other[1]] in chosen):
            first, second = (column_name(active[index], n) for n, index in (other, key))
            raise headings.table.error(
                f"the column {headings.table.labels[column.position]!r} "
                f"could be {first!r} or {second!r}. Choose with --map JOINT=COLUMN"
            )
    return found
