"""From SDF's graph of links and joints to a tree with closures."""

import collections
from collections.abc import Collection, Iterable, Sequence

from scipy.cluster.hierarchy import DisjointSet

from jaxkin.errors import listing, require_at_most
from jaxkin.formats.description import MAX_CLOSURES, Description, Joint
from jaxkin.formats.description.joints import spanning_tree
from jaxkin.formats.sdf.frames import WORLD
from jaxkin.formats.sdf.joints import joint_at
from jaxkin.formats.sdf.scene import Scene


def without_locked(joints: Sequence[Joint]) -> list[Joint]:
    """The joints without their axes that are limited to zero, as SDF 1.4 wrote a fixed joint."""
    free = [tuple(x for x in joint.axes if x.options.get("limits") != (0, 0)) for joint in joints]
    pairs = list(zip(joints, free, strict=True))
    _warn(
        [joint for joint, axes in pairs if len(axes) < len(joint.axes)],
        "limits of 0 to 0 lock {}, as in Gazebo. To free an axis, remove its limits",
    )
    return [joint._replace(axes=axes) for joint, axes in pairs]


def add_joints(
    description: Description,
    scene: Scene,
    links: Sequence[str],
    joints: Sequence[Joint],
    built: Collection[Joint],
) -> None:
    """Add links and joints to those `built`. The joints that the tree does not need close loops."""
    roots = {WORLD, *(joint.child for joint in built)}
    static = [_weld(scene, link) for link in links if scene.frames.declared[link].scope.is_static]
    joints = _without_redundant(scene, [*static, *joints], built)
    branches, cut = spanning_tree(_base_welds(scene, links, joints, roots) + joints, roots)
    for joint in branches:
        description.add_joint(joint, scene.name)
    for joint in cut:
        require_at_most(MAX_CLOSURES, len(cut), "closures", joint.element.path)
        description.add_joint(joint, scene.name, closes=True)


def _warn(joints: Sequence[Joint], message: str) -> None:
    if joints:
        joints[0].element.warn(message.format(listing([joint.name for joint in joints], 12)))


def _groups(scene: Scene, joints: Iterable[Joint]) -> DisjointSet:
    """The world and the scene's frames, in the groups that these joints tie together."""
    groups = DisjointSet([WORLD, *scene.frames.declared])
    for joint in joints:
        groups.merge(joint.parent, joint.child)
    return groups


def _weld(scene: Scene, link: str) -> Joint:
    """Holds a link where the file puts it."""
    element = scene.frames.declared[link].element
    return joint_at(scene, scene.name(link), element, WORLD, link, scene.frames.pose(link))


def _without_redundant(scene: Scene, joints: list[Joint], built: Collection[Joint]) -> list[Joint]:
    """The joints but those whose two links are one rigid body already."""
    bodies, redundant = _groups(scene, (joint for joint in built if not joint.axes)), set()
    for index, joint in sorted(enumerate(joints), key=lambda pair: bool(pair[1].axes)):
        if joint.is_assembled and bodies.connected(joint.parent, joint.child):
            redundant.add(index)
        elif not joint.axes:
            bodies.merge(joint.parent, joint.child)
    _warn(
        [joints[index] for index in sorted(redundant) if joints[index].axes],
        "{} cannot move and get no coordinate: their links are fixed to each other, by other "
        "joints or by <static>",
    )
    return [joint for index, joint in enumerate(joints) if index not in redundant]


def _base_welds(
    scene: Scene, links: Sequence[str], joints: Sequence[Joint], roots: Collection[str]
) -> list[Joint]:
    """For each group of links that no joint ties to the world, a weld that holds its base."""
    groups, children = _groups(scene, joints), {joint.child for joint in joints}
    grounded, loose = {groups[link] for link in roots}, collections.defaultdict(list)
    for link in links:
        if groups[link] not in grounded:
            loose[groups[link]].append(link)
    welds = [_weld(scene, _base(scene, group, children)) for group in loose.values()]
    if any(len(group) < len(links) + len(roots) - 1 for group in loose.values()):
        message = "no joint ties {} to the world or to the other links, so each is held where"
        _warn(welds, f"{message} the file puts it")
    return welds


def _base(scene: Scene, group: Sequence[str], children: Collection[str]) -> str:
    """The canonical link that the model names, else the only root, else its first link."""
    frames = scene.frames
    owner = frames.declared[group[0]].scope.owner
    canonical = frames.carrier(owner)
    is_named = owner != WORLD and frames.declared[owner].element.attributes.get("canonical_link")
    roots = [link for link in group if link not in children]
    is_base = canonical in group and (is_named or len(roots) != 1)
    return canonical if is_base else (roots or group)[0]
