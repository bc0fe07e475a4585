"""The stages of reading a log, in order: load, mend, check, and estimate what is missing."""

import numpy as np

from jaxkin.catalog.names import makers_names
from jaxkin.errors import listing
from jaxkin.logs import bad_rows, clock, held, units
from jaxkin.logs.checking import Checked, check_derivatives
from jaxkin.logs.columns import joint_matcher
from jaxkin.logs.completion import complete
from jaxkin.logs.efforts import read_efforts
from jaxkin.logs.loading import load
from jaxkin.logs.log import Log
from jaxkin.logs.opening import open_table
from jaxkin.logs.options import Options
from jaxkin.logs.progress import progress_bar
from jaxkin.logs.recording import Recording
from jaxkin.logs.remarks import Remarks
from jaxkin.logs.selection import select
from jaxkin.logs.table import Wanted
from jaxkin.model.mechanism import Mechanism


def read(mechanism: Mechanism, path: str, options: Options) -> Log:
    """`read_log`, with its options checked."""
    remarks = Remarks(options.order, len(mechanism.active))
    with open_table(path, _wanted(mechanism, options), options.progress) as table:
        chosen = select(mechanism, table, options, remarks)
        recording = load(table, mechanism.active, chosen, options, remarks)
        efforts = read_efforts(mechanism, table, chosen, options, remarks)
    remarks.notes[:0], remarks.warnings[:0] = table.notes, dict.fromkeys(table.warnings)
    remarks.doubtful |= table.order_assumed
    without_unit = units.convert(mechanism, recording, table, chosen, options, remarks)

    if not options.as_given:
        _mend(mechanism, recording, remarks)
    units.doubt_degrees(mechanism, recording, without_unit, remarks)
    recording.jets[:, 0], wrapped = units.unwrapped(mechanism, recording)
    if wrapped:
        remarks.notes.append(f"unwrapped the jumps of a whole turn in {listing(wrapped)}")
    checked = (
        Checked.nothing(recording) if options.as_given else _check(recording, options, remarks)
    )

    runs = recording.runs()
    if not recording.given.all():
        _tell_of_gaps(recording, runs, remarks)
    with progress_bar("smoothing", 1.001, options.progress) as bar:
        done = complete(recording, checked, options.cutoff, remarks, bar.update)
    return Log(
        time=recording.time,
        jets=recording.jets,
        estimated=~recording.given,
        error=done.error,
        near_end=done.near_end,
        start=recording.start,
        segments=tuple((int(rows[0]), int(rows[-1]) + 1) for rows in runs),
        notes=tuple(remarks.notes),
        warnings=tuple(remarks.warnings),
        doubtful=remarks.doubtful,
        efforts=None if efforts is None else efforts.at(recording.places),
    )


def _wanted(mechanism: Mechanism, options: Options) -> Wanted:
    headings = list(options.columns.values())
    makers = [name for naming in makers_names(mechanism) for name in naming.values()]
    return Wanted(
        active=mechanism.active,
        is_joint=joint_matcher([*mechanism.active, *makers, *headings]),
        by_number=bool(headings)
        and all(h.isdigit() and h not in mechanism.active for h in headings),
        topic=options.topic,
        sheet=options.sheet,
    )


def _mend(mechanism: Mechanism, recording: Recording, remarks: Remarks) -> None:
    """Each repair sees the rows that the last one left, as a flaw may hide the next."""

    def positions() -> np.ndarray:
        return units.unwrapped(mechanism, recording)[0]

    had_repeats = held.leave_out_repeats(recording, positions(), remarks)
    clock.steady_stamps(recording, positions(), had_repeats, remarks)
    bad_rows.leave_out_bad_rows(recording, positions(), remarks)


def _check(recording: Recording, options: Options, remarks: Remarks) -> Checked:
    checked = check_derivatives(recording, remarks)
    if options.order and not recording.given.all():
        if not held.doubt_joints_held_alone(recording, options.cutoff, remarks):
            bad_rows.doubt_jumps(recording, remarks)
    return checked


def _tell_of_gaps(recording: Recording, runs: list[np.ndarray], remarks: Remarks) -> None:
    time, episodes = recording.time, recording.episodes
    gaps = [rows[0] for rows in runs[1:] if episodes[rows[0]] == episodes[rows[0] - 1]]
    if gaps:
        remarks.notes.append(
            f"{len(gaps)} gap(s), the first from {time[gaps[0] - 1]:.9g} s to "
            f"{time[gaps[0]]:.9g} s; each side is fitted on its own "
            f"(--max-gap is {recording.longest_step():.3g} s)"
        )
