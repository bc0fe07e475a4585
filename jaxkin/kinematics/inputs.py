"""Checks of what callers pass in. A mistake in structure raises before anything is traced."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from jaxkin.algebra.arrays import real_array
from jaxkin.errors import JaxkinError, index_of, listing
from jaxkin.model.mechanism import Mechanism
from jaxkin.model.topology import MAX_ORDER

Frames = int | tuple[int, ...]


def check_order(order: int, name: str) -> None:
    if not 0 <= order <= MAX_ORDER:
        raise JaxkinError(
            f"{name} is of order {order}, but orders run from 0 to {MAX_ORDER}. Its last axis but "
            "one counts derivatives: for positions alone, add that axis with `[..., None, :]`"
        )


def check_mechanism(mechanism: Any) -> None:
    if not isinstance(mechanism, Mechanism):
        raise JaxkinError(
            f"the first argument must be a Mechanism, not {type(mechanism).__name__}: "
            "get one from jaxkin.load, jaxkin.catalog or Builder.build"
        )


def check_batches(shapes: dict[str, tuple[int, ...]]) -> tuple[int, ...]:
    """The broadcast of several arguments' leading axes."""
    try:
        return jnp.broadcast_shapes(*shapes.values())
    except ValueError:
        found = ", ".join(f"{shape} for {name}" for name, shape in shapes.items())
        raise JaxkinError(f"the leading axes do not broadcast: {found}") from None


def active_jet(mechanism: Mechanism, q: Any, *, timed: bool = False) -> Array:
    check_mechanism(mechanism)
    count = len(mechanism.topology.active)
    layout = f"(..., {'time, ' * timed}order + 1, {count})"
    try:
        jet = real_array(q, "q", layout, (*[None] * timed, None, count))
    except JaxkinError as error:
        raise JaxkinError(
            f"{error}. The active coordinates are {listing(mechanism.active)}"
        ) from None
    check_order(jet.shape[-2] - 1, f"q, of shape {jet.shape},")
    return jet


def active_position(mechanism: Mechanism, position: Any) -> Array:
    check_mechanism(mechanism)
    layout = f"(..., {len(mechanism.active)}), one value for each of {listing(mechanism.active)}"
    return real_array(position, "position", layout, (len(mechanism.active),))


def guess_array(mechanism: Mechanism, guess: Any, dtype: Any) -> Array | None:
    if guess is None:
        return None
    count = len(mechanism.coordinates)
    layout = f"(..., {count}), one value for each of mechanism.coordinates"
    return real_array(guess, "guess", layout, (count,), dtype)


def frame_indices(mechanism: Mechanism, frame: str | Sequence[str]) -> Frames:
    if isinstance(frame, str) or not isinstance(frame, Sequence):
        return index_of(frame, mechanism.frames, "frame")
    return tuple(index_of(name, mechanism.frames, "frame") for name in frame)
