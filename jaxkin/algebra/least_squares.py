"""Sparse least squares by Householder QR: x = A⁺ b, as in the paper's Eq. (6.24).

Pivots are kept above the rounding error, so a singular matrix gives large numbers, not NaN.
"""

import operator
from collections.abc import Callable, Collection, Sequence
from typing import Any, NamedTuple

from jaxkin.algebra.fronts import Front, plan_elimination
from jaxkin.runtime.program.control import repeated
from jaxkin.runtime.program.recording import Scalar, is_zero
from jaxkin.runtime.program.scalars import select, sqrt

Row = dict[int, Scalar]
"""A sparse row or vector, by column."""

Column = list[Scalar]

# A larger front is recorded one reflection and one column at a time, which keeps its code short.
MOST_ENTRIES_AT_ONCE = 80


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


def _turn_back(reflections: list[Reflection], side: Column) -> Column:
    """Q b."""
    for step, reflection in reversed(list(enumerate(reflections))):
        side = side[:step] + _reflected(reflection, side[step:])
    return side


@repeated
def _next_weight(row: list[Scalar], side: Column, nudge: float) -> Column:
    found = (side[0] + select(side[0] < 0.0, -nudge, nudge)) * row[0]
    return [found, *(own - entry * found for entry, own in zip(row[1:], side[1:], strict=True))]


def _substitute_transposed(triangle: list[list[Scalar]], side: Column, nudge: float) -> Column:
    """R⁻ᵀ (b ± nudge) for the pivots' columns, and then what is left of b in the others."""
    for step, row in enumerate(triangle):
        side = side[:step] + _next_weight(row, side[step:], nudge)
    return side


def _for(front: Front, function: Callable[..., Any]) -> Callable[..., Any]:
    entries = len(front.rows) * (len(front.pivots) + len(front.others))
    return repeated(function) if entries <= MOST_ENTRIES_AT_ONCE else function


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


def project(factors: Factors, sides: Sequence[Sequence[Scalar]]) -> list[list[Column]]:
    """Qᵀ b, as far as it lies in the range of A: by front, by side, and by pivot."""
    sides, heads = [list(side) for side in sides], []
    for front, eliminated in factors:
        missing = [0.0] * (len(front.pivots) - len(front.rows))
        own = [[side[row] for row in front.rows] + missing for side in sides]
        turned = _for(front, _turn)(eliminated.reflections, own)
        heads.append([entries[: len(front.pivots)] for entries in turned])
        for side, entries in zip(sides, turned, strict=True):
            for row, entry in zip(front.rows, entries, strict=False):
                side[row] = entry  # type: ignore[index]
    return heads


def substitute(factors: Factors, heads: list[list[Column]], sides: int) -> list[Row]:
    """R⁻¹ times what `project` gives. It leaves out columns that have no entries."""
    solutions: list[Row] = [{} for _ in range(sides)]
    for (front, eliminated), own in zip(reversed(factors), reversed(heads), strict=True):
        known = [[solution.get(column, 0.0) for column in front.others] for solution in solutions]
        found = _for(front, _substitute)(eliminated.triangle, own, known)
        for solution, values in zip(solutions, found, strict=True):
            solution.update(zip(front.pivots, values, strict=False))
    return solutions


def solve(factors: Factors, sides: Sequence[Sequence[Scalar]]) -> list[Row]:
    """The least-squares solution for each side."""
    return substitute(factors, project(factors, sides), len(sides))


def combine(factors: Factors, rows: int, heads: Sequence[Column]) -> Column:
    """Q times a weight for each pivot of each front."""
    result: Column = [0.0] * rows
    for (front, eliminated), head in zip(reversed(factors), reversed(heads), strict=True):
        own = head + [result[row] for row in front.rows[len(head) :]]
        turned = _for(front, _turn_back)(eliminated.reflections, own)
        for row, entry in zip(front.rows, turned, strict=False):
            result[row] = entry
    return result


def solve_transposed(factors: Factors, rows: int, side: Row | None = None) -> Column:
    """(A⁺)ᵀ b: the shortest u, with a weight for each of the `rows`, for which Aᵀ u = b.

    Without a `side`, b is ±1 with each sign chosen in its turn to make u grow, as in LINPACK's
    condition estimate. Then u is near the last left singular vector, which a fixed b can miss.
    """
    left, nudge, heads = dict(side or {}), 1.0 if side is None else 0.0, []
    for front, eliminated in factors:
        own = [left.get(column, 0.0) for column in front.pivots + front.others]
        found = _for(front, _substitute_transposed)(eliminated.triangle, own, nudge)
        heads.append(found[: len(front.pivots)])
        left.update(zip(front.others, found[len(front.pivots) :], strict=True))
    return combine(factors, rows, heads)
