"""Straight lines with blended corners.

Within the distance r of a corner, at x past it, the path is the corner plus
incoming · (x - r R(x / r)) + outgoing · r R(x / r), where R is max(u, 0), rounded on [-1, 1].
So it is a polynomial on each line and on each half of a blend.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.polynomial import Polynomial

from jaxkin.algebra.jets import product_jet
from jaxkin.kinematics.targets import twist_jet
from jaxkin.planning.padding import running_sum
from jaxkin.planning.splines import Spline, advance, composed

# A line or a leg shorter than this share of the longest leg is none.
NO_LENGTH = 1e-12


class Course(eqx.Module):
    """A path over the place from 0 to 1, in the space of the user's waypoints.

    Attributes:
        spline: coordinates, or a point's place. For poses, further channels give the turn.
        places: where the waypoints are.
        turns: for blended poses, each span's quaternion at its corner, and the axes of two turns
            that follow it. The further channels are then their half angles. Without `turns` they
            are a quaternion. Its scalar comes last.
    """

    spline: Spline
    places: Float[Any, " waypoints"]
    posed: bool = eqx.field(static=True, default=False)
    turns: Float[Array, "spans 3 4"] | None = None

    def jets(self, span: Array, places: Array, order: int) -> Float[Array, "count N+1 channels"]:
        """By the place, on these spans. A pose is a place and a quaternion."""
        jets = advance(self.spline.jets[span], places - self.spline.knots[span], order)
        if self.turns is None:
            return jets
        turn = self.turns[span, :1] * np.eye(order + 1, 1)
        for axis in (1, 2):
            angle = jets[..., 2 + axis, None]
            phases = angle[:, :1] + np.arange(order + 1)[:, None] * np.pi / 2
            own = jnp.sin(phases) * self.turns[span, axis, None] + jnp.cos(phases) * np.eye(4)[3]
            rows = (list(x.swapaxes(0, 1)) for x in (turn, composed(own, angle)))
            turn = jnp.stack(product_jet(_product, *rows), axis=1)
        return jnp.concatenate([jets[..., :3], turn], axis=-1)

    def motion(self, span: Array, places: Array, order: int) -> tuple[Array, Array | None]:
        """The same as inverse kinematics takes it: a point's jets, or poses and their twists."""
        jets = self.jets(span, places, order)
        if not self.posed:
            return jets, None
        return twist_jet(jets[..., :3], quaternion=jnp.roll(jets[..., 3:], 1, -1))


def _product(left: Array, right: Array) -> Array:
    (u, a), (v, b) = (jnp.split(x, [3], axis=-1) for x in (left, right))
    return jnp.concatenate(
        [a * v + b * u + jnp.cross(u, v), a * b - jnp.sum(u * v, -1, keepdims=True)], -1
    )


def _length(vectors: Array) -> Array:
    """The norm, kept so far from zero that a direction and its slope are finite."""
    return jnp.sqrt(jnp.sum(vectors**2, axis=-1) + 1e-80)


def quaternions(rotations: Float[Array, "count 3 3"]) -> Float[Array, "count 4"]:
    """From the largest row of 4 q qᵀ, which is linear in the rotation."""
    trace, skew = jnp.trace(rotations, axis1=1, axis2=2)[:, None, None], rotations - rotations.mT
    axial = skew[:, [2, 0, 1], [1, 2, 0]][:, None]
    outer = jnp.block(
        [[rotations + rotations.mT + (1 - trace) * np.eye(3), axial.mT], [axial, 1 + trace]]
    )
    rows = outer[np.arange(len(outer)), jnp.argmax(jnp.diagonal(outer, 0, 1, 2), axis=1)]
    return rows / _length(rows)[:, None]


