"""A long trajectory is tracked in pieces. It must come out as it does one sample at a time."""

import jax
import numpy as np
import pytest
from engine.engine_checks import close
from modelling.examples import four_bar

import jaxkin as jk
from jaxkin.kinematics.position import trajectories
from jaxkin.runtime.binding.samples import anywhere

SAMPLES = 1100
TIME = np.linspace(0, 1, SAMPLES)


@pytest.fixture(scope="module")
def record():
    """Whether each piece was tracked again. No other test has trajectories of this length."""
    redone = []

    def noting(wrong):
        jax.debug.callback(lambda truth: redone.append(bool(truth)), anywhere(wrong))
        return anywhere(wrong)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(trajectories, "anywhere", noting)
        yield redone


def compared(record, solve, *given):
    """The motion, and how many pieces were redone. A batch as large as this one is not cut."""
    record.clear()
    whole = solve(*(np.stack([part] * trajectories._ENOUGH_TRAJECTORIES) for part in given))
    jax.effects_barrier()
    assert not record
    motion = solve(*given)
    jax.effects_barrier()
    assert len(record) == 16
    np.testing.assert_array_equal(motion.status, whole.status[0])
    ok = np.asarray(motion.ok)
    apart = np.abs(motion.coordinates - whole.coordinates[0])[ok, 0].max(-1, initial=0)
    assert (apart < 1e-12 * motion.condition[ok]).all()
    return motion, sum(record)


def linkage(*lengths):
    guess = {"crank": 0.35, "coupler": 0.0, "rocker": 1.5}
    return four_bar(*lengths).build(active=["crank"], guess=guess)


def crank_turned(record, mechanism, angles):
    return compared(record, lambda q: jk.track(mechanism, q, "rocker"), angles[:, None, None])


def test_many_turns_in_each_piece_need_no_second_try(record):
    motion, redone = crank_turned(record, linkage(4, 1, 3.5, 3), 200 * TIME)
    assert motion.ok.all() and not redone
    assert abs(motion.coordinates[-1, 0, 1]) > 190


def test_a_lost_sample_costs_no_more_than_the_piece_after_it(record):
    angles = 30 * TIME
    angles[[0, 1, 68, 100, -1]] = np.nan
    angles[400:700] = np.nan
    motion, redone = crank_turned(record, linkage(4, 1, 3.5, 3), angles)
    assert (motion.ok == np.isfinite(angles)).all() and 0 < redone <= 7


@pytest.mark.parametrize("beyond", [-1e-9, 0.0, 0.3])
def test_up_to_a_toggle_and_out_of_reach(record, beyond):
    angles = np.minimum(1.5 * np.cos(40 * TIME), np.arccos(9 / 24) + beyond)
    motion, _ = crank_turned(record, linkage(4, 3, 2, 2), angles)
    assert motion.ok.any() and not motion.ok.all()


def test_a_trajectory_that_never_arrives(record):
    motion, redone = crank_turned(record, linkage(4, 3, 2, 2), np.full(SAMPLES, np.nan))
    assert not motion.ok.any() and not redone


@pytest.mark.parametrize("name", ["ur5", "panda"])
def test_an_arm_keeps_its_mode_where_short_cuts_would_change_it(record, name):
    arm = jk.catalog.BUILDERS[name]()
    frame, active = arm.frames[-1], np.array(arm.topology.active)
    random, redone = np.random.default_rng(0), []

    def solve(pose):
        return jk.inverse(arm, frame, pose, np.zeros((0, 6)), track=True)

    for reach, pace in (0.2, 10), (1.0, 60), (3.0, 30):
        phase = random.uniform(0.5, 1, len(active)) * pace * TIME[:, None]
        q = np.asarray(arm.reference)[active] + reach * np.sin(phase)
        redone.append(compared(record, solve, jk.forward(arm, q[:, None], frame).pose)[1])
    assert redone[0] == 0 and redone[-1] > 0


def test_pieces_under_vmap_and_grad():
    mechanism = linkage(4, 1, 3.5, 3)
    angles = np.outer([90, -20], np.linspace(0, 1, 1024))
    angles[1, 63] = np.nan

    def swing(solve, angles):
        motion = solve(mechanism, angles[:, None, None], "rocker")
        return jax.numpy.where(motion.ok, motion.pose[:, 0, 0], 0).sum()

    def slopes(solve):
        return jax.jit(jax.vmap(jax.value_and_grad(lambda own: swing(solve, own))))(angles)

    for found, expected in zip(slopes(jk.track), slopes(jk.forward), strict=True):
        close(found, expected, 1e-12)
