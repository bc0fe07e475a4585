import tarfile

import jax
import numpy as np
import pytest
import yaml
from scipy.spatial.transform import Rotation

import jaxkin as jk
from jaxkin.collision import Box, Capsule, Cylinder, HalfSpace, Scene, Sphere, load_scene

QUARTER = [0, 0, 0.5**0.5, 0.5**0.5]
BALL = {"id": "ball", "primitives": [{"type": "sphere", "dimensions": [0.1]}]}

# As `ros2 topic echo` prints it.
ECHOED = r"""
name: (noname)+
robot_state:
  joint_state: {header: {stamp: {sec: 0, nanosec: 0}, frame_id: base}, name: [], position: []}
  multi_dof_joint_state: {joint_names: [], transforms: [], twist: [], wrench: []}
  attached_collision_objects: []
  is_diff: false
robot_model_name: arm
fixed_frame_transforms:
- header: {stamp: {sec: 0, nanosec: 0}, frame_id: bench}
  child_frame_id: base
  transform:
    translation: {x: 1.0, y: 0.0, z: 0.0}
    rotation: {x: 0.0, y: 0.0, z: 0.7071067811865476, w: 0.7071067811865476}
- header: {stamp: {sec: 0, nanosec: 0}, frame_id: base}
  child_frame_id: base
  transform: {translation: {x: 0.0, y: 0.0, z: 0.0}, rotation: {x: 0.0, y: 0.0, z: 0.0, w: 1.0}}
allowed_collision_matrix:
  entry_names: [upper, fore, rack]
  entry_values:
  - enabled: [false, true, true]
  - enabled: [true, false, false]
  - enabled: [true, false, true]
  default_entry_names: []
  default_entry_values: []
link_padding: [{link_name: upper, padding: 0.0}]
link_scale: [{link_name: upper, scale: 1.0}]
object_colors: [{id: rack, color: {r: 1.0, g: 0.0, b: 0.0, a: 1.0}}]
world:
  collision_objects:
  - header: {stamp: {sec: 0, nanosec: 0}, frame_id: bench}
    pose:
      position: {x: 0.5, y: 0.0, z: 0.0}
      orientation: {x: 0.7071067811865476, y: 0.0, z: 0.0, w: 0.7071067811865476}
    id: rack
    type: {key: '', db: ''}
    primitives:
    - {type: 1, dimensions: [0.1, 0.2, 0.3], polygon: {points: []}}
    - {type: 3, dimensions: [0.4, 0.05, 0.0], polygon: {points: []}}
    primitive_poses:
    - {position: {x: 0.0, y: 0.2, z: 0.0}, orientation: {x: 0.0, y: 0.0, z: 0.0, w: 0.0}}
    - {position: {x: 0.0, y: 0.0, z: 0.3}, orientation: {x: 0.0, y: 0.0, z: 0.0, w: 1.0}}
    meshes: []
    mesh_poses: []
    planes: []
    plane_poses: []
    subframe_names: []
    subframe_poses: []
    operation: "\0"
  octomap:
    header: {stamp: {sec: 0, nanosec: 0}, frame_id: base}
    origin: {position: {x: 0.0, y: 0.0, z: 0.0}, orientation: {x: 0.0, y: 0.0, z: 0.0, w: 1.0}}
    octomap: {binary: false, id: '', resolution: 0.0, data: []}
is_diff: false
---
"""


@pytest.fixture
def read(tmp_path):
    def read(*objects, mechanism=None, **fields):
        path = tmp_path / "scene.yaml"
        path.write_text(yaml.dump({"world": {"collision_objects": list(objects)}} | fields))
        return load_scene(path, mechanism)

    return read


def mounted_arm():
    builder = jk.Builder()
    builder.frame("base", at=jk.Placement((0, 0, 1), rpy=(0, 0, np.pi / 2)))
    builder.joint("shoulder", "revolute", parent="base", child="upper")
    return builder.build()


