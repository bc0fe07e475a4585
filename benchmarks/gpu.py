"""The CUDA back end: what its kernels are like, which needs `ptxas`; and their speed on a card.

The modelled time is no measurement. It is the longer of two: that of the arrays and spills at an
H100's bandwidth, and that of the instructions at its rate. It takes each loop once, and leaves out
caches, latency, launches and XLA's own operations.
"""

import functools
import os
import re
import resource
import subprocess
import time
from collections.abc import Callable
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import jaxkin as jk
from benchmarks import jobs
from benchmarks.baselines import plain_jax
from benchmarks.baselines.skeleton import skeleton_of
from benchmarks.measure import compiled, forget_programs, least_seconds, require_agreement
from jaxkin.runtime.backends.cuda import launcher

Rows = dict[str, dict[str, Any]]

# From the data sheet of the H100 SXM: bytes, and float64 instructions, in a nanosecond.
_BANDWIDTH, _INSTRUCTIONS = 3350, 17_000
_FREE = {"reshape", "constant", "custom_call"}
_JOBS = {"A": jobs.job_a, "B": jobs.job_b}


def _bytes(arrays: Any) -> int:
    return sum(array.size * array.dtype.itemsize for array in jax.tree.leaves(arrays))


def _assembled(function: Callable[..., Any], job: jobs.Job) -> dict[str, Any]:
    """A job's kernels for an H100. Each instruction counts once, whatever loop it is in."""
    forget_programs()
    start = time.perf_counter()
    with (
        mock.patch.dict(os.environ, JAXKIN_BACKEND="cuda"),
        mock.patch.object(launcher, "call", wraps=launcher.call) as call,
    ):
        text = jax.jit(function).trace(*job).lower(lowering_platforms=("cuda",)).as_text()
    command = ["ptxas", "-arch=sm_90", "-v", "-o", os.devnull, "-"]
    kernels = []
    for ptx, _, sizes, operands, results in (made.args for made in call.call_args_list):
        said = subprocess.run(command, input=ptx, capture_output=True, check=True).stderr.decode()
        if sizes.samples > 1:
            kernels.append((ptx.decode(), said, _bytes((operands, results)) / sizes.samples))
    seconds = time.perf_counter() - start

    def reported(pattern: str) -> list[int]:
        return [max(map(int, re.findall(rf"(\d+) {pattern}", said))) for _, said, _ in kernels]

    def instructions(pattern: str) -> int:
        return sum(len(re.findall(rf"\t{pattern}\.", ptx)) for ptx, _, _ in kernels)

    stores = sum(reported("bytes spill stores")) + 8 * instructions(r"st\.local")
    loads = sum(reported("bytes spill loads")) + 8 * instructions(r"ld\.local")
    moved = sum(size for _, _, size in kernels)
    arithmetic = instructions(r"(?:fma|add|sub|mul|div|sqrt)(?=\S*f64)")
    others = [name for name in re.findall(r"stablehlo\.(\w+)", text) if name not in _FREE]
    memory = (resource.getrusage(who) for who in (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN))
    return {
        "kernels": call.call_count,
        "other operations": len(others),
        "registers": max(reported("registers")),
        "stack, bytes": max(reported("bytes stack frame")),
        "spill stores, bytes": stores,
        "spill loads, bytes": loads,
        "array bytes a sample": moved,
        "float instructions": arithmetic,
        "model, ns a sample": max(
            (moved + stores + loads) / _BANDWIDTH, arithmetic / _INSTRUCTIONS
        ),
        "made and assembled, s": seconds,
        "peak memory, MB": sum(usage.ru_maxrss for usage in memory) / 1024,
    }


def kernels(quick: bool) -> Rows:
    """Spills count the assembler's, and all that the kernel itself keeps on its stack."""
    rows = {}
    for name, make in _JOBS.items():
        job = make(4096)
        rows[name] = _assembled(jobs.with_jaxkin, job)
        rows[f"{name}, value and gradient"] = _assembled(jobs.with_gradient(jobs.with_jaxkin), job)
    return rows


def _timed(
    function: Callable[..., Any], *arguments: Any, back_end: str = "cuda"
) -> tuple[Any, Any]:
    """Ten calls are queued at a time, as a loop over batches would queue them."""
    with mock.patch.dict(os.environ, JAXKIN_BACKEND=back_end):
        program, first_call = compiled(function, *arguments)
    seconds = least_seconds(lambda: [program(*arguments) for _ in range(10)][-1], 0.5) / 10
    samples = arguments[-1].size / np.prod(arguments[-1].shape[-2:])
    return {"ns a sample": seconds / samples * 1e9, "first call, s": first_call}, program(
        *arguments
    )


def on_card(name: str, quick: bool) -> Rows:
    """A job beside the portable back end, jet, and a copy that moves as many bytes."""
    if jax.default_backend() != "gpu":
        raise SystemExit("this section needs a GPU")
    mechanism, q = _JOBS[name](2**20 if name == "A" else 2**17)
    with jax.default_device(jax.devices("cpu")[0]):
        few = jax.device_put((mechanism, q[:999]), jax.devices("cpu")[0])
        expected = jax.jit(jobs.with_jaxkin)(*few)
    by_jet = plain_jax.program(skeleton_of(mechanism), plain_jax.by_jet)
    ways = {
        "cuda": functools.partial(_timed, jobs.with_jaxkin, mechanism),
        "portable": functools.partial(_timed, jobs.with_jaxkin, mechanism, back_end="portable"),
        "jet": functools.partial(_timed, by_jet),
    }
    rows = {}
    for label, way in ways.items():
        rows[label], results = way(q)
        require_agreement(label, [result[:999] for result in results], expected)
    half = jnp.ones((len(q), 1, _bytes((q, results)) // len(q) // 16))
    rows["copy"] = _timed(jnp.negative, half)[0]
    return rows


def on_card_otherwise(quick: bool) -> Rows:
    """Gradients, float32, smaller batches and trajectories, by the CUDA back end alone."""
    rows, gradient = {}, jobs.with_gradient(jobs.with_jaxkin)
    for name, samples in (("A", 2**20), ("B", 2**17)):
        mechanism, q = _JOBS[name](samples)
        rows[f"{name}, value and gradient"] = _timed(gradient, mechanism, q)[0]
        rows[f"{name}, float32"] = _timed(jobs.with_jaxkin, mechanism, q.astype("float32"))[0]
        rows[f"{name}, 4,096 samples"] = _timed(jobs.with_jaxkin, mechanism, q[:4096])[0]
    delta, q = jobs.job(jk.catalog.delta(), 2**20, reach=0.2)
    rows["Delta"] = _timed(lambda q: jk.forward(delta, q, "platform").point(), q)[0]
    paths = q.at[:, 0].set(0.2 * np.sin(0.05 * np.arange(len(q))[:, None] * [0.5, 0.7, 1]))
    rows["Delta, 16,384 trajectories of 64"] = _timed(
        lambda q: jk.track(delta, q, "platform").point(), paths.reshape(-1, 64, 5, 3)
    )[0]
    return rows
