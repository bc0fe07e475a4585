"""The elements by which Drake, URDF+ and Isaac Sim declare loops inside a URDF."""

import copy
import re
from collections.abc import Mapping
from typing import Any

from jaxkin.building import Builder, poses
from jaxkin.building.planar import plane_of
from jaxkin.errors import JaxkinError, index_of, located, require_at_most
from jaxkin.formats.description import MAX_CLOSURES, ONE_AXIS, Coupling, Description, Joint
from jaxkin.formats.dialects import drake
from jaxkin.formats.safe_xml import Element
from jaxkin.formats.urdf.joints import joint_options, placement

_REFUSED = {
    "loop_constraint": "write it as URDF+'s <loop>",
    "joint_constraint": "write it as URDF+'s <coupling>",
}
_CLOSURES = ("loop", "constraint", "loop_joint")
# Elements that are read elsewhere, or that hold nothing about motion.
_OTHERS = ("link", "material", "gazebo", "transmission", "ros2_control", "sensor")
_CONSTRAINING = re.compile(r"constraint|loop|closure|coupl|mimic|equality|tendon|gearbox", re.I)


def add_loops(description: Description, robot: Element, above: Mapping[str, Joint]) -> None:
    """Add the robot's closures, couplings and tendons. `above` has the joint of each child link."""
    builder, assumed = description.builder, []
    count = len(robot.all("coupling", *_CLOSURES, *drake.CONSTRAINTS))
    require_at_most(MAX_CLOSURES, count, "closures", robot.where)
    for element in robot.children:
        if element.tag in _REFUSED:
            raise element.error(f"<{element.tag}> cannot be modelled: {_REFUSED[element.tag]}")
        if element.tag == "coupling":
            _add_coupling(description, element, above)
        elif element.tag in drake.CONSTRAINTS:
            drake.add_constraint(description, element, lambda child: child.attribute("name"))
        elif element.tag in _CLOSURES:
            closure = _closure(element)
            lacks_axis = closure.get("kind") in ONE_AXIS and not element.find("axis")
            if element.tag == "loop_joint" and lacks_axis:
                axis = _axis_of_hinges(builder, element, closure)
                closure["axis"] = axis or closure["axis"]
                assumed += [] if axis else [element]
            with located(element.where):
                builder.close(name=element.name or None, **closure)
        else:
            _warn_of_unknown(element)
    if assumed:
        _own_up_to_x(builder, assumed)


def _warn_of_unknown(element: Element, in_joint: bool = False) -> None:
    """Simulators add elements of their own. Name those that sound as if they constrain."""
    if element.tag in _OTHERS or (element.tag == "mimic" and in_joint):
        return
    if _CONSTRAINING.search(element.tag):
        element.warn(f"<{element.tag}> is not read. If it constrains motion, that is missing here")
        return
    for child in element.children:
        _warn_of_unknown(child, element.tag in ("joint", "drake:joint"))


def _axis_of_hinges(builder: Builder, element: Element, closure: dict[str, Any]) -> list[float]:
    """Isaac's exporter writes no axis. In a planar loop, only that of the other hinges can work."""
    if closure["kind"] != "revolute":
        return []
    trial = copy.copy(builder)
    with located(element.where):
        trial.close(**{key: closure[key] for key in ("first", "second", "first_at", "second_at")})
    draft = trial.draft()
    placed = poses(draft, draft.zero)
    plane = plane_of(draft, placed, -1)
    if plane is None:
        return []
    axis = plane.normal @ placed.closures[-1, 0, :3, :3]
    axis *= 1 if max(axis, key=abs) > 0 else -1
    written = " ".join(f"{round(component, 6) + 0:g}" for component in axis)
    element.warn(f"it has no <axis>, and is taken to turn about {written}, as its loop's hinges do")
    return list(axis)


def _own_up_to_x(builder: Builder, elements: list[Element]) -> None:
    """Say that x was assumed: in the error where the loops then fail, and else in a warning."""
    try:
        builder.build()
    except JaxkinError as error:
        raise elements[0].error(f"it has no <axis>, so x was assumed, and then {error}") from None
    for element in elements:
        element.warn("it has no <axis>, so x was assumed")


def _closure(element: Element) -> dict[str, Any]:
    """The arguments of `Builder.close`. Each link has a pose in its <origin> or its attributes."""
    tags, closure = ("predecessor", "successor"), {}
    if element.tag == "constraint":
        element.choice("type", ("position",))
    elif element.tag == "loop":
        closure = joint_options(element)
    else:  # Old Drake's has no type, and is a hinge.
        tags, closure = ("link1", "link2"), joint_options(element, "revolute")
    # Isaac's manual writes <link1> for both ends.
    is_isaacs = len(element.all("link1")) == 2 and not element.find("link2")
    ends = element.all("link1") if is_isaacs else map(element.child, tags)
    for key, end in zip(("first", "second"), ends, strict=True):
        closure |= {key: end.attribute("link"), f"{key}_at": placement(end.find("origin") or end)}
    return closure


def _add_coupling(description: Description, element: Element, above: Mapping[str, Joint]) -> None:
    """From their common ancestor, the successor turns `ratio` times as far as the predecessor."""
    paths: list[dict[str, Joint]] = [{}, {}]
    for path, end in zip(paths, map(element.child, ("predecessor", "successor")), strict=True):
        link = end.attribute("link")
        with located(end.where):
            index_of(link, description.builder.frames, "link")
        while joint := above.get(link):
            path[joint.name], link = joint, joint.parent
    moving = {
        x: own
        for x, own in (paths[0] | paths[1]).items()
        if own.axes and (x in paths[0]) != (x in paths[1])
    }
    leaders, followers = ([name for name in path if name in moving] for path in paths)
    if not followers or any(joint.has_ball for joint in moving.values()):
        raise element.error("only joints with one axis, one at least, may lead to the successor")
    element.child("ratio").attribute("value")
    terms = dict.fromkeys(leaders, element.child("ratio").value(1.0))
    with located(element.where):
        coupling = Coupling(followers[0], terms | dict.fromkeys(followers[1:], -1.0))
        description.couple(coupling, element.name or None)
