"""How H changes with the configuration: the derivative of uᵀ H v by each coordinate.

The weights u of a loop's rows act as a moment and a force on its ends, and the rates v move those
ends. So uᵀ H v is a power, and its derivatives take one pass along each branch.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

from jaxkin.algebra.dual import DualVector
from jaxkin.algebra.jets import total
from jaxkin.algebra.least_squares import Row
from jaxkin.algebra.vectors import Vector
from jaxkin.kinematics.closure import relations
from jaxkin.kinematics.closure.equations import Equations, Linearised
from jaxkin.kinematics.frames.links import Values, screws
from jaxkin.kinematics.structure import Branch
from jaxkin.runtime.program.control import repeated
from jaxkin.runtime.program.recording import Scalar


class _Joint(NamedTuple):
    """Twists are taken at the branch's end. Their linear parts have the sign of the branch in H.

    Attributes:
        columns: the twist for a unit rate of each of the coordinates.
        so_far: the twist that v gives, from this joint and those before it.
    """

    coordinates: range
    columns: list[DualVector]
    so_far: DualVector


class _Load(NamedTuple):
    """`pull` is how v turns the force of a distance closure, which follows its span."""

    moment: Vector
    force: Vector
    pull: Vector


@repeated
def _add_twist(before: DualVector, columns: list[DualVector], rates: list[Scalar]) -> DualVector:
    return total([before, *map(DualVector.__mul__, columns, rates)])


@repeated
def _add_slopes(
    slopes: list[Scalar],
    columns: list[DualVector],
    so_far: DualVector,
    end: DualVector,
    load: _Load,
) -> list[Scalar]:
    """A joint turns the axes beyond it, and shifts the end against the axes up to it."""
    beyond = end - so_far
    moment = beyond.dual.cross(load.force) + beyond.real.cross(load.moment)
    force = load.force.cross(so_far.real) + load.pull
    return [
        slope + column.real.dot(moment) + column.dual.dot(force)
        for slope, column in zip(slopes, columns, strict=True)
    ]


def _joints_of(
    equations: Equations, closure: Linearised, loop: int, branch: Branch, rates: Row
) -> list[_Joint]:
    geometry, joints, twist = equations.geometry, [], DualVector()
    for place in branch.path:
        index = equations.structure.joints[place].joint
        coordinates = geometry.topology.joints[index].coordinates
        if coordinates[0] not in closure.columns[loop]:
            continue  # It carries the whole loop.
        axes = itertools.cycle(closure.joints[place].axes)
        columns = [
            DualVector(axis * screw.real, Vector(*closure.columns[loop][coordinate][:3]))
            for coordinate, screw, axis in zip(
                coordinates, screws(geometry, index), axes, strict=False
            )
        ]
        twist = _add_twist(twist, columns, [rates.get(c, 0.0) for c in coordinates])
        joints.append(_Joint(coordinates, columns, twist))
    return joints


def slopes_of_product(
    equations: Equations, closure: Linearised, values: Values, weights: Sequence[Scalar], rates: Row
) -> Row:
    """For the `weights` u and the `rates` v, at the configuration `values`.

    A ball's rates are taken to keep their axes. What that leaves out is a multiple of uᵀ Hₚ.
    """
    slopes: Row = {}
    for number, loop in enumerate(equations.structure.loops):
        branches = [_joints_of(equations, closure, number, own, rates) for own in loop.branches]
        own = [weights[row] for row in loop.rows]
        load = _Load(Vector(*own[3:]), Vector(*own[:3]), Vector())
        if loop.kind == "distance":
            first, second = (end.points[0] for end in closure.ends[number])
            tension = own[0] / equations.distance(loop)
            parting = total(joints[-1].so_far.dual for joints in branches if joints)
            pull = parting * (tension * equations.geometry.length)
            load = _Load(Vector(), (first - second) * tension, pull)
        for joints in branches:
            for coordinates, columns, so_far in joints:
                earlier = [slopes.get(c, 0.0) for c in coordinates]
                found = _add_slopes(earlier, columns, so_far, joints[-1].so_far, load)
                slopes.update(zip(coordinates, found, strict=True))
            load = load._replace(moment=-load.moment)
    for weight, relation in zip(reversed(weights), reversed(equations.relations), strict=False):
        for c, curvature in relations.curvatures(equations.geometry, relation, values).items():
            slopes[c] = slopes.get(c, 0.0) + weight * curvature * rates.get(c, 0.0)
    return slopes
