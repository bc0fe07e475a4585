"""Waypoints that ride a conveyor, as motions of the active coordinates over time.

The solver holds the jet at such a waypoint to that motion, at a time that is one of its variables.
A dwell there is a *ride*: a leg of its own, to a second entry of the schedule for that waypoint.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxkin.planning.splines import Spline, advance


class Belts(NamedTuple):
    """What is asked.

    Attributes:
        entries: of the schedule, for each waypoint that rides.
        rides: the seconds of the ride that starts at each entry, or NaN.
    """

    entries: Int[Array, " riders"]
    velocities: Float[Array, "riders 3"]
    rides: Float[Array, " waypoints"]

    @property
    def riders(self) -> Int[Array, " waypoints"]:
        """Which of them each entry of the schedule is, or -1."""
        own = jnp.full(len(self.rides), -1).at[self.entries].set(np.arange(len(self.entries)))
        return jnp.where(jnp.roll(self.riding, 1), jnp.roll(own, 1), own)

    @property
    def riding(self) -> Bool[Array, " waypoints"]:
        return ~jnp.isnan(self.rides)


class Conveyor(NamedTuple):
    """Each waypoint's track, over the time since the plan's start.

    Attributes:
        windows: from when to when it is within reach, and `easy` from when to when well within.
    """

    belts: Belts
    tracks: Spline
    windows: Float[Array, "riders 2"]
    easy: Float[Array, "riders 2"]

    def jets(
        self, riders: Int[Array, " count"], times: Float[Array, " count"], order: int
    ) -> Array:
        """Beyond its window, a track goes on as a polynomial."""

        def one(rider: Array, time: Array) -> Array:
            track, window = jax.tree.map(lambda x: x[rider], (self.tracks, self.windows))
            span = track.span_at(jax.lax.stop_gradient(time.clip(*window)))
            return advance(track.jets[span], time - track.knots[span], order)

        return jax.vmap(one)(riders, times)

    def earlier(self, seconds: Array) -> "Conveyor":
        """For a plan that starts so much later."""
        tracks = Spline(self.tracks.knots - seconds, self.tracks.jets)
        return Conveyor(self.belts, tracks, self.windows - seconds, self.easy - seconds)
