"""What a user asks of a plan: limits, and constraints and costs of their own."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import equinox as eqx
from jaxtyping import ArrayLike

from jaxkin.dynamics.inputs import Payload
from jaxkin.errors import JaxkinError

DERIVATIVES = ("position", "velocity", "acceleration", "jerk", "snap")
MAX_LIMITED_ORDER = 8
EFFORTS = {2: "effort", 3: "effort rate"}
"""By the order of the motion that each goes with."""

Values = ArrayLike | Sequence[float] | Sequence[Sequence[float]]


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
    """

    rates: dict[int, Values]
    lower_rates: dict[int, Values]
    position: Values | None
    joints: tuple[str, ...] | None = eqx.field(static=True)
    from_model: bool = eqx.field(static=True)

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
    ) -> None:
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
    """

    frame: str = eqx.field(static=True)
    point: Values
    rates: dict[int, ArrayLike]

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
    ) -> None:
        self.frame = frame
        self.point = point
        self.rates = _by_order((velocity, acceleration, jerk, snap), higher)


class AngularLimits(eqx.Module):
    """Limits on the norm of a frame's angular velocity (rad/s) and of its derivatives.

    Args:
        frame: a link, body or site.
        higher: limits past snap by order, where the angular velocity has order 1.
    """

    frame: str = eqx.field(static=True)
    rates: dict[int, ArrayLike]

    def __init__(
        self,
        frame: str,
        *,
        velocity: ArrayLike | None = None,
        acceleration: ArrayLike | None = None,
        jerk: ArrayLike | None = None,
        snap: ArrayLike | None = None,
        higher: Mapping[int, ArrayLike] | None = None,
    ) -> None:
        self.frame = frame
        self.rates = _by_order((velocity, acceleration, jerk, snap), higher)


class EffortLimits(eqx.Module):
    """Limits on the magnitude of the actuators' torques (N·m) or forces (N), and on their rates.

    The efforts are those of `inverse_dynamics`, without damping, friction and springs. They count
    as a limit of order 2, and their rates as one of order 3.

    Args:
        effort: a number, or one for each active coordinate; infinity is no limit.
        rate: likewise, per second.
        from_model: take the model's own effort limits, unless `effort` is given.
        payload: what the mechanism carries. For limits that must hold both with it and without,
            give two `EffortLimits`.
    """

    rates: dict[int, Values]
    payload: tuple[Payload, ...]
    from_model: bool = eqx.field(static=True)

    def __init__(
        self,
        *,
        effort: Values | None = None,
        rate: Values | None = None,
        from_model: bool = False,
        payload: Payload | Sequence[Payload] = (),
    ) -> None:
        self.rates = _by_order((None, effort, rate), None)
        self.payload = tuple(payload) if isinstance(payload, list | tuple) else (payload,)  # type: ignore[assignment]
        self.from_model = from_model


class _Term(eqx.Module):
    function: Callable[..., Any]
    order: int = eqx.field(static=True, kw_only=True)
    frame: str | None = eqx.field(default=None, static=True, kw_only=True)
    point: Values = eqx.field(default=(0.0, 0.0, 0.0), kw_only=True)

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
    """

    scale: ArrayLike = eqx.field(default=1.0, kw_only=True)
    name: str = eqx.field(default="constraint", static=True, kw_only=True)


class Cost(_Term):
    """A cost of your own: the integral of `function` over time is added to the objective.

    The objective is the duration in seconds or, for a given duration, the integral of the squared
    jerk or snap. `function` takes what a `Constraint`'s does, and returns a number.
    """


Requirement = JointLimits | PointLimits | AngularLimits | EffortLimits | Constraint | Cost
