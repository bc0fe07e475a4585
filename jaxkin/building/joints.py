"""The kinds of joint that users name, as sequences of the five that a Topology holds."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxkin.building.values import Numbers, known, namespace, unit
from jaxkin.errors import JaxkinError, index_of
from jaxkin.model.topology import JointKind

KINDS = (
    "revolute",
    "prismatic",
    "helical",
    "cylindrical",
    "universal",
    "spherical",
    "planar",
    "free",
    "fixed",
)
_X, _Y, _Z = np.eye(3)


class Element(NamedTuple):
    """One joint of a Topology. The elements of a composite joint share its origin and axes."""

    name: str
    kind: JointKind
    axis: Numbers
    coordinates: tuple[str, ...]


def elements(name: str, kind: str, axis: Numbers, second_axis: Numbers) -> list[Element]:
    """The joints that make up the joint `name`, from parent to child."""
    index_of(kind, KINDS, f"kind of the joint {name!r}:")
    if second_axis is not None and kind not in ("universal", "planar"):
        raise JaxkinError(f"joint {name!r}: only universal and planar joints have a second_axis")

    def single(suffix: str, kind: JointKind, axis: Numbers) -> Element:
        return Element(name + suffix, kind, axis, (name + suffix,))

    ball = Element(name, "spherical", _Z, (f"{name}.rx", f"{name}.ry", f"{name}.rz"))
    if kind == "fixed":
        return []
    if kind == "spherical":
        return [ball]
    if kind == "free":
        slides = zip((".x", ".y", ".z"), (_X, _Y, _Z), strict=True)
        return [*(single(suffix, "prismatic", along) for suffix, along in slides), ball]

    axis = unit(axis, f"the axis of the joint {name!r}")
    if kind == "cylindrical":
        return [Element(name, "cylindrical", axis, (f"{name}.angle", f"{name}.slide"))]
    if kind == "universal":
        second = _second_axis(name, axis, second_axis)
        return [single(".first", "revolute", axis), single(".second", "revolute", second)]
    if kind == "planar":
        xp = namespace(axis, second_axis)
        if second_axis is None:
            second_axis = xp.where(abs(axis[0]) < 0.9, _X, _Y)
        across = unit(xp.cross(axis, _second_axis(name, axis, second_axis)), "an axis")
        return [
            single(".x", "prismatic", xp.cross(across, axis)),
            single(".y", "prismatic", across),
            single(".angle", "revolute", axis),
        ]
    return [single("", kind, axis)]  # type: ignore[arg-type]


def element_names(name: str) -> set[str]:
    """The names that the elements of the joint `name` may have, whatever its kind."""
    composites = [("free", None), ("planar", None), ("universal", _X)]
    return {part.name for kind, second in composites for part in elements(name, kind, _Z, second)}


def _second_axis(name: str, axis: Numbers, second_axis: Numbers) -> Numbers:
    if second_axis is None:
        raise JaxkinError(f"the universal joint {name!r} needs a second_axis")
    second = unit(second_axis, f"the second_axis of the joint {name!r}")
    cosine = known((axis * second).sum())
    if cosine is not None and abs(cosine) > 1 - 1e-12:
        raise JaxkinError(f"joint {name!r}: axis and second_axis must not be parallel")
    return second


def renamed(parts: list[Element], name: str, coordinates: Sequence[str]) -> list[Element]:
    """The elements of the joint `name`, with other names for their coordinates."""
    count = sum(len(part.coordinates) for part in parts)
    if isinstance(coordinates, str) or len(coordinates) != count:
        raise JaxkinError(f"joint {name!r} needs {count} coordinate names, not {coordinates!r}")
    names = iter(coordinates)
    return [
        part._replace(coordinates=tuple(next(names) for _ in part.coordinates)) for part in parts
    ]
