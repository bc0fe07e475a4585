import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import jaxkin as jk
from jaxkin import collision
from jaxkin.collision import Box, Capsule, Cylinder, HalfSpace, Scene, Shapes, Sphere

coal = pytest.importorskip("coal")


def free_body():
    """Slides along x, y and z, and then turns about them."""
    builder, link = jk.Builder(), None
    for index, axis in enumerate(np.tile(np.eye(3), (2, 1))):
        kind = "prismatic" if index < 3 else "revolute"
        link = builder.joint(f"q{index}", kind, parent=link, child=f"link{index}", axis=axis)
    return builder.build()


FREE = free_body()
RANDOM = np.random.default_rng(0).uniform(-1, 1, (500, 6)) * [0.5, 0.5, 0.5, 3, 3, 3]
# Axes that are parallel or square to each other, and places on faces, edges and axes.
ALIGNED = np.array(
    [
        [*place, *turn]
        for place in itertools.product([0, 0.1, -0.2, 0.25, 0.5], repeat=3)
        for turn in ([0, 0, 0], [np.pi / 2, 0, 0], [0, np.pi / 2, 0], [1e-9, 0, 0])
    ]
)
TILTED = jk.Placement((0.05, -0.1, 0.02), rpy=(0.4, -0.7, 1.1))
LINKS = {
    "sphere": Sphere(0.15),
    "point": Sphere(0.0),
    "capsule": Capsule(0.1, 0.5),
    "line": Capsule(0.0, 0.5),
    "capsule without length": Capsule(0.1, 0.0),
}
OBSTACLES = {
    "box": lambda at: Box((0.2, 0.4, 0.5), at),
    "plate": lambda at: Box((0.5, 0.4, 0.0), at),
    "cylinder": lambda at: Cylinder(0.2, 0.5, at),
    "disc": lambda at: Cylinder(0.25, 0.0, at),
    "wire": lambda at: Cylinder(0.0, 0.5, at),
    "sphere": lambda at: Sphere(0.2, at),
    "capsule": lambda at: Capsule(0.1, 0.4, at),
    "half-space": lambda at: HalfSpace(at.rotation[:, 2], at.position),
}


def body_poses(positions):
    poses = np.tile(np.eye(4), (len(positions), 1, 1))
    poses[:, :3, :3] = Rotation.from_euler("XYZ", positions[:, 3:]).as_matrix()
    poses[:, :3, 3] = positions[:, :3]
    return poses


def as_coal(solid):
    if isinstance(solid, HalfSpace):
        return coal.Halfspace(np.array([0.0, 0, 1]), 0.0)
    sizes = [getattr(solid, key, []) for key in ("size", "radius", "length")]
    return getattr(coal, type(solid).__name__)(*np.hstack(sizes).tolist())


def by_coal(moving, fixed, poses):
    request, found = coal.DistanceRequest(), []
    request.gjk_tolerance, request.gjk_max_iterations = 1e-10, 1000
    first, second = (
        as_coal(moving),
        (as_coal(fixed), coal.Transform3s(fixed.at.rotation, fixed.at.position)),
    )
    for pose in poses @ moving.at.matrix:
        at = coal.Transform3s(pose[:3, :3], pose[:3, 3])
        found.append(coal.distance(first, at, *second, request, coal.DistanceResult()))
    return np.array(found)


def signed_distance(points, solid):
    points = (points - solid.at.position) @ solid.at.rotation
    across, along = (
        np.hypot(*points[:, :2].T),
        np.abs(points[:, 2]) - getattr(solid, "length", 0) / 2,
    )
    if isinstance(solid, HalfSpace):
        return points[:, 2]
    if isinstance(solid, Sphere | Capsule):
        return np.hypot(across, along.clip(0)) - solid.radius
    beyond = (
        np.abs(points) - solid.size / 2
        if isinstance(solid, Box)
        else np.c_[across - solid.radius, along]
    )
    return beyond.max(1).clip(max=0) + np.linalg.norm(beyond.clip(0), axis=1)


def deepest(link, positions, solid):
    """The least signed distance along a link's axis, by a ternary search, less its radius."""
    axes = Rotation.from_euler("XYZ", positions[:, 3:]).apply(
        [0, 0, getattr(link, "length", 0) / 2]
    )
    low, high = positions[:, :3] - axes, positions[:, :3] + axes
    for _ in range(90 * axes.any()):
        first, second = (2 * low + high) / 3, (low + 2 * high) / 3
        rises = (signed_distance(first, solid) < signed_distance(second, solid))[:, None]
        low, high = np.where(rises, low, first), np.where(rises, second, high)
    return signed_distance(low, solid) - link.radius


