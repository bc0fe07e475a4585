"""The mass matrix of the active coordinates: M = Gᵀ Mₜ G.

Mₜ is the open tree's, by the composite-rigid-body algorithm. The columns of G are the rates of all
coordinates for a unit rate of each active one.
"""

import dataclasses
import functools
import operator
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jaxkin.algebra.dual import DualTensor, DualVector
from jaxkin.algebra.least_squares import Row
from jaxkin.algebra.norms import dot, sparse_dot
from jaxkin.algebra.vectors import Vector
from jaxkin.dynamics.bodies import Inertia, joined
from jaxkin.dynamics.inputs import Loaded, Payload, finite_loads, loaded
from jaxkin.dynamics.joints import MovingBody
from jaxkin.dynamics.tree import Loads, Setting, Tree
from jaxkin.kinematics import inputs
from jaxkin.kinematics.batches import batch_and_starts
from jaxkin.kinematics.closure.passive import whole_block
from jaxkin.kinematics.frames.geometry import Geometry
from jaxkin.kinematics.position.starts import Starts
from jaxkin.kinematics.sample import position_of_one
from jaxkin.kinematics.status import Status
from jaxkin.model.mechanism import Mechanism
from jaxkin.model.topology import WORLD
from jaxkin.runtime.binding.samples import Output, over_samples
from jaxkin.runtime.program.control import nan_unless, repeated
from jaxkin.runtime.program.recording import Scalar, is_zero
from jaxkin.runtime.program.scalars import equal

# Columns that share a call read the pose once.
_COLUMNS_AT_ONCE = 8


def mass_matrix(
    mechanism: Mechanism,
    position: ArrayLike,
    guess: ArrayLike | None = None,
    *,
    payload: Payload | Sequence[Payload] = (),
) -> Float[Array, "*batch active active"]:
    """M, with the kinetic energy q'ᵀ M q' / 2. Rotors count. A sample where `forward` fails is NaN.

    Args:
        position: (..., active).
        guess: as for `forward`.
    """
    position = inputs.active_position(mechanism, position)
    start = inputs.guess_array(mechanism, guess, position.dtype)
    return _mass_matrix(*loaded(mechanism, position.dtype, payload), position, start)


@functools.partial(jax.jit, static_argnums=0)
def _mass_matrix(setting: Setting, model: Loaded, position: Array, guess: Any) -> Array:
    shapes = {"position": position.shape[:-1]} | model.shapes()
    batch, starts = batch_and_starts(model.mechanism, guess, setting.dtype, shapes)
    given = jnp.broadcast_to(position, batch + position.shape[-1:]), starts
    return over_samples(_of_one, setting, batch, *given, *model.for_batch(batch, setting.dtype))


def _of_one(setting: Setting, position: Any, starts: Starts, mechanism: Any, loads: Loads) -> Any:
    geometry, places = Geometry(mechanism), range(len(position))
    values, status = position_of_one(setting.dtype, position, starts, mechanism)
    finite, loads = finite_loads(geometry, loads)
    rates = whole_block(geometry, setting.dtype, values).unit_rates()
    rows = mass_matrix_of(Tree(geometry, values, 0, setting, loads), rates).rows
    lower = [[rows[i].get(j, 0.0) for j in range(i + 1)] for i in places]
    lower = nan_unless(equal(status, Status.OK) & finite, lower)
    return Output([[lower[max(i, j)][min(i, j)] for j in places] for i in places], (len(rows),) * 2)


class MassMatrix(NamedTuple):
    """M, for `cholesky`.

    Attributes:
        rows: the entries up to the diagonal, without those that are always zero.
        sizes: what each entry of the diagonal would be if none of its terms cancelled.
    """

    rows: list[Row]
    sizes: list[Scalar]


