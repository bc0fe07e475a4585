"""LeRobot data sets: Parquet files under `data/`, whose joints `meta/info.json` names."""

import dataclasses
import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxkin.errors import JaxkinError
from jaxkin.formats.files import check_input, read_text
from jaxkin.logs.findings import note
from jaxkin.logs.readers.parquet import parquet_table
from jaxkin.logs.readers.table import Rows, Table, Wanted

_INFO = "meta/info.json"
_FLOAT32_ROUNDING = 2.0**-23


def root_of(path: str) -> Path | None:
    """The data set that a path is, or whose description or Parquet file it is."""
    given = Path(path).absolute()
    if given.suffix == ".parquet":
        roots = [folder.parent for folder in given.parents[:2] if folder.name == "data"]
    else:
        roots = [given.parents[1] if given.match(_INFO) else given]
    return next((root for root in roots if (root / _INFO).is_file()), None)


def dataset_table(path: str, root: Path, wanted: Wanted) -> Table:
    """The state's joints under their own names. Those of another feature start with its name."""
    info, is_one_file = _info(root / _INFO), path.endswith(".parquet") and Path(path).is_file()
    if not (paths := [path] if is_one_file else sorted(map(str, root.glob("data/**/*.parquet")))):
        raise JaxkinError(f"{path}: there is no Parquet file under data/")
    for own in paths:
        check_input(own)
    features, fps = info["features"], info.get("fps")
    table = parquet_table(path, paths, wanted, lambda key, width: _names(features.get(key), width))

    def load(time: int | None, columns: Sequence[int]) -> Rows:
        rows = table.load(time, columns)
        if time is None or rows.stamps is None or table.labels[time] != "timestamp":
            return rows
        stamps = rows.stamps._replace(unit="s")
        # Stamps are mostly frames over `fps`, rounded to float32. That would pass for noise.
        if isinstance(fps, int | float) and 0 < fps < np.inf:
            counted = np.round(stamps.offsets * fps) / fps
            if np.allclose(counted, stamps.offsets, rtol=_FLOAT32_ROUNDING, atol=0):
                stamps = stamps._replace(offsets=counted)
                text = f"its times are counted at {fps:g} frames a second, and not measured. Where"
                table.findings.append(note(f"{text} the recorder ran late, derivatives are wrong"))
        return rows._replace(stamps=stamps)

    return dataclasses.replace(table, load=load)


def _info(path: Path) -> dict[str, Any]:
    text = read_text(path)
    try:
        info = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise JaxkinError(f"{path}: not JSON: {error}") from None
    if not isinstance(info, dict) or not isinstance(info.get("features"), dict):
        raise JaxkinError(f"{path}: expected the `features` of a LeRobot data set, version 2 or 3")
    return info


def _names(feature: object, width: int) -> list[str]:
    """A feature's names, given as a list or as `{"motors": [...]}`. Empty unless they fit."""
    names = feature.get("names") if isinstance(feature, dict) else None
    if isinstance(names, dict) and all(isinstance(place, int) for place in names.values()):
        names = sorted(names, key=names.__getitem__)
    groups = list(names.values()) if isinstance(names, dict) else names
    if not isinstance(groups, list):
        return []
    flat = [name for group in groups for name in (group if isinstance(group, list) else [group])]
    return [str(name) for name in flat] if len(flat) == width else []
