"""What a C programmer needs of the files themselves."""

import dataclasses
import os
import re
import sys

import jax
import numpy as np
import pytest
from export.compiled_c import SANITISERS, STRICT, deepest_stack, run
from export.plan_samples import saved_plan

import jaxkin as jk
from jaxkin.export import export_c, export_plan_c

CORTEX_M4 = ["-mcpu=cortex-m4", "-mthumb", "-mfloat-abi=hard", "-mfpu=fpv4-sp-d16"]
NAMES = [
    "*/ int x; /*",
    'say "hi" \\',
    "??/",
    "a-b",
    "a_b",
    "A b",
    "7",
    "Knöchel",
    "足首",
    "__LINE__",
]

# Arrays on the heap, of exactly the sizes that the header gives, so that any overrun is seen.
OF_THREE_EXPORTS = """
#include <math.h>
#include <stdlib.h>
#include "first.h"
#include "move.h"
#include "second.h"
#define NEW(count) (double *)calloc(count, sizeof(double))
int main(void) {
  const double inputs[] = {0.1, 1e300, -1e-310, (double)NAN, (double)INFINITY, 3.0, 0.2};
  double *q = NEW(2 * FIRST_ACTIVE), *x = NEW(2 * FIRST_COORDINATES), *pose = NEW(16);
  double *twist = NEW(6), *jet = NEW(6), *matrix = NEW(2 * 6 * FIRST_ACTIVE);
  const float angles[SECOND_ACTIVE] = {0.1f, 0.2f};
  int failures = 0;
  for (int i = 0; i < 7; i++) {
    q[0] = q[3] = inputs[i];
    first_jacobian(q, NULL, matrix);
    failures += first_forward(q, NULL, x, pose, twist) != FIRST_STATUS_OK;
    first_point(pose, twist, jet);
    move_sample(inputs[i], jet);
  }
  const int wrong = failures < 2 || first_forward(q, x, x, NULL, NULL) ||
      first_inverse(pose, twist, x, x) || fabs(x[FIRST_COORDINATE_UPPER_MOTOR] - 0.2) > 1e-12 ||
      second_forward(angles, NULL, NULL, NULL, NULL) != SECOND_STATUS_OK;
  free(q), free(x), free(pose), free(twist), free(jet), free(matrix);
  return wrong;
}
"""


def chain(names):
    builder = jk.Builder()
    for parent, name in zip([None, *names], names, strict=False):
        builder.joint(name, "revolute", parent=parent, at=(0.1, 0, 0))
    return builder.build()


def test_three_exports_in_one_program_under_the_sanitisers(ankle, tmp_path):
    options = {"point": (0.1, 0, 0), "inverse": "pose", "jacobian": True}
    export_c(ankle, tmp_path / "first.c", frame="foot", order=1, **options)
    export_c(ankle, tmp_path / "second.c", frame="foot", order=0, single=True)
    (tmp_path / "main.c").write_text(OF_THREE_EXPORTS)
    export_plan_c(saved_plan(tmp_path / "move.json", True), tmp_path / "move.c", order=0)
    sources = "main.c", "first.c", "second.c", "move.c"
    run("gcc", "-std=c99", *STRICT, *SANITISERS, *sources, "-o", "main", "-lm", cwd=tmp_path)
    run(str(tmp_path / "main"))
    (tmp_path / "one.cpp").write_text("".join(f'#include "{name}"\n' for name in sources))
    run("g++", "-std=c++11", *STRICT, "-fsyntax-only", "one.cpp", cwd=tmp_path)


@pytest.mark.parametrize("level", ["-O0", "-O2"])
def test_it_keeps_no_state_and_no_more_stack_than_it_says(ankle, tmp_path, level):
    exported = export_c(ankle, tmp_path / "ankle.c", frame="foot", order=1)
    run("gcc", "-std=c99", *STRICT, level, "-fstack-usage", "-c", "ankle.c", cwd=tmp_path)
    symbols = [line.split()[-2:] for line in run("nm", tmp_path / "ankle.o").splitlines()]
    assert {name for kind, name in symbols if kind == "T"} == {"ankle_forward"}
    assert {kind for kind, _ in symbols} <= set("TtrU")
    assert {name for kind, name in symbols if kind == "U"} <= {
        *("sin", "cos", "sincos", "sqrt", "trunc", "__stack_chk_fail")
    }
    assert deepest_stack(tmp_path / "ankle.su") <= exported.stack_bytes
    assert f"#define ANKLE_STACK_BYTES {exported.stack_bytes}\n" in exported.header.read_text()


def test_float_links_for_a_cortex_m_without_any_double(ankle, tmp_path):
    exported = export_c(ankle, tmp_path / "ankle.c", frame="foot", order=2, single=True)
    assert "double" not in exported.source.read_text() + exported.header.read_text()
    linking = "-nostartfiles", "-Wl,--entry=ankle_forward", "-o", "ankle.elf", "-lm"
    run("arm-none-eabi-gcc", "-std=c99", *STRICT, *CORTEX_M4, "-Os", "-c", "ankle.c", cwd=tmp_path)
    run("arm-none-eabi-gcc", *CORTEX_M4, "ankle.o", *linking, cwd=tmp_path)
    assert not re.search(r"__aeabi_(d|\w+2d)", run("arm-none-eabi-nm", tmp_path / "ankle.o"))
    code = run("arm-none-eabi-size", tmp_path / "ankle.o").splitlines()[1].split()
    assert int(code[0]) < 16_000 and code[1:3] == ["0", "0"]


