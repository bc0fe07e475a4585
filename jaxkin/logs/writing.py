"""CSV tables at full precision, whose headings stay text in a spreadsheet."""

import csv
from collections.abc import Sequence
from typing import IO

import numpy as np
import orjson
from jaxtyping import Float

from jaxkin.logs.readers.table import column_name

ROWS_AT_A_TIME = 4096

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "\n")


def jet_headings(names: Sequence[str], order: int) -> list[str]:
    """The headings for jets of shape (order + 1, names), flattened."""
    return [column_name(name, n) for n in range(order + 1) for name in names]


def write_header(stream: IO[str], headings: Sequence[str]) -> None:
    """A heading that a spreadsheet would run gets a leading quote, which `read_log` takes off."""
    csv.writer(stream, lineterminator="\n").writerow(
        "'" + heading if heading.lstrip(" ").startswith(_FORMULA_STARTS) else heading
        for heading in headings
    )


def write_rows(stream: IO[str], *blocks: Float[np.ndarray, "rows ..."]) -> None:
    """Arrays side by side, each number in the shortest form that reads back exactly."""
    cells = [_texts(block.reshape(len(block), -1).copy()) for block in blocks if block.size]
    stream.write(b"\n".join(map(b",".join, zip(*cells, strict=True))).decode() + "\n")


def _texts(block: np.ndarray) -> list[bytes]:
    """Each row's numbers between commas. orjson finds their digits ten times as fast as Python."""
    text = orjson.dumps(block, option=orjson.OPT_SERIALIZE_NUMPY)
    if others := block[~np.isfinite(block)].tolist():  # JSON has `null` for them all.
        text = text.replace(b"null", b"%a") % tuple(others)
    return text[2:-2].split(b"],[")
