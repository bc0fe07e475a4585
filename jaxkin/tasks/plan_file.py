"""A plan as versioned JSON, which reads back bit for bit."""

import json
from typing import Any, get_args

import jax
import numpy as np

from jaxkin.errors import JaxkinError
from jaxkin.formats.files import MEBIBYTE, PathLike, atomic_write, read_text
from jaxkin.planning.result import Plan, Record, in_float64
from jaxkin.planning.splines import Spline
from jaxkin.planning.terms import Kind, Label

FORMAT, VERSIONS = "jaxkin plan", (1, 2, 3)
MAX_BYTES = 256 * MEBIBYTE

_BY_QUANTITY = ("limits", "peaks", "levels", "peak_times")


def save_plan(plan: Plan, path: PathLike) -> None:
    """Write one plan. If that fails, an existing file is left as it was."""
    if plan.status.ndim:
        raise JaxkinError("a file holds one plan, not a batch")
    plan.raise_if_failed()
    plan = jax.tree.map(np.asarray, plan)
    record = plan.record
    # JSON has no infinity, which stands for a quantity without a limit.
    kept = np.flatnonzero(np.isfinite(record.limits))
    # Version 2 adds these, and 3 the limits' waypoints. A plan is written in the lowest version
    # that holds it, which older releases may read.
    added = {"periodic": plan.periodic, "duration": float(plan.duration)}
    between = {} if record.between is None else {"between": record.between[kept].tolist()}
    version = 3 if between else 1 + bool(plan.periodic or plan.duration != plan.times[-1])
    # What the solver reports is left out where it is not known. Older releases pass it by.
    solver = (
        {} if plan.gap is None else {"iterations": int(plan.iterations), "gap": float(plan.gap)}
    )
    if record.prices is not None:
        solver["prices"] = record.prices[kept].tolist()
    document = {
        "format": FORMAT,
        "version": version,
        "dtype": plan.times.dtype.name,
        "active": plan.active,
        "order": plan.order,
        **(added if version > 1 else {}),
        "times": plan.times.tolist(),
        **_curve_fields(plan),
        **({"float64": _curve_fields(in_float64(plan))} if plan.digits else {}),
        **({"controller_names": plan.controller_names} if plan.controller_names else {}),
        **{name: value for name, value in solver.items() if np.isfinite(value).all()},
        "record": {
            "labels": [record.labels[index]._asdict() for index in kept],
            **{name: getattr(record, name)[kept].tolist() for name in _BY_QUANTITY},
            **between,
            "times": record.times.tolist(),
            "values": record.values[:, kept].tolist(),
        },
    }
    with atomic_write(path) as stream:
        stream.write(json.dumps(document, allow_nan=False, separators=(",", ":")) + "\n")


def load_plan(path: PathLike) -> Plan:
    """Read a saved plan. It needs no mechanism. Without float64 in JAX it is a float32 plan."""
    text = read_text(path, max_bytes=MAX_BYTES)
    try:
        document = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise JaxkinError(f"{path}: not a saved plan, which is JSON: {error}") from None
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise JaxkinError(f'{path}: not a saved plan, which has "format": "{FORMAT}"')
    if document.get("version") not in VERSIONS:
        found = repr(document.get("version"))[:40]
        raise JaxkinError(f"{path}: this jaxkin reads plans of version 1 to 3, not {found}")
    try:
        return jax.device_put(_plan(document))
    except KeyError as error:
        raise JaxkinError(f"{path}: the field {error} is missing") from None
    except (TypeError, ValueError) as error:
        raise JaxkinError(f"{path}: the plan is damaged: {error}") from None


def _curve_fields(plan: Plan) -> dict[str, Any]:
    curves = {"spline": plan.spline, "path": plan.path}
    return {
        k: x and {"knots": x.knots.tolist(), "jets": x.jets.tolist()} for k, x in curves.items()
    }


def _are_names(value: Any) -> bool:
    return isinstance(value, list) and all(isinstance(name, str) for name in value)


def _require(holds: Any, field: str, expected: str) -> None:
    if not holds:
        raise ValueError(f"the field {field!r} must {expected}")


