"""Sparse least squares by Householder QR: x = A⁺ b, as in the paper's Eq. (6.24).

Pivots are kept above the rounding error, so a singular matrix gives large numbers, not NaN.
"""

import operator
from collections.abc import Callable, Collection, Sequence
from typing import Any, NamedTuple

from jaxkin.algebra.fronts import Front, plan_elimination
from jaxkin.runtime.control import repeated
from jaxkin.runtime.recording import Scalar, is_zero
from jaxkin.runtime.scalars import select, sqrt

Row = dict[int, Scalar]
"""A sparse row or vector, by column."""

Column = list[Scalar]

# A larger front is recorded one reflection and one column at a time, which keeps its code short.
_MOST_ENTRIES_AT_ONCE = 80


class Reflection(NamedTuple):
    """I - `weight` v vᵀ, on as many of a column's last entries as v has."""

    vector: Column
    weight: Scalar


class Eliminated(NamedTuple):
    """A front as Q R. Each row of R is the reciprocal of its pivot, then what is to its right."""

    reflections: list[Reflection]
    triangle: list[list[Scalar]]


Factors = list[tuple[Front, Eliminated]]


def _inner(left: Sequence[Scalar], right: Sequence[Scalar]) -> Scalar:
    return sum(map(operator.mul, left, right), 0.0)


@repeated
def _reflection(column: Column, tiny: float) -> tuple[Reflection, Scalar]:
    """What takes a column onto its first entry, and the reciprocal of that entry then."""
    head, *tail = column
    below = _inner(tail, tail)
    head = select(head * head + below < tiny * tiny, tiny, head)
    if all(map(is_zero, tail)):
        return Reflection([0.0] * len(column), 0.0), 1 / head
    norm = sqrt(head * head + below)
    pivot = select(head < 0.0, norm, -norm)
    weight = 1 / (pivot * (pivot - head))
    return Reflection([head - pivot, *tail], weight), weight * (pivot - head)


@repeated
def _reflected(reflection: Reflection, column: Column) -> Column:
    share = reflection.weight * _inner(reflection.vector, column)
    return [entry - share * own for entry, own in zip(column, reflection.vector, strict=True)]


def _eliminate(columns: list[Column], pivots: int, tiny: float) -> tuple[Eliminated, list[Column]]:
    """Also returns what is left of the other columns."""
    reflections, triangle = [], []
    for _ in range(pivots):
        reflection, reciprocal = _reflection(columns[0], tiny)
        turned = [_reflected(reflection, column) for column in columns[1:]]
        reflections.append(reflection)
        triangle.append([reciprocal, *(column[0] for column in turned)])
        columns = [column[1:] for column in turned]
    return Eliminated(reflections, triangle), columns


def _turn(reflections: list[Reflection], sides: list[Column]) -> list[Column]:
    """Qᵀ b."""
    for step, reflection in enumerate(reflections):
        sides = [side[:step] + _reflected(reflection, side[step:]) for side in sides]
    return sides


@repeated
def _unknown(row: list[Scalar], side: Scalar, known: Column) -> Scalar:
    for entry, value in zip(row[1:], known, strict=True):
        side = side - entry * value
    return side * row[0]


def _substitute(triangle: list[list[Scalar]], sides: list[Column], known: list[Column]) -> Any:
    """R⁻¹ b, given the unknowns of the other columns. These follow the new ones in the result."""
    for step, row in reversed(list(enumerate(triangle))):
        pairs = zip(sides, known, strict=True)
        known = [[_unknown(row, side[step], later), *later] for side, later in pairs]
    return known


def _for(front: Front, function: Callable[..., Any]) -> Callable[..., Any]:
    entries = len(front.rows) * (len(front.pivots) + len(front.others))
    return repeated(function) if entries <= _MOST_ENTRIES_AT_ONCE else function


def factorise(matrix: Sequence[Row], unknowns: Collection[int], tiny: float) -> Factors:
    """Of the columns `unknowns`. `tiny` is the rounding error of an entry."""
    wanted = set(unknowns)
    rows = [{c: x for c, x in row.items() if c in wanted and not is_zero(x)} for row in matrix]
    factors = []
    for front in plan_elimination(tuple(map(frozenset, rows))):
        # Too few rows for the pivots are a singular matrix, like any other.
        missing = [0.0] * (len(front.pivots) - len(front.rows))
        columns = [
            [rows[row].get(column, 0.0) for row in front.rows] + missing
            for column in front.pivots + front.others
        ]
        eliminated, left = _for(front, _eliminate)(columns, len(front.pivots), tiny)
        for row, *entries in zip(front.rows[len(front.pivots) :], *left, strict=True):
            rows[row] = dict(zip(front.others, entries, strict=True))
        factors.append((front, eliminated))
    return factors


def solve(factors: Factors, sides: Sequence[Sequence[Scalar]]) -> list[Row]:
    """The least-squares solution for each side. It leaves out columns that have no entries."""
    sides = [list(side) for side in sides]
    turned = []
    for front, eliminated in factors:
        missing = [0.0] * (len(front.pivots) - len(front.rows))
        own = [[side[row] for row in front.rows] + missing for side in sides]
        turned.append(_for(front, _turn)(eliminated.reflections, own))
        for side, entries in zip(sides, turned[-1], strict=True):
            for row, entry in zip(front.rows, entries, strict=False):
                side[row] = entry  # type: ignore[index]
    solutions: list[Row] = [{} for _ in sides]
    for (front, eliminated), own in zip(reversed(factors), reversed(turned), strict=True):
        known = [[solution.get(column, 0.0) for column in front.others] for solution in solutions]
        heads = [side[: len(front.pivots)] for side in own]
        found = _for(front, _substitute)(eliminated.triangle, heads, known)
        for solution, values in zip(solutions, found, strict=True):
            solution.update(zip(front.pivots, values, strict=False))
    return solutions
