"""Shapes given by hand, fitted to other solids, and drawn along a skeleton."""

import jax
import numpy as np
import pytest
import trimesh
from scipy.spatial.transform import Rotation

from jaxkin import catalog
from jaxkin.building import Builder, Placement
from jaxkin.building.tree import poses
from jaxkin.collision import Box, Capsule, Cylinder, HalfSpace, Scene, Shapes, Sphere, distance
from jaxkin.errors import JaxkinError
from jaxkin.proximity.pairs import link_pairs, owners_of

ARM = catalog.panda()
AT = Placement((0.1, -0.2, 0.3), rpy=(0.4, -0.7, 1.9))
CLOSED = [name for name, build in catalog.BUILDERS.items() if build().topology.closures]


def outside(points, ends, radii):
    """The signed distance of each point from the nearest of some capsules."""
    start, axis = np.asarray(ends[:, 0]), np.asarray(ends[:, 1] - ends[:, 0])
    offsets = points[:, None] - start
    shares = ((offsets * axis).sum(-1) / np.maximum((axis * axis).sum(-1), 1e-300)).clip(0, 1)
    return (np.linalg.norm(offsets - shares[..., None] * axis, axis=-1) - radii).min(1)


def skin(shapes):
    """Points on the surface of the union of all shapes."""
    random = np.random.default_rng(1)
    ways = Rotation.random(4000, random_state=1).apply([0, 0, 1])
    shares = random.uniform(-1, 2, (4000, 1)).clip(0, 1)
    points = []
    for (start, end), radius in zip(shapes.ends, shapes.radii, strict=True):
        axis = (end - start) / (np.linalg.norm(end - start) or 1.0)
        own = ways - (shares % 1 > 0) * (ways @ axis)[:, None] * axis
        points.append(start + shares * (end - start) + radius * trimesh.unitize(own))
    points = np.concatenate(points)
    return points[outside(points, shapes.ends, shapes.radii) > -1e-12]


@pytest.mark.parametrize(
    "size", [(0.1, 0.1, 0.1), (0.02, 0.03, 0.5), (0.3, 0.2, 0.01), (0.2, 0.1, 0), (0, 0, 0.2)]
)
def test_a_box_is_enclosed_and_its_excess_is_reported(size):
    shapes, half = Shapes(ARM, {"tool": Box(size, AT)}), np.array(size) / 2
    inside = np.random.default_rng(0).uniform(-1.5, 1.5, (5000, 3)).clip(-1, 1) * half
    assert outside(inside @ AT.rotation.T + AT.position, shapes.ends, shapes.radii).max() < 1e-12
    assert len(shapes.radii) <= 4
    local = (skin(shapes) - AT.position) @ AT.rotation
    farthest = np.linalg.norm(np.maximum(abs(local) - half, 0), axis=1).max()
    # The excess is measured to samples of the surface, which are a few millimetres apart.
    assert shapes.excess[0] == pytest.approx(farthest, abs=2e-3)
    assert f"{1000 * shapes.excess[0]:.1f} mm" in shapes.report()
    # No worse than the capsule along the longest edge.
    assert farthest <= np.linalg.norm(np.sort(half)[:2]) + 1e-4


@pytest.mark.parametrize("radius, length", [(0.02, 0.4), (0.1, 0.02)])
def test_a_cylinder_is_enclosed(radius, length):
    shapes = Shapes(ARM, {"tool": Cylinder(radius, length, AT)})
    out, angle, z = np.random.default_rng(0).uniform((0, 0, -1), (2, 7, 1), (5000, 3)).T
    across = radius * out.clip(0, 1) * [np.cos(angle), np.sin(angle)]
    points = np.column_stack([*across, length * z.clip(-0.5, 0.5)]) @ AT.rotation.T + AT.position
    assert outside(points, shapes.ends, shapes.radii).max() < 1e-12
    assert shapes.excess[0] < 0.7 * radius


def test_a_ring_is_enclosed_with_its_inside_and_keeps_its_hole():
    ring = trimesh.creation.torus(0.2, 0.02, major_sections=24, minor_sections=8)
    shapes = Shapes(ARM, {"tool": ring}, max_shapes=6)
    surface = trimesh.sample.sample_surface(ring, 5000, seed=0)[0]
    core = 0.2 * trimesh.unitize(surface * [1, 1, 0])
    assert outside(np.vstack([surface, core]), shapes.ends, shapes.radii).max() < 1e-12
    assert outside(np.zeros((1, 3)), shapes.ends, shapes.radii) > 0.05
    assert len(Shapes(ARM, {"tool": ring}, tolerance=1.0).radii) == 1


def test_spheres_and_capsules_are_kept_and_have_gradients():
    floor, ready = Scene({"floor": HalfSpace()}), np.asarray(ARM.reference)

    def height(radius, length):
        shapes = Shapes(ARM, {"link1": Box((0.02, 0.02, 0.02))})
        return distance(ARM, ready, shapes.carrying("tool", Capsule(radius, length)), floor)

    tool = poses(ARM, ready).frames[ARM.frames.index("tool")]
    value, gradient = jax.jit(jax.value_and_grad(height, (0, 1)))(0.05, 0.9)
    assert value == pytest.approx(tool[2, 3] - 0.45 - 0.05)
    np.testing.assert_allclose(gradient, [-1, -0.5])
    shapes = Shapes(ARM, {"tool": [Capsule(0.1, 0.4, AT), Sphere(0.2, (1, 2, 3))]})
    ends = [[(1, 2, 3)] * 2, [AT.apply((0, 0, -0.2)), AT.apply((0, 0, 0.2))]]
    np.testing.assert_allclose(shapes.ends, ends)
    assert shapes.radii.tolist() == [0.2, 0.1] and not shapes.excess.any()
    assert repr(shapes) == "Shapes of 1 links (1 spheres, 1 capsules): 'tool'"


