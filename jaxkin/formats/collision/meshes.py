"""The mesh files that URDF and SDF name, read by trimesh."""

import io
import os
from pathlib import Path

import numpy as np

from jaxkin.errors import JaxkinError, import_extra
from jaxkin.formats.files import MAX_MAGNITUDE, MEBIBYTE, read_bytes
from jaxkin.formats.sdf import includes
from jaxkin.formats.xacro_file import find_package
from jaxkin.proximity.enclosing import Mesh

_FORMATS = ("stl", "obj", "dae", "ply", "off")
"""Those whose axes are the link's. Programs disagree on which way is up in glTF."""
_MAX_BYTES = 256 * MEBIBYTE


def read_mesh(uri: str, folder: Path) -> Mesh:
    """The mesh of a URI or a path that is written in a file of `folder`."""
    path = _find(uri, folder)
    kind = path.suffix.lower().removeprefix(".")
    if kind not in _FORMATS:
        raise JaxkinError(f"the mesh {uri!r} is not read. Valid: {', '.join(_FORMATS)} files")
    trimesh = import_extra("trimesh", "meshes", f"Reading the mesh {uri!r}")
    if kind == "dae":
        import_extra("collada", "meshes", f"Reading the mesh {uri!r}")
    stream = io.BytesIO(read_bytes(path, max_bytes=_MAX_BYTES))
    try:
        scene = trimesh.load_scene(stream, kind, process=False, skip_materials=True)
        # Only COLLADA states a unit. As in ROS, its up axis is not applied.
        unit = trimesh.units.unit_conversion(scene.units, "meters") if scene.units else 1.0
        triangles = unit * np.asarray(scene.triangles, float)
    except Exception as error:  # trimesh passes on whatever its parsers raise.
        raise JaxkinError(f"trimesh cannot read the mesh {path}: {error}") from None
    if not triangles.size or not (np.abs(triangles) <= MAX_MAGNITUDE).all():
        raise JaxkinError(f"the mesh {path} has no triangles, or a vertex that is not finite")
    return Mesh(triangles)


def _find(uri: str, folder: Path) -> Path:
    # onshape-to-robot names no package for a mesh beside the file.
    scheme, _, name = (uri := uri.replace("package:///", "")).rpartition("://")
    package, _, inside = name.partition("/")
    if scheme == "package" and os.path.isfile(path := Path(find_package(package, folder), inside)):
        return path
    if scheme not in ("http", "https") and (found := includes.find(uri, folder)):
        return found
    raise JaxkinError(
        f"the mesh {uri!r} was not found. jaxkin fetches nothing: put a package's or a model's "
        "folder beside this file, or its parent in ROS_PACKAGE_PATH or GZ_SIM_RESOURCE_PATH"
    )
