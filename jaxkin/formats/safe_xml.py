"""XML read within limits into elements that know their file and line.

Robot files are written for TinyXML, which forgives what the standard does not: `--` in a comment,
undeclared prefixes, blank lines before the declaration, no space between attributes, a bare `&`
and debris after the root element. So does this reader. It expands no entity of the file's own and
fetches nothing.
"""

import dataclasses
import re
import warnings
from collections.abc import Iterator, Sequence
from xml.parsers import expat

from jaxkin.errors import JaxkinError, listing
from jaxkin.formats import files
from jaxkin.formats.files import MAX_MAGNITUDE, MAX_NAME, PathLike

MAX_ELEMENTS = 300_000
MAX_DEPTH = 500
TRUE = ("true", "1", "yes")

_SETTINGS = ("param", "command_interface")  # Their names say what they set, and not whose it is.
_DECLARED_ENCODING = re.compile(
    rb"""\s*<\?xml[^>]*encoding\s*=\s*["']"""
    rb"((?:iso|latin|windows|cp|shift|euc|gb|big5|koi8)[-\w]*)",
    re.IGNORECASE,
)
_DECLARATION = re.compile(r"\A\s*<\?xml\s[^>]*>")
_COMMENT_OR_DATA = re.compile(r"<!--.*?(-->|\Z)|<!\[CDATA\[.*?(?:]]>|\Z)", re.DOTALL)
_ATTRIBUTE_VALUE = re.compile(r"""=\s*(?:"[^"<]*"|'[^'<]*')""")
_GLUED_ATTRIBUTE = re.compile(r"""[^=\s]["'][A-Za-z_][\w:]*=["']""")
_BARE_AMPERSAND = re.compile(r"(<!\[CDATA\[.*?(?:]]>|\Z))|&(?!#?\w{1,40};)", re.DOTALL)
_START_TAG = re.compile(rb"<[A-Za-z_][\w:.-]*")
_NUMBER = re.compile(r"[-+]?(?:(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:e[-+]?[0-9]+)?|inf|infinity)")


@dataclasses.dataclass(slots=True, eq=False)
class Element:
    """A tag. Each accessor returns what was asked for or raises an error with the place."""

    tag: str
    attributes: dict[str, str]
    path: str
    line: int
    parent: "Element | None" = dataclasses.field(default=None, repr=False)
    children: "list[Element]" = dataclasses.field(default_factory=list, repr=False)
    chunks: list[str] = dataclasses.field(default_factory=list, repr=False)

    @property
    def text(self) -> str:
        return "".join(self.chunks).strip()

    @property
    def name(self) -> str:
        return self.attributes.get("name", "")

    @property
    def where(self) -> str:
        """File, line and the nearest element with a name, as a message starts."""
        owner = self
        while (not owner.name or owner.tag in _SETTINGS) and owner.parent and owner.parent.parent:
            owner = owner.parent
        what = f"{owner.tag} {owner.name[:MAX_NAME]!r}" if owner.name else f"<{owner.tag}>"
        return f"{self.path}, line {self.line}, {what}" if self.line else f"{self.path}, {what}"

    def error(self, message: str) -> JaxkinError:
        """An error about this element, to be raised."""
        return JaxkinError(f"{self.where}: {message}")

    def warn(self, message: str) -> None:
        warnings.warn(f"{self.where}: {message}", stacklevel=2)

    @property
    def root(self) -> "Element":
        element = self
        while element.parent:
            element = element.parent
        return element

    def walk(self) -> "Iterator[Element]":
        """This element and all below it, in the file's order."""
        pending = [self]
        while pending:
            element = pending.pop()
            yield element
            pending += reversed(element.children)

    def all(self, *tags: str) -> "list[Element]":
        return [child for child in self.children if child.tag in tags]

    def find(self, tag: str) -> "Element | None":
        return next(iter(self.all(tag)), None)

    def child(self, tag: str) -> "Element":
        if (child := self.find(tag)) is None:
            raise self.error(f"<{self.tag}> needs a <{tag}> element")
        return child

    def optional(self, tag: str) -> "Element":
        """The child with this tag, or an empty one, whose attributes all take their defaults."""
        return self.find(tag) or Element(tag, {}, self.path, self.line, self)

    def attribute(self, name: str) -> str:
        if not self.attributes.get(name):
            raise self.error(f"<{self.tag}> needs the attribute {name!r}")
        if len(self.attributes[name]) > MAX_NAME:
            raise self.error(f"its {name} is longer than the limit of {MAX_NAME} characters")
        return self.attributes[name]

    def choice(self, name: str, choices: Sequence[str]) -> str:
        value = self.attribute(name).strip()
        if value not in choices:
            raise self.error(f"{name} {value!r} is not supported. Valid: {listing(choices)}")
        return value

    def numbers(
        self, name: str | None, default: Sequence[float], *, finite: bool = True
    ) -> tuple[float, ...]:
        """As many numbers as `default` has, from an attribute, or from the text for `None`."""
        text = self.text if name is None else self.attributes.get(name, "")
        words = text.lower().split(maxsplit=len(default))
        if not words:
            return tuple(default)
        if len(words) == len(default) and all(_NUMBER.fullmatch(word) for word in words):
            numbers = tuple(float(word) for word in words)
            if not finite or max(map(abs, numbers)) <= MAX_MAGNITUDE:
                return numbers
            raise self.error(f"{name or 'the text'} of <{self.tag}> is beyond ±{MAX_MAGNITUDE:g}")
        wanted = "a number" if len(default) == 1 else f"{len(default)} numbers separated by spaces"
        hint = ". Write decimal points, and no commas" if "," in text else ""
        raise self.error(
            f"{name or 'the text'} of <{self.tag}> is {text[:80]!r}, not {wanted}{hint}"
        )

    def number(self, name: str | None, default: float, *, finite: bool = True) -> float:
        return self.numbers(name, (default,), finite=finite)[0]

    def values(self, default: Sequence[float], *, finite: bool = True) -> tuple[float, ...]:
        """The numbers in the attribute `value`, as in URDF, or else in the text, as in SDF."""
        return self.numbers("value" if "value" in self.attributes else None, default, finite=finite)

    def value(self, default: float) -> float:
        return self.values((default,))[0]

    def direction(self, name: str | None, default: Sequence[float]) -> tuple[float, ...]:
        if not any(axis := self.numbers(name, default)):
            raise self.error("the axis of a moving joint must not be 0 0 0")
        return axis

    def flag(self, name: str | None = None) -> bool:
        """A truth value from an attribute, or from the text for `None`. An absent one is false."""
        text = self.text if name is None else self.attributes.get(name, "").strip()
        if text.lower() not in (*TRUE, "false", "0", "no", ""):
            what = name or "the text"
            raise self.error(f"{what} of <{self.tag}> is {text[:80]!r}, not true or false")
        return text.lower() in TRUE


