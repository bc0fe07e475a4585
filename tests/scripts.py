"""Runs each script in a process of its own, without waiting for JAX to be imported each time."""

import gc
import multiprocessing
import os
import runpy
import sys
import tempfile
from pathlib import Path

# The server has imported these and run nothing, so each of its forks is as good as a new process.
_CONTEXT = multiprocessing.get_context("spawn" if sys.platform == "win32" else "forkserver")
_CONTEXT.set_forkserver_preload(["jaxkin", "pytest"])


def _as_main(script, folder, variables, output, thresholds):
    gc.set_threshold(*thresholds)
    os.environ |= {"MPLBACKEND": "agg"} | variables
    os.chdir(folder)
    for stream in (1, 2):
        with open(f"{output}{stream}", "w") as file:
            os.dup2(file.fileno(), stream)
    sys.argv = [str(script)]
    runpy.run_path(str(script), run_name="__main__")


def output_of(script, folder, **variables):
    """What the script prints. It must succeed."""
    with tempfile.TemporaryDirectory() as scratch:
        output = Path(scratch, "output")
        arguments = script, folder, variables, output, gc.get_threshold()
        process = _CONTEXT.Process(target=_as_main, args=arguments)
        process.start()
        process.join()
        printed, errors = (Path(f"{output}{stream}").read_text() for stream in (1, 2))
    assert process.exitcode == 0, printed + errors
    return printed
