"""The rank, the active coordinates and a regular configuration of one system of equations.

Too few motors are completed by the whole rotation of a free body, then by one-axis joints with a
spring in a loop that has a motor, by one-axis joints near the base, by balls, and last by the
followers of couplings.
"""

import statistics
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxkin.building.assembly import descend, excess, unwind
from jaxkin.building.equations import GAP_TOLERANCE, ClosureSystem, null_space, spectrum
from jaxkin.building.idle import Spin, find_spins, floating_joints, with_rules
from jaxkin.errors import JaxkinError, listing

_SAMPLES = 7
"""Poses at which the rank is found: enough to outvote a few that happen to be singular."""
STRIDE = 0.15
"""In radians or link lengths: far enough to leave a singularity, but not the assembly mode."""
NEARLY = 30
"""A singular value within this factor of the rank's tolerance marks a nearly singular pose."""


class Freedoms(NamedTuple):
    """What holds all over a system's assembly mode, with closed poses that show it."""

    system: ClosureSystem
    rank: int
    samples: list[np.ndarray]
    spins: list[Spin]

    @property
    def needed(self) -> int:
        """How many coordinates must be active."""
        return self.system.size - self.rank - sum(spin.freedoms for spin in self.spins)

    def matrix(self, values: np.ndarray) -> np.ndarray:
        """The Jacobian of the equations and the idle rules."""
        return with_rules(self.system, values, self.spins)

    def margin(self, values: np.ndarray, active: Sequence[int]) -> float:
        """The passive block's least singular value: zero at a singular pose."""
        return float(spectrum(np.delete(self.matrix(values), list(active), 1)).min(initial=1.0))

    def without_spins(self, driven: np.ndarray) -> "Freedoms":
        """These freedoms less the idle ones, among which no `driven` coordinate moves."""
        found = self._replace(spins=find_spins(self.system, self.samples, driven))
        # A door on two ball joints spins like a rod, but that is all that it is for.
        return found if found.needed > 0 else self._replace(spins=[])


def explore(
    system: ClosureSystem, closed: np.ndarray, outward: np.ndarray | None = None
) -> Freedoms:
    """The rank that most poses around `closed` have, though `closed` itself may be singular.

    Args:
        outward: the direction to keep to, away from a crossing of branches.
    """
    random = np.random.default_rng(1)
    samples = [] if system.is_linear else neighbours(system, closed, random, outward)
    samples = samples or [closed]
    ranks = [system.rank(values) for values in samples]
    rank = statistics.median_high(ranks)
    return Freedoms(system, rank, [s for s, r in zip(samples, ranks, strict=True) if r == rank], [])


def neighbours(
    system: ClosureSystem,
    closed: np.ndarray,
    random: np.random.Generator,
    outward: np.ndarray | None = None,
) -> list[np.ndarray]:
    """Closed poses two strides away, in random directions that the equations leave free."""

    def stride(values: np.ndarray, direction: np.ndarray) -> np.ndarray:
        jacobian = system.jacobian(values)
        # Near a singular pose, a direction that is almost free leads onto the branch.
        basis = null_space(jacobian, int((spectrum(jacobian) < NEARLY * system.tolerance).sum()))
        step = basis @ (direction @ basis)
        if not step.any():
            return values
        return descend(system, values + step * system.units * STRIDE / np.abs(step).max())

    found = []
    for _ in range(_SAMPLES):
        direction = random.normal(size=system.size)
        if outward is not None:
            direction = direction * np.sign(direction @ outward) + outward / STRIDE
        first = stride(closed, direction)
        if first is closed:
            break
        onward = (first - closed) / system.units + 0.3 * STRIDE * direction
        second = stride(first, onward)
        found += [values for values in (second, first) if system.is_closed(values)][:1]
    return found


