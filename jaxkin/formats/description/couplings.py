"""Linear relations between coordinates, and whether one follows from others."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

from jaxkin.formats.safe_xml import Element

ONE = ""
"""Stands for the constant 1 among the coordinates of an equation."""
_ROUNDING = 1e-6
"""Two coefficients that agree to this share cancel."""


class Coupling(NamedTuple):
    """`follower = offset + sum(coefficient * leader)`."""

    follower: str
    leaders: Mapping[str, float]
    offset: float = 0.0


def mimicking(mimic: Element, follower: str, leader: str) -> Coupling:
    """`follower = multiplier * (leader - reference) + offset`, in children or in attributes."""
    multiplier, offset, reference = (
        mimic.optional(name).number(None, mimic.number(name, default))
        for name, default in (("multiplier", 1.0), ("offset", 0.0), ("reference", 0.0))
    )
    return Coupling(follower, {leader: multiplier}, offset - multiplier * reference)


class Equations:
    """Couplings as equations `sum(factor * coordinate) = 0`, each reduced by those before it."""

    def __init__(self, couplings: Iterable[Coupling]) -> None:
        self._by_pivot: dict[str, dict[str, float]] = {}
        for coupling in couplings:
            self.add(coupling)

    def beyond(self, coupling: Coupling) -> dict[str, float]:
        """What a coupling says beyond these; nothing, if it follows from them."""
        terms = plus({coupling.follower: -1.0}, {**coupling.leaders, ONE: coupling.offset}, 1.0)
        for pivot, other in self._by_pivot.items():
            if pivot in terms:
                terms = plus(terms, other, -terms[pivot] / other[pivot])
        return terms

    def add(self, coupling: Coupling) -> None:
        terms = self.beyond(coupling)
        if pivot := next(filter(None, terms), None):
            self._by_pivot[pivot] = terms


def plus(terms: Mapping[str, float], more: Mapping[str, float], scale: float) -> dict[str, float]:
    """`terms + scale * more`, without the terms that cancel."""
    total = dict(terms)
    for name, factor in more.items():
        total[name] = total.get(name, 0.0) + scale * factor
        if abs(total[name]) <= _ROUNDING * abs(scale * factor):
            del total[name]
    return total
