"""One step of the Newton-Euler recursion: a joint, with the body that it moves.

Every jet is that of a dual vector's components in a body's own frame, where its inertia is
constant. With Q the child's pose in its parent, Eq. (3.3) gives Q⁽ʳ⁾ = Q ℬᵣ, and so

    (Q w)⁽ⁿ⁾ = Q Σᵣ C(n, r) ℬᵣ w⁽ⁿ⁻ʳ⁾        (Q⁻¹ u)⁽ⁿ⁾ = Σᵣ C(n, r) ℬᵣᵀ Q⁻¹ u⁽ⁿ⁻ʳ⁾

A body of twist W and momentum P needs the wrench P' + W × P. The jets grow by one order at a time:
`prepared` finds the terms that hold lower orders alone, and `outward` and `inward` add the rest.
"""

import dataclasses
import operator
from collections.abc import Sequence
from math import comb
from typing import Any, NamedTuple

from jaxkin.algebra.dual import Dual, DualTensor, DualVector
from jaxkin.algebra.jets import leibniz, total
from jaxkin.algebra.rotations import Turning, rate_axes_jet, rotation_jet
from jaxkin.algebra.vectors import Tensor, Vector, pytree
from jaxkin.dynamics.bodies import Inertia
from jaxkin.kinematics.frames.links import Link
from jaxkin.runtime.program.control import repeated
from jaxkin.runtime.program.recording import Scalar
from jaxkin.runtime.program.scalars import select

Jets = list[list[Any]]
"""One jet for each axis of a frame, or for each coordinate of a joint."""


class Losses(NamedTuple):
    """Which of the model's joint forces are asked for. A rotor's inertia always counts."""

    damping: bool = False
    friction: bool = False
    springs: bool = False


class Properties(NamedTuple):
    """Those of one coordinate. Up to the speed `still` it counts as at rest, without friction."""

    rotor: Scalar
    damping: Scalar
    friction: Scalar
    stiffness: Scalar
    rest: Scalar
    still: Scalar


@pytree
class MovingBody:
    """What is known of a joint and its child, through some order.

    Attributes:
        pose: Q.
        bell: the rows of ℬ₀, ℬ₁, ...: the jets of the parent's lines that are now the child's axes.
        screws: for each coordinate, the jet of the twist that a unit of its rate adds.
        speeds: likewise, of the speeds that rotors, damping and friction act on. They are the
            coordinates' own rates, but for a ball its angular velocity in the parent's axes.
        carried: Q⁻¹ times each row of the parent's twist.
        remainder, gyroscopic: the terms in lower orders, of the latest twist and wrench.
    """

    pose: DualTensor
    inertia: Inertia
    ball: Turning | None
    bell: Jets
    screws: Jets
    speeds: Jets
    carried: list[DualVector]
    twist: list[DualVector]
    momentum: list[DualVector]
    remainder: DualVector = DualVector()
    gyroscopic: DualVector = DualVector()


def extended(fixed: Jets, twist: Sequence[Any]) -> Jets:
    """One more derivative of lines or directions at rest, seen by a frame with this twist or ω."""
    return [[*jet, -leibniz(type(jet[0]).cross, twist, jet, len(jet) - 1)] for jet in fixed]


def _combined(columns: Sequence[Sequence[Any]], rates: Sequence[Sequence[Scalar]], n: int) -> Any:
    """Derivative n of a sum of columns, each times a rate."""
    return total(leibniz(operator.mul, *pair, n) for pair in zip(columns, rates, strict=True))


def _of_ball(ball: Turning) -> tuple[Jets, Jets]:
    """A ball's screws and speeds: the rows and the columns of its left Jacobian."""
    speeds = rate_axes_jet(ball)
    rows = [Tensor(*columns).transposed() for columns in zip(*speeds, strict=True)]
    return [list(map(DualVector, jet)) for jet in zip(*rows, strict=True)], speeds


