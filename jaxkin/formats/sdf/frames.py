"""The named frames of an SDF file: where each is with all joints at zero, and what carries it.

A frame's key is its name with those of the models around it, as in `robot::gripper::palm`.
"""

import dataclasses
from collections.abc import Callable, Collection, Container, Iterator
from pathlib import Path
from typing import Literal, NamedTuple

from jaxkin.building import Placement
from jaxkin.errors import index_of, listing, located
from jaxkin.formats.files import MAX_NAME
from jaxkin.formats.safe_xml import Element
from jaxkin.formats.sdf.values import Version, base_of, read_pose

WORLD = ""
"""The key of the world's frame, which no name can be."""


@dataclasses.dataclass(frozen=True)
class Scope:
    """The inside of a model or of the world, which decides what the names written there mean.

    Attributes:
        folder: that of the file, from which its includes are found.
        prefix: what the keys of its frames start with.
        model: the key of the frame `__model__`.
        owner: the key of the outermost model around it.
    """

    version: Version
    folder: Path
    prefix: str = ""
    model: str = WORLD
    owner: str = WORLD
    is_static: bool = False
    outer: "Scope | None" = None

    def find(self, name: str, keys: Container[str]) -> str | None:
        """The one of `keys` that a name stands for."""
        return next((key for key in self._candidates(name) if key in keys), None)

    def _candidates(self, name: str) -> Iterator[str]:
        if name == "__model__":
            yield self.model
        if name:
            yield self.prefix + name.removesuffix("::__model__")
        if name == "world":
            yield WORLD
        # Gazebo Classic also takes a name that starts with that of a model further out.
        outer = self.outer if "::" in name else None
        while outer:
            yield outer.prefix + name
            outer = outer.outer


class Reference(NamedTuple):
    """A name, with the scope and the element in which it is written."""

    name: str
    scope: Scope
    element: Element

    def among(self, keys: Collection[str], what: str) -> str:
        """The one of `keys` that it stands for, or an error that lists the valid names."""
        key = self.scope.find(self.name, keys)
        if key is None:
            prefix = self.scope.prefix
            names = [key.removeprefix(prefix) for key in keys if key and key.startswith(prefix)]
            with located(self.element.where):
                key = prefix + names[index_of(self.name[:MAX_NAME], names, what)]
        return key


class Frame(NamedTuple):
    """A link, a joint, a `<frame>` or a model, as declared.

    Attributes:
        base: the frame that its pose is relative to.
        offset: reads that pose. A fault in it matters only if the mechanism needs this frame.
        attached_to: the frame that it moves with; None for a link.
        placed_by: the frame inside a model that the pose places, if not the model's own.
    """

    kind: Literal["link", "joint", "frame", "model"]
    element: Element
    scope: Scope
    base: Reference
    offset: Callable[[], Placement]
    attached_to: Reference | None = None
    placed_by: Reference | None = None


class Frames:
    """Frames by key. They may be declared in any order, and are resolved when asked for."""

    def __init__(self) -> None:
        self.declared: dict[str, Frame] = {}
        self._keys: dict[str, None] = {WORLD: None}
        self._poses = {WORLD: Placement()}
        self._carriers = {WORLD: WORLD}

    def require_unused(self, key: str, element: Element) -> None:
        if first := self.declared.get(key):
            raise element.error(f"this name is already used, at {first.element.where}")

    def declare(self, key: str, frame: Frame) -> None:
        self.require_unused(key, frame.element)
        self.declared[key] = frame
        self._keys[key] = None
        if frame.kind == "link":
            self._carriers[key] = key

    def key(self, reference: Reference) -> str:
        return reference.among(self._keys, "link or frame")

    def pose(self, key: str) -> Placement:
        """World from frame."""
        for step in reversed(self._chain(key, self._poses, "relative to")):
            base = self.key(self.declared[step].base)
            self._poses[step] = self._poses[base] @ self._offset(step)
        return self._poses[key]

    def carrier(self, key: str) -> str:
        """The key of the link that a frame moves with, or the world's."""
        for step in reversed(self._chain(key, self._carriers, "attached to")):
            self._carriers[step] = self._carriers[self._next(step, "attached to")]
        return self._carriers[key]

    def on_carrier(self, key: str) -> Placement:
        """A frame's pose in the link that it moves with."""
        carrier = self.carrier(key)
        return Placement() if carrier == key else self.pose(carrier).inverse() @ self.pose(key)

    def placed(self, element: Element, scope: Scope, default: str) -> Placement:
        """World from an element that has a `<pose>`, but is no frame of its own."""
        pose = element.optional("pose")
        base = Reference(base_of(pose, scope.version) or default, scope, pose)
        return self.pose(self.key(base)) @ read_pose(pose)

    def in_link(self, link: str, element: Element) -> Placement:
        """The pose of an element inside a link, in that link."""
        scope, pose = self.declared[link].scope, element.optional("pose")
        if not base_of(pose, scope.version):
            return read_pose(pose)
        return self.pose(link).inverse() @ self.placed(element, scope, "")

    def _offset(self, key: str) -> Placement:
        """Base from frame. For a model placed by its frame F: X_BM = X_BF inverse(X_MF)."""
        frame = self.declared[key]
        offset = frame.offset()
        if frame.placed_by:
            inside = self.key(frame.placed_by)
            for step in self._chain(inside, (key, WORLD), "relative to"):
                if not step.startswith(frame.placed_by.scope.prefix):
                    raise frame.element.error("its placement frame is not posed inside the model")
                offset = offset @ self._offset(step).inverse()
        return offset

    def _next(self, key: str, relation: str) -> str:
        frame = self.declared[key]
        return self.key((relation == "attached to" and frame.attached_to) or frame.base)

    def _chain(self, key: str, ends: Container[str], relation: str) -> list[str]:
        """The frames from `key` on, each in this relation to the next, up to one of `ends`."""
        chain: dict[str, None] = {}
        while key not in ends:
            if key in chain:
                frame, cycle = self.declared[key], list(chain)[list(chain).index(key) :]
                names = listing([step.removeprefix(frame.scope.prefix) for step in cycle])
                raise frame.element.error(f"a cycle of frames {relation} each other: {names}")
            chain[key] = None
            key = self._next(key, relation)
        return list(chain)
