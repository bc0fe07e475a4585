"""Idle freedoms: a link, or a run of links, that moves between two joints and moves nothing else.

Such a run lies in a chain of links that have two connections each. Its two ends are single
joints, point closures, or three hinges that meet in a point and so make a ball.

A rule fixes each freedom: w · (x - reference) = 0 on the coordinates x of the joint at one end,
where w is the direction in which the spin changes them at the reference. A spin is not idle if it
has a motor or an active coordinate, or if it is the loop's only motion, as for a door on two balls.
"""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.cluster.hierarchy import DisjointSet

from jaxkin.building import rotations
from jaxkin.building.equations import GAP_TOLERANCE, ClosureSystem, null_space, spectrum
from jaxkin.model.topology import WORLD

_LONGEST_RUN = 8


class Spin(NamedTuple):
    """Idle freedoms of one run of links.

    Attributes:
        moving: the coordinates that they change, among which rules hold `ruled`.
        neighbours: the joints that carry the bodies on either side, which stay still.
    """

    moving: tuple[int, ...]
    ruled: tuple[int, ...]
    neighbours: tuple[int, int]
    freedoms: int


class _Edge(NamedTuple):
    bodies: tuple[int, int]
    kind: str
    coordinates: tuple[int, ...]


class _Pose:
    """A closed pose's Jacobian, to which rules are added as rows."""

    def __init__(self, system: ClosureSystem, values: np.ndarray) -> None:
        self.system, self.matrix = system, system.jacobian(values)
        self.bodies = system.tree.bodies(values)
        self.screws = system.tree.screws(values, self.bodies)

    def conditions(self, spin: Spin) -> np.ndarray:
        """The matrix whose null space holds the spin's rates of its moving coordinates."""
        system, moving = self.system, list(spin.moving)
        rows = [self.matrix[self.matrix[:, moving].any(axis=1)][:, moving]]
        angular, linear = np.split(self.screws[moving].T * system.units[moving], 2)
        for joint in spin.neighbours:
            path = [system.tree.place(above) for above in system.mechanism.topology.path(joint)]
            carries = np.isin(system.tree.owners[moving], path)
            origin = rotations.skew(self.bodies[system.tree.place(joint), :3, 3])
            rows += [angular * carries, (linear - origin @ angular) * carries / system.length]
        return np.vstack(rows)

    def hold(self, spin: Spin) -> None:
        """Add a rule for each of the spin's freedoms: its own direction, at one end of the run."""
        motions = np.zeros((self.system.size, spin.freedoms))
        motions[list(spin.moving)] = null_space(self.conditions(spin), spin.freedoms)
        rows = np.zeros_like(motions.T)
        rows[:, spin.ruled] = np.linalg.qr(motions[list(spin.ruled)])[0].T
        largest = np.take_along_axis(rows, np.abs(rows).argmax(axis=1)[:, None], axis=1)
        self.matrix = np.vstack([self.matrix, rows * np.sign(largest)])


def find_spins(
    system: ClosureSystem, samples: Sequence[np.ndarray], driven: np.ndarray
) -> list[Spin]:
    """The idle freedoms that all the closed `samples` have, and that move nothing `driven`."""
    if not system.closures:
        return []
    poses = [_Pose(system, values) for values in samples]
    spins = []
    for spin in sorted(_candidates(poses[0], driven), key=lambda spin: len(spin.moving)):
        for pose in poses:
            if spin.freedoms:
                free = int((spectrum(pose.conditions(spin)) < system.tolerance).sum())
                spin = spin._replace(freedoms=min(spin.freedoms, free))
        if spin.freedoms:
            spins.append(spin)
            for pose in poses:
                pose.hold(spin)
    return spins


def with_rules(system: ClosureSystem, values: np.ndarray, spins: Sequence[Spin]) -> np.ndarray:
    """The Jacobian, with one more row for each idle freedom."""
    if not spins:
        return system.jacobian(values)
    pose = _Pose(system, values)
    for spin in spins:
        pose.hold(spin)
    return pose.matrix


def floating_joints(system: ClosureSystem) -> dict[int, tuple[int, ...]]:
    """The places in the system's tree of each three slides and a ball in a row, by the ball's."""
    joints = system.mechanism.topology.joints
    found = {}
    for place, index in enumerate(system.joints):
        run = [place]
        while joints[index].kind == "spherical" and len(run) < 4:
            above = system.tree.parents[run[-1]]
            if above == WORLD or joints[system.joints[above]].kind != "prismatic":
                break
            run.append(above)
        if len(run) == 4:
            found[place] = tuple(reversed(run))
    return found


