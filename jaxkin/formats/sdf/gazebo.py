"""The SDF that a URDF holds inside `<gazebo>`, which Gazebo pastes into the robot's model."""

import dataclasses

from jaxkin.formats.safe_xml import TRUE, Element

VERSION = (1, 6)
"""A URDF names no version of SDF. By the rules of this one, older and newer spellings all hold."""

_PASTED = ("link", "frame", "model", "include", "joint", "plugin")
_OVERRIDES = {"pose", "parent", "child", "xyz", "lower", "upper", "velocity", "effort"}


def pasted(robot: Element) -> list[Element]:
    """The elements inside `<gazebo>` that may bear on the kinematics, and those with a mimic."""
    elements: list[Element] = []
    for group in robot.all("gazebo"):
        tags = ("joint", "plugin") if group.attributes.get("reference") else _PASTED
        for element in group.all(*tags):
            if element.tag != "joint":
                elements.append(element)
            # A <joint> without a parent only adjusts the simulation of a joint of the tree.
            elif element.find("parent"):
                named = element.attributes | {"name": element.name or f"closure{len(elements) + 1}"}
                elements.append(dataclasses.replace(element, attributes=named))
    return elements + [own for own in robot.all("gazebo") if own.optional("axis").find("mimic")]


def warn_of_overrides(robot: Element) -> None:
    """Name what `<gazebo>` changes about the URDF's own links and joints."""
    kinds = {joint.name: joint.attributes.get("type") for joint in robot.all("joint")}
    for group in robot.all("gazebo"):
        for element in group.all("static", "kinematic"):
            if element.text.lower() in TRUE and set(kinds.values()) - {"fixed"}:
                element.warn(f"<{element.tag}> holds links still in Gazebo; here the joints move")
        edits = [joint for joint in group.all("joint") if not joint.find("parent")]
        for edit in [group] * (group.attributes.get("reference") in kinds) + edits:
            name, axis = edit.attributes.get("reference") or edit.name, edit.optional("axis")
            for element in edit.children + axis.children + axis.optional("limit").children:
                if element.tag in _OVERRIDES:
                    element.warn(f"this <{element.tag}> for {name!r} is not read; the URDF's holds")
