"""Checks of the engine on any mechanism: against the jet oracle, and those that the paper lists.

Those are that Φ₁ is skew, that a point's jet is aₙ + Φₙ ρ, that results scale with the units, and
that the closures and RᵀR = I hold at every order. Where rounding in the model leaves a loop
slightly open, an error may be twenty times that gap.
"""

import dataclasses
import itertools
import math
from typing import NamedTuple

import jax
import numpy as np

from jaxkin import oracle
from jaxkin.dynamics.inputs import has_masses
from jaxkin.dynamics.inverse import inverse_dynamics
from jaxkin.errors import JaxkinError
from jaxkin.kinematics.forward import forward
from jaxkin.kinematics.motion import Motion
from jaxkin.model.mechanism import Mechanism
from jaxkin.model.topology import MAX_ORDER
from jaxkin.oracle.plain import in_float64, units
from jaxkin.runtime.binding import choice

TOLERANCE = 1e-9
_MOST_FRAMES = 8
_SAMPLES = 3
# The oracle's efforts take series of twice the length, so they stop at the fourth derivative.
_MOST_EFFORT_ORDER = 6
_POINT = np.array([0.3, -0.2, 0.4])
_OTHER_METRE, _OTHER_SECOND = 1000.0, 3.0


class Check(NamedTuple):
    """One property's largest relative error at each order from 0; None where it has no meaning."""

    name: str
    errors: tuple[float | None, ...]
    tolerance: float

    @property
    def passed(self) -> bool:
        return all(error is None or error <= self.tolerance for error in self.errors)


@dataclasses.dataclass(frozen=True)
class Report:
    """The outcome of `check`. As a string it is a table."""

    checks: tuple[Check, ...]
    frames: tuple[str, ...]
    notes: tuple[str, ...] = ()
    ran_on: str = ""

    @property
    def passed(self) -> bool:
        return all(check.passed for check in self.checks)

    def __str__(self) -> str:
        width = max(len(check.name) for check in self.checks)
        orders = "".join(f"{order:>9}" for order in range(len(self.checks[0].errors)))
        lines = [f"{'relative error at order':<{width}}{orders}{'allowed':>9}"]
        for check in self.checks:
            cells = "".join(f"{'-':>9}" if e is None else f"{e:>9.1e}" for e in check.errors)
            verdict = "ok" if check.passed else "MISMATCH"
            lines.append(f"{check.name:<{width}}{cells}{check.tolerance:>9.0e}  {verdict}")
        return "\n".join(filter(None, [*lines, *self.notes, self.ran_on]))


class _Results(NamedTuple):
    """A motion's values, with the order first and lengths in units of the length scale."""

    coordinates: np.ndarray
    pose: np.ndarray
    twist: np.ndarray
    point: np.ndarray
    invariants: np.ndarray


