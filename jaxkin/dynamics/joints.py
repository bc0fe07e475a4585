"""A joint in motion: it passes twists to its child, wrenches to its parent, and needs efforts.

Every jet is that of a dual vector's components in a body's own frame, where its inertia is
constant. With Q the child's pose in its parent, Eq. (3.3) gives Q⁽ʳ⁾ = Q ℬᵣ, and so

    (Q w)⁽ⁿ⁾ = Q Σᵣ C(n, r) ℬᵣ w⁽ⁿ⁻ʳ⁾        (Q⁻¹ u)⁽ⁿ⁾ = Σᵣ C(n, r) ℬᵣᵀ Q⁻¹ u⁽ⁿ⁻ʳ⁾

The jets grow by one order at a time. Their last row may be set again, which repeats none of the
work on the lower ones.
"""

import operator
from collections.abc import Sequence
from math import comb
from typing import Any, NamedTuple

from jaxkin.algebra.dual import Dual, DualTensor, DualVector
from jaxkin.algebra.jets import leibniz, total
from jaxkin.algebra.rotations import Turning, rate_axes_jet, rotation_jet
from jaxkin.algebra.vectors import Tensor, Vector
from jaxkin.kinematics.frames.geometry import Geometry
from jaxkin.kinematics.frames.links import Link, Values, links_of, screws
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


@repeated
def _next_rows(twist: Sequence[Any], fixed: Jets) -> list[Any]:
    return [-leibniz(type(jet[0]).cross, twist, jet, len(jet) - 1) for jet in fixed]


def extend_fixed(fixed: Jets, twist: Sequence[Any]) -> None:
    """Add a derivative to lines or directions at rest, seen by a frame with this twist or ω."""
    for jet, row in zip(fixed, _next_rows(twist[: len(fixed[0])], fixed), strict=True):
        jet.append(row)


@repeated
def _lower_terms_outward(bell: Jets, jet: Sequence[DualVector]) -> DualVector:
    """Σ C(n, r) ℬᵣᵀ u⁽ⁿ⁻ʳ⁾ from r = 1, for the rows of u below n."""
    n, found = len(jet), DualVector()
    for r in range(1, n + 1):
        for rows, component in zip(bell, jet[n - r], strict=True):
            found += rows[r] * comb(n, r) * component
    return found


@repeated
def _lower_terms_inward(bell: Jets, jet: Sequence[DualVector]) -> DualVector:
    """The same with ℬᵣ."""
    n = len(jet)
    terms = ([(rows[r] * comb(n, r)).dot(jet[n - r]) for r in range(1, n + 1)] for rows in bell)
    return DualVector.of(*(sum(own, Dual()) for own in terms))


@repeated
def _pose(link: Link, order: int) -> tuple[DualTensor, Turning | None]:
    if link.ball is None:
        return link.block(), None
    ball = Turning.at(link.ball[0], order)
    return link.block() @ DualTensor(rotation_jet(ball.scalar, ball.vector)[0]), ball


@repeated
def _turned_further(ball: Turning, derivative: Vector | None) -> tuple[Turning, Tensor]:
    """With the next derivative of the rotation vector, and that of its left Jacobian."""
    ball = ball if derivative is None else ball.extended(derivative)
    return ball, Tensor(*(jet[-1] for jet in rate_axes_jet(ball)))


@repeated
def _combined(columns: Jets, rates: Jets) -> Any:
    """The last derivative of a sum of vectors, each times a rate."""
    pairs = zip(columns, rates, strict=True)
    return total(leibniz(operator.mul, column, rate, len(rate) - 1) for column, rate in pairs)


@repeated
def _outward(
    pose: DualTensor, twist: DualVector, others: Sequence[DualVector]
) -> tuple[DualVector, DualVector]:
    back = pose.rotation.transposed()
    carried = DualVector(back @ twist.real, back @ twist.at(pose.position))
    return carried, total([*others, carried])


@repeated
def _inward(
    earlier: DualVector, pose: DualTensor, wrench: DualVector, lower: DualVector
) -> DualVector:
    return earlier + pose @ (wrench + lower)


@repeated
def power(screw: Sequence[DualVector], wrench: Sequence[DualVector]) -> Scalar:
    """The last derivative of the effort that a wrench takes along a screw."""
    return leibniz(DualVector.dot, screw, wrench, len(wrench) - 1).dual


