"""True jets where two branches of the motion cross, as in a parallelogram's flat pose.

There the recurrence divides rounding by a vanishing σ at each order. Yet along one branch every
result is a smooth function of the active positions. So a sample is moved a little way to both
sides of the crossing, with its derivatives unchanged. The recurrence is precise there, and its
results are interpolated. Where they are not smooth, as at a toggle, the sample stays as it was.
"""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxkin.kinematics.batches import Tracked, continued
from jaxkin.kinematics.closure.passive import probes
from jaxkin.kinematics.frames.geometry import cast
from jaxkin.kinematics.motion import Motion
from jaxkin.kinematics.rounding.precision import WORST_SHARE
from jaxkin.kinematics.sample import Given, Question
from jaxkin.kinematics.status import Status, Tolerances
from jaxkin.model.mechanism import Mechanism
from jaxkin.runtime.binding.samples import anywhere

# Where the sample is moved to, in multiples of the nearest such place.
_NODES = np.concatenate([-np.arange(3.5, 0.9, -0.5), np.arange(1.0, 3.6, 0.5)])
# The nearest place is at most this far, in radians. A second try is this much nearer.
_MOST_RADIUS, _NEARER = 0.5, 1 / 3
# Low orders take the radius of this one. They would allow a smaller, but gain nothing by it.
_LEAST_ORDER = 4
# With several active coordinates, one direction might run along the crossing and not through it.
_DIRECTIONS = 3
# At a kink, interpolants of different degrees agree this much better than they are right.
_MARGIN = 30
# A result of the recurrence is trusted to this many times its estimated error.
_TRUST = 10


class _Sums(NamedTuple):
    """Sums over the nodes.

    Attributes:
        even, odd: by how much the coordinates differ from those of interpolants of lower degree.
    """

    coordinates: Array
    pose: Array
    twist: Array
    even: Array
    odd: Array
    error: Array
    residual: Array
    natural: Array


def _weights(used: slice) -> np.ndarray:
    """Each node's share in the value at zero of the polynomial through the nodes `used`."""
    weights, nodes = np.zeros(len(_NODES)), _NODES[used]
    weights[used] = [
        math.prod(other / (other - own) for other in nodes if other != own) for own in nodes
    ]
    return weights


def doubtful(tracked: Tracked) -> Array:
    """The samples that failed at a singularity, or have lost more than half of their digits."""
    motion = tracked.motion
    assert motion._error is not None
    share = float(np.finfo(motion.pose.dtype).eps) ** 0.4
    singular = (motion.status == Status.SINGULAR.value) | (motion.status == Status.RANK_LOSS.value)
    return singular | (motion._error > share * tracked.natural).any(-1)


def _steps(question: Question, order: int) -> np.ndarray:
    """To the nearest node, for each try in turn, in the active coordinates and without units."""
    # At the distance r from a crossing, order n has the error n! ε / rⁿ⁺¹. Half the digits will do.
    half = float(np.finfo(question.dtype).eps) ** 0.5
    n = max(order, _LEAST_ORDER)
    radius = min((math.factorial(n) * half) ** (1 / (n + 1)), _MOST_RADIUS)
    driven = np.isin(question.structure.topology.active, question.structure.driven)
    directions = np.array(probes(len(driven), _DIRECTIONS if driven.sum() > 1 else 1)) * driven
    directions /= np.abs(directions).max(1, keepdims=True)
    return np.concatenate([radius * directions, _NEARER * radius * directions])


def _interpolate(
    question: Question, mechanism: Mechanism, jet: Array, values: Array, step: Array, like: Tracked
) -> _Sums:
    """The nodes are tracked in turn from the closed `values`, and so stay on their branch."""
    whole = _weights(slice(None))
    table = np.stack(
        [_NODES, whole, whole - _weights(slice(1, -1)), whole - _weights(slice(1, None))]
    )
    shift = jnp.pad(step[None], [(0, jet.shape[-2] - 1), (0, 0)])

    def add_node(state: tuple[Array, _Sums], row: Array) -> tuple[tuple[Array, _Sums], None]:
        values, sums = state
        node, weight, even, odd = jnp.unstack(row)
        found = continued(question, Given(jet + node * shift), mechanism, values)
        motion = found.motion
        known = jnp.isfinite(motion.coordinates[..., 0])
        coordinates, pose, twist, residual = jax.tree.map(
            lambda part: jnp.where(jnp.isnan(part), 0, part),
            (motion.coordinates, motion.pose, motion.twist, motion.residual),
        )
        sums = _Sums(
            sums.coordinates + weight * coordinates,
            sums.pose + weight * pose,
            sums.twist + weight * twist,
            sums.even + even * coordinates,
            sums.odd + odd * coordinates,
            sums.error + jnp.where(known, jnp.abs(weight) * motion.error(), jnp.inf),
            sums.residual + jnp.abs(weight) * residual,
            sums.natural + found.natural / len(_NODES),
        )
        return (found.values, sums), None

    motion = like.motion
    shapes = motion.coordinates, motion.pose, motion.twist, *[motion.coordinates] * 2
    zeros = _Sums(*map(jnp.zeros_like, (*shapes, *[like.natural] * 3)))
    return jax.lax.scan(add_node, (values, zeros), jnp.asarray(table.T, jet.dtype))[0][1]


