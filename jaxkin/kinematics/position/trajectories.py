"""The positions along trajectories, where each sample continues the last one that succeeded.

One trajectory alone would keep one vector lane busy. So a long one is cut into pieces, which are
tracked side by side. Where each piece begins is guessed, by tracking from cut to cut and leaving
out the samples between. A piece is kept only if the one before it really ends there. Otherwise it
is tracked again, so a wrong guess costs time and changes no result.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxkin.algebra.norms import largest
from jaxkin.kinematics.position.continuation import Kinds
from jaxkin.kinematics.position.starts import Tracking
from jaxkin.kinematics.sample import Given, Question
from jaxkin.kinematics.status import Tolerances
from jaxkin.runtime.binding.samples import Output, Shared, anywhere, over_samples
from jaxkin.runtime.program.control import repeated
from jaxkin.runtime.program.recording import Scalar
from jaxkin.runtime.program.scalars import nearest_whole

Follow = Callable[[Array, Given], Array]
"""From a batch of `Tracking` rows, and samples with an axis of time, to the row after each."""

# So many trajectories fill the widest vectors of float64 by themselves.
_ENOUGH_TRAJECTORIES = 8
# Pieces come in sets that leave no lane idle. Less than one set is not worth compiling for.
_PIECES_OF_A_SET = 16
# A guess costs as much as ten samples of a piece. Longer pieces are guessed wrongly more often.
_SHORTEST_PIECE = 64


def in_pieces(
    question: Question, follow: Follow, first: Array, given: Given, length_scale: Array
) -> Array:
    """What `follow(first, given)` gives, to rounding."""
    batch, axis = first.shape[:-1], first.ndim - 1
    trajectories, samples = math.prod(batch), given.jet.shape[axis]
    pieces = samples // (_PIECES_OF_A_SET * _SHORTEST_PIECE) * _PIECES_OF_A_SET
    unknown = jax.export.is_symbolic_dim(trajectories * samples)
    if unknown or not 0 < trajectories < _ENOUGH_TRAJECTORIES or not pieces:
        return follow(first, given)
    length = -(-samples // pieces)
    cuts, within = jnp.arange(pieces) * length, jnp.arange(length)

    def at(times: Array) -> Given:
        """The first and the last sample stand in for those beyond the ends."""
        return jax.tree.map(lambda leaf: jnp.take(leaf, times, axis, mode="clip"), given)

    def join(last: Array, piece: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        cut, guess, rows = piece
        right, turns = over_samples(_seam, question, batch, last, guess, Shared(length_scale))
        kept = rows + turns[..., None, :]
        rows = jax.lax.cond(
            anywhere(~right),
            lambda: jnp.where(right[..., None, None], kept, follow(last, at(cut + within))),
            lambda: kept,
        )
        return rows[..., -1, :], rows

    guesses = follow(first, at(cuts - 1))
    rows = follow(guesses, at(cuts[:, None] + within))
    each = cuts, jnp.moveaxis(guesses, axis, 0), jnp.moveaxis(rows, axis, 0)
    rows = jnp.moveaxis(jax.lax.scan(join, guesses[..., 0, :], each)[1], 0, axis)
    return rows.reshape(*batch, pieces * length, -1)[..., :samples, :]


@repeated
def _turns_between(first: Scalar, second: Scalar) -> Scalar:
    return math.tau * nearest_whole((first - second) * (1 / math.tau))


def _seam(question: Question, last: Any, guess: Any, length_scale: Any) -> tuple[Output, Output]:
    """Whether a guess was right but for whole turns of passive joints; and a row of those turns.

    A guess cannot know how often a joint went round, and nothing else depends on that.
    """
    structure = question.structure
    last, guess = Tracking.of(structure, last), Tracking.of(structure, guess)
    cranks = Kinds.of(structure).cranks.intersection(structure.unknown)
    turns, gaps = [], [*map(operator.sub, last.start, guess.start), last.begun - guess.begun]
    for coordinate, true, guessed in zip(
        structure.involved, last.values, guess.values, strict=True
    ):
        turns.append(_turns_between(true, guessed) if coordinate in cranks else 0.0)
        unit = length_scale if structure.topology.slides[coordinate] else 1.0
        gaps.append((true - guessed - turns[-1]) / unit)
    # Where two assembly modes are as near as this, the samples fail as singular.
    right = largest(gaps) < Tolerances.of(question.dtype).step
    shift = Tracking(turns, turns[: len(last.latest)], [0.0] * len(last.start), 0.0, 0.0, 0.0)
    return Output(right, (), bool), shift.row()
