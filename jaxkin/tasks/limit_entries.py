"""The entries under `limits` in a task file."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxkin.dynamics.inputs import Payload
from jaxkin.errors import located
from jaxkin.formats.safe_yaml import Field
from jaxkin.model.mechanism import Mechanism
from jaxkin.planning import AngularLimits, EffortLimits, JointLimits, PointLimits
from jaxkin.planning.limits import (
    DERIVATIVES,
    MAX_LIMITED_ORDER,
    Clearance,
    Requirement,
    derivative_name,
)
from jaxkin.planning.request.checks import changed
from jaxkin.planning.request.efforts import checked_curve
from jaxkin.tasks.clearance_entries import scene_of, shapes_of
from jaxkin.tasks.moveit import load_joint_limits, positive

_RATES = {derivative_name(order): order for order in range(1, MAX_LIMITED_ORDER + 1)}
_LOWER_RATES = ("min_velocity", "min_acceleration")
_SWITCHES = ("from_model", "damping", "friction", "springs")
# The figures of a drive, each with the value for a joint that a mapping leaves out.
_FIGURES = {
    **dict.fromkeys(["effort", "rate", "rms"], np.inf),
    **{"gear_ratio": 1.0, "efficiency": 1.0, "rotor_inertia": 0.0},
}
_OF_DRIVES = ("curve", *_SWITCHES[1:], *list(_FIGURES)[2:])
_MARGINS = ("margin", "self_margin")
# For each type of limit, its required fields and its optional ones.
_LIMIT_FIELDS = {
    "joints": ((), ("joints", "position", "from_model", *_RATES, *_LOWER_RATES)),
    "point": (("frame",), ("point", *_RATES)),
    "angular": (("frame",), tuple(_RATES)),
    "effort": ((), ("effort", "rate", "from_model", "payload", *_OF_DRIVES)),
    "moveit": (("file",), ("scaled",)),
    "clearance": (("shapes",), ("scene", "skip", *_MARGINS)),
}


def versions_needed(entry: Field) -> list[tuple[int, Field]]:
    """The first version of the format that has each field of a limit."""
    fields = entry.mapping(("type",))
    first = dict.fromkeys(_LOWER_RATES, 2) | dict.fromkeys([*_OF_DRIVES, "between"], 3)
    first["type"] = {"effort": 2, "clearance": 3}.get(fields["type"].text(), 1)
    if "payload" in fields:
        first["payload"] = (
            3 if fields["payload"].is_list or "between" in fields["payload"].mapping() else 2
        )
    return [(first.get(key, 1), field) for key, field in fields.items()]


def not_negative(field: Field, *, finite: bool = True) -> float:
    if (number := field.number(finite=finite)) < 0:
        raise field.error(f"expected a number that is not negative, found {number:g}")
    return number


def _negative(field: Field) -> float:
    if (number := field.number(finite=False)) >= 0:
        raise field.error(f"expected a negative number, found {number:g}")
    return number


def by_name(
    field: Field, names: Sequence[str], read: Callable[[Field], Any], default: Any = None
) -> list[Any]:
    """One value for each name, from a list in their order or from a mapping."""
    if not field.is_mapping:
        return [read(item) for item in field.items(len(names))]
    given = field.mapping(names, ()) if default is None else field.mapping((), names)
    return [read(given[name]) if name in given else default for name in names]


def _range(field: Field) -> list[float]:
    lower, upper = field.numbers(2, finite=False)
    if lower > upper:
        raise field.error("the lower limit is above the upper one")
    return [lower, upper]


def _lower_rate(field: Field, names: Sequence[str], upper: Any) -> Any:
    """A joint that a mapping leaves out keeps its one limit in both directions."""
    if not (field.is_list or field.is_mapping):
        return _negative(field)
    given = np.array(by_name(field, names, _negative, np.nan))
    return np.where(np.isnan(given), -np.array(np.inf if upper is None else upper), given).tolist()


def _stretch(fields: Mapping[str, Field]) -> Any:
    given = fields.get("between")
    return given and tuple(item.integer() for item in given.items(2))


def _curve(field: Field) -> Any:
    """Speeds may be given as `3000 rpm`."""
    if field.is_null:
        return None
    points = [point.items(2) for point in field.items()]
    with located(field.where):
        return checked_curve([(x.speed(), y.number()) for x, y in points], "the curve")


def _effort_limits(mechanism: Mechanism, entry: Field, fields: Mapping[str, Field]) -> EffortLimits:
    options: dict[str, Any] = {key: fields[key].boolean() for key in fields.keys() & _SWITCHES}
    for key in sorted(fields.keys() & _FIGURES):
        field, read = fields[key], not_negative if key == "rotor_inertia" else positive
        several = field.is_list or field.is_mapping
        options[key] = (
            by_name(field, mechanism.active, read, _FIGURES[key]) if several else read(field)
        )
    if (curve := fields.get("curve")) is not None and curve.is_mapping:
        named = curve.mapping((), mechanism.active)
        options["curve"] = [_curve(named[x]) if x in named else None for x in mechanism.active]
    elif curve is not None:
        options["curve"] = _curve(curve)
    bounds = (options.get(key) for key in ("effort", "rate", "rms", "curve"))
    if all(own is None for own in bounds) and not options.get("from_model"):
        raise entry.error(
            "it limits nothing: give an effort, a curve, an rms, a rate or from_model"
        )
    if (given := fields.get("payload")) is not None:
        loads = [
            x.mapping(("frame", "mass"), ("center", "inertia", "between"))
            for x in (given.items() if given.is_list else [given])
        ]
        options["payload"] = [_payload(mechanism, load) for load in loads]
        options["payload_between"] = [_stretch(load) for load in loads]
    with located(entry.where):
        return EffortLimits(**options)


def _payload(mechanism: Mechanism, load: Mapping[str, Field]) -> Payload:
    sizes = {key: load[key].numbers(3) for key in ("center", "inertia") if key in load}
    return Payload(load["frame"].choice(mechanism.frames, "frame"), positive(load["mass"]), **sizes)


def limit_of(mechanism: Mechanism, entry: Field, folder: Path) -> Requirement:
    kind = entry.mapping(("type",))["type"].choice(list(_LIMIT_FIELDS), "type of limit")
    required, optional = _LIMIT_FIELDS[kind]
    fields = entry.mapping(("type", *required), (*optional, "between"))
    return changed(_always(mechanism, kind, entry, fields, folder), between=_stretch(fields))


def _always(
    mechanism: Mechanism, kind: str, entry: Field, fields: Mapping[str, Field], folder: Path
) -> Requirement:
    if kind == "effort":
        return _effort_limits(mechanism, entry, fields)
    if kind == "clearance":
        margins: Any = {key: not_negative(fields[key]) for key in _MARGINS if key in fields}
        shapes = shapes_of(mechanism, fields["shapes"], folder)
        return Clearance(shapes, scene_of(mechanism, shapes, fields, folder), **margins)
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
        return by_name(field, names, positive, np.inf) if several else positive(field)

    rates: dict[str, Any] = {key: bound(fields[key]) for key in _RATES if key in fields}
    rates["higher"] = {_RATES[key]: rates.pop(key) for key in [*rates] if key not in DERIVATIVES}
    if kind == "joints":
        if (position := fields.get("position")) is not None:
            several = position.is_mapping or any(item.is_list for item in position.items())
            free = [-np.inf, np.inf]
            rates["position"] = (
                by_name(position, names, _range, free) if several else _range(position)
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
