"""jaxkin's own YAML: a whole mechanism, or a URDF with what URDF cannot say."""

import os
from pathlib import Path
from typing import Any, NamedTuple

from jaxkin.building import Builder, Placement
from jaxkin.building.bodies import JOINT_PROPERTIES, Body, checked_body
from jaxkin.building.limits import MAGNITUDES
from jaxkin.errors import located, require_at_most
from jaxkin.formats import safe_xml, xacro_file
from jaxkin.formats.description import MAX_CLOSURES, MAX_FRAMES, Description
from jaxkin.formats.description.joints import parents_first
from jaxkin.formats.safe_yaml import Field
from jaxkin.formats.urdf import loop_file
from jaxkin.formats.urdf import reading as urdf

VERSION = 2
_FORCES, _MASS_FIELDS = ("gravity", "bodies", "caveats"), ("mass", "center", "inertia")
NEW_IN_VERSION_2 = (*MAGNITUDES[1:], "distance", *_FORCES, *JOINT_PROPERTIES)
"""The fields, and the type of closure, that version 1 lacks."""
SUFFIXES = (".yaml", ".yml")

_MAX_DEGREE = 20
_SECTIONS = ("world", "urdf", "joint_types", "joints", "frames", "closures", "couplings")
_DRIVE = ("active", "motors", "reference")
_PLACEMENT = ("position", "rpy", "quaternion")
_RANGE = ("zero", "limits", *MAGNITUDES, *JOINT_PROPERTIES, "coordinates")
# The fields that mean something for each type of joint.
_JOINT_FIELDS = {
    "revolute": ("axis", *_RANGE),
    "prismatic": ("axis", *_RANGE),
    "helical": ("axis", "pitch", *_RANGE),
    "cylindrical": ("axis", *_RANGE),
    "universal": ("axis", "second_axis", *_RANGE),
    "spherical": _RANGE,
    "planar": ("axis", "second_axis", *_RANGE),
    "free": _RANGE,
    "fixed": (),
}
_CLOSURE_FIELDS = {"point": (), "pose": (), "distance": ("distance",)} | {
    kind: () if kind == "spherical" else fields
    for kind, fields in _JOINT_FIELDS.items()
    if kind != "free"
}


class _Entry(NamedTuple):
    """A joint or a frame. `child` is the frame that it adds, if it names one."""

    field: Field
    fields: dict[str, Field]
    name: str
    kind: str
    child: str | None


def describe(document: Field, path: Path) -> Description:
    """The mechanism of a document that was read from `path`."""
    version = document.mapping().get("version")
    if version is None:
        raise document.error(f"not a mechanism file, which would have `version: {VERSION}`")
    if not 1 <= version.integer() <= VERSION:
        raise version.error(
            f"version {version.integer()} is unknown; this jaxkin reads versions 1 to {VERSION}"
        )
    fields = _present(document.mapping(("version",), (*_SECTIONS, *_FORCES, *_DRIVE)))
    if "urdf" not in fields and "joints" not in fields:
        raise document.error("a mechanism needs `joints`, or a `urdf` to start from")
    if version.integer() == 1:
        _require_version_1([document, *_items(fields, "joints"), *_items(fields, "closures")])
    description = _start(fields, path)
    _add_tree(description, _items(fields, "joints"), _items(fields, "frames"))
    frames = {name: name for name in description.builder.frames}
    for closure in _items(fields, "closures"):
        _add_closure(description, closure, frames)
    coordinates = description.builder.coordinates
    for coupling in _items(fields, "couplings"):
        _add_coupling(description.builder, coupling, coordinates)
    _add_forces(description.builder, fields)

    def names(key: str) -> list[str]:
        return [item.choice(coordinates, "coordinate") for item in fields[key].items()]

    if "active" in fields:
        description.active, description.active_place = names("active"), fields["active"].where
    if "motors" in fields:
        description.motors = names("motors")
    if "reference" in fields:
        values = fields["reference"].mapping((), coordinates)
        description.guess = {name: value.bounded() for name, value in values.items()}
    return description


def _require_version_1(entries: list[Field]) -> None:
    """A file that says 1 must open in every release, so it may hold nothing newer."""
    for entry in entries:
        for key, field in entry.mapping().items():
            if (field.text() if key == "type" else key) in NEW_IN_VERSION_2:
                raise field.error("version 1 has no such thing; write `version: 2`")


def _present(fields: dict[str, Field]) -> dict[str, Field]:
    return {key: field for key, field in fields.items() if not field.is_null}


def _items(fields: dict[str, Field], key: str) -> list[Field]:
    if key not in fields:
        return []
    items = fields[key].items()
    limit = MAX_FRAMES if key in ("joints", "frames") else MAX_CLOSURES
    require_at_most(limit, len(items), key, fields[key].where)
    return items


