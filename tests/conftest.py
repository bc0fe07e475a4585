import gc
import os
import sys
import tempfile
from pathlib import Path

import jax
import pytest

jax.config.update("jax_enable_x64", True)
# Nothing here is timed, and most of the tests' time would go into XLA's optimiser.
if "JAX_DISABLE_MOST_OPTIMIZATIONS" not in os.environ:
    os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = "1"
    jax.config.update("jax_disable_most_optimizations", True)
    # Cutting a program up for several threads adds a quarter to the work, and the cores are busy.
    flags = [os.environ.get("XLA_FLAGS", ""), "--xla_cpu_parallel_codegen_split_count=1"]
    # The older emitters, which later releases lack, compile a planner three times as fast.
    flags += ["--xla_cpu_use_fusion_emitters=false"] * (jax.__version_info__ < (0, 11))
    os.environ["XLA_FLAGS"] = " ".join(flags)
    # Otherwise each operation of a lowered program is labelled with the stack that traced it.
    os.environ["JAX_TRACEBACK_IN_LOCATIONS_LIMIT"] = "0"
    jax.config.update("jax_traceback_in_locations_limit", 0)


# For the workers and the programs that tests start: BLAS's threads spin while they wait for a core.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# Tracing makes millions of objects that live on, which the collector would visit again and again.
gc.set_threshold(100_000, 50, 100)


def pytest_addoption(parser):
    parser.addoption(
        "--device",
        choices=["gpu", "stand-in"],
        help="require the CUDA back end: on a real card, or behind the stand-in for the driver",
    )


def pytest_configure(config):
    """Workers and the programs that they start share one compilation cache, empty at first."""
    if config.getoption("device") == "gpu":
        os.environ |= {"JAXKIN_BACKEND": "cuda", "XLA_PYTHON_CLIENT_PREALLOCATE": "false"}
        if jax.default_backend() != "gpu":
            raise pytest.UsageError("JAX finds no GPU: install jax[cuda12] or jax[cuda13]")
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        folder = tempfile.TemporaryDirectory(ignore_cleanup_errors=True)
        config.add_cleanup(folder.cleanup)
        os.environ["JAX_COMPILATION_CACHE_DIR"] = folder.name
        os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0.1"
        jax.config.update("jax_compilation_cache_dir", folder.name)
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)


def pytest_collection_modifyitems(items):
    """These tests are by far the longest. Started last, they would leave a core idle."""
    items.sort(
        key=lambda item: (
            item.path.name != "test_benchmarks.py" and item.name != "test_snippets[delta]"
        )
    )


@pytest.fixture
def stand_in(monkeypatch):
    """A driver that runs CUDA kernels on the CPU, which is then the default device."""
    if sys.platform != "linux":
        pytest.skip("the stand-in for a GPU needs Linux's threads and mprotect")
    from engine import stand_in_gpu

    monkeypatch.delenv("JAXKIN_BACKEND", raising=False)
    with jax.default_device(jax.devices("cpu")[0]), stand_in_gpu.installed(monkeypatch) as driver:
        yield driver


@pytest.fixture(autouse=True)
def device(request):
    if request.node.get_closest_marker("cpu"):
        with jax.default_device(jax.devices("cpu")[0]):
            yield
        return
    if request.config.getoption("device") == "stand-in":
        request.getfixturevalue("stand_in")
    yield


@pytest.fixture(params=["native", "portable", "cuda"])
def back_end(request, monkeypatch):
    """The back end is chosen when a program is compiled, so none may be left from another."""
    if request.param == "cuda" and jax.default_backend() != "gpu":
        request.getfixturevalue("stand_in")
    monkeypatch.setenv("JAXKIN_BACKEND", request.param)
    jax.clear_caches()
    with jax.default_device(jax.devices(None if request.param == "cuda" else "cpu")[0]):
        yield request.param
    jax.clear_caches()


@pytest.fixture(scope="session")
def models():
    """The folder of third-party robot files and logs."""
    folder = os.environ.get("JAXKIN_TEST_MODELS")
    if not folder:
        pytest.skip("JAXKIN_TEST_MODELS does not name a folder of third-party models")
    return Path(folder).resolve()
