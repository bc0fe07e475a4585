"""Task files, MoveIt's limits and saved plans. The files in `data` are kept as they are."""

import dataclasses
import json
import os
import shutil
import warnings
from pathlib import Path

import jax
import numpy as np
import pytest
import yaml
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from planning.planning_checks import assert_within, fine_jets, two_link_arm

import jaxkin as jk
from jaxkin.cli import main
from jaxkin.tasks import load_joint_limits, load_plan, load_task, save_plan, save_trajectory

DATA = Path(__file__).parent / "data"
EXAMPLES = Path(__file__).parents[2] / "examples"
TASKS = [x for x in sorted(EXAMPLES.glob("*.yaml")) if b"\nwaypoints:" in x.read_bytes()]
ARM, INF = two_link_arm(), np.inf
MOVE = "version: 1\nmodel: arm.yaml\nwaypoints: [[0, 0.5], [1, 0.5]]\n"
NEWER, NEWEST = (MOVE.replace("1", version, 1) for version in "23")
JERK = "limits: [{type: joints, jerk: 1}]\n"
READERS = {
    "task_v1.yaml": load_task,
    "task_v2.yaml": load_task,
    "task_v3.yaml": load_task,
    "plan_v3.json": load_plan,
    "plan_v1.json": load_plan,
    "plan_v2.json": load_plan,
    "joint_limits.yaml": lambda path: load_joint_limits(jk.catalog.five_bar(), path),
}


@pytest.fixture
def write(tmp_path, monkeypatch):
    """Writes a file into a folder that holds `arm.yaml` and the stored files."""
    monkeypatch.chdir(shutil.copytree(DATA, tmp_path / "work"))
    jk.save(ARM, "arm.yaml")

    def write(text, name="task.yaml"):
        Path(name).write_text(text, encoding="utf-8")
        return name

    return write


def test_a_task_of_version_1_keeps_its_meaning():
    task = load_task(DATA / "task_v1.yaml")
    joints, passive, point, angular, moveit = task.limits
    assert task.mechanism.active == ("left", "right")
    assert task.waypoints.tolist() == [[-0.1, 0.3, 0], [0.12, 0.28, 0]]
    assert joints.rates == {1: [4, np.pi / 2], 2: [INF, 60], 5: 1e7}
    assert joints.position == [[0, 3], [-INF, INF]] and not joints.from_model
    assert (passive.joints, passive.position, passive.from_model) == (("left_elbow",), [-3, INF], 1)
    assert (point.frame, point.point, point.rates) == ("tool", [0.02, 0.01, 0], {3: 50, 4: 2e3})
    assert isinstance(angular, jk.AngularLimits) and angular.rates == {1: 12}
    np.testing.assert_equal(moveit.rates, {1: [1.25, 1.5], 2: [INF, 1.5], 3: [INF, 400]})
    np.testing.assert_equal(moveit.position, [[0.5, 2.75], [-INF, INF]])
    expected = {"frame": "tool", "point": [0.01, 0, 0], "duration": 1.5, "minimise": "snap"}
    expected |= {"minimise_at": ("tool", [0, 0.03, 0]), "max_condition": 50, "spans": 12}
    expected |= {"start_rates": [[0.1, -0.2]], "end_rates": [[0, 0.3], [1, 2]], "rounds": 20}
    np.testing.assert_equal(task.options, expected)


def test_a_task_of_version_2_keeps_its_meaning():
    task = load_task(DATA / "task_v2.yaml")
    assert task.limits[0].lower_rates == {1: [-2, -np.pi / 2], 2: [-INF, -30]}
    expected = {"blend": [0.02, 0, 0.05], "tolerance": 1e-3, "dwell": {1: 0.4, 3: 0}}
    expected |= {"times": [0, None, 1.5, None], "periodic": True, "brake": False}
    assert task.options == expected


