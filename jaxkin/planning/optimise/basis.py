"""The splines that one block of a motion is chosen from, as constant matrices.

For the highest limited order K, a block is a spline of degree K + 1 on the unit interval, so its
K-th derivative is continuous and piecewise linear. Its coefficients are the jet through order K at
its start, the amplitudes of interior modes, and the jet at its end. So every choice of them joins
its neighbours smoothly. The modes are orthonormal in the K-th derivative, which keeps the problem
well scaled where control points would not.
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

# The four-point Lobatto rule, whose last point is the first of the next span.
_PLACES = np.array([0.0, 0.5 - 0.5 / math.sqrt(5), 0.5 + 0.5 / math.sqrt(5)])
_WEIGHTS = np.array([1.0, 5.0, 5.0]) / 12
SAMPLES_PER_SPAN = len(_PLACES)
# A block's spans grow as this power of their number, counted from the end if it is negative.
GRADINGS = (-2.0, -1.5, -1.0, -0.5, -0.25, 0.0, 0.25, 0.5, 1.0, 1.5, 2.0)


class Basis(NamedTuple):
    """Matrices that turn a block's coefficients into derivatives by its normalised time.

    Attributes:
        jets: the jet at the start of each span.
        samples: the jet at three places in each span, and at the end; `weights` integrate there.
        intervals: from each sample to the further of its neighbours.
        hull: the Bézier control values of each derivative on each span, which enclose it.
        squares: the integral of each derivative's square, as a quadratic form.
    """

    knots: Float[Any, " spans+1"]
    jets: Float[Any, "spans K+2 coefficients"]
    samples: Float[Any, "samples K+1 coefficients"]
    weights: Float[Any, " samples"]
    intervals: Float[Any, " samples"]
    hull: Float[Any, "rows coefficients"]
    squares: Float[Any, "K+1 coefficients coefficients"]


def block_spans(order: int) -> int:
    return order + 3


def hull_orders(order: int, spans: int) -> np.ndarray:
    """The derivative that each row of a hull belongs to."""
    orders = np.arange(order + 1)
    return np.repeat(orders, (order + 1 - orders) * spans + 1)


@functools.cache
def graded_bases(order: int) -> Basis:
    """The basis of each of the `GRADINGS`, along a first axis."""
    numbers = np.arange(block_spans(order)) + 0.5
    widths = [numbers[:: 1 if power > 0 else -1] ** abs(power) for power in GRADINGS]
    bases = [basis_on(order, np.append(0.0, np.cumsum(own)) / np.cumsum(own)[-1]) for own in widths]
    return Basis(*map(np.stack, zip(*bases, strict=True)))


def basis_on(order: int, knots: np.ndarray) -> Basis:
    widths = np.diff(knots)
    jets = _integrated(order, widths)
    jets = jets @ _to_boundary_form(jets, widths)
    # The jets at both ends are coefficients, and must not pick up the others' rounding.
    unit = np.eye(jets.shape[-1])
    jets[0, :-1], end = unit[: order + 1], unit[None, -order - 1 :]
    samples = np.stack([_advanced(jets, place * widths)[:, :-1] for place in _PLACES], axis=1)
    samples = np.concatenate([samples.reshape(-1, *end.shape[1:]), end])
    weights = np.append(np.outer(widths, _WEIGHTS), 0.0)
    weights[SAMPLES_PER_SPAN::SAMPLES_PER_SPAN] += widths * _WEIGHTS[0]
    hulls = [np.vstack([_bezier(jets[:, n:], widths), end[:, n]]) for n in range(order + 1)]
    squares = np.einsum("snc,snd->ncd", samples * weights[:, None, None], samples)
    steps = np.pad(np.outer(widths, np.diff(_PLACES, append=1.0)).ravel(), 1)
    intervals = np.maximum(steps[:-1], steps[1:])
    return Basis(knots, jets, samples, weights, intervals, np.vstack(hulls), squares)


@functools.cache
def control_values(spans: int) -> Float[np.ndarray, "samples samples"]:
    """From the samples of any quantity to the Bézier control values of the cubics through them."""
    u, powers = np.append(_PLACES, 1.0)[:, None], np.arange(4)
    bernstein = np.array([1, 3, 3, 1]) * u**powers * (1 - u) ** powers[::-1]
    matrix = np.eye(SAMPLES_PER_SPAN * spans + 1)
    for first in range(0, len(matrix) - 1, SAMPLES_PER_SPAN):
        matrix[first + 1 : first + 3, first : first + 4] = np.linalg.inv(bernstein)[1:3]
    return matrix


def _advanced(jets: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    result = np.zeros_like(jets)
    for power in range(jets.shape[1]):
        factor = offsets[:, None, None] ** power / math.factorial(power)
        result[:, : jets.shape[1] - power] += factor * jets[:, power:]
    return result


def _integrated(order: int, widths: np.ndarray) -> np.ndarray:
    """Each span's jet, from the first jet below `order` and that derivative at the knots."""
    unit = np.eye(order + len(widths) + 1)
    lower, jets = unit[:order], []
    for span, width in enumerate(widths):
        left, right = unit[order + span], unit[order + span + 1]
        jets.append(np.vstack([lower, left, (right - left) / width]))
        lower = _advanced(jets[-1][None], widths[span : span + 1])[0, :order]
    return np.stack(jets)


def _to_boundary_form(jets: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """The variables of `_integrated`, from the start's jet, the modes and the end's jet."""
    order = jets.shape[1] - 2
    boundary = np.vstack([jets[0, :-1], _advanced(jets[-1:], widths[-1:])[0, :-1]])
    mass = np.concatenate([np.ones(order), np.convolve(widths, [0.5, 0.5])])
    scale = 1 / np.sqrt(mass)
    orthogonal, triangle = np.linalg.qr((boundary * scale).T, mode="complete")
    count = len(boundary)
    gentlest = orthogonal[:, :count] @ np.linalg.inv(triangle[:count].T)
    start, end = np.split(gentlest, 2, axis=1)
    return scale[:, None] * np.hstack([start, orthogonal[:, count:], end])


def _bezier(jets: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """Each span's control values but the last, which is the first of the next span."""
    degree = jets.shape[1] - 1
    powers = np.arange(degree + 1)
    change = np.array([[math.comb(i, k) / math.perm(degree, k) for k in powers] for i in powers])
    scaled = jets * (widths[:, None] ** powers)[..., None]
    return (change[:-1] @ scaled).reshape(-1, jets.shape[-1])
