"""From the wrench that a joint passes on, to the efforts of its coordinates."""

import operator
from collections.abc import Sequence
from typing import NamedTuple

from jaxkin.algebra.dual import Dual, DualVector
from jaxkin.algebra.jets import leibniz
from jaxkin.algebra.rotations import angular_velocity_jet, quaternion_jet, rate_axes_jet
from jaxkin.algebra.vectors import Vector
from jaxkin.kinematics.frames.geometry import Geometry
from jaxkin.kinematics.frames.links import Values, screws
from jaxkin.runtime.program.control import repeated
from jaxkin.runtime.program.recording import Scalar
from jaxkin.runtime.program.scalars import select


class Losses(NamedTuple):
    """Which of the model's joint forces are asked for. A rotor's inertia always counts."""

    damping: bool = False
    friction: bool = False
    springs: bool = False


_rate_axes_jet = repeated(rate_axes_jet)


@repeated
def _angular_velocity_jet(rotation_vector: Sequence[Vector]) -> list[Vector]:
    return angular_velocity_jet(*quaternion_jet(rotation_vector))


@repeated
def _of_screws(line: list[DualVector], wrench: list[DualVector], own: list[Dual]) -> list[Scalar]:
    """A line's dot product with a wrench is the force along it, plus ε the moment about it."""
    load = leibniz(DualVector.dot, line, wrench, len(wrench) - 1)
    return [(screw * load).dual for screw in own]


@repeated
def _of_ball(axes: list[list[Vector]], moments: list[Vector]) -> list[Scalar]:
    return [leibniz(Vector.dot, axis, moments, len(moments) - 1) for axis in axes]


@repeated
def _resistance(rates: Sequence[Scalar], rotor: Scalar, damping: Scalar, friction: Scalar) -> list:
    """The jet of the effort against one rate. Friction is zero at rest, and jumps there."""
    jet = [rotor * rates[n + 1] + damping * rates[n] for n in range(len(rates) - 1)]
    sign = select(rates[0] > 0.0, 1.0, select(rates[0] < 0.0, -1.0, 0.0))
    return [jet[0] + friction * sign, *jet[1:]]


class LoadedJoint:
    """A joint in motion, which gives its efforts order by order.

    Args:
        lines: the jet of each axis that its parent carries: one, or three for a ball.
    """

    def __init__(
        self,
        geometry: Geometry,
        index: int,
        lines: list[list[DualVector]],
        jet: Sequence[Values],
        losses: Losses,
    ) -> None:
        mechanism, joint = geometry.mechanism, geometry.topology.joints[index]
        self.lines, self.screws = lines, screws(geometry, index)
        values = [[row[coordinate] for row in jet] for coordinate in joint.coordinates]
        rates: Sequence[Sequence[Scalar]] = [own[1:] for own in values]
        self.ball_axes = None
        if joint.kind == "spherical":
            vector = [Vector(*row) for row in zip(*values, strict=True)]
            vector[0] = vector[0] - Vector(*(mechanism.zero[c] for c in joint.coordinates))
            self.ball_axes = _rate_axes_jet(vector[:-2])
            rates = list(zip(*_angular_velocity_jet(vector), strict=True))
        self.resistances, self.springs = [], []
        for c, own, rate in zip(joint.coordinates, values, rates, strict=True):
            damping = mechanism.damping[c] if losses.damping else 0.0
            friction = mechanism.friction[c] if losses.friction else 0.0
            stiffness = mechanism.stiffness[c] if losses.springs else 0.0
            self.resistances.append(
                _resistance(rate, mechanism.rotor_inertia[c], damping, friction)
            )
            stretch = [own[0] - mechanism.spring_rest[c], *own[1:-2]]
            self.springs.append([stiffness * row for row in stretch])

    def efforts(self, wrench: list[DualVector]) -> list[Scalar]:
        """The last derivative that the jet of the wrench from parent to child gives."""
        n = len(wrench) - 1
        if self.ball_axes is None:
            found = _of_screws(self.lines[0][: n + 1], wrench, self.screws)
            found = [effort + own[n] for effort, own in zip(found, self.resistances, strict=True)]
        else:
            moments = [self._ball_moment(wrench[: k + 1]) for k in range(n + 1)]
            found = _of_ball([axis[: n + 1] for axis in self.ball_axes], moments)
        return list(map(operator.add, found, (spring[n] for spring in self.springs)))

    def _ball_moment(self, wrench: list[DualVector]) -> Vector:
        """A ball resists its angular velocity, and not the rates of its rotation vector."""
        about = (_of_screws(line[: len(wrench)], wrench, [Dual(1.0)])[0] for line in self.lines)
        return Vector(*about) + Vector(*(own[len(wrench) - 1] for own in self.resistances))
