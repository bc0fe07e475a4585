"""Hand the functions of one sample to the runtime, for independent samples or for trajectories."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxkin.kinematics.locating import Located, Starts
from jaxkin.kinematics.motion import Motion
from jaxkin.kinematics.sample import Given, Question, motion_of_one, track_one
from jaxkin.kinematics.status import Status
from jaxkin.model.mechanism import Mechanism
from jaxkin.runtime.samples import Shared, along_time, over_samples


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


def motion_of(
    question: Question,
    given: Given,
    mechanism: Mechanism,
    starts: Starts,
    point: Array | None,
    *,
    timed: bool,
) -> Motion:
    """With `timed`, the last batch axis of `given` is time, which `starts` does not have."""
    batch, structure, located = given.jet.shape[:-2], question.structure, None
    if timed and structure.unknown:
        outer, dtype = batch[:-1], question.dtype
        nothing = Located(
            jnp.zeros((*outer, len(structure.involved)), dtype),
            jnp.full(outer, Status.NOT_FINITE.value, dtype),
            jnp.zeros(outer, dtype),
        )
        fixed = given, Shared(mechanism), _for_batch(starts, outer), Shared(point)
        located = along_time(track_one, question, outer, nothing, *jax.lax.stop_gradient(fixed))
    arguments = given, Shared(mechanism), _for_batch(starts, batch, timed), Shared(point), located
    return over_samples(motion_of_one, question, batch, *arguments)
