"""Mechanisms and comparisons that several test files share."""

import dataclasses

import numpy as np

import jaxkin as jk
from jaxkin.building import poses

X, Y, Z = np.eye(3)


def assert_orders_agree(actual, expected, tolerance, axis=0):
    """Each order agrees to `tolerance` of its own largest entry, or of one if that is less."""
    actual, expected = (np.moveaxis(np.asarray(jet), axis, 0) for jet in (actual, expected))
    assert actual.shape == expected.shape
    for row, (got, wanted) in enumerate(zip(actual, expected, strict=True)):
        bound = tolerance * np.abs(wanted).max(initial=1.0)
        np.testing.assert_allclose(got, wanted, rtol=0, atol=bound, err_msg=f"row {row}")


def random_jet(mechanism, order, seed=0, spread=0.05):
    """A jet of the active coordinates, near the reference."""
    active = list(mechanism.topology.active)
    units = np.where(mechanism.topology.slides, mechanism.length_scale, 1.0)[active]
    jet = np.random.default_rng(seed).uniform(-1, 1, (order + 1, len(active))) * units
    jet[0] = np.asarray(mechanism.reference)[active] + spread * jet[0]
    return jet


def pose_of(mechanism, frame, coordinates=None):
    values = mechanism.reference if coordinates is None else coordinates
    return poses(mechanism, values).frames[..., mechanism.frames.index(frame), :, :]


def four_bar(ground=4.0, crank=3.0, coupler=2.0, rocker=2.0, kind="point", rocker_limits=None):
    """All its links lie along x at zero: it is open there, or else singular."""
    builder = jk.Builder()
    builder.joint("crank", "revolute")
    builder.joint("coupler", "revolute", parent="crank", at=crank * X)
    builder.joint("rocker", "revolute", at=ground * X, limits=rocker_limits)
    builder.close("coupler", "rocker", kind, first_at=coupler * X, second_at=rocker * X)
    return builder


def elbow_side(coordinates):
    """The assembly mode of `four_bar`, as +1 or -1."""
    crank, coupler, rocker = np.moveaxis(np.asarray(coordinates), -1, 0)[:3]
    return np.sign(np.sin(rocker - crank - coupler))


def rssr(ball="spherical"):
    """A spatial four-bar whose rod can spin. Its first ball is one joint, three hinges or none."""
    builder = jk.Builder()
    start, end = np.array([0.1, 0, 0]), np.array([0.3, 0.35, 0.25])
    builder.joint("input", "revolute")
    if ball == "spherical":
        builder.joint("rod", "spherical", parent="input", at=start)
    elif ball == "hinges":
        builder.joint("roll", "revolute", parent="input", at=start - 0.02 * X, axis=X)
        builder.joint("pitch", "revolute", parent="roll", at=0.02 * X, axis=Y)
        builder.joint("rod", "revolute", parent="pitch")
    else:
        builder.joint("rod", "free", at=start)
        builder.close("rod", "input", second_at=start)
    builder.joint("output", "revolute", at=(0.3, 0.35, 0), axis=X)
    builder.close("rod", "output", first_at=end - start, second_at="coincident")
    return builder


def rounded(mechanism, seed=0):
    """The mechanism with errors in the sixth decimal of its geometry, as a CAD export has."""
    random = np.random.default_rng(seed)
    fields = ["joint_position", "joint_quaternion", "joint_axis", "closure_position"]
    leaves = {name: getattr(mechanism, name) for name in [*fields, "closure_quaternion"]}
    noisy = {name: leaf + random.uniform(-5e-7, 5e-7, leaf.shape) for name, leaf in leaves.items()}
    return dataclasses.replace(mechanism, **noisy)


def limited_arm():
    """An industrial arm with a spherical wrist, which is straight at zero."""
    joints = [
        ((0, 0, 0.4), (0, 0, 1), (-170, 170)),
        ((0, 0, 0), (0, 1, 0), (-100, 135)),
        ((0, 0, 0.45), (0, 1, 0), (-200, 70)),
        ((0, 0, 0.04), (1, 0, 0), (-270, 270)),
        ((0.45, 0, 0), (0, 1, 0), (-130, 130)),
        ((0.08, 0, 0), (1, 0, 0), (-np.inf, np.inf)),
    ]
    builder = jk.Builder()
    for n, (at, axis, limits) in enumerate(joints, 1):
        parent = f"j{n - 1}" if n > 1 else None
        builder.joint(
            f"j{n}", "revolute", parent=parent, at=at, axis=axis, limits=np.radians(limits)
        )
    builder.frame("tool", parent="j6")
    return builder.build()
