"""Inner products and largest magnitudes of long lists of scalars."""

import functools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence

from jaxkin.runtime.program.control import repeated
from jaxkin.runtime.program.recording import Scalar, Truth, is_zero
from jaxkin.runtime.program.scalars import peak

# A list is reduced this many terms at a time, so that one short routine serves every length.
_TERMS = 12


@repeated
def _sum(terms: Sequence[Scalar]) -> Scalar:
    return sum(terms, 0.0)


@repeated
def _products(pairs: Sequence[tuple[Scalar, Scalar]]) -> Scalar:
    return sum((left * right for left, right in pairs), 0.0)


@repeated
def _squares(values: Sequence[Scalar]) -> Scalar:
    return sum((value * value for value in values), 0.0)


@repeated
def _peak(values: Sequence[Scalar]) -> Scalar:
    return functools.reduce(peak, values) if len(values) > 1 else peak(*values, *values)


def _reduce(first: Callable[..., Scalar], later: Callable[..., Scalar], terms: list) -> Scalar:
    partial = [first(terms[start : start + _TERMS]) for start in range(0, len(terms), _TERMS)]
    return _reduce(later, later, partial) if len(partial) > 1 else partial[0] if partial else 0.0


def dot(left: Iterable[Scalar], right: Iterable[Scalar]) -> Scalar:
    pairs = zip(left, right, strict=True)
    return _reduce(_products, _sum, [pair for pair in pairs if not any(map(is_zero, pair))])


def sparse_dot(left: Mapping[int, Scalar], right: Mapping[int, Scalar]) -> Scalar:
    shared = [place for place in left if place in right]
    return dot(map(left.get, shared), map(right.get, shared))


def sum_of_squares(values: Iterable[Scalar]) -> Scalar:
    return _reduce(_squares, _sum, [value for value in values if not is_zero(value)])


def largest(values: Iterable[Scalar]) -> Scalar:
    """The largest magnitude, or NaN if there is one. It counts as constant in derivatives."""
    return _reduce(_peak, _peak, [value for value in values if not is_zero(value)])


def all_finite(values: Iterable[Scalar]) -> Truth:
    return largest(values) < math.inf
