"""Single jumps against fine walks along the same line: do both end in the same assembly mode?

Half of the lines are random. The others are aimed just past a nearly singular place.

A walk has 64 samples, or 16,384 where it differs from the jump. A jump passes over a gap if the
walk was blocked, but all curves beside it that get through end where the jump did. A line counts as
regular if its condition stays below 200, a quarter of float32's limit.
"""

import collections
import dataclasses
import functools
import inspect
import os
import warnings
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.spatial.transform import Rotation

import jaxkin as jk
from benchmarks.speed import Rows
from jaxkin.building import poses
from jaxkin.kinematics.status import Tolerances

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
# The inverses whose straight lines stay among the poses or the places that the frame can take.
_INVERSES = {
    "delta": "point",
    "five_bar": "point",
    "hunt_6rus": "pose",
    "planar_3rpr": "pose",
    "spherical_3rrr": "pose",
    "stewart_gough": "pose",
    "ur5e": "pose",
}
# A walk has so many steps. Where a jump disagrees with it, a far finer one decides.
_STEPS, _FINER_STEPS = 64, 16_384
_LINES, _DOUBTFUL_LINES = 2048, 8
_SINGULAR = Tolerances.of(np.float32).condition
# A line counts as away from singularities if its condition stays below this.
_REGULAR = _SINGULAR / 4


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


def _start(mechanism: jk.Mechanism) -> jax.Array:
    return mechanism.reference[np.array(mechanism.topology.active)]


@functools.partial(jax.jit, static_argnums=(1, 3, 4))
def _solve(mechanism: jk.Mechanism, kind: str, q: jax.Array, dtype: type, track: bool) -> jk.Motion:
    """An inverse's target is where the last frame would be if it kept its first twist up to `q`."""
    if kind == "forward":
        return (jk.track if track else jk.forward)(mechanism, q[..., None, :].astype(dtype), ())
    start, frame, guess = _start(mechanism), mechanism.frames[-1], mechanism.reference
    twist = (q - start) @ jk.jacobian(mechanism, start[None], frame, axes="world_aligned")[0].T
    pose = jk.forward(mechanism, start[None], frame).pose
    place = pose[:3, 3] + twist[..., 3:]
    if kind == "point":
        jet = place[..., None, :].astype(dtype)
        return jk.inverse_point(mechanism, frame, jet, guess=guess, track=track)
    turn = Rotation.from_rotvec(twist[..., :3]).as_matrix() @ pose[:3, :3]
    target = jnp.broadcast_to(pose, (*q.shape[:-1], 4, 4)).at[..., :3, :3].set(turn)
    target = target.at[..., :3, 3].set(place).astype(dtype)
    return jk.inverse(mechanism, frame, target, np.zeros((0, 6)), guess, track=track)


@functools.partial(jax.jit, static_argnums=(1, 3))
def _walk(mechanism: jk.Mechanism, kind: str, ends: Any, steps: int, bends: Any) -> Any:
    start, shares = _start(mechanism), np.arange(steps + 1)[:, None] / steps
    q = start + shares * (ends - start)[:, None] + shares**4 * (1 - shares) * bends[:, None]
    motion = _solve(mechanism, kind, q, np.float64, True)
    # A single sample may fail beside a singular one, though the line goes on through both.
    blocked = (motion.status == jk.Status.OUT_OF_REACH.value).sum(1) > (steps > _STEPS)
    return jnp.where(blocked[:, None], np.nan, motion.coordinates[:, -1, 0]), motion.condition


def walk(mechanism: jk.Mechanism, kind: str, ends: Any, steps: int, bends: Any = 0.0) -> list[Any]:
    """Where each walk ends, or NaN if it leaves the workspace on its way; and its conditions."""
    return list(map(np.array, _walk(mechanism, kind, ends, steps, bends + 0 * ends)))


def _round_about(mechanism: jk.Mechanism, kind: str, end: np.ndarray) -> np.ndarray:
    """Where the curves beside a blocked line end, if all that get through agree; or else NaN."""
    ends = np.tile(end, (_LINES, 1))
    bends = np.random.default_rng(0).normal(size=ends.shape) * np.abs(end - _start(mechanism)).max()
    found = walk(mechanism, kind, ends, _STEPS, bends)[0]
    through = found[np.isfinite(found).all(1)]
    same = len(through) and agree(mechanism, through, through[:1]).all()
    return through[0] if same else found[0] * np.nan


