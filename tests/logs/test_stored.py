"""Bags, Parquet, workbooks and NumPy's arrays, each written by its own library."""

import datetime
import json
import sys

import numpy as np
import pytest
from logs.log_samples import NAMES, POSITIONS, TIME, arm, assert_follows_motion, exact_jets

import jaxkin as jk

JETS = exact_jets(TIME)
STAMPS = 1_700_000_000_123_456_789 + 5_000_000 * np.arange(len(TIME))
STATE = "sensor_msgs/msg/JointState"


def read(path, **options):
    return jk.read_log(arm(), path, warn=False, **options)


def write_bag(path, storage, topics, jets=JETS, stamped=True, stamps=STAMPS):
    """Each topic has its own joint names, and the nth has n times the motion."""
    types = pytest.importorskip("rosbags.typesys")
    from rosbags import rosbag1, rosbag2

    if storage == "ros1":
        store, writer = types.get_typestore(types.Stores.ROS1_NOETIC), rosbag1.Writer(path)
        writer.set_compression(writer.CompressionFormat.LZ4)
        encode, sequence = store.serialize_ros1, [0]
    else:
        store = types.get_typestore(types.Stores.ROS2_JAZZY)
        writer = rosbag2.Writer(path, version=8, storage_plugin=rosbag2.StoragePlugin[storage])
        encode, sequence = store.serialize_cdr, []
    header, time = store.types["std_msgs/msg/Header"], store.types["builtin_interfaces/msg/Time"]
    with writer:
        writer.add_connection("/chatter", "std_msgs/msg/String", typestore=store)
        for scale, (topic, names) in enumerate(topics.items(), 1):
            connection = writer.add_connection(topic, STATE, typestore=store)
            for stamp, jet in zip(stamps.tolist(), scale * jets, strict=True):
                head = header(*sequence, time(*divmod(stamp * stamped, 10**9)), "")
                message = store.types[STATE](head, list(names), jet[0], jet[1], -jet[0])
                late = stamp % 7919 * 100 * stamped + int(STAMPS[0] - stamps[0])
                writer.write(connection, stamp + late, encode(message, STATE))
    return path


@pytest.mark.parametrize("storage", ["ros1", "SQLITE3", "MCAP"])
def test_bag_gives_the_topic_that_holds_the_joints(tmp_path, storage):
    bag = write_bag(tmp_path / "run.bag", storage, {"/arm": NAMES, "/hand": "abc"})
    files = [] if storage == "ros1" else list(bag.iterdir())
    for path in [bag, *files]:
        log = read(path, order=1)
        assert_follows_motion(log, tolerance=1e-15)
        np.testing.assert_array_equal(log.efforts, -POSITIONS)
        assert log.start == pytest.approx(STAMPS[0] / 1e9, abs=1e-6) and not log.warnings
    largest = max(files or [bag], key=lambda file: file.stat().st_size)
    largest.write_bytes(largest.read_bytes()[:5000])
    with pytest.raises(jk.JaxkinError, match="run.bag: not a readable ROS bag"):
        read(bag)


def test_bag_lists_its_candidates_and_is_checked_like_any_log(tmp_path):
    jets = JETS.copy()
    jets[9] = 0
    bag = write_bag(tmp_path / "a.bag", "ros1", {"/state": NAMES, "/goal": NAMES}, jets, False)
    with pytest.raises(jk.JaxkinError, match="--topic: '/goal' has 'base'.*'/state' has"):
        read(bag)
    with pytest.raises(jk.JaxkinError, match="'/chatter' is not among .* '/goal', '/state'"):
        read(bag, topic="/chatter")
    log = read(bag, topic="state", order=1)
    assert_follows_motion(log, np.delete(TIME, 9))
    assert "left out message 10," in log.warnings[0]
    with pytest.raises(jk.JaxkinError, match="no topic is .* '/chatter"):
        read(write_bag(tmp_path / "b.bag", "ros1", {}))


def test_a_simulators_clock_starts_at_zero(tmp_path):
    bag = write_bag(tmp_path / "sim", "MCAP", {"/arm": NAMES}, stamps=STAMPS - STAMPS[0])
    assert_follows_motion(read(bag, order=1), tolerance=1e-15)


