"""Shapes from URDF, SDF, MJCF and SRDF, against Pinocchio and MuJoCo."""

import importlib.metadata
import sys
from pathlib import Path

import mujoco
import numpy as np
import pinocchio
import pytest
import trimesh

import jaxkin as jk
from jaxkin.collision import load_shapes
from jaxkin.errors import JaxkinError, MissingExtraError
from jaxkin.proximity.pairs import owners_of

BALL = '<sphere radius="0.1"/>'
BAR = trimesh.creation.box((0.02, 0.04, 0.3)).apply_translation((0.1, 0, 0.2))


def write(path, text):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text)
    return path


def urdf(*geometries):
    """A chain of the links l0, l1, ..., each with one shape."""
    origin = '<origin xyz="0.1 0.2 0.3" rpy="0.3 -0.5 1"/>'
    links = [
        f'<link name="l{n}"><collision>{origin}<geometry>{own}</geometry></collision></link>'
        for n, own in enumerate(geometries)
    ]
    joints = [
        f'<joint name="j{n}" type="continuous"><parent link="l{n - 1}"/><child link="l{n}"/>'
        f"{origin}</joint>"
        for n in range(1, len(geometries))
    ]
    return f'<robot name="r">{"".join(links + joints)}</robot>'


def sdf(collision, more=""):
    return (
        '<sdf version="1.9"><model name="m"><link name="base"/><frame name="f"><pose>0 0 1 0 0 0'
        f'</pose></frame><link name="arm"><pose>1 0 0 0 0 {np.pi / 2}</pose><collision name="c">'
        f'{collision}</collision></link><joint name="j" type="revolute"><parent>base</parent>'
        f"<child>arm</child><axis><xyz>0 0 1</xyz></axis></joint>{more}</model></sdf>"
    )


def loaded(path, **options):
    return load_shapes(jk.load(path), path, **options)


def assert_encloses(shapes, link, points, slack):
    """The link's shapes hold the points, and pass their bounding box by at most `slack`."""
    own = owners_of(shapes.links) == [x.name for x in shapes.links].index(link)
    ends, radii = shapes.ends[own], shapes.radii[own]
    offsets, axis = points[:, None] - ends[:, 0], ends[:, 1] - ends[:, 0]
    shares = ((offsets * axis).sum(-1) / np.maximum((axis * axis).sum(-1), 1e-300)).clip(0, 1)
    # Meshes are stored in float32.
    assert (np.linalg.norm(offsets - shares[..., None] * axis, axis=-1) - radii).min(1).max() < 1e-6
    assert ((ends.max(1) + radii[:, None]).max(0) - points.max(0)).max() < slack
    assert (points.min(0) - (ends.min(1) - radii[:, None]).min(0)).max() < slack


def test_a_urdfs_shapes_are_where_pinocchio_has_them(tmp_path):
    (tmp_path / "robot" / "meshes").mkdir(parents=True)
    meshes = []
    for kind in ("stl", "obj", "dae"):
        BAR.export(tmp_path / "robot" / "meshes" / f"bar.{kind}")
        meshes.append(f'<mesh filename="package://robot/meshes/bar.{kind}" scale="1 -2 0.5"/>')
    solids = [BALL, '<box size="0.02 0.3 0.04"/>', '<cylinder radius="0.02" length="0.3"/>']
    path = write(tmp_path / "robot" / "urdf" / "robot.urdf", urdf(*solids, *meshes))
    shapes, model = loaded(path, max_shapes=1), pinocchio.buildModelFromUrdf(str(path))
    geometry = pinocchio.buildGeomFromUrdf(
        model, str(path), pinocchio.COLLISION, package_dirs=[str(tmp_path)]
    )
    ball, box, cylinder, *others = (own.geometry for own in geometry.geometryObjects)
    surfaces = [
        trimesh.creation.icosphere(radius=ball.radius).vertices,
        trimesh.creation.box(2 * box.halfSide).vertices,
        trimesh.creation.cylinder(cylinder.radius, 2 * cylinder.halfLength, sections=99).vertices,
        *(own.vertices() for own in others),
    ]
    for own, points in zip(geometry.geometryObjects, surfaces, strict=True):
        frame = model.frames[own.parentFrame]
        at = (frame.placement.inverse() * own.placement).homogeneous
        assert_encloses(shapes, frame.name, trimesh.transform_points(points, at), 0.04)


