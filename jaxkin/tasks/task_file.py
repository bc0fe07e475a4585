"""The task file: a model, waypoints, limits and options, in versioned YAML."""

import dataclasses
import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from jaxkin import catalog
from jaxkin.building import Placement
from jaxkin.errors import located
from jaxkin.formats import load_model, refuse_xacro, safe_yaml
from jaxkin.formats.files import MEBIBYTE, PathLike
from jaxkin.formats.safe_yaml import Field
from jaxkin.model.mechanism import Mechanism
from jaxkin.planning import Plan, plan
from jaxkin.planning.limits import MINIMISED, Requirement
from jaxkin.planning.request.legs import named_by
from jaxkin.planning.request.waypoints import check_count
from jaxkin.tasks.limit_entries import by_name, limit_of, not_negative, versions_needed
from jaxkin.tasks.moveit import positive

VERSIONS = (1, 2, 3)
# Room for some hundred thousand waypoints.
MAX_BYTES, MAX_VALUES = 64 * MEBIBYTE, 4_000_000

_VERSION_OF_OPTION = {
    **dict.fromkeys(["tolerance", "dwell", "times", "periodic", "brake"], 2),
    **dict.fromkeys(["conveyor", "tool_rates"], 3),
}
_OPTIONS = (
    *_VERSION_OF_OPTION,
    *("frame", "point", "blend", "duration", "minimise", "minimise_at"),
    *("start_rates", "end_rates", "max_condition", "spans", "rounds"),
)


@dataclasses.dataclass(frozen=True)
class Task:
    """The arguments of `plan`, as the file at `path` gives them."""

    path: str
    mechanism: Mechanism
    waypoints: np.ndarray
    limits: tuple[Requirement, ...]
    options: dict[str, Any]

    def run(self, progress: Callable[[int, int], None] | None = None) -> Plan:
        """Plan the task. `progress` is called with the stages done and the stages in all."""
        with located(self.path):
            return plan(
                self.mechanism, self.waypoints, self.limits, progress=progress, **self.options
            )


def load_task(path: PathLike) -> Task:
    """Read a task, and the files that it names, whose paths start from its own folder."""
    document, folder = (
        safe_yaml.load(path, max_bytes=MAX_BYTES, max_values=MAX_VALUES),
        Path(path).parent,
    )
    version = document.mapping(("version",))["version"]
    if version.integer() not in VERSIONS:
        raise version.error(f"this jaxkin reads tasks of version 1 to 3, not {version.text()}")
    optional = ("active", "guess", "keyframe", "limits", *_OPTIONS)
    fields = document.mapping(("version", "model", "waypoints"), optional)
    fields = {key: x for key, x in fields.items() if not (x.is_null and key in optional)}
    entries = fields["limits"].items() if "limits" in fields else []
    _refuse_newer(version.integer(), fields, entries)
    mechanism = _mechanism(fields, folder)
    at_tool = "tool_rates" in fields and fields["tool_rates"].boolean()
    options = {
        key: _option(mechanism, key, fields[key], at_tool) for key in _OPTIONS if key in fields
    }
    for key, needed in (("point", "frame"), ("minimise", "duration"), ("minimise_at", "duration")):
        timed = needed == "duration" and "times" in fields
        if key in fields and needed not in fields and not timed:
            raise fields[key].error(f"it has no meaning without a {needed!r}")
    if not fields.keys() & {"limits", "duration", "times"}:
        raise document.error("a task needs `limits`, or a `duration`")
    waypoints = _waypoints(mechanism, fields["waypoints"], "frame" in fields, "tolerance" in fields)
    limits = tuple(limit_of(mechanism, entry, folder) for entry in entries)
    for entry, limit in zip(entries, limits, strict=True):
        with located(entry.where):
            named_by([limit], len(waypoints), options.get("periodic", False))
    return Task(os.fspath(path), mechanism, waypoints, limits, options)


