"""The ways in which exporters write that a joint has no limit."""

import math

from jaxkin.errors import JaxkinError
from jaxkin.formats.safe_xml import Element

ENDLESS = 1e16
"""SDF spelt infinity so until 1.9, and exporters write it as the largest float."""


def bounds(lower: float, upper: float) -> tuple[float, float] | None:
    """Position limits. Exporters write "none" as two zeros, and PyBullet as crossed bounds."""
    return None if lower > upper or lower == upper == 0 else (_bound(lower), _bound(upper))


def _bound(value: float) -> float:
    return value if abs(value) < ENDLESS else math.copysign(math.inf, value)


def least_magnitude(*values: float) -> float:
    """The strictest of some bounds on a magnitude. Exporters write "none" as 0 or -1."""
    return _bound(min((value for value in values if value > 0), default=math.inf))


def lenient_number(element: Element, name: str | None, default: float) -> float:
    """A number that kinematics can do without, so that a mistake in it is only a warning."""
    try:
        return element.number(name, default, finite=False)
    except JaxkinError as error:
        element.warn(f"{str(error).removeprefix(element.where + ': ')}. That limit is left out")
        return default
