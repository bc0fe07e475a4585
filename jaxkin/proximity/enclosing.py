"""A few capsules and spheres that enclose boxes, cylinders and meshes.

A surface is cut into pieces by planes, and each piece gets a capsule whose radius is the distance
of its farthest vertex. A capsule is convex, so it holds all of the piece's triangles, however well
its axis was chosen. It holds the inside too: all the planes through one surface are parallel to one
direction, along which a line through an inner point meets the same piece on both sides.
"""

import dataclasses
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.optimize import minimize
from scipy.spatial import ConvexHull, KDTree

from jaxkin.building.placement import Placement
from jaxkin.proximity.solids import Box, Capsule, Cylinder, Solid, Sphere

Points = Float[np.ndarray, "points 3"]
Triangles = Float[np.ndarray, "triangles 3 3"]

_CUTS = (1 / 3, 1 / 2, 2 / 3)
"""Where along a piece a cut is tried."""
_WORTHWHILE = 1.1
"""The factor by which each further shape must lessen the excess, and a capsule a sphere's size."""
_SAMPLES = 8192
"""The points of a surface from which the excess is measured."""


def _spiral(count: int) -> Points:
    """Unit vectors, spread evenly by the golden angle."""
    z, angle = 1 - (2 * np.arange(count) + 1) / count, np.pi * (3 - 5**0.5) * np.arange(count)
    return np.column_stack([*np.sqrt(1 - z**2) * [np.cos(angle), np.sin(angle)], z])


_DIRECTIONS = _spiral(128)


@dataclasses.dataclass(frozen=True, eq=False)
class Mesh:
    """A surface, and all that is inside it."""

    triangles: Triangles

    def placed(self, at: Placement, scale: Any = 1.0) -> "Mesh":
        return Mesh(self.triangles * scale @ at.rotation.T + at.position)


def hull(points: Points) -> Mesh:
    """The convex hull. Qhull's option lets the points lie in a plane or on a line."""
    return Mesh(points[ConvexHull(points, qhull_options="QJ").simplices])


def ellipsoid(radii: Any, at: Placement) -> Mesh:
    """A polyhedron around the ellipsoid."""
    inradius = -ConvexHull(_DIRECTIONS).equations[:, 3].max()
    return hull(_DIRECTIONS / inradius).placed(at, radii)


def cone(radius: float, length: float, at: Placement) -> Mesh:
    """A pyramid around the cone, whose tip is half its length above `at`."""
    return hull(np.vstack([_rim(-0.5), [0, 0, 0.5]])).placed(at, (radius, radius, length))


def _rim(z: float, sides: int = 32) -> Points:
    """The corners of a polygon around the unit circle."""
    angle = np.linspace(0, 2 * np.pi, sides, endpoint=False)
    xy = np.array([np.cos(angle), np.sin(angle)]) / np.cos(np.pi / sides)
    return np.column_stack([*xy, np.full(sides, z)])


def mesh_of(solid: Box | Cylinder) -> Mesh:
    """A box's faces, or a prism around a cylinder."""
    if isinstance(solid, Box):
        corners = np.array(list(itertools.product((-0.5, 0.5), repeat=3)))
        return hull(corners).placed(solid.at, solid.size)
    prism = hull(np.vstack([_rim(-0.5), _rim(0.5)]))
    return prism.placed(solid.at, (solid.radius, solid.radius, solid.length))


class _Piece(NamedTuple):
    """A part of a surface, and its capsule.

    Attributes:
        outline: the farthest vertex in each of many directions.
        plane: two unit vectors, which span the normals of all cuts through the surface.
    """

    triangles: Triangles
    outline: Points
    plane: Float[np.ndarray, "2 3"]
    start: Float[np.ndarray, "3"]
    end: Float[np.ndarray, "3"]
    radius: float

    @staticmethod
    def of(triangles: Triangles, plane: np.ndarray | None = None) -> "_Piece":
        vertices = triangles.reshape(-1, 3)
        outline = np.unique(vertices[[(vertices @ way).argmax() for way in _DIRECTIONS]], axis=0)
        plane = _principal_axes(outline)[:2] if plane is None else plane
        start, end = _axis(outline)
        radius = _from_segment(vertices, start, end).max()
        middle = (start + end) / 2
        ball = np.linalg.norm(vertices - middle, axis=1).max()
        # A sphere is much cheaper to measure than a capsule.
        if ball <= _WORTHWHILE * radius:
            return _Piece(triangles, outline, plane, middle, middle, ball)
        return _Piece(triangles, outline, plane, start, end, radius)

    def halves(self) -> "list[list[_Piece]]":
        """Several ways to cut it in two."""
        found = []
        for normal in _principal_axes(self.outline @ self.plane.T) @ self.plane:
            heights = self.triangles @ normal
            for share in _CUTS:
                above = heights - heights.min() - share * np.ptp(heights)
                sides = [_clipped(self.triangles, sign * above) for sign in (1, -1)]
                found.append([_Piece.of(side, self.plane) for side in sides])
        return found

    def skin(self) -> Points:
        """Points all over the capsule."""
        axis = self.end - self.start
        caps = np.where((_DIRECTIONS @ axis > 0)[:, None], self.end, self.start)
        sideways = _DIRECTIONS[:, :2] @ np.linalg.svd(axis[None])[2][1:]
        sideways /= np.linalg.norm(sideways, axis=1, keepdims=True)
        along = self.start + (_DIRECTIONS[:, 2:] + 1) / 2 * axis
        return np.vstack([caps + self.radius * _DIRECTIONS, along + self.radius * sideways])

    def solid(self) -> Solid:
        if np.array_equal(self.start, self.end):
            return Sphere(self.radius, self.start)
        return Capsule.between(self.start, self.end, self.radius)


