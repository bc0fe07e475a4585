"""The task file: a model, waypoints, limits and options, in versioned YAML."""

import dataclasses
import os
import re
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxkin import catalog
from jaxkin.building import Placement
from jaxkin.dynamics.inputs import Payload
from jaxkin.formats import load_model, refuse_xacro, safe_yaml
from jaxkin.formats.description import located
from jaxkin.formats.files import MEBIBYTE, PathLike
from jaxkin.formats.safe_yaml import Field
from jaxkin.model.mechanism import Mechanism
from jaxkin.planning import AngularLimits, EffortLimits, JointLimits, Plan, PointLimits, plan
from jaxkin.planning.limits import DERIVATIVES, MAX_LIMITED_ORDER, Requirement, derivative_name
from jaxkin.planning.request.waypoints import check_count
from jaxkin.tasks.moveit import load_joint_limits, positive

VERSIONS = (1, 2)
# Room for some hundred thousand waypoints.
MAX_BYTES, MAX_VALUES = 64 * MEBIBYTE, 4_000_000

_RATES = {derivative_name(order): order for order in range(1, MAX_LIMITED_ORDER + 1)}
_LOWER_RATES = ("min_velocity", "min_acceleration")
# For each type of limit, its required fields and its optional ones.
_LIMIT_FIELDS = {
    "joints": ((), ("joints", "position", "from_model", *_RATES, *_LOWER_RATES)),
    "point": (("frame",), ("point", *_RATES)),
    "angular": (("frame",), tuple(_RATES)),
    "effort": ((), ("effort", "rate", "from_model", "payload")),
    "moveit": (("file",), ("scaled",)),
}
_OPTIONS_OF_2 = ("tolerance", "dwell", "times", "periodic", "brake")
_OPTIONS = (
    *_OPTIONS_OF_2,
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
        raise version.error(f"this jaxkin reads tasks of version 1 or 2, not {version.text()}")
    optional = ("active", "guess", "keyframe", "limits", *_OPTIONS)
    fields = document.mapping(("version", "model", "waypoints"), optional)
    fields = {key: x for key, x in fields.items() if not (x.is_null and key in optional)}
    entries = fields["limits"].items() if "limits" in fields else []
    if version.integer() == 1:
        _refuse_newer(fields, entries)
    mechanism = _mechanism(fields, folder)
    options = {key: _option(mechanism, key, fields[key]) for key in _OPTIONS if key in fields}
    for key, needed in (("point", "frame"), ("minimise", "duration"), ("minimise_at", "duration")):
        timed = needed == "duration" and "times" in fields
        if key in fields and needed not in fields and not timed:
            raise fields[key].error(f"it has no meaning without a {needed!r}")
    if not fields.keys() & {"limits", "duration", "times"}:
        raise document.error("a task needs `limits`, or a `duration`")
    limits = tuple(_limit(mechanism, entry, folder) for entry in entries)
    waypoints = _waypoints(mechanism, fields["waypoints"], "frame" in fields, "tolerance" in fields)
    return Task(os.fspath(path), mechanism, waypoints, limits, options)


def _refuse_newer(fields: dict[str, Field], limits: list[Field]) -> None:
    newer = [fields[key] for key in _OPTIONS_OF_2 if key in fields]
    newer += [x for entry in limits for key, x in entry.mapping().items() if key in _LOWER_RATES]
    kinds = [entry.mapping(("type",))["type"] for entry in limits]
    newer += [kind for kind in kinds if kind.text() == "effort"]
    if "blend" in fields and fields["blend"].is_list:
        newer.append(fields["blend"])
    if newer:
        raise newer[0].error("this needs `version: 2`")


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


def _option(mechanism: Mechanism, key: str, field: Field) -> Any:
    match key:
        case "frame":
            return field.choice(mechanism.frames, "frame")
        case "point":
            return field.numbers(3)
        case "minimise":
            return field.choice(DERIVATIVES[2:], "derivative to minimise")
        case "minimise_at" if field.is_mapping:
            place = field.mapping(("frame", "point"), ())
            return place["frame"].choice(mechanism.frames, "frame"), place["point"].numbers(3)
        case "minimise_at":
            return field.choice(mechanism.frames, "frame")
        case "start_rates" | "end_rates":
            rows = [_by_name(row, mechanism.active, Field.number) for row in field.items()]
            return np.reshape(rows, (len(rows), len(mechanism.active)))
        case "spans" | "rounds":
            return field.integer()
        case "periodic" | "brake":
            return field.boolean()
        case "blend" if field.is_list:
            return [_not_negative(item) for item in field.items()]
        case "blend":
            return _not_negative(field, finite=False)
        case "dwell" | "times" if field.is_mapping:
            return {_index(name, x): _not_negative(x) for name, x in field.mapping().items()}
        case "dwell" | "times":
            return [None if item.is_null else _not_negative(item) for item in field.items()]
    return positive(field, finite=key != "max_condition")


def _not_negative(field: Field, *, finite: bool = True) -> float:
    if (number := field.number(finite=finite)) < 0:
        raise field.error(f"expected a number that is not negative, found {number:g}")
    return number


def _negative(field: Field) -> float:
    if (number := field.number(finite=False)) >= 0:
        raise field.error(f"expected a negative number, found {number:g}")
    return number


def _index(key: str, field: Field) -> int:
    if not re.fullmatch(r"0|-?[1-9][0-9]{0,8}", key):
        raise field.error("a key here is a waypoint's index, counted from 0")
    return int(key)


def _by_name(
    field: Field, names: Sequence[str], read: Callable[[Field], Any], default: Any = None
) -> list[Any]:
    """One value for each name, from a list in their order or from a mapping."""
    if not field.is_mapping:
        return [read(item) for item in field.items(len(names))]
    given = field.mapping(names, ()) if default is None else field.mapping((), names)
    return [read(given[name]) if name in given else default for name in names]


def _waypoints(mechanism: Mechanism, field: Field, of_frame: bool, dense: bool) -> np.ndarray:
    items = field.items()
    with located(field.where):
        check_count(len(items), dense)
    if not of_frame:
        return np.array([_by_name(item, mechanism.active, Field.number) for item in items])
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


def _range(field: Field) -> list[float]:
    lower, upper = field.numbers(2, finite=False)
    if lower > upper:
        raise field.error("the lower limit is above the upper one")
    return [lower, upper]


def _lower_rate(field: Field, names: Sequence[str], upper: Any) -> Any:
    """A joint that a mapping leaves out keeps its one limit in both directions."""
    if not (field.is_list or field.is_mapping):
        return _negative(field)
    given = np.array(_by_name(field, names, _negative, np.nan))
    return np.where(np.isnan(given), -np.array(np.inf if upper is None else upper), given).tolist()


def _effort_limits(mechanism: Mechanism, entry: Field, fields: Mapping[str, Field]) -> EffortLimits:
    options: dict[str, Any] = {}
    for key in sorted(fields.keys() & {"effort", "rate"}):
        field = fields[key]
        several = field.is_list or field.is_mapping
        options[key] = (
            _by_name(field, mechanism.active, positive, np.inf) if several else positive(field)
        )
    options["from_model"] = "from_model" in fields and fields["from_model"].boolean()
    if not any(np.any(value) for value in options.values()):
        raise entry.error("it limits nothing: give an effort, a rate or from_model")
    if "payload" in fields:
        load = fields["payload"].mapping(("frame", "mass"), ("center", "inertia"))
        sizes = {key: load[key].numbers(3) for key in ("center", "inertia") if key in load}
        frame = load["frame"].choice(mechanism.frames, "frame")
        options["payload"] = Payload(frame, positive(load["mass"]), **sizes)
    return EffortLimits(**options)


def _limit(mechanism: Mechanism, entry: Field, folder: Path) -> Requirement:
    kind = entry.mapping(("type",))["type"].choice(list(_LIMIT_FIELDS), "type of limit")
    required, optional = _LIMIT_FIELDS[kind]
    fields = entry.mapping(("type", *required), optional)
    if kind == "effort":
        return _effort_limits(mechanism, entry, fields)
    if kind == "moveit":
        scaled = "scaled" in fields and fields["scaled"].boolean()
        file = folder / fields["file"].text()
        with located(fields["file"].where):
            return load_joint_limits(mechanism, file, scaled=scaled)
    if not fields.keys() & {"position", "from_model", *_RATES, *_LOWER_RATES}:
        raise entry.error("it limits nothing: give a velocity, acceleration, jerk or snap")

    joints = None
    if "joints" in fields:
        joints = [x.choice(mechanism.coordinates, "coordinate") for x in fields["joints"].items()]
    names = mechanism.active if joints is None else joints

    def bound(field: Field) -> Any:
        several = kind == "joints" and (field.is_list or field.is_mapping)
        return _by_name(field, names, positive, np.inf) if several else positive(field)

    rates: dict[str, Any] = {key: bound(fields[key]) for key in _RATES if key in fields}
    rates["higher"] = {_RATES[key]: rates.pop(key) for key in [*rates] if key not in DERIVATIVES}
    if kind == "joints":
        if (position := fields.get("position")) is not None:
            several = position.is_mapping or any(item.is_list for item in position.items())
            free = [-np.inf, np.inf]
            rates["position"] = (
                _by_name(position, names, _range, free) if several else _range(position)
            )
        for key in fields.keys() & _LOWER_RATES:
            rates[key] = _lower_rate(fields[key], names, rates.get(key.removeprefix("min_")))
        from_model = "from_model" in fields and fields["from_model"].boolean()
        return JointLimits(joints=joints, from_model=from_model, **rates)
    frame = fields["frame"].choice(mechanism.frames, "frame")
    if kind == "angular":
        return AngularLimits(frame, **rates)
    return PointLimits(
        frame, fields["point"].numbers(3) if "point" in fields else (0, 0, 0), **rates
    )
