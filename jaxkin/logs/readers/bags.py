"""The states of joints and controllers in ROS 1 and 2 bags and MCAP files, read without ROS."""

import contextlib
import itertools
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from jaxkin.errors import JaxkinError, import_extra, listing
from jaxkin.formats.files import check_input
from jaxkin.logs.findings import note
from jaxkin.logs.progress import progress_bar
from jaxkin.logs.readers.messages import NANOSECONDS, Message, message_table
from jaxkin.logs.readers.table import Table, Wanted

_JOINT_STATE = "sensor_msgs/msg/JointState"
_CONTROLLER_STATE = "control_msgs/msg/JointTrajectoryControllerState"
# Each release has other fields, but all start so. The second point is the measured one.
_CONTROLLER_FIELDS = """std_msgs/Header header
string[] joint_names
trajectory_msgs/JointTrajectoryPoint reference
trajectory_msgs/JointTrajectoryPoint feedback"""
_KINDS = (_JOINT_STATE, _CONTROLLER_STATE)
_METADATA = "metadata.yaml"
# Enough to meet every publisher of a topic, such as a slow gripper's beside a fast arm's.
_SAMPLED_MESSAGES = 200


def is_folder_of_bag(path: str) -> bool:
    """Whether a path is a ROS 2 bag's folder, or the metadata in it."""
    given = Path(path)
    if given.name == _METADATA:
        return any(given.parent.glob("*.db3*")) or any(given.parent.glob("*.mcap*"))
    return (given / _METADATA).is_file()


def _rosbags(module: str) -> Any:
    return import_extra(f"rosbags.{module}", "bags", "reading a ROS bag")


def _reader(path: Path) -> tuple[Any, Callable[[bytes, str], Any]]:
    """A bag's reader, and what decodes the start of a message of a given type.

    The bag's own definitions are not needed. Old bags have none, and a faulty one of another topic
    must not stop the reading.
    """
    types, is_ros1 = _rosbags("typesys"), False
    if path.is_file():
        with open(path, "rb") as stream:
            is_ros1 = stream.read(7) == b"#ROSBAG"
    store = types.get_typestore(types.Stores.ROS1_NOETIC if is_ros1 else types.Stores.ROS2_HUMBLE)
    store.register(types.get_types_from_msg(_CONTROLLER_FIELDS, _CONTROLLER_STATE))

    def decode(data: bytes, kind: str) -> Any:
        own = store.get_msgdef(kind)
        if is_ros1:
            return own.deserialize_ros1(data, 0, own.cls, store)[0]
        read = own.deserialize_cdr_le if data[1] else own.deserialize_cdr_be
        return read(data[4:], 0, own.cls, store)[0]

    bag = path.parent if path.name == _METADATA else path
    for file in bag.iterdir() if bag.is_dir() else ():
        check_input(file)
    return _rosbags("rosbag1" if is_ros1 else "rosbag2").Reader(bag), decode


def bag_table(path: str, wanted: Wanted, progress: bool) -> Table:
    """The table of the chosen topic, or else of the only one that holds the joints."""
    try:
        reader, decode = _reader(Path(path))
        with reader:
            connections = reader.connections

            def messages(topic: str) -> Iterator[Message]:
                sources = [c for c in connections if c.topic == topic and c.msgtype in _KINDS]
                with contextlib.closing(reader.messages(sources)) as records:
                    for number, (source, received, data) in enumerate(records, 1):
                        yield _message(number, received, decode(data, source.msgtype))

            topic = _choose_topic(path, connections, messages, wanted)
            count = sum(c.msgcount for c in connections if c.topic == topic)
            counted = progress_bar("reading", count, progress, iterable=messages(topic))
            table = message_table(path, counted, "message")
    except (JaxkinError, MemoryError):
        raise
    except Exception as error:  # Each storage and compression has its own errors for damage.
        raise JaxkinError(
            f"{path}: not a readable ROS bag: {str(error).rstrip('.') or type(error).__name__}. "
            "If the recording was cut off, `rosbag reindex`, `ros2 bag reindex` or `mcap recover` "
            "may mend it"
        ) from None
    table.findings.append(note(f"read the topic {topic!r}"))
    return table


def _message(number: int, received: int, state: Any) -> Message:
    stamp = state.header.stamp.sec * NANOSECONDS + state.header.stamp.nanosec
    if point := getattr(state, "feedback", None):
        names, jet = state.joint_names, (point.positions, point.velocities, point.accelerations)
    else:
        names, point, jet = state.name, state, (state.position, state.velocity, state.position[:0])
    values = [own.tolist() for own in jet]
    return Message(number, stamp, tuple(names), values, point.effort.tolist(), received)


def _choose_topic(
    path: str, connections: list[Any], messages: Callable[[str], Iterator[Message]], wanted: Wanted
) -> str:
    kinds = {c.topic: c.msgtype for c in connections if c.msgtype in _KINDS}
    if not (topics := sorted(kinds)):
        found = sorted({f"{c.topic} ({c.msgtype})" for c in connections})
        raise JaxkinError(f"{path}: no topic is a {' or a '.join(_KINDS)}. It has {listing(found)}")
    if wanted.topic is not None:
        for topic in topics:
            if topic.lstrip("/") == wanted.topic.lstrip("/"):
                return topic
        raise JaxkinError(f"{path}: {wanted.topic!r} is not among the topics {listing(topics)}")
    joints = {}
    for topic in topics:
        first = list(itertools.islice(messages(topic), _SAMPLED_MESSAGES))
        joints[topic] = list(dict.fromkeys(name for message in first for name in message.names))
    fitting = [topic for topic in topics if any(map(wanted.is_joint, joints[topic]))]
    # A controller's state only repeats what the joints' own topic says.
    candidates = fitting or topics
    best = [topic for topic in candidates if kinds[topic] == _JOINT_STATE] or candidates
    if len(best) == 1:
        return best[0]
    described = "; ".join(f"{topic!r} has {listing(joints[topic], 8)}" for topic in best)
    raise JaxkinError(f"{path}: choose a topic with --topic: {described}")
