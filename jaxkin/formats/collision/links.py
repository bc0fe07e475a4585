"""The `<collision>` elements of the links of URDF and SDF."""

import dataclasses
import warnings
from collections.abc import Container
from pathlib import Path
from typing import Any

from jaxkin.building import Placement
from jaxkin.errors import index_of, listing, located
from jaxkin.formats.collision.meshes import read_mesh
from jaxkin.formats.safe_xml import Element
from jaxkin.formats.sdf import gazebo
from jaxkin.formats.sdf.frames import WORLD, Scope
from jaxkin.formats.sdf.scene import Scene
from jaxkin.formats.sdf.solids import DIMENSIONS
from jaxkin.formats.urdf.joints import is_urdf, placement, without_ignored
from jaxkin.formats.xacro_file import refuse_unexpanded
from jaxkin.proximity.enclosing import cone, ellipsoid
from jaxkin.proximity.solids import Box, Capsule, Cylinder, Sphere, sizes

_ONES = (1.0, 1.0, 1.0)
_MAKERS: dict[str, Any] = {"sphere": Sphere, "capsule": Capsule, "box": Box, "cylinder": Cylinder}
_MAKERS |= {"cone": cone, "ellipsoid": ellipsoid, "drake:capsule": Capsule}
_MAKERS["drake:ellipsoid"] = lambda *abc, at: ellipsoid(abc, at)
_DIMENSIONS = DIMENSIONS | {"drake:capsule": DIMENSIONS["capsule"]}
_DIMENSIONS["drake:ellipsoid"] = dict.fromkeys("abc", (1.0,))


def of_urdf(
    robot: Element, folder: Path, frames: tuple[str, ...], without: Container[str]
) -> dict[str, list[Any]]:
    """The solids of each link, also of those that `<gazebo>` adds in SDF."""
    robot, solids = without_ignored(robot), {}
    refuse_unexpanded(*robot.children)
    for link in robot.all("link"):
        name = link.attribute("name")
        if name not in without and link.find("collision"):
            _require_frame(link, name, frames)
            solids[name] = [_urdf_solid(own, folder) for own in link.all("collision")]
    scene = Scene()
    scene.add(gazebo.pasted(robot), Scope(gazebo.VERSION, folder))
    return solids | _of_scene(scene, robot, [WORLD], frames, without)


def of_sdf(
    root: Element, folder: Path, frames: tuple[str, ...], without: Container[str]
) -> dict[str, list[Any]]:
    """The solids of each link of the models that are the mechanism."""
    scene, owners = Scene.of_sdf(root, folder)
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
    for name in _DIMENSIONS[shape.tag]:
        if not shape.attributes.get(name, "").strip():
            raise shape.error(f"<{shape.tag}> needs the attribute {name!r}")
    return _primitive(shape, [shape.numbers(*own) for own in _DIMENSIONS[shape.tag].items()], at)


def _sdf_solid(collision: Element, scene: Scene, key: str) -> Any:
    """None for an `<empty>` geometry."""
    link = scene.frames.declared[key]
    if is_urdf(link.element):
        return _urdf_solid(collision, link.scope.folder)
    if [own.tag for own in collision.child("geometry").children] == ["empty"]:
        return None
    shape, at = _shape(collision), scene.frames.in_link(key, collision)
    if shape.find("submesh"):
        raise _link_of(shape).error("<submesh> is not read. Save that part as a file of its own")
    if shape.tag == "mesh":
        scale = shape.optional("scale").numbers(None, _ONES)
        return _mesh(shape, shape.child("uri").text, link.scope.folder, scale, at)
    defaults = _DIMENSIONS[shape.tag].items()
    return _primitive(shape, [shape.optional(x).numbers(None, own) for x, own in defaults], at)


def _shape(collision: Element) -> Element:
    geometry, valid = collision.child("geometry"), [*_MAKERS, "mesh"]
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


def _primitive(shape: Element, values: list[tuple[float, ...]], at: Placement) -> Any:
    with located(_link_of(shape).where):
        what = f"the size of its <{shape.tag}>"
        return _MAKERS[shape.tag](*(sizes(x, what, (len(x),)).squeeze() for x in values), at=at)


def _mesh(shape: Element, uri: str, folder: Path, scale: tuple[float, ...], at: Placement) -> Any:
    with located(_link_of(shape).where):
        return read_mesh(uri, folder).placed(at, scale)