def check(mechanism: Mechanism, *, order: int = 4, seed: int = 0) -> Report:
    """Run the engine in float64 on random jets near the reference, and measure its errors.

    An error is relative to the largest entry of its order, or to one where that is less; lengths
    count in units of the mechanism's length scale.
    """
    if not isinstance(order, int) or not 0 <= order <= MAX_ORDER:
        raise JaxkinError(f"the order must be a whole number from 0 to {MAX_ORDER}, not {order!r}")
    if not isinstance(seed, int) or seed < 0:
        raise JaxkinError(f"the seed must be a whole number from 0 up, not {seed!r}")
    mechanism = in_float64(mechanism)
    frames = _frames(mechanism)
    q, expected = _reachable_jets(mechanism, frames, order, seed)
    other = _in_other_units(mechanism)
    clock = _OTHER_SECOND ** -np.arange(order + 1.0)
    other_q = q * clock[:, None] * (units(other) / units(mechanism))[list(other.topology.active)]
    with jax.enable_x64(True):
        motion = forward(mechanism, q, frames)
        got = _results(mechanism, motion, np.ones(order + 1))
        rescaled = _results(other, forward(other, other_q, frames), clock)
    wanted = _results(mechanism, expected, np.ones(order + 1))

    notes = []
    try:
        motion.raise_if_failed()
    except JaxkinError as error:
        notes.append(f"The engine failed where the oracle did not: {error}")
    # Rounded, an overconstrained loop has no exact motion, and two best fits differ by its misfit.
    misfit = max(_closure_errors(mechanism, wanted.coordinates))
    loose = max(TOLERANCE, 20 * misfit)
    if loose > TOLERANCE:
        notes.append(f"The model's loops close only to {misfit:.0e}, which widens what is allowed.")

    def against_oracle(field: str, first: int = 0) -> Check:
        errors = _errors(getattr(got, field), getattr(wanted, field))
        return Check(f"oracle: {field}", _row(errors, first, order), loose)

    tensors = got.invariants[..., :3, :3]
    position = np.concatenate([got.point[0], np.ones_like(got.point[0, ..., :1])], -1)
    field = (got.invariants @ position[..., None])[..., :3, 0]
    in_units = [_errors(*pair) for pair in zip(rescaled, got, strict=True)]
    rows = [
        _row(errors, first, order) for errors, first in zip(in_units, (0, 0, 1, 0, 1), strict=True)
    ]
    dimensions = [
        np.max([e for e in column if e is not None]) for column in zip(*rows, strict=True)
    ]
    paper = {
        "Phi_1 is skew": (_errors(-tensors[:1].swapaxes(-1, -2), tensors[:1]), 1, TOLERANCE),
        "factor order of P_n": (_errors(got.invariants, _ordered(got.twist)), 1, TOLERANCE),
        "other units": (dimensions, 0, loose),
        "point = a_n + Phi_n rho": (_errors(got.point[1:], field), 1, TOLERANCE),
        "closures": (_closure_errors(mechanism, got.coordinates), 0, loose),
        "R^T R = I": (_orthogonality(got.pose[0, ..., :3, :3], tensors), 0, TOLERANCE),
    }
    checks = [against_oracle("coordinates"), against_oracle("pose"), against_oracle("twist", 1)]
    checks += [against_oracle("point"), against_oracle("invariants", 1)]
    if order >= 2 and has_masses(mechanism):
        checks.append(
            Check("oracle: effort", _row(_effort_errors(mechanism, motion), 2, order), loose)
        )
    checks += [
        Check(f"paper: {name}", _row(errors, first, order), tolerance)
        for name, (errors, first, tolerance) in paper.items()
    ]
    return Report(tuple(checks), frames, tuple(notes), choice.account(*motion.pose.devices()))


def _effort_errors(mechanism: Mechanism, motion: Motion) -> list[float]:
    """For the first sample, relative to the largest effort times its coordinate's unit."""
    first = jax.tree.map(lambda leaf: np.asarray(leaf[0]), motion)
    if not first.ok:
        return [math.nan] * (len(first.coordinates) - 2)
    with jax.enable_x64(True):
        found = np.asarray(inverse_dynamics(mechanism, first).effort)
    expected = oracle.effort(
        mechanism, first.active[: _MOST_EFFORT_ORDER + 1], first.coordinates[0]
    )
    sizes = units(mechanism)[list(mechanism.topology.active)]
    scale = np.abs(expected * sizes).max(initial=0.0) or 1.0
    return _errors(found[: len(expected)] * sizes / scale, expected * sizes / scale)


def _frames(mechanism: Mechanism) -> tuple[str, ...]:
    """The last frame on each of the outermost bodies that have one, thinned out if need be."""
    topology = mechanism.topology
    last = dict(zip(topology.frame_joints, topology.frames, strict=True))
    inner = set()
    for index, joint in reversed(list(enumerate(topology.joints))):
        if index in last or index in inner:
            inner.add(joint.parent)
    names = [name for joint, name in last.items() if joint not in inner]
    return tuple(names[:: -math.ceil(len(names) / _MOST_FRAMES)][::-1])


def _reachable_jets(
    mechanism: Mechanism, frames: tuple[str, ...], order: int, seed: int
) -> tuple[np.ndarray, oracle.OracleMotion]:
    active = list(mechanism.topology.active)
    shape = (_SAMPLES, order + 1, len(active))
    random = np.random.default_rng(seed).uniform(-1, 1, shape) * units(mechanism)[active]

    def attempt(spread: float) -> tuple[np.ndarray, oracle.OracleMotion]:
        q = random.copy()
        q[:, 0] = np.asarray(mechanism.reference)[active] + spread * q[:, 0]
        return q, oracle.forward(mechanism, q, frames)

    # Half of a spread that can be reached stays clear of the workspace's boundary.
    for spread in (0.1, 0.02, 0.002) if mechanism.topology.closures else (1.0, 0.1):
        try:
            attempt(spread)
            return attempt(spread / 2)
        except JaxkinError:
            continue
    return attempt(0.0)