@pytest.mark.parametrize("points", ["desired actual error", "reference feedback error output"])
def test_a_controllers_state_gives_the_measured_motion(tmp_path, points):
    types = pytest.importorskip("rosbags.typesys")
    from rosbags import rosbag2

    kind, store = (
        "control_msgs/msg/JointTrajectoryControllerState",
        types.get_typestore(types.Stores.ROS2_JAZZY),
    )
    fields = [f"trajectory_msgs/JointTrajectoryPoint {name}" for name in points.split()]
    text = "\n".join(["std_msgs/Header header", "string[] joint_names", *fields])
    store.register(types.get_types_from_msg(text, kind))
    header, time = store.types["std_msgs/msg/Header"], store.types["builtin_interfaces/msg/Time"]
    point, span = (
        store.types["trajectory_msgs/msg/JointTrajectoryPoint"],
        store.types["builtin_interfaces/msg/Duration"](0, 0),
    )
    with rosbag2.Writer(tmp_path / "run", version=8) as writer:
        connection = writer.add_connection("/arm/controller_state", kind, typestore=store)
        for stamp, jet in zip(STAMPS.tolist(), JETS, strict=True):
            values = [point(*(n * jet[:3]), np.zeros(0), span) for n in range(len(fields))]
            state = store.types[kind](header(time(*divmod(stamp, 10**9)), ""), list(NAMES), *values)
            writer.write(connection, stamp, store.serialize_cdr(state, kind))
    np.testing.assert_array_equal(read(tmp_path / "run", order=2).jets, JETS[:, :3])


def write_parquet(path, columns):
    arrow, parquet = pytest.importorskip("pyarrow"), pytest.importorskip("pyarrow.parquet")
    path.parent.mkdir(parents=True, exist_ok=True)
    parquet.write_table(arrow.table(columns), path, row_group_size=150)
    return path


BY_NAME = dict(zip(NAMES, POSITIONS.T, strict=True))
PARQUET = {
    "columns": {"t": TIME, **BY_NAME, "mode": ["run"] * 400},
    "dates": {"time": STAMPS.astype("datetime64[ns]"), **BY_NAME},
    "durations": {"time": (5 * np.arange(400)).astype("timedelta64[ms]"), **BY_NAME},
    "text": {"stamp": STAMPS.astype(str), **{n: v.astype(str) for n, v in BY_NAME.items()}},
    "lists": {"t": STAMPS, "name": [NAMES[::-1]] * 400, "position": list(POSITIONS[:, ::-1])},
}


@pytest.mark.parametrize("form", PARQUET)
def test_parquet_gives_the_motion(tmp_path, form):
    log = read(write_parquet(tmp_path / "log.parquet", PARQUET[form]), order=1)
    assert_follows_motion(log)
    assert not log.warnings


def test_parquet_faults_are_named(tmp_path):
    ragged = PARQUET["lists"] | {"position": [*POSITIONS[:-1], POSITIONS[-1, :2]]}
    with pytest.raises(jk.JaxkinError, match="row 399: 'position' has 2 values for 3"):
        read(path := write_parquet(tmp_path / "log.parquet", ragged))
    path.write_bytes(path.read_bytes()[:-20])
    with pytest.raises(jk.JaxkinError, match="not a readable Parquet"):
        read(path)


@pytest.mark.parametrize(
    ("names", "files"),
    [([f"{name}.pos" for name in NAMES], 1), ({"motors": NAMES}, 2)],
    ids=["version 3", "version 2"],
)
def test_lerobot_episodes_are_separate_runs_and_units_are_never_guessed(tmp_path, names, files):
    episodes = [POSITIONS[:250], -POSITIONS[100:]]
    frames = np.concatenate([np.arange(len(episode)) for episode in episodes])
    state = (np.concatenate(episodes) * [180 / np.pi, 180 / np.pi, 100]).astype(np.float32)
    columns = {
        "action": 2 * state,
        "observation.state": state,
        "timestamp": (frames / 200).astype(np.float32),
        "episode_index": np.repeat([0, 1], [250, 300]),
    }
    for number, rows in enumerate(np.split(np.arange(550), [250][: files - 1])):
        part = {key: list(column[rows]) for key, column in columns.items()}
        last = write_parquet(tmp_path / f"data/chunk-000/{number}.parquet", part)
    features = dict.fromkeys(("action", "observation.state"), {"names": names})
    (tmp_path / "meta").mkdir()
    (tmp_path / "meta/info.json").write_text(json.dumps({"fps": 200, "features": features}))

    with pytest.raises(jk.JaxkinError, match="not record units.*'base', 'Elbow', 'slide'"):
        read(tmp_path)
    with pytest.raises(jk.JaxkinError, match="For 'slide', give .*--scale"):
        read(tmp_path, degrees=True)
    options = {"degrees": True, "scale": {"slide": 0.01}, "order": 1}
    log = read(tmp_path, max_gap=100, **options)
    assert log.segments == ((0, 250), (250, 550)) and not log.warnings
    np.testing.assert_allclose(log.jets, np.r_[JETS[:250, :2], -JETS[100:, :2]], atol=1e-4)
    one = read(last, episode=1, **options)
    np.testing.assert_array_equal(one.time, TIME[:300])
    np.testing.assert_allclose(one.jets, log.jets[250:], atol=1e-5)
    actions = read(tmp_path, columns={name: f"action.{name}" for name in NAMES}, **options)
    np.testing.assert_allclose(actions.jets[:, 0], 2 * log.jets[:, 0])


