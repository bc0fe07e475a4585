"""Plans under a drive's limits: their optimum against IPOPT, and their solve times.

IPOPT gets a two-link arm in closed form, with a constant acceleration on each of many intervals.
"""

import dataclasses
import time
from typing import Any

import numpy as np

import jaxkin as jk

LINKS, MASSES, GRAVITY = (0.4, 0.3), (2.0, 1.0), 9.81
DAMPING, FRICTION = np.array([0.4, 0.1]), np.array([1.5, 0.4])
EFFORT, RMS = np.array([30.0, 9.0]), np.array([17.0, 5.0])
CURVES = [[(0, 32), (2, 32), (8, 4)], [(0, 10), (4, 10), (14, 0)]]
WAYPOINTS = np.array([[-0.9, 1.2], [0.5, 0.7], [-0.3, 1.6]])
BELT, PAYLOAD, DWELL = np.array([0.25, 0.0, 0.0]), 0.5, 0.1
LOSSES = {"damping": True, "friction": True}


def two_links() -> jk.Mechanism:
    """In the upright xz plane, with a mass at the end of each link."""
    builder, parent, at = jk.Builder(), "world", 0.0
    for name, length, mass, damping, friction in zip(
        ("shoulder", "elbow"), LINKS, MASSES, DAMPING, FRICTION, strict=True
    ):
        losses = {"damping": damping, "friction": friction}
        parent = builder.joint(
            name, "revolute", parent=parent, at=(at, 0, 0), axis=(0, -1, 0), **losses
        )
        builder.body(name, mass=mass, center=(at := length, 0, 0))
    builder.frame("tool", parent=parent, at=(at, 0, 0))
    return builder.build(guess={"shoulder": 0.0, "elbow": 1.0})


def tool_of(q: Any, xp: Any = np) -> tuple[Any, Any]:
    angles = q[0], q[0] + q[1]
    return tuple(LINKS[0] * f(angles[0]) + LINKS[1] * f(angles[1]) for f in (xp.cos, xp.sin))


def torques_of(q: Any, v: Any, a: Any, load: Any, signs: Any, xp: Any = np) -> list[Any]:
    """By Lagrange's equations, with a `load` at the tool and these `signs` of friction."""
    (first, second), outer = LINKS, MASSES[1] + load
    coupling, both = outer * first * second, MASSES[0] + outer
    elbow = outer * second * (second * (a[0] + a[1]) + GRAVITY * xp.cos(q[0] + q[1]))
    elbow += coupling * (xp.cos(q[1]) * a[0] + xp.sin(q[1]) * v[0] ** 2)
    shoulder = elbow + both * first * (first * a[0] + GRAVITY * xp.cos(q[0]))
    shoulder += coupling * (xp.cos(q[1]) * (a[0] + a[1]) - xp.sin(q[1]) * (v[0] + v[1]) ** 2)
    pairs = enumerate((shoulder, elbow))
    return [own + DAMPING[j] * v[j] + FRICTION[j] * signs[j] for j, own in pairs]


def request(case: str) -> dict[str, Any]:
    """The arguments of `jk.plan`. The arm carries a part on its first leg, and waits after it."""
    part = {"payload": jk.Payload("tool", PAYLOAD), "payload_between": (0, 1), **LOSSES}
    options: dict[str, Any] = {"waypoints": WAYPOINTS, "dwell": {1: DWELL}}
    if case == "drives":
        slow = jk.JointLimits(velocity=3.0, between=(1, 2))
        return options | {"limits": [jk.EffortLimits(curve=CURVES, rms=RMS, **part), slow]}
    options["limits"] = jk.EffortLimits(effort=EFFORT, **part)
    if case == "least effort":
        return options | {"duration": 1.3, "minimise": "effort"}
    places = np.insert(np.transpose(tool_of(WAYPOINTS.T)), 1, 0.0, axis=1) - [[0], [1], [0]] * BELT
    return options | {"waypoints": places, "frame": "tool", "conveyor": {1: BELT}, "dwell": None}


