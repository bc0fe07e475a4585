"""A drive's limits and its sizing, against a two-link arm's closed form and against IPOPT."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from planning.planning_checks import assert_continuous, peak_of

import jaxkin as jk
from benchmarks import planning_drives as two
from jaxkin.cli import main
from jaxkin.planning.drives import ROUNDING
from jaxkin.planning.request.efforts import checked_curve, curves_of
from jaxkin.planning.request.request import checked_limits
from jaxkin.tasks import load_plan

ARM = two.two_links()
RATIO, EFFICIENCY, ROTOR = np.array([20.0, 12.0]), np.array([0.9, 0.8]), np.array([2e-4, 1e-4])


@functools.cache
def planned(case):
    return jk.plan(ARM, **two.request(case))


def shares_of(curves, speeds, efforts):
    most = [
        np.interp(np.abs(x), *np.transpose(own)) for own, x in zip(curves, speeds.T, strict=True)
    ]
    return np.abs(efforts) / np.transpose(most)


def at_the_motors(x, xp=jnp):
    """A data sheet's limits, changed by shares x of the curve, RMS, ratio, payload and feed."""
    curves = xp.asarray(two.CURVES, float) * np.stack([RATIO, 1 / RATIO], axis=1)[:, None]
    motors = jk.EffortLimits(
        curve=curves * xp.array([1.0, 1 + x[0]]),
        rms=1.1 * two.RMS / RATIO * (1 + x[1]),
        gear_ratio=RATIO * (1 + x[2]),
        efficiency=EFFICIENCY,
        rotor_inertia=ROTOR,
        payload=jk.Payload("tool", two.PAYLOAD * (1 + x[3])),
        payload_between=(0, 1),
        **two.LOSSES,
    )
    return [motors, jk.JointLimits(velocity=3.0 * (1 + x[4]), between=(1, 2))]


def test_every_limit_holds_on_a_fine_grid_and_binds():
    plan = planned("drives")
    times, jets, torques = two.fine_torques(plan)
    assert 0.98 < shares_of(two.CURVES, jets[:, 1], torques).max() <= 1 + 1e-6
    rms = np.sqrt(np.mean(torques**2, axis=0))
    assert 0.99 < (rms / two.RMS).max() <= 1 + 1e-6
    assert 1 - 1e-5 < peak_of(plan, "shoulder effort rms").peak / rms[0] < 1.001
    slow = times > plan.times[1]
    assert 2.99 < np.abs(jets[slow, 1]).max() <= 3 * (1 + 1e-6) < np.abs(jets[~slow, 1]).max()
    assert "velocity (1 to 2)" in plan.report()
    assert_continuous(plan)


@pytest.mark.parametrize(
    "case",
    ["drives", *(pytest.param(x, marks=pytest.mark.slow) for x in ("least effort", "conveyor"))],
)
def test_the_optimum_is_within_a_percent_of_ipopt_s(case):
    plan = planned(case)
    assert 0.999 < two.objective_of(case, plan) / two.by_ipopt(case, 100) < 1.01
    if case != "drives":
        assert (np.abs(two.fine_torques(plan)[2]) <= two.EFFORT * (1 + 1e-6)).all()