def test_names_stay_text(tmp_path):
    path = tmp_path / "6 legs-v2.c"
    exported = export_c(chain(NAMES), path, frame=NAMES[0], order=0, model="*/\n#error ??/\n\u202e")
    assert exported.functions == ("jk_6_legs_v2_forward",)
    (tmp_path / "main.c").write_text(
        '#include <stdio.h>\n#include "6 legs-v2.c"\nint main(void) {\n'
        "  const char *names[] = JK_6_LEGS_V2_NAMES_OF_COORDINATES;\n"
        "  for (int i = 0; i < JK_6_LEGS_V2_COORDINATES; i++) puts(names[i]);\n"
        "  return JK_6_LEGS_V2_COORDINATE_KNOCHEL != 7;\n}\n"
    )
    run("gcc", "-std=c99", *STRICT, "main.c", "-o", "main", "-lm", cwd=tmp_path)
    assert run(str(tmp_path / "main"), encoding="utf-8").splitlines() == NAMES
    assert "足首" in exported.header.read_text("utf-8")


def test_fast_math_is_refused_where_it_is_compiled(tmp_path):
    source = export_c(chain(["rotor"]), tmp_path / "rotor.c", frame="rotor").source
    with pytest.raises(AssertionError, match="without -ffast-math"):
        run("gcc", "-ffast-math", "-fsyntax-only", source)


def test_what_rounding_leaves_of_zeros_folds_away(tmp_path):
    """All axes are parallel, though each joint's frame is turned by right angles."""
    builder = jk.Builder()
    builder.joint("first", "revolute")
    at = jk.Placement((0.3, 0.3 * np.cos(np.pi / 2), 0), rpy=(np.pi / 2, 0, np.pi))
    builder.joint("second", "revolute", parent="first", at=at, axis=(0, 1, 0))
    source = export_c(builder.build(), tmp_path / "arm.c", frame="second", order=2).source
    parts = "".join(re.findall(r"arm_PART arm_part.*?\n}", source.read_text(), re.S))
    assert {
        own for own in re.findall(r"\d\.[\de-]+(?![\de+])", parts) if not own.endswith(".0")
    } == {"0.3"}


def test_the_same_input_gives_the_same_bytes(ankle, examples, tmp_path):
    """The other process has other hashes, and has recorded nothing before."""
    (tmp_path / "other").mkdir()
    options = {"order": 0, "inverse": "pose", "model": "ankle.yaml"}
    exported = export_c(ankle, tmp_path / "ankle.c", frame="foot", **options)
    command = "export", examples / "ankle.yaml", "--frame", "foot", "--order", 0, "--inverse"
    environment = os.environ | {"PYTHONHASHSEED": "1", "PYTHONPATH": str(examples.parent)}
    environment["JAXKIN_CACHE_DIR"] = "off"
    run(sys.executable, "-m", "jaxkin", *command, "-o", tmp_path / "other/ankle.c", env=environment)
    for path in exported.source, exported.header:
        assert path.read_bytes() == (tmp_path / "other" / path.name).read_bytes()


def test_the_header_tells_models_apart(ankle, tmp_path):
    moved = dataclasses.replace(ankle, joint_position=ankle.joint_position * (1 + 1e-9))
    prints = [
        re.search(r"fingerprint (\w+)", exported.header.read_text())[1]
        for own in (ankle, moved)
        for exported in [export_c(own, tmp_path / "ankle.c", frame="foot", order=0)]
    ]
    assert prints[0] != prints[1]


@pytest.mark.parametrize(
    ("path", "options", "message"),
    [
        ("robot.h", {}, "must end in .c"),
        ('ro"bot.c', {}, "cannot #include"),
        ("足.c", {}, "gives no C identifier"),
        ("missing/robot.c", {}, "cannot be written"),
        ("robot.c", {"name": "2x"}, "cannot start a C identifier"),
        ("robot.c", {"frame": "fot"}, "Did you mean 'foot'"),
        ("robot.c", {"order": 21}, "order must be a whole number from 0 to 20"),
        ("robot.c", {"max_iterations": 1}, "max_iterations must be"),
        ("robot.c", {"point": (0, np.nan, 0)}, "three finite numbers"),
        ("robot.c", {"inverse": "twist"}, "unknown kind of inverse"),
        ("robot.c", {"inverse": "point"}, "no active coordinate moves the point"),
        ("robot.c", {"jacobian": "body"}, "unknown axes"),
        ("robot.c", {"effort": True}, "an order of 2 or more"),
        ("robot.c", {"friction": True}, "bear on efforts alone"),
    ],
)
def test_a_mistake_is_named_and_costs_no_file(ankle, tmp_path, path, options, message):
    (tmp_path / "robot.c").write_text("earlier")
    with pytest.raises(jk.JaxkinError, match=message):
        export_c(ankle, tmp_path / path, **{"frame": "foot", "order": 0} | options)
    assert [own.read_text() for own in tmp_path.iterdir()] == ["earlier"]


def test_a_header_of_the_users_own_is_kept(ankle, tmp_path):
    export_c(ankle, tmp_path / "robot.c", frame="foot", order=0).source.unlink()
    export_c(ankle, tmp_path / "robot.c", frame="foot", order=0).source.unlink()
    (tmp_path / "robot.h").write_text("mine")
    with pytest.raises(jk.JaxkinError, match="robot.h was not written by jaxkin"):
        export_c(ankle, tmp_path / "robot.c", frame="foot", order=0)
    assert [own.read_text() for own in tmp_path.iterdir()] == ["mine"]


def test_a_mechanism_in_float32_is_not_passed_off_as_double(ankle, tmp_path):
    rounded = jax.tree.map(lambda leaf: leaf.astype(np.float32), ankle)
    with pytest.warns(UserWarning, match="only seven digits"):
        export_c(rounded, tmp_path / "ankle.c", frame="foot", order=0)
