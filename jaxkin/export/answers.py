"""What each exported function gives for one sample, from the engine's functions of one sample.

Each takes what is static, then what is baked in, and then the C function's arguments.
"""

import itertools
import operator
from typing import Any, NamedTuple

import jax

from jaxkin.algebra.norms import all_finite
from jaxkin.dynamics.forward import driven_one
from jaxkin.dynamics.inverse import forces_of_one
from jaxkin.dynamics.tree import Loads, Setting
from jaxkin.kinematics.frames import fields
from jaxkin.kinematics.jacobian import COLUMN_FIELDS
from jaxkin.kinematics.position.starts import Starts
from jaxkin.kinematics.sample import Given, Question, motion_of_one
from jaxkin.kinematics.status import Status
from jaxkin.kinematics.transmission import transmission_of_one
from jaxkin.runtime.program.control import choose, nan_unless, repeat_while
from jaxkin.runtime.program.derivatives import tangents_of
from jaxkin.runtime.program.recording import Scalar

AXES = tuple(COLUMN_FIELDS)


class Baked(NamedTuple):
    """`starts` are those of an inverse without a guess."""

    mechanism: Any
    point: Any
    starts: Any = ()


def _field(field: fields.Field, width: int, pose: Any, twist: Any, extra: Any) -> list[Any]:
    return fields.field_of_one((field, width), pose, twist, extra).values


def _motion(question: Question, given: Given, known: Baked, starts: Starts) -> Any:
    point = known.point if question.structure.goal and given.pose is None else None
    return motion_of_one(question, given, known.mechanism, starts, point, None)[0]


def _of_motion(motion: Any) -> list[Any]:
    return [own.values for own in (motion.coordinates, motion.pose, motion.twist, motion.status)]


def forward(question: Question, known: Baked, q: Any, guess: Any, iterations: Scalar) -> Any:
    return _of_motion(_motion(question, Given(q), known, Starts([guess], iterations)))


def point(known: Baked, pose: Any, twist: Any) -> Any:
    return _field(fields.of_point, 3, pose, twist, known.point)


def inverse(question: Question, known: Baked, *arguments: Any) -> Any:
    """From a pose and a twist jet, or from a point's jet."""
    *target, guess, iterations, guessed = arguments
    first, *others = known.starts
    starts = Starts([choose(guessed > 0.0, guess, first), *others], iterations, guessed)
    motion = _motion(question, Given(*reversed(target)), known, starts)
    return motion.coordinates.values, motion.status.values


def effort(setting: Setting, known: Baked, coordinates: Any, wrench: Any) -> Any:
    # A `Motion` has a status, and its rows are NaN as wholes. A C array may hold anything.
    finite = list(map(all_finite, coordinates))
    jet = list(map(nan_unless, itertools.accumulate(finite, operator.and_), coordinates))
    status = choose(finite[0], Status.OK, Status.NOT_FINITE)
    forces = forces_of_one((setting, False), jet, status, known.mechanism, Loads(wrenches=[wrench]))
    return forces["effort"].values, forces["status"].values


def forward_dynamics(
    static: tuple[Setting, int], known: Baked, state: Any, effort: Any, wrench: Any, *start: Any
) -> Any:
    guess, iterations = start
    starts, loads = Starts([guess], iterations), Loads(wrenches=[wrench])
    return _of_motion(driven_one(static, state, effort, starts, known.mechanism, loads))


def transmission(static: Any, known: Baked, position: Any, guess: Any, iterations: Scalar) -> Any:
    found = transmission_of_one(static, position, Starts([guess], iterations), known.mechanism)
    return [own.values for own in jax.tree.leaves(found)]


class _Columns(NamedTuple):
    """The Jacobian's columns are found in a loop, so that their code is written once.

    Attributes:
        change: 1 for the active coordinate whose turn it is, and 0 for the others.
        found: each new column enters at the end, and pushes the others forward.
    """

    left: Scalar
    change: list[Scalar]
    found: list[list[Scalar]]


def jacobian(
    question: Question, axes: str, known: Baked, q: Any, guess: Any, iterations: Scalar
) -> Any:
    _, (pose,), (rows,), status = forward(question, known, q, guess, iterations)
    twist = [jax.tree.leaves(row) for row in rows]
    moved, count = jax.tree.leaves((pose[:3], twist)), len(q[0])

    def one_more(columns: _Columns) -> _Columns:
        changes = tangents_of(moved, q[0], columns.change)
        column = jax.tree.leaves(_field(COLUMN_FIELDS[axes], 6, pose, twist, changes))
        return _Columns(columns.left - 1, [0.0, *columns.change[:-1]], [*columns.found[1:], column])

    # A loop's first state must hold a symbol. These are pushed out before they are read.
    nothing = [[q[0][0]] * (6 * len(q))] * count
    first = _Columns(float(count), [1.0] + [0.0] * (count - 1), nothing)
    found = repeat_while(lambda columns: columns.left > 0.0, one_more, first).found
    return list(zip(*found, strict=True)), status