def test_a_task_of_version_3_keeps_its_meaning():
    task = load_task(DATA / "task_v3.yaml")
    motors, feed, slow = task.limits
    np.testing.assert_allclose(motors.curve[0], [[0, 2], [100 * np.pi, 2], [500, 0.5]])
    assert motors.curve[1:] == [None, None] and motors.rms == [0.7, 0.8, INF]
    assert motors.gearing == (30, [0.9, 1, 1], 5e-5) and motors.losses == (True, True, False)
    assert [x.mass for x in motors.payload] == [0.5, 0.1]
    assert motors.payload_between == ((1, 2), None) and motors.between is None
    assert (feed.between, slow.between) == ((1, 2), (-2, -1))
    expected = {"frame": "platform", "conveyor": {1: [0.3, 0, 0]}, "end_rates": [[0, 0, -0.1]]}
    assert task.options == expected | {"tool_rates": True, "duration": 2, "minimise": "effort"}


def test_poses_as_waypoints(write):
    poses = "[{position: [1, 2, 0], rpy: [0, 0, 90 deg]}, {position: [0, 0, 3], quaternion: "
    poses += "[0, 1, 0, 0]}]"
    task = load_task(write(f"version: 1\nmodel: ur5\nframe: tool\nwaypoints: {poses}\n{JERK}"))
    turned = [[0, -1, 0, 1], [1, 0, 0, 2], [0, 0, 1, 0]]
    flipped = [[1, 0, 0, 0], [0, -1, 0, 0], [0, 0, -1, 3]]
    np.testing.assert_allclose(task.waypoints[:, :3], [turned, flipped], atol=1e-15)


@pytest.mark.parametrize("path", TASKS, ids=lambda path: path.name)
def test_the_example_tasks_are_read(path):
    assert load_task(path).limits


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (MOVE.replace("1", "4", 1) + JERK, "line 1.*version 1 to 3, not 4"),
        (NEWER + "limits: [{type: effort, rms: 9}]", "line 4.*rms.*needs `version: 3`"),
        (NEWER + JERK + "conveyor: {1: [1, 0, 0]}", "line 5.*needs `version: 3`"),
        (NEWEST + "limits: [{type: joints, jerk: 1, between: [0]}]", "line 4.*a list of 2"),
        (NEWEST + "limits: [{type: joints, jerk: 1, between: [0, 2]}]", "names waypoint 2"),
        (NEWEST + "limits: [{type: effort, curve: [[2, 9], [1, 4]]}]", "line 4.*not a function"),
        (MOVE + JERK + "tolerance: 1e-3", "line 5.*tolerance.*needs `version: 2`"),
        (MOVE + "limits: [{type: joints, min_velocity: -1}]", "line 4.*needs `version: 2`"),
        (MOVE + "limits: [{type: effort, effort: 9}]", "line 4.*type.*needs `version: 2`"),
        (NEWER + "limits: [{type: effort, from_model: false}]", "line 4.*limits nothing"),
        (NEWER + "limits: [{type: joints, min_velocity: 1}]", "line 4.*a negative number"),
        (NEWER + JERK + "dwell: {first: 1}", "line 5.*a waypoint's index"),
        (NEWER + JERK + "dwell: {1: -1}", "line 5.*not negative"),
        (NEWER + JERK + "dwell: {2: 1}", "dwell names waypoint 2, but they are 0 to 1"),
        (MOVE, "needs `limits`, or a `duration`"),
        (MOVE + JERK + "durration: 2", "line 5.*Did you mean 'duration'"),
        (MOVE + JERK + "point: [0, 0, 1]", "line 5.*without a 'frame'"),
        (MOVE + JERK.replace("1", "0"), r"line 4.*limits\[0\].jerk.*positive"),
        (MOVE + JERK.replace("1", "[1, 2, 3]"), "line 4.*a list of 2, found a list of 3"),
        (MOVE + JERK.replace("1", "{sholder: 1}"), "line 4.*Did you mean 'shoulder'"),
        (MOVE + JERK.replace("1", "1,5"), "line 4.*unknown field '5'"),
        (MOVE + "limits: [{type: joints}]", "line 4.*limits nothing"),
        (MOVE + "limits: [{type: moveit, file: none.yaml}]", "line 4.*none.yaml: cannot be read"),
        (MOVE.replace("[1, 0.5]", "[1, .nan]") + JERK, r"line 3.*waypoints\[1\]\[1\]"),
        (MOVE + JERK + "spans: 1", "spans must be a whole number from 5 to 128"),
    ],
)
def test_a_mistake_in_a_task_is_named_with_its_place(write, text, message):
    with pytest.raises(jk.JaxkinError, match=f"task.yaml.*{message}"):
        load_task(write(text)).run()


