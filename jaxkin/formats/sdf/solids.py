"""The mass and inertia of SDF's simple shapes, for `<inertial auto="true">`."""

import math

import numpy as np

from jaxkin.building.bodies import Body
from jaxkin.formats.safe_xml import Element

DIMENSIONS: dict[str, dict[str, tuple[float, ...]]] = {
    "box": {"size": (1.0, 1.0, 1.0)},
    "ellipsoid": {"radii": (1.0, 1.0, 1.0)},
    "sphere": {"radius": (1.0,)},
    "cylinder": {"radius": (1.0,), "length": (1.0,)},
    "cone": {"radius": (1.0,), "length": (1.0,)},
    "capsule": {"radius": (0.5,), "length": (1.0,)},
}
"""Those of each shape, with their defaults."""


def solid(geometry: Element, density: float) -> Body:
    """The uniform body that fills a `<geometry>`, in its frame."""
    shape = next(iter(geometry.children), geometry)
    if shape.tag not in DIMENSIONS:
        raise shape.error(f'auto="true" needs the inertia of a <{shape.tag}>, which is not read')
    given = [shape.optional(tag).numbers(None, own) for tag, own in DIMENSIONS[shape.tag].items()]
    if (sizes := np.concatenate(given)).min() <= 0:
        raise shape.error(f"the size of its <{shape.tag}> is not positive")
    if shape.tag == "box":
        return _symmetric(density * sizes.prod(), sizes**2 / 12)
    radii = np.broadcast_to(given[0], 3)
    ball = _symmetric(density * 4 / 3 * math.pi * radii.prod(), radii**2 / 5)
    if shape.tag in ("sphere", "ellipsoid"):
        return ball
    radius, length = sizes
    mass = density * math.pi * radius**2 * length
    if shape.tag == "cone":
        cone = _symmetric(mass / 3, 3 / 20 * np.array([radius**2, radius**2, length**2 / 4]))
        return cone._replace(center=np.array([0, 0, -length / 4]))
    cylinder = _symmetric(mass, np.array([radius**2 / 4, radius**2 / 4, length**2 / 12]))
    if shape.tag == "cylinder":
        return cylinder
    # A capsule's caps are a ball's halves, each moved by half the length from a mean z of 3r/8.
    apart = ball.mass * (length**2 / 4 + 3 * length * radius / 8)
    return cylinder.joined(ball._replace(inertia=ball.inertia + np.diag([apart, apart, 0])))


def _symmetric(mass: float, mean_squares: np.ndarray) -> Body:
    """A body from the means of x², y² and z² over its mass."""
    return Body(mass, inertia=mass * np.diag(mean_squares.sum() - mean_squares))
