"""What a controller makes of a written trajectory, by SciPy's own Hermite polynomials."""

import dataclasses
import json
import re
import warnings

import jax
import numpy as np
import pytest
from scipy.interpolate import BPoly

import jaxkin as jk
from jaxkin.tasks import load_plan, save_plan, save_trajectory

UR = jk.catalog.ur5()
ENDS = np.asarray(UR.reference) + [[0] * 6, [1, 0.3, -0.4, 0.5, 0.2, 1]]
BOUNDS = {"velocity": 2.0, "acceleration": 10.0, "jerk": 100.0}


def written(plan, folder, **options):
    """The message, the share of each limit that the controller's motion takes, and the warnings."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        save_trajectory(plan, folder / "move.json", **options)
    message = json.loads((folder / "move.json").read_text())
    stamps = [point["time_from_start"] for point in message["points"]]
    times = np.array([stamp["sec"] + stamp["nanosec"] / 1e9 for stamp in stamps])
    jets = [[x[key] for key in x if key != "time_from_start"] for x in message["points"]]
    between = times[:-1, None] + np.outer(np.diff(times), np.linspace(0, 1 - 1e-9, 100))
    motion = BPoly.from_derivatives(times, jets)
    used = {k: np.abs(motion(between, n)).max() / BOUNDS[k] for n, k in enumerate(BOUNDS, 1)}
    return message, used, " ".join(str(warning.message) for warning in caught)


@pytest.mark.parametrize(("limited", "rate"), [("jerk", 100), ("jerk", 500), ("acceleration", 100)])
def test_the_writer_gives_the_excess_and_its_remedy_works(tmp_path, limited, rate):
    names = list(BOUNDS)[: list(BOUNDS).index(limited) + 1]
    plan = jk.plan(UR, ENDS, jk.JointLimits(**{name: BOUNDS[name] for name in names}))
    _, used, said = written(plan, tmp_path, rate=rate)
    stated = re.search(rf"{limited} passes its limit by ([\d.]+)%.*knots.*the limits hold", said)
    assert used[limited] > 1.02 and float(stated[1]) / 100 == pytest.approx(used[limited] - 1, 0.01)
    message, used, said = written(plan, tmp_path, rate=rate, knots=True)
    assert not said and max(used[name] for name in names) < 1 + 1e-5
    assert message["points"][-1]["velocities"] == [0.0] * 6


def test_a_plan_keeps_its_digits_without_float64(tmp_path):
    limits = jk.JointLimits(**BOUNDS)
    wide = jk.plan(UR, ENDS, limits)
    expected = written(wide, tmp_path)[0]
    save_plan(wide, tmp_path / "wide.json")
    with jax.enable_x64(False):
        assert written(wide, tmp_path)[0] == expected
        assert written(load_plan(tmp_path / "wide.json"), tmp_path)[0] == expected
        narrow = jk.plan(UR, ENDS, limits)
        save_plan(narrow, tmp_path / "narrow.json")
        for plan in (narrow, load_plan(tmp_path / "narrow.json")):
            _, used, said = written(plan, tmp_path, knots=True)
            assert plan.times.dtype == np.float32 and not said and 0.999 < used["jerk"] <= 1


def test_limits_that_the_writer_cannot_compute_are_named_too(tmp_path):
    plan = jk.plan(UR, ENDS, jk.JointLimits(**BOUNDS))
    assert "jerk has no bound" in written(plan, tmp_path, order=1)[2]
    labels = tuple(x._replace(subject="tool", kind="norm") for x in plan.record.labels)
    plan = dataclasses.replace(plan, record=dataclasses.replace(plan.record, labels=labels))
    assert "the tool jerk may pass its limit" in written(plan, tmp_path)[2]
    assert not written(plan, tmp_path, knots=True)[2]


def test_names_are_the_controllers_and_a_moving_end_is_warned_of(tmp_path):
    plan = jk.plan(UR, ENDS, jk.JointLimits(**BOUNDS), end_rates=[[0.1] * 6])
    save_plan(plan, tmp_path / "plan.json")
    message, _, said = written(load_plan(tmp_path / "plan.json"), tmp_path)
    assert message["joint_names"][::2] == ["shoulder_pan_joint", "elbow_joint", "wrist_2_joint"]
    assert "allow_nonzero_velocity_at_trajectory_end" in said
    log = jk.read_log(UR, tmp_path / "move.json", order=2)
    np.testing.assert_allclose(log.jets, plan.sample(log.time, 2), atol=1e-13)
    assert written(plan, tmp_path, joint_names=list("abcdef"))[0]["joint_names"] == list("abcdef")
    for names in ("abcdef", list("abcde"), list("aabcde")):
        with pytest.raises(jk.JaxkinError, match="a name of its own for each"):
            save_trajectory(plan, tmp_path / "move.json", joint_names=names)


def test_another_arm_with_the_same_names_keeps_them(tmp_path):
    builder = jk.Builder()
    last = builder.dh(a=[0.2] * 6, alpha=1.0, d=0.1)
    builder.frame("tool", parent=builder.frame("flange", parent=last))
    plan = jk.plan(builder.build(), ENDS, jk.JointLimits(**BOUNDS))
    assert written(plan, tmp_path)[0]["joint_names"][0] == "joint1"
