"""Inverse kinematics: the closure recurrence, with one more closure and another partition."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jaxkin.algebra.arrays import real_array
from jaxkin.errors import JaxkinError, index_of
from jaxkin.kinematics import inputs
from jaxkin.kinematics.batches import motion_of
from jaxkin.kinematics.closure.equations import linearise
from jaxkin.kinematics.frames.geometry import cast
from jaxkin.kinematics.motion import Motion
from jaxkin.kinematics.position.starts import Starts
from jaxkin.kinematics.sample import Given, Question, equations_of
from jaxkin.kinematics.structure import Goal, Structure, structure_of
from jaxkin.model.mechanism import Mechanism
from jaxkin.runtime.binding.host import is_traced
from jaxkin.runtime.binding.samples import Output, Shared, over_samples

# How far the starts for an open chain stray from its reference, in radians.
_SPREADS = np.array([0.0, 0.3, 0.6, 1.0, 1.5, 2.0, *[np.pi] * 26])


def inverse(
    mechanism: Mechanism,
    frame: str,
    pose: ArrayLike,
    twist: ArrayLike,
    guess: ArrayLike | None = None,
    *,
    track: bool = False,
) -> Motion:
    """The jets of all coordinates that give `frame` a pose and a twist jet.

    Args:
        pose: (..., 4, 4), world from frame.
        twist: (..., order, 6), as `Motion.twist` or from `twist_jet`.
        guess: (..., coordinates), from where the frame is led to its target. It picks the
            solution. A redundant mechanism does not move along the self-motions that it has
            there. Without it the start is `mechanism.reference`, and an open chain that does
            not arrive from there tries other starts.
        track: the last batch axis is time, and each sample continues the last that succeeded.
            `guess` then has no such axis.
    """
    goal = goal_of(mechanism, frame, None)
    matrix = real_array(pose, "pose", "(..., 4, 4)", (4, 4))
    jet = real_array(twist, "twist", "(..., order, 6)", (None, 6), matrix.dtype)
    inputs.check_order(jet.shape[-2], f"twist, of shape {jet.shape},")
    start = inputs.guess_array(mechanism, guess, jet.dtype)
    return _inverse(mechanism, Given(jet, matrix), None, start, goal, track)


def inverse_point(
    mechanism: Mechanism,
    frame: str,
    jet: ArrayLike,
    point: ArrayLike = (0, 0, 0),  # type: ignore[assignment]
    guess: ArrayLike | None = None,
    *,
    track: bool = False,
) -> Motion:
    """As `inverse`, from the motion of one point alone.

    Args:
        jet: (..., order + 1, 3), the point's position in the world and its time derivatives.
        point: (3,), where it is in the frame.
    """
    inputs.check_mechanism(mechanism)
    rows = real_array(jet, "jet", "(..., order + 1, 3)", (None, 3))
    inputs.check_order(rows.shape[-2] - 1, f"jet, of shape {rows.shape},")
    offset = real_array(point, "point", "(3,)", (3,), rows.dtype)
    if offset.ndim > 1:
        raise JaxkinError(f"point must have the shape (3,), not {offset.shape}: vmap over several")
    goal = goal_of(mechanism, frame, point)
    start = inputs.guess_array(mechanism, guess, rows.dtype)
    return _inverse(mechanism, Given(rows), offset, start, goal, track)


def goal_of(mechanism: Mechanism, frame: str, point: Any) -> Goal:
    """To place a `point` of the frame or, for None, the whole frame."""
    inputs.check_mechanism(mechanism)
    index = index_of(frame, mechanism.frames, "frame")
    freedom = mechanism.topology.frame_freedoms[index]
    if point is None:
        goal = Goal(index, "pose", freedom.pose)
    else:
        known = not is_traced(point)
        goal = Goal(
            index, "point", freedom.origin if known and not np.any(point) else freedom.point
        )
    if not goal.freedoms:
        what = "frame" if point is None else "point of the frame"
        raise JaxkinError(f"no active coordinate moves the {what} {frame!r}")
    return goal


def scattered_starts(
    structure: Structure, mechanism: Mechanism
) -> Float[Array, "tries coordinates"]:
    """The reference, then fixed draws around it, within the limits."""
    slides = np.array(structure.topology.slides, bool)
    turning = np.isin(np.arange(len(slides)), structure.unknown) & ~slides
    reference, (lower, upper) = mechanism.reference, mechanism.position_limits.T
    spread = jnp.asarray(_SPREADS[:, None], reference.dtype)
    centre = jnp.clip(reference, lower, upper)
    lower, upper = (jnp.maximum(lower, centre - spread), jnp.minimum(upper, centre + spread))
    draws = np.random.default_rng(0).random(lower.shape).astype(reference.dtype)
    return jnp.where(turning & (spread > 0), lower + draws * (upper - lower), reference)


def dense_passive_block(question: Question, values: Any, mechanism: Any, point: Any) -> Output:
    """The columns of H that belong to the unknowns, with their zeros, for one sample."""
    matrix = linearise(equations_of(question, mechanism, point), values).matrix
    unknown = question.structure.unknown
    dense = [[row.get(coordinate, 0.0) for coordinate in unknown] for row in matrix]
    return Output(dense, (len(matrix), len(unknown)))


def _basis(question: Question, mechanism: Mechanism, values: Array, point: Array | None) -> Array:
    """Unit directions at right angles to all self-motions: those that leave the goal at rest."""
    rank = len(question.structure.unknown) - question.structure.redundancy
    values, point = jax.tree.map(lambda x: jnp.where(jnp.isfinite(x), x, 0), (values, point))
    shared = Shared(mechanism), Shared(point)
    matrix = over_samples(dense_passive_block, question, values.shape[:-1], values, *shared)
    fixed = jax.lax.stop_gradient(matrix)
    left, sizes, right = jnp.linalg.svd(fixed, full_matrices=False)
    # These are fixed combinations of the matrix's rows, and so are differentiated with it.
    weights = left[..., :rank] / jnp.maximum(sizes[..., None, :rank], jnp.finfo(sizes.dtype).eps)
    return right[..., :rank, :] + jnp.matmul(weights.mT, matrix - fixed, precision="highest")


@functools.partial(jax.jit, static_argnums=(4, 5))
def _inverse(
    mechanism: Mechanism,
    given: Given,
    point: Array | None,
    guess: Array | None,
    goal: Goal,
    timed: bool,
) -> Motion:
    mechanism, structure = cast(mechanism, given.jet.dtype), structure_of(mechanism.topology, goal)
    question = Question(structure, goal.frame, given.jet.dtype)
    shapes = {"the jet": given.jet.shape[:-2]}
    if given.pose is not None:
        shapes = {"pose": given.pose.shape[:-2], "twist": given.jet.shape[:-2]}
    if timed and not inputs.check_batches(shapes):
        raise JaxkinError("track=True needs a time axis, as the last of the leading axes")
    if guess is not None:
        shapes["guess"] = guess.shape[:-1] + (1,) * timed
        values = guess[..., None, :]
    elif structure.loops[1:]:
        values = mechanism.reference[None]
    else:
        values = scattered_starts(structure, mechanism)
    batch = inputs.check_batches(shapes)
    given = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, batch + leaf.shape[-2:]), given)
    basis = _basis(question, mechanism, values, point) if structure.redundancy else None
    return motion_of(question, given, mechanism, Starts(values, basis), point, timed=timed).motion
