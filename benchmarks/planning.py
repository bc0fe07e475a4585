"""The planner's durations and solve times, each family against its own reference.

Times are CPU seconds. Every plan with limits on the joints alone is checked against them.
"""

import math
import time
from typing import Any

import numpy as np

import jaxkin as jk
from benchmarks import (
    planning_breaches,
    planning_drives,
    planning_efforts,
    planning_moves,
    planning_paths,
    planning_replans,
    planning_speed,
)
from benchmarks.planning_cases import row, timed_plan

DELTA = {"upper_arm": 0.25, "forearm": 0.6, "base_radius": 0.15, "platform_radius": 0.05}


def _timed(mechanism: jk.Mechanism, waypoints: Any, limits: Any) -> tuple[float, float]:
    started = time.process_time()
    duration = float(jk.plan(mechanism, waypoints, limits).duration)
    return duration, time.process_time() - started


def against_closed_form(name: str, order: int) -> dict[str, Any]:
    """A move d under a limit L on derivative n alone takes (4ⁿ⁻¹ (n - 1)! d / L)^(1/n)."""
    builder = jk.Builder()
    builder.joint("slide", "prismatic")
    mechanism, runs = builder.build(), []
    for move, limit in ((1.0, 1.0), (1e-6, 1.0), (1.0, 1e-3), (30.0, 5e3)):
        optimum = (4 ** (order - 1) * math.factorial(order - 1) * move / limit) ** (1 / order)
        limits = jk.JointLimits(**{name: limit})
        _, case = timed_plan(mechanism, [[0.0], [move]], limits)
        runs.append(case._replace(reference=optimum))
    return row(f"1 joint: {name}", "closed form", runs)


def _two_links() -> jk.Mechanism:
    builder = jk.Builder()
    builder.joint("shoulder", "revolute")
    builder.joint("elbow", "revolute", parent="shoulder", at=(0.4, 0, 0))
    builder.frame("tool", parent="elbow", at=(0, 0.4, 0))
    return builder.build()


def against_ipopt(name: str, cases: int) -> list[dict[str, Any]]:
    """Random waypoints, with limits on the joints and on the tool's snap."""
    from benchmarks import planning_ipopt

    random = np.random.default_rng(1)
    if name != "Delta":
        mechanism, snap = jk.catalog.panda() if name == "Panda" else _two_links(), 100.0
        position = planning_ipopt.chain_position(mechanism)
        rates = {"velocity": 2.175, "acceleration": 10.0, "jerk": 100.0, "snap": 2e3}
        steps = random.uniform(-0.8, 0.8, (cases, 3, len(mechanism.active)))
        waypoints = np.array(mechanism.reference) + steps
    else:
        mechanism, snap = jk.catalog.delta(**DELTA), 1e5
        inset = DELTA["base_radius"] - DELTA["platform_radius"]
        position = planning_ipopt.delta_position(DELTA["upper_arm"], DELTA["forearm"], inset)
        rates = {"velocity": 10.0, "acceleration": 300.0}
        waypoints = random.uniform(-0.3, 0.7, (cases, 4, 3))
    frame, size = mechanism.frames[-1], len(mechanism.active)
    limits = [jk.JointLimits(**rates), jk.PointLimits(frame, snap=snap)]

    _, first_seconds = _timed(mechanism, waypoints[0], limits)
    function = planning_ipopt.snap_function(position, size)
    jet = np.vstack([waypoints[0, 0], random.normal(size=(4, size))])
    expected = jk.forward(mechanism, jet, frame).point(np.zeros(3))[4]
    np.testing.assert_allclose(function(jet.T).full().ravel(), expected, rtol=1e-8)
    baseline = planning_ipopt.Baseline(function, waypoints.shape[1], limits[0].rates, snap)

    rows = []
    for case in waypoints:
        duration, seconds = _timed(mechanism, case, limits)
        own = {"mechanism": name, "waypoints": len(case), "duration": duration, "seconds": seconds}
        rows.append(own | {"first_seconds": first_seconds, "ipopt": baseline.solve(case)})
    return rows


def moves(quick: bool) -> dict[str, Any]:
    rows = [planning_moves.from_rest(2 if quick else 100)]
    if not quick:
        rows += [against_closed_form("jerk", 3), against_closed_form("snap", 4)]
        rows += planning_moves.moving_ends(500)
    return {"families": rows}


def replans(quick: bool) -> dict[str, Any]:
    if quick:
        return {"families": [planning_replans.under_joint_limits(3, 2, 1)]}
    counts = {(2, 2): 100, (3, 2): 100, (4, 2): 60, (2, 4): 30, (3, 4): 30, (4, 4): 30}
    rows = [planning_replans.under_joint_limits(*kind, count) for kind, count in counts.items()]
    rows.append(planning_replans.under_torque_limits(40))
    rows += [planning_replans.under_tool_limits(name, 30) for name in ("Panda", "Delta")]
    return {"families": rows}


def paths(quick: bool) -> dict[str, Any]:
    if quick:
        return {"families": planning_paths.against_toppra({3: 1})}
    rows = planning_paths.against_toppra({0: 9, 3: 12, 30: 6, 1000: 3})
    rows += planning_paths.against_simple_timings(3, {3: 12, 30: 6, 1000: 1})
    rows += planning_paths.against_simple_timings(4, {3: 9, 30: 3})
    rows += planning_paths.against_the_clean_curve(dict.fromkeys((10, 1000, 10_000, 100_000), 6))
    return {"families": rows}


