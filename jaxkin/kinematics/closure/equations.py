"""The closure equations at one configuration: their values, and their matrix H of Eq. (6.13).

Rows and columns have no unit: lengths are divided by the mechanism's `length_scale`. A closure's
rows compare its two attachments, in the axes of the last body that its branches have in common.
"""

import itertools
import operator
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxkin.algebra.dual import Dual, DualTensor
from jaxkin.algebra.jets import leibniz, point_jet
from jaxkin.algebra.least_squares import Row
from jaxkin.algebra.norms import sparse_dot
from jaxkin.algebra.rotations import half_turn_sine, rotation_and_rate_axes
from jaxkin.algebra.vectors import Tensor, Vector, pytree
from jaxkin.kinematics.closure import relations
from jaxkin.kinematics.frames.geometry import Geometry
from jaxkin.kinematics.frames.links import Link, Values, links_of, screws
from jaxkin.kinematics.frames.serial import Body, compose_poses
from jaxkin.kinematics.structure import Branch, Loop, Structure
from jaxkin.model.topology import CLOSURE_ROWS, WORLD
from jaxkin.runtime.program.control import repeated
from jaxkin.runtime.program.recording import Scalar


@pytree
class End:
    """The motion of an attachment or a target. One that is a point has no rotation or ω."""

    points: list[Vector]
    rotation: Tensor | None
    angular: list[Vector]

    @staticmethod
    def of(body: Body) -> "End":
        points = point_jet(body.twist, body.pose.position)
        return End(points, body.pose.rotation, [row.real for row in body.twist])

    def position(self) -> "End":
        return End(self.points[:1], self.rotation, [])


class Equations(NamedTuple):
    """A structure with its numbers.

    Attributes:
        mountings: for each loop, each branch's attachment. Of a point only the position counts.
        targets: what a goal asks of each of its frames, whose loops come first.
        start, basis: the unknowns of a redundant mechanism leave `start` along `basis` alone.
    """

    structure: Structure
    geometry: Geometry
    dtype: np.dtype
    mountings: list[list[DualTensor]]
    relations: list[relations.Relation]
    targets: Sequence[End] = ()
    start: Values = None
    basis: list[list[Scalar]] | None = None

    @staticmethod
    def of(
        structure: Structure, geometry: Geometry, dtype: Any, points: Sequence[Vector] = ()
    ) -> "Equations":
        """`points` are those that a goal means in its frames, if they are not the origins."""
        frames, offsets = iter(structure.goal.frames if structure.goal else ()), iter(points)

        def mounting(branch: Branch) -> DualTensor:
            if branch.attachment:
                return geometry.attachment(*branch.attachment)
            point = DualTensor(position=next(offsets, Vector()))
            return compose_poses(geometry.frame(next(frames)), point)

        coefficients = relations.coefficients_of(geometry)
        return Equations(
            structure,
            geometry,
            dtype,
            [list(map(mounting, loop.branches)) for loop in structure.loops],
            [
                relations.normalised(geometry, relations.relation_of(terms, coefficients))
                for terms in structure.relations
            ],
        )

    def row_units(self) -> list[Scalar]:
        """What each row is multiplied by to be in SI units, with a coupling as it was given."""
        geometry, coefficients = self.geometry, relations.coefficients_of(self.geometry)
        units: list[Scalar] = [1.0] * (self.structure.rows - len(self.relations))
        for loop in self.structure.loops:
            for row in loop.rows[: CLOSURE_ROWS["point"]]:
                units[row] = geometry.length
        given = (relations.relation_of(terms, coefficients) for terms in self.structure.relations)
        return units + [relations.length_of(geometry, relation) for relation in given]

    def distance(self, loop: Loop) -> Scalar:
        """How far apart a distance closure holds its ends."""
        attachment = loop.branches[0].attachment
        assert attachment
        return self.geometry.mechanism.closure_distance[attachment[0]]


@pytree
class Placed:
    """A joint in its branch's base frame. All its axes pass through the origin of `pose`.

    Attributes:
        carried: the directions about which it turns, which its parent carries: Eq. (4.5).
        axes: those of its coordinates' rates. They differ from `carried` for a ball alone.
    """

    pose: DualTensor
    carried: list[Vector]
    axes: list[Vector]


class Linearised(NamedTuple):
    """The rows' values and H; and on the way each joint and each loop's ends.

    Attributes:
        columns: for each loop and coordinate, how the first end moves against the second.
    """

    rows: list[Scalar]
    matrix: list[Row]
    links: list[Link]
    joints: list[Placed]
    ends: list[list[End]]
    columns: list[dict[int, list[Scalar]]]

    def times(self, rates: Row) -> list[Scalar]:
        """H times the rates of some coordinates, which have no unit."""
        return [sparse_dot(row, rates) for row in self.matrix]


@repeated
def _place(parent: DualTensor, link: Link) -> Placed:
    """One factor of the branch's product, Eq. (6.5)."""
    pose = parent @ link.block()
    if link.ball is None:
        return Placed(pose, [pose.rotation.z], [pose.rotation.z])
    rotation, rate_axes = rotation_and_rate_axes(link.ball[0])
    axes = [pose.rotation @ axis for axis in rate_axes]
    return Placed(pose @ DualTensor(rotation), list(pose.rotation), axes)


