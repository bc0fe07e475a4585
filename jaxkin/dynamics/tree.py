"""The recursive Newton-Euler algorithm on jets: out along the tree, and back, order by order.

The work is linear in the bodies, and quadratic in the order.
"""

import operator
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxkin.algebra.dual import DualVector
from jaxkin.algebra.jets import leibniz
from jaxkin.algebra.least_squares import Row
from jaxkin.algebra.norms import largest
from jaxkin.algebra.vectors import Tensor, Vector
from jaxkin.dynamics.bodies import Part, gyroscopic, inertias_of
from jaxkin.dynamics.joints import Jets, Losses, MovingJoint, extend_fixed
from jaxkin.kinematics.frames.geometry import Geometry
from jaxkin.kinematics.frames.links import Values
from jaxkin.kinematics.status import Tolerances
from jaxkin.model.topology import WORLD
from jaxkin.runtime.program.control import repeated
from jaxkin.runtime.program.recording import Scalar

_product, _add = repeated(operator.matmul), repeated(operator.add)


class Setting(NamedTuple):
    """What is static about a call: also the frames of the payloads, and of the wrenches."""

    dtype: np.dtype
    losses: Losses = Losses()
    payload_frames: tuple[int, ...] = ()
    wrench_frames: tuple[int, ...] = ()


class Loads(NamedTuple):
    """Beside the mechanism's own bodies.

    Attributes:
        wrenches: each a jet of (moment about the frame's origin, force), in world axes.
    """

    payloads: Sequence[Part] = ()
    wrenches: Sequence[Any] = ()


class Push(NamedTuple):
    """The jet of (moment, force) in world axes, at a point in the frame of a joint's body."""

    joint: int
    point: Vector
    jet: Sequence[Sequence[Scalar]]


@repeated
def _less_push(needed: DualVector, axes: Jets, point: Vector, jet: Any) -> DualVector:
    n, turns = len(jet) - 1, list(map(Tensor, *axes))
    moment, force = (
        leibniz(operator.matmul, turns, [Vector(*row[first : first + 3]) for row in jet], n)
        for first in (0, 3)
    )
    return needed - DualVector(force, moment + point.cross(force))


@repeated
def _velocity(axes: Jets, twist: Sequence[DualVector], point: Vector) -> Vector:
    own = [row.at(point) for row in twist]
    return Vector(*(leibniz(Vector.dot, axis, own, len(own) - 1) for axis in axes))


class Tree:
    """The open tree. Give it each order of the motion by `move`, and then ask for the efforts.

    The base is taken to rise against gravity, which gives every body its weight.

    Attributes:
        twists, momenta: by joint, the jets of its body.
        passed: by joint, the jet of the wrench from its parent, in its own frame.
    """

    def __init__(
        self, geometry: Geometry, values: Values, order: int, setting: Setting, loads: Loads
    ) -> None:
        self.geometry, self.topology, self.setting = geometry, geometry.topology, setting
        indices = range(len(self.topology.joints))
        self.joints = [MovingJoint(geometry, index, values, order) for index in indices]
        payloads = list(zip(setting.payload_frames, loads.payloads, strict=True))
        self.inertias = inertias_of(geometry, payloads)
        self.pushes = [
            Push(self.topology.frame_joints[frame], geometry.frame(frame).position, jet)
            for frame, jet in zip(setting.wrench_frames, loads.wrenches, strict=True)
        ]
        self.twists, self.momenta, self.passed = (
            {joint: list[DualVector]() for joint in (WORLD, *indices)} for _ in range(3)
        )
        self._axes: dict[int, Jets] = {}
        self.jet = [values]

    def move(self, derivative: Values, order: int) -> None:
        """Take the coordinates' next derivative, or the last one again."""
        n, self.jet[order:] = order - 1, [derivative]
        rising = -Vector(*self.geometry.mechanism.gravity) if n == 1 else Vector()
        self.twists[WORLD][n:] = [DualVector(dual=rising)]
        for index, joint in enumerate(self.topology.joints):
            twist = self.joints[index].outward(self.jet, self.twists[joint.parent][n])
            self.twists[index][n:] = [twist]
            self.momenta[index][n:] = [_product(self.inertias[index], twist)]

    def efforts(self, pushes: Sequence[Push] = ()) -> Row:
        """The last derivative of every coordinate's effort. Each lower one was asked for before."""
        n, sums = len(self.jet) - 3, {WORLD: DualVector()}
        for index in range(len(self.joints)):
            *lower, last = self.momenta[index]
            sums[index] = _add(gyroscopic(self.twists[index][:-1], lower), last)
        for joint, point, jet in [*self.pushes, *pushes]:
            sums[joint] = _less_push(sums[joint], self._world_axes(joint, n), point, jet[: n + 1])
        # A speed that is no more than the rounding of the others has no sign.
        fastest = largest(map(operator.mul, self.jet[1], self.geometry.per_unit))
        still, efforts = Tolerances.of(self.setting.dtype).rounding * fastest, {}
        for index, (_, _, parent, _) in reversed(list(enumerate(self.topology.joints))):
            joint, wrench = self.joints[index], self.passed[index]
            wrench[n:] = [sums[index]]
            sums[parent] = joint.inward(wrench, sums[parent])
            own = joint.efforts(self.jet, wrench, self.setting.losses, still)
            efforts.update(zip(joint.coordinates, own, strict=True))
        self.passed[WORLD][n:] = [sums[WORLD]]
        return efforts

    def velocity(self, joint: int, point: Vector, n: int) -> Vector:
        """Derivative n of a point's velocity in world axes, which includes the base's rising."""
        return _velocity(self._world_axes(joint, n), self.twists[joint][: n + 1], point)

    def _world_axes(self, joint: int, n: int) -> Jets:
        """The jets of the world's axes, in those of a joint's body, through derivative n."""
        if joint not in self._axes:
            rotation = Tensor()
            for index in self.topology.path(joint):
                rotation = _product(rotation, self.joints[index].pose.rotation)
            self._axes[joint] = [[axis] for axis in rotation.transposed()]
        axes = self._axes[joint]
        while len(axes[0]) <= n:
            extend_fixed(axes, [row.real for row in self.twists[joint]])
        return [jet[: n + 1] for jet in axes]
