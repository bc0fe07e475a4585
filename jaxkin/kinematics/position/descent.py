"""Close the equations from a wild start, in whichever assembly mode Newton's method falls into."""

from typing import Any, NamedTuple

from jaxkin.algebra.least_squares import Row
from jaxkin.algebra.norms import largest
from jaxkin.kinematics.closure.equations import linearise
from jaxkin.kinematics.closure.passive import PassiveBlock
from jaxkin.kinematics.position.continuation import Kinds, moved_back, within_half_a_turn
from jaxkin.kinematics.sample import Given, Question, equations_of, with_target
from jaxkin.kinematics.status import Tolerances
from jaxkin.runtime.binding.samples import Output
from jaxkin.runtime.program.control import nan_unless, repeat_while
from jaxkin.runtime.program.recording import Scalar, Truth
from jaxkin.runtime.program.scalars import larger

# No angle moves further in one step. Longer steps lose the way, and shorter ones need more of them.
_LONGEST_STEP = 1.0
# Two modes that nearly meet halve the error at each step, until they are told apart.
_MOST_STEPS = 60


class _Descent(NamedTuple):
    values: Row
    opening: Scalar
    change: Scalar
    steps: Scalar


def close_from(question: Question, values: Any, given: Given, mechanism: Any, point: Any) -> Output:
    """All coordinates, of which the unknowns have moved; or NaN if the equations stay open."""
    equations = with_target(equations_of(question, mechanism, point), given)
    structure, geometry = equations.structure, equations.geometry
    kinds, limit = Kinds.of(structure), Tolerances.of(question.dtype)
    fixed = dict(enumerate(values))

    def going(now: _Descent) -> Truth:
        return (now.change > limit.step) & (now.steps < _MOST_STEPS)

    def step(now: _Descent) -> _Descent:
        closure = linearise(equations, fixed | now.values)
        correction = PassiveBlock.of(equations, closure).solve([closure.rows])[0]
        share = _LONGEST_STEP / larger(_LONGEST_STEP, kinds.size(correction))
        moved = moved_back(geometry, now.values, correction, share)
        moved, _ = within_half_a_turn(geometry, kinds, moved)
        return _Descent(moved, largest(closure.rows), largest(correction.values()), now.steps + 1)

    start = {coordinate: values[coordinate] for coordinate in structure.unknown}
    end = repeat_while(going, step, _Descent(start, 1.0, 1.0, 0.0))
    closed = (end.change <= limit.step) & (end.opening < limit.gap)
    return Output(nan_unless(closed, list((fixed | end.values).values())), (len(values),))
