"""No command overwrites a file that it reads, however that file is named or reached."""

import os
from pathlib import Path

import pytest

JOINT = '<joint name="base" type="continuous"><parent link="a"/><child link="tool"/></joint>'
SHAPE = '<collision><geometry><mesh filename="part.obj"/></geometry></collision>'
MESH = "v 0 0 0\nv 1 0 0\nv 0 1 0\nv 0 0 1\nf 1 3 2\nf 1 2 4\nf 1 4 3\nf 2 3 4\n"
XACRO = 'xmlns:xacro="http://www.ros.org/wiki/xacro"'
FILES = {
    "robot.urdf": f'<robot><link name="a"/><link name="tool">{SHAPE}</link>{JOINT}</robot>',
    "part.obj": MESH,
    "outer.yaml": "version: 2\nurdf: robot.urdf\n",
    "limits.yaml": "joint_limits: {base: {has_velocity_limits: true, max_velocity: 1}}\n",
    "task.yaml": "version: 1\nmodel: outer.yaml\nwaypoints: [[0], [1]]\n"
    "limits: [{type: moveit, file: limits.yaml}]\n",
    "world.sdf": '<sdf version="1.9"><world name="w"><include><uri>robot.urdf</uri></include>'
    "<include><uri>crate.sdf</uri></include></world></sdf>",
    "crate.sdf": '<sdf version="1.9"><model name="crate"><link name="box"/></model></sdf>',
    "scene.xml": '<mujoco><include file="body.xml"/></mujoco>',
    "body.xml": '<mujoco><asset><mesh file="part.obj"/></asset><worldbody><body name="tool">'
    '<joint name="base"/><geom type="mesh" mesh="part"/></body></worldbody></mujoco>',
    "robot.xacro": f'<robot name="r" {XACRO}><link name="a"/><link name="tool"/>{JOINT}'
    "<link name=\"${list(xacro.load_yaml('limits.yaml'))[0]}\"/></robot>",
}


@pytest.mark.parametrize(
    ("line", "victim"),
    [
        ("plan task.yaml -o", "outer.yaml"),
        ("plan task.yaml -o", "limits.yaml"),
        ("plan task.yaml --save", "robot.urdf"),
        ("eval outer.yaml log.csv -o", "robot.urdf"),
        ("eval outer.yaml log.csv -o", "log.csv"),
        ("eval outer.yaml log.csv --limit limits.yaml -o", "limits.yaml"),
        ("identify outer.yaml log.csv -o", "outer.yaml"),
        ("view robot.urdf --shapes -o", "part.obj"),
        ("view world.sdf -o", "crate.sdf"),
        ("view scene.xml -o", "body.xml"),
        ("view scene.xml -o", "part.obj"),
        ("view robot.xacro -o", "limits.yaml"),
    ],
)
def test_a_file_that_is_read_is_never_written(run, line, victim):
    for name, content in FILES.items():
        Path(name).write_text(content)
    os.mkdir("folder")
    os.symlink(f"../{victim}", f"folder/{victim}")
    os.link(victim, f"twin_{victim}")
    before = {path: path.read_bytes() for path in Path().iterdir() if path.is_file()}
    for spelling in (victim, f"folder/../{victim}", f"folder/{victim}", f"twin_{victim}"):
        code, _, err = run(line, spelling)
        assert code == 2 and "would overwrite an input" in err
    assert before == {path: path.read_bytes() for path in Path().iterdir() if path.is_file()}


def test_a_namesake_that_is_no_loop_file_is_no_input(run):
    Path("robot.urdf").write_text(FILES["robot.urdf"])
    Path("robot.yaml").write_text("an: earlier result")
    assert run("view robot.urdf -o robot.yaml").code == 0


@pytest.mark.parametrize("line", ["info robot.urdf", "eval arm.yaml log.mcap", "plan task.yaml"])
def test_a_git_lfs_pointer_is_named(run, line):
    pointer = "version https://git-lfs.github.com/spec/v1\noid sha256:4d7a\nsize 12345\n"
    Path(line.split()[-1]).write_text(pointer)
    assert "Git LFS pointer" in run(line).err
