"""Built-in mechanisms, as functions of their dimensions, in metres and radians.

Every dimension may be traced. Whatever the dimensions, a function's mechanisms share one compiled
program and one assembly mode.
"""

from collections.abc import Callable, Mapping
from types import MappingProxyType

from jaxkin.catalog.deltas import delta, four_axis_delta, linear_delta
from jaxkin.catalog.linkages import bennett, five_bar, four_bar, slider_crank
from jaxkin.catalog.parallel import (
    hunt_6rus,
    planar_3rpr,
    spherical_3rrr,
    stewart_gough,
    wrist,
)
from jaxkin.catalog.serial import chain_3c, panda
from jaxkin.catalog.universal import ur3e, ur5, ur5e, ur7e, ur10e, ur12e, ur16e
from jaxkin.model.mechanism import Mechanism

__all__ = [
    "BUILDERS",
    "bennett",
    "chain_3c",
    "delta",
    "five_bar",
    "four_axis_delta",
    "four_bar",
    "hunt_6rus",
    "linear_delta",
    "panda",
    "planar_3rpr",
    "slider_crank",
    "spherical_3rrr",
    "stewart_gough",
    "ur3e",
    "ur5",
    "ur5e",
    "ur7e",
    "ur10e",
    "ur12e",
    "ur16e",
    "wrist",
]

BUILDERS: Mapping[str, Callable[..., Mechanism]] = MappingProxyType(
    {name: globals()[name] for name in __all__ if name != "BUILDERS"}
)
"""Each built-in mechanism's function, by name."""