def _where(chosen: Array, then: Array, otherwise: Array, axis: int) -> Array:
    """`chosen` has the batch axes and perhaps one of orders, which lies at `axis` of the others."""
    batch = chosen.ndim - 1
    lined_up = jnp.expand_dims(chosen, [*range(batch, then.ndim + axis), then.ndim - 1])
    return jnp.where(lined_up, then, otherwise)


def _improved(mechanism: Mechanism, jet: Array, tracked: Tracked, sums: _Sums) -> Tracked:
    """Each order of a doubtful sample, from the interpolation if that is the more precise."""
    motion, active = tracked.motion, mechanism.topology.active
    assert motion._error is not None
    unevenness = jax.lax.stop_gradient(jnp.abs(sums.even) + jnp.abs(sums.odd)).max(-1)
    error = sums.error + _MARGIN * jnp.fmax(0, unevenness - sums.error)
    near = Tolerances.of(jet.dtype).near
    # Where branches only come close, the recurrence sees the bend that the nodes pass over.
    apart = jnp.abs(sums.coordinates - motion.coordinates).max(-1)
    contradicted = (apart > _TRUST * motion._error + error).any(-1)
    usable = doubtful(tracked) & ~contradicted & (error[..., 0] < near * sums.natural[..., 0])
    before = jnp.isfinite(motion.coordinates[..., 0])
    enough = usable[..., None] & (error <= WORST_SHARE * sums.natural)
    known = jnp.cumsum(~(before | enough), axis=-1) == 0
    taken = known & enough & (~before | (error < motion._error))

    columns = np.arange(len(mechanism.coordinates))
    places = np.array([active.index(column) if column in active else 0 for column in columns])
    exact = jnp.where(np.isin(columns, active), jet[..., places], sums.coordinates)
    coordinates = _where(taken, exact, motion.coordinates, -2)
    pose = jnp.where(np.arange(4)[:, None] < 3, sums.pose, jnp.eye(4, dtype=jet.dtype))
    status = jnp.where(known[..., -1], Status.OK.value, Status.IMPRECISE.value)
    position, (lower, upper) = coordinates[..., 0, :], mechanism.position_limits.T
    improved = dataclasses.replace(
        motion,
        coordinates=coordinates,
        pose=_where(taken[..., :1], pose, motion.pose, -2),
        twist=_where(taken[..., 1:], sums.twist, motion.twist, -2),
        status=jnp.where(taken.any(-1), status.astype(motion.status.dtype), motion.status),
        residual=jnp.where(taken, sums.residual, motion.residual),
        beyond_limits=(position < lower) | (position > upper),
        _error=jnp.where(taken, error, motion._error),
    )
    return Tracked(improved, tracked.values, jnp.where(taken, sums.natural, tracked.natural))


@functools.partial(jax.jit, static_argnums=0)
def through_crossings(
    question: Question, mechanism: Mechanism, jet: Array, tracked: Tracked
) -> Motion:
    """The motion of a trajectory, with its doubtful samples mended where that can be done."""
    mechanism, topology = cast(mechanism, jet.dtype), question.structure.topology
    slides = np.array(topology.slides)[list(topology.active)]
    steps = jnp.asarray(_steps(question, jet.shape[-2] - 1), jet.dtype)
    steps = steps * jnp.where(slides, jax.lax.stop_gradient(mechanism.length_scale), 1)[None]
    jet = jnp.broadcast_to(jet, tracked.values.shape[:-1] + jet.shape[-2:])

    # A gradient would otherwise set memory aside for all nodes, though most trajectories need none.
    @jax.checkpoint
    def attempt(tracked: Tracked, step: Array) -> tuple[Tracked, Any]:
        def mend() -> Tracked:
            sums = _interpolate(question, mechanism, jet, tracked.values, step, tracked)
            return _improved(mechanism, jet, tracked, sums)

        return jax.lax.cond(anywhere(doubtful(tracked)), mend, lambda: tracked), None

    return jax.lax.scan(attempt, tracked, steps)[0].motion
