"""Identification and calibration recover what made the data, and leave the rest alone."""

import dataclasses

import jax
import numpy as np
import optax
import pytest
from engine.engine_checks import close

import jaxkin as jk

pytestmark = pytest.mark.filterwarnings("error", "ignore:forces may differ")
SAMPLES = 200


def random_jets(mechanism, spread, seed=0):
    random = np.random.default_rng(seed)
    q = random.uniform(-1, 1, (SAMPLES, 3, len(mechanism.active))) * spread * [[1], [2], [8]]
    q[:, 0] += np.array(mechanism.reference)[list(mechanism.topology.active)]
    return q


def efforts_of(mechanism, q):
    motion = jk.forward(mechanism, q, ())
    return np.array(
        jk.inverse_dynamics(mechanism, motion, damping=True, friction=True).effort[:, 0]
    )


def noisy(values, size, seed=0):
    return values + size * np.random.default_rng(seed).normal(size=np.shape(values))


def reloaded(mechanism, folder):
    jk.save(mechanism, folder / "fitted.yaml")
    return jk.load(folder / "fitted.yaml")


def assert_physical(mechanism):
    least, middle, largest = np.linalg.eigvalsh(mechanism.inertia).T
    assert (least + middle - largest).min() > -1e-14 and mechanism.mass.min() >= 0


@pytest.fixture(scope="module")
def arm():
    """The model, the real arm, and samples of that."""
    model = jk.catalog.ur5()
    changes = {"link3.mass": 3.0, "tool.mass": 1.0, "rotor_inertia": 0.4, "damping": 1.5}
    real, q = jk.with_parameters(model, changes | {"friction": 2.0}), random_jets(model, 1.5)
    return model, real, q, efforts_of(real, q)


def test_exact_efforts_give_the_base_parameters_and_leave_the_rest(arm, tmp_path):
    model, real, q, efforts = arm
    fit, other = jk.identify(model, q, efforts), random_jets(model, 1.5, seed=1)
    close(efforts_of(reloaded(fit.mechanism, tmp_path), other), efforts_of(real, other), 1e-8)
    # Such an arm has 36 base parameters, 4 more for its rotors, and 12 for its losses.
    assert fit.rank == 52 and fit.determined["joint4.rotor_inertia"]
    assert not fit.determined["joint1.rotor_inertia"] and not fit.determined["link1.center"].any()
    close(fit.mechanism.mass[1:3], model.mass[1:3], 1e-9)
    close(fit.mechanism.center[1], model.center[1], 1e-9)
    assert_physical(fit.mechanism)


def test_the_uncertainty_is_the_scatter_also_where_errors_persist(arm):
    model, real, q, efforts = arm
    scores, truth = [], jk.parameters(real, ["damping", "friction"])
    for seed in range(8):
        # Each sample comes four times with the same error, and so counts no more than once.
        rows = np.arange(SAMPLES) // (4 if seed % 2 else 1)
        fit = jk.identify(real, q[rows], noisy(efforts, 0.3, seed)[rows], fit=[*truth])
        found = jk.parameters(fit.mechanism, [*truth])
        scores.append([(found[name] - truth[name]) / fit.uncertainty[name] for name in truth])
    assert 0.75 < np.std(scores[::2]) < 1.25 and 0.5 < np.std(scores[1::2]) < 1.25


def test_noisy_efforts_of_a_delta_keep_its_thin_rods_physical(tmp_path):
    model = jk.catalog.delta()
    real = jk.catalog.delta(platform_mass=1.4, forearm_mass=0.1, rotor_inertia=0.01)
    q, other = random_jets(model, 0.3), random_jets(model, 0.3, seed=1)
    fit = jk.identify(model, q, noisy(efforts_of(real, q), 0.02))
    assert_physical(fit.mechanism)
    assert (fit.held_out_before > 0.5).all() and (fit.held_out_after < 0.03).all()
    error = efforts_of(reloaded(fit.mechanism, tmp_path), other) - efforts_of(real, other)
    assert error.std() < 0.01


