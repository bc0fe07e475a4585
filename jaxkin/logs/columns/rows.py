"""From the chosen columns of a table to rows in order of time."""

import functools
from collections.abc import Mapping

import numpy as np

from jaxkin.errors import listing
from jaxkin.logs.columns import timing, units
from jaxkin.logs.columns.headings import Column
from jaxkin.logs.columns.selection import Selection, efforts_optional
from jaxkin.logs.findings import Finding, doubt, note
from jaxkin.logs.options import SHORTEST_STEP, Options
from jaxkin.logs.readers.table import EFFORT, Rows, Table
from jaxkin.logs.recording import Recording
from jaxkin.model.mechanism import Mechanism

Columns = Mapping[tuple[int, int], Column]

# No robot's log holds a larger number, and powers of one this large still fit in float64.
_LARGEST_VALUE = 1e30


def load(
    mechanism: Mechanism, table: Table, chosen: Selection, options: Options, findings: list[Finding]
) -> tuple[Recording, list[int]]:
    """The file's values in SI units, and the joints whose angles are only assumed to be radians."""
    read, columns = None, chosen.joints | chosen.efforts
    with efforts_optional(table, chosen.needs_efforts or not chosen.efforts, findings):
        read = _read(table, chosen, columns, options, findings)
    rows = read or _read(table, chosen, columns := chosen.joints, options, findings)
    rows, numbers = _usable_rows(table, rows, chosen.joints, findings)
    values, count = rows.values[:, : len(chosen.joints)], len(mechanism.active)
    labels = {key: table.labels[column.position] for key, column in chosen.joints.items()}
    given, episodes = np.zeros((options.order + 1, count), bool), np.zeros(len(numbers), int)
    given[:, list(chosen.held)] = True
    for key, has_values in zip(labels, np.isfinite(values).any(axis=0), strict=True):
        given[key] = has_values
        if key[0] == 0 and not has_values:
            raise table.error(f"the column {labels[key]!r} is empty")
    if chosen.episodes is not None:
        episodes[1:] = np.cumsum(np.diff(np.nan_to_num(rows.values[:, -1])) != 0)

    time, start, is_sure = numbers / (options.rate or 1), 0.0, True
    if chosen.time and (stamps := rows.stamps):
        if stamps.unit and options.time_unit not in (None, "s", stamps.unit):
            raise table.error("these time stamps carry their own unit. Leave out --time-unit")
        unit = stamps.unit or options.time_unit or chosen.time.unit
        time, start, is_sure = timing.seconds(table, stamps, unit, not given.all(), findings)
    time = timing.end_to_end(time, episodes)
    if episodes[-1]:
        text = f"{episodes[-1] + 1} episodes follow one another in time, and each is fitted on its"
        findings.append(note(f"{text} own. --episode N reads one"))
    kept, found = timing.without_copies(table, time, values, rows.places, options.sort)
    if not given.all():
        kept, shared = timing.one_for_each_stamp(table, time, values, rows.places, kept)
        found += shared
        for row in kept[1:][np.diff(time[kept]) < SHORTEST_STEP]:
            raise table.error("time advances by under a picosecond", rows.places[row])
    findings += found

    present = {key: own for key, own in columns.items() if key[0] == EFFORT or given[key]}
    factors, without_unit = units.conversions(mechanism, table, present, options, findings)
    # The efforts are last, so that `EFFORT` is their index.
    converted = np.full((len(kept), len(given) + 1, count), np.nan)
    resolution = np.zeros((len(kept), count), np.float32)
    for (order, joint), whole in zip(columns, rows.values.T, strict=False):
        column = whole[kept]
        factor, offset = factors.get((order, joint), (1.0, 0.0))
        converted[:, order, joint] = column * factor + offset if offset else column * factor
        if not order:
            resolution[:, joint] = units.last_digit(column, factor)
    for joint, value in chosen.held.items():
        converted[:, 0, joint], converted[:, 1:EFFORT, joint] = value, 0.0
    by_row = rows.places[kept], time[kept], converted[:, :EFFORT], converted[:, EFFORT].copy()
    clock, checked = (start, is_sure, options.max_gap), (0.0 * given, np.zeros(count, bool))
    named = table.path, mechanism.active, table.place, labels
    recording = Recording(*named, *by_row, resolution, episodes[kept], given, *clock, *checked)
    return recording, [] if chosen.in_radians else without_unit


