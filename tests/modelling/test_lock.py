import dataclasses

import jax
import numpy as np
import pytest
from modelling.examples import elbow_side, four_bar, pose_of, rssr
from modelling.random_mechanisms import random_loops, random_tree

import jaxkin as jk
from jaxkin.building import analyse, poses


def values_of(mechanism):
    return dict(zip(mechanism.coordinates, np.asarray(mechanism.reference), strict=True))


def assert_same_poses(locked, whole, closed):
    """At the whole mechanism's `closed` values, both place every frame and attachment alike."""
    ours = poses(locked, [closed[name] for name in locked.coordinates])
    theirs = poses(whole, [closed[name] for name in whole.coordinates])
    names = [closure.name for closure in whole.topology.closures]
    kept = [names.index(closure.name) for closure in locked.topology.closures]
    assert locked.frames == whole.frames
    np.testing.assert_allclose(ours.frames, theirs.frames, atol=1e-11, rtol=0)
    np.testing.assert_allclose(ours.closures, theirs.closures[kept], atol=1e-11, rtol=0)


def assert_saves(mechanism, folder):
    jk.save(mechanism, folder / "locked.yaml")
    loaded = jk.load(folder / "locked.yaml")
    assert loaded.topology == mechanism.topology
    for ours, theirs in zip(jax.tree.leaves(loaded), jax.tree.leaves(mechanism), strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-12, rtol=0)


def geared():
    builder = jk.Builder()
    for name in ("left", "right", "carrier", "cam"):
        builder.joint(name, "revolute")
    builder.joint("valve", "prismatic", limits=(0, 0.05))
    builder.couple("carrier", {"left": 0.5, "right": 0.25}, offset=0.1)
    builder.couple("valve", {"cam": [0.01, 0.02]})
    return builder.build()


@pytest.mark.parametrize(
    "builder", [random_tree(0, joints=8), random_tree(1, joints=8), random_loops(0)[0]]
)
def test_every_kind_of_joint_locks_where_the_whole_mechanism_has_it(builder, tmp_path):
    whole = builder.build()
    moved = analyse(whole, active=whole.active, guess=whole.reference + 0.02)
    closed = values_of(moved)
    for first in (0, 1):
        joints = [
            j for j in whole.topology.joints if set(j.coordinates) <= set(whole.topology.active)
        ]
        names = [
            whole.coordinates[index]
            for joint in joints[first::2]
            for index in joint.coordinates[: 3 if joint.kind == "spherical" else 1]
        ]
        locked = jk.lock(whole, {name: closed[name] for name in names})
        assert not set(names) & set(locked.coordinates)
        assert_same_poses(locked, whole, closed)
        assert_saves(locked, tmp_path)


def test_a_five_bar_with_one_motor_locked_is_a_four_bar():
    whole = jk.catalog.five_bar()
    locked = jk.lock(whole, {"left": 2.2})
    assert locked.active == ("right",) and locked.mobility == 1
    assert values_of(locked)["right"] == values_of(whole)["right"]
    assert_same_poses(locked, whole, values_of(locked) | {"left": 2.2})
    ends = poses(locked, locked.reference).closures[0, :, :3, 3]
    np.testing.assert_allclose(ends[0], ends[1], atol=1e-12)


@pytest.mark.parametrize("rocker", [1.5, -2.8])
def test_a_rigid_loop_folds_away_in_its_assembly_mode(rocker, tmp_path):
    whole = four_bar().build(motors=["crank"], guess={"crank": 0.5, "rocker": rocker})
    locked = jk.lock(whole, {"crank": 1.1})
    assert locked.coordinates == locked.topology.closures == ()
    # The crank's tip and the rocker's pivot are the base of a triangle with two sides of 2.
    base = 3 * np.exp(1.1j) - 4
    turn = np.angle(base) + elbow_side(whole.reference) * -np.arccos(abs(base) / 4)
    np.testing.assert_allclose(pose_of(locked, "rocker")[:2, 0], [np.cos(turn), np.sin(turn)])
    assert_saves(locked, tmp_path)


