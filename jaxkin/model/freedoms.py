"""In how many independent ways several frames move together."""

from collections.abc import Sequence

import numpy as np

from jaxkin.model.topology import Topology


def freedoms_together(topology: Topology, frames: Sequence[int], points: np.ndarray | None) -> int:
    """The rank of several frames' poses, or of a point in each.

    A mechanism that was made under `jit` may have no general poses. All rows count then.
    """
    paths = [topology.path(topology.frame_joints[frame]) for frame in frames]
    ranks = []
    for pose in topology.general_poses:
        blocks = []
        for place, (frame, path) in enumerate(zip(frames, paths, strict=True)):
            own = [c for joint in path for c in topology.joints[joint].coordinates]
            at = pose.frames[frame, :3] @ [*(np.zeros(3) if points is None else points[place]), 1]
            block = np.zeros((6, len(pose.screws)))
            block[:, own] = shifts(at[None], pose.length)[0] @ pose.screws[own].T
            blocks.append(block if points is None else block[3:])
        matrix = np.vstack(blocks)
        sizes = np.linalg.svdvals(np.hstack([matrix * pose.alone, matrix @ pose.shared]))
        ranks.append(int((sizes > pose.tolerance * sizes.max(initial=1.0)).sum()))
    return max(ranks, default=len(frames) * (6 if points is None else 3))


def shifts(points: np.ndarray, length: float) -> np.ndarray:
    """From twists at the world's origin to twists at the points, without a unit."""
    shift = np.tile(np.diag([1, 1, 1, *[1 / length] * 3]), (len(points), 1, 1))
    shift[:, 3:, :3] = np.cross(points[:, None], np.eye(3)) / length
    return shift
