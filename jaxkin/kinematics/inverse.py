"""Inverse kinematics: the closure recurrence, with more closures and another partition."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jaxkin.algebra.arrays import real_array
from jaxkin.errors import JaxkinError
from jaxkin.kinematics import inputs
from jaxkin.kinematics.batches import motion_of
from jaxkin.kinematics.frames.geometry import cast
from jaxkin.kinematics.motion import Motion
from jaxkin.kinematics.position.starts import Starts
from jaxkin.kinematics.sample import Given, Question
from jaxkin.kinematics.structure import Goal, Structure, structure_of
from jaxkin.model.freedoms import freedoms_together
from jaxkin.model.mechanism import Mechanism
from jaxkin.runtime.binding.host import is_traced

# How far the starts for an open chain stray from its reference, in radians.
_SPREADS = np.array([0.0, 0.3, 0.6, 1.0, 1.5, 2.0, *[np.pi] * 26])


def inverse(
    mechanism: Mechanism,
    frame: str | Sequence[str],
    pose: ArrayLike,
    twist: ArrayLike,
    guess: ArrayLike | None = None,
    *,
    track: bool = False,
) -> Motion:
    """The jets of all coordinates that give `frame` a pose and a twist jet.

    Args:
        frame: a name, or a sequence of them. A sequence adds one axis after the batch axes to
            `pose` and `twist`, as it does in the results of `forward`.
        pose: (..., 4, 4), world from frame.
        twist: (..., order, 6), as `Motion.twist` or from `twist_jet`.
        guess: (..., coordinates), from where the frame is led to its target. It picks the
            solution. A redundant mechanism does not move along the self-motions that it has
            there. Without it, a closed mechanism starts from `mechanism.reference`, and an open
            chain searches for a posture within its position limits.
        track: the last batch axis is time, and each sample continues the last that succeeded.
            `guess` then has no such axis.
    """
    frames = _frames(mechanism, frame)
    each = _frames_axis(frames)
    matrix = real_array(pose, "pose", f"(..., {_words(each)}4, 4)", (*each, 4, 4))
    jet = real_array(twist, "twist", "(..., order, 6)", (None, 6), matrix.dtype)
    inputs.check_order(jet.shape[-2], f"twist, of shape {jet.shape},")
    start = inputs.guess_array(mechanism, guess, jet.dtype)
    goal = goal_of(mechanism, frames, None)
    return _inverse(mechanism, Given(jet, matrix), None, start, frames, goal, track)


def inverse_point(
    mechanism: Mechanism,
    frame: str | Sequence[str],
    jet: ArrayLike,
    point: ArrayLike = (0, 0, 0),  # type: ignore[assignment]
    guess: ArrayLike | None = None,
    *,
    track: bool = False,
) -> Motion:
    """As `inverse`, from the motion of one point of each frame alone.

    Args:
        jet: (..., order + 1, 3), the point's position in the world and its time derivatives.
        point: (3,), where it is in the frame. For a sequence of frames it may be (frames, 3).
    """
    frames = _frames(mechanism, frame)
    each = _frames_axis(frames)
    rows = real_array(jet, "jet", f"(..., {_words(each)}order + 1, 3)", (*each, None, 3))
    inputs.check_order(rows.shape[-2] - 1, f"jet, of shape {rows.shape},")
    offset = real_array(point, "point", "(3,)", (3,), rows.dtype)
    if offset.shape[:-1] not in ((), each):
        layout = "(3,)" + f" or {(*each, 3)}" * len(each)
        raise JaxkinError(
            f"point must have the shape {layout}, not {offset.shape}: vmap over several"
        )
    start = inputs.guess_array(mechanism, guess, rows.dtype)
    goal = goal_of(mechanism, frames, point)
    return _inverse(mechanism, Given(rows), offset, start, frames, goal, track)


def _frames(mechanism: Mechanism, frame: str | Sequence[str]) -> inputs.Frames:
    inputs.check_mechanism(mechanism)
    if (frames := inputs.frame_indices(mechanism, frame)) == ():
        raise JaxkinError("an inverse needs at least one frame")
    return frames


def _frames_axis(frames: inputs.Frames) -> tuple[int, ...]:
    return () if isinstance(frames, int) else (len(frames),)


def _words(frames_axis: tuple[int, ...]) -> str:
    return "".join(f"{count} frames, " for count in frames_axis)


def goal_of(mechanism: Mechanism, frames: inputs.Frames, point: Any) -> Goal:
    """To place a `point` of each frame or, for None, the whole frames."""
    topology, frames = mechanism.topology, (frames,) if isinstance(frames, int) else frames
    points = None
    if point is not None:
        # A traced point is taken to be in general position.
        general = np.random.default_rng(0).random((len(frames), 3)) if is_traced(point) else point
        points = np.broadcast_to(np.nan_to_num(np.asarray(general, float)), (len(frames), 3))
    freedoms = 0
    for place, frame in enumerate(frames):
        own = topology.frame_freedoms[frame]
        freedoms = own.pose if points is None else own.point if points[place].any() else own.origin
        if not freedoms:
            what = "frame" if point is None else "point of the frame"
            raise JaxkinError(f"no active coordinate moves the {what} {topology.frames[frame]!r}")
    if len(frames) > 1:
        freedoms = freedoms_together(topology, frames, points)
    return Goal(frames, "pose" if point is None else "point", freedoms)


def starts_without_guess(
    structure: Structure, mechanism: Mechanism
) -> Float[Array, "tries coordinates"]:
    """The reference; and for an open chain, fixed draws around it within the limits."""
    if structure.topology.closures:
        return mechanism.reference[None]
    slides = np.array(structure.topology.slides, bool)
    unknown = np.isin(np.arange(len(slides)), structure.unknown)
    reference, (lower, upper) = mechanism.reference, mechanism.position_limits.T
    spread = jnp.asarray(_SPREADS[:, None], reference.dtype)
    centre = jnp.clip(reference, lower, upper)
    lower, upper = (jnp.maximum(lower, centre - spread), jnp.minimum(upper, centre + spread))
    draws = np.random.default_rng(0).random(lower.shape).astype(reference.dtype)
    fixed = jnp.where(unknown, reference, centre)
    return jnp.where(unknown & ~slides & (spread > 0), lower + draws * (upper - lower), fixed)


@functools.partial(jax.jit, static_argnums=(4, 5, 6))
def _inverse(
    mechanism: Mechanism,
    given: Given,
    point: Array | None,
    guess: Array | None,
    frames: inputs.Frames,
    goal: Goal,
    timed: bool,
) -> Motion:
    mechanism, structure = cast(mechanism, given.jet.dtype), structure_of(mechanism.topology, goal)
    question, each = Question(structure, frames, given.jet.dtype), _frames_axis(frames)
    shapes = {"the jet": given.jet.shape[:-2]}
    if given.pose is not None:
        shapes = {"pose": given.pose.shape[:-2], "twist": given.jet.shape[:-2]}
    if timed and len(inputs.check_batches(shapes)) == len(each):
        raise JaxkinError("track=True needs a time axis, as the last of the leading axes")
    if guess is None:
        values = starts_without_guess(structure, mechanism)
    else:
        shapes["guess"] = guess.shape[:-1] + (1,) * (timed + len(each))
        values = guess[..., None, :]
    lead = inputs.check_batches(shapes)

    def side_by_side(leaf: Array) -> Array:
        leaf = jnp.broadcast_to(leaf, lead + leaf.shape[-2:])
        return jnp.concatenate(jnp.unstack(leaf, axis=-3), -1) if each else leaf

    given = jax.tree.map(side_by_side, given)
    point = None if point is None else jnp.broadcast_to(point, (*each, 3)).ravel()
    return motion_of(question, given, mechanism, Starts(values), point, timed=timed).motion
