"""A model that MuJoCo has compiled, with the names that its parts have in the mechanism."""

import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any

_KINDS = ("free", "spherical", "prismatic", "revolute")  # in the order of mjtJoint
_SUFFIXES = {"free": (".x", ".y", ".z", ".rx", ".ry", ".rz"), "spherical": (".rx", ".ry", ".rz")}


def unique_names(
    given: list[str], fallbacks: Iterable[str], taken: Iterable[str] = ()
) -> list[str]:
    """The given names, with a fallback that nothing else has in place of each empty one."""
    used, names = {*given, *taken}, []
    for name, fallback in zip(given, fallbacks, strict=True):
        if not name:
            name = fallback
            while name in used:
                name += "_"
            used.add(name)
        names.append(name)
    return names


class Compiled:
    """Each kind of part has a list of names, by MuJoCo's indices."""

    def __init__(self, model: Any, path: Path) -> None:
        def given(kind: str, count: int) -> list[str]:
            return [getattr(model, kind)(index).name for index in range(count)]

        def names(kind: str, count: int) -> list[str]:
            return unique_names(given(kind, count), (f"{kind}{index}" for index in range(count)))

        self.model, self.path, self.bodies = model, path, names("body", model.nbody)
        self.tendons, self.equalities = names("tendon", model.ntendon), names("equality", model.neq)
        self.actuators = names("actuator", len(model.actuator_trntype))
        of_bodies = (
            self.bodies[body] if model.body_jntnum[body] == 1 else f"joint{index}"
            for index, body in enumerate(model.jnt_bodyid)
        )
        self.joints = unique_names(given("joint", model.njnt), of_bodies)
        sites, taken = given("site", model.nsite), set(self.bodies)
        self.sites = unique_names(
            ["" if name in taken else name for name in sites],
            (f"{name}_site" if name else f"site{index}" for index, name in enumerate(sites)),
            taken,
        )

    def kind(self, joint: int) -> str:
        return _KINDS[self.model.jnt_type[joint]]

    def coordinates(self, joint: int) -> list[str]:
        return [self.joints[joint] + end for end in _SUFFIXES.get(self.kind(joint), ("",))]

    def zero(self, joint: int) -> float:
        return float(self.model.qpos0[self.model.jnt_qposadr[joint]])

    def warn(self, message: str) -> None:
        warnings.warn(f"{self.path}: {message}", stacklevel=2)
