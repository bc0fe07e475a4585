"""Forward dynamics, the mass matrix and transmissions."""

import dataclasses
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from dynamics.test_forces import jet_near_reference, pendulum, weighed, with_idle_rod_tie_and_cam
from engine.engine_checks import close, direction_like, finite_difference

import jaxkin as jk
from jaxkin import Status

ANKLE = Path(__file__).parents[2] / "examples" / "ankle.yaml"


def test_it_undoes_inverse_dynamics_with_every_load():
    mechanism = weighed(with_idle_rod_tie_and_cam())
    rough = dict.fromkeys(("damping", "friction", "stiffness"), mechanism.rotor_inertia)
    mechanism, q = dataclasses.replace(mechanism, **rough), jet_near_reference(mechanism, 3)
    options = dict.fromkeys(("damping", "friction", "springs"), True) | {
        "gravity": (0, 3, 0),
        "payload": jk.Payload("lever", np.array([0.5, 2.0]), (0.1, 0, 0)),
        "wrenches": {"rod": np.random.default_rng(1).normal(size=(2, 6))},
    }
    effort = jk.inverse_dynamics(mechanism, jk.forward(mechanism, q, ()), **options).effort
    close(jk.forward_dynamics(mechanism, q[:2], effort, **options).active, np.stack([q, q]), 1e-11)


def test_gradients_hold_beside_samples_that_fail():
    ankle = jk.load(ANKLE)
    q = np.tile(jet_near_reference(ankle, 2), (4, 1, 1))
    q[1, 0, 0], q[2, 2, 1], q[3, 0] = np.nan, np.inf, (3, -3)
    status = jk.forward_dynamics(ankle, q[:, :2], q[:, 2:]).status
    assert list(status) == [0, Status.NOT_FINITE, Status.NOT_FINITE, Status.OUT_OF_REACH]
    assert np.isnan(jk.mass_matrix(ankle, q[:, 0])).all((1, 2)).tolist() == [0, 1, 0, 1]

    @jax.jit
    def total(ankle):
        driven = jax.vmap(jk.forward_dynamics, (None, 0, 0))(ankle, q[:, :2], q[:, 2:])
        maps = jk.transmission(ankle, q[:, 0], ["pitch", "roll"])
        results = driven.active, 1e4 * jk.mass_matrix(ankle, q[:, 0]), maps.effort_map
        return sum(own[0].sum() for own in (*results, jk.center_of_mass(ankle, driven)))

    direction = jax.tree.map(lambda own: 0.01 * own, direction_like(ankle))
    slope = sum(jax.tree.leaves(jax.tree.map(jnp.vdot, jax.grad(total)(ankle), direction)))
    close(slope, finite_difference(total, ankle, direction), 1e-6)


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-3), (np.float32, 0.05)])
def test_a_free_body_near_a_whole_turn_is_right_or_singular(dtype, tolerance):
    builder = jk.Builder(gravity=(0, 0, 0))
    builder.joint("body", "free")
    builder.body("body", mass=2.0, inertia=(0.2, 0.3, 0.4))
    gaps, axes = np.r_[0, np.geomspace(1e-12, 1, 49)], np.array([[0, 0, 1], [0.6, 0.48, -0.64]])
    turn = ((2 * np.pi - gaps[:, None, None]) * axes).astype(dtype)
    state, effort = np.zeros((50, 2, 2, 6), dtype), np.array([[0, 0, 0, 1, 2, 3]], dtype)
    state[..., 0, 3:] = turn
    motion = jk.forward_dynamics(builder.build(), state, effort)
    assert motion.ok[-5:].all() and (motion.status[:25] == Status.SINGULAR).all()
    for vector, found in zip(turn[motion.ok].astype(float), motion.active[motion.ok], strict=True):
        angle, cross = np.linalg.norm(vector), np.cross(vector, np.eye(3))
        bend = (1 - angle / 2 / np.tan(angle / 2)) / angle**2
        inverse = np.eye(3) - cross / 2 + bend * cross @ cross  # of the right Jacobian
        close(found[2, 3:], inverse @ (effort[0, 3:] @ inverse / [0.2, 0.3, 0.4]), tolerance)