@repeated
def _resistance(
    speed: Sequence[Scalar], rotor: Scalar, damping: Scalar, friction: Scalar, still: Scalar
) -> list[Scalar]:
    """The jet of the effort against one speed. Friction is zero at rest, and jumps there."""
    jet = [rotor * speed[n + 1] + damping * speed[n] for n in range(len(speed) - 1)]
    sign = select(speed[0] > still, 1.0, select(speed[0] < -still, -1.0, 0.0))
    return [jet[0] + friction * sign, *jet[1:]]


class MovingJoint:
    """Starts at a configuration, with room for `order` derivatives.

    Attributes:
        pose: Q.
        screws: for each coordinate, the jet of the twist that a unit of its rate adds.
        speeds: likewise, of the speeds that rotors, damping and friction act on. They are the
            coordinates' own rates, but for a ball its angular velocity before it turns.
        bell: the rows of ℬ₀, ℬ₁, ...: the jets of the parent's lines that are now the child's axes.
    """

    def __init__(self, geometry: Geometry, index: int, values: Values, order: int) -> None:
        self.geometry, self.coordinates = geometry, geometry.topology.joints[index].coordinates
        self.pose, self.ball = _pose(links_of(geometry, [index], [values])[0], order + 1)
        self.bell: Jets = [[axis] for axis in DualTensor().axes()]
        self.own = [DualVector.of(Dual(), Dual(), screw) for screw in screws(geometry, index)]
        self.screws: Jets = [[] for _ in self.coordinates]
        self.speeds: Jets = [[] for _ in self.coordinates]
        self.relative: list[DualVector] = []
        self.carried: list[DualVector] = []
        self.speed: list[Vector] = []
        self._extend_columns(None)

    def _extend_columns(self, derivative: Values) -> None:
        if self.ball:
            turn = derivative and Vector(*(derivative[c] for c in self.coordinates))
            self.ball, speeds = _turned_further(self.ball, turn)
            twists = list(map(DualVector, speeds.transposed()))
        elif derivative:
            twists, speeds = [DualVector()] * len(self.own), Tensor() * 0.0
        else:
            twists, speeds = self.own, Tensor()
        for screw, speed, *rows in zip(self.screws, self.speeds, twists, speeds, strict=False):
            screw.append(rows[0])
            speed.append(rows[1])

    def outward(self, jet: Sequence[Values], parent: DualVector) -> DualVector:
        """The last derivative of the child's twist that the jet gives, from the parent's."""
        n = len(jet) - 2
        if n == len(self.bell[0]):
            extend_fixed(self.bell, self.relative)
            self._extend_columns(jet[n])
        rates = [[row[c] for row in jet[1:]] for c in self.coordinates]
        self.relative[n:] = [_combined(self.screws, rates)]
        self.speed[n:] = [_combined(self.speeds, rates)]
        lower = _lower_terms_outward(self.bell, self.carried[:n])
        carried, twist = _outward(self.pose, parent, [lower, self.relative[n]])
        self.carried[n:] = [carried]
        return twist

    def inward(self, wrench: Sequence[DualVector], earlier: DualVector) -> DualVector:
        """Add the last derivative of a wrench on the child to a sum in the parent's frame."""
        bell = [rows[: len(wrench)] for rows in self.bell]
        return _inward(earlier, self.pose, wrench[-1], _lower_terms_inward(bell, wrench[:-1]))

    def efforts(
        self, jet: Sequence[Values], wrench: Sequence[DualVector], losses: Losses, still: Scalar
    ) -> list[Scalar]:
        """The last derivative of each effort, for the jet of the wrench from parent to child.

        Args:
            still: the speed, in radians, up to which the joint counts as at rest.
        """
        mechanism, n = self.geometry.mechanism, len(wrench) - 1
        resistances = [
            _resistance(
                speed,
                mechanism.rotor_inertia[c],
                mechanism.damping[c] if losses.damping else 0.0,
                mechanism.friction[c] if losses.friction else 0.0,
                still * self.geometry.units[c],
            )
            for c, speed in zip(self.coordinates, zip(*self.speed, strict=True), strict=False)
        ]
        found = []
        for c, screw, speed in zip(self.coordinates, self.screws, self.speeds, strict=True):
            shares = list(zip(*speed, strict=True))[: len(resistances)]
            effort = power(screw[: n + 1], wrench) + _combined(shares, resistances)
            stretch = jet[n][c] - (0.0 if n else mechanism.spring_rest[c])
            found.append(effort + (mechanism.stiffness[c] * stretch if losses.springs else 0.0))
        return found
