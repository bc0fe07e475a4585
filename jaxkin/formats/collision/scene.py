"""MoveIt's planning scene: the message `moveit_msgs/PlanningScene`, written as YAML.

A field that is left out has the message's default. A field that the message lacks is an error,
because a misspelt one would drop an obstacle.
"""

import itertools
import warnings
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from jaxkin.building.placement import ORIGIN, Placement
from jaxkin.errors import listing, located
from jaxkin.formats import safe_yaml
from jaxkin.formats.files import PathLike
from jaxkin.formats.safe_yaml import Field
from jaxkin.model.mechanism import Mechanism
from jaxkin.model.topology import WORLD
from jaxkin.proximity.scene import Scene
from jaxkin.proximity.solids import Box, Cylinder, HalfSpace, Solid, Sphere

Fields = Mapping[str, Field]

_SCENE = """name robot_state robot_model_name fixed_frame_transforms allowed_collision_matrix
    link_padding link_scale object_colors world is_diff""".split()
_STATE = "joint_state multi_dof_joint_state attached_collision_objects is_diff".split()
_OBJECT = """header pose id type primitives primitive_poses meshes mesh_poses planes plane_poses
    subframe_names subframe_poses operation""".split()
_MATRIX = "entry_names entry_values default_entry_names default_entry_values".split()
_PRIMITIVES = {1: "box", 2: "sphere", 3: "cylinder", 4: "cone", 5: "prism"}
_DIMENSIONS = {"box": ("x", "y", "z"), "sphere": ("radius",), "cylinder": ("height", "radius")}
_OPERATIONS = {0: "add", 1: "remove", 2: "append", 3: "move"}
_ROUNDING = 1e-9


def load_scene(path: PathLike, mechanism: Mechanism | None = None) -> Scene:
    """The obstacles and the allowed collisions of a MoveIt planning scene in YAML.

    The planning frame is the mechanism's world. A plane becomes a half-space whose solid side is
    away from the world's origin or, if it passes through the origin, behind its normal. Meshes,
    cones, prisms, octomaps, attached objects, and padded or scaled links are errors.

    Args:
        mechanism: needed if objects are placed in those of its frames that are fixed to the base,
            or if the matrix of allowed collisions has defaults that allow any.
    """
    document = safe_yaml.load(path)
    # The service `get_planning_scene` answers with the message under this key.
    fields = _message(document.mapping().get("scene", document), _SCENE)
    if "world" not in fields:
        raise document.error("the field 'world' is missing, which holds the collision objects")
    world = _message(fields["world"], ("collision_objects", "octomap"))
    octomap = _message(world.get("octomap"), ("header", "origin", "octomap"))
    cells = _message(octomap.get("octomap"), ("header", "binary", "id", "resolution", "data"))
    if "data" in cells and (not cells["data"].is_list or cells["data"].items()):
        raise world["octomap"].error("an octomap cannot be modelled: cover it with primitives")
    _refuse_changed_robot(fields)
    obstacles = _obstacles(_list(world, "collision_objects"), _frames(fields, mechanism))
    matrix = _message(fields.get("allowed_collision_matrix"), _MATRIX)
    return Scene(obstacles, skip=_allowed(matrix, list(obstacles), mechanism))


def _message(field: Field | None, keys: Sequence[str], required: Sequence[str] = ()) -> Fields:
    given = {} if field is None or field.is_null else field.mapping(required, keys)
    return {key: own for key, own in given.items() if key in required or not own.is_null}


def _list(fields: Fields, key: str, count: int | None = None) -> list[Field]:
    return fields[key].items(count) if key in fields else []


def _constant(field: Field, names: Mapping[int, str], what: str) -> str:
    """It is given by its name or its number. ROS 2 writes a byte as a character."""
    for number, name in names.items():
        if field.text().lower() in (name, str(number), chr(number)):
            return name
    return field.choice(list(names.values()), what)


def _vector(field: Field | None, axes: str) -> list[float]:
    if field is not None and field.is_list:
        return field.vector(len(axes))
    # ROS 1 and ROS 2 have different defaults for a quaternion's w.
    given = _message(field, list(axes), ["w"] if "w" in axes else [])
    return [given[axis].bounded() if axis in given else 0.0 for axis in axes]


