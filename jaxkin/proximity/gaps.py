"""The distance between two things, for one sample. It is negative where they overlap."""

from typing import Any, NamedTuple

import numpy as np

from jaxkin.algebra.dual import DualTensor
from jaxkin.algebra.rotations import Quaternion
from jaxkin.algebra.vectors import Vector, pytree
from jaxkin.runtime.program.control import choose, repeat_while, repeated
from jaxkin.runtime.program.recording import Scalar, Truth
from jaxkin.runtime.program.scalars import frozen, larger, select, smaller, sqrt

# The point of a capsule that is nearest to an obstacle is found in about 25 steps, if it is inside.
MOST_STEPS = 60


@pytree
class Shape:
    """A capsule or, if it has no `axis` from its start to its other end, a sphere."""

    start: Vector
    axis: Vector | None
    radius: Scalar


@pytree
class Obstacle:
    """The world as seen from a solid, and that solid's `outline`."""

    from_world: DualTensor
    outline: list[Scalar]


@repeated
def obstacle_of(row: list[Scalar]) -> Obstacle:
    """From its position, its quaternion and its outline."""
    rotation = Quaternion(row[3], Vector(*row[4:7])).unit().tensor()
    return Obstacle(DualTensor(rotation, Vector(*row[:3])).inverse(), row[7:])


def length(vector: Vector) -> Scalar:
    """With a slope of zero where it is zero."""
    square = vector.dot(vector)
    return select(square > 0, sqrt(select(square > 0, square, 1.0)), square)


class _Jet(NamedTuple):
    """A distance, and its first two derivatives along a line."""

    value: Scalar
    slope: Scalar
    bend: Scalar


def _beyond(place: Scalar, rate: Scalar, above: Scalar, below: Scalar) -> _Jet:
    """To an interval."""
    over, under = place - above, -place - below
    return _Jet(larger(over, under), select(over < under, -rate, rate), 0.0)


def _corner(first: _Jet, second: _Jet, radius: Scalar) -> _Jet:
    """To the product of two sets, grown by a radius, from the distances to each."""
    x, y = larger(first.value, 0.0), larger(second.value, 0.0)
    outside = x * x + y * y > 0
    value = sqrt(select(outside, x * x + y * y, 1.0))
    slope = (x * first.slope + y * second.slope) / value
    squares = sum(select(own.value > 0, own.slope * own.slope, 0.0) for own in (first, second))
    bend = (squares + x * first.bend + y * second.bend - slope * slope) / value
    inside = choose(first.value < second.value, second, first)
    found = choose(outside, _Jet(value, slope, bend), inside)
    return found._replace(value=found.value - radius)


def _to_outline(point: Vector, direction: Vector, outline: list[Scalar]) -> _Jet:
    x, y, rim, above, below, rounding = outline
    side = _corner(_beyond(point.x, direction.x, x, x), _beyond(point.y, direction.y, y, y), rim)
    return _corner(side, _beyond(point.z, direction.z, above, below), rounding)


@repeated
def _sphere_to_obstacle(shape: Shape, obstacle: Obstacle) -> Scalar:
    point = obstacle.from_world @ shape.start
    return _to_outline(point, Vector(), obstacle.outline).value - shape.radius


class _Line(NamedTuple):
    """A capsule's axis in an obstacle's frame."""

    start: Vector
    axis: Vector
    outline: list[Scalar]

    def at(self, place: Scalar) -> _Jet:
        return _to_outline(self.start + self.axis * place, self.axis, self.outline)


class _Bracket(NamedTuple):
    """Two places on a line. The tangents of the distance there cross at `crossing`."""

    places: tuple[Scalar, Scalar]
    jets: tuple[_Jet, _Jet]
    steps: Scalar

    def crossing(self) -> tuple[Truth, Scalar, Scalar]:
        """Whether the least distance lies between the two; its place; and the first's weight."""
        (start, end), (first, second) = self.places, self.jets
        inner, rising = (first.slope < 0) & (second.slope > 0), first.slope >= 0
        swing = select(inner, second.slope - first.slope, 1.0)
        offset = (first.value - second.value + second.slope * (end - start)) / swing
        place = select(inner, start + offset, select(rising, start, end))
        return inner, place, select(inner, second.slope / swing, select(rising, 1.0, 0.0))


