"""A joint between two links, and the trees that such joints make."""

import collections
import heapq
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxkin.building.placement import ORIGIN, Placement
from jaxkin.errors import JaxkinError, listing
from jaxkin.formats.safe_xml import Element

ONE_AXIS = ("revolute", "prismatic", "helical")


class Axis(NamedTuple):
    """The arguments of one `Builder.joint`. An `axis` among the options is in the joint's frame."""

    name: str
    kind: str
    options: Mapping[str, Any] = {}


class Joint(NamedTuple):
    """Its `axes` move one after another, from parent to child. Without any it is fixed.

    Attributes:
        element: where it is written, for messages.
        on_parent, on_child: the joint's frame in each link. They coincide where it is at zero.
        is_assembled: whether they coincide in the pose that the file describes.
    """

    name: str
    element: Element
    parent: str
    child: str
    on_parent: Placement
    on_child: Placement = ORIGIN
    axes: tuple[Axis, ...] = ()
    is_assembled: bool = True

    @property
    def scalars(self) -> list[Axis]:
        """The axes that are one coordinate each, and so can be coupled or driven."""
        return [axis for axis in self.axes if axis.kind in ONE_AXIS]

    @property
    def has_ball(self) -> bool:
        return len(self.scalars) < len(self.axes)

    def reversed(self) -> "Joint":
        """The same joint seen from its child: each motion is undone, the last one first."""
        axes = tuple(
            Axis(name, kind, {**options, "axis": np.negative(options.get("axis", (0, 0, 1)))})
            for name, kind, options in self.axes[::-1]
        )
        ends = self.child, self.parent, self.on_child, self.on_parent
        return Joint(self.name, self.element, *ends, axes, self.is_assembled)


def parents_first(parents: Mapping[str, str], places: Mapping[str, str], what: str) -> list[str]:
    """The keys in their own order, but each after its parent, where that is a key too.

    A cycle is an error, which starts with its first member's place and calls the members `what`.
    """
    ordered: dict[str, None] = {}
    for name in parents:
        chain: dict[str, None] = {}
        while name in parents and name not in ordered:
            if name in chain:
                cycle = list(chain)[list(chain).index(name) :]
                raise JaxkinError(f"{places[name]}: a cycle of {what}: {listing(cycle)}")
            chain[name] = None
            name = parents[name]
        ordered.update(dict.fromkeys(reversed(chain)))
    return list(ordered)


def spanning_tree(joints: Sequence[Joint], roots: Collection[str]) -> list[list[Joint]]:
    """The joints of a tree from `roots`, facing outward and parents first; and those left over.

    Fixed joints are taken first, as they never need a closure. A ball makes the cheapest closure,
    three equations and no coordinate, so it is taken last. Short branches make short loops.
    """
    touching = collections.defaultdict(list)
    for index, joint in enumerate(joints):
        touching[joint.parent].append((index, False))
        touching[joint.child].append((index, True))
    reached, used, frontier = set(roots), dict[int, Joint](), list[tuple[Any, ...]]()

    def reach(link: str, depth: int) -> None:
        for index, is_reversed in touching[link]:
            moves, has_ball = bool(joints[index].axes), joints[index].has_ball
            heapq.heappush(frontier, (moves, has_ball, is_reversed, depth + moves, index))

    for link in roots:
        reach(link, 0)
    while frontier:
        *_, is_reversed, depth, index = heapq.heappop(frontier)
        joint = joints[index].reversed() if is_reversed else joints[index]
        if joint.child not in reached:
            reached.add(joint.child)
            used[index] = joint
            reach(joint.child, depth)
    above = {used[index].child: used[index] for index in sorted(used)}
    order = parents_first({link: joint.parent for link, joint in above.items()}, {}, "")
    return [[above[link] for link in order], [x for i, x in enumerate(joints) if i not in used]]