def _pose(field: Field | None, keys: Sequence[str] = ("position", "orientation")) -> Placement:
    """As in MoveIt, a quaternion of four zeros is one that was never set."""
    position, orientation = map(_message(field, keys).get, keys)
    x, y, z, w = _vector(orientation, "xyzw")
    quaternion = (w, x, y, z) if any((w, x, y, z)) else None
    return Placement(_vector(position, "xyz"), quaternion=quaternion)


def _transform(field: Field | None) -> Placement:
    return _pose(field, ("translation", "rotation"))


def _frame_id(fields: Fields) -> str:
    header = _message(fields.get("header"), ("seq", "stamp", "frame_id"))
    return header["frame_id"].text().removeprefix("/") if "frame_id" in header else ""


def _refuse_changed_robot(fields: Fields) -> None:
    """A Scene holds the surroundings alone."""
    state = _message(fields.get("robot_state"), _STATE)
    for entry in _list(state, "attached_collision_objects"):
        name = entry.mapping(("object",))["object"].mapping(("id",))["id"].text()
        raise entry.error(f"{name!r} is attached to the robot: add it with `Shapes.carrying`")
    keys = "header", "joint_names", "transforms", "twist", "wrench"
    for entry in _list(_message(state.get("multi_dof_joint_state"), keys), "transforms"):
        if np.abs(_transform(entry).matrix - np.eye(4)).max() > _ROUNDING:
            raise entry.error(
                "a virtual joint that displaces the robot cannot be modelled: give the objects in "
                "the frame of the robot's base"
            )
    for key, neutral in (("padding", 0.0), ("scale", 1.0)):
        for entry in _list(fields, f"link_{key}"):
            link = entry.mapping(("link_name", key), ())
            if link[key].number() != neutral:
                raise entry.error(
                    f"the {key} of the link {link['link_name'].text()!r} cannot be modelled: "
                    "remove it, and give the Clearance a margin"
                )


def _frames(fields: Fields, mechanism: Mechanism | None) -> dict[str, Placement]:
    """Each known frame in the planning frame, which is the one that is listed against itself.

    MoveIt reads these transforms the other way round from tf: each is the pose of the header's
    frame in the `child_frame_id`.
    """
    links = []
    for entry in _list(fields, "fixed_frame_transforms"):
        own = _message(entry, ("header", "transform"), ("child_frame_id",))
        target = own["child_frame_id"].text().removeprefix("/")
        links.append((entry, _frame_id(own) or target, target, _transform(own.get("transform"))))
    planning = next((target for _, name, target, _ in links if name == target), "world")
    frames = {}
    for entry, name, target, pose in links:
        if target != planning:
            raise entry.error(
                f"the child_frame_id must be the planning frame {planning!r}, not {target!r}. "
                "Unlike tf, MoveIt names the fixed frame in the header"
            )
        frames[name] = pose
    frames |= {"": ORIGIN, planning: ORIGIN}
    if mechanism is not None:
        for index in np.flatnonzero(np.equal(mechanism.topology.frame_joints, WORLD)):
            position, turn = mechanism.frame_position[index], mechanism.frame_quaternion[index]
            frames[mechanism.frames[index]] = Placement(position, quaternion=turn)
    return frames


def _obstacles(entries: list[Field], frames: Mapping[str, Placement]) -> dict[str, list[Solid]]:
    obstacles: dict[str, list[Solid]] = {}
    for entry in entries:
        fields = _message(entry, _OBJECT, ("id",))
        name, given = fields["id"].text(), fields.get("operation")
        operation = "add" if given is None else _constant(given, _OPERATIONS, "operation")
        if operation in ("remove", "move"):
            raise entry.error(
                f"to {operation} {name!r} is a change to another scene: save the whole scene"
            )
        if (frame := _frame_id(fields)) not in frames:
            raise entry.error(
                f"{name!r} is in the frame {frame!r}, which is not known to stand still, as are "
                f"{listing([own for own in frames if own])}. List it under fixed_frame_transforms "
                "or, if it is fixed to the robot's base, give `load_scene` the mechanism"
            )
        if _list(fields, "meshes"):
            raise entry.error(f"{name!r} is a mesh, which cannot be modelled: use primitives")
        pose = frames[frame] @ _pose(fields.get("pose"))
        solids = [_primitive(x, name, pose @ at) for x, at in _posed(fields, "primitive")]
        solids += [_half_space(x, pose @ at) for x, at in _posed(fields, "plane")]
        if not solids:
            raise entry.error(f"{name!r} has no primitives and no planes")
        if operation == "add" and name in obstacles:
            del obstacles[name]
            warnings.warn(f"{entry.where}: this replaces the earlier {name!r}", stacklevel=3)
        obstacles.setdefault(name, []).extend(solids)
    return obstacles


