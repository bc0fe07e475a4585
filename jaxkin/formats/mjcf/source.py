"""An MJCF file with those that it includes, cut down to what bears on motion and forces."""

import dataclasses
import math
import os
from collections.abc import Container, Iterator, Set
from pathlib import Path
from typing import Any
from xml.sax.saxutils import quoteattr

from jaxkin.formats import safe_xml
from jaxkin.formats.safe_xml import Element
from jaxkin.model.topology import MAX_JOINTS

MAX_EXPANDED_ELEMENTS = 50_000
MAX_FILE_DEPTH = 20

ALIAS = ".text.xml"
"""Ends the name under which MuJoCo gets a file's reduced text, in that file's own folder."""

_JOINTED = ("joint", "freejoint", "composite", "flexcomp")
_BODY_MAKERS = ("body", "composite", "flexcomp")
_BODIES = ("worldbody", "body", "frame", "replicate")
_UNUSED = frozenset(
    "contact pair sensor extension plugin custom visual statistic camera light "
    "hfield texture material skin".split()
)
_FORCE_OPTIONS = ("gravity", "density", "viscosity")
_FORCE_FLAGS = ("gravity", "frictionloss", "spring", "damper")
# Of these elements, only these attributes matter.
_USED_ATTRIBUTES = {
    "option": ("actuatorgroupdisable", *_FORCE_OPTIONS),
    "flag": ("constraint", "equality", "actuation", "clampctrl", *_FORCE_FLAGS),
    "size": ("nkey",),
}
_UNUSED_ATTRIBUTES = (
    *("material", "user"),
    *("time", "qvel", "act", "ctrl", "mpos", "mquat"),  # of a keyframe
    *("convexhull", "exactmeshinertia"),  # of the compiler, in older MuJoCo
)
_TRANSMISSION = (
    *"name class joint jointinparent tendon site refsite body cranksite slidersite".split(),
    *"cranklength gear forcelimited forcerange armature damping group".split(),
)