def test_a_passive_joint_takes_the_place_of_the_motor_that_it_fixes():
    assert jk.lock(jk.catalog.five_bar(), {"right_elbow": None}).active == ("left",)
    # At home this wrist turns with the first motor alone, so that motor cannot stay.
    assert jk.lock(jk.catalog.spherical_3rrr(), {"wrist2": None}).active == ("theta2", "theta3")


def test_a_slider_locks_at_its_dead_centre():
    whole = analyse(jk.catalog.slider_crank(), guess={"crank": 0.0}, active=["crank"])
    assert values_of(whole)["crank"] == 0
    assert_same_poses(jk.lock(whole, {"slider": None}), whole, values_of(whole))


def test_a_rod_keeps_its_spin():
    locked = jk.lock(rssr().build(active=["input"]), {"input": 0.3})
    rod = pose_of(locked, "input")[:3, :3].T @ pose_of(locked, "rod")[:3, :3]
    # It swings without twisting, so the axis of its rotation is across the rod.
    skew = rod - rod.T
    assert np.abs(skew).max() > 1e-2
    assert skew[[2, 0, 1], [1, 2, 0]] @ [0.2, 0.35, 0.25] == pytest.approx(0, abs=1e-12)


def test_couplings_hold_on(tmp_path):
    locked = jk.lock(geared(), {"carrier": 0.6, "cam": 1.0})
    assert locked.coordinates == ("left", "right") and locked.active == ("left",)
    assert pose_of(locked, "valve")[2, 3] == pytest.approx(0.03)
    turned = analyse(locked, active=["left"], guess={"left": 0.4})
    np.testing.assert_allclose(turned.reference, [0.4, 1.2])
    assert_saves(locked, tmp_path)
    assert jk.lock(geared(), {"left": 1, "right": 2, "carrier": 1.1}).active == ("cam",)
    cam = pose_of(jk.lock(geared(), {"valve": 0.03}), "cam")
    assert np.arctan2(cam[1, 0], cam[0, 0]) == pytest.approx(1.0)
    with pytest.warns(UserWarning, match=r"'valve' at 0.1, outside \[0, 0.05\]"):
        jk.lock(geared(), {"cam": 2.0})


def test_locked_bodies_weigh_on_the_joints_that_carry_them():
    builder = jk.Builder(gravity=(0, -10, 0))
    builder.joint("base", "free")
    builder.joint("shoulder", "revolute", parent="base", effort_limit=30)
    builder.joint("elbow", "revolute", parent="shoulder", at=(0.5, 0, 0), rotor_inertia=7.0)
    builder.body("elbow", mass=2.0, center=(0.3, 0, 0), inertia=(0.1, 0.1, 0.1))
    locked = jk.lock(builder.build(), {"base": (1, 2, 3, 0, 0, 0.2), "elbow": 0.7})
    assert locked.effort_limits.tolist() == [30]
    motion = jk.forward(locked, [[0.4], [1.5], [3.0]], [])
    center = np.exp(0.6j) * (0.5 + 0.3 * np.exp(0.7j))
    expected = (0.1 + 2 * abs(center) ** 2) * 3.0 + 2 * 10 * center.real
    assert jk.inverse_dynamics(locked, motion).effort[0, 0] == pytest.approx(expected, rel=1e-13)


def test_an_open_chain_is_locked_under_jit_vmap_and_grad():
    builder = jk.Builder()
    builder.joint("elbow", "revolute")
    builder.frame("tip", parent="elbow", at=(2, 0, 0))
    arm = builder.build()

    def height(arm, angle):
        return jk.lock(arm, {"elbow": angle}).frame_position[-1, 1]

    angles = np.array([0.0, 0.7])
    by_arm, by_angle = jax.jit(jax.vmap(jax.grad(height, (0, 1)), (None, 0)))(arm, angles)
    np.testing.assert_allclose(by_angle, 2 * np.cos(angles))
    np.testing.assert_allclose(by_arm.frame_position[:, -1, 0], np.sin(angles))


