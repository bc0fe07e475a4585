"""Choosing among assembly modes where the model leaves the choice open.

Loops with equal links have degenerate modes, in which two links lie on each other and swing as
one. These gain freedoms or leave a motor still, and are never what the model means.

So where motions cross, the choice is that with the fewest freedoms, then the most independent
motors, then the most moving joints. A flat parallelogram opens as a parallelogram.
"""

import numpy as np

from jaxkin.building.assembly import assemble, descend, elsewhere, excess
from jaxkin.building.equations import GAP_TOLERANCE, ClosureSystem, null_space, spectrum
from jaxkin.building.mobility import NEARLY, STRIDE, Freedoms, explore, neighbours


def choose_mode(
    system: ClosureSystem, start: np.ndarray, driven: np.ndarray, guessed: np.ndarray
) -> tuple[np.ndarray, Freedoms]:
    """A closed configuration, which may be singular, and the freedoms of one mode through it."""
    closed = assemble(system, start, driven, guessed)
    freedoms = _one_branch(system, closed, driven)
    if guessed.any() or not system.closures:
        return closed, freedoms

    is_rigid = freedoms.rank == system.size
    moving = _independent(system, freedoms.samples[0], driven)
    if is_rigid and system.is_closed(start):
        return closed, freedoms
    if is_rigid or moving < min(driven.sum(), system.size - freedoms.rank):
        for other in elsewhere(system, closed):
            rank = system.rank(other)
            better = rank == freedoms.rank and _independent(system, other, driven) > moving
            if better or (is_rigid and rank < system.size):
                return other, _one_branch(system, other, driven)
    return closed, freedoms


def _independent(system: ClosureSystem, values: np.ndarray, driven: np.ndarray) -> int:
    """How many of the driven coordinates can move independently."""
    free = system.size - system.rank(values)
    rates = null_space(system.jacobian(values), free)[driven]
    return int((spectrum(rates) > 10 * system.tolerance).sum())


def _one_branch(system: ClosureSystem, closed: np.ndarray, driven: np.ndarray) -> Freedoms:
    """The freedoms around `closed`; where branches cross there, those of the most likely one."""
    freedoms = explore(system, closed)
    here = system.rank(closed, NEARLY)
    if all(system.rank(values, NEARLY) <= here for values in freedoms.samples):
        return freedoms

    def likelihood(values: np.ndarray) -> tuple[float, ...]:
        rank, moved = system.rank(values), values - closed
        return (
            rank,
            _independent(system, values, driven),
            excess(system, values).max() < GAP_TOLERANCE,
            (np.abs(moved / system.units) > 1e-3).sum(),
            # Along a parallelogram's motion, unlike a crossed one's, all angles stay in proportion.
            system.is_closed(closed + 2 * moved),
            spectrum(system.jacobian(values))[rank - 1],
        )

    random = np.random.default_rng(4)
    found = [values for _ in range(3) for values in neighbours(system, closed, random)]
    scores = [likelihood(values) for values in found]
    score, best = max(
        zip(scores, found, strict=True), key=lambda pair: pair[0], default=((), closed)
    )
    # With many loops no sample has all of them on their best branch, so mend them one by one.
    ranks_differ, failures = len({rank for rank, *_ in scores}) > 1, 0
    while ranks_differ and failures < 12 * len(system.equations):
        own = system.incidence[failures % len(system.equations)]
        trial = descend(
            system, best + random.normal(size=system.size) * system.units * own * STRIDE * 2
        )
        failures += 1
        if system.is_closed(trial) and system.size > system.rank(trial, NEARLY) > score[0]:
            score, best, failures = likelihood(trial), trial, 0
    return explore(system, best, outward=(best - closed) / system.units)