@pytest.mark.parametrize("model", ["robot.xacro", "robot.XACRO", "wrapper.yaml"])
def test_a_task_never_runs_a_xacro_model(write, monkeypatch, model):
    expanded = []
    monkeypatch.setattr("jaxkin.formats.xacro_file.expand", lambda *given: expanded.append(given))
    for name in ("robot.xacro", "robot.XACRO"):
        write('<robot name="r"><link name="${1 + 1}"/></robot>', name)
    write("version: 1\nurdf: robot.xacro\n", "wrapper.yaml")
    with pytest.raises(jk.JaxkinError, match="line 2.*is xacro, which runs code"):
        load_task(write(MOVE.replace("arm.yaml", model) + JERK))
    assert not expanded


def test_a_task_never_runs_a_yaml_tag(write):
    with pytest.raises(jk.JaxkinError, match="line 5: the tag .* is not allowed"):
        load_task(write(MOVE + JERK + "duration: !!python/object/apply:os.mkdir [made]"))
    assert not os.path.exists("made")


def test_moveit_overrides_the_model_and_leaves_it_the_rest(write):
    text = "joint_limits:\n  elbow: {max_velocity: 3, max_position: 1}\n  finger: {max_jerk: 1}\n"
    with pytest.warns(UserWarning, match="no joints 'finger'"):
        limits = load_joint_limits(ARM, write(text))
    assert limits.joints == ("shoulder", "elbow")
    np.testing.assert_equal([limits.rates, limits.position], [{1: [2, 3]}, [[-3, 3], [-2.5, 1]]])
    text = "joint_limits:\n  shoulder: {has_velocity_limits: false, has_position_limits: false}\n"
    with pytest.warns(UserWarning, match="lifts the model's limit of 2"):
        limits = load_joint_limits(ARM, write(text))
    np.testing.assert_equal([limits.rates, limits.position], [{}, [[-3, 3], [-2.5, 2.5]]])


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        ("knee: {max_velocity: 1}", "none of the joints 'knee'"),
        ("elbow: {has_jerk_limits: true}", "no max_jerk to go with it"),
        ("elbow: {max_velocity: 0}", "positive"),
        ("elbow: {min_position: 3}", "min_position is above max_position"),
        ("elbow: {max_acceleraton: 3}", "Did you mean 'max_acceleration'"),
    ],
)
def test_a_mistake_in_moveits_limits_is_named(write, entry, message):
    with pytest.raises(jk.JaxkinError, match=f"task.yaml, line.*{message}"):
        load_joint_limits(ARM, write(f"joint_limits:\n  {entry}\n"))


def test_a_plan_of_version_1_keeps_its_meaning_and_is_still_written(tmp_path):
    plan, t = load_plan(DATA / "plan_v1.json"), np.linspace(0, 1, 9)
    place = np.stack([3 * t**2 - 2 * t**3, 6 * t - 6 * t**2, 6 - 12 * t], axis=1)
    expected = place[..., None] * [2, -1] + [[0, 1], [0, 0], [0, 0]]
    np.testing.assert_allclose(plan.sample(t, 2), expected, atol=1e-14)
    assert [(peak.name, peak.binding) for peak in plan.peaks] == [("lift acceleration", True)]
    save_plan(plan, tmp_path / "plan.json")
    stored = json.loads((DATA / "plan_v1.json").read_bytes())
    assert json.loads((tmp_path / "plan.json").read_bytes()) == stored


