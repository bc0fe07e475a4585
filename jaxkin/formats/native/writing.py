"""Write a mechanism as jaxkin's YAML, in the terms of its primitive joints."""

from typing import Any

import jax
import numpy as np

from jaxkin.building.bodies import GRAVITY, JOINT_PROPERTIES, joint_properties
from jaxkin.building.joints import elements
from jaxkin.building.limits import MAGNITUDES
from jaxkin.errors import JaxkinError
from jaxkin.formats import safe_yaml
from jaxkin.formats.files import PathLike, atomic_write
from jaxkin.formats.native.reading import NEW_IN_VERSION_2, SUFFIXES
from jaxkin.model.inertias import caveats_of
from jaxkin.model.mechanism import Mechanism
from jaxkin.model.topology import WORLD
from jaxkin.runtime.binding.host import is_traced


def save(mechanism: Mechanism, path: PathLike) -> None:
    """Write a mechanism to a `*.yaml` file from which `load` gives the same mechanism.

    The file has the oldest version that can hold the mechanism. An existing file is replaced
    only once the new one is complete.
    """
    if not isinstance(mechanism, Mechanism):
        raise JaxkinError(f"save takes a Mechanism, then a path, not {type(mechanism).__name__}")
    require_yaml_name(path)
    text = safe_yaml.dump(_Writer(mechanism).document())
    with atomic_write(path) as stream:
        stream.write(text)


def require_yaml_name(path: PathLike) -> None:
    if not str(path).lower().endswith(SUFFIXES):
        raise JaxkinError(f"{path}: a mechanism is saved as YAML, so name the file *.yaml")


def _changed(**fields: tuple[Any, Any]) -> dict[str, Any]:
    """Of (value, default) pairs, the values that differ from their defaults, as plain numbers."""
    return {
        key: np.asarray(value).tolist()
        for key, (value, default) in fields.items()
        if np.any(np.asarray(value) != default)
    }


def _shortest(leaf: Any) -> Any:
    """In float64, the shortest decimals that read back: float32's 0.1 is written as 0.1."""
    return np.asarray(leaf).astype(str).astype(np.float64)


def _placement(position: Any, quaternion: Any) -> dict[str, Any]:
    return _changed(position=(position, 0), quaternion=(quaternion, (1, 0, 0, 0)))


