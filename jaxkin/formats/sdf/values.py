"""SDF's versions and poses."""

import re

import numpy as np

from jaxkin.building import Placement
from jaxkin.formats.safe_xml import Element

Version = tuple[int, int]

OLDEST: Version = (1, 4)
NEWEST: Version = (1, 11)
JOINT_FRAME_AXES: Version = (1, 5)
"""From here on an axis is in its joint's frame, and no longer in the model's."""
FRAME_SEMANTICS: Version = (1, 7)
"""From here on frames have unique names, and `relative_to` and `expressed_in` refer to them."""
WHOLE_INCLUDES: Version = (1, 8)
"""From here on an included model stays a model. Before, only its contents were copied."""
METRIC_PITCH: Version = (1, 10)
"""From here on a screw's pitch is in metres a turn."""


def parse_version(text: str) -> Version | None:
    match = re.fullmatch(r"([0-9]{1,3})\.([0-9]{1,3})(\.[0-9]+)?", text.strip())
    return (int(match[1]), int(match[2])) if match else None


def version_of(root: Element) -> Version:
    """The version of an `<sdf>` element, which decides what its poses and axes mean."""
    text = root.attribute("version")
    version = parse_version(text)
    known = "jaxkin reads SDF {}.{} to {}.{}".format(*OLDEST, *NEWEST)
    if version is None or version < OLDEST:
        raise root.error(f"its version is {text!r}, and {known}. `gz sdf -p` converts older files")
    if version > NEWEST:
        root.warn(f"{known}, so what version {text} has added is not read")
    return version


def read_pose(pose: Element) -> Placement:
    """The numbers of a `<pose>`: a position, then roll, pitch and yaw or a quaternion."""
    in_degrees = pose.flag("degrees")
    if "rotation_format" in pose.attributes and (
        pose.choice("rotation_format", ("euler_rpy", "quat_xyzw")) == "quat_xyzw"
    ):
        *position, x, y, z, w = pose.numbers(None, (0.0,) * 6 + (1.0,))
        if in_degrees or not any((x, y, z, w)):
            raise pose.error("a quaternion must not be zero, nor be in degrees")
        return Placement(position, quaternion=(w, x, y, z))
    numbers = np.array(pose.numbers(None, (0.0,) * 6))
    return Placement(numbers[:3], rpy=np.radians(numbers[3:]) if in_degrees else numbers[3:])


def base_of(pose: Element, version: Version) -> str:
    """The name of the frame that a `<pose>` is relative to; empty for the default one."""
    name, old_name = (pose.attributes.get(key, "").strip() for key in ("relative_to", "frame"))
    if version < FRAME_SEMANTICS:
        return name or old_name
    if old_name and not name:
        pose.warn(f"from SDF 1.7 on frame={old_name[:80]!r} is ignored; write relative_to")
    return name