def test_the_sizing_report_has_the_closed_form_s_figures(tmp_path):
    plan = planned("drives")
    _, jets, torques = two.fine_torques(plan)
    for limits, ratio in (
        (two.request("drives")["limits"], 1),
        (at_the_motors(np.zeros(5), np), RATIO),
    ):
        speeds, efforts = jets[:, 1] * ratio, torques
        if ratio is RATIO:
            efforts = torques / (RATIO * EFFICIENCY) + ROTOR * RATIO * jets[:, 2]
        sizing = jk.size_drives(ARM, plan, limits)
        expected = {
            "effort": np.abs(efforts).max(0),
            "rms": np.sqrt(np.mean(efforts**2, 0)),
            "speed": np.abs(speeds).max(0),
            "power": np.abs(speeds * efforts).max(0),
            "share": shares_of(limits[0].curve, speeds, efforts).max(0),
            "speed_limit": np.array(limits[0].curve)[:, -1, 0],
        }
        for name, values in expected.items():
            np.testing.assert_allclose([getattr(x, name) for x in sizing.drives], values, rtol=2e-3)
    # The shoulder's power is greatest on the falling line 32 - 28 (v - 2) / 6.
    assert sizing.drives[0].power_limit == pytest.approx(
        (32 + 28 / 3) ** 2 / (4 * 28 / 6), rel=1e-4
    )
    assert "shoulder motor, 20:1" in sizing.report()
    sizing.plot(tmp_path / "drives.png")
    assert (tmp_path / "drives.png").read_bytes().startswith(b"\x89PNG")
    assert jk.size_drives(ARM, plan).drives[0].effort_limit == np.inf


@pytest.mark.slow
def test_a_data_sheet_s_limits_hold_and_have_gradients_and_prices():
    def duration(x):
        plan = jk.plan(ARM, two.WAYPOINTS, at_the_motors(x), dwell={1: two.DWELL})
        return plan.duration, plan

    batch = jax.jit(jax.vmap(jax.value_and_grad(duration, has_aux=True)))
    (durations, plans), slopes = batch(
        np.vstack([np.zeros(5), *(np.eye(5) * x for x in (0.03, -0.03))])
    )
    plan = jax.tree.map(lambda leaf: leaf[0], plans)
    _, jets, torques = two.fine_torques(plan)
    efforts = torques / (RATIO * EFFICIENCY) + ROTOR * RATIO * jets[:, 2]
    motors = at_the_motors(np.zeros(5), np)[0]
    assert 0.98 < shares_of(motors.curve, jets[:, 1] * RATIO, efforts).max() <= 1 + 1e-6
    assert 0.99 < (np.sqrt(np.mean(efforts**2, axis=0)) / motors.rms).max() <= 1 + 1e-6

    differences = (durations[1:6] - durations[6:]) / 0.06
    # A change of the spline moves the duration by about a millisecond.
    np.testing.assert_allclose(slopes[0], differences, rtol=0.05, atol=1e-3 / 0.06)
    prices = [
        sum(x.price for x in plan.peaks if x.quantity == name and x.between == between)
        for name, between in (("effort curve", None), ("effort rms", None), ("velocity", (1, 2)))
    ]
    expected = differences[np.array([0, 1, 4])] / plan.duration
    np.testing.assert_allclose(prices, expected, rtol=0.05, atol=0.005)


@pytest.mark.parametrize("seed", range(6))
def test_the_rounded_curve_lies_just_below_any_given_one(seed):
    """Dense or ragged, from above rest or down to no effort, and of different lengths."""
    random = np.random.default_rng(seed)
    given = []
    for count in (2 + seed, 40):
        speeds = np.cumsum(random.uniform(0.01, 1, count) ** 3) - (seed % 2) * 1e-9
        efforts = np.append(random.uniform(1, 9, count - 1), seed % 3)
        given.append(np.stack([speeds - speeds[0] * (seed % 2), efforts], axis=1))
    curves = curves_of(checked_limits(ARM, jk.EffortLimits(curve=given))[0])
    speeds = np.linspace(-1, 1, 20_001)[:, None] * [own[-1, 0] for own in given]
    shares = shares_of(given, speeds[1:-1], curves(speeds[1:-1]))
    assert 1 - 2 * ROUNDING < shares.min() and shares.max() <= 1 + 1e-9