@pytest.mark.parametrize("names", [[*NAMES, "gripper"], ["state"]], ids=["named", "unnamed"])
def test_lerobot_state_and_actions(tmp_path, names):
    state = np.c_[POSITIONS, TIME][:, : max(len(names), 3)]
    columns = {"state": list(state), "actions": list(state), "timestamp": TIME.astype(np.float32)}
    write_parquet(tmp_path / "data/chunk-000/0.parquet", columns)
    (tmp_path / "meta").mkdir()
    features = dict.fromkeys(("state", "actions"), {"names": names})
    (tmp_path / "meta/info.json").write_text(json.dumps({"fps": 200, "features": features}))
    log = read(tmp_path, degrees=False, order=1)
    assert_follows_motion(log)
    assert log.doubtful.all() == (names == ["state"])
    assert "counted at 200 frames" in " ".join(log.notes) and "actions." not in " ".join(log.notes)


def write_workbook(path, sheets):
    book = pytest.importorskip("openpyxl").Workbook()
    pytest.importorskip("python_calamine")
    book.active.append(["Notes on run", 3])
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in [[], [None, "Test stand\nMonday"], *([None, *row] for row in rows)]:
            sheet.append(row)
    book.save(path)
    return path


def test_workbook_gives_the_sheet_that_names_the_joints(tmp_path):
    noon = datetime.datetime(2025, 1, 2, 12)
    rows = [
        [noon + datetime.timedelta(seconds=t), *q] for t, q in zip(TIME, POSITIONS, strict=True)
    ]
    rows.insert(0, ["Time", *NAMES])
    assert_follows_motion(read(write_workbook(tmp_path / "a.xlsx", {"Run": rows}), order=1))
    faulty = [*rows[:9], [noon, 0, "oops", 0]]
    book = write_workbook(tmp_path / "b.xlsx", {"Run": rows[:5], "Again": faulty})
    with pytest.raises(jk.JaxkinError, match="--sheet, among 'Run', 'Again'"):
        read(book)
    with pytest.raises(jk.JaxkinError, match="sheet 'Again', row 12, column 'Elbow'.*oops"):
        read(book, sheet="Again")
    book.write_bytes(book.read_bytes()[:3000])
    with pytest.raises(jk.JaxkinError, match="not a readable workbook"):
        read(book)


def test_npy_arrays(tmp_path):
    path = tmp_path / "log.npy"
    by_number = dict(zip(NAMES, "123", strict=True))
    for array, options, assumed in [
        (POSITIONS, {"rate": 200}, True),
        (np.c_[TIME, POSITIONS], {}, True),
        (JETS, {"rate": 200}, True),
        (JETS, {"rate": 200, "columns": by_number}, False),
        (np.rec.fromarrays([TIME, *POSITIONS.T], names=["t", *NAMES]), {}, False),
    ]:
        np.save(path, array)
        log = read(path, order=1, **options)
        assert_follows_motion(log)
        assert bool(log.warnings) == log.doubtful.all() == assumed
    for array, message in [(POSITIONS, "--rate"), (np.array([{}]), "Python objects")]:
        np.save(path, array)
        with pytest.raises(jk.JaxkinError, match=message):
            read(path)


@pytest.mark.parametrize(
    ("first_bytes", "module", "extra"),
    [
        (b"#ROSBAG V2.0\n", "rosbags.typesys", "bags"),
        (b"PAR1", "pyarrow", "parquet"),
        (b"\xd0\xcf\x11\xe0", "python_calamine", "workbooks"),
    ],
)
def test_missing_extra_is_named(tmp_path, monkeypatch, first_bytes, module, extra):
    monkeypatch.setitem(sys.modules, module, None)
    (tmp_path / "log").write_bytes(first_bytes)
    with pytest.raises(jk.JaxkinError, match=f"extra '{extra}'"):
        read(tmp_path / "log")