def test_a_mass_that_some_motion_leaves_at_rest_is_singular():
    builder, link = jk.Builder(), None
    for name in "abc":
        link = builder.joint(name, "revolute", parent=link, at=(0.3, 0, 0))
    builder.body("c", mass=1.0, center=(0.3, 0, 0))
    state = np.zeros((60, 2, 3))
    state[:, 0] = np.random.default_rng(0).normal(size=(60, 3)) * np.geomspace(1e-9, 1, 60)[:, None]
    motion = jk.forward_dynamics(builder.build(), state, np.ones((1, 3)))
    assert (motion.status == Status.SINGULAR).all() and np.isnan(motion.coordinates).all()


def test_an_arm_that_folds_its_only_mass_onto_the_first_axis_is_singular():
    builder = jk.Builder()
    builder.joint("upper", "revolute")
    builder.joint("lower", "revolute", parent="upper", at=(0.3, 0, 0))
    builder.body("lower", mass=1.0, center=(0.3, 0, 0))
    state = np.zeros((50, 2, 2))
    state[:, 0, 1] = np.pi + np.geomspace(1e-9, 1e-7, 50)
    assert not jk.forward_dynamics(builder.build(), state, np.ones((1, 2))).ok.any()


def test_a_large_matrix_has_the_same_solution():
    builder, link, random = jk.Builder(), None, np.random.default_rng(0)
    for number in range(14):
        link = builder.joint(
            f"j{number}",
            "revolute",
            parent=link,
            at=random.normal(size=3),
            axis=random.normal(size=3),
        )
    chain, state, effort = weighed(builder), np.zeros((2, 14)), random.normal(size=(1, 14))
    found = jk.forward_dynamics(chain, state, effort, gravity=(0, 0, 0)).active[2]
    close(jk.mass_matrix(chain, state[0]) @ found, effort[0], 1e-11)


def test_a_slider_cranks_transmission_and_its_dead_point():
    linkage, angles = jk.catalog.slider_crank(crank=0.1, rod=0.3), np.array([0.7, 2.0, 0.0])
    maps = jk.transmission(linkage, angles[:, None], "slider")
    reach = np.sqrt(0.3**2 - (0.1 * np.sin(angles)) ** 2)
    ratio = -0.1 * np.sin(angles) * (1 + 0.1 * np.cos(angles) / reach)
    close(maps.position[:, 0], 0.1 * np.cos(angles) + reach, 1e-14)
    close(maps.jacobian[:, 0, 0], ratio, 1e-14)
    close(maps.effort_map[:2, 0, 0], 1 / ratio[:2], 1e-14)
    assert list(maps.status) == [0, 0, Status.SINGULAR] and np.isnan(maps.effort_map[2]).all()


def test_an_ankles_torques_hold_a_moment_on_its_foot():
    ankle, moment = jk.load(ANKLE), np.array([3.0, -5.0, 1.0])
    motion = jk.forward(ankle, [[0.3, -0.1], [0, 0], [0, 0]], "foot")
    load = {"foot": np.r_[-moment, 0, 0, 0]}
    motors = jk.inverse_dynamics(ankle, motion, gravity=(0, 0, 0), wrenches=load).effort[0]
    maps = jk.transmission(ankle, [0.3, -0.1], ["roll", "pitch"])
    joints = np.array([moment @ motion.pose[:3, 0], moment[1]])
    close(maps.effort_map @ motors, joints, 1e-13)
    close(maps.jacobian.T @ joints, motors, 1e-13)
    back = jk.transmission(jk.load(ANKLE, ["roll", "pitch"]), maps.position, ankle.active)
    close(back.position, np.array([0.3, -0.1]), 1e-13)
    close(back.jacobian, maps.effort_map.T, 1e-13)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda m: jk.forward_dynamics(m, [0.0], [[0.0]]),
            r"state must have the shape \(..., 2, 1",
        ),
        (lambda m: jk.forward_dynamics(m, [[0], [0]], [0.0]), "for the efforts alone"),
        (lambda m: jk.forward_dynamics(m, [[0], [0]], np.zeros((20, 1))), "20 rows, not 1 to 19"),
        (lambda m: jk.forward_dynamics(m, np.zeros((2, 2, 1)), np.zeros((3, 1, 1))), "broadcast"),
        (lambda m: jk.mass_matrix(m, [0, 0]), "one value for each of 'arm'"),
        (lambda m: jk.transmission(m, [0], []), "a different joint for each of the motors"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(jk.JaxkinError, match=message):
        call(pendulum())
