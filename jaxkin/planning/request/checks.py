"""Checks of the numbers and the limits that a user gives."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from jaxkin.building.values import known
from jaxkin.dynamics.inputs import Payload, checked_payload, require_masses
from jaxkin.errors import JaxkinError, index_of, listing
from jaxkin.model.mechanism import Mechanism
from jaxkin.planning.limits import (
    EFFORTS,
    AngularLimits,
    Constraint,
    Cost,
    EffortLimits,
    JointLimits,
    PointLimits,
    Requirement,
    derivative_name,
)
from jaxkin.runtime.binding.host import is_traced


def as_numbers(
    value: Any, what: str, *shapes: tuple[int, ...], finite: bool = True, shown: Any = None
) -> Any:
    """`value` with one of `shapes`, where -1 is any length. NumPy's float64, unless traced."""
    try:
        array = jnp.asarray(value, float) if is_traced(value) else np.asarray(value, np.float64)
    except (TypeError, ValueError) as error:
        raise JaxkinError(f"{what} must be a number or an array of numbers: {error}") from None
    if not any(
        len(shape) == array.ndim
        and all(wanted in (-1, size) for wanted, size in zip(shape, array.shape, strict=True))
        for shape in shapes
    ):
        valid = " or ".join(str(shape).replace("-1", "count") for shape in shown or shapes)
        raise JaxkinError(f"{what} must have the shape {valid}, not {array.shape}")
    if not is_traced(array):
        bad = np.argwhere(~np.isfinite(array) if finite else np.isnan(array))
        if len(bad):
            place = f" at index {bad[0].tolist()}" if array.ndim else ""
            raise JaxkinError(f"{what} holds {array[tuple(bad[0])]}{place}")
    return array


def as_positive(value: Any, what: str, *shapes: tuple[int, ...], finite: bool = False) -> Any:
    """As `as_numbers`, for a number or an array of `shapes` that is above zero."""
    array = as_numbers(value, what, (), *shapes, finite=finite)
    if not is_traced(array) and np.any(array <= 0):
        raise JaxkinError(f"{what} must be positive, not {np.min(array):g}")
    return array


def _as_negative(value: Any, what: str, *shapes: tuple[int, ...]) -> Any:
    array = as_numbers(value, what, (), *shapes, finite=False)
    if not is_traced(array) and np.any(array >= 0):
        raise JaxkinError(f"{what} must be negative, not {np.max(array):g}")
    return array


def checked(mechanism: Mechanism, limit: Requirement) -> Requirement:
    """`limit` with arrays for its numbers, or an error that says what is wrong with it."""
    kind = type(limit).__name__
    if not isinstance(limit, Requirement):
        raise JaxkinError(
            "a limit is JointLimits, PointLimits, AngularLimits, EffortLimits, Constraint or Cost, "
            f"not {kind}"
        )
    if isinstance(limit, EffortLimits):
        return _checked_efforts(mechanism, limit)
    changes: dict[str, Any] = {}
    shapes = []
    if isinstance(limit, JointLimits):
        names = mechanism.active if limit.joints is None else limit.joints
        for name in names:
            index_of(name, mechanism.coordinates, "coordinate")
        kind, shapes = f"{kind} for {listing(names, 8)}", [(len(names),)]
        if limit.position is not None:
            what = f"the position of {kind}"
            pairs = as_numbers(limit.position, what, (2,), (len(names), 2), finite=False)
            if not is_traced(pairs) and np.any(pairs[..., 0] > pairs[..., 1]):
                raise JaxkinError(f"{what} has a lower limit above the upper one")
            changes["position"] = pairs
        if limit.lower_rates:
            changes["lower_rates"] = {
                order: _as_negative(value, f"the min_{derivative_name(order)} of {kind}", *shapes)
                for order, value in limit.lower_rates.items()
            }
    elif limit.frame is not None or isinstance(limit, PointLimits | AngularLimits):
        index_of(limit.frame, mechanism.frames, "frame")  # type: ignore[arg-type]
        kind = f"{kind} for {limit.frame!r}"
    if isinstance(limit, PointLimits | Constraint | Cost):
        several = [] if isinstance(limit, PointLimits) else [(-1, 3)]
        changes["point"] = as_numbers(limit.point, f"the point of {kind}", (3,), *several)
    if isinstance(limit, Constraint):
        changes["scale"] = as_positive(limit.scale, f"the scale of {kind}", finite=True)
    if isinstance(limit, JointLimits | PointLimits | AngularLimits) and limit.rates:
        changes["rates"] = {
            order: as_positive(value, f"the {derivative_name(order)} of {kind}", *shapes)
            for order, value in limit.rates.items()
        }
    return eqx.tree_at(
        lambda old: [getattr(old, name) for name in changes], limit, [*changes.values()]
    )


def _checked_efforts(mechanism: Mechanism, limit: EffortLimits) -> EffortLimits:
    require_masses(mechanism)
    rates, shape = dict(limit.rates), (len(mechanism.active),)
    if limit.from_model and 2 not in rates:
        own = as_numbers(mechanism.effort_limits, "the model's effort limits", (-1,), finite=False)
        rates[2] = own[np.array(mechanism.topology.active)]
        if not is_traced(own) and np.isinf(rates[2]).all():
            raise JaxkinError(f"the model has no effort limit on {listing(mechanism.active, 8)}")
    if not rates:
        raise JaxkinError("EffortLimits limits nothing: give `effort`, `rate` or `from_model`")
    effort, rate = (
        as_positive(rates[n], f"the {name} of EffortLimits", shape) if n in rates else None
        for n, name in EFFORTS.items()
    )
    return EffortLimits(
        effort=effort, rate=rate, payload=list(map(_checked_payload, limit.payload))
    )


def _checked_payload(payload: Any) -> Payload:
    checked_payload(payload)
    return Payload(
        payload.frame,
        as_numbers(payload.mass, "a payload's mass", ()),
        as_numbers(payload.center, "a payload's center", (3,)),
        as_numbers(payload.inertia, "a payload's inertia", (3,), (3, 3)),
    )


def model_rates(mechanism: Mechanism, limit: JointLimits) -> dict[int, Any]:
    """The model's limits by order, as far as `limit` takes them. Under `jit` any may be finite."""
    names = mechanism.coordinates if limit.joints is None else limit.joints
    columns = [mechanism.coordinates.index(name) for name in names]
    higher = {2: mechanism.acceleration_limits, 3: mechanism.jerk_limits}
    return {1: mechanism.velocity_limits} | {
        order: values
        for order, values in higher.items()
        if (plain := known(values)) is None or np.isfinite(plain[columns]).any()
    }


def highest_order(mechanism: Mechanism, limits: Sequence[Requirement]) -> int:
    """The highest derivative that any limit, constraint or cost concerns."""
    orders = [0]
    for limit in limits:
        orders += [limit.order] if isinstance(limit, Constraint | Cost) else limit.rates
        if isinstance(limit, JointLimits):
            orders += limit.lower_rates
            orders += model_rates(mechanism, limit) if limit.from_model else []
    return max(orders)
