"""The forces λ in the closure rows, which carry what the passive coordinates cannot.

With τ the efforts that the open tree would need, τ - Hᵀ λ is zero at every passive coordinate.
Derivative n of that is again triangular, with the factorisation of Hₚ for all orders:

    Hₚᵀ λ⁽ⁿ⁾ = τₚ⁽ⁿ⁾ - (the terms of (Hₚᵀ λ)⁽ⁿ⁾ in lower orders of λ)
"""

import operator
from collections.abc import Sequence

from jaxkin.algebra.jets import leibniz
from jaxkin.algebra.least_squares import Row
from jaxkin.algebra.vectors import Vector
from jaxkin.dynamics.tree import Push, Tree
from jaxkin.kinematics.closure import relations
from jaxkin.kinematics.closure.passive import whole_block
from jaxkin.runtime.program.control import repeated
from jaxkin.runtime.program.recording import Scalar


@repeated
def _product(first: Sequence[Scalar], second: Sequence[Scalar]) -> Scalar:
    return leibniz(operator.mul, first, second, len(first) - 1)


@repeated
def _thrust(force: Sequence[Scalar], ends: list[list[Vector]], distance: Scalar) -> Vector:
    """The last derivative of a distance closure's force on its first end."""
    return _product([row / distance for row in force], list(map(operator.sub, *ends)))


class Loops:
    """A tree with its closures, for the rows of `whole_structure`, which are in world axes.

    Attributes:
        forces: λ and its derivatives so far, in SI units.
    """

    def __init__(self, tree: Tree) -> None:
        self.tree, self.forces = tree, list[list[Scalar]]()
        self.block = whole_block(tree.geometry, tree.setting.dtype, tree.jet[0])
        self.equations, self.structure = self.block.equations, self.block.equations.structure
        self.per_row = [1 / unit for unit in self.equations.row_units()]

    def unbalanced(self) -> Row:
        """The last derivative of every coordinate's effort, were that of λ zero."""
        self.forces[len(self.tree.jet) - 3 :] = [[0.0] * self.structure.rows]
        return self._efforts()

    def efforts(self) -> Row:
        """The same with the λ that leaves nothing to the passive coordinates."""
        efforts, units = self.unbalanced(), self.tree.geometry.units
        if not self.structure.unknown:
            return efforts
        passive = {c: efforts[c] * units[c] for c in self.structure.unknown}
        weights = self.block.solve_transposed(passive)
        self.forces[-1] = list(map(operator.mul, weights, self.per_row))
        return self._efforts()

    def _efforts(self) -> Row:
        efforts = self.tree.efforts([*self._pushes()])
        coefficients = relations.coefficients_of(self.tree.geometry)
        first = self.structure.rows - len(self.structure.relations)
        for place, terms in enumerate(self.structure.relations, first):
            relation = relations.relation_of(terms, coefficients)
            for coordinate, slope in relations.slope_jets(relation, self.tree.jet[:-2]).items():
                efforts[coordinate] -= _product([row[place] for row in self.forces], slope)
        return efforts

    def _pushes(self) -> list[Push]:
        """What each closure exerts on each of its ends."""
        found, orders = list[Push](), range(len(self.forces))
        for index, loop in enumerate(self.structure.loops):
            joints = self.tree.topology.closures[index].joints
            points = [mounting.position for mounting in self.equations.mountings[index]]
            jet = [[row[place] for place in loop.rows] for row in self.forces]
            if loop.kind == "distance":
                ends = [
                    [*end.points, *(self.tree.velocity(joint, point, n) for n in orders[:-1])]
                    for joint, point, end in zip(
                        joints, points, self.block.closure.ends[index], strict=True
                    )
                ]
                force, distance = [row[0] for row in jet], self.equations.distance(loop)
                jet = [
                    [*_thrust(force[: n + 1], [end[: n + 1] for end in ends], distance)]
                    for n in orders
                ]
            jet = [[*Vector(*row[3:]), *row[:3]] for row in jet]
            opposite = [[-entry for entry in row] for row in jet]
            found += map(Push, joints, points, (jet, opposite))
        return found
