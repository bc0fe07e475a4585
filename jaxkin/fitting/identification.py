"""Masses, rotors and losses from recorded efforts.

Efforts are linear in the `Moments`, so one pass reduces any number of samples to a small triangular
matrix for each actuator.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxkin.algebra.arrays import real_array
from jaxkin.dynamics.inputs import Loaded, Payload, loaded, warn_if_foreign
from jaxkin.dynamics.inverse import forces_of
from jaxkin.dynamics.joints import Losses
from jaxkin.dynamics.tree import Setting
from jaxkin.errors import JaxkinError, listing
from jaxkin.fitting import estimation
from jaxkin.fitting.estimation import EXACT, Rows, Unknowns
from jaxkin.fitting.moments import Moments
from jaxkin.fitting.parameters import OF_BODIES, OF_DRIVES, chosen, parameters, with_parameters
from jaxkin.fitting.result import Fit
from jaxkin.kinematics.forward import forward
from jaxkin.kinematics.frames.geometry import cast
from jaxkin.kinematics.motion import Motion, coordinates_of
from jaxkin.model.inertias import NO_ROTORS
from jaxkin.model.mechanism import Mechanism

_USUAL = (*OF_BODIES, "rotor_inertia", "damping", "friction")
_SEEN_AT_REST = ("mass", "center", "stiffness")
_SAMPLES_AT_ONCE, _MOST_CUTTINGS = 1024, 300


def identify(
    mechanism: Mechanism,
    jets: ArrayLike | Motion,
    efforts: ArrayLike,
    *,
    fit: str | Sequence[str] = _USUAL,
    gravity: ArrayLike | Sequence[float] | None = None,
    payload: Payload | Sequence[Payload] = (),
) -> Fit:
    """Fit masses, rotor inertias, damping and friction to recorded efforts. Not inside `jit`.

    The model's damping, friction and springs all count. What the data does not determine stays as
    near the model's value as it can, and fitted bodies are physical. Samples with NaN are left out.

    Args:
        jets: (samples, 3 or more, active), as for `forward`; or a `Motion`, as from `track`.
        efforts: (samples, active), at the joints.
        fit: names, as for `parameters`, of any of the default fields or of `stiffness`.
        gravity, payload: those during the recording, as for `inverse_dynamics`.
    """
    estimation.require_numbers(mechanism, (jets, efforts, gravity, payload), "identify")
    dtype, count = mechanism.reference.dtype, len(mechanism.active)
    with jax.enable_x64(True):
        mechanism = cast(mechanism, float)
        picked = chosen(mechanism, fit, OF_BODIES + OF_DRIVES)
        layout = f"(samples, {count}), for {listing(mechanism.active)}"
        measured = np.asarray(real_array(efforts, "efforts", layout, (None, count), float))
        if measured.ndim != 2:
            raise JaxkinError(f"efforts must have the shape {layout}, not {measured.shape}")
        motion = _motion(mechanism, jets)
        jet = np.asarray(coordinates_of(mechanism, motion)[:, :3], float)
        mechanism = with_parameters(mechanism, parameters(mechanism, [*picked]))
        options = payload, 1, None, gravity, Losses(True, True, True)
        setting, model = loaded(_without_rotor_caveat(mechanism, picked), np.float64, *options)
        if any(model.shapes().values()):
            raise JaxkinError("identify takes one payload for all samples, not one for each")
        forces = forces_of((setting, False), model, jet, motion.status)
        warn_if_foreign(mechanism, motion.status, forces.status)
        kept = estimation.complete_samples(jets=np.asarray(forces.effort), efforts=measured)
        _require_motion(mechanism, jet[kept], {field for field, _ in picked.values()})
        problem = _Identification(setting, model, picked, jet[kept], measured[kept])
        found = estimation.estimate(problem)
    fitted = dataclasses.replace(found.mechanism, topology=mechanism.topology)
    return dataclasses.replace(found, mechanism=cast(fitted, dtype))


def _without_rotor_caveat(mechanism: Mechanism, picked: Any) -> Mechanism:
    lapsed = [NO_ROTORS for field, _ in picked.values() if field == "rotor_inertia"]
    caveats = tuple(own for own in mechanism.topology.force_caveats if own not in lapsed)
    topology = dataclasses.replace(mechanism.topology, force_caveats=caveats)
    return dataclasses.replace(mechanism, topology=topology)


def _motion(mechanism: Mechanism, jets: Any) -> Motion:
    count = len(mechanism.active)
    layout = f"(samples, 3, {count}): positions, velocities and accelerations"
    given = jets.active if isinstance(jets, Motion) else jets
    given = real_array(given, "jets", layout, (None, None, count), float)
    if given.ndim != 3 or given.shape[1] < 3:
        raise JaxkinError(f"jets must have the shape {layout}, not {given.shape}")
    return jets if isinstance(jets, Motion) else forward(mechanism, given[:, :3], ())


def _require_motion(mechanism: Mechanism, jet: np.ndarray, fields: set[str]) -> None:
    travel = np.ptp(jet[:, 0], axis=0) / estimation.units_of(mechanism)
    unseen = [field for field in _USUAL if field in fields and field not in _SEEN_AT_REST]
    if unseen and (travel.max() < estimation.AT_REST or not jet[:, 1:].any()):
        raise JaxkinError(
            f"the mechanism is at rest in these samples, and {listing(unseen)} show only in "
            "motion. Record every joint as it speeds up and slows down in both directions, or fit "
            "only 'mass' and 'center'"
        )


@functools.partial(jax.jit, static_argnums=0)
def _regressor(setting: Setting, model: Loaded, moments: Moments, jet: Any) -> Any:
    """(samples, active, features)."""

    def efforts(change: Any) -> Any:
        return _efforts(
            setting, model._replace(mechanism=moments.probe(model.mechanism, change)), jet
        )

    return jax.jacfwd(efforts)(jnp.zeros(len(moments.sizes)))


def _efforts(setting: Setting, model: Loaded, jet: Any) -> Any:
    return forces_of((setting, False), model, jet, np.zeros((), np.int32)).effort[:, 0]


def _shortest(matrix: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    """The shortest z with `matrix @ z >= bounds`, by Lawson and Hanson's reduction to NNLS."""
    from scipy.optimize import nnls  # It takes a while to import.

    rows = np.c_[matrix, bounds] / np.linalg.norm(matrix, axis=1, keepdims=True)
    rows[:, -1] /= (size := rows[:, -1].max())
    last = np.eye(rows.shape[1])[-1]
    left = nnls(rows.T, last, maxiter=30 * len(rows))[0] @ rows - last
    return -size * left[:-1] / left[-1]


