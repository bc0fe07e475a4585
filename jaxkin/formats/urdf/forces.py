"""A URDF's masses, and the damping, friction, springs and rotors of its joints."""

import functools

from jaxkin.building.bodies import INERTIA_ENTRIES, Body, inertia_matrix
from jaxkin.errors import JaxkinError
from jaxkin.formats.description import Description, Naming
from jaxkin.formats.dialects import drives
from jaxkin.formats.safe_xml import TRUE, Element
from jaxkin.formats.urdf.joints import placement

_GAZEBO_SPRING = {"springStiffness": "stiffness", "springReference": "spring_rest"}


def add_forces(description: Description, robot: Element, name_of: Naming = str) -> None:
    """Add all that a `<robot>` says of forces."""
    for link in robot.all("link"):
        if inertial := link.find("inertial"):
            description.add_body(name_of(link.name), functools.partial(_body, inertial))
    for joint in robot.all("joint", "drake:joint", "loop", "loop_joint"):
        # A loop's ball has no coordinates, so what it says of them needs a caveat.
        closes = joint.tag.startswith("loop") and joint.attributes.get("type") != "fixed"
        if closes or description.coordinates_of(name_of(joint.name)):
            _add_dynamics(description, name_of(joint.name), joint)
    for holder in [robot, *robot.all("ros2_control")]:
        drives.add_transmissions(description, holder, name_of)
    drives.note_other_rotors(description, robot.children)
    for group in robot.all("gazebo"):
        _add_gazebo(description, name_of(group.attributes.get("reference", "")), group)
    if robot.find("drake:linear_spring_damper"):
        description.add_caveat("<drake:linear_spring_damper> is left out")


def _body(inertial: Element) -> Body:
    if not inertial.all("mass", "inertia"):
        return Body()
    mass, inertia = inertial.child("mass"), inertial.optional("inertia")
    if not mass.attribute("value").strip() or inertia.children or inertia.text:
        raise inertial.error("the numbers of its <mass> or <inertia> are not in attributes")
    matrix = inertia_matrix([inertia.number(name, 0.0) for name in INERTIA_ENTRIES])
    body = Body(mass.number("value", 0.0), inertia=matrix)
    return body.placed(placement(inertial.optional("origin")))


def _add_dynamics(description: Description, name: str, joint: Element) -> None:
    dynamics, is_planar = joint.optional("dynamics"), joint.attributes.get("type") == "planar"
    for key in ("damping", "friction"):
        # Drake gives a planar joint one damping for each coordinate.
        has_several = is_planar and len(dynamics.attributes.get(key, "").split()) > 1
        with description.optional(f"the {key} of the joint {name!r}"):
            values = dynamics.numbers(key, (0.0,) * (3 if has_several else 1))
            if has_several and f"{name}.angle" not in description.coordinates_of(name):
                raise JaxkinError("the joint is no longer planar")
            description.set_property(name, key, values)


def _add_gazebo(description: Description, name: str, group: Element) -> None:
    """What `<gazebo reference=NAME>` adds to a joint or a link."""
    for tag, key in _GAZEBO_SPRING.items() if description.coordinates_of(name) else ():
        with description.optional(f"the {tag} of the joint {name!r}"):
            description.set_property(name, key, group.optional(tag).numbers(None, (0.0,)))
    gravity, off = (group.optional(tag).text.lower() for tag in ("gravity", "turnGravityOff"))
    if gravity in ("false", "0") or off in TRUE:
        description.add_caveat(f"gravity acts on {name!r}, although <gazebo> turns it off")
    if group.find("inertial") or group.optional("axis").find("dynamics"):
        description.add_caveat(f"the masses or dynamics in <gazebo> for {name!r} are left out")
