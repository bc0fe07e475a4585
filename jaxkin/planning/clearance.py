"""A `Clearance` as a term: the distances that it limits, and for how long they stay above it."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxkin.model.mechanism import Mechanism
from jaxkin.planning.terms import CLEARANCE, Instants, Quantities, Term
from jaxkin.proximity.distances import least_distance, least_distances
from jaxkin.proximity.pairs import Pairing, owners_of
from jaxkin.proximity.sweeps import time_clear

# The least distance has a kink wherever two pairs are equally near, as they often are at an
# optimum. So at each sample the solver has a row for each of this many nearest pairs.
NEAREST = 4
# The solver's shapes are grown for a stride this much longer than the velocity at a sample gives.
# The rest is for the change of that velocity, and for the curvature of the way.
STRIDE = 1.5
# Between two samples a distance may fall this share of the length scale below its margin.
SLACK = 1e-5


class Distances(Term):
    """The least distance of a pairing, which is to keep a `margin`.

    Attributes:
        count: for the solver, so many least distances instead. Those from the scene are of shapes
            that are grown to cover the way to the next sample. A rough term reads none.
    """

    pairing: Pairing
    margin: Float[Array, ""]
    count: int | None = eqx.field(static=True, default=None)

    def __call__(self, instants: Instants) -> Array:
        assert instants.motion is not None
        mechanism, jets = instants.mechanism, instants.motion.coordinates
        # A pair that is skipped is endlessly far, and would swamp the others' digits.
        far = jnp.full((len(jets), 1), 1e3 * jax.lax.stop_gradient(mechanism.length_scale))
        if self.count is None:
            return jnp.minimum(least_distance(mechanism, self.pairing, jets[:, 0])[:, None], far)
        if not self.count:
            return far
        stride = STRIDE * jets[:, 1] * instants.context.interval, jnp.full(len(jets), self.margin)
        own = self.pairing, jets[:, 0], None if self.pairing.pairs else stride, self.count
        return jnp.minimum(least_distances(mechanism, *own), far)

    def rough(self) -> "Distances":
        return dataclasses.replace(self, count=0)

    @property
    def rows(self) -> int:
        return min(NEAREST, len(self.pairing.table))

    def for_solver(self) -> "Distances":
        return dataclasses.replace(self, count=self.rows)


def clearances(quantities: Quantities) -> dict[int, Distances]:
    """The terms by the index of their quantity."""
    terms = [term for term in quantities.scalars if isinstance(term, Distances)]
    return dict(zip(np.flatnonzero(quantities.named(CLEARANCE)).tolist(), terms, strict=True))


def clear_for(
    mechanism: Mechanism,
    quantities: Quantities,
    coordinates: Float[Array, "samples coordinates"],
    rates: Float[Array, "samples coordinates"],
    leg: Int[Array, " *samples"],
    give: Any,
) -> tuple[Float[Array, "samples clearances"], Float[Array, " samples"]]:
    """Each clearance that holds on this leg, and the time for which all are sure to be kept.

    Meanwhile a link may `give` way by this share of its margin and its least radius. At 1, a
    shape's axis may just reach something.
    """
    found: list[Any] = []
    for index, term in clearances(quantities).items():
        pairing, margin = term.pairing, quantities.bounds[index]
        radii = jax.ops.segment_min(pairing.radii, owners_of(pairing.links), len(pairing.links))
        floors = margin - give * jnp.maximum(radii + margin, 0.0) - SLACK * mechanism.length_scale
        held = quantities.stretches is None or quantities.stretches.factors[leg, index] > 0
        own = time_clear(mechanism, pairing, coordinates, rates, floors)
        found.append([jnp.where(held, x, np.inf) for x in own])
    distances, times = (jnp.stack(own, axis=1) for own in zip(*found, strict=True))
    return distances, times.min(axis=1)
