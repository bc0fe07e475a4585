"""One sample, from what is given to its `Motion`: the three stages of the paper's Eq. (8.22).

The functions here get nested lists of scalars where their callers pass arrays.
"""

import functools
import math
import operator
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxkin.algebra.dual import DualTensor, DualVector
from jaxkin.algebra.norms import all_finite, largest
from jaxkin.algebra.rotations import is_rigid
from jaxkin.algebra.vectors import Vector
from jaxkin.kinematics.closure import relations
from jaxkin.kinematics.closure.equations import End, Equations
from jaxkin.kinematics.closure.passive import held_at
from jaxkin.kinematics.frames.geometry import Geometry
from jaxkin.kinematics.frames.links import Values
from jaxkin.kinematics.frames.serial import Body, frame_motions
from jaxkin.kinematics.inputs import Frames
from jaxkin.kinematics.motion import Motion
from jaxkin.kinematics.orders.recurrence import Law, Solution, compatible, solve_jets
from jaxkin.kinematics.position.continuation import assemble
from jaxkin.kinematics.position.reaching import reach
from jaxkin.kinematics.position.starts import Located, Starts, Tracking, has_position, is_singular
from jaxkin.kinematics.position.step_control import MOST_ITERATIONS
from jaxkin.kinematics.rounding.precision import largest_unit
from jaxkin.kinematics.status import Status
from jaxkin.kinematics.structure import Structure, structure_of
from jaxkin.runtime.binding.samples import Output
from jaxkin.runtime.program.control import choose, nan_unless, repeated
from jaxkin.runtime.program.recording import Scalar, Truth
from jaxkin.runtime.program.scalars import equal, frozen, harmless, not_


class Question(NamedTuple):
    """What is static about a call."""

    structure: Structure
    frames: Frames
    dtype: np.dtype


class Given(NamedTuple):
    """The jets of the active coordinates, points' jets, or twist jets with their poses.

    Several targets lie side by side along the last axis, and so do the points that they are for.
    """

    jet: Any
    pose: Any = None


_end_of = repeated(End.of)


