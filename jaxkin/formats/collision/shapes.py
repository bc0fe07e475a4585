"""The shapes of a mechanism's links, from its model file."""

from jaxkin.formats import safe_xml
from jaxkin.formats.files import PathLike
from jaxkin.formats.urdf_joint import placement
from jaxkin.model.mechanism import Mechanism
from jaxkin.proximity.shapes import Shapes
from jaxkin.proximity.solids import Sphere


def load_shapes(mechanism: Mechanism, path: PathLike, *, srdf: PathLike | None = None) -> Shapes:
    """Read the spheres of a URDF, and the pairs that an SRDF skips."""
    solids = {
        link.attribute("name"): [
            Sphere(
                own.child("geometry").child("sphere").number("radius", 0.0),
                placement(own.optional("origin")),
            )
            for own in link.all("collision")
        ]
        for link in safe_xml.load(path).all("link")
        if link.all("collision")
    }
    pairs = safe_xml.load(srdf).all("disable_collisions") if srdf else []
    skip = [(pair.attribute("link1"), pair.attribute("link2")) for pair in pairs]
    return Shapes(mechanism, solids, skip=skip)
