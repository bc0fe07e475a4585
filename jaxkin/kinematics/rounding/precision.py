"""How many digits each order of a solved jet keeps.

Rounding leaves the closure rows open by a little, δ(t), and so moves the unknowns by Hₚ⁺ δ. Near a
singularity that is δ / σ, where σ(t) is the smallest singular value of Hₚ. The error of order n is
the n-th derivative of this quotient. So it depends on how fast σ changes, which the condition does
not tell: each order multiplies it by about n σ' / σ.
"""

import operator
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxkin.algebra.jets import leibniz
from jaxkin.algebra.least_squares import Row
from jaxkin.algebra.norms import dot, largest, sum_of_squares
from jaxkin.kinematics.closure import relations
from jaxkin.kinematics.closure.equations import Equations
from jaxkin.kinematics.closure.passive import PassiveBlock
from jaxkin.kinematics.closure.slopes import slopes_of_product
from jaxkin.kinematics.frames.links import Values
from jaxkin.kinematics.rounding.weaknesses import Weakness, fastest_weakening, weakest_directions
from jaxkin.runtime.program.control import only_if, repeated
from jaxkin.runtime.program.recording import Scalar, Truth
from jaxkin.runtime.program.scalars import frozen, larger, not_, peak, sqrt

WORST_SHARE = 0.01
"""An order is lost once its error passes this share of its natural size."""

# σ is made of sines. Even at its peak, where σ' is zero, it has a zero within about two radians.
# So this much of the motion is the least that counts as σ' / σ, and as much again is added.
_LEAST_SLOPE = 0.25
# σ' is a sum of lever arms times rates. It was not seen to pass the largest rate this many times.
_MOST_SLOPE = 4.0
# What each coordinate of a loop adds to its opening, in units of the float's epsilon; and a target.
# Both were fitted to float32 results, checked by float64.
_ROUNDING_OF_A_COORDINATE, _ROUNDING_OF_A_TARGET = 0.125, 0.75


class Precision(NamedTuple):
    """For each order, in radians and in lengths over `length_scale`.

    Attributes:
        terms: the size of the terms that cancel in the closure rows.
        natural: the size that the error is held against.
        error: the likely rounding error of the unknowns.
        enough: whether this order and all below it keep enough digits.
    """

    terms: list[Scalar]
    natural: list[Scalar]
    error: list[Scalar]
    enough: list[Truth]


@repeated
def _geometric_mean(first: Scalar, second: Scalar) -> Scalar:
    """Of the rates at which two weak directions turn into each other: what that adds to σ' / σ."""
    return sqrt(peak(first * second, 0.0))


def _without_cancelling(slopes: Row, rates: Row) -> Scalar:
    """The size of σ', were its terms to add at random.

    Where two of an arm's singularities meet, σ is a product a b. The terms of σ' may then cancel,
    but σ'' still holds 2 a' b', which is not linear in the coordinates' derivatives.
    """
    return sqrt(sum_of_squares(slope * rates[c] for c, slope in slopes.items()))


@repeated
def _terms(sizes: Sequence[Scalar]) -> list[Scalar]:
    """The terms of derivative n are as large as the complete Bell polynomial of the `sizes`."""
    terms = [1.0]
    for n in range(len(sizes)):
        terms.append(leibniz(operator.mul, sizes, terms, n))
    return terms


@repeated
def _quotient(
    first: Scalar, terms: Sequence[Scalar], sizes: Sequence[Scalar], changes: Sequence[Scalar]
) -> list[Scalar]:
    """Bounds on the derivatives of δ / σ, from its value and from σ', σ'', ... over σ."""
    floors = [_LEAST_SLOPE * size for size in sizes]
    bounds = [peak(change, floor) + floor for change, floor in zip(changes, floors, strict=True)]
    errors = [first]
    for n in range(1, len(terms)):
        errors.append(first * terms[n] + leibniz(operator.mul, [0.0, *bounds], [*errors, 0.0], n))
    return errors


