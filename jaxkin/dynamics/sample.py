"""The efforts of one sample: out along the tree for the bodies' wrenches, and back for their sums.

The work is linear in the bodies, and quadratic in the order.
"""

import operator
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxkin.algebra.dual import DualTensor, DualVector
from jaxkin.algebra.jets import point_jet
from jaxkin.algebra.least_squares import Row
from jaxkin.algebra.norms import all_finite
from jaxkin.algebra.vectors import Tensor, Vector
from jaxkin.dynamics.bodies import Inertia, about_origin, needed_wrench, with_part
from jaxkin.dynamics.joints import LoadedJoint, Losses
from jaxkin.dynamics.loops import ClosureForces
from jaxkin.kinematics.closure.equations import Equations
from jaxkin.kinematics.frames.geometry import Geometry
from jaxkin.kinematics.frames.links import Values, links_of
from jaxkin.kinematics.frames.serial import Body, toward_tip
from jaxkin.kinematics.rounding.precision import precision_of
from jaxkin.kinematics.status import Status, Tolerances
from jaxkin.kinematics.structure import whole_structure
from jaxkin.model.topology import WORLD
from jaxkin.runtime.binding.samples import Output
from jaxkin.runtime.program.control import choose, nan_unless, repeated
from jaxkin.runtime.program.recording import Scalar, Truth
from jaxkin.runtime.program.scalars import equal, frozen, harmless

_add = repeated(operator.add)


class Setting(NamedTuple):
    """What is static about a call: also the frames of the payloads, and of the wrenches."""

    dtype: np.dtype
    losses: Losses = Losses()
    payload_frames: tuple[int, ...] = ()
    wrench_frames: tuple[int, ...] = ()


class Loads(NamedTuple):
    """Beside the mechanism's own bodies.

    Attributes:
        payloads: each as its mass, its centre and its inertia.
        wrenches: each a jet of (moment about the frame's origin, force), in world axes.
    """

    payloads: Sequence[Any] = ()
    wrenches: Sequence[Any] = ()


def _inertias(geometry: Geometry, setting: Setting, loads: Loads) -> dict[int, Inertia]:
    """By joint. Every frame counts, so that a mass that is zero still has a gradient."""
    mechanism = geometry.mechanism
    inertias: dict[int, Inertia] = {}
    own = enumerate(zip(mechanism.mass, mechanism.center, mechanism.inertia, strict=True))
    for frame, (mass, center, rows) in [
        *own,
        *zip(setting.payload_frames, loads.payloads, strict=True),
    ]:
        if (joint := geometry.topology.frame_joints[frame]) != WORLD:
            part = mass, Vector(*center), Tensor(*(Vector(*row) for row in rows))
            inertias[joint] = with_part(
                inertias.get(joint, Inertia()), geometry.frame(frame), *part
            )
    return inertias


@repeated
def _against_external(
    body: Body, place: Vector, jet: Sequence[Sequence[Scalar]]
) -> list[DualVector]:
    points = point_jet(body.twist, body.pose @ place)
    forces = [Vector(*row[3:]) for row in jet]
    return [-about_origin(points, forces, Vector(*row[:3]), n) for n, row in enumerate(jet)]


