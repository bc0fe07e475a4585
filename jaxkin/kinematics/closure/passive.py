"""The passive block Hₚ: its one factorisation, solves with it, and its condition.

All rows are kept, so Hₚ⁺ is the pseudoinverse of Eq. (6.24). A redundant mechanism moves along
the rows of a basis B alone, and then Bᵀ (Hₚ Bᵀ)⁺ takes its place.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxkin.algebra.least_squares import Factors, Row, factorise, solve, solve_transposed
from jaxkin.algebra.norms import dot, sum_of_squares
from jaxkin.algebra.subspaces import row_basis
from jaxkin.kinematics.closure.equations import Equations, Linearised, linearise
from jaxkin.kinematics.frames.geometry import Geometry
from jaxkin.kinematics.frames.links import Values
from jaxkin.kinematics.structure import whole_structure
from jaxkin.runtime.program.recording import Scalar, is_zero
from jaxkin.runtime.program.scalars import larger, sqrt


def probes(rows: int, count: int) -> list[list[float]]:
    """Fixed vectors in general position, with entries of size about 1."""
    draws = np.random.default_rng(0).uniform(-0.5, 0.5, (count, rows))
    return (np.sign(draws) * (0.5 + 2 * np.abs(draws))).tolist()


def along_basis(basis: Sequence[Sequence[Scalar]], amounts: Sequence[Scalar]) -> list[Scalar]:
    """Bᵀ times some amounts."""
    return [dot(column, amounts) for column in zip(*basis, strict=True)]


class PassiveBlock(NamedTuple):
    equations: Equations
    closure: Linearised
    factors: Factors

    @staticmethod
    def of(equations: Equations, closure: Linearised) -> "PassiveBlock":
        matrix, columns = closure.matrix, equations.structure.unknown
        if equations.basis is not None:
            products = [
                closure.times(dict(zip(columns, row, strict=True))) for row in equations.basis
            ]
            matrix = [dict(enumerate(row)) for row in zip(*products, strict=True)]
            columns = list(range(len(products)))
        tiny = float(np.finfo(equations.dtype).eps)
        return PassiveBlock(equations, closure, factorise(matrix, columns, tiny))

    def amounts(self, solution: Row) -> list[Scalar]:
        """A solution by the factors, for each unknown or else for each row of the basis."""
        basis, unknown = self.equations.basis, self.equations.structure.unknown
        return [solution.get(c, 0.0) for c in (unknown if basis is None else range(len(basis)))]

    def rates(self, solution: Row) -> Row:
        """The same for each unknown. Like the columns of H, they have no unit."""
        basis, amounts = self.equations.basis, self.amounts(solution)
        own = amounts if basis is None else along_basis(basis, amounts)
        return dict(zip(self.equations.structure.unknown, own, strict=True))

    def solve(self, sides: Sequence[Sequence[Scalar]]) -> list[Row]:
        """Hₚ⁺ times each side."""
        return list(map(self.rates, solve(self.factors, sides)))

    def solve_transposed(self, side: Row | None = None) -> list[Scalar]:
        """(Hₚ⁺)ᵀ times a value for each unknown; by default, times what makes it large."""
        if side and (basis := self.equations.basis) is not None:
            side = {place: dot(row, side.values()) for place, row in enumerate(basis)}
        return solve_transposed(self.factors, self.equations.structure.rows, side)

    def unit_rates(self) -> list[Row]:
        """For a unit rate of each driven coordinate, the rates that are not always zero, in SI."""
        geometry, found = self.equations.geometry, []
        for driven in self.equations.structure.driven:
            (rates,) = self.solve([self.closure.times({driven: -geometry.per_unit[driven]})])
            moved = {c: rate * geometry.units[c] for c, rate in rates.items() if not is_zero(rate)}
            found.append({driven: 1.0} | moved)
        return found

    def condition(self, pairs: int) -> Scalar:
        """As `condition_from`, with the norm estimated on some pairs of probes."""
        sides = probes(self.equations.structure.rows, 2 * pairs)
        found = (self.solve(sides[2 * pair : 2 * pair + 2]) for pair in range(pairs))
        responses = [value for pair in found for response in pair for value in response.values()]
        return self.condition_from(sum_of_squares(responses) * (1 / len(sides)))

    def condition_from(self, inverse: Scalar) -> Scalar:
        """A typical column's norm times the Frobenius norm of Hₚ⁺, whose square is `inverse`."""
        structure = self.equations.structure
        entries = sum_of_squares(entry for row in self.closure.matrix for entry in row.values())
        # Each self-motion that is held still counts as one more row, of length 1.
        held = structure.redundancy
        square = (entries + held) * (inverse + held) * (1 / len(structure.involved))
        return sqrt(larger(square, 1.0))


def whole_block(geometry: Geometry, dtype: np.dtype, values: Values) -> PassiveBlock:
    """For the rows of `whole_structure`, whose unknowns are all coordinates but the active ones."""
    equations = Equations.of(whole_structure(geometry.topology), geometry, dtype)
    return PassiveBlock.of(equations, linearise(equations, values))


def held_at(equations: Equations, start: Values) -> Equations:
    """The equations of a redundant mechanism that keeps off the self-motions it has at `start`."""
    structure = equations.structure
    if not structure.redundancy:
        return equations
    matrix = linearise(equations, start).matrix
    rows = [[row.get(coordinate, 0.0) for coordinate in structure.unknown] for row in matrix]
    basis = row_basis(rows, len(structure.unknown) - structure.redundancy)
    return equations._replace(start=start, basis=basis)