@repeated
def _whole_line(shape: Shape, obstacle: Obstacle) -> tuple[_Line, _Bracket]:
    start, axis = obstacle.from_world @ shape.start, obstacle.from_world.rotation @ shape.axis
    line = _Line(start, axis, obstacle.outline)
    return line, _Bracket((0.0, 1.0), (line.at(0.0), line.at(1.0)), 0.0)


@repeated
def _is_open(bracket: _Bracket, line: _Line, rounding: Scalar) -> Truth:
    (inner, place, _), (first, second) = bracket.crossing(), bracket.jets
    least = first.value + first.slope * (place - bracket.places[0])
    doubt, size = smaller(first.value, second.value) - least, line.start.dot(line.start)
    known = doubt * doubt <= rounding * rounding * (size + line.axis.dot(line.axis))
    return inner & select(known, False, bracket.steps < MOST_STEPS)


@repeated
def _narrowed(bracket: _Bracket, line: _Line) -> _Bracket:
    place, (start, end), (first, second) = bracket.crossing()[1], *bracket[:2]
    jet = line.at(place)
    parts = choose(jet.slope < 0, ((place, end), (jet, second)), ((start, place), (first, jet)))
    return _Bracket(*parts, bracket.steps + 1)


@repeated
def _least_on(line: _Line, places: tuple[Scalar, Scalar], radius: Scalar) -> Scalar:
    """The height at which the tangents cross, whose gradient is right at a kink too."""
    jets = line.at(places[0]), line.at(places[1])
    inner, place, weight = _Bracket(places, frozen(jets), 0.0).crossing()
    # The weighted sum of the tangents is level, so it has that height at any place. Its gradient
    # is best at the lower end, which is nearer to the least value than the crossing is.
    place = select(inner, select(jets[0].value < jets[1].value, *places), place)
    tangents = [
        _Jet(x.value + x.slope * (place - own), *x[1:]) for x, own in zip(jets, places, strict=True)
    ]
    value, slope, bend = (a * weight + b * (1 - weight) for a, b in zip(*tangents, strict=True))
    # The nearest point slides as things move, which only second derivatives feel.
    sliding, change = inner & (bend > 0), slope - frozen(slope)
    return (
        value
        - select(sliding, change * change, 0.0) / frozen(select(sliding, 2 * bend, 1.0))
        - radius
    )


def to_obstacle(shape: Shape, obstacle: Obstacle, dtype: Any) -> Scalar:
    """The signed distance to a convex solid is convex, so along a capsule's axis its least value
    lies above the crossing of any two tangents. Cutting there finds it to rounding."""
    if shape.axis is None:
        return _sphere_to_obstacle(shape, obstacle)
    line, whole = _whole_line(shape, obstacle)
    rounding = 8 * float(np.finfo(dtype).eps)
    found = repeat_while(
        lambda own: _is_open(own, line, rounding), lambda own: _narrowed(own, line), whole
    )
    return _least_on(line, found.places, shape.radius)


def _share(part: Scalar, whole: Scalar) -> Scalar:
    """`part / whole`, held between 0 and 1."""
    inner = (part > 0) & (part < whole)
    return select(inner, part / select(inner, whole, 1.0), select(part > 0, 1.0, 0.0))


@repeated
def between(first: Shape, second: Shape) -> Scalar:
    """From the nearest points of two axes, each of which may have no length."""
    a, b, apart = first.axis or Vector(), second.axis or Vector(), first.start - second.start
    normal = a.cross(b)
    own = _share(b.cross(apart).dot(normal), normal.dot(normal))
    other = _share(b.dot(apart + a * own), b.dot(b))
    own = _share(a.dot(b * other - apart), a.dot(a))
    return length(apart + a * own - b * other) - first.radius - second.radius
