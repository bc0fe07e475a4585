"""The `<collision>` elements of the links of URDF and SDF."""

import dataclasses
import warnings
from collections.abc import Container
from pathlib import Path
from typing import Any

from jaxkin.building import Placement
from jaxkin.errors import JaxkinError, index_of, listing
from jaxkin.formats.collision.meshes import read_mesh
from jaxkin.formats.description import located
from jaxkin.formats.safe_xml import Element
from jaxkin.formats.sdf import from_urdf, reading
from jaxkin.formats.sdf.frames import WORLD, Reference, Scope
from jaxkin.formats.sdf.scene import Scene
from jaxkin.formats.sdf.values import base_of, read_pose, version_of
from jaxkin.formats.urdf_drake import without_ignored
from jaxkin.formats.urdf_joint import placement
from jaxkin.proximity.enclosing import cone, ellipsoid
from jaxkin.proximity.solids import Box, Capsule, Cylinder, Sphere, sizes

_ONES = (1.0, 1.0, 1.0)
_SHAPES: dict[str, tuple[Any, dict[str, tuple[float, ...]]]] = {
    "sphere": (Sphere, {"radius": (1.0,)}),
    "capsule": (Capsule, {"radius": (0.5,), "length": (1.0,)}),
    "box": (Box, {"size": _ONES}),
    "cylinder": (Cylinder, {"radius": (1.0,), "length": (1.0,)}),
    "cone": (cone, {"radius": (1.0,), "length": (1.0,)}),
    "ellipsoid": (ellipsoid, {"radii": _ONES}),
    "drake:capsule": (Capsule, {"radius": (0.5,), "length": (1.0,)}),
    "drake:ellipsoid": (lambda *abc, at: ellipsoid(abc, at), dict.fromkeys("abc", (1.0,))),
}
"""By tag, what makes the solid, and its dimensions with SDF's defaults. URDF has no defaults."""


def of_urdf(
    robot: Element, folder: Path, frames: tuple[str, ...], without: Container[str]
) -> dict[str, list[Any]]:
    """The solids of each link, also of those that `<gazebo>` adds in SDF."""
    robot, solids = without_ignored(robot), {}
    for element in robot.children:
        if element.tag.startswith("xacro:"):
            raise element.error("this is xacro, which is expanded only in a file named *.xacro")
    for link in robot.all("link"):
        name = link.attribute("name")
        if name not in without and link.find("collision"):
            _require_frame(link, name, frames)
            solids[name] = [_urdf_solid(own, folder) for own in link.all("collision")]
    scene = Scene()
    scene.add(from_urdf.pasted(robot), Scope(from_urdf.VERSION, folder))
    return solids | _of_scene(scene, robot, [WORLD], frames, without)


def of_sdf(
    root: Element, folder: Path, frames: tuple[str, ...], without: Container[str]
) -> dict[str, list[Any]]:
    """The solids of each link of the models that are the mechanism."""
    scene = Scene()
    scene.add(root.children + root.optional("world").children, Scope(version_of(root), folder))
    owners = reading._mechanisms(scene, root)
    if len(owners) == 1 and owners != [WORLD]:
        scene.prefix = f"{owners[0]}::"
    return _of_scene(scene, root, [WORLD, *owners], frames, without)


def _of_scene(
    scene: Scene, root: Element, owners: list[str], frames: tuple[str, ...], without: Container[str]
) -> dict[str, list[Any]]:
    scene.raise_faults(owners)
    files = dict.fromkeys([root, *(own.element.root for own in scene.frames.declared.values())])
    edits = [own for file in files for own in file.walk() if own.tag == "experimental:params"]
    for edit in edits:
        if any(own.tag in ("collision", "geometry") for own in edit.walk()):
            raise edit.error("its edits of shapes are not read. Write them out with `gz sdf -p`")
    solids, scenery = {}, []
    for key, link in scene.frames.declared.items():
        name, collisions = scene.name(key), link.element.all("collision")
        if link.kind != "link" or not collisions or name in without:
            continue
        if link.scope.owner not in owners and name not in frames:
            scenery.append(name)
            continue
        _require_frame(link.element, name, frames)
        solids[name] = [_sdf_solid(own, scene, key) for own in collisions]
    warn_of_scenery(root.path, scenery)
    return {name: own for name, found in solids.items() if (own := list(filter(None, found)))}


