"""`JointState` messages in ROS 1 bags, ROS 2 bags and MCAP files, read without ROS."""

import contextlib
import itertools
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from jaxkin.errors import JaxkinError, import_extra, listing
from jaxkin.logs.messages import Message, message_table
from jaxkin.logs.progress import progress_bar
from jaxkin.logs.table import Table, Wanted

_JOINT_STATE = "sensor_msgs/msg/JointState"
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
    """A bag's reader, and what decodes its messages.

    `JointState` is the same in every release, so the bag's own definitions are not needed. Old
    bags have none, and a faulty one of another topic must not stop the reading.
    """
    types = _rosbags("typesys")
    if path.is_file() and path.name != _METADATA:
        with open(path, "rb") as stream:
            if stream.read(7) == b"#ROSBAG":
                store = types.get_typestore(types.Stores.ROS1_NOETIC)
                return _rosbags("rosbag1").Reader(path), store.deserialize_ros1
    store = types.get_typestore(types.Stores.ROS2_HUMBLE)
    bag = path.parent if path.name == _METADATA else path
    return _rosbags("rosbag2").Reader(bag), store.deserialize_cdr


def bag_table(path: str, wanted: Wanted, progress: bool) -> Table:
    """The table of the chosen topic, or else of the only one that holds the joints."""
    try:
        reader, decode = _reader(Path(path))
        with reader:

            def messages(topic: str) -> Iterator[Message]:
                sources = [
                    c for c in reader.connections if (c.topic, c.msgtype) == (topic, _JOINT_STATE)
                ]
                with contextlib.closing(reader.messages(sources)) as records:
                    for number, (_, received, data) in enumerate(records, 1):
                        yield _message(number, received, decode(data, _JOINT_STATE))

            topic = _choose_topic(path, reader.connections, messages, wanted)
            count = sum(c.msgcount for c in reader.connections if c.topic == topic)
            with progress_bar("reading", count, progress) as bar:
                table = message_table(path, _counted(messages(topic), bar.update), "message")
    except (JaxkinError, MemoryError):
        raise
    except Exception as error:  # Each storage and compression has its own errors for damage.
        raise JaxkinError(
            f"{path}: not a readable ROS bag: {str(error).rstrip('.') or type(error).__name__}. "
            "If the recording was cut off, `rosbag reindex`, `ros2 bag reindex` or `mcap recover` "
            "may mend it"
        ) from None
    table.notes.append(f"read the topic {topic!r}")
    return table


def _counted(messages: Iterator[Message], advance: Callable[[int], object]) -> Iterator[Message]:
    for message in messages:
        advance(1)
        yield message


def _message(number: int, received: int, state: Any) -> Message:
    # A publisher that leaves its header empty is timed by the recorder's clock.
    stamp = state.header.stamp.sec * 10**9 + state.header.stamp.nanosec or received
    jet = [state.position.tolist(), state.velocity.tolist()]
    return Message(number, stamp, tuple(state.name), jet, state.effort.tolist())


def _choose_topic(
    path: str, connections: list[Any], messages: Callable[[str], Iterator[Message]], wanted: Wanted
) -> str:
    topics = sorted({c.topic for c in connections if c.msgtype == _JOINT_STATE})
    if not topics:
        found = sorted({f"{c.topic} ({c.msgtype})" for c in connections})
        raise JaxkinError(f"{path}: no topic is a {_JOINT_STATE}. The bag has {listing(found)}")
    if wanted.topic is not None:
        for topic in topics:
            if topic.lstrip("/") == wanted.topic.lstrip("/"):
                return topic
        raise JaxkinError(
            f"{path}: {wanted.topic!r} is not among the JointState topics {listing(topics)}"
        )
    if len(topics) == 1:
        return topics[0]
    joints = {}
    for topic in topics:
        first = list(itertools.islice(messages(topic), _SAMPLED_MESSAGES))
        joints[topic] = list(dict.fromkeys(name for message in first for name in message.names))
    fitting = [topic for topic in topics if any(map(wanted.is_joint, joints[topic]))]
    if len(fitting) == 1:
        return fitting[0]
    described = "; ".join(
        f"{topic!r} has {listing(joints[topic], 8)}" for topic in fitting or topics
    )
    raise JaxkinError(f"{path}: choose a JointState topic with --topic: {described}")
