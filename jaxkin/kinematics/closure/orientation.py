"""Whether the passive block has passed a singularity between two configurations.

Write Hₚ = Q R with positive pivots. Column i of Q is the direction that column i of Hₚ adds to
those before it. At a singularity one pivot falls to zero, and beyond it that direction is reversed.
The directions have length 1 however large the pivots are, so a reversal cannot hide behind a weaker
pivot, nor cancel with another as it would in the determinant.

To keep all of Q would cost as much as a factorisation. Two sums of its columns serve instead: of
the even ones, and of the odd ones.
"""

import functools
import itertools

from jaxkin.algebra.least_squares import Column, Eliminated, Row, combine, project, substitute
from jaxkin.algebra.norms import sum_of_squares
from jaxkin.kinematics.closure.passive import PassiveBlock
from jaxkin.runtime.program.control import repeated
from jaxkin.runtime.program.recording import Scalar
from jaxkin.runtime.program.scalars import select, smaller

_SUMS = 2


@repeated
def _for_positive_pivots(reciprocals: Column, values: Column) -> Column:
    return [select(own < 0.0, -x, x) for own, x in zip(reciprocals, values, strict=True)]


def _reciprocals(eliminated: Eliminated) -> Column:
    return [row[0] for row in eliminated.triangle]


@repeated
def _least(first: Scalar, reciprocals: Column, values: Column) -> Scalar:
    return functools.reduce(smaller, _for_positive_pivots(reciprocals, values), first)


def orientation_of(block: PassiveBlock, one: Scalar) -> list[Column]:
    """The sums of Q's columns, times `one`."""

    def summed(which: int) -> Column:
        number, heads = itertools.count(), []
        for front, eliminated in block.factors:
            weights = [one if next(number) % _SUMS == which else 0.0 for _ in front.pivots]
            heads.append(_for_positive_pivots(_reciprocals(eliminated), weights))
        return combine(block.factors, block.equations.structure.rows, heads)

    return list(map(summed, range(_SUMS)))


def solve_and_compare(
    block: PassiveBlock, side: Column, orientation: list[Column]
) -> tuple[Row, Scalar, Scalar]:
    """Hₚ⁺ times a side, Hₚ's condition, and its alignment: in one pass through the factors.

    The alignment is the least of any column of Q with its sum in `orientation`. It is 1 where
    nothing has turned, and about -1 where a column is reversed.
    """
    heads, number, alignment = project(block.factors, [*orientation, side]), itertools.count(), 1.0
    for (front, eliminated), sides in zip(block.factors, heads, strict=True):
        own = [sides[next(number) % _SUMS][pivot] for pivot in range(len(front.pivots))]
        alignment = _least(alignment, _reciprocals(eliminated), own)
    # Together the sums weigh each direction once, so they are probes for the norm of Hₚ⁺ too.
    *responses, solution = substitute(block.factors, heads, _SUMS + 1)
    inverse = sum_of_squares(x for own in responses for x in own.values())
    return block.rates(solution), block.condition_from(inverse), alignment
