"""Hand the functions of one sample to the runtime, for independent samples or for trajectories."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxkin.kinematics.inputs import check_batches
from jaxkin.kinematics.motion import Motion
from jaxkin.kinematics.position.starts import IN_A_MODE, NOT_BEGUN, Starts, Tracking
from jaxkin.kinematics.position.trajectories import in_pieces
from jaxkin.kinematics.sample import Given, Question, motion_of_one, track_one
from jaxkin.model.mechanism import Mechanism
from jaxkin.runtime.binding.samples import Shared, along_time, over_samples


def _for_batch(starts: Starts, batch: tuple[int, ...], later: int = 0) -> Starts | Shared:
    """Starts as an argument for `batch`, of which they lack the last `later` axes."""
    lead = starts.values.ndim - 2
    if not lead:
        return Shared(starts)
    return jax.tree.map(
        lambda leaf: jnp.broadcast_to(
            jnp.expand_dims(leaf, range(lead, lead + later)), batch + leaf.shape[lead:]
        ),
        starts,
    )


def batch_and_starts(
    mechanism: Mechanism, guess: Array | None, dtype: Any, shapes: dict[str, tuple[int, ...]]
) -> tuple[tuple[int, ...], Starts | Shared]:
    """The batch axes of some arguments and a guess; and the guess or the reference, for those."""
    start = mechanism.reference.astype(dtype) if guess is None else guess
    batch = check_batches(shapes | {"guess": start.shape[:-1]})
    return batch, _for_batch(Starts(start[..., None, :]), batch)


class Tracked(NamedTuple):
    """A motion, with what it takes to go on from each of its samples.

    Attributes:
        values: those of `Located`; None for independent samples and for open chains.
        natural: each order's natural size, in the unit of `Motion.error`; None for open chains.
    """

    motion: Motion
    values: Any
    natural: Any


def _row(question: Question, values: Array, begun: float) -> Array:
    """The `Tracking` row from which a trajectory sets out."""
    zeros = [jnp.zeros_like(values[..., :1])] * (
        Tracking.width(question.structure) - values.shape[-1]
    )
    return jnp.concatenate([values, *zeros[1:], zeros[0] + begun], -1)


def _values(rows: Array) -> Array:
    return rows[..., :-3]


def _track(
    question: Question, given: Given, mechanism: Mechanism, starts: Starts, point: Array | None
) -> Array:
    """The `Tracking` row of each sample."""
    outer = given.jet.shape[:-3]
    values = starts.values[..., 0, np.array(question.structure.involved)]

    def follow(last: Array, given: Given) -> Array:
        batch = last.shape[:-1]
        fixed = Shared(mechanism), _for_batch(starts, batch, len(batch) - len(outer)), Shared(point)
        return along_time(track_one, question, batch, last, given, *fixed)

    first = _row(question, jnp.broadcast_to(values, outer + values.shape[-1:]), NOT_BEGUN)
    return in_pieces(question, follow, first, given, mechanism.length_scale)


def motion_of(
    question: Question,
    given: Given,
    mechanism: Mechanism,
    starts: Starts,
    point: Array | None,
    *,
    timed: bool,
) -> Tracked:
    """With `timed`, the last batch axis of `given` is time, which `starts` does not have."""
    batch, rows = given.jet.shape[:-2], None
    if timed and question.structure.unknown:
        rows = _track(question, *jax.lax.stop_gradient((given, mechanism, starts, point)))
    arguments = given, Shared(mechanism), _for_batch(starts, batch, timed), Shared(point), rows
    motion, natural = over_samples(motion_of_one, question, batch, *arguments)
    return Tracked(motion, None if rows is None else _values(rows), natural)


def continued(question: Question, given: Given, mechanism: Mechanism, values: Array) -> Tracked:
    """One more sample of each trajectory, after one with the `Located.values`."""
    batch, last = given.jet.shape[:-2], _row(question, values, IN_A_MODE)
    shared = Shared(mechanism), Shared(Starts(mechanism.reference[None])), Shared(None)
    _, rows = over_samples(
        track_one, question, batch, *jax.lax.stop_gradient((last, given, *shared))
    )
    motion, natural = over_samples(motion_of_one, question, batch, given, *shared, rows)
    return Tracked(motion, _values(rows), natural)
