"""One sample, from what is given to its `Motion`: the three stages of the paper's Eq. (8.22).

The functions here get nested lists of scalars where their callers pass arrays.
"""

import math
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxkin.algebra.dual import DualTensor, DualVector
from jaxkin.algebra.norms import all_finite
from jaxkin.algebra.vectors import Vector
from jaxkin.kinematics.closure import relations
from jaxkin.kinematics.closure.equations import End, Equations
from jaxkin.kinematics.frames.geometry import Geometry
from jaxkin.kinematics.frames.links import Values
from jaxkin.kinematics.frames.serial import Body, frame_motions
from jaxkin.kinematics.inputs import Frames
from jaxkin.kinematics.motion import Motion
from jaxkin.kinematics.orders.recurrence import Solution, compatible, solve_jets
from jaxkin.kinematics.position.starts import Located, Starts, Tracking, from_start, locate
from jaxkin.kinematics.rounding.precision import largest_unit
from jaxkin.kinematics.status import Status
from jaxkin.kinematics.structure import Structure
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
    """The jets of the active coordinates, a point's jet, or a twist jet with its pose."""

    jet: Any
    pose: Any = None


_end_of = repeated(End.of)


def equations_of(question: Question, mechanism: Any, point: Any) -> Equations:
    offset = Vector() if point is None else Vector(*point)
    return Equations.of(question.structure, Geometry(mechanism), question.dtype, offset)


def with_target(equations: Equations, given: Given) -> Equations:
    if not equations.structure.goal:
        return equations
    if given.pose is None:
        return equations._replace(target=End([Vector(*row) for row in given.jet], None, []))
    body = Body(DualTensor.from_rows(given.pose), list(map(DualVector.from_row, given.jet)))
    return equations._replace(target=_end_of(body))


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


def _locate(
    equations: Equations, starts: Starts, point: Any, given: Given, last: Tracking | None = None
) -> Located:
    usable = all_finite(jax.tree.leaves(given)) & all_finite(
        jax.tree.leaves((starts.values, point))
    )
    values = _given_jet(equations, given)[0]
    return locate(with_target(equations, given), starts, values, usable, last)


def track_one(
    question: Question, row: Any, given: Given, mechanism: Any, starts: Starts, point: Any
) -> tuple[Output, Output]:
    """From a trajectory's `Tracking` row to the next: once to go on with, and once to keep."""
    last = Tracking.of(row)
    found = _locate(equations_of(question, mechanism, point), starts, point, given, last)
    arrived = Tracking(found.values, found.start, found.status, 1.0)
    now = choose(equal(found.status, Status.OK), arrived, last._replace(status=found.status))
    return now.row(), now.row()


def _closed_jets(
    equations: Equations, starts: Starts, given: Given, located: Located | Tracking
) -> tuple[Solution, Scalar]:
    """A failed sample is computed at rest in the reference, so that its derivatives stay finite."""
    structure, status = equations.structure, located.status
    ok = equal(status, Status.OK)
    given = harmless(ok, given)
    equations, jet = with_target(equations, given), _given_jet(equations, given)
    if structure.goal:
        equations = from_start(equations, starts, located.start)
        jet[0] = list(equations.start)
    for coordinate, value in zip(structure.unknown, located.values, strict=False):
        jet[0][coordinate] = value
    jet[0] = choose(ok, jet[0], frozen(equations.geometry.mechanism.reference))
    solution = solve_jets(equations, jet)
    if structure.has_spare_rows:
        closed, *derivatives = compatible(equations, solution)
        for holds in derivatives:
            status = choose(ok & not_(holds), Status.INCOMPATIBLE, status)
        status = choose(ok & not_(closed), Status.OUT_OF_REACH, status)
    return solution._replace(residual=nan_unless(ok, solution.residual)), status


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
) -> tuple[Motion, Output | None]:
    """Assemble, unless a `Tracking` row is given; raise the order; and go on to the frames.

    Where loops were solved, also gives each order's natural size, in the unit of `Motion.error`.
    """
    structure, frames = question.structure, question.frames
    equations = equations_of(question, mechanism, _finite_or_zero(point))
    if structure.unknown:
        located = Tracking.of(tracked) if tracked else _locate(equations, starts, point, given)
        solution, status = _closed_jets(equations, _finite_or_zero(starts), given, located)
    else:
        finite = all_finite(jax.tree.leaves(given))
        status = choose(finite, Status.OK, Status.NOT_FINITE)
        jet = _given_jet(equations, harmless(finite, given))
        solution = Solution(jet, nan_unless(finite, [0.0] * len(jet)), 1.0, {})
    jet, geometry, ok = solution.jet, equations.geometry, equal(status, Status.OK)
    coefficients = relations.coefficients_of(geometry)
    for terms in structure.followers:
        relations.follow(relations.relation_of(terms, coefficients), jet)
    wanted = [frames] if isinstance(frames, int) else frames
    bodies = frame_motions(geometry, jet, wanted, solution.bodies)

    lead = () if isinstance(frames, int) else (len(frames),)
    rows, count = len(jet), len(jet[0])
    precision = solution.precision
    good = [ok & enough for enough in precision.enough] if precision else [ok] * rows
    status = choose(ok & not_(good[-1]), Status.IMPRECISE, status)
    poses, twists = [body.pose.rows() for body in bodies], [body.twist for body in bodies]
    singular = equal(status, Status.SINGULAR) | equal(status, Status.RANK_LOSS)
    limits = zip(jet[0], mechanism.position_limits, strict=True)
    fields: dict[str, Any] = {
        "coordinates": Output(_by_order(good, jet), (rows, count)),
        "pose": Output(nan_unless(good[0], poses), (*lead, 4, 4)),
        "twist": Output([_by_order(good[1:], own) for own in twists], (*lead, rows - 1, 6)),
        "status": Output(status, (), np.int32),
        "residual": Output(solution.residual, (rows,)),
        "condition": Output(choose(ok, solution.condition, choose(singular, math.inf, math.nan))),
        "beyond_limits": Output(
            [_beyond(ok, value, *own) for value, own in limits], (count,), bool
        ),
    }
    natural = None
    if precision:
        unit = largest_unit(equations, jet[0])
        fields["_error"], natural = (
            Output(nan_unless(ok, [size * unit for size in sizes]), (rows,))
            for sizes in (precision.error, precision.natural)
        )
    return Motion(**fields, _active=structure.topology.active), natural
