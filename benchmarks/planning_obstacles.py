"""MotionBenchMaker's problems for the Panda, against RRT-Connect and the move in free space.

Each run appends a line to a file, and the runs that a file already holds are not repeated. So
processes can share the problems, by `--every 2 --first 0` and `--first 1`, and `--merge` reports
on their files together.
"""

import argparse
import importlib.util
import json
import os
import sys
import tarfile
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import jax
import numpy as np
import yaml

import jaxkin as jk
from benchmarks.baselines.spheres import Arm
from benchmarks.planning_cases import require_within
from jaxkin import collision

URDF, SRDF, TOOL = "panda_spherized.urdf", "panda.srdf", "panda_grasptarget"
ACCELERATION, JERK = 15.0, 500.0
SNAPS = {"joints": None, "tool snap": 500.0}
# The check's step in seconds, in which the tool moves less than a millimetre.
STEP = 2e-4
BASELINE = Path("benchmark-results", "obstacles-baseline.jsonl")

Run = dict[str, Any]


class Problem(NamedTuple):
    kind: str
    number: int
    ends: np.ndarray
    scene: Path


class Panda:
    """The model as jaxkin reads it, and as the baseline and the check do."""

    def __init__(self, folder: Path) -> None:
        self.folder, self.arm = folder, Arm(folder / URDF, folder / SRDF)
        self.mechanism = jk.load(folder / URDF)
        self.shapes = collision.load_shapes(self.mechanism, folder / URDF, srdf=folder / SRDF)
        # jaxkin would take the URDF's soft limits, which some of the goals are past.
        self.position = np.c_[self.arm.model.lowerPositionLimit, self.arm.model.upperPositionLimit]
        self.rates = {"velocity": self.arm.model.velocityLimit}
        self.rates |= {"acceleration": ACCELERATION, "jerk": JERK}

    def limits(self, snap: float | None) -> list[Any]:
        joints = jk.JointLimits(position=self.position, **self.rates)
        return [joints] if snap is None else [joints, jk.PointLimits(TOOL, snap=snap)]

    def problems(self, kinds: Sequence[str], numbers: range) -> Iterator[Problem]:
        """Those whose start and goal are clear. The arm is in each one's scene in turn."""
        with TemporaryDirectory() as unpacked:
            with tarfile.open(self.folder / "problems.tar.bz2") as archive:
                archive.extractall(unpacked, filter="data")
            folders = {x.name.removesuffix("_panda"): x for x in Path(unpacked).glob("problems/*")}
            if unknown := set(kinds) - set(folders):
                raise SystemExit(f"unknown kinds {sorted(unknown)}: choose from {sorted(folders)}")
            for number in numbers:
                for kind in kinds or sorted(folders):
                    request, scene = (
                        folders[kind] / f"{name}{number:04}.yaml" for name in ("request", "scene")
                    )
                    self.arm.set_scene(yaml.safe_load(scene.read_text()))
                    ends = self._ends(yaml.safe_load(request.read_text()))
                    if self.arm.least_clearance(ends) > 0:
                        yield Problem(kind, number, ends, scene)

    def _ends(self, request: dict[str, Any]) -> np.ndarray:
        state, (goals,) = request["start_state"]["joint_state"], request["goal_constraints"]
        start = dict(zip(state["name"], state["position"], strict=True))
        goal = {own["joint_name"]: own["position"] for own in goals["joint_constraints"]}
        return np.array([[end[name] for name in self.mechanism.active] for end in (start, goal)])

    def checked(self, plan: jk.Plan, problem: Problem, snap: float | None) -> Run:
        """A plan that misses its ends or passes a limit stops the run."""
        duration = float(plan.duration)
        # A few sizes of grid serve all plans, since each size compiles.
        times = np.linspace(0, duration, 2 ** int(np.ceil(np.log2(duration / STEP))))
        jets = np.asarray(plan.sample(times, 4))
        np.testing.assert_allclose(jets[[0, -1], 0], problem.ends, atol=1e-9)
        middle, half = self.position.mean(axis=1), np.diff(self.position)[:, 0] / 2
        require_within(np.max(np.abs(jets[:, 0] - middle) / half))
        for order, limit in enumerate(self.rates.values(), start=1):
            require_within(np.max(np.abs(jets[:, order]) / limit))
        if snap is not None:
            tool = np.asarray(_tool_snap(self.mechanism, jets))
            require_within(np.linalg.norm(tool, axis=1).max() / snap)
        return {"duration": duration, "clearance": self.arm.least_clearance(jets[:, 0])}


