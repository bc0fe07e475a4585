"""The engine against the jet oracle."""

import numpy as np
import pytest
from modelling.examples import assert_orders_agree, random_jet
from modelling.random_mechanisms import random_loops, random_tree

import jaxkin as jk
from jaxkin import oracle

MODELS = [
    "mjcf/cassie/cassie.xml",
    "mjcf/gym_hopper/hopper.xml",
    "mjcf/mj_connect/connect.xml",
    "mjcf/mj_equality_site/equality_site.xml",
    "mjcf/mj_frame/frame.xml",
    "mjcf/mj_weld/weld.xml",
    "mjcf/panda/panda.xml",
    "mjcf/reachy_mini/reachy_mini.xml",
    "mjcf/robotiq_2f85/2f85.xml",
    "mjcf/ur5e/ur5e.xml",
    "urdf/drake_strandbeest/robot.urdf",
    "urdf/gazebo_four_bar/robot.urdf",
    "urdf/gepetto_5bar_linkage_iso3d/robot.urdf",
    "urdf/gepetto_digit_like/robot.urdf",
    "urdf/urdfplus_four_bar/four_bar.urdf",
]


def compare(mechanism, order, frames, spread):
    q = np.stack([random_jet(mechanism, order, seed, spread) for seed in range(2)])
    motion = jk.forward(mechanism, q, frames)
    expected = oracle.forward(mechanism, q, frames)
    motion.raise_if_failed()
    np.testing.assert_allclose(motion.pose, expected.pose, rtol=0, atol=1e-11)
    assert_orders_agree(motion.coordinates, expected.coordinates, 1e-10, axis=-2)
    assert_orders_agree(motion.twist, expected.twist, 1e-10, axis=-2)
    return motion, expected


@pytest.mark.parametrize("order", range(1, 9))
def test_random_trees(order):
    mechanism = random_tree(seed=order).build()
    motion, expected = compare(mechanism, order, mechanism.frames, spread=1.0)
    assert_orders_agree(motion.point((0.3, -1, 2)), expected.point((0.3, -1, 2)), 1e-10, axis=-2)
    if order in (3, 8):
        for name in ("twist_in_frame_axes", "body_twist_derivatives"):
            assert_orders_agree(getattr(motion, name)(), getattr(expected, name)(), 1e-10, axis=-2)
        for axis, *pair in zip((-2, -3), motion.invariants(), expected.invariants(), strict=True):
            assert_orders_agree(*pair, 1e-10, axis=axis)


@pytest.mark.parametrize("order", range(1, 9))
def test_random_loops(order):
    mechanism = random_loops(seed=order, loops=3 - order // 4)[0].build()
    compare(mechanism, order, mechanism.frames[-1], spread=0.01)


@pytest.mark.parametrize("name", jk.catalog.BUILDERS)
def test_the_catalogue_through_order_6(name):
    mechanism = jk.catalog.BUILDERS[name]()
    compare(mechanism, 6, mechanism.frames[-1], spread=0.05)


@pytest.mark.parametrize("path", MODELS)
def test_third_party_models_through_snap(models, path):
    mechanism = jk.load(models / path)
    compare(mechanism, 4, mechanism.frames, spread=0.05)
