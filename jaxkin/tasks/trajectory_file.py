"""A plan for a controller: a table on an even clock, or a ROS `JointTrajectory`."""

import json
import math
import os
import re
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import IO

import numpy as np
import yaml

from jaxkin.errors import JaxkinError, listing
from jaxkin.formats.files import PathLike, atomic_write
from jaxkin.logs.writing import ROWS_AT_A_TIME, jet_headings, write_header, write_rows
from jaxkin.planning import Plan
from jaxkin.planning.request.numbers import as_positive
from jaxkin.planning.result import in_float64, sampled
from jaxkin.tasks.interpolation import Excess, excesses

MAX_ROWS = 20_000_000
DEFAULT_RATE, TABLE_ORDER, ROS_ORDER = 500.0, 4, 2
# A name without an extension is a table, as a pipe or a device is.
FORMS = {".csv": "table", "": "table", ".yaml": "yaml", ".yml": "yaml", ".json": "json"}
# An end is at rest if its velocity is below this share of the highest.
AT_REST = 1e-5

_NANO = 10**9
_ROS_FIELDS = ("positions", "velocities", "accelerations")
# YAML 1.1 reads 1e-05 as text, and 1.0e-05 as a number.
_BARE_EXPONENT = re.compile(r"(?<![.\d])(\d+)e")


def save_trajectory(
    plan: Plan,
    path: PathLike,
    *,
    rate: float = DEFAULT_RATE,
    order: int | None = None,
    joint_names: Sequence[str] | None = None,
    knots: bool = False,
) -> None:
    """Write a plan's samples, in float64. If that fails, an existing file is left as it was.

    A `JointTrajectory` gives a warning if the polynomials that ros2_control fits through its points
    pass the plan's limits, or if that controller would reject it by default.

    Args:
        path: a `.csv` file gets a table, and a `.yaml`, `.yml` or `.json` file a ROS 2
            `JointTrajectory`.
        rate: samples a second.
        order: the highest derivative. A table has snap or the highest limited one by default. A
            `JointTrajectory` has accelerations at most.
        joint_names: a name for each active coordinate. By default their own; but the
            `JointTrajectory` of a catalogue arm has those of its maker's ROS driver.
        knots: also sample where the plan's polynomials meet. The clock is then uneven, and a
            controller's quintics follow the plan far more closely.
    """
    form = trajectory_form(path)
    with atomic_write(path) as stream:
        write_trajectory(stream, form, plan, rate, order, joint_names, knots)


def trajectory_form(path: PathLike) -> str:
    """The form that a file's extension asks for."""
    extension = os.path.splitext(path)[1].lower()
    if extension not in FORMS:
        raise JaxkinError(
            f"{path}: the extension {extension!r} is not known. Use .csv for a table, or .yaml, "
            ".yml or .json for a ROS JointTrajectory"
        )
    return FORMS[extension]


def sample_times(duration: float, rate: float, rests: bool = True) -> np.ndarray:
    """Even steps from 0: to the first at or after the end if the motion `rests` there, and
    otherwise to the last that is within it."""
    if duration * rate > MAX_ROWS:
        raise JaxkinError(
            f"{duration:.6g} s at {rate:g} Hz is more than the limit of {MAX_ROWS:,} rows. "
            "Give a lower rate"
        )
    times = np.arange(math.ceil(duration * rate) + 2) / rate
    return times[: np.searchsorted(times, duration) + 1] if rests else times[times <= duration]


