"""Weighted least squares that leaves what the data does not determine at the model's value.

The unknowns x are changes from the model, each in units of its own plausible size. With σ the noise
of each channel of the measurements, which the fit itself estimates, it minimises

    Σ (error / σ)² + |x|²
"""

import dataclasses
import math
import warnings
from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np
from jaxtyping import Bool, Float

from jaxkin.errors import JaxkinError
from jaxkin.fitting.result import Fit
from jaxkin.kinematics.inputs import check_mechanism
from jaxkin.kinematics.status import Tolerances
from jaxkin.model.mechanism import Mechanism
from jaxkin.runtime.binding.host import is_traced

Unknowns = Float[np.ndarray, " unknowns"]
Rows = Bool[np.ndarray, " samples"]

EXACT = Tolerances.of(np.float64).step
"""As a share of the measurements, the least noise that they are taken to have."""
AT_REST = 1e-3
"""In radians and in lengths over `length_scale`, the travel that may be an encoder's jitter."""
_FOLDS = 5
# The noise is lowered by at most this factor in a round, so that each starts near its end.
_QUIETER, _MOST_ROUNDS = 100.0, 20
# The last round moves the noise by less than this share, and the result by as much of its error.
_SETTLED = 0.1


class Problem(Protocol):
    """What is measured, and how the model predicts it.

    Attributes:
        channels: the name and unit of each kind of measurement that has a noise of its own.
        least_noise: for each channel.
    """

    unknowns: int
    samples: int
    channels: Sequence[tuple[str, str]]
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


def _root_mean_square(errors: np.ndarray) -> np.ndarray:
    return np.sqrt((errors**2).sum(-1).mean(0))


def _dependence(errors: np.ndarray) -> np.ndarray:
    """How many neighbouring samples count as one, by the errors' correlation with the next."""
    squares = (errors**2).sum((0, 2))
    following = (errors[1:] * errors[:-1]).sum((0, 2)) / np.where(squares, squares, 1)
    return np.clip((1 + following) / (1 - following), 1, len(errors))


def weighed(rows: np.ndarray, noise: np.ndarray) -> np.ndarray:
    return np.concatenate([own / size for own, size in zip(rows, noise, strict=True)])


@dataclasses.dataclass(frozen=True)
class _Solver:
    """For some of the samples, each of which has `components` errors in each channel."""

    problem: Problem
    used: Rows
    components: int

    def noise(self, squares: np.ndarray, rank: int, dependence: Any) -> np.ndarray:
        """From each channel's sum of squares, of which a fit has taken its share."""
        equations = int(self.used.sum()) * self.components
        if (spare := equations - rank / len(squares)) <= 0:
            needed = self.problem.unknowns / (len(squares) * self.components) / (1 - 1 / _FOLDS)
            raise JaxkinError(
                f"too few samples: {len(self.used)} leave no equation to spare for the "
                f"{self.problem.unknowns} numbers that are fitted, once a fifth is held out. Give "
                f"{math.ceil(needed) + 1} or better many more, or choose fewer parameters"
            )
        return np.maximum(np.sqrt(squares * dependence / spare), self.problem.least_noise)

    def solve(self, x: Unknowns, dependence: Any = 1.0) -> tuple[Unknowns, np.ndarray, int]:
        """Also the errors' Jacobian at the last round's start, and its rank."""
        noise = None
        for _ in range(_MOST_ROUNDS):
            both = self.problem.linearised(x, self.used)
            slopes, errors = both[..., :-1], both[..., -1]
            last = self.noise((errors**2).sum(1), 0, dependence) if noise is None else noise
            # Noise is what no change of the unknowns would explain, however large.
            step, _, rank, _ = np.linalg.lstsq(weighed(slopes, last), weighed(errors, last), EXACT)
            unexplained = ((errors - slopes @ step) ** 2).sum(1)
            noise = np.maximum(self.noise(unexplained, int(rank), dependence), last / _QUIETER)
            start, x = x, self.problem.improved(x, self.used, noise)
            moved = np.linalg.norm(weighed(slopes @ (x - start), noise))
            if moved < _SETTLED * len(x) ** 0.5 and np.allclose(noise, last, _SETTLED, 0):
                return x, slopes, int(rank)
        raise JaxkinError(
            "the fit does not settle: the model may be too far from the measurements. Check "
            "their units, their signs and the order of the joints"
        )


def estimate(problem: Problem) -> Fit:
    """Fit all samples; and again without a fifth of them, to see how well that predicts these."""
    model, count = np.zeros(problem.unknowns), problem.samples
    # Neighbours in a log are alike, so whole stretches are held out.
    held = np.arange(count) * min(count, _FOLDS**2) // count % _FOLDS == _FOLDS // 2
    before = problem.errors(model)
    part, whole = (_Solver(problem, used, before.shape[2]) for used in (~held, held | ~held))
    first, *_ = part.solve(model)
    trial = problem.errors(first)
    x, slopes, rank = whole.solve(first, _dependence(trial[~held]))
    after = problem.errors(x)

    noise = whole.noise((after**2).sum((0, 2)), rank, _dependence(after))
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
