"""`jk.closure`, on a mechanism with every kind of row, far from lengths of 1."""

import jax
import numpy as np
import pytest
from engine.engine_checks import close, finite_difference

import jaxkin as jk
from jaxkin import oracle
from jaxkin.kinematics.closure.equations import linearise
from jaxkin.kinematics.closure.slopes import slopes_of_product
from jaxkin.kinematics.sample import Question, equations_of
from jaxkin.kinematics.structure import structure_of

RANDOM = np.random.default_rng(0)


@pytest.fixture(scope="module")
def mechanism():
    """On a turntable: a spatial slider-crank whose rod may spin, a tie rod and a cam."""
    builder = jk.Builder()
    builder.joint("table", "revolute", axis=(1, 1, 0))
    builder.joint("crank", "revolute", parent="table", at=(0, 10, 5))
    builder.joint("rod", "spherical", parent="crank", at=(20, 0, 0))
    builder.joint("slider", "prismatic", parent="table", at=(50, 70, 30), axis=(1, 1, 0))
    builder.close("rod", "slider", name="pin", first_at=(30, 60, 25))
    builder.joint("lever", "revolute", parent="table", at=(90, 0, 0), axis=(0, 1, 0))
    builder.close("lever", "slider", "distance", name="tie", first_at=(0, 0, 60))
    builder.joint("cam", "prismatic", parent="table")
    builder.couple("cam", {"lever": (3, 2)})
    return builder.build(active=["table", "crank"])


@pytest.fixture(scope="module")
def motion(mechanism):
    q = RANDOM.uniform(-1, 1, (3, 5, 2)) * np.array([0.1, 1, 1, 1, 1])[:, None]
    q[2] = np.nan
    return jk.forward(mechanism, q, ())


def test_each_order_satisfies_the_equations_and_is_fixed_by_them(mechanism, motion):
    closure = jk.closure(mechanism, motion)
    assert closure.rows[:4] == ("pin.x", "pin.y", "pin.z", "tie") and closure.rows[5] == "idle 1"
    assert np.isnan(closure.matrix[2]).all() and np.isnan(closure.remainder[2]).all()
    expected = oracle.forward(mechanism, motion.active[0], ()).coordinates
    sides = -closure.active[0] @ motion.active[0, 1:].T - closure.remainder[0].T
    close(np.linalg.solve(closure.passive[0], sides).T, expected[1:, 2:], 1e-11)


def test_the_rows_are_velocities_in_the_world_in_si_units(mechanism, motion):
    values, direction = np.array(motion.coordinates[0, 0]), RANDOM.normal(size=8)

    def gaps(at):
        bodies = oracle.plain.bodies(oracle.plain.in_float64(mechanism), at[None, None])[0, 0]
        pin = bodies[2] @ (30, 60, 25, 1) - bodies[3][:, 3]
        tie = np.linalg.norm(bodies[4] @ (0, 0, 60, 1) - bodies[3][:, 3])
        return np.array([*pin[:3], tie])

    rates = jk.closure(mechanism, motion).matrix[0, :4] @ direction
    close(rates, finite_difference(gaps, values, direction), 1e-9)


def test_an_open_chain_has_no_rows_and_a_foreign_motion_is_refused(mechanism, motion):
    chain = jk.catalog.chain_3c()
    assert jk.closure(chain, jk.forward(chain, np.ones((3, 6)), ())).remainder.shape == (2, 0)
    with pytest.raises(jk.JaxkinError, match="another mechanism's"):
        jk.closure(chain, motion)
    with pytest.raises(jk.JaxkinError, match="must be a Motion"):
        jk.closure(mechanism, motion.coordinates)


@pytest.mark.parametrize("kind", ["pose", "distance"])
def test_slopes_of_h_against_finite_differences(kind):
    builder = jk.Builder()
    for name, joint, parent in zip(
        "abcdefgh",
        ["revolute", "helical", "cylindrical", "prismatic"] * 2,
        [None, *"abc"] * 2,
        strict=True,
    ):
        pitch = {"pitch": 0.3} if joint == "helical" else {}
        builder.joint(
            name,
            joint,
            parent=parent,
            at=RANDOM.normal(size=3),
            axis=RANDOM.normal(size=3),
            **pitch,
        )
    builder.close("d", "h", kind, **({"second_at": "coincident"} if kind == "pose" else {}))
    builder.couple("a", {"e": (1, 2)})
    mechanism = builder.build()
    question = Question(structure_of(mechanism.topology), (), np.dtype(float))
    equations = equations_of(question, jax.tree.map(lambda leaf: leaf.tolist(), mechanism), None)
    weights, rates = (
        RANDOM.normal(size=question.structure.rows),
        dict(enumerate(RANDOM.normal(size=10))),
    )
    values, direction = np.array(mechanism.reference), RANDOM.normal(size=10)

    def product(at):
        return weights @ linearise(equations, at.tolist()).times(rates)

    closure = linearise(equations, values.tolist())
    slopes = slopes_of_product(equations, closure, values.tolist(), weights.tolist(), rates)
    expected = finite_difference(product, values, direction * np.array(equations.geometry.units))
    close(sum(slopes[c] * direction[c] for c in slopes), expected, 1e-8)
