"""`eval --effort`, imprecise rows, `info --modes` and `view --mode`."""

import re
from pathlib import Path

import numpy as np
from cli.test_eval import table, write_jets
from logs.log_samples import text

import jaxkin as jk
from jaxkin.plots import scene


def test_efforts_are_written_drawn_and_held_against_limits(run):
    builder = jk.Builder()
    builder.joint("arm", "revolute", axis=(0, -1, 0), damping=0.5, effort_limit=15.0)
    builder.frame("tool", parent="arm", at=(1, 0, 0))
    builder.body("arm", mass=2.0, center=(0.5, 0, 0))
    jk.save(builder.build(), "pendulum.yaml")
    time, jets = np.arange(100) / 100, np.zeros((100, 5, 1))
    jets[:, 0, 0], jets[:, 1] = 2 * time, 2
    write_jets(time, jets, ["arm"])
    command = "eval pendulum.yaml log.csv --radians"

    result = run(f"{command} --payload 1 --joint-forces -o out.csv --plot out.svg --limit model")
    assert result.code == 1 and re.search(r"arm effort +15 +20.62 N·m +0 s +EXCEEDED", result.out)
    rows = table("out.csv")
    np.testing.assert_allclose(rows["arm_effort"], 19.62 * np.cos(2 * time) + 1, atol=1e-12)
    np.testing.assert_allclose(rows["arm_effort_d2"], -4 * 19.62 * np.cos(2 * time), atol=1e-12)
    assert "effort rate" in Path("out.svg").read_text()
    assert run(f"{command} --limit arm.effort=9.9 joints.effort_rate=19.7").code == 0
    assert run(f"{command} --limit effort_rate=19.5").code == 1
    assert "--order 2" in run(f"{command} --effort --order 1").err
    refused = run("eval arm.yaml log.csv --frame tool --effort")
    assert refused.code == 2 and "none of the moving bodies has one" in refused.err


def test_a_model_is_fitted_to_a_log_with_rests_and_then_predicts_its_efforts(run):
    builder = jk.Builder()
    builder.joint("arm", "revolute", axis=(0, -1, 0))
    builder.frame("tool", parent="arm", at=(1, 0, 0))
    builder.body("arm", mass=2.0, center=(0.5, 0, 0))
    jk.save(builder.build(), "pendulum.yaml")
    time, random = np.arange(4000) / 500, np.random.default_rng(0)
    sine, cosine = np.maximum(np.sin(3 * time), 0), np.cos(3 * time)
    speed, change = 18 * sine**5 * cosine, 54 * (5 * sine**4 * cosine**2 - sine**6)
    effort = 0.9 * change + 1.2 * 9.81 * np.cos(sine**6) + 0.5 * speed + 2 * np.sign(speed)
    noisy = [sine**6 + random.normal(0, 1e-6, 4000), effort + random.normal(0, 0.1, 4000)]
    Path("log.csv").write_text(text(["t", "arm", "arm_effort"], [time, *noisy]))

    result = run("identify pendulum.yaml log.csv -o fitted.yaml")
    fitted = jk.load("fitted.yaml")
    assert result.code == 0 and re.search(r"arm.friction +0 +[12]\.", result.out)
    np.testing.assert_allclose([fitted.damping[0], fitted.friction[0]], [0.5, 2], rtol=0.03)
    np.testing.assert_allclose(jk.mass_matrix(fitted, [0.0]), 0.9, rtol=0.002)
    shown = run("eval fitted.yaml log.csv --joint-forces --order 2 --plot out.svg")
    assert "measured less predicted" in shown.out and ">measured<" in Path("out.svg").read_text()
    assert "would overwrite an input" in run("identify fitted.yaml log.csv -o ./fitted.yaml").err
    Path("log.csv").write_text(text(["t", "arm"], [time[:200], noisy[0][:200]]))
    assert "such as 'arm_effort'" in run("identify pendulum.yaml log.csv -o fitted.yaml").err


def test_an_imprecise_row_keeps_its_lower_orders(run):
    """Through a parallelogram's flat pose, fourteen derivatives are too many to interpolate."""
    jk.save(jk.catalog.four_bar(ground=2, crank=1, coupler=2, rocker=1), "flat.yaml")
    time, jets = np.arange(100) / 100, np.zeros((100, 15, 1))
    jets[:, 0, 0], jets[:, 1] = 1 - time, -1
    write_jets(time, jets, ["crank"])
    command = "eval flat.yaml log.csv --radians --order 14"
    result = run(f"{command} -o out.csv --limit velocity=1.001")
    last = table("out.csv")[-1]
    assert result.code == 0 and "rounding leaves no digits" in result.err
    assert last["status"] == jk.Status.IMPRECISE and np.isnan(last["d14x"])
    np.testing.assert_allclose([last["sx"], last["qw"]], [np.cos(0.01), 1], atol=1e-6)
    assert "cannot tell" in run(f"{command} --limit d14=1e99").out


def test_modes_are_listed_and_each_can_be_shown(run, monkeypatch):
    listed = re.findall(r"^(\d) +\S+ +(\S+) .* yes +\d+$", run("info four_bar --modes").out, re.M)
    assert [(number, float(y) > 0) for number, y in listed] == [("1", True), ("2", False)]
    shown = []
    monkeypatch.setattr(scene, "page", lambda _, mechanism, *__: shown.append(mechanism) or "")
    assert run("view four_bar --mode 2").code == 0
    assert shown[0].reference[2] % (2 * np.pi) > np.pi > jk.catalog.four_bar().reference[2]
    assert "2 mode(s) of 'tool' were found" in run("view four_bar --mode 3").err
