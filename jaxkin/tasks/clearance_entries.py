"""The shapes and the scene of a limit of type `clearance` in a task file."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from jaxkin.building import Placement
from jaxkin.errors import located
from jaxkin.formats import refuse_xacro
from jaxkin.formats.collision.scene import load_scene
from jaxkin.formats.collision.shapes import load_shapes
from jaxkin.formats.safe_yaml import Field
from jaxkin.model.mechanism import Mechanism
from jaxkin.proximity.scene import Scene
from jaxkin.proximity.shapes import Shapes
from jaxkin.proximity.solids import Box, Capsule, Cylinder, HalfSpace, Solid, Sphere

_PLACEMENT = ("position", "rpy", "quaternion")
# For each type of solid, its class and its required fields.
_SOLIDS: dict[str, tuple[Any, tuple[str, ...]]] = {
    "box": (Box, ("size",)),
    "sphere": (Sphere, ("radius",)),
    "cylinder": (Cylinder, ("radius", "length")),
    "capsule": (Capsule, ("radius", "length")),
    "half_space": (HalfSpace, ()),
}
_FITTING: dict[str, Any] = {"max_shapes": Field.integer, "tolerance": Field.number}
# For each source of shapes, the fields that may go with it.
_SOURCES = {"file": ("srdf", "without", *_FITTING), "links": ("rods", *_FITTING), "skeleton": ()}


def shapes_of(mechanism: Mechanism, field: Field, folder: Path) -> Shapes:
    sources = [key for key in _SOURCES if key in field.mapping()]
    if len(sources) != 1:
        raise field.error("give one of `file`, `links` and `skeleton`")
    fields = field.mapping(sources, (*_SOURCES[sources[0]], "carrying"))
    options = _fitting(fields)
    if "file" in fields:
        paths = {key: folder / fields[key].text() for key in ("file", "srdf") if key in fields}
        without = fields["without"].texts() if "without" in fields else []
        with located(field.where):
            for path in paths.values():
                refuse_xacro(path)
            shapes = load_shapes(
                mechanism, paths["file"], srdf=paths.get("srdf"), without=without, **options
            )
    elif "links" in fields:
        links = fields["links"].mapping((), mechanism.frames)
        solids = {frame: _solids(own) for frame, own in links.items()}
        rods = fields["rods"].mapping() if "rods" in fields else {}
        radii = {name: own.bounded() for name, own in rods.items()}
        with located(field.where):
            shapes = Shapes(mechanism, solids, rods=radii, **options)
    else:
        radius = fields["skeleton"].bounded()
        with located(field.where):
            shapes = Shapes.skeleton(mechanism, radius)
    for part in _one_or_more(fields["carrying"]) if "carrying" in fields else []:
        shapes = _carrying(shapes, part)
    return shapes


def scene_of(
    mechanism: Mechanism, shapes: Shapes, fields: Mapping[str, Field], folder: Path
) -> Scene:
    """From the fields `scene`, which names a file or holds the obstacles, and `skip`."""
    if (field := fields.get("scene")) is None:
        scene = Scene({})
    elif field.is_mapping or field.is_list:
        scene = Scene({name: _solids(own) for name, own in field.mapping().items()})
    else:
        path = folder / field.text()
        with located(field.where):
            scene = load_scene(path, mechanism)
    names = [*(link.name for link in shapes.links), *scene.obstacles]
    pairs = fields["skip"].items() if "skip" in fields else []
    skip = [[name.choice(names, "link or obstacle") for name in pair.items(2)] for pair in pairs]
    return Scene(scene.obstacles, skip=[*scene.skip, *skip])


def _one_or_more(field: Field) -> Sequence[Field]:
    return field.items() if field.is_list else [field]


def _fitting(fields: Mapping[str, Field]) -> dict[str, Any]:
    return {key: read(fields[key]) for key, read in _FITTING.items() if key in fields}


def _carrying(shapes: Shapes, field: Field) -> Shapes:
    fields = field.mapping(("frame", "solids"), ("name", "touching", *_FITTING))
    frame, solids, options = fields["frame"].text(), _solids(fields["solids"]), _fitting(fields)
    if "name" in fields:
        options["name"] = fields["name"].text()
    if "touching" in fields:
        options["touching"] = fields["touching"].texts()
    with located(field.where):
        return shapes.carrying(frame, solids, **options)


def _solids(field: Field) -> list[Solid]:
    if not (entries := _one_or_more(field)):
        raise field.error("expected a solid, or a list of at least one")
    return [_solid(entry) for entry in entries]


def _solid(entry: Field) -> Solid:
    given = entry.mapping(("type",))
    kind, required = _SOLIDS[given["type"].choice(list(_SOLIDS), "type of solid")]
    optional: Sequence[str] = ("normal", "position") if kind is HalfSpace else _PLACEMENT
    if kind in (Cylinder, Capsule) and given.keys() & {"start", "end"}:
        kind, required, optional = kind.between, ("start", "end", "radius"), ()
    values: dict[str, Any] = {
        key: own.bounded()
        if key in ("radius", "length")
        else own.vector(4 if key == "quaternion" else 3)
        for key, own in entry.mapping(("type", *required), optional).items()
        if key != "type"
    }
    with located(entry.where):
        if place := {key: values.pop(key) for key in _PLACEMENT if key in values}:
            values["at"] = place["position"] if kind is HalfSpace else Placement(**place)
        return kind(**values)
