"""The joints that a compiled MuJoCo model's actuators drive, and how hard they can."""

import math
from typing import Any

import mujoco
import numpy as np

from jaxkin.formats.description import Description
from jaxkin.formats.description.limits import least_magnitude
from jaxkin.formats.mjcf.compiling import is_off
from jaxkin.formats.mjcf.model import Compiled

_UNBOUNDED = np.array([-math.inf, math.inf])
_FOLLOWING = ("NONE", "FILTER", "FILTEREXACT")  # the dynamics whose output settles at the input
_TORQUE, _VOLTAGE = 4, 8  # the bits of mjtCtrlInput


def fixed_tendon(model: Any, tendon: int) -> dict[int, float]:
    """The weight of each joint in a fixed tendon's length. A spatial tendon has none."""
    start, weights = model.tendon_adr[tendon], dict[int, float]()
    for wrap in range(start, start + model.tendon_num[tendon]):
        if model.wrap_type[wrap] == int(mujoco.mjtWrap.mjWRAP_JOINT):
            joint = model.wrap_objid[wrap]
            weights[joint] = weights.get(joint, 0.0) + model.wrap_prm[wrap]
    return weights


def driven_joints(named: Compiled) -> list[int]:
    """The joints that actuators drive, directly or through a fixed tendon, in their order."""
    driven = (joint for own in range(len(named.actuators)) for joint in _weights(named.model, own))
    return list(dict.fromkeys(driven))


def effort_limits(description: Description, named: Compiled) -> list[float]:
    """For each joint, the torque or force that its actuators can give in both directions.

    It means something only for hinges and slides. If they push one way only, it is what they give
    that way. A joint whose actuators are all switched off keeps the limit that they would give.
    """
    model, every = named.model, range(len(named.actuators))
    groups = model.actuator_group.tolist()
    off = [x for x in every if 0 <= groups[x] <= 30 and model.opt.disableactuator >> groups[x] & 1]
    off = list(every) if is_off(model, "ACTUATION") else off
    indirect = [x for x in every if not _weights(model, x) and transmission(model, x) != "BODY"]
    electric = [x for x in every if _word(mujoco.mjtGain, model.actuator_gaintype[x]) == "DCMOTOR"]
    for actuators, caveat in (
        (off, "{} are switched off, and give effort limits only to joints that have no other"),
        (indirect, "{} act through sites, cranks or spatial tendons, and give no effort limits"),
        (electric, "{} are DC motors, limited to their stall torque; their losses are left out"),
    ):
        description.add_caveat(f"the actuators {caveat}", [named.actuators[x] for x in actuators])
    ranges = _on_joints(model, [actuator for actuator in every if actuator not in off])
    ranges = np.where(ranges.any(axis=1, keepdims=True), ranges, _on_joints(model, off))
    for joint in np.flatnonzero(model.jnt_actfrclimited).tolist():
        # A joint's own range stands also where the file leaves its actuators to a scene.
        given = ranges[joint] if ranges[joint].any() else _UNBOUNDED
        ranges[joint] = np.clip(given, *model.jnt_actfrcrange[joint])
    return [least_magnitude(-lower, upper) for lower, upper in ranges.tolist()]


def _on_joints(model: Any, actuators: list[int]) -> np.ndarray:
    """The (lower, upper) of their sum on each joint. A tendon clamps the sum of its own."""
    ranges, on_tendons = np.zeros((model.njnt, 2)), dict[int, np.ndarray]()
    for actuator in actuators:
        force = _scaled(_force_range(model, actuator), gear(model, actuator))
        if transmission(model, actuator) == "TENDON":
            tendon = model.actuator_trnid[actuator, 0]
            on_tendons[tendon] = on_tendons.get(tendon, 0) + force
        else:
            ranges[list(_weights(model, actuator))] += force
    for tendon, force in on_tendons.items():
        if model.tendon_actfrclimited[tendon]:
            force = np.clip(force, *model.tendon_actfrcrange[tendon])
        for joint, weight in fixed_tendon(model, tendon).items():
            ranges[joint] += _scaled(force, weight)
    return ranges


def transmission(model: Any, actuator: int) -> str:
    return _word(mujoco.mjtTrn, model.actuator_trntype[actuator])


def gear(model: Any, actuator: int) -> float:
    return float(model.actuator_gear[_address(model, "out", actuator), 0])


def _word(enumeration: Any, value: int) -> str:
    return str(enumeration(value).name.partition("_")[2])


def _weights(model: Any, actuator: int) -> dict[int, float]:
    kind, (target, reference) = transmission(model, actuator), model.actuator_trnid[actuator]
    if kind == "TENDON":
        return {joint: weight for joint, weight in fixed_tendon(model, target).items() if weight}
    # An orientation servo acts on a ball joint, or between two sites.
    return {target: 1.0} if kind.startswith("JOINT") or (kind == "SO3" and reference < 0) else {}


def _address(model: Any, array: str, actuator: int) -> int:
    """Where an actuator's controls or outputs start. In older MuJoCo each has one of both."""
    starts = getattr(model, f"actuator_{array}adr", None)
    return actuator if starts is None else int(starts[actuator])


def _force_range(model: Any, actuator: int) -> np.ndarray:
    """At rest, a motor's force is a gain times its input. Any actuator's keeps to `forcerange`."""
    control, force, gains = _address(model, "ctrl", actuator), _UNBOUNDED, model.actuator_gainprm
    is_clamped = model.actuator_ctrllimited[control] and not is_off(model, "CLAMPCTRL")
    inputs = model.actuator_ctrlrange[control] if is_clamped else _UNBOUNDED
    kind = _word(mujoco.mjtGain, model.actuator_gaintype[actuator])
    if kind == "DCMOTOR":
        resistance, constant, *_, supply = gains[actuator, :8]
        # Older MuJoCo does not name the input, which is a voltage unless there is a controller.
        older = 0 if gains[actuator, 4:7].any() else _VOLTAGE
        takes = model.actuator_ctrlspec[actuator] if hasattr(model, "actuator_ctrlspec") else older
        volts = inputs if takes == _VOLTAGE else np.array([-1, 1]) * (supply or math.inf)
        stall = _scaled(volts, constant / resistance)
        force = np.clip(inputs if takes == _TORQUE else force, *stall)
    elif kind == "FIXED" and _word(mujoco.mjtBias, model.actuator_biastype[actuator]) == "NONE":
        follows = _word(mujoco.mjtDyn, model.actuator_dyntype[actuator]) in _FOLLOWING
        inputs = inputs if follows else _UNBOUNDED
        if model.actuator_actlimited[actuator]:
            inputs = np.clip(inputs, *model.actuator_actrange[actuator])
        force = _scaled(inputs, gains[actuator, 0]) if np.isfinite(inputs).all() else force
    if model.actuator_forcelimited[actuator]:
        force = np.clip(force, *model.actuator_forcerange[actuator])
    return force


def _scaled(bounds: np.ndarray, factor: float) -> np.ndarray:
    return np.sort(bounds * factor) if factor else np.zeros(2)
