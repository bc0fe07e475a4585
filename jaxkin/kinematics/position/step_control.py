"""The step control of the continuation: from what was found at a trial point, what to try next.

The anchor is the last point that was accepted. A step from it is taken again, shorter, if Newton's
method contracts slowly or Hₚ has changed its orientation, for then it may have left the assembly
mode. Lengths are in radians and in units of the mechanism's `length_scale`.
"""

import math
from typing import Any, NamedTuple

from jaxkin.kinematics.status import Status, Tolerances
from jaxkin.runtime.program.control import choose, repeated
from jaxkin.runtime.program.recording import Scalar, Truth
from jaxkin.runtime.program.scalars import larger, not_, smaller, sqrt

WALKING = -1.0
"""The status of a sample that has neither arrived nor failed."""

# Over a longer step a sine is too far from its tangent for Newton's method to be trusted.
LONGEST_STEP = 0.5
# Each correction must be at most this share of the one before.
_CONTRACTION = 0.3
# What is left of a step that failed. Halves could land on the same singular point again and again.
_SHORTENING = 0.37
# On the way, a correction is good enough if it is this small beside the step that led there, and
# beside the distance to a singularity. A larger one would spoil the tangent.
_ROUGHLY = 0.02
# A last correction of `Tolerances.step` may leave the rows this many times as far open.
_LEVERAGE = 30
_MOST_SETBACKS = 100
# A column of Q that has turned further than this allows may as well have been reversed.
_LEAST_ALIGNMENT = 0.3
# A prediction's error in distances between solutions, and the share of a step that is added to it.
_MOST_ERROR, _ROUGH_TANGENT = 2.0, 5 * _ROUGHLY
# As from one sample of a trajectory to the next. After longer steps, samples that run together are
# seldom near their ends together, and a second correction for some would only delay the others.
_SHORT_STEP = 0.02

ASIDE = 2.0
"""How far beside its line a crossing is looked at, in distances from the singularity."""

MOST_ITERATIONS = 4000
"""How many trial points a sample may look at, unless its caller sets another bound."""


class Findings(NamedTuple):
    """A trial point.

    Attributes:
        opening, correction: the largest closure row, and the size of Newton's correction.
        alignment: 1 if Hₚ is oriented as at the anchor, and about -1 beyond a singularity.
        lone: whether that singularity is one that the lines beside this one would miss.
    """

    opening: Scalar
    correction: Scalar
    condition: Scalar
    alignment: Scalar
    lone: Truth = False


class AtAnchor(NamedTuple):
    """What was found there.

    Attributes:
        way_left: how far the tangent says that the furthest coordinate has yet to go.
        singularity: the status should the anchor prove singular.
        wrapped: whether a rotation vector was brought back by a turn, which changes Hₚ.
    """

    correction: Scalar
    way_left: Scalar
    singularity: Scalar
    wrapped: Truth


class Progress(NamedTuple):
    """Where a sample stands.

    Attributes:
        fraction: how much of the way left the current step covers; zero until there is an anchor.
        stride: the most that a coordinate may move in one step.
        move, last_change: the sizes of the current step, and of the latest step or correction.
        miss: the first correction of the current step, once that is known.
        condition: that at the anchor.
        opening: the largest closure row on arrival, and NaN until then.
    """

    status: Scalar = WALKING
    fraction: Scalar = 0.0
    stride: Scalar = LONGEST_STEP
    move: Scalar = 0.0
    last_change: Scalar = 0.0
    miss: Scalar = 0.0
    condition: Scalar = 1.0
    opening: Scalar = math.nan
    setbacks: Scalar = 0.0
    iterations_left: Scalar = float(MOST_ITERATIONS)


class Verdict(NamedTuple):
    """On a trial point. The next is predicted from the anchor, or else it is this one corrected.

    Attributes:
        damping: the share of Newton's correction to take.
    """

    anchor_here: Truth
    rejected: Truth
    arrived: Truth
    closed: Truth
    singular: Truth
    damping: Scalar


@repeated
def nearly_there(dtype: Any, now: Progress, found: Findings) -> Truth:
    """Whether the correction d is too large to be the last, though d³ is rounding."""
    step = Tolerances.of(dtype).step
    last_and_short = (now.fraction >= 1.0) & (now.move < _SHORT_STEP)
    last_and_short &= found.correction * found.condition < _ROUGHLY  # Or it may end singular.
    return last_and_short & (found.correction >= step) & (found.correction < step ** (2 / 3))


