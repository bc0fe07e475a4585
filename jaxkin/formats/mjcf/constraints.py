"""MJCF's equalities and ranges of tendons, as closures, couplings and limits."""

import itertools
from typing import Any

import mujoco
import numpy as np
from numpy.polynomial import Polynomial

from jaxkin.building import Builder, Placement
from jaxkin.errors import JaxkinError, listing, located
from jaxkin.formats.description import Description
from jaxkin.formats.mjcf.actuators import fixed_tendon
from jaxkin.formats.mjcf.compiling import is_off
from jaxkin.formats.mjcf.model import Compiled

_SWITCH_OFF = 'Set active="false" on the equality to load the model without it'


def add_constraints(description: Description, named: Compiled) -> None:
    """Add the equalities that MuJoCo enforces at the start, and the ranges of tendons."""
    model, left_out = named.model, []
    are_off = is_off(model, "EQUALITY") or is_off(model, "CONSTRAINT")
    for equality in [] if are_off else np.flatnonzero(model.eq_active0).tolist():
        with located(f"equality {named.equalities[equality]!r}"):
            _add_equality(description.builder, named, equality)
    for tendon in np.flatnonzero(model.tendon_limited).tolist():
        weights = {named.joints[joint]: w for joint, w in fixed_tendon(model, tendon).items()}
        with located(f"tendon {named.tendons[tendon]!r}"):
            if not (weights and description.limit_sum(weights, *model.tendon_range[tendon])):
                left_out.append(named.tendons[tendon])
    if left_out:
        named.warn(
            f"the range of the tendons {listing(left_out)} is not modelled, so motions that pass "
            "it are not detected. If one is a rigid link, give it a tendon equality"
        )


def _add_equality(builder: Builder, named: Compiled, equality: int) -> None:
    model, name, data = named.model, named.equalities[equality], named.model.eq_data[equality]
    kind = mujoco.mjtEq(model.eq_type[equality]).name.removeprefix("mjEQ_").lower()
    ends = [model.eq_obj1id[equality], model.eq_obj2id[equality]]
    on_sites = model.eq_objtype[equality] == int(mujoco.mjtObj.mjOBJ_SITE)
    # A weld's last number is its torquescale.
    closure: dict[str, Any] = {"kind": "pose" if kind == "weld" and data[10] else "point"}
    is_constant = ends[1] < 0 or not data[1:5].any()
    if kind == "tendon" and is_constant and not fixed_tendon(model, ends[0]):
        ends, length = _rod(named, ends[0])
        closure, on_sites = {"kind": "distance", "distance": length + data[0]}, True
    elif kind in ("joint", "tendon"):
        sides = [{} if x < 0 else {x: 1.0} if kind == "joint" else _tendon(named, x) for x in ends]
        return _add_coupling(builder, named, name, Polynomial(data[:5]).trim(), *sides)
    elif kind not in ("connect", "weld"):
        raise JaxkinError(
            f"a {kind} equality cannot be modelled; connect, weld, joint and tendon ones can. "
            + _SWITCH_OFF
        )
    elif kind == "connect" and not on_sites:
        closure |= {"first_at": data[:3], "second_at": data[3:6]}
    elif not on_sites:
        # A weld stores the second body's anchor first, then the first's, then their rotation.
        closure |= {"first_at": Placement(data[3:6], quaternion=data[6:10]), "second_at": data[:3]}
    if not _holds_to_target(named, model.site_bodyid[ends] if on_sites else ends, name):
        first, second = ((named.sites if on_sites else named.bodies)[end] for end in ends)
        builder.close(first, second, name=name, **closure)


def _holds_to_target(named: Compiled, bodies: Any, name: str) -> bool:
    """Whether an equality ties a body to a mocap one, which goes wherever the user drags it."""
    model = named.model
    for body in bodies if len(set(model.body_rootid[bodies])) > 1 else ():
        while body and not model.body_jntnum[body] and model.body_mocapid[body] < 0:
            body = model.body_parentid[body]
        if model.body_mocapid[body] >= 0:
            named.warn(
                f"equality {name!r} is left out: the mocap body {named.bodies[body]!r} is a target "
                'that moves freely. Remove its mocap="true" to make it a fixture'
            )
            return True
    return False


def _add_coupling(
    builder: Builder, named: Compiled, name: str, shape: Polynomial, *sides: dict[int, float]
) -> None:
    """y = shape(x), where each side is a weighted sum of joints, measured from `qpos0`."""
    first, second = sides
    for joint in (*first, *second):
        if len(named.coordinates(joint)) > 1:
            raise JaxkinError(f"the joint {named.joints[joint]!r} has more than one axis")
    if shape.degree() > 1 and len(second) > 1:
        raise JaxkinError("a nonlinear polycoef of a tendon over several joints is not modelled")
    # The equation is written as 0 = shape(0) + the sum of one polynomial for each joint.
    terms = {joint: Polynomial([0.0]) for joint in (*first, *second)}
    for joint, weight in first.items():
        terms[joint] -= weight * Polynomial([-named.zero(joint), 1.0])
    for joint, weight in second.items():
        terms[joint] += (shape - shape(0.0))(weight * Polynomial([-named.zero(joint), 1.0]))
    constant = shape(0.0) + sum(term(0.0) for term in terms.values())
    powers = {named.joints[joint]: term.trim().coef[1:] for joint, term in terms.items()}
    follower = next((joint for joint, row in powers.items() if len(row) == 1), None)
    if follower is None:
        raise JaxkinError("it is linear in none of its joints, which is not modelled")
    scale = -1 / powers.pop(follower)[0]
    leaders = {joint: list(scale * row) for joint, row in powers.items() if len(row)}
    builder.couple(follower, leaders, offset=scale * constant, name=name)


def _rod(named: Compiled, tendon: int) -> tuple[list[int], float]:
    """The sites and the length of the one straight stretch of a spatial tendon that can vary."""
    model, start = named.model, named.model.tendon_adr[tendon]
    wraps = slice(start, start + model.tendon_num[tendon])
    is_straight = (model.wrap_type[wraps] == int(mujoco.mjtWrap.mjWRAP_SITE)).all()
    pairs = map(list, itertools.pairwise(model.wrap_objid[wraps] if is_straight else ()))
    stretches = [ends for ends in pairs if len({*model.body_weldid[model.site_bodyid[ends]]}) == 2]
    if len(stretches) != 1:
        raise _spatial_tendon_error(named, tendon)
    mujoco.mj_kinematics(model, data := mujoco.MjData(model))
    return stretches[0], float(np.linalg.norm(np.subtract(*data.site_xpos[stretches[0]])))


def _tendon(named: Compiled, tendon: int) -> dict[int, float]:
    if not (weights := fixed_tendon(named.model, tendon)):
        raise _spatial_tendon_error(named, tendon)
    return weights


def _spatial_tendon_error(named: Compiled, tendon: int) -> JaxkinError:
    return JaxkinError(
        f"the spatial tendon {named.tendons[tendon]!r} cannot be modelled: only one that keeps its "
        f"length and runs straight between two bodies can. {_SWITCH_OFF}"
    )