def write_trajectory(
    stream: IO[str],
    form: str,
    plan: Plan,
    rate: float,
    order: int | None,
    joint_names: Sequence[str] | None = None,
    knots: bool = False,
    progress: Callable[[int, int], None] | None = None,
) -> None:
    """`progress` is called with the rows written, and the rows in all."""
    if plan.status.ndim:
        raise JaxkinError("a file holds one plan, not a batch")
    plan.raise_if_failed()
    plan, rate = in_float64(plan), float(as_positive(rate, "rate", finite=True))
    is_table, highest = form == "table", max(plan.order, TABLE_ORDER)
    order = (highest if is_table else ROS_ORDER) if order is None else order
    plan.sample(0.0, order)  # It checks the order.
    if not is_table and order > ROS_ORDER:
        raise JaxkinError(f"a JointTrajectory ends with accelerations, so it has no order {order}")
    names = _names(plan, joint_names, is_table)
    speeds = np.abs(sampled(np, plan, np.linspace(0, plan.duration, 101), 1)[:, 1]).max(axis=1)
    rests = not plan.periodic and speeds[-1] <= AT_REST * speeds.max()

    def times_of(knots: bool) -> np.ndarray:
        times = sample_times(float(plan.duration), rate, rests)
        times = _with_knots(times, plan.spline.knots, rate) if knots else times
        return times if is_table else _stamped(times, float(plan.duration), rests and not knots)

    times = times_of(knots)

    def runs() -> Iterator[tuple[np.ndarray, np.ndarray]]:
        for start in range(0, len(times), ROWS_AT_A_TIME):
            run = times[start : start + ROWS_AT_A_TIME]
            jets = sampled(np, plan, run, order)
            # A controller takes the least remainder of a velocity for an end in motion.
            jets[(run == times[-1]) & rests, 1:2] = 0.0
            yield run, jets
            if progress is not None:
                progress(start + len(run), len(times))

    if is_table:
        write_header(stream, ["t", *jet_headings(names, order)])
        for run, jets in runs():
            write_rows(stream, run, jets)
        return
    if passed := excesses(plan, times, order):
        is_best = knots and order == ROS_ORDER
        at_best = passed if is_best else excesses(plan, times_of(True), ROS_ORDER)
        warnings.warn(_advice(passed, at_best, order, knots), stacklevel=3)
    if order and speeds[-1] > AT_REST * speeds.max():
        warnings.warn(
            "the trajectory ends in motion, which ros2_control's joint_trajectory_controller "
            "rejects unless its parameter allow_nonzero_velocity_at_trajectory_end is true",
            stacklevel=3,
        )
    _write_message(stream, form, names, runs())


def _names(plan: Plan, given: Sequence[str] | None, is_table: bool) -> tuple[str, ...]:
    if given is None:
        return plan.active if is_table else plan.controller_names or plan.active
    names = tuple(given) if isinstance(given, list | tuple) else ()
    are_text = all(isinstance(name, str) and name for name in names)
    if not are_text or not len(names) == len(set(names)) == len(plan.active):
        raise JaxkinError(
            f"joint_names must list a name of its own for each of {listing(plan.active)}, "
            f"not {given!r}"
        )
    return names


def _with_knots(ticks: np.ndarray, knots: np.ndarray, rate: float) -> np.ndarray:
    """The knots, and the ticks that are no nearer to one than half a step."""
    following = np.searchsorted(knots, ticks - 0.5 / rate).clip(max=len(knots) - 1)
    return np.union1d(knots, ticks[knots[following] > ticks + 0.5 / rate])


def _stamped(times: np.ndarray, duration: float, holds: bool) -> np.ndarray:
    """In whole nanoseconds. Unless the last one `holds` the end, it is the end itself."""
    stamps = np.round(times * _NANO)
    if holds:
        stamps[-1] = max(stamps[-1], math.ceil(duration * _NANO))
    else:
        stamps = np.append(stamps, math.inf).clip(None, math.floor(duration * _NANO))
    return np.unique(stamps) / _NANO


def _advice(passed: list[Excess], at_best: list[Excess], order: int, knots: bool) -> str:
    """What the controller makes of the file, and what would help."""
    found = "; ".join(map(str, passed[:3])) + f"; and {len(passed) - 3} more" * (len(passed) > 3)
    options = ["accelerations (order=2)"] * (order < ROS_ORDER)
    options += ["the plan's knots (knots=True, or --knots)"] * (not knots)
    remedy = "Another rate may help, or limits that are lower by as much"
    if options and not at_best:
        remedy = f"With {' and '.join(options)} among the points, the limits hold"
    elif options and at_best[0].share < passed[0].share:
        remedy = (
            f"With {' and '.join(options)} among the points, {at_best[0].share:.2%} is left at "
            "most, by which the limits can be lowered"
        )
    return f"between the points, as ros2_control interpolates them, {found}. {remedy}"


def _write_message(
    stream: IO[str], form: str, names: tuple[str, ...], runs: Iterator[tuple[np.ndarray, ...]]
) -> None:
    """One point on each line. A stamp of zero tells a controller to start at once."""
    head = {"header": {"stamp": {"sec": 0, "nanosec": 0}, "frame_id": ""}, "joint_names": [*names]}
    if form == "json":
        stream.write(json.dumps(head).removesuffix("}") + ', "points": [')
        first, between, last = "\n", ",\n", "\n]}\n"
    else:
        stream.write(yaml.safe_dump(head, sort_keys=False, default_flow_style=None) + "points:")
        first, between, last = "\n- ", "\n- ", "\n"
    for times, jets in runs:
        for time, jet in zip(times.tolist(), jets.tolist(), strict=True):
            seconds, nanoseconds = divmod(round(time * _NANO), _NANO)
            point = dict(zip(_ROS_FIELDS, jet, strict=False))
            text = json.dumps(point | {"time_from_start": {"sec": seconds, "nanosec": nanoseconds}})
            stream.write(first + _BARE_EXPONENT.sub(r"\1.0e", text))
            first = between
    stream.write(last)
