"""Forward kinematics: from the jets of the active coordinates to all others, and to frames."""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array

from jaxkin.kinematics.batches import Tracked, motion_of
from jaxkin.kinematics.frames.geometry import cast
from jaxkin.kinematics.inputs import Frames, active_jet, check_batches, frame_indices, guess_array
from jaxkin.kinematics.motion import Motion
from jaxkin.kinematics.orders.crossings import doubtful, through_crossings
from jaxkin.kinematics.position.starts import Starts
from jaxkin.kinematics.sample import Given, Question
from jaxkin.kinematics.structure import structure_of
from jaxkin.model.mechanism import Mechanism


def forward(
    mechanism: Mechanism, q: ArrayLike, frame: str | Sequence[str], guess: ArrayLike | None = None
) -> Motion:
    """The motion of every coordinate and of `frame`, for independent samples.

    Args:
        q: (..., order + 1, active), row n being the n-th time derivative.
        frame: a name from `mechanism.frames`, or a sequence of them, which may be empty.
        guess: (..., coordinates), a closed or nearly closed configuration. Each sample is reached
            from it along a straight line in the active coordinates, so it keeps that assembly
            mode. The default is `mechanism.reference`.
    """
    jet = active_jet(mechanism, q)
    start = guess_array(mechanism, guess, jet.dtype)
    return _forward(mechanism, jet, start, frame_indices(mechanism, frame))


def track(
    mechanism: Mechanism, q: ArrayLike, frame: str | Sequence[str], guess: ArrayLike | None = None
) -> Motion:
    """As `forward`, but along trajectories: each sample continues the last one that succeeded.

    Where two branches of the motion cross, as in a parallelogram's flat pose, it stays on the one
    by which it came, and gives that branch's jets.

    Args:
        q: (..., time, order + 1, active).
        guess: (..., coordinates), from where each trajectory's first sample is reached.
    """
    jet = active_jet(mechanism, q, timed=True)
    start = guess_array(mechanism, guess, jet.dtype)
    frames = frame_indices(mechanism, frame)
    tracked, any_doubt = _track(mechanism, jet, start, frames)
    # Outside `jit` the answer is known here, which spares most calls the mending's compilation.
    if any_doubt is None or not (isinstance(any_doubt, jax.core.Tracer) or any_doubt):
        return tracked.motion
    question = Question(structure_of(mechanism.topology), frames, jet.dtype)
    # `vmap` over a sharded axis cannot batch a constant in a loop unless that is on the mesh too.
    with jax.sharding.use_abstract_mesh(jax.typeof(tracked.values).sharding.mesh):
        return through_crossings(question, mechanism, jet, tracked)


@functools.partial(jax.jit, static_argnums=3)
def _forward(mechanism: Mechanism, jet: Array, guess: Array | None, frames: Frames) -> Motion:
    return _solve(mechanism, jet, guess, frames, timed=False).motion


@functools.partial(jax.jit, static_argnums=3)
def _track(
    mechanism: Mechanism, jet: Array, guess: Array | None, frames: Frames
) -> tuple[Tracked, Array | None]:
    """Also whether any sample may be near a crossing, or None if none can be."""
    tracked = _solve(mechanism, jet, guess, frames, timed=True)
    structure = structure_of(mechanism.topology)
    return tracked, doubtful(tracked).any() if structure.unknown and structure.driven else None


def _solve(
    mechanism: Mechanism, jet: Array, guess: Array | None, frames: Frames, *, timed: bool
) -> Tracked:
    mechanism = cast(mechanism, jet.dtype)
    start = mechanism.reference if guess is None else guess
    own = jet.ndim - 2 - timed
    batch = check_batches({"q": jet.shape[:own], "guess": start.shape[:-1]})
    given = Given(jnp.broadcast_to(jet, batch + jet.shape[own:]))
    question = Question(structure_of(mechanism.topology), frames, jet.dtype)
    starts = Starts(start.reshape(*start.shape[:-1], 1, start.shape[-1]))
    return motion_of(question, given, mechanism, starts, None, timed=timed)
