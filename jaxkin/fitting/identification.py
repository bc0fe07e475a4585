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
from jaxkin.fitting.moments import Moments, with_slopes
from jaxkin.fitting.parameters import OF_BODIES, OF_DRIVES, chosen, parameters, with_parameters
from jaxkin.fitting.result import Fit
from jaxkin.kinematics.forward import forward, track
from jaxkin.kinematics.frames.geometry import cast
from jaxkin.kinematics.motion import Motion, coordinates_of
from jaxkin.logs.log import Log
from jaxkin.model.inertias import NO_ROTORS
from jaxkin.model.mechanism import Mechanism

USUAL = (*OF_BODIES, "rotor_inertia", "damping", "friction")
_SEEN_AT_REST = ("mass", "center", "stiffness")
# An estimated speed under this many of its likely errors has no sign, and so no friction.
_SURE_SPEED = 4.0
_SAMPLES_AT_ONCE, _MOST_CUTTINGS, _MOST_HALVINGS = 1024, 300, 30


def identify(
    mechanism: Mechanism,
    jets: ArrayLike | Motion | Log,
    efforts: ArrayLike | None = None,
    *,
    fit: str | Sequence[str] = USUAL,
    gravity: ArrayLike | Sequence[float] | None = None,
    payload: Payload | Sequence[Payload] = (),
) -> Fit:
    """Fit masses, rotor inertias, damping and friction to recorded efforts. Not inside `jit`.

    The model's damping, friction and springs all count. What the data does not determine stays as
    near the model's value as it can, and fitted bodies are physical. Samples with NaN are left out.

    Args:
        jets: (samples, 3 or more, active), as for `forward`; a `Motion`; or a `Log`, which is
            tracked, and whose unsure rows near an end are left out.
        efforts: (samples, active), at the joints. By default, those of a `Log`.
        fit: names, as for `parameters`, of any of the default fields or of `stiffness`.
        gravity, payload: those during the recording, as for `inverse_dynamics`.
    """
    estimation.require_numbers(mechanism, (jets, efforts, gravity, payload), "identify")
    dtype = mechanism.reference.dtype
    with jax.enable_x64(True):
        mechanism = cast(mechanism, float)
        picked = chosen(mechanism, fit, OF_BODIES + OF_DRIVES)
        motion, measured = _samples(mechanism, jets, efforts)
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
    for name, spread in found.uncertainty.items():
        # A body of next to no mass has no centre to speak of.
        spread[name.endswith(".center") & (spread > float(mechanism.length_scale))] = np.inf
    fitted = dataclasses.replace(found.mechanism, topology=mechanism.topology)
    return dataclasses.replace(found, mechanism=cast(fitted, dtype))


def _without_rotor_caveat(mechanism: Mechanism, picked: Any) -> Mechanism:
    lapsed = [NO_ROTORS for field, _ in picked.values() if field == "rotor_inertia"]
    caveats = tuple(own for own in mechanism.topology.force_caveats if own not in lapsed)
    topology = dataclasses.replace(mechanism.topology, force_caveats=caveats)
    return dataclasses.replace(mechanism, topology=topology)


def _samples(mechanism: Mechanism, jets: Any, efforts: Any) -> tuple[Motion, np.ndarray]:
    names, log = mechanism.active, jets if isinstance(jets, Log) else None
    efforts = log.efforts if log and efforts is None else efforts
    if efforts is None:
        raise JaxkinError(
            f"there are no efforts to fit. A log has them in columns such as '{names[0]}_effort'"
        )
    measured = estimation.per_sample(mechanism, efforts, "efforts")
    if len(measured) and (lacking := np.isnan(measured).all(0)).any():
        raise JaxkinError(
            f"no sample has the effort of {listing(np.array(names)[lacking].tolist())}. Record it, "
            "or `lock` a joint that stays still"
        )
    layout = f"(samples, 3, {len(names)}): positions, velocities and accelerations"
    given = log.jets if log else jets.active if isinstance(jets, Motion) else jets
    given = real_array(given, "jets", layout, (None, None, len(names)), float)
    if given.ndim != 3 or given.shape[1] < 3:
        raise JaxkinError(f"jets must have the shape {layout}, not {given.shape}")
    if not log:
        motion = jets if isinstance(jets, Motion) else forward(mechanism, given[:, :3], ())
        return motion, measured
    jet, sure = np.array(given[:, :3]), ~log.near_end
    jet[:, 1] *= np.abs(jet[:, 1]) >= _SURE_SPEED * log.error[1]
    motion = jax.tree.map(lambda own: np.asarray(own)[sure], track(mechanism, jet, ()))
    return motion, measured[sure] if len(measured) == len(sure) else measured


