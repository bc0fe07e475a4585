"""The position of an inverse: a walk to the targets, or a search for a posture within the limits.

The walk keeps the mode of its start, and cannot set out from a singularity or end at one. A damped
descent can, and can keep limits, but it has no regard for modes. So it goes only where it must.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax

from jaxkin.algebra.least_squares import Row
from jaxkin.kinematics.closure.equations import Equations
from jaxkin.kinematics.closure.passive import held_at, probes
from jaxkin.kinematics.position.continuation import Kinds, assemble
from jaxkin.kinematics.position.descent import Descent, clipped, descend, most_opening
from jaxkin.kinematics.position.starts import Located, Starts, Tracking, has_position, is_singular
from jaxkin.kinematics.position.step_control import LONGEST_STEP
from jaxkin.kinematics.status import Status, Tolerances
from jaxkin.runtime.program.control import choose, repeat_while, repeated
from jaxkin.runtime.program.recording import Scalar, Truth
from jaxkin.runtime.program.scalars import equal, nearest_whole, not_, peak


class _Leg(NamedTuple):
    """A descent if one is `due`, and then a walk.

    Attributes:
        leaving: whether no walk has moved yet. A descent then moves the start. Later it may only
            end at a singularity, since any other end could be in another mode.
    """

    found: Located
    going: Truth
    due: Truth
    leaving: Truth
    iterations: Scalar


@repeated
def _bounds(limits: Sequence[Scalar], kept: Truth, crank: bool) -> tuple[Scalar, Scalar]:
    """Limits that span a turn bound nothing, since whole turns bring any angle within them."""
    lower, upper = limits
    kept = kept & (upper - lower < math.tau) if crank else kept
    return choose(kept, (lower, upper), (-math.inf, math.inf))


@repeated
def _nudged(value: Scalar, limits: Sequence[Scalar], size: Scalar) -> Scalar:
    """Toward the middle of the limits: the way in which a straight knee should bend."""
    return value + choose(value - limits[0] > limits[1] - value, -size, size)


@repeated
def _into_limits(
    value: Scalar, lower: Scalar, upper: Scalar, rounding: Scalar, crank: bool
) -> tuple[Scalar, Truth]:
    """By the fewest whole turns, or by a rounding error; and whether that was possible."""
    moved = value
    if crank:
        excess = value - clipped(value, lower - rounding, upper + rounding)
        turns = nearest_whole(excess * (1 / math.tau) + choose(excess < 0.0, -0.5, 0.5))
        moved = choose(equal(excess, 0.0), value, value - math.tau * turns)
    within = (moved >= lower - rounding) & (moved <= upper + rounding)
    return choose(within, clipped(moved, lower, upper), value), within


@repeated
def _chosen(is_it: Sequence[Truth], options: Sequence[Scalar]) -> Scalar:
    value = options[0]
    for truth, option in zip(is_it, options[1:], strict=True):
        value = choose(truth, option, value)
    return value


class _Reach:
    def __init__(self, equations: Equations, iterations: Scalar) -> None:
        self.equations, self.structure, self.iterations = equations, equations.structure, iterations
        self.limits = equations.geometry.mechanism.position_limits
        self.cranks, self.limit = Kinds.of(self.structure).cranks, Tolerances.of(equations.dtype)

    def row(self, values: Sequence[Scalar]) -> Row:
        return dict(zip(self.structure.involved, values, strict=True))

    def descent(self, now: _Leg, bounded: Truth) -> Descent:
        unknown, values = self.structure.unknown, self.row(now.found.values)
        bounds = {c: _bounds(self.limits[c], bounded, c in self.cranks) for c in unknown}
        # A stretched arm is at a saddle of its error, which rounding may not suffice to leave.
        sizes = (self.limit.rounding * abs(x) for x in probes(len(unknown), 1)[0])
        start = values | {
            c: clipped(_nudged(values[c], self.limits[c], size), *bounds[c])
            for c, size in zip(unknown, sizes, strict=True)
        }
        due, distance = now.going & now.due, choose(bounded, math.inf, LONGEST_STEP)
        end = descend(self.equations, start, bounds, due, distance, now.iterations - 1)
        return end._replace(values=choose(due, end.values, values))

    def attempt(self, first: Located, wanted: Truth, descents: Truth, bounded: Truth) -> Located:
        """From the values and the start of `first`. A `bounded` one begins with a descent."""
        structure = self.structure

        def leg(now: _Leg) -> _Leg:
            before, due, down = now.found, now.due, self.descent(now, bounded)
            # The last step leaves at most its square beside the opening that it set out from.
            arrived = down.opening + down.change * down.change < most_opening(self.equations)
            values, underway = down.values, not_(bounded) & (down.distance >= LONGEST_STEP)
            start = list(values.values())[: len(first.start)]
            start = choose(due & now.leaving, start, before.start)
            origin = values | dict(zip(structure.unknown, start, strict=False))
            hopeful = now.going & (not_(due) | arrived | (underway & now.leaving))
            held = held_at(self.equations, origin)
            walked, end = assemble(held, values, values, hopeful, now.iterations - down.steps)

            kept = not_(now.leaving | is_singular(end.status))
            status, opening = choose(
                kept, (before.status, before.opening), (end.status, end.opening)
            )
            singular, moved = is_singular(status), end.fraction > 0.0
            solved = equal(status, Status.OK) | (singular & arrived)
            values = choose(moved & not_(singular & arrived), walked, values)
            again = not_(solved) & hopeful & now.leaving & descents & (end.iterations_left > 1.0)
            again &= singular | moved
            status = choose(solved | again, status, Status.OUT_OF_REACH)
            found = Located([values[c] for c in structure.involved], start, opening, status)
            return _Leg(found, again, True, now.leaving & not_(moved), end.iterations_left)

        legs = _Leg(first, wanted, bounded, True, self.iterations)
        return repeat_while(lambda now: now.going, leg, legs).found

    def into_limits(self, found: Located) -> tuple[Located, Truth]:
        """The same posture, as far within the limits as it goes; and whether all of it is."""
        values, start, within = list(found.values), list(found.start), True
        for place, coordinate in enumerate(self.structure.unknown):
            rounding = self.limit.rounding * peak(values[place], 1.0)
            own = *self.limits[coordinate], rounding, coordinate in self.cranks
            values[place], inside = _into_limits(values[place], *own)
            within = within & inside
            if start:
                start[place] = start[place] + (values[place] - found.values[place])
        return found._replace(values=values, start=start), within


def reach(
    equations: Equations, starts: Starts, usable: Truth, iterations: Scalar, last: Tracking | None
) -> Located:
    """Go on from `last` if that has begun, or else from a guess. Without either, search.

    The search walks from each start in turn, until one walk arrives. If it is beyond the limits
    then, or if none arrives, it descends within them from each start in turn.
    """
    structure, count, steps = equations.structure, len(starts.values), _Reach(equations, iterations)
    continuing = last.has_begun if last else False

    def setting_out(which: Scalar) -> Located:
        is_it = [equal(which, place) for place in range(1, count)]
        start = jax.tree.map(lambda *each: _chosen(is_it, each), *starts.values)
        values = [start[coordinate] for coordinate in structure.involved]
        own = values, values[: len(structure.unknown)] if structure.redundancy else []
        own = choose(continuing, (last.values, last.start), own) if last else own
        return Located(*own, math.nan, Status.NOT_FINITE)

    if count == 1:
        return steps.attempt(setting_out(0.0), usable, True, False)
    searching = not_(continuing) & (starts.guessed is None or equal(starts.guessed, 0.0))

    def another(state: tuple[Located, Scalar, Truth]) -> tuple[Located, Scalar, Truth]:
        kept, number, wanted = state
        bounded = number >= count
        first = setting_out(choose(bounded, number - count, number))
        found = steps.attempt(first, wanted, bounded | not_(searching), bounded)
        turned, within = steps.into_limits(found)
        solved = has_position(structure, found.status)
        done = not_(searching) | (solved & within)
        better = done | not_(has_position(structure, kept.status))
        kept = choose(better, choose(searching, turned, found), kept)
        number = choose(solved & not_(bounded), float(count), number + 1)
        return kept, number, wanted & not_(done) & (number < 2 * count)

    return repeat_while(lambda state: state[2], another, (setting_out(0.0), 0.0, usable))[0]
