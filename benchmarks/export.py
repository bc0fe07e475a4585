"""Exported C in a control cycle, beside CasADi's C: one sample at a time, each from the one before.

Run it alone as `python -m benchmarks.export`.
"""

import ctypes
import resource
import shutil
import subprocess
import tempfile
from pathlib import Path
from typing import Any

import casadi as ca
import jax
import numpy as np

import jaxkin as jk
from benchmarks import jobs
from benchmarks.baselines import casadi_c
from benchmarks.baselines.skeleton import skeleton_of
from benchmarks.measure import require_agreement
from jaxkin.export import export_c
from jaxkin.kinematics.status import Tolerances

ORDER, CYCLE = 4, 1e-3
BUILDS = {"-O2": ["-O2"], "-O3 -march=native": ["-O3", "-march=native", "-fno-math-errno"]}
CORTEX_M4 = ["-mcpu=cortex-m4", "-mthumb", "-mfloat-abi=hard", "-mfpu=fpv4-sp-d16", "-O2"]
ANKLE = Path(__file__).parents[1] / "examples" / "ankle.yaml"

# The thread's own clock does not count the time for which another process has the core.
_DRIVER = """
#include <time.h>
void cycle(const double *q, const double *guess, double *coordinates, double *pose, double *twist,
           double *point);
static double now(void) {
  struct timespec time;
  clock_gettime(CLOCK_THREAD_CPUTIME_ID, &time);
  return 1e9 * time.tv_sec + time.tv_nsec;
}
void run(long samples, const double *q, const double *guess, double **out, const long *sizes,
         double *times, double *idle) {
  /* The other side's turn has emptied the caches. */
  for (int i = 0; i < 20; i++) cycle(q, guess, out[0], out[1], out[2], out[3]);
  for (long i = 0; i < samples; i++) {
    double *coordinates = out[0] + i * sizes[0], before = now(), start = now();
    cycle(q + i * INPUTS, guess, coordinates, out[1] + i * sizes[1], out[2] + i * sizes[2],
          out[3] + i * sizes[3]);
    times[i] = now() - start;
    idle[i] = start - before;
    guess = coordinates;
  }
}
"""

_CYCLE = """
void cycle(const double *q, const double *guess, double *coordinates, double *pose, double *twist,
           double *point) {
"""

_WITH_JAXKIN = """
  job_forward(q, guess, PASSIVE ? coordinates : 0, pose, twist);
  job_point(pose, twist, point);
}
"""

# Newton's method to the same tolerance, with no guard on the assembly mode and no status.
_WITH_CASADI = """
  double x[2][PASSIVE + 1], work[WORK], *res[8];
  const double *arg[8] = {q, x[0]};
#if PASSIVE
  static const int passive[] = {PLACES};
  double change = 1;
  for (int i = 0; i < PASSIVE; i++) x[0][i] = guess[passive[i]];
  for (int step = 1; change > TOLERANCE && step < 50; step++) {
    res[0] = x[step % 2];
    newton(arg, res, 0, work, 0);
    arg[1] = x[step % 2];
    change = 0;
    for (int i = 0; i < PASSIVE; i++)
      if (fabs(x[0][i] - x[1][i]) > change) change = fabs(x[0][i] - x[1][i]);
  }
#endif
  res[0] = pose, res[1] = twist, res[2] = point, res[3] = coordinates;
  jets(arg, res, 0, work, 0);
}
"""


def swinging(mechanism: jk.Mechanism, samples: int, reach: float) -> np.ndarray:
    """Each active coordinate on a sine of its own about the reference, at 0.5 to 1.2 Hz."""
    active = np.array(mechanism.topology.active)
    rates, orders = np.linspace(3, 7.5, len(active)), np.arange(ORDER + 1)[:, None]
    phases = rates * CYCLE * np.arange(samples)[:, None, None] + orders * np.pi / 2
    q = reach * rates**orders * np.sin(phases)
    q[:, 0] += np.asarray(mechanism.reference)[active]
    return q


def _sources(mechanism: jk.Mechanism, folder: Path) -> dict[str, Path]:
    """For each side, a file that defines `cycle`."""
    skeleton = skeleton_of(mechanism)
    functions, generator = casadi_c.functions_of(skeleton, ORDER), ca.CodeGenerator("casadi.c")
    for function in functions:
        generator.add(function)
    export_c(mechanism, folder / "job.c", frame="tool", order=ORDER, point=jobs.POINT)
    sizes = {
        "PASSIVE": len(skeleton.passive),
        "PLACES": ", ".join(map(str, skeleton.passive)),
        "WORK": max(function.sz_w() for function in functions) + 1,
        "TOLERANCE": Tolerances.of(np.float64).step,
    }
    defined = "".join(f"#define {name} {value}\n" for name, value in sizes.items())
    texts = {
        "jaxkin": '#include "job.c"' + _CYCLE + _WITH_JAXKIN,
        "CasADi": generator.dump() + _CYCLE + _WITH_CASADI,
    }
    for side, text in texts.items():
        (folder / f"{side}.c").write_text(defined + text)
    return {side: folder / f"{side}.c" for side in texts}