def _require_motion(mechanism: Mechanism, jet: np.ndarray, fields: set[str]) -> None:
    unseen = [field for field in USUAL if field in fields and field not in _SEEN_AT_REST]
    if unseen and (estimation.is_at_one_position(mechanism, jet[:, 0]) or not jet[:, 1:].any()):
        raise JaxkinError(
            f"the mechanism is at rest in these samples, and {listing(unseen)} show only in "
            "motion. Record every joint as it speeds up and slows down in both directions, or fit "
            "only 'mass' and 'center'"
        )


@functools.partial(jax.jit, static_argnums=0)
def _regressor(setting: Setting, model: Loaded, moments: Moments, jet: Any) -> Any:
    """(samples, active, features)."""

    def efforts(change: Any) -> Any:
        probe = moments.probe(model.mechanism, change)
        return _efforts(setting, model._replace(mechanism=probe), jet)

    return jax.jacfwd(efforts)(jnp.zeros(len(moments.sizes)))


def _efforts(setting: Setting, model: Loaded, jet: Any) -> Any:
    return forces_of((setting, False), model, jet, np.zeros((), np.int32)).effort[:, 0]


def _shortest(matrix: np.ndarray, bounds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The shortest z with `matrix @ z >= bounds`, and which rows bind, by Lawson and Hanson."""
    from scipy.optimize import nnls  # It takes a while to import.

    rows = np.c_[matrix, bounds] / np.linalg.norm(matrix, axis=1, keepdims=True)
    rows[:, -1] /= (size := rows[:, -1].max())
    last = np.eye(rows.shape[1])[-1]
    weights = nnls(rows.T, last, maxiter=30 * len(rows))[0]
    left = weights @ rows - last
    return -size * left[:-1] / left[-1], weights > 0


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
        self.factors: dict[bytes, np.ndarray] = {}

    def _factors(self, used: Rows) -> np.ndarray:
        """For each actuator, R of the QR factors of the regressor beside the model's errors."""
        if (key := used.tobytes()) not in self.factors:
            rows, size = np.flatnonzero(used), min(_SAMPLES_AT_ONCE, self.samples)
            errors = self._errors(self.model.mechanism)
            factors: Any = np.zeros((len(self.channels), 0, len(self.moments.sizes) + 1))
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
        factors, (features, slopes) = self._factors(used), with_slopes(self.moments.features, x)
        return np.dstack([factors[..., :-1] @ slopes, factors @ np.r_[features, 1]])

    def improved(self, x: Unknowns, used: Rows, noise: np.ndarray) -> Unknowns:
        """By cutting planes: each result that is not physical adds linear inequalities."""
        rows = np.r_[estimation.weighed(self.linearised(x, used), noise), np.c_[np.eye(len(x)), x]]
        triangle: Any = np.linalg.qr(rows, "r")
        # At `best + spread @ z` the cost is |z|² above its least.
        spread = np.linalg.inv(triangle[:-1, :-1])
        found = best = x - spread @ triangle[:-1, -1]
        cuts = np.zeros((0, len(x) + 1))
        for _ in range(_MOST_CUTTINGS):
            if not len(new := self.moments.cuts(found)):
                break
            cuts = np.r_[cuts, new]
            step, binding = _shortest(cuts[:, :-1] @ spread, -cuts @ np.r_[best, 1])
            binding[-len(x) :] = True  # The latest cuts are kept too, as they may bind again.
            found, cuts = best + spread @ step, cuts[binding]
        return found if len(self.moments.cuts(x)) else self._best_between(x, found, used, noise)

    def _best_between(self, x: Unknowns, end: Unknowns, used: Rows, noise: np.ndarray) -> Unknowns:
        """A centre that is fitted without its inertia is not linear, so a step may be too long."""
        trials = x + (end - x) * 0.5 ** np.arange(_MOST_HALVINGS)[:, None]
        features = np.c_[self.moments.features(trials), np.ones(len(trials))]
        errors = estimation.weighed(self._factors(used) @ features.T, noise)
        return trials[((errors**2).sum(0) + (trials**2).sum(1)).argmin()]

    def values(self, x: Unknowns) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        return self.moments.values(x)

    def mechanism(self, x: Unknowns) -> Mechanism:
        values = {name: value for name, (value, _) in self.values(x).items()}
        return with_parameters(self.model.mechanism, values) if x.any() else self.model.mechanism