@repeated
def _natural_sizes(sizes: Sequence[Scalar]) -> list[Scalar]:
    """For each order from 0, the larger of its own size and the products of lower orders' sizes.

    At a steady 2 rad/s the natural size of snap is 16, though snap itself is zero.
    """
    natural = [1.0]
    for n, size in enumerate(sizes, 1):
        for k in range(1, n // 2 + 1):
            size = larger(size, natural[k] * natural[n - k])
        natural.append(size)
    return natural


@repeated
def _enough(errors: Sequence[Scalar], natural: Sequence[Scalar]) -> list[Truth]:
    enough = [True]
    for error, size in zip(errors, natural, strict=True):
        enough.append((error - WORST_SHARE * size <= 0.0) & enough[-1])  # Not if both overflow.
    return enough[1:]


def _opening(block: PassiveBlock, position: Row) -> Scalar:
    """δ. Long loops, large angles, and ends far from their base's origin are rounded more."""
    equations, closure = block.equations, block.closure
    count = max(map(len, closure.matrix))
    share = count * _ROUNDING_OF_A_COORDINATE + _ROUNDING_OF_A_TARGET * bool(equations.targets)
    reach = largest(x for ends in closure.ends for x in ends[0].points[0])
    size = largest([1.0, reach * equations.geometry.per_length, *position.values()])
    return share * float(np.finfo(equations.dtype).eps) * size


def precision_of(block: PassiveBlock, jet: Sequence[Values]) -> Precision:
    equations = block.equations
    involved, per_unit = equations.structure.involved, equations.geometry.per_unit
    position, *rows = ({c: row[c] * per_unit[c] for c in involved} for row in jet)
    sizes = [largest(row.values()) for row in rows]
    terms, natural, opening = _terms(sizes), _natural_sizes(sizes), _opening(block, position)

    def changes(weights: list[Scalar], rates: Row) -> list[Scalar]:
        """uᵀ H⁽ⁿ⁾ v / uᵀ u, as far as it is linear in the coordinates' derivatives."""
        slopes = slopes_of_product(equations, block.closure, jet[0], weights, rates)
        per_square = 1 / sum_of_squares(weights)
        found = [dot(slopes.values(), map(row.get, slopes)) for row in rows]
        if rows and equations.structure.goal:
            found[0] = peak(found[0], _without_cancelling(slopes, rows[0]))
        return [own * per_square for own in found]

    def errors(weakest: list[Scalar], velocity: Row) -> list[Scalar]:
        found, exchange = weakest_directions(block, weakest), [0.0] * len(rows)
        if len(found) > 1:
            across = (changes(own.weights, other.rates) for own, other in (found, found[::-1]))
            exchange = list(map(_geometric_mean, *across))

        def along(weakness: Weakness) -> list[Scalar]:
            weights, rates = weakness
            own = [peak(x, x) + y for x, y in zip(changes(weights, rates), exchange, strict=True)]
            first = opening * sqrt(sum_of_squares(rates.values()) / sum_of_squares(weights))
            return _quotient(first, terms, sizes, own)

        nearest = [sum(own) for own in zip(*map(along, found), strict=True)]
        if not rows:
            return nearest
        return list(map(peak, nearest, along(fastest_weakening(block, jet[0], weakest, velocity))))

    # The weights are at least 1 / σ long. That bounds the errors roughly, which for most samples
    # settles the verdict. Under `jit`, the rest is then done only if `Motion.error` is read.
    weakest = block.solve_transposed()
    inverse = sqrt(sum_of_squares(weakest))
    steepest = [size * inverse * _MOST_SLOPE for size in sizes]
    rough = _enough(_quotient(opening * inverse, terms, sizes, steepest), natural)
    # Only what depends on the operand is skipped, so the velocity is part of it.
    operand = weakest, rows[0] if rows else {}
    enough = only_if(not_(rough[-1]), lambda own: _enough(errors(*own), natural), operand, rough)
    return frozen(Precision(terms, natural, errors(*operand), enough))


def largest_unit(equations: Equations, values: Values) -> Scalar:
    """The most that any coordinate is off, in its own unit, for an error of 1 in the unknowns."""
    structure, geometry = equations.structure, equations.geometry
    gains = {coordinate: geometry.units[coordinate] for coordinate in structure.unknown}
    coefficients = relations.coefficients_of(geometry)
    for terms in structure.followers:
        slopes = relations.slopes(geometry, relations.relation_of(terms, coefficients), values)
        follower, *leaders = slopes
        moves = [slopes[c] * geometry.per_unit[c] * gains.get(c, 0.0) for c in leaders]
        gains[follower] = largest(moves) * geometry.units[follower] / slopes[follower]
    return largest(gains.values())
