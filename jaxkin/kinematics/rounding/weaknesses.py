"""The directions in which the passive block Hₚ is nearly singular, or is soon going to be."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from jaxkin.algebra.least_squares import Row
from jaxkin.algebra.norms import dot, largest, sum_of_squares
from jaxkin.kinematics.closure.passive import PassiveBlock, probes
from jaxkin.kinematics.closure.slopes import slopes_of_product
from jaxkin.kinematics.frames.links import Values
from jaxkin.runtime.program.control import repeated
from jaxkin.runtime.program.recording import Scalar
from jaxkin.runtime.program.scalars import larger

# After one step, a leg that was nearing its singularity could still be hidden among the others.
_POWER_STEPS = 2
# Each step keeps this share of the weights before it. At rest nothing else would be left.
_KEPT = 1e-3


class Weakness(NamedTuple):
    """Nearly a pair of singular vectors, with Hₚ v = u. So σ = |u| / |v|."""

    weights: list[Scalar]
    rates: Row


@repeated
def _less(value: Scalar, other: Scalar, share: Scalar) -> Scalar:
    return value - other * share


def _across(vector: Iterable[Scalar], other: Iterable[Scalar]) -> list[Scalar]:
    """The part of a vector at right angles to another."""
    vector, other = list(vector), list(other)
    share = dot(vector, other) / sum_of_squares(other)
    return [_less(*pair, share) for pair in zip(vector, other, strict=True)]


def weakest_directions(block: PassiveBlock, weights: list[Scalar]) -> list[Weakness]:
    """The weakest direction; and with a goal the next, since an arm's singularities meet."""
    structure = block.equations.structure
    first = Weakness(weights, block.solve([weights])[0])
    if not structure.goal or len(structure.unknown) - structure.redundancy < 2:
        return [first]

    def other_rates(side: Sequence[Scalar]) -> Row:
        found = _across(block.solve([side])[0].values(), first.rates.values())
        return dict(zip(first.rates, found, strict=True))

    start = other_rates(probes(structure.rows, 1)[0])
    weights = _across(block.solve_transposed(start), first.weights)
    return [first, Weakness(weights, other_rates(weights))]


def fastest_weakening(
    block: PassiveBlock, values: Values, weights: list[Scalar], velocity: Row
) -> Weakness:
    """The direction with the largest σ' / σ, by the power method for (H' Hₚ⁺)ᵀ from `weights`.

    The singularity that a motion approaches need not be the nearest one.
    """
    equations = block.equations
    per_speed = 1 / larger(largest(velocity.values()), float(np.finfo(equations.dtype).tiny))
    for _ in range(_POWER_STEPS):
        # Second derivatives commute, so the slopes of uᵀ H q' are H'ᵀ u.
        slopes = slopes_of_product(equations, block.closure, values, weights, velocity)
        found = block.solve_transposed({c: slopes.get(c, 0.0) for c in equations.structure.unknown})
        weights = [_next_weight(*pair, per_speed) for pair in zip(found, weights, strict=True)]
    return Weakness(weights, block.solve([weights])[0])


@repeated
def _next_weight(new: Scalar, old: Scalar, per_speed: Scalar) -> Scalar:
    return new * per_speed + old * _KEPT
