"""Weighted least squares that leaves what the data does not determine at the model's value.

The unknowns x are changes from the model, each in units of its own plausible size. With σ the noise
of each channel of the measurements, which the fit itself estimates, it minimises

    Σ (error / σ)² + |x|²

The standard errors are those of the data alone. They allow for errors that persist from one sample
to the next.
"""

import warnings
from typing import Any, NamedTuple, Protocol

import numpy as np
from jaxtyping import Bool, Float

from jaxkin.algebra.arrays import real_array
from jaxkin.errors import JaxkinError, listing
from jaxkin.fitting.result import Fit
from jaxkin.kinematics.inputs import check_mechanism
from jaxkin.kinematics.status import Tolerances
from jaxkin.model.mechanism import Mechanism
from jaxkin.runtime.binding.host import is_traced

Unknowns = Float[np.ndarray, " unknowns"]
Rows = Bool[np.ndarray, " samples"]

EXACT = Tolerances.of(np.float64).step
"""As a share of the measurements, the least noise that they are taken to have."""
_JITTER = 1e-3
"""In radians and in lengths over `length_scale`, the travel that may be an encoder's jitter."""
_FOLDS, _FEWEST_SPARE = 5, 1.0
# The noise is lowered by at most this factor in a round, so that each starts near its end.
_QUIETER, _MOST_ROUNDS = 100.0, 20
# The last round moves the noise by less than this share, and the result by as much of its error.
_SETTLED = 0.1
# An error that is this many times the noise gets a warning.
_SUSPECT = 3.0
_ADVICE = "check the units and signs of the measurements, and the order of the joints"


class Problem(Protocol):
    """What is measured, and how the model predicts it.

    Attributes:
        channels: the name and unit of each kind of measurement that has a noise of its own.
        least_noise: for each channel.
    """

    unknowns: int
    samples: int
    channels: list[tuple[str, str]]
    least_noise: np.ndarray

    def errors(self, x: Unknowns) -> Float[np.ndarray, "samples channels components"]:
        """Predicted less measured."""

    def linearised(self, x: Unknowns, used: Rows) -> Float[np.ndarray, "channels rows unknowns+1"]:
        """The Jacobian of some samples' errors, beside those; or fewer rows that stand for them."""

    def improved(self, x: Unknowns, used: Rows, noise: np.ndarray) -> Unknowns:
        """The minimum for this noise, or that of the problem as it is linearised at x."""

    def values(self, x: Unknowns) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        """By name, each parameter's value and its Jacobian."""

    def mechanism(self, x: Unknowns) -> Mechanism:
        """The model with these changes."""


def require_numbers(mechanism: Mechanism, data: Any, purpose: str) -> None:
    check_mechanism(mechanism)
    if is_traced((mechanism, data)):
        raise JaxkinError(
            f"{purpose} needs numbers: call it outside jit, vmap and grad, or train `parameters`"
        )
    if np.ndim(mechanism.length_scale) or not mechanism.active:
        raise JaxkinError(f"{purpose} needs one mechanism, with at least one active coordinate")


def per_sample(mechanism: Mechanism, value: Any, name: str) -> np.ndarray:
    """One number for each sample and active coordinate."""
    layout = f"(samples, {len(mechanism.active)}), for {listing(mechanism.active)}"
    array = real_array(value, name, layout, (None, len(mechanism.active)), float)
    if array.ndim != 2:
        raise JaxkinError(f"{name} must have the shape {layout}, not {array.shape}")
    return np.asarray(array)


def complete_samples(**arrays: np.ndarray) -> Rows:
    """Those without NaN, of arrays that must have as many. A warning tells of the others."""
    if len({len(array) for array in arrays.values()}) > 1:
        counts = " and ".join(f"{name} has {len(array)}" for name, array in arrays.items())
        raise JaxkinError(f"the samples do not match: {counts}")
    finite = (np.isfinite(own).all(tuple(range(1, own.ndim))) for own in arrays.values())
    kept = np.logical_and.reduce([*finite])
    if not kept.all():
        warnings.warn(
            f"left out {(~kept).sum()} of {len(kept)} samples, which hold NaN or which the model "
            f"cannot reach; the first is sample {kept.argmin()}",
            stacklevel=3,
        )
    if kept.sum() < _FOLDS:
        raise JaxkinError(
            f"too few samples: {kept.sum()} can be used, and no fit takes under {_FOLDS}"
        )
    return kept


def units_of(mechanism: Mechanism) -> np.ndarray:
    """For each coordinate, 1 for an angle and `length_scale` for a slide."""
    return np.where(mechanism.topology.slides, float(mechanism.length_scale), 1.0)


def is_at_one_position(mechanism: Mechanism, coordinates: np.ndarray) -> bool:
    return bool((np.ptp(coordinates, axis=0) < _JITTER * units_of(mechanism)).all())


def _root_mean_square(errors: np.ndarray) -> np.ndarray:
    return np.sqrt((errors**2).sum(-1).mean(0))


