"""What a user asks of a plan: limits, and constraints and costs of their own."""

import operator
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import ArrayLike

from jaxkin.dynamics.inputs import Payload
from jaxkin.dynamics.joints import Losses
from jaxkin.errors import JaxkinError
from jaxkin.proximity.scene import Scene
from jaxkin.proximity.shapes import Shapes

DERIVATIVES = ("position", "velocity", "acceleration", "jerk", "snap")
MAX_LIMITED_ORDER = 8
EFFORTS = {2: "effort", 3: "effort rate"}
"""By the order of the motion that each goes with."""
MINIMISED = {"acceleration": 2, "jerk": 3, "snap": 4, "effort": 2}
"""What a motion of a given duration may minimise, with the order that it counts as."""

Values = ArrayLike | Sequence[float] | Sequence[Sequence[float]]
Stretch = tuple[int, int]
"""Two waypoints, by their indices."""


def derivative_name(order: int) -> str:
    """ "jerk" for 3, and "d5" past snap."""
    return DERIVATIVES[order] if order < len(DERIVATIVES) else f"d{order}"


def _by_order(named: Sequence[Any], higher: Mapping[int, Any] | None) -> dict[int, Any]:
    for order in higher or {}:
        if not isinstance(order, int) or not len(DERIVATIVES) <= order <= MAX_LIMITED_ORDER:
            raise JaxkinError(
                f"the keys of `higher` are orders from {len(DERIVATIVES)} to "
                f"{MAX_LIMITED_ORDER}, not {order!r}"
            )
    rates = {**dict(enumerate(named, start=1)), **(higher or {})}
    return {order: value for order, value in rates.items() if value is not None}


def _stretch(given: Any, name: str = "between") -> Stretch | None:
    if given is None:
        return None
    try:
        first, last = map(operator.index, given)
    except (TypeError, ValueError):
        raise JaxkinError(
            f"{name} names two waypoints by their indices, as (1, 2), not {given!r}"
        ) from None
    return first, last


class JointLimits(eqx.Module):
    """Limits on the magnitude of coordinates' derivatives, in rad or m and seconds.

    Each is a number, or one for each coordinate; infinity is no limit. Where several limits
    name the same quantity, the tightest holds.

    Args:
        min_velocity, min_acceleration: negative bounds for the negative direction. `velocity`
            and `acceleration` then bound the positive direction alone.
        higher: limits past snap by order, as `{5: 1e5}`.
        position: `(lower, upper)`, or one such pair for each coordinate.
        joints: the coordinates meant, which may be passive. By default, the active ones.
        from_model: take the model's own limits, from position to jerk, where none are given
            here: those of `joints`, or by default of all coordinates.
        between: two waypoints, as `(1, 2)`. The limits then hold from the one to the other only.
    """

    rates: dict[int, Values]
    lower_rates: dict[int, Values]
    position: Values | None
    joints: tuple[str, ...] | None = eqx.field(static=True)
    from_model: bool = eqx.field(static=True)
    between: Stretch | None = eqx.field(static=True)

    def __init__(
        self,
        *,
        velocity: Values | None = None,
        acceleration: Values | None = None,
        jerk: Values | None = None,
        snap: Values | None = None,
        min_velocity: Values | None = None,
        min_acceleration: Values | None = None,
        higher: Mapping[int, Values] | None = None,
        position: Values | None = None,
        joints: str | Sequence[str] | None = None,
        from_model: bool = False,
        between: Stretch | None = None,
    ) -> None:
        self.between = _stretch(between)
        self.rates = _by_order((velocity, acceleration, jerk, snap), higher)
        self.lower_rates = _by_order((min_velocity, min_acceleration), None)
        self.position = position
        joints = [joints] if isinstance(joints, str) else joints
        self.joints = None if joints is None else tuple(joints)
        self.from_model = from_model


