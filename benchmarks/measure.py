"""Timing, and the check that two programs give the same answers."""

import gc
import sys
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxkin.algebra import fronts
from jaxkin.runtime.binding import samples
from jaxkin.runtime.program import control

# The times of a quick run mean nothing, so it need neither repeat a call nor compile one again.
quick = False


def least_seconds(call: Callable[[], Any], budget: float = 1.0, runs: int = 3) -> float:
    """The shortest of at least `runs` runs, and of as many as fit in `budget` seconds."""
    times: list[float] = []
    while not times or (not quick and (len(times) < runs or sum(times) < budget)):
        start = time.perf_counter()
        jax.block_until_ready(call())
        times.append(time.perf_counter() - start)
    return min(times)


def forget_programs() -> None:
    """Empty JAX's caches, and jaxkin's of what it has recorded and compiled."""
    jax.clear_caches()
    for cached in (samples._record, control._routine, fronts.plan_elimination):
        cached.cache_clear()
    if compiler := sys.modules.get("jaxkin.runtime.backends.cpu.compiler"):
        compiler._loaded.clear()
    gc.collect()


def compiled(function: Callable[..., Any], *arguments: Any) -> tuple[Callable[..., Any], float]:
    """The compiled function, and the seconds that tracing and compiling took from empty caches."""
    if not quick:
        forget_programs()
    start = time.perf_counter()
    program = jax.jit(function).lower(*arguments).compile()
    return program, time.perf_counter() - start


def timed(function: Callable[..., Any], *arguments: Any, budget: float = 0.5) -> tuple[Any, Any]:
    """The time for each sample of the last argument and the first call's, and the results."""
    program, first_call = compiled(function, *arguments)
    seconds = least_seconds(lambda: program(*arguments), budget)
    figures = {"ns a sample": seconds / len(arguments[-1]) * 1e9, "first call, s": first_call}
    return figures, program(*arguments)


def in_turns(calls: dict[str, Callable[[], Any]], rounds: int) -> dict[str, float]:
    """Each call's shortest time. They take turns, so that a slow spell of the machine hits all."""
    times = [[least_seconds(call, 0.3, 1) for call in calls.values()] for _ in range(rounds)]
    return dict(zip(calls, np.min(times, 0).tolist(), strict=True))


def require_agreement(name: str, found: Any, expected: Any, tolerance: float = 1e-9) -> None:
    """Stop the run unless each array matches, relative to its largest entry."""
    for ours, theirs in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        error = np.abs(np.asarray(ours) - np.asarray(theirs)).max() / np.abs(theirs).max()
        if not error <= tolerance:
            raise SystemExit(f"{name} disagrees with jaxkin by {error:.1e}")