class Source:
    """The files of one model, with its `contacts` or without.

    Reading them counts what MuJoCo would generate, before it does.

    Attributes:
        roots: each file's reduced root element by its alias, the main file first.
        folders: those of the files.
        has_exact_meshes: whether older MuJoCo's `exactmeshinertia` is set.
        has_plugin_forces: whether a plugin acts on a body, as a cable's elasticity does.
    """

    def __init__(self, path: Path, root: Element, *, contacts: bool = False) -> None:
        self.folder, self.folders = path.parent, {path.parent}
        self._unused = _UNUSED - {"contact", "pair"} if contacts else _UNUSED
        self.has_exact_meshes = self.has_plugin_forces = False
        self.roots = {_alias(path): self._reduce(root)}
        self._targets: dict[Element, str] = {}
        self._elements = self._joints = 0
        self._sizes: dict[str, int] = {}
        self._count(root, 1, (path,))

    def walk(self) -> Iterator[Element]:
        for root in self.roots.values():
            yield from root.walk()

    def texts(self, without: Set[Element], *, forces: bool) -> dict[str, bytes]:
        """The files by alias, less some elements. The rest keep the lines that errors name.

        Args:
            forces: whether to keep the meshes and the options, which bear only on forces.
        """
        if not forces:
            without = without | {element for element in self.walk() if element.tag == "mesh"}
        wrapped = {own.attributes.get("geom") for own in self.walk() if own.tag == "geom"}
        return {key: self._text(root, without, wrapped, forces) for key, root in self.roots.items()}

    def _reduce(self, root: Element, inside: Element | None = None) -> Element:
        """Drop appearance, sensors, plugins and the solver's settings from a file, in place.

        Args:
            inside: the element in which this file is included.
        """
        if inside is not None and inside.tag in ("actuator", "tendon", "equality", "default"):
            root.tag = inside.tag  # MuJoCo does not read an included root's tag.
        for element in root.walk():
            attributes = element.attributes
            self.has_exact_meshes |= attributes.get("exactmeshinertia") == "true"
            self.has_plugin_forces |= element.tag in _BODY_MAKERS and bool(element.find("plugin"))
            if element.tag == "flag" and "passive" in attributes:  # Older MuJoCo's word for both.
                attributes["spring"] = attributes["damper"] = attributes["passive"]
            for child in element.all("plugin") if element.tag == "actuator" else ():
                # A plugin's law of force is not needed to know what it drives, and how hard.
                child.tag, child.attributes = "general", _only(child, _TRANSMISSION)
                child.children = []
            element.children = [own for own in element.children if own.tag not in self._unused]
            others = [key for key in attributes if key not in _UNUSED_ATTRIBUTES]
            element.attributes = _only(element, _USED_ATTRIBUTES.get(element.tag, others))
        return root

    def _is_left_out(self, element: Element, without: Container[Element]) -> bool:
        if element.tag == "include" and element in self._targets:
            # MuJoCo refuses to include a file that has nothing in it.
            parts = self.roots[self._targets[element]].children
            return all(self._is_left_out(part, without) for part in parts)
        return element in without

    def _text(self, root: Element, without: Set[Element], wrapped: Set[Any], forces: bool) -> bytes:
        parts, line = [], 1
        pending: list[Element | str] = [root]
        while pending:
            element = pending.pop()
            if isinstance(element, str):
                parts.append(element)
                continue
            if element in without and element.tag == "geom" and element.name in wrapped:
                # A small sphere stands in for it, for a tendon to wrap around.
                sphere = {"name": element.name, "size": "0.01"}
                element = dataclasses.replace(element, attributes=sphere, children=[])
            elif self._is_left_out(element, without):
                continue
            attributes = dict(element.attributes)
            if not forces and element.tag in ("option", "flag"):
                attributes = _only(element, attributes.keys() - {*_FORCE_OPTIONS, *_FORCE_FLAGS})
            if element in self._targets:
                attributes["file"] = self._targets[element]
            written = "".join(f" {key}={quoteattr(value)}" for key, value in attributes.items())
            parts += ["\n" * (element.line - line), f"<{element.tag}{written}>"]
            line = max(line, element.line)
            pending += [f"</{element.tag}>", *reversed(element.children)]
        return "".join(parts).encode()

    def _count(self, root: Element, copies: int, open_files: tuple[Path, ...]) -> None:
        # Each element is met twice: on the way in, and on the way out with the count until then.
        pending: list[tuple[Element, int, int | None]] = [(root, copies, None)]
        while pending:
            element, copies, before = pending.pop()
            if before is not None:
                size = (self._elements - before) // copies
                self._sizes[element.name] = max(self._sizes.get(element.name, 0), size)
                continue
            pending.append((element, copies, self._elements))
            if element.tag in ("replicate", "composite", "flexcomp"):
                copies *= _product(element, "count")
            self._add(element, copies)
            if element.tag in ("include", "model") and "file" in element.attributes:
                self._follow(element, copies, open_files)
            # In the file's order, but assets first: an <attach> may name a <model> among them.
            children = sorted(element.children[::-1], key=lambda child: child.tag == "asset")
            pending += [(child, copies, None) for child in children]

    def _add(self, element: Element, copies: int) -> None:
        self._elements += copies * (1 + self._generated(element))
        if element.parent and element.parent.tag in _BODIES and element.tag in _JOINTED:
            self._joints += copies
        if self._elements > MAX_EXPANDED_ELEMENTS or self._joints > MAX_JOINTS:
            raise element.error(
                f"the model expands past the limit of {MAX_EXPANDED_ELEMENTS:,} elements or "
                f"{MAX_JOINTS:,} joints"
            )

    def _generated(self, element: Element) -> int:
        """Elements that this one stands for."""
        if element.tag == "attach":
            names = (element.attributes.get(key) for key in ("body", "frame", "model"))
            return next((self._sizes[n] for n in names if n and n in self._sizes), self._elements)
        return _product(element, "nkey") if element.tag == "size" else 0

    def _follow(self, element: Element, copies: int, open_files: tuple[Path, ...]) -> None:
        name = element.attribute("file")
        candidates = (self.folder / name, open_files[-1].parent / name)
        path = next(filter(os.path.isfile, candidates), None)
        if path is None:
            raise element.error(f"the file {name!r} was not found")
        if len(open_files) > MAX_FILE_DEPTH or any(map(path.samefile, open_files)):
            raise element.error(f"{name!r} includes itself, or over {MAX_FILE_DEPTH} files nest")
        alias = _alias(path)
        root = self.roots.get(alias) or safe_xml.load(path)
        if root.tag != "robot":  # MuJoCo reads an attached URDF for itself.
            self._targets[element] = alias
            if alias not in self.roots:
                self.roots[alias] = self._reduce(root, inside=element.parent)
        self.folders.add(path.parent)
        self._count(root, copies, (*open_files, path))


def _alias(path: Path) -> str:
    return os.path.abspath(path) + ALIAS


def _only(element: Element, names: Container[str]) -> dict[str, str]:
    return {key: value for key, value in element.attributes.items() if key in names}


def _product(element: Element, attribute: str) -> int:
    """The product of an attribute's first three counts; 1 where there are none."""
    words = element.attributes.get(attribute, "").split(maxsplit=20)
    counts = element.numbers(attribute, (1.0,) * len(words))[:3]
    return math.prod(max(1, int(count)) for count in counts)
