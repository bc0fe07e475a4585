"""Have MuJoCo compile an MJCF file once more, for its masses and its joints' dynamics.

The model that gives the kinematics has no meshes, and bounds that mend any inertia. This one is
the file's own, except for the bodies that MuJoCo would refuse.
"""

import functools
import math
from typing import Any

import mujoco
import numpy as np

from jaxkin.building import Placement
from jaxkin.building.bodies import Body, inertia_matrix
from jaxkin.errors import JaxkinError
from jaxkin.formats.description import Description
from jaxkin.formats.mjcf.compiling import compiled, keep_meshes, why_unread
from jaxkin.formats.mjcf.source import Source
from jaxkin.formats.safe_xml import Element

_TRACE = 2e-15
"""A mass or a moment that stands for none: MuJoCo refuses a moving body under 1e-15."""
_EIGENVALUE_ERROR = 1e-6
"""Of the largest moment. So near a bound, as a plate is, MuJoCo may round to either side."""


def add_masses(
    description: Description, source: Source, left_out: set[Element], names: list[str]
) -> Any:
    """Add each body's. Returns the `mujoco.MjModel` that gave them, or None if there is none.

    Args:
        left_out: the elements that MuJoCo refused.
    """
    without, fault = {element for element in left_out if element.tag != "inertial"}, ""
    # If MuJoCo refuses a mesh, the bodies that need none are still known.
    for _ in range(2):
        editor = _Editor(source, all(element.tag != "geom" for element in without), fault)
        try:
            model = compiled(source.texts(without, forces=True), editor.edit)
        except JaxkinError as error:
            fault = f"MuJoCo says: {error}"
            continue
        unknown = {body.id: reason for body, reason in editor.unknown[::-1]}
        if unknown and editor.is_scaled:
            reason = f"settotalmass scales it by the others, and {editor.unknown[0][1]}"
            unknown = dict.fromkeys(range(model.nbody), reason) | unknown
        for index, name in enumerate(names[1:], 1):
            description.add_body(name, functools.partial(editor.body, model, index, unknown))
        return model
    description.builder.bodies.unknown |= dict.fromkeys(names[1:], fault)
    return None


class _Editor:
    """Makes a `mujoco.MjSpec` fit to compile, and remembers what it had to replace.

    Attributes:
        mesh_fault: if not empty, no mesh is read, for this reason.
        unknown, stated: bodies with why their mass cannot be known, or with an impossible one.
        spec: owns the memory of those bodies, so it must live as long as they do.
    """

    def __init__(self, source: Source, has_geoms: bool, mesh_fault: str) -> None:
        self.source, self.has_geoms, self.mesh_fault = source, has_geoms, mesh_fault
        self.unknown, self.stated = list[tuple[Any, str]](), list[tuple[Any, Body]]()

    def edit(self, spec: Any) -> None:
        self.spec, self.is_scaled = spec, spec.compiler.settotalmass > 0
        spec.compiler.discardvisual = False
        pending, needed = [(body, False) for body in spec.worldbody.bodies], []
        while pending:
            body, is_carried = pending.pop()
            moves = is_carried or bool(body.joints)
            pending += [(child, moves) for child in body.bodies]
            needed += self._edit_body(body, matters=moves or self.is_scaled)
        keep_meshes(spec, needed)
        for mesh in spec.meshes if self.source.has_exact_meshes else ():
            mesh.inertia = mujoco.mjtMeshInertia.mjMESH_INERTIA_EXACT

    def _edit_body(self, body: Any, *, matters: bool) -> list[Any]:
        """Returns the geoms whose meshes its mass needs. A fixed body's are not worth reading."""
        compiler = getattr(body, "compiler", self.spec.compiler)
        compiler.boundmass = max(compiler.boundmass, _TRACE)
        compiler.boundinertia = max(compiler.boundinertia, _TRACE)
        rule = int(compiler.inertiafromgeom)  # false, true, auto
        from_geoms = rule == 1 or (rule == 2 and not body.explicitinertial)
        if from_geoms and not self.has_geoms:
            self.unknown.append((body, "MuJoCo refuses a geom of the file"))
        elif body.explicitinertial and not from_geoms and not compiler.balanceinertia:
            self._replace_impossible(body, compiler)
        (first, last), needed = compiler.inertiagrouprange, []
        for geom in body.geoms:
            geom.contype = geom.conaffinity = 0  # Colliding would need a mesh's convex hull.
            has_mass = geom.density if math.isnan(geom.mass) else geom.mass
            counts = from_geoms and has_mass and first <= geom.group <= last
            if counts and (geom.meshname or geom.hfieldname):
                reason = why_unread(geom, self.spec, self.source) if matters else "it does not move"
                if reason := reason or self.mesh_fault:
                    self.unknown.append((body, reason))
                else:
                    needed.append(geom)
        return needed

    def _replace_impossible(self, body: Any, compiler: Any) -> None:
        """MuJoCo refuses an impossible inertia. It gets a possible one, and places its frame."""
        mass = _bounded(body.mass, compiler.boundmass)
        inertia, margin = np.diag(_bounded(body.inertia, compiler.boundinertia)), 0.0
        if not math.isnan(body.fullinertia[0]):
            xx, yy, zz, xy, xz, yz = body.fullinertia
            inertia, margin = inertia_matrix([xx, xy, xz, yy, yz, zz]), _EIGENVALUE_ERROR
        if not np.isfinite(inertia).all():
            return
        least, middle, largest = np.linalg.eigvalsh(inertia)
        if mass < 0 or min(least, least + middle - largest) < margin * largest:
            self.stated.append((body, Body(mass, inertia=inertia)))
            body.mass, body.inertia = abs(mass), [abs(inertia).max()] * 3
            body.fullinertia = [math.nan] * 6

    def body(self, model: Any, index: int, unknown: dict[int, str]) -> Body:
        pose = np.concatenate([model.body_ipos[index], model.body_iquat[index]])
        if index in unknown or not np.isfinite(pose).all():
            raise JaxkinError(unknown.get(index, "the pose of its inertia is not finite"))
        values = np.array([model.body_mass[index], *model.body_inertia[index]])
        mass, *moments = np.where(values == _TRACE, 0.0, values)
        found = Body(mass, inertia=np.diag(moments))
        for stated in (own for body, own in self.stated if body.id == index):
            scale = mass / abs(stated.mass) if self.is_scaled and mass else 1.0
            found = Body(scale * stated.mass, inertia=scale * stated.inertia)
        return found.placed(Placement(pose[:3], quaternion=pose[3:]))


def _bounded(values: Any, bound: float) -> Any:
    """Values raised to the file's own lower bound, if it has one."""
    return np.maximum(values, bound) if bound > _TRACE else np.array(values)
