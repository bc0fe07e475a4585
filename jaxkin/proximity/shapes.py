"""The shapes of a mechanism's links: spheres and capsules."""

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from jaxkin.building.values import Numbers, stack
from jaxkin.errors import index_of
from jaxkin.model.mechanism import Mechanism
from jaxkin.proximity.scene import Pairs, pairs_of, solids_of
from jaxkin.proximity.solids import Capsule, Solid, Sphere, sizes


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


class Shapes(eqx.Module):
    """The spheres and capsules that stand for a mechanism's links.

    Attributes:
        ends: of each shape's axis, in its link's frame. A sphere has its centre twice.
    """

    links: tuple[Link, ...] = eqx.field(static=True)
    skip: Pairs = eqx.field(static=True)
    ends: Float[Array, "shapes 2 3"]
    radii: Float[Array, " shapes"]

    def __init__(
        self,
        mechanism: Mechanism,
        solids: Mapping[str, Solid | Sequence[Solid]],
        *,
        rods: Mapping[str, Numbers] | None = None,
        skip: Iterable[Iterable[str]] = (),
    ) -> None:
        links, ends, radii = [], [], []
        for frame, given in solids.items():
            index_of(frame, mechanism.frames, "frame")
            own = solids_of(given, frame)
            spheres = [x for x in own if isinstance(x, Sphere)]
            capsules = [x for x in own if isinstance(x, Capsule)]
            assert len(spheres) + len(capsules) == len(own)
            links.append(Link(frame, frame, len(spheres), len(capsules)))
            ends += [[x.at.position] * 2 for x in spheres]
            ends += [[x.at.apply([0, 0, s * x.length / 2]) for s in (-1, 1)] for x in capsules]
            radii += [x.radius for x in (*spheres, *capsules)]
        for name, radius in (rods or {}).items():
            links.append(Link(name, None, 0, 1))
            ends.append(np.zeros((2, 3)))
            radii.append(sizes(radius, f"the radius of the rod {name!r}"))
        self.links, self.skip = tuple(links), pairs_of(skip)
        self.ends, self.radii = stack(ends, 2, 3), stack(radii)
