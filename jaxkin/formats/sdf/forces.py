"""An SDF file's masses and gravity, and the damping, friction, springs and rotors of its joints."""

import functools
import re
from collections.abc import Mapping, Sequence

from jaxkin.building.bodies import GRAVITY, INERTIA_ENTRIES, Body, inertia_matrix
from jaxkin.formats.description import Description, Joint
from jaxkin.formats.dialects import drives
from jaxkin.formats.safe_xml import TRUE, Element
from jaxkin.formats.sdf.frames import WORLD
from jaxkin.formats.sdf.joints import AXIS_TAGS
from jaxkin.formats.sdf.scene import Part, Scene
from jaxkin.formats.sdf.solids import solid
from jaxkin.formats.sdf.values import read_pose
from jaxkin.formats.urdf import forces as urdf_forces
from jaxkin.formats.urdf.joints import is_urdf
from jaxkin.model.topology import WORLD as FIXED

_DEFAULT_MASS, _DEFAULT_DENSITY = 1.0, 1000.0
_DEFAULT_INERTIA = {"ixx": 1.0, "iyy": 1.0, "izz": 1.0}
_DYNAMICS = {"damping": "damping", "friction": "friction"}
_DYNAMICS |= {"spring_stiffness": "stiffness", "spring_reference": "spring_rest"}
_FORCE_PLUGIN = re.compile(r"buoyan|hydrodyn|lift.?drag|spring|wind.?effect|thruster", re.I)


def add_forces(
    description: Description,
    scene: Scene,
    links: Sequence[str],
    joints: Mapping[str, Joint],
    parts: Sequence[Part],
) -> None:
    """Add what bears on forces to these links and joints. An included URDF keeps its own rules."""
    frames = {key: scene.frames.declared[key] for key in links}
    own = {key: frame.element for key, frame in frames.items() if not is_urdf(frame.element)}
    for key in own:
        description.add_body(scene.name(key), functools.partial(_body, scene, key))
    included = [(x.element.root, x.scope) for x in frames.values() if is_urdf(x.element)]
    for robot, scope in dict.fromkeys(included):
        urdf_forces.add_forces(description, robot, scene.naming(scope))
    for joint in joints.values():
        if not is_urdf(joint.element):
            _add_dynamics(description, joint)
    for part in parts:
        if part.element.root.tag != "robot" or part.element.tag == "plugin":
            _add_part(description, scene, part)
    if own:
        _add_caveats(description, {scene.name(key): link for key, link in own.items()})


def _body(scene: Scene, key: str) -> Body:
    inertial = scene.frames.declared[key].element.optional("inertial")
    mass, inertia = inertial.optional("mass"), inertial.optional("inertia")
    if "value" in mass.attributes or inertia.attributes:
        raise inertial.error("its <inertial> is written as in URDF")
    if inertial.flag("auto"):
        body = _filled(scene, key)
        scale = mass.number(None, _DEFAULT_MASS) / body.mass if inertial.find("mass") else 1.0
        return Body(scale * body.mass, body.center, scale * body.inertia)
    defaults = dict.fromkeys(INERTIA_ENTRIES, 0.0) | _DEFAULT_INERTIA
    entries = [inertia.optional(name).number(None, own) for name, own in defaults.items()]
    body = Body(mass.number(None, _DEFAULT_MASS), inertia=inertia_matrix(entries))
    # The specification puts this pose in the link, whatever frame it names.
    return body.placed(read_pose(inertial.optional("pose")))


def _filled(scene: Scene, key: str) -> Body:
    """The body that fills a link's collision shapes."""
    link, body = scene.frames.declared[key].element, Body()
    usual = link.child("inertial").optional("density").number(None, _DEFAULT_DENSITY)
    for shape in link.all("collision"):
        own = solid(shape.child("geometry"), shape.optional("density").number(None, usual))
        body = body.joined(own.placed(scene.frames.in_link(key, shape)))
    if body.mass <= 0:
        raise link.error('auto="true" needs a <collision> with a positive density')
    return body