def _cpu_seconds(*command: Any) -> float:
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    subprocess.run(list(map(str, command)), check=True)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


class _Build:
    """`least` holds each sample's shortest time so far, which leaves out interrupts."""

    def __init__(self, source: Path, flags: list[str], q: np.ndarray, mechanism: Any) -> None:
        shared, driver = source.with_suffix(f".{len(flags)}.so"), source.with_name("driver.c")
        driver.write_text(f"#define INPUTS {q[0].size}\n{_DRIVER}")
        linking = "-fno-semantic-interposition", "-fPIC", "-shared", "-o", shared, "-lm"
        self.seconds = _cpu_seconds("gcc", *flags, source, driver, *linking)
        self.library, self.q = ctypes.CDLL(str(shared)), q
        self.guess = np.array(mechanism.reference)
        shapes = (ORDER + 1, len(self.guess)), (4, 4), (ORDER, 6), (ORDER + 1, 3)
        self.results = [np.zeros((len(q), *shape)) for shape in shapes]
        self.least = np.full((2, len(q)), np.inf)

    def run(self) -> None:
        pointers = np.array([result.ctypes.data for result in self.results])
        sizes, times = (
            np.array([result[0].size for result in self.results]),
            np.zeros_like(self.least),
        )
        arrays = self.q, self.guess, pointers, sizes, *times
        self.library.run(ctypes.c_long(len(self.q)), *(array.ctypes for array in arrays))
        self.least = np.minimum(self.least, times)

    def figures(self) -> dict[str, float]:
        times = self.least[0] - np.median(self.least[1])
        return {"median, ns": np.median(times), "worst, ns": times.max(), "build, s": self.seconds}


def _against_casadi(
    name: str, mechanism: jk.Mechanism, reach: float, quick: bool
) -> dict[str, Any]:
    q, rows = swinging(mechanism, 20 if quick else 2000, reach), {}
    motion = jk.forward(mechanism, q, "tool")
    expected = motion.coordinates, motion.pose, motion.twist, motion.point(jobs.POINT)
    first = 0 if mechanism.topology.closures else 1
    with tempfile.TemporaryDirectory() as folder:
        sources = _sources(mechanism, Path(folder))
        for label, flags in ({"-O0": ["-O0"]} if quick else BUILDS).items():
            builds = {side: _Build(source, flags, q, mechanism) for side, source in sources.items()}
            # They take turns, so that a slow spell of the machine hits both.
            for build in [*builds.values()] * (2 if quick else 100):
                build.run()
            for side, build in builds.items():
                require_agreement(f"{side}'s C", build.results[first:], expected[first:])
                rows[f"{name}, {label}, {side}"] = build.figures()
            ours, theirs = (build.figures()["median, ns"] for build in builds.values())
            rows[f"{name}, {label}, jaxkin"]["times as fast"] = theirs / ours
    return rows


def in_a_cycle(quick: bool) -> dict[str, Any]:
    rows = _against_casadi("A", jobs.chain(), 1.0, quick)
    return rows if quick else rows | _against_casadi("B", jk.load(jobs.SIX_RUS), 0.2, quick)


def on_cortex_m(quick: bool) -> dict[str, Any]:
    """Sizes of `NAME_forward` in float, without the C library. None without Arm's compiler."""
    if not shutil.which("arm-none-eabi-gcc"):
        return {}
    cases = {"ankle, order 2": (jk.load(ANKLE), "foot", 2)}
    if not quick:
        cases["Delta, order 2"] = jk.catalog.delta(), "platform", 2
        cases["job A"] = jobs.chain(), "tool", ORDER
        cases["job B"] = jk.load(jobs.SIX_RUS), "tool", ORDER
    rows = {}
    for name, (mechanism, frame, order) in cases.items():
        with tempfile.TemporaryDirectory() as folder:
            source, built = Path(folder, "job.c"), Path(folder, "job.o")
            exported = export_c(mechanism, source, frame=frame, order=order, single=True)
            _cpu_seconds(
                "arm-none-eabi-gcc", *CORTEX_M4, "-fstack-usage", "-c", source, "-o", built
            )
            sizes = subprocess.check_output(["arm-none-eabi-size", built], text=True)
            usage = [line.split("\t") for line in built.with_suffix(".su").read_text().splitlines()]
        own = max(int(size) for place, size, _ in usage if place.endswith("job_forward"))
        parts = max(int(size) for place, size, _ in usage if not place.endswith("job_forward"))
        rows[name] = {
            "code, bytes": int(sizes.splitlines()[1].split()[0]),
            "stack, bytes": own + parts,
            "the header's bound": exported.stack_bytes,
        }
    return rows


if __name__ == "__main__":
    from benchmarks.report import _table

    jax.config.update("jax_enable_x64", True)
    for section in in_a_cycle, on_cortex_m:
        print(_table(section(False)), end="\n\n", flush=True)
