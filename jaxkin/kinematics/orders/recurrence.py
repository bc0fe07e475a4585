"""The triangular closure recurrence of Eq. (7.8), with one factorisation for every order n:

Hₚ xₚ⁽ⁿ⁺¹⁾ = -Hₐ xₐ⁽ⁿ⁺¹⁾ - gₙ
"""

import operator
from collections.abc import Sequence
from typing import NamedTuple, Protocol

from jaxkin.algebra.least_squares import solve
from jaxkin.algebra.norms import dot, largest
from jaxkin.kinematics.closure.equations import Equations, linearise
from jaxkin.kinematics.closure.passive import PassiveBlock, along_basis
from jaxkin.kinematics.frames.links import Values
from jaxkin.kinematics.frames.serial import Body
from jaxkin.kinematics.orders.branches import Branches
from jaxkin.kinematics.rounding.precision import Precision, precision_of
from jaxkin.kinematics.status import Tolerances
from jaxkin.runtime.program.control import Cancel, repeated, root
from jaxkin.runtime.program.recording import Scalar, Truth
from jaxkin.runtime.program.scalars import frozen

_PROBE_PAIRS = 2


class Law(Protocol):
    """What decides the active coordinates' higher derivatives, where these are not given."""

    def complete(self, jet: Sequence[Values]) -> Values:
        """The last row of a jet, from one that closes the loops for the given active row."""

    def verdict(self) -> Scalar:
        """The `Status` of all its rows."""


class Solution(NamedTuple):
    """All coordinates' jet, and Hₚ's condition.

    Attributes:
        residual: at each order, the largest row that remains.
        bodies: by joint, those motions in the world that were found on the way.
        precision: None where nothing was solved for.
    """

    jet: list[Values]
    residual: list[Scalar]
    condition: Scalar
    bodies: dict[int, Body]
    precision: Precision | None = None


def _as_function_of_the_rest(equations: Equations, values: Values) -> Values:
    """The same closed configuration, whose unknowns now have derivatives by all that fixes them."""
    unknown, geometry, basis = equations.structure.unknown, equations.geometry, equations.basis
    found = [values[coordinate] for coordinate in unknown]
    units = [geometry.units[coordinate] for coordinate in unknown]

    def on_basis(amounts: Sequence[Scalar]) -> list[Scalar]:
        assert basis is not None
        moves = zip(unknown, along_basis(basis, amounts), units, strict=True)
        return [equations.start[coordinate] + move * unit for coordinate, move, unit in moves]

    if basis is None:
        solution = found
    else:
        moved = [(values[c] - equations.start[c]) * geometry.per_unit[c] for c in unknown]
        solution = frozen([dot(direction, moved) for direction in basis])
        rounding = frozen(list(map(operator.sub, found, on_basis(solution))))

    def configuration(free: Sequence[Scalar]) -> Values:
        own = free if basis is None else map(operator.add, on_basis(free), rounding)
        return dict(enumerate(values)) | dict(zip(unknown, own, strict=True))

    def closure_at(free: Sequence[Scalar]) -> tuple[list[Scalar], Cancel]:
        block = PassiveBlock.of(equations, linearise(equations, configuration(free)))

        def cancel(changes: Sequence[Scalar]) -> list[Scalar]:
            amounts = block.amounts(solve(block.factors, [[-change for change in changes]])[0])
            return list(map(operator.mul, amounts, units)) if basis is None else amounts

        return block.closure.rows, cancel

    return list(configuration(root(closure_at, solution)).values())


@repeated
def _negated_sum(first: Scalar, second: Scalar) -> Scalar:
    return -first - second


def solve_jets(equations: Equations, given: Sequence[Values], law: Law | None = None) -> Solution:
    """Fill in the unknowns' derivatives at the closed `given[0]`, by the steps of §7.6."""
    structure, geometry = equations.structure, equations.geometry
    jet = [_as_function_of_the_rest(equations, given[0])]
    closure = linearise(equations, jet[0])
    block = PassiveBlock.of(equations, closure)
    branches = Branches(equations, closure, jet[0], len(given) - 1)
    residual = [largest(closure.rows)]
    for derivative in map(list, given[1:]):
        driven = closure.times({c: derivative[c] * geometry.per_unit[c] for c in structure.driven})
        side = list(map(_negated_sum, driven, branches.remainder()))
        for coordinate, rate in block.solve([side])[0].items():
            derivative[coordinate] = rate * geometry.units[coordinate]
        jet.append(law.complete([*jet, derivative]) if law else derivative)
        residual.append(largest(branches.advance(jet[-1])))
    condition = block.condition(_PROBE_PAIRS)
    return Solution(jet, residual, condition, branches.bodies(closure), precision_of(block, jet))


def compatible(equations: Equations, solution: Solution) -> list[Truth]:
    """Whether redundant rows hold at each order, Eq. (6.23), beside the terms that they sum."""
    assert solution.precision
    gap, terms = Tolerances.of(equations.dtype).gap, solution.precision.terms
    return [row <= gap * size for row, size in zip(solution.residual, terms, strict=True)]
