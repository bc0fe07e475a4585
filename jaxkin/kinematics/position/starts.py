"""Where a sample sets out from, and what it leaves for the next sample of its trajectory."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from jaxkin.kinematics.status import Status
from jaxkin.kinematics.structure import Structure
from jaxkin.runtime.binding.samples import Output
from jaxkin.runtime.program.control import choose
from jaxkin.runtime.program.recording import Scalar, Truth
from jaxkin.runtime.program.scalars import equal

# A singular configuration lies between assembly modes, so it says less of where to go on.
NOT_BEGUN, AT_A_SINGULARITY, IN_A_MODE = 0.0, 0.5, 1.0


class Starts(NamedTuple):
    """A guess; or several configurations, from which an open chain searches for a posture.

    Attributes:
        iterations: bounds the way from each, in the place of `MOST_ITERATIONS`.
        guessed: if this is 1, the first of several is a guess, and the others are not used.
    """

    values: Any
    iterations: Any = None
    guessed: Any = None


class Located(NamedTuple):
    """The values of `Structure.involved`, and a `Status`.

    Attributes:
        start: the unknowns where a redundant mechanism's self-motions were taken, or else empty.
        opening: the largest closure row, or NaN if the walk did not arrive.
    """

    values: Any
    start: Any
    opening: Any
    status: Any


def is_singular(status: Scalar) -> Truth:
    return equal(status, Status.SINGULAR) | equal(status, Status.RANK_LOSS)


def has_position(structure: Structure, status: Scalar) -> Truth:
    """An inverse finds a singular position too."""
    return equal(status, Status.OK) | (is_singular(status) if structure.goal else False)


class Tracking(NamedTuple):
    """A trajectory after one of its samples. As an array it is one row, which XLA compiles faster.

    Attributes:
        values, start: those of `Located`, for the sample from which the next sets out.
        latest: an inverse's values for the latest sample, which differ if that was singular.
        opening, status: those of the latest sample.
        begun: `NOT_BEGUN`, `AT_A_SINGULARITY` or `IN_A_MODE`.
    """

    values: Any
    latest: Any
    start: Any
    opening: Any
    status: Any
    begun: Any

    @staticmethod
    def width(structure: Structure) -> int:
        start = len(structure.unknown) if structure.redundancy else 0
        return len(structure.involved) * (2 if structure.goal else 1) + start + 3

    @staticmethod
    def of(structure: Structure, row: Sequence[Scalar]) -> "Tracking":
        first = len(structure.involved)
        second = 2 * first if structure.goal else first
        return Tracking(row[:first], row[first:second], row[second:-3], *row[-3:])

    @property
    def has_begun(self) -> Truth:
        return self.begun > NOT_BEGUN

    def row(self) -> Output:
        return Output(self, (sum(map(len, self[:3])) + 3,))

    def located(self) -> Located:
        return Located(self.latest or self.values, self.start, self.opening, self.status)

    def after(self, structure: Structure, found: Located) -> "Tracking":
        ok = equal(found.status, Status.OK)
        better = ok | (has_position(structure, found.status) & (self.begun < IN_A_MODE))
        new = found.values, found.start, choose(ok, IN_A_MODE, AT_A_SINGULARITY)
        values, start, begun = choose(better, new, (self.values, self.start, self.begun))
        latest = found.values if structure.goal else []
        return Tracking(values, latest, start, found.opening, found.status, begun)
