"""A compiled MJCF file's gravity, and the dynamics of its joints."""

from typing import Any

import numpy as np

from jaxkin.formats.description import Description
from jaxkin.formats.files import MAX_MAGNITUDE
from jaxkin.formats.mjcf.actuators import gear, transmission
from jaxkin.formats.mjcf.compiling import is_off
from jaxkin.formats.mjcf.model import Compiled

# By flag of MuJoCo's, the property that it turns off.
_FLAGS = {"DAMPER": "damping", "SPRING": "stiffness"}
_FLAGS |= {"FRICTIONLOSS": "friction", "CONSTRAINT": "friction"}


def add_forces(description: Description, model: Any, named: Compiled) -> None:
    """Add them from `model`, which has the file's own options, to the parts that are `named`."""
    if is_off(model, "GRAVITY"):
        description.builder.gravity = np.zeros(3)
    elif (np.abs(model.opt.gravity) <= MAX_MAGNITUDE).all():
        description.builder.gravity = np.array(model.opt.gravity)
    else:
        description.add_caveat("the file's gravity is left out, since it is not finite")
    armature, damping = np.array(model.dof_armature), np.array(model.dof_damping)
    # In newer MuJoCo an actuator has both too, which its joint feels times the gear squared.
    for actuator in _nonzero(model, "actuator", "armature damping"):
        if transmission(model, actuator).startswith("JOINT"):
            own = model.dof_jntid == model.actuator_trnid[actuator, 0]
            armature[own] += gear(model, actuator) ** 2 * model.actuator_armature[actuator]
            damping[own] += gear(model, actuator) ** 2 * model.actuator_damping[actuator]
        else:
            description.add_caveat("the armature and damping of tendons' actuators are left out")
    off = {key for flag, key in _FLAGS.items() if is_off(model, flag)}
    by_dof = {"rotor_inertia": armature, "damping": damping, "friction": model.dof_frictionloss}
    for joint, name in enumerate(named.joints):
        values = {key: own[model.dof_jntid == joint].tolist() for key, own in by_dof.items()}
        values |= _spring(description, model, joint, name)
        for key in (key for key in values if key not in off):
            with description.optional(f"the {key} of the joint {name!r}"):
                description.set_property(name, key, values[key])
    _add_caveats(description, model, named)


def _spring(description: Description, model: Any, joint: int, name: str) -> dict[str, Any]:
    """The stiffness and the rest of each of a joint's coordinates."""
    stiffness, rest = model.jnt_stiffness[joint], model.qpos_spring[model.jnt_qposadr[joint] :]
    if (count := len(description.coordinates_of(name))) < 6 or not stiffness:
        return {
            "stiffness": [stiffness],
            "spring_rest": [rest[0] if stiffness and count == 1 else 0],
        }
    # The angle from a turned rest is no difference of rotation vectors.
    if is_turned := rest[4:7].any():
        description.add_caveat(f"the torque of the free joint {name!r}'s spring is left out")
    turning = [0.0 if is_turned else stiffness] * 3
    return {"stiffness": [stiffness] * 3 + turning, "spring_rest": [*rest[:3], 0.0, 0.0, 0.0]}


def _nonzero(model: Any, kind: str, arrays: str) -> list[int]:
    """The elements of a kind with a value in any of these arrays. Older MuJoCo lacks some."""
    values = (getattr(model, f"{kind}_{array}", ()) for array in arrays.split())
    return sorted({int(index) for value in values for index in np.nonzero(value)[0]})


def _add_caveats(description: Description, model: Any, named: Compiled) -> None:
    nonlinear = _nonzero(model, "jnt", "stiffnesspoly springyield")
    nonlinear += model.dof_jntid[_nonzero(model, "dof", "dampingpoly")].tolist()
    of_tendons = "stiffness damping frictionloss armature stiffnesspoly dampingpoly"
    tendons = _nonzero(model, "tendon", of_tendons)
    for what, indices, names in (
        ("the gravcomp of the bodies", _nonzero(model, "body", "gravcomp"), named.bodies),
        ("what is nonlinear in the springs or dampers of", sorted(set(nonlinear)), named.joints),
        ("the stiffness, damping, friction or armature of the tendons", tendons, named.tendons),
    ):
        description.add_caveat(what + " {} is left out", [names[index] for index in indices])
    for what, is_present in (
        ("the fluid's drag", model.opt.density or model.opt.viscosity),
        ("the elasticity of flexes", model.nflex),
        ("the nonlinear damping of actuators", _nonzero(model, "actuator", "dampingpoly")),
    ):
        if is_present:
            description.add_caveat(f"{what} is left out")
