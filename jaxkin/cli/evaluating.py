"""`jaxkin eval`."""

import argparse
import os
from collections.abc import Sequence
from typing import IO, Any

import numpy as np

from jaxkin.cli.clearances import (
    clearance_report,
    least_clearances,
    shapes_and_scene,
    split_margin,
)
from jaxkin.cli.console import Exit, Outputs, remark, say, table_destination
from jaxkin.cli.inputs import DEFAULT_ORDER, frame_of, mechanism_of, trace_of
from jaxkin.cli.limit_options import parse_limit
from jaxkin.dynamics.inputs import Payload, require_masses
from jaxkin.errors import JaxkinError, aligned
from jaxkin.logs.limits import Effort, Finding, Limit, check_limit, effort_name, effort_unit
from jaxkin.logs.progress import progress_bar
from jaxkin.logs.trace import Trace
from jaxkin.logs.writing import ROWS_AT_A_TIME, jet_headings, write_header, write_rows
from jaxkin.model.mechanism import Mechanism
from jaxkin.planning.limits import derivative_name
from jaxkin.plots.curves import image_format, plot_trace


def headings(order: int) -> list[str]:
    """`t, x, ..., vx, ..., sz, d5x, ..., qw, ..., wx, ..., dwx, ..., d2wx, ..., status`."""
    linear = [("", "v", "a", "j", "s")[n] if n <= 4 else f"d{n}" for n in range(order + 1)]
    angular = [("w", "dw")[n] if n <= 1 else f"d{n}w" for n in range(order)]
    return [
        "t",
        *(prefix + axis for prefix in linear for axis in "xyz"),
        *("qw", "qx", "qy", "qz"),
        *(prefix + axis for prefix in angular for axis in "xyz"),
        "status",
    ]


def _write_table(
    stream: IO[str], trace: Trace, joints: Sequence[str], active: Sequence[str]
) -> None:
    own, added = headings(trace.order), jet_headings(joints, trace.order)
    if trace.effort is not None:
        added += [f"{name}_{effort_name(n)}" for n in range(2, trace.order + 1) for name in active]
    if set(own) & set(added):
        added = [f"joints/{heading}" for heading in added]
    write_header(stream, own + added)
    blocks = [trace.log.time, trace.point, trace.quaternion, trace.angular, trace.status]
    blocks += [trace.coordinates] if joints else []
    blocks += [] if trace.effort is None else [trace.effort]
    with progress_bar("writing", len(trace.status)) as bar:
        for start in range(0, len(trace.status), ROWS_AT_A_TIME):
            run = [block[start : start + ROWS_AT_A_TIME] for block in blocks]
            write_rows(stream, *run)
            bar.update(len(run[0]))


def _moment(value: float, unit: str, time: float) -> list[str]:
    return [f"{value:.6g} {unit}", f"{time:.9g} s"]


def _peak_table(mechanism: Mechanism, trace: Trace) -> str:
    """Each order's peak; that of an estimate is taken away from the ends, and says so."""
    rows = [["peak", "point", "at", "angular", "at"]]
    for order in range(1, trace.order + 1):
        rows.append([derivative_name(order)])
        for limit in (Limit("point", order, -1, 1), Limit("angular", order, -1, 1)):
            found = check_limit(mechanism, trace, limit)
            value, time = found.inner or (found.value, found.time)
            rows[-1] += _moment(value, found.unit, time)
    left_out = trace.log.near_end.sum()
    if not 0 < left_out < len(trace.status):
        return aligned(rows)
    return aligned(rows) + (
        f"\nEstimated peaks leave out the {left_out} samples near an end, where they are less sure."
    )


def _effort_table(mechanism: Mechanism, trace: Trace) -> str:
    """Each actuator's peak, and its root mean square, which is what heats a motor."""
    assert trace.effort is not None
    rows = [["effort", "peak", "at", "root mean square"]]
    for index, values in zip(mechanism.topology.active, trace.effort[:, 0].T, strict=True):
        found = check_limit(mechanism, trace, Limit(Effort(index), 2, -1, 1))
        value, time = found.inner or (found.value, found.time)
        mean = np.nanmean(values**2) ** 0.5 if found.rows_failed < len(values) else np.nan
        cells = [*_moment(value, found.unit, time), f"{mean:.6g} {found.unit}"]
        rows.append([mechanism.coordinates[index], *cells])
    if trace.log.efforts is not None:
        rows[0].append("that of measured less predicted")
        errors = np.ma.masked_invalid(trace.log.efforts - trace.effort[:, 0])
        means = np.ma.filled((errors**2).mean(0), np.nan) ** 0.5
        for row, index, mean in zip(rows[1:], mechanism.topology.active, means, strict=True):
            unit = effort_unit(2, mechanism.topology.slides[index])
            row.append("not measured" if np.isnan(mean) else f"{mean:.6g} {unit}")
    return aligned(rows)


