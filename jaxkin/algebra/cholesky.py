"""Sparse symmetric systems, by A = Lᵀ D L. From the last row up, a tree's matrix has no fill-in."""

from collections.abc import Sequence
from typing import NamedTuple

from jaxkin.algebra.least_squares import Row
from jaxkin.algebra.norms import dot
from jaxkin.runtime.program.recording import Scalar, Truth
from jaxkin.runtime.program.scalars import select, sqrt


class Cholesky(NamedTuple):
    """The factors of a matrix that should be positive definite.

    Attributes:
        rows, columns: the entries of L below its diagonal, in both ways.
        reciprocals: of the entries of D.
        regular: whether the matrix is far enough from singular for solutions to keep digits.
    """

    rows: list[Row]
    columns: list[Row]
    reciprocals: list[Scalar]
    regular: Truth

    @staticmethod
    def of(matrix: Sequence[Row], sizes: Sequence[Scalar], rounding: float) -> "Cholesky":
        """`matrix` has the entries up to the diagonal, which are known to `rounding` of `sizes`.

        The condition is bᵀ A⁻¹ b for b = ±√sizes, with each sign chosen to make it grow.
        """
        count, positive, condition = len(matrix), True, 0.0
        rows, columns = ([dict[int, Scalar]() for _ in matrix] for _ in range(2))
        unscaled: list[Row] = [{} for _ in matrix]
        reciprocals, probe = [0.0] * count, [0.0] * count
        for i in reversed(range(count)):
            filled = {j for k in columns[i] for j in rows[k] if j < i}
            for j in sorted({i, *matrix[i], *filled}):
                shared = [k for k in columns[i] if j in unscaled[k]]
                above = dot((columns[i][k] for k in shared), (unscaled[k][j] for k in shared))
                unscaled[i][j] = matrix[i].get(j, 0.0) - above
            enough = unscaled[i][i] > rounding * sizes[i]
            reciprocals[i] = 1 / select(enough, unscaled[i][i], 1.0)
            for j in sorted(unscaled[i].keys() - {i}):
                rows[i][j] = columns[j][i] = unscaled[i][j] * reciprocals[i]
            rest, size = -_times(columns[i], probe), sqrt(sizes[i])
            probe[i] = rest + select(rest < 0.0, -size, size)
            positive, condition = (
                positive & enough,
                condition + probe[i] * probe[i] * reciprocals[i],
            )
        return Cholesky(rows, columns, reciprocals, positive & (condition * rounding < count))

    def solve(self, side: Sequence[Scalar]) -> list[Scalar]:
        found = list(side)
        for i in reversed(range(len(found))):
            found[i] = found[i] - _times(self.columns[i], found)
        for i, reciprocal in enumerate(self.reciprocals):
            found[i] = found[i] * reciprocal - _times(self.rows[i], found)
        return found


def _times(row: Row, values: Sequence[Scalar]) -> Scalar:
    return dot(row.values(), (values[place] for place in row))
