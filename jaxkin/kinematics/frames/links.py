"""One joint in motion: the input of every step along a chain."""

from collections.abc import Sequence
from typing import Any

from jaxkin.algebra.bell import cylindrical
from jaxkin.algebra.dual import Dual, DualTensor
from jaxkin.algebra.vectors import Vector, pytree
from jaxkin.kinematics.frames.geometry import Geometry
from jaxkin.runtime.program.control import repeated
from jaxkin.runtime.program.recording import Scalar
from jaxkin.runtime.program.scalars import cos, sin

Values = Any
"""A scalar for each coordinate, as a list, or as a dict for some of them."""


@pytree
class Link:
    """A constant offset, then a cylindrical block or a ball. What a joint lacks is zero.

    Attributes:
        cosine, sine, slide: of the dual angle θ̂ = θ + ε d of Eq. (2.5).
        rates: its derivatives.
        ball: the jet of the rotation vector, or None.
    """

    offset: DualTensor
    cosine: Scalar
    sine: Scalar
    slide: Scalar
    rates: list[Dual]
    ball: list[Vector] | None

    def block(self) -> DualTensor:
        """The parent's frame from this joint's, short of the ball."""
        return self.offset @ cylindrical(self.cosine, self.sine, self.slide)


def screws(geometry: Geometry, index: int) -> list[Dual]:
    """The turn and the slide about its axis that a unit of each of a joint's coordinates gives."""
    turn, slide = Dual(1.0), Dual(dual=1.0)
    match geometry.topology.joints[index].kind:
        case "revolute":
            return [turn]
        case "prismatic":
            return [slide]
        case "helical":
            return [Dual(1.0, geometry.mechanism.joint_pitch[index])]
        case "cylindrical":
            return [turn, slide]
    return [turn, turn, turn]


def dual_angle(geometry: Geometry, index: int, own: Sequence[Scalar]) -> Dual:
    """θ̂ from a joint's coordinates, or its derivative from theirs. Not for a ball."""
    first, *others = screws(geometry, index)
    return Dual(own[0], own[1]) if others else first * own[0]


@repeated
def _on_circle(angle: Scalar) -> tuple[Scalar, Scalar]:
    return cos(angle), sin(angle)


def links_of(geometry: Geometry, joints: Sequence[int], jet: Sequence[Values]) -> list[Link]:
    """Some joints, for a jet of the coordinates."""
    owned = [geometry.topology.joints[index].coordinates for index in joints]
    zero = geometry.mechanism.zero
    moved = [[jet[0][coordinate] - zero[coordinate] for coordinate in own] for own in owned]
    links = []
    for index, own, first in zip(joints, owned, moved, strict=True):
        rows = [first, *([row[coordinate] for coordinate in own] for row in jet[1:])]
        offset = geometry.links[index]
        if geometry.topology.joints[index].kind == "spherical":
            still = [Dual()] * (len(jet) - 1)
            links.append(Link(offset, 1.0, 0.0, 0.0, still, [Vector(*row) for row in rows]))
        else:
            angle, *rates = (dual_angle(geometry, index, row) for row in rows)
            links.append(Link(offset, *_on_circle(angle.real), angle.dual, rates, None))
    return links
