"""The options `--shapes`, `--srdf` and `--scene`, and the least clearance along a log."""

import argparse
import math
import os
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxkin.cli.console import remark
from jaxkin.errors import JaxkinError, aligned
from jaxkin.formats.collision.scene import load_scene
from jaxkin.formats.collision.shapes import load_shapes
from jaxkin.formats.native.reading import SUFFIXES
from jaxkin.logs.progress import progress_bar
from jaxkin.logs.trace import CHUNK_ROWS, Trace
from jaxkin.model.mechanism import Mechanism
from jaxkin.planning.limits import Clearance
from jaxkin.proximity.distances import every_distance
from jaxkin.proximity.pairs import Pairing
from jaxkin.proximity.scene import Scene
from jaxkin.proximity.shapes import Shapes
from jaxkin.proximity.solids import ENDLESS
from jaxkin.tasks import load_task


def shapes_and_scene(
    arguments: argparse.Namespace, mechanism: Mechanism, needed: bool = False
) -> tuple[Shapes | None, Scene | None]:
    """Neither, unless they are `needed` or one of the options is given."""
    if not needed and {arguments.shapes, arguments.srdf, arguments.scene} == {None}:
        return None, None
    scene = None if arguments.scene is None else load_scene(arguments.scene, mechanism)
    source = arguments.shapes or arguments.model
    stick_figure, is_yaml = (
        source.partition("=")[0] == "skeleton",
        source.lower().endswith(SUFFIXES),
    )
    if source == arguments.model and (is_yaml or not os.path.isfile(source)):
        raise JaxkinError(f"{source} has no shapes: give --shapes a file, or skeleton=RADIUS")
    if not stick_figure and not is_yaml:
        xacro = dict(arguments.arg) if source == arguments.model else None
        return load_shapes(mechanism, source, srdf=arguments.srdf, arguments=xacro), scene
    if arguments.srdf is not None:
        raise JaxkinError("--srdf goes with the shapes of a URDF, xacro, SDF or MJCF file")
    if stick_figure:
        return Shapes.skeleton(mechanism, _metres(source) if "=" in source else None), scene
    limits = [limit for limit in load_task(source).limits if isinstance(limit, Clearance)]
    if not limits:
        raise JaxkinError(f"{source}: the task has no limit of type `clearance`")
    if len(limits) > 1:
        remark("note", f"{source}: the first of its {len(limits)} clearances gives the shapes")
    return limits[0].shapes, limits[0].scene if scene is None else scene


def _metres(text: str) -> float:
    try:
        if 0 <= (length := float(text.partition("=")[2])) < math.inf:
            return length
    except ValueError:
        pass
    raise JaxkinError(f"{text}: expected a length in metres that is not negative")


def split_margin(limits: Sequence[str]) -> tuple[float | None, list[str]]:
    """The margin that `--limit clearance=METRES` asks for, and the other limits."""
    own = [text for text in limits if text.startswith("clearance=")]
    return max(map(_metres, own), default=None), [text for text in limits if text not in own]


class Approach(NamedTuple):
    """Where two things come nearest in a log."""

    distance: float
    time: float
    names: tuple[str, str]


def least_clearances(
    mechanism: Mechanism, trace: Trace, shapes: Shapes, scene: Scene | None
) -> dict[str, Approach]:
    """To the scene and between the links, over the rows that were assembled.

    The trace must keep all coordinates.
    """
    rows, found = np.flatnonzero(np.isfinite(trace.coordinates[:, 0]).all(axis=1)), {}
    for subject, pairing in Pairing.of(mechanism, shapes, scene).parts().items():
        least = ENDLESS / 2
        with progress_bar("clearance", len(rows)) as bar:
            for start in range(0, len(rows), CHUNK_ROWS):
                chunk = rows.take(start + np.arange(CHUNK_ROWS), mode="clip")
                gaps = np.asarray(every_distance(mechanism, pairing, trace.coordinates[chunk, 0]))
                row, pair = divmod(int(gaps.argmin()), gaps.shape[1])
                if gaps[row, pair] < least:
                    least = float(gaps[row, pair])
                    found[subject] = Approach(
                        least, trace.log.time[chunk[row]], pairing.named(pair)
                    )
                bar.update(min(CHUNK_ROWS, len(rows) - start))
    if len(rows) and not found:
        raise JaxkinError("there is no clearance to measure: all pairs are joined, or skipped")
    return found


def clearance_report(
    found: dict[str, Approach], margin: float | None, failed: int
) -> tuple[str, bool]:
    """A table, and whether the `margin` holds, if there is one. So many rows have `failed`."""
    rows = [["clearance", "least", "at", "between", ""]]
    for subject, (distance, time, (first, second)) in found.items():
        verdict = "they OVERLAP" * (distance < 0)
        if margin is not None:
            kept = "cannot tell" if failed else "ok"
            verdict = f"BELOW the limit of {margin:g} m" if distance < margin else kept
        rows.append(
            [subject, f"{distance:.6g} m", f"{time:.9g} s", f"{first} and {second}", verdict]
        )
    left_out = f", without the {failed} that failed" * bool(failed)
    holds = margin is None or (not failed and all(x.distance >= margin for x in found.values()))
    return f"{aligned(rows)}\nClearances are those at the samples{left_out}.", holds