class _Tree:
    """The open tree in motion.

    Attributes:
        needed: for each joint, the jet of the wrench that its own body needs.
        passed: that of the wrench from its parent, through the orders that are done.
    """

    def __init__(
        self, geometry: Geometry, jet: Sequence[Values], setting: Setting, loads: Loads
    ) -> None:
        self.topology = topology = geometry.topology
        indices, rows = range(len(topology.joints)), len(jet) - 2
        self.bodies = {WORLD: Body(DualTensor(), [DualVector()] * (len(jet) - 1))}
        self.joints = []
        for index, link in zip(indices, links_of(geometry, indices, jet), strict=True):
            self.bodies[index], lines = toward_tip(self.bodies[topology.joints[index].parent], link)
            self.joints.append(LoadedJoint(geometry, index, lines, jet, setting.losses))
        self.needed = {joint: [DualVector()] * rows for joint in self.bodies}
        gravity = Vector(*geometry.mechanism.gravity)
        for joint, inertia in _inertias(geometry, setting, loads).items():
            self.needed[joint] = needed_wrench(self.bodies[joint], inertia, gravity)
        for frame, wrench in zip(setting.wrench_frames, loads.wrenches, strict=True):
            joint = topology.frame_joints[frame]
            extra = _against_external(self.bodies[joint], geometry.frame(frame).position, wrench)
            self.needed[joint] = list(map(_add, self.needed[joint], extra))
        self.passed: dict[int, list[DualVector]] = {joint: [] for joint in self.bodies}

    def efforts(self, n: int, closures: ClosureForces | None) -> Row:
        """Derivative n of every coordinate's effort. The lower ones must have been asked for."""
        sums = {joint: jet[n] for joint, jet in self.needed.items()}
        efforts: Row = {}
        for joint, wrench in closures.wrenches() if closures else ():
            sums[joint] = _add(sums[joint], -wrench)
        for index, joint in reversed(list(enumerate(self.topology.joints))):
            sums[joint.parent] = _add(sums[joint.parent], sums[index])
            self.passed[index][n:] = [sums[index]]
            own = self.joints[index].efforts(self.passed[index])
            efforts.update(zip(joint.coordinates, own, strict=True))
        self.passed[WORLD][n:] = [sums[WORLD]]
        for coordinate, effort in closures.efforts() if closures else ():
            efforts[coordinate] = efforts[coordinate] - effort
        return efforts


def _verdict(closures: ClosureForces, jet: Sequence[Values]) -> tuple[Truth, list[Truth]]:
    """Whether the actuators can hold the mechanism here, and whether each order keeps digits.

    An effort divides by Hₚ as a velocity does. A motion from `inverse` was never tested for that.
    """
    block = closures.block
    regular = block.condition(1) < Tolerances.of(block.equations.dtype).condition
    return regular, precision_of(block, jet[:-1]).enough[1:]


def forces_of_one(
    setting: Setting, jet: Any, status: Scalar, mechanism: Any, loads: Loads
) -> dict[str, Output]:
    """The fields of `Forces`, from the jet of all coordinates and the `Status` of their motion."""
    geometry, structure = Geometry(mechanism), whole_structure(mechanism.topology)
    finite = all_finite(jax.tree.leaves((loads, mechanism.gravity)))
    known = [equal(row[0], row[0]) & finite for row in jet]
    loads = choose(finite, loads, jax.tree.map(lambda _: 0.0, loads))
    jet = [
        choose(known[0], jet[0], frozen(mechanism.reference)),
        *map(harmless, known[1:], jet[1:]),
    ]
    tree, closures, regular, good = _Tree(geometry, jet, setting, loads), None, True, known[2:]
    if structure.unknown:
        equations = Equations.of(structure, geometry, setting.dtype)
        closures = ClosureForces(equations, jet, tree.bodies)
        regular, enough = _verdict(closures, jet)
        good = [own & regular & digits for own, digits in zip(good, enough, strict=True)]

    efforts = []
    for n in range(len(good)):
        if closures:
            closures.open_order()
            closures.carry(tree.efforts(n, closures))
        found = tree.efforts(n, closures)
        efforts.append([found[coordinate] for coordinate in structure.topology.active])
    in_rows = closures.jet if closures else [[0.0] * structure.rows] * len(good)
    base = [[*-wrench.dual, *-wrench.real] for wrench in tree.passed[WORLD]]

    failed = choose(finite, choose(regular, Status.IMPRECISE, Status.SINGULAR), Status.NOT_FINITE)
    solved = equal(status, Status.OK) | equal(status, Status.IMPRECISE)
    status = choose(solved, choose(good[-1], Status.OK, failed), status)
    jets = {"effort": efforts, "base": base, "closure": in_rows}
    return {
        name: Output(list(map(nan_unless, good, rows)), (len(good), len(rows[0])))
        for name, rows in jets.items()
    } | {"status": Output(status, (), np.int32)}
