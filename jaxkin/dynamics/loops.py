"""The forces λ in the closure rows, which carry what the passive coordinates cannot.

With τ the efforts that the open tree would need, τ - Hᵀ λ is zero at every passive coordinate.
Derivative n of that is again triangular, with the factorisation of Hₚ for all orders:

    Hₚᵀ λ⁽ⁿ⁾ = τₚ⁽ⁿ⁾ - (the terms of (Hₚᵀ λ)⁽ⁿ⁾ in lower orders of λ)
"""

import operator
from collections.abc import Sequence

from jaxkin.algebra.dual import DualVector
from jaxkin.algebra.jets import leibniz, point_jet
from jaxkin.algebra.least_squares import Row
from jaxkin.algebra.vectors import Vector
from jaxkin.dynamics.bodies import about_origin
from jaxkin.kinematics.closure import relations
from jaxkin.kinematics.closure.equations import Equations, linearise
from jaxkin.kinematics.closure.passive import PassiveBlock
from jaxkin.kinematics.frames.links import Values
from jaxkin.kinematics.frames.serial import Body
from jaxkin.model.topology import ClosureKind
from jaxkin.runtime.program.control import repeated
from jaxkin.runtime.program.recording import Scalar

_point_jet = repeated(point_jet)


@repeated
def _on_first_end(
    kind: ClosureKind, forces: list[list[Scalar]], ends: list[list[Vector]], distance: Scalar
) -> DualVector:
    """The last derivative of a closure's wrench, from the jet of its rows' forces."""
    n = len(forces) - 1
    if kind != "distance":
        linear = [Vector(*row[:3]) for row in forces]
        return about_origin(ends[0], linear, Vector(*forces[n][3:]), n)
    thrust, span = [row[0] / distance for row in forces], list(map(operator.sub, *ends))
    linear = [leibniz(operator.mul, thrust, span, k) for k in range(n + 1)]
    return about_origin(ends[0], linear, Vector(), n)


@repeated
def _product(first: Sequence[Scalar], second: Sequence[Scalar]) -> Scalar:
    return leibniz(operator.mul, first, second, len(first) - 1)


class ClosureForces:
    """For the equations of `whole_structure`, whose rows are in the world's axes.

    Attributes:
        jet: λ and its derivatives so far, in SI units.
    """

    def __init__(
        self, equations: Equations, jet: Sequence[Values], bodies: dict[int, Body]
    ) -> None:
        self.equations = equations
        self.jet: list[list[Scalar]] = []
        self.block = PassiveBlock.of(equations, linearise(equations, jet[0]))
        self.closures = equations.structure.topology.closures
        self.ends = [
            [
                _point_jet(bodies[joint].twist[:-2], end.points[0])
                for joint, end in zip(closure.joints, ends, strict=True)
            ]
            for closure, ends in zip(self.closures, self.block.closure.ends, strict=True)
        ]
        coefficients = relations.coefficients_of(equations.geometry)
        self.slopes = [
            relations.slope_jets(relations.relation_of(terms, coefficients), jet[:-2])
            for terms in equations.structure.relations
        ]
        self.per_row = [1 / unit for unit in equations.row_units()]

    def open_order(self) -> None:
        """Add the next derivative of λ, as zero for now."""
        self.jet.append([0.0] * len(self.per_row))

    def carry(self, efforts: Row) -> None:
        """Set that derivative, from the efforts that the coordinates would need without it."""
        units, unknown = self.equations.geometry.units, self.equations.structure.unknown
        weights = self.block.solve_transposed({c: efforts[c] * units[c] for c in unknown})
        self.jet[-1] = list(map(operator.mul, weights, self.per_row))

    def wrenches(self) -> list[tuple[int, DualVector]]:
        """The latest derivative of what the closures exert, each with the joint of its body."""
        found = []
        loops = zip(self.equations.structure.loops, self.closures, self.ends, strict=True)
        for loop, closure, ends in loops:
            forces = [[row[place] for place in loop.rows] for row in self.jet]
            points = [end[: len(forces)] for end in ends]
            wrench = _on_first_end(loop.kind, forces, points, self.equations.distance(loop))
            found += [(closure.joints[0], wrench), (closure.joints[1], -wrench)]
        return found

    def efforts(self) -> list[tuple[int, Scalar]]:
        """The same for couplings and idle rules, each with the coordinate that it acts on."""
        first, count = len(self.per_row) - len(self.slopes), len(self.jet)
        return [
            (coordinate, _product([row[place] for row in self.jet], slope[:count]))
            for place, slopes in enumerate(self.slopes, first)
            for coordinate, slope in slopes.items()
        ]