@pytest.mark.parametrize("mass", [2.5, 0.0])
def test_a_payload_is_weighed(arm, mass):
    model, _, q, _ = arm
    real = jk.with_parameters(model, {"tool.mass": mass, "tool.center": (0.03, -0.02, 0.08)})
    fit = jk.identify(model, q, noisy(efforts_of(real, q), 0.1), fit=["tool.mass", "tool.center"])
    close(fit.mechanism.mass, real.mass, 1e-3)
    close(mass * fit.mechanism.center[-1], mass * real.center[-1], 2e-3)
    assert fit.determined["tool.center"].all() == bool(mass)
    np.testing.assert_array_equal(fit.mechanism.inertia, model.inertia)


def test_a_model_without_masses_gets_them_also_without_float64(arm):
    model, _, q, efforts = arm
    bare = {"mass": 0 * model.mass, "inertia": 0 * model.inertia}
    topology = dataclasses.replace(model.topology, bodies=())
    model = jax.tree.map(np.float32, dataclasses.replace(model, topology=topology, **bare))
    with jax.enable_x64(False):
        fit = jk.identify(model, q, efforts)
    assert fit.mechanism.mass.dtype == np.float32 and fit.held_out_after.max() < 1e-4


def test_an_impossible_body_gives_way_to_real_ones_that_need_the_same_efforts(arm):
    model, _, q, _ = arm
    model = jk.with_parameters(model, {"link3.inertia": np.diag([0.001, 0.02, 0.05])})
    with pytest.warns(UserWarning, match="impossible inertia"):
        fit = jk.identify(model, q, efforts_of(model, q))
    assert_physical(fit.mechanism)
    assert fit.after.max() < 1e-6


def test_efforts_of_the_wrong_sign_and_missing_samples_get_warnings(arm):
    model, _, q, efforts = arm
    with pytest.warns(UserWarning, match="check the units and signs"):
        assert_physical(jk.identify(model, q, noisy(-efforts, 0.1)).mechanism)
    holes = np.where(np.arange(SAMPLES)[:, None] == 7, np.nan, efforts)
    with pytest.warns(UserWarning, match="1 of 200 samples.* is sample 7"):
        assert jk.identify(model, q, holes).after.max() < 1e-6


def poses_of(mechanism, positions, frame):
    return np.array(jk.forward(mechanism, positions[:, None], frame).pose)


def test_an_arm_is_calibrated_by_its_poses_or_by_markers(tmp_path):
    model, positions = jk.catalog.ur5(), random_jets(jk.catalog.ur5(), 2.0)[:, 0]
    table = {"a": noisy([0, -0.425, -0.39225, 0, 0, 0], 1e-3), "theta": noisy(np.zeros(6), 3e-3, 1)}
    poses = poses_of(jk.catalog.ur5(**table, tool=(0.02, 0, 0.1)), positions, "tool")
    fit = jk.calibrate(model, positions[:30], poses[:30], "tool")
    assert fit.rank == 4 * 6 + 6 and fit.channels == ("tool position", "tool orientation")
    close(poses_of(reloaded(fit.mechanism, tmp_path), positions, "tool"), poses, 1e-9)

    points = np.array([[0.1, 0, 0], [0, 0.1, 0]])
    real = jk.with_parameters(model, {"joint2.zero": 0.002, "joint6.zero": -0.004})
    places = jk.forward(real, positions[:, None], ["tool"] * 2).point(points)[:, :, 0]
    fit = jk.calibrate(
        model, positions, noisy(places, 1e-5), ["tool"] * 2, fit="zero", point=points
    )
    errors = (fit.mechanism.zero - real.zero) / np.array([*fit.uncertainty.values()])
    assert np.abs(errors).max() < 3 and max(fit.uncertainty.values()) < 2e-5
    np.testing.assert_array_equal(fit.mechanism.joint_position, model.joint_position)


@pytest.mark.parametrize(("name", "noise"), [("five_bar", 2e-5), ("wrist", 1e-3)])
def test_an_overconstrained_loop_still_moves_when_it_is_calibrated(tmp_path, name, noise):
    model = jk.catalog.BUILDERS[name](**{"tool": (0, 0, 0.1)} if name == "wrist" else {})
    positions, real = random_jets(model, 0.3)[:, 0], jk.with_parameters(model, {"zero": 0.02})
    poses = poses_of(real, positions, "tool")
    fit = jk.calibrate(model, positions, noisy(poses[:, :3, 3], noise), "tool")
    motion = jk.forward(reloaded(fit.mechanism, tmp_path), positions[:, None], "tool")
    assert motion.residual.max() < 1e-10 and (motion.pose - poses)[:, :3, 3].std() < noise / 4