def tools(quick: bool) -> dict[str, Any]:
    """The Delta comes first, so that its first call is that of a fresh process."""
    names = ["Two links"] if quick else ["Delta", "Panda"]
    return {"ipopt": [x for name in names for x in against_ipopt(name, 1 if quick else 3)]}


def efforts(quick: bool) -> dict[str, Any]:
    names = ["ur5"] if quick else ["ur5", "panda"]
    return {"families": [planning_efforts.against_toppra(x, 1 if quick else 6) for x in names]}


def breaches(quick: bool) -> dict[str, Any]:
    names = list(planning_breaches.FAMILIES)[: 1 if quick else None]
    return {"breaches": [planning_breaches.count(name, 1 if quick else 64) for name in names]}


def speed(quick: bool) -> dict[str, Any]:
    counts = {"Direct move": 2} if quick else planning_speed.CASES
    return {"speed": [planning_speed.against_the_baseline(*own) for own in counts.items()]}


def transformed(quick: bool) -> dict[str, Any]:
    names = ["Direct move"] if quick else ["Panda, tool snap", "Direct move"]
    return {"transformed": [planning_speed.transformed(x, 2 if quick else 256) for x in names]}


def gradients(quick: bool) -> dict[str, Any]:
    names = ["Direct move"] if quick else ["Delta, tool snap", "UR5, torques", "Panda, tool snap"]
    return {"gradients": [planning_speed.gradient_errors(x, 1 if quick else 10) for x in names]}


def drives(quick: bool) -> dict[str, Any]:
    cases = ["drives"] if quick else ["drives", "least effort", "conveyor"]
    names = [] if quick else ["Delta, blended", "Delta", "UR5"]
    return {
        "drives": [planning_drives.against_ipopt(case, 200) for case in cases],
        "drive times": [planning_drives.solve_times(name, 10) for name in names],
    }


def obstacles(quick: bool) -> dict[str, Any]:
    from benchmarks import planning_obstacles

    return planning_obstacles.run(quick)


def sizes(quick: bool) -> dict[str, Any]:
    return {"sizes": planning_paths.many_sizes(3 if quick else 1000)}


def run(quick: bool) -> dict[str, Any]:
    """The parts that compile least, in one process, to check that they run."""
    families = [own for part in (moves, replans) for own in part(quick)["families"]]
    return {"families": families} | speed(quick)


def report(results: dict[str, Any]) -> str:
    parts = {"families": _families, "ipopt": _tools, "sizes": _sizes}
    return "\n\n".join(parts.get(name, _plain)(rows) for name, rows in results.items())


def _plain(rows: list[dict[str, Any]]) -> str:
    names = list(dict.fromkeys(name for own in rows for name in own))
    lines = [[name.replace("_", " ") for name in names], ["---"] * len(names)]
    for own in rows:
        values = [own.get(name, "") for name in names]
        lines.append([f"{x:.3g}" if isinstance(x, float) else str(x) for x in values])
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def _sizes(found: dict[str, Any]) -> str:
    return (
        f"{found['plans']:,} plans of different sizes took {found['seconds']:.0f} s. The process's "
        f"peak was {found['early_mb']:.0f} MB after a tenth and {found['last_mb']:.0f} MB at last."
    )


def _families(rows: list[dict[str, Any]]) -> str:
    lines = [
        "| Family | Against | Cases | Refused | Longer by, median | Worst | Over 2% | Solve, s "
        "| First call, s |",
        "|---|---|--:|--:|--:|--:|--:|--:|--:|",
    ]
    for x in rows:
        lines.append(
            f"| {x['family']} | {x['reference']} | {x['cases']} | {x['refused']} "
            f"| {x['median_excess']:.2%} | {x['worst_excess']:.2%} | {x['over_2_percent']} "
            f"| {x['seconds']:.2g} | {x['first_seconds']:.2g} |"
        )
    highest = max(x["highest_level"] for x in rows)
    return "\n".join([*lines, "", f"The highest share of a limit was {highest:.8f}."])


def _tools(rows: list[dict[str, Any]]) -> str:
    lines = [
        "| Tool snap limit | Duration | Against IPOPT's | Against IPOPT's, slowed to keep the "
        "limits between samples | Solve | First call | IPOPT's solve "
        "| Without its functions' time |",
        "|---|--:|--:|--:|--:|--:|--:|--:|",
    ]
    for x in rows:
        other, duration = x["ipopt"], x["duration"]
        note = "" if other["converged"] else " (not converged)"
        lines.append(
            f"| {x['mechanism']}, {x['waypoints']} waypoints | {duration:.4f} s "
            f"| {duration / other['duration'] - 1:+.2%} "
            f"| {duration / other['duration_within_limits'] - 1:+.2%} "
            f"| {x['seconds']:.2f} s | {x['first_seconds']:.1f} s "
            f"| {other['seconds']:.2f} s{note} | {other['seconds_without_functions']:.2f} s |"
        )
    return "\n".join(lines)
