"""Which links and obstacles are measured against each other, as arrays for the kernels."""

import dataclasses
import functools
import itertools
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from jaxkin.building.values import stack
from jaxkin.errors import JaxkinError, index_of
from jaxkin.model.mechanism import Mechanism
from jaxkin.model.topology import WORLD, Topology
from jaxkin.proximity.scene import Pairs, Scene
from jaxkin.proximity.shapes import Link, Shapes
from jaxkin.proximity.solids import ENDLESS, Sphere


@dataclasses.dataclass(frozen=True)
class Names:
    """Those of the obstacles. They are no part of what keys a compiled program."""

    names: tuple[str, ...] = dataclasses.field(default=(), compare=False)


class Pairing(eqx.Module):
    """Each shape against each obstacle, and then the shapes of some pairs of links.

    Attributes:
        obstacles: the position, the quaternion and the outline of each solid.
        ignored: a length that is added to a link's distances from a solid: zero, or endless.
    """

    links: tuple[Link, ...] = eqx.field(static=True)
    pairs: tuple[tuple[int, int], ...] = eqx.field(static=True)
    names: Names = eqx.field(static=True)
    ends: Float[Array, "shapes 2 3"]
    radii: Float[Array, " shapes"]
    obstacles: Float[Array, "solids 13"]
    ignored: Float[Array, "links solids"]

    @staticmethod
    def of(mechanism: Mechanism, shapes: Shapes, scene: Scene | None) -> "Pairing":
        """There is room for a power of two of solids, so that similar scenes share a program."""
        if not isinstance(shapes, Shapes):
            raise JaxkinError(f"shapes must be Shapes, not {type(shapes).__name__}")
        if not isinstance(scene := Scene({}) if scene is None else scene, Scene):
            raise JaxkinError(f"scene must be a Scene or None, not {type(scene).__name__}")
        links, skip = shapes.links, shapes.skip | scene.skip
        pairs = link_pairs(mechanism.topology, links, skip)
        named = [(name, x) for name, own in sorted(scene.obstacles.items()) for x in own]
        spare = (1 << (len(named) - 1).bit_length()) - len(named) if named else 0
        rows = [
            [*x.at.position, *x.at.quaternion, *x.outline()]
            for x in [solid for _, solid in named] + [Sphere(0.0)] * spare
        ]
        ignored = [
            [{link.name, name} in skip for name, _ in named] + [True] * spare for link in links
        ]
        names = Names(tuple(name for name, _ in named))
        tables = stack(rows, 13), ENDLESS * stack(ignored, len(rows))
        return Pairing(links, pairs, names, shapes.ends, shapes.radii, *tables)

    def parts(self) -> dict[str, "Pairing"]:
        """Those against the scene, and those between the links, as far as there are any."""
        none: Any = {"obstacles": self.obstacles[:0], "ignored": self.ignored[:, :0]}
        parts = {
            "scene": dataclasses.replace(self, pairs=()),
            "links": dataclasses.replace(self, **none),
        }
        return {name: part for name, part in parts.items() if part.table.size}

    @property
    def table(self) -> np.ndarray:
        """For each distance: a shape, and another shape or else the complement ~i of a solid."""
        return _table(self.links, self.pairs, len(self.obstacles))

    def named(self, index: int) -> tuple[str, str]:
        """The two things whose distance has this index."""
        (first, second), owners = self.table[index], owners_of(self.links)
        other = self.names.names[~second] if second < 0 else self.links[owners[second]].name
        return self.links[owners[first]].name, other


def owners_of(links: tuple[Link, ...]) -> np.ndarray:
    """The link of each shape."""
    return np.repeat(np.arange(len(links)), [link.spheres + link.capsules for link in links])


@functools.lru_cache(64)
def _table(links: tuple[Link, ...], pairs: tuple[tuple[int, int], ...], solids: int) -> np.ndarray:
    own = [np.flatnonzero(owners_of(links) == link) for link in range(len(links))]
    groups = [(shapes, ~np.arange(solids)) for shapes in own] + [(own[a], own[b]) for a, b in pairs]
    rows = [(a, b) for first, second in groups for b in second for a in first]
    return np.array(rows, int).reshape(-1, 2)


def rod_index(topology: Topology, link: Link) -> int:
    """The closure of a link that has no frame."""
    names = [closure.name for closure in topology.closures]
    return index_of(link.name, names, "closure")


def end_joints(topology: Topology, link: Link) -> tuple[int, int]:
    """The joints whose bodies carry the two ends of a link's shapes. Only a rod's differ."""
    if link.frame is None:
        return topology.closures[rod_index(topology, link)].joints
    joint = topology.frame_joints[index_of(link.frame, topology.frames, "frame")]
    return joint, joint


@functools.lru_cache(64)
def link_pairs(
    topology: Topology, links: tuple[Link, ...], skip: Pairs
) -> tuple[tuple[int, int], ...]:
    """The pairs of links that count: all but those to `skip`, and those that are joined.

    Links are joined if they are one body, or have a joint or a closure between them. A body without
    shapes that joins just two others, as the cross of a universal joint, counts as part of a joint.
    A carried part is joined to the body that carries it, and to nothing else.
    """
    own = [end_joints(topology, link) for link in links]
    # A rod is a body of its own, under its name.
    bodies: list[Any] = [
        min(x) if link.frame else link.name for x, link in zip(own, links, strict=True)
    ]
    edges: list[Any] = [(index, joint.parent) for index, joint in enumerate(topology.joints)]
    for closure in topology.closures:
        rod = closure.kind == "distance"
        edges += [(closure.name, joint) for joint in closure.joints] if rod else [closure.joints]
    joined: dict[Any, set[Any]] = {body: set() for body in [*bodies, *itertools.chain(*edges)]}
    for first, second in edges:
        joined[first].add(second)
        joined[second].add(first)
    for body in range(WORLD + 1, len(topology.joints)):
        if body not in bodies and len(joined[body]) == 2:
            for first, second in itertools.permutations(joined[body]):
                joined[first] = joined[first] - {body} | {second}
    carried = [link.frame not in (None, link.name) for link in links]
    return tuple(
        (a, b)
        for a, b in itertools.combinations(range(len(links)), 2)
        if bodies[a] != bodies[b]
        and (carried[a] or carried[b] or bodies[a] not in joined[bodies[b]])
        and {links[a].name, links[b].name} not in skip
    )
