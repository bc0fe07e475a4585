"""The local file that an `<include>` names. Nothing is ever fetched."""

import os
import re
from collections.abc import Iterator
from pathlib import Path

from jaxkin.errors import JaxkinError
from jaxkin.formats import safe_xml
from jaxkin.formats.sdf.values import NEWEST, OLDEST, parse_version

_GAZEBO = ("GZ_SIM_RESOURCE_PATH", "IGN_GAZEBO_RESOURCE_PATH", "GAZEBO_MODEL_PATH", "SDF_PATH")
_VARIABLES = dict.fromkeys(_GAZEBO, "") | {"ROS_PACKAGE_PATH": "", "AMENT_PREFIX_PATH": "share"}
"""The lists of folders that Gazebo and ROS search, with where in each the models are."""


def is_stock_scenery(uri: str) -> bool:
    """Whether it is the sun or the ground, which nearly every world takes from Gazebo's library."""
    return bool(re.search(r"/(sun|ground(_| |%20)plane)(/[0-9]*)?$", uri, re.IGNORECASE))


def find(uri: str, folder: Path) -> Path | None:
    """The model file for a URI that is written in a file of `folder`."""
    for candidate in _candidates(uri, folder):
        path = _model_in(candidate) if os.path.isdir(candidate) else candidate
        if os.path.isfile(path):
            return path
    return None


def _candidates(uri: str, folder: Path) -> Iterator[Path]:
    scheme, _, name = uri.rpartition("://")
    if scheme in ("http", "https"):
        # A model of Gazebo Fuel, .../OWNER/models/NAME[/VERSION], may have been saved by its name.
        name = name.partition("/models/")[2].partition("/")[0].replace("%20", " ")
    if not name:
        return
    if scheme in ("", "file"):
        yield folder / name
    for variable, inside in _VARIABLES.items():
        for entry in filter(None, os.environ.get(variable, "").split(os.pathsep)):
            yield Path(entry, inside, name)
    if scheme not in ("", "file"):
        for ancestor in (folder, *folder.parents):
            yield from (ancestor / name, ancestor / "models" / name)
        yield Path(os.path.expanduser("~"), ".gazebo", "models", name)


def _model_in(folder: Path) -> Path:
    """The newest readable file that a model's `model.config` lists, or else `model.sdf`."""
    config, usual = folder / "model.config", folder / "model.sdf"
    try:
        entries = safe_xml.load(config).all("sdf") if os.path.isfile(config) else []
    except JaxkinError:
        # Authors' names and descriptions often break the XML.
        if not os.path.isfile(usual):
            raise
        entries = []
    files = {parse_version(e.attributes.get("version", "")) or OLDEST: e.text for e in entries}
    if not files:
        return usual
    return folder / files[max((v for v in files if v <= NEWEST), default=min(files))]