def _candidates(pose: _Pose, driven: np.ndarray) -> Iterator[Spin]:
    """Each short run of links, with the most freedoms that it could have."""
    system = pose.system
    chains, floating = _chains(system)

    def meet(edges: Sequence[_Edge]) -> bool:
        """Whether the edges are hinges whose axes pass through one point."""
        if any(edge.kind != "revolute" for edge in edges):
            return False
        return axes_meet(pose.screws[[edge.coordinates[0] for edge in edges]], system.length)

    def loose(coordinates: Sequence[int]) -> tuple[int, ...]:
        return tuple(sorted(index for index in coordinates if not driven[index]))

    for edges, bodies in chains:
        ends = [(place, place + 1) for place in range(len(edges))]
        ends += [(n, n + 3) for n in range(len(edges) - 2) if meet(edges[n : n + 3])]
        for (first, inner), (outer, last) in itertools.product(ends, ends):
            if not 0 <= outer - inner < _LONGEST_RUN:
                continue
            sides = [edges[first:inner], edges[outer:last]]
            is_rigid = all(edge.kind != "point" for edge in edges[inner:outer])
            is_spherical_linkage = len(sides[0] + sides[1]) > 3 and meet(sides[0] + sides[1])
            groups = [loose(sum((edge.coordinates for edge in side), ())) for side in sides]
            carried = [floating[body] for body in bodies[first + 1 : last] if body in floating]
            options = [group for group in groups + [loose(free[3:]) for free in carried] if group]
            if options and is_rigid and not is_spherical_linkage:
                # One coordinate held still is the best rule, and a true ball's is the next best.
                ruled = min(options, key=lambda g: (len(g), system.kinds[g[0]] != "spherical", g))
                moving = loose(sum(groups + carried, ()))
                yield Spin(moving, ruled, (bodies[first], bodies[last]), len(ruled))


def axes_meet(lines: np.ndarray, length: float) -> bool:
    """Whether lines, each a direction and its moment, pass through one point."""
    angular, linear = np.split(lines, 2, axis=1)
    matrix, moments = -rotations.skew(angular).reshape(-1, 3), linear.ravel()
    centre = np.linalg.lstsq(matrix, moments, rcond=1e-3)[0]
    return bool(np.abs(matrix @ centre - moments).max() < GAP_TOLERANCE * length)


def _chains(
    system: ClosureSystem,
) -> tuple[list[tuple[list[_Edge], list[int]]], dict[int, tuple[int, ...]]]:
    """The runs of edges through bodies with two connections, and the bodies on free joints."""
    topology = system.mechanism.topology
    welded = DisjointSet([WORLD, *range(len(topology.joints))])
    for closure in topology.closures:
        if closure.kind == "pose":
            welded.merge(*closure.joints)

    def coordinates(*places: int) -> tuple[int, ...]:
        return tuple(np.flatnonzero(np.isin(system.tree.owners, places)).tolist())

    # A free joint connects nothing: its body is held by closures alone.
    free = floating_joints(system)
    floating = {welded[system.joints[ball]]: coordinates(*run) for ball, run in free.items()}
    skipped = {place for run in free.values() for place in run}
    edges = []
    for place, index in enumerate(system.joints):
        joint = topology.joints[index]
        if place not in skipped:
            bodies = (welded[joint.parent], welded[index])
            edges.append(_Edge(bodies, joint.kind, coordinates(place)))
    for closure in system.closures:
        if closure.kind == "point":
            first, second = closure.joints
            edges.append(_Edge((welded[first], welded[second]), "point", ()))

    touching: dict[int, list[int]] = {}
    for number, edge in enumerate(edges):
        for body in edge.bodies:
            touching.setdefault(body, []).append(number)
    inside = set(system.joints)
    stops = {welded[WORLD]} | {body for body, found in touching.items() if len(found) != 2}
    for index, joint in enumerate(topology.joints):
        if index not in inside:
            stops.update((welded[index], welded[joint.parent]))
    for closure in topology.closures:
        if closure.kind == "distance" or closure not in system.closures:
            stops.update(welded[joint] for joint in closure.joints)

    chains, seen = [], set()
    for origin in sorted(touching, key=lambda body: body not in stops):
        for number in touching[origin]:
            run, passed = [], [origin]
            while number not in seen:
                seen.add(number)
                run.append(edges[number])
                here, there = edges[number].bodies
                passed.append(there if here == passed[-1] else here)
                if passed[-1] not in stops:
                    number = sum(touching[passed[-1]]) - number
            if len(run) > 1:
                chains.append((run, passed))
    return chains, floating
