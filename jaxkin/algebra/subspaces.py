"""An orthonormal basis of a matrix's rows, by Gram and Schmidt's method with pivoting."""

from collections.abc import Sequence

from jaxkin.algebra.norms import dot, sum_of_squares
from jaxkin.runtime.program.control import choose, repeated
from jaxkin.runtime.program.recording import Scalar
from jaxkin.runtime.program.scalars import sqrt


@repeated
def _across(row: Sequence[Scalar], unit: Sequence[Scalar]) -> list[Scalar]:
    share = dot(row, unit)
    return [entry - share * own for entry, own in zip(row, unit, strict=True)]


def row_basis(matrix: Sequence[Sequence[Scalar]], rank: int) -> list[list[Scalar]]:
    """`rank` unit rows at right angles. Where the matrix has no more, the rest may be zero."""
    rows, basis = [list(row) for row in matrix], list[list[Scalar]]()
    for _ in range(rank):
        longest, most = rows[0], sum_of_squares(rows[0])
        for row in rows[1:]:
            square = sum_of_squares(row)
            longest, most = choose(most < square, (row, square), (longest, most))
        # Near a singularity little is left of the row, and rounding has turned that.
        for unit in basis:
            longest = _across(longest, unit)
        square = sum_of_squares(longest)
        scale = 1 / sqrt(choose(square > 0.0, square, 1.0))
        basis.append([entry * scale for entry in longest])
        rows = [_across(row, basis[-1]) for row in rows]
    return basis
