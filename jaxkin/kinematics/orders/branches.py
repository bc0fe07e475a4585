"""The jets of the branches, which grow by one order at a time.

By Eq. (7.4) a branch's twist has the derivative W⁽ⁿ⁾ = J q⁽ⁿ⁺¹⁾ + ρₙ, where ρₙ holds lower orders
alone. So each order takes two passes along the branches. `remainder` sums ρₙ, and once q⁽ⁿ⁺¹⁾ has
been solved for, `advance` adds J q⁽ⁿ⁺¹⁾. All that they find is kept for the next order. So order n
costs in proportion to n, and the whole jet to its square.
"""

import dataclasses
from collections.abc import Callable, Sequence
from math import comb

from jaxkin.algebra.dual import Dual, DualTensor, DualVector
from jaxkin.algebra.jets import leibniz, total
from jaxkin.algebra.rotations import Turning, angular_velocity
from jaxkin.algebra.vectors import Vector
from jaxkin.kinematics.closure import relations
from jaxkin.kinematics.closure.equations import Equations, Linearised, Placed, stretch
from jaxkin.kinematics.frames.links import Link, Values, dual_angle
from jaxkin.kinematics.frames.serial import Body
from jaxkin.model.topology import WORLD
from jaxkin.runtime.program.control import repeated
from jaxkin.runtime.program.recording import Scalar

_line = repeated(DualTensor.line)
_turning_at = repeated(Turning.at)


@repeated
def _add_remainder(
    earlier: DualVector,
    carrier: Sequence[DualVector],
    line: list[DualVector],
    rates: Sequence[Dual],
) -> tuple[DualVector, DualVector]:
    """Add one axis's terms of Eq. (7.3), Σₛ C(n, s) V⁽ˢ⁾ θ̂⁽ⁿ⁻ˢ⁺¹⁾ for s = 1 ... n. Also gives V⁽ⁿ⁾.

    The body that carries the axis V has the twist `carrier`, so V' = W × V.
    """
    n = len(line)
    line = [*line, leibniz(DualVector.cross, carrier, line, n - 1)]
    terms = (line[s] * (rates[n - s] * comb(n, s)) for s in range(1, n + 1))
    return total([earlier, *terms]), line[n]


@repeated
def _add_screw(earlier: DualVector, line: DualVector, rate: Dual) -> DualVector:
    return earlier + line * rate


@repeated
def _complete(
    carrier: DualVector, lines: Sequence[DualVector], rates: Sequence[Dual], remainder: DualVector
) -> tuple[DualVector, DualVector]:
    """J q⁽ⁿ⁺¹⁾ up to a joint, from that up to its carrier; and the twist's derivative."""
    leading = total([carrier, *map(DualVector.__mul__, lines, rates)])
    return leading, leading + remainder


@repeated
def _turn_further(turning: Turning, derivative: Vector) -> tuple[Turning, list[Dual]]:
    """A ball with its next derivative, and the next derivative of its angular velocity."""
    turning = turning.extended(derivative)
    rates = angular_velocity(turning.scalar, turning.vector, len(turning.half) - 2)
    return turning, list(map(Dual, rates))


@repeated
def _point_remainder(
    remainder: DualVector, angular: Sequence[Vector], points: Sequence[Vector]
) -> Vector:
    """The next derivative of x' = v + ω × x, with ρ in the place of the twist's last one."""
    jet = [*angular, remainder.real]
    return remainder.dual + leibniz(Vector.cross, jet, points, len(angular))


@repeated
def _add_velocity(earlier: Vector, twist: DualVector, point: Vector) -> Vector:
    return earlier + twist.at(point)


@repeated
def _difference(pair: Sequence[Vector], scale: Scalar) -> Vector:
    return (pair[0] - pair[1]) * scale


@dataclasses.dataclass
class _Joint:
    """All is in the frame of the branch's base.

    Attributes:
        lines, rates: for each axis that the parent carries, its jet and that of the rate about it.
        columns: the lines of the coordinates' own rates, which make up J.
        twist: the jet of the joint's body.
        remainder, leading: the parts ρₙ and J q⁽ⁿ⁺¹⁾ of the twist's latest derivative.
    """

    lines: list[list[DualVector]]
    rates: list[list[Dual]]
    columns: list[DualVector]
    ball: Turning | None = None
    twist: list[DualVector] = dataclasses.field(default_factory=list)
    remainder: DualVector = DualVector()
    leading: DualVector = DualVector()

    @staticmethod
    def of(placed: Placed, link: Link, order: int) -> "_Joint":
        origin = DualTensor(position=placed.pose.position)
        return _Joint(
            [[_line(origin, direction)] for direction in placed.carried],
            [[] for _ in placed.carried],
            [_line(origin, direction) for direction in placed.axes],
            _turning_at(link.ball[0], order) if link.ball else None,
        )


