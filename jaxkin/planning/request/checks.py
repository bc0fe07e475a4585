"""Checks of the limits that a user gives."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxkin.building.values import known
from jaxkin.errors import JaxkinError, index_of, listing
from jaxkin.model.mechanism import Mechanism
from jaxkin.planning.limits import (
    AngularLimits,
    Clearance,
    Constraint,
    Cost,
    EffortLimits,
    JointLimits,
    PointLimits,
    Requirement,
    derivative_name,
)
from jaxkin.planning.request.efforts import checked_efforts
from jaxkin.planning.request.numbers import as_negative, as_numbers, as_positive
from jaxkin.runtime.binding.host import is_traced


def checked(mechanism: Mechanism, limit: Requirement) -> Requirement:
    """`limit` with arrays for its numbers, or an error that says what is wrong with it."""
    kind = type(limit).__name__
    if not isinstance(limit, Requirement):
        raise JaxkinError(
            "a limit is JointLimits, PointLimits, AngularLimits, EffortLimits, Clearance, "
            f"Constraint or Cost, not {kind}"
        )
    if isinstance(limit, EffortLimits):
        return changed(limit, **checked_efforts(mechanism, limit))
    if isinstance(limit, Clearance):
        margin = as_numbers(limit.margin, "the margin of a Clearance", ())
        own = margin if limit.self_margin is None else limit.self_margin
        own = as_numbers(own, "the self_margin of a Clearance", ())
        return changed(limit, margin=margin, self_margin=own)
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
                order: as_negative(value, f"the min_{derivative_name(order)} of {kind}", *shapes)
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
    return changed(limit, **changes)


def changed(limit: Any, **changes: Any) -> Any:
    """A copy with other fields. This is quicker than `equinox.tree_at`, for thousands of limits."""
    copy = object.__new__(type(limit))
    vars(copy).update(vars(limit) | changes)
    return copy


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
        if isinstance(limit, Clearance):
            continue
        orders += [limit.order] if isinstance(limit, Constraint | Cost) else limit.rates
        orders += [2] * isinstance(limit, EffortLimits)
        if isinstance(limit, JointLimits):
            orders += limit.lower_rates
            orders += model_rates(mechanism, limit) if limit.from_model else []
    return max(orders)
