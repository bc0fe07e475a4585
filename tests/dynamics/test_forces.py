"""Inverse dynamics against Lagrange's equations by `jet`, power, and closed forms."""

import dataclasses

import jax
import numpy as np
import pytest
from engine.engine_checks import close, finite_difference
from modelling.random_mechanisms import random_loops, random_tree

import jaxkin as jk
from jaxkin import oracle

G = 9.81


def weighed(builder, seed=0):
    random = np.random.default_rng(seed)
    for frame in builder.frames:
        points = random.normal(size=(4, 3)) * 0.1
        inertia = (points**2).sum() * np.eye(3) - points.T @ points
        builder.body(frame, mass=random.uniform(1, 2), center=points[0], inertia=inertia)
    mechanism = builder.build()
    return dataclasses.replace(mechanism, rotor_inertia=np.full(len(mechanism.coordinates), 0.1))


def jet_near_reference(mechanism, order):
    q = np.random.default_rng(0).uniform(-1, 1, (order + 1, len(mechanism.active)))
    q[0] = np.array(mechanism.reference)[list(mechanism.topology.active)] + 0.02 * q[0]
    return q


def with_idle_rod_tie_and_cam():
    builder = jk.Builder(gravity=(1, 2, -9))
    builder.joint("table", "revolute", axis=(1, 1, 0))
    builder.joint("crank", "revolute", parent="table", at=(0, 0.1, 0.05))
    builder.joint("rod", "spherical", parent="crank", at=(0.2, 0, 0))
    builder.joint("slider", "prismatic", parent="table", at=(0.5, 0.7, 0.3), axis=(1, 1, 0))
    builder.close("rod", "slider", first_at=(0.3, 0.6, 0.25))
    builder.joint("lever", "revolute", parent="table", at=(0.9, 0, 0), axis=(0, 1, 0))
    builder.close("lever", "slider", "distance", first_at=(0, 0, 0.6))
    builder.joint("cam", "prismatic", parent="table")
    builder.couple("cam", {"lever": (0.3, 0.2)})
    return builder


@pytest.mark.parametrize(
    "builder",
    [lambda: random_tree(0, 8), lambda: random_loops(2)[0], with_idle_rod_tie_and_cam],
    ids=["tree", "loops", "rods"],
)
def test_each_derivative_through_the_fourth_against_the_oracle(builder):
    mechanism = weighed(builder())
    q = jet_near_reference(mechanism, 6)
    forces = jk.inverse_dynamics(mechanism, jk.forward(mechanism, q, ()))
    assert forces.ok
    efforts = oracle.effort(mechanism, q)
    for found, expected in zip(forces.effort, efforts, strict=True):
        close(found, expected, 1e-10)
    driven = jk.forward_dynamics(mechanism, q[:2], efforts[:3], mechanism.frames[-1])
    expected = oracle.forward(mechanism, q[:5], mechanism.frames[-1])
    close(driven.coordinates, expected.coordinates, 1e-9)
    close(driven.twist, expected.twist, 1e-9)


def test_power_and_momentum_balance_with_loops_and_a_moving_wrench():
    mechanism = weighed(with_idle_rod_tie_and_cam())
    mechanism = dataclasses.replace(mechanism, rotor_inertia=0 * mechanism.rotor_inertia)
    q, push = jet_near_reference(mechanism, 3), np.random.default_rng(1).normal(size=(2, 6))
    motion = jk.forward(mechanism, q, mechanism.frames)
    forces = jk.inverse_dynamics(mechanism, motion, wrenches={"rod": push}, reactions=True)

    centres = np.array(motion.point(mechanism.center))[1:]
    rotation, spin = np.array(motion.pose)[1:, :3, :3], np.array(motion.twist)[1:, :, :3]
    inertia = rotation @ np.array(mechanism.inertia)[1:] @ rotation.mT
    momentum, turning = np.einsum("fij,fnj->nfi", inertia, spin[:, :2])
    pull = np.array(mechanism.mass)[1:, None] * (centres[:, 2] - np.array(mechanism.gravity))
    rod = mechanism.frames.index("rod")
    origin = np.array(motion.point()[rod])
    given = push[0] @ np.concatenate([motion.twist[rod, 0, :3], origin[1]])
    taken = (pull * centres[:, 1]).sum() + (turning * spin[:, 0]).sum()
    close(forces.effort[0] @ q[1] + given, taken, 1e-12)
    moment = np.cross(centres[:, 0], pull) + turning + np.cross(spin[:, 0], momentum)
    outside = np.concatenate([push[0, :3] + np.cross(origin[0], push[0, 3:]), push[0, 3:]])
    close(forces.base[0], outside - np.concatenate([moment.sum(0), pull.sum(0)]), 1e-12)

    weights = np.array(mechanism.mass)[1:]
    close(jk.center_of_mass(mechanism, motion), np.average(centres, 0, weights), 1e-13)

    def row(forces, n):
        reactions = [forces.reaction(joint)[n] for joint in ("rod", "slider")]
        return np.concatenate([forces.effort[n], forces.base[n], forces.closure[n], *reactions])

    def at(time):
        later = np.array([q[n:].T @ [1, time, time**2 / 2, time**3 / 6][: 4 - n] for n in range(4)])
        moved = jk.forward(mechanism, later, mechanism.frames)
        own = jk.inverse_dynamics(
            mechanism,
            moved,
            wrenches={"rod": push + time * push[::-1] * [[1], [0]]},
            reactions=True,
        )
        return row(own, 0)

    close(row(forces, 1), finite_difference(at, 0.0, 1.0), 1e-9)