@repeated
def crosses(dtype: Any, now: Progress, found: Findings) -> Truth:
    """Whether the step has passed a place where two branches cross, as far as rounding can tell.

    A short enough step to the far side of such a place closes without a correction. Where the
    branches only come close, it misses by as much as keeps them apart, however short it is.
    """
    miss = larger(now.miss, found.correction)
    exact = miss * Tolerances.of(dtype).condition ** 2 < found.condition
    return (found.alignment <= _LEAST_ALIGNMENT) & exact


@repeated
def is_lone(condition: Scalar, correction: Scalar) -> Truth:
    """From the correction of a step of `ASIDE` / `condition` at right angles to the line.

    A branch that crosses another is smooth in all directions. Two modes that only touch at a point
    form a cone, and a line that misses its tip by the root of the rounding error seems to cross.
    """
    return correction * condition > _ROUGHLY * ASIDE


@repeated
def at_anchor(found: Findings, way_left: Scalar, steepness: Scalar, wrapped: Truth) -> AtAnchor:
    """`steepness` is the square of the passive rates over that of the driven ones."""
    # Where only Hₚ is singular the passive rates grow as the condition does; else they stay small.
    singularity = choose(found.condition < steepness, Status.SINGULAR, Status.RANK_LOSS)
    return AtAnchor(found.correction, way_left, singularity, wrapped)


@repeated
def judge(dtype: Any, now: Progress, found: Findings) -> Verdict:
    limit = Tolerances.of(dtype)
    started, final = now.fraction > 0.0, now.fraction >= 1.0
    regular = found.condition < limit.condition
    closed = found.opening < limit.gap + _LEVERAGE * limit.step
    roughly = _ROUGHLY * smaller(now.move, 1 / found.condition)
    enough = choose(started, choose(final, 0.0, roughly), limit.near)
    converged = found.correction < larger(enough, limit.step)
    # Another solution may lie as near as 1 / condition, and just beyond a crossing it is oriented
    # as the anchor is. The prediction must be better than that, though the path curves and the
    # anchor's tangent is rough. Nor can a gap in the workspace then hide within the step.
    curving = now.move * found.condition
    close = now.move * (curving + _ROUGH_TANGENT * (found.condition - now.condition)) < _MOST_ERROR
    oriented = not_(started) | (close & (found.alignment > _LEAST_ALIGNMENT))
    same_mode = regular & (oriented | (crosses(dtype, now, found) & not_(found.lone)))

    accepted = converged & same_mode
    contracting = same_mode & (found.correction < _CONTRACTION * now.last_change)
    return Verdict(
        anchor_here=accepted & not_(final),
        rejected=started & not_(accepted | contracting),
        arrived=accepted & final,
        closed=closed,
        singular=not_(regular) & closed & (not_(started) | (final & converged)),
        damping=LONGEST_STEP / larger(LONGEST_STEP, found.correction),
    )


@repeated
def advance(
    dtype: Any, now: Progress, found: Findings, verdict: Verdict, anchor: AtAnchor
) -> Progress:
    limit, started = Tolerances.of(dtype), now.fraction > 0.0
    anchor_here, rejected, arrived, closed, singular, _ = verdict
    accepted, predict = anchor_here | arrived, anchor_here | rejected
    longest = smaller(sqrt(0.75 * _MOST_ERROR / found.condition), LONGEST_STEP)
    stride = choose(accepted, smaller(2 * now.stride, longest), now.stride)
    stride = choose(rejected, _SHORTENING * smaller(stride, now.move), stride)
    fraction = choose(stride < anchor.way_left, stride / anchor.way_left, 1.0)
    fraction = choose(anchor.wrapped, 0.0, fraction)
    move = anchor.correction + fraction * anchor.way_left

    setbacks = now.setbacks + choose(rejected | not_(started), 1.0, 0.0)
    stalled = rejected & ((fraction < limit.step) | (stride < 0.1 / limit.condition))
    exhausted = (setbacks > _MOST_SETBACKS) | (now.iterations_left <= 1.0)
    status = choose(arrived | stalled | exhausted, Status.OUT_OF_REACH, WALKING)
    status = choose(stalled & (anchor.way_left < limit.near), anchor.singularity, status)
    status = choose(singular, anchor.singularity, status)
    status = choose(arrived & closed, Status.OK, status)

    return Progress(
        status=status,
        fraction=choose(predict, fraction, now.fraction),
        stride=stride,
        move=choose(predict, move, now.move),
        last_change=choose(predict, move, found.correction),
        miss=choose(predict, 0.0, larger(now.miss, found.correction)),
        opening=choose(arrived, found.opening, math.nan),
        condition=choose(anchor_here, found.condition, now.condition),
        setbacks=setbacks,
        iterations_left=now.iterations_left - 1,
    )
