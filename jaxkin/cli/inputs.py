"""From a command's arguments to a mechanism, and to the motion of one of its frames."""

import argparse
import glob
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxkin.cli.console import remark
from jaxkin.errors import JaxkinError, index_of, listing
from jaxkin.formats import load_model
from jaxkin.kinematics.modes.search import Assemblies, assemblies
from jaxkin.kinematics.status import REASONS, Status
from jaxkin.logs.reading import Log, read_log
from jaxkin.logs.trace import Trace, follow, without_influence
from jaxkin.model.mechanism import Mechanism

DEFAULT_ORDER = 4

_USUAL_FRAMES = ("tool", "platform", "tool0")


def mechanism_of(arguments: argparse.Namespace) -> Mechanism:
    active = [name for names in arguments.active for name in names.split(",") if name]
    return load_model(
        arguments.model,
        active or None,
        guess=dict(arguments.guess) or None,
        keyframe=arguments.keyframe,
        arguments=dict(arguments.arg) or None,
    )


def frame_of(
    arguments: argparse.Namespace, mechanism: Mechanism, fallback: str | None = None
) -> str:
    """The frame to follow, checked before any long work starts."""
    if arguments.frame is not None:
        return mechanism.frames[index_of(arguments.frame, mechanism.frames, "frame")]
    frame = next((name for name in _USUAL_FRAMES if name in mechanism.frames), fallback)
    if frame is None:
        raise JaxkinError(f"--frame must name the frame to follow: {listing(mechanism.frames)}")
    return frame


def outermost_frame(mechanism: Mechanism) -> str:
    """The last of the frames with most joints between them and the base."""
    topology = mechanism.topology
    depths = [len(topology.path(joint)) for joint in topology.frame_joints]
    return topology.frames[max(range(len(depths)), key=lambda index: (depths[index], index))]


def modes_of(mechanism: Mechanism, frame: str) -> Assemblies:
    """The assembly modes at the reference's active coordinates."""
    position = np.asarray(mechanism.reference)[list(mechanism.topology.active)]
    return assemblies(mechanism, position, frame)


def log_of(
    arguments: argparse.Namespace, mechanism: Mechanism, order: int, hold: Mapping[str, Any]
) -> Log:
    """Read the trajectory, and tell what was estimated or mended."""
    if not mechanism.active:
        raise JaxkinError(f"{arguments.model}: the mechanism has no coordinate to drive")
    log = read_log(
        mechanism,
        arguments.trajectory,
        order=order,
        cutoff=arguments.cutoff,
        columns=dict(arguments.map),
        hold=hold,
        time_column=arguments.time_column,
        time_unit=arguments.time_unit,
        rate=arguments.rate,
        degrees=arguments.degrees,
        max_gap=arguments.max_gap,
        positions_only=arguments.positions_only,
        sort=arguments.sort,
        as_given=arguments.as_given,
        scale=dict(arguments.scale),
        topic=arguments.topic,
        sheet=arguments.sheet,
        episode=arguments.episode,
        progress=True,
        warn=False,
    )
    for kind, remarks in (("note", log.notes), ("warning", log.warnings)):
        for text in remarks:
            remark(kind, text)
    return log


def trace_of(
    arguments: argparse.Namespace,
    mechanism: Mechanism,
    frame: str,
    order: int,
    kept: Sequence[int],
    efforts: Mapping[str, Any] | None = None,
    all_links: bool = False,
) -> Trace:
    """Read and follow the trajectory, and tell which rows failed.

    `efforts` are the options of `inverse_dynamics`, if that is wanted. With `all_links`, no joint
    that the log lacks is held still unasked.
    """
    hold = dict(arguments.hold)
    # A joint that cannot move the frame still has a mass, so efforts need its motion too.
    for name in without_influence(mechanism, frame) if efforts is None and not all_links else ():
        hold.setdefault(glob.escape(name), None)
    log = log_of(arguments, mechanism, order, hold)
    trace = follow(
        mechanism, log, frame, arguments.point, kept=kept, efforts=efforts, progress=True
    )
    for status in np.unique(trace.status[trace.status != 0]):
        times = log.time[trace.status == status]
        remark(
            "warning",
            f"{len(times)} of {len(log.time)} samples failed with status {status}, "
            f"the first at t = {times[0]:.9g} s: {REASONS[Status(status)]}",
        )
    return trace
