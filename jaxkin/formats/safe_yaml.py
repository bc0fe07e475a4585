"""YAML read within limits into fields that know their file, line and name.

Only PyYAML's parser is used, never its constructors, so no tag can run code. Scalars stay text
until the reader asks for a type: a joint may be called `no` or `01`, and `1e-3` is a number.
"""

import dataclasses
import math
import re
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import yaml

from jaxkin.errors import JaxkinError, index_of, located
from jaxkin.formats.files import MAX_BYTES, MAX_MAGNITUDE, MAX_NAME, PathLike, read_text

MAX_VALUES = 500_000
MAX_DEPTH = 200

_PARSER = getattr(yaml, "CSafeLoader", yaml.SafeLoader)
_TAGS = {None, "!", "!degrees", "!radians"} | {
    f"tag:yaml.org,2002:{name}" for name in ("str", "int", "float", "bool", "null", "seq", "map")
}
_RPM = re.compile(r"([0-9]{1,9}(?:\.[0-9]*)?) ?rpm")
_DEGREES = re.compile(r"(.*?)(?:deg|degrees|°)")


class _Node(NamedTuple):
    """`size` and `height` are those of the value with its aliases written out."""

    value: "str | None | list[_Node] | dict[str, _Node]"
    line: int
    size: int = 1
    height: int = 0


@dataclasses.dataclass(frozen=True, slots=True)
class Field:
    """A value of a YAML file. Each accessor returns its type or raises an error with the place."""

    _node: _Node = dataclasses.field(repr=False)
    path: str
    name: str = ""

    @property
    def where(self) -> str:
        """File, line and field, as a message starts."""
        field = f", field {self.name!r}" if self.name else ""
        return f"{self.path}, line {self._node.line}{field}"

    @property
    def line(self) -> int:
        return self._node.line

    @property
    def is_mapping(self) -> bool:
        return isinstance(self._node.value, dict)

    @property
    def is_list(self) -> bool:
        return isinstance(self._node.value, list)

    @property
    def is_null(self) -> bool:
        return self._node.value is None

    def error(self, message: str) -> JaxkinError:
        """An error about this field, to be raised."""
        return JaxkinError(f"{self.where}: {message}")

    def mapping(
        self, required: Sequence[str] = (), optional: Sequence[str] | None = None
    ) -> "dict[str, Field]":
        """The entries by key. Where `optional` is given, any key not named is an error."""
        if not isinstance(self._node.value, dict):
            raise self._expected("a mapping of `key: value` entries")
        prefix = f"{self.name}." if self.name else ""
        fields = {
            key: Field(node, self.path, prefix + key) for key, node in self._node.value.items()
        }
        if optional is not None:
            for key, field in fields.items():
                field._look_up(key, [*required, *optional], "field")
        for key in required:
            if key not in fields:
                raise self.error(f"the field {key!r} is missing")
        return fields

    def items(self, count: int | None = None) -> "list[Field]":
        """The entries of a list, of length `count` where that is given."""
        nodes = self._node.value
        if not isinstance(nodes, list) or count not in (None, len(nodes)):
            raise self._expected("a list" if count is None else f"a list of {count}")
        return [Field(node, self.path, f"{self.name}[{i}]") for i, node in enumerate(nodes)]

    def text(self) -> str:
        if not isinstance(self._node.value, str):
            raise self._expected("a name or text")
        if len(self._node.value) > MAX_NAME:
            raise self._expected(f"at most {MAX_NAME} characters")
        return self._node.value

    def texts(self, count: int | None = None) -> list[str]:
        return [item.text() for item in self.items(count)]

    def choice(self, names: Sequence[str], what: str) -> str:
        """One of `names`, each of which is a `what`."""
        return self._look_up(self.text(), names, what)

    def number(self, *, finite: bool = True) -> float:
        """A number, never NaN. `30 deg` and `!degrees 30` give radians."""
        if not isinstance(self._node.value, str):
            raise self._expected("a number")
        text = self._node.value
        try:
            number = float(text)
        except ValueError:
            degrees = _DEGREES.fullmatch(text)
            try:
                number = math.radians(float(degrees[1])) if degrees else _infinity(text)
            except ValueError:
                raise self._expected("a number") from None
        if math.isnan(number) or (finite and math.isinf(number)):
            raise self._expected("a finite number" if finite else "a number")
        return number

    def bounded(self) -> float:
        """A number of a model, so small that no product of such numbers overflows."""
        if abs(number := self.number()) > MAX_MAGNITUDE:
            raise self.error(f"{number:g} is beyond ±{MAX_MAGNITUDE:g}")
        return number

    def vector(self, count: int | None = None) -> list[float]:
        return [item.bounded() for item in self.items(count)]

    def speed(self) -> float:
        """As `number`, where `3000 rpm` gives radians a second."""
        if isinstance(text := self._node.value, str) and (turns := _RPM.fullmatch(text)):
            return float(turns[1]) * math.pi / 30
        return self.number()

    def numbers(self, count: int | None = None, *, finite: bool = True) -> list[float]:
        return [item.number(finite=finite) for item in self.items(count)]

    def integer(self) -> int:
        """A whole number, exact at any length that a time stamp has."""
        text = self._node.value
        if not isinstance(text, str) or not re.fullmatch(r"[-+]?[0-9]{1,30}", text):
            raise self._expected("a whole number")
        return int(text)

    def boolean(self) -> bool:
        text = self._node.value.lower() if isinstance(self._node.value, str) else None
        if text not in ("true", "yes", "on", "false", "no", "off"):
            raise self._expected("true or false")
        return text in ("true", "yes", "on")

    def _look_up(self, name: str, names: Sequence[str], what: str) -> str:
        if name not in names:
            with located(self.where):
                index_of(name, names, what)
        return name

    def _expected(self, what: str) -> JaxkinError:
        match self._node.value:
            case None:
                found = "nothing"
            case dict():
                found = "a mapping"
            case list(nodes):
                found = f"a list of {len(nodes)}"
            case str(text):
                found = repr(text if len(text) <= 60 else text[:60] + "...")
        return self.error(f"expected {what}, found {found}")


