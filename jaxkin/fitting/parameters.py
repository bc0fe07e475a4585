"""Some of a mechanism's numbers by name, such as `link3.mass`, to fit or to train."""

import dataclasses
import fnmatch
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array

from jaxkin.algebra.arrays import real_array
from jaxkin.errors import JaxkinError, index_of, listing
from jaxkin.kinematics.inputs import check_mechanism
from jaxkin.model.mechanism import Mechanism
from jaxkin.model.topology import WORLD, Topology
from jaxkin.runtime.binding.host import is_traced

OF_BODIES = ("mass", "center", "inertia")
OF_DRIVES = ("rotor_inertia", "damping", "friction", "stiffness")
OF_GEOMETRY = (
    *("joint_position", "joint_quaternion", "joint_pitch", "zero"),
    *("frame_position", "frame_quaternion"),
    *("closure_position", "closure_quaternion", "closure_distance"),
)
_ALL = (*OF_BODIES, *OF_DRIVES, "spring_rest", *OF_GEOMETRY, "joint_axis")
_KIND_THAT_HAS = {
    "joint_pitch": "helical",
    "closure_quaternion": "pose",
    "closure_distance": "distance",
}


class Parameter(NamedTuple):
    """Rows of one of a mechanism's leaves, which share a value: three for a ball, or else one."""

    field: str
    rows: tuple[int, ...]

    def of(self, mechanism: Mechanism) -> Array:
        return getattr(mechanism, self.field)[self.rows[0]]


def _owners(topology: Topology, field: str) -> dict[str, tuple[int, ...]]:
    """All that have this field, each with its rows of the leaf."""
    if field in OF_BODIES or field.startswith("frame"):
        frames = enumerate(zip(topology.frames, topology.frame_joints, strict=True))
        return {name: (row,) for row, (name, joint) in frames if joint != WORLD}
    if field.startswith(("joint", "closure")):
        parts = enumerate(topology.joints if field.startswith("joint") else topology.closures)
        kind = _KIND_THAT_HAS.get(field)
        return {own.name: (row,) for row, own in parts if kind in (None, own.kind)}  # type: ignore[attr-defined]
    owners: dict[str, tuple[int, ...]] = {}
    for joint in topology.joints:
        if joint.kind == "spherical" and field in OF_DRIVES:
            owners[joint.name] = tuple(joint.coordinates)
        else:
            owners |= {topology.coordinates[row]: (row,) for row in joint.coordinates}
    return owners


def _usual_rows(mechanism: Mechanism, field: str) -> set[int]:
    """What a field's name alone stands for."""
    topology, leaf = mechanism.topology, getattr(mechanism, "mass" if field in OF_BODIES else field)
    given = set() if is_traced(leaf) else set(np.nonzero(np.asarray(leaf))[0].tolist())
    if field in OF_BODIES:
        unknown = (topology.frames.index(frame) for frame, _ in topology.unknown_masses)
        carriers, bodies = topology.frame_joints, {*topology.bodies, *given, *unknown}
        return {row for row in bodies if carriers[row] != WORLD} or set(
            map(carriers.index, carriers)
        )
    if field in (*OF_DRIVES, "zero"):
        return set(topology.active) | (set() if field == "zero" else given)
    return set(range(len(leaf)))


def chosen(
    mechanism: Mechanism, names: str | Sequence[str], fields: Sequence[str] = _ALL
) -> dict[str, Parameter]:
    """By their full names, the parameters that some names or patterns stand for."""
    found: dict[str, Parameter] = {}
    for name in [names] if isinstance(names, str) else names:
        pattern, _, field = str(name).rpartition(".")
        index_of(field, fields, f"kind of parameter, in {name!r}:")
        owners = _owners(mechanism.topology, field)
        if not pattern:
            usual = _usual_rows(mechanism, field)
            matched = [owner for owner, rows in owners.items() if rows[0] in usual]
        elif not (matched := [pattern] if pattern in owners else fnmatch.filter(owners, pattern)):
            index_of(pattern, list(owners), f"owner of a {field}:")
        found |= {f"{owner}.{field}": Parameter(field, owners[owner]) for owner in matched}
    if not found:
        raise JaxkinError(f"no parameter is chosen. Name some of {listing(fields)}")
    return found


def parameters(mechanism: Mechanism, names: str | Sequence[str]) -> dict[str, Array]:
    """Chosen numbers of a mechanism, as a pytree for optax. `with_parameters` puts them back.

    Args:
        names: each is `OWNER.FIELD`, as `link3.mass` or `joint*.friction`. The field is a leaf of
            `Mechanism`, and the owner a frame, joint, coordinate or closure. A field alone stands
            for the moving bodies; for the active coordinates and, of a loss, those that have one;
            or for all joints, moving frames or closures.
    """
    check_mechanism(mechanism)
    return {name: own.of(mechanism) for name, own in chosen(mechanism, names).items()}


def with_parameters(mechanism: Mechanism, values: Mapping[str, ArrayLike]) -> Mechanism:
    """The mechanism with other values for some `parameters`. It works under `jit` and `grad`."""
    check_mechanism(mechanism)
    if not isinstance(values, Mapping):
        raise JaxkinError("values must be a dict from names to numbers, as `parameters` gives")
    changes: dict[str, dict[int, Array]] = {}
    for name, value in values.items():
        for field, rows in chosen(mechanism, name).values():
            leaf = getattr(mechanism, field)
            array = real_array(value, name, str(leaf.shape[1:]), (), leaf.dtype)
            if array.shape != leaf.shape[1:]:
                raise JaxkinError(f"{name} must have the shape {leaf.shape[1:]}, not {array.shape}")
            changes.setdefault(field, {}).update(dict.fromkeys(rows, array))
    leaves = {
        field: jnp.asarray(getattr(mechanism, field))
        .at[np.array([*rows])]
        .set(jnp.stack([*rows.values()]))
        for field, rows in changes.items()
    }
    topology, weighed = mechanism.topology, changes.get("mass", {})
    known = [topology.frames[row] for row in weighed]
    topology = dataclasses.replace(
        topology,
        bodies=(*topology.bodies, *(row for row in weighed if row not in topology.bodies)),
        unknown_masses=tuple(own for own in topology.unknown_masses if own[0] not in known),
    )
    return dataclasses.replace(mechanism, topology=topology, **leaves)