def test_a_carried_part_counts_against_links_that_it_is_not_touching():
    bare = Shapes(ARM, {f"link{n}": Sphere(0.01) for n in (1, 3, 5)})
    shapes = bare.carrying("tool", Box((0.05, 0.05, 0.05)), name="cup", touching=["link5"])
    pairs = link_pairs(ARM.topology, shapes.links, shapes.skip)
    assert [shapes.links[a].name for a, b in pairs if b == 3] == ["link1", "link3"]
    assert len(bare.links) == len(bare.radii) == 3 and not bare.skip


def test_a_carried_part_counts_against_the_links_next_to_its_own():
    delta = catalog.delta()
    shapes = Shapes.skeleton(delta).carrying("platform", Sphere(0.03))
    pairs = link_pairs(delta.topology, shapes.links, shapes.skip)
    names = {shapes.links[a].name for a, b in pairs if shapes.links[b].name == "part"}
    assert names == {f"{link}{n}" for link in ("arm", "forearm") for n in (1, 2, 3)}


BALL = Shapes(ARM, {"tool": Sphere(0.1)})


@pytest.mark.parametrize(
    "make, message",
    [
        (lambda: Shapes(ARM, {"tol": Sphere(1)}), "unknown frame 'tol'"),
        (lambda: Shapes(ARM, {}, skip=[("tool", "table")]), "unknown link to skip 'table'"),
        (lambda: Shapes(catalog.delta(), {}, rods={"wrist1": 1}), "distance closure 'wrist1'"),
        (lambda: Shapes(ARM, {"tool": HalfSpace()}), "a HalfSpace on the link 'tool'"),
        (lambda: Shapes(ARM, {"tool": []}), "empty list"),
        (lambda: Shapes(ARM, {"tool": trimesh.Trimesh()}), "no triangles"),
        (lambda: Shapes(ARM, {"tool": Sphere(1)}, max_shapes=0), "max_shapes"),
        (lambda: jax.grad(lambda x: Shapes(ARM, {"tool": Box([x] * 3)}).radii[0])(1.0), "grad"),
        (lambda: jax.jit(Shapes.skeleton)(ARM), "outside jit"),
        (lambda: Shapes.skeleton(ARM, -1), "must not be negative"),
        (lambda: BALL.carrying("hand", Sphere(1)), "unknown frame 'hand'"),
        (lambda: BALL.carrying("tool", Sphere(1), name="link1"), "that no link has"),
        (lambda: BALL.carrying("tool", Sphere(1), touching=["finger"]), "link 'finger'"),
    ],
)
def test_mistakes_are_named(make, message):
    with pytest.raises(JaxkinError, match=message):
        make()


def in_world(mechanism, shapes, coordinates):
    frames = poses(mechanism, coordinates).frames
    own = frames[[mechanism.frames.index(link.frame) for link in shapes.links]]
    own = own[owners_of(shapes.links)]
    return np.einsum("sij,sej->sei", own[:, :3, :3], shapes.ends) + own[:, None, :3, 3]


@pytest.mark.parametrize("name", CLOSED)
def test_a_skeleton_holds_every_hinge_and_is_clear_of_itself(name):
    mechanism = catalog.BUILDERS[name]()
    shapes, reference = Shapes.skeleton(mechanism), np.asarray(mechanism.reference)
    ends, owners = in_world(mechanism, shapes, reference), owners_of(shapes.links)
    hinges = [joint.kind != "prismatic" for joint in mechanism.topology.joints]
    centers = poses(mechanism, reference).joints[hinges, :3, 3]
    assert outside(centers, ends, 0.0).max() < 1e-9
    for a, b in link_pairs(mechanism.topology, shapes.links, shapes.skip):
        axes = np.linspace(*ends[owners == a].swapaxes(0, 1), 50).reshape(-1, 3)
        assert outside(axes, ends[owners == b], 0.0).min() > 3 * shapes.radii[0]


def test_a_deltas_forearms_run_from_its_elbows_to_its_platform():
    delta = catalog.delta()
    shapes = Shapes.skeleton(delta, 0.01)
    lengths = np.linalg.norm(np.diff(shapes.ends, axis=1)[:, 0], axis=1)
    np.testing.assert_allclose(lengths, [0.25, 0.6] * 3 + [0.05] * 3)
    angles = np.random.default_rng(0).uniform(-0.5, 1.2, (100, 3))
    assert distance(delta, angles, shapes).min() > 0.05


def test_a_skeleton_has_a_rod_for_each_distance_closure():
    builder = Builder()
    builder.joint("crank", "revolute")
    builder.joint("rocker", "revolute", at=(0.4, 0, 0))
    ends = {"first_at": (0, 0.1, 0), "second_at": (0, 0.4, 0)}
    builder.close("crank", "rocker", "distance", name="rod", distance=0.5, **ends)
    linkage = builder.build(active=["crank"])
    scene = Scene({"pin": Sphere(0.02, (0.2, 0.25, 0.1))})
    found = distance(linkage, [0.0], Shapes.skeleton(linkage, 0.01), scene)
    assert found == pytest.approx(0.1 - 0.02 - 0.01)
