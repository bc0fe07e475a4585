"""Derivatives of noisy, unevenly spaced samples, by a penalised B-spline.

The spline minimises `|y - B c|^2 + weight * |D^m c|^2`, with D the difference of neighbouring
coefficients. That is a low-pass filter of gain `1 / (1 + (f / cutoff)^(2m))`. The knots thin out
as the cutoff falls, which keeps the weight moderate: on fixed knots it would grow as
`cutoff^(-2m)`, and the normal equations would lose all their digits.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import linalg, sparse, special
from scipy.interpolate import BSpline

MOST_ESTIMATED_ORDERS = 8

_STEPS_PER_OCTAVE = 3
_HIGHEST_CUTOFF = 0.4  # in cycles per sample
_LOWEST_CUTOFF = 2.0**-12
_PRICE_OF_FREEDOM = 4.0
_PROBED_SAMPLES, _SEARCHED_ROWS = 20_000, 32_768
_WORSE = 1.1  # The mean square of noise differs by less than this between parts of that length.
_ROUNDING = 1e-14
# A cutoff that is higher by the first factor wins back a part of the motion that the filter loses.
# The second factor scales that part to the whole, as measured on seeded logs.
_HIGHER, _WHOLE_LOSS = 1.2, 1.4


class Estimate(NamedTuple):
    """Derivatives 1, 2, ... of each column, and how far they can be trusted.

    Attributes:
        residuals: the samples less the spline.
        cutoff: the frequency in Hz at which the smoothing halves an amplitude.
        noise: the standard deviation of the samples about the spline.
        error: the likely root-mean-square error of each derivative, away from the ends.
    """

    derivatives: Float[np.ndarray, "rows orders columns"]
    residuals: Float[np.ndarray, "rows columns"]
    cutoff: Float[np.ndarray, " columns"]
    noise: Float[np.ndarray, " columns"]
    error: Float[np.ndarray, "orders columns"]


def fewest_rows(orders: int) -> int:
    """How many samples an estimate of this many derivatives needs."""
    return orders + 3


def end_zone(cutoff: Float[np.ndarray, "..."]) -> Float[np.ndarray, "..."]:
    """For how many seconds at each end of a fit the estimates are much less sure."""
    return 2.0 / cutoff


class _Basis:
    """B-splines on even knots over samples at `x`, which is time in mean sampling steps."""

    def __init__(self, x: np.ndarray, octave: int, degree: int, differences: int) -> None:
        spans = max(int(np.ceil(x[-1] / 2**octave)), 1)
        self.degree, self.differences = degree, differences
        self.spacing = x[-1] / spans
        self.knots = self.spacing * np.arange(-degree, spans + degree + 1)
        self.design = BSpline.design_matrix(x, self.knots, degree, extrapolate=True)
        count = spans + degree
        steps = np.arange(differences + 1)
        stencil = (-1.0) ** steps * special.comb(differences, steps)
        self.difference = sparse.diags_array(
            list(stencil), offsets=list(steps), shape=(count - differences, count)
        ).tocsr()
        self.gram = self._bands(self.design)
        self.penalty = self._bands(self.difference)

    def _bands(self, matrix: sparse.csr_array) -> np.ndarray:
        product = matrix.T @ matrix
        return np.stack([np.pad(product.diagonal(k), (0, k)) for k in range(self.degree + 1)])

    def fit(self, values: np.ndarray, cutoff: float) -> np.ndarray:
        """The coefficients at which data and penalty weigh the same at `cutoff`."""
        cycles = cutoff * self.spacing
        data_gain = self.spacing * np.sinc(cycles) ** (2 * self.degree + 2)
        weight = data_gain / (2 * np.sin(np.pi * cycles)) ** (2 * self.differences)
        bands = self.gram + weight * self.penalty
        factor = linalg.cholesky_banded(bands, lower=True, check_finite=False), True
        first = linalg.cho_solve_banded(factor, self.design.T @ values, check_finite=False)
        # One step of refinement wins back the digits that the normal equations lose.
        defect = self.design.T @ self.residuals(values, first)
        defect -= weight * (self.difference.T @ (self.difference @ first))
        return first + linalg.cho_solve_banded(factor, defect, check_finite=False)

    def residuals(self, values: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
        fitted = self.design @ coefficients
        return np.subtract(values, fitted, out=fitted)

    def derivatives(self, coefficients: np.ndarray, x: np.ndarray, orders: int) -> np.ndarray:
        spline = BSpline(self.knots, coefficients, self.degree)
        return np.stack([spline.derivative(n)(x) for n in range(1, orders + 1)], axis=1)


class _Smoother:
    """Fits at any cutoff, in cycles per sample. It keeps the bases of nearby cutoffs."""

    def __init__(self, x: np.ndarray, orders: int) -> None:
        self.x, self.orders = x, orders
        self.differences = min(max(orders, 4) + 2, len(x) - 2)
        self.degree = self.differences + 1
        self._bases: dict[int, _Basis] = {}
        octaves = np.log2(_HIGHEST_CUTOFF / max(0.5 / x[-1], _LOWEST_CUTOFF))
        rungs = np.arange(int(_STEPS_PER_OCTAVE * max(octaves, 0)) + 1)
        self.ladder = _HIGHEST_CUTOFF / 2 ** (rungs / _STEPS_PER_OCTAVE)
        count = int(np.clip(_PROBED_SAMPLES // len(x), 1, 16))
        self.probes = np.random.default_rng(0).choice([-1.0, 1.0], (len(x), count))

    def basis(self, cutoff: float) -> _Basis:
        """Knots such that a cycle at the cutoff covers four to eight spans."""
        octave = max(int(np.floor(np.log2(0.25 / cutoff))), 0)
        if octave not in self._bases:
            self._bases = {key: own for key, own in self._bases.items() if abs(key - octave) == 1}
            self._bases[octave] = _Basis(self.x, octave, self.degree, self.differences)
        return self._bases[octave]

    def derivatives(self, values: np.ndarray, cutoff: float, at: np.ndarray) -> np.ndarray:
        basis = self.basis(cutoff)
        return basis.derivatives(basis.fit(values, cutoff), at, self.orders)


def _mean_square(values: np.ndarray) -> np.ndarray:
    return np.einsum("i...,i...->...", values, values) / len(values)


def _count_variance(column: np.ndarray, last_digit: np.ndarray) -> float:
    """The noise of rounding to an encoder's counts, or 0 if the column shows none.

    A slow joint's counts form a staircase, which cross-validation would take for motion.
    """
    steps = np.abs(np.diff(column))
    moves = steps[steps > 0]
    if len(moves) in (0, len(steps)):
        return 0.0
    smallest = moves.min()
    counts = moves[moves < 20 * smallest] / smallest
    on_grid = len(counts) >= 5 and np.abs(counts - np.round(counts)).max() < 0.1
    # A joint at rest rounds the same way each time, which is no noise.
    dwells = np.diff(np.r_[-1, np.flatnonzero(steps), len(steps)])
    moving = dwells[dwells <= max(100, 20 * np.median(dwells))].sum() / len(column)
    return moving * np.mean(np.maximum(smallest, last_digit) ** 2) / 12 if on_grid else 0.0


def _scores(
    smoother: _Smoother, values: np.ndarray, floor: np.ndarray, cutoff: float
) -> tuple[np.ndarray, np.ndarray]:
    """Generalised cross-validation's score of each column, and the residuals.

    The plain criterion suits positions and leaves too much noise in their derivatives, so each
    degree of freedom pays an extra price. White noise, fitted alongside, counts the freedoms.
    """
    basis, both = smoother.basis(cutoff), np.hstack([values, smoother.probes])
    both = basis.residuals(both, basis.fit(both, cutoff))
    residuals, of_probes = np.split(both, [values.shape[1]], axis=1)
    unfitted = max(np.mean(smoother.probes * of_probes), 1e-9)
    variance = np.maximum(_mean_square(residuals) / unfitted**2, floor)
    return np.log(variance) + _PRICE_OF_FREEDOM * (1 - unfitted), residuals


def _search(smoother: _Smoother, values: np.ndarray, floor: np.ndarray) -> np.ndarray:
    """Each column's best place on the ladder, from the top down."""
    scores, own = np.full((len(smoother.ladder), len(floor)), np.inf), np.arange(len(floor))
    for rung, cutoff in enumerate(smoother.ladder):
        if len(own):
            scores[rung, own], residuals = _scores(smoother, values[:, own], floor[own], cutoff)
            # The residual only grows as the cutoff falls, so it bounds every later score.
            bound = np.log(np.maximum(_mean_square(residuals), floor[own]))
            own = own[bound < scores[:, own].min(axis=0)]
    return scores.argmin(axis=0)