class PointLimits(eqx.Module):
    """Limits on the norm of a point's velocity (m/s), acceleration, jerk and so on.

    Args:
        frame: the link, body or site that carries the point.
        point: its place in that frame, in metres.
        higher: limits past snap by order, as `{5: 1e5}`.
        between: as for `JointLimits`. A feed rate is a `velocity` between two waypoints.
    """

    frame: str = eqx.field(static=True)
    point: Values
    rates: dict[int, ArrayLike]
    between: Stretch | None = eqx.field(static=True)

    def __init__(
        self,
        frame: str,
        point: Values = (0.0, 0.0, 0.0),
        *,
        velocity: ArrayLike | None = None,
        acceleration: ArrayLike | None = None,
        jerk: ArrayLike | None = None,
        snap: ArrayLike | None = None,
        higher: Mapping[int, ArrayLike] | None = None,
        between: Stretch | None = None,
    ) -> None:
        self.frame, self.between = frame, _stretch(between)
        self.point = point
        self.rates = _by_order((velocity, acceleration, jerk, snap), higher)


class AngularLimits(eqx.Module):
    """Limits on the norm of a frame's angular velocity (rad/s) and of its derivatives.

    Args:
        frame: a link, body or site.
        higher: limits past snap by order, where the angular velocity has order 1.
        between: as for `JointLimits`.
    """

    frame: str = eqx.field(static=True)
    rates: dict[int, ArrayLike]
    between: Stretch | None = eqx.field(static=True)

    def __init__(
        self,
        frame: str,
        *,
        velocity: ArrayLike | None = None,
        acceleration: ArrayLike | None = None,
        jerk: ArrayLike | None = None,
        snap: ArrayLike | None = None,
        higher: Mapping[int, ArrayLike] | None = None,
        between: Stretch | None = None,
    ) -> None:
        self.frame, self.between = frame, _stretch(between)
        self.rates = _by_order((velocity, acceleration, jerk, snap), higher)


class EffortLimits(eqx.Module):
    """Limits on the drives' torques (N·m) or forces (N), as `inverse_dynamics` gives them.

    They count as limits of order 2, and `rate` as one of order 3. Each figure is a number, or one
    for each active coordinate; infinity is no limit. With a `gear_ratio`, all are at the motors.

    Args:
        effort: bounds the magnitude at all times, and `rate` that of its change per second.
        curve: (speed, effort) pairs that bound the magnitude, with straight lines between them.
            The last speed is the highest. One curve for all, or a list of a curve or None for each.
        rms: bounds the root mean square over the plan or `between` its waypoints, dwells included.
        from_model: take the model's own effort limits, unless `effort` is given.
        damping, friction, springs: whether to count the model's own, at every joint.
        gear_ratio: the motor's speed over the joint's.
        efficiency: of the gearbox. The motor gives the joint's effort over this and the ratio.
        rotor_inertia: of the motor about its own shaft, beside any that the model has.
        payload: what the mechanism carries. For limits that must hold both with it and without,
            give two `EffortLimits`.
        payload_between: two waypoints, if it is carried from the one to the other only; or such a
            pair for each payload.
        between: as for `JointLimits`.
    """

    rates: dict[int, Values]
    payload: tuple[Payload, ...]
    curve: Any
    rms: Values | None
    gearing: tuple[Values, Values, Values] | None
    from_model: bool = eqx.field(static=True)
    losses: Losses = eqx.field(static=True)
    payload_between: tuple[Stretch | None, ...] = eqx.field(static=True)
    between: Stretch | None = eqx.field(static=True)

    def __init__(
        self,
        *,
        effort: Values | None = None,
        rate: Values | None = None,
        curve: Values | Sequence[Values | None] | None = None,
        rms: Values | None = None,
        from_model: bool = False,
        damping: bool = False,
        friction: bool = False,
        springs: bool = False,
        gear_ratio: Values | None = None,
        efficiency: Values | None = None,
        rotor_inertia: Values | None = None,
        payload: Payload | Sequence[Payload] = (),
        payload_between: Stretch | Sequence[Stretch | None] | None = None,
        between: Stretch | None = None,
    ) -> None:
        self.rates = _by_order((None, effort, rate), None)
        self.curve, self.rms, self.from_model = curve, rms, from_model
        self.losses = Losses(bool(damping), bool(friction), bool(springs))
        given = zip((gear_ratio, efficiency, rotor_inertia), (1.0, 1.0, 0.0), strict=True)
        gearing: Any = tuple(default if own is None else own for own, default in given)
        if gear_ratio is None and not (efficiency is None and rotor_inertia is None):
            raise JaxkinError("`efficiency` and `rotor_inertia` need a `gear_ratio`, if only of 1")
        self.gearing = None if gear_ratio is None else gearing
        self.payload = tuple(payload) if isinstance(payload, list | tuple) else (payload,)  # type: ignore[assignment]
        stretches: Any = payload_between
        if not (
            isinstance(stretches, Sequence) and all(np.ndim(x) or x is None for x in stretches)
        ):
            stretches = [stretches] * max(len(self.payload), stretches is not None)
        if len(stretches) != len(self.payload):
            raise JaxkinError("`payload_between` is two waypoints, or a pair for each `payload`")
        self.payload_between = tuple(_stretch(own, "payload_between") for own in stretches)
        self.between = _stretch(between)


