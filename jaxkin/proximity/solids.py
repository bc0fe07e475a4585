"""Convex solids, as obstacles or as the shapes of links."""

from typing import Any

import equinox as eqx
from jaxtyping import Array, Float

from jaxkin.building.placement import Placement, as_placement
from jaxkin.building.values import Numbers, known, namespace, numbers, unit
from jaxkin.errors import JaxkinError

ENDLESS = 1e15
"""Stands for an infinite length. Its square is still finite in float32."""


def sizes(value: Numbers, what: str, shape: tuple[int, ...] = ()) -> Numbers:
    """Lengths in metres. Zero is allowed, as for a plate without thickness."""
    array = numbers(value, what, shape)
    if (plain := known(array)) is not None and (plain < 0).any():
        raise JaxkinError(f"{what} must not be negative, not {plain.tolist()}")
    return array


def along(axis: Numbers, position: Numbers) -> Placement:
    """A placement whose z is a unit `axis`."""
    xp, (x, y, z) = namespace(axis), axis
    # Near -z, half a turn about x comes first, which keeps the digits.
    turn = xp.where(z > 0, xp.array([1 + z, -y, x, 0.0]), xp.array([-y, 1 - z, 0.0, x]))
    return Placement(position, quaternion=turn)


class Solid(eqx.Module):
    """Each is centred on its placement `at`, and has its axis along that placement's z."""

    at: Placement

    def outline(self) -> tuple[Any, ...]:
        """Every solid is a rectangle in x and y that is grown by a radius, drawn out along z, and
        grown again. These are its half widths, the first radius, how far it reaches above and
        below, and the second radius."""
        raise NotImplementedError


class Box(Solid):
    """A box with edges of these lengths along x, y and z.

    Args:
        at: its centre, or a `Placement`.
    """

    size: Float[Array, "3"]

    def __init__(self, size: Numbers, at: Numbers = None) -> None:
        self.size, self.at = sizes(size, "a Box's size", (3,)), as_placement(at, "at")

    def outline(self) -> tuple[Any, ...]:
        x, y, z = self.size / 2
        return x, y, 0.0, z, z, 0.0


class Sphere(Solid):
    """A sphere about the point `at`."""

    radius: Float[Array, ""]

    def __init__(self, radius: Numbers, at: Numbers = None) -> None:
        self.radius, self.at = sizes(radius, "a Sphere's radius"), as_placement(at, "at")

    def outline(self) -> tuple[Any, ...]:
        return 0.0, 0.0, 0.0, 0.0, 0.0, self.radius


class _Round(Solid):
    """Each subclass repeats `__init__`, for which type checkers would else take the fields."""

    radius: Float[Array, ""]
    length: Float[Array, ""]

    def __init__(self, radius: Numbers, length: Numbers, at: Numbers = None) -> None:
        self.radius = sizes(radius, f"a {type(self).__name__}'s radius")
        self.length = sizes(length, f"a {type(self).__name__}'s length")
        self.at = as_placement(at, "at")

    @classmethod
    def between(cls, start: Numbers, end: Numbers, radius: Numbers) -> Any:
        """The one whose axis runs from one point to another."""
        start, end = numbers(start, "start", (3,)), numbers(end, "end", (3,))
        axis = unit(end - start, "the way from start to end")
        return cls(radius, (end - start) @ axis, along(axis, (start + end) / 2))


class Cylinder(_Round):
    """A cylinder along z.

    Args:
        at: its centre, or a `Placement`.
    """

    def __init__(self, radius: Numbers, length: Numbers, at: Numbers = None) -> None:
        super().__init__(radius, length, at)

    def outline(self) -> tuple[Any, ...]:
        return 0.0, 0.0, self.radius, self.length / 2, self.length / 2, 0.0


class Capsule(_Round):
    """All points within `radius` of a line along z. Its `length` does not count the round ends.

    Args:
        at: its centre, or a `Placement`.
    """

    def __init__(self, radius: Numbers, length: Numbers, at: Numbers = None) -> None:
        super().__init__(radius, length, at)

    def outline(self) -> tuple[Any, ...]:
        return 0.0, 0.0, 0.0, self.length / 2, self.length / 2, self.radius


class HalfSpace(Solid):
    """All that lies behind a plane, as a floor or a wall. By default, all below z = 0.

    Args:
        normal: points out of the solid, into the free space.
        at: any point of the plane.
    """

    def __init__(self, normal: Numbers = (0.0, 0.0, 1.0), at: Numbers = (0.0, 0.0, 0.0)) -> None:
        self.at = along(unit(normal, "a HalfSpace's normal"), at)

    def outline(self) -> tuple[Any, ...]:
        return ENDLESS, ENDLESS, 0.0, 0.0, ENDLESS, 0.0