def _dependence(errors: np.ndarray) -> np.ndarray:
    """How many neighbouring samples count as one, by the errors' correlation with the next."""
    squares = (errors**2).sum((0, 2))
    following = (errors[1:] * errors[:-1]).sum((0, 2)) / np.where(squares, squares, 1)
    return np.clip((1 + following) / (1 - following), 1, len(errors))


def weighed(rows: np.ndarray, noise: np.ndarray) -> np.ndarray:
    return np.concatenate([own / size for own, size in zip(rows, noise, strict=True)])


class _Solution(NamedTuple):
    """With what holds for the problem as it is linearised there, were the unknowns free.

    Attributes:
        spare: for each channel, its equations less its share of those that the fit uses up.
    """

    x: Unknowns
    slopes: np.ndarray
    noise: np.ndarray
    spare: np.ndarray


def _solve(
    problem: Problem, used: Rows, components: int, x: Unknowns, dependence: Any
) -> _Solution:
    """For some of the samples, each of which has `components` errors in each channel."""
    equations, noise = used.sum() * components, None

    def noise_of(errors: np.ndarray, spare: Any) -> np.ndarray:
        return np.maximum(np.sqrt((errors**2).sum(1) * dependence / spare), problem.least_noise)

    for _ in range(_MOST_ROUNDS):
        both = problem.linearised(x, used)
        slopes, errors = both[..., :-1], both[..., -1]
        last = noise_of(errors, equations) if noise is None else noise
        # Noise is what no change of the unknowns would explain, however large.
        directions, strengths, _ = np.linalg.svd(weighed(slopes, last), full_matrices=False)
        directions = directions[:, strengths > EXACT * strengths[0]]
        explained = (directions @ (weighed(errors, last) @ directions)).reshape(errors.shape)
        spare = equations - (directions**2).sum(1).reshape(errors.shape).sum(1)
        if spare.min() < _FEWEST_SPARE:
            raise JaxkinError(
                f"too few samples: once a fifth is held out, {len(used)} leave no equation to "
                f"spare for the noise of {problem.channels[spare.argmin()][0]!r}. Give at least "
                f"{2 * len(used)}, or fit fewer than {len(x)} numbers"
            )
        noise = np.maximum(noise_of(errors - explained * last[:, None], spare), last / _QUIETER)
        start, x = x, problem.improved(x, used, noise)
        moved = np.linalg.norm(weighed(slopes @ (x - start), noise))
        if moved < _SETTLED * len(x) ** 0.5 and np.allclose(noise, last, _SETTLED, 0):
            return _Solution(x, slopes, noise, spare)
    raise JaxkinError(f"the fit does not settle, so the model may be far from the data: {_ADVICE}")


def estimate(problem: Problem) -> Fit:
    """Fit all samples; and again without a fifth of them, to see how well that predicts these."""
    model, count = np.zeros(problem.unknowns), problem.samples
    # Neighbours in a log are alike, so whole stretches are held out.
    held = np.arange(count) * min(count, _FOLDS**2) // count % _FOLDS == _FOLDS // 2
    before = problem.errors(model)
    first = _solve(problem, ~held, before.shape[2], model, 1.0).x
    trial, every = problem.errors(first), np.ones(count, bool)
    x, slopes, least, spare = _solve(
        problem, every, before.shape[2], first, _dependence(trial[~held])
    )
    after = problem.errors(x)
    scatter = np.maximum(np.sqrt((after**2).sum((0, 2)) / spare), problem.least_noise)
    if (worse := scatter / least).max() > _SUSPECT:
        warnings.warn(
            f"only values that are impossible, or far from the model's, would fit "
            f"{problem.channels[worse.argmax()][0]!r} well: {_ADVICE}",
            stacklevel=3,
        )

    # The standard errors are those of the data alone. The faint prior only keeps them finite.
    noise = scatter * _dependence(after) ** 0.5
    matrix = np.concatenate([weighed(slopes, noise), EXACT**0.5 * np.eye(len(x))])
    _, strengths, directions = np.linalg.svd(matrix, full_matrices=False)
    old, new, uncertainty = problem.values(model), problem.values(x), {}
    for name, (_, jacobian) in new.items():
        spread = np.linalg.norm(jacobian @ directions.T / strengths, axis=-1)
        uncertainty[name] = np.where(spread < np.linalg.norm(jacobian, axis=-1), spread, np.inf)
    return Fit(
        mechanism=problem.mechanism(x),
        channels=tuple(name for name, _ in problem.channels),
        before=_root_mean_square(before),
        after=_root_mean_square(after),
        held_out_before=_root_mean_square(before[held]),
        held_out_after=_root_mean_square(trial[held]),
        uncertainty=uncertainty,
        rank=int((strengths > 1).sum()),
        _units=tuple(unit for _, unit in problem.channels),
        _counts=(count, len(x)),
        _values={name: (old[name][0], new[name][0]) for name in new},
    )