class Clearance(eqx.Module):
    """The links keep a distance from the scene and from each other, at all times.

    Where the straight way between two waypoints is blocked, `plan` finds a way round.

    Args:
        margin: the least distance, in metres.
        self_margin: the least distance between two links, if that is not `margin`.
        between: as for `JointLimits`. Shapes that are `carrying` a part may so hold on one leg.
    """

    shapes: Shapes
    scene: Scene | None = None
    margin: ArrayLike = 0.0
    self_margin: ArrayLike | None = eqx.field(default=None, kw_only=True)
    between: Stretch | None = eqx.field(default=None, static=True, kw_only=True, converter=_stretch)


class _Term(eqx.Module):
    function: Callable[..., Any]
    order: int = eqx.field(static=True, kw_only=True)
    frame: str | None = eqx.field(default=None, static=True, kw_only=True)
    point: Values = eqx.field(default=(0.0, 0.0, 0.0), kw_only=True)
    between: Stretch | None = eqx.field(default=None, static=True, kw_only=True, converter=_stretch)

    def __check_init__(self) -> None:
        if not isinstance(self.order, int) or not 0 <= self.order <= MAX_LIMITED_ORDER:
            raise JaxkinError(f"order must be from 0 to {MAX_LIMITED_ORDER}, not {self.order!r}")


class Constraint(_Term):
    """A condition of your own: every value of `function` is at most zero, at all times.

    Args:
        function: a differentiable JAX function of one instant. It takes the jet of the active
            coordinates `(order + 1, active)` and, where `frame` is given, the jet of `point` in
            world axes `(order + 1, 3)`. It returns a number or a vector.
        order: the highest derivative that it reads.
        point: a place in `frame`, or several `(count, 3)`, whose jet is `(order + 1, count, 3)`.
        scale: the size of the function's values. The constraint holds to 1e-6 of it.
        name: what reports and errors call it.
        between: two waypoints, if it holds from the one to the other only.
    """

    scale: ArrayLike = eqx.field(default=1.0, kw_only=True)
    name: str = eqx.field(default="constraint", static=True, kw_only=True)


class Cost(_Term):
    """A cost of your own: the integral of `function` over time is added to the objective.

    The objective is the duration in seconds or, for a given duration, the integral of the squared
    jerk or snap. It takes a `Constraint`'s arguments, and `function` returns a number.
    """


Requirement = (
    JointLimits | PointLimits | AngularLimits | EffortLimits | Clearance | Constraint | Cost
)
