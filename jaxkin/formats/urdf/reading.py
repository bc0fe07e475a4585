"""A URDF's mechanism: the tree of links and joints, its mimic joints and its motors."""

from collections.abc import Mapping

from jaxkin.building import Builder
from jaxkin.building.analysis import UnrankedMotors
from jaxkin.errors import index_of, listing, located, require_at_most
from jaxkin.formats.description import MAX_FRAMES, Description, Joint
from jaxkin.formats.description.couplings import mimicking
from jaxkin.formats.description.joints import parents_first
from jaxkin.formats.dialects import ros2_control
from jaxkin.formats.safe_xml import TRUE, Element
from jaxkin.formats.sdf.reading import add_gazebo
from jaxkin.formats.urdf.forces import add_forces
from jaxkin.formats.urdf.joints import Replacements, placement, read_joint, without_ignored
from jaxkin.formats.urdf.loops import add_loops
from jaxkin.formats.xacro_file import refuse_unexpanded


def joints_of(robot: Element) -> dict[str, Element]:
    """The joints of the tree by name. Those inside other elements only refer to them."""
    return _by_name(without_ignored(robot).all("joint", "drake:joint"))


def describe(robot: Element, replacements: Replacements) -> Description:
    """The mechanism of a `<robot>` element. Its root link is the world."""
    refuse_unexpanded(*robot.children)
    robot = without_ignored(robot)
    count = len(robot.all("link", "frame", "fixed_frame"))
    require_at_most(MAX_FRAMES, count, "links", robot.where)
    if not (links := _by_name(robot.all("link"))):
        raise robot.error("the robot has no <link>")
    joints = {name: read_joint(own, replacements) for name, own in joints_of(robot).items()}
    above = _tree(joints, links)
    description = Description(_rooted_builder(links, above))
    for joint in above.values():
        description.add_joint(joint)
    _add_frames(description.builder, robot)
    for control in robot.all("ros2_control"):
        ros2_control.add_limits(description, control)
    _add_mimics(description, robot, joints)

    followers, driven = {own.follower for own in description.couplings}, _driven(robot, joints)
    motors = [joint.name for joint in above.values() if joint.scalars and joint.name in driven]
    description.motors = UnrankedMotors(sorted(motors, key=lambda name: name in followers))
    add_loops(description, robot, above)
    add_forces(description, robot)
    add_gazebo(description, robot, list(above.values()))
    return description


def _by_name(elements: list[Element]) -> dict[str, Element]:
    named: dict[str, Element] = {}
    for element in elements:
        first = named.setdefault(element.attribute("name"), element)
        if first is not element:
            raise element.error(f"this name is already used, at {first.where}")
    return named


def _tree(joints: Mapping[str, Joint], links: Mapping[str, Element]) -> dict[str, Joint]:
    """For each link but the root, and parents first, the joint whose child it is."""
    above: dict[str, Joint] = {}
    for joint in joints.values():
        for end, link in (("parent", joint.parent), ("child", joint.child)):
            if link not in links and (end, link) != ("parent", "world"):
                with located(joint.element.child(end).where):
                    index_of(link, list(links), f"{end} link")
        if (first := above.setdefault(joint.child, joint)) is not joint:
            raise joint.element.error(
                f"the link {joint.child!r} has two parents: {first.parent!r} by the joint "
                f"{first.name!r}, and {joint.parent!r}. URDF joints must form a tree. To declare a "
                "loop, write one of the two as <loop name=... type=...> with <predecessor> and "
                "<successor> links, or under `closures` in a jaxkin YAML file that names this one "
                "as its `urdf`"
            )
    parents = {link: joint.parent for link, joint in above.items()}
    places = {link: joint.element.where for link, joint in above.items()}
    order = parents_first(parents, places, "links that are each other's parents")
    return {link: above[link] for link in order}


def _rooted_builder(links: Mapping[str, Element], above: Mapping[str, Joint]) -> Builder:
    roots = [link for link in links if link not in above]
    if len(roots) > 1:
        raise links[roots[1]].error(
            f"the links {listing(roots)} have no parent, but a robot has one root. "
            "Attach the others with joints, fixed or floating"
        )
    if "world" in links or all(joint.parent != "world" for joint in above.values()):
        return Builder(world=roots[0])
    # Drake's files hang scenery from an undeclared `world`, and leave the robot's root loose.
    builder = Builder(world="world")
    for root in roots:
        builder.frame(root)
    return builder


def _add_frames(builder: Builder, robot: Element) -> None:
    """Drake's <frame> and Isaac's <fixed_frame>, whose name need be unique only on its link."""
    taken = set(builder.frames)
    for frame in robot.all("frame") + robot.all("fixed_frame"):
        name, is_drakes = frame.attribute("name"), frame.tag == "frame"
        link = (frame if is_drakes else frame.child("parent")).attribute("link")
        if name in taken and not is_drakes:
            name = f"{link}/{name}"
            frame.warn(f"another frame has this name, so this one is {name!r}")
        at = placement(frame if is_drakes else frame.optional("origin"))
        with located(frame.where):
            taken.add(builder.frame(name, parent=link, at=at))


def _driven(robot: Element, joints: Mapping[str, Joint]) -> set[str]:
    """The joints that URDF+ calls independent or, failing that, those that something commands."""
    marks = {
        name: joint.element.choice("independent", ("true", "True", "1", "false", "False", "0"))
        for name, joint in joints.items()
        if "independent" in joint.element.attributes
    }
    if marks:
        return {name for name in joints if marks.get(name, "true").lower() in TRUE}
    geared = {joint.name for group in robot.all("transmission") for joint in group.all("joint")}
    return geared.union(*map(ros2_control.commanded, robot.all("ros2_control")))


def _add_mimics(description: Description, robot: Element, joints: Mapping[str, Joint]) -> None:
    """Couple each moving mimic joint to its leader. Its own <mimic> overrides a controller's."""
    mimics = {
        coupling.follower: (element, coupling)
        for control in robot.all("ros2_control")
        for element, coupling in ros2_control.mimics(control, joints)
    }
    for name, joint in joints.items():
        if joint.axes and (own := joint.element.find("mimic")):
            mimics[name] = own, mimicking(own, name, _leader(name, own, joints))
    moving = [name for name, joint in joints.items() if joint.axes and name in mimics]
    leaders = {name: leader for name in moving for leader in mimics[name][1].leaders}
    places = {name: element.where for name, (element, _) in mimics.items()}
    for name in parents_first(leaders, places, "joints that mimic each other"):
        (element, coupling), leader = mimics[name], joints[leaders[name]]
        if joints[name].has_ball or leader.has_ball:
            raise element.error(
                f"it mimics {leader.name!r}, but only joints with one axis can be coupled"
            )
        moves = leader.axes and coupling.leaders[leader.name]
        with located(element.where):
            description.couple(coupling if moves else coupling._replace(leaders={}))


def _leader(follower: str, mimic: Element, joints: Mapping[str, Joint]) -> str:
    leader = mimic.attribute("joint")
    if leader in joints:
        return leader
    # A macro that prefixes its joints, as `left_`, often forgets to prefix their leaders.
    prefixes = [follower[: end + 1] for end, mark in enumerate(follower[:200]) if mark in "_/"]
    matches = sorted({prefix + leader for prefix in prefixes} & joints.keys() - {follower})
    if len(matches) != 1:
        with located(mimic.where):
            index_of(leader, list(joints), "joint to mimic")
    mimic.warn(f"there is no joint {leader!r} to mimic; using {matches[0]!r}")
    return matches[0]