def pendulum(**joint):
    builder = jk.Builder()
    builder.joint("arm", "revolute", axis=(0, -1, 0), **joint)
    builder.frame("tip", parent="arm", at=(2, 0, 0))
    builder.body("arm", mass=3.0, center=(1, 0, 0), inertia=(0, 1, 1))
    return builder.build()


def test_a_pendulum_with_a_payload_for_each_sample_and_joint_forces():
    arm = pendulum(rotor_inertia=0.5, damping=2.0, friction=0.7, stiffness=5.0, spring_rest=0.1)
    angle, rate, acceleration, jerk = 0.3, -2.0, 4.0, 7.0
    motion = jk.forward(arm, [[angle], [rate], [acceleration], [jerk]], ())
    load = np.array([0.0, 1.5])
    payload = jk.Payload("tip", load, center=(1, 0, 0), inertia=(0.2, 0.2, 0.2))
    forces = jk.inverse_dynamics(
        arm, motion, payload=payload, damping=True, friction=True, springs=True
    )
    inertia, weight = 4.7 + 9 * load, G * (3 + 3 * load)
    effort = inertia * acceleration + weight * np.cos(angle) + 2 * rate - 0.7 + 5 * (angle - 0.1)
    change = inertia * jerk - weight * np.sin(angle) * rate + 2 * acceleration + 5 * rate
    close(forces.effort[..., 0], np.stack([effort, change], -1), 1e-14)
    plain = jk.inverse_dynamics(
        arm, motion, gravity=(0, 0, 0), wrenches={"tip": [0, 1, 0, 0, 0, 0]}
    )
    close(plain.effort[:, 0], 4.5 * np.array([acceleration, jerk]) + [1, 0], 1e-14)


def strut():
    """A lever held level by a strut at 45° from a slider on the vertical below its hinge."""
    builder = jk.Builder()
    builder.joint("lever", "revolute", axis=(0, -1, 0))
    builder.joint("jack", "prismatic", at=(0, 0, -1))
    builder.close("lever", "jack", "distance", name="strut", first_at=(1, 0, 0))
    builder.body("lever", mass=2.0, center=(3, 0, 0))
    return builder.build(active=["jack"])


def test_the_force_in_a_strut_and_failed_samples():
    mechanism, q = strut(), np.zeros((3, 3, 1))
    q[1:, 0, 0] = np.nan, -5

    def forces_of(mechanism):
        return jk.inverse_dynamics(mechanism, jk.forward(mechanism, q, ()))

    forces = forces_of(mechanism)
    assert forces.rows == ("strut",)
    assert list(forces.status) == [0, jk.Status.NOT_FINITE, jk.Status.OUT_OF_REACH]
    close(forces.effort[0], np.array([[6 * G]]), 1e-14)
    close(forces.closure[0], np.array([[6 * G * 2**0.5]]), 1e-14)
    assert all(np.isnan(part[1:]).all() for part in (forces.effort, forces.base, forces.closure))
    with pytest.raises(jk.JaxkinError, match="sample 1 failed"):
        forces.raise_if_failed()
    slopes = jax.grad(lambda own: forces_of(own).effort[0, 0, 0])(mechanism)
    close(slopes.mass[mechanism.frames.index("lever")], 3 * G, 1e-14)
    close(slopes.mass[mechanism.frames.index("jack")], G, 1e-14)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(slopes))


def test_no_effort_is_given_where_the_actuators_cannot_hold_the_mechanism():
    mechanism = jk.catalog.four_bar(ground=2, crank=1, coupler=2, rocker=1)
    mechanism = dataclasses.replace(mechanism, mass=np.ones(len(mechanism.frames)))
    q = np.zeros((3, 5, 1))
    q[:, 0, 0], q[:, 1] = (0.5, 1e-5, 0), 1
    motion = jk.track(mechanism, q, ())
    forces = jk.inverse_dynamics(mechanism, motion)
    assert motion.ok.all()
    assert list(forces.status) == [0, jk.Status.IMPRECISE, jk.Status.SINGULAR]