@jax.jit
def _tool_snap(mechanism: jk.Mechanism, jets: jax.Array) -> jax.Array:
    return jk.forward(mechanism, jets, TOOL).point()[:, 4]


def by_jaxkin(panda: Panda, problem: Problem) -> Iterator[Run]:
    clearance = collision.Clearance(panda.shapes, collision.load_scene(problem.scene))

    for name, snap in SNAPS.items():
        request = panda.mechanism, problem.ends, [*panda.limits(snap), clearance]
        found, seconds, compiled = _attempt(*request)
        run: Run = {"limits": name, "seconds": seconds}
        if compiled:
            run |= {"seconds": _attempt(*request)[1], "first_seconds": seconds}
        if isinstance(found, jk.JaxkinError):
            yield run | {"error": str(found)}
        else:
            yield run | panda.checked(found, problem, snap)


def _attempt(*request: Any) -> tuple[jk.Plan | jk.JaxkinError, float, bool]:
    """The plan or its refusal, the CPU seconds, and whether anything was compiled in them."""
    events = []

    def listener(event: str, *_: Any, **__: Any) -> None:
        events.append(event.rpartition("/")[2])

    jax.monitoring.register_event_duration_secs_listener(listener)
    started = time.process_time()
    try:
        found = jax.block_until_ready(jk.plan(*request))
    except jk.JaxkinError as error:
        found = error
    seconds = time.process_time() - started
    jax.monitoring.unregister_event_duration_listener(listener)
    return found, seconds, "backend_compile_duration" in events


def by_baseline(panda: Panda, problem: Problem) -> Iterator[Run]:
    """The path with its corners blended, or smoothed as a whole if that is quicker and clear."""
    from benchmarks.baselines import rrt_connect

    path = rrt_connect.simplified_path(panda.arm, problem.ends, seed=problem.number)
    for name, snap in SNAPS.items():
        limits = panda.limits(snap)
        free = jk.plan(panda.mechanism, problem.ends, limits)
        run = {"limits": name, "free": float(free.duration)}
        if path is not None:
            radii = rrt_connect.widest_blends(panda.arm, path, free.order)
            plans = [jk.plan(panda.mechanism, path, limits, blend=radii)]
            run["blended"] = float(plans[0].duration)
            if len(path) > 2 and (own := rrt_connect.widest_tolerance(panda.arm, path, free.order)):
                plans.append(jk.plan(panda.mechanism, path, limits, tolerance=own))
            for plan in sorted(plans, key=lambda plan: float(plan.duration)):
                run |= panda.checked(plan, problem, snap)
                if run["clearance"] >= 0:
                    break
        yield run


def _key(run: Run) -> tuple[str, int, str]:
    return run["kind"], run["number"], run["limits"]


def _read(*paths: Path) -> dict[tuple[str, int, str], Run]:
    runs = [json.loads(line) for path in paths for line in path.read_text().splitlines()]
    return {_key(run): run for run in runs}


def extend(
    path: Path, solve: Callable[..., Iterator[Run]], panda: Panda, *subset: Any
) -> list[Run]:
    """The runs of these problems, of which those that the file lacks are made and appended."""
    path.parent.mkdir(parents=True, exist_ok=True)
    path.touch()
    known, runs = _read(path), []
    for problem in panda.problems(*subset):
        own = [known.get((problem.kind, problem.number, name)) for name in SNAPS]
        if None in own:
            own = [
                {"kind": problem.kind, "number": problem.number} | x for x in solve(panda, problem)
            ]
            with path.open("a") as file:
                file.write("".join(f"{json.dumps(run)}\n" for run in own))
        runs += own
    return runs