def _start(fields: dict[str, Field], path: Path) -> Description:
    """An empty world, or the URDF that the file names."""
    if "urdf" not in fields:
        if "joint_types" in fields:
            raise fields["joint_types"].error("it changes a `urdf`'s joints, and there is none")
        return Description(Builder(fields["world"].text() if "world" in fields else "world"))
    if "world" in fields:
        raise fields["world"].error("the root link of the `urdf` is the world; leave this out")
    source = path.parent / fields["urdf"].text()
    with located(fields["urdf"].where):
        xacro_file.refuse_xacro(source)
    if not os.path.isfile(source):
        raise fields["urdf"].error(f"there is no file {str(source)!r}")
    robot = safe_xml.load(source)
    joints = list(urdf.joints_of(robot))
    types = fields["joint_types"].mapping((), joints) if "joint_types" in fields else {}
    replacements = {
        name: {"kind": kind.choice(("spherical", "fixed", "free"), "replacement type")}
        for name, kind in types.items()
    }
    return loop_file.describe(
        robot, loop_file.beside(source), replacements, whole="closures" not in fields
    )


def _typed(
    field: Field, types: dict[str, Any], required: tuple[str, ...], optional: tuple[str, ...]
) -> tuple[str, dict[str, Field]]:
    """An entry's type and its fields, which must all mean something for that type."""
    kind = field.mapping(("type",))["type"].choice(list(types), "type")
    return kind, field.mapping(("type", *required), (*optional, *types[kind]))


def _joint_entry(field: Field) -> _Entry:
    kind, fields = _typed(field, _JOINT_FIELDS, ("name",), ("parent", "child", *_PLACEMENT))
    child = fields.get("child", fields["name"])
    if kind == "fixed" and child.is_null:
        raise child.error("a fixed joint does nothing but add its child, so it needs one")
    name = fields["name"].text()
    return _Entry(field, fields, name, kind, None if child.is_null else child.text())


def _frame_entry(field: Field) -> _Entry:
    fields = field.mapping(("name",), ("parent", *_PLACEMENT))
    return _Entry(field, fields, fields["name"].text(), "fixed", fields["name"].text())


def _add_tree(description: Description, joints: list[Field], frames: list[Field]) -> None:
    """Add joints and frames in the file's order, but each after the one that carries it."""
    builder = description.builder
    listed = [*map(_joint_entry, joints), *map(_frame_entry, frames)]
    entries = {f"{entry.name} ({entry.field.name})": entry for entry in listed}
    # Of two entries with one name the earlier counts, so that the later is the one refused.
    backwards = list(entries.items())[::-1]
    by_frame = {entry.child: key for key, entry in backwards}
    by_joint = {entry.name: key for key, entry in backwards if entry.kind != "fixed"}
    known = {name: name for name in builder.frames}

    def carrier(entry: _Entry) -> str:
        parent = entry.fields.get("parent")
        if parent is None:
            return ""
        if parent.is_mapping:
            return by_joint.get(parent.mapping(("joint",), ())["joint"].text(), "")
        name = parent.text()
        return "" if name in known else by_frame.get(name) or by_joint.get(name, "")

    parents = {key: carrier(entry) for key, entry in entries.items()}
    places = {key: entry.field.where for key, entry in entries.items()}
    for key in parents_first(parents, places, "joints and frames that carry each other"):
        entry = entries[key]
        parent = None
        if field := entry.fields.get("parent"):
            parent = _frame(field, known, description.joint_frames)
        at, options = _placement(entry.fields), _joint_options(entry.fields)
        with located(entry.field.where):
            if entry.kind == "fixed":
                builder.frame(entry.child or entry.name, parent=parent, at=at)
            else:
                options |= {"parent": parent, "child": entry.child or False, "at": at}
                moved = builder.joint(entry.name, entry.kind, **options)
                description.joint_frames[entry.name] = moved
        if entry.child:
            known[entry.child] = entry.child


def _frame(field: Field, frames: dict[str, str], joint_frames: dict[str, str]) -> str:
    """The frame of a name: a frame's, or else a joint's. `{joint: NAME}` is always a joint's."""
    if field.is_mapping:
        return _frame(field.mapping(("joint",))["joint"], {}, joint_frames)
    name = field.text()
    if name not in frames and name not in joint_frames:
        field.choice(list(frames | joint_frames), "frame or joint" if frames else "joint")
    return frames.get(name) or joint_frames[name]


