"""The sections of jaxkin's YAML that bear on forces, read and written."""

from typing import Any

import numpy as np

from jaxkin.building import Builder
from jaxkin.building.bodies import GRAVITY, Body, checked_body
from jaxkin.formats.description import located
from jaxkin.formats.native_numbers import bounded, bounded_list
from jaxkin.formats.safe_yaml import Field
from jaxkin.model.inertias import caveats_of
from jaxkin.model.mechanism import Mechanism

SECTIONS = ("gravity", "bodies", "caveats")
_MASS_FIELDS = ("mass", "center", "inertia")


def add(builder: Builder, sections: dict[str, Field]) -> None:
    """Give the builder the file's gravity and bodies. A body replaces that of the `urdf`."""
    bodies = builder.bodies
    if "gravity" in sections:
        builder.gravity = bounded_list(sections["gravity"], 3)
    if "caveats" in sections:
        bodies.caveats += sections["caveats"].texts()
    frames, places = builder.frames, dict[str, str]()
    for entry in sections["bodies"].items() if "bodies" in sections else ():
        fields = entry.mapping(("frame",), (*_MASS_FIELDS, "unknown"))
        frame = fields["frame"].choice(frames, "frame")
        if frame in places:
            raise entry.error(f"the frame {frame!r} already has a body, at {places[frame]}")
        places[frame] = entry.where
        bodies.given.pop(frame, None)
        bodies.unknown.pop(frame, None)
        if "unknown" not in fields:
            bodies.add(frame, _body(entry, frame))
        elif fields.keys() & _MASS_FIELDS:
            raise fields["unknown"].error("remove this, now that the body has a mass")
        else:
            bodies.unknown[frame] = fields["unknown"].text()


def _body(entry: Field, frame: str) -> Body:
    fields = entry.mapping(("mass",))
    mass = bounded(fields["mass"])
    center = bounded_list(fields["center"], 3) if "center" in fields else np.zeros(3)
    inertia = None
    if "inertia" in fields:
        rows = fields["inertia"].items(3)
        is_matrix = any(row.is_list for row in rows)
        inertia = [bounded_list(row, 3) if is_matrix else bounded(row) for row in rows]
    with located(entry.where):
        return checked_body(f"the body {frame!r}", mass, center, inertia)


def sections(mechanism: Mechanism) -> dict[str, Any]:
    """Those sections that a mechanism with NumPy leaves needs."""
    topology = mechanism.topology
    has_values = (mechanism.mass != 0) | mechanism.inertia.any(axis=(1, 2))
    written = {
        topology.frames[index]: _entry(mechanism, index)
        for index in sorted({*topology.bodies, *np.flatnonzero(has_values).tolist()})
    }
    unknown = {frame: {"unknown": reason} for frame, reason in topology.unknown_masses}
    gravity = mechanism.gravity.tolist()
    found = {
        "gravity": None if tuple(gravity) == GRAVITY else gravity,
        "bodies": [{"frame": frame} | entry for frame, entry in (unknown | written).items()],
        "caveats": caveats_of(mechanism),
    }
    return {key: section for key, section in found.items() if section}


def _entry(mechanism: Mechanism, frame: int) -> dict[str, Any]:
    entry: dict[str, Any] = {"mass": float(mechanism.mass[frame])}
    if mechanism.center[frame].any():
        entry["center"] = mechanism.center[frame].tolist()
    # A step along a gradient may have left it asymmetric.
    inertia = mechanism.inertia[frame] / 2 + mechanism.inertia[frame].T / 2
    if inertia.any():
        moments = np.diag(inertia)
        entry["inertia"] = (inertia if (inertia != np.diag(moments)).any() else moments).tolist()
    return entry
