"""Single jumps by `forward` against fine walks by `track`: do both end in the same assembly mode?

Half of the lines are random. The others are aimed just past a nearly singular place.
"""

import collections
import inspect
import os
import warnings
from collections.abc import Iterator
from pathlib import Path

import jax
import numpy as np

import jaxkin as jk
from benchmarks.speed import Rows
from jaxkin.building import poses

_PUBLIC = (
    "mjcf/cassie/cassie.xml",
    "mjcf/reachy_mini/reachy_mini.xml",
    "mjcf/robotiq_2f85/2f85.xml",
    "urdf/gepetto_5bar_linkage_iso3d/robot.urdf",
    "urdf/gepetto_digit_like/robot.urdf",
    "urdf/gazebo_four_bar/robot.urdf",
    "urdf/urdfplus_four_bar/four_bar.urdf",
    "urdf/drake_strandbeest/robot.urdf",
)
# A walk has so many steps. Where a jump disagrees with it, a far finer one decides.
_STEPS, _FINER_STEPS = 64, 16_384
_LINES, _DOUBTFUL_LINES = 2048, 8
# A line counts as away from singularities if its condition stays within this factor of the start's.
_REGULAR = 10


def variants(name: str) -> Iterator[jk.Mechanism]:
    """A mechanism of the catalogue, and then with each dimension changed by up to 40%."""
    build, random = jk.catalog.BUILDERS[name], np.random.default_rng(0)
    defaults = {key: own.default for key, own in inspect.signature(build).parameters.items()}
    yield build()
    while True:
        sizes = {
            key: np.asarray(value) * random.uniform(0.6, 1.4, np.shape(value))
            for key, value in defaults.items()
            if value is not None
        }
        try:
            yield build(**sizes)
        except jk.JaxkinError:
            continue  # These links do not meet.


@jax.jit
def _walk(mechanism: jk.Mechanism, ends: jax.Array, shares: jax.Array) -> tuple[jax.Array, ...]:
    start = mechanism.reference[np.array(mechanism.topology.active)]
    line = start + shares[:, None] * (ends - start)[:, None]
    motion = jk.track(mechanism, line[:, :, None], ())
    blocked = (motion.status == jk.Status.OUT_OF_REACH.value).any(1)
    return motion.coordinates[:, -1, 0], blocked, motion.condition


def walk(mechanism: jk.Mechanism, ends: np.ndarray, steps: int) -> tuple[np.ndarray, np.ndarray]:
    """Where each walk ends, or NaN if it leaves the workspace on its way; and its conditions."""
    shares = np.arange(steps + 1) / steps
    last, blocked, conditions = map(np.asarray, _walk(mechanism, ends, shares))
    return np.where(blocked[:, None], np.nan, last), conditions


def agree(mechanism: jk.Mechanism, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Whether every body has the same pose, to what float32 keeps near a singularity."""
    bodies = [poses(mechanism, np.nan_to_num(own)).joints for own in (first, second)]
    apart = np.abs(bodies[0] - bodies[1]) / np.array([1, 1, 1, mechanism.length_scale])
    return (apart.max((1, 2, 3)) < 5e-3) & np.isfinite(first + second).all(1)


def lines(mechanism: jk.Mechanism, random: np.random.Generator, count: int) -> np.ndarray:
    """Their ends, which float32 holds exactly."""
    active = np.array(mechanism.topology.active)
    start, slides = np.asarray(mechanism.reference)[active], np.array(mechanism.topology.slides)
    reach = np.where(slides[active], float(mechanism.length_scale), np.pi)
    ways = random.uniform(-1, 1, (count, len(active))) * random.uniform(0, 1, (count, 1)) * reach
    worst = np.nan_to_num(walk(mechanism, start + ways, _STEPS)[1], posinf=1e300)
    # Of the lines that stay within reach, the nearest to a singularity are the most telling.
    merit = worst.max(1) * np.where(worst.all(1), 1.0, 1e-2)
    chosen = random.choice(np.argsort(-merit)[: count // 16], count // 2)
    shares = (worst.argmax(1)[chosen] / _STEPS + random.uniform(0, 0.3, len(chosen)))[:, None]
    aside = random.normal(size=ways[chosen].shape) * 10 ** random.uniform(-4, -1, shares.shape)
    ways[: len(chosen)] = np.clip(ways[chosen] * shares + aside * reach, -reach, reach)
    return (start + ways).astype(np.float32).astype(float)


def compare(mechanism: jk.Mechanism, ends: np.ndarray) -> dict[str, np.ndarray]:
    """What holds for each line."""
    walked, conditions = walk(mechanism, ends, _STEPS)
    regular = (conditions < _REGULAR * conditions[:, :1]).all(1) & np.isfinite(walked).all(1)
    jumps = {
        np.dtype(dtype).name: np.asarray(
            jk.forward(mechanism, ends[:, None].astype(dtype), ()).coordinates[:, 0], float
        )
        for dtype in (np.float64, np.float32)
    }

    def faults() -> dict[str, np.ndarray]:
        found = {}
        for name, jumped in jumps.items():
            ok = np.isfinite(jumped).all(1)
            found[f"wrong, {name}"] = ok & ~agree(mechanism, jumped, walked)
            found[f"refused though regular, {name}"] = regular & ~ok
        return found

    doubtful = np.flatnonzero(np.any(list(faults().values()), 0))
    for first in range(0, len(doubtful), _DOUBTFUL_LINES):
        some = np.resize(doubtful[first : first + _DOUBTFUL_LINES], _DOUBTFUL_LINES)
        walked[some], conditions = walk(mechanism, ends[some], _FINER_STEPS)
        regular[some] = (conditions < _REGULAR * conditions[:, :1]).all(1)
    return {"samples": np.ones(len(ends)), "within reach": np.isfinite(walked).all(1), **faults()}


def families(quick: bool) -> dict[str, list[jk.Mechanism]]:
    """For each row, the mechanism of each batch of lines."""
    names = ["five_bar"] if quick else jk.catalog.BUILDERS
    closed = [name for name in names if jk.catalog.BUILDERS[name]().topology.closures]
    found = {}
    for name in closed:
        default, *others = (own for own, _ in zip(variants(name), range(41), strict=False))
        found[name] = [default] if quick else [default] * 10 + others
    if not quick and (folder := os.environ.get("JAXKIN_TEST_MODELS")):
        with warnings.catch_warnings(action="ignore"):
            for path in map(Path, _PUBLIC):
                batches = 1 if "strandbeest" in str(path) else 5
                found[path.parent.name] = [jk.load(folder / path)] * batches
    return found


def run(quick: bool) -> Rows:
    rows: Rows = {}
    for name, mechanisms in families(quick).items():
        random, counts = np.random.default_rng(0), collections.Counter[str]()
        for mechanism in mechanisms:
            found = compare(mechanism, lines(mechanism, random, 64 if quick else _LINES))
            counts.update({column: int(each.sum()) for column, each in found.items()})
        rows[name] = dict(counts)
    rows["all"] = {column: sum(row[column] for row in rows.values()) for column in counts}
    return rows
