import gc
from pathlib import Path

import jax
import pytest

from jaxkin.runtime.binding import stages

# Linux lets a process hold 65,530 memory mappings, and each kind of plan compiles thousands.
_MAPPINGS, _MOST_MAPPINGS = Path("/proc/self/maps"), 50_000


@pytest.fixture(autouse=True)
def room_for_programs():
    if _MAPPINGS.exists() and _MAPPINGS.read_bytes().count(b"\n") > _MOST_MAPPINGS:
        stages._compiled.cache_clear()
        jax.clear_caches()
        gc.collect()