def _results(
    mechanism: Mechanism, motion: Motion | oracle.OracleMotion, clock: np.ndarray
) -> _Results:
    """Divide row n by `clock[n]`, and lengths by the length scale."""
    length = float(mechanism.length_scale)

    def rows(jet: np.ndarray | jax.Array, axis: int, first: int) -> np.ndarray:
        return (np.moveaxis(np.asarray(jet), axis, 0).T / clock[first:]).T

    vectors, tensors = motion.invariants()
    invariants = np.zeros((*vectors.shape[:-1], 4, 4))
    invariants[..., :3, :3], invariants[..., :3, 3] = tensors, np.asarray(vectors) / length
    return _Results(
        rows(motion.coordinates, -2, 0) / units(mechanism),
        np.asarray(motion.pose)[None, ..., :3, :] / (1, 1, 1, length),
        rows(motion.twist, -2, 1) / np.repeat([1, length], 3),
        rows(motion.point(_POINT * length), -2, 0) / length,
        rows(invariants, -3, 1),
    )


def _in_other_units(mechanism: Mechanism) -> Mechanism:
    """The same mechanism, with every length's number `_OTHER_METRE` times as large."""
    topology = mechanism.topology
    each = np.where(topology.slides, _OTHER_METRE, 1.0)
    terms = [term for coupling in topology.couplings for term in coupling.terms]
    positions = ("joint_position", "frame_position", "closure_position")
    lengths = (*positions, "joint_pitch", "closure_distance", "length_scale")
    factors = dict.fromkeys(lengths, np.array(_OTHER_METRE)) | {
        "zero": each,
        "reference": each,
        "position_limits": each[:, None],
        "coupling_coefficients": np.array([each[index] ** -power for index, power in terms]),
        "idle_weights": 1 / each[list(itertools.chain(*topology.idle_rules))],
    }
    scaled = {name: np.asarray(getattr(mechanism, name) * by) for name, by in factors.items()}
    return dataclasses.replace(mechanism, **scaled)  # type: ignore[arg-type]


def _ordered(twist: np.ndarray) -> np.ndarray:
    """(Phi_n, a_n) from the twist jet alone, by Phi_(n+1) = Phi_n' + Phi_n W on whole jets."""
    velocity = np.zeros((*twist.shape[:-1], 4, 4))
    velocity[..., :3, :3] = np.cross(np.eye(3), twist[..., None, :3])
    velocity[..., :3, 3] = twist[..., 3:]
    jet, result = list(velocity), np.zeros_like(velocity)
    for order in range(len(velocity)):
        result[order] = jet[0]
        jet = [
            jet[n + 1] + sum(math.comb(n, k) * jet[k] @ velocity[n - k] for k in range(n + 1))
            for n in range(len(jet) - 1)
        ]
    return result


def _orthogonality(rotation: np.ndarray, tensors: np.ndarray) -> list[float]:
    """The derivatives of R^T R - I, relative to their largest term, with R^(n) = Phi_n R."""
    jet = [rotation, *(tensors @ rotation)]
    errors = []
    for n in range(len(jet)):
        terms = [math.comb(n, k) * jet[k].swapaxes(-1, -2) @ jet[n - k] for k in range(n + 1)]
        errors.append(
            np.abs(sum(terms) - np.eye(3) * (n == 0)).max() / np.abs(terms).max(initial=1)
        )
    return errors


def _closure_errors(mechanism: Mechanism, coordinates: np.ndarray) -> list[float]:
    """The oracle's residual at each order, relative to the size of the terms that cancel in it."""
    if not np.isfinite(coordinates).all():
        return [math.nan] * len(coordinates)
    residual = oracle.residual(mechanism, np.moveaxis(coordinates, 0, -2) * units(mechanism))
    sizes = np.abs(coordinates).max(axis=(1, 2), initial=1.0)
    # The Bell polynomials of the sizes bound the n-th derivative of a sine.
    bounds = [1.0]
    for n in range(len(sizes) - 1):
        bounds.append(sum(math.comb(n, k) * bounds[n - k] * sizes[k + 1] for k in range(n + 1)))
    return list(residual.max(axis=0) / bounds)


def _errors(actual: np.ndarray, expected: np.ndarray) -> list[float]:
    return [
        np.abs(got - wanted).max(initial=0.0) / np.abs(wanted).max(initial=1.0)
        for got, wanted in zip(actual, expected, strict=True)
    ]


def _row(errors: list[float], first: int, order: int) -> tuple[float | None, ...]:
    by_order = {n: float(error) for n, error in enumerate(errors, first)}
    return tuple(by_order.get(n) for n in range(order + 1))
