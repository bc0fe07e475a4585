import io
import json
import zipfile

import numpy as np
import pytest
import yaml
from logs.log_samples import (
    NAMES,
    POSITIONS,
    TIME,
    assert_follows_motion,
    exact_jets,
    read,
    text,
)

import jaxkin as jk

JETS = exact_jets(TIME)
STAMPS = [1_700_000_000_123_456_789 + 5_000_000 * row for row in range(len(TIME))]
UR = tuple(f"{n}_joint" for n in "shoulder_pan shoulder_lift elbow wrist_1 wrist_2 wrist_3".split())


def chain(names):
    builder, link = jk.Builder(), None
    for name in names:
        link = builder.joint(name, "revolute", parent=link, at=(0.1, 0, 0))
    return builder.build()


def messages():
    """(stamp, names, positions, velocities), with the joints in an order that changes."""
    for row, stamp in enumerate(STAMPS):
        turn = np.roll(range(3), row // 100)
        yield stamp, [NAMES[i] for i in turn], *JETS[row][:2, turn].tolist()


def lines(rows):
    return "".join(",".join(map(str, row)) + "\n" for row in rows)


def rostopic(gripper=False, stamped=True):
    arrays = [f"field.{key}{i}" for key in ("name", "position", "velocity") for i in range(3)]
    rows = [["%time", "field.header.seq", "field.header.stamp", "field.header.frame_id", *arrays]]
    for stamp, names, q, qd in messages():
        late = stamp % 7919 * 100 * stamped
        rows.append([stamp + late, 1, stamp * stamped, "", *names, *q, *qd])
        rows += [[stamp, 1, stamp + 9, "", "finger", 0.01, 0, 0]] * gripper
    return lines(rows)


def ros2_csv(velocities=True):
    return lines(
        [*divmod(stamp, 10**9), "", *names, *q, *(qd if velocities else [""]), 7.0, 7.0, 7.0]
        for stamp, names, q, qd in messages()
    )


def printed_lists():
    header = ["Time", "header.stamp.secs", "header.stamp.nsecs", "name", "position", "velocity"]
    rows = [
        [0, *divmod(stamp, 10**9), f'"{names}"', f'"{tuple(q)}"', f"\"array('d', {qd})\""]
        for stamp, names, q, qd in messages()
    ]
    return lines([header, *rows])


def echo():
    return "---\n".join(
        yaml.safe_dump(
            {
                "header": {"stamp": {"sec": stamp // 10**9, "nanosec": stamp % 10**9}},
                "name": names,
                "position": q,
                "velocity": qd,
                "effort": [],
            }
        )
        for stamp, names, q, qd in messages()
    )


def trajectory():
    points = [
        {
            "positions": jet[0].tolist(),
            "velocities": jet[1].tolist(),
            "accelerations": [],
            "time_from_start": {"secs": row // 200, "nsecs": row % 200 * 5_000_000},
        }
        for row, jet in enumerate(JETS)
    ]
    return {"joint_names": list(NAMES), "points": points}


def archive(**arrays):
    stream = io.BytesIO()
    np.savez_compressed(stream, **arrays)
    return stream.getvalue()


WITH_VELOCITIES = {
    "rostopic.csv": rostopic,
    "two_publishers.csv": lambda: rostopic(gripper=True),
    "unstamped.csv": lambda: rostopic(stamped=False),
    "ros2.csv": ros2_csv,
    "lists.csv": printed_lists,
    "echo.txt": echo,
    "trajectory.yaml": lambda: yaml.safe_dump(trajectory()),
    "goal.json": lambda: json.dumps({"trajectory": [{"joint_trajectory": trajectory()}]}),
    "stacked.npz": lambda: archive(
        time=np.array(STAMPS), joint_names=NAMES[::-1], q=JETS[:, 0, ::-1], qd=JETS[:, 1, ::-1]
    ),
    "jets.npz": lambda: archive(t=TIME, jets=JETS[:, :2]),
}


@pytest.mark.parametrize("name", WITH_VELOCITIES)
def test_recording_gives_the_motion(tmp_path, name):
    log = read(tmp_path, WITH_VELOCITIES[name](), name=name)
    assert_follows_motion(log)
    np.testing.assert_array_equal(log.jets[:, :2], JETS[:, :2])
    assert any("'finger'" in note for note in log.notes) == (name == "two_publishers.csv")


def test_efforts_are_not_taken_for_velocities(tmp_path):
    assert_follows_motion(read(tmp_path, ros2_csv(velocities=False)))


EFFORTS = 3 * POSITIONS


def with_efforts(headings=("base_effort", "elbow_torque [Nm]", "slide.effort"), values=EFFORTS):
    return text(["t", *NAMES, *headings], [TIME, *POSITIONS.T, *values.T])


def states(velocity):
    return [
        (*divmod(stamp, 10**9), names, q, qd * velocity, [3 * x for x in q])
        for stamp, names, q, qd in messages()
    ]


WITH_EFFORTS = {
    "table.csv": with_efforts,
    "ros2.csv": lambda: lines([s, n, "", *names, *q, "", *f] for s, n, names, q, _, f in states(0)),
    "rostopic.csv": lambda: lines(
        [
            [
                "%time",
                *(
                    f"field.{k}{i}"
                    for k in ("name", "position", "velocity", "effort")
                    for i in range(3)
                ),
            ]
        ]
        + [[s * 10**9 + n, *names, *q, *qd, *f] for s, n, names, q, qd, f in states(1)]
    ),
    "echo.txt": lambda: "---\n".join(
        yaml.safe_dump(
            {
                "header": {"stamp": {"sec": s, "nanosec": n}},
                "name": names,
                "position": q,
                "effort": f,
            }
        )
        for s, n, names, q, _, f in states(0)
    ),
    "stacked.npz": lambda: archive(t=TIME, joint_names=NAMES, q=POSITIONS, tau=EFFORTS),
}


@pytest.mark.parametrize("name", WITH_EFFORTS)
def test_recording_gives_its_efforts(tmp_path, name):
    log = read(tmp_path, WITH_EFFORTS[name](), name=name, order=1)
    np.testing.assert_allclose(log.efforts, EFFORTS, rtol=1e-15)
    assert not log.warnings


def test_efforts_stay_with_their_rows_and_take_options(tmp_path):
    header, *rows = with_efforts(("base_effort", "amps [A]", "other")).splitlines(keepends=True)
    options = {"columns": {"Elbow_effort": "amps [A]"}, "scale": {"Elbow_effort": -2}}
    log = read(tmp_path, "".join([header, *rows[::-1], rows[7]]), order=1, sort=True, **options)
    np.testing.assert_array_equal(log.efforts, EFFORTS * [1, -2, np.nan])
    assert read(tmp_path, text(), order=0).efforts is None


@pytest.mark.parametrize(
    ("content", "reason"),
    [
        (with_efforts(("base_effort [%]", "a", "b")), "is not in N m"),
        (with_efforts(values=np.full((400, 3), "off")), "'off'"),
        (
            lines([s, n, "", *names, *q, *qd, *f, *f] for s, n, names, q, qd, f in states(1)),
            "not one number for each joint",
        ),
        (ros2_csv().replace("7.0,7.0,7.0", "7.0,off,7.0"), "not one number for each joint"),
        (echo().replace("effort: []", "effort: [1, high, 1]"), "not one number for each joint"),
    ],
    ids=["unit", "text", "count", "text in a message", "text in YAML"],
)
def test_faulty_efforts_do_not_cost_the_motion(tmp_path, content, reason):
    log = read(tmp_path, content, name="log.txt", order=0)
    assert log.efforts is None and reason in log.warnings[0]
    np.testing.assert_array_equal(log.jets[:, 0], POSITIONS)


def test_archive_with_an_array_for_each_joint(tmp_path):
    content = archive(t=TIME, **dict(zip(NAMES, POSITIONS.T, strict=True)))
    assert_follows_motion(read(tmp_path, content, name="log.npz"))


def zip_bomb():
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w") as bundle:
        bundle.writestr("q.npy", b"")
        bundle.filelist[0].file_size = 3 * 2**30
    return stream.getvalue()


ALIASES = "a0: &a0 [1, 1]\n" + "".join(f"a{n + 1}: &a{n + 1} [*a{n}, *a{n}]\n" for n in range(60))
POINT = "joint_names: [base, Elbow, slide]\npoints:\n- {time_from_start: 0, positions: %s}\n"
REFUSED = [
    ("a.npz", lambda: archive(t=TIME, q=np.array([{}])), "'q' holds Python objects"),
    ("a.npz", lambda: archive(t=TIME, q=POSITIONS.T), r"shape \(3, 400\)"),
    ("a.npz", lambda: archive(t=TIME, q=POSITIONS, qd=POSITIONS[1:]), "differ in length"),
    ("a.npz", lambda: archive(t=TIME, q=POSITIONS)[:500], "not a readable NPZ"),
    ("a.npz", zip_bomb, "2 GiB"),
    ("a.yaml", lambda: ALIASES, "aliases expanded"),
    ("a.yaml", lambda: POINT % "!!python/object/apply:os.getcwd []", "tag"),
    ("a.yaml", lambda: POINT % "[1, 2]", "line 3: 2 values of position for 3"),
    ("a.yaml", lambda: "robot: 1", "expected a JointTrajectory"),
    ("a.csv", lambda: ros2_csv() + "1700000009,0,,base,Elbow,slide,0,x,0\n", "line 401"),
    ("a.csv", lambda: ros2_csv() + "1700000009,0,,base,Elbow,slide,n/a" + ",1" * 8, "line 401"),
]


@pytest.mark.parametrize(("name", "content", "message"), REFUSED)
def test_fault_is_named(tmp_path, name, content, message):
    with pytest.raises(jk.JaxkinError, match=message):
        read(tmp_path, content(), name=name)


@pytest.mark.parametrize("names", [tuple("abcdef"), tuple(f"left_{name}" for name in UR[::-1])])
def test_rtde_columns_go_to_the_right_joints(tmp_path, names):
    jets = np.concatenate([JETS, 2 * JETS], axis=2)
    keys = ("target_q", "target_qd", "actual_q", "actual_qd")
    header = ["timestamp", *(f"{key}_{i}" for key in keys for i in range(6))]
    columns = [TIME + 4000, *(-jets[:, :2]).reshape(-1, 12).T, *jets[:, :2].reshape(-1, 12).T]
    content, robot = text(header, columns, " "), chain(names)
    expected = jets[:, :2] if names[0] == "a" else jets[:, :2, ::-1]
    np.testing.assert_array_equal(read(tmp_path, content, robot).jets[:, :2], expected)
    targets = {name: f"target_q_{i}" for i, name in enumerate(names)}
    log = read(tmp_path, content, robot, columns=targets)
    np.testing.assert_array_equal(log.jets[:, :2], -jets[:, :2])


def test_real_rtde_recording(models):
    path = models / "logs/ur_rtde_full/robot_data.csv"
    log = jk.read_log(chain(UR), path, warn=False)
    table = np.genfromtxt(path, names=True)
    np.testing.assert_array_equal(log.time, table["timestamp"])
    for order, key in enumerate(("actual_q", "actual_qd")):
        np.testing.assert_array_equal(log.jets[:, order].T, [table[f"{key}_{i}"] for i in range(6)])
    assert not log.jets[:, 2:].any() and not log.near_end.any()
    noisy = jk.read_log(chain(UR), path, positions_only=True, warn=False)
    assert np.abs(noisy.jets[:, 1:]).max() < 1e-3 and "drowns" in noisy.warnings[0]


def test_real_joint_trajectory(models):
    path = models / "logs/moveit_joint_trajectory/joint_trajectory.yaml"
    points = yaml.safe_load(path.read_text())["points"]
    log = jk.read_log(chain(UR), path, warn=False)
    assert all("drowns" in warning for warning in log.warnings)
    keys = ("positions", "velocities", "accelerations")
    np.testing.assert_array_equal(log.jets[:, :3], [[p[k][1:] for k in keys] for p in points])
    stamps = [point["time_from_start"] for point in points]
    np.testing.assert_array_equal(log.time, [(s["sec"] * 1e9 + s["nanosec"]) / 1e9 for s in stamps])