@repeated
def _own_block(body: MovingBody, rotors: list[Scalar], polar: Scalar) -> tuple[Any, Any, Any]:
    """For a joint with all that it carries: each coordinate's momentum, entries and size."""
    screws, speeds = ([jet[0] for jet in own] for own in (body.screws, body.speeds))
    momenta, entries, sizes = [body.inertia @ screw for screw in screws], [], []
    for momentum, screw, speed, rotor in zip(momenta, screws, speeds, rotors, strict=True):
        geared = Vector(*map(operator.mul, rotors, speed))
        pairs = zip(screws, speeds, strict=True)
        entries.append([first.dot(momentum).dual + second.dot(geared) for first, second in pairs])
        turn, slide = (1.0, 0.0) if body.ball else (screw.real.z, screw.dual.z)
        sizes.append(polar * turn + body.inertia.mass * slide * slide + rotor)
    return momenta, entries, sizes


@repeated
def _composite(parent: Inertia, child: MovingBody, polars: list[Scalar]) -> tuple[Inertia, Scalar]:
    """Also the trace of its tensor, from those of the two, without the terms that can cancel."""
    place, inertia = child.pose.position, child.inertia
    return joined(parent, child.pose, inertia), sum(polars) + 2 * inertia.mass * place.dot(place)


@repeated
def _handed_on(pose: DualTensor, momenta: list[DualVector], screws: list[DualVector]) -> Any:
    """Momenta in the parent's frame, each with what the parent's coordinates feel of it."""
    moved = [pose @ momentum for momentum in momenta]
    return [(own, [screw.dot(own).dual for screw in screws]) for own in moved]


def _of_tree(tree: Tree) -> tuple[list[Row], Row]:
    """Mₜ with both its triangles, and the sizes of its diagonal."""
    joints, bodies, sizes = tree.topology.joints, list(tree.bodies), dict[int, Scalar]()
    matrix: list[Row] = [{} for _ in tree.topology.coordinates]
    carried: list[dict[int, DualVector]] = [{} for _ in joints]
    polar = [body.inertia.trace() for body in bodies]

    def enter(column: int, rows: range, entries: list[Scalar]) -> None:
        for row, entry in zip(rows, entries, strict=True):
            matrix[row][column] = matrix[column][row] = entry

    for index, joint in reversed(list(enumerate(joints))):
        body, own = bodies[index], joint.coordinates
        rotors = [tree.geometry.mechanism.rotor_inertia[c] for c in own]
        momenta, entries, size = _own_block(body, rotors, polar[index])
        sizes.update(zip(own, size, strict=True))
        for column, row in zip(own, entries, strict=True):
            enter(column, own, row)
        if (parent := joint.parent) == WORLD:
            continue
        inertia, polar[parent] = _composite(
            bodies[parent].inertia, body, [polar[parent], polar[index]]
        )
        bodies[parent] = dataclasses.replace(bodies[parent], inertia=inertia)
        columns, momenta = [*carried[index], *own], [*carried[index].values(), *momenta]
        screws = [jet[0] for jet in bodies[parent].screws]
        for start in range(0, len(columns), _COLUMNS_AT_ONCE):
            found = _handed_on(body.pose, momenta[start : start + _COLUMNS_AT_ONCE], screws)
            for column, (momentum, row) in zip(columns[start:], found, strict=False):
                carried[parent][column] = momentum
                enter(column, joints[parent].coordinates, row)
    return matrix, sizes


def mass_matrix_of(tree: Tree, rates: Sequence[Row]) -> MassMatrix:
    """`rates` are the columns of G."""
    matrix, sizes = _of_tree(tree)
    rows = []
    for place, column in enumerate(rates):
        reached = sorted({row for coordinate in column for row in matrix[coordinate]})
        momenta = {row: sparse_dot(matrix[row], column) for row in reached}
        entries = (sparse_dot(other, momenta) for other in rates[: place + 1])
        rows.append({other: entry for other, entry in enumerate(entries) if not is_zero(entry)})
    return MassMatrix(
        rows, [dot((x * x for x in own.values()), map(sizes.get, own)) for own in rates]
    )
