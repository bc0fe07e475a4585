"""A log against itself: each flaw is mended or put in doubt, and a sound log raises no alarm."""

import numpy as np
import pytest
from logs.log_samples import NAMES, POSITIONS, TIME, assert_follows_motion, exact_jets, read, text
from scipy.interpolate import make_interp_spline

from benchmarks import flawed_logs
from jaxkin.logs.writing import jet_headings

JETS = exact_jets(TIME)


def table(jets, time=TIME):
    header = ["t", *jet_headings(NAMES, jets.shape[1] - 1)]
    return text(header, [time, *jets.reshape(len(time), -1).T])


def changed(order, values, joint=1):
    jets = JETS[:, : order + 1].copy()
    jets[:, order, joint] = values
    return jets


WRONG_COLUMNS = {
    "'Elbow_vel' .* is zero": (changed(1, 0), False),
    "'Elbow_acc' .* is zero": (changed(2, 0), False),
    "'Elbow_snap' .* is zero": (changed(4, 0), False),
    "'Elbow_vel' .* lags by about 30 ms": (changed(1, exact_jets(TIME - 0.03)[:, 1, 1]), False),
    "'Elbow_acc' .* leads by about 5 ms": (changed(2, exact_jets(TIME + 0.005)[:, 2, 1]), False),
    "'Elbow_vel' .* 57.3 times .* degrees": (changed(1, np.degrees(JETS[:, 1, 1])), True),
    "'Elbow_jerk' .* sign is reversed": (changed(3, -JETS[:, 3, 1]), True),
    "'Elbow_vel' .* is off by": (changed(1, JETS[:, 1, 1].clip(-2, 2)), True),
}


@pytest.mark.parametrize("message", WRONG_COLUMNS)
def test_wrong_column_is_named_and_estimated_instead(tmp_path, message):
    jets, in_doubt = WRONG_COLUMNS[message]
    order = jets.shape[1] - 1
    with pytest.warns(UserWarning, match=message):
        log = read(tmp_path, table(jets), order=order, warn=True)
    assert_follows_motion(log)
    assert np.argwhere(log.estimated).tolist() == [[order, 1]]
    assert np.argwhere(log.doubtful).tolist() == [[order, 1]] * in_doubt
    as_given = read(tmp_path, table(jets), order=order, as_given=True)
    np.testing.assert_array_equal(as_given.jets, jets)


def test_column_is_checked_where_the_order_below_is_missing(tmp_path):
    log = read(tmp_path, text(("t", *NAMES, "base_acc"), [TIME, *POSITIONS.T, JETS[:, 2, 0] / 2]))
    assert "'base_acc'" in log.warnings[0] and "0.5 times" in log.warnings[0]
    assert_follows_motion(log)


def test_velocities_are_not_replaced_by_way_of_a_guessed_unit_of_time(tmp_path):
    log = read(tmp_path, table(JETS[:, :2], 1e3 * TIME), order=1)
    np.testing.assert_array_equal(log.jets, JETS[:, :2])
    assert "--time-unit" in log.warnings[0] and log.doubtful[1].all()


def test_differenced_noise_is_not_differentiated_again(tmp_path):
    noisy = POSITIONS + np.random.default_rng(0).normal(0, 1e-4, POSITIONS.shape)
    log = read(tmp_path, table(np.stack([noisy, np.gradient(noisy, TIME, axis=0)], axis=1)))
    assert "'base_vel' holds differenced noise" in log.warnings[0]
    alone = read(tmp_path, table(noisy[:, None]))
    np.testing.assert_allclose(log.jets, alone.jets, atol=1e-6)


