"""The closure equations of a motion as arrays: H and gₙ of the paper's Eq. (7.6)."""

from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from jaxkin.kinematics.closure.equations import Equations, linearise
from jaxkin.kinematics.frames.geometry import Geometry, cast
from jaxkin.kinematics.motion import Motion, coordinates_of
from jaxkin.kinematics.orders.branches import Branches
from jaxkin.kinematics.structure import whole_structure
from jaxkin.model.mechanism import Mechanism
from jaxkin.model.topology import Topology
from jaxkin.runtime.binding.samples import Output, Shared, over_samples
from jaxkin.runtime.program.control import nan_unless
from jaxkin.runtime.program.scalars import equal, harmless

_ROW_NAMES = {
    "point": (".x", ".y", ".z"),
    "pose": (".x", ".y", ".z", ".rx", ".ry", ".rz"),
    "distance": ("",),
}


class ClosureEquations(eqx.Module):
    """`matrix @ motion.coordinates[n] + remainder[n - 1] = 0` for each order n from 1, in SI units.

    A closure's rows are the motion of its first attachment less that of its second, in world
    axes: the velocity of the origin (`.x`, `.y`, `.z`), and for a pose the angular velocity (`.rx`,
    `.ry`, `.rz`). A distance closure's one row is the rate at which its ends part. Then comes one
    row for each coupling, and one for the rule that fixes each idle freedom.

    Attributes:
        matrix: H, with a column for each of `Mechanism.coordinates`.
        remainder: g₀ = 0, g₁, ..., each of which holds lower orders alone.
        rows: the rows' names.
    """

    matrix: Float[Array, "*batch rows coordinates"]
    remainder: Float[Array, "*batch order rows"]
    rows: tuple[str, ...] = eqx.field(static=True)
    _active: tuple[int, ...] = eqx.field(static=True, repr=False)

    @property
    def active(self) -> Float[Array, "*batch rows active"]:
        """Hₐ: the columns of `Mechanism.active`, in that order."""
        return self.matrix[..., np.array(self._active, int)]

    @property
    def passive(self) -> Float[Array, "*batch rows passive"]:
        """Hₚ: the other columns, in the order of `Mechanism.coordinates`."""
        return self.matrix[..., np.setdiff1d(np.arange(self.matrix.shape[-1]), self._active)]


def closure(mechanism: Mechanism, motion: Motion) -> ClosureEquations:
    """The linear equations that each order of a `motion` satisfies. A failed sample is NaN."""
    return _closure(mechanism, coordinates_of(mechanism, motion))


def row_names(topology: Topology) -> tuple[str, ...]:
    return (
        *(own.name + part for own in topology.closures for part in _ROW_NAMES[own.kind]),
        *(
            coupling.name
            for coupling in topology.couplings
            if any(power for _, power in coupling.terms)
        ),
        *(f"idle {number}" for number in range(1, len(topology.idle_rules) + 1)),
    )


def _of_one(dtype: np.dtype, jet: Any, mechanism: Any) -> tuple[Output, Output]:
    geometry, structure = Geometry(mechanism), whole_structure(mechanism.topology)
    known = [equal(row[0], row[0]) for row in jet]
    jet = list(map(harmless, known, jet))
    equations = Equations.of(structure, geometry, dtype)
    linearised = linearise(equations, jet[0])
    branches = Branches(equations, linearised, jet[0], len(jet) - 1)
    units, rows = equations.row_units(), linearised.matrix
    matrix = [
        [
            row.get(column, 0.0) * unit * per_unit
            for column, per_unit in enumerate(geometry.per_unit)
        ]
        for row, unit in zip(rows, units, strict=True)
    ]
    remainder = []
    for n, derivative in enumerate(jet[1:], 1):
        row = branches.remainder()
        remainder.append(nan_unless(known[n - 1], [x * u for x, u in zip(row, units, strict=True)]))
        branches.advance(derivative)
    return (
        Output(nan_unless(known[0], matrix), (len(rows), len(jet[0]))),
        Output(remainder, (len(remainder), len(rows))),
    )


@jax.jit
def _closure(mechanism: Mechanism, jet: Array) -> ClosureEquations:
    topology, shared = mechanism.topology, Shared(cast(mechanism, jet.dtype))
    matrix, remainder = over_samples(_of_one, jet.dtype, jet.shape[:-2], jet, shared)
    return ClosureEquations(matrix, remainder, row_names(topology), topology.active)
