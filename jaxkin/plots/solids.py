"""The surfaces of obstacles and of the links' shapes, as triangles."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxkin.building import poses
from jaxkin.errors import index_of
from jaxkin.model.mechanism import Mechanism
from jaxkin.model.topology import WORLD
from jaxkin.proximity.pairs import owners_of, rod_index
from jaxkin.proximity.shapes import Shapes
from jaxkin.proximity.solids import Box, Capsule, HalfSpace, Solid


class Surface(NamedTuple):
    """`body` is the joint that carries it. The rods of closures are numbered after the joints."""

    vertices: Float[np.ndarray, "*moments vertices 3"]
    triangles: Int[np.ndarray, "triangles 3"]
    body: int = WORLD


def _outline(solid: Solid, around: int, upward: int) -> Surface:
    """In the solid's own frame, with so many steps to a quarter turn about z, and towards it."""
    x, y, rim, above, below, rounding = map(float, solid.outline())
    turn, rise = (np.linspace(0, np.pi / 2, steps + 1) for steps in (around, upward))
    outward = np.outer([1, 1j, -1, -1j], np.exp(1j * turn)).ravel()
    corners = np.repeat([x + 1j * y, -x + 1j * y, -x - 1j * y, x - 1j * y], len(turn))
    # Rings from the middle outwards, of which the last is a point that closes a flat end.
    rings = np.vstack([corners + np.outer(rim + rounding * np.cos(rise), outward), 0 * outward])
    heights = rounding * np.r_[np.sin(rise), 1]
    rings, heights = np.vstack([rings[::-1], rings]), np.r_[-below - heights[::-1], above + heights]
    grid = np.stack(np.broadcast_arrays(rings.real, rings.imag, heights[:, None]), axis=-1)
    vertices, index = np.unique(grid.reshape(-1, 3).round(12), axis=0, return_inverse=True)
    index = index.reshape(rings.shape)
    beside = np.roll(index, -1, axis=1)
    quads = np.stack([index[:-1], beside[:-1], beside[1:], index[1:]], axis=-1)
    triangles = quads[..., [0, 1, 2, 0, 2, 3]].reshape(-1, 3)
    return Surface(vertices, triangles[(triangles != np.roll(triangles, 1, axis=1)).all(axis=1)])


def obstacle_surface(solid: Solid, centre: np.ndarray, width: float) -> Surface:
    """Of a half-space, a square of this `width` that lies nearest to `centre`."""
    at, offset = solid.at, np.zeros(3)
    if isinstance(solid, HalfSpace):
        solid, offset = Box((width, width, 0.0)), at.inverse().apply(centre) * [1, 1, 0]
    vertices, triangles, _ = _outline(solid, 8, 8)
    return Surface((vertices + offset) @ at.rotation.T + at.position, triangles)


def link_surfaces(
    mechanism: Mechanism, shapes: Shapes, coordinates: Float[np.ndarray, "moments coordinates"]
) -> dict[str, Surface]:
    """Each link's at each moment. They are coarse, since a page holds them all."""
    placed, topology, surfaces = poses(mechanism, coordinates), mechanism.topology, {}
    vertices, triangles, _ = _outline(Capsule(1.0, 2.0), 3, 2)
    at_end = vertices[:, 2:] > 0
    outward = vertices - np.where(at_end, 1, -1) * [0, 0, 1]
    for index, link in enumerate(shapes.links):
        own = owners_of(shapes.links) == index
        if link.frame is None:
            rod = rod_index(topology, link)
            mounts, body = placed.closures[:, rod], len(topology.joints) + rod
        else:
            frame = index_of(link.frame, topology.frames, "frame")
            mounts, body = placed.frames[:, [frame] * 2], topology.frame_joints[frame]
        ends = np.insert(np.asarray(shapes.ends)[own], 3, 1, axis=-1)
        start, end = np.einsum("meab,seb->emsa", mounts[..., :3, :], ends)[..., None, :]
        # The first right singular vector is along the axis, and the others are across it.
        basis = np.linalg.svd(axis := end - start)[2][..., ::-1, :]
        basis *= np.where((basis[..., 2:, :] * axis).sum(-1, keepdims=True) < 0, -1, 1)
        radii = np.asarray(shapes.radii)[own, None, None]
        places = start + at_end * axis + radii * (outward @ basis)
        faces = triangles + len(vertices) * np.arange(own.sum())[:, None, None]
        surfaces[link.name] = Surface(
            places.reshape(len(places), -1, 3), faces.reshape(-1, 3), body
        )
    return surfaces
