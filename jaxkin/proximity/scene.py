"""The obstacles around a mechanism."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import equinox as eqx

from jaxkin.building.placement import Placement
from jaxkin.building.values import Numbers
from jaxkin.errors import JaxkinError, index_of, listing
from jaxkin.proximity.solids import Solid

Pairs = frozenset[frozenset[str]]


def pairs_of(given: Iterable[Iterable[str]], what: str = "skip") -> Pairs:
    """Pairs of names, in which the order does not count."""
    pairs = [own if isinstance(own, str) else tuple(own) for own in given]
    for pair in pairs:
        if isinstance(pair, str) or len(pair) != 2 or not all(isinstance(x, str) for x in pair):
            raise JaxkinError(f"{what} lists pairs of names, as [('base', 'table')], not {pair!r}")
    return frozenset(map(frozenset, pairs))


def solids_of(given: Any, name: str) -> tuple[Solid, ...]:
    """One solid or several, as a tuple."""
    solids = tuple(given) if isinstance(given, list | tuple) else (given,)
    if not isinstance(name, str) or not solids or not all(isinstance(x, Solid) for x in solids):
        raise JaxkinError(
            f"{name!r} must name a Box, Cylinder, Sphere, Capsule or HalfSpace, or a list of them"
        )
    return solids


class Scene(eqx.Module):
    """Obstacles that stand still, in the mechanism's world. It is a pytree of their sizes and
    placements, so new ones compile nothing, and distances and plans have gradients by them.

    Args:
        obstacles: by name, a solid or a list of solids.
        skip: pairs of names whose distance does not count: a link and an obstacle, as a base and
            the table that it stands on; or two links.
    """

    obstacles: dict[str, tuple[Solid, ...]]
    skip: Pairs = eqx.field(static=True)

    def __init__(
        self,
        obstacles: Mapping[str, Solid | Sequence[Solid]],
        *,
        skip: Iterable[Iterable[str]] = (),
    ) -> None:
        if not isinstance(obstacles, Mapping):
            raise JaxkinError("a Scene takes obstacles by name, as {'floor': HalfSpace()}")
        self.obstacles = {name: solids_of(own, name) for name, own in obstacles.items()}
        self.skip = pairs_of(skip)

    def __repr__(self) -> str:
        return f"Scene of {len(self.obstacles)} obstacles: {listing(sorted(self.obstacles), 8)}"

    def moved(self, name: str, by: Numbers) -> "Scene":
        """The scene with an obstacle shifted `by` a vector, or displaced by a `Placement`, which
        turns it about the world's origin."""
        index_of(name, sorted(self.obstacles), "obstacle")
        shift = by if isinstance(by, Placement) else Placement(by)
        solids = [eqx.tree_at(lambda x: x.at, own, shift @ own.at) for own in self.obstacles[name]]
        return Scene({**self.obstacles, name: solids}, skip=self.skip)
