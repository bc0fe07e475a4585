"""How fast the speeds that friction acts on change with the rates of the active coordinates."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxkin.algebra.jets import total
from jaxkin.dynamics.tree import Loads, Setting, Tree
from jaxkin.kinematics.closure.passive import whole_block
from jaxkin.kinematics.frames.geometry import Geometry, cast
from jaxkin.model.mechanism import Mechanism
from jaxkin.runtime.binding.samples import Output, Shared, over_samples


def speed_ratios(
    mechanism: Mechanism, position: Float[Array, "samples coordinates"]
) -> Float[Array, "samples coordinates active"]:
    """At closed positions. A speed is a coordinate's rate, but for a ball its angular velocity."""
    dtype, count = np.dtype(position.dtype), len(mechanism.coordinates)
    if mechanism.topology.active == tuple(range(count)) and not any(
        joint.kind == "spherical" for joint in mechanism.topology.joints
    ):
        return jnp.eye(count)[None]
    shared = Shared(cast(mechanism, dtype))
    return over_samples(_of_one, Setting(dtype), position.shape[:1], position, shared)


def _of_one(setting: Setting, position: Any, mechanism: Any) -> Output:
    geometry, rows = Geometry(mechanism), {}
    columns = whole_block(geometry, setting.dtype, position).unit_rates()
    bodies = Tree(geometry, position, 0, setting, Loads()).bodies
    for joint, body in zip(geometry.topology.joints, bodies, strict=True):
        pairs = list(zip(body.speeds, joint.coordinates, strict=True))
        speeds = [total(jet[0] * rates.get(c, 0.0) for jet, c in pairs) for rates in columns]
        rows |= dict(zip(joint.coordinates, zip(*speeds, strict=True), strict=False))
    return Output([list(rows[c]) for c in range(len(rows))], (len(rows), len(columns)))