def _add_dynamics(description: Description, joint: Joint) -> None:
    """Each axis is a joint of the builder, unless it is locked."""
    element, names = joint.element, [axis.name for axis in joint.axes]
    for name, axis in zip(names, map(element.optional, AXIS_TAGS), strict=False):
        moves = joint.has_ball or description.coordinates_of(name)
        for tag, key in _DYNAMICS.items() if moves else ():
            with description.optional(f"the {tag} of the joint {name!r}"):
                value = axis.optional("dynamics").optional(tag).number(None, 0.0)
                description.set_property(name, key, [value])
    if not names or not description.coordinates_of(names[0]):
        return
    with description.optional(f"the rotor inertia of the joint {joint.name!r}"):
        description.set_property(names[0], "rotor_inertia", [drives.drake_rotor(element)])
    with description.optional(f"the damping of the joint {joint.name!r}"):
        dampings = element.optional("drake:damping").numbers(None, (0.0,) * len(names))
        for name, damping in zip(names, dampings, strict=True):
            description.set_property(name, "damping", [damping])


def _add_part(description: Description, scene: Scene, part: Part) -> None:
    """The world's gravity, which was in `<physics>` until 1.5, and what else applies forces."""
    element = part.element
    gravity = element.find("gravity") if element.tag == "physics" else element
    drives.note_other_rotors(description, [element] * (element.root.tag != "robot"))
    if part.scope.model == WORLD and gravity and gravity.tag == "gravity":
        with description.optional("the world's <gravity>"):
            description.builder.gravity = gravity.numbers(None, GRAVITY)
    elif element.tag == "ros2_control":
        drives.add_transmissions(description, element, scene.naming(part.scope))
    elif element.tag == "drake:linear_spring_damper":
        description.add_caveat(f"<{element.tag}> is left out")
    elif element.tag == "plugin":
        names = filter(_FORCE_PLUGIN.search, [element.attributes.get("filename", ""), element.name])
        description.add_caveat("the forces of the plugin {} are left out", list(names)[:1])


def _add_caveats(description: Description, links: Mapping[str, Element]) -> None:
    topology = description.builder.draft().topology
    carriers = dict(zip(topology.frames, topology.frame_joints, strict=True))
    moving = {name: link for name, link in links.items() if carriers[name] != FIXED}
    for applies, caveat in (
        (_takes_default, "{} lack a mass or an inertia, and get SDF's 1 kg or 1 kg m²"),
        (_is_weightless, "gravity acts on {}, although their <gravity> is false"),
        (_is_in_fluid, "the <fluid_added_mass> and <velocity_decay> of {} are left out"),
        (_names_a_frame, "the <inertial> poses of {} are in their links, not in the frames named"),
    ):
        names = [name for name, link in moving.items() if applies(link)]
        description.add_caveat(caveat.format("the links {}"), names)


def _takes_default(link: Element) -> bool:
    inertial = link.optional("inertial")
    moments = map(inertial.optional("inertia").optional, _DEFAULT_INERTIA)
    is_computed = inertial.attributes.get("auto", "").strip().lower() in TRUE
    return not is_computed and not all(own.text for own in [inertial.optional("mass"), *moments])


def _is_weightless(link: Element) -> bool:
    return link.optional("gravity").text.lower() not in ("", *TRUE)


def _is_in_fluid(link: Element) -> bool:
    groups = link.all("velocity_decay") + link.optional("inertial").all("fluid_added_mass")
    return any(entry.text.strip("-0.") for group in groups for entry in group.children)


def _names_a_frame(link: Element) -> bool:
    pose = link.optional("inertial").optional("pose")
    bases = {pose.attributes.get(key, "").strip() for key in ("relative_to", "frame")}
    return bool(bases - {"", link.name})
