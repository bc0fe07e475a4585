"""Locking joints: from a mechanism to a smaller one, without their freedoms."""

from collections.abc import Mapping

import numpy as np

from jaxkin.building.analysis import rebuild
from jaxkin.building.values import Numbers, concrete, on_device, require_concrete
from jaxkin.errors import JaxkinError
from jaxkin.kinematics.inputs import check_mechanism
from jaxkin.locking.folding import fold, tied_coordinates
from jaxkin.locking.loops import reanalyse, settle
from jaxkin.locking.request import locked_coordinates, warn_of_limits
from jaxkin.model.mechanism import Mechanism
from jaxkin.runtime.binding.host import is_traced

__all__ = ["lock"]


def lock(mechanism: Mechanism, values: Mapping[str, Numbers]) -> Mechanism:
    """The mechanism with some joints fixed, and without their coordinates.

    Every frame and body stays. The loops keep their assembly mode, and one that becomes rigid is
    folded into constants with its passive joints. The remaining active coordinates keep their
    order, and a lock on a passive joint makes one of them passive. A joint that is fixed beyond
    its limits gets a warning.

    This works under `jax.grad`, `jit` and `vmap`. To lock a joint of a loop or a coupling under
    the last two, close over the mechanism. Values that are out of reach then give NaN,
    and no lock may repeat what the others fix.

    Args:
        values: by the name of a joint or a coordinate, a number, or a sequence with one for each
            of the joint's coordinates, or None for the value in `mechanism.reference`.
    """
    check_mechanism(mechanism)
    if np.ndim(mechanism.length_scale):
        raise JaxkinError("lock takes one mechanism: for a stack of them, call it under vmap")
    if not is_traced(mechanism):
        mechanism = require_concrete(mechanism)
    locked = locked_coordinates(mechanism, values)
    settled, constants = settle(mechanism, locked)
    warn_of_limits(settled, constants)
    draft = fold(settled, constants)
    if concrete(draft) is not None:
        return on_device(reanalyse(draft))
    if (plain := concrete(mechanism)) is None:
        return on_device(draft)
    # The values are unknown, so the analysis is made with others. Outside the loops these are
    # random, since special ones, as those of a straight wrist, would hide freedoms of the frames.
    typical = plain.reference + np.random.default_rng(0).uniform(size=len(plain.coordinates))
    tied = list(set().union(*tied_coordinates(plain.topology)))
    typical[tied] = plain.reference[tied]
    like = reanalyse(fold(*settle(plain, {index: typical[index] for index in locked})))
    return rebuild(draft, like, active=None, guess=draft.reference)