def blended_lines(corners: Array, radii: Array, order: int, lever: Array, closed: bool) -> Course:
    """Lines through vectors or poses, left `radii` before the corners, or at most halfway.

    Poses turn about a fixed axis on each line. A turn counts as long as its arc at `lever`. A
    `closed` path is blended at its first corner too, and starts in the middle of that blend.
    """
    posed = corners.ndim == 3
    points = corners[:, :3, 3] if posed else corners
    steps = jnp.diff(points, axis=0)
    lengths = _length(steps)
    if posed:
        rotations = quaternions(corners[:, :3, :3])
        turns = _product(rotations[:-1] * np.array([-1, -1, -1, 1]), rotations[1:])
        sines = _length(turns[:, :3])
        angles = jnp.arctan2(sines, jnp.abs(turns[:, 3]))
        axes = turns * np.array([1, 1, 1, 0]) / jnp.where(turns[:, 3] < 0, -sines, sines)[:, None]
        lengths = jnp.maximum(lengths, 2 * lever * angles)
    # Lines that go nowhere keep one leg.
    moving = (
        (lengths > jnp.maximum(NO_LENGTH * lengths.max(), 1e-30)).at[jnp.argmax(lengths)].set(True)
    )
    lengths = jnp.where(moving, jnp.where(lengths > 1e-30, lengths, 1.0), 0.0)
    distances, count = running_sum(lengths), moving.sum()
    total, index = distances[-1], jnp.arange(len(points))

    # Corner i starts leg i of those that move, and a repeated corner has the least of its radii.
    legs = jnp.nonzero(moving, size=len(moving))[0]
    radii = jax.ops.segment_min(
        jnp.minimum(radii, total), running_sum(moving.astype(int)), len(index)
    )
    ends = jnp.minimum(radii[0], radii[count]) * closed
    before, after = legs[(index - 1) % count], legs[index % count]
    radii = jnp.where((index == 0) | (index >= count), ends, radii)
    radii = jnp.minimum(radii, jnp.minimum(lengths[before], lengths[after]) / 2)
    starts = jnp.where(index < count, after, len(points) - 1)

    # Each leg has the second half of a blend, a line, and the first half of the next blend.
    leg, part = np.divmod(np.arange(3 * len(moving)), 3)
    corner, begins = jnp.minimum(leg, count - 1) + (part == 2), np.array([0.0, 1.0, -1.0])[part]
    outgoing = _ramp_jets(part, radii[corner], order)
    incoming = (-outgoing).at[:, 0].add(begins * radii[corner]).at[:, 1].add(1.0)

    def along(changes: Array) -> list[Array]:
        sides = (incoming, before[corner]), (outgoing, after[corner])
        return [
            share[..., None] * (changes[own] / lengths[own, None])[:, None] for share, own in sides
        ]

    jets = jnp.add(*along(steps)).at[:, 0].add(points[starts[corner]])
    own = None
    if posed:
        jets = jnp.concatenate([jets, *along(angles[:, None])], axis=2)
        own = jnp.stack([rotations[starts], axes[before], axes[after]], axis=1)[corner]
    knots = jnp.where(leg < count, distances[starts[corner]] + begins * radii[corner], total)
    # Where two blends meet, rounding may leave the line between them a width of either sign.
    following = jnp.append(knots[1:], total)
    knots = jnp.where(following - knots < NO_LENGTH * lengths.max() * (part == 1), following, knots)
    spline = Spline(
        jnp.append(knots, total) / total, jets * total ** np.arange(jets.shape[1])[:, None]
    )
    return Course(spline, distances / total, posed, own)


def _ramp_jets(part: np.ndarray, radii: Array, order: int) -> Array:
    """The jets of r R(x / r) at x = 0, r or -r. R has more than `order` continuous derivatives."""
    bump = Polynomial([1, 0, -1]) ** max(order, 3)
    ramp = (bump / bump.integ(lbnd=-1)(1)).integ(2, lbnd=-1)
    orders = np.arange(ramp.degree() + 1)
    jets = np.stack([ramp.deriv(n)(np.array([0.0, 1.0, -1.0])) for n in orders], axis=1)
    jets[1], jets[2, : max(order, 3) + 2] = orders < 2, 0.0
    scales = jnp.where(radii > 0, radii, 1.0)[:, None] ** (1.0 - orders)
    return jets[part] * scales.at[:, 0].set(radii)