def test_a_plan_of_version_2_keeps_its_meaning_and_is_still_written(tmp_path):
    plan = load_plan(DATA / "plan_v2.json")
    assert plan.duration == 4.5 and plan.times[-1] == 4
    expected = [[1, 0], [0, 0], [0.5, 1], [0.5, -1]]
    np.testing.assert_allclose(plan.sample([2, 4.25, 5.5, -1.5], 1)[..., 0], expected, atol=1e-15)
    save_plan(plan, tmp_path / "plan.json")
    stored = json.loads((DATA / "plan_v2.json").read_bytes())
    assert json.loads((tmp_path / "plan.json").read_bytes()) == stored


def test_a_plan_of_version_3_keeps_its_meaning_and_is_still_written(tmp_path):
    plan = load_plan(DATA / "plan_v3.json")
    (peak,) = plan.peaks
    assert peak.between == (1, 2) and np.isnan(peak.values[peak.times < plan.times[1]]).all()
    save_plan(plan, tmp_path / "plan.json")
    stored = json.loads((DATA / "plan_v3.json").read_bytes())
    assert json.loads((tmp_path / "plan.json").read_bytes()) == stored


@pytest.mark.parametrize("name", ["move.yaml", "move.YML", "move.json"])
@pytest.mark.parametrize("end_rates", [None, [[0.5, 0.0]]])
@pytest.mark.filterwarnings("ignore:.*ros2_control")
def test_a_joint_trajectory_holds_the_samples_and_reads_back(tmp_path, name, end_rates):
    limits = jk.JointLimits(velocity=1.0, acceleration=4.0, jerk=30.0)
    plan = jk.plan(ARM, [[0, 1e-5], [1, 1e-5]], limits, end_rates=end_rates)
    save_trajectory(plan, tmp_path / name, rate=30)
    message = yaml.safe_load((tmp_path / name).read_text())
    assert message["joint_names"] == ["shoulder", "elbow"]
    points = message["points"]
    t = np.array(
        [x["time_from_start"]["sec"] + x["time_from_start"]["nanosec"] / 1e9 for x in points]
    )
    jets = [[x[key] for key in ("positions", "velocities", "accelerations")] for x in points]
    np.testing.assert_allclose(np.diff(t)[:-1], 1 / 30, atol=1e-9)
    np.testing.assert_allclose(jets, plan.sample(t, 2), atol=1e-13)
    np.testing.assert_allclose(jets[-1][:2], [[1, 1e-5], *(end_rates or [[0, 0]])], atol=1e-8)
    log = jk.read_log(ARM, tmp_path / name, order=2)
    np.testing.assert_array_equal(log.jets, jets)


def test_names_stay_text_in_a_joint_trajectory_and_unknown_forms_are_refused(tmp_path):
    names = ("yes", "1e3: [x] # \U0001f9be")
    plan = dataclasses.replace(load_plan(DATA / "plan_v1.json"), active=names)
    for name, read in (("move.yaml", yaml.safe_load), ("move.json", json.loads)):
        save_trajectory(plan, tmp_path / name, rate=5)
        assert read((tmp_path / name).read_text())["joint_names"] == list(names)
    with pytest.raises(jk.JaxkinError, match="'.xlsx' is not known"):
        save_trajectory(plan, tmp_path / "move.xlsx")
    with pytest.raises(jk.JaxkinError, match="ends with accelerations"):
        save_trajectory(plan, tmp_path / "jerk.yaml", order=3)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["move.json", "move.yaml"]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"version": 1', '"version": 4', "version 1 to 3, not 4"),
        ('"version": 1', '"version": 2', "'periodic' is missing"),
        ('"version": 1', '"version": "1"', "version 1 to 3, not '1'"),
        ('"order": 2,\n', "", "'order' is missing"),
        ('"order": 2,\n', '"order": 3,', "'jets' must have 5 rows"),
        ('"times": [0.0, 1.0]', '"times": [0.0, 2.0]', "'times' must start at 0 and end with"),
        ('"knots": [0.0, 0.5', '"knots": [0.0, 1.5', "'knots' must never decrease"),
        ("[6.0]", "[NaN]", "'jets' must hold finite numbers"),
        ('"kind": "', '"kind": " ', "'kind' must be one of .* not ' "),
        ("jaxkin plan", "other", "not a saved plan"),
    ],
)
def test_a_damaged_plan_is_refused(write, old, new, message):
    text = (DATA / "plan_v1.json").read_text(encoding="utf-8")
    with pytest.raises(jk.JaxkinError, match=f"plan.json.*{message}"):
        load_plan(write(text.replace(old, new), "plan.json"))


