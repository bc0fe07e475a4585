"""Users' names in C: as identifiers, in strings and in comments, none of which they can leave."""

import re
import textwrap
import unicodedata
from collections.abc import Iterable, Sequence

from jaxkin.errors import JaxkinError, aligned

_WIDTH = 97
# C99 tells names apart by their first 63 characters, and the prefix takes some of those.
_LONGEST_WORD = 32
# `?` starts a trigraph, and `*` is in both ends of a comment.
_SPECIAL = '"\\?*'


def _octal(character: str) -> str:
    return "".join(f"\\{byte:03o}" for byte in character.encode("utf-8", "backslashreplace"))


def string(text: str) -> str:
    """A literal that holds the text as UTF-8, itself in ASCII."""
    return (
        '"' + "".join(c if " " <= c <= "~" and c not in _SPECIAL else _octal(c) for c in text) + '"'
    )


def quoted(text: str) -> str:
    """For a comment, where letters of any script stay readable."""
    return (
        '"' + "".join(c if c.isprintable() and c not in _SPECIAL else _octal(c) for c in text) + '"'
    )


def _word(text: str) -> str:
    """Letters and digits, with single underscores between them: C++ reserves double ones."""
    plain = "".join(c for c in unicodedata.normalize("NFKD", text) if not unicodedata.combining(c))
    return "_".join(re.findall("[A-Za-z0-9]+", plain))


def prefix_for(stem: str, name: str | None) -> str:
    """What starts every name of an export: `name`, or else what the file's stem can give."""
    if name is None:
        word = _word(stem)
        if not word:
            raise JaxkinError(
                f"the file name {stem!r} gives no C identifier: give the export a name"
            )
        return word if word[0].isalpha() else f"jk_{word}"
    if not (isinstance(name, str) and name[:1].isalpha() and name == _word(name)):
        raise JaxkinError(
            f"the name {name!r} cannot start a C identifier: begin with a letter, and use ASCII "
            "letters and digits, with single underscores between them"
        )
    return name


def constants(names: Sequence[str]) -> list[str]:
    """A different word in capitals for each name. Those that would be alike get their index."""
    words = [_word(_word(name)[:_LONGEST_WORD]).upper() for name in names]
    while unclear := {word for word in words if not word or words.count(word) > 1}:
        words = [
            _word(f"{word}_{index}") if word in unclear else word
            for index, word in enumerate(words)
        ]
    return words


def comment(*paragraphs: str | Iterable[str]) -> str:
    """Text is wrapped, and a list of lines is kept as it is. Names must be `quoted` already."""
    lines: list[str] = []
    for paragraph in paragraphs:
        if isinstance(paragraph, str):
            paragraph = textwrap.wrap(paragraph, _WIDTH, break_on_hyphens=False)
        if own := list(paragraph):
            lines += ["", *own]
    if len(lines) == 2 and len(lines[1]) <= _WIDTH - 3:
        return f"/* {lines[1]} */"
    return "\n".join([f"/* {lines[1]}", *(f" * {line}".rstrip() for line in lines[2:]), " */"])


def columns(rows: Sequence[Sequence[str]]) -> list[str]:
    return ["  " + line for line in aligned(rows).splitlines()]