def _each(rows: Any, count: int) -> list[Any]:
    """The rows of each of the `count` arrays that lie side by side."""
    return [
        [row[own * len(row) // count : (own + 1) * len(row) // count] for row in rows]
        for own in range(count)
    ]


def equations_of(question: Question, mechanism: Any, point: Any) -> Equations:
    points = [Vector(*point[first : first + 3]) for first in range(0, len(point or ()), 3)]
    return Equations.of(question.structure, Geometry(mechanism), question.dtype, points)


def with_targets(equations: Equations, given: Given) -> Equations:
    count = len(equations.structure.goal.frames) if equations.structure.goal else 0
    jets = _each(given.jet, count)
    if given.pose is None:
        targets = [End([Vector(*row) for row in jet], None, []) for jet in jets]
    else:
        targets = [
            _end_of(Body(DualTensor.from_rows(pose), list(map(DualVector.from_row, jet))))
            for pose, jet in zip(_each(given.pose, count), jets, strict=True)
        ]
    return equations._replace(targets=targets)


def _given_jet(equations: Equations, given: Given) -> list[Values]:
    """The jet of all coordinates, with zeros where it is not known yet."""
    topology = equations.structure.topology
    rows = len(given.jet) + (given.pose is not None)
    jet: list[Values] = [[0.0] * len(topology.coordinates) for _ in range(rows)]
    if not equations.structure.goal:
        for row, active in zip(jet, given.jet, strict=True):
            for coordinate, value in zip(topology.active, active, strict=True):
                row[coordinate] = value
    return jet


@repeated
def _all_below(sizes: list[Scalar], bounds: list[float]) -> Truth:
    return functools.reduce(operator.and_, map(operator.lt, sizes, bounds))


def _in_range(given: Given, dtype: np.dtype) -> Truth:
    """Whether all is finite, and so are the powers of it that the highest order holds."""
    rows = given.jet if given.pose is None else [given.pose, *given.jet]
    most, order = float(np.finfo(dtype).max), len(rows) - 1
    bounds = [math.inf, *(most ** (n / order) for n in range(1, len(rows)))]
    return _all_below([largest(jax.tree.leaves(row)) for row in rows], bounds)


def _locate(
    equations: Equations, starts: Starts, point: Any, given: Given, last: Tracking | None = None
) -> Located:
    structure = equations.structure
    usable = _in_range(given, equations.dtype) & all_finite(jax.tree.leaves((starts.values, point)))
    iterations = float(MOST_ITERATIONS) if starts.iterations is None else starts.iterations
    if structure.goal:
        poses = _each(given.pose, len(structure.goal.frames)) if given.pose else []
        rigid = functools.reduce(operator.and_, map(is_rigid, poses), True)
        found = reach(with_targets(equations, given), starts, usable & rigid, iterations, last)
        return found._replace(status=choose(usable & not_(rigid), Status.NOT_A_POSE, found.status))
    values = [starts.values[0][coordinate] for coordinate in structure.involved]
    values = choose(last.has_begun, last.values, values) if last else values
    start = dict(zip(structure.involved, values, strict=True))
    walked, end = assemble(equations, start, _given_jet(equations, given)[0], usable, iterations)
    return Located([walked[c] for c in structure.involved], [], end.opening, end.status)


def track_one(
    question: Question, row: Any, given: Given, mechanism: Any, starts: Starts, point: Any
) -> tuple[Output, Output]:
    """From a trajectory's `Tracking` row to the next: once to go on with, and once to keep."""
    last = Tracking.of(question.structure, row)
    found = _locate(equations_of(question, mechanism, point), starts, point, given, last)
    now = last.after(question.structure, found)
    return now.row(), now.row()


def _closed_jets(
    equations: Equations, starts: Starts, given: Given, located: Located, law: Law | None
) -> tuple[Solution, Scalar]:
    """A failed sample is computed at rest in the reference, so that its derivatives stay finite."""
    structure, status = equations.structure, located.status
    ok, placed = equal(status, Status.OK), has_position(structure, status)
    positions = int(given.pose is None)
    rows = harmless(placed, given.jet[:positions]) + harmless(ok, given.jet[positions:])
    given = Given(rows, harmless(placed, given.pose))
    equations, jet = with_targets(equations, given), _given_jet(equations, given)
    if structure.goal:
        jet[0], start = list(starts.values[0]), list(starts.values[0])
        # Where a search or a descent has moved the start, that move counts as constant.
        for coordinate, moved in zip(structure.unknown, located.start, strict=False):
            start[coordinate] += frozen(choose(placed, moved - start[coordinate], 0.0))
        equations = held_at(equations, start)
    for coordinate, value in zip(structure.unknown, located.values, strict=False):
        jet[0][coordinate] = value
    jet[0] = choose(placed, jet[0], frozen(equations.geometry.mechanism.reference))
    solution = solve_jets(equations, jet, law)
    if structure.has_spare_rows:
        closed, *derivatives = compatible(equations, solution)
        for holds in derivatives:
            status = choose(ok & not_(holds), Status.INCOMPATIBLE, status)
        status = choose(ok & not_(closed), Status.OUT_OF_REACH, status)
    opening = choose(placed, solution.residual[0], located.opening)
    return solution._replace(residual=[opening, *nan_unless(ok, solution.residual[1:])]), status


def _by_order(good: list[Truth], jet: list[Any]) -> list[Any]:
    return [nan_unless(*pair) for pair in zip(good, jet, strict=True)]


@repeated
def _beyond(ok: Truth, value: Scalar, lower: Scalar, upper: Scalar) -> Truth:
    return ok & ((value < lower) | (value > upper))


def _finite_or_zero(tree: Any) -> Any:
    return choose(all_finite(jax.tree.leaves(tree)), tree, jax.tree.map(lambda _: 0.0, tree))


def motion_of_one(
    question: Question,
    given: Given,
    mechanism: Any,
    starts: Starts,
    point: Any,
    tracked: Any,
    law: Law | None = None,
) -> tuple[Motion, Output | None]:
    """Assemble, unless a `Tracking` row is given; raise the order; and go on to the frames.

    Where loops were solved, also gives each order's natural size, in the unit of `Motion.error`.
    """
    structure, frames = question.structure, question.frames
    equations = equations_of(question, mechanism, _finite_or_zero(point))
    if structure.unknown:
        if tracked:
            located = Tracking.of(structure, tracked).located()
        else:
            located = _locate(equations, starts, point, given)
        solution, status = _closed_jets(equations, _finite_or_zero(starts), given, located, law)
    else:
        finite = _in_range(given, question.dtype)
        status = choose(finite, Status.OK, Status.NOT_FINITE)
        jet = _given_jet(equations, harmless(finite, given))
        for n in range(1, len(jet)):
            jet[n] = law.complete(jet[: n + 1]) if law else jet[n]
        solution = Solution(jet, nan_unless(finite, [0.0] * len(jet)), 1.0, {})
    if law:
        status = choose(equal(status, Status.OK), law.verdict(), status)
    jet, geometry, ok = solution.jet, equations.geometry, equal(status, Status.OK)
    relations.follow(geometry, structure.followers, jet)
    wanted = [frames] if isinstance(frames, int) else frames
    bodies = frame_motions(geometry, jet, wanted, solution.bodies)

    lead = () if isinstance(frames, int) else (len(frames),)
    rows, count = len(jet), len(jet[0])
    precision = solution.precision
    good = [ok & enough for enough in precision.enough] if precision else [ok] * rows
    status = choose(ok & not_(good[-1]), Status.IMPRECISE, status)
    poses, twists = [body.pose.rows() for body in bodies], [body.twist for body in bodies]
    singular = is_singular(status)
    if structure.goal:
        # Only the derivatives are missing, and of order 0 there are none.
        good[0] = good[0] | singular
        status = choose(singular & (rows == 1), Status.OK, status)
    if not precision:
        overflown = not_(all_finite(jax.tree.leaves([own[-1:] for own in twists])))
        status = choose(overflown, Status.NOT_FINITE, status)
    limits = zip(jet[0], mechanism.position_limits, strict=True)
    fields: dict[str, Any] = {
        "coordinates": Output(_by_order(good, jet), (rows, count)),
        "pose": Output(nan_unless(good[0], poses), (*lead, 4, 4)),
        "twist": Output([_by_order(good[1:], own) for own in twists], (*lead, rows - 1, 6)),
        "status": Output(status, (), np.int32),
        "residual": Output(solution.residual, (rows,)),
        "condition": Output(choose(ok, solution.condition, choose(singular, math.inf, math.nan))),
        "beyond_limits": Output(
            [_beyond(good[0], value, *own) for value, own in limits], (count,), bool
        ),
    }
    natural = None
    if precision:
        unit = largest_unit(equations, jet[0])
        fields["_error"], natural = (
            Output(
                _by_order([ok | good[0], *[ok] * (rows - 1)], [x * unit for x in sizes]), (rows,)
            )
            for sizes in (precision.error, precision.natural)
        )
    return Motion(**fields, _active=structure.topology.active), natural


def position_of_one(
    dtype: np.dtype, position: Any, starts: Starts, mechanism: Any
) -> tuple[Values, Scalar]:
    """All coordinates from the active ones, and their `Status`. If it fails, the reference."""
    question = Question(structure_of(mechanism.topology), (), dtype)
    motion: Any = motion_of_one(question, Given([position]), mechanism, starts, None, None)[0]
    status, values = motion.status.values, motion.coordinates.values[0]
    return choose(equal(status, Status.OK), values, frozen(mechanism.reference)), status