@repeated
def placed(link: Link, screws: list[Dual], inertia: Inertia, order: int) -> MovingBody:
    """At a position, with room for `order` derivatives."""
    pose, ball = link.block(), link.ball and Turning.at(link.ball[0], order + 1)
    if ball:
        pose, columns = pose @ DualTensor(rotation_jet(ball.scalar, ball.vector)[0]), _of_ball(ball)
    else:
        own = [[DualVector.of(Dual(), Dual(), screw)] for screw in screws]
        columns = own, [[axis] for axis in Tensor()][: len(own)]
    bell = [[axis] for axis in DualTensor().axes()]
    return MovingBody(pose, inertia, ball or None, bell, *columns, [], [], [])


@repeated
def prepared(body: MovingBody, rates: Jets) -> MovingBody:
    """Ready for derivative n of the twist, given the n rows of `rates` that it has had."""
    n, ball = len(body.twist), body.ball
    if ball:
        ball = ball.extended(Vector(*(jet[-1] for jet in rates)))
        screws, speeds = _of_ball(ball)
    else:
        screws = [[*jet, DualVector()] for jet in body.screws]
        speeds = [[*jet, Vector()] for jet in body.speeds]
    bell = extended(body.bell, [_combined(screws, rates, r) for r in range(n)])
    remainder = total(
        rows[r] * comb(n, r) * component
        for r in range(1, n + 1)
        for rows, component in zip(bell, body.carried[n - r], strict=True)
    )
    gyroscopic = leibniz(DualVector.cross, body.twist, body.momentum, n - 1)
    lower = {"remainder": remainder, "gyroscopic": gyroscopic}
    return dataclasses.replace(body, ball=ball, bell=bell, screws=screws, speeds=speeds, **lower)


@repeated
def outward(body: MovingBody, rates: Jets, parent: DualVector) -> MovingBody:
    """With the last derivative of the twist that the `rates` give, from that of the parent."""
    n, back = len(rates[0]) - 1, body.pose.rotation.transposed()
    carried = DualVector(back @ parent.real, back @ parent.at(body.pose.position))
    twist = body.remainder + carried + _combined(body.screws, rates, n)
    return dataclasses.replace(
        body,
        carried=[*body.carried[:n], carried],
        twist=[*body.twist[:n], twist],
        momentum=[*body.momentum[:n], body.inertia @ twist],
    )


def sign_of(speed: Scalar, still: Scalar) -> Scalar:
    return select(speed > still, 1.0, select(speed < -still, -1.0, 0.0))


def _resistance(speed: Sequence[Scalar], own: Properties) -> list[Scalar]:
    """The jet of the effort against one speed. Friction is zero at rest, and jumps there."""
    jet = [own.rotor * speed[n + 1] + own.damping * speed[n] for n in range(len(speed) - 1)]
    return [jet[0] + own.friction * sign_of(speed[0], own.still), *jet[1:]]


@repeated
def inward(
    body: MovingBody,
    jets: Jets,
    properties: Sequence[Properties],
    lower: Sequence[DualVector],
    own: DualVector,
    parent: DualVector,
) -> tuple[DualVector, DualVector, list[Scalar]]:
    """The next derivative of the wrench from parent to child, after its `lower` ones.

    Args:
        jets: of the joint's coordinates.
        own, parent: the two bodies' sums so far, of all that they need beside P'.

    Returns that derivative, the parent's sum with it, and that derivative of the joint's efforts.
    """
    n, wrench = len(lower), [*lower, own + body.momentum[-1]]
    turned = DualVector.of(*(leibniz(DualVector.dot, rows, wrench, n) for rows in body.bell))
    speeds = [_combined(body.speeds, [jet[1:] for jet in jets], r) for r in range(n + 2)]
    resistances = list(map(_resistance, zip(*speeds, strict=True), properties))
    efforts = []
    for screw, speed, jet, spring in zip(body.screws, body.speeds, jets, properties, strict=True):
        shares = list(zip(*speed, strict=True))[: len(jets)]
        effort = leibniz(DualVector.dot, screw, wrench, n).dual + _combined(shares, resistances, n)
        efforts.append(effort + spring.stiffness * (jet[n] if n else jet[0] - spring.rest))
    return wrench[n], parent + body.pose @ turned, efforts
