"""Carrying a closed configuration over to new dimensions or values, in the same assembly mode."""

import dataclasses
import functools
from collections.abc import Mapping

import jax
import numpy as np

from jaxkin.building.equations import ClosureSystem, spectrum, systems
from jaxkin.building.newton import newton
from jaxkin.building.values import Numbers
from jaxkin.errors import JaxkinError, listing
from jaxkin.model.mechanism import Mechanism

_GEOMETRY = (
    "joint_position",
    "joint_quaternion",
    "joint_axis",
    "joint_pitch",
    "zero",
    "closure_position",
    "closure_quaternion",
    "closure_distance",
    "coupling_coefficients",
)
_ACTIVE_WEIGHTS = (0.0, 10.0)
"""How readily active coordinates move, against passive ones: first not at all, then mostly they."""
_LEAST_SHARE = 1e-3
"""Of the change of geometry. Where a step this small fails, the mechanism has locked."""
_FURTHEST_CORRECTION = 0.2
"""In radians or link lengths. A longer correction may have reached another assembly mode."""
_CONVERGED = 1e-10
"""The error that Newton's method may leave."""
_ROUNDING = 1e-14
"""Of the largest coordinate. Far from the origin, rounding alone leaves this much error."""
_LEAST_EIGENVALUE = 0.3
"""Of the passive block's change in one step. It is 1 for no change, and 0 at a singularity."""


def close_near(mechanism: Mechanism, guess: np.ndarray) -> np.ndarray:
    """The regular closed configuration next to `guess`, with the same active values."""
    values = _correct(mechanism, guess, _weights(mechanism, 0.0), reach=np.inf)
    if values is None:
        raise JaxkinError("with these dimensions the mechanism cannot be assembled from the guess")
    _require_regular(mechanism, values)
    return values


def carry_over(old: Mechanism, new: Mechanism) -> np.ndarray:
    """The reference of `old`, followed while its geometry changes gradually into that of `new`."""
    values, done = follow(old, new, {})
    if done < 1:
        raise JaxkinError(
            "with these dimensions the mechanism cannot keep the assembly mode of `like`: it locks "
            f"or passes a singularity {done:.0%} of the way to them. Give a guess, or build it "
            "afresh"
        )
    _require_regular(new, values)
    return values


def follow(
    old: Mechanism, new: Mechanism, targets: Mapping[int, float]
) -> tuple[np.ndarray, float]:
    """Where the reference of `old` goes on the way to `new`, and the share of the way that it gets.

    The active coordinates in `targets` move steadily to those values. The others keep their
    displacements where they can. Otherwise they give way before the passive ones do, which keeps
    the pose away from the singularities between modes.
    """
    steered, travel = list(targets), np.zeros(len(old.coordinates))
    travel[steered] = list(targets.values()) - np.asarray(old.reference)[steered]
    for active_weight in _ACTIVE_WEIGHTS:
        weights = _weights(old, active_weight)
        weights[steered] = 0.0
        here, values, done, step = old, np.asarray(old.reference), 0.0, 1.0
        while done < 1 and step > _LEAST_SHARE:
            share = min(1.0, done + step)
            there = new if share == 1 else _blend(old, new, share)
            start = values + np.asarray(there.zero - here.zero) + (share - done) * travel
            moved = _correct(there, start, weights, reach=_FURTHEST_CORRECTION)
            if moved is not None and _same_side(here, values, there, moved):
                here, values, done, step = there, moved, share, 2 * step
            else:
                step /= 2
        if done == 1:
            break
    return values, done


def _weights(mechanism: Mechanism, active_weight: float) -> np.ndarray:
    weights = np.ones(len(mechanism.coordinates))
    weights[list(mechanism.topology.active)] = active_weight
    return weights


def _blend(old: Mechanism, new: Mechanism, share: float) -> Mechanism:
    def mix(name: str) -> Numbers:
        start, end = getattr(old, name), getattr(new, name)
        if name.endswith("quaternion"):
            end = np.where((start * end).sum(-1, keepdims=True) < 0, -end, end)
        return start + share * (end - start)

    return dataclasses.replace(new, **{name: mix(name) for name in _GEOMETRY})


def _passive(system: ClosureSystem) -> np.ndarray:
    return ~np.isin(system.coordinates, system.mechanism.topology.active)


def linearise_with_rules(
    system: ClosureSystem, values: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The system's residual and Jacobian, with its idle rules as further rows."""
    mechanism = system.mechanism
    residual, jacobian = system.linearise(values)
    weights = iter(jax.device_get(mechanism.idle_weights))
    for rule in mechanism.topology.idle_rules:
        row = np.zeros(len(mechanism.coordinates))
        row[list(rule)] = [next(weights) for _ in rule]
        if rule[0] in system.coordinates:
            jacobian = np.vstack([jacobian, row[system.coordinates] * system.units])
            residual = np.append(residual, 0.0)
    return residual, jacobian


def _correct(
    mechanism: Mechanism, start: np.ndarray, weights: np.ndarray, *, reach: float
) -> np.ndarray | None:
    """The closed configuration near `start`, or None if there is none within `reach`."""
    values = start.copy()
    for system in systems(mechanism):
        own, passive = system.coordinates, _passive(system)
        linearise = functools.partial(linearise_with_rules, system)
        found = newton(system, linearise, start[own], weights[own], rank=int(passive.sum()))
        moved = np.abs((found.values - start[own]) / system.units).max(initial=0.0)
        allowed = _ROUNDING * np.abs(found.values / system.units).max(initial=0.0)
        if not found.error <= max(_CONVERGED, allowed) or (system.closures and moved > reach):
            return None
        values[own] = found.values
    return values


def _same_side(old: Mechanism, before: np.ndarray, new: Mechanism, after: np.ndarray) -> bool:
    """Whether no singular value of the passive block has passed through zero."""
    for first, second in zip(systems(old), systems(new), strict=True):
        own, passive = first.coordinates, _passive(first)
        _, start = linearise_with_rules(first, before[own])
        _, end = linearise_with_rules(second, after[own])
        change = np.linalg.lstsq(start[:, passive], end[:, passive])[0]
        if passive.any() and np.linalg.eigvals(change).real.min() < _LEAST_EIGENVALUE:
            return False
    return True


def _require_regular(mechanism: Mechanism, values: np.ndarray) -> None:
    for system in systems(mechanism):
        own, passive = values[system.coordinates], _passive(system)
        _, jacobian = linearise_with_rules(system, own)
        if not system.is_closed(own):
            problem = "cannot be closed"
        elif spectrum(jacobian[:, passive]).min(initial=1.0) <= system.tolerance:
            problem = "is singular in its reference pose"
        elif (spectrum(jacobian) > 3 * system.tolerance).sum() > passive.sum():
            problem = "loses a freedom"
        else:
            continue
        raise JaxkinError(
            f"with these dimensions the mechanism {problem}, at {listing(system.equations, 8)}"
        )
