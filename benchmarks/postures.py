"""How often an inverse without a guess finds a posture within the limits, and how long it takes.

The baseline is damped least squares on Pinocchio's Jacobian, clipped to the limits and restarted.
"""

import importlib.metadata
import time
import warnings
from typing import Any

import jax
import numpy as np

import jaxkin as jk
from benchmarks.measure import require_agreement
from benchmarks.speed import Rows

_ARMS = {
    "panda.urdf": "panda_hand_tcp",
    "ur3_joint_limited_robot.urdf": "tool0",
    "ur5_robot.urdf": "tool0",
    "ur5_joint_limited_robot.urdf": "tool0",
    "ur10_joint_limited_robot.urdf": "tool0",
    "kinova.urdf": "j2s6s200_end_effector",
    "xarm7.urdf": "link_eef",
    "z1.urdf": "gripperStator",
    "so100.urdf": "gripper",
    "so101.urdf": "gripper_frame_link",
    "baxter.urdf": "right_hand_link",
    "talos_left_arm.urdf": "arm_left_7_link",
}
_CATALOGUE = ("panda", "ur3e", "ur5e", "ur10e", "ur16e")
_RESTARTS, _ITERATIONS = 64, 60


def _poses(mechanism: jk.Mechanism, frame: str, count: int) -> np.ndarray:
    """Of postures that are spread evenly within the limits."""
    limits = np.asarray(mechanism.position_limits)[np.array(mechanism.topology.active)]
    lower, upper = limits.clip(-2 * np.pi, 2 * np.pi).T
    q = np.random.default_rng(0).uniform(lower, upper, (count, 1, len(lower)))
    return np.asarray(jk.forward(mechanism, q, frame).pose)


def _with_jaxkin(mechanism: jk.Mechanism, frame: str, poses: np.ndarray) -> dict[str, float]:
    def solve() -> jk.Motion:
        return jax.block_until_ready(jk.inverse(mechanism, frame, poses, np.zeros((0, 6))))

    solve()
    start, motion = time.perf_counter(), solve()
    seconds = time.perf_counter() - start
    reached = np.abs(jk.forward(mechanism, motion.active, frame).pose - poses).max((1, 2)) < 1e-6
    solved = 100 * float(np.mean(reached & motion.within_limits))
    return {"solved, %": solved, "µs a pose": 1e6 * seconds / len(poses)}


def _with_pinocchio(path: str, frame: str, poses: np.ndarray) -> dict[str, float]:
    import pinocchio as pin

    model: Any = pin.buildModelFromUrdf(path)
    data, index = model.createData(), model.getBodyId(frame)
    pin.seed(0)

    def solve(target: Any) -> bool:
        for _ in range(_RESTARTS):
            q = pin.randomConfiguration(model)
            for _ in range(_ITERATIONS):
                pin.computeJointJacobians(model, data, q)
                error = pin.log6(pin.updateFramePlacement(model, data, index).actInv(target)).vector
                if error @ error < 1e-12:
                    return True
                matrix = pin.getFrameJacobian(model, data, index, pin.LOCAL)
                damped = matrix @ matrix.T + (0.05 * error @ error + 1e-12) * np.eye(6)
                q = pin.integrate(model, q, matrix.T @ np.linalg.solve(damped, error))
                q = q.clip(model.lowerPositionLimit, model.upperPositionLimit)
        return False

    start, solved = time.perf_counter(), [solve(pin.SE3(pose)) for pose in poses]
    microseconds = 1e6 * (time.perf_counter() - start) / len(poses)
    return {"Pinocchio, %": 100 * float(np.mean(solved)), "Pinocchio, µs": microseconds}


def run(quick: bool) -> Rows:
    count, rows = 64 if quick else 5000, dict[str, dict[str, Any]]()
    for name in () if quick else _CATALOGUE:
        mechanism = jk.catalog.BUILDERS[name]()
        rows[name] = _with_jaxkin(mechanism, "tool", _poses(mechanism, "tool", count))
    files = {own.name: own for own in importlib.metadata.files("example-robot-data") or ()}
    for name, frame in list(_ARMS.items())[: 1 if quick else None]:
        path = str(files[name].locate())
        with warnings.catch_warnings(action="ignore"):
            mechanism = jk.load(path)
        poses = _poses(mechanism, frame, count)
        baseline = _with_pinocchio(path, frame, poses[: count // 10])
        rows[name] = _with_jaxkin(mechanism, frame, poses) | baseline
    return rows


def plans(quick: bool) -> Rows:
    """Panda tasks of 2 to 5 poses, beside the plans through the postures that they were made of."""
    panda, rows = jk.catalog.panda(), dict[str, dict[str, Any]]()
    limits, (lower, upper) = jk.JointLimits(from_model=True), np.asarray(panda.position_limits).T
    for name, guessed in (("no guess", False), ("first posture given", True)):
        random, ratios, seconds, count = np.random.default_rng(0), [], [], 2 if quick else 100
        for task in range(count):
            q = random.uniform(lower, upper, (2 + task % 4, len(lower)))
            poses, start = jk.forward(panda, q[:, None], "tool").pose, time.perf_counter()
            try:
                plan = jk.plan(panda, poses, limits, frame="tool", guess=q[0] if guessed else None)
            except jk.JaxkinError:
                continue
            seconds.append(time.perf_counter() - start)
            reached = jk.forward(panda, plan.sample(plan.times, 0), "tool")
            require_agreement("the plan's poses", [reached.pose], [poses])
            ratios.append(float(plan.duration / jk.plan(panda, q, limits).duration))
        rows[name] = {
            "refused": count - len(ratios),
            "duration, median ratio": float(np.median(ratios)),
            "duration, largest ratio": max(ratios),
            "median time, s": float(np.median(seconds)),
            "first call, s": seconds[0],
        }
    return rows
