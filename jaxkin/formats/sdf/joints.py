"""One SDF joint: the links that it joins, its frame in each, and its axes with their limits."""

import math
from typing import Any

import numpy as np

from jaxkin.building import Placement
from jaxkin.building.values import unit
from jaxkin.formats.description import Axis, Joint
from jaxkin.formats.description.limits import ENDLESS
from jaxkin.formats.files import MAX_MAGNITUDE
from jaxkin.formats.safe_xml import Element
from jaxkin.formats.sdf.frames import Reference
from jaxkin.formats.sdf.scene import Part, Scene
from jaxkin.formats.sdf.values import FRAME_SEMANTICS, JOINT_FRAME_AXES, METRIC_PITCH

AXIS_TAGS = ("axis", "axis2")

_MOTIONS = {
    "revolute": ("revolute",),
    "continuous": ("revolute",),
    "prismatic": ("prismatic",),
    "screw": ("helical",),
    "universal": ("revolute", "revolute"),
    "revolute2": ("revolute", "revolute"),
    "ball": ("spherical",),
    "fixed": (),
    "gearbox": (),
}
"""By type of joint, the builder's kind for each of its axes, from parent to child."""
_PARALLEL = 1e-6
"""The sine below which the two axes of a joint are one."""


def joint_at(
    scene: Scene, name: str, element: Element, parent: str, child: str, pose: Placement
) -> Joint:
    """A fixed joint between the carriers of two frames, at a pose in the world."""
    links = scene.frames.carrier(parent), scene.frames.carrier(child)
    on_parent, on_child = (scene.frames.pose(link).inverse() @ pose for link in links)
    return Joint(name, element, *links, on_parent, on_child)


def read_joint(scene: Scene, part: Part) -> Joint:
    """The joint that a part is. That of a gearbox only says where its links are."""
    element, frames, name = part.element, scene.frames, scene.name(part.key)
    if joint := scene.urdf_joints.get(part.key):
        ends = (Reference(end, part.scope, element) for end in (joint.parent, joint.child))
        parent, child = map(frames.key, ends)
        renamed = tuple(axis._replace(name=name) for axis in joint.axes)
        joint = joint_at(scene, name, element, parent, child, frames.pose(child))
        return joint._replace(axes=renamed)
    if element.tag == "drake:joint":
        return _planar(scene, part)
    kinds = _MOTIONS[written := element.choice("type", list(_MOTIONS))]
    parent, child = (frames.key(part.reference(end)) for end in ("parent", "child"))
    if parent == child:
        raise element.error(f"its parent and its child are both {scene.name(child)!r}")
    joint = joint_at(scene, name, element, parent, child, joint_pose(scene, part))
    if element.find("drake:parent_frame"):
        own = frames.key(part.reference("drake:parent_frame"))
        if frames.carrier(own) != joint.parent:
            raise element.error("its <drake:parent_frame> is not fixed to its parent")
        joint = joint._replace(on_parent=frames.on_carrier(own), is_assembled=False)
    if written == "ball":
        if any(_limits(axis.optional("limit"), True) for axis in element.all(*AXIS_TAGS)):
            element.warn("the <limit> of a ball joint is not kept: SDF gives it no meaning")
        return joint._replace(axes=(Axis(name, "spherical"),))

    axes, suffixes = [], (".first", ".second") if len(kinds) == 2 else ("",)
    for kind, suffix, axis in zip(kinds, suffixes, map(element.optional, AXIS_TAGS), strict=False):
        options = _limits(axis.optional("limit"), has_range=written != "continuous")
        options |= {"pitch": _pitch(part)} if kind == "helical" else {}
        axes.append(Axis(name + suffix, kind, options | {"axis": axis_in_joint(scene, part, axis)}))
    if axes[1:] and np.linalg.norm(np.cross(*(own.options["axis"] for own in axes))) < _PARALLEL:
        raise element.error(f"<axis> and <axis2> of a {written} joint must not be parallel")
    return joint._replace(axes=tuple(axes))


def _planar(scene: Scene, part: Part) -> Joint:
    """A `<drake:joint>`, which moves one frame in the xy plane of another."""
    part.element.choice("type", ("planar",))
    frames, name = scene.frames, scene.name(part.key)
    parent, child = (frames.key(part.reference(f"drake:{end}")) for end in ("parent", "child"))
    kinds = {"x": "prismatic", "y": "prismatic", "angle": "revolute"}.items()
    axes = (Axis(f"{name}.{x}", kind, {"axis": np.eye(3)[i]}) for i, (x, kind) in enumerate(kinds))
    links = frames.carrier(parent), frames.carrier(child)
    places = frames.on_carrier(parent), frames.on_carrier(child)
    return Joint(name, part.element, *links, *places, tuple(axes), is_assembled=False)


def joint_pose(scene: Scene, part: Part) -> Placement:
    """World from a joint's frame. One that shares a link's name is no frame of its own."""
    if scene.frames.declared[part.key].element is part.element:
        return scene.frames.pose(part.key)
    return scene.frames.placed(part.element, part.scope, part.element.child("child").text)


def axis_in_joint(scene: Scene, part: Part, axis: Element) -> np.ndarray:
    """The unit vector of an `<axis>` or `<axis2>`, in the joint's frame."""
    xyz, version = axis.optional("xyz"), part.scope.version
    vector = unit(xyz.direction(None, (0.0, 0.0, 1.0)), "the axis")
    frame = xyz.attributes.get("expressed_in", "").strip()
    old = axis.find("use_parent_model_frame")
    if old.flag() if old else version < JOINT_FRAME_AXES:
        if version < FRAME_SEMANTICS:
            frame = "__model__"
        elif not frame:
            (old or axis).warn(
                "from SDF 1.7 on <use_parent_model_frame> is ignored, and the axis is in the "
                'joint\'s frame; write <xyz expressed_in="__model__">',
            )
    if not frame:
        return vector
    pose = scene.frames.pose(scene.frames.key(Reference(frame, part.scope, xyz)))
    return (joint_pose(scene, part).inverse() @ pose).rotation @ vector


def _limits(limit: Element, has_range: bool) -> dict[str, Any]:
    """An axis's limits. A negative one is none, and so is zero, which marks a passive joint."""
    options: dict[str, Any] = {}
    for tag in ("velocity", "drake:acceleration", "jerk", "effort"):
        if 0 < (value := limit.optional(tag).number(None, math.inf, finite=False)) < ENDLESS:
            options[f"{tag.removeprefix('drake:')}_limit"] = value
    if has_range:
        lower = limit.optional("lower").number(None, -math.inf, finite=False)
        upper = limit.optional("upper").number(None, math.inf, finite=False)
        if lower > upper:
            limit.warn(f"its lower limit {lower:g} is above its upper {upper:g}; neither is kept")
        elif min(abs(lower), abs(upper)) < ENDLESS:
            options["limits"] = tuple(x if abs(x) < ENDLESS else None for x in (lower, upper))
    return options


def _pitch(part: Part) -> float:
    """Metres a radian, from metres a turn or from the older, left-handed radians a metre."""
    per_turn, per_metre = map(part.element.find, ("screw_thread_pitch", "thread_pitch"))
    if per_turn or (not per_metre and part.scope.version >= METRIC_PITCH):
        return part.element.optional("screw_thread_pitch").number(None, 1.0) / math.tau
    radians = part.element.optional("thread_pitch").number(None, 1.0)
    if abs(radians) < 1 / MAX_MAGNITUDE:
        raise part.element.error("thread_pitch must not be zero")
    return -1 / radians
