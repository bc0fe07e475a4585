"""What is static about the closure equations: their branches, their rows and their unknowns.

Forward and inverse kinematics differ only here. A goal adds a closure between each of its frames
and that frame's target, and makes the active coordinates that can move those frames unknown.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Literal, NamedTuple

import jax
from scipy.cluster.hierarchy import DisjointSet

from jaxkin.kinematics.closure.relations import Term, all_relations, peel, variables_of
from jaxkin.model.topology import CLOSURE_ROWS, WORLD, ClosureKind, Topology


class Goal(NamedTuple):
    """Frames whose poses, or a point of each, are given; and how many freedoms those have."""

    frames: tuple[int, ...]
    kind: Literal["point", "pose"]
    freedoms: int


class BranchJoint(NamedTuple):
    """A joint as seen from a branch's base. Branches that start alike have theirs in common.

    Attributes:
        parent: a place in `Structure.joints`, or `WORLD` for the base.
    """

    joint: int
    parent: int


class Branch(NamedTuple):
    """From the last body that a closure's two attachments have in common, to one of them.

    Attributes:
        path: places in `Structure.joints`.
        attachment: the closure and its side, or None for a frame of the goal.
    """

    path: tuple[int, ...]
    attachment: tuple[int, int] | None

    @property
    def tip(self) -> int:
        return self.path[-1] if self.path else WORLD


class Loop(NamedTuple):
    """Two branches that end alike, Eq. (6.6), or the one that ends at a target.

    Attributes:
        rows: the first branch's position less the second's, and then their orientations'. A
            distance closure has one, for how far apart they are beyond its distance.
    """

    kind: ClosureKind
    branches: tuple[Branch, ...]
    rows: range


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, eq=False)
class Structure:
    """The rows are the goal's, the loops' and then the relations'.

    Attributes:
        followers: relations that are evaluated once all else is known.
        unknown, driven: the coordinates in the equations that are solved for, and that are given.
        redundancy: how many freedoms a goal leaves.
    """

    topology: Topology
    goal: Goal | None
    joints: list[BranchJoint]
    loops: list[Loop]
    relations: list[list[Term]]
    followers: list[list[Term]]
    rows: int
    unknown: list[int]
    driven: list[int]
    redundancy: int

    @property
    def involved(self) -> list[int]:
        return self.unknown + self.driven

    @property
    def has_spare_rows(self) -> bool:
        return self.rows > len(self.unknown) - self.redundancy


class _Chain(NamedTuple):
    joints: tuple[int, ...]
    attachment: tuple[int, int] | None


_Groups = list[tuple[ClosureKind, list[list[_Chain]]]]
"""Closures of one kind, whose rows take turns. Each is given by its chains."""


def _similar_closures(topology: Topology) -> _Groups:
    """Closures of one kind and like length, each with the chain that all share first, if any.

    This settles the order and the signs of the rows. The condition is estimated by fixed probes,
    so its digits depend on both.
    """
    groups: dict[tuple[ClosureKind, int], list[list[_Chain]]] = {}
    for index, closure in enumerate(topology.closures):
        pair = [_Chain(own, (index, side)) for side, own in enumerate(topology.branches(closure))]
        pair.sort(key=lambda chain: (-len(chain.joints), chain.joints))
        if pair[0].joints:
            size = max(1, len(pair[0].joints).bit_length() // 2)
            groups.setdefault((closure.kind, size), []).append(pair)
    for pairs in groups.values():
        chains = [chain.joints for pair in pairs for chain in pair]
        shared = max(chains, key=chains.count)
        if all(shared in (first.joints, second.joints) for first, second in pairs):
            for pair in pairs:
                pair.sort(key=lambda chain: chain.joints != shared)
    return [(kind, pairs) for (kind, _), pairs in groups.items()]


def _loops(groups: _Groups) -> tuple[list[BranchJoint], list[Loop]]:
    places: dict[BranchJoint, int] = {}

    def branch(chain: _Chain) -> Branch:
        path = [WORLD]
        for joint in chain.joints:
            path.append(places.setdefault(BranchJoint(joint, path[-1]), len(places)))
        return Branch(tuple(path[1:]), chain.attachment)

    loops, start = [], 0
    for kind, members in groups:
        stop = start + CLOSURE_ROWS[kind] * len(members)
        for place, chains in enumerate(members, start):
            loops.append(Loop(kind, tuple(map(branch, chains)), range(place, stop, len(members))))
        start = stop
    return list(places), loops


def _linked_to_first(ties: Sequence[Sequence[int]], count: int) -> set[int]:
    """The coordinates that share equations, at any remove, with those of the first `count`."""
    linked = DisjointSet([coordinate for tie in ties for coordinate in tie])
    for tie in ties:
        for coordinate in tie:
            linked.merge(tie[0], coordinate)
    return set().union(*(linked.subset(tie[0]) for tie in ties[:count]))


@functools.lru_cache(maxsize=128)
def structure_of(topology: Topology, goal: Goal | None = None) -> Structure:
    groups = _similar_closures(topology)
    if goal:
        paths = [topology.path(topology.frame_joints[frame]) for frame in goal.frames]
        groups[:0] = [(goal.kind, [[_Chain(path, None)]]) for path in paths]
    joints, loops = _loops(groups)
    ties = [
        [
            coordinate
            for branch in loop.branches
            for place in branch.path
            for coordinate in topology.joints[joints[place].joint].coordinates
        ]
        for loop in loops
    ]
    active = set(topology.active)
    free = set(range(len(topology.coordinates))).difference(active, *ties)
    relations, followers = peel(list(filter(variables_of, all_relations(topology))), free)
    ties += map(variables_of, relations)
    involved = set().union(*ties)
    freed = active & _linked_to_first(ties, len(goal.frames)) if goal else set()
    unknown = (involved - active) | freed
    return Structure(
        topology,
        goal,
        joints,
        loops,
        relations,
        followers,
        rows=sum(len(loop.rows) for loop in loops) + len(relations),
        unknown=sorted(unknown),
        driven=sorted(involved - unknown),
        redundancy=max(0, len(freed) - goal.freedoms) if goal else 0,
    )


@functools.lru_cache(maxsize=128)
def whole_structure(topology: Topology) -> Structure:
    """The rows as users see them: in the model's order and the world's axes, with no followers."""
    groups: _Groups = []
    for index, closure in enumerate(topology.closures):
        ends = enumerate(closure.joints)
        chains = [_Chain(topology.path(joint), (index, side)) for side, joint in ends]
        groups.append((closure.kind, [chains]))
    joints, loops = _loops(groups)
    relations = list(filter(variables_of, all_relations(topology)))
    return Structure(
        topology,
        None,
        joints,
        loops,
        relations,
        followers=[],
        rows=sum(len(loop.rows) for loop in loops) + len(relations),
        unknown=sorted(set(range(len(topology.coordinates))).difference(topology.active)),
        driven=list(topology.active),
        redundancy=0,
    )
