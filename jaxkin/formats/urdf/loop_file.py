"""The YAML file of closures that example-parallel-robots keeps beside a URDF of the same name."""

import itertools
import os
import re
import warnings
from pathlib import Path
from typing import Any

from jaxkin.errors import listing, located, require_at_most
from jaxkin.formats import safe_yaml
from jaxkin.formats.description import MAX_CLOSURES, Description
from jaxkin.formats.files import detect_encoding, never_reading, read_bytes
from jaxkin.formats.safe_xml import Element
from jaxkin.formats.safe_yaml import Field
from jaxkin.formats.urdf import reading as urdf
from jaxkin.formats.urdf.joints import Replacements

_MARK = re.compile(r"""^([^#\n]{0,200}\b(closed_loop|name_mot)["']?|joint_type) *:""", re.MULTILINE)
_KEYS = ("closed_loop", "type", "name_mot", "joint_name", "joint_type")
# How example-parallel-robots and onshape-to-robot name the two ends of a loop.
_LOOP_END = re.compile(r"((?:closedloop|fermeture|closing_).*?)_?[AB12](?:_frame)?")
_CLOSURE_KINDS = {"3d": "point", "6d": "pose"}
_AXES = {"X": (1.0, 0.0, 0.0), "Y": (0.0, 1.0, 0.0), "Z": (0.0, 0.0, 1.0)}
_JOINT_TYPES: dict[str, dict[str, Any]] = {
    "SPHERICAL": {"kind": "spherical"},
    "FIXED": {"kind": "fixed"},
} | {
    f"UJOINT_{a}{b}": {"kind": "universal", "axis": _AXES[a], "second_axis": _AXES[b]}
    for a, b in itertools.permutations(_AXES, 2)
}


def is_loop_file(document: Field) -> bool:
    keys = set(document.mapping()) if document.is_mapping else set()
    return bool(keys & {"closed_loop", "name_mot"}) or keys == {"joint_name", "joint_type"}


def beside(path: Path) -> Field | None:
    """The loop file of a URDF or xacro file. A namesake with other content is left alone."""
    stem = re.sub(r"(\.urdf)?\.\w+$", "", path.name)
    for candidate in (path.parent / f"{stem}.{end}" for end in ("yaml", "yml", "YAML", "YML")):
        if os.path.isfile(candidate):
            with never_reading({}):  # It is an input only if it turns out to be a loop file.
                data = read_bytes(candidate)
            if _MARK.search(data.decode(detect_encoding(data) or "utf-8", errors="replace")):
                document = safe_yaml.load(candidate)
                if is_loop_file(document):
                    return document
    return None


def describe(
    robot: Element, document: Field | None, replacements: Replacements, *, whole: bool = True
) -> Description:
    """A URDF's mechanism with the joint types, closures and motors of its loop file, if any.

    Args:
        whole: whether this is all of the mechanism, so that nothing else will close its loops.
    """
    if document is None:
        description = urdf.describe(robot, replacements)
        if whole and not description.builder.closures:
            _warn_of_open_loops(robot)
        return description
    fields = {key: field for key, field in document.mapping().items() if not field.is_null}
    for key in fields:
        if key not in _KEYS:
            warnings.warn(f"{fields[key].where}: not read. Valid: {listing(_KEYS)}", stacklevel=2)
    joints = list(urdf.joints_of(robot))
    replaced = {
        name.choice(joints, "joint"): _look_up(kind, _JOINT_TYPES, "joint type")
        for name, kind in _paired(fields, "joint_name", "joint_type")
    }
    description = urdf.describe(robot, {**replaced, **replacements})
    builder = description.builder

    frames = description.joint_frames | {name: name for name in builder.frames}
    ends = list(frames)
    for pair, kind in _paired(fields, "closed_loop", "type"):
        first, second = (frames[end.choice(ends, "link or joint")] for end in pair.items(2))
        closure_kind = _look_up(kind, _CLOSURE_KINDS, "closure type")
        with located(pair.where):
            builder.close(first, second, closure_kind)

    if "name_mot" in fields:
        names = fields["name_mot"].items() if fields["name_mot"].is_list else [fields["name_mot"]]
        motors = [motor for name in names for motor in _motors(name, builder.coordinates)]
        description.motors = list(dict.fromkeys(motors))
    return description


def _warn_of_open_loops(robot: Element) -> None:
    ends: dict[str, list[str]] = {}
    for link in robot.all("link"):
        if match := _LOOP_END.fullmatch(link.name):
            ends.setdefault(match[1], []).append(match[0])
    if names := [name for pair in ends.values() if len(pair) == 2 for name in pair]:
        robot.warn(
            f"the links {listing(names, 4)} are named as the ends of loops, but nothing closes "
            "them. List each pair under `closed_loop` in a YAML file of the same name"
        )


def _paired(fields: dict[str, Field], key: str, partner: str) -> list[tuple[Field, Field]]:
    entries = fields[key].items() if key in fields else []
    if not entries:
        if partner in fields and fields[partner].items():
            raise fields[partner].error(f"it describes the entries of {key!r}, and there are none")
        return []
    require_at_most(MAX_CLOSURES, len(entries), "entries", fields[key].where)
    if partner not in fields:
        raise fields[key].error(f"the field {partner!r} is missing; it needs an entry for each")
    return list(zip(entries, fields[partner].items(len(entries)), strict=True))


def _look_up(field: Field, table: dict[str, Any], what: str) -> Any:
    """The table's entry for a name in either letter case."""
    matches = [name for name in table if name.lower() == field.text().lower()]
    return table[matches[0] if matches else field.choice(list(table), what)]


def _motors(field: Field, coordinates: tuple[str, ...]) -> list[str]:
    """The coordinate of this name or, by the convention, all those whose names contain it."""
    name = field.text()
    containing = [coordinate for coordinate in coordinates if name in coordinate]
    if name in coordinates or not containing:
        return [field.choice(coordinates, "motor")]
    return containing
