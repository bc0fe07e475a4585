"""Every assembly at given active coordinates, and every posture that reaches a target.

Newton's method is run from many seeded starts. That is a search, and not a proof: a mode that few
starts lead to can be missed.
"""

import functools
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Int

from jaxkin.algebra.arrays import real_array
from jaxkin.algebra.rotations import is_rigid
from jaxkin.errors import JaxkinError, index_of, listing
from jaxkin.kinematics import inputs
from jaxkin.kinematics.batches import motion_of
from jaxkin.kinematics.frames.geometry import cast
from jaxkin.kinematics.inverse import goal_of
from jaxkin.kinematics.modes.found import Modes
from jaxkin.kinematics.motion import Motion
from jaxkin.kinematics.position.descent import descend
from jaxkin.kinematics.position.starts import Starts
from jaxkin.kinematics.sample import Given, Question, equations_of, with_targets
from jaxkin.kinematics.status import REASONS, Status, Tolerances
from jaxkin.kinematics.structure import structure_of
from jaxkin.model.mechanism import Mechanism
from jaxkin.runtime.binding.host import is_traced
from jaxkin.runtime.binding.samples import Output, Shared, over_samples
from jaxkin.runtime.program.control import nan_unless

# Starts are tried this many at a time. By default the search ends within these numbers of rounds,
_ROUND, _LEAST_ROUNDS, _MOST_ROUNDS = 2048, 4, 64
# as soon as every mode has been hit this often. One as rare is then missed once in e²⁰ searches.
_ENOUGH_HITS = 20
# With fewer hits than this for the rarest mode, others have likely had none.
_FEW_HITS = 3


class Assemblies(Motion):
    """A `Motion` of order 0 with one sample for each mode, the nearest to the reference first.

    `coordinates[k, 0]` serves as a `guess`.

    Attributes:
        hits: how many starts led to each mode. If the least is small, a mode may be missing.
        starts: how many were tried.
    """

    hits: Int[Array, " modes"] = eqx.field(kw_only=True)
    starts: int = eqx.field(kw_only=True, static=True)


class _Search(NamedTuple):
    """`features` gives the numbers, without units, by which samples count as different."""

    question: Question
    given: Given
    point: Any
    features: Callable[[Motion], np.ndarray]


def assemblies(
    mechanism: Mechanism,
    position: ArrayLike,
    frame: str | Sequence[str],
    *,
    starts: int | None = None,
) -> Assemblies:
    """The ways to put a mechanism together, one for each pose of `frame`. Not inside `jit`.

    Position limits exclude nothing: see `within_limits`. There may be no sample at all.

    Args:
        position: (active,), the active coordinates.
        frame: a name, or a sequence of names. Modes that move none of them count as one.
        starts: how many to try, rounded up to a multiple of 2,048. By default the search goes on
            until each mode has been hit 20 times, or for 131,072 starts.
    """
    inputs.check_mechanism(mechanism)
    frames, count = inputs.frame_indices(mechanism, frame), len(mechanism.active)
    layout = f"({count},), for {listing(mechanism.active)}"
    values = _one(real_array(position, "position", layout, (count,)), 1, "position", layout)
    question = Question(structure_of(mechanism.topology), frames, np.dtype(float))

    def poses(motion: Motion) -> np.ndarray:
        scaled = np.asarray(motion.pose)[..., :3, :] / np.array([1, 1, 1, mechanism.length_scale])
        return scaled.reshape(len(scaled), -1)

    return _search(mechanism, _Search(question, Given(values[None]), None, poses), starts)


def postures(
    mechanism: Mechanism,
    frame: str,
    target: ArrayLike,
    point: ArrayLike = (0, 0, 0),  # type: ignore[assignment]
    *,
    starts: int | None = None,
) -> Assemblies:
    """The inverse solutions, one for each set of active coordinates. Otherwise as `assemblies`.

    Args:
        target: (4, 4), a pose of `frame`; or (3,), a position in the world for its `point`.
    """
    inputs.check_mechanism(mechanism)
    layout = "(4, 4) for a pose, or (3,) for a point"
    wanted = real_array(target, "target", layout, ())
    offset = _one(real_array(point, "point", "(3,)", (3,)), 1, "point", "(3,)")
    if wanted.shape not in ((3,), (4, 4)):
        raise JaxkinError(f"target must have the shape {layout}, not {wanted.shape}")
    known, is_pose = _one(wanted, wanted.ndim, "target", layout), wanted.ndim == 2
    if is_pose and offset.any():
        raise JaxkinError("point goes with a target of shape (3,): a pose is that of the frame")
    if is_pose and not is_rigid(known.tolist()):
        raise JaxkinError(f"target is no pose: {REASONS[Status.NOT_A_POSE]}")
    index = index_of(frame, mechanism.frames, "frame")
    goal = goal_of(mechanism, index, None if is_pose else offset)
    structure = structure_of(mechanism.topology, goal)
    if structure.redundancy:
        raise JaxkinError(
            f"the postures cannot be listed: this target fixes {goal.freedoms} freedoms of the "
            f"{goal.freedoms + structure.redundancy} that move {frame!r}, so they form a "
            "continuum. `inverse` finds one of them"
        )
    given = Given(np.zeros((0, 6), known.dtype), known) if is_pose else Given(known[None])
    modes = Modes(mechanism, structure)
    question = Question(structure, index, np.dtype(float))
    return _search(mechanism, _Search(question, given, offset, modes.active_features), starts)


