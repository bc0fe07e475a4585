"""The tree, the motors and the starting pose of a model that MuJoCo has compiled."""

from pathlib import Path
from typing import Any

import mujoco
import numpy as np

from jaxkin.building import Builder, Placement
from jaxkin.building.analysis import UnrankedMotors
from jaxkin.errors import JaxkinError, index_of, listing, located, require_at_most
from jaxkin.formats.description import MAX_CLOSURES, Description
from jaxkin.formats.files import MAX_MAGNITUDE
from jaxkin.formats.mjcf import actuators
from jaxkin.formats.mjcf.compiling import kinematic_model
from jaxkin.formats.mjcf.constraints import add_constraints
from jaxkin.formats.mjcf.forces import add_forces
from jaxkin.formats.mjcf.masses import add_masses
from jaxkin.formats.mjcf.model import Compiled, unique_names
from jaxkin.formats.mjcf.source import Source
from jaxkin.formats.safe_xml import Element

_GEOMETRY = ("body_pos", "jnt_pos", "site_pos", "qpos0", "key_qpos", "eq_data", "wrap_prm")


def describe(root: Element, path: Path, keyframe: str | int | None) -> Description:
    """The mechanism of a `<mujoco>` element, to be assembled from a keyframe."""
    source, description = Source(path, root), Description(builder := Builder())
    model, left_out = kinematic_model(path, source)
    require_at_most(MAX_CLOSURES, model.neq, "equalities", path)
    for array in _GEOMETRY:
        if not (np.abs(getattr(model, array)) <= MAX_MAGNITUDE).all():
            raise JaxkinError(f"{path}: MuJoCo's {array} has NaN, or passes ±{MAX_MAGNITUDE:g}")
    named = Compiled(model, path)
    with located(path):
        efforts = actuators.effort_limits(description, named)
        for body in range(1, model.nbody):
            with located(f"body {named.bodies[body]!r}"):
                _add_body(builder, named, body, efforts)
        for site, name in enumerate(named.sites):
            at = Placement(model.site_pos[site], quaternion=model.site_quat[site])
            builder.frame(name, parent=named.bodies[model.site_bodyid[site]], at=at)
        add_constraints(description, named)
        limited = np.flatnonzero(model.jnt_limited).tolist()
        if balls := [named.joints[own] for own in limited if named.kind(own) == "spherical"]:
            named.warn(
                f"the range of the ball joints {listing(balls, 8)} bounds each component of the "
                "rotation, and not its whole angle, which can be up to 1.73 times as large"
            )
        if with_forces := add_masses(description, source, left_out, named.bodies):
            add_forces(description, with_forces, named)
        if source.has_plugin_forces:
            description.add_caveat("the forces of plugins are left out")
        driven = actuators.driven_joints(named)
        description.motors = UnrankedMotors(x for own in driven for x in named.coordinates(own))
        description.start, key = _values(named, model.qpos0), _keyframe(model, keyframe)
        description.guess = {} if key == model.nkey else _values(named, model.key_qpos[key])
    return description


def _add_body(builder: Builder, named: Compiled, body: int, efforts: list[float]) -> None:
    """A body's joints act one after another, each about a point of the moved body."""
    model, name = named.model, named.bodies[body]
    parent, first = named.bodies[model.body_parentid[body]], model.body_jntadr[body]
    at = Placement(model.body_pos[body], quaternion=model.body_quat[body])
    if not (joints := range(first, first + model.body_jntnum[body])):
        builder.frame(name, parent=parent, at=at)
    for joint in joints:
        kind, anchor = named.kind(joint), model.jnt_pos[joint]
        options: dict[str, Any] = {"parent": parent, "child": joint == joints[-1] and name}
        if kind != "free":  # whose coordinates are the body's pose in the world
            options |= {"at": at @ Placement(anchor), "child_at": Placement(-anchor)}
        if kind in ("revolute", "prismatic"):
            options |= {"axis": model.jnt_axis[joint], "zero": named.zero(joint)}
            options["effort_limit"] = efforts[joint]
        if model.jnt_limited[joint]:
            lower, upper = model.jnt_range[joint]
            # A ball's range bounds its angle, and so each component of its rotation vector.
            options["limits"] = (-upper if kind == "spherical" else lower, upper)
        parent, at = builder.joint(named.joints[joint], kind, **options), Placement()


def _values(named: Compiled, qpos: Any) -> dict[str, float]:
    """A configuration of MuJoCo's, by coordinate. A rotation is the last three of its joint's."""
    found: dict[str, float] = {}
    for joint, start in enumerate(named.model.jnt_qposadr):
        names = named.coordinates(joint)
        values = np.array(qpos[start : start + len(names)])
        if names[1:]:
            quaternion = np.array(qpos[start + len(names) - 3 :][:4])
            mujoco.mju_normalize4(quaternion)
            mujoco.mju_quat2Vel(values[-3:], quaternion, 1.0)
        found.update(zip(names, values.tolist(), strict=True))
    return found


def _keyframe(model: Any, keyframe: str | int | None) -> int:
    """The number of a keyframe. `qpos0` comes after the last."""
    numbers = [str(index) for index in range(model.nkey)]
    names = [*unique_names([model.key(int(own)).name for own in numbers], numbers), "qpos0"]
    wanted = str(keyframe) if keyframe is not None else "home" if "home" in names else names[0]
    is_number = wanted in numbers and wanted not in names
    return int(wanted) if is_number else index_of(wanted, names, "keyframe")
