"""Piecewise polynomials, stored as the jet at the start of each span."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxkin.algebra.jets import compose
from jaxkin.planning.padding import padded, rank, running_sum, subdivided
from jaxkin.runtime.binding.host import Numbers, namespace

# A span that is this much shorter than both its neighbours is what is left between two blends.
SLIVER = 1e-2


class Spline(eqx.Module):
    """On span i, the Taylor polynomial of `jets[i]` about `knots[i]`.

    Unlike control points, jets keep their digits where one span is far shorter than the next.
    A span may have no width.
    """

    knots: Float[Numbers, " spans+1"]
    jets: Float[Numbers, "spans degree+1 channels"]

    @property
    def widths(self) -> Float[Numbers, " spans"]:
        return self.knots[1:] - self.knots[:-1]

    def span_at(self, place: Numbers) -> Numbers:
        xp = namespace(self.knots, place)
        last = xp.maximum(xp.sum(self.knots < self.knots[-1]) - 1, 0)
        search = rank if xp is jnp and len(self.knots) < 32 else xp.searchsorted
        return xp.clip(search(self.knots, place, side="right") - 1, 0, last)

    def __call__(self, place: Numbers, order: int) -> Float[Numbers, "... N+1 channels"]:
        """The jet at each place. The first and last polynomials continue beyond the ends."""
        xp, span = namespace(self.knots, place), self.span_at(place)
        return advance(xp.asarray(self.jets)[span], place - xp.asarray(self.knots)[span], order)

    def slowed(self, factor: Numbers) -> "Spline":
        """The same curve, run through in `factor` times the time."""
        powers = namespace(factor).where(factor > 0, factor, 1.0) ** np.arange(self.jets.shape[1])
        return Spline(self.knots * factor, self.jets / powers[:, None])

    def padded(self, spans: int) -> "Spline":
        """The same curve, with spans of no width up to that many."""
        return Spline(padded(self.knots, spans + 1), padded(self.jets, spans))

    def moving_with(self, places: Array) -> Array:
        """`places`, each of which keeps its share of its span as the knots change."""
        fixed = jax.lax.stop_gradient(self)
        span, moved = fixed.span_at(places), self.knots - fixed.knots
        share = (places - fixed.knots[span]) / fixed.widths[span]
        return places + (moved[span] * (1 - share) + moved[span + 1] * share)

    def compacted(self) -> "Spline":
        """The same curve, with its spans of no width last."""
        spans, wide = len(self.jets), self.widths > 0
        kept = jnp.nonzero(wide, size=spans, fill_value=spans)[0]
        last = jnp.max(wide * np.arange(spans))
        return Spline(self.knots[jnp.append(kept, spans)], self.jets[jnp.minimum(kept, last)])

    def trimmed(self) -> "Spline":
        """The same concrete curve without its spans of no width."""
        kept = np.diff(self.knots) > 0
        kept[0] |= not kept.any()
        return Spline(np.append(self.knots[:-1][kept], self.knots[-1]), self.jets[kept])

    def packed(self) -> "Spline":
        """Each float64 as two uint32, which JAX keeps as they are while its float64 is off."""
        return jax.tree.map(lambda x: x[..., None].copy().view(np.uint32), self)

    def unpacked(self) -> "Spline":
        """The concrete curve that was `packed`."""
        return jax.tree.map(lambda x: np.array(x).view(np.float64)[..., 0], self)


def advance(
    jets: Float[Numbers, "... rows channels"], offset: Float[Numbers, "..."], order: int
) -> Float[Numbers, "... N+1 channels"]:
    """The jet of a polynomial `offset` further on, by Horner's rule."""
    xp = namespace(jets, offset)
    degree, step = jets.shape[-2] - 1, xp.asarray(offset)[..., None]
    rows = list(xp.moveaxis(jets, -2, 0))
    fractions = [step / power for power in range(1, degree + 1)]
    results = []
    for n in range(order + 1):
        value = 0 * step + (rows[degree] if n <= degree else 0 * rows[0])
        for power in range(degree - n, 0, -1):
            value = rows[n + power - 1] + value * fractions[power - 1]
        results.append(value)
    return xp.stack(results, axis=-2)


def hermite(
    first: Float[Numbers, "spans rows channels"],
    last: Float[Numbers, "spans rows channels"],
    widths: Float[Numbers, " spans"],
) -> Float[Numbers, "spans 2*rows channels"]:
    """All derivatives at its start of the polynomial that has these jets at a span's two ends."""
    xp, rows = namespace(first, last, widths), first.shape[1]
    scales = xp.where(widths > 0, widths, 1.0)[:, None, None] ** np.arange(2 * rows)[:, None]
    # The higher derivatives must make up what the start's own Taylor polynomial misses.
    misses = (last - advance(first, widths, rows - 1)) * scales[:, :rows]
    gains = advance(np.eye(2 * rows), np.float64(1.0), rows - 1)[:, rows:]
    return xp.hstack([first, np.linalg.inv(gains) @ misses / scales[:, rows:]])


def composed(
    outer: Float[Numbers, "... rows channels"], inner: Float[Numbers, "... N+1 1"]
) -> Float[Numbers, "... N+1 channels"]:
    """The jet in time of f(s(t)), from the derivatives of f by s and the jet of s."""
    xp = namespace(outer, inner)
    rows = compose(list(xp.moveaxis(outer, -2, 0)), list(xp.moveaxis(inner, -2, 0)))
    return xp.stack(rows, axis=-2)


def on_path(path: Spline | None, jets: Numbers) -> Numbers:
    """The jets of the active coordinates, from their own or those of the place along `path`."""
    return jets if path is None else composed(path(jets[..., 0, 0], jets.shape[-2] - 1), jets)


def integrated(
    knots: Float[Array, " knots"], highest: Float[Array, "knots channels"], start: Array
) -> Spline:
    """The spline that leaves the jet `start`, and whose next derivative is linear between knots."""
    widths = jnp.diff(knots)[:, None]
    rows = [highest[:-1], jnp.diff(highest, axis=0) / jnp.where(widths > 0, widths, np.inf)]
    for first in start[::-1]:
        gains = sum(row * widths**k / math.factorial(k) for k, row in enumerate(rows, start=1))
        rows.insert(0, first + running_sum(gains)[:-1])  # type: ignore[arg-type]
    return Spline(knots, jnp.stack(rows, axis=1))


def breaks(spline: Spline, marks: Array, capacity: int) -> Float[Array, " capacity"]:
    """The distinct knots and `marks`, with the last repeated. A sliver joins the span before it."""
    widths = jnp.pad(spline.widths, 1)
    sliver = widths[1:-1] < SLIVER * jnp.minimum(widths[:-2], widths[2:])
    knots = jnp.sort(jnp.concatenate([spline.knots * jnp.append(~sliver, True), marks]))
    return subdivided(knots, jnp.ones(len(knots) - 1, int), capacity)
