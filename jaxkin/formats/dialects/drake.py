"""Drake's constraints. URDF has their values and names in attributes, and SDF in the text."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxkin.errors import listing, located
from jaxkin.formats.description import Description, Naming
from jaxkin.formats.safe_xml import Element

CONSTRAINTS = tuple(f"drake:{kind}_constraint" for kind in ("ball", "distance", "tendon"))
CONSTRAINTS += ("drake:linear_bushing_rpy",)

_ZEROS = (0.0, 0.0, 0.0)
_STIFF = 1e5
"""A rod of this stiffness, in N/m, gives by a millimetre under 100 N. A softer one is a spring."""


def add_constraint(
    description: Description,
    element: Element,
    frame_of: Callable[[Element], str],
    name_of: Naming = str,
) -> None:
    """Add one of `CONSTRAINTS`. `frame_of` gives the frame that one of its children names."""
    if element.tag == "drake:tendon_constraint":
        return _add_tendon(description, element, name_of)
    closure = (_bushing if "bushing" in element.tag else _points)(element, frame_of)
    with located(element.where):
        description.builder.close(name=element.name or None, **closure)


def _points(element: Element, frame_of: Callable[[Element], str]) -> dict[str, Any]:
    """A ball or a distance constraint, whose children repeat its tag."""
    closure: dict[str, Any] = {}
    for end, body, point in (("first", "A", "AP"), ("second", "B", "BQ")):
        closure[end] = frame_of(element.child(f"{element.tag}_body_{body}"))
        closure[f"{end}_at"] = element.child(f"{element.tag}_p_{point}").values(_ZEROS)
    if "distance" in element.tag:
        length = element.child(f"{element.tag}_distance").value(0.0)
        closure |= {"kind": "distance", "distance": length}
        if (stiffness := _bound(element, "stiffness", math.inf)) < _STIFF:
            element.warn(f"a spring of {stiffness:g} N/m is taken as a rigid rod")
    return closure


def _bushing(element: Element, frame_of: Callable[[Element], str]) -> dict[str, Any]:
    """The joint that a bushing stands for: it holds the directions in which it is stiff."""
    first, second = (frame_of(element.child(f"drake:bushing_frame{end}")) for end in "AC")
    shifts, turns = (
        np.equal(element.child(f"drake:bushing_{kind}_stiffness").values(_ZEROS, finite=False), 0)
        for kind in ("force", "torque")
    )
    axis = 1.0 * (turns if turns.any() else shifts)
    if not shifts.any() and (turns.all() or not turns.any()):
        kind = "spherical" if turns.all() else "fixed"
    elif shifts.sum() + turns.sum() == 1:
        kind = "revolute" if turns.any() else "prismatic"
    elif turns.sum() == 1 and len(set(shifts == turns)) == 1:
        kind = "cylindrical" if shifts.sum() == 1 else "planar"
    else:
        raise element.error(
            "the directions in which it has no stiffness are not those of a joint. Remove it if it "
            "is only a spring, or close the loop with <drake:ball_constraint>"
        )
    element.warn(
        f"the spring between {first!r} and {second!r} is taken as a {kind} joint, rigid wherever "
        "it has any stiffness"
    )
    return {"first": first, "second": second, "kind": kind, "axis": axis}


def _add_tendon(description: Description, element: Element, name_of: Naming) -> None:
    """lower_limit <= offset + sum(a * joint) <= upper_limit."""
    joints = element.all(f"{element.tag}_joint") or [element.child(f"{element.tag}_joint")]
    weights = {name_of(joint.attribute("name")): joint.number("a", 1.0) for joint in joints}
    offset = element.optional(f"{element.tag}_offset").value(0.0)
    lower = _bound(element, "lower_limit", -math.inf) - offset
    upper = _bound(element, "upper_limit", math.inf) - offset
    with located(element.where):
        if not description.limit_sum(weights, lower, upper):
            element.warn(
                f"its range bounds a sum of {listing(list(weights), 8)}, which is not modelled. "
                "Motions that pass it are not detected"
            )


def _bound(element: Element, part: str, default: float) -> float:
    return element.optional(f"{element.tag}_{part}").values((default,), finite=False)[0]
