"""The catalogue against closed forms and makers' files. The oracle stands in for the engine."""

import inspect
from importlib.metadata import files

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from modelling.examples import X, Y, Z, assert_orders_agree, elbow_side, pose_of, random_jet

import jaxkin as jk
from jaxkin import oracle
from jaxkin.building import analyse, summary
from jaxkin.oracle import series

MOBILITY = {
    "bennett": 1,
    "chain_3c": 6,
    "delta": 3,
    "five_bar": 2,
    "four_axis_delta": 4,
    "four_bar": 1,
    "hunt_6rus": 6,
    "linear_delta": 3,
    "panda": 7,
    "planar_3rpr": 3,
    "slider_crank": 1,
    "spherical_3rrr": 3,
    "stewart_gough": 6,
    "ur5": 6,
    "wrist": 2,
}
# As Universal Robots' data sheets give them: the reach in metres, and the base's degrees a second.
E_SERIES = {
    "ur3e": (0.5, 180),
    "ur5e": (0.85, 180),
    "ur7e": (0.85, 180),
    "ur10e": (1.3, 120),
    "ur12e": (1.3, 120),
    "ur16e": (0.9, 120),
}


def other_dimensions(name, seed=0):
    """Every dimension that has a numeric default, changed by up to a tenth."""
    random = np.random.default_rng(seed)
    parameters = inspect.signature(jk.catalog.BUILDERS[name]).parameters.values()
    defaults = {p.name: np.array(p.default, float) for p in parameters if p.default is not None}
    return {
        key: value * random.uniform(0.9, 1.1, value.shape) + random.uniform(0, 0.01, value.shape)
        for key, value in defaults.items()
    }


def moved(mechanism, spread=0.1):
    q = random_jet(mechanism, 4, spread=spread)
    return q[0], oracle.forward(mechanism, q, mechanism.frames[-1])


@pytest.mark.parametrize("name", MOBILITY)
def test_new_dimensions_keep_the_topology_and_stay_closed_and_regular(name):
    default = jk.catalog.BUILDERS[name]()
    assert (default.mobility, default.idle) == (MOBILITY[name], 0)
    for seed in range(2):
        mechanism = jk.catalog.BUILDERS[name](**other_dimensions(name, seed))
        assert jax.tree.structure(mechanism) == jax.tree.structure(default)
        assert [*map(jax.typeof, jax.tree.leaves(mechanism))] == [
            *map(jax.typeof, jax.tree.leaves(default))
        ]
        assert max(summary(mechanism).gap, summary(mechanism).angle_gap) < 1e-12
        afresh = analyse(mechanism, active=mechanism.active)
        np.testing.assert_array_equal(afresh.reference, mechanism.reference)


@pytest.mark.parametrize("name", MOBILITY)
def test_every_dimension_can_be_traced_and_differentiated(name):
    def leaves(dimensions):
        every = jax.tree.leaves(jk.catalog.BUILDERS[name](**dimensions))
        return jnp.concatenate([leaf.ravel() for leaf in every]).clip(-1e3, 1e3)

    def plain(dimensions):
        every = jax.tree.leaves(jk.catalog.BUILDERS[name](**dimensions))
        return np.concatenate([np.ravel(leaf) for leaf in every]).clip(-1e3, 1e3)

    at, along = other_dimensions(name), other_dimensions(name, seed=1)
    value, slope = jax.jit(lambda at, along: jax.jvp(leaves, [at], [along]))(at, along)
    ahead, behind = (
        plain({key: at[key] + step * along[key] for key in at}) for step in (1e-6, -1e-6)
    )
    np.testing.assert_allclose(value, plain(at), atol=1e-12)
    np.testing.assert_allclose(slope, (ahead - behind) / 2e-6, atol=1e-7)


def test_four_bars_of_any_proportions_share_one_mode():
    random = np.random.default_rng(0)
    for lengths in [(1, 1, 1, 1), (2, 1, 2, 1), (4, 3, 2, 2), *random.uniform(1, 2.9, (20, 4))]:
        named = dict(zip(("ground", "crank", "coupler", "rocker"), lengths, strict=True))
        assert elbow_side(jk.catalog.four_bar(**named).reference) == 1


def test_the_slider_follows_its_closed_form():
    (angle,), motion = moved(jk.catalog.slider_crank(offset=0.04), spread=1)
    x = 0.1 * np.cos(angle) + np.sqrt(0.3**2 - (0.1 * np.sin(angle) - 0.04) ** 2)
    np.testing.assert_allclose(motion.point()[0], [x, 0.04, 0], atol=1e-13)