def by_ipopt(case: str, intervals: int) -> float:
    """The least duration, or the least integral of the squared torques."""
    import casadi

    problem, waits = casadi.Opti(), DWELL * (case != "conveyor")
    seconds, share = problem.variable(2), np.linspace(0, 1, intervals + 1)
    problem.set_initial(seconds, 0.6)
    problem.subject_to(seconds > 0.05)
    held = torques_of(WAYPOINTS[1], np.zeros(2), np.zeros(2), 0.0, np.zeros(2))
    heats, joins = [waits * own**2 for own in held], []
    for leg in range(2):
        q, v, a = ([problem.variable(intervals + n) for _ in range(2)] for n in (1, 1, 0))
        step = seconds[leg] / intervals
        for j in range(2):
            problem.set_initial(q[j], np.interp(share, [0, 1], WAYPOINTS[leg : leg + 2, j]))
            problem.subject_to(casadi.diff(v[j]) == step * a[j])
            problem.subject_to(casadi.diff(q[j]) == step * (v[j][1:] + v[j][:-1]) / 2)
            if case == "drives" and leg == 1:
                problem.subject_to(problem.bounded(-3.0, v[j], 3.0))
        middles, speeds = ([(x[1:] + x[:-1]) / 2 for x in own] for own in (q, v))
        signs = [casadi.tanh(own / 0.05) for own in speeds]
        for j, torque in enumerate(
            torques_of(middles, speeds, a, PAYLOAD * (leg == 0), signs, casadi)
        ):
            heats[j] += step * casadi.sumsqr(torque)
            (_, most), (knee, _), (top, last) = CURVES[j]
            most = most if case == "drives" else EFFORT[j]
            problem.subject_to(problem.bounded(-most, torque, most))
            if case == "drives":
                slope = (most - last) / (top - knee)
                for own in (torque + slope * speeds[j], torque - slope * speeds[j]):
                    problem.subject_to(
                        problem.bounded(-most - slope * knee, own, most + slope * knee)
                    )
                problem.subject_to(problem.bounded(-top, v[j], top))
        joins += [casadi.vertcat(*(x[end] for x in (*q, *v))) for end in (0, -1)]
    states = np.hstack([WAYPOINTS, 0 * WAYPOINTS])
    for own, other in ((joins[0], states[0]), (joins[1], joins[2]), (joins[3], states[2])):
        problem.subject_to(own == other)
    if case == "conveyor":
        tool = casadi.vertcat(*tool_of(joins[1], casadi))
        state = casadi.SX.sym("state", 4)
        rate = casadi.jtimes(casadi.vertcat(*tool_of(state, casadi)), state[:2], state[2:])
        problem.subject_to(tool == np.array(tool_of(WAYPOINTS[1])) + (seconds[0] - 1) * BELT[::2])
        problem.subject_to(casadi.Function("rate", [state], [rate])(joins[1]) == BELT[::2])
    else:
        problem.subject_to(joins[1] == states[1])
    objective = duration = casadi.sum1(seconds) + waits
    if case == "drives":
        problem.subject_to(casadi.vertcat(*heats) <= RMS**2 * duration)
    if case == "least effort":
        problem.subject_to(duration == request(case)["duration"])
        objective = sum(heats)
    problem.minimize(objective)
    problem.solver("ipopt", {"print_time": 0}, {"print_level": 0, "sb": "yes", "tol": 1e-6})
    return float(problem.solve().value(objective))


def fine_torques(plan: jk.Plan) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """In the middle of many even steps: the times, the jets, and the torques in closed form."""
    times = (np.arange(100_000) + 0.5) / 100_000 * float(plan.duration)
    jets = np.asarray(plan.sample(times, 2))
    q, v, a = jets.transpose(1, 2, 0)
    load = PAYLOAD * (times < float(plan.times[1]))
    return times, jets, np.transpose(torques_of(q, v, a, load, np.sign(v)))


def objective_of(case: str, plan: jk.Plan) -> float:
    heat = np.sum(fine_torques(plan)[2] ** 2, axis=1).mean() if case == "least effort" else 1.0
    return float(heat * plan.duration)


def against_ipopt(case: str, intervals: int) -> dict[str, Any]:
    found = objective_of(case, jk.plan(two_links(), **request(case)))
    return {"case": case, "objective": found, "ipopt": by_ipopt(case, intervals)}


def with_losses(mechanism: jk.Mechanism, friction: Any, damping: Any, passive: float) -> Any:
    """At the motors, and a share of the first one's at each `passive` hinge."""
    shares = np.where(mechanism.topology.slides, 0.0, passive)
    losses = {}
    for name, values in {"friction": friction, "damping": damping}.items():
        losses[name] = shares * np.ravel(values)[0]
        losses[name][list(mechanism.topology.active)] = values
    return dataclasses.replace(mechanism, **losses)


def solve_times(name: str, count: int) -> dict[str, Any]:
    """Median CPU seconds under each set of limits, for waypoints moved at random."""
    random, curve = np.random.default_rng(0), np.array([(0, 1), (3, 1), (12, 1 / 9)])
    if name == "UR5":
        effort, options = np.array([80.0, 110, 55, 10, 10, 10]), {}
        mechanism = with_losses(jk.catalog.ur5(), 0.08 * effort, 0.02 * effort, 0.0)
        waypoints = [
            [0, -1.2, 1, 0, 0.5, 0],
            [0.6, -0.5, 1.1, 0.4, 0.6, 0],
            [1.5, -0.9, 0.4, 0, 1, 1],
        ]
        spread, curve = 0.2, curve * [0.4, 1]
    else:
        effort, options = np.full(3, 18.0), {"frame": "platform"}
        options |= {"blend": 0.0125} if name.endswith("blended") else {}
        mechanism, spread = with_losses(jk.catalog.delta(), 1.5, 0.1, 0.05), 0.01
        waypoints = [
            [x * 0.1525, 0, z] for x, z in ((-1, -0.55), (-1, -0.525), (1, -0.525), (1, -0.55))
        ]
    curves = [curve * [1, own] for own in effort]
    kinds = {
        "constant": {"effort": effort},
        "losses": {"effort": effort, **LOSSES},
        "curve": {"curve": curves},
        "rms": {"effort": effort, "rms": 0.55 * effort},
        "all": {"curve": curves, "rms": 0.55 * effort, **LOSSES},
    }
    cases = waypoints + random.normal(0, spread, (count + 1, *np.shape(waypoints)))
    row: dict[str, Any] = {"name": name}
    for kind, limits in kinds.items():
        seconds = []
        for own in cases:
            started = time.process_time()
            jk.plan(mechanism, own, jk.EffortLimits(**limits), **options)
            seconds.append(time.process_time() - started)
        row[kind] = float(np.median(seconds[1:]))
    return row