def _one(array: Any, axes: int, name: str, layout: str) -> np.ndarray:
    if isinstance(array, jax.core.Tracer):
        raise JaxkinError(f"the search needs the values of {name}: call it outside jit and vmap")
    if array.ndim != axes:
        raise JaxkinError(f"{name} must have the shape {layout}, not {array.shape}")
    if not np.isfinite(array).all():
        raise JaxkinError(f"{name} holds NaN or infinity")
    return np.asarray(array)


def _close_from(
    question: Question, values: Any, given: Given, mechanism: Any, point: Any
) -> Output:
    """All coordinates, of which the unknowns have moved; or NaN if the equations stay open."""
    equations = with_targets(equations_of(question, mechanism, point), given)
    end, limit = descend(equations, dict(enumerate(values)), {}), Tolerances.of(question.dtype)
    closed = (end.change <= limit.step) & (end.opening < limit.gap)
    return Output(nan_unless(closed, list(end.values.values())), (len(values),))


@functools.partial(jax.jit, static_argnums=0)
def _close(
    question: Question, mechanism: Mechanism, values: Array, given: Given, point: Any
) -> Motion:
    batch, shared = values.shape[:-1], (Shared(given), Shared(mechanism), Shared(point))
    if question.structure.unknown:
        values = over_samples(_close_from, question, batch, values, *shared)
    each = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, batch + leaf.shape), given)
    return motion_of(question, each, mechanism, Starts(values[:, None]), point, timed=False).motion


def _rounds(starts: int | None) -> tuple[int, int]:
    if starts is None:
        return _LEAST_ROUNDS, _MOST_ROUNDS
    if not isinstance(starts, int | np.integer) or starts < 1:
        raise JaxkinError(f"starts must be a positive whole number, not {starts!r}")
    return (-(-int(starts) // _ROUND),) * 2


def _search(mechanism: Mechanism, search: _Search, starts: int | None) -> Assemblies:
    """It runs in float64, for float32 cannot tell close modes apart."""
    if is_traced(mechanism):
        raise JaxkinError("the search needs the mechanism's values: call it outside jit and grad")
    (least, most), structure = _rounds(starts), search.question.structure
    modes, singular = Modes(mechanism, structure), 0
    base = np.array(mechanism.reference, float)
    if not structure.goal:
        base[list(mechanism.topology.active)] = search.given.jet[0]
    with jax.enable_x64(True):
        arguments = cast(mechanism, float), *jax.tree.map(np.float64, (search.given, search.point))

        def close(values: np.ndarray) -> Motion:
            found = _close(search.question, arguments[0], values, *arguments[1:])
            return jax.tree.map(np.asarray, found)

        for done in range(1, most + 1):
            motion = close(modes.draw(base, _ROUND))
            singular += np.isinf(motion.condition).sum()
            modes.add(motion, search.features(motion))
            if done >= least and (modes.hits.size and modes.hits.min() >= _ENOUGH_HITS):
                break
            if modes.overflowing:
                break
        values, hits = modes.in_order()
        motion = close(np.concatenate([values, np.tile(base, (_ROUND - len(values), 1))]))
    _warn(modes, int(singular), done * _ROUND)
    dtype = search.given.jet.dtype

    def result(leaf: np.ndarray) -> Array:
        return jnp.asarray(leaf[: len(hits)], dtype if leaf.dtype.kind == "f" else leaf.dtype)

    found = jax.tree.map(result, motion)
    return Assemblies(**vars(found), hits=jnp.asarray(hits, np.int32), starts=done * _ROUND)


def _warn(modes: Modes, singular: int, starts: int) -> None:
    problems = []
    if modes.overflowing:
        problems.append(f"the search stopped at {len(modes.hits)} modes: ask for fewer frames")
    elif modes.hits.size and modes.hits.min() < _FEW_HITS:
        problems.append(
            f"only {modes.hits.min()} of {starts} starts led to the rarest mode, so others may be "
            "missing: try more `starts`"
        )
    if singular:
        problems.append(
            f"{singular} of {starts} starts closed at a singular configuration, which is not listed"
        )
    for problem in problems:
        warnings.warn(problem, stacklevel=4)