def test_bunched_stamps_give_way_to_the_robot_s_clock(tmp_path):
    rows = np.arange(len(TIME))
    bunched = TIME[rows // 25 * 25] + rows % 25 * 1e-5
    log = read(tmp_path, table(JETS[:, :1], bunched))
    assert_follows_motion(log)
    assert "bunches, at lines 3, 4" in log.warnings[0] and "200 Hz" in log.warnings[0]
    # Rows that were really taken in bunches are left alone.
    log = read(tmp_path, table(exact_jets(bunched, 1), bunched), order=1)
    assert not log.warnings and (log.time == bunched).all()
    kept = rows % 11 != 7
    log = read(tmp_path, table(JETS[kept, :1], bunched[kept]), order=1)
    assert "--rate" in log.warnings[0] and log.doubtful[1].all()


@pytest.mark.parametrize("given", [0, 1])
def test_held_samples_give_the_log_without_repeats(tmp_path, given):
    jets = np.repeat(JETS[::4, : given + 1], 4, axis=0)[2:]
    log = read(tmp_path, table(jets, TIME[2:]))
    assert_follows_motion(log, TIME[4::4])
    assert "held" in log.warnings[0] and "50 Hz" in log.warnings[0]


def test_one_joint_that_is_held_is_in_doubt_until_it_is_smoothed(tmp_path):
    content = table(changed(0, np.repeat(POSITIONS[::5, 1], 5)))
    log = read(tmp_path, content, order=1)
    assert "'Elbow' are held" in log.warnings[0] and "--cutoff 13.3" in log.warnings[0]
    assert np.argwhere(log.doubtful).tolist() == [[1, 1]]
    assert not read(tmp_path, content, order=1, cutoff=4).warnings


BAD_ROWS = {
    "line 102,": (np.s_[100], 0),
    "line 2,": (np.s_[0], 0),
    "line 401,": (np.s_[399, 0, 1], 999),
    "lines 52, 53, 54,": (np.s_[50:53, 0], 0),
    "lines 52, 54, 302,": (np.s_[[50, 52, 300], 0, 2], 0.11),
    "line 72,": (np.s_[70, 1, 0], 5),
}


@pytest.mark.parametrize("lines", BAD_ROWS)
def test_bad_rows_are_named_and_left_out(tmp_path, lines):
    (where, value), jets = BAD_ROWS[lines], JETS[:, :2].copy()
    jets[where] = value
    log = read(tmp_path, table(jets), order=2)
    assert_follows_motion(log, TIME[(jets == JETS[:, :2]).all(axis=(1, 2))])
    assert len(log.warnings) == 1 and f"left out {lines}" in log.warnings[0]


def test_a_jump_that_does_not_return_is_named_and_in_doubt(tmp_path):
    log = read(tmp_path, table(changed(0, POSITIONS[:, 1] + 0.05 * (TIME >= 1))), order=1)
    assert "'Elbow' jumps at line 202" in log.warnings[0] and log.doubtful[1, 1]


@pytest.mark.parametrize("rate", [7, 25, 130])
@pytest.mark.parametrize("degree", [1, 2, 3, 5])
def test_exact_table_is_quiet_when_coarse_or_when_an_order_jumps(tmp_path, degree, rate):
    waypoints = np.random.default_rng(degree).uniform(-0.5, 0.5, (8, 3))
    spline = make_interp_spline(np.linspace(0, 3, 8), waypoints, degree)
    time = np.arange(0, 3, 1 / rate)
    exact = np.stack([spline(time, n) for n in range(5)], axis=1)
    for jets in (exact, exact[:, :2].round(5)):
        log = read(tmp_path, table(jets, time), order=jets.shape[1] - 1)
        np.testing.assert_array_equal(log.jets, jets)
        assert not log.warnings and not log.notes


def test_waypoints_evenly_spaced_along_a_line_keep_their_uneven_times(tmp_path):
    share = np.linspace(0, 1, 40)
    time = np.arccos(1 - 2 * share)
    log = read(tmp_path, table(share[:, None, None] * np.ones(3), time), order=1)
    np.testing.assert_array_equal(log.time, time)
    assert not log.warnings


@pytest.mark.parametrize("size", [0, 0.02, 1])
def test_encoder_counts_are_neither_holds_nor_bad_rows(tmp_path, size):
    jets, count = size * JETS[:, :2], 2 * np.pi / 4096
    flicker = np.random.default_rng(0).normal(0, count / 4, POSITIONS.shape)
    jets[:, 0] = np.round((jets[:, 0] + flicker) / count) * count
    log = read(tmp_path, table(jets), order=2)
    np.testing.assert_array_equal(log.jets[:, :2], jets)
    assert not log.warnings


@pytest.mark.parametrize("kind", flawed_logs.SOUND | flawed_logs.FLAWED)
def test_stated_error_is_not_too_low_unless_it_is_in_doubt(tmp_path, kind):
    sample = (flawed_logs.SOUND | flawed_logs.FLAWED)[kind](np.random.default_rng(1))
    log = flawed_logs.read(sample, tmp_path)
    honest = flawed_logs.true_error(sample, log) <= flawed_logs.HONEST * log.error
    assert (honest | log.doubtful)[log.estimated].all()
    assert kind not in flawed_logs.SOUND or not log.warnings


@pytest.mark.parametrize("seed", [7, 10])
def test_a_lag_too_slight_for_a_warning_is_not_passed_on_unstated(tmp_path, seed):
    sample = flawed_logs.FLAWED["velocity 2 to 50 ms late"](np.random.default_rng([14, seed]))
    log = flawed_logs.read(sample, tmp_path)
    assert not log.estimated[1, 2] and not log.doubtful.any()
    assert (flawed_logs.true_error(sample, log) <= flawed_logs.HONEST * log.error)[1:].all()


@pytest.mark.parametrize("form", ["%.5g", "float32"])
def test_digits_that_grow_coarser_with_the_value_are_no_held_samples(tmp_path, form):
    time, shape = np.arange(10_000) / 5000, (np.polynomial.Polynomial([0, 1, -1]) ** 5).integ()
    degrees = np.outer(shape(time / 2) / shape(1), [90, -60, 45]) + [50, -70, 9.5]
    cells = (
        degrees.astype(np.float32).astype(str) if form == "float32" else np.char.mod(form, degrees)
    )
    log = read(tmp_path, text(NAMES, cells.T), rate=5000, scale={"*": 1 / 40}, order=2)
    exact = np.outer(shape.deriv(2)(time / 2) / shape(1) / 4, [90, -60, 45]) / 40
    np.testing.assert_allclose(np.abs(log.jets[:, 2]).max(0), np.abs(exact).max(0), rtol=2e-3)
    assert len(log.time) == 10_000 and not log.warnings


@pytest.mark.parametrize("height", [1e-5, 1e-3, 0.1])
def test_a_jump_puts_in_doubt_the_orders_that_it_changes(tmp_path, height):
    shape = (np.polynomial.Polynomial([0, 1, -1]) ** 5).integ()
    moves = [shape.deriv(n)(TIME.clip(0, 1)) / shape(1) for n in range(5)]
    exact = np.transpose(moves)[..., None] * [1, 1, 0.1]
    jets = exact.copy()
    jets[300:, 0, 0] += height
    log = read(tmp_path, table(jets[:, :1]))
    effect = np.abs(log.jets - exact)[250:350, 1:, 0].max(0) / np.abs(exact[:, 1:, 0]).max(0)
    assert log.doubtful[1:, 0][effect > 0.06].all() and not log.doubtful[1:, 0][effect < 0.02].any()
    assert "jumps at line 302" in log.warnings[0] and not log.doubtful[:, 1:].any()
    # Beside an exact velocity, only a jump that this column should have shown counts.
    log = read(tmp_path, table(jets[:, :2]))
    assert bool(log.warnings) == log.doubtful[1:, 0].all() == (height * 200 > 0.05 * moves[1].max())


def test_a_spike_of_no_effect_is_left_out_with_a_note(tmp_path):
    jets = np.zeros((400, 1, 3))
    jets[:200, 0] = np.cos(np.pi * TIME[:200, None] / 2) ** 8
    jets[300, 0, 1] = 2e-6
    log = read(tmp_path, table(jets), order=2)
    assert not log.warnings and "left out line 302" in log.notes[0]
