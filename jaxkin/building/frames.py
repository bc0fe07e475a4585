"""In how many independent ways each frame moves."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from jaxkin.building.equations import null_space
from jaxkin.building.mobility import Freedoms
from jaxkin.building.tree import Tree, homogeneous
from jaxkin.model.freedoms import shifts
from jaxkin.model.mechanism import Mechanism
from jaxkin.model.topology import FrameFreedom, GeneralPose, Topology

_GENERAL_POINT = np.array([0.37, 0.59, 0.71])


def with_frame_freedoms(
    topology: Topology, mechanism: Mechanism, parts: Sequence[Freedoms]
) -> Topology:
    """The ranks at general poses: the reference may be singular for a frame, as a straight arm."""
    tree = Tree(mechanism, range(len(topology.joints)))
    poses = tuple(_general_pose(mechanism, tree, parts, trial) for trial in range(3))
    ranks = np.max([_ranks(topology, tree, pose) for pose in poses], axis=0)
    freedoms = tuple(FrameFreedom(*row) for row in ranks.tolist())
    return dataclasses.replace(topology, frame_freedoms=freedoms, general_poses=poses)


def _general_pose(
    mechanism: Mechanism, tree: Tree, parts: Sequence[Freedoms], trial: int
) -> GeneralPose:
    topology, length = mechanism.topology, float(mechanism.length_scale)
    units = np.where(topology.slides, length, 1.0)
    random = np.random.default_rng(trial)
    values = np.asarray(mechanism.reference) + random.uniform(-1, 1, len(units)) * units
    rates = np.zeros((len(units), sum(part.needed for part in parts)))
    alone = np.ones(len(units), bool)
    column = 0
    for part in parts:
        system, sample = part.system, part.samples[trial % len(part.samples)]
        basis = null_space(part.matrix(sample), part.needed)
        if system.is_linear:
            sample = sample + basis @ random.uniform(-1, 1, part.needed) * system.units
        values[system.coordinates], alone[system.coordinates] = sample, False
        rates[system.coordinates, column : column + part.needed] = basis * system.units[:, None]
        column += part.needed
    bodies = tree.bodies(values)
    mountings = homogeneous(mechanism.frame_position, mechanism.frame_quaternion)
    frames = bodies[list(topology.frame_joints)] @ mountings
    tolerance = 1e-4 if topology.closures else 2e-5
    return GeneralPose(tree.screws(values, bodies), frames, units * alone, rates, length, tolerance)


def _ranks(topology: Topology, tree: Tree, pose: GeneralPose) -> np.ndarray:
    # The Gram matrix of a body's twists is 6 x 6 however many joints carry it. Coordinates in no
    # equation add to it one by one, and the others through the motions that they share.
    grams = np.zeros((len(topology.joints) + 1, 6, 6))
    single = pose.screws * pose.alone[:, None]
    np.add.at(grams, tree.owners, single[:, :, None] * single[:, None])
    shared = np.zeros((len(grams), 6, pose.shared.shape[1]))
    for place, joint in enumerate(topology.joints):
        own = slice(joint.coordinates.start, joint.coordinates.stop)
        grams[place] += grams[joint.parent]
        shared[place] = shared[joint.parent] + pose.screws[own].T @ pose.shared[own]
    grams = (grams + shared @ shared.swapaxes(1, 2))[list(topology.frame_joints)]

    def seen_at(points: np.ndarray) -> np.ndarray:
        shift = shifts(points, pose.length)
        return shift @ grams @ shift.swapaxes(1, 2)

    at_origin = seen_at(pose.frames[:, :3, 3])
    at_point = seen_at(pose.frames[:, :3] @ np.append(_GENERAL_POINT * pose.length, 1))
    most = np.linalg.eigvalsh(at_origin).max(axis=1, keepdims=True, initial=1.0)
    blocks = (at_origin, at_origin[:, 3:, 3:], at_point[:, 3:, 3:])
    counted = (np.linalg.eigvalsh(block) > pose.tolerance**2 * most for block in blocks)
    return np.stack([own.sum(axis=1) for own in counted], axis=1)
