"""Choose the columns to read: the time, each joint's orders, and the joints that are held."""

import contextlib
import fnmatch
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple, TypeVar

from jaxkin.catalog.names import makers_names, own_name
from jaxkin.errors import JaxkinError, index_of, listing
from jaxkin.logs.columns import headings as lookup
from jaxkin.logs.columns import unused
from jaxkin.logs.columns.headings import Column, Headings, name_key, readings
from jaxkin.logs.findings import Finding, doubt, note
from jaxkin.logs.options import Options
from jaxkin.logs.readers.table import EFFORT, Table, Wanted
from jaxkin.model.mechanism import Mechanism

Value = TypeVar("Value")
_EPISODES = "episode_index"


class Selection(NamedTuple):
    """The columns to read.

    Attributes:
        joints, efforts: by (order, active coordinate).
        own_clocks: the time column of each of `joints`, where channels are timed apart.
        episodes: the position of the column that numbers separate runs.
        held: the values of the active coordinates that are kept still.
        needs_efforts: whether an option asks for the efforts, so that a fault in them is an error.
    """

    time: Column | None
    joints: dict[tuple[int, int], Column]
    efforts: dict[tuple[int, int], Column]
    own_clocks: list[Column]
    episodes: int | None
    held: dict[int, float]
    in_radians: bool
    needs_efforts: bool


def by_pattern(mechanism: Mechanism, values: Mapping[str, Value]) -> dict[int, Value]:
    """Values by active coordinate, from names or `*` patterns. The first that matches holds."""
    active, found = mechanism.active, {}
    for pattern, value in reversed(list(values.items())):
        matched = [n for n in active if n == pattern or fnmatch.fnmatchcase(n, pattern)]
        for name in matched or [own_name(mechanism, pattern)]:
            found[index_of(name, active, "active coordinate")] = value
    return dict(sorted(found.items()))


def wanted_of(mechanism: Mechanism, options: Options) -> Wanted:
    headings, active = list(options.columns.values()), mechanism.active
    makers = [name for naming in makers_names(mechanism) for name in naming.values()]
    by_number = bool(headings) and all(own.isdigit() and own not in active for own in headings)
    is_joint = lookup.joint_matcher([*active, *makers, *headings])
    return Wanted(active, is_joint, by_number, options.topic, options.sheet)


def select(
    mechanism: Mechanism, table: Table, options: Options, findings: list[Finding]
) -> Selection:
    """The columns of a table for a mechanism, or an error that says which option is needed."""
    active = mechanism.active
    mapped = {_target(mechanism, name): heading for name, heading in options.columns.items()}
    time = None if options.rate else lookup.find_time(table, options.time_column, active)
    if not table.has_header:
        time, mapped = _without_header(table, active, time, mapped, options.rate, findings)
    headings = Headings(table, time and time.position)
    rtde = lookup.rtde_names(headings, active)
    is_settled = rtde or mapped.keys() >= {(0, name) for name in active}
    makers = {} if is_settled else _makers(mechanism, headings)
    implied = {
        (0, name): heading
        for name, heading in (rtde or makers).items()
        if (0, name) not in mapped and not headings.find(name, 0)
    }
    if implied:
        pairs = ", ".join(f"{name}={heading}" for (_, name), heading in implied.items())
        how = "as an RTDE recording" if rtde else "by the names of the maker"
        findings.append(note(f"read {how}: {pairs}"))
    highest = 0 if options.positions_only else options.order
    joints = lookup.find_joints(headings, active, implied | mapped, highest)

    own_clocks = [] if options.rate or options.time_column else _own_clocks(table, joints)
    time = own_clocks[0] if own_clocks else time
    if time is None and not options.rate:
        raise table.error(
            f"no time column among {listing(table.labels, 12)}. "
            "Name it with --time-column COLUMN, or give the rows per second with --rate HZ"
        )
    reference = [float(mechanism.reference[index]) for index in mechanism.topology.active]
    held = {
        index: reference[index] if value is None else float(value)
        for index, value in by_pattern(mechanism, options.hold).items()
        if (0, index) not in joints
    }
    missing = [name for i, name in enumerate(active) if (0, i) not in joints and i not in held]
    if missing or not joints:
        undecoded = any("\ufffd" in label for label in table.labels)
        raise table.error(
            f"no column for {listing(missing or active)} among "
            f"{listing(table.labels)}. Name one with --map JOINT=COLUMN, or keep a joint still "
            "with --hold JOINT[=VALUE]"
            + unused.offer(table, active)
            + (". The header is not UTF-8" if undecoded else "")
        )
    if not any(order == 0 for order, _ in mapped):
        unused.refuse_count_from_zero(mechanism, table, joints)
    findings += unused.left_out(mechanism, table, joints, highest)
    if held:
        values = ", ".join(f"{active[index]}={value:.6g}" for index, value in held.items())
        findings.append(note(f"not in the log, and held still: {values}"))
    episodes = table.labels.index(_EPISODES) if _EPISODES in table.labels else None
    needs_efforts, efforts = bool(options.effort_scale or EFFORT in dict(mapped.keys())), {}
    with efforts_optional(table, needs_efforts, findings):
        efforts = _efforts(mechanism, headings, implied | mapped, joints, options)
        if efforts and len(set(own_clocks)) > 1:
            efforts = {}
            raise table.error("the joints have time columns of their own")
    in_radians = table.in_radians or bool(rtde)
    return Selection(time, joints, efforts, own_clocks, episodes, held, in_radians, needs_efforts)


