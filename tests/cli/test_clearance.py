import re

import numpy as np
import pytest
from logs.log_samples import POSITIONS, TIME

TASK = """version: 3
model: arm.yaml
waypoints: [[0, 0, 0], [1, 0, 0]]
limits:
- type: clearance
  shapes: {links: {tool: {type: sphere, radius: 0.05}}}
  scene:
    "</script><b>wall</b>": {type: half_space, normal: [-1, 0, 0], position: [1, 0, 0]}
"""
SCENE = "world: {collision_objects: [{id: near, planes: [{coef: [1, 0, 0, -0.5]}]}]}"


@pytest.fixture(autouse=True)
def files(tmp_path):
    (tmp_path / "task.yaml").write_text(TASK)
    (tmp_path / "scene.yaml").write_text(SCENE)


def test_the_least_clearance_of_a_log(run, monkeypatch):
    monkeypatch.setattr("jaxkin.cli.clearances.CHUNK_ROWS", 64)
    base, elbow, slide = POSITIONS.T
    gaps = 0.95 - 0.4 * np.cos(base) - (0.3 + slide) * np.cos(base + elbow)
    line = "eval arm.yaml log.csv --order 0 -o out.csv --shapes task.yaml"
    code, out, _ = run(line)
    least, time = re.search(r"scene +(\S+) m +(\S+) s +tool and </script><b>wall</b>", out).groups()
    assert code == 0 and float(least) == pytest.approx(gaps.min(), abs=1e-6)
    assert float(time) == TIME[gaps.argmin()]
    assert run(line, "--limit", f"clearance={gaps.min() - 1e-4}").code == 0
    code, out, _ = run(line, "--limit", f"clearance={gaps.min() + 1e-4}")
    assert code == 1 and "BELOW" in out
    assert re.search("tool and near +they OVERLAP", run(line, "--scene", "scene.yaml").out)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--scene scene.yaml", "arm.yaml has no shapes"),
        ("--limit clearance=0", "arm.yaml has no shapes"),
        ("--shapes skeleton=thick", "expected a length"),
        ("--shapes skeleton --limit clearance=-1", "expected a length"),
        ("--shapes skeleton --srdf arm.srdf", "--srdf goes with"),
        ("--shapes skeleton --scene scene.yaml -o scene.yaml", "would overwrite an input"),
    ],
)
def test_bad_options(run, options, message):
    code, _, err = run(f"eval arm.yaml log.csv {options}")
    assert code == 2 and message in err


def test_the_viewer_draws_shapes_and_obstacles_whose_names_stay_text(run, tmp_path):
    assert run("view arm.yaml --shapes task.yaml").code == 0
    figure = (tmp_path / "arm.html").read_text().rpartition("Plotly.newPlot")[2]
    assert figure.count('"legendgroup":"obstacles"') == figure.count('"legendgroup":"shapes"') == 1
    assert "&lt;b&gt;wall&lt;" in figure and "<b>wall" not in figure
