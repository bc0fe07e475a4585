"""Run the benchmarks, each section in a process of its own, and write JSON, tables and plots."""

import argparse
import importlib
import importlib.metadata
import json
import os
import platform
import re
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

from benchmarks import report

SECTIONS = {
    "job-a": ("speed", "against_baselines", "A"),
    "job-b": ("speed", "against_baselines", "B"),
    "libraries": ("speed", "against_libraries"),
    "one-sample": ("speed", "one_sample"),
    "track-and-inverse": ("speed", "tracks_and_inverses"),
    "one-core": ("speed", "on_all_cores"),
    "two-cores": ("speed", "on_all_cores"),
    "joints": ("growth", "by_joints"),
    "order": ("growth", "by_order"),
    "order-with-loops": ("growth", "by_order_with_loops"),
    "requests": ("growth", "by_request"),
    "loops": ("growth", "by_loops"),
    "legs": ("growth", "by_legs"),
    "samples": ("growth", "by_samples"),
    "largest-order": ("growth", "largest", "order"),
    "largest-chain": ("growth", "largest", "chain"),
    "strandbeest": ("growth", "strandbeest"),
    "accuracy": ("accuracy", "by_order"),
    "rounding-error": ("honesty", "errors"),
    "modes": ("honesty", "modes"),
    "jumps": ("jumps", "run"),
    "postures": ("postures", "run"),
    "dynamics": ("dynamics", "run"),
    "export": ("export", "in_a_cycle"),
    "cortex-m": ("export", "on_cortex_m"),
    # A quick run takes "planning", which is a little of some of the parts.
    "planning": ("planning", "run"),
    **{
        f"planning-{part}": ("planning", part)
        for part in ("moves", "replans", "paths", "tools", "sizes", "efforts")
        + ("breaches", "speed", "transformed", "gradients", "drives", "obstacles")
    },
    "planning-postures": ("postures", "plans"),
    "logs": ("logs", "run"),
    "gpu-kernels": ("gpu", "kernels"),
    "gpu-a": ("gpu", "on_card", "A"),
    "gpu-b": ("gpu", "on_card", "B"),
    "gpu-others": ("gpu", "on_card_otherwise"),
    "jet-gradient-a": ("speed", "jet_gradient", "A"),
    "jet-gradient-b": ("speed", "jet_gradient", "B"),
}
_NOT_QUICK = (
    "order-with-loops",
    "loops",
    "legs",
    "largest",
    "strandbeest",
    "jet-gradient",
    "planning-",
)
_PACKAGES = ("jaxkin", "jax", "jaxlib", "llvmlite", "casadi", "pin", "frax", "ruckig", "toppra")


def _run_section(name: str, quick: bool) -> dict[str, Any]:
    print(f"running {name}", file=sys.stderr, flush=True)
    cores = 2 if name == "two-cores" else 1
    # Before JAX starts, since it sizes its thread pools by the cores that it may use.
    if hasattr(os, "sched_setaffinity") and not name.startswith("gpu-"):
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:cores])
    import jax

    from benchmarks import measure

    measure.quick = quick
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", quick)
    module, function, *arguments = SECTIONS[name]
    rows = getattr(importlib.import_module(f"benchmarks.{module}"), function)(*arguments, quick)
    return {"device": jax.devices()[0].device_kind, "rows": rows}


def _setting() -> dict[str, Any]:
    cpuinfo = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", cpuinfo.read_text() if cpuinfo.exists() else "")
    installed = {found.name: found.version for found in importlib.metadata.distributions()}
    return {
        "processor": model[1] if model else platform.processor(),
        "cores": os.cpu_count(),
        "system": f"{platform.system()} {platform.machine()}",
        "python": platform.python_version(),
        **{name: installed.get(name) for name in _PACKAGES},
    }


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument(
        "sections", nargs="*", help=f"any of {', '.join(SECTIONS)}; all but gpu-* by default"
    )
    parser.add_argument("--quick", action="store_true", help="small sizes, to check that it runs")
    parser.add_argument("-o", "--output", type=Path, default=Path("benchmark-results"))
    parser.add_argument("--worker", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if unknown := set(options.sections) - set(SECTIONS):
        parser.error(f"unknown sections {sorted(unknown)}: choose from {', '.join(SECTIONS)}")
    if options.worker:
        done = {name: _run_section(name, options.quick) for name in options.sections}
        options.output.write_text(json.dumps(done))
        return
    names = options.sections or [
        name
        for name in SECTIONS
        if not (name.startswith(_NOT_QUICK) if options.quick else name == "planning")
        and not name.startswith("gpu-")
    ]
    results: dict[str, Any] = {"setting": _setting() | {"quick": options.quick}, "sections": {}}
    options.output.mkdir(parents=True, exist_ok=True)
    # The times of a quick run mean nothing, so its sections can share a process.
    for group in [names] if options.quick else [[name] for name in names]:
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "sections.json")
            command = [sys.executable, "-m", "benchmarks", *group, "--worker", "-o", str(path)]
            if subprocess.run(command + ["--quick"] * options.quick).returncode:
                raise SystemExit("that section failed")
            for name, found in json.loads(path.read_text()).items():
                results["setting"]["device"] = found["device"]
                results["sections"][name] = found["rows"]
        (options.output / "results.json").write_text(json.dumps(results, indent=1))
    tables = report.markdown(results, {name: SECTIONS[name][0] for name in names})
    (options.output / "results.md").write_text(tables)
    report.plot(results, options.output / "results.png")
    print(tables)


if __name__ == "__main__":
    main()