def test_a_whole_message_with_its_frames_composed(tmp_path):
    (tmp_path / "scene.yaml").write_text(ECHOED)
    scene = load_scene(tmp_path / "scene.yaml")
    box, post = scene.obstacles["rack"]
    assert isinstance(box, Box) and box.size.tolist() == [0.1, 0.2, 0.3]
    assert isinstance(post, Cylinder) and (post.length, post.radius) == (0.4, 0.05)
    np.testing.assert_allclose(box.at.position, [1, 0.5, 0.2], atol=1e-15)
    np.testing.assert_allclose(post.at.position, [1.3, 0.5, 0], atol=1e-15)
    np.testing.assert_allclose(post.at.rotation, [[0, 0, 1], [1, 0, 0], [0, 1, 0]], atol=1e-15)
    assert scene.skip == {frozenset({"upper", "fore"}), frozenset({"upper", "rack"})}


@pytest.mark.parametrize(
    ("coef", "pose", "normal", "offset"),
    [
        ([0, 0, 2, 1], {}, [0, 0, 1], -0.5),
        ([0, 0, 1, -2], {}, [0, 0, -1], -2),
        ([0, 0, -1, 0], {}, [0, 0, -1], 0),
        ([1, 0, 0, 1], {"position": [0, -1, 5], "orientation": QUARTER}, [0, 1, 0], -2),
    ],
)
def test_a_plane_leaves_the_origin_free(read, coef, pose, normal, offset):
    scene = read({"id": "wall", "planes": [{"coef": coef}], "plane_poses": [pose]})
    [wall] = scene.obstacles["wall"]
    assert isinstance(wall, HalfSpace)
    np.testing.assert_allclose(wall.at.rotation[:, 2], normal, atol=1e-15)
    assert wall.at.position @ normal == pytest.approx(offset)


def test_frames_that_are_fixed_to_the_base_need_the_mechanism(read):
    ball = BALL | {"header": {"frame_id": "/base"}, "pose": {"position": {"x": 1}}}
    [found] = read(ball, mechanism=mounted_arm()).obstacles["ball"]
    np.testing.assert_allclose(found.at.position, [0, 1, 1], atol=1e-15)
    with pytest.raises(jk.JaxkinError, match="'ball' is in the frame 'base'"):
        read(ball)
    with pytest.raises(jk.JaxkinError, match="'ball' is in the frame 'upper'"):
        read(BALL | {"header": {"frame_id": "upper"}}, mechanism=mounted_arm())


def test_an_object_is_appended_to_or_replaced(read):
    assert len(read(BALL, BALL | {"operation": 2}).obstacles["ball"]) == 2
    with pytest.warns(UserWarning, match="replaces the earlier 'ball'"):
        assert len(read(BALL, BALL | {"operation": "ADD"}).obstacles["ball"]) == 1


def test_defaults_allow_the_pairs_that_have_no_entry(read):
    matrix = {
        "entry_names": ["ball", "upper"],
        "entry_values": [[False, False], [False, False]],
        "default_entry_names": ["ball", "world"],
        "default_entry_values": [True, False],
    }
    scene = read(BALL, mechanism=mounted_arm(), allowed_collision_matrix=matrix)
    assert scene.skip == {frozenset({"ball", "base"})}
    with pytest.raises(jk.JaxkinError, match="'ball' may touch any link"):
        read(BALL, allowed_collision_matrix=matrix)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"meshes": [{"vertices": []}]}, "'ball' is a mesh"),
        ({"primitives": [{"type": 4, "dimensions": [1, 1]}]}, "'ball' is a cone"),
        ({"primitives": [{"type": "PRISM", "dimensions": [1]}]}, "'ball' is a prism"),
        ({"primitives": [{"type": 0, "dimensions": [1]}]}, "unknown type of primitive '0'"),
        ({"primitives": [{"type": 3, "dimensions": [1, 1, 1]}]}, r"\[height, radius\]"),
        ({"primitives": [{"type": "box", "dimensions": [1, 1]}]}, r"\[x, y, z\]"),
        ({"primitives": [{"type": 2, "dimensions": [-1]}]}, "must not be negative"),
        ({"primitives": []}, "'ball' has no primitives"),
        ({"primitive_poses": [{}, {}]}, "1 primitives have 2 poses"),
        ({"primitive_pose": [{}]}, "Did you mean 'primitive_poses'"),
        ({"planes": [{"coef": [0, 0, 0, 1]}]}, "must not all be zero"),
        ({"pose": {"orientation": {"z": 1}}}, "'w' is missing"),
        ({"pose": {"position": [0, 0, float("nan")]}}, "expected a"),
        ({"operation": 1}, "to remove 'ball'"),
        ({"operation": "move"}, "to move 'ball'"),
    ],
)
def test_objects_that_are_refused(read, changes, message):
    with pytest.raises(jk.JaxkinError, match=r"scene.yaml, line \d+, field .*" + message):
        read(BALL | changes)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("world: {octomap: {octomap: {data: [1, 2]}}}", "an octomap"),
        ("robot_state: {attached_collision_objects: [{object: {id: cup}}]}", "'cup' is attached"),
        ("robot_state: {multi_dof_joint_state: {transforms: [translation: [1, 0, 0]]}}", "virtual"),
        ("link_padding: [{link_name: hand, padding: 0.01}]", "padding of the link 'hand'"),
        ("link_scale: [{link_name: hand, scale: 1.1}]", "scale of the link 'hand'"),
        ("fixed_frame_transforms: [{header: {frame_id: world}, child_frame_id: a}]", "Unlike tf"),
        ("allowed_collision_matrix: {entry_names: [a]}", "1 entry_names have 0"),
        (
            "allowed_collision_matrix: {entry_names: [a, b], entry_values: [[no, on], [no, no]]}",
            "not symmetric",
        ),
        ("collision_objects: []", "unknown field 'collision_objects'"),
    ],
)
def test_scenes_that_are_refused(read, text, message):
    with pytest.raises(jk.JaxkinError, match=message):
        read(**yaml.safe_load(text))


