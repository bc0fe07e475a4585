"""Equations between coordinates alone: couplings, and the rules that fix idle freedoms."""

import collections
import operator
from collections.abc import Sequence
from typing import NamedTuple

from jaxkin.algebra.jets import product_jet
from jaxkin.algebra.least_squares import Row
from jaxkin.algebra.norms import sum_of_squares
from jaxkin.kinematics.frames.geometry import Geometry
from jaxkin.kinematics.frames.links import Values
from jaxkin.model.topology import Topology
from jaxkin.runtime.program.control import choose, repeated
from jaxkin.runtime.program.recording import Scalar
from jaxkin.runtime.program.scalars import sqrt


class Term(NamedTuple):
    """`coefficient` is a place in `coefficients_of`."""

    coordinate: int
    power: int
    coefficient: int


Relation = dict[int, list[Scalar]]
"""A sum of polynomials that is zero: for each coordinate, the coefficients from power 0."""


def all_relations(topology: Topology) -> list[list[Term]]:
    relations, count = [], 0
    rules = [[(coordinate, 1) for coordinate in rule] for rule in topology.idle_rules]
    for terms in [*(coupling.terms for coupling in topology.couplings), *rules]:
        relations.append([Term(*term, place) for place, term in enumerate(terms, count)])
        count += len(terms)
    for relation in relations[len(topology.couplings) :]:
        relation += [Term(term.coordinate, 0, count + i) for i, term in enumerate(relation)]
        count += len(relation) // 2
    return relations


def coefficients_of(geometry: Geometry) -> list[Scalar]:
    mechanism = geometry.mechanism
    ruled = [coordinate for rule in geometry.topology.idle_rules for coordinate in rule]
    weights = zip(mechanism.idle_weights, ruled, strict=True)
    constants = [-weight * mechanism.reference[coordinate] for weight, coordinate in weights]
    return [*mechanism.coupling_coefficients, *mechanism.idle_weights, *constants]


def variables_of(terms: Sequence[Term]) -> list[int]:
    return list(dict.fromkeys(term.coordinate for term in terms if term.power))


def peel(relations: list[list[Term]], free: set[int]) -> tuple[list[list[Term]], list[list[Term]]]:
    """Split off relations that give one of the `free` coordinates explicitly, as a mimic does.

    Returns the others, and these in an order to evaluate them, each with its follower first.
    """
    followers: list[list[Term]] = []
    while True:
        uses = collections.Counter(term[0] for terms in relations for term in terms if term.power)
        others = []
        for terms in relations:
            lone = [t for t in terms if t.power == 1 == uses[t.coordinate] and t.coordinate in free]
            if lone:
                followers.append([lone[0], *(term for term in terms if term != lone[0])])
            else:
                others.append(terms)
        if len(others) == len(relations):
            return others, followers[::-1]
        relations = others


def relation_of(terms: Sequence[Term], coefficients: Sequence[Scalar]) -> Relation:
    """The constant goes with the first variable."""
    relation: Relation = {coordinate: [0.0] for coordinate in variables_of(terms)}
    for coordinate, power, place in terms:
        polynomial = relation[coordinate if power else next(iter(relation))]
        polynomial += [0.0] * (power + 1 - len(polynomial))
        polynomial[power] = polynomial[power] + coefficients[place]
    return relation


@repeated
def _add_polynomial(total: Scalar, coefficients: Sequence[Scalar], jet: Sequence[Scalar]) -> Scalar:
    """Add the highest derivative that the jet gives, by Horner's rule."""
    value = [0.0] * len(jet)
    for coefficient in reversed(coefficients):
        value = product_jet(operator.mul, value, jet)
        value[0] = value[0] + coefficient
    return total + value[-1]


def highest_derivative(relation: Relation, jet: Sequence[Values]) -> Scalar:
    """Of the relation's left-hand side. For a jet of one row this is its value."""
    total = 0.0
    for coordinate, polynomial in relation.items():
        rows = [row[coordinate] for row in jet]
        if len(polynomial) == 2 and len(rows) > 1:
            rows = [0.0, rows[-1]]
        total = _add_polynomial(total, polynomial, rows)
    return total


def slopes(geometry: Geometry, relation: Relation, values: Values) -> Row:
    """The relation's row of H."""
    return {
        coordinate: _add_polynomial(0.0, own, [values[coordinate], geometry.units[coordinate]])
        for coordinate, own in relation.items()
    }


def curvatures(geometry: Geometry, relation: Relation, values: Values) -> Row:
    """The derivative of each entry of the relation's row of H, by that entry's coordinate."""
    return {
        c: _add_polynomial(0.0, own, [values[c], geometry.units[c], 0.0])
        for c, own in relation.items()
        if len(own) > 2
    }


def slope_jets(relation: Relation, jet: Sequence[Values]) -> dict[int, list[Scalar]]:
    """For each coordinate, the jet of the relation's derivative by it."""
    found = {}
    for coordinate, polynomial in relation.items():
        slope = [power * coefficient for power, coefficient in enumerate(polynomial)][1:]
        rows = [row[coordinate] for row in jet]
        found[coordinate] = [_add_polynomial(0.0, slope, rows[: n + 1]) for n in range(len(rows))]
    return found


def length_of(geometry: Geometry, relation: Relation) -> Scalar:
    """Of its row of H in the reference, or 1 if that is zero."""
    square = sum_of_squares(slopes(geometry, relation, geometry.mechanism.reference).values())
    return sqrt(choose(square > 0.0, square, 1.0))


def normalised(geometry: Geometry, relation: Relation) -> Relation:
    """Scaled so that its row of H has length 1 in the reference, like the rows of a loop."""
    factor = 1 / length_of(geometry, relation)
    return {coordinate: [c * factor for c in own] for coordinate, own in relation.items()}


def follow(geometry: Geometry, followers: Sequence[list[Term]], jet: Sequence[Values]) -> None:
    """Fill in the jet of each relation's first variable, which it holds linearly."""
    coefficients = coefficients_of(geometry)
    for relation in (relation_of(terms, coefficients) for terms in followers):
        follower, (_, slope) = next(iter(relation.items()))
        for n, row in enumerate(jet):
            row[follower] = 0.0
            row[follower] = -highest_derivative(relation, jet[: n + 1]) / slope