def _placement(fields: dict[str, Field]) -> Placement:
    position = fields["position"].vector(3) if "position" in fields else (0.0, 0.0, 0.0)
    if "quaternion" not in fields:
        return Placement(position, rpy=fields["rpy"].vector(3) if "rpy" in fields else None)
    if "rpy" in fields:
        raise fields["rpy"].error("give `rpy` or `quaternion`, not both")
    return Placement(position, quaternion=_direction(fields["quaternion"], 4))


def _direction(field: Field, count: int) -> list[float]:
    if not any(numbers := field.vector(count)):
        raise field.error("it must not be all zeros")
    return numbers


def _joint_options(fields: dict[str, Field]) -> dict[str, Any]:
    options: dict[str, Any] = {}
    for key, field in fields.items():
        if key in ("axis", "second_axis"):
            options[key] = _direction(field, 3)
        elif key == "coordinates":
            options[key] = field.texts()
        elif key in ("pitch", "distance"):
            options[key] = field.bounded()
        elif key in ("zero", *JOINT_PROPERTIES):
            options[key] = field.vector() if field.is_list else field.bounded()
        elif key in MAGNITUDES:
            read = field.numbers if field.is_list else field.number
            options[key] = read(finite=False)
        elif key == "limits":
            nested = any(item.is_list for item in field.items())
            pairs = [own.numbers(2, finite=False) for own in (field.items() if nested else [field])]
            options[key] = pairs if nested else pairs[0]
    return options


def _add_closure(description: Description, field: Field, frames: dict[str, str]) -> None:
    kind, fields = _typed(field, _CLOSURE_FIELDS, ("first", "second"), ("name",))
    options = _joint_options(fields)
    for end in ("first", "second"):
        target = fields[end]
        if target.is_mapping:
            parts = target.mapping((), ("frame", "joint", *_PLACEMENT))
            if ("frame" in parts) == ("joint" in parts):
                raise target.error("give either `frame` or `joint`")
            target, options[f"{end}_at"] = parts.get("frame", target), _placement(parts)
        options[end] = _frame(target, frames, description.joint_frames)
    name = fields["name"].text() if "name" in fields else None
    with located(field.where):
        description.builder.close(kind=kind, name=name, **options)


def _add_coupling(builder: Builder, field: Field, coordinates: tuple[str, ...]) -> None:
    fields = _present(field.mapping((), ("follower", "name", "leaders", "offset")))
    follower = field.mapping(("follower",))["follower"].choice(coordinates, "coordinate")
    weights = fields["leaders"].mapping((), coordinates) if "leaders" in fields else {}
    leaders = {
        leader: weight.vector() if weight.is_list else weight.bounded()
        for leader, weight in weights.items()
    }
    for leader, row in leaders.items():
        if isinstance(row, list):
            require_at_most(_MAX_DEGREE, len(row), "coefficients", weights[leader].where)
    offset = fields["offset"].bounded() if "offset" in fields else 0.0
    name = fields["name"].text() if "name" in fields else None
    with located(field.where):
        builder.couple(follower, leaders, offset=offset, name=name)


def _add_forces(builder: Builder, sections: dict[str, Field]) -> None:
    """Give the builder the file's gravity and bodies. A body replaces that of the `urdf`."""
    bodies = builder.bodies
    if "gravity" in sections:
        builder.gravity = sections["gravity"].vector(3)
    if "caveats" in sections:
        bodies.caveats += sections["caveats"].texts()
    frames, places = builder.frames, dict[str, str]()
    for entry in sections["bodies"].items() if "bodies" in sections else ():
        fields = entry.mapping(("frame",), (*_MASS_FIELDS, "unknown"))
        frame = fields["frame"].choice(frames, "frame")
        if frame in places:
            raise entry.error(f"the frame {frame!r} already has a body, at {places[frame]}")
        places[frame] = entry.where
        bodies.given.pop(frame, None)
        bodies.unknown.pop(frame, None)
        if "unknown" not in fields:
            bodies.add(frame, _body(entry, frame))
        elif fields.keys() & _MASS_FIELDS:
            raise fields["unknown"].error("remove this, now that the body has a mass")
        else:
            bodies.unknown[frame] = fields["unknown"].text()


def _body(entry: Field, frame: str) -> Body:
    fields = entry.mapping(("mass",))
    mass = fields["mass"].bounded()
    center = fields["center"].vector(3) if "center" in fields else (0.0, 0.0, 0.0)
    inertia = None
    if "inertia" in fields:
        rows = fields["inertia"].items(3)
        is_matrix = any(row.is_list for row in rows)
        inertia = [row.vector(3) if is_matrix else row.bounded() for row in rows]
    with located(entry.where):
        return checked_body(f"the body {frame!r}", mass, center, inertia)