def _posed(fields: Fields, kind: str) -> Iterator[tuple[Field, Placement]]:
    """Without any poses, all shapes are at the object's own."""
    shapes, poses = _list(fields, f"{kind}s"), _list(fields, f"{kind}_poses")
    if poses and len(poses) != len(shapes):
        raise fields[f"{kind}_poses"].error(f"{len(shapes)} {kind}s have {len(poses)} poses")
    return ((shape, _pose(pose)) for shape, pose in itertools.zip_longest(shapes, poses))


def _primitive(entry: Field, name: str, at: Placement) -> Solid:
    fields = _message(entry, ("dimensions", "polygon"), ("type",))
    kind = _constant(fields["type"], _PRIMITIVES, "type of primitive")
    if kind not in _DIMENSIONS:
        raise entry.error(f"{name!r} is a {kind}, which cannot be modelled: use a box or cylinder")
    sizes, count = [x.bounded() for x in _list(fields, "dimensions")], len(_DIMENSIONS[kind])
    # Programs often make room for three dimensions, whatever the type.
    if len(sizes) < count or any(sizes[count:]):
        wanted = ", ".join(_DIMENSIONS[kind])
        raise entry.error(f"the dimensions of a {kind} are [{wanted}], but {name!r} has {sizes}")
    with located(entry.where):
        if kind == "box":
            return Box(sizes[:3], at)
        return Sphere(sizes[0], at) if kind == "sphere" else Cylinder(sizes[1], sizes[0], at)


def _half_space(entry: Field, at: Placement) -> Solid:
    """MoveIt's plane ax + by + cz + d = 0 has no inside: it only must not be crossed."""
    *direction, offset = entry.mapping(("coef",), ())["coef"].vector(4)
    if not (length := np.linalg.norm(direction)):
        raise entry.error("a plane's first three coefficients must not all be zero")
    normal = np.divide(direction, length)
    normal, point = at.rotation @ normal, at.apply(-offset / length * normal)
    return HalfSpace(-normal if normal @ point > _ROUNDING else normal, point)


def _allowed(
    matrix: Fields, obstacles: list[str], mechanism: Mechanism | None
) -> list[tuple[str, str]]:
    """A pair that has no entry is allowed if it has defaults, and all of them say so."""

    def named(key: str) -> list[tuple[str, Field]]:
        names, values = _list(matrix, f"{key}_names"), _list(matrix, f"{key}_values")
        if len(names) != len(values):
            field = matrix[f"{key}_names" if names else f"{key}_values"]
            raise field.error(f"{len(names)} {key}_names have {len(values)} {key}_values")
        return [(name.text(), value) for name, value in zip(names, values, strict=True)]

    rows, entries = named("entry"), dict[tuple[str, str], bool]()
    for first, row in rows:
        flags = row if row.is_list else row.mapping(("enabled",), ())["enabled"]
        for (second, _), flag in zip(rows, flags.items(len(rows)), strict=True):
            pair, allowed = (min(first, second), max(first, second)), flag.boolean()
            if entries.setdefault(pair, allowed) != allowed:
                raise flag.error(f"the matrix is not symmetric for {first!r} and {second!r}")
    defaults = {name: flag.boolean() for name, flag in named("default_entry")}
    for first in filter(defaults.get, defaults):
        if mechanism is None:
            raise matrix["default_entry_values"].error(
                f"{first!r} may touch any link: give `load_scene` the mechanism, to name them"
            )
        closures = [closure.name for closure in mechanism.topology.closures]
        for second in (*mechanism.frames, *closures, *obstacles):
            entries.setdefault((min(first, second), max(first, second)), defaults.get(second, True))
    return [pair for pair, allowed in entries.items() if allowed and pair[0] != pair[1]]