def test_a_rigid_loop_follows_its_lock_under_jit_and_vmap():
    whole = jk.catalog.slider_crank(crank=0.3, rod=0.2)
    slider = whole.frames.index("slider")

    def stroke(angle):
        return jk.lock(whole, {"crank": angle}).frame_position[slider, 0]

    angles = np.array([0.3, 0.5, 1.5])
    found, rates = jax.jit(jax.vmap(lambda x: jax.jvp(stroke, (x,), (1.0,))))(angles)
    # A complex step differentiates the closed form.
    near = angles[:2] + 1e-30j
    exact = 0.3 * np.cos(near) + np.sqrt(0.2**2 - (0.3 * np.sin(near)) ** 2)
    np.testing.assert_allclose(found[:2], exact.real, rtol=1e-12)
    np.testing.assert_allclose(rates[:2], exact.imag / 1e-30, rtol=1e-11)
    assert np.isnan(found[2])


def test_a_rigid_loop_follows_its_dimensions():
    whole = geared()

    def lift(scale, angle):
        factors = whole.coupling_coefficients.at[-2].multiply(scale)
        locked = jk.lock(dataclasses.replace(whole, coupling_coefficients=factors), {"cam": angle})
        return locked.frame_position[-1, 2]

    # The lift is 0.01 cam + 0.02 scale cam².
    assert jax.jvp(lift, (1.0, 0.5), (1.0, 2.0))[1] == pytest.approx(0.02 * 0.25 + 0.03 * 2)


@pytest.mark.parametrize(
    "values, message",
    [
        ({"inptu": 0}, "unknown joint or coordinate to lock: 'inptu'. Did you mean 'input'"),
        (["input"], "takes a dict"),
        ({"input": np.nan}, "value of 'input' must be finite"),
        ({"rod": 0.1}, "one number for each of 'rod.rx', 'rod.ry', 'rod.rz'"),
        ({"rod.rx": 0}, "'rod' can only be locked whole"),
        ({"rod": None, "rod.rx": 0}, "'rod.rx' twice"),
        ({"output": 3.0}, "cannot be assembled with 'output' = 3 in its assembly mode"),
        ({"input": None, "output": 0.1}, "'output' cannot be 0.1, since the other locks fix it"),
    ],
)
def test_mistakes_are_named(values, message):
    with pytest.raises(jk.JaxkinError, match=message):
        jk.lock(rssr().build(active=["input"]), values)


def test_what_jit_cannot_check_is_refused():
    whole = geared()
    with pytest.raises(jk.JaxkinError, match="'cam' cannot be locked in a mechanism that jit"):
        jax.jit(lambda traced: jk.lock(traced, {"cam": 0.1}))(whole)
    with pytest.raises(jk.JaxkinError, match="other locks determine 'valve'"):
        jax.jit(lambda angle: jk.lock(whole, {"cam": angle, "valve": 0.0}))(0.1)


def test_cassie_comes_down_to_one_ankle(models, tmp_path):
    cassie = jk.load(models / "mjcf/cassie/cassie.xml")
    others = dict.fromkeys(name for name in cassie.active if name != "left-foot")
    held = {"left-knee": -1.0, "left-shin": 0.0, "left-heel-spring": 0.0}
    ankle = jk.lock(cassie, others | held)
    assert ankle.coordinates == ("left-foot-crank", "left-plantar-rod", "left-foot")
    closed = values_of(analyse(cassie, active=cassie.active, guess=held))
    ours = poses(ankle, ankle.reference).frames
    theirs = poses(cassie, list(closed.values())).frames
    # The assembly from a guess gives the rod a spin of its own.
    rod = cassie.frames.index("left-achilles-rod")
    np.testing.assert_allclose(np.delete(ours - theirs, rod, 0), 0, atol=1e-11)
    assert_saves(ankle, tmp_path)
    stiff = jk.lock(cassie, {"left-shin": 0.1})
    np.testing.assert_array_equal(stiff.idle_weights, cassie.idle_weights)