def choose_active(
    freedoms: Freedoms, closed: np.ndarray, motors: Sequence[int], *, ranked: bool
) -> list[int]:
    """The independent `motors`, completed by coordinates that drive the rest well.

    A sprung joint completes them best. Its spring keeps it near one value wherever the motors go,
    so that value stays a valid input, where another joint's would have to follow the motors.

    Args:
        ranked: whether the earlier motors are preferred, where there are too many.
    """
    system = freedoms.system
    poses = list(freedoms.samples)
    usual = np.median([_least(freedoms, values) for values in poses])
    if not system.is_linear and _least(freedoms, closed) > 0.1 * usual:
        poses.append(closed)
    # Row i holds the rates of coordinate i in the motions that the choices so far leave free.
    rates = np.array([null_space(freedoms.matrix(values), freedoms.needed) for values in poses])
    chosen: list[int] = []

    def take(index: int) -> None:
        row = rates[:, index] / np.linalg.norm(rates[:, index], axis=1)[:, None].clip(1e-300)
        rates[:] -= (rates @ row[:, :, None]) * row[:, None]
        chosen.append(index)

    def is_independent(index: int) -> bool:
        return np.median(np.linalg.norm(rates[:, index], axis=1)) > 10 * system.tolerance

    merit = np.where(system.kinds == "spherical", 0.02, 1.0)
    depths = [0] * (len(system.joints) + 1)
    for place, parent in enumerate(system.tree.parents):
        depths[place] = depths[parent] + 1
    nearest_base = np.argsort(np.array(depths)[system.tree.owners], kind="stable")

    def take_best(allowed: np.ndarray | bool = True) -> None:
        sizes = np.linalg.norm(rates, axis=2)
        weights = np.where(system.followers, 1e-3 if system.closures else 1e-13, merit)
        scores = allowed * weights * (sizes.min(axis=0) + 0.05 * np.median(sizes, axis=0))
        scores[np.median(sizes, axis=0) < system.tolerance] = 0
        take(int(nearest_base[np.argmax(scores[nearest_base] >= 0.25 * scores.max())]))

    def take_among(candidates: Sequence[int]) -> None:
        while len(chosen) < freedoms.needed and (left := list(filter(is_independent, candidates))):
            take_best(np.isin(np.arange(system.size), left))

    if not ranked and system.closures and len(motors) > freedoms.needed:
        take_among(motors)
    for motor in motors:
        if len(chosen) < freedoms.needed and is_independent(motor):
            take(motor)
    for ball, run in floating_joints(system).items():
        # A body that can turn every way is best driven by its whole rotation, valid everywhere.
        turns = np.flatnonzero(system.tree.owners == ball)
        if all(spectrum(pose[turns].T).min() > 0.05 for pose in rates):
            for index in turns.tolist():
                take(index)
        else:
            merit[np.isin(system.tree.owners, run)] = 0.05
            merit[turns] = 0.5
    if motors:
        sprung = np.asarray(system.mechanism.stiffness)[system.coordinates] > 0
        one_axis = (system.kinds != "spherical") & ~system.followers
        take_among(np.flatnonzero(sprung & one_axis).tolist())
    while len(chosen) < freedoms.needed:
        take_best()
    return chosen


def _least(freedoms: Freedoms, values: np.ndarray) -> float:
    """The least singular value that a regular pose keeps away from zero."""
    count = freedoms.system.size - freedoms.needed
    return float(spectrum(freedoms.matrix(values))[:count].min(initial=1.0))


def can_drive(freedoms: Freedoms, active: Sequence[int]) -> bool:
    """Whether `active` fixes every other coordinate, away from singular poses."""
    return len(active) == freedoms.needed and any(
        freedoms.margin(values, active) > freedoms.system.tolerance for values in freedoms.samples
    )


def regular_pose(
    freedoms: Freedoms, closed: np.ndarray, active: Sequence[int], kept: np.ndarray
) -> np.ndarray:
    """`closed` if it is regular, or else a well-conditioned pose near it.

    Args:
        kept: which values of `closed` are still those that the model or the user gave. The fewer,
            the better conditioned it must be to stay.
    """
    system = freedoms.system
    if system.is_linear:
        return closed

    def quality(values: np.ndarray) -> float:
        beyond = excess(system, values)
        regular = system.rank(values) <= freedoms.rank
        penalty = 1.0 if beyond.max() < GAP_TOLERANCE else 0.05 / (1 + beyond.sum())
        return freedoms.margin(values, active) * penalty * regular

    best, margin = closed, freedoms.margin(closed, active)
    around = max(freedoms.margin(values, active) for values in freedoms.samples)
    if kept.all():
        enough = min(1e-3, 0.02 * around)
    else:
        enough = around / 3 if kept[list(active)].all() else around / 1.5
    if margin <= max(system.tolerance, enough):
        random, nearby = np.random.default_rng(2), freedoms.samples
        for _ in range(4):
            better = max(nearby, key=quality, default=best)
            if quality(better) <= 1.2 * quality(best):
                break
            outward = (better - closed) / system.units
            best, nearby = better, neighbours(system, better, random, outward)
        best = unwind(system, best, closed, np.zeros(system.size, bool))
    if freedoms.margin(best, active) <= system.tolerance or not _moves(freedoms, best):
        raise JaxkinError(
            f"the mechanism is singular in every pose found: {listing(system.equations, 8)} "
            "leave it rigid but for an infinitesimal motion, as a flat triangle is. Check the "
            "dimensions, or give a guess in another assembly mode"
        )
    return best


def _moves(freedoms: Freedoms, values: np.ndarray) -> bool:
    """Whether the free directions are true motions: a step along one is not pulled back."""
    system = freedoms.system
    jacobian = system.jacobian(values)
    basis = null_space(jacobian, system.size - freedoms.rank)
    size = min(0.01, spectrum(jacobian)[: freedoms.rank].min(initial=1.0) / 5)
    mixed = np.linalg.qr(np.random.default_rng(3).normal(size=(basis.shape[1],) * 2))[0]
    for direction in (basis @ mixed).T[:8]:
        moved = descend(system, values + size * direction * system.units) - values
        if direction @ (moved / system.units) < 0.9 * size:
            return False
    return True