def test_the_command_plans_with_moveits_limits_and_eval_reads_it_back(write, monkeypatch):
    monkeypatch.setattr("jaxkin.cli.running.enable_cache", lambda _: None)
    rates = "{max_velocity: 1, max_acceleration: 4, max_jerk: 30, has_position_limits: false}"
    write(f"joint_limits:\n  shoulder: {rates}\n  elbow: {rates}\n", "limits.yaml")
    task = write(MOVE + "limits: [{type: moveit, file: limits.yaml}]")
    assert not main(f"plan {task} -o out.csv --plot out.png --save out.json".split())
    assert Path("out.png").read_bytes().startswith(b"\x89PNG")

    plan, saved = load_task(task).run(), load_plan("out.json")
    assert 1 <= plan.duration / (1 + 1 / 4 + 4 / 30) <= 1.01
    assert_within(fine_jets(plan)[:, 1:4, 0], [1, 4, 30])
    np.testing.assert_array_equal(fine_jets(saved), fine_jets(plan))
    assert saved.report() == plan.report()
    assert (saved.iterations, saved.gap) == (plan.iterations, plan.gap)

    assert not main("eval arm.yaml out.csv --frame tool --order 1 -o tool.csv".split())
    table = np.genfromtxt("tool.csv", delimiter=",", names=True, usecols=range(3))
    angles = np.cumsum(plan.sample(table["t"], 0)[:, 0], axis=1)
    np.testing.assert_allclose(table["x"] + 1j * table["y"], np.exp(1j * angles).sum(1), atol=1e-13)
    assert table["t"][-2] < plan.duration <= table["t"][-1]


PIECES = [
    *',\t \n"#-.:[]{}&*!e09',
    "nan",
    "inf",
    "null",
    "true",
    "e300",
    "e-300",
    "9" * 400,
    "²",
    "",
]
EDITS = st.lists(
    st.tuples(
        st.integers(0, 10**4),
        st.sampled_from([0, 0, 1, 1, 3, 20, 300]),
        st.sampled_from(PIECES).map(str.encode) | st.binary(max_size=2),
    ),
    min_size=1,
    max_size=2,
)


@pytest.mark.parametrize("name", READERS)
def test_any_damage_gives_a_result_or_a_clear_error(write, name):
    sample = (DATA / name).read_bytes().replace(b"guess: {left: 2.0}\n", b"")

    @settings(
        max_examples=int(os.environ.get("JAXKIN_TEST_EXAMPLES", 150)),
        derandomize=True,
        database=None,
        deadline=None,
        suppress_health_check=list(HealthCheck),
    )
    @given(EDITS)
    def check(edits):
        content = sample
        for place, length, piece in edits:
            place %= len(content) + 1
            content = content[:place] + piece + content[place + length :]
        Path(name).write_bytes(content)
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("error", RuntimeWarning)
                warnings.filterwarnings("ignore", ".*has no joints")
                result = READERS[name](name)
        except jk.JaxkinError as error:
            assert name in str(error)
        else:
            parts = (result.waypoints, result.limits) if name.startswith("task") else result
            assert not any(np.isnan(leaf).any() for leaf in jax.tree.leaves(parts))

    check()
