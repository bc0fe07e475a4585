"""The recursive Newton-Euler algorithm on jets: out along the tree, and back, order by order.

The work is linear in the bodies, and quadratic in the order.
"""

import functools
import operator
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxkin.algebra.dual import DualVector
from jaxkin.algebra.jets import leibniz
from jaxkin.algebra.least_squares import Row
from jaxkin.algebra.norms import largest
from jaxkin.algebra.vectors import Tensor, Vector
from jaxkin.dynamics.bodies import Part, inertias_of
from jaxkin.dynamics.joints import (
    Jets,
    Losses,
    Properties,
    extended,
    inward,
    outward,
    placed,
    prepared,
)
from jaxkin.kinematics.frames.geometry import Geometry
from jaxkin.kinematics.frames.links import Values, links_of, screws
from jaxkin.kinematics.frames.serial import compose_poses
from jaxkin.kinematics.status import Tolerances
from jaxkin.model.topology import WORLD, Joint
from jaxkin.runtime.program.control import repeated
from jaxkin.runtime.program.recording import Scalar

_extended = repeated(extended)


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
        passed: by joint, the jet of the wrench from its parent, in its own frame.
    """

    def __init__(
        self, geometry: Geometry, values: Values, order: int, setting: Setting, loads: Loads
    ) -> None:
        self.geometry, self.topology, self.setting = geometry, geometry.topology, setting
        self.jet, indices = [values], range(len(self.topology.joints))
        payloads = list(zip(setting.payload_frames, loads.payloads, strict=True))
        links, inertias = links_of(geometry, indices, [values]), inertias_of(geometry, payloads)
        self.bodies = [placed(links[i], screws(geometry, i), inertias[i], order) for i in indices]
        self.pushes = [
            Push(self.topology.frame_joints[frame], geometry.frame(frame).position, jet)
            for frame, jet in zip(setting.wrench_frames, loads.wrenches, strict=True)
        ]
        self.passed: dict[int, list[DualVector]] = {joint: [] for joint in (WORLD, *indices)}
        self._axes: dict[int, Jets] = {}

    def move(self, derivative: Values, order: int) -> None:
        """Take the coordinates' next derivative, or another value for the last one."""
        is_new = order == len(self.jet)
        self.jet[order:] = [derivative]
        for index, joint in enumerate(self.topology.joints):
            body, rates = self.bodies[index], [jet[1:] for jet in self._jets(joint)]
            if is_new and order > 1:
                body = prepared(body, [jet[:-1] for jet in rates])
            self.bodies[index] = outward(body, rates, self._twist(joint.parent)[-1])

    def efforts(self, pushes: Sequence[Push] = ()) -> Row:
        """The last derivative of every coordinate's effort. Each lower one was asked for before."""
        n, properties, efforts = len(self.jet) - 3, self._properties(), dict[int, Scalar]()
        sums = {WORLD: DualVector()} | {i: body.gyroscopic for i, body in enumerate(self.bodies)}
        for index, point, jet in [*self.pushes, *pushes]:
            sums[index] = _less_push(sums[index], self._world_axes(index, n), point, jet[: n + 1])
        for index, joint in reversed(list(enumerate(self.topology.joints))):
            own, lower = [properties[c] for c in joint.coordinates], self.passed[index][:n]
            wrench, sums[joint.parent], found = inward(
                self.bodies[index], self._jets(joint), own, lower, sums[index], sums[joint.parent]
            )
            self.passed[index] = [*lower, wrench]
            efforts.update(zip(joint.coordinates, found, strict=True))
        self.passed[WORLD][n:] = [sums[WORLD]]
        return efforts

    def velocity(self, joint: int, point: Vector, n: int) -> Vector:
        """Derivative n of a point's velocity in world axes, which includes the base's rising."""
        return _velocity(self._world_axes(joint, n), self._twist(joint)[: n + 1], point)

    def _jets(self, joint: Joint) -> Jets:
        return [[row[coordinate] for row in self.jet] for coordinate in joint.coordinates]

    def _twist(self, joint: int) -> list[DualVector]:
        if joint != WORLD:
            return self.bodies[joint].twist
        rising = DualVector(dual=-Vector(*self.geometry.mechanism.gravity))
        return [rising if n == 1 else DualVector() for n in range(len(self.jet) - 1)]

    def _properties(self) -> list[Properties]:
        mechanism, geometry = self.geometry.mechanism, self.geometry
        losses = mechanism.damping, mechanism.friction, mechanism.stiffness
        pairs = zip(losses, self.setting.losses, strict=True)
        counted = [own if wanted else [0.0] * len(own) for own, wanted in pairs]
        # A speed that is no more than the rounding of the others has no sign.
        fastest = largest(map(operator.mul, self.jet[1], geometry.per_unit))
        still = Tolerances.of(self.setting.dtype).rounding * fastest
        stills = [still * unit for unit in geometry.units]
        return list(
            map(Properties, mechanism.rotor_inertia, *counted, mechanism.spring_rest, stills)
        )

    def _world_axes(self, joint: int, n: int) -> Jets:
        """The jets of the world's axes, in those of a joint's body, through derivative n."""
        if joint not in self._axes:
            turns = (self.bodies[index].pose.rotation for index in self.topology.path(joint))
            rotation = functools.reduce(compose_poses, turns, Tensor())
            self._axes[joint] = [[axis] for axis in rotation.transposed()]
        while len((axes := self._axes[joint])[0]) <= n:
            angular = [row.real for row in self._twist(joint)[: len(axes[0])]]
            self._axes[joint] = _extended(axes, angular)
        return [jet[: n + 1] for jet in axes]
