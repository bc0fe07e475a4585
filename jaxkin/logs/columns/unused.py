"""Columns that look like joints and go unused. They may show that the others are misread."""

import re
from collections.abc import Iterator, Mapping, Sequence

from jaxkin.errors import listing
from jaxkin.logs.columns.headings import Column, name_key, readings
from jaxkin.logs.findings import Finding, note
from jaxkin.logs.readers.table import Table
from jaxkin.model.mechanism import Mechanism

_NUMBERED = re.compile(r"(.*?)(?<!\d)(\d{1,3})(\D*)")
_JOINT = re.compile(
    r"(.*[_./])?(joint|axis|theta|motor|angle|pos|position|[qja])_?\d+|.*(_joint|gripper|finger)\d*"
)
_RATE = re.compile(r"(.*[_./])?(v|vel|velocity|speed|omega|acc|acceleration)_?\d+")

Joints = Mapping[tuple[int, int], Column]


def map_option(names: Sequence[str], headings: Sequence[str]) -> str:
    """The `--map` that gives these headings to the first names, as it is typed."""
    pairs = (f"{name}={heading}" for name, heading in zip(names, headings, strict=False))
    return "--map " + " ".join(f'"{pair}"' if " " in pair else pair for pair in pairs)


def _series(table: Table) -> list[dict[int, int]]:
    """The positions of the columns by their number, for each series such as `q0`, `q1`, ..."""
    series: dict[tuple[str, str], dict[int, int]] = {}
    for position, label in enumerate(table.labels if table.has_header else ()):
        reading = readings(label)[-1]
        if not reading.order and (match := _NUMBERED.fullmatch(reading.name)):
            series.setdefault((match[1], match[3]), {})[int(match[2])] = position
    return [dict(sorted(numbered.items())) for numbered in series.values() if len(numbered) > 1]


def offer(table: Table, active: Sequence[str]) -> str:
    """A sentence that offers the first numbered series that is long enough, or nothing."""
    for numbered in _series(table):
        if len(numbered) >= len(active):
            headings = [table.labels[position] for position in numbered.values()]
            return f". If they are in order, give {map_option(active, headings)}"
    return ""


def _spare_in_series(mechanism: Mechanism, table: Table, joints: Joints) -> dict[int, list[int]]:
    """Each unused column in a numbered series of joints, with the columns of that series."""
    used = {column.position for column in joints.values()}
    known = {name_key(name) for name in mechanism.coordinates}
    return {
        position: list(numbered.values())
        for numbered in _series(table)
        if len(used.intersection(numbered.values())) > 1
        for position in numbered.values()
        if position not in used and readings(table.labels[position])[-1].name not in known
    }


def refuse_count_from_zero(mechanism: Mechanism, table: Table, joints: Joints) -> None:
    """`joint0` beside the model's `joint1` is either the same joint, or one more before it."""
    for position, series in _spare_in_series(mechanism, table, joints).items():
        match = _NUMBERED.fullmatch(readings(table.labels[position])[-1].name)
        if match and int(match[2]) == 0:
            owners = {column.position: index for (_, index), column in joints.items()}
            names = [mechanism.active[owners[p]] for p in series if p in owners]
            headings = [table.labels[p] for p in series]
            raise table.error(
                f"the column {headings[0]!r} would go unused, so the log may count "
                f"its joints from 0. If it does, give {map_option(names, headings)}. If that "
                f"column is something else, give {map_option(names[:1], headings[1:])}"
            )


def left_out(mechanism: Mechanism, table: Table, joints: Joints, highest: int) -> Iterator[Finding]:
    """Unused joints, and of rates that no joint claims."""
    used = {column.position for column in joints.values()}
    spare = _spare_in_series(mechanism, table, joints)
    if spare:
        yield Finding(
            f"the log numbers more joints than the model has, and "
            f"{listing([table.labels[position] for position in spare])} went unused. "
            "Check that the model is this robot's"
        )
    known = {name_key(name) for name in mechanism.coordinates}
    others, rates = [], []
    for position, label in enumerate(table.labels):
        reading = readings(label)[-1]
        if position in used or position in spare or reading.order or label.startswith(table.aside):
            continue
        name = reading.name.rpartition("/")[2]
        # In a ROS message every column but the first is a joint.
        if (table.in_radians and position) or name in known - {"t"} or _JOINT.fullmatch(name):
            others.append(label)
        elif _RATE.fullmatch(name) and highest and not any(order for order, _ in joints):
            rates.append(label)
    if others:
        yield note(f"left out, as no active coordinate has them: {listing(others, 12)}")
    if rates:
        yield note(
            f"left out {listing(rates, 12)}. If they are derivatives, name them as in "
            + map_option([f"{mechanism.active[0]}_vel"], rates)
        )
