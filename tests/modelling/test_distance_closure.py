"""Two points held a fixed distance apart, against the same linkages built with real rods."""

import jax
import numpy as np
import pytest

from jaxkin import Builder, JaxkinError
from jaxkin.building import poses, summary
from jaxkin.plots.skeleton import body_poses, skeleton


def crank_and_rocker(**rod):
    builder = Builder()
    builder.joint("crank", "revolute")
    builder.joint("rocker", "revolute", at=(0.4, 0, 0))
    builder.close("crank", "rocker", "distance", first_at=(0, 0.1, 0), second_at=(0, 0.4, 0), **rod)
    return builder


def spans(mechanism):
    ends = poses(mechanism, mechanism.reference).closures[..., :3, 3]
    return np.linalg.norm(ends[:, 0] - ends[:, 1], axis=1)


@pytest.mark.parametrize("distance", [None, 0.3, 0.6])
def test_a_rod_between_two_cranks_leaves_one_freedom(distance):
    mechanism = crank_and_rocker(distance=distance).build(active=["crank"])
    facts = summary(mechanism)
    assert (facts.rows, facts.rank, facts.mobility, facts.idle) == (1, 1, 1, 0)
    assert facts.gap < 1e-12
    assert mechanism.reference[0] == 0
    np.testing.assert_allclose(spans(mechanism), distance or 0.5)


def test_six_rods_hold_a_free_platform_over_six_cranks():
    random, builder = np.random.default_rng(0), Builder()
    builder.joint("platform", "free", at=(0, 0, 1))
    for leg, angle in enumerate(np.arange(6) * np.pi / 3):
        outward = np.array([np.cos(angle), np.sin(angle), 0])
        crank = builder.joint(
            f"crank{leg}", "revolute", at=outward, axis=np.cross(outward, (0, 0, 1))
        )
        ends = {"first_at": 0.3 * outward, "second_at": random.uniform(-0.5, 0.5, 3)}
        builder.close(crank, "platform", "distance", **ends)
    cranks = [f"crank{leg}" for leg in range(6)]
    mechanism = builder.build(active=cranks, guess=dict.fromkeys(cranks, 0.02))
    assert (mechanism.mobility, mechanism.idle) == (6, 0)
    np.testing.assert_allclose(spans(mechanism), mechanism.closure_distance)


def test_a_new_length_keeps_the_assembly_mode_and_has_a_gradient():
    first = crank_and_rocker().build(active=["crank"])
    longer = crank_and_rocker(distance=0.6).build(like=first)
    np.testing.assert_allclose(spans(longer), 0.6)
    assert -1 < longer.reference[1] < 0
    slope = jax.grad(lambda d: crank_and_rocker(distance=d).draft().closure_distance[0])(0.5)
    assert slope == 1


def test_a_distance_is_positive_and_belongs_to_a_distance_closure():
    with pytest.raises(JaxkinError, match=r"must be positive.*point"):
        crank_and_rocker(distance=0)
    with pytest.raises(JaxkinError, match="only a distance closure has a distance"):
        crank_and_rocker().close("crank", "rocker", distance=1)


@pytest.mark.parametrize(
    "distance, fault", [(2.0, "long for ends that are 0.9 m"), (0.05, "short")]
)
def test_a_rod_that_cannot_fit_is_refused(distance, fault):
    builder = Builder()
    builder.joint("crank", "revolute")
    ends = {"first_at": (0, 0.1, 0), "second_at": (0.8, 0, 0)}
    builder.close("crank", "world", "distance", distance=distance, **ends)
    with pytest.raises(JaxkinError, match=f"{distance:g} m is too {fault}"):
        builder.build()


def test_the_rod_is_drawn():
    mechanism = crank_and_rocker().build()
    rods = skeleton(mechanism)["rods"].at(body_poses(mechanism, np.zeros((1, 2))))
    np.testing.assert_allclose(rods, [[[[0, 0.1, 0], [0.4, 0.4, 0]]]])
