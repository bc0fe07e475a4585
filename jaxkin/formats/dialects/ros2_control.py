"""What `<ros2_control>` says of joints: which it commands, within what limits, and its mimics."""

import math
from collections.abc import Container, Iterator

from jaxkin.errors import JaxkinError
from jaxkin.formats.description import Coupling, Description, Naming
from jaxkin.formats.description.limits import bounds, least_magnitude, lenient_number
from jaxkin.formats.safe_xml import TRUE, Element


def commanded(control: Element) -> list[str]:
    return [joint.name for joint in control.all("joint") if joint.find("command_interface")]


def mimics(control: Element, joints: Container[str]) -> Iterator[tuple[Element, Coupling]]:
    """Those of `joints` that name their leader in a `mimic` parameter, under the written names."""
    for joint in control.all("joint"):
        if joint.name not in joints or not (leader := _parameter(joint, "mimic").text):
            continue
        if leader not in joints:
            joint.warn(f"there is no joint {leader[:80]!r} to mimic, so this one moves freely")
            continue
        multiplier = _parameter(joint, "multiplier").number(None, 1.0)
        offset = _parameter(joint, "offset").number(None, 0.0)
        yield joint, Coupling(joint.name, {leader: multiplier}, offset)


def add_limits(description: Description, control: Element, name_of: Naming = str) -> None:
    """Narrow each joint to the `min` and `max` of its command interfaces, as ros2_control does."""
    builder, coordinates = description.builder, set(description.builder.coordinates)
    for joint in filter(_is_limited, control.all("joint")):
        name, interfaces = name_of(joint.name), joint.all("command_interface")
        for interface in filter(_is_limited, interfaces if name in coordinates else ()):
            if interface.name not in ("position", "velocity", "acceleration", "jerk", "effort"):
                continue
            lower = lenient_number(_parameter(interface, "min"), None, -math.inf)
            upper = lenient_number(_parameter(interface, "max"), None, math.inf)
            rate = {f"{interface.name}_limit": least_magnitude(abs(lower), abs(upper))}
            limits = {"limits": bounds(lower, upper)} if interface.name == "position" else rate
            try:
                builder.limit(name, **limits)
            except JaxkinError as error:
                joint.warn(f"{error}, so those of the interface are left out")


def _parameter(element: Element, name: str) -> Element:
    """The last `<param>` of this name, or else an empty element."""
    return [element.optional(name), *(own for own in element.all("param") if own.name == name)][-1]


def _is_limited(element: Element) -> bool:
    return element.optional("limits").attributes.get("enable", "true").lower() in TRUE