def warn_of_scenery(path: object, names: list[str]) -> None:
    if names:
        message = f"{listing(names, 8)}: no link of the mechanism, so left out"
        warnings.warn(f"{path}: {message}. Obstacles belong in a Scene", stacklevel=2)


def _require_frame(link: Element, name: str, frames: tuple[str, ...]) -> None:
    with located(f"{link.where}: the mechanism is not this file's"):
        index_of(name, frames, "frame")


def _urdf_solid(collision: Element, folder: Path) -> Any:
    shape, at = _shape(collision), placement(collision.optional("origin"))
    if shape.tag == "mesh":
        return _mesh(shape, shape.attribute("filename"), folder, shape.numbers("scale", _ONES), at)
    make, dimensions = _SHAPES[shape.tag]
    for name in dimensions:
        if not shape.attributes.get(name, "").strip():
            raise shape.error(f"<{shape.tag}> needs the attribute {name!r}")
    return _primitive(shape, make, [shape.numbers(*own) for own in dimensions.items()], at)


def _sdf_solid(collision: Element, scene: Scene, link: str) -> Any:
    """None for an `<empty>` geometry."""
    scope = scene.frames.declared[link].scope
    model = collision.parent and collision.parent.parent
    if model and model.tag == "robot":  # An included URDF.
        return _urdf_solid(collision, scope.folder)
    if [own.tag for own in collision.child("geometry").children] == ["empty"]:
        return None
    shape, pose = _shape(collision), collision.optional("pose")
    at = read_pose(pose)
    if base := base_of(pose, scope.version):
        frames = scene.frames
        at = (
            frames.pose(link).inverse() @ frames.pose(frames.key(Reference(base, scope, pose))) @ at
        )
    if shape.tag == "mesh":
        if shape.find("submesh"):
            raise _link_of(shape).error(
                "<submesh> is not read. Save that part as a file of its own"
            )
        scale = shape.optional("scale").numbers(None, _ONES)
        return _mesh(shape, shape.child("uri").text, scope.folder, scale, at)
    make, dimensions = _SHAPES[shape.tag]
    values = [shape.optional(name).numbers(None, default) for name, default in dimensions.items()]
    return _primitive(shape, make, values, at)


def _shape(collision: Element) -> Element:
    geometry, valid = collision.child("geometry"), [*_SHAPES, "mesh"]
    if len(geometry.children) != 1:
        raise _link_of(geometry).error(f"<geometry> needs one shape, not {len(geometry.children)}")
    if (shape := geometry.children[0]).tag not in valid:
        raise _link_of(shape).error(f"a <{shape.tag}> cannot be modelled. Valid: {listing(valid)}")
    return shape


def _link_of(element: Element) -> Element:
    """The link around an element, to be named in an error with the element's line."""
    link = element
    while link.tag != "link" and link.parent:
        link = link.parent
    return dataclasses.replace(link, line=element.line)


def _primitive(shape: Element, make: Any, values: list[tuple[float, ...]], at: Placement) -> Any:
    with located(_link_of(shape).where):
        what = f"the size of its <{shape.tag}>"
        return make(*(sizes(own, what, (len(own),)).squeeze() for own in values), at=at)


def _mesh(shape: Element, uri: str, folder: Path, scale: tuple[float, ...], at: Placement) -> Any:
    try:
        return read_mesh(uri, folder).placed(at, scale)
    except JaxkinError as error:  # A missing extra stays an ImportError.
        raise type(error)(f"{_link_of(shape).where}: {error}") from None
