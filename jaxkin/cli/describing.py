"""`jaxkin info` and `jaxkin check`."""

import argparse
import textwrap

import numpy as np
from scipy.spatial.transform import Rotation

from jaxkin.building import summary
from jaxkin.building.limits import MAGNITUDES
from jaxkin.cli.console import Exit, say
from jaxkin.cli.inputs import frame_of, mechanism_of, modes_of, outermost_frame
from jaxkin.errors import aligned, listing
from jaxkin.model.inertias import caveats_of
from jaxkin.model.mechanism import Mechanism

_MOST_CAVEATS = 8


def _bound(value: float) -> str:
    return f"{value:.6g}" if np.isfinite(value) else "-"


def _coordinate_rows(mechanism: Mechanism) -> list[list[str]]:
    topology = mechanism.topology
    reference, limits = np.asarray(mechanism.reference), np.asarray(mechanism.position_limits)
    bounds = {key: np.asarray(getattr(mechanism, f"{key}s")) for key in MAGNITUDES}
    # Few models bound more than the velocity, so the other columns appear only where needed.
    shown = [key for key in bounds if key == "velocity_limit" or np.isfinite(bounds[key]).any()]
    rows = [["coordinate", "joint", "role", "unit", "reference", "limits"]]
    rows[0] += [key.replace("_", " ") for key in shown]
    for joint in topology.joints:
        for index in joint.coordinates:
            lower, upper = limits[index]
            rows.append(
                [
                    topology.coordinates[index],
                    joint.kind,
                    "active" if index in topology.active else "passive",
                    "m" if topology.slides[index] else "rad",
                    f"{round(reference[index], 12) + 0:.6g}",
                    f"{lower:.6g} to {upper:.6g}" if np.isfinite(limits[index]).any() else "-",
                    *(_bound(bounds[key][index]) for key in shown),
                ]
            )
    return rows


def _moving_mass(mechanism: Mechanism) -> str:
    topology = mechanism.topology
    if unknown := topology.unknown_masses:
        frames, reasons = zip(*unknown, strict=True)
        return f"unknown for {listing(frames, 4)}. For the first, {reasons[0]}"
    moving = topology.moving_bodies
    if not moving:
        return "none: the model gives no moving body a mass"
    total = np.asarray(mechanism.mass)[moving].sum()
    return f"{total:.6g} kg in {len(moving)} {'body' if len(moving) == 1 else 'bodies'}"


def _mode_table(mechanism: Mechanism, frame: str) -> str:
    modes = modes_of(mechanism, frame)
    rows = [["mode", "x", "y", "z", "rx", "ry", "rz", "in limits", "hits"]]
    for number, (pose, within, hits) in enumerate(
        zip(np.array(modes.pose), modes.within_limits, modes.hits, strict=True), 1
    ):
        place = [*pose[:3, 3], *Rotation.from_matrix(pose[:3, :3]).as_rotvec()]
        cells = [f"{round(value, 9) + 0:.6g}" for value in place]
        rows.append([str(number), *cells, "yes" if within else "no", str(hits)])
    return (
        f"Poses of {frame} with the active coordinates at their reference, as position and "
        f"rotation vector:\n{aligned(rows)}\nThis is a search from {modes.starts} starts, not a "
        "proof. The fewer hits the rarest mode has, the likelier others were missed."
    )


def info(arguments: argparse.Namespace) -> Exit:
    mechanism = mechanism_of(arguments)
    facts = summary(mechanism)
    rows = [
        ["model", arguments.model],
        ["coordinates", str(len(mechanism.coordinates))],
        ["loops", str(facts.loops)],
    ]
    if facts.couplings:
        rows.append(["couplings", str(facts.couplings)])
    if facts.rows:
        rows.append(["rank", f"{facts.rank} of {facts.rows} equations"])
    if facts.loops:
        rows.append(["gap", f"{facts.gap:.2g} m, {facts.angle_gap:.2g} rad at the reference"])
    rows += [
        ["mobility", str(facts.mobility)],
        ["idle", str(facts.idle)],
        ["active", ", ".join(mechanism.active) or "none"],
        ["reason", facts.reason],
        ["moving mass", _moving_mass(mechanism)],
    ]
    rows += [["forces", caveat] for caveat in caveats_of(mechanism)[:_MOST_CAVEATS]]
    frames = textwrap.fill(
        "frames: " + ", ".join(mechanism.frames),
        width=100,
        subsequent_indent="  ",
        break_long_words=False,
        break_on_hyphens=False,
    )
    parts = [aligned(rows), aligned(_coordinate_rows(mechanism)), frames]
    if arguments.modes:
        parts.append(
            _mode_table(mechanism, frame_of(arguments, mechanism, outermost_frame(mechanism)))
        )
    say("\n\n".join(parts))
    return Exit.OK


def check(arguments: argparse.Namespace) -> Exit:
    from jaxkin import verification

    report = verification.check(mechanism_of(arguments), order=arguments.order, seed=arguments.seed)
    say(str(report))
    return Exit.OK if report.passed else Exit.CHECK_FAILED