def test_a_traced_curve_that_is_no_function_is_not_a_number():
    assert np.isnan(jax.jit(lambda x: checked_curve(x, "it"))(np.array([[2.0, 5], [1, 4]]))).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"curve": [(0, 9), (3, 9), (3, 2)]}, r"point 2, \(3, 2\).*not a function of speed"),
        ({"curve": [(0, 9), (5, 8), (4, 2)]}, r"point 2, \(4, 2\).*not a function of speed"),
        ({"curve": [(-1, 9), (3, 9)]}, "point 0.*negative speed"),
        ({"curve": [(0, 9), (3, 0), (4, 2)]}, "point 1.*no positive effort"),
        ({"curve": [(0, 9)]}, "two points or more"),
        ({"curve": [0, 9, 3, 9]}, r"\(speed, effort\) pairs"),
        ({"curve": [(0, 9), (3, np.nan)]}, "the curve of EffortLimits"),
        ({"curve": [two.CURVES[0]] * 3}, "a curve or None for each of"),
        ({"curve": [None, [(2, 9), (1, 9)]]}, "the curve of elbow"),
        ({"rms": -1.0}, "rms"),
        ({"rms": 1.0, "efficiency": 0.9}, "need a `gear_ratio`"),
        ({"rms": 1.0, "gear_ratio": 9.0, "efficiency": 90}, "at most 1, not 90"),
        ({"rms": 1.0, "gear_ratio": 0.0}, "gear_ratio"),
        ({"from_model": True, "gear_ratio": 9.0}, "at the joints"),
        ({"damping": True}, "limits nothing"),
        ({"rms": 1.0, "payload_between": (0, 1)}, "a pair for each `payload`"),
    ],
)
def test_figures_that_describe_no_drive_are_refused(options, message):
    with pytest.raises(jk.JaxkinError, match=message):
        jk.plan(ARM, two.WAYPOINTS, jk.EffortLimits(**options))


def test_a_drive_that_overheats_whatever_the_motion_is_named():
    options = two.request("drives")
    part = {"payload": jk.Payload("tool", two.PAYLOAD), "payload_between": (0, 1), **two.LOSSES}
    options["limits"][0] = jk.EffortLimits(curve=two.CURVES, rms=[17.0, 0.2], **part)
    with pytest.raises(jk.JaxkinError, match="elbow effort rms"):
        jk.plan(ARM, **options | {"dwell": {1: 0.1}})


@pytest.mark.filterwarnings("error")
def test_rotors_on_the_data_sheet_end_the_warning_that_an_arm_has_none():
    checked_limits(jk.catalog.ur5(), jk.EffortLimits(rms=1.0, gear_ratio=100, rotor_inertia=1e-4))
    with pytest.warns(UserWarning, match="rotors are left out"):
        checked_limits(jk.catalog.ur5(), jk.EffortLimits(rms=1.0, gear_ratio=100))


@pytest.mark.slow
def test_the_command_sizes_the_drives_of_a_task(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr("jaxkin.cli.running.enable_cache", lambda _: None)
    monkeypatch.chdir(tmp_path)
    jk.save(ARM, "arm.yaml")
    (tmp_path / "task.yaml").write_text(
        f"version: 3\nmodel: arm.yaml\nwaypoints: {two.WAYPOINTS.tolist()}\ndwell: {{1: 0.1}}\n"
        "limits:\n  - {type: effort, rms: [17, 5], damping: true, friction: true,\n"
        "     curve: {shoulder: [[0, 32], [2, 32], [8, 4]], elbow: [[0, 10], [4, 10], [14, 0]]},\n"
        "     payload: {frame: tool, mass: 0.5, between: [0, 1]}}\n"
        "  - {type: joints, velocity: 3, between: [1, 2]}\n"
    )
    assert not main("plan task.yaml --sizing drives.svg --plot plan.svg --save plan.json".split())
    assert "RMS effort" in capsys.readouterr().out and (tmp_path / "drives.svg").stat().st_size
    assert "elbow (1 to 2)" in (tmp_path / "plan.svg").read_text(encoding="utf-8")
    assert load_plan("plan.json").report() == planned("drives").report()
