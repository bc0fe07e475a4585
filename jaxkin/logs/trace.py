"""What a frame went through along a log of any length."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxkin.dynamics.inverse import inverse_dynamics
from jaxkin.errors import index_of
from jaxkin.kinematics.forward import track
from jaxkin.logs.log import Log
from jaxkin.logs.progress import progress_bar
from jaxkin.model.mechanism import Mechanism

CHUNK_ROWS = 512
"""Every log goes through the engine in chunks of this one shape, so one program serves them all."""


class Trace(NamedTuple):
    """A frame's motion at each row of a log, in world axes. Failed rows are NaN.

    Attributes:
        point: the position of the chosen point, and its derivatives.
        quaternion: world from frame, as (w, x, y, z), without jumps of sign.
        angular: the angular velocity and its derivatives.
        coordinates: the jets of the coordinates with the indices `kept`.
        status: a `Status` for each row; 0 is success. An imprecise row keeps its lower orders.
        effort: the jets of the active coordinates' efforts, if they were asked for.
    """

    log: Log
    frame: str
    point: Float[np.ndarray, "rows orders 3"]
    quaternion: Float[np.ndarray, "rows 4"]
    angular: Float[np.ndarray, "rows orders-1 3"]
    coordinates: Float[np.ndarray, "rows orders kept"]
    kept: tuple[int, ...]
    status: Int[np.ndarray, " rows"]
    effort: Float[np.ndarray, "rows orders-2 active"] | None = None

    @property
    def order(self) -> int:
        return self.point.shape[1] - 1


def unit_of(order: int, base: str) -> str:
    """`m`, `m/s`, `m/s²`, ... for the base unit `m`."""
    power = str(order).translate(str.maketrans("0123456789", "⁰¹²³⁴⁵⁶⁷⁸⁹"))
    return base + ("" if order == 0 else "/s" if order == 1 else f"/s{power}")


def without_influence(mechanism: Mechanism, frame: str) -> list[str]:
    """The active coordinates that cannot move a frame, as a gripper's cannot move the wrist."""
    topology = mechanism.topology

    def coordinates(joints: Sequence[int]) -> set[int]:
        return {index for joint in joints for index in topology.joints[joint].coordinates}

    carrier = topology.frame_joints[index_of(frame, topology.frames, "frame")]
    moving = coordinates(topology.path(carrier))
    ties = [coordinates(sum(topology.branches(closure), ())) for closure in topology.closures]
    ties += [{index for index, power in tie.terms if power} for tie in topology.couplings]
    while reached := [tie for tie in ties if tie & moving and not tie <= moving]:
        moving = moving.union(*reached)
    return [topology.coordinates[index] for index in topology.active if index not in moving]


def follow(
    mechanism: Mechanism,
    log: Log,
    frame: str,
    point: Sequence[float] = (0.0, 0.0, 0.0),
    *,
    kept: Sequence[int] = (),
    efforts: Mapping[str, Any] | None = None,
    progress: bool = False,
) -> Trace:
    """Track a log chunk by chunk, each continuing from the last assembled row of those before.

    `efforts` are the options of `inverse_dynamics`, if that is wanted.
    """
    from scipy.spatial.transform import Rotation

    rows, orders, _ = log.jets.shape
    trace = Trace(
        log,
        frame,
        point=np.empty((rows, orders, 3)),
        quaternion=np.full((rows, 4), np.nan),
        angular=np.empty((rows, orders - 1, 3)),
        coordinates=np.empty((rows, orders, len(kept))),
        kept=tuple(kept),
        status=np.empty(rows, int),
        effort=None if efforts is None else np.empty_like(log.jets[:, 2:]),
    )
    guess, offset = np.asarray(mechanism.reference), np.asarray(point, float)
    with progress_bar("kinematics", rows, progress) as bar:
        for start in range(0, rows, CHUNK_ROWS):
            chunk = slice(start, min(start + CHUNK_ROWS, rows))
            count = chunk.stop - start
            jets = np.pad(log.jets[chunk], ((0, CHUNK_ROWS - count), (0, 0), (0, 0)), mode="edge")
            motion = track(mechanism, jets, frame, guess)
            results = motion.point(offset), motion.pose, motion.twist, motion.coordinates
            field, pose, twist, coordinates = (np.asarray(part)[:count] for part in results)
            status = motion.status
            if trace.effort is not None:
                forces = inverse_dynamics(mechanism, motion, **efforts or {})
                trace.effort[chunk], status = np.asarray(forces.effort)[:count], forces.status
            trace.point[chunk], trace.angular[chunk] = field, twist[..., :3]
            trace.status[chunk] = np.asarray(status)[:count]
            trace.coordinates[chunk] = coordinates[..., list(kept)]
            if len(good := np.flatnonzero(np.isfinite(field[:, 0, 0]))):
                guess = coordinates[good[-1], 0]
                scalar_last = Rotation.from_matrix(pose[good, :3, :3]).as_quat(canonical=True)
                trace.quaternion[start + good] = np.roll(scalar_last, 1, axis=1)
            bar.update(count)
    good = np.flatnonzero(np.isfinite(trace.quaternion[:, 0]))
    agreement = np.einsum("ij,ij->i", trace.quaternion[good[1:]], trace.quaternion[good[:-1]])
    trace.quaternion[good[1:]] *= np.cumprod(np.where(agreement < 0, -1.0, 1.0))[:, None]
    return trace
