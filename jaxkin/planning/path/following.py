"""A frame's path as a spline of the active coordinates.

Inverse kinematics gives their jets at both ends of each span, and one polynomial joins them. The
plan is then a composition of two splines, which can be sampled at any order.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxkin.planning.control import differentiated_as
from jaxkin.planning.padding import subdivided
from jaxkin.planning.path.blends import Course
from jaxkin.planning.problem import active_units
from jaxkin.planning.request.targets import Space
from jaxkin.planning.splines import Spline, advance, breaks, hermite

# The error in the middle of a span, in radians or lever arms: what is sought, and what is refused.
AIM, TOLERANCE = 1e-9, 1e-7
# Spans to start with on the whole path, and how often they may be halved.
FIRST_SPANS, MOST_HALVINGS = 24, 14


class Followed(NamedTuple):
    """The path, and at the start of each span all coordinates; each span's status and error."""

    path: Spline
    configurations: Float[Array, "spans coordinates"]
    status: Int[Array, " spans"]
    errors: Float[Array, " spans"]


def on_nodes(space: Space, course: Course, nodes: Array, order: int) -> Followed:
    widths, rows = jnp.diff(nodes), max(order, 4) + 1
    places = jnp.stack([nodes[:-1], nodes[:-1] + widths / 2, nodes[1:]], axis=1)
    # At a sharp corner, each span takes the jet from its own side.
    inward = jax.lax.stop_gradient(places + np.array([1e-9, 0, -1e-9]) * widths[:, None])
    spans = course.spline.span_at(inward.ravel())
    motion = space.track(*course.motion(spans, places.ravel(), rows - 1))
    first, middle, last = motion.active.reshape(len(widths), 3, rows, -1).swapaxes(0, 1)
    jets = hermite(first, last, widths)
    errors = jnp.abs(advance(jets, widths / 2, 0)[:, 0] - middle[:, 0])
    errors /= active_units(space.mechanism)
    status = motion.status.reshape(-1, 3).max(axis=1).astype(int)
    return Followed(Spline(nodes, jets), motion.coordinates[::3, 0], status, errors.max(axis=1))


def follow(space: Space, course: Course, marks: Array, order: int, room: int) -> Followed:
    """With spans that end at the places `marks`, and are halved until they are exact enough.

    There is `room` for so many to each of the course's own.
    """
    fixed, capacity = jax.lax.stop_gradient((space, course)), 128 + room * len(course.spline.knots)
    pieces = breaks(fixed[1].spline, jax.lax.stop_gradient(marks), capacity + 1)
    solved = jax.jit(functools.partial(on_nodes, order=order))

    def refine(state: tuple[Array, Array, Array, Followed]) -> tuple[Array, Array, Array, Followed]:
        count, nodes, parts, _ = state
        found = solved(*fixed, nodes := subdivided(nodes, parts, capacity + 1))
        # Next to a place that cannot be reached, finer spans tell where it begins.
        failed = found.status != 0
        coarse = jnp.where(
            failed.any(), jnp.arange(capacity) == jnp.argmax(failed), found.errors > AIM
        )
        return count + 1, nodes, 1 + (coarse & (nodes[-2] == nodes[-1])), found

    blank: Any = jax.tree.map(jnp.zeros_like, solved.eval_shape(*fixed, pieces))
    parts = jnp.maximum(jnp.ceil(jnp.diff(pieces) * FIRST_SPANS), 2).astype(int)
    _, nodes, _, found = jax.lax.while_loop(
        lambda state: (state[0] < MOST_HALVINGS) & (state[2].max() > 1),
        refine,
        (jnp.zeros((), int), pieces, parts, blank),
    )

    def path(inputs: tuple[Space, Course], nodes: Array) -> Spline:
        return solved(*inputs, inputs[1].spline.moving_with(nodes)).path

    return found._replace(path=differentiated_as(found.path, (space, course), nodes, function=path))
