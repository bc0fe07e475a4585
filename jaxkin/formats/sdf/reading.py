"""The mechanism of an SDF file, or what the SDF inside a URDF adds to that robot."""

import math
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path

from jaxkin.building import Builder
from jaxkin.building.analysis import UnrankedMotors
from jaxkin.errors import located, require_at_most
from jaxkin.formats.description import MAX_CLOSURES, Description, Joint
from jaxkin.formats.dialects import drake, ros2_control
from jaxkin.formats.safe_xml import TRUE, Element
from jaxkin.formats.sdf import couplings, gazebo, plugins, tree
from jaxkin.formats.sdf.forces import add_forces
from jaxkin.formats.sdf.frames import WORLD, Frame, Reference
from jaxkin.formats.sdf.joints import AXIS_TAGS, read_joint
from jaxkin.formats.sdf.scene import Part, Scene, is_merged


def describe(root: Element, path: Path) -> Description:
    """The mechanism of an `<sdf>` element that was read from `path`."""
    scene, owners = Scene.of_sdf(root, path.resolve().parent)
    description = Description(Builder(world=scene.world))
    description.motors = _add_models(description, scene, owners, {})
    return description


def add_gazebo(description: Description, robot: Element, joints: Sequence[Joint]) -> None:
    """Add what a robot's `<gazebo>` elements say to the description of its `joints`."""
    gazebo.warn_of_overrides(robot)
    if not (elements := gazebo.pasted(robot)):
        return
    require_at_most(MAX_CLOSURES, sum(e.tag == "joint" for e in elements), "closures", robot.where)
    scene, scope = Scene.of_urdf(robot, joints, description.builder.world)
    parts = [Part(joint.element, scope) for joint in joints]
    built = {part.key: read_joint(scene, part) for part in parts}
    scene.add(elements, scope)
    motors = _add_models(description, scene, [scope.owner], built)
    # Controllers pick the active coordinates only in the loops that plugins close.
    closes = any(own.tag == "plugin" and own.all("child_link", "child") for own in elements)
    description.motors = description.motors or (motors if closes else [])


def _add_models(
    description: Description, scene: Scene, owners: Sequence[str], built: Mapping[str, Joint]
) -> list[str]:
    """Add the outermost models `owners`, and those that joints tie to them. Returns the motors.

    Args:
        built: by key, the joints of a URDF, which are described already with their links.
    """
    models, parts, joints, by_plugins = _gather(scene, owners)
    built_links = {joint.child for joint in built.values()}
    frames = {
        key: frame
        for key, frame in scene.frames.declared.items()
        if frame.scope.owner in models and key not in built_links
    }
    links = [key for key, frame in frames.items() if frame.kind == "link"]
    for link in (frames[key].element for key in links):
        if link.optional("kinematic").text.lower() in TRUE:
            link.warn("<kinematic> is not modelled: the link moves as its joints allow")
    added = tree.without_locked([*joints.values(), *by_plugins])
    tree.add_joints(description, scene, links, added, built.values())
    # A URDF's joints are no frames of its mechanism, so neither are those that it adds in SDF.
    listed = {key: frame for key, frame in frames.items() if not built or frame.kind != "joint"}
    _add_frames(description.builder, scene, listed)
    for part in parts:
        _add_dialect(description, scene, part)
    add_forces(description, scene, links, joints, parts)
    joints = {**built, **joints}
    coupled = list(couplings.read_couplings(scene, parts, joints, [*built.values(), *added]))
    couplings.add_couplings(description, coupled)

    followers = {coupling.follower for _, coupling in coupled}
    powered = _commanded(parts, joints) or _likely_motors(added, followers)
    driven = {axis.name for joint in powered for axis in joint.scalars}
    motors = [name for name in description.builder.coordinates if name in driven]
    return UnrankedMotors(sorted(motors, key=lambda name: name in followers))


def _gather(
    scene: Scene, owners: Collection[str]
) -> tuple[set[str], list[Part], dict[str, Joint], list[Joint]]:
    """The mechanism's outermost models, their parts, their joints by key, and those of plugins."""
    models, waiting = set[str](), {WORLD, *owners}
    parts, joints, by_plugins = list[Part](), dict[str, Joint](), list[Joint]()
    scene.raise_faults(waiting)
    scene.warn_of_faults()
    while waiting:
        models |= waiting
        for part in (part for part in scene.parts if part.scope.owner in waiting):
            parts.append(part)
            if part.element.tag == "plugin" and (joint := plugins.read_joint(scene, part)):
                by_plugins.append(joint)
            elif part.element.tag in ("joint", "drake:joint") and not part.is_gearbox:
                if first := joints.get(part.key):
                    raise part.element.error(f"this name is already used, at {first.element.where}")
                joints[part.key] = read_joint(scene, part)
        ends = {end for own in [*joints.values(), *by_plugins] for end in (own.parent, own.child)}
        waiting = {scene.frames.declared[end].scope.owner for end in ends - {WORLD}} - models
        scene.raise_faults(waiting)
    return models, parts, joints, by_plugins


def _add_frames(builder: Builder, scene: Scene, frames: Mapping[str, Frame]) -> None:
    """List the frames that are no links. The world's own yield to a model's of the same name."""
    taken = set(builder.frames)
    for key in sorted(frames, key=lambda key: not key.startswith(scene.prefix)):
        frame, name = frames[key], scene.name(key)
        carrier, at = scene.name(scene.frames.carrier(key)), scene.frames.on_carrier(key)
        is_nameless = key == frame.scope.owner or is_merged(key)
        if not is_nameless and name not in taken and carrier in taken:
            with located(frame.element.where):
                taken.add(builder.frame(name, parent=carrier, at=at))


def _add_dialect(description: Description, scene: Scene, part: Part) -> None:
    def frame_of(child: Element) -> str:
        return scene.name(scene.frames.key(Reference(child.text, part.scope, child)))

    if (tag := part.element.tag) in drake.CONSTRAINTS:
        drake.add_constraint(description, part.element, frame_of, scene.naming(part.scope))
    elif tag == "ros2_control":
        ros2_control.add_limits(description, part.element, scene.naming(part.scope))
    elif "constraint" in tag:
        part.element.warn(f"<{tag}> is not read. If it constrains motion, that is missing here")


def _commanded(parts: Sequence[Part], joints: Mapping[str, Joint]) -> list[Joint]:
    """The joints that a controller plugin or `<ros2_control>` commands."""
    readers = {"plugin": plugins.commanded, "ros2_control": ros2_control.commanded}
    named = [(scope, readers[own.tag](own)) for own, scope in parts if own.tag in readers]
    keys = [scope.find(name, joints) for scope, names in named for name in names]
    return [joints[key] for key in keys if key]


def _likely_motors(joints: Collection[Joint], followers: Collection[str]) -> list[Joint]:
    """The joints that look driven, by the first sign that tells some from the others."""

    def is_not_passive(joint: Joint) -> bool:
        limits = (axis.optional("limit") for axis in joint.element.all(*AXIS_TAGS))
        return all(own.optional("effort").number(None, -1.0, finite=False) for own in limits)

    def has_effort_limit(joint: Joint) -> bool:
        return any(axis.options.get("effort_limit", math.inf) < math.inf for axis in joint.axes)

    free = [own for own in joints if any(axis.name not in followers for axis in own.scalars)]
    for looks_driven in (is_not_passive, has_effort_limit, lambda joint: len(joint.axes) == 1):
        if 0 < len(chosen := list(filter(looks_driven, free))) < len(free):
            return chosen
    return []