def test_the_portable_back_end_under_vmap_in_float32(monkeypatch):
    monkeypatch.setenv("JAXKIN_BACKEND", "portable")
    mechanism = strut()

    def effort(q):
        return jk.inverse_dynamics(mechanism, jk.forward(mechanism, q, ())).effort

    found = jax.vmap(effort)(np.zeros((2, 3, 1), np.float32))
    assert found.dtype == np.float32
    close(found, np.full((2, 1, 1), 6 * G), 1e-6)


@pytest.mark.parametrize(
    ("order", "options", "message"),
    [
        (1, {}, "order 2 or more"),
        (2, {"gravity": 9.81}, r"gravity must have the shape \(3,\)"),
        (2, {"payload": 2.0}, "must be a Payload"),
        (2, {"payload": jk.Payload("world", 1.0)}, "fixed to the base"),
        (2, {"wrenches": {"tip": np.zeros((2, 6))}}, r"wrench on 'tip' must have the shape"),
        (2, {"wrenches": {"tpi": np.zeros(6)}}, "unknown frame 'tpi'"),
    ],
)
def test_mistakes_are_named(order, options, message):
    arm = pendulum()
    with pytest.raises(jk.JaxkinError, match=message):
        jk.inverse_dynamics(arm, jk.forward(arm, np.zeros((order + 1, 1)), ()), **options)


def test_a_mechanism_without_masses_names_its_bodies():
    chain = jk.catalog.chain_3c()
    with pytest.raises(jk.JaxkinError, match="none of the moving bodies has one: .*'tool'"):
        jk.inverse_dynamics(chain, jk.forward(chain, np.ones((3, 6)), ()))


def test_a_speed_that_is_rounding_has_no_friction():
    """The platform stays in the first arm's plane, so that arm's forearm does not swing aside."""
    delta = jk.catalog.delta()
    path = np.random.default_rng(0).normal(size=(20, 3, 3)) * [0.05, 0, 0.05]
    path[:, 0, 2] -= 0.5
    motion = jk.inverse_point(delta, "platform", path)
    still = np.abs(motion.coordinates[:, 1]).max(0) < 1e-12
    assert motion.coordinates[:, 1, still].any()
    rough = dataclasses.replace(delta, friction=1.0 * still)
    efforts = [jk.inverse_dynamics(own, motion, friction=True).effort for own in (delta, rough)]
    np.testing.assert_array_equal(*efforts)
    creeping = jk.forward(arm := pendulum(friction=0.7), [[0], [1e-20], [0]], ())
    close(jk.inverse_dynamics(arm, creeping, friction=True).effort, [[3 * G + 0.7]], 1e-14)


def test_the_motion_of_other_dimensions_gives_no_efforts():
    delta = jk.catalog.delta()
    motion = jk.forward(jk.catalog.delta(forearm=0.61), np.zeros((3, 3)), ())
    with pytest.warns(UserWarning, match="other dimensions") as caught:
        forces, center = jk.inverse_dynamics(delta, motion), jk.center_of_mass(delta, motion)
    assert [own.filename for own in caught] == [__file__] * 2
    assert np.isnan(forces.effort).all() and np.isnan(center).all()
    assert jax.jit(jk.inverse_dynamics)(delta, motion).status == jk.Status.INCOMPATIBLE


@pytest.mark.parametrize(
    ("payload", "reason"),
    [({"mass": [1.0, -2.0]}, "-2 is negative"), ({"mass": 1, "inertia": (1, 1, 3)}, "triangle")],
)
def test_an_impossible_payload_gets_a_warning(payload, reason):
    arm = pendulum()
    with pytest.warns(UserWarning, match=f"payload on 'tip'.*{reason}") as caught:
        jk.mass_matrix(arm, [0.0], payload=jk.Payload("tip", **payload))
    assert caught[0].filename == __file__


@pytest.mark.filterwarnings("error")
def test_the_catalogues_arms_tell_of_their_rotors_until_they_have_some():
    arm = jk.catalog.ur10e()
    with pytest.warns(UserWarning, match="rotors are left out"):
        jk.mass_matrix(arm, arm.reference)
    jk.mass_matrix(dataclasses.replace(arm, rotor_inertia=np.ones(6)), arm.reference)


def test_a_reaction_that_is_not_there_says_why():
    motion = jk.forward(mechanism := strut(), np.zeros((3, 1)), ())
    forces = jk.inverse_dynamics(mechanism, motion, reactions=True)
    close(forces.reaction("lever"), np.array([[0, 0, 0, -6 * G, 0, -4 * G]]), 1e-14)
    with pytest.raises(jk.JaxkinError, match="'strut' closes a loop"):
        forces.reaction("strut")
    with pytest.raises(jk.JaxkinError, match="pass reactions=True"):
        jk.inverse_dynamics(mechanism, motion).reaction("lever")