def _limit_table(findings: Sequence[Finding]) -> str:
    rows = [["limit on", "bound", "worst", "at", ""]]
    for found in findings:
        _, order, lower, upper = found.limit
        bound = f"{upper:.6g}" if order else f"{lower:.6g} to {upper:.6g}"
        verdict = "cannot tell" if found.doubtful or found.rows_failed else "ok"
        if found.rows_over:
            verdict = f"EXCEEDED in {found.rows_over} sample(s)"
            verdict += ", by numbers that are in doubt" * found.doubtful
        if found.rows_over and found.inner:
            value, time = _moment(found.inner[0], found.unit, found.inner[1])
            verdict += f"; that is near an end, and away from the ends it is {value} at {time}"
        rows.append([found.name, bound, *_moment(found.value, found.unit, found.time), verdict])
    worst = max(findings, key=lambda found: found.usage)
    if not worst.rows_over:
        return aligned(rows)
    value, time = _moment(worst.value, worst.unit, worst.time)
    return (
        aligned(rows)
        + f"\nLimit exceeded. The worst moment is t = {time}: {worst.name} is {value}."
    )


def _report(mechanism: Mechanism, trace: Trace, limits: Sequence[Limit], stream: IO[str]) -> Exit:
    time = trace.log.time
    if np.isnan(trace.point[:, 0, 0]).all():
        remark("error", "every sample failed. Check the log's units, and the order of its joints")
        return Exit.CHECK_FAILED
    parts = [f"{trace.frame}: {len(time)} samples from {time[0]:.9g} s to {time[-1]:.9g} s"]
    parts += [_peak_table(mechanism, trace)] if trace.order else []
    findings = [check_limit(mechanism, trace, limit) for limit in limits]
    parts += [] if trace.effort is None else [_effort_table(mechanism, trace)]
    parts += [_limit_table(findings)] if findings else []
    if failed := max((found.rows_failed for found in findings), default=0):
        parts.append(f"The limits cannot be confirmed, as {failed} sample(s) failed.")
    if unsure := sum(found.doubtful and not found.rows_over for found in findings):
        parts.append(
            f"jaxkin cannot tell whether {unsure} limit(s) hold, as they bear on numbers that it "
            "has warned of."
        )
    say("\n\n".join(parts), stream)
    passed = not any(found.rows_over or found.doubtful or failed for found in findings)
    return Exit.OK if passed else Exit.CHECK_FAILED


def _effort_options(arguments: argparse.Namespace, frame: str) -> dict[str, Any]:
    options: dict[str, Any] = dict.fromkeys(
        ("damping", "friction", "springs"), arguments.joint_forces
    )
    if arguments.payload:
        options["payload"] = Payload(frame, arguments.payload, tuple(arguments.point))
    return options


def run(arguments: argparse.Namespace) -> Exit:
    suffix = arguments.plot and image_format(arguments.plot)
    output = table_destination(arguments.output, bool(arguments.plot or arguments.limit))
    with Outputs({"-o": output, "--plot": arguments.plot}) as outputs:
        table, picture = outputs.open("-o"), outputs.open("--plot", binary=True)
        mechanism = mechanism_of(arguments)
        frame = frame_of(arguments, mechanism)
        margin, others = split_margin(arguments.limit)
        shapes, scene = shapes_and_scene(arguments, mechanism, needed=margin is not None)
        asked = bool(arguments.effort or arguments.payload or arguments.joint_forces)
        limits = [limit for text in others for limit in parse_limit(text, mechanism, efforts=asked)]
        efforts = None
        if asked or any(isinstance(limit.subject, Effort) for limit in limits):
            require_masses(mechanism)
            efforts = _effort_options(arguments, frame)
        highest = max((limit.order for limit in limits), default=0)
        order = max(DEFAULT_ORDER, highest) if arguments.order is None else arguments.order
        if order < highest:
            raise JaxkinError(f"a limit on the {derivative_name(highest)} needs --order {highest}")
        if efforts is not None and order < 2:
            raise JaxkinError("efforts need --order 2 or more")
        joints = mechanism.coordinates if arguments.joints else ()
        limited = {limit.subject for limit in limits if isinstance(limit.subject, int)}
        every = bool(joints) or shapes is not None
        kept = range(len(mechanism.coordinates)) if every else sorted(limited)
        trace = trace_of(arguments, mechanism, frame, order, kept, efforts, shapes is not None)
        found = {} if shapes is None else least_clearances(mechanism, trace, shapes, scene)
        if picture:
            title = f"{frame} along {os.path.basename(arguments.trajectory)}"
            plot_trace(picture, suffix, title, mechanism, trace, limits)
        if table:
            _write_table(table, trace, joints, mechanism.active)
    outcome = _report(mechanism, trace, limits, outputs.report_stream)
    if found:
        failed = int(np.isnan(trace.coordinates[:, 0]).any(axis=1).sum())
        text, holds = clearance_report(found, margin, failed)
        say(f"\n{text}", outputs.report_stream)
        return outcome if holds else Exit.CHECK_FAILED
    return outcome