def test_a_rod_between_hinges_that_make_a_ball_stays_idle():
    builder = jk.Builder()
    link = builder.frame("pin", parent=builder.joint("crank", "revolute"), at=(0.2, 0, 0))
    for name, axis in zip("zxy", np.eye(3)[[2, 0, 1]], strict=True):
        link = builder.joint(name, "revolute", parent=link, axis=axis)
    builder.joint("rocker", "revolute", at=(0.3, 0.6, 0.4), axis=(1, 0, 0))
    builder.close(
        link, builder.frame("tool", parent="rocker", at=(0, 0, -0.3)), first_at=(0.1, 0.6, 0.1)
    )
    model = builder.build(motors=["crank"])
    positions = random_jets(model, 0.4)[:, 0]
    poses = poses_of(
        jk.with_parameters(model, {"z.joint_position": (0.203, 0, 0)}), positions, "tool"
    )
    fit = jk.calibrate(model, positions, poses, "tool")
    assert fit.mechanism.idle == 1 and fit.held_out_after.max() < 1e-7
    with pytest.raises(jk.JaxkinError, match="does not have the model's freedoms"):
        jk.calibrate(model, positions, poses, "tool", fit="joint_position")


def test_chosen_numbers_are_trained_and_the_others_stay():
    delta = jk.catalog.delta()
    values = jk.parameters(delta, ["platform.mass", "theta*.friction"])
    assert [*values] == ["platform.mass", *(f"theta{n}.friction" for n in (1, 2, 3))]
    optimiser = optax.adamw(0.1)
    slopes = jax.grad(lambda own: -jk.with_parameters(delta, own).friction.sum())(values)
    updates, _ = optimiser.update(slopes, optimiser.init(values), values)
    trained = jk.with_parameters(delta, optax.apply_updates(values, updates))
    close(trained.friction, 0.1 * np.isin(delta.coordinates, delta.active), 1e-8)
    np.testing.assert_array_equal(trained.velocity_limits, delta.velocity_limits)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m, q, f: jk.identify(m, q[:3], f[:3]), "too few samples: 3"),
        (lambda m, q, f: jk.identify(m, q[:10], f[:10]), "too few samples: .* Give at least"),
        (lambda m, q, f: jk.identify(m, noisy(0 * q, 1e-5), f), "at rest .* 'friction' show"),
        (lambda m, q, f: jk.identify(m, q, f[1:]), "jets has 200 and efforts has 199"),
        (lambda m, q, f: jk.identify(m, q[:, :2], f), "velocities and accelerations"),
        (lambda m, q, f: jk.identify(m, q, f[:, None]), r"efforts must .* \(samples, 6\)"),
        (lambda m, q, f: jk.identify(m, q, 0 * f), "all zero"),
        (lambda m, q, f: jk.identify(m, q, f * [1, np.nan, 1, 1, 1, 1]), "effort of 'joint2'"),
        (lambda m, q, f: jk.identify(m, q, f, fit="link9.mass"), "unknown owner of a mass"),
        (lambda m, q, f: jk.identify(m, q, f, fit="zero"), "unknown kind of parameter"),
        (lambda m, q, f: jk.identify(m, q, f, fit="tool.center"), "'tool' has no mass"),
        (lambda m, q, f: jax.jit(jk.identify)(m, q, f), "outside jit"),
        (lambda m, q, f: jk.calibrate(m, q[:, 0], f, "tool"), r"\(samples, 3\) for places"),
        (lambda m, q, f: jk.calibrate(m, 0 * f, f[:, :3], "tool"), "at one position"),
        (lambda m, q, f: jk.calibrate(m, f, f[:, :3], "world"), "fixed to the base"),
        (lambda m, q, f: jk.calibrate(m, f, np.ones((200, 4, 4)), "tool"), "not a rotation"),
        (lambda m, q, f: jk.with_parameters(m, {"link1.center": 0}), r"shape \(3,\)"),
    ],
)
def test_mistakes_are_named(arm, call, message):
    model, _, q, efforts = arm
    with pytest.raises(jk.JaxkinError, match=message):
        call(model, q, efforts)
