"""The shapes of a mechanism's links: spheres and capsules."""

import copy
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from jaxkin.building.values import Numbers, concrete, namespace, stack
from jaxkin.errors import JaxkinError, aligned, index_of, listing
from jaxkin.model.mechanism import Mechanism
from jaxkin.proximity.enclosing import Mesh, enclose, mesh_of
from jaxkin.proximity.scene import Pairs, pairs_of
from jaxkin.proximity.skeleton import skeleton
from jaxkin.proximity.solids import Box, Capsule, Cylinder, Sphere, sizes
from jaxkin.runtime.binding.host import is_traced

Solids = Any
"""A `Sphere`, `Capsule`, `Box`, `Cylinder` or `trimesh.Trimesh`, or a list of them."""

MAX_SHAPES = 4
TOLERANCE = 0.01
_SLENDERNESS = 40
"""A mechanism's length scale over its skeleton's default radius."""


class Link(NamedTuple):
    """Shapes that move together and have one name. Its spheres come first, and then its capsules.

    Attributes:
        frame: the one that carries them. Without one, the link is the rod of the distance closure
            that has its name: one capsule, each of whose ends is at an attachment.
    """

    name: str
    frame: str | None
    spheres: int
    capsules: int


class _Fitted(NamedTuple):
    """One link, with its rows of the arrays of `Shapes`."""

    link: Link
    ends: list[Numbers]
    radii: list[Numbers]
    excess: float = 0.0


class Shapes(eqx.Module):
    """The spheres and capsules that stand for a mechanism's links. It is a pytree, so distances
    and plans have gradients by the spheres, capsules and rods that it was given.

    Args:
        solids: by frame, a solid or a list of solids, placed in that frame. Spheres and capsules
            are kept. Boxes, cylinders and meshes (`trimesh.Trimesh`) are enclosed by them.
        rods: by the name of a distance closure, the radius of its rod.
        skip: pairs of links whose distance does not count. That of joined links never does.
        max_shapes: how many shapes may enclose one link's boxes, cylinders and meshes.
        tolerance: no further one is spent on a link whose shapes stand out by at most this length.

    Attributes:
        frames: all of the mechanism's.
        ends: of each shape's axis, in its link's frame. A sphere has its centre twice.
        excess: how far each link's shapes stand out from the solids that they enclose, as
            estimated from samples of both surfaces.
    """

    links: tuple[Link, ...] = eqx.field(static=True)
    skip: Pairs = eqx.field(static=True)
    frames: tuple[str, ...] = eqx.field(static=True)
    ends: Float[Array, "shapes 2 3"]
    radii: Float[Array, " shapes"]
    excess: Float[Array, " links"]

    def __init__(
        self,
        mechanism: Mechanism,
        solids: Mapping[str, Solids],
        *,
        rods: Mapping[str, Numbers] | None = None,
        skip: Iterable[Iterable[str]] = (),
        max_shapes: int = MAX_SHAPES,
        tolerance: float = TOLERANCE,
    ) -> None:
        rods = {} if rods is None else rods
        if not isinstance(mechanism, Mechanism) or not isinstance(solids, Mapping):
            raise JaxkinError("Shapes takes a mechanism and solids by frame: {'tool': Sphere(0.1)}")
        if not isinstance(rods, Mapping):
            raise JaxkinError("rods gives a radius by the name of a distance closure")
        self.frames, self.skip = mechanism.frames, pairs_of(skip)
        closures = [own.name for own in mechanism.topology.closures if own.kind == "distance"]
        for frame in solids:
            index_of(frame, self.frames, "frame")
        for name in rods:
            index_of(name, closures, "distance closure")
            if name in solids:
                raise JaxkinError(f"{name!r} names both a frame and a rod: rename the closure")
        for name in sorted(set().union(*self.skip)):
            index_of(name, [*self.frames, *closures], "link to skip")
        fitted = [_fitted(name, name, own, max_shapes, tolerance) for name, own in solids.items()]
        for name, radius in rods.items():
            radii = [sizes(radius, f"the radius of the rod {name!r}")]
            fitted.append(_Fitted(Link(name, None, 0, 1), [np.zeros((2, 3))], radii))
        self.links = tuple(own.link for own in fitted)
        self.ends = stack([ends for own in fitted for ends in own.ends], 2, 3)
        self.radii = stack([radius for own in fitted for radius in own.radii])
        self.excess = stack([own.excess for own in fitted])

    @staticmethod
    def skeleton(mechanism: Mechanism, radius: Numbers = None) -> "Shapes":
        """A stick figure, for a mechanism without shapes of its own, as those of the catalogue.

        Each moving body that has a frame gets capsules between its joints, closures and frames.
        Each distance closure gets a rod. Links that meet in a point in the reference are skipped.

        Args:
            radius: of every capsule. By default, a fortieth of the mechanism's length scale.
        """
        if not isinstance(mechanism, Mechanism) or concrete(mechanism) is None:
            raise JaxkinError("a skeleton is made from a mechanism, outside jit and vmap")
        radius = mechanism.length_scale / _SLENDERNESS if radius is None else radius
        solids, rods, skip = skeleton(mechanism, sizes(radius, "radius"))
        return Shapes(mechanism, solids, rods=rods, skip=skip)

    def carrying(
        self,
        frame: str,
        solids: Solids,
        *,
        name: str = "part",
        touching: Sequence[str] = (),
        max_shapes: int = MAX_SHAPES,
        tolerance: float = TOLERANCE,
    ) -> "Shapes":
        """These shapes and one more link: a part, or a tool, that is fixed in a frame.

        Args:
            touching: the links that may touch it, as the fingers that hold it.
        """
        index_of(frame, self.frames, "frame")
        taken = list(dict.fromkeys([*self.frames, *(link.name for link in self.links)]))
        if not isinstance(name, str) or name in taken:
            raise JaxkinError(f"a carried part needs a `name` that no link has, not {name!r}")
        touching = [touching] if isinstance(touching, str) else list(touching)
        for link in touching:
            index_of(link, taken, "touching link")
        part = _fitted(name, frame, solids, max_shapes, tolerance)
        join, shapes = namespace(self, part.ends, part.radii).concatenate, copy.copy(self)
        # The fields are frozen, and `equinox.tree_at` cannot replace static ones.
        vars(shapes).update(
            links=(*self.links, part.link),
            skip=self.skip | pairs_of((name, link) for link in touching),
            ends=join([self.ends, stack(part.ends, 2, 3)]),
            radii=join([self.radii, stack(part.radii)]),
            excess=join([self.excess, stack([part.excess])]),
        )
        return shapes

    def report(self) -> str:
        """A table of each link's shapes, and of how far they stand out from what they enclose."""
        rows = [
            (link.name, str(link.spheres), str(link.capsules), f"{1000 * excess:.1f} mm")
            for link, excess in zip(self.links, np.asarray(self.excess), strict=True)
        ]
        return aligned([("link", "spheres", "capsules", "adds up to"), *rows])

    def __repr__(self) -> str:
        spheres = sum(link.spheres for link in self.links)
        capsules = sum(link.capsules for link in self.links)
        names = listing([link.name for link in self.links], 8)
        return (
            f"Shapes of {len(self.links)} links ({spheres} spheres, {capsules} capsules): {names}"
        )


