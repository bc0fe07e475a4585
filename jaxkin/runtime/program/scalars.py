"""Functions of scalars beyond Python's operators. Each takes numbers, arrays or symbols."""

import functools
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxkin.runtime.program.operations import OPERATIONS
from jaxkin.runtime.program.recording import Scalar, Symbol, Truth, is_zero, recorder_of

Tree = TypeVar("Tree")


def apply(name: str, *values: Scalar) -> Scalar:
    """Any of the `OPERATIONS`."""
    if name == "choose":
        return select(*values)
    if recorder := recorder_of(values):
        return recorder.scalar(name, *values)
    if all(isinstance(value, int | float) for value in values):
        with np.errstate(all="ignore"):
            return np.asarray(OPERATIONS[name].value(np, *values)).item()
    return OPERATIONS[name].value(jnp, *values)


sqrt = functools.partial(apply, "sqrt")
sin = functools.partial(apply, "sin")
cos = functools.partial(apply, "cos")
nearest_whole = functools.partial(apply, "round")
whole_part = functools.partial(apply, "truncate")
equal = functools.partial(apply, "equal")
not_ = functools.partial(apply, "not")

peak = functools.partial(apply, "peak")
"""The larger of two magnitudes, or NaN if either is. It counts as constant in derivatives."""


def frozen(tree: Tree) -> Tree:
    """The same values, which count as constant in derivatives."""
    return jax.tree.map(functools.partial(apply, "frozen"), tree)


def select(condition: Truth, then: Scalar, otherwise: Scalar) -> Scalar:
    """One of two scalars. Both are computed."""
    if type(condition) is not Symbol:
        if isinstance(condition, int | float):
            return then if condition else otherwise
        return jnp.where(condition, then, otherwise)
    if type(then) is not Symbol and type(otherwise) is not Symbol and then == otherwise:
        return then
    recorder = condition.recorder
    if recorder.place(then) == recorder.place(otherwise):
        return then
    return recorder.scalar("choose", condition, then, otherwise)


def smaller(first: Scalar, second: Scalar) -> Scalar:
    return select(first < second, first, second)


def larger(first: Scalar, second: Scalar) -> Scalar:
    return select(first < second, second, first)


def harmless(wanted: Truth, tree: Tree) -> Tree:
    """Values whose results will be thrown away unless they are `wanted`.

    A derivative takes zeros in their place then, so that a NaN among them cannot reach a gradient
    that other samples share. The results themselves need no such step, and do not pay for it.
    `wanted` must depend on the sample.
    """
    if type(wanted) is not Symbol:
        return jax.tree.map(lambda value: select(wanted, value, 0.0), tree)
    return jax.tree.map(
        lambda x: x if is_zero(x) else wanted.recorder.scalar("harmless", wanted, x), tree
    )
