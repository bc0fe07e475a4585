"""Several devices, several processes, and memory."""

import os
import socket
import subprocess
import sys
from pathlib import Path

import jax
import pytest

import jaxkin as jk

HERE = Path(__file__).parent


def run_together(*argument_lists):
    plain = {key: value for key, value in os.environ.items() if "proxy" not in key.lower()}
    environment = plain | {"JAX_PLATFORMS": "cpu", "PYTHONPATH": str(Path(jk.__file__).parents[1])}
    command = [sys.executable, HERE / "on_devices.py"]
    options = {"env": environment, "stdout": subprocess.PIPE, "text": True}
    processes = [
        subprocess.Popen([*command, *arguments], **options) for arguments in argument_lists
    ]
    try:
        return [
            process.communicate(timeout=600)[0].strip().split("\n")[-1] for process in processes
        ]
    finally:
        for process in processes:
            process.kill()


def test_sharding_over_devices():
    assert run_together([]) == ["checked 2"]


def test_sharding_over_two_processes():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    assert run_together([address, "0"], [address, "1"]) == ["checked 4"] * 2


@pytest.mark.parametrize("gradient", [False, True])
def test_working_memory_does_not_grow_with_the_batch(gradient):
    arm = jk.catalog.chain_3c()

    def motion(q):
        return jk.forward(arm, q, "tool").twist

    def pulled_back(q, weights):
        return jax.vjp(jax.vmap(motion), q)[1](weights)

    def memory(samples):
        q, weights = (jax.ShapeDtypeStruct((samples, rows, 6), float) for rows in (3, 2))
        lowered = jax.jit(pulled_back).lower(q, weights) if gradient else jax.jit(motion).lower(q)
        return lowered.compile().memory_analysis().temp_size_in_bytes

    assert memory(1_000_003) <= 1.1 * memory(1_003)
