"""Call a function in float64 from inside a program that is traced without it.

`jax.enable_x64` around the call is not enough: JAX traces parts of a program again when it batches
or lowers it, after the context has ended. A primitive's own rules can enter the context again.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax

from jaxkin.errors import JaxkinError
from jaxkin.runtime import extension


@dataclasses.dataclass(frozen=True)
class _Call:
    """A function of flat arrays that compares by value, so that its programs are cached.

    Attributes:
        fixed: the leaves of the arguments that are not arrays, with None in the arrays' places.
        batchings: the arrays' batch axes for each `vmap`, from the innermost.
    """

    function: Callable[..., Any]
    structure: Any
    fixed: tuple[Any, ...]
    batchings: tuple[tuple[int | None, ...], ...] = ()

    def __call__(self, *arrays: Any) -> Any:
        if self.batchings:
            inner = dataclasses.replace(self, batchings=self.batchings[:-1])
            return jax.vmap(lambda *each: _compiled(inner, *each), self.batchings[-1])(*arrays)
        given = iter(arrays)
        leaves = [next(given) if leaf is None else leaf for leaf in self.fixed]
        return self.function(*self.structure.unflatten(leaves))


_compiled = jax.jit(_Call.__call__, static_argnums=0)


def call_in_float64(function: Callable[..., Any], *arguments: Any) -> Any:
    """`function(*arguments)` as one compiled step. It can be batched, but not differentiated."""
    leaves, structure = jax.tree.flatten(arguments)
    arrays = [leaf for leaf in leaves if eqx.is_array(leaf)]
    call = _Call(function, structure, tuple(None if eqx.is_array(x) else x for x in leaves))
    results = jax.tree.structure(_results(call, arrays))
    return jax.tree.unflatten(results, _wide(*arrays, call=call))


def _results(call: _Call, arrays: Sequence[Any]) -> Any:
    with jax.enable_x64(True):
        return _compiled.eval_shape(call, *(jax.ShapeDtypeStruct(x.shape, x.dtype) for x in arrays))


def _evaluate(*arrays: Any, call: _Call) -> list[Any]:
    with jax.enable_x64(True):
        return jax.tree.leaves(_compiled(call, *arrays))


def _types(*arrays: Any, call: _Call) -> list[Any]:
    return [(x.shape, x.dtype) for x in jax.tree.leaves(_results(call, arrays))]


def _batch(arrays: Sequence[Any], axes: Sequence[int | None], _: int, *, call: _Call) -> Any:
    call = dataclasses.replace(call, batchings=(*call.batchings, tuple(axes)))
    with jax.enable_x64(True):
        return _wide(*arrays, call=call)


def _refuse_derivative(*_: Any, call: _Call) -> Any:
    raise JaxkinError(
        "a plan cannot be differentiated by its inputs. Pass them through jax.lax.stop_gradient; "
        "`plan.sample` can be differentiated by time, and the engine along the samples"
    )


_wide = extension.define(
    "in_float64",
    types=_types,
    compute=_evaluate,
    jvp=_refuse_derivative,
    batch=_batch,
    context=lambda: jax.enable_x64(True),
)
