"""The nested, included and merged models of a file, flattened into frames and parts."""

import dataclasses
import functools
import warnings
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Literal, NamedTuple

from jaxkin.building.placement import Placement, as_placement
from jaxkin.errors import JaxkinError, located, require_at_most
from jaxkin.formats import safe_xml
from jaxkin.formats.description import MAX_FRAMES, Joint, Naming
from jaxkin.formats.safe_xml import MAX_ELEMENTS, Element
from jaxkin.formats.sdf import gazebo, includes, values
from jaxkin.formats.sdf.frames import WORLD, Frame, Frames, Reference, Scope
from jaxkin.formats.sdf.values import base_of, read_pose, version_of
from jaxkin.formats.urdf.joints import read_joint
from jaxkin.formats.xacro_file import refuse_unexpanded

MAX_NESTING = 20
"""Levels of models in models. It also stops a file that includes itself."""

_HOLDERS = ("link", "frame", "model", "include")
"""The elements that only hold frames, and are no parts."""
_URDF_LOOPS = "loop loop_joint constraint coupling drake:joint drake:linear_bushing_rpy".split()
_APPEARANCE = {"visual", "collision", "sensor", "light", "material", "geometry", "inertial"}


class Part(NamedTuple):
    """An element of a model or of the world that may tie links together: a joint, a plugin..."""

    element: Element
    scope: Scope

    @property
    def key(self) -> str:
        return self.scope.prefix + self.element.attribute("name")

    @property
    def is_gearbox(self) -> bool:
        kind = self.element.attributes.get("type", "").strip()
        return self.element.tag == "joint" and kind == "gearbox"

    def reference(self, tag: str) -> Reference:
        """The name in the text of the child with this tag."""
        child = self.element.child(tag)
        return Reference(child.text, self.scope, child)


