"""ROS's trajectories, joint states and controller states in YAML or JSON."""

import decimal
from collections.abc import Iterator, Sequence

import numpy as np

from jaxkin.errors import JaxkinError
from jaxkin.formats import safe_yaml
from jaxkin.formats.files import MEBIBYTE
from jaxkin.formats.safe_yaml import Field
from jaxkin.logs.readers.messages import NANOSECONDS, Message, message_table
from jaxkin.logs.readers.table import Table

MAX_YAML_BYTES = 128 * MEBIBYTE
MAX_YAML_VALUES = 4_000_000
_OF_A_POINT = ("positions", "velocities", "accelerations")


def _nanoseconds(field: Field) -> int:
    """A ROS time or duration: seconds and nanoseconds, or a number of seconds."""
    if not field.is_mapping:
        return round(decimal.Decimal(repr(field.number())) * NANOSECONDS)
    parts = field.mapping(optional=("sec", "secs", "nanosec", "nsec", "nsecs"))
    return sum(own.integer() * (1 if key[0] == "n" else NANOSECONDS) for key, own in parts.items())


def _jet(fields: dict[str, Field], keys: Sequence[str]) -> list[list[float]]:
    def number(item: Field) -> float:
        is_nan = not (item.is_list or item.is_mapping) and item.text().lower() in (".nan", "nan")
        return np.nan if is_nan else item.number(finite=False)

    filled = {key: field for key, field in fields.items() if not field.is_null}
    return [[number(item) for item in filled[key].items()] if key in filled else [] for key in keys]


def _efforts(fields: dict[str, Field]) -> list[float] | None:
    try:
        return _jet(fields, ["effort"])[0]
    except JaxkinError:
        return None


def _trajectories(field: Field, depth: int = 0) -> Iterator[Field]:
    """Every `JointTrajectory` with points, also inside MoveIt's and the actions' messages."""
    if field.is_mapping:
        fields = field.mapping()
        if "joint_names" in fields and "points" in fields:
            if not fields["points"].is_null and fields["points"].items():
                yield field
            return
        children = [child for key, child in fields.items() if not key.startswith("multi_dof")]
    else:
        children = field.items() if field.is_list else []
    for child in children if depth < 4 else []:
        yield from _trajectories(child, depth + 1)


def _yaml_messages(path: str, documents: Sequence[Field]) -> Iterator[Message]:
    keys = documents[0].mapping().keys() if documents and documents[0].is_mapping else set()
    measured = next((key for key in ("feedback", "actual") if key in keys), None)
    if measured or "position" in keys:
        names_key = "joint_names" if measured else "name"
        for document in documents:
            fields = document.mapping(required=("header", names_key, measured or "position"))
            stamp = _nanoseconds(fields["header"].mapping(required=("stamp",))["stamp"])
            state = fields[measured].mapping() if measured else fields
            jet = _jet(state, _OF_A_POINT if measured else ("position", "velocity"))
            names = tuple(fields[names_key].texts())
            yield Message(document.line, stamp, names, jet, _efforts(state))
        return
    found = [trajectory for document in documents for trajectory in _trajectories(document)]
    if not found:
        raise JaxkinError(
            f"{path}: expected a JointTrajectory, with `joint_names` and `points`, "
            "or JointState messages, with `header`, `name` and `position`"
        )
    if len(found) > 1:
        raise found[1].error("a second trajectory starts here; keep one in a file")
    trajectory = found[0].mapping()
    names = tuple(trajectory["joint_names"].texts())
    for point in trajectory["points"].items():
        fields = point.mapping(required=("positions", "time_from_start"))
        jet, stamp = _jet(fields, _OF_A_POINT), _nanoseconds(fields["time_from_start"])
        yield Message(point.line, stamp, names, jet, _efforts(fields))


def yaml_table(path: str) -> Table:
    """A `JointTrajectory`, or `JointState` messages as `ros2 topic echo` prints them."""
    documents = safe_yaml.load_all(path, max_bytes=MAX_YAML_BYTES, max_values=MAX_YAML_VALUES)
    return message_table(path, _yaml_messages(path, documents))