class _Writer:
    def __init__(self, mechanism: Mechanism) -> None:
        leaves = jax.tree.leaves(mechanism)
        if is_traced(leaves):
            raise JaxkinError("a mechanism cannot be saved inside jit, vmap or grad")
        if np.ndim(mechanism.length_scale) or any(np.isnan(leaf).any() for leaf in leaves):
            raise JaxkinError("only one mechanism, without NaN in its geometry, can be saved")
        self.mechanism = jax.tree.map(_shortest, mechanism)
        self.topology = mechanism.topology
        self.frames = set(mechanism.frames)
        self.children = {WORLD: mechanism.frames[0]}

    def document(self) -> dict[str, Any]:
        mechanism = self.mechanism
        joints, frames = self.tree()
        values = zip(mechanism.coordinates, mechanism.reference, mechanism.zero, strict=True)
        closures = [self.closure(index) for index in range(len(self.topology.closures))]
        forces = _forces(mechanism)
        entries = [*joints, *closures, forces]
        is_new = any(key in NEW_IN_VERSION_2 for entry in entries for key in entry)
        optional = {
            "frames": frames,
            "closures": closures,
            "couplings": self.couplings(),
            "reference": {name: float(value) for name, value, zero in values if value != zero},
            **forces,
        }
        return {
            "version": 2 if is_new else 1,
            "world": mechanism.frames[0],
            "active": list(mechanism.active),
            "joints": joints,
        } | {key: section for key, section in optional.items() if section}

    def tree(self) -> tuple[list[dict[str, Any]], list[dict[str, Any]]]:
        """Joints and frames, interleaved so that both keep their order when they are read."""
        mechanism, topology = self.mechanism, self.topology
        joints: list[dict[str, Any]] = []
        frames: list[dict[str, Any]] = []
        written = 0
        for index in range(1, len(topology.frames)):
            name, carrier = topology.frames[index], topology.frame_joints[index]
            at = _placement(mechanism.frame_position[index], mechanism.frame_quaternion[index])
            is_child = carrier >= written and not at
            if is_child:
                self.children[carrier] = name
            if carrier >= written:
                joints += [{"name": frame["name"], "type": "fixed"} | frame for frame in frames]
                joints += map(self.joint, range(written, carrier + 1))
                frames, written = [], carrier + 1
            if not is_child:
                frames.append({"name": name, "parent": self.moved_frame(carrier)} | at)
        return joints + list(map(self.joint, range(written, len(topology.joints)))), frames

    def moved_frame(self, joint: int) -> str | dict[str, str]:
        if joint in self.children:
            return self.children[joint]
        name = self.topology.joints[joint].name
        return {"joint": name} if name in self.frames else name

    def joint(self, index: int) -> dict[str, Any]:
        mechanism, joint = self.mechanism, self.topology.joints[index]
        own = joint.first_coordinate if len(joint.coordinates) == 1 else list(joint.coordinates)
        entry: dict[str, Any] = {
            "name": joint.name,
            "type": joint.kind,
            "parent": self.moved_frame(joint.parent),
        }
        if self.children.get(index) != joint.name:
            entry["child"] = self.children.get(index)
        entry |= _placement(mechanism.joint_position[index], mechanism.joint_quaternion[index])
        if joint.kind != "spherical":
            entry["axis"] = mechanism.joint_axis[index].tolist()
        names = [mechanism.coordinates[coordinate] for coordinate in joint.coordinates]
        parts = elements(joint.name, joint.kind, (0, 0, 1), None)
        if tuple(names) != parts[0].coordinates:
            entry["coordinates"] = names
        if joint.kind == "helical":
            entry["pitch"] = float(mechanism.joint_pitch[index])
        properties = {key: getattr(mechanism, key)[own] for key in JOINT_PROPERTIES}
        # A fit can leave values that `load` refuses, as a negative damping. No such file is made.
        joint_properties(joint.name, parts, **properties)
        return entry | _changed(
            zero=(mechanism.zero[own], 0),
            limits=(mechanism.position_limits[own], (-np.inf, np.inf)),
            **{key: (getattr(mechanism, f"{key}s")[own], np.inf) for key in MAGNITUDES},
            **{key: (value, 0) for key, value in properties.items()},
        )

    def closure(self, index: int) -> dict[str, Any]:
        mechanism, closure = self.mechanism, self.topology.closures[index]
        entry: dict[str, Any] = {"name": closure.name, "type": closure.kind}
        if closure.kind == "distance":
            entry["distance"] = float(mechanism.closure_distance[index])
        for side, (end, joint) in enumerate(zip(("first", "second"), closure.joints, strict=True)):
            frame = self.moved_frame(joint)
            at = _placement(
                mechanism.closure_position[index, side], mechanism.closure_quaternion[index, side]
            )
            entry[end] = (
                ({"frame": frame} if isinstance(frame, str) else frame) | at if at else frame
            )
        return entry

    def couplings(self) -> list[dict[str, Any]]:
        names, coefficients = self.topology.coordinates, iter(self.mechanism.coupling_coefficients)
        entries = []
        for coupling in self.topology.couplings:
            (follower, _), *terms = coupling.terms
            scale, offset = -next(coefficients), 0.0
            rows: dict[str, list[float]] = {}
            for coordinate, power in terms:
                weight = float(next(coefficients) / scale)
                if power == 0:
                    offset += weight
                    continue
                row = rows.setdefault(names[coordinate], [])
                row += [0.0] * (power - len(row))
                row[power - 1] += weight
            leaders = {name: row[0] if len(row) == 1 else row for name, row in rows.items()}
            entry = {"name": coupling.name, "follower": names[follower], "leaders": leaders}
            entries.append(entry | _changed(offset=(offset, 0)))
        return entries


def _forces(mechanism: Mechanism) -> dict[str, Any]:
    """The sections on forces that a mechanism with NumPy leaves needs."""
    topology = mechanism.topology
    has_values = (mechanism.mass != 0) | mechanism.inertia.any(axis=(1, 2))
    written = {
        topology.frames[index]: _body(mechanism, index)
        for index in sorted({*topology.bodies, *np.flatnonzero(has_values).tolist()})
    }
    unknown = {frame: {"unknown": reason} for frame, reason in topology.unknown_masses}
    gravity = mechanism.gravity.tolist()
    found = {
        "gravity": None if tuple(gravity) == GRAVITY else gravity,
        "bodies": [{"frame": frame} | entry for frame, entry in (unknown | written).items()],
        "caveats": caveats_of(mechanism),
    }
    return {key: section for key, section in found.items() if section}


def _body(mechanism: Mechanism, frame: int) -> dict[str, Any]:
    entry: dict[str, Any] = {"mass": float(mechanism.mass[frame])}
    if mechanism.center[frame].any():
        entry["center"] = mechanism.center[frame].tolist()
    # A step along a gradient may have left it asymmetric.
    inertia = mechanism.inertia[frame] / 2 + mechanism.inertia[frame].T / 2
    if inertia.any():
        moments = np.diag(inertia)
        entry["inertia"] = (inertia if (inertia != np.diag(moments)).any() else moments).tolist()
    return entry
