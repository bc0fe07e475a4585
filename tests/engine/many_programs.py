"""Run by `test_native.py`: prints by how much the last 400 of 500 programs grow the process."""

import gc
import itertools
import mmap
from pathlib import Path

import jax
import numpy as np

import jaxkin as jk

jax.config.update("jax_enable_x64", True)


def size():
    """In megabytes and in mappings, without the programs that JAX itself would keep."""
    jax.clear_caches()
    gc.collect()
    pages = int(Path("/proc/self/statm").read_text().split()[1])
    return np.array([pages * mmap.PAGESIZE / 1e6, Path("/proc/self/maps").read_text().count("\n")])


KINDS = {"revolute": [1], "prismatic": [0], "helical": [1], "cylindrical": [1, 0]}
sizes = []
for number, kinds in enumerate(itertools.islice(itertools.product(KINDS, repeat=5), 500), 1):
    builder, link = jk.Builder(), None
    for index, kind in enumerate(kinds):
        pitch = {"pitch": 0.1} if kind == "helical" else {}
        link = builder.joint(f"joint{index}", kind, parent=link, at=(0.1, 0, 0), **pitch)
    turning = sum((KINDS[kind] for kind in kinds), [])
    q = np.random.default_rng(number).normal(size=(2 + number % 3, len(turning)))
    # All axes are parallel, so their angular rates add up.
    np.testing.assert_allclose(jk.forward(builder.build(), q, link).twist[:, 2], q[1:] @ turning)
    if number % 100 == 0:
        sizes.append(size())
print(*sizes[-1] - sizes[0])