def enclose(meshes: Sequence[Mesh], most: int, tolerance: float) -> tuple[list[Solid], float]:
    """At `most` so many shapes around some meshes, and their excess: how far they stand out.

    The piece that stands out farthest is cut in two, until the excess is within `tolerance`.
    """
    whole = np.concatenate([mesh.triangles for mesh in meshes])
    surface = KDTree(_samples(whole), compact_nodes=False, balanced_tree=False)

    def excess(piece: _Piece, among: list[_Piece]) -> float:
        # What lies in no other capsule is outside the meshes, so its distance needs no sign.
        skin = piece.skin()
        for other in among:
            if other is not piece:
                skin = skin[_from_segment(skin, other.start, other.end) >= other.radius]
        return float(surface.query(skin)[0].max(initial=0.0))

    parts = [mesh.triangles for mesh in meshes] if len(meshes) <= most else [whole]
    pieces, fits = [_Piece.of(part) for part in parts], []
    while True:
        excesses = [excess(piece, pieces) for piece in pieces]
        fits.append((max(excesses), pieces))
        if max(excesses) <= tolerance or len(pieces) == most:
            break
        worst = pieces[int(np.argmax(excesses))]
        rest = [piece for piece in pieces if piece is not worst]
        pieces = rest + min(worst.halves(), key=lambda two: max(excess(x, rest + two) for x in two))
    found, pieces = min(
        fits, key=lambda fit: (fit[0] > tolerance, fit[0] * _WORTHWHILE ** len(fit[1]))
    )
    return [piece.solid() for piece in pieces], found


def _principal_axes(points: np.ndarray) -> np.ndarray:
    """As rows, the longest first."""
    centred = points - points.mean(0)
    return np.linalg.eigh(centred.T @ centred)[1].T[::-1]


def _from_segment(points: Points, start: np.ndarray, end: np.ndarray) -> np.ndarray:
    axis, offsets = end - start, points - start
    shares = np.clip(offsets @ axis / (axis @ axis or 1.0), 0, 1)
    return np.linalg.norm(offsets - shares[:, None] * axis, axis=1)


def _axis(points: Points) -> tuple[np.ndarray, np.ndarray]:
    """That of the capsule around the points whose mean reach, radius + length / 4, is least."""
    center, size = points.mean(0), np.ptp(points, axis=0).max() or 1.0
    scaled, longest = (points - center) / size, _principal_axes(points)[0]
    start, end = (reach(scaled @ longest) * longest for reach in (np.min, np.max))
    found = minimize(
        lambda x: x[6] + np.linalg.norm(x[3:6] - x[:3]) / 4,
        np.array([*start, *end, _from_segment(scaled, start, end).max()]),
        method="SLSQP",
        constraints={"type": "ineq", "fun": lambda x: x[6] - _from_segment(scaled, x[:3], x[3:6])},
        tol=1e-4,
    ).x
    return center + size * found[:3], center + size * found[3:6]


def _clipped(triangles: Triangles, heights: Float[np.ndarray, "triangles 3"]) -> Triangles:
    """The parts of triangles that are not below a plane, from their vertices' heights above it."""
    kept = heights >= 0
    counts = kept.sum(1)
    cut = np.flatnonzero(counts % 3)
    is_tip = counts[cut] == 1
    # Vertex a is alone on its side of the plane.
    order = cut[:, None], ((kept[cut] == is_tip[:, None]).argmax(1)[:, None] + np.arange(3)) % 3
    (a, b, c), (ha, hb, hc) = triangles[order].swapaxes(0, 1), heights[order].T[..., None]
    ab, ac = a + (b - a) * ha / (ha - hb), a + (c - a) * ha / (ha - hc)
    tips, *bases = (np.stack(corners, 1) for corners in ((a, ab, ac), (ab, b, c), (ab, c, ac)))
    return np.concatenate([triangles[counts == 3], tips[is_tip], *(x[~is_tip] for x in bases)])


def _samples(triangles: Triangles) -> Points:
    """The vertices, and points spread evenly over a surface: the same ones each time."""
    random, (a, b, c) = np.random.default_rng(0), triangles.swapaxes(0, 1)
    areas = np.linalg.norm(np.cross(b - a, c - a), axis=1).cumsum()
    chosen = triangles[np.searchsorted(areas, np.linspace(0, areas[-1], _SAMPLES))]
    inside = np.einsum("nv,nvx->nx", random.dirichlet(np.ones(3), _SAMPLES), chosen)
    return np.vstack([inside, a, b, c])
