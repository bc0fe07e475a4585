"""The C functions of a mechanism: their arguments, what the header says of them, and their code."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxkin.dynamics.joints import Losses
from jaxkin.dynamics.tree import Setting
from jaxkin.errors import index_of
from jaxkin.export import answers, text
from jaxkin.export.baking import Shape, baked, without_residue
from jaxkin.export.files import Files
from jaxkin.kinematics.inverse import goal_of, starts_without_guess
from jaxkin.kinematics.sample import Question
from jaxkin.kinematics.structure import Goal, structure_of
from jaxkin.kinematics.transmission import driven_joints
from jaxkin.model.mechanism import Mechanism
from jaxkin.runtime.backends.c.source import Array, Body

_AXES = {
    "world": "in the world's axes, with v at the world's origin",
    "local": "in the frame's axes, with v at its origin",
    "world_aligned": "in the world's axes, with v at the frame's origin",
}


class _Argument(NamedTuple):
    """`default` names the table that stands in for a null pointer."""

    name: str
    shape: Shape
    meaning: str
    default: str = ""

    @property
    def array(self) -> Array:
        return Array(self.name, math.prod(self.shape))


class _Signature(NamedTuple):
    """A function that `assembles` takes a guess after its inputs."""

    name: str
    purpose: str
    inputs: Sequence[_Argument]
    results: Sequence[_Argument]
    assembles: bool = True
    has_status: bool = True


class Functions:
    """Each public method adds its function to the files."""

    def __init__(self, files: Files, mechanism: Mechanism, frame: str, point: np.ndarray) -> None:
        self.files, self.mechanism = files, mechanism
        self.frame_index = index_of(frame, mechanism.frames, "frame")
        self.known = answers.Baked(without_residue(mechanism), point)
        self.rows, count = files.order + 1, len(mechanism.coordinates)
        self.q = _Argument("q", (self.rows, len(mechanism.active)), "the active coordinates' jet")
        self.guess = _Argument(
            "guess", (count,), "where to start; NULL for the reference", "reference"
        )
        self.coordinates = _Argument("coordinates", (self.rows, count), "all coordinates' jet")
        self.pose = _Argument("pose", (4, 4), "world from frame")
        self.twist = _Argument("twist", (files.order, 6), "the frame's twist, and its derivatives")
        self.jet = _Argument("jet", (self.rows, 3), "the point's position in the world, and so on")
        self.the_point = f"the point ({', '.join(map(repr, point.tolist()))}) of the frame"
        files.numbers("reference", self.known.mechanism.reference)

    def forward(self) -> None:
        purpose = "The motion of all coordinates and of the frame, as jaxkin.forward."
        signature = _Signature(
            "forward", purpose, [self.q], [self.coordinates, self.pose, self.twist]
        )
        self._add(signature, functools.partial(answers.forward, self._question()))

    def point(self) -> None:
        purpose = f"The motion of {self.the_point}, as Motion.point. What is NaN stays NaN."
        signature = _Signature(
            "point", purpose, [self.pose, self.twist], [self.jet], assembles=False, has_status=False
        )
        self._add(signature, answers.point)

    def inverse(self) -> None:
        purpose = "The coordinates that give the frame a pose and a twist jet, as jaxkin.inverse."
        signature = _Signature("inverse", purpose, [self.pose, self.twist], [self.coordinates])
        self._add_inverse(signature, None)

    def inverse_point(self) -> None:
        purpose = f"The coordinates that give {self.the_point} a jet, as jaxkin.inverse_point."
        signature = _Signature("inverse_point", purpose, [self.jet], [self.coordinates])
        self._add_inverse(signature, self.known.point)

    def jacobian(self, axes: str) -> None:
        index_of(axes, answers.AXES, "axes of the Jacobian")
        purpose = (
            "The matrix J that takes the active rates to the frame's twist, as jaxkin.jacobian: "
            f"{_AXES[axes]}."
        )
        shape = self.rows, 6, len(self.mechanism.active)
        result = _Argument("jacobian", shape, "J, and its time derivatives")
        answer = functools.partial(answers.jacobian, self._question(), axes)
        self._add(_Signature("jacobian", purpose, [self.q], [result]), answer)

    def efforts(self, losses: Losses, *, inverse: bool, forward: bool) -> None:
        """Inverse dynamics, forward dynamics, or both."""
        rows, gravity = self.rows - 2, tuple(self.known.mechanism.gravity.tolist())
        counted = [name for name, wanted in losses._asdict().items() if wanted]
        loads = (
            f"Gravity is {gravity}. Of the model's damping, friction and springs it counts "
            f"{' and '.join(counted) or 'none'}. The wrench is what the surroundings exert on the "
            "frame: the moment about its origin, then the force, in the world's axes."
        )
        wrench = _Argument("wrench", (rows, 6), "its jet; NULL for none", "no_wrench")
        count = len(self.mechanism.active)
        effort = _Argument("effort", (rows, count), "in N m or N, and its time derivatives")
        self.files.numbers(wrench.default, np.zeros(rows * 6))
        setting = Setting(self.files.dialect.dtype, losses, wrench_frames=(self.frame_index,))
        if inverse:
            purpose = (
                "What the drives must give for the coordinates' motion, as "
                f"jaxkin.inverse_dynamics. {loads} Coordinates that are NaN only from some row on "
                "are taken as IMPRECISE, and those that leave a loop open are INCOMPATIBLE."
            )
            signature = _Signature("effort", purpose, [self.coordinates, wrench], [effort], False)
            self._add(signature, functools.partial(answers.effort, setting))
        if forward:
            purpose = (
                f"The motion that the drives' efforts give, as jaxkin.forward_dynamics. {loads}"
            )
            state = _Argument("state", (2, count), "the active coordinates, and their rates")
            results = self.coordinates, self.pose, self.twist
            signature = _Signature("forward_dynamics", purpose, [state, effort, wrench], results)
            static = setting, self.frame_index
            self._add(signature, functools.partial(answers.forward_dynamics, static))

    def transmission(self, joints: str | Sequence[str]) -> None:
        chosen = driven_joints(self.mechanism, joints)
        names = [self.mechanism.coordinates[joint] for joint in chosen]
        remark = "The rows of the transmission's joints, jacobian and effort_map."
        self.files.names("JOINT", remark, names, [""] * len(names))
        purpose = (
            "The maps between the motors and these joints, as jaxkin.transmission. At a dead "
            "point the status is SINGULAR, and effort_map alone is NaN."
        )
        square = (len(chosen),) * 2
        results = [
            _Argument("joints", square[:1], "their values"),
            _Argument(
                "jacobian", square, "joint rates = J motor rates; motor efforts = J^T joint efforts"
            ),
            _Argument(
                "effort_map",
                square,
                "joint efforts = E motor efforts; motor rates = E^T joint rates",
            ),
            _Argument("coordinates", self.guess.shape, "all coordinates, as the next guess"),
        ]
        motors = _Argument("motors", square[:1], "the active coordinates")
        answer = functools.partial(answers.transmission, (chosen, self.files.dialect.dtype))
        self._add(_Signature("transmission", purpose, [motors], results), answer)

    def _question(self, goal: Goal | None = None) -> Question:
        return Question(
            structure_of(self.mechanism.topology, goal), self.frame_index, self.files.dialect.dtype
        )

    def _inputs(self, signature: _Signature) -> list[_Argument]:
        return [*signature.inputs, *[self.guess] * signature.assembles]

    def _head(self, signature: _Signature) -> str:
        real = self.files.dialect.real
        inputs = [f"const {real} *{own.name}" for own in self._inputs(signature)]
        results = [f"{real} *{own.name}" for own in signature.results]
        returned = "int" if signature.has_status else "void"
        return f"{returned} {self.files.prefix}_{signature.name}({', '.join(inputs + results)})"

    def _body(self, signature: _Signature, answer: Callable[..., Any], starts: Any) -> Body:
        files, given = self.files, self._inputs(signature)
        shapes, inputs = [own.shape for own in given], [own.array for own in given]
        results = [own.array for own in signature.results]
        if signature.assembles:
            shapes.append(())
            inputs.append(Array(f"{files.capitals}_MAX_ITERATIONS"))
        if len(starts):
            shapes.append(())
            inputs.append(Array(f"(guess != {files.prefix}_reference)"))
        results += [Array("status")] * signature.has_status
        # Single precision is for small processors. They have no vector instructions for it.
        known = self.known._replace(starts=starts)
        folded = baked(answer, shapes, known, in_lanes=files.dialect.real == "double")
        body = files.source.body(folded, inputs, results)
        defaults = [
            f"if (!{own.name}) {own.name} = {files.prefix}_{own.default};"
            for own in given
            if own.default
        ]
        ending = ["return (int)status;"] * signature.has_status
        return body._replace(lines=defaults + body.lines + ending)

    def _publish(self, signature: _Signature, body: Body) -> None:
        rows = [
            (way, own.name + "".join(f"[{size}]" for size in own.shape), own.meaning)
            for way, group in (("in", self._inputs(signature)), ("out", signature.results))
            for own in group
        ]
        stack = f"It takes at most {body.stack} bytes of stack, {body.work} of them for its arrays."
        remark = text.comment(signature.purpose, text.columns(rows), stack)
        self.files.publish(signature.name, self._head(signature), remark, body.lines, body.stack)

    def _add(self, signature: _Signature, answer: Callable[..., Any], starts: Any = ()) -> None:
        self._publish(signature, self._body(signature, answer, starts))

    def _add_inverse(self, signature: _Signature, point: np.ndarray | None) -> None:
        question = self._question(goal_of(self.mechanism, self.frame_index, point))
        starts = np.asarray(starts_without_guess(question.structure, self.mechanism), np.float64)
        search = (
            " Without a guess it searches for a posture within the limits, and may take "
            f"{2 * len(starts)} times as long."
        )
        signature = signature._replace(purpose=signature.purpose + search * (len(starts) > 1))
        self._add(signature, functools.partial(answers.inverse, question), starts)
