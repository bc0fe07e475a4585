"""Tell a file's format, read it and assemble its mechanism."""

import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from jaxkin import catalog
from jaxkin.building import analyse
from jaxkin.errors import JaxkinError, import_extra, index_of, located
from jaxkin.formats import safe_xml, safe_yaml, xacro_file
from jaxkin.formats.description import Description
from jaxkin.formats.files import PathLike, as_path
from jaxkin.formats.native import reading as native
from jaxkin.formats.safe_xml import Element
from jaxkin.formats.sdf import reading as sdf
from jaxkin.formats.urdf import loop_file
from jaxkin.model.mechanism import Mechanism


def load(
    path: PathLike,
    active: Sequence[str] | None = None,
    *,
    guess: Any = None,
    keyframe: str | int | None = None,
    arguments: Mapping[str, object] | None = None,
) -> Mechanism:
    """Read a mechanism from URDF, SDF, xacro, MJCF or jaxkin's YAML, and assemble it.

    Only a file named `*.xacro` can run code.

    Args:
        path: the file. A loop file of the same name beside a URDF is read with it.
        active: the names of the driven coordinates. By default the file's motors, as far as they
            are independent, completed where they are too few.
        guess: where assembly starts, which picks the assembly mode: values by coordinate name,
            which override the file's, or one value for each coordinate. Radians and metres.
        keyframe: for MJCF, the name or number of the keyframe to start from, or "qpos0".
            By default "home", or else the first keyframe, or else `qpos0`.
        arguments: for xacro, the values of `$(arg NAME)`.
    """
    description = _describe(as_path(path), keyframe, arguments)
    place = description.active_place if active is None else ""
    with located(place or path):
        return description.builder.build(
            active=description.active if active is None else active,
            motors=description.motors or description.active,
            start=description.start | description.guess,
            guess=(description.guess or None) if guess is None else guess,
        )


def load_model(
    name_or_path: PathLike, active: Sequence[str] | None = None, **options: Any
) -> Mechanism:
    """As `load`, but a name that is not a file's is looked up in the catalogue."""
    name, guess = os.fspath(name_or_path), options.get("guess")
    if os.path.isfile(name) or not re.fullmatch(r"[\w-]+", name):
        return load(name, active, **options)
    with located(f"there is no file {name!r}"):
        index_of(name, list(catalog.BUILDERS), "catalogue name")
    _refuse_options(name, options.get("keyframe"), options.get("arguments"))
    mechanism = catalog.BUILDERS[name]()
    if active is None and guess is None:
        return mechanism
    with located(name):
        return analyse(mechanism, active=active, motors=mechanism.active, guess=guess)


def root_of(path: PathLike, arguments: Mapping[str, object] | None) -> Element:
    """The root element of URDF, SDF or MJCF, or of the xacro that stands for one."""
    if xacro_file.is_xacro(path := as_path(path)):
        root = xacro_file.expand(path, arguments or {})
    elif (text := safe_xml.read(path)).lstrip().startswith("<"):
        root = safe_xml.parse(text, path)
    else:
        raise JaxkinError(
            f"{path}: {'not XML, so not a model file' if text.strip() else 'the file is empty'}. "
            "jaxkin reads URDF, SDF, xacro, MJCF, and its own YAML in a file named *.yaml"
        )
    if root.tag == "mujoco":
        import_extra("mujoco", "mjcf", f"Reading the MJCF file {path}")
    elif root.tag != "robot" and not (root.tag == "sdf" and "version" in root.attributes):
        raise root.error(
            f"<{root.tag}> is not URDF's <robot>, MJCF's <mujoco>, or SDF's <sdf> with a version"
        )
    return root


def _refuse_options(model: PathLike, keyframe: object, arguments: object) -> None:
    if keyframe is not None:
        raise JaxkinError(f"{model}: only MJCF has keyframes; pick the assembly mode with `guess`")
    if arguments and not xacro_file.is_xacro(model):
        raise JaxkinError(f"{model}: only a file named *.xacro takes arguments")


def _describe(
    path: Path, keyframe: str | int | None, arguments: Mapping[str, object] | None
) -> Description:
    root = None if path.suffix.lower() in native.SUFFIXES else root_of(path, arguments)
    _refuse_options(path, None if root and root.tag == "mujoco" else keyframe, arguments)
    if root is None:
        document = safe_yaml.load(path)
        if loop_file.is_loop_file(document):
            return loop_file.describe(safe_xml.load(path.with_suffix(".urdf")), document, {})
        return native.describe(document, path)
    if root.tag == "mujoco":
        from jaxkin.formats.mjcf import reading as mjcf

        return mjcf.describe(root, path, keyframe)
    if root.tag == "sdf":
        return sdf.describe(root, path)
    return loop_file.describe(root, loop_file.beside(path), {})