def load(path: PathLike, *, max_bytes: int = MAX_BYTES, max_values: int = MAX_VALUES) -> Field:
    """The one document of a file. An alias counts for as many values as it stands for."""
    documents = load_all(path, max_bytes=max_bytes, max_values=max_values)
    if not documents:
        raise JaxkinError(f"{path}: the file is empty")
    if len(documents) > 1:
        raise documents[1].error("a second YAML document starts here; one is expected")
    return documents[0]


def load_all(
    path: PathLike, *, max_bytes: int = MAX_BYTES, max_values: int = MAX_VALUES
) -> list[Field]:
    """The documents of a file, without the empty ones."""
    text = read_text(path, max_bytes=max_bytes)
    try:
        nodes = _Composer(yaml.parse(text, Loader=_PARSER), str(path), max_values).documents()
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        context = f" ({error.context})" if error.context else ""
        hint = ". Indent with spaces, not tabs" if "\n\t" in text else ""
        raise JaxkinError(f"{path}{line}: not valid YAML: {error.problem}{context}{hint}") from None
    except (yaml.YAMLError, UnicodeError) as error:
        raise JaxkinError(f"{path}: not valid YAML: {str(error).splitlines()[0]}") from None
    return [Field(node, str(path)) for node in nodes if node.value is not None]


def dump(document: Any) -> str:
    """YAML for plain dicts, lists, strings and numbers, in order. Floats read back exactly."""
    return yaml.dump(document, Dumper=_Dumper, sort_keys=False, default_flow_style=None, width=100)


class _Dumper(yaml.SafeDumper):
    def ignore_aliases(self, data: Any) -> bool:
        return True


def _infinity(text: str) -> float:
    if text.lower() not in (".inf", "+.inf", "-.inf"):
        raise ValueError(text)
    return float(text.replace(".", ""))


class _Composer:
    """Turns parser events into nodes. An alias shares its anchor's node and pays for its size."""

    def __init__(self, events: Iterator[Any], path: str, max_values: int) -> None:
        self.events, self.path, self.max_values = events, path, max_values
        self.values = 0
        self.anchors: dict[str, _Node] = {}

    def documents(self) -> list[_Node]:
        return [self.node(event, 0) for event in self.events if isinstance(event, yaml.NodeEvent)]

    def error(self, line: int, message: str) -> JaxkinError:
        return JaxkinError(f"{self.path}, line {line}: {message}")

    def admit(self, line: int, size: int, depth: int) -> None:
        self.values += size
        if self.values > self.max_values:
            raise self.error(
                line, f"more than the limit of {self.max_values:,} values, with aliases expanded"
            )
        if depth > MAX_DEPTH:
            raise self.error(line, f"nested deeper than the limit of {MAX_DEPTH} levels")

    def node(self, event: Any, depth: int) -> _Node:
        line = event.start_mark.line + 1
        if isinstance(event, yaml.AliasEvent):
            if event.anchor not in self.anchors:
                raise self.error(line, f"the alias *{event.anchor} follows no complete anchor")
            node = self.anchors[event.anchor]
            self.admit(line, node.size, depth + node.height)
            return node
        if event.tag not in _TAGS:
            raise self.error(line, f"the tag {event.tag!r} is not allowed: only plain data is read")
        if isinstance(event, yaml.ScalarEvent):
            text = event.value + " deg" if event.tag == "!degrees" else event.value
            null = not event.style and text in ("", "~", "null", "Null", "NULL")
            node = _Node(None if null else text, line, 1 + len(text) // 64)
            self.admit(line, node.size, depth)
        else:
            node = self.collection(isinstance(event, yaml.MappingStartEvent), line, depth)
        if event.anchor:
            self.anchors[event.anchor] = node
        return node

    def collection(self, is_mapping: bool, line: int, depth: int) -> _Node:
        before = self.values
        self.admit(line, 1, depth)
        nodes = []
        while not isinstance(event := next(self.events), yaml.CollectionEndEvent):
            nodes.append(self.node(event, depth + 1))
        height = 1 + max((node.height for node in nodes), default=0)
        value = self.entries(nodes) if is_mapping else nodes
        return _Node(value, line, self.values - before, height)

    def entries(self, nodes: list[_Node]) -> dict[str, _Node]:
        entries: dict[str, _Node] = {}
        merged: dict[str, _Node] = {}
        for key, node in zip(nodes[::2], nodes[1::2], strict=True):
            if not isinstance(key.value, str) or len(key.value) > MAX_NAME:
                raise self.error(key.line, f"a key must be a name of at most {MAX_NAME} characters")
            if key.value in entries:
                raise self.error(key.line, f"the key {key.value!r} appears twice")
            if key.value != "<<":
                # A block starts on the line after its key, but users look for the key.
                entries[key.value] = node._replace(line=key.line)
                continue
            for source in node.value if isinstance(node.value, list) else [node]:
                if not isinstance(source.value, dict):
                    raise self.error(key.line, "`<<` merges mappings only")
                merged = source.value | merged
        return merged | entries