def _row(runs: list[Run], baseline: dict[Any, Run]) -> dict[str, Any]:
    solved = [run for run in runs if "duration" in run]
    seconds = [run["seconds"] for run in runs]
    failures = [run["seconds"] for run in runs if "error" in run]
    row = {
        "problems": len(runs),
        "solved": f"{len(solved) / len(runs):.1%}",
        "collisions": sum(run["clearance"] < 0 for run in solved),
        "median,_s": float(np.median(seconds)),
        "95th_percentile,_s": float(np.percentile(seconds, 95)),
        "slowest_failure,_s": max(failures, default=""),
    }
    pairs = [(run, baseline.get(_key(run), {})) for run in solved]
    pairs = [(run, other) for run, other in pairs if other.get("clearance", -1) >= 0]
    if pairs:
        ours = np.array([run["duration"] for run, _ in pairs])
        best, blended, free = (
            np.array([other[name] for _, other in pairs])
            for name in ("duration", "blended", "free")
        )
        row |= {
            "compared": len(pairs),
            "duration_over_the_baseline's": float(np.median(ours / best)),
            "worst": float(np.max(ours / best)),
            "over_blends_alone": float(np.median(ours / blended)),
            "over_free_space": float(np.median(ours / free)),
        }
    return row


def tables(runs: list[Run], baseline: dict[Any, Run]) -> dict[str, list[dict[str, Any]]]:
    """For each set of limits, a row for each kind of scene and one for all. Ratios are medians."""
    groups: dict[str, dict[str, list[Run]]] = {}
    for run in sorted(runs, key=_key):
        groups.setdefault(run["limits"], {}).setdefault(run["kind"], []).append(run)
    return {
        name: [
            {name: kind} | _row(own, baseline)
            for kind, own in (kinds | {"all": sum(kinds.values(), [])}).items()
        ]
        for name, kinds in groups.items()
    }


def _shared_folder() -> Path | None:
    models = os.environ.get("JAXKIN_TEST_MODELS")
    return Path(models, "scenes", "panda") if models else None


def run(quick: bool) -> dict[str, Any]:
    if not (folder := _shared_folder()) or not importlib.util.find_spec("ompl"):
        print("skipped: this needs JAXKIN_TEST_MODELS and the package ompl", file=sys.stderr)
        return {}
    panda, subset = Panda(folder), ((), range(1, 2 if quick else 101))
    extend(BASELINE, by_baseline, panda, *subset)
    with TemporaryDirectory() as scratch:
        return tables(extend(Path(scratch, "runs"), by_jaxkin, panda, *subset), _read(BASELINE))


def main() -> None:
    from benchmarks.planning import report

    parser = argparse.ArgumentParser("python -m benchmarks.planning_obstacles", description=__doc__)
    parser.add_argument("--folder", type=Path, default=_shared_folder(), help="of the problems")
    parser.add_argument("--kinds", nargs="+", default=(), help="of scene, as cage or table_pick")
    parser.add_argument("--every", type=int, default=1, metavar="N", help="every N-th of a kind")
    parser.add_argument("--first", type=int, default=0, metavar="I", help="skip the first I")
    parser.add_argument("--baseline", type=Path, default=BASELINE, metavar="FILE")
    job = parser.add_mutually_exclusive_group(required=True)
    job.add_argument("-o", "--output", type=Path, metavar="FILE", help="for jaxkin's runs")
    job.add_argument("--merge", type=Path, nargs="+", metavar="FILE", help="report on these runs")
    job.add_argument("--ompl", action="store_true", help="make the baseline's runs")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    if options.merge:
        runs = list(_read(*options.merge).values())
    elif options.folder is None:
        parser.error("name the problems' folder with --folder, or set JAXKIN_TEST_MODELS")
    else:
        job = (options.baseline, by_baseline) if options.ompl else (options.output, by_jaxkin)
        numbers = range(1 + options.first, 101, options.every)
        runs = extend(*job, Panda(options.folder), options.kinds, numbers)
    if not options.ompl:
        print(report(tables(runs, _read(options.baseline) if options.baseline.exists() else {})))


if __name__ == "__main__":
    main()
