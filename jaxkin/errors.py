"""The errors that jaxkin raises, and the wording that they and reports share."""

import contextlib
import difflib
import importlib
from collections.abc import Iterator, Sequence
from types import ModuleType


class JaxkinError(ValueError):
    """A mistake in a name, a shape, a file or a request. The message names cause and place."""


class MissingExtraError(JaxkinError, ImportError):
    """An optional dependency is not installed."""


def listing(names: Sequence[str], most: int = 40) -> str:
    """Quoted names for a message, cut short after `most`."""
    shown = ", ".join(repr(name) for name in names[:most]) or "none"
    return shown if len(names) <= most else f"{shown} and {len(names) - most} more"


def aligned(rows: Sequence[Sequence[str]]) -> str:
    """Rows of cells as text in columns."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def index_of(name: str, names: Sequence[str], what: str) -> int:
    """The position of `name`, or an error that lists the valid names of this kind."""
    if name in names:
        return names.index(name)
    close = difflib.get_close_matches(str(name), names, n=1)
    hint = f" Did you mean {close[0]!r}?" if close else ""
    raise JaxkinError(f"unknown {what} {name!r}.{hint} Valid names: {listing(names)}")


def require_at_most(limit: int, count: int, what: str, where: object) -> None:
    if count > limit:
        raise JaxkinError(f"{where}: {count} {what} are more than the limit of {limit}")


@contextlib.contextmanager
def located(where: object) -> Iterator[None]:
    """Put a place in a file before the errors of code that knows only names."""
    try:
        yield
    except JaxkinError as error:
        raise type(error)(f"{where}: {error}") from None


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say which extra provides it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise MissingExtraError(
            f"{purpose} needs the package {package!r}, from jaxkin's extra {extra!r}: run "
            f'`pip install ".[{extra}]"` in a clone of jaxkin, or `pip install {package}`'
        ) from error
