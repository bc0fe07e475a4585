"""How time and compilation grow with joints, order, frames, loops and samples."""

import os
import resource
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxkin as jk
from benchmarks import jobs
from benchmarks.measure import timed
from benchmarks.speed import Rows

MEMORY_CAP = 8 * 2**30
_SAMPLES = 12_000


def by_joints(quick: bool) -> Rows:
    counts = [3] if quick else [7, 14, 35, 70]
    return {str(n): timed(jobs.with_jaxkin, *jobs.job(jobs.chain(n), _SAMPLES))[0] for n in counts}


def by_order(quick: bool) -> Rows:
    orders, chain = [1] if quick else [1, 2, 4, 6, 8, 12], jobs.chain()
    return {str(n): timed(jobs.with_jaxkin, *jobs.job(chain, _SAMPLES, n))[0] for n in orders}


def by_order_with_loops(quick: bool) -> Rows:
    orders, mechanism = [2] if quick else [2, 4, 6, 8, 10, 12], jobs.job_b().mechanism
    return {str(n): timed(jobs.with_jaxkin, *jobs.job(mechanism, 1200, n, 0.2))[0] for n in orders}


def _peak_bytes() -> int:
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit


def largest(what: str, quick: bool) -> Rows:
    """The peak memory is the whole process's so far."""
    cases = {"a chain of 2,000 joints": lambda: jobs.job(jobs.chain(2000), 256)}
    if what == "order":
        cases = {
            "job A at order 20": lambda: jobs.job(jobs.chain(), 2400, 20),
            "job B at order 20": lambda: jobs.job(jobs.job_b().mechanism, 240, 20, 0.2),
        }
    return {
        label: timed(jobs.with_jaxkin, *make())[0] | {"peak, GiB": _peak_bytes() / 2**30}
        for label, make in cases.items()
    }


def by_request(quick: bool) -> Rows:
    def every_frame(mechanism: jk.Mechanism, q: jax.Array) -> Any:
        motion = jk.forward(mechanism, q, mechanism.frames)
        return motion.pose, motion.twist

    chain = jobs.job(jobs.chain(), _SAMPLES, 1 if quick else 4)
    rows = {"7 joints, every frame": timed(every_frame, *chain)[0]}
    if not quick:
        rows["7 joints, point alone"] = timed(lambda *job: jobs.with_jaxkin(*job)[2], *chain)[0]
        rows["7 joints, pose alone"] = timed(lambda *job: jobs.with_jaxkin(*job)[0], *chain)[0]
        rows["70 joints, every frame"] = timed(every_frame, *jobs.job(jobs.chain(70), 2400))[0]
        tree = jobs.revolute_tree(
            [index - 1 if index % 10 else index // 2 - 1 for index in range(100)]
        )
        rows["tree of 100 joints, every frame"] = timed(every_frame, *jobs.job(tree, 2400))[0]
    return rows


def platform(legs: int) -> jk.Mechanism:
    """A platform on general universal-prismatic-spherical legs."""
    random, builder, branches = np.random.default_rng(3), jk.Builder(), []
    for leg in range(legs):
        foot, head = random.uniform(-1, 1, (2, 3)) * [1, 1, 0] + [[0, 0, 0], [0, 0, 1]]
        across = np.cross(head - foot, [1, 0, 0])
        joints = [
            jk.Axis(f"first{leg}", "revolute", across, foot),
            jk.Axis(f"second{leg}", "revolute", np.cross(head - foot, across), foot),
            jk.Axis(f"slide{leg}", "prismatic", head - foot, head),
            jk.Axis(f"ball{leg}", "spherical", point=head),
        ]
        branches.append(jk.Branch(joints, platform=(0, 0, 1)))
    builder.branches(branches)
    builder.frame("tool", parent="platform")
    return builder.build()


def ladder(loops: int) -> jk.Mechanism:
    """Four-bars in a row: each rocker is the next one's crank."""
    builder = jk.Builder()
    builder.joint("bar0", "revolute")
    for loop in range(1, loops + 1):
        last, height = (0, 1 + 0.1 * ((loop - 1) % 2), 0), (0, 1 + 0.1 * (loop % 2), 0)
        builder.joint(f"bar{loop}", "revolute", at=(loop, 0, 0))
        builder.joint(f"rod{loop}", "revolute", parent=f"bar{loop - 1}", at=last)
        builder.close(
            f"rod{loop}", f"bar{loop}", first_at=(1, height[1] - last[1], 0), second_at=height
        )
    builder.frame("tool", parent=f"bar{loops}")
    return builder.build(active=["bar0"])


def _closed(mechanism: jk.Mechanism) -> dict[str, float]:
    figures, results = timed(jobs.with_jaxkin, *jobs.job(mechanism, 1200, reach=0.02))
    if not np.isfinite(results[-1]).all():
        raise SystemExit("a sample failed, so its time would mean nothing")
    return figures


def by_legs(quick: bool) -> Rows:
    return {str(n): _closed(platform(n)) for n in ([3] if quick else [3, 10, 30])}


def by_loops(quick: bool) -> Rows:
    return {str(n): _closed(ladder(n)) for n in ([3] if quick else [3, 10, 30])}


def by_samples(quick: bool) -> Rows:
    mechanism, q = jobs.job(jobs.chain(), 1000, 1 if quick else 4)
    rows = {}
    for samples in [1000] if quick else [10**5, 10**6, 10**7]:
        repeated = jax.jit(jnp.tile, static_argnums=1)(q, (samples // 1000, 1, 1))
        rows[str(samples)] = timed(jobs.with_jaxkin, mechanism, repeated)[0]
        peak = _peak_bytes()
        rows[str(samples)] |= {
            "inputs and outputs, GiB": samples * 90 * 8 / 2**30,
            "peak, GiB": peak / 2**30,
        }
        if peak > MEMORY_CAP:
            raise SystemExit(f"{samples} samples took {peak} bytes, which is over the cap")
    return rows


_COLD_START = """
import sys, jax, numpy as np, jaxkin as jk
jax.config.update("jax_enable_x64", True)
mechanism = jk.load(sys.argv[1])
q = np.zeros((5, 1))
q[0], q[1] = mechanism.reference[mechanism.topology.active[0]] + 0.3, 1
motion = jk.forward(mechanism, q, mechanism.frames[-1])
assert np.isfinite(motion.point()).all()
"""


def strandbeest(quick: bool) -> Rows:
    """From the start of Python to snap. It needs Drake's model, which is not part of jaxkin."""
    folder = os.environ.get("JAXKIN_TEST_MODELS")
    if not folder:
        return {}
    model, start = Path(folder, "urdf", "drake_strandbeest", "robot.urdf"), time.perf_counter()
    subprocess.run([sys.executable, "-c", _COLD_START, model], check=True)
    return {"36 loops": {"cold start to snap, s": time.perf_counter() - start}}
