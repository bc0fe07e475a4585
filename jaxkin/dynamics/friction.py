"""The efforts that friction may take, as smooth functions of the motion, for an optimiser.

Friction jumps where a joint's speed v passes zero. Near that speed its sign is taken to be anywhere
within d of (1 - d) sign(v), which always holds the true one. The doubt d = (1 + 3 v² / 8 w²)⁻⁸ is
about exp(-3 v² / w²), for a width w.
"""

import operator
from typing import Any

import numpy as np
from jaxtyping import Array, Float

from jaxkin.algebra.jets import total
from jaxkin.algebra.norms import dot, largest
from jaxkin.dynamics.joints import sign_of
from jaxkin.dynamics.tree import Loads, Setting, Tree
from jaxkin.kinematics.closure.passive import whole_block
from jaxkin.kinematics.frames.geometry import Geometry, cast
from jaxkin.kinematics.status import Tolerances
from jaxkin.model.mechanism import Mechanism
from jaxkin.runtime.binding.samples import Output, Shared, over_samples
from jaxkin.runtime.program.recording import Scalar
from jaxkin.runtime.program.scalars import larger


def friction_range(
    mechanism: Mechanism,
    position: Float[Array, "samples coordinates"],
    rates: Float[Array, "samples active"],
    creep: Float[Array, "samples active"],
) -> Float[Array, "samples 2 active"]:
    """The middle and the half width, where the active coordinates have the widths `creep`."""
    dtype = np.dtype(position.dtype)
    given = position, rates, creep, Shared(cast(mechanism, dtype))
    return over_samples(_of_one, Setting(dtype), position.shape[:1], *given)


def _speed_ratios(geometry: Geometry, setting: Setting, position: Any) -> list[tuple[Scalar, ...]]:
    """For each coordinate, the speed that friction acts on at a unit rate of each active one."""
    columns = whole_block(geometry, setting.dtype, position).unit_rates()
    rows: dict[int, tuple[Scalar, ...]] = {}
    bodies = Tree(geometry, position, 0, setting, Loads()).bodies
    for joint, body in zip(geometry.topology.joints, bodies, strict=True):
        pairs = list(zip(body.speeds, joint.coordinates, strict=True))
        speeds = [total(jet[0] * rates.get(c, 0.0) for jet, c in pairs) for rates in columns]
        rows |= dict(zip(joint.coordinates, zip(*speeds, strict=True), strict=False))
    return [rows[coordinate] for coordinate in range(len(rows))]


def _of_one(setting: Setting, position: Any, rates: Any, creep: Any, mechanism: Any) -> Output:
    geometry = Geometry(mechanism)
    ratios = _speed_ratios(geometry, setting, position)
    speeds, forces, doubts = [dot(row, rates) for row in ratios], [], []
    fastest = largest(map(operator.mul, speeds, geometry.per_unit))
    still = Tolerances.of(setting.dtype).rounding * fastest
    for row, speed, unit, most in zip(
        ratios, speeds, geometry.units, mechanism.friction, strict=True
    ):
        widths = list(map(operator.mul, row, creep))
        doubt = dot(widths, widths) / (dot(widths, widths) + 3 / 8 * speed * speed + 1e-100)
        for _ in range(3):
            doubt *= doubt
        forces.append(most * (1 - doubt) * sign_of(speed, still * unit))
        doubts.append(most * doubt)
    columns = list(zip(*ratios, strict=True))
    middles = [dot(own, forces) for own in columns]
    halves = [dot([larger(x, -x) for x in own], doubts) for own in columns]
    return Output([middles, halves], (2, len(columns)))
