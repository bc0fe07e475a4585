"""What the commands print, and where their files go."""

import contextlib
import enum
import os
import sys
from collections.abc import Mapping
from typing import IO, Any

from jaxkin.errors import JaxkinError
from jaxkin.formats.files import atomic_write, never_reading


class Exit(enum.IntEnum):
    """Exit codes. A signal gives 128 plus its number."""

    OK = 0
    CHECK_FAILED = 1
    BAD_INPUT = 2
    INTERNAL_ERROR = 3


def say(text: str, stream: IO[str] | None = None) -> None:
    """Print text that may hold names from a file, which must not steer the terminal."""
    stream = stream or sys.stdout
    shown = "".join(c if c.isprintable() or c == "\n" else ascii(c)[1:-1] for c in text)
    encoding = getattr(stream, "encoding", None) or "utf-8"
    if encoding.lower() not in ("utf-8", "utf8"):
        shown = shown.translate({ord(c): f"^{n}" for n, c in enumerate("⁰¹²³⁴⁵⁶⁷⁸⁹")})
    print(shown.encode(encoding, "backslashreplace").decode(encoding), file=stream, flush=True)


def remark(kind: str, text: object) -> None:
    """A note, a warning or an error, on standard error."""
    say(f"{kind}: {text}", sys.stderr)


class Outputs(contextlib.ExitStack):
    """A command's files. They open before the work starts, and appear only if all of it succeeds.

    None of them may be a file that is read before they appear.

    Args:
        outputs: the path of each option that names one; `-` is standard output.
    """

    def __init__(self, outputs: Mapping[str, str | None]) -> None:
        super().__init__()
        self.paths = {option: path for option, path in outputs.items() if path is not None}
        taken: dict[str, str] = {}
        for option, path in self.paths.items():
            if not path:
                raise JaxkinError(f"{option} needs the name of a file")
            is_device = os.path.exists(path) and not os.path.isfile(path)
            if not is_device and taken.setdefault(real := os.path.realpath(path), option) != option:
                raise JaxkinError(f"{path}: {option} would overwrite the file of {taken[real]}")
        self.enter_context(
            never_reading({k: path for k, path in self.paths.items() if path != "-"})
        )

    def open(self, option: str, *, binary: bool = False) -> IO[Any] | None:
        """The stream of an option, or None if it was not given."""
        path = self.paths.get(option)
        if path is None:
            return None
        if path == "-" and not binary:
            return sys.stdout
        return self.enter_context(atomic_write(path, binary=binary))

    @property
    def report_stream(self) -> IO[str]:
        """Standard output, unless a table goes there."""
        return sys.stderr if {"-", "/dev/stdout"} & {*self.paths.values()} else sys.stdout


def table_destination(output: str | None, has_other_purpose: bool) -> str | None:
    """Without `-o`, a table goes to a pipe or a redirection, but never floods a terminal."""
    return "-" if output is None and not has_other_purpose and not sys.stdout.isatty() else output
