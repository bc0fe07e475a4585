"""The stages of reading a log, in order: load, mend, check, and estimate what is missing."""

from collections.abc import Callable, Iterable

import numpy as np

from jaxkin.logs.checks import angles, clock, derivatives, held, jumps, spikes
from jaxkin.logs.columns.rows import load
from jaxkin.logs.columns.selection import select, wanted_of
from jaxkin.logs.completion import complete
from jaxkin.logs.findings import Finding
from jaxkin.logs.log import Log
from jaxkin.logs.options import Options
from jaxkin.logs.progress import progress_bar
from jaxkin.logs.readers.opening import open_table
from jaxkin.logs.recording import Recording
from jaxkin.model.mechanism import Mechanism


def read(mechanism: Mechanism, path: str, options: Options) -> Log:
    """`read_log`, with its options checked."""
    findings: list[Finding] = []
    with open_table(path, wanted_of(mechanism, options), options.progress) as table:
        chosen = select(mechanism, table, options, findings)
        recording, without_unit = load(mechanism, table, chosen, options, findings)
    findings[:0] = table.findings

    def apply(check: Callable[[Recording], Iterable[Finding]]) -> None:
        """Each check sees what the last one left, as one flaw may hide the next."""
        nonlocal recording
        for finding in list(check(recording)):
            findings.append(finding)
            recording = finding.repair(recording) if finding.repair else recording

    for mend in () if options.as_given else (held.repeats, clock.uneven_stamps, spikes.bad_rows):
        apply(lambda own: mend(angles.unwrapped(mechanism, own)[0]))  # noqa: B023
    apply(lambda own: angles.degrees(mechanism, own, without_unit))
    apply(lambda own: angles.wraps(mechanism, own))
    if not options.as_given:
        apply(derivatives.wrong_columns)
    with progress_bar("smoothing", 1.001, options.progress) as bar:
        done = complete(recording, options.cutoff, findings, bar.update)
    if options.order and not (options.as_given or recording.given.all()):
        apply(lambda own: [*held.held_alone(own, done, options.cutoff)] or jumps.jumps(own, done))
    findings += done.drowned

    doubtful = np.zeros_like(recording.given)
    for finding in findings:
        doubtful[finding.doubts] = True
    return Log(
        time=recording.time,
        jets=done.jets,
        estimated=~recording.given,
        error=done.error,
        near_end=done.near_end,
        start=recording.start,
        segments=tuple((int(rows[0]), int(rows[-1]) + 1) for rows in recording.runs()),
        notes=tuple(own.text for own in findings if own.text and not own.is_warning),
        warnings=tuple(dict.fromkeys(own.text for own in findings if own.is_warning)),
        doubtful=doubtful,
        efforts=recording.efforts if np.isfinite(recording.efforts).any() else None,
    )
