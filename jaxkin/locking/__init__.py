"""Locking joints: from a mechanism to a smaller one, without their freedoms."""

from collections.abc import Mapping

import numpy as np

from jaxkin.building.analysis import rebuild
from jaxkin.building.values import Numbers, concrete, on_device
from jaxkin.errors import JaxkinError
from jaxkin.kinematics.inputs import check_mechanism
from jaxkin.locking.folding import fold, tied_coordinates
from jaxkin.locking.loops import reanalyse, settle
from jaxkin.locking.request import locked_coordinates, warn_of_limits
from jaxkin.model.mechanism import Mechanism

__all__ = ["lock"]


def lock(mechanism: Mechanism, values: Mapping[str, Numbers]) -> Mechanism:
    """The mechanism with some joints fixed, and without their coordinates.

    Every frame and body stays. The loops keep their assembly mode, and one that becomes rigid is
    folded into constants with its passive joints. The remaining active coordinates keep their
    order; a passive joint's lock takes away the last of them that it determines.

    This works under `jax.grad`, `jacfwd` and `hessian`. Under `jit` and `vmap` it works for joints
    that are in no loop or coupling. A value beyond the joint's limits gets a warning.

    Args:
        values: by the name of a joint or a coordinate, a number, or a sequence with one for each
            of the joint's coordinates, or None for the value in `mechanism.reference`.
    """
    check_mechanism(mechanism)
    if np.ndim(mechanism.length_scale):
        raise JaxkinError("lock takes one mechanism: for a stack of them, call it under vmap")
    locked = locked_coordinates(mechanism, values)
    if not locked:
        return mechanism
    if any(locked.keys() & tie for tie in tied_coordinates(mechanism.topology)):
        mechanism, constants = settle(mechanism, locked)
    else:
        constants = locked
    warn_of_limits(mechanism, constants)
    draft = fold(mechanism, constants)
    if concrete(draft) is not None:
        return reanalyse(draft)
    if (plain := concrete(mechanism)) is None:
        return on_device(draft)
    # The values are unknown, so the frames get the freedoms that they have for general ones.
    general = np.random.default_rng(0).uniform(size=len(constants))
    like = reanalyse(fold(plain, dict(zip(constants, general, strict=True))))
    return rebuild(draft, like, active=None, guess=None)