def test_colladas_unit_is_applied(tmp_path):
    text = BAR.export(file_type="dae").decode()
    write(
        tmp_path / "bar.dae", text.replace("<up_axis>", '<unit name="cm" meter="0.01"/><up_axis>')
    )
    path = write(tmp_path / "m.sdf", sdf("<geometry><mesh><uri>bar.dae</uri></mesh></geometry>"))
    assert_encloses(loaded(path), "arm", BAR.vertices / 100, 4e-4)


def test_a_real_arms_meshes_are_enclosed():
    package = importlib.metadata.distribution("example-robot-data")
    folder = Path(
        package.locate_file("cmeel.prefix/share/example-robot-data/robots/ur_description")
    )
    path = folder / "urdf" / "ur5_robot.urdf"
    shapes = loaded(path, srdf=folder / "srdf" / "ur5.srdf", max_shapes=2)
    assert {"forearm_link", "wrist_2_link"} in shapes.skip and shapes.excess.max() < 0.06
    for name in ("upperarm", "forearm"):
        mesh = trimesh.load_mesh(folder / "meshes" / "ur5" / "collision" / f"{name}.stl")
        points = trimesh.sample.sample_surface(mesh, 5000, seed=0)[0]
        assert_encloses(shapes, f"{name.replace('upper', 'upper_')}_link", points, 0.06)


def test_an_sdf_pose_is_relative_to_the_frame_that_it_names(tmp_path):
    capsule = "<geometry><capsule><radius>0.1</radius><length>0.4</length></capsule></geometry>"
    text = sdf(f'<pose relative_to="f">0 2 0 0 0 0</pose>{capsule}')
    shapes = loaded(write(tmp_path / "m.sdf", text))
    np.testing.assert_allclose(shapes.ends, [[(2, 1, 0.8), (2, 1, 1.2)]], atol=1e-12)


def test_an_sdf_world_has_meshes_included_urdfs_and_scenery(tmp_path):
    write(tmp_path / "hand" / "hand.urdf", urdf(BALL))
    BAR.export(tmp_path / "hand" / "bar.stl")
    mesh = "<geometry><mesh><uri>model://hand/bar.stl</uri><scale>2 2 2</scale></mesh></geometry>"
    hand = (
        '<include><uri>hand/hand.urdf</uri></include><joint name="k" type="fixed">'
        "<parent>arm</parent><child>r::l0</child></joint>"
    )
    ground = (
        '<model name="ground"><static>true</static><link name="top"><collision name="c">'
        "<geometry><plane/></geometry></collision></link></model>"
    )
    text = sdf(mesh, hand).replace("<model", f'<world name="w">{ground}<model', 1)
    path = write(tmp_path / "w.sdf", text.replace("</sdf>", "</world></sdf>"))
    with pytest.warns(UserWarning, match="'ground::top'.*Scene"):
        shapes = loaded(path, max_shapes=1)
    assert_encloses(shapes, "arm", 2 * BAR.vertices, 0.04)
    assert shapes.links[1].name == "r::l0"
    np.testing.assert_allclose(shapes.ends[1, 0], (0.1, 0.2, 0.3))


def test_an_sdf_cone_points_up_and_an_ellipsoid_has_its_radii(tmp_path):
    cone = "<geometry><cone><radius>0.05</radius><length>0.5</length></cone></geometry>"
    points = trimesh.creation.cone(0.05, 0.5, sections=99).vertices - (0, 0, 0.25)
    assert_encloses(loaded(write(tmp_path / "c.sdf", sdf(cone))), "arm", points, 0.05)
    egg = "<geometry><ellipsoid><radii>0.02 0.1 0.03</radii></ellipsoid></geometry>"
    points = trimesh.creation.icosphere().vertices * (0.02, 0.1, 0.03)
    assert_encloses(loaded(write(tmp_path / "e.sdf", sdf(egg))), "arm", points, 0.02)


