"""Poses and twist jets of open chains and trees.

The twist of a chain is W = Σᵢ Kᵢ θ̂ᵢ' ẑ, Eq. (4.7), with the ordered prefix Kᵢ = C₁ Q₁ ⋯ Cᵢ Qᵢ. The
recurrence of Eq. (4.4) differentiates Kᵢ factor by factor. Nested from the tip, it acts on dual
vectors alone:

    W⁽ⁿ⁾ ← C Q (Σᵣ C(n, r) ℬᵣ W⁽ⁿ⁻ʳ⁾ + θ̂⁽ⁿ⁺¹⁾ ẑ)

That gives the last body alone. For several, Eq. (4.8) is summed from the base.
"""

import operator
from collections.abc import Iterable, Mapping, Sequence

from jaxkin.algebra.bell import bell_product
from jaxkin.algebra.dual import Dual, DualTensor, DualVector
from jaxkin.algebra.jets import product_jet, transported
from jaxkin.algebra.rotations import angular_velocity_jet, quaternion_jet, rotation_jet
from jaxkin.algebra.vectors import Tensor, Vector, pytree
from jaxkin.kinematics.frames.geometry import Geometry
from jaxkin.kinematics.frames.links import Link, Values, links_of
from jaxkin.model.topology import WORLD
from jaxkin.runtime.program.control import repeated


@pytree
class Body:
    """A frame's pose, and the jet of its twist."""

    pose: DualTensor
    twist: list[DualVector]


def _through_ball(body: Body, rotation_vector: Sequence[Vector]) -> Body:
    quaternion = quaternion_jet(rotation_vector)
    rotation = rotation_jet(*quaternion)
    real = product_jet(operator.matmul, rotation, [row.real for row in body.twist])
    dual = product_jet(operator.matmul, rotation, [row.dual for row in body.twist])
    real = list(map(operator.add, real, angular_velocity_jet(*quaternion)))
    return Body(DualTensor(rotation[0]) @ body.pose, list(map(DualVector, real, dual)))


@repeated
def _toward_base(body: Body, link: Link) -> Body:
    """The motion of a chain's tip, seen from one joint nearer to the base."""
    if link.ball is not None:
        body = _through_ball(body, link.ball)
    block, rates = link.block(), link.rates
    twist = [
        block @ (row + DualVector.of(Dual(), Dual(), rate))
        for row, rate in zip(bell_product(rates, body.twist), rates, strict=True)
    ]
    return Body(block @ body.pose, twist)


@repeated
def _toward_tip(parent: Body, link: Link) -> Body:
    """Add a joint's share to its parent's twist: its rates times its transported axes."""
    pose, twist = parent.pose @ link.block(), parent.twist
    shares: list[tuple[DualVector, Sequence]] = [(pose.axes()[2], link.rates)]
    if link.ball is not None:
        quaternion = quaternion_jet(link.ball)
        rates = zip(*angular_velocity_jet(*quaternion), strict=True)
        shares = list(zip(pose.axes(), rates, strict=False))
        pose = pose @ DualTensor(rotation_jet(*quaternion)[0])
    for axis, own in shares:
        lines = transported(parent.twist, axis, len(twist))
        share = product_jet(lambda rate, line: line * rate, own, lines)
        twist = list(map(operator.add, twist, share))
    return Body(pose, twist)


@repeated
def _from_two_axes(pose: DualTensor) -> DualTensor:
    """The same pose. Its z axis is then never read, and so is not carried along the chain."""
    x, y, _ = pose.rotation
    return DualTensor(Tensor(x, y, x.cross(y)), pose.position)


compose_poses = repeated(operator.matmul)


def joint_motions(
    geometry: Geometry, jet: Sequence[Values], tips: Iterable[int], known: Mapping[int, Body]
) -> dict[int, Body]:
    """By joint, the motions in the world of all bodies from the base to those of `tips`.

    `known` has the motions of some joints' bodies, and with each those of the joints that carry it.
    """
    topology = geometry.topology
    joints = [joint for joint in topology.leading_to(tips) if joint not in known]
    bodies = {WORLD: Body(DualTensor(), [DualVector()] * (len(jet) - 1)), **known}
    for joint, link in zip(joints, links_of(geometry, joints, jet), strict=True):
        bodies[joint] = _toward_tip(bodies[topology.joints[joint].parent], link)
    return bodies


def frame_motions(
    geometry: Geometry, jet: Sequence[Values], frames: Sequence[int], known: Mapping[int, Body]
) -> list[Body]:
    """The frames' poses and twist jets in the world. `known` is as for `joint_motions`."""
    topology = geometry.topology
    carriers = [topology.frame_joints[frame] for frame in frames]
    if len(frames) == 1 and carriers[0] not in known:
        tip = Body(geometry.frame(frames[0]), [DualVector()] * (len(jet) - 1))
        for link in reversed(links_of(geometry, topology.leading_to(carriers), jet)):
            tip = _toward_base(tip, link)
        return [Body(_from_two_axes(tip.pose), tip.twist)]
    bodies = joint_motions(geometry, jet, carriers, known)
    return [
        Body(compose_poses(bodies[joint].pose, geometry.frame(frame)), bodies[joint].twist)
        for frame, joint in zip(frames, carriers, strict=True)
    ]
