"""Jobs A and B beside their baselines; other libraries, one sample, trajectories, more cores."""

import functools
import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxkin as jk
from benchmarks import jobs
from benchmarks.baselines import casadi_c, plain_jax
from benchmarks.baselines.skeleton import skeleton_of
from benchmarks.measure import compiled, in_turns, least_seconds, require_agreement, timed

Rows = dict[str, dict[str, Any]]


def _job(name: str, quick: bool) -> jobs.Job:
    mechanism, q = jobs.job_a() if name == "A" else jobs.job_b()
    return jobs.Job(mechanism, q[:250, : 3 if name == "A" else 2] if quick else q)


def against_baselines(name: str, quick: bool) -> Rows:
    mechanism, q = _job(name, quick)
    skeleton = skeleton_of(mechanism)
    functions = {
        "jaxkin": (jobs.with_jaxkin, mechanism, q),
        "jaxkin, value and gradient": (jobs.with_gradient(jobs.with_jaxkin), mechanism, q),
        "jet": (plain_jax.program(skeleton, plain_jax.by_jet), q),
    }
    if name == "A":
        functions["nested jvp"] = plain_jax.program(skeleton, plain_jax.by_jvp), q
    calls, first_calls = {}, {}
    for label, (function, *arguments) in functions.items():
        program, first_calls[label] = compiled(function, *arguments)
        calls[label] = functools.partial(program, *arguments)
        if label == "jaxkin":
            new_size = _with_new_size(mechanism, q)
    calls["CasADi C"], first_calls["CasADi C"] = casadi_c.build(skeleton, np.array(q))
    ours = calls["jaxkin"]()
    for label, call in calls.items():
        if label.endswith("gradient"):
            require_agreement("the cost", call()[0], sum((x**2).sum() for x in ours))
        else:
            require_agreement(label, call(), ours)
    seconds = in_turns(calls, rounds=1 if quick else 5)
    rows = {
        label: {"ns a sample": seconds[label] / len(q) * 1e9, "first call, s": first_calls[label]}
        for label in calls
    }
    rows["jaxkin"]["another batch size, s"] = new_size
    return rows


def jet_gradient(name: str, quick: bool) -> Rows:
    mechanism, q = _job(name, quick)
    function = jobs.with_gradient(plain_jax.program(skeleton_of(mechanism), plain_jax.by_jet))
    return {"jet, value and gradient": {"first call, s": compiled(function, q)[1]}}


def against_libraries(quick: bool) -> Rows:
    from benchmarks.baselines import libraries

    mechanism, q = _job("A", quick)
    skeleton, rows = skeleton_of(mechanism), {}

    def motion(q: jax.Array) -> tuple[jax.Array, jax.Array]:
        found = jk.forward(mechanism, q, "tool")
        return found.pose, found.twist

    rows["pose: jaxkin"], poses = timed(lambda q: motion(q)[0], q[:, :1])
    rows["pose: frax"], theirs = timed(libraries.with_frax(skeleton), q[:, :1])
    require_agreement("frax", theirs, poses)
    rows["through acceleration: jaxkin"], ours = timed(motion, q[:, :3])
    call, samples = (
        libraries.with_pinocchio(skeleton),
        [tuple(jet) for jet in np.array(q[:250, :3])],
    )
    pose, *twist = call(*samples[0])
    found = pose.homogeneous, np.array([[*row.angular, *row.linear] for row in twist])
    require_agreement("Pinocchio", found, (ours[0][0], ours[1][0]))
    seconds = least_seconds(lambda: [call(*sample) and None for sample in samples][0])
    rows["through acceleration: Pinocchio, called from Python"] = {
        "ns a sample": seconds / 250 * 1e9
    }
    return rows


def _with_new_size(mechanism: jk.Mechanism, q: jax.Array) -> float:
    """The seconds to compile the job for a batch of another size."""
    start = time.perf_counter()
    jax.jit(jobs.with_jaxkin).lower(
        mechanism, jax.ShapeDtypeStruct((77, *q.shape[1:]), q.dtype)
    ).compile()
    return time.perf_counter() - start


def one_sample(quick: bool) -> Rows:
    """The Delta and its point. The mean time of calls in a row, each waiting for its result."""
    delta, q = jk.catalog.delta(), np.zeros((5, 3))
    q[0], q[1] = [0.3, 0.4, 0.5], [2.0, -1.0, 0.5]

    def point(mechanism: jk.Mechanism, q: np.ndarray) -> jax.Array:
        return jk.forward(mechanism, q, "platform").point(jobs.POINT)

    functions = {
        "a plain call": functools.partial(point, delta),
        "under jit, the mechanism an argument": functools.partial(jax.jit(point), delta),
        "under jit, the mechanism closed over": jax.jit(functools.partial(point, delta)),
    }
    calls = 200

    def repeated(function: Any) -> None:
        for _ in range(calls):
            function(q).block_until_ready()

    rounds = {label: functools.partial(repeated, function) for label, function in functions.items()}
    seconds = in_turns(rounds, 1 if quick else 5)
    return {label: {"µs a call": seconds[label] / calls * 1e6} for label in functions}


def tracks_and_inverses(quick: bool) -> Rows:
    """Through snap. A trajectory moves by up to 0.01 rad from sample to sample."""
    samples = 128 if quick else 4096

    def trajectory(mechanism: jk.Mechanism) -> jax.Array:
        centre = mechanism.reference[np.array(mechanism.topology.active)]
        pace = np.linspace(0.5, 1, len(centre))
        return jk.time_jet(lambda t: centre + 0.2 * jnp.sin(pace * t), 0.05 * np.arange(samples), 4)

    def tracked(mechanism: jk.Mechanism, q: jax.Array) -> jk.Motion:
        return jk.track(mechanism, q.reshape(-1, *q.shape[-3:]), mechanism.frames[-1])

    def inverse(track: bool, mechanism: jk.Mechanism, wanted: Any) -> jk.Motion:
        return jk.inverse(mechanism, mechanism.frames[-1], *jnp.split(wanted, [4], -1), track=track)

    rows = {}
    for name in ["delta"] if quick else ["delta", "hunt_6rus", "ur5", "panda"]:
        mechanism = jk.catalog.BUILDERS[name]()
        q = trajectory(mechanism)
        wanted = jk.forward(mechanism, q, mechanism.frames[-1])
        targets = jnp.concatenate([wanted.pose, wanted.twist], -1)
        cases = {
            "inverse": (functools.partial(inverse, False), targets),
            "inverse along one trajectory": (functools.partial(inverse, True), targets),
        }
        if mechanism.topology.closures:
            cases["forward"] = (
                lambda mechanism, q: jk.forward(mechanism, q, mechanism.frames[-1]),
                q,
            )
            cases["track, one trajectory"] = tracked, q
            cases["track, 16 trajectories"] = (
                lambda mechanism, q: tracked(mechanism, q.reshape(16, -1, *q.shape[1:])),
                q,
            )
        for label, (function, given) in cases.items():
            rows[f"{name}: {label}"], motion = timed(function, mechanism, given)
            require_agreement(label, motion.twist.reshape(wanted.twist.shape), wanted.twist)
    return rows


def on_all_cores(quick: bool) -> Rows:
    return {
        f"job {name}": timed(jobs.with_jaxkin, *_job(name, quick), budget=5)[0] for name in "AB"
    }
