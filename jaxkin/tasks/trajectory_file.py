"""A plan for a controller: a table on an even clock, or a ROS `JointTrajectory`."""

import json
import math
import os
import re
from collections.abc import Callable, Iterator
from typing import IO

import numpy as np
import yaml

from jaxkin.errors import JaxkinError
from jaxkin.formats.files import PathLike, atomic_write
from jaxkin.logs.writing import ROWS_AT_A_TIME, jet_headings, write_header, write_rows
from jaxkin.planning import Plan
from jaxkin.planning.request.numbers import as_positive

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
    plan: Plan, path: PathLike, *, rate: float = DEFAULT_RATE, order: int | None = None
) -> None:
    """Write a plan's samples. If that fails, an existing file is left as it was.

    Args:
        path: a `.csv` file gets a table, and a `.yaml`, `.yml` or `.json` file a ROS 2
            `JointTrajectory`.
        rate: samples a second.
        order: the highest derivative. A table has snap or the highest limited one by default. A
            `JointTrajectory` has accelerations at most.
    """
    form = trajectory_form(path)
    with atomic_write(path) as stream:
        write_trajectory(stream, form, plan, rate, order)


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
    progress: Callable[[int, int], None] | None = None,
) -> None:
    """`progress` is called with the rows written, and the rows in all."""
    if plan.status.ndim:
        raise JaxkinError("a file holds one plan, not a batch")
    plan.raise_if_failed()
    rate, duration = float(as_positive(rate, "rate", finite=True)), float(plan.duration)
    speeds = np.abs(np.asarray(plan.sample(np.linspace(0, duration, 101), 1))[:, 1]).max(axis=1)
    rests = not plan.periodic and speeds[-1] <= AT_REST * speeds.max()
    times = sample_times(duration, rate, rests)

    def runs(times: np.ndarray, order: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        for start in range(0, len(times), ROWS_AT_A_TIME):
            run = times[start : start + ROWS_AT_A_TIME]
            yield run, np.asarray(plan.sample(run, order))
            if progress is not None:
                progress(start + len(run), len(times))

    if form == "table":
        order = max(plan.order, TABLE_ORDER) if order is None else order
        write_header(stream, ["t", *jet_headings(plan.active, order)])
        for run, jets in runs(times, order):
            write_rows(stream, run, jets)
        return
    if order is not None and order > ROS_ORDER:
        raise JaxkinError(f"a JointTrajectory ends with accelerations, so it has no order {order}")
    # Its points carry their own times, in whole nanoseconds, so a moving end can be one of them.
    stamps = np.round(times * _NANO)
    if rests:
        stamps[-1] = max(stamps[-1], math.ceil(duration * _NANO))
    else:
        stamps = np.append(stamps, math.inf).clip(None, math.floor(duration * _NANO))
    samples = runs(np.unique(stamps) / _NANO, ROS_ORDER if order is None else order)
    _write_message(stream, form, plan.active, samples)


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
