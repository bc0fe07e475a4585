"""Xacro, expanded by the `xacro` package, with ROS packages found without ROS."""

import os
import threading
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any
from xml.dom import minidom

from jaxkin.errors import JaxkinError, import_extra
from jaxkin.formats import safe_xml
from jaxkin.formats.files import PathLike, check_input

# Stands for a package that was not found. Most are named only for meshes, which are never opened.
_MISSING = "/missing-ros-package/"
# The library keeps its state in module variables.
_LOCK = threading.Lock()


def is_xacro(path: PathLike) -> bool:
    return Path(path).suffix.lower() == ".xacro"


def refuse_xacro(path: PathLike) -> None:
    """Raise for a xacro file. Call it on a model that a YAML file names: YAML never runs code."""
    if is_xacro(path):
        raise JaxkinError(
            f"{path} is xacro, which runs code, so a YAML file may not name it. "
            "Expand it first: `xacro FILE -o robot.urdf`, or `jaxkin.save(jaxkin.load(FILE), ...)`"
        )


def refuse_unexpanded(*elements: safe_xml.Element) -> None:
    for element in elements:
        if element.tag.startswith("xacro:"):
            raise element.error(
                "this is xacro, which runs code, so it is expanded only in a file named *.xacro"
            )


def expand(path: Path, arguments: Mapping[str, object]) -> safe_xml.Element:
    """The URDF that a xacro file stands for. Its expressions are Python, and are run."""
    from unittest import mock  # It imports asyncio, which would slow `import jaxkin`.

    xacro = import_extra("xacro", "xacro", f"Reading {path}")
    substitutions = import_extra("xacro.substitution_args", "xacro", f"Reading {path}")
    folder = path.absolute().parent
    absolute = xacro.abs_filename_spec

    def resolve(name: str) -> str:
        name = _stand_in(name, folder, xacro.filestack) if _MISSING in name else absolute(name)
        check_input(name)  # It may be YAML, which xacro opens for itself.
        return name

    with (
        _LOCK,
        mock.patch.object(substitutions, "_eval_find", lambda name: find_package(name, folder)),
        mock.patch.multiple(xacro, parse=_parse, abs_filename_spec=resolve),
    ):
        try:
            mappings = {name: str(value) for name, value in arguments.items()}
            text = xacro.process_file(str(path), mappings=mappings).documentElement.toxml()
        except JaxkinError:
            raise
        except Exception as error:  # The file's own expressions may raise anything.
            inside = xacro.filestack[-1] if xacro.filestack else str(path)
            place = path if inside == str(path) else f"{path}, in {inside}"
            message = " ".join(str(error).split()) or type(error).__name__
            if "substitution argument" in message:
                message += ". Give its value with `arguments={NAME: VALUE}`"
            raise JaxkinError(f"{place}: xacro failed: {message}") from None
    return safe_xml.parse(text, f"{path} (expanded)", numbered=False)


def _parse(source: None, filename: str) -> Any:
    """Read each included file with the decoding and the limits of any other."""
    text = safe_xml.read(filename)
    safe_xml.parse(text, filename)
    return minidom.parseString(text)


def find_package(name: str, folder: Path) -> str:
    """`$(find name)`: around the file, or else where ROS's variables point."""
    for ancestor in (folder, *folder.parents):
        manifest = ancestor / "package.xml"
        if os.path.isfile(manifest) and safe_xml.load(manifest).optional("name").text == name:
            return str(ancestor)
    return str(next(filter(os.path.isdir, _package_folders(name, folder)), _MISSING + name))


def _package_folders(name: str, folder: Path) -> Iterator[Path]:
    for ancestor in folder.parents:
        yield ancestor / name
    for variable, inside in (("AMENT_PREFIX_PATH", "share"), ("ROS_PACKAGE_PATH", "")):
        for entry in filter(None, os.environ.get(variable, "").split(os.pathsep)):
            yield Path(entry) if Path(entry).name == name else Path(entry, inside, name)


def _stand_in(name: str, folder: Path, open_files: list[str]) -> str:
    """A missing package's file, where the package was renamed or its files were copied out."""
    package, _, relative = name.partition(_MISSING)[2].partition("/")
    candidates = [ancestor / relative for ancestor in (folder, *folder.parents[:2])]
    for candidate in (*candidates, folder / Path(relative).name):
        if os.path.isfile(candidate) and not any(map(candidate.samefile, open_files)):
            warnings.warn(f"no ROS package {package!r} was found; using {candidate}", stacklevel=2)
            return str(candidate)
    raise JaxkinError(
        f"{open_files[-1]}: it needs {relative!r} of the ROS package {package!r}, which was not "
        "found. Put the package's folder beside this one's, or its parent in ROS_PACKAGE_PATH"
    )