@contextlib.contextmanager
def efforts_optional(table: Table, needed: bool, findings: list[Finding]) -> Iterator[None]:
    """Unless the efforts are `needed`, a fault in them is a warning: the motion still opens."""
    try:
        yield
    except JaxkinError as error:
        if needed:
            raise
        reason = str(error).removeprefix(f"{table.path}: ")
        findings.append(Finding(f"the efforts are left out: {reason}"))


def _efforts(
    mechanism: Mechanism, headings: Headings, mapped: Any, joints: unused.Joints, options: Options
) -> dict[tuple[int, int], Column]:
    used, found = {column.position for column in joints.values()}, {}
    scaled, table = by_pattern(mechanism, options.effort_scale), headings.table
    for joint, name in enumerate(mechanism.active):
        column = lookup.find_column(headings, mapped, name, EFFORT)
        if column and column.position not in used:
            unit = "N" if mechanism.topology.slides[mechanism.topology.active[joint]] else "N m"
            stated = re.sub(r"\W", "", column.unit) if column.unit and joint not in scaled else None
            if stated not in (None, unit.replace(" ", "").lower()):
                text = f"the column {table.labels[column.position]!r} is not in {unit}"
                raise table.error(f"{text}. --scale JOINT_effort=FACTOR converts it")
            found[EFFORT, joint] = column
    return found


def _target(mechanism: Mechanism, name: str) -> tuple[int, str]:
    """The order and the coordinate that `elbow`, `elbow_vel` or `elbow.velocity` stands for."""
    active = mechanism.active
    if (own := own_name(mechanism, name)) in active:
        return 0, own
    keys = {name_key(coordinate): coordinate for coordinate in active}
    for reading in readings(name)[1:]:
        if (key := own_name(mechanism, reading.name)) in keys:
            return reading.order, keys[key]
    return 0, active[index_of(name, active, "active coordinate")]


def _without_header(
    table: Table,
    active: Sequence[str],
    time: Column | None,
    mapped: dict[tuple[int, str], str],
    rate: float | None,
    findings: list[Finding],
) -> tuple[Column | None, dict[tuple[int, str], str]]:
    """The time comes first and then the active coordinates, unless options say otherwise."""
    if mapped:
        return time or (None if rate or "1" in mapped.values() else Column(0, "")), mapped
    spare = len(table.labels) - len(active)
    if spare not in ((0, 1) if rate else (1,)):
        raise table.error(
            f"there is no header, and {len(table.labels)} columns are not the "
            f"time and the {len(active)} active coordinates {listing(active)}. Add a header, "
            "or number the columns from 1 in --map JOINT=COLUMN and --time-column COLUMN; "
            "without a time column, give --rate HZ"
        )
    skipped = time.position if time else 0
    labels = [label for i, label in enumerate(table.labels) if i != skipped or not spare]
    text = (
        f"there is no header: the columns are taken as {'the time and ' * spare}{listing(active)}"
    )
    findings.append(doubt(f"{text}. --map JOINT=COLUMN settles their order"))
    in_order = {(0, name): label for name, label in zip(active, labels, strict=True)}
    return time or (None if rate else Column(0, "")), in_order


def _makers(mechanism: Mechanism, headings: Headings) -> dict[str, str]:
    """The headings of a catalogue arm under its maker's names, after any one prefix."""
    found: dict[frozenset[Column | None], dict[str, str]] = {}
    for naming in makers_names(mechanism):
        first = next(iter(naming.values()))
        stems = [stem for stem, order in headings.loose if not order and stem.endswith(first)]
        for prefix in (stem.removesuffix(first) for stem in stems):
            present = {own: prefix + n for own, n in naming.items() if headings.find(prefix + n, 0)}
            if 2 * len(present) > len(naming):
                found.setdefault(frozenset(headings.find(h, 0) for h in present.values()), present)
    most = max(map(len, found), default=0)
    best = [names for columns, names in found.items() if len(columns) == most]
    if len(best) > 1 and not all(headings.find(name, 0) for name in mechanism.active):
        choices = " or ".join(unused.map_option(list(b), list(b.values())) for b in best[:4])
        raise headings.table.error(f"it holds {len(best)} arms. Give {choices}")
    return best[0] if best else {}


def _own_clocks(table: Table, joints: Mapping[tuple[int, int], Column]) -> list[Column]:
    """For each column the time column just before it, if every one has such a column."""
    before = {clock.position + 1: clock for clock in lookup.clocks(table)}
    positions = [column.position for (order, _), column in joints.items() if not order]
    if len(before) < 2 or not joints or not all(position in before for position in positions):
        return []
    # One joint after a clock is the usual table, whichever other clocks that has.
    if len(positions) == 1 and not {positions[0] - 2, positions[0] + 2} & before.keys():
        return []
    own = {index: before[column.position] for (order, index), column in joints.items() if not order}
    return [before.get(column.position, own[index]) for (_, index), column in joints.items()]
