"""Checks of what callers pass in. A mistake in structure raises before anything is traced."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxkin.errors import JaxkinError, index_of, listing
from jaxkin.model.mechanism import Mechanism
from jaxkin.model.topology import MAX_ORDER

Frames = int | tuple[int, ...]


_FLOATS = np.dtype(np.float64), np.dtype(np.float32)
_FEW_NUMBERS = 10_000


def _as_array(value: Any) -> Any:
    """A few numbers stay in NumPy, since `jit` takes them from there far sooner than `jnp` does."""
    if type(value) is np.ndarray and value.dtype in _FLOATS and value.size <= _FEW_NUMBERS:
        return value.copy()  # The caller may change them while the computation is still waiting.
    if type(value) is tuple and all(type(entry) in (int, float) for entry in value):
        return np.array(value, float)
    return jnp.asarray(value)


def real_array(
    value: Any, name: str, layout: str, tail: Sequence[int | None], dtype: Any = None
) -> Array:
    """`value` as float32 or float64, if its last axes are `tail`, where None is any length."""
    try:
        array = value if isinstance(value, jax.Array) else _as_array(value)
    except (TypeError, ValueError, OverflowError) as error:
        raise JaxkinError(f"{name} must be an array of numbers of shape {layout}") from error
    if array.dtype not in _FLOATS and not jnp.issubdtype(array.dtype, jnp.integer):
        raise JaxkinError(f"{name} must be float32, float64 or integer, not {array.dtype}")
    last = array.shape[max(0, array.ndim - len(tail)) :]
    if len(last) < len(tail) or any(
        want not in (None, got) for want, got in zip(tail, last, strict=True)
    ):
        raise JaxkinError(f"{name} must have the shape {layout}, not {array.shape}")
    if dtype is None:
        dtype = jax.dtypes.canonicalize_dtype(array.dtype if array.dtype in _FLOATS else float)
    if array.dtype == dtype and not getattr(array, "weak_type", False):
        return array
    return array.astype(dtype)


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
        return np.broadcast_shapes(*shapes.values())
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
