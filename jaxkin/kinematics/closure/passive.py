"""The passive block Hₚ: its one factorisation, solves with it, and its condition.

All rows are kept, so Hₚ⁺ is the pseudoinverse of Eq. (6.24). A redundant mechanism moves along
the rows of a basis B alone, and then Bᵀ (Hₚ Bᵀ)⁺ takes its place.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxkin.algebra.least_squares import Factors, Row, factorise, solve, solve_transposed
from jaxkin.algebra.norms import dot, sum_of_squares
from jaxkin.kinematics.closure.equations import Equations, Linearised
from jaxkin.runtime.program.recording import Scalar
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

    def amounts(self, sides: Sequence[Sequence[Scalar]]) -> list[list[Scalar]]:
        """The solutions, for each unknown or else for each row of the basis."""
        basis, unknown = self.equations.basis, self.equations.structure.unknown
        columns = unknown if basis is None else range(len(basis))
        return [[found.get(c, 0.0) for c in columns] for found in solve(self.factors, sides)]

    def solve(self, sides: Sequence[Sequence[Scalar]]) -> list[Row]:
        """Hₚ⁺ times each side. Like the columns of H, the results have no unit."""
        basis, found = self.equations.basis, self.amounts(sides)
        if basis is not None:
            found = [along_basis(basis, amounts) for amounts in found]
        return [dict(zip(self.equations.structure.unknown, own, strict=True)) for own in found]

    def solve_transposed(self, side: Row | None = None) -> list[Scalar]:
        """(Hₚ⁺)ᵀ times a value for each unknown; by default, times what makes it large."""
        if side and (basis := self.equations.basis) is not None:
            side = {place: dot(row, side.values()) for place, row in enumerate(basis)}
        return solve_transposed(self.factors, self.equations.structure.rows, side)

    def responses(self, pairs: int) -> list[Scalar]:
        """Hₚ⁺ on some pairs of probes, one after the other."""
        sides = probes(self.equations.structure.rows, 2 * pairs)
        found = (self.solve(sides[2 * pair : 2 * pair + 2]) for pair in range(pairs))
        return [value for pair in found for response in pair for value in response.values()]

    def condition(self, responses: Sequence[Scalar]) -> Scalar:
        """A typical column's norm times the Frobenius norm of Hₚ⁺, which `responses` estimate."""
        structure = self.equations.structure
        entries = sum_of_squares(entry for row in self.closure.matrix for entry in row.values())
        inverse = sum_of_squares(responses) * (len(structure.unknown) / len(responses))
        # Each self-motion that is held still counts as one more row, of length 1.
        held = structure.redundancy
        square = (entries + held) * (inverse + held) * (1 / len(structure.involved))
        return sqrt(larger(square, 1.0))