@repeated
def mismatch(first: End, second: End, per_length: Scalar) -> list[Scalar]:
    """A closure's rows. Where it closes, their rates are differences of twists, Eq. (6.12)."""
    rows = [*(first.points[0] - second.points[0]) * per_length]
    if first.rotation is not None and second.rotation is not None:
        rows.extend(half_turn_sine(first.rotation @ second.rotation.transposed()))
    return rows


@repeated
def stretch(
    first: Sequence[Vector], second: Sequence[Vector], distance: Scalar, per_length: Scalar
) -> Scalar:
    """A distance closure's row (s·s - d²) / 2d, where s spans its ends; or, for jets, the last
    derivative. The square keeps the row smooth, and where it closes its rate is that of |s|.
    """
    span = list(map(operator.sub, first, second))
    square = leibniz(Vector.dot, span, span, len(span) - 1)
    excess = square - distance * distance if len(span) == 1 else square
    return excess * (0.5 * per_length / distance)


@repeated
def _along_span(column: list[Scalar], first: Vector, second: Vector, distance: Scalar) -> Scalar:
    return Vector(*column).dot(first - second) / distance


@repeated
def _column(
    origin: Vector, axis: Vector, screw: Dual, point: Vector, per_length: Scalar, oriented: bool
) -> list[Scalar]:
    """The motion of an attachment at `point`, for a unit step of one coordinate: Eq. (6.10)."""
    turn = axis * screw.real
    linear = turn.cross(point - origin) * per_length + axis * screw.dual
    return [*linear, *turn] if oriented else [*linear]


def _end(loop: Loop, pose: DualTensor, mounting: DualTensor) -> End:
    if loop.kind != "pose":
        return End([compose_poses(pose, mounting.position)], None, [])
    whole = compose_poses(pose, mounting)
    return End([whole.position], whole.rotation, [])


def _columns(
    equations: Equations, loop: Loop, joints: Sequence[Placed], ends: Sequence[End]
) -> dict[int, list[Scalar]]:
    """By coordinate, the first branch's Jacobian less the second's."""
    geometry, oriented = equations.geometry, loop.kind == "pose"
    columns: dict[int, list[Scalar]] = {}
    for branch, end, sign in zip(loop.branches, ends, (1.0, -1.0), strict=False):
        for place in branch.path:
            index, placed = equations.structure.joints[place].joint, joints[place]
            coordinates = geometry.topology.joints[index].coordinates
            # A cylindrical joint's two coordinates share its one axis.
            axes = itertools.cycle(placed.axes)
            for coordinate, screw, axis in zip(
                coordinates, screws(geometry, index), axes, strict=False
            ):
                if not geometry.topology.slides[coordinate]:
                    screw = Dual(screw.real, screw.dual * geometry.per_length)
                line = placed.pose.position, axis, screw * sign
                own = _column(*line, end.points[0], geometry.per_length, oriented)
                # A joint that carries both ends, as in a branch from the world, moves them alike.
                if columns.pop(coordinate, None) is None:
                    columns[coordinate] = own
    return columns


def linearise(equations: Equations, values: Values) -> Linearised:
    """Without targets, a goal's rows have the value zero."""
    structure, geometry = equations.structure, equations.geometry
    links = links_of(geometry, [joint for joint, _ in structure.joints], [values])
    joints: list[Placed] = []

    def pose_at(place: int) -> DualTensor:
        return DualTensor() if place == WORLD else joints[place].pose

    for (_, parent), link in zip(structure.joints, links, strict=True):
        joints.append(_place(pose_at(parent), link))
    rows: list[Scalar] = [0.0] * (structure.rows - len(equations.relations))
    matrix: list[Row] = [{} for _ in rows]
    all_ends, all_columns = [], []
    targets = iter(equations.targets)
    for loop, mountings in zip(structure.loops, equations.mountings, strict=True):
        sides = zip(loop.branches, mountings, strict=True)
        ends = [_end(loop, pose_at(branch.tip), mounting) for branch, mounting in sides]
        columns = _columns(equations, loop, joints, ends)
        all_ends.append(ends)
        all_columns.append(columns)
        if loop.kind == "distance":
            points = ends[0].points, ends[1].points
            rows[loop.rows[0]] = stretch(*points, equations.distance(loop), geometry.per_length)
            span = ends[0].points[0], ends[1].points[0], equations.distance(loop)
            columns = {c: [_along_span(column, *span)] for c, column in columns.items()}
        elif other := ends[1] if len(ends) > 1 else next(targets, None):
            gap = mismatch(ends[0], other.position(), geometry.per_length)
            for row, value in zip(loop.rows, gap, strict=True):
                rows[row] = value
        for coordinate, column in columns.items():
            for row, entry in zip(loop.rows, column, strict=True):
                matrix[row][coordinate] = entry
    for relation in equations.relations:
        rows.append(relations.highest_derivative(relation, [values]))
        matrix.append(relations.slopes(geometry, relation, values))
    return Linearised(rows, matrix, links, joints, all_ends, all_columns)
