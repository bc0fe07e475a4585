"""The names and values that a caller locks, checked."""

import warnings
from collections.abc import Mapping

import numpy as np

from jaxkin.building.joints import element_names
from jaxkin.building.values import Numbers, known, numbers
from jaxkin.errors import JaxkinError, index_of, listing
from jaxkin.model.mechanism import Mechanism
from jaxkin.model.topology import Topology

_ROUNDING = 1e-6
"""A value that passes a limit by less is on it, but for float32 or a file's six digits."""


def locked_coordinates(mechanism: Mechanism, values: Mapping[str, Numbers]) -> dict[int, Numbers]:
    """The value of each locked coordinate, by its index."""
    if not isinstance(values, Mapping):
        raise JaxkinError(
            f"lock takes a dict from names to values, not a {type(values).__name__}. "
            "To hold joints at the reference, pass `dict.fromkeys(names)`"
        )
    names, locked = mechanism.coordinates, dict[int, Numbers]()
    for name, value in values.items():
        own = _coordinates_named(mechanism.topology, name)
        if twice := [names[index] for index in own if index in locked]:
            raise JaxkinError(f"lock is given {listing(twice)} twice, the second time as {name!r}")
        if value is None:
            value = mechanism.reference[np.array(own)]
        row = numbers(value, f"the locked value of {name!r}")
        if row.ndim > 1 or row.size != len(own):
            raise JaxkinError(
                f"the locked value of {name!r} has shape {row.shape}, but must have one number for "
                f"each of {listing([names[index] for index in own])}"
            )
        locked.update(zip(own, row.reshape(-1), strict=True))
    for joint in mechanism.topology.joints:
        left = [names[index] for index in joint.coordinates if index not in locked]
        if joint.kind == "spherical" and 0 < len(left) < 3:
            raise JaxkinError(
                f"the ball joint {joint.name!r} can only be locked whole, since a part of a "
                f"rotation vector is no joint: lock {listing(left)} too, or model it as hinges"
            )
    return locked


def _coordinates_named(topology: Topology, name: str) -> list[int]:
    if name in topology.coordinates:
        return [topology.coordinates.index(name)]
    parts = element_names(name) if isinstance(name, str) else set()
    own = [index for joint in topology.joints if joint.name in parts for index in joint.coordinates]
    if not own:
        valid = dict.fromkeys([*(joint.name for joint in topology.joints), *topology.coordinates])
        index_of(name, list(valid), "joint or coordinate to lock:")
    return own


def warn_of_limits(mechanism: Mechanism, constants: Mapping[int, Numbers]) -> None:
    """Name the coordinates that are fixed beyond their limits, which no `Motion` can tell later."""
    limits, beyond = known(mechanism.position_limits), []
    for index, constant in constants.items():
        if limits is not None and (value := known(constant)) is not None:
            lower, upper = limits[index]
            # Exporters write an empty range for a joint that has no limits.
            if lower < upper and not lower - _ROUNDING <= value <= upper + _ROUNDING:
                name = mechanism.coordinates[index]
                beyond.append(f"{name!r} at {value:.6g}, outside [{lower:.6g}, {upper:.6g}]")
    if beyond:
        warnings.warn(f"locked beyond the position limits: {'; '.join(beyond)}", stacklevel=3)
