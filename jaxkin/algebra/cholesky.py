"""Sparse symmetric systems, by A = Lᵀ D L. From the last row up, a tree's matrix has no fill-in."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple, cast

import jax

from jaxkin.algebra.least_squares import MOST_ENTRIES_AT_ONCE, Row
from jaxkin.algebra.norms import dot, sparse_dot
from jaxkin.runtime.program.control import repeated
from jaxkin.runtime.program.recording import Scalar, Truth
from jaxkin.runtime.program.scalars import select, sqrt
from jaxkin.runtime.program.steps import Function


class Cholesky(NamedTuple):
    """The factors of a matrix that should be positive definite.

    Attributes:
        rows: the entries of L below its diagonal.
        reciprocals: of the entries of D.
        regular: whether the matrix is far enough from singular for solutions to keep digits.
    """

    rows: list[Row]
    reciprocals: list[Scalar]
    regular: Truth


def _at_once_if_small(function: Function) -> Function:
    """A larger matrix is recorded one inner product at a time, which keeps its code short."""
    whole = repeated(function)

    @functools.wraps(function)
    def call(matrix: Any, *others: Any) -> Any:
        small = len(jax.tree.leaves(matrix)) <= MOST_ENTRIES_AT_ONCE
        return (whole if small else function)(matrix, *others)

    return cast(Function, call)


@_at_once_if_small
def cholesky(matrix: Sequence[Row], sizes: Sequence[Scalar], rounding: float) -> Cholesky:
    """`matrix` has the entries up to the diagonal, which are known to `rounding` of `sizes`.

    The condition is bᵀ A⁻¹ b for b = ±√sizes, with each sign chosen to make it grow.
    """
    count, positive, condition = len(matrix), True, 0.0
    rows, columns, unscaled = ([dict[int, Scalar]() for _ in matrix] for _ in range(3))
    reciprocals, probe = [0.0] * count, [0.0] * count
    for i in reversed(range(count)):
        filled = {j for k in columns[i] for j in rows[k] if j < i}
        for j in sorted({i, *matrix[i], *filled}):
            unscaled[j][i] = matrix[i].get(j, 0.0) - sparse_dot(columns[i], unscaled[j])
        enough = unscaled[i][i] > rounding * sizes[i]
        reciprocals[i] = 1 / select(enough, unscaled[i][i], 1.0)
        for j in sorted({*matrix[i], *filled} - {i}):
            rows[i][j] = columns[j][i] = unscaled[j][i] * reciprocals[i]
        rest, size = -_times(columns[i], probe), sqrt(sizes[i])
        probe[i] = rest + select(rest < 0.0, -size, size)
        positive, condition = positive & enough, condition + probe[i] * probe[i] * reciprocals[i]
    return Cholesky(rows, reciprocals, positive & (condition * rounding < count))


@_at_once_if_small
def solve_by(factors: Cholesky, side: Sequence[Scalar]) -> list[Scalar]:
    """A⁻¹ times a side."""
    found = list(side)
    for i in reversed(range(len(found))):
        column = {k: row[i] for k, row in enumerate(factors.rows) if i in row}
        found[i] = found[i] - _times(column, found)
    for i, row in enumerate(factors.rows):
        found[i] = found[i] * factors.reciprocals[i] - _times(row, found)
    return found


def _times(row: Row, values: Sequence[Scalar]) -> Scalar:
    return dot(row.values(), (values[place] for place in row))
