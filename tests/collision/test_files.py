import numpy as np
import pytest
import yaml

import jaxkin as jk
from jaxkin.collision import Box, Capsule, Clearance, Cylinder, HalfSpace, Shapes, Sphere
from jaxkin.tasks import load_task

ARM = """<robot name="arm">
  <link name="base"><collision><geometry><sphere radius="0.1"/></geometry></collision></link>
  <link name="upper">
    <collision><origin xyz="0.5 0 0"/><geometry><sphere radius="0.05"/></geometry></collision>
  </link>
  <joint name="shoulder" type="continuous"><parent link="base"/><child link="upper"/></joint>
</robot>"""
SRDF = '<robot name="arm"><disable_collisions link1="base" link2="upper"/></robot>'
SCENE = """world:
  collision_objects:
  - {id: table, header: {frame_id: base}, primitives: [{type: box, dimensions: [1, 2, 3]}]}
allowed_collision_matrix: {entry_names: [table, base], entry_values: [[no, yes], [yes, no]]}
"""


@pytest.fixture
def read(tmp_path):
    for name, text in {"arm.urdf": ARM, "arm.srdf": SRDF, "cell.yaml": SCENE}.items():
        (tmp_path / name).write_text(text)

    def read(text, model="arm.urdf", version=3):
        limit = {"type": "clearance", "shapes": {"file": "arm.urdf"}} | yaml.safe_load(text)
        waypoints = [[0.1 * n] * (3 if model == "delta" else 1) for n in range(3)]
        task = {"version": version, "model": model, "waypoints": waypoints, "limits": [limit]}
        (tmp_path / "task.yaml").write_text(yaml.dump(task))
        return load_task(tmp_path / "task.yaml").limits[0]

    return read


def test_shapes_and_a_scene_from_files_beside_the_task(read):
    limit = read("""
        shapes: {file: arm.urdf, srdf: arm.srdf}
        scene: cell.yaml
        skip: [[upper, table]]
        margin: 0.01
        self_margin: 0.002
        between: [1, 2]
    """)
    assert isinstance(limit, Clearance)
    assert (limit.margin, limit.self_margin, limit.between) == (0.01, 0.002, (1, 2))
    assert limit.shapes.radii.tolist() == [0.1, 0.05]
    assert limit.shapes.skip == {frozenset({"base", "upper"})}
    assert limit.scene.obstacles["table"][0].size.tolist() == [1, 2, 3]
    assert limit.scene.skip == {frozenset({"base", "table"}), frozenset({"upper", "table"})}


def test_a_scene_and_shapes_by_hand(read):
    limit = read("""
        shapes:
          links:
            upper: {type: capsule, start: [0, 0, 0], end: [0.5, 0, 0], radius: 0.02}
        scene:
          floor: {type: half_space}
          wall: {type: half_space, normal: [-2, 0, 0], position: [1, 0, 0]}
          rack:
          - {type: box, size: [1, 2, 3], position: [0, 1, 0], rpy: [0, 0, 90 deg]}
          - {type: cylinder, radius: 0.1, length: 0.5, quaternion: [0, 1, 0, 0]}
          - {type: capsule, radius: 0.2, length: 0.4}
          - {type: sphere, radius: 0.3, position: [1, 2, 3]}
    """)
    np.testing.assert_allclose(limit.shapes.ends, [[[0, 0, 0], [0.5, 0, 0]]], atol=1e-15)
    expected = {
        "floor": [HalfSpace()],
        "wall": [HalfSpace((-1, 0, 0), (1, 0, 0))],
        "rack": [
            Box((1, 2, 3), jk.Placement((0, 1, 0), rpy=(0, 0, np.pi / 2))),
            Cylinder(0.1, 0.5, jk.Placement(rpy=(np.pi, 0, 0))),
            Capsule(0.2, 0.4),
            Sphere(0.3, (1, 2, 3)),
        ],
    }
    for name, solids in expected.items():
        for found, solid in zip(limit.scene.obstacles[name], solids, strict=True):
            assert found.outline() == solid.outline()
            np.testing.assert_allclose(found.at.matrix, solid.at.matrix, atol=1e-15)


def test_a_skeleton_that_carries_a_part(read):
    text = """shapes:
      skeleton: 0.012
      carrying: {frame: platform, name: egg, touching: [arm1], solids: {type: sphere, radius: 0.03}}
    """
    found = read(text, "delta").shapes
    expected = Shapes.skeleton(jk.catalog.delta(), 0.012)
    expected = expected.carrying("platform", Sphere(0.03), name="egg", touching=["arm1"])
    assert (found.links, found.skip) == (expected.links, expected.skip)
    np.testing.assert_array_equal(found.radii, expected.radii)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("shapes: {file: arm.urdf, skeleton: 0.1}", "give one of"),
        ("shapes: {skeleton: 0.1, srdf: arm.srdf}", "unknown field 'srdf'"),
        ("shapes: {skeleton: -1}", "must not be negative"),
        ("shapes: {file: arm.xacro}", "runs code"),
        ("shapes: {file: arm.urdf, srdf: arm.srdf.xacro}", "runs code"),
        ("shapes: {links: {uper: {type: sphere, radius: 1}}}", "Did you mean 'upper'"),
        ("shapes: {links: {upper: {type: half_space}}}", "HalfSpace on the link 'upper'"),
        ("shapes: {links: {}, rods: {rod: 0.1}}", "unknown distance closure 'rod'"),
        ("scene: missing.yaml", "missing.yaml"),
        ("scene: [{type: half_space}]", "expected a mapping"),
        ("scene: {a: []}", "expected a solid"),
        ("scene: {a: {type: cone}}", "unknown type of solid"),
        ("scene: {a: {type: box, size: [1, 1]}}", "a list of 3"),
        ("scene: {a: {type: capsule, radius: 1, start: [0, 0, 0]}}", "'end' is missing"),
        ("scene: {a: {type: half_space, rpy: [1, 0, 0]}}", "unknown field 'rpy'"),
        ("skip: [[base, table]]", "unknown link or obstacle 'table'"),
        ("margin: -0.1", "not negative"),
        ("between: [1, 5]", "names waypoint 5"),
    ],
)
def test_bad_entries(read, text, message):
    with pytest.raises(jk.JaxkinError, match=r"task.yaml, line \d+, field 'limits.*" + message):
        read(text)


def test_a_clearance_needs_version_3(read):
    with pytest.raises(jk.JaxkinError, match="needs `version: 3`"):
        read("margin: 0", version=2)