def test_xacro_takes_arguments_and_gazebo_adds_links(tmp_path):
    added = (
        '<gazebo><link name="camera"><collision name="c"><geometry><sphere><radius>0.3</radius>'
        '</sphere></geometry></collision></link><joint name="mount" type="fixed">'
        "<parent>l1</parent><child>camera</child></joint></gazebo></robot>"
    )
    text = urdf(BALL, '<sphere radius="$(arg r)"/>').replace("</robot>", added)
    text = text.replace("<robot", '<robot xmlns:xacro="http://www.ros.org/wiki/xacro"')
    path, arguments = write(tmp_path / "r.urdf.xacro", text), {"r": 0.2}
    shapes = load_shapes(jk.load(path, arguments=arguments), path, arguments=arguments)
    assert shapes.radii.tolist() == [0.1, 0.2, 0.3]


def test_mjcf_geoms_are_where_mujoco_has_them(tmp_path):
    BAR.export(tmp_path / "bar.stl")
    pose = 'pos="0.1 0.2 0.3" euler="20 30 40"'
    geoms = {
        "mesh": (f'type="mesh" mesh="bar" {pose}', 2 * BAR.vertices),
        "box": (f'type="box" size=".01 .2 .02" {pose}', trimesh.creation.box((0.02, 0.4, 0.04))),
        "cylinder": (f'type="cylinder" size=".02 .2" {pose}', trimesh.creation.cylinder(0.02, 0.4)),
        "capsule": (f'type="capsule" size=".02 .2" {pose}', trimesh.creation.capsule(0.4, 0.02)),
    }
    bodies = "".join(
        f'<body name="{name}"><joint/><geom name="{name}" {attributes}/></body>'
        for name, (attributes, _) in geoms.items()
    )
    text = '<mujoco><asset><mesh file="bar.stl" scale="2 2 2"/>{}</asset><worldbody>{}</worldbody>'
    text += "</mujoco>"
    box = mujoco.MjModel.from_xml_path(str(write(tmp_path / "m.xml", text.format("", bodies))))
    at = trimesh.transformations.quaternion_matrix(box.geom("box").quat)
    at[:3, 3] = box.geom("box").pos
    looks = '<geom type="mesh" mesh="absent" contype="0" conaffinity="0" mass="0"/></body>'
    bodies = '<geom name="floor" type="plane" size="1 1 1"/>' + bodies.replace("</body>", looks)
    with pytest.warns(UserWarning, match="'floor'.*Scene"):
        path = write(tmp_path / "m.xml", text.format('<mesh file="absent.stl"/>', bodies))
        shapes = loaded(path, max_shapes=1)
    for name, (_, solid) in geoms.items():
        points = trimesh.transform_points(getattr(solid, "vertices", solid), at)
        assert_encloses(shapes, name, points, 0.04)


def test_the_pairs_of_mjcf_are_those_in_which_mujoco_finds_contacts(tmp_path):
    bits = [(1, 1), (1, 0), (1, 0), (2, 1), (4, 2), (0, 0), (1, 1)]
    bodies = "".join(
        f'<body name="b{n}" pos="0.0{n} 0 0"><joint/><geom name="g{n}" size="1" contype="{kind}" '
        f'conaffinity="{affinity}"/></body>'
        for n, (kind, affinity) in enumerate(bits)
    )
    contact = (
        '<mujoco><contact><exclude body1="b0" body2="b1"/><exclude body1="b6" body2="b0"/>'
        '<pair geom1="g5" geom2="g2"/><pair geom1="g0" geom2="g6"/></contact></mujoco>'
    )
    write(tmp_path / "contact.xml", contact)
    text = f'<mujoco><worldbody>{bodies}</worldbody><include file="contact.xml"/></mujoco>'
    shapes = loaded(path := write(tmp_path / "m.xml", text))
    model = mujoco.MjModel.from_xml_path(str(path))
    mujoco.mj_forward(model, data := mujoco.MjData(model))
    touching = {frozenset(f"b{geom}" for geom in own.geom) for own in data.contact}
    every = {frozenset((a.name, b.name)) for a in shapes.links for b in shapes.links if a != b}
    assert every - shapes.skip == touching


