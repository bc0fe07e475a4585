"""Reading users' files within a size limit, and writing files whole or not at all."""

import codecs
import contextlib
import contextvars
import os
import secrets
import shutil
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import IO, Any

from jaxkin.errors import JaxkinError

PathLike = str | os.PathLike[str]

MEBIBYTE = 2**20
MAX_BYTES = 16 * MEBIBYTE
MAX_NAME = 1000
MAX_MAGNITUDE = 1e12
"""The largest length, angle or ratio in a model, so that no product of them overflows."""

# UTF-32's little-endian mark starts with UTF-16's, so it is tried first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


_LFS_POINTER = b"version https://git-lfs.github.com/spec/"
_OUTPUTS: contextvars.ContextVar[Mapping[str, str]] = contextvars.ContextVar("outputs")


class _Overwrite(BaseException):
    """No `Exception`, so that a reader which can do without a faulty file does not go on."""


@contextlib.contextmanager
def never_reading(outputs: Mapping[str, str]) -> Iterator[None]:
    """Stop at any reading of a file that the block will replace. The keys name the options."""
    token = _OUTPUTS.set(outputs)
    try:
        yield
    except _Overwrite as refusal:
        raise JaxkinError(*refusal.args) from None
    finally:
        _OUTPUTS.reset(token)


def as_path(path: PathLike) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise JaxkinError(f"expected the path of a file, not {type(path).__name__}")
    return Path(path)


def check_input(path: PathLike) -> None:
    """Call this for each file before it is read, by jaxkin or by a library on its behalf."""
    if not os.path.isfile(path):
        return
    for option, output in _OUTPUTS.get({}).items():
        if os.path.isfile(output) and os.path.samefile(path, output):
            alias = f", which is read as {path}" * (os.fspath(path) != output)
            raise _Overwrite(f"{output}: {option} would overwrite an input{alias}")
    with contextlib.suppress(OSError), open(path, "rb") as stream:
        if stream.read(len(_LFS_POINTER)) == _LFS_POINTER:
            raise JaxkinError(
                f"{path}: this is a Git LFS pointer, and not the file that it stands for. "
                "Fetch that with `git lfs pull`"
            )


def read_bytes(path: PathLike, *, max_bytes: int = MAX_BYTES) -> bytes:
    """The content of a file or a pipe, refused if it is larger than `max_bytes`."""
    check_input(path)
    chunks = []
    try:
        with open(path, "rb") as stream:
            stated, size = os.fstat(stream.fileno()).st_size, 0
            while max(stated, size) <= max_bytes and (chunk := stream.read(MEBIBYTE)):
                chunks.append(chunk)
                size += len(chunk)
    except (OSError, ValueError) as error:
        raise JaxkinError(f"{path}: cannot be read: {_reason(error)}") from None
    if max(stated, size) > max_bytes:
        raise JaxkinError(
            f"{path}: the file is larger than the limit of {max_bytes / MEBIBYTE:g} MiB"
        )
    return b"".join(chunks)


def detect_encoding(data: bytes) -> str | None:
    """The encoding that the first bytes prove: by a byte-order mark, or by UTF-16's zeros."""
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    zeros = [byte == 0 for byte in data[:4]]
    if zeros == [False, True, False, True]:
        return "utf-16-le"
    return "utf-16-be" if zeros == [True, False, True, False] else None


def decode(data: bytes, path: PathLike, *, encoding: str = "utf-8") -> str:
    """Text with Unix line ends. `encoding` applies unless the bytes prove another."""
    encoding = detect_encoding(data) or encoding
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise JaxkinError(
            f"{path}, line {line}: the byte 0x{error.object[error.start]:02x} is not "
            f"{encoding.upper()} text. If this is a text file, save it as UTF-8"
        ) from None
    except (LookupError, ValueError):
        raise JaxkinError(f"{path}: unknown encoding {encoding!r}") from None
    return text.replace("\r\n", "\n").replace("\r", "\n")


def read_text(path: PathLike, *, max_bytes: int = MAX_BYTES, encoding: str = "utf-8") -> str:
    """A file's text, without a byte-order mark and with Unix line ends."""
    return decode(read_bytes(path, max_bytes=max_bytes), path, encoding=encoding)


@contextlib.contextmanager
def atomic_write(path: PathLike, *, binary: bool = False) -> Iterator[IO[Any]]:
    """A stream whose content replaces `path` only if the block ends without an exception.

    Text is UTF-8, with line ends as written. A device or a pipe is written directly.
    """
    mode, options = ("b", {}) if binary else ("t", {"encoding": "utf-8", "newline": ""})
    try:
        if os.path.exists(path) and not os.path.isfile(path):
            with open(path, "w" + mode, **options) as stream:  # type: ignore[call-overload]
                yield stream
            return
        target = Path(os.path.realpath(path))
        draft = target.with_name(f".{target.name[:40]}.{secrets.token_hex(6)}.part")
        try:
            with open(draft, "x" + mode, **options) as stream:  # type: ignore[call-overload]
                yield stream
                stream.flush()
                os.fsync(stream.fileno())
            if target.exists():
                shutil.copymode(target, draft)
            os.replace(draft, target)
        finally:
            draft.unlink(missing_ok=True)
    except BrokenPipeError:
        raise
    except OSError as error:
        raise JaxkinError(f"{path}: cannot be written: {_reason(error)}") from None


def _reason(error: Exception) -> str:
    return (getattr(error, "strerror", None) or str(error)).lower()
