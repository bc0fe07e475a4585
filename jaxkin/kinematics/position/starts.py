"""Where a sample's continuation sets out from: the last sample that succeeded, or given starts."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax

from jaxkin.algebra.least_squares import Row
from jaxkin.kinematics.closure.equations import Equations
from jaxkin.kinematics.frames.links import Values
from jaxkin.kinematics.position.continuation import assemble
from jaxkin.kinematics.status import Status
from jaxkin.runtime.binding.samples import Output
from jaxkin.runtime.program.control import choose, repeat_while, repeated
from jaxkin.runtime.program.recording import Scalar, Truth
from jaxkin.runtime.program.scalars import equal, not_


class Starts(NamedTuple):
    """Configurations to try in turn, and at each the `Equations.basis` of a redundant mechanism.

    `iterations` bounds the walk from each, in the place of `MOST_ITERATIONS`.
    """

    values: Any
    basis: Any = None
    iterations: Any = None


class Located(NamedTuple):
    """The values of `Structure.involved`, a `Status`, and which of the starts led there."""

    values: Any
    status: Any
    start: Any


class Tracking(NamedTuple):
    """A trajectory after one of its samples. As an array it is one row, which XLA compiles faster.

    Attributes:
        values, start: those of `Located`, for the last sample that succeeded.
        status: that of the latest sample.
        begun: 1 once any sample has succeeded, and 0 until then.
    """

    values: Any
    start: Any
    status: Any
    begun: Any

    @staticmethod
    def of(row: Sequence[Scalar]) -> "Tracking":
        return Tracking(row[:-3], *row[-3:])

    def row(self) -> Output:
        return Output(self, (len(self.values) + 3,))


@repeated
def _chosen(is_it: Sequence[Truth], options: Sequence[Scalar]) -> Scalar:
    value = options[0]
    for truth, option in zip(is_it, options[1:], strict=True):
        value = choose(truth, option, value)
    return value


def from_start(equations: Equations, starts: Starts, which: Scalar) -> Equations:
    """The equations with the start of that number."""
    is_it = [equal(which, place) for place in range(1, len(starts.values))]

    def pick(options: Any) -> Any:
        return jax.tree.map(lambda *each: _chosen(is_it, each), *options) if is_it else options[0]

    basis = None if starts.basis is None else pick(starts.basis)
    return equations._replace(start=pick(starts.values), basis=basis)


def locate(
    equations: Equations, starts: Starts, given: Values, usable: Truth, last: Tracking | None = None
) -> Located:
    """Continue from `last` if that has begun. Otherwise try each start in turn.

    `given` holds the driven coordinates. With a goal they keep the values of the start.
    """
    involved, count = equations.structure.involved, len(starts.values)
    continuing = last.begun > 0.0 if last else False

    def attempt(number: Scalar, wanted: Truth) -> Located:
        which = choose(continuing, last.start, number) if last else number
        own = from_start(equations, starts, which)
        values = [own.start[coordinate] for coordinate in involved]
        values = choose(continuing, last.values, values) if last else values
        start: Row = dict(zip(involved, values, strict=True))
        goal = start if equations.target else given
        found, status = assemble(own, start, goal, wanted, starts.iterations)
        return Located([found[coordinate] for coordinate in involved], status, which)

    if count == 1:
        return attempt(0.0, usable)

    def another(state: tuple[Located, Scalar, Truth]) -> tuple[Located, Scalar, Truth]:
        before, number, wanted = state
        found = attempt(number, wanted)
        failed = not_(equal(found.status, Status.OK))
        # A start may itself be singular, so one that merely cannot get there says more.
        keep = equal(before.status, Status.OUT_OF_REACH) & failed
        found = found._replace(status=choose(keep, before.status, found.status))
        return found, number + 1, wanted & failed & not_(continuing) & (number + 1 < count)

    nothing = Located([0.0] * len(involved), Status.NOT_FINITE, 0.0)
    return repeat_while(lambda state: state[2], another, (nothing, 0.0, usable))[0]
