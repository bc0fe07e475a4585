"""Logs: the error of estimates under noise, the honesty of `Log.error`, and the cost of long logs.

Run alone with `python -m benchmarks.logs [--quick]`.
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

import jaxkin as jk
from benchmarks.flawed_logs import honesty, honesty_report
from jaxkin.logs.smoothing import estimate_derivatives

RATE = 500
SECONDS = 4
MARGIN = 0.4

# name: (the size of a count, the standard deviation of added noise), in radians
ENCODERS = {
    "clean": (0, 0),
    "6 decimals": (1e-6, 0),
    "20-bit encoder": (2 * np.pi / 2**20, 0),
    "17-bit encoder": (2 * np.pi / 2**17, 0),
    "12-bit encoder": (2 * np.pi / 2**12, 0),
    "noise of 1e-5 rad": (0, 1e-5),
    "noise of 1e-4 rad": (0, 1e-4),
    "noise of 1e-3 rad": (0, 1e-3),
}


def _waves(time: np.ndarray, order: int, random: np.random.Generator) -> np.ndarray:
    """Sines of 0.6, 0.2 and 0.03 rad at 0.4, 1.1 and 2.3 Hz."""
    rates, phases = 2 * np.pi * np.array([0.4, 1.1, 2.3]), random.uniform(0, 2 * np.pi, 3)
    angles = rates * time[:, None] + phases + order * np.pi / 2
    return np.sin(angles) @ (np.array([0.6, 0.2, 0.03]) * rates**order)


def _move(time: np.ndarray, order: int, random: np.random.Generator) -> np.ndarray:
    """1 rad in 1 s between rests, by the polynomial of degree 11 with no jump through d5."""
    shape = (np.polynomial.Polynomial([0, 1, -1]) ** 5).integ()
    return shape.deriv(order)(np.clip(time - random.uniform(1.2, 1.8), 0, 1)) / shape(1)


def _errors(motion: Any, count: float, noise: float, seed: int) -> np.ndarray:
    """Each order's largest error away from the ends, as a share of that order's peak."""
    time = np.arange(RATE * SECONDS + 1) / RATE
    exact = np.stack([motion(time, n, np.random.default_rng(seed)) for n in range(5)], axis=1)
    logged = exact[:, 0] + np.random.default_rng([seed, 1]).normal(0, noise, len(time))
    logged = np.round(logged / count) * count if count else logged
    estimate = estimate_derivatives(time, logged[:, None], 4).derivatives[..., 0]
    inner = (time > MARGIN) & (time < SECONDS - MARGIN)
    return np.abs(estimate - exact[:, 1:])[inner].max(axis=0) / np.abs(exact[:, 1:]).max(axis=0)


def accuracy(trials: int) -> list[dict[str, Any]]:
    """The median and the worst of those errors over seeded trials."""
    rows = []
    for name, encoder in ENCODERS.items():
        row: dict[str, Any] = {"positions": name}
        for label, motion in (("waves", _waves), ("move", _move)):
            errors = np.array([_errors(motion, *encoder, seed) for seed in range(trials)])
            row[label] = {"median": np.median(errors, 0).tolist(), "worst": errors.max(0).tolist()}
        rows.append(row)
    return rows


# The peak that the kernel reports for a child starts at its parent's, so the child reads its own.
_MEASURED = """
import pathlib, re, resource, sys, time
from jaxkin.cli import main
assert main(sys.argv[1:]) == 0
status = pathlib.Path("/proc/self/status")
peak = re.search(r"VmHWM:\\s*(\\d+)", status.read_text()) if status.exists() else None
size = 1024 * int(peak[1]) if peak else resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
print(time.process_time(), size)
"""


def cost(sizes: list[int]) -> list[dict[str, float]]:
    """CPU time and peak memory of a whole `jaxkin eval` of a UR5's log, with a warm cache."""
    names = jk.catalog.ur5().active
    path = os.pathsep.join([str(Path(jk.__file__).parents[1]), os.environ.get("PYTHONPATH", "")])
    results = []
    with tempfile.TemporaryDirectory() as folder:
        for rows in [sizes[0], *sizes]:
            time, random = np.arange(rows) / RATE, np.random.default_rng(0)
            joints = [_waves(time, 0, random) + random.normal(0, 1e-5, rows) for _ in names]
            log, header = Path(folder, "log.csv"), ",".join(["t", *names])
            np.savetxt(log, np.transpose([time, *joints]), "%.9f", ",", header=header, comments="")
            words = "eval ur5 log.csv --frame tool -o out.csv --cache-dir cache".split()
            printed = subprocess.run(
                [sys.executable, "-c", _MEASURED, *words],
                cwd=folder,
                env=os.environ | {"PYTHONPATH": path},
                check=True,
                capture_output=True,
                text=True,
            ).stdout
            seconds, size = map(float, printed.splitlines()[-1].split())
            results.append({"rows": rows, "cpu_seconds": seconds, "peak_megabytes": size / 1e6})
    return results[1:]


def run(quick: bool) -> dict[str, Any]:
    trials = 2 if quick else 20
    sizes = [2_000] if quick else [10_000, 100_000, 300_000, 1_000_000]
    return {
        "trials": trials,
        "accuracy": accuracy(trials),
        "honesty": honesty(1 if quick else trials),
        "cost": cost(sizes),
    }


def _percent(share: float) -> str:
    return "< 0.001%" if share < 1e-5 else f"{100 * share:.2g}%" if share < 1 else f"{share:.0%}"


def accuracy_report(results: dict[str, Any]) -> str:
    """A row for each motion and encoder."""
    lines = [
        "| Motion | Positions | Velocity | Acceleration | Jerk | Snap | Snap, worst trial |",
        "|---|---|---|---|---|---|---|",
    ]
    for motion in ("waves", "move"):
        for row in results["accuracy"]:
            shares = map(_percent, [*row[motion]["median"], row[motion]["worst"][-1]])
            lines.append(f"| {motion} | {row['positions']} | {' | '.join(shares)} |")
    return "\n".join(lines)


def cost_report(results: dict[str, Any]) -> str:
    """A whole `jaxkin eval` by the number of rows."""
    lines = ["| Rows | CPU time, s | Peak memory, MB |", "|---|---|---|"]
    for row in results["cost"]:
        lines.append(
            f"| {row['rows']:,} | {row['cpu_seconds']:.1f} | {row['peak_megabytes']:.0f} |"
        )
    return "\n".join(lines)


def report(results: dict[str, Any]) -> str:
    return (
        f"Largest error of estimated derivatives, median of {results['trials']} trials:\n\n"
        f"{accuracy_report(results)}\n\n"
        "True error of the estimates against `Log.error`, on seeded logs:\n\n"
        f"{honesty_report(results['honesty'])}\n\n"
        "`jaxkin eval` of a UR5's noisy positions, from CSV to CSV through snap, start-up "
        f"included:\n\n{cost_report(results)}\n"
    )


if __name__ == "__main__":
    print(report(run(quick="--quick" in sys.argv)))