def read(path: PathLike) -> str:
    """A file's XML with the declaration and the comments blanked, each line still in its place."""
    data = files.read_bytes(path)
    if files.detect_encoding(data) in (None, "utf-8-sig"):
        # Comments go before decoding: they are where text in a stray code page is found.
        data = _without_comments(data.decode("latin-1")).encode("latin-1")
    declared = _DECLARED_ENCODING.match(data[:400])
    text = files.decode(data, path, encoding=declared[1].decode() if declared else "utf-8")
    text = _DECLARATION.sub(_line_ends, _without_comments(text))
    if "&" in text:
        text = _BARE_AMPERSAND.sub(lambda match: match[1] or "&amp;", text)
    return _ATTRIBUTE_VALUE.sub(r"\g<0> ", text) if _GLUED_ATTRIBUTE.search(text) else text


def parse(text: str, path: PathLike, *, numbered: bool = True) -> Element:
    """The root element of text that `read` gave. Generated text has no lines to be `numbered`."""
    parser = expat.ParserCreate()
    parser.buffer_text = True
    document = Element("", {}, str(path), 0)
    stack, count = [document], 0

    def refuse(message: str) -> JaxkinError:
        return JaxkinError(f"{path}, line {parser.CurrentLineNumber}: {message}")

    def start(tag: str, attributes: dict[str, str]) -> None:
        nonlocal count
        count += 1
        if count > MAX_ELEMENTS:
            raise refuse(f"more than the limit of {MAX_ELEMENTS:,} elements")
        if len(stack) > MAX_DEPTH:
            raise refuse(f"nested deeper than the limit of {MAX_DEPTH} levels")
        parent = stack[-1] if len(stack) > 1 else None
        line = parser.CurrentLineNumber if numbered else 0
        element = Element(tag, attributes, document.path, line, parent)
        stack[-1].children.append(element)
        stack.append(element)

    def doctype(name: str, system: str | None, public: str | None, has_subset: bool) -> None:
        if has_subset or system:
            raise refuse("a DOCTYPE that declares entities is refused: write their text in place")

    parser.StartElementHandler = start
    parser.EndElementHandler = lambda tag: stack.pop()
    parser.CharacterDataHandler = lambda chunk: stack[-1].chunks.append(chunk)
    parser.StartDoctypeDeclHandler = doctype
    try:
        parser.Parse(text, True)
    except expat.ExpatError as error:
        if document.children and len(stack) == 1:
            _check_debris(
                document.children[0], text.encode()[parser.ErrorByteIndex :], error.lineno
            )
            return document.children[0]
        inside = f", inside <{stack[-1].tag}> of line {stack[-1].line}" if stack[1:] else ""
        raise JaxkinError(
            f"{path}, line {error.lineno}: not valid XML: {expat.ErrorString(error.code)}{inside}"
        ) from None
    return document.children[0]


def _check_debris(root: Element, rest: bytes, line: int) -> None:
    """Stray text after the root is harmless, but an element there was meant to be in the model."""
    if found := _START_TAG.search(rest):
        line += rest.count(b"\n", 0, found.start())
        message = (
            f"{root.path}, line {line}: {found[0][:80].decode()}> follows the end of <{root.tag}>"
        )
        if root.tag != "mujoco":
            raise JaxkinError(f"{message}, which is not valid XML")
        warnings.warn(f"{message}. The rest of the file is ignored, as in MuJoCo", stacklevel=2)


def load(path: PathLike) -> Element:
    """The root element of a file."""
    return parse(read(path), path)


def _line_ends(match: re.Match[str]) -> str:
    return "\n" * (match[0].count("\n") or match[0].count("\r"))


def _without_comments(text: str) -> str:
    return _COMMENT_OR_DATA.sub(lambda match: _line_ends(match) if match[1] else match[0], text)
