"""SDF's linear relations between coordinates: mimics and gearboxes."""

import collections
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from jaxkin.building.values import unit
from jaxkin.errors import located, require_at_most
from jaxkin.formats.description import MAX_CLOSURES, Coupling, Description, Joint
from jaxkin.formats.description.couplings import ONE, Equations, mimicking, plus
from jaxkin.formats.dialects import ros2_control
from jaxkin.formats.safe_xml import Element
from jaxkin.formats.sdf import plugins
from jaxkin.formats.sdf.frames import Reference
from jaxkin.formats.sdf.joints import AXIS_TAGS, axis_in_joint, joint_pose, read_joint
from jaxkin.formats.sdf.scene import Part, Scene

Found = Iterator[tuple[Element, Coupling]]

_PARALLEL = 5e-3
"""The sine below which a hinge lies along a gearbox's axis: files write 1.57 for a right angle."""


def read_couplings(
    scene: Scene, parts: Sequence[Part], joints: Mapping[str, Joint], graph: Sequence[Joint]
) -> Found:
    """The mimics, then the gearboxes, then what only plugins and controllers hold."""
    for part in parts:
        if part.element.tag == "joint" and not part.is_gearbox:
            yield from _mimics(part, joints[part.key], joints)
    for part in parts:
        if part.is_gearbox:
            yield from _gearbox(scene, part, graph)
    for part in parts:
        element, prefix = part.element, part.scope.prefix
        if element.tag == "plugin":
            yield from plugins.read_coupling(part, joints)
        elif element.tag == "ros2_control":
            own_keys = [key for key in joints if key.startswith(prefix)]
            names = {key.removeprefix(prefix): joints[key].name for key in own_keys}
            for own, (follower, leaders, offset) in ros2_control.mimics(element, names):
                if not joints[prefix + follower].element.find("mimic"):
                    renamed = {names[name]: factor for name, factor in leaders.items()}
                    yield own, Coupling(names[follower], renamed, offset)
        elif element.tag == "gazebo":
            if key := part.scope.find(element.attributes.get("reference", ""), joints):
                yield from _mimics(part, joints[key], joints)


def _mimics(part: Part, joint: Joint, joints: Mapping[str, Joint]) -> Found:
    for axis, tag in zip(joint.scalars, AXIS_TAGS, strict=False):
        own = part.element.all("drake:mimic", "mimic") if tag == "axis" else []
        for mimic in part.element.optional(tag).all("mimic") + own:
            reference = Reference(mimic.attribute("joint"), part.scope, mimic)
            leader = joints[reference.among(joints, "joint to mimic")]
            which = mimic.choice("axis", AXIS_TAGS) if mimic.attributes.get("axis") else "axis"
            names = dict(zip(AXIS_TAGS, (each.name for each in leader.scalars), strict=False))
            if leader.axes and which not in names:
                raise mimic.error(f"the joint {leader.name!r} has no <{which}> to mimic")
            if names.get(which) == axis.name:
                raise mimic.error("an axis cannot mimic itself")
            yield mimic, mimicking(mimic, axis.name, names.get(which, leader.name))


def _gearbox(scene: Scene, part: Part, joints: Sequence[Joint]) -> Found:
    """`child's angle = -ratio * parent's angle`, each from the reference body about its axis."""
    element, frames, gearbox = part.element, scene.frames, read_joint(scene, part)
    body = frames.carrier(frames.key(part.reference("gearbox_reference_body")))
    ratio, first = element.optional("gearbox_ratio").number(None, 1.0), element.optional("axis")
    sides = ((gearbox.child, element.find("axis2") or first, 1.0), (gearbox.parent, first, ratio))
    terms: dict[str, float] = {}
    for link, axis, factor in sides:
        direction = joint_pose(scene, part).rotation @ axis_in_joint(scene, part, axis)
        angle = _angle(scene, joints, body, link, direction)
        if angle is None:
            raise element.error(
                f"this gearbox cannot be modelled: {scene.name(link)!r} must turn on "
                f"{scene.name(body)!r} by hinges that are parallel to its <{axis.tag}>"
            )
        terms = plus(terms, angle, factor)
    if terms:
        follower, *leaders = terms
        yield element, Coupling(follower, {c: -terms[c] / terms[follower] for c in leaders})


def _angle(
    scene: Scene, joints: Sequence[Joint], body: str, link: str, direction: np.ndarray
) -> dict[str, float] | None:
    """How far a link turns on a body about a direction in the world, as a sum of coordinates."""
    touching = collections.defaultdict(list)
    for joint in joints:
        touching[joint.child].append((joint, joint.parent, 1.0))
        touching[joint.parent].append((joint, joint.child, -1.0))
    angles, queue = {link: dict[str, float]()}, collections.deque([link])
    while queue and body not in angles:
        here = queue.popleft()
        for joint, there, sense in touching[here]:
            if there not in angles and (turns := _turns(scene, joint, direction)) is not None:
                angles[there] = plus(angles[here], turns, sense)
                queue.append(there)
    return angles.get(body)


def _turns(scene: Scene, joint: Joint, direction: np.ndarray) -> dict[str, float] | None:
    """The sign of each of a joint's hinges along a direction; None if it can turn about another."""
    rotation = (scene.frames.pose(joint.child) @ joint.on_child).rotation
    turning = [axis for axis in joint.scalars if axis.kind != "prismatic"]
    hinges = {axis.name: rotation @ unit(axis.options["axis"], "the axis") for axis in turning}
    sines = [np.linalg.norm(np.cross(hinge, direction)) for hinge in hinges.values()]
    if joint.has_ball or any(sine > _PARALLEL for sine in sines):
        return None
    return {name: float(np.sign(hinge @ direction)) for name, hinge in hinges.items()}


def add_couplings(description: Description, found: Sequence[tuple[Element, Coupling]]) -> None:
    """Add those that say something new. A joint without a coordinate is at zero.

    Files often say one thing twice, as in a `<mimic>` and in a plugin, and not always alike. Two
    that disagree would lock the joints, which no author means, so the first one stands.
    """
    moving, equations = set(description.builder.coordinates), Equations(description.couplings)
    for element, coupling in (pair for pair in found if pair[1].follower in moving):
        require_at_most(MAX_CLOSURES, len(found), "couplings", element.path)
        leaders = {c: factor for c, factor in coupling.leaders.items() if factor and c in moving}
        news = equations.beyond(coupling := coupling._replace(leaders=leaders))
        # With leaders, it must leave two coordinates to tie together: one alone would be locked.
        if len(news.keys() - {ONE}) >= (2 if leaders else 1):
            equations.add(coupling)
            with located(element.where):
                description.couple(coupling)
        elif news:
            element.warn(
                f"it is left out: it contradicts the other couplings of {coupling.follower!r}"
            )
