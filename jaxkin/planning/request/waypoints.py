"""Checks of a list of waypoints: its shape and length, near repeats, and noise."""

import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from jaxkin.errors import JaxkinError
from jaxkin.planning.request.numbers import as_numbers
from jaxkin.planning.request.targets import Space
from jaxkin.runtime.binding.host import Numbers

# Without a tolerance, each waypoint costs the optimiser some tens of kilobytes.
MAX_WAYPOINTS, MAX_WITH_TOLERANCE = 10_000, 1_000_000
# Waypoints count as one if they are this close in every entry, and this share of the longest step.
# To pass through both, the motion would have to stop or swerve.
NEAR, NEAR_SHARE = 5e-5, 1e-2
# Noise is looked for in lists this long, and is this small against the whole motion.
DENSE, SMALL_NOISE = 30, 3e-3
# A tolerance of this many standard deviations covers the noise of every point in a long list.
NOISE_COVER = 8.0


def checked_waypoints(space: Space, waypoints: Any, with_tolerance: bool) -> Numbers:
    """The waypoints as an array, with any batch axes."""
    shapes = [(-1,) * axes + shape for shape in space.shapes for axes in range(1, 6)]
    usual = [(-1, *shape) for shape in space.shapes]
    try:
        targets = as_numbers(waypoints, "waypoints", *shapes, shown=usual)
    except JaxkinError as error:
        columns = f" (the columns are {', '.join(space.mechanism.active)})"
        raise JaxkinError(f"{error}{columns if space.frame is None else ''}") from None
    check_count(targets.shape[space.batch_axes(targets)], with_tolerance)
    return space.checked(targets)


def check_count(count: int, with_tolerance: bool) -> None:
    if not 2 <= count <= (MAX_WITH_TOLERANCE if with_tolerance else MAX_WAYPOINTS):
        raise JaxkinError(
            f"a plan has 2 to {MAX_WAYPOINTS:,} waypoints, or to {MAX_WITH_TOLERANCE:,} with a "
            f"`tolerance`, not {count:,}"
        )


def without_near_repeats(targets: Array, anchored: Bool[Array, " count"]) -> Array:
    """The waypoints, with those that all but coincide made equal. `anchored` ones never move."""
    flat, index = jax.lax.stop_gradient(targets).reshape(len(targets), -1), jnp.arange(len(targets))
    gaps = jnp.abs(jnp.diff(flat, axis=0)).max(axis=1)
    near = jnp.minimum(NEAR, NEAR_SHARE * gaps.max())
    first = jax.lax.cummax(jnp.append(True, ~(gaps <= near)) * index)

    def greatest(values: Array) -> Array:
        return jax.ops.segment_max(values, first, len(first))[first]

    kept = -greatest(jnp.where(anchored, -index, -len(index)))
    kept = jnp.where(kept < len(index), kept, first)
    apart = greatest(jnp.abs(flat - flat[kept]).max(axis=1) > near * ~anchored)
    return targets[jnp.where(apart, index, kept)]


def warn_of_noise(space: Space, targets: np.ndarray) -> None:
    """Offer a tolerance for dense waypoints that are rounded or noisy.

    Differences of a smooth curve shrink with their order. Those of white noise grow: the fourth
    has a variance of 70, and the second of 6.
    """
    if len(targets) < DENSE:
        return
    flat = targets.reshape(len(targets), -1)
    second, fourth = (np.median(np.linalg.norm(np.diff(flat, n, axis=0), axis=1)) for n in (2, 4))
    ranges, topology = np.ptp(flat, axis=0), space.mechanism.topology
    if space.frame is None:
        # Corners do not become noise because a joint makes many turns on the way.
        slides = np.array(topology.slides)[list(topology.active)]
        ranges = np.where(slides, ranges, np.minimum(ranges, 2 * np.pi))
    noise, extent = fourth / np.sqrt(70), np.linalg.norm(ranges)
    if fourth > second / 4 and 1e-11 * extent < noise < SMALL_NOISE * extent:
        offer = 10 ** np.ceil(np.log10(NOISE_COVER * noise))
        warnings.warn(
            f"the {len(targets):,} waypoints look rounded or noisy, by about {noise:.1g}, and "
            f"following each of them makes the motion slow. With tolerance={offer:g} it may pass "
            "that far from them",
            stacklevel=4,
        )