class Scene:
    """Everything that a file and its includes declare.

    Attributes:
        faults: why each element was left out, with the outermost model that needs it. That is None
            for a whole model, which the others can spare.
        urdf_joints: by key, the joints that are written in URDF.
        prefix: the start of keys that is left out of names in the mechanism.
        world: the mechanism's name for the world.
    """

    def __init__(self) -> None:
        self.frames = Frames()
        self.parts: list[Part] = []
        self.faults: list[tuple[JaxkinError, str | None]] = []
        self.urdf_joints: dict[str, Joint] = {}
        self.prefix = ""
        self.world = "world"
        self._elements = 0
        self._load = functools.cache(safe_xml.load)
        self._find = functools.cache(includes.find)

    @classmethod
    def of_sdf(cls, root: Element, folder: Path) -> "tuple[Scene, list[str]]":
        """With the outermost models that are no scenery: those with moving joints, if any has."""
        if len(worlds := root.all("world")) > 1:
            raise worlds[1].error("a file may hold only one <world>")
        scene, elements = cls(), [element for element in root.children if element.tag != "world"]
        scene.add(elements + root.optional("world").children, Scope(version_of(root), folder))
        joints = [part for part in scene.parts if part.element.tag in ("joint", "drake:joint")]
        moving = [part.scope for part in joints if part.element.attributes.get("type") != "fixed"]
        if not moving and scene.faults:
            raise scene.faults[0][0]
        with_links = [own.scope for own in scene.frames.declared.values() if own.kind == "link"]
        if not with_links:
            raise root.error("it holds no <model> with a <link>")
        scopes = [scope for scope in moving or with_links if not scope.is_static]
        owners = list(dict.fromkeys(scope.owner for scope in scopes or moving or with_links))
        if len(owners) == 1 and owners != [WORLD]:
            scene.prefix = f"{owners[0]}::"
        if scene.prefix + "world" in scene.frames.declared:
            scene.world = "__world__"
        return scene, owners

    @classmethod
    def of_urdf(cls, robot: Element, joints: Sequence[Joint], world: str) -> "tuple[Scene, Scope]":
        """A robot whose root is fixed to the `world`, and the scope of the SDF that it holds."""
        scene, name = cls(), robot.name or "robot"
        outer = Scope(gazebo.VERSION, Path(robot.path).absolute().parent)
        scope = dataclasses.replace(outer, prefix=f"{name}::", model=name, owner=name, outer=outer)
        scene.prefix, scene.world = scope.prefix, world
        base = Reference("__model__", outer, robot)
        scene.frames.declare(name, Frame("model", robot, scope, base, Placement, base))
        scene._declare_tree(robot.all("link"), joints, scope, base)
        return scene, scope

    def naming(self, scope: Scope) -> Naming:
        return lambda name: self.name(scope.prefix + name)

    def name(self, key: str) -> str:
        """What the mechanism calls a frame or a joint."""
        return key.removeprefix(self.prefix) or self.world

    def raise_faults(self, owners: Collection[str]) -> None:
        for error, owner in self.faults:
            if owner in owners:
                raise error

    def warn_of_faults(self) -> None:
        for error, _ in self.faults:
            warnings.warn(f"{error}. The mechanism is loaded without it", stacklevel=2)

    def add(self, elements: Sequence[Element], scope: Scope, depth: int = 0) -> str:
        """Declare the contents of a model or a world.

        Returns the key of its first link or, without one, of its first model.
        """
        links, models = [], []
        self._elements += len(elements)
        self.parts += [Part(element, scope) for element in elements if element.tag not in _HOLDERS]
        # Joints come last: until 1.6 one may share a link's name, which then means the link.
        for element in sorted(elements, key=lambda element: element.tag == "joint"):
            try:
                key = self._add_element(element, scope, depth)
            except JaxkinError as error:
                is_spare = depth == 0 and element.tag in _HOLDERS
                self.faults.append((error, None if is_spare else scope.owner))
                key = None
            require_at_most(MAX_ELEMENTS, self._elements, "elements of models", element.path)
            require_at_most(MAX_FRAMES, len(self.frames.declared), "frames", element.path)
            if key and (element.tag == "link" or is_merged(key)):
                links.append(key)
            elif key:
                models.append(key)
        return next(iter(links + models), WORLD)

    def _add_element(self, element: Element, scope: Scope, depth: int) -> str | None:
        """Returns the key of a link or a model."""
        if element.tag == "link":
            return self._declare("link", element, scope, "__model__")
        if element.tag == "model":
            return self._add_model(element, element, scope, scope, depth)
        if element.tag == "include":
            return self._include(element, scope, depth)
        if element.tag == "frame":
            attached_to = element.attributes.get("attached_to", "").strip() or "__model__"
            self._declare("frame", element, scope, attached_to)
        elif element.tag == "joint":
            is_taken = scope.prefix + element.attribute("name") in self.frames.declared
            if not is_taken or scope.version >= values.FRAME_SEMANTICS:
                self._declare("joint", element, scope, element.child("child").text)
        refuse_unexpanded(element)
        return None

    def _declare(
        self, kind: Literal["link", "joint", "frame"], element: Element, scope: Scope, default: str
    ) -> str:
        """Declare a frame that is posed in `default` and, unless it is a link, attached to it."""
        key, pose = scope.prefix + element.attribute("name"), element.optional("pose")
        base = Reference(base_of(pose, scope.version) or default, scope, pose)
        offset = functools.partial(read_pose, pose)
        attached_to = None if kind == "link" else Reference(default, scope, element)
        frame = Frame(kind, element, scope, base, offset, attached_to)
        if own := element.find("drake:child_frame"):
            frame = frame._replace(base=Reference(own.text, scope, own), offset=Placement)
        self.frames.declare(key, frame)
        return key

    def _declare_tree(
        self, links: list[Element], joints: Sequence[Joint], scope: Scope, ground: Reference | None
    ) -> None:
        """Declare a URDF's links and joints as frames. A root moves with `ground`, if given."""
        above = {joint.child: joint for joint in joints}
        model = Reference("__model__", scope, links[0])
        for link in sorted(links, key=lambda link: link.name in above):
            frame = Frame("frame" if ground else "link", link, scope, model, Placement, ground)
            if joint := above.get(link.name):
                base = model if joint.parent == "world" else Reference(joint.parent, scope, link)
                frame = Frame(
                    "link", link, scope, base, functools.partial(as_placement, joint.on_parent, "")
                )
            self.frames.declare(scope.prefix + link.attribute("name"), frame)
        for joint in joints:
            key, child = scope.prefix + joint.name, Reference(joint.child, scope, joint.element)
            self.urdf_joints[key] = joint
            if key not in self.frames.declared:
                frame = Frame("joint", joint.element, scope, child, Placement, child)
                self.frames.declare(key, frame)

    def _add_robot(self, robot: Element, scope: Scope, depth: int) -> str:
        """Declare an included URDF. Returns the key of its root link."""
        for element in robot.children:
            if element.tag in _URDF_LOOPS or element.tag.endswith("_constraint"):
                raise element.error(
                    f"<{element.tag}> is not read in an included URDF. Write it in SDF"
                )
        refuse_unexpanded(*robot.children)
        gazebo.warn_of_overrides(robot)
        for element in robot.all("joint"):
            element.choice("type", ("revolute", "continuous", "prismatic", "fixed"))
        joints = [read_joint(element, {}) for element in robot.all("joint")]
        links = [own for own in robot.all("link") if own.name != "world"] or [robot.child("link")]
        self._declare_tree(links, joints, scope, None)
        self._elements += len(robot.children)
        self.parts += [Part(element, scope) for element in robot.all("joint", "ros2_control")]
        self.add(gazebo.pasted(robot), scope, depth)
        children = {joint.child for joint in joints}
        return scope.prefix + min(links, key=lambda link: link.name in children).name

    def _include(self, include: Element, scope: Scope, depth: int) -> str | None:
        uri = include.child("uri").text
        path = self._find(uri, scope.folder)
        if path is None and includes.is_stock_scenery(uri):
            return None
        if path is None:
            raise include.error(
                f"{uri[:200]!r} was not found. jaxkin fetches nothing: put the model's folder "
                "beside this file, or its parent in GZ_SIM_RESOURCE_PATH"
            )
        with located(include.where):
            root = self._load(path)
        if root.tag not in ("sdf", "robot"):
            raise include.error(f"{path} is <{root.tag}>, and only SDF and URDF can be included")
        models = root.all("model") if root.tag == "sdf" else [root]
        if not models and root.all("light", "actor"):
            return None
        if len(models) != 1:
            raise include.error(f"{path} must hold one <model>, not {len(models)}")
        _refuse_edits(include)
        version = version_of(root) if root.tag == "sdf" else gazebo.VERSION
        file = dataclasses.replace(scope, version=version, folder=path.resolve().parent)
        return self._add_model(models[0], include, scope, file, depth)

    def _add_model(
        self, model: Element, mention: Element, outer: Scope, file: Scope, depth: int
    ) -> str:
        """Declare a model where `mention` stands: the model itself, or an `<include>` of it.

        Args:
            outer: the scope around `mention`.
            file: the same, with the version and the folder of the model's own file.
        """
        if depth >= MAX_NESTING:
            raise mention.error(
                f"models are nested deeper than the limit of {MAX_NESTING} levels. "
                "Does a file include itself?"
            )
        is_included = mention is not model
        merges = is_included and mention.flag("merge")
        name = mention.optional("name").text if is_included else ""
        name = name or (model.attribute("name") if model.tag != "robot" else model.name or "robot")
        key = outer.prefix + (f"_merged__{name}__model__" if merges else name)
        self.frames.require_unused(key, mention)
        # Where only a model's contents are copied into another, its <static> is left behind.
        is_copied = merges or (is_included and depth > 0 and outer.version < values.WHOLE_INCLUDES)
        is_static = not is_copied and (mention.find("static") or model.optional("static")).flag()
        inner = dataclasses.replace(
            file,
            prefix=outer.prefix if merges else f"{key}::",
            model=key,
            owner=outer.owner if merges else outer.owner or key,
            is_static=outer.is_static or is_static,
            outer=outer,
        )
        plugins = mention.all("plugin") if is_included else []
        root = self._add_robot(model, inner, depth + 1) if model.tag == "robot" else ""
        first = self.add(plugins if root else model.children + plugins, inner, depth + 1)

        pose = mention.find("pose") or model.optional("pose")
        base = Reference(base_of(pose, outer.version) or "__model__", outer, pose)
        first = (root or first).removeprefix(inner.prefix)
        canonical = model.attributes.get("canonical_link") or first
        placed_by = mention.optional("placement_frame").text
        placed_by = placed_by or model.attributes.get("placement_frame", "")
        frame = Frame(
            "model",
            model,
            inner,
            base,
            offset=functools.partial(read_pose, pose),
            attached_to=Reference(canonical or "world", inner, model),
            placed_by=Reference(placed_by, inner, mention) if placed_by else None,
        )
        self.frames.declare(key, frame)
        return key


def is_merged(key: str) -> bool:
    """Whether it is the frame of a merged model, which has no name of its own."""
    return key.endswith("__model__")


def _refuse_edits(include: Element) -> None:
    """`<experimental:params>` rewrites the included model, which matters unless only in looks."""
    for edit in include.optional("experimental:params").children:
        inside = {child.tag for child in edit.children}
        only_looks = edit.tag == "link" and "action" not in edit.attributes
        if edit.tag not in _APPEARANCE and not (only_looks and inside <= _APPEARANCE):
            raise edit.error(
                f"<experimental:params> edits a <{edit.tag}>, which is not read. "
                "Write the edit out with `gz sdf -p`"
            )
