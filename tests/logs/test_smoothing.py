import numpy as np
import pytest
from logs.log_samples import NAMES, exact_jets, read, text

from jaxkin.logs.smoothing import estimate_derivatives

TIME = np.arange(2001) / 500
INNER = slice(200, -200)


def relative_errors(estimate, exact):
    return np.abs(estimate - exact)[INNER].max(axis=0) / np.abs(exact).max(axis=0)


@pytest.mark.parametrize("digits", [17, 9, 6])
@pytest.mark.parametrize("spacing", ["even", "jitter", "random"])
def test_clean_snap_is_within_a_percent(digits, spacing):
    rng = np.random.default_rng(0)
    time = {
        "even": TIME,
        "jitter": TIME + rng.uniform(-8e-4, 8e-4, len(TIME)),
        "random": np.sort(rng.uniform(0, 4, len(TIME))),
    }[spacing]
    exact = exact_jets(time)
    estimate = estimate_derivatives(time, exact[:, 0].round(digits), 4)
    assert relative_errors(estimate.derivatives, exact[:, 1:]).max() < 0.01


def test_clean_move_between_rests():
    shape = (np.polynomial.Polynomial([0, 1, -1]) ** 5).integ()
    phase = np.clip(TIME - 1.5, 0, 1)
    estimate = estimate_derivatives(TIME, shape(phase)[:, None] / shape(1), 4)
    assert relative_errors(estimate.derivatives[:, 3, 0], shape.deriv(4)(phase) / shape(1)) < 1e-3


def test_high_orders():
    exact = exact_jets(TIME, 8)
    estimate = estimate_derivatives(TIME, exact[:, 0], 8)
    assert relative_errors(estimate.derivatives, exact[:, 1:]).max() < 0.01


@pytest.mark.parametrize("rows", [7, 8, 12, 30])
def test_few_rows_of_a_quartic(rows):
    time = np.linspace(0, 1, rows)
    estimate = estimate_derivatives(time, time[:, None] ** 4, 4)
    np.testing.assert_allclose(estimate.derivatives[:, 3], 24, rtol=1e-6)


@pytest.mark.parametrize("noise", [1e-5, 1e-3])
def test_noise_and_error_are_told_truly(noise):
    exact = exact_jets(TIME)
    noisy = exact[:, 0] + np.random.default_rng(1).normal(0, noise, (len(TIME), 3))
    estimate = estimate_derivatives(TIME, noisy, 4)
    np.testing.assert_allclose(estimate.noise, noise, rtol=0.1)
    true_error = np.sqrt(np.mean((estimate.derivatives - exact[:, 1:])[500:-500] ** 2, axis=0))
    assert (true_error < 3 * estimate.error).all() and (estimate.error < 5 * true_error).all()


def test_slow_encoder_counts_are_not_taken_for_motion():
    counts = np.round(0.01 * np.sin(TIME) / 4e-4) * 4e-4
    estimate = estimate_derivatives(TIME, counts[:, None], 4)
    assert np.abs(estimate.derivatives[INNER, 0, 0] - 0.01 * np.cos(TIME[INNER])).max() < 1e-3


@pytest.mark.parametrize(("frequency", "gain"), [(5, 1), (10, 0.5), (20, 0)])
def test_cutoff_is_where_an_amplitude_is_halved(frequency, gain):
    rate = 2 * np.pi * frequency
    estimate = estimate_derivatives(TIME, np.sin(rate * TIME)[:, None], 4, cutoff=10)
    assert np.abs(estimate.derivatives[500:-500, 0]).max() / rate == pytest.approx(gain, abs=0.02)


def test_a_long_log_gets_the_cutoff_of_a_full_search(monkeypatch):
    time = np.arange(8000) / 500
    values = exact_jets(time)[:, 0] + np.random.default_rng(3).normal(0, 1e-5, (8000, 3))
    values[:, 2] += 1e-3 * np.sin(60 * time) * (time > 13)
    full = estimate_derivatives(time, values, 4)
    monkeypatch.setattr("jaxkin.logs.smoothing._SEARCHED_ROWS", 1000)
    np.testing.assert_array_equal(estimate_derivatives(time, values, 4).cutoff, full.cutoff)


def test_warns_of_the_orders_that_noise_drowns(tmp_path):
    shape = (np.polynomial.Polynomial([0, 1, -1]) ** 4).integ()
    move = shape(np.clip(2 * TIME - 3, 0, 1))[:, None] / shape(1) * [1, 0.5, 0]
    noise = np.random.default_rng(2).normal(size=move.shape)
    quiet, loud = (
        read(tmp_path, text(columns=[TIME, *(move + s * noise).T])) for s in (1e-9, 1e-2)
    )
    assert not quiet.warnings
    assert any("drowns the snap" in warning for warning in loud.warnings)
    assert not any("velocity" in warning for warning in loud.warnings)


def test_rest_and_steady_motion_are_exact_and_not_warned_of(tmp_path):
    log = read(tmp_path, text(("t", *NAMES), [TIME, 0 * TIME + 1.5, 0.25 * TIME, 0 * TIME]))
    assert np.abs(log.jets[:, 1] - [0, 0.25, 0]).max() < 1e-10
    assert np.abs(log.jets[:, 2:]).max() < 1e-8
    assert not log.warnings