def _read(
    table: Table, chosen: Selection, columns: Columns, options: Options, findings: list[Finding]
) -> Rows:
    """These columns and, last, the episodes' if there is one."""
    positions = [column.position for column in columns.values()]
    positions += [] if chosen.episodes is None else [chosen.episodes]
    if len(set(chosen.own_clocks)) > 1:
        rows = _read_channels(table, chosen.own_clocks, positions, findings)
    else:
        rows = table.load(chosen.time and chosen.time.position, positions)
    if options.episode is None:
        return rows
    if chosen.episodes is None:
        raise table.error("--episode needs a column 'episode_index'")
    if options.episode not in (episodes := rows.values[:, -1]):
        found = [f"{episode:g}" for episode in np.unique(episodes)]
        raise table.error(f"no episode {options.episode} among {listing(found, 8)}")
    return rows.take(np.flatnonzero(episodes == options.episode))


def _read_channels(
    table: Table, clocks: list[Column], positions: list[int], findings: list[Finding]
) -> Rows:
    """Channels that each have a time column, at the moments that all of them share."""
    clocks, parts, times = [*clocks, clocks[0]][: len(positions)], {}, {}
    for clock in dict.fromkeys(clocks):
        columns = [p for p, own in zip(positions, clocks, strict=True) if own == clock]
        parts[clock] = part = table.load(clock.position, columns)
        first = parts[clocks[0]]
        assert part.stamps is not None and first.stamps is not None
        times[clock] = part.stamps.offsets + (part.stamps.origin - first.stamps.origin)
    same_unit = len({clock.unit for clock in clocks}) == 1
    rows = dict.fromkeys(times, np.arange(len(first.places)))
    if not same_unit or not all(np.array_equal(t, times[clocks[0]], True) for t in times.values()):
        shared = functools.reduce(np.intersect1d, times.values())
        counts = [np.isfinite(time).sum() for time in times.values()]
        if not same_unit or 2 * len(shared) <= min(counts):
            raise table.error(
                "the joints have time columns of their own, and were not sampled at the same "
                "moments. Export them on one clock; or, to take each row as one moment, give "
                "--time-column COLUMN"
            )
        rows = {c: np.intersect1d(own, shared, return_indices=True)[1] for c, own in times.items()}
        text = f"the joints are sampled at different moments, and only the {len(shared)} that they"
        findings.append(doubt(f"{text} share are read, of up to {max(counts)}"))
    values = np.empty((len(rows[clocks[0]]), len(positions)))
    for clock, part in parts.items():
        values[:, [own == clock for own in clocks]] = part.values[rows[clock]]
    return first.take(rows[clocks[0]])._replace(values=values)


def _usable_rows(
    table: Table, rows: Rows, joints: Columns, findings: list[Finding]
) -> tuple[Rows, np.ndarray]:
    """The rows that hold a position, and their indices. Others are of another topic."""
    rows.values[np.isinf(rows.values)] = np.nan
    present = np.isfinite(rows.values[:, [i for i, (order, _) in enumerate(joints) if not order]])
    if not (filled := present.any(axis=1)).any():
        raise table.error("no row holds a joint's position")
    partial = filled & ~present.all(axis=1)
    for lacking, text in (
        (~filled, "left out {} row(s) without any position, the first at {}"),
        (partial, "{} row(s) lack a joint's position, the first at {}; they are NaN"),
    ):
        for first in rows.places[lacking][:1]:
            findings.append(Finding(text.format(lacking.sum(), f"{table.place} {first}")))
    numbers = np.flatnonzero(filled)
    rows = rows if filled.all() else rows.take(numbers)
    for place in rows.places[(np.abs(rows.values[:, : len(joints)]) > _LARGEST_VALUE).any(axis=1)]:
        raise table.error("a value is absurdly large", place)
    if rows.stamps is not None:
        size = np.abs(rows.stamps.offsets) + abs(float(rows.stamps.origin))
        for place in rows.places[~(size < _LARGEST_VALUE)]:
            raise table.error("the time stamp is missing or out of range", place)
    return rows, numbers