def test_an_srdf_disables_last_and_warns_of_unknown_links(tmp_path):
    srdf = (
        '<robot name="r"><disable_collisions link1="l0" link2="l2"/>'
        '<enable_collisions link1="l2" link2="l0"/><enable_collisions link1="l3" link2="l0"/>'
        '<disable_default_collisions link="l0"/><disable_collisions link1="l1" link2="hand"/>'
        "</robot>"
    )
    path = write(tmp_path / "r.urdf", urdf(*[BALL] * 4))
    with pytest.warns(UserWarning, match="no links 'hand'"):
        shapes = loaded(path, srdf=write(tmp_path / "r.srdf", srdf), skip=[("l3", "l1")])
    assert sorted(map(sorted, shapes.skip)) == [["l0", "l1"], ["l0", "l2"], ["l1", "l3"]]
    with pytest.raises(JaxkinError, match="not an SRDF"):
        loaded(path, srdf=path)


MJCF = '<mujoco><asset>{}</asset><worldbody><body name="a">{}</body><body name="b"><joint/>'
MJCF += '<geom size="1"/></body></worldbody></mujoco>'


@pytest.mark.parametrize(
    "text, message",
    [
        (urdf(BALL, '<mesh filename="package://p/gone.stl"/>'), "link 'l1'.*gone.stl' was not"),
        (urdf(BALL, '<mesh filename="bad.stl"/>'), "link 'l1'.*bad.stl"),
        (urdf(BALL, '<mesh filename="model"/>'), "link 'l1'.*is not read"),
        (urdf(BALL, "<plane/>"), "link 'l1': a <plane> cannot be modelled"),
        (urdf(BALL, '<cylinder radius="1"/>'), "link 'l1'.*'length'"),
        (urdf(BALL, '<sphere radius="-1"/>'), "link 'l1'.*negative"),
        (urdf(BALL, BALL + BALL), "link 'l1'.*one shape, not 2"),
        (sdf("<geometry><heightmap/></geometry>"), "link 'arm': a <heightmap> cannot"),
        (sdf("<geometry><mesh><submesh/></mesh></geometry>"), "link 'arm': <submesh>"),
        (sdf("<geometry><empty/></geometry>"), "no link has a collision shape"),
        (MJCF.format("", '<geom type="plane" size="1 1 1"/>'), "body 'a'.*'plane' cannot"),
        (MJCF.format('<mesh file="x.stl"/>', '<geom type="mesh" mesh="x"/>'), "body 'a'.*x.stl"),
    ],
)
def test_a_shape_that_cannot_be_had_is_an_error(tmp_path, text, message):
    write(tmp_path / "bad.stl", "solid of nothing")
    with pytest.raises(JaxkinError, match=message):
        loaded(write(tmp_path / "model", text))


def test_without_trimesh_a_mesh_is_an_error_unless_its_link_is_left_out(tmp_path, monkeypatch):
    BAR.export(tmp_path / "bar.stl")
    path = write(tmp_path / "r.urdf", urdf(BALL, '<mesh filename="package:///bar.stl"/>'))
    monkeypatch.setitem(sys.modules, "trimesh", None)
    with pytest.raises(MissingExtraError, match="link 'l1'.*bar.stl.*'meshes'"):
        loaded(path)
    assert [link.name for link in loaded(path, without=["l1"]).links] == ["l0"]
    with pytest.raises(JaxkinError, match="the mechanism is not this file's"):
        load_shapes(jk.catalog.panda(), path)


@pytest.mark.parametrize("folder, meshdir", [("", "assets"), ("robot/", "robot/assets")])
def test_an_included_mjcf_file_finds_its_meshes(tmp_path, folder, meshdir):
    robot = MJCF.format('<mesh file="bar.stl"/>', '<geom type="mesh" mesh="bar"/>')
    robot = robot.replace("<asset>", f'<compiler meshdir="{meshdir}"/><asset>')
    write(tmp_path / folder / "robot.xml", robot)
    (tmp_path / meshdir).mkdir()
    BAR.export(tmp_path / meshdir / "bar.stl")
    path = write(tmp_path / "scene.xml", f'<mujoco><include file="{folder}robot.xml"/></mujoco>')
    assert_encloses(loaded(path, max_shapes=1), "a", BAR.vertices, 0.04)
