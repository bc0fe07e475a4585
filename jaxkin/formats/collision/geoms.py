"""The geoms of MJCF that can collide, and the pairs of bodies that cannot."""

import itertools
from collections.abc import Container
from pathlib import Path
from typing import Any

import mujoco
import numpy as np

from jaxkin.building import Placement
from jaxkin.errors import JaxkinError, index_of, located
from jaxkin.formats.collision.links import warn_of_scenery
from jaxkin.formats.mjcf import compiling
from jaxkin.formats.mjcf.model import Compiled
from jaxkin.formats.mjcf.source import Source
from jaxkin.formats.safe_xml import Element
from jaxkin.proximity.enclosing import ellipsoid, hull
from jaxkin.proximity.solids import Box, Capsule, Cylinder, Sphere

_KINDS = ("SPHERE", "CAPSULE", "BOX", "CYLINDER", "ELLIPSOID", "MESH")


def of_mjcf(
    root: Element, path: Path, frames: tuple[str, ...], without: Container[str]
) -> tuple[dict[str, list[Any]], list[tuple[str, str]]]:
    """The solids of each body, and the pairs to skip. The world's own geoms are scenery."""
    source = Source(path, root, contacts=True)
    for element in source.walk():
        if element.tag in ("flex", "flexcomp"):
            raise element.error(f"the shape of a <{element.tag}> cannot be modelled")
    spare = itertools.chain(*compiling.dispensable(source))
    texts = source.texts({own for own in spare if own.tag not in ("geom", "inertial")}, forces=True)
    faults: list[tuple[Any, Any, str]] = []
    with located(path):
        model = compiling.compiled(texts, lambda spec: faults.extend(_edit(spec, source)))
    names, paired = Compiled(model, path).bodies, {*model.pair_geom1, *model.pair_geom2}
    for _, body, fault in faults:
        if body.id and names[body.id] not in without:
            raise JaxkinError(f"{path}, body {names[body.id]!r}: {fault}")

    geoms: dict[int, list[int]] = {}
    for geom, body in enumerate(model.geom_bodyid.tolist()):
        collides = model.geom_contype[geom] or model.geom_conaffinity[geom] or geom in paired
        if collides and names[body] not in without:
            geoms.setdefault(body, []).append(geom)
    warn_of_scenery(path, [model.geom(own).name or f"geom{own}" for own in geoms.pop(0, [])])
    with located(f"{path}: the mechanism is not this file's"):
        for body in geoms:
            index_of(names[body], frames, "frame")
    solids = {names[body]: [_solid(model, x) for x in own] for body, own in geoms.items()}
    return solids, [(names[a], names[b]) for a, b in _never_touching(model, geoms)]


def _edit(spec: Any, source: Source) -> list[tuple[Any, Any, str]]:
    """Keep only the meshes that collide. Returns the bodies whose shapes cannot be had, and why.

    Each holds on to `spec`, which owns the memory of its body.
    """
    paired = {name for pair in spec.pairs for name in (pair.geomname1, pair.geomname2)}
    needed, faults = [], []
    for geom in spec.geoms:
        collides, fault = geom.contype or geom.conaffinity or geom.name in paired, ""
        if (kind := geom.type.name.removeprefix("mjGEOM_")) not in _KINDS:
            fault = f"a geom of type {kind.lower()!r} cannot be modelled"
        elif geom.meshname and collides:
            fault = compiling.why_unread(geom, spec, source)
        if fault:
            faults += [(spec, geom.parent, fault)] if collides else []
            compiling.as_sphere(geom)
        elif collides:
            needed.append(geom)
    compiling.keep_meshes(spec, needed)
    compiling.accept_any_mass(spec)
    spec.compiler.discardvisual = False
    return faults


def _solid(model: Any, geom: int) -> Any:
    at = Placement(model.geom_pos[geom], quaternion=model.geom_quat[geom])
    kind, size = mujoco.mjtGeom(model.geom_type[geom]).name, model.geom_size[geom]
    match kind.removeprefix("mjGEOM_"):
        case "SPHERE":
            return Sphere(size[0], at)
        case "CAPSULE":
            return Capsule(radius=size[0], length=2 * size[1], at=at)
        case "CYLINDER":
            return Cylinder(radius=size[0], length=2 * size[1], at=at)
        case "BOX":
            return Box(2 * size, at)
        case "ELLIPSOID":
            return ellipsoid(size, at)
    # In MuJoCo, what collides is a mesh's convex hull.
    mesh = model.geom_dataid[geom]
    vertices = model.mesh_vert[model.mesh_vertadr[mesh] :][: model.mesh_vertnum[mesh]]
    return hull(vertices.astype(float)).placed(at)


def _never_touching(model: Any, geoms: dict[int, list[int]]) -> list[tuple[int, int]]:
    """Bodies that are excluded, or whose geoms' bits do not match, unless a `<pair>` joins them."""
    excluded = [set(divmod(signature, 1 << 16)) for signature in model.exclude_signature.tolist()]
    paired = [set(own) for own in model.geom_bodyid[np.c_[model.pair_geom1, model.pair_geom2]]]
    types, affinities = (
        {body: np.bitwise_or.reduce(bits[own]) for body, own in geoms.items()}
        for bits in (model.geom_contype, model.geom_conaffinity)
    )
    return [
        (a, b)
        for a, b in itertools.combinations(geoms, 2)
        if {a, b} not in paired
        and ({a, b} in excluded or not (types[a] & affinities[b] or types[b] & affinities[a]))
    ]
