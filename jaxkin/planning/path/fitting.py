"""A user's path function as a spline, which is fitted to its values outside `jit`."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxkin.errors import JaxkinError
from jaxkin.planning.path.blends import Course
from jaxkin.planning.request.numbers import as_numbers
from jaxkin.planning.request.targets import Space
from jaxkin.planning.splines import Spline
from jaxkin.runtime.binding.host import is_traced

# The fit's error, in radians or lever arms: what is sought, and what is refused.
AIM, TOLERANCE = 1e-9, 1e-7
# Spans to start with, and the even places at which the fit is checked beside their middles.
FIRST_SPANS, CHECKED = 48, 2**14
# The fit gives up at this many spans, or at one this short.
MOST_SPANS, SHORTEST = 8192, 1e-6
# The ends of a cycle may differ by this much, in radians or lever arms.
CLOSED = 1e-6


def function_course(space: Space, function: Callable[..., Any], order: int, closed: bool) -> Course:
    """Interpolate the function, and halve the spans in which it is missed."""
    from scipy.spatial.transform import Rotation

    many = jax.jit(jax.vmap(lambda place: jnp.asarray(function(place))))
    degree, nodes = max(7, (order + 3) | 1), np.linspace(0.0, 1.0, FIRST_SPANS + 1)
    even = np.linspace(0.0, 1.0, CHECKED)

    def targets_at(places: np.ndarray) -> np.ndarray:
        with jax.core.eval_context(), jax.enable_x64(True):
            if is_traced(function) or is_traced(found := many(np.resize(places, CHECKED))):
                raise JaxkinError(
                    "a path function is fitted outside jit and vmap, and cannot hold traced values"
                )
        shapes = [(-1, *shape) for shape in space.shapes]
        return space.checked(as_numbers(found, "the path's values", *shapes)[: len(places)])

    checks = targets_at(even)
    posed, scale = checks.ndim == 3, space.mechanism.length_scale
    slides = np.array(space.mechanism.topology.slides)[list(space.mechanism.topology.active)]
    lengths = slides if space.frame is None else np.arange(7 if posed else 3) < 3
    units = np.where(lengths, 1.0 if is_traced(scale) else scale, 1.0)

    def vectors(targets: np.ndarray, near: np.ndarray | None = None) -> np.ndarray:
        """A pose is a place and a quaternion, on the side of the one before it or `near` it."""
        if not posed:
            return targets
        turns = Rotation.from_matrix(targets[:, :3, :3]).as_quat()
        dots = np.sum(turns * (np.roll(turns, 1, axis=0) if near is None else near[:, 3:]), axis=1)
        signs = np.where(dots < 0, -1, 1)
        return np.hstack(
            [targets[:, :3, 3], turns * (np.cumprod(signs) if near is None else signs)[:, None]]
        )

    checks = vectors(checks)
    flip = np.where(
        (np.arange(len(units)) >= 3) & posed & (checks[0, 3:] @ checks[-1, 3:] < 0), -1, 1
    )
    if closed and np.max(np.abs(flip * checks[-1] - checks[0]) / units) > CLOSED:
        raise JaxkinError("a periodic path must end with the coordinates that it starts with")
    while True:
        widths = np.diff(nodes)
        places = np.append(nodes, nodes[:-1] + widths / 2)
        values = vectors(targets_at(places), checks[np.round(places * (CHECKED - 1)).astype(int)])
        spline = _interpolated(nodes, values[: len(nodes)], degree, flip if closed else None)
        places, values = np.append(places, even), np.vstack([values, checks])
        errors = np.max(np.abs(spline(places, 0)[:, 0] - values) / units, axis=1)
        missed = np.bincount(spline.span_at(places), errors > AIM, len(widths))
        coarse = np.convolve(missed, np.ones(3), "same") > 0
        stuck = np.any(widths[coarse] < SHORTEST)
        if not coarse.any() or stuck or len(nodes) + coarse.sum() >= MOST_SPANS:
            break
        nodes = np.sort(np.append(nodes, (nodes[:-1] + widths / 2)[coarse]))
    if stuck or errors.max() > TOLERANCE:
        where = f"{places[np.argmax(errors)]:.1%} of the path, between waypoints 0 and 1"
        raise JaxkinError(f"the path has a corner or meets a singularity at {where}")
    return Course(spline, np.array([0.0, 1.0]), posed)


def _interpolated(
    nodes: np.ndarray, values: np.ndarray, degree: int, flip: np.ndarray | None
) -> Spline:
    """A cycle has a `flip`: the signs with which its values come round."""
    from scipy.interpolate import make_interp_spline

    count, sites, start = len(nodes) - 1, nodes, values[0]
    if flip is not None:
        # Nodes of the cycles before and after make the ends join, to rounding.
        laps, index = np.divmod(np.arange(-count, 2 * count + 1), count)
        sites, values = nodes[index] + laps, values[index] * flip ** np.abs(laps)[:, None]
    fit = make_interp_spline(sites, values - start, degree)
    jets = np.stack([fit(nodes[:-1], n) for n in range(degree + 1)], axis=1)
    jets[:, 0] += start
    return Spline(nodes, jets)