def test_the_five_bar_s_apex_is_a_distal_link_from_both_elbows():
    angles, motion = moved(jk.catalog.five_bar())
    elbows = np.array([-0.1, 0.1]) + 0.2 * np.exp(1j * angles)
    x, y, _ = motion.point()[0]
    np.testing.assert_allclose(abs(x + 1j * y - elbows), 0.3)
    assert y > elbows.imag.max()


def test_the_delta_s_forearms_keep_their_length():
    angles, motion = moved(jk.catalog.delta(), spread=0.6)
    for angle, turn in zip(angles, np.radians([0, 120, 240]), strict=True):
        outward = np.cos(turn) * X + np.sin(turn) * Y
        elbow = (0.15 + 0.25 * np.cos(angle)) * outward - 0.25 * np.sin(angle) * Z
        assert np.linalg.norm(motion.point(0.05 * outward)[0] - elbow) == pytest.approx(0.6)
    assert motion.pose[2, 3] < -0.2


def test_the_linear_delta_s_forearms_keep_their_length():
    heights, motion = moved(jk.catalog.linear_delta(), spread=0.05)
    for height, turn in zip(heights, np.radians([0, 120, 240]), strict=True):
        outward = np.cos(turn) * X + np.sin(turn) * Y
        forearm = motion.point(0.035 * outward)[0] - 0.18 * outward - height * Z
        assert np.linalg.norm(forearm) == pytest.approx(0.3) and forearm[2] < 0


def test_the_four_axis_delta_is_a_delta_with_a_disc_that_turns():
    four, three = (
        jk.catalog.four_axis_delta(shaft_inertia=1e-3),
        jk.catalog.delta(platform_mass=0.7),
    )
    q = np.random.default_rng(0).uniform(-0.4, 0.4, (3, 4))
    tool, platform = jk.forward(four, q, "tool"), jk.forward(three, q[:, :3], "platform")
    np.testing.assert_allclose(tool.point(), platform.point(), atol=1e-12)
    np.testing.assert_allclose(tool.pose[:2, 0], [np.cos(q[0, 3]), np.sin(q[0, 3])])
    expected = [*jk.inverse_dynamics(three, platform).effort[0], (1e-3 + 0.1 * 0.04**2) * q[2, 3]]
    np.testing.assert_allclose(jk.inverse_dynamics(four, tool).effort[0], expected, rtol=1e-9)


def test_the_stewart_s_coordinates_are_the_distances_between_its_anchors():
    dimensions = other_dimensions("stewart_gough")
    legs, motion = moved(jk.catalog.stewart_gough(**dimensions), spread=0.05)
    heads = np.array([motion.point(anchor)[0] for anchor in dimensions["platform_anchors"]])
    np.testing.assert_allclose(np.linalg.norm(heads - dimensions["base_anchors"], axis=1), legs)


def test_the_3rpr_s_coordinates_are_the_distances_between_its_anchors():
    legs, motion = moved(jk.catalog.planar_3rpr(), spread=0.03)
    for leg, turn in zip(legs, np.radians([0, 120, 240]), strict=True):
        outward = np.cos(turn) * X + np.sin(turn) * Y
        assert np.linalg.norm(motion.point(0.15 * outward)[0] - 0.5 * outward) == pytest.approx(leg)


def test_the_3rrr_s_links_span_their_angles_and_its_centre_stays():
    mechanism = jk.catalog.spherical_3rrr(proximal=1.2, distal=1.4)
    _, motion = moved(mechanism)
    np.testing.assert_allclose(motion.point(), 0, atol=1e-13)
    for leg in "123":
        motor, elbow, wrist = (
            pose_of(mechanism, name + leg, motion.coordinates[0])[:3, 3] / 0.1
            for name in ("theta", "elbow", "wrist")
        )
        np.testing.assert_allclose(np.arccos([motor @ elbow, elbow @ wrist]), [1.2, 1.4])


def test_the_bennett_s_half_angle_law_holds_at_every_order():
    mechanism = jk.catalog.bennett()
    q = np.stack([random_jet(mechanism, 6, seed, spread=1.0) for seed in range(2)])
    angles = np.asarray(jk.forward(mechanism, q, "tool").coordinates).T[:2].swapaxes(0, 1)
    sines, cosines = series.sine_and_cosine(series.from_derivatives(angles) / 2)
    left, right = (series.multiply(*pair.swapaxes(0, 1)) for pair in (sines, cosines))
    assert_orders_agree(
        series.to_derivatives(left), np.sqrt(3) * series.to_derivatives(right), 1e-11
    )


