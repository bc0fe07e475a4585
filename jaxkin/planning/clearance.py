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
from jaxkin.proximity.distances import least_distances
from jaxkin.proximity.pairs import Pairing, owners_of
from jaxkin.proximity.sweeps import time_clear

# The least distance has a kink wherever two pairs are equally near, as they often are at an
# optimum. So at each sample the solver has a row for each of this many nearest pairs.
NEAREST = int(__import__("os").environ.get("NEAREST", 4))
# Between two samples a distance may fall this share of the length scale below its margin.
SLACK = 1e-5


class Distances(Term):
    """The `count` least distances of a pairing. Without a count, a rough term reads none."""

    pairing: Pairing
    count: int = eqx.field(static=True, default=1)

    def __call__(self, instants: Instants) -> Array:
        assert instants.motion is not None
        mechanism, coordinates = instants.mechanism, instants.motion.coordinates[:, 0]
        # A pair that is skipped is endlessly far, and would swamp the others' digits.
        far = jnp.full((len(coordinates), 1), 1e3 * jax.lax.stop_gradient(mechanism.length_scale))
        if not self.count:
            return far
        return jnp.minimum(least_distances(mechanism, self.pairing, coordinates, self.count), far)

    def rough(self) -> "Distances":
        return dataclasses.replace(self, count=0)

    def for_solver(self) -> "Distances":
        return dataclasses.replace(self, count=min(NEAREST, len(self.pairing.table)))


def clearances(quantities: Quantities) -> dict[int, Distances]:
    """The terms by the index of their quantity."""
    terms = [term for term in quantities.scalars if isinstance(term, Distances)]
    return dict(zip(np.flatnonzero(quantities.named(CLEARANCE)).tolist(), terms, strict=True))


def clear_for(
    mechanism: Mechanism,
    quantities: Quantities,
    coordinates: Float[Array, "samples coordinates"],
    rates: Float[Array, "samples coordinates"],
    leg: Int[Array, ""],
    strict: bool,
) -> tuple[Float[Array, "samples clearances"], Float[Array, " samples"]]:
    """Each clearance that holds on this leg, and the time for which all are sure to be kept.

    Unless it is `strict`, that is the time in which no shape's axis can reach anything.
    """
    found: list[Any] = []
    for index, term in clearances(quantities).items():
        pairing, margin = term.pairing, quantities.bounds[index]
        radii = jax.ops.segment_min(pairing.radii, owners_of(pairing.links), len(pairing.links))
        floors = margin + 0 * radii if strict else jnp.minimum(margin, -radii)
        floors -= SLACK * mechanism.length_scale
        held = quantities.stretches is None or quantities.stretches.factors[leg, index] > 0
        own = time_clear(mechanism, pairing, coordinates, rates, floors)
        found.append([jnp.where(held, x, np.inf) for x in own])
    distances, times = (jnp.stack(own, axis=1) for own in zip(*found, strict=True))
    return distances, times.min(axis=1)
