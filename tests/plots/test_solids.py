import numpy as np
import pytest
from logs.log_samples import POSITIONS, arm

import jaxkin as jk
from jaxkin.collision import Box, Capsule, Cylinder, HalfSpace, Shapes, Sphere
from jaxkin.plots.solids import link_surfaces, obstacle_surface

AT = jk.Placement((1, 2, 3), rpy=(0.3, -0.5, 1))


@pytest.mark.parametrize(
    ("solid", "volume"),
    [
        (Box((1, 2, 3), AT), 6),
        (Sphere(1, AT), 4 / 3 * np.pi),
        (Cylinder(1, 3, AT), 3 * np.pi),
        (Capsule(1, 3, AT), (3 + 4 / 3) * np.pi),
    ],
)
def test_an_obstacles_surface_encloses_its_volume(solid, volume):
    vertices, triangles, _ = obstacle_surface(solid, np.zeros(3), 1.0)
    assert np.linalg.det(vertices[triangles]).sum() / 6 == pytest.approx(volume, rel=0.02)
    np.testing.assert_allclose(vertices.mean(axis=0), AT.position, atol=1e-12)


def test_a_half_space_is_drawn_near_the_mechanism():
    vertices, *_ = obstacle_surface(HalfSpace((0, 0, -1), (90, 90, 2)), np.array([1.0, 0, 0]), 4.0)
    np.testing.assert_allclose([vertices.min(0), vertices.max(0)], [[-1, -2, 2], [3, 2, 2]])


def test_shapes_move_with_their_link():
    solids = [Sphere(0.03), Capsule.between((0.1, 0, 0), (0.4, 0, 0), 0.02)]
    surfaces = link_surfaces(arm(), Shapes(arm(), {"upper": solids}), POSITIONS[::50])
    sphere, capsule = np.split(surfaces["upper"].vertices, 2, axis=1)
    np.testing.assert_allclose(np.linalg.norm(sphere, axis=2), 0.03)
    local = (capsule[..., 0] + 1j * capsule[..., 1]) * np.exp(-1j * POSITIONS[::50, :1])
    np.testing.assert_allclose(
        np.hypot(abs(local - local.real.clip(0.1, 0.4)), capsule[..., 2]), 0.02
    )
    np.testing.assert_allclose(np.ptp(local.real, axis=1), 0.34)
