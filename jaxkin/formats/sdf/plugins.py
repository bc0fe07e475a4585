"""Gazebo's plugins that join links, couple joints or drive them. No plugin is ever run.

Gazebo carries on without a plugin that names what is not there, so that is a warning here.
"""

import re
from collections.abc import Iterator, Mapping

from jaxkin.building import Placement
from jaxkin.formats.description import Axis, Coupling, Joint
from jaxkin.formats.description.couplings import mimicking
from jaxkin.formats.safe_xml import Element
from jaxkin.formats.sdf.joints import joint_at
from jaxkin.formats.sdf.scene import Part, Scene

_CONSTRAINING = re.compile("mimic|closedloop|loopclos|kinematicloop|fourbar|constraint|gearbox")
_CONTROLLER = re.compile("joint(position|trajectory)?controller")


def read_joint(scene: Scene, plugin: Part) -> Joint | None:
    """The joint that a plugin adds, if any."""
    element, identity = plugin.element, _identity(plugin.element)
    if "detachablejoint" in identity and element.find("child_model"):
        return _detachable_joint(scene, plugin)
    if "closedloop" in identity and element.find("parent") and element.find("child"):
        return _closed_loop(scene, plugin)
    if _CONSTRAINING.search(identity) and not element.all("mimicJoint", "mimic_joint"):
        element.warn("this plugin seems to constrain the motion, but it is not modelled")
    return None


def read_coupling(plugin: Part, joints: Mapping[str, Joint]) -> Iterator[tuple[Element, Coupling]]:
    """What a MimicJointPlugin holds: `mimicJoint = multiplier * joint + offset`."""
    element, pair = plugin.element, []
    for follower in element.all("mimicJoint", "mimic_joint")[:1]:
        for end in (follower, element.optional("joint")):
            key = plugin.scope.find(end.text, joints)
            if key is None or joints[key].has_ball or len(joints[key].axes) > 1:
                element.warn(f"it is left out: there is no joint {end.text[:80]!r} with one axis")
                return
            pair.append(joints[key].name)
        yield element, mimicking(element, *pair)


def commanded(plugin: Element) -> list[str]:
    """The names of the joints that a controller commands."""
    return [name.text for name in plugin.all("joint_name") if _CONTROLLER.search(_identity(plugin))]


def _identity(plugin: Element) -> str:
    """Its name and file in bare letters, since each release of Gazebo spells them anew."""
    words = plugin.name, plugin.attributes.get("filename", "")
    return " ".join(re.sub("[^a-z]", "", word.lower()) for word in words)


def _weld(scene: Scene, plugin: Part, parent: str, child: str, at: Placement) -> Joint | None:
    """A fixed joint between two links as they stand, at a place in the child."""
    for name in (parent, child):
        if plugin.scope.find(name, scene.frames.declared) is None:
            message = f"the joint of this plugin is left out: the file has no link {name[:200]!r}"
            plugin.element.warn(message)
            return None
    parent, child = (str(plugin.scope.find(x, scene.frames.declared)) for x in (parent, child))
    name = f"{scene.name(parent)}_to_{scene.name(child)}"
    return joint_at(scene, name, plugin.element, parent, child, scene.frames.pose(child) @ at)


def _detachable_joint(scene: Scene, plugin: Part) -> Joint | None:
    """DetachableJoint welds two links as they stand at the start."""
    element = plugin.element
    if (attached := element.find("initial_attach")) and not attached.flag():
        return None
    model, child = element.child("child_model").text, element.optional("child_link").text
    if model != "__model__":
        scoped = f"{model}::{child}"
        if plugin.scope.find(scoped, scene.frames.declared) or not _is_tip(scene, plugin, child):
            child = scoped
        else:
            element.warn(
                f"the file has no model {model[:80]!r}, so that is taken as the name under which "
                f"this one is spawned, and {child!r} as its own link"
            )
    return _weld(scene, plugin, element.optional("parent_link").text, child, Placement())


def _is_tip(scene: Scene, plugin: Part, link: str) -> bool:
    """Whether the plugin's model has this link at the end of a branch, as where a loop is cut.

    Another model's link often shares its name with the base of this one, but hardly with a tip.
    """
    joints = [
        frame.element
        for frame in scene.frames.declared.values()
        if frame.kind == "joint" and frame.scope.prefix == plugin.scope.prefix
    ]

    def ends(tag: str) -> set[str]:
        # The joints of a URDF name their links in an attribute.
        return {end.text or end.attributes.get("link", "") for j in joints for end in j.all(tag)}

    return link in ends("child") - ends("parent")


def _closed_loop(scene: Scene, plugin: Part) -> Joint | None:
    """ClosedLoopPlugin adds a hinge at a position in the child."""
    element = plugin.element
    at = Placement(element.optional("position").numbers(None, (0.0, 0.0, 0.0)))
    joint = _weld(scene, plugin, element.child("parent").text, element.child("child").text, at)
    if joint is None:
        return None
    element.warn(
        "the axis of this hinge is compiled into the plugin, so the links are joined at a point, "
        "as they stand with all joints at zero. In a planar loop that is the same",
    )
    name = element.optional("joint").text or joint.name
    return joint._replace(name=name, axes=(Axis(name, "spherical"),))