def _fitted(name: str, frame: str, given: Solids, max_shapes: int, tolerance: float) -> _Fitted:
    if not isinstance(max_shapes, int | np.integer) or max_shapes < 1:
        raise JaxkinError(f"max_shapes must be a whole number from 1 up, not {max_shapes!r}")
    tolerance = float(sizes(tolerance, "tolerance"))
    solids = list(given) if isinstance(given, list | tuple) else [given]
    if not solids:
        raise JaxkinError(f"the link {name!r} has an empty list of solids")
    meshes = [_mesh(own, name) for own in solids if not isinstance(own, Sphere | Capsule)]
    around, excess = enclose(meshes, max_shapes, tolerance) if meshes else ([], 0.0)
    spheres = [own for own in solids + around if isinstance(own, Sphere)]
    capsules = [own for own in solids + around if isinstance(own, Capsule)]
    ends = [[own.at.position] * 2 for own in spheres]
    ends += [[own.at.apply([0, 0, z * own.length]) for z in (-0.5, 0.5)] for own in capsules]
    radii = [own.radius for own in spheres] + [own.radius for own in capsules]
    return _Fitted(Link(name, frame, len(spheres), len(capsules)), ends, radii, excess)


def _mesh(solid: Any, name: str) -> Mesh:
    what = f"a {type(solid).__name__} on the link {name!r}"
    if is_traced(solid):
        raise JaxkinError(
            f"{what} cannot be enclosed under jit, vmap or grad. Make the Shapes outside, or use "
            "spheres and capsules"
        )
    if isinstance(solid, Box | Cylinder):
        return mesh_of(solid)
    if not hasattr(solid, "triangles"):
        raise JaxkinError(f"{what} is not a Sphere, Capsule, Box, Cylinder or trimesh.Trimesh")
    triangles = np.asarray(solid.triangles, float)
    if triangles.shape[1:] != (3, 3) or not len(triangles) or not np.isfinite(triangles).all():
        raise JaxkinError(f"{what} has no triangles, or a vertex that is not finite")
    return Mesh(triangles)