def _plan(document: dict[str, Any]) -> Plan:
    _require(document["dtype"] in ("float32", "float64"), "dtype", "be float32 or float64")
    dtype = jax.dtypes.canonicalize_dtype(document["dtype"])

    def array(
        fields: Any, key: str, *shape: int | None, rising: bool = False, dtype: Any = dtype
    ) -> Any:
        try:
            with np.errstate(over="ignore"):
                values = np.array(fields[key], dtype)
        except (TypeError, ValueError, OverflowError):
            values = np.array(np.nan)
        fits = values.ndim == len(shape) and all(
            size > 0 if wanted is None else size == wanted
            for wanted, size in zip(shape, values.shape, strict=True)
        )
        shown = str(shape).replace("None", "any")
        _require(fits and np.isfinite(values).all(), key, f"hold finite numbers of shape {shown}")
        _require(not rising or np.all(values[1:] >= values[:-1]), key, "never decrease")
        return values

    def spline(fields: Any, channels: int, dtype: Any) -> Spline:
        knots = array(fields, "knots", None, rising=True, dtype=dtype)
        shape = len(knots) - 1 or None, None, channels
        return Spline(knots, array(fields, "jets", *shape, dtype=dtype))

    def curves(fields: Any, dtype: Any) -> tuple[Spline, Spline | None]:
        path = None if fields["path"] is None else spline(fields["path"], len(active), dtype)
        return spline(fields["spline"], len(active) if path is None else 1, dtype), path

    active, order, record = document["active"], document["order"], document["record"]
    _require(active and _are_names(active), "active", "list names")
    names = document.get("controller_names", [])
    _require(_are_names(names) and len(names) in (0, len(active)), "controller_names", "list names")
    _require(isinstance(order, int) and order > 0, "order", "be a positive whole number")
    labels = tuple(Label(**fields) for fields in record["labels"])
    for label in labels:
        typed = tuple(map(type, label)) == (str, str, int, str, str)
        _require(typed, "labels", "hold text, and a whole number as each order")
        kinds = get_args(Kind)
        _require(label.kind in kinds, "kind", f"be one of {kinds}, not {label.kind[:40]!r}")
    (curve, path), times, digits = curves(document, dtype), array(record, "times", None), None
    if "float64" in document or dtype != document["dtype"]:
        wide = curves(document.get("float64", document), np.float64)
        digits = tuple(x and x.packed() for x in wide)
    _require(curve.jets.shape[1] == order + 2, "jets", f"have {order + 2} rows, for this order")
    passing = array(document, "times", None, rising=True)
    periodic, duration, last = False, passing[-1], "times"
    if document["version"] > 1:
        periodic, duration, last = document["periodic"], array(document, "duration"), "duration"
        _require(isinstance(periodic, bool), "periodic", "be true or false")
        _require(passing[-1] <= duration, "times", "lie within the duration")
    ends = np.allclose([passing[0], duration], curve.knots[np.array([0, -1])], rtol=1e-5, atol=0)
    _require(passing[0] == 0 and ends, last, "start at 0 and end with the spline's knots")
    iterations = document.get("iterations", 0)
    _require(type(iterations) is int and 0 <= iterations < 2**31, "iterations", "be a count")
    between: Any = None
    if document["version"] > 2:
        between = array(record, "between", len(labels), 2)
        _require(np.isin(between, np.arange(len(passing))).all(), "between", "name waypoints")
        between = between.astype(np.int32)
    return Plan(
        active=tuple(active),
        order=order,
        periodic=periodic,
        duration=duration,
        times=passing,
        status=jax.device_put(np.int32(0)),
        iterations=jax.device_put(np.int32(iterations)),
        gap=array(document, "gap") if "gap" in document else None,
        spline=curve,
        path=path,
        record=Record(
            labels=labels,
            **{name: array(record, name, len(labels)) for name in _BY_QUANTITY},
            prices=array(document, "prices", len(labels)) if "prices" in document else None,
            times=times,
            values=array(record, "values", len(times), len(labels)),
            between=between,
        ),
        fault=None,
        controller_names=tuple(names),
        digits=digits,
    )