@pytest.mark.parametrize("obstacle", OBSTACLES)
@pytest.mark.parametrize("link", LINKS)
def test_a_link_and_an_obstacle_agree_with_coal(link, obstacle):
    link = LINKS[link]
    for positions, at in ((RANDOM, TILTED), (ALIGNED, jk.Placement())):
        solid = OBSTACLES[obstacle](at)
        shapes, scene = Shapes(FREE, {"link5": link}), Scene({"thing": solid})
        found = np.asarray(collision.distance(FREE, positions, shapes, scene))
        expected = by_coal(link, solid, body_poses(positions))
        # Coal is no reference once a link's axis is inside: it gives the shortest way out for a
        # capsule, and overlooks a cylinder's flat ends for a sphere.
        outside = expected + link.radius > 1e-6
        np.testing.assert_allclose(found[outside], expected[outside], atol=1e-7, rtol=0)
        np.testing.assert_allclose(found, deepest(link, positions, solid), atol=1e-13, rtol=0)


@pytest.mark.parametrize(("first", "second"), [*itertools.combinations_with_replacement(LINKS, 2)])
def test_two_links_agree_with_coal(first, second):
    first, second = LINKS[first], LINKS[second]
    # A link between the two keeps them from counting as joined.
    solids = {"world": first, "link5": second, "link2": Sphere(0.0, (0, 0, 100))}
    for positions in (RANDOM, ALIGNED):
        found = collision.distance(FREE, positions, Shapes(FREE, solids))
        expected = by_coal(second, first, body_poses(positions))
        np.testing.assert_allclose(found, expected, atol=1e-7, rtol=0)


CAPSULE = Shapes(FREE, {"link5": LINKS["capsule"]})


@pytest.mark.parametrize(
    ("solid", "position"),
    [
        (Box((0.2, 0.4, 0.5)), [0.2, 0, 0.1, 0, 0, 0]),
        (Box((0.2, 0.4, 0.5)), [0.16, 0.28, 0, 0, 0, 0]),
        (Cylinder(0.2, 0.5), [0.18, 0.24, 0.3, 0, 0, 0]),
        (Cylinder(0.2, 0.5), [0, 0, 0.35, np.pi / 2, 0, 0]),
        (Sphere(0.2), [0, 0, 0.55, 0, 0, 0]),
        (Capsule(0.1, 0.4), [0.2, 0, 0, 1, 0, 0]),
        (HalfSpace((0, 0, -1), (5, 5, 1)), [0, 0, 0.9, 0, np.pi / 2, 0]),
    ],
)
def test_things_that_touch_are_at_zero(solid, position):
    found = collision.distance(FREE, np.tile(position, (500, 1)), CAPSULE, Scene({"thing": solid}))
    np.testing.assert_allclose(found, 0, atol=1e-14)


def differences(function, point, step=1e-6):
    steps = step * np.eye(point.shape[-1])
    return np.stack([function(point + x) - function(point - x) for x in steps], -1) / (2 * step)


@pytest.mark.parametrize("obstacle", OBSTACLES)
def test_gradients_by_the_position(obstacle):
    scene = Scene({"thing": OBSTACLES[obstacle](TILTED)})
    expected = differences(lambda x: collision.distance(FREE, x, CAPSULE, scene), RANDOM)
    found = jax.grad(lambda x: collision.distance(FREE, x, CAPSULE, scene).sum())
    np.testing.assert_allclose(found(RANDOM), expected, atol=1e-6)
    assert np.isfinite(found(ALIGNED)).all()


def test_gradients_by_an_obstacles_placement_and_size_under_jit_and_vmap():
    def least(numbers):
        scene = Scene({"box": Box(numbers[6:], TILTED)})
        scene = scene.moved("box", jk.Placement(numbers[:3], rpy=numbers[3:6]))
        return collision.distance(FREE, RANDOM, CAPSULE, scene).mean()

    numbers = np.random.default_rng(1).uniform(0.1, 0.3, (2, 9))
    values, found = jax.jit(jax.vmap(jax.value_and_grad(least)))(numbers)
    np.testing.assert_allclose(values, [least(own) for own in numbers], atol=1e-14)
    np.testing.assert_allclose(found, [differences(least, own) for own in numbers], atol=1e-7)


def test_moving_or_replacing_an_obstacle_compiles_nothing(caplog):
    scene = Scene({"box": Box((0.2, 0.4, 0.5), TILTED)})
    before, shift = collision.distance(FREE, RANDOM, CAPSULE, scene), np.array([0.1, 0, -0.3])
    with jax.log_compiles():
        moved = scene.moved("box", shift)
        after = collision.distance(FREE, RANDOM + np.r_[shift, 0, 0, 0], CAPSULE, moved)
        collision.distance(FREE, RANDOM, CAPSULE, Scene({"floor": HalfSpace()}))
    assert "Compiling" not in caplog.text
    np.testing.assert_allclose(after, before, atol=1e-12)