class Branches:
    """Starts at a configuration. Call `remainder` and `advance` in turn, `order` times."""

    def __init__(
        self, equations: Equations, closure: Linearised, values: Values, order: int
    ) -> None:
        self.equations, self.structure, self.jet = equations, equations.structure, [values]
        pairs = zip(closure.joints, closure.links, strict=True)
        self.joints = {place: _Joint.of(*pair, order) for place, pair in enumerate(pairs)}
        self.joints[WORLD] = _Joint([], [], [])
        self.points = [[list(end.points) for end in ends] for ends in closure.ends]

    def remainder(self) -> list[Scalar]:
        """gₙ, Eq. (7.5): the rows' next derivative, were that of every coordinate zero."""
        for place, (_, parent) in enumerate(self.structure.joints):
            joint, carrier = self.joints[place], self.joints[parent]
            joint.remainder = carrier.remainder
            if not joint.twist:
                continue
            for line, rates in zip(joint.lines, joint.rates, strict=True):
                joint.remainder, latest = _add_remainder(
                    joint.remainder, carrier.twist, line, rates
                )
                line.append(latest)
            if joint.ball:
                # Beside J φ⁽ⁿ⁺¹⁾, a ball's ω⁽ⁿ⁾ has terms in the lower derivatives of φ.
                lower = _turn_further(joint.ball, Vector())[1]
                for line, rate in zip(joint.lines, lower, strict=True):
                    joint.remainder = _add_screw(joint.remainder, line[0], rate)
        for tip, points in self._ends():
            angular = [row.real for row in tip.twist]
            points.append(_point_remainder(tip.remainder, angular, points))
        at_rest = dict.fromkeys(self.structure.involved, 0.0)
        return self._rows([*self.jet, at_rest], lambda tip: tip.remainder)

    def advance(self, derivative: Values) -> list[Scalar]:
        """Take the coordinates' next derivative. Returns that of the rows, which should be zero."""
        geometry = self.equations.geometry
        self.jet.append(derivative)
        self.joints[WORLD].twist.append(DualVector())
        for place, (index, parent) in enumerate(self.structure.joints):
            joint = self.joints[place]
            own = [derivative[c] for c in geometry.topology.joints[index].coordinates]
            if joint.ball:
                joint.ball, latest = _turn_further(joint.ball, Vector(*own))
                rates = list(map(Dual, own))
            else:
                latest = rates = [dual_angle(geometry, index, own)]
            for jet, rate in zip(joint.rates, latest, strict=True):
                jet.append(rate)
            carrier = self.joints[parent].leading
            joint.leading, twist = _complete(carrier, joint.columns, rates, joint.remainder)
            joint.twist.append(twist)
        for tip, points in self._ends():
            points[-1] = _add_velocity(points[-1], tip.leading, points[0])
        return self._rows(self.jet, lambda tip: tip.twist[-1])

    def bodies(self, closure: Linearised) -> dict[int, Body]:
        """By joint, the motions found on the branches whose base is the world."""
        topology, found = self.structure.topology, dict[int, Body]()
        in_world: set[int] = set()
        for place, (index, parent) in enumerate(self.structure.joints):
            if topology.joints[index].parent == WORLD or parent in in_world:
                in_world.add(place)
                found[index] = Body(closure.joints[place].pose, self.joints[place].twist)
        return found

    def _ends(self) -> list[tuple[_Joint, list[Vector]]]:
        """The last joint of each branch, and the jet of its attachment."""
        return [
            (self.joints[branch.tip], points)
            for loop, own in zip(self.structure.loops, self.points, strict=True)
            for branch, points in zip(loop.branches, own, strict=True)
        ]

    def _rows(
        self, jet: Sequence[Values], twist_of: Callable[[_Joint], DualVector]
    ) -> list[Scalar]:
        """The highest derivative of the rows, given that of the twist at each branch's tip."""
        equations, n = self.equations, len(jet) - 1
        rows: list[Scalar] = [0.0] * (self.structure.rows - len(equations.relations))
        targets = iter(equations.targets)
        for loop, own in zip(self.structure.loops, self.points, strict=True):
            if loop.kind == "distance":
                lengths = equations.distance(loop), equations.geometry.per_length
                rows[loop.rows[0]] = stretch(own[0], own[1], *lengths)
                continue
            tips = [self.joints[branch.tip] for branch in loop.branches]
            linear = [points[n] for points in own]
            angular = [twist_of(tip).real for tip in tips]
            if len(tips) == 1:
                target = next(targets)
                linear.append(target.points[n])
                angular += target.angular[n - 1 : n]
            values = [*_difference(linear, equations.geometry.per_length)]
            if loop.kind == "pose":
                values.extend(_difference(angular, 1.0))
            for row, value in zip(loop.rows, values, strict=True):
                rows[row] = value
        return rows + [relations.highest_derivative(own, jet) for own in equations.relations]