def _refuse_newer(version: int, fields: dict[str, Field], limits: list[Field]) -> None:
    needs = [(_VERSION_OF_OPTION.get(key, 1), field) for key, field in fields.items()]
    needs += [own for entry in limits for own in versions_needed(entry)]
    if "blend" in fields and fields["blend"].is_list:
        needs.append((2, fields["blend"]))
    if "minimise" in fields and fields["minimise"].text() == "effort":
        needs.append((3, fields["minimise"]))
    needed, field = max(needs, key=lambda own: own[0])
    if needed > version:
        raise field.error(f"this needs `version: {needed}`")


def _mechanism(fields: dict[str, Field], folder: Path) -> Mechanism:
    name = fields["model"].text()
    active = fields["active"].texts() if "active" in fields else None
    keyframe = fields["keyframe"].text() if "keyframe" in fields else None
    guess = None
    if "guess" in fields:
        guess = {key: value.number() for key, value in fields["guess"].mapping().items()}
    built_in = not os.path.isfile(folder / name) and name.isidentifier()
    if built_in:
        fields["model"].choice(list(catalog.BUILDERS), "catalogue name")
    with located(fields["model"].where):
        model = name if built_in else folder / name
        refuse_xacro(model)
        return load_model(model, active, guess=guess, keyframe=keyframe)


def _option(mechanism: Mechanism, key: str, field: Field, at_tool: bool) -> Any:
    match key:
        case "frame":
            return field.choice(mechanism.frames, "frame")
        case "point":
            return field.numbers(3)
        case "minimise":
            return field.choice(list(MINIMISED), "quantity to minimise")
        case "minimise_at" if field.is_mapping:
            place = field.mapping(("frame", "point"), ())
            return place["frame"].choice(mechanism.frames, "frame"), place["point"].numbers(3)
        case "minimise_at":
            return field.choice(mechanism.frames, "frame")
        case "start_rates" | "end_rates" if at_tool:
            return [row.numbers() for row in field.items()]
        case "conveyor":
            return {_index(name, x): x.numbers(3) for name, x in field.mapping().items()}
        case "start_rates" | "end_rates":
            rows = [by_name(row, mechanism.active, Field.number) for row in field.items()]
            return np.reshape(rows, (len(rows), len(mechanism.active)))
        case "spans" | "rounds":
            return field.integer()
        case "periodic" | "brake" | "tool_rates":
            return field.boolean()
        case "blend" if field.is_list:
            return [not_negative(item) for item in field.items()]
        case "blend":
            return not_negative(field, finite=False)
        case "dwell" | "times" if field.is_mapping:
            return {_index(name, x): not_negative(x) for name, x in field.mapping().items()}
        case "dwell" | "times":
            return [None if item.is_null else not_negative(item) for item in field.items()]
    return positive(field, finite=key != "max_condition")


def _index(key: str, field: Field) -> int:
    if not re.fullmatch(r"0|-?[1-9][0-9]{0,8}", key):
        raise field.error("a key here is a waypoint's index, counted from 0")
    return int(key)


def _waypoints(mechanism: Mechanism, field: Field, of_frame: bool, dense: bool) -> np.ndarray:
    items = field.items()
    with located(field.where):
        check_count(len(items), dense)
    if not of_frame:
        return np.array([by_name(item, mechanism.active, Field.number) for item in items])
    if items[0].is_mapping:
        return np.array([_pose(item) for item in items])
    return np.array([item.numbers(3) for item in items])


def _pose(field: Field) -> Any:
    fields = field.mapping(("position",), ("rpy", "quaternion"))
    if len(fields) != 2:
        raise field.error("a pose has `rpy` or `quaternion`; a point is a plain list [x, y, z]")
    values = {key: item.numbers(4 if key == "quaternion" else 3) for key, item in fields.items()}
    with located(field.where):
        return Placement(**values).matrix
