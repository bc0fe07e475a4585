"""Have MuJoCo compile an MJCF file, so that nothing beside its kinematics stops it."""

import contextlib
import math
import os
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import mujoco

from jaxkin.errors import JaxkinError, located
from jaxkin.formats.files import check_input
from jaxkin.formats.mjcf.source import ALIAS, Source
from jaxkin.formats.safe_xml import Element

_MOST_TRIALS = 100
"""Compilations spent on finding the elements at fault. After that, whole groups are left out."""


def kinematic_model(path: Path, source: Source) -> tuple[Any, set[Element]]:
    """The `mujoco.MjModel` for a file's kinematics, and the elements that it lacks.

    What MuJoCo refuses and the mechanism can do without is left out, with a warning.
    """

    def attempt(without: set[Element]) -> Any:
        return compiled(source.texts(without, forces=False), _without_assets)

    with contextlib.suppress(JaxkinError):
        return attempt(set()), set()
    pending = dispensable(source)
    without, trials = {element for group in pending for element in group}, 0
    with located(path):
        model = attempt(without)
    # Put the groups back one by one, and halve any that fails, down to the elements at fault.
    while pending:
        (first, *others) = group = pending.pop(0)
        trials += 1
        try:
            model = attempt(without.difference(group))
            without.difference_update(group)
        except JaxkinError as error:
            if others and trials < _MOST_TRIALS and first.tag not in ("geom", "inertial"):
                pending[:0] = group[: len(group) // 2], group[len(group) // 2 :]
                continue
            many = f"{path}: {len(group)} elements like <{first.tag}> are"
            what = many if others else f"{first.where}: it is"
            warnings.warn(f"{what} left out, since MuJoCo says: {error}", stacklevel=2)
    return model, without


def dispensable(source: Source) -> list[list[Element]]:
    """Groups of elements that place no frame and close no loop. None needs a later group."""
    elements = list(source.walk())

    def tagged(tag: str) -> list[Element]:
        return [element for element in elements if element.tag == tag]

    def inside(tag: str) -> list[Element]:
        return [own for section in tagged(tag) for own in section.children if own.tag != "include"]

    # Aligning a free body moves its frame to its centre of mass.
    is_aligned = any("true" in map(e.attributes.get, ("align", "alignfree")) for e in elements)
    equalities = {equality.tag for equality in inside("equality")}
    wraps = set(inside("spatial"))
    groups = [
        [] if is_aligned else [geom for geom in tagged("geom") if geom not in wraps],
        [] if is_aligned else tagged("inertial"),
        [] if any(tag.startswith("flex") for tag in equalities) else inside("deformable"),
        [] if "tendon" in equalities else inside("tendon"),
        inside("actuator"),
        inside("keyframe"),
    ]
    return [group for group in groups if group]


def compiled(texts: dict[str, bytes], edit: Callable[[Any], None]) -> Any:
    """The model of some files, of which the first is the main one, after `edit` of their spec."""
    # MuJoCo would print its warnings, and write them to MUJOCO_LOG.TXT.
    remarks, handler = list[str](), mujoco.get_mju_user_warning()
    mujoco.set_mju_user_warning(remarks.append)
    try:
        with warnings.catch_warnings(action="ignore"):
            spec = mujoco.MjSpec.from_file(next(iter(texts)), include=texts)
            spec.compiler.fusestatic = False
            spec.compiler.LRopt.mode = mujoco.mjtLRMode.mjLRMODE_NONE
            edit(spec)
            return spec.compile()
    except (ValueError, RuntimeError, mujoco.FatalError, mujoco.UnexpectedError) as error:
        message = " ".join([*remarks[:1], *str(error).split()]).replace(ALIAS, "")
        raise JaxkinError(message) from None
    finally:
        mujoco.set_mju_user_warning(handler)


def is_off(model: Any, flag: str) -> bool:
    return bool(model.opt.disableflags & int(getattr(mujoco.mjtDisableBit, f"mjDSBL_{flag}")))


def why_unread(geom: Any, spec: Any, source: Source) -> str:
    """Why the file that gives a geom its shape cannot be had; empty if it can."""
    if geom.hfieldname:
        return f"the height field {geom.hfieldname!r} is not read"
    mesh = next((mesh for mesh in spec.meshes if _name(mesh) == geom.meshname), None)
    if mesh is None:
        return f"the file defines no mesh {geom.meshname!r}"
    name = Path(mesh.file).name if spec.strippath else mesh.file
    inside = getattr(mesh, "compiler", spec.compiler).meshdir
    places = [folder / part / name for folder in source.folders for part in (inside, "")]
    try:
        for place in places:
            check_input(place)
    except JaxkinError:
        return f"the mesh {name!r} is only a Git LFS pointer"
    return f"the mesh {name!r} is absent" if name and not any(map(os.path.isfile, places)) else ""


def keep_meshes(spec: Any, geoms: Sequence[Any]) -> None:
    """Delete the meshes that these geoms do not need. Other geoms that have one become spheres."""
    needed, kept = {geom.meshname for geom in geoms}, set(map(id, geoms))
    for geom in spec.geoms:
        if (geom.meshname or geom.hfieldname) and id(geom) not in kept:
            as_sphere(geom)
    for site in (site for site in spec.sites if getattr(site, "meshname", "")):
        site.meshname, site.type = "", mujoco.mjtGeom.mjGEOM_SPHERE
    for mesh in spec.meshes:
        if _name(mesh) not in needed:
            spec.delete(mesh)


def as_sphere(geom: Any) -> None:
    geom.meshname = geom.hfieldname = ""
    geom.type, geom.size, geom.fromto = mujoco.mjtGeom.mjGEOM_SPHERE, [0.01, 0, 0], [math.nan] * 6


def accept_any_mass(spec: Any) -> None:
    spec.compiler.boundmass = spec.compiler.boundinertia = 1e-6
    spec.compiler.balanceinertia = True


def _name(mesh: Any) -> str:
    return str(mesh.name or Path(mesh.file).stem)


def _without_assets(spec: Any) -> None:
    # MuJoCo may move the frame of a lone free body to its inertial frame. `align` 2 is "auto".
    for joint in (joint for joint in spec.joints if joint.type == mujoco.mjtJoint.mjJNT_FREE):
        body, aligns = joint.parent, (0, 1, spec.compiler.alignfree)[int(joint.align)]
        has_mesh = any(geom.meshname or geom.hfieldname for geom in body.geoms)
        if aligns and has_mesh and not body.bodies and not body.explicitinertial:
            raise JaxkinError(
                f"the frame of body {body.name!r} is aligned with the inertia of its mesh, which "
                'is not read. Give the body an <inertial>, or its free joint align="false"'
            )
    keep_meshes(spec, ())
    accept_any_mass(spec)
