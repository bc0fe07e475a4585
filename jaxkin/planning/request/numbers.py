"""Checks of the numbers that a user gives."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxkin.errors import JaxkinError
from jaxkin.runtime.binding.host import is_traced


def as_numbers(
    value: Any, what: str, *shapes: tuple[int, ...], finite: bool = True, shown: Any = None
) -> Any:
    """`value` with one of `shapes`, where -1 is any length. NumPy's float64, unless traced."""
    try:
        array = jnp.asarray(value, float) if is_traced(value) else np.asarray(value, np.float64)
    except (TypeError, ValueError) as error:
        raise JaxkinError(f"{what} must be a number or an array of numbers: {error}") from None
    if not any(
        len(shape) == array.ndim
        and all(wanted in (-1, size) for wanted, size in zip(shape, array.shape, strict=True))
        for shape in shapes
    ):
        valid = " or ".join(str(shape).replace("-1", "count") for shape in shown or shapes)
        raise JaxkinError(f"{what} must have the shape {valid}, not {array.shape}")
    if not is_traced(array):
        bad = np.argwhere(~np.isfinite(array) if finite else np.isnan(array))
        if len(bad):
            place = f" at index {bad[0].tolist()}" if array.ndim else ""
            raise JaxkinError(f"{what} holds {array[tuple(bad[0])]}{place}")
    return array


def as_positive(value: Any, what: str, *shapes: tuple[int, ...], finite: bool = False) -> Any:
    """As `as_numbers`, for a number or an array of `shapes` that is above zero."""
    array = as_numbers(value, what, (), *shapes, finite=finite)
    if not is_traced(array) and np.any(array <= 0):
        raise JaxkinError(f"{what} must be positive, not {np.min(array):g}")
    return array


def as_negative(value: Any, what: str, *shapes: tuple[int, ...]) -> Any:
    array = as_numbers(value, what, (), *shapes, finite=False)
    if not is_traced(array) and np.any(array >= 0):
        raise JaxkinError(f"{what} must be negative, not {np.max(array):g}")
    return array