def agree(mechanism: jk.Mechanism, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Whether every body has the same pose, to what float32 keeps near a singularity."""
    bodies = [poses(mechanism, np.nan_to_num(own)).joints for own in (first, second)]
    apart = np.abs(bodies[0] - bodies[1]) / np.array([1, 1, 1, mechanism.length_scale])
    return (apart.max((1, 2, 3)) < 5e-3) & np.isfinite(first + second).all(1)


def lines(
    mechanism: jk.Mechanism, kind: str, random: np.random.Generator, count: int
) -> np.ndarray:
    """Their ends, which float32 holds exactly."""
    active = np.array(mechanism.topology.active)
    start, slides = np.asarray(mechanism.reference)[active], np.array(mechanism.topology.slides)
    reach = np.where(slides[active], float(mechanism.length_scale), np.pi)
    if kind != "forward":
        # The frame must turn by less than half a turn, or a jump would go the other way round.
        turns = jk.jacobian(mechanism, start[None], mechanism.frames[-1])[0, :3] * reach
        reach = reach * min(1 / len(active), 3 / max(3, float(np.linalg.norm(turns, axis=0).sum())))
    ways = random.uniform(-1, 1, (count, len(active))) * random.uniform(0, 1, (count, 1)) * reach
    worst = np.nan_to_num(walk(mechanism, kind, start + ways, _STEPS)[1], posinf=1e300)
    # Of the lines that stay within reach, the nearest to a singularity are the most telling.
    merit = worst.max(1) * np.where(worst.all(1), 1.0, 1e-2)
    chosen = random.choice(np.argsort(-merit)[: count // 16], count // 2)
    shares = (worst.argmax(1)[chosen] / _STEPS + random.uniform(0, 0.3, len(chosen)))[:, None]
    aside = random.normal(size=ways[chosen].shape) * 10 ** random.uniform(-4, -1, shares.shape)
    ways[: len(chosen)] = np.clip(ways[chosen] * shares + aside * reach, -reach, reach)
    return (start + ways).astype(np.float32).astype(float)


def compare(mechanism: jk.Mechanism, kind: str, ends: np.ndarray) -> dict[str, np.ndarray]:
    """What holds for each line."""
    walked, conditions = walk(mechanism, kind, ends, _STEPS)
    worst, lasting = conditions.max(1), np.zeros(len(ends))
    jumps = [_solve(mechanism, kind, ends, dtype, False) for dtype in (np.float64, np.float32)]
    doubles, singles = (np.asarray(own.coordinates[:, 0], float) for own in jumps)

    def faults() -> dict[str, np.ndarray]:
        answered = [np.isfinite(own).all(1) for own in (doubles, singles)]
        wrong = answered[1] & ~agree(mechanism, singles, walked)
        singular = (lasting > _SINGULAR) | np.isinf(jumps[1].condition)
        return {
            "wrong, float64": answered[0] & ~agree(mechanism, doubles, walked),
            "wrong, float32": wrong & ~singular,
            "differs at a float32 singularity": wrong & singular,
            "refused though regular": (worst < _REGULAR) & ~(answered[0] & answered[1]),
        }

    doubtful = np.flatnonzero(np.any(list(faults().values()), 0))
    for place in range(0, len(doubtful), _DOUBTFUL_LINES):
        some = np.resize(doubtful[place : place + _DOUBTFUL_LINES], _DOUBTFUL_LINES)
        walked[some], conditions = walk(mechanism, kind, ends[some], _FINER_STEPS)
        # At a mere edge of the workspace, one sample at most is this near to singular.
        worst[some], lasting[some] = conditions.max(1), -np.sort(-conditions)[:, 1]
    reached = np.isfinite(walked).all(1)
    for line in np.flatnonzero(~reached & np.isfinite(doubles).all(1)):
        walked[line] = _round_about(mechanism, kind, ends[line])
    counts = {"samples": np.ones(len(ends)), "within reach": reached}
    return counts | {"over a gap": ~reached & np.isfinite(walked).all(1)} | faults()


def _bent(arm: jk.Mechanism, seed: int) -> jk.Mechanism:
    posture = np.random.default_rng(seed).uniform(-2, 2, len(arm.coordinates))
    return dataclasses.replace(arm, reference=jnp.asarray(posture))


def families(quick: bool) -> Iterator[tuple[str, str, list[jk.Mechanism]]]:
    """For each row its name, what is solved, and the mechanism of each batch of lines."""
    for name in ["five_bar"] if quick else jk.catalog.BUILDERS:
        default, varied = jk.catalog.BUILDERS[name](), []
        if default.topology.closures:
            varied = [default] * (9 * (not quick)) + list(
                islice(variants(name), 1 if quick else 41)
            )
            yield name, "forward", varied
        if name in _INVERSES and not quick:
            varied = varied[::5] or [_bent(default, seed) for seed in range(10)]
            yield f"{name}, inverse", _INVERSES[name], varied
    if not quick and (folder := os.environ.get("JAXKIN_TEST_MODELS")):
        for path in map(Path, _PUBLIC):
            with warnings.catch_warnings(action="ignore"):
                mechanism = jk.load(folder / path)
            yield path.parent.name, "forward", [mechanism] * (1 if "beest" in str(path) else 5)


def run(quick: bool) -> Rows:
    rows: Rows = {}
    for name, kind, mechanisms in families(quick):
        random, counts = np.random.default_rng(0), collections.Counter[str]()
        for mechanism in mechanisms:
            found = compare(
                mechanism, kind, lines(mechanism, kind, random, 64 if quick else _LINES)
            )
            counts.update({column: int(each.sum()) for column, each in found.items()})
        rows[name] = dict(counts)
    rows["all"] = {column: sum(row[column] for row in rows.values()) for column in counts}
    return rows
