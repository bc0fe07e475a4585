"""Plans through a frame's poses, whose postures the planner chooses."""

import numpy as np
import pytest
from modelling.examples import limited_arm

import jaxkin as jk
from jaxkin.building import poses


def tool(arm, coordinates):
    return poses(arm, coordinates).frames[..., arm.frames.index("tool"), :, :]


def test_an_arm_leaves_its_zero_pose_and_changes_branch_rather_than_pass_a_limit():
    arm = limited_arm()
    limits = jk.JointLimits(position=np.asarray(arm.position_limits), velocity=2, acceleration=8)
    q = np.radians([[0] * 6, [10, 10, 10, 20, 30, 0]])
    plan = jk.plan(arm, tool(arm, q), limits, frame="tool")
    assert plan.duration == pytest.approx(2 * np.sqrt(np.radians(30) / 8), rel=1e-3)

    # The short way between these poses turns the base through its stop.
    q = np.radians([[160, 10, 10, 20, 30, 0], [-160, 10, 10, 20, 30, 0]])
    with pytest.raises(jk.JaxkinError, match="waypoint 1"):
        jk.plan(arm, tool(arm, q), limits, frame="tool", guess=q[0])
    plan = jk.plan(arm, tool(arm, q), limits, frame="tool")
    reached = np.asarray(plan.sample(plan.times, 0)[:, 0])
    np.testing.assert_allclose(tool(arm, reached), tool(arm, q), atol=1e-9)
    assert np.abs(np.diff(reached, axis=0)).max() <= np.radians(40) + 1e-9


def three_links():
    builder = jk.Builder()
    for n in range(3):
        parent = f"j{n - 1}" if n else None
        builder.joint(f"j{n}", "revolute", parent=parent, at=(n > 0, 0, 0), limits=(-2.5, 2.5))
    builder.frame("tool", parent="j2", at=(1, 0, 0))
    return builder.build()


@pytest.mark.slow
def test_a_redundant_arm_ends_in_the_best_of_all_postures():
    """The last link's heading runs through the self-motion, and the rest has a closed form."""
    arm, start, limits = three_links(), np.array([0.2, 0.6, 0.5]), np.array([1.0, 4.0, 9.0])
    targets = np.array([tool(arm, start)[:3, 3], [1.2, 1.9, 0]])

    def least(place):
        heading = np.linspace(0, np.pi, 200_001)
        wrist = place[0] + 1j * place[1] - np.exp(1j * heading)
        heading, wrist = heading[abs(wrist) < 2], wrist[abs(wrist) < 2]
        half = np.arccos(abs(wrist) / 2)
        q = np.stack([np.angle(wrist) - half, 2 * half, heading - np.angle(wrist) - half], 1)
        return 2 * np.sqrt(np.abs(q - start) / limits).max(1).min()

    def plan(targets, **options):
        bound = jk.JointLimits(acceleration=limits)
        return jk.plan(arm, targets, bound, frame="tool", **{"guess": start} | options)

    found = plan(targets)
    reached = np.asarray(found.sample(found.times, 0)[:, 0])
    np.testing.assert_allclose(reached[0], start, atol=1e-12)
    np.testing.assert_allclose(tool(arm, reached)[:, :3, 3], targets, atol=1e-10)
    assert least(targets[1]) <= found.duration < 1.005 * least(targets[1])
    assert plan(targets, previous=found).duration <= found.duration * (1 + 1e-9)