def test_motion_bench_makers_scenes(models, tmp_path):
    with tarfile.open(models / "scenes/panda/problems.tar.bz2") as archive:
        texts = [
            archive.extractfile(x).read() for x in archive if x.name.endswith("scene0001.yaml")
        ]
    assert len(texts) == 7
    for text in texts:
        (tmp_path / "scene.yaml").write_bytes(text)
        scene = load_scene(tmp_path / "scene.yaml")
        objects = yaml.safe_load(text)["world"]["collision_objects"]
        assert len(scene.obstacles) == len(objects) and len(scene.skip) == 34
        for own in objects:
            [solid], [pose] = scene.obstacles[own["id"]], own["primitive_poses"]
            sizes = solid.size.tolist() if isinstance(solid, Box) else [solid.length, solid.radius]
            assert sizes == own["primitives"][0]["dimensions"]
            assert solid.at.position.tolist() == pose["position"]
            turn = Rotation.from_quat(pose["orientation"]).as_matrix()
            np.testing.assert_allclose(solid.at.rotation, turn, atol=1e-14)


@pytest.mark.parametrize("end", [(0, 0, 2), (0, 0, -2), (1e-9, 0, -2), (1, -2, 0.5)])
def test_a_capsule_between_two_points(end):
    capsule = Capsule.between((0, 0, 0), end, 0.1)
    ends = [capsule.at.apply([0, 0, side * capsule.length / 2]) for side in (-1, 1)]
    np.testing.assert_allclose(ends, [(0, 0, 0), end], atol=1e-15)


def test_a_moved_scene_has_the_same_structure():
    scene = Scene({"pair": [Sphere(0.1, (1, 0, 0)), HalfSpace()], "other": Sphere(0.2)})
    moved = scene.moved("pair", jk.Placement((0, 0, 1), rpy=(0, 0, np.pi / 2)))
    assert jax.tree.structure(moved) == jax.tree.structure(scene)
    np.testing.assert_allclose(moved.obstacles["pair"][0].at.position, [0, 1, 1], atol=1e-15)
    assert not moved.obstacles["other"][0].at.position.any()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Box((1, -1, 1)), "must not be negative"),
        (lambda: Sphere(np.nan), "must be finite"),
        (lambda: HalfSpace((0, 0, 0)), "must not be zero"),
        (lambda: Scene([Sphere(1)]), "obstacles by name"),
        (lambda: Scene({"table": (1, 1, 1)}), "'table' must name a Box"),
        (lambda: Scene({}, skip=("base", "table")), "pairs of names"),
        (lambda: Scene({"table": Sphere(1)}).moved("tabel", (0, 0, 1)), "Did you mean 'table'"),
    ],
)
def test_bad_solids_and_scenes(make, message):
    with pytest.raises(jk.JaxkinError, match=message):
        make()