def _search_by_parts(smoother: _Smoother, values: np.ndarray, floor: np.ndarray) -> np.ndarray:
    """The same for a long log: downhill from the best place for one part of it.

    That is the first part, and then any that is fitted worse than those that were searched.
    """
    rungs, count, x = np.arange(len(smoother.ladder))[:, None], len(floor), smoother.x
    parts = np.array_split(np.arange(len(x)), len(x) // _SEARCHED_ROWS)
    scores, misfit = np.full((len(rungs), count), np.inf), np.zeros((len(rungs), count, len(parts)))
    searched, best, worst = np.zeros((count, len(parts)), bool), *np.zeros((2, count), int)
    columns = pending = np.arange(count)
    while len(pending):
        rows, own = parts[worst[pending[0]]], pending[worst[pending] == worst[pending[0]]]
        part = _Smoother(x[rows] - x[rows[0]], smoother.orders)
        best[own], searched[own, worst[own]] = _search(part, values[rows][:, own], floor[own]), True
        while (wanted := (np.abs(rungs - best) <= 1) & np.isinf(scores)).any():
            rung = wanted.any(axis=1).argmax()
            own, cutoff = wanted[rung], smoother.ladder[rung]
            scores[rung, own], residuals = _scores(smoother, values[:, own], floor[own], cutoff)
            misfit[rung, own] = np.transpose([_mean_square(residuals[p[0] : p[-1]]) for p in parts])
            # A column steps down once its neighbours on both sides are known.
            near = np.ma.array(scores, mask=np.abs(rungs - best) > 1)
            best = np.where(np.isinf(near.max(axis=0)), best, near.argmin(axis=0))
        left = misfit[best := scores.argmin(axis=0), columns]
        worst = left.argmax(axis=1)
        pending = np.flatnonzero(left.max(axis=1) > _WORSE * (left * searched).max(axis=1))
    return best


def estimate_derivatives(
    time: np.ndarray,
    values: Float[np.ndarray, "rows columns"],
    orders: int,
    *,
    cutoff: float | None = None,
    last_digit: Any = 0.0,
) -> Estimate:
    """Estimate the first `orders` derivatives of finite samples at increasing times.

    Args:
        cutoff: in Hz; by default each column's is chosen from its data.
        last_digit: the size of each value's, where that is known.
    """
    rows, columns = values.shape
    step = (time[-1] - time[0]) / (rows - 1)
    x = (time - time[0]) / step
    smoother = _Smoother(x, orders)
    rounding = _ROUNDING * np.abs(values).max(axis=0) + 1e-100
    digits = np.broadcast_to(last_digit, values.shape)
    floor = np.array(list(map(_count_variance, values.T, digits.T)))
    values = values - values[rows // 2]
    if cutoff is None:
        # Each order beyond snap costs the fit a digit, and chasing that would let rounding through.
        least = np.maximum(floor, (rounding * 10.0 ** max(orders - 4, 0)) ** 2)
        search = _search if rows <= 2 * _SEARCHED_ROWS else _search_by_parts
        cutoffs = smoother.ladder[search(smoother, values, least)]
    else:
        cutoffs = np.full(columns, np.clip(cutoff * step, 0.25 / x[-1], _HIGHEST_CUTOFF))

    derivatives, residuals = np.empty((rows, orders, columns)), np.empty((rows, columns))
    noise, error = np.empty(columns), np.empty((orders, columns))
    for cycles in np.unique(cutoffs):
        group = np.flatnonzero(cutoffs == cycles)
        count, both = len(group), np.hstack([values[:, group], smoother.probes])
        basis = smoother.basis(cycles)
        coefficients = basis.fit(both, cycles)
        spline = BSpline(basis.knots, coefficients[:, :count], basis.degree)
        for order in range(orders):
            derivatives[:, order, group] = spline.derivative(order + 1)(x)
        remainder = basis.residuals(both, coefficients)
        residuals[:, group], squares = remainder[:, :count], _mean_square(remainder)
        variance = squares[:count] / max(squares[count:].mean(), 1e-12)
        noise[group] = np.sqrt(np.maximum(variance, floor[group]))

        # The error is the noise that passes the filter or, if that is more, what a slightly
        # higher cutoff would change: the part of the motion that is lost under the noise.
        margin = min(end_zone(cycles), x[-1] / 4)
        inner = np.linspace(margin, x[-1] - margin, min(rows, int(8 * cycles * rows) + 50))
        fitted = basis.derivatives(coefficients, inner, orders)
        passed = np.sqrt(_mean_square(fitted[..., count:]).mean(axis=1, keepdims=True))
        can_rise = cycles * _HIGHER <= _HIGHEST_CUTOFF
        other = cycles * _HIGHER if can_rise else cycles / _HIGHER
        change = smoother.derivatives(values[:, group], other, inner) - fitted[..., :count]
        loss = np.sqrt(_mean_square(change)) * (_WHOLE_LOSS if can_rise else 1.0)
        error[:, group] = np.maximum(passed * noise[group], loss)

    per_second = step ** -np.arange(1.0, orders + 1)[:, None]
    derivatives *= per_second
    return Estimate(derivatives, residuals, cutoffs / step, noise, error * per_second)
