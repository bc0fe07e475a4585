"""Waypoints as the user gives them, and the active coordinates that reach them."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxkin.algebra.rotations import RIGID
from jaxkin.errors import JaxkinError, listing
from jaxkin.kinematics.inverse import inverse, inverse_point
from jaxkin.kinematics.jacobian import jacobian
from jaxkin.kinematics.motion import Motion
from jaxkin.kinematics.status import REASONS, Status
from jaxkin.model.mechanism import Mechanism
from jaxkin.planning.problem import active_units
from jaxkin.runtime.binding.host import Numbers, is_traced, namespace

# An arm counts as singular, in a message, below this ratio of its Jacobian's singular values.
NEARLY_SINGULAR = 0.02
# A joint is named as part of a singularity from this share of the motion that moves nothing.
INVOLVED = 0.3


class Space(eqx.Module):
    """What waypoints are: active coordinates or, with a frame, its poses or places of its point.

    The `point` is None if it is the frame's origin.
    """

    mechanism: Mechanism
    frame: str | None = eqx.field(static=True)
    point: Any
    guess: Any

    @property
    def shapes(self) -> list[tuple[int, ...]]:
        """The shapes that one waypoint may have."""
        return [(len(self.mechanism.active),)] if self.frame is None else [(3,), (4, 4)]

    @property
    def start(self) -> Float[Array, " coordinates"]:
        return self.mechanism.reference if self.guess is None else self.guess

    def batch_axes(self, targets: Numbers) -> int:
        return targets.ndim - (3 if self.frame is not None and targets.shape[-1] == 4 else 2)

    def checked(self, targets: Numbers) -> Numbers:
        """Refuse a `point` that these targets would ignore. Poses become the nearest rigid ones.

        One that is not near is refused, or is NaN if it is traced.
        """
        posed = self.frame is not None and targets.shape[-1] == 4
        if (posed or self.frame is None) and not (self.point is None or is_traced(self.point)):
            raise JaxkinError(
                "`point` is for waypoints that are places of a `frame`, not poses or coordinates"
            )
        if not posed:
            return targets
        xp, turns, last = namespace(targets), targets[..., :3, :3], np.eye(4)[3:]

        def product(left: Numbers, right: Numbers) -> Numbers:
            return (left[..., None] * right[..., None, :, :]).sum(axis=-2)

        rigid = xp.all(abs(product(turns, turns.mT) - np.eye(3)) < RIGID, axis=(-2, -1))
        rigid &= xp.all(abs(targets[..., 3:, :] - last) < RIGID, axis=(-2, -1))
        rigid &= (xp.cross(turns[..., 0], turns[..., 1]) * turns[..., 2]).sum(axis=-1) > 0
        if xp is np and not rigid.all():
            raise JaxkinError(
                f"the pose at index {np.argwhere(~rigid)[0].tolist()} must be a rotation and "
                "a shift, with the last row (0, 0, 0, 1)"
            )
        # Each of Newton and Schulz's steps toward the polar factor squares the error.
        for _ in range(3):
            turns = 1.5 * turns - 0.5 * product(turns, product(turns.mT, turns))
        rows = xp.concatenate([turns, targets[..., :3, 3:]], axis=-1)
        poses = xp.concatenate([rows, 0 * rows[..., :1, :] + last], axis=-2)
        return xp.where(rigid[..., None, None], poses, np.nan)

    def solve(self, jets: Array, twists: Array | None, guess: Any, track: bool = False) -> Motion:
        """Inverse kinematics for jets of the point, or for poses with their twists."""
        assert self.frame is not None
        if twists is not None:
            return inverse(self.mechanism, self.frame, jets, twists, guess, track=track)
        point = np.zeros(3) if self.point is None else self.point
        return inverse_point(self.mechanism, self.frame, jets, point, guess, track=track)

    def track(self, jets: Array, twists: Array | None = None) -> Motion:
        return self.solve(jets, twists, self.guess, track=True)

    def place(self, targets: Array, guess: Any, track: bool = False) -> Motion:
        """Inverse kinematics for places or poses alone."""
        if targets.shape[-1] == 4:
            return self.solve(targets, jnp.zeros((0, 6)), guess, track)
        return self.solve(targets[..., None, :], None, guess, track)

    def reach(self, targets: Array, postures: Array | None) -> tuple[Array, Array]:
        """The configurations at these `postures`, or each continuing the last; and the statuses."""
        count, track = len(targets), postures is None
        motion = self.place(targets, self.guess if track else postures, track)
        # A repeated target gets the very same configuration, not one that differs by rounding.
        fresh = jnp.append(True, jnp.diff(targets.reshape(count, -1), axis=0).any(axis=1))
        return motion.coordinates[jax.lax.cummax(fresh * np.arange(count)), 0], motion.status

    def jacobian(self, configurations: Numbers, posed: bool) -> Float[Array, "... rows active"]:
        """Of the target by the active coordinates, with lengths over the `length_scale`."""
        assert self.frame is not None
        q = self.active(configurations)[..., None, :]
        local = jacobian(self.mechanism, q, self.frame, configurations, axes="local")[..., 0, :, :]
        angular, linear = jnp.split(local, 2, axis=-2)
        if self.point is not None:
            linear += jnp.cross(angular.mT, self.point).mT
        linear /= self.mechanism.length_scale
        return jnp.concatenate([angular, linear], axis=-2) if posed else linear

    def active(self, configurations: Numbers) -> Numbers:
        return configurations[..., np.array(self.mechanism.topology.active)]

    def unreachable(self, where: str, status: int, cause: str | None = None) -> JaxkinError:
        """The error for a target that failed. Its `cause` is a singularity, if one is known."""
        reason = REASONS[Status(status)]
        if not self.mechanism.topology.closures:
            # An arm has no loops, and no assembly modes, but those that inverse kinematics adds.
            words = {Status.OUT_OF_REACH: "the arm cannot get there from the place before"}
            singular = "the arm is at a singularity there"
            words |= dict.fromkeys([Status.SINGULAR, Status.RANK_LOSS], singular)
            reason = words.get(Status(status), reason)
        reason = f"{reason}. {cause}" if cause else reason
        return JaxkinError(f"{self.frame!r} cannot be put at {where}: {reason}")

    def singularity(self, configuration: np.ndarray, posed: bool) -> str | None:
        """A sentence on the joints that lose their effect on the target there, if any do."""
        if self.frame is None or not np.isfinite(configuration).all():
            return None
        matrix = np.asarray(self.jacobian(configuration, posed) * active_units(self.mechanism))
        if not np.isfinite(matrix).all():
            return None
        _, values, directions = np.linalg.svd(matrix, full_matrices=False)
        if values[-1] > NEARLY_SINGULAR * values[0]:
            return None
        shares = zip(self.mechanism.active, np.abs(directions[-1]), strict=True)
        names = listing([name for name, share in shares if share > INVOLVED])
        return f"It is next to a singularity, where {names} can move and leave it in place"
