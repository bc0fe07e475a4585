"""Masses and inertias, and the properties of joints that bear on forces."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxkin.building.joints import Element
from jaxkin.building.placement import Placement
from jaxkin.building.values import Numbers, known, namespace, numbers, one_each
from jaxkin.errors import JaxkinError, index_of

GRAVITY = (0.0, 0.0, -9.81)
JOINT_PROPERTIES = ("rotor_inertia", "damping", "friction", "stiffness", "spring_rest")
"""Keywords of `Builder.joint`, and Mechanism's fields of the same names."""
NEVER_NEGATIVE = ("rotor_inertia", "damping", "friction")
INERTIA_ENTRIES = ("ixx", "ixy", "ixz", "iyy", "iyz", "izz")
_ASYMMETRY = 1e-5
"""Of an inertia's largest entry: more than turning it in single precision leaves."""


class Body(NamedTuple):
    """A mass, its centre in some frame, and its inertia about that centre in the frame's axes."""

    mass: Numbers = 0.0
    center: Numbers = np.zeros(3)
    inertia: Numbers = np.zeros((3, 3))

    def placed(self, placement: Placement) -> "Body":
        """The same body, seen from the parent of its frame."""
        rotation = placement.rotation
        turned = rotation @ self.inertia @ rotation.T
        return Body(self.mass, placement.apply(self.center), (turned + turned.T) / 2)

    def joined(self, other: "Body") -> "Body":
        """Two bodies of one frame as one, by the parallel-axis theorem."""
        xp = namespace(self, other)
        mass = self.mass + other.mass
        share = other.mass / xp.where(mass == 0, 1.0, mass)
        span = other.center - self.center
        inertia = self.inertia + other.inertia + self.mass * share * _spread(span)
        return Body(mass, self.center + share * span, inertia)


@dataclasses.dataclass
class Bodies:
    """All that a Builder knows of forces. Readers of files write here, which gives no warning.

    Attributes:
        given: by frame.
        unknown: by frame, why its mass cannot be known, although its file means to give one.
        properties: by coordinate, its `JOINT_PROPERTIES`.
        coordinates: by joint, the names of its coordinates.
        caveats: what a file says of forces that is left out, or had to be assumed.
    """

    given: dict[str, Body] = dataclasses.field(default_factory=dict)
    unknown: dict[str, str] = dataclasses.field(default_factory=dict)
    properties: dict[str, dict[str, Numbers]] = dataclasses.field(default_factory=dict)
    coordinates: dict[str, list[str]] = dataclasses.field(default_factory=dict)
    caveats: list[str] = dataclasses.field(default_factory=list)

    def add(self, frame: str, body: Body) -> None:
        self.given[frame] = self.given[frame].joined(body) if frame in self.given else body


def inertia_matrix(upper_triangle: Sequence[float]) -> np.ndarray:
    """A symmetric matrix from its `INERTIA_ENTRIES`."""
    xx, xy, xz, yy, yz, zz = upper_triangle
    return np.array([[xx, xy, xz], [xy, yy, yz], [xz, yz, zz]])


def rod(mass: Numbers, span: Numbers) -> Body:
    """A thin, uniform rod from the origin to `span`."""
    return Body(mass, span / 2, mass / 12 * _spread(span))


def _spread(offset: Numbers) -> Numbers:
    """The inertia of a unit mass at this offset."""
    return (offset**2).sum() * np.eye(3) - namespace(offset).outer(offset, offset)


def checked_body(what: str, mass: Numbers, center: Numbers, inertia: Numbers) -> Body:
    """A Body of finite numbers and a symmetric inertia, or an error that names `what`."""
    matrix = numbers(np.zeros(3) if inertia is None else inertia, f"the inertia of {what}")
    if matrix.shape == (3,):
        matrix = namespace(matrix).diag(matrix)
    if matrix.shape != (3, 3):
        raise JaxkinError(
            f"the inertia of {what} must be three moments or a 3×3 matrix, "
            f"but has shape {matrix.shape}"
        )
    plain = known(matrix)
    if plain is not None and np.abs(plain - plain.T).max() > _ASYMMETRY * np.abs(plain).max():
        raise JaxkinError(f"the inertia of {what} must be symmetric, not {plain.tolist()}")
    return Body(
        numbers(mass, f"the mass of {what}", ()),
        numbers(center, f"the center of {what}", (3,)),
        matrix / 2 + matrix.T / 2,
    )


def joint_properties(
    name: str, parts: Sequence[Element], **given: Numbers
) -> dict[str, dict[str, Numbers]]:
    """By coordinate, some `JOINT_PROPERTIES` of the joint `name`, which `parts` make up."""
    names = [coordinate for part in parts for coordinate in part.coordinates]
    in_ball = np.array([part.kind == "spherical" for part in parts for _ in part.coordinates], bool)
    columns = {}
    for key in given:
        index_of(key, JOINT_PROPERTIES, "property of a joint")
        what = f"the {key} of the joint {name!r}"
        columns[key] = one_each(given[key], what, len(names))
        plain = known(columns[key])
        if plain is None:
            continue
        if key in NEVER_NEGATIVE and (plain < 0).any():
            raise JaxkinError(f"{what} must not be negative: {plain.tolist()}")
        if key != "spring_rest" and len(set(plain[in_ball])) > 1:
            raise JaxkinError(f"{what} must be the same about every axis of its ball")
    return {
        coordinate: {key: column[row] for key, column in columns.items()}
        for row, coordinate in enumerate(names)
    }