class _Identification:
    """The `Problem`."""

    def __init__(
        self, setting: Setting, model: Loaded, picked: Any, jet: np.ndarray, measured: np.ndarray
    ) -> None:
        self.setting, self.model, self.jet, self.measured = setting, model, jet, measured
        mechanism, active = model.mechanism, list(model.mechanism.topology.active)
        slides = np.array(mechanism.topology.slides)[active]
        self.channels = list(
            zip(mechanism.active, np.where(slides, "N", "N m").tolist(), strict=True)
        )
        # In joules for each unit of a coordinate, efforts at hinges and at slides compare.
        units = estimation.units_of(mechanism)
        works = np.sqrt((measured**2).mean(0)) * units[active]
        if not works.any():
            raise JaxkinError("the efforts are all zero, so they were not recorded")
        self.least_noise = EXACT * works.max() / units[active]
        work = np.full(len(units), works.mean())
        work[active] = np.where(works > 0, works, works.mean())
        self.moments = Moments.of(
            mechanism, picked, work, np.sqrt(((jet / units)[..., active] ** 2).mean((0, 2)))
        )
        self.unknowns, self.samples = len(self.moments.free), len(jet)
        self.cuts = np.zeros((0, self.unknowns + 1))
        self.factors: dict[bytes, np.ndarray] = {}

    def _factors(self, used: Rows) -> np.ndarray:
        """For each actuator, R of the QR factors of the regressor beside the model's errors."""
        if (key := used.tobytes()) not in self.factors:
            rows, size = np.flatnonzero(used), min(_SAMPLES_AT_ONCE, self.samples)
            errors = self._errors(self.model.mechanism)
            factors = np.zeros((len(self.channels), 0, len(self.moments.sizes) + 1))
            for own in np.split(rows, range(size, len(rows), size)):
                given = self.moments, self.jet[np.resize(own, size)]
                regressor = np.asarray(_regressor(self.setting, self.model, *given))[: len(own)]
                block = np.concatenate([regressor, errors[own]], 2).swapaxes(0, 1)
                factors = np.linalg.qr(np.concatenate([factors, block], 1), "r")
            self.factors[key] = factors
        return self.factors[key]

    def _errors(self, mechanism: Mechanism) -> np.ndarray:
        predicted = _efforts(self.setting, self.model._replace(mechanism=mechanism), self.jet)
        return (np.asarray(predicted) - self.measured)[..., None]

    def errors(self, x: Unknowns) -> np.ndarray:
        return self._errors(self.mechanism(x))

    def linearised(self, x: Unknowns, used: Rows) -> np.ndarray:
        factors, (features, slopes) = self._factors(used), self.moments.features(x)
        return np.dstack([factors[..., :-1] @ slopes, factors @ np.r_[features, 1]])

    def improved(self, x: Unknowns, used: Rows, noise: np.ndarray) -> Unknowns:
        """By cutting planes: each result that is not physical adds linear inequalities."""
        rows = np.r_[estimation.weighed(self.linearised(x, used), noise), np.c_[np.eye(len(x)), x]]
        triangle = np.linalg.qr(rows, "r")
        # At `best + spread @ z` the cost is |z|² above its least.
        spread = np.linalg.inv(triangle[:-1, :-1])
        found = best = x - spread @ triangle[:-1, -1]
        for _ in range(_MOST_CUTTINGS):
            self.cuts = np.r_[self.cuts, new := self.moments.cuts(found)]
            if not len(new):
                break
            bounds = -self.cuts @ np.r_[best, 1]
            found = best + spread @ _shortest(self.cuts[:, :-1] @ spread, bounds)
        return found

    def values(self, x: Unknowns) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        return self.moments.values(x)

    def mechanism(self, x: Unknowns) -> Mechanism:
        values = {name: value for name, (value, _) in self.values(x).items()}
        return with_parameters(self.model.mechanism, values) if x.any() else self.model.mechanism