def four_bar():
    """A crank of 0.2 and a rocker of 0.4, whose pivots are 0.5 apart, and a rod of 0.5."""
    builder = jk.Builder()
    builder.joint("input", "revolute", child="crank")
    builder.joint("output", "revolute", child="rocker", at=(0.5, 0, 0))
    ends = {"first_at": (0.2, 0, 0), "second_at": (0.4, 0, 0)}
    builder.close("crank", "rocker", "distance", name="rod", distance=0.5, **ends)
    return builder.build(active=["input"], guess={"input": 1.0, "output": 1.5})


def four_bar_links(angle):
    pin, pivot = 0.2 * np.exp(1j * angle), 0.5
    span = abs(pivot - pin)
    tip = pin + 0.5 * (pivot - pin) / span * np.exp(1j * np.arccos((0.09 + span**2) / span))
    ends = {"crank": (0, pin), "rod": (pin, tip), "rocker": (pivot, tip)}
    return {
        name: Capsule.between(*([x.real, x.imag, 0] for x in own), 0.01)
        for name, own in ends.items()
    }


def test_through_a_loop_with_a_rod():
    mechanism = four_bar()
    solids = {
        name: Capsule.between((0, 0, 0), (length, 0, 0), 0.01)
        for name, length in (("crank", 0.2), ("rocker", 0.4))
    }
    shapes = Shapes(mechanism, solids, rods={"rod": 0.01})
    obstacles = {
        "post": Cylinder(0.02, 1.0, (0.15, 0.4, 0)),
        "wall": HalfSpace((-1, 0, 0), (0.75, 0, 0)),
        "block": Box((0.1, 0.1, 0.1), jk.Placement((0.6, 0.2, 0.12), rpy=(0.3, 0.2, 0.1))),
    }
    scene, angles = Scene(obstacles), np.linspace(0.3, 2.6, 12).reshape(3, 4, 1)
    found, names = collision.distance(mechanism, angles, shapes, scene), set()
    for angle, own in zip(angles.ravel(), np.ravel(found), strict=True):
        links = four_bar_links(angle)
        pairs, things = (
            [*itertools.product(links, obstacles), ("crank", "rocker")],
            links | obstacles,
        )
        gaps = {(a, b): by_coal(things[a], things[b], np.eye(4)[None])[0] for a, b in pairs}
        assert own == pytest.approx(min(gaps.values()), abs=1e-7)
        names.add(pair := collision.nearest(mechanism, [angle], shapes, scene))
        assert gaps[pair] == pytest.approx(own, abs=1e-7)
    assert ("rod", "post") in names and len(names) > 1

    def least(angles):
        return collision.distance(mechanism, angles, shapes, scene)

    slopes = jax.jvp(least, (angles,), (np.ones_like(angles),))[1]
    np.testing.assert_allclose(slopes, differences(least, angles)[..., 0], atol=1e-6)


def test_skipped_pairs_do_not_count():
    obstacles = {
        "near": Sphere(0.1, (0.5, 0, 0)),
        "far": [Sphere(0.1, (0, 2, 0)), Sphere(0.1, (0, 1, 0))],
    }
    scene, rest = Scene(obstacles, skip=[("near", "link5")]), np.zeros(6)
    assert collision.distance(FREE, rest, CAPSULE, scene) == pytest.approx(0.8)
    assert collision.nearest(FREE, rest, CAPSULE, scene) == ("link5", "far")
    scene = Scene(obstacles, skip=[("near", "link5"), ("link5", "far")])
    assert collision.distance(FREE, rest, CAPSULE, scene) == np.inf
    with pytest.raises(jk.JaxkinError, match="no pair"):
        collision.nearest(FREE, rest, CAPSULE, scene)


def test_float32_and_positions_that_are_not_finite():
    scene, positions = (
        Scene({"can": Cylinder(0.2, 0.5, TILTED), "floor": HalfSpace(at=(0, 0, -0.6))}),
        RANDOM.copy(),
    )
    positions[0, 1] = np.nan
    found = collision.distance(FREE, jnp.asarray(positions, "float32"), CAPSULE, scene)
    assert found.dtype == "float32" and np.isnan(found[0])
    each = [
        collision.distance(FREE, RANDOM, CAPSULE, Scene({"x": x})) for x in scene.obstacles.values()
    ]
    np.testing.assert_allclose(found[1:], np.min(each, axis=0)[1:], atol=5e-6)
