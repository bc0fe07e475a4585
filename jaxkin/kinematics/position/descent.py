"""Close the equations from a wild or singular start, in whichever mode the descent falls into."""

import math
from typing import NamedTuple

from jaxkin.algebra.least_squares import Row, factorise, solve
from jaxkin.algebra.norms import dot, largest, sum_of_squares
from jaxkin.kinematics.closure.equations import Equations, Linearised, linearise
from jaxkin.kinematics.position.continuation import Kinds, moved_back, within_half_a_turn
from jaxkin.kinematics.status import Tolerances
from jaxkin.runtime.program.control import choose, repeat_while, repeated
from jaxkin.runtime.program.recording import Scalar, Truth
from jaxkin.runtime.program.scalars import larger, not_, smaller, sqrt

Bounds = dict[int, tuple[Scalar, Scalar]]

# No angle moves further in one step. Longer steps lose the way, and shorter ones need more of them.
_LONGEST_STEP = 1.0
# Two modes that nearly meet halve the error at each step, until they are told apart.
_MOST_STEPS = 60
# The square of the damping over the norm of the rows, and what each step leaves of that. Of a
# continuum of solutions the nearest is then found, and later steps resolve ever weaker directions.
_DAMPING, _FADING = 0.1, 0.6


class Descent(NamedTuple):
    """`change` is the size of the last step, and `distance` that of all steps together."""

    values: Row
    opening: Scalar = 1.0
    change: Scalar = 1.0
    distance: Scalar = 0.0
    steps: Scalar = 0.0
    damping: Scalar = _DAMPING


@repeated
def clipped(value: Scalar, lower: Scalar, upper: Scalar) -> Scalar:
    return smaller(larger(value, lower), upper)


@repeated
def _is_held(value: Scalar, lower: Scalar, upper: Scalar, slope: Scalar) -> Truth:
    return ((value <= lower) & (slope > 0.0)) | ((value >= upper) & (slope < 0.0))


def _damping_rows(closure: Linearised, now: Descent, bounds: Bounds, least: float) -> list[Row]:
    """Those of Levenberg and Marquardt. They also hold a coordinate that is pushed at its bound."""
    damping, rows = sqrt(now.damping * sqrt(sum_of_squares(closure.rows)) + least**2), []
    for coordinate, own in bounds.items():
        slope = dot((row.get(coordinate, 0.0) for row in closure.matrix), closure.rows)
        held = _is_held(now.values[coordinate], *own, slope)
        rows.append({coordinate: choose(held, 1 / least, damping)})
    return rows


def most_opening(equations: Equations) -> float:
    """What may be left of rows that count as closed. Spare rows may disagree a little."""
    limit = Tolerances.of(equations.dtype)
    return limit.gap if equations.structure.has_spare_rows else limit.rounding


def descend(
    equations: Equations,
    start: Row,
    bounds: Bounds,
    wanted: Truth = True,
    distance: Scalar = math.inf,
    iterations: Scalar = math.inf,
) -> Descent:
    """By Newton's method; or, given `bounds` for the unknowns, by damped steps that keep them.

    It stops where it stands still, or once it has gone the `distance` or spent the `iterations`.
    """
    structure, geometry = equations.structure, equations.geometry
    kinds, limit = Kinds.of(structure), Tolerances.of(equations.dtype)

    most_steps = smaller(iterations, float(_MOST_STEPS))

    def going(now: Descent) -> Truth:
        # A start may be a saddle of the error, from which the first steps are very short.
        resting = (now.change <= limit.step) & (now.opening < most_opening(equations))
        return wanted & not_(resting) & (now.steps < most_steps) & (now.distance < distance)

    def step(now: Descent) -> Descent:
        closure = linearise(equations, now.values)
        damping = _damping_rows(closure, now, bounds, limit.rounding)
        factors = factorise(closure.matrix + damping, structure.unknown, limit.step**2)
        (correction,) = solve(factors, [closure.rows + [0.0] * len(damping)])
        size = kinds.size(correction)
        share = _LONGEST_STEP / larger(_LONGEST_STEP, size)
        moved = moved_back(geometry, now.values, correction, share)
        moved, _ = within_half_a_turn(geometry, kinds, moved)
        moved |= {c: clipped(moved[c], *own) for c, own in bounds.items()}
        sizes = largest(closure.rows), largest(correction.values()), now.distance + size * share
        return Descent(moved, *sizes, now.steps + 1, now.damping * _FADING)

    return repeat_while(going, step, Descent(start))
