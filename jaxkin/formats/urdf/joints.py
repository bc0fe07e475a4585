"""A URDF's joints: their links, types, axes and limits."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

from jaxkin.building import Placement
from jaxkin.formats.description import ONE_AXIS, Axis, Joint
from jaxkin.formats.description.limits import ENDLESS, bounds, least_magnitude, lenient_number
from jaxkin.formats.safe_xml import Element

Replacements = Mapping[str, dict[str, Any]]
"""By joint name, the arguments of `Builder.joint` to use in place of the file's type and axis."""

_KINDS = {
    "revolute": "revolute",
    "continuous": "revolute",
    "prismatic": "prismatic",
    "fixed": "fixed",
    "floating": "free",
    "planar": "planar",
    "spherical": "spherical",
    "ball": "spherical",
    "universal": "universal",
    "screw": "helical",
}
_ZEROS, _X, _Y = (0.0, 0.0, 0.0), (1.0, 0.0, 0.0), (0.0, 1.0, 0.0)
_PYBULLETS_NONE = ((0, -1), (1, -1))


def is_urdf(element: Element) -> bool:
    """Whether a link or a joint is written in URDF, and not in SDF."""
    return element.parent is not None and element.parent.tag == "robot"


def without_ignored(robot: Element) -> Element:
    """The robot less the links and joints marked `drake_ignore`, where its tree can spare them."""
    if robot.tag != "robot":
        raise robot.error(f"a URDF starts with <robot>, not <{robot.tag}>")
    marked = {own for own in robot.children if own.attributes.get("drake_ignore") == "true"}
    ends = {
        joint: [joint.optional(tag).attributes.get("link") for tag in ("parent", "child")]
        for joint in robot.all("joint", "drake:joint")
    }
    kept = [pair for joint, pair in ends.items() if joint not in marked]
    needed, carried = {link for pair in kept for link in pair}, {child for _, child in kept}
    skipped = {link for link in robot.all("link") if link in marked and link.name not in needed}
    present = {link.name for link in robot.all("link") if link not in skipped}
    # Without its only joint, a link would be a second root.
    skipped |= {x for x in marked & ends.keys() if ends[x][1] in carried or {*ends[x]} - present}
    return dataclasses.replace(robot, children=[x for x in robot.children if x not in skipped])


def read_joint(element: Element, replacements: Replacements) -> Joint:
    name = element.attribute("name")
    parent, child = (element.child(end).attribute("link") for end in ("parent", "child"))
    options = dict(replacements.get(name) or joint_options(element))
    axes = () if (kind := options.pop("kind")) == "fixed" else (Axis(name, kind, options),)
    return Joint(name, element, parent, child, placement(element.optional("origin")), axes=axes)


def placement(element: Element) -> Placement:
    """The pose in an element's `xyz` and `rpy`, or in URDF 1.1's `quat_xyzw`."""
    position = element.numbers("xyz", _ZEROS)
    if "quat_xyzw" not in element.attributes:
        return Placement(position, rpy=element.numbers("rpy", _ZEROS))
    x, y, z, w = element.numbers("quat_xyzw", (*_ZEROS, 1.0))
    if "rpy" in element.attributes or not any((x, y, z, w)):
        raise element.error("quat_xyzw must not be zero, nor stand beside rpy")
    return Placement(position, quaternion=(w, x, y, z))


def joint_options(joint: Element, default_type: str | None = None) -> dict[str, Any]:
    """The arguments `kind`, `axis` and so on of `Builder.joint` and `Builder.close`."""
    has_type = default_type is None or "type" in joint.attributes
    written = joint.choice("type", list(_KINDS)) if has_type else str(default_type)
    options: dict[str, Any] = {"kind": (kind := _KINDS[written])}
    if kind in (*ONE_AXIS, "planar"):
        options["axis"] = joint.optional("axis").direction("xyz", _X)
    if kind == "universal":
        options |= {"axis": _X, "second_axis": _Y}
    elif kind == "planar":
        options["second_axis"] = _planar_x(options["axis"])
    elif kind == "helical":
        options["pitch"] = joint.child("drake:screw_thread_pitch").number("value", 0.0) / math.tau
    if kind in ONE_AXIS:
        limits = _position(joint, written == "continuous")
        return options | _rates(joint.optional("limit")) | {"limits": limits}
    if kind != "fixed" and (limit := joint.find("limit")):
        if any(lenient_number(limit, name, 0.0) for name in limit.attributes):
            limit.warn(f"URDF gives <limit> no meaning on a {written} joint, so it is left out")
    return options


def _planar_x(normal: tuple[float, ...]) -> tuple[float, ...]:
    """Where the shortest turn from z to `normal` takes x, as in Drake. Onto -z, it is about x."""
    x, y, z = (component / math.hypot(*normal) for component in normal)
    sideways = math.hypot(x, y)
    if sideways < 1e-9:
        return _X
    # This is e_x - x (x, y, 1 + z) / (1 + z), with 1 / (1 + z) = (1 - z) / sideways ** 2.
    share = x * (1 - z) / sideways**2
    return (1 - share * x, -share * y, -x)


def _rates(limit: Element) -> dict[str, float]:
    def stated(name: str) -> float:
        value = limit.number(name, 0.0, finite=False)
        if value < 0 and name not in ("velocity", "deceleration"):
            limit.warn(f"the negative {name} {value:g} is taken as no limit")
        return value

    # A limit has one magnitude, so the smaller of speeding up and slowing down holds both ways.
    speeding = stated("acceleration"), stated("drake:acceleration"), abs(stated("deceleration"))
    return {
        "velocity_limit": least_magnitude(stated("velocity")),
        "acceleration_limit": least_magnitude(*speeding),
        "jerk_limit": least_magnitude(stated("jerk")),
        "effort_limit": least_magnitude(lenient_number(limit, "effort", 0.0)),
    }


def _position(joint: Element, continuous: bool) -> tuple[float, float] | None:
    """The range of <limit>, narrowed to that of <safety_controller> as MoveIt narrows it."""
    robot, safety = joint.root.attributes, joint.optional("safety_controller")
    is_drakes = "xmlns:drake" in robot
    if continuous and not is_drakes:
        return None
    is_old = not is_drakes and robot.get("version", "1.0").strip() in ("1.0", "1.1")
    hard = _range(joint.optional("limit"), "lower", "upper", is_old)
    soft = None if continuous else _range(safety, "soft_lower_limit", "soft_upper_limit", is_old)
    if hard is None or soft is None:
        return hard or soft
    if (lower := max(hard[0], soft[0])) <= (upper := min(hard[1], soft[1])):
        return lower, upper
    safety.warn(f"its soft limits {[*soft]} lie outside its limits {[*hard]}, and are left out")
    return hard


def _range(element: Element, low: str, high: str, is_old: bool) -> tuple[float, float] | None:
    """A missing bound is infinite, as in Drake and URDF 1.2, or the older standard's zero.

    That zero counts only where it leaves the joint room to move.
    """
    lower = element.number(low, -math.inf, finite=False)
    upper = element.number(high, math.inf, finite=False)
    given = [name for name in (low, high) if element.attributes.get(name, "").strip()]
    if is_old and given == [low] and -ENDLESS < lower < 0:
        upper = 0.0
    elif is_old and given == [high] and 0 < upper < ENDLESS:
        lower = 0.0
    if lower > upper and (lower, upper) not in _PYBULLETS_NONE:
        element.warn(f"{low} {lower:g} is above {high} {upper:g}, which is taken as no limit")
    return bounds(lower, upper) if given else None
