"""The dynamics of the mechanisms of jobs A and B, beside CasADi's C and beside Pinocchio."""

import functools
from collections.abc import Iterable

import jax
import numpy as np

import jaxkin as jk
from benchmarks import jobs
from benchmarks.baselines import casadi_c, casadi_dynamics
from benchmarks.baselines.pinocchio_dynamics import Pinocchio
from benchmarks.baselines.skeleton import Body, Skeleton, skeleton_of
from benchmarks.measure import compiled, in_turns, require_agreement
from benchmarks.speed import Rows


def _weighed(mechanism: jk.Mechanism) -> tuple[jk.Mechanism, Skeleton, list[Body]]:
    """The same joints and loops, with a general body on every joint."""
    skeleton, random = skeleton_of(mechanism), np.random.default_rng(0)
    builder, bodies = jk.Builder(), []
    names = [*mechanism.coordinates, "world"]
    for joint, (parent, link) in enumerate(zip(skeleton.parents, skeleton.links, strict=True)):
        at, zero = jk.Placement.from_matrix(link), skeleton.zero[joint]
        builder.joint(names[joint], "revolute", parent=names[parent], at=at, zero=zero)
        points = random.normal(size=(4, 3)) * 0.1
        inertia = (points**2).sum() * np.eye(3) - points.T @ points
        bodies.append(Body(random.uniform(1, 2), points[0], inertia))
        builder.body(names[joint], **bodies[-1]._asdict())
    for (first, first_at), (second, second_at) in skeleton.closures:
        builder.close(names[first], names[second], first_at=first_at, second_at=second_at)
    return builder.build(active=mechanism.active, guess=skeleton.reference), skeleton, bodies


def _efforts(mechanism: jk.Mechanism, q: jax.Array) -> jax.Array:
    return jk.inverse_dynamics(mechanism, jk.forward(mechanism, q, ())).effort


def _driven(mechanism: jk.Mechanism, state: jax.Array, effort: jax.Array) -> jax.Array:
    return jk.forward_dynamics(mechanism, state, effort).coordinates


# jaxkin's call, its arguments from a jet, CasADi's job, and the name of Pinocchio's.
_INVERSE = _efforts, lambda q: [q], casadi_dynamics.inverse_dynamics, "inverse_dynamics"
_MASS = jk.mass_matrix, lambda q: [q[:, 0]], casadi_dynamics.mass_matrix, "mass_matrix"
_FORWARD = (
    _driven,
    lambda q: [q[:, :2], q[:, 2:]],
    casadi_dynamics.forward_dynamics,
    "forward_dynamics",
)
_TASKS = {
    "efforts": (2, *_INVERSE),
    "efforts with two derivatives": (4, *_INVERSE),
    "mass matrix": (0, *_MASS),
    "acceleration": (2, *_FORWARD),
    "acceleration through snap": (4, *_FORWARD),
}


def _compare(name: str, job: jobs.Job, tasks: Iterable[str], quick: bool) -> Rows:
    (mechanism, skeleton, bodies), rows = _weighed(job.mechanism), {}
    for task in tasks:
        order, ours, arguments, generated, method = _TASKS[task]
        q = job.q[: 100 if quick else None, : order + 1]
        program, first_call = compiled(ours, mechanism, *arguments(q))
        calls = {"jaxkin": functools.partial(program, mechanism, *arguments(q))}
        found = np.asarray(calls["jaxkin"]())
        calls["CasADi C"], _ = casadi_c.build(
            skeleton, np.array(q), functools.partial(generated, bodies)
        )
        require_agreement("CasADi C", calls["CasADi C"](), found)
        counts = dict.fromkeys(calls, len(q))
        if order <= 2:
            few = np.array(q[:1000])
            closed = np.array(jk.forward(mechanism, few, ()).coordinates)
            calls["Pinocchio"] = getattr(Pinocchio(skeleton, bodies), method)(few, closed)
            counts["Pinocchio"], last = len(few), found[: len(few)]
            require_agreement("Pinocchio", calls["Pinocchio"](), last[:, -1] if order else last)
        seconds = in_turns(calls, rounds=1 if quick else 5)
        rows[f"{name}, {task}"] = {
            f"{label}, ns a sample": seconds[label] / counts[label] * 1e9 for label in calls
        } | {"first call, s": first_call}
    return rows


def run(quick: bool) -> Rows:
    if quick:
        return _compare("A", jobs.job_a(), ["mass matrix", "acceleration"], quick)
    return _compare("A", jobs.job_a(), _TASKS, quick) | _compare("B", jobs.job_b(), _TASKS, quick)