@pytest.mark.parametrize(
    ("name", "file", "base", "flange"),
    [
        ("panda", "panda_description/urdf/panda.urdf", "panda_link0", "panda_link8"),
        ("ur5", "ur_description/urdf/ur5_robot.urdf", "base", "tool0"),
    ],
)
def test_the_arms_agree_with_their_urdf_files_in_pinocchio(name, file, base, flange):
    pinocchio = pytest.importorskip("pinocchio")
    (path,) = (p.locate() for p in files("example-robot-data") if str(p).endswith(file))
    model = pinocchio.buildModelFromUrdf(str(path))
    mechanism, data = jk.catalog.BUILDERS[name](), model.createData()
    count = mechanism.mobility
    q = np.random.default_rng(0).uniform(-2, 2, model.nq)
    pinocchio.framesForwardKinematics(model, data, q)
    expected = data.oMf[model.getFrameId(base)].actInv(data.oMf[model.getFrameId(flange)])
    np.testing.assert_allclose(pose_of(mechanism, "flange", q[:count]), expected, atol=1e-9)
    if name == "panda":
        limits = np.column_stack([model.lowerPositionLimit, model.upperPositionLimit])
        np.testing.assert_allclose(mechanism.position_limits, limits[:count])
        np.testing.assert_allclose(mechanism.velocity_limits, model.velocityLimit[:count])


def test_the_e_series_is_the_ur5_at_other_sizes():
    assert set(jk.catalog.BUILDERS) == {*MOBILITY, *E_SERIES}
    for name, (reach, speed) in E_SERIES.items():
        arm = jk.catalog.BUILDERS[name]()
        assert jax.tree.structure(arm) == jax.tree.structure(jk.catalog.ur5())
        assert arm.velocity_limits[0] == pytest.approx(np.radians(speed))
        # The sheets round the reach, and measure it to a point near the middle of the wrist.
        stretched = pose_of(arm, "flange", np.array([0, 0, 0, -np.pi / 2, 0, 0]))
        assert -stretched[0, 3] == pytest.approx(reach, rel=0.09)


def test_the_ur5e_agrees_with_its_mjcf_file_in_mujoco(models):
    """That file rounds each length to a millimetre."""
    mujoco = pytest.importorskip("mujoco")
    spec = mujoco.MjSpec.from_file(str(models / "mjcf/ur5e/ur5e.xml"))
    for element in [*spec.geoms, *spec.meshes]:
        spec.delete(element)
    model = spec.compile()
    data = mujoco.MjData(model)
    for q in np.random.default_rng(0).uniform(-3, 3, (5, 6)):
        data.qpos = q
        mujoco.mj_kinematics(model, data)
        base, site = data.body("base"), data.site("attachment_site")
        # The controller's base frame is half a turn from the file's.
        expected = base.xmat.reshape(3, 3).T @ (site.xpos - base.xpos) * [-1, -1, 1]
        np.testing.assert_allclose(
            pose_of(jk.catalog.ur5e(), "flange", q)[:3, 3], expected, atol=1.5e-3
        )


@pytest.mark.parametrize(
    ("name", "dimensions", "message"),
    [
        ("hunt_6rus", {"rod": 0.1}, "rods are too short"),
        ("hunt_6rus", {"crank": -0.1}, "crank must be positive"),
        ("delta", {"forearm": 0.3}, "forearms are too short"),
        ("delta", {"forearm": "long"}, "forearm must be numeric"),
        ("four_bar", {"ground": 2.0}, "longest link"),
        ("five_bar", {"ground": 2.0}, "too short"),
        ("slider_crank", {"offset": 1.0}, "too short"),
        ("bennett", {"second_twist": np.pi / 2}, "must differ"),
        ("planar_3rpr", {"turn": 0.0}, "singular"),
        ("spherical_3rrr", {"proximal": 0.2, "distal": 0.2}, "cannot span"),
        ("stewart_gough", {"base_anchors": np.zeros((5, 3))}, r"shape \(6, 3\)"),
        ("stewart_gough", {"platform_anchors": np.zeros((6, 3))}, "singular"),
    ],
)
def test_impossible_dimensions_are_refused(name, dimensions, message):
    with pytest.raises(jk.JaxkinError, match=f"{name}: .*{message}"):
        jk.catalog.BUILDERS[name](**dimensions)


def test_the_urs_have_the_ranges_of_their_makers_description():
    np.testing.assert_allclose(jk.catalog.ur5e().position_limits[:, 1] / np.pi, [2, 2, 1, 2, 2, 2])
    assert jk.catalog.ur3e().position_limits[5].tolist() == [-np.inf, np.inf]
