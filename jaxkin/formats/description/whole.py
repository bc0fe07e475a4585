"""A file's mechanism before assembly."""

import contextlib
import dataclasses
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from jaxkin.building import Builder, Placement
from jaxkin.building.bodies import NEVER_NEGATIVE, Body
from jaxkin.errors import JaxkinError, index_of, listing, located
from jaxkin.formats.description.couplings import Coupling
from jaxkin.formats.description.joints import Joint
from jaxkin.formats.files import MAX_MAGNITUDE, MAX_NAME
from jaxkin.model.topology import MAX_JOINTS

MAX_FRAMES = 10 * MAX_JOINTS
MAX_CLOSURES = MAX_JOINTS

Naming = Callable[[str], str]
"""From a name in a file to the name in the mechanism, which may have a model's prefix."""


@dataclasses.dataclass
class Description:
    """The parts so far, in a builder, with what the file says about how to drive them.

    No fault in a mass or in a joint's dynamics stops a load or gives a warning, since kinematics
    does without them. It is kept in the mechanism, for whoever asks for forces.

    Attributes:
        motors: coordinates to prefer as active; they may be dependent or too few.
        active: the exact active coordinates, where the file states them at `active_place`.
        start: values of coordinates in the pose that the file describes, where not their zero.
        guess: values of coordinates with which the file picks an assembly mode.
        joint_frames: the frame that each joint moves, for files that close loops by joint name.
    """

    builder: Builder
    motors: list[str] = dataclasses.field(default_factory=list)
    active: list[str] | None = None
    active_place: str = ""
    start: dict[str, float] = dataclasses.field(default_factory=dict)
    guess: dict[str, float] = dataclasses.field(default_factory=dict)
    joint_frames: dict[str, str] = dataclasses.field(default_factory=dict)
    couplings: list[Coupling] = dataclasses.field(default_factory=list)

    def add_joint(self, joint: Joint, name_of: Naming = str, *, closes: bool = False) -> None:
        """Add a joint with its child link or, if it `closes` a loop, between two links."""
        frame, at, child = name_of(joint.parent), joint.on_parent, name_of(joint.child)
        # A ball that closes a loop needs no coordinates.
        is_point = closes and joint.has_ball
        with located(joint.element.where):
            for name, kind, options in () if is_point else joint.axes:
                frame = self.builder.joint(name, kind, parent=frame, child=False, at=at, **options)
                at = Placement()
            if closes:
                ends: dict[str, Any] = {"first_at": at, "second_at": joint.on_child}
                kind = "point" if is_point else "pose"
                self.builder.close(frame, child, kind, name=joint.name, **ends)
            else:
                self.builder.frame(child, parent=frame, at=at @ joint.on_child.inverse())
                self.joint_frames[joint.name] = child

    def couple(self, coupling: Coupling, name: str | None = None) -> None:
        self.couplings.append(coupling)
        self.builder.couple(coupling.follower, coupling.leaders, offset=coupling.offset, name=name)

    def limit_sum(self, weights: Mapping[str, float], lower: float, upper: float) -> bool:
        """Bound `sum(weight * coordinate)`, as a tendon does. Returns whether that is modelled."""
        for name in weights:
            index_of(name, self.builder.coordinates, "joint with one axis")
        if lower > upper:
            raise JaxkinError("its lower limit is above its upper limit")
        if not any(weights.values()):
            return True
        (first, scale), *others = (term for term in weights.items() if term[1])
        if lower == upper:
            self.couple(Coupling(first, {name: -w / scale for name, w in others}, lower / scale))
        elif not others:
            self.builder.limit(first, limits=sorted((lower / scale, upper / scale)))
        return lower == upper or not others

    def coordinates_of(self, joint: str) -> list[str]:
        return self.builder.bodies.coordinates.get(joint, [])

    def add_body(self, frame: str, read: Callable[[], Body]) -> None:
        """A fault in `read` leaves the mass unknown. Exporters write zeros where they know none."""
        try:
            body = read()
            _require_bounded(body, "its mass or inertia")
            if body.mass or body.inertia.any():
                self.builder.bodies.add(frame, body)
        except JaxkinError as error:
            self.builder.bodies.unknown[frame] = _without_place(error)[:MAX_NAME]

    def set_property(self, joint: str, key: str, values: Sequence[float]) -> None:
        """Give a joint's coordinates one of `JOINT_PROPERTIES`: one value, or one for each."""
        if not any(values):
            return
        _require_bounded(values, "it")
        if key in NEVER_NEGATIVE and min(values) < 0:
            raise JaxkinError("it is negative")
        if not (names := self.coordinates_of(joint)):
            raise JaxkinError("the joint closes a loop without coordinates")
        properties = self.builder.bodies.properties
        for name, value in zip(names, np.broadcast_to(values, len(names)), strict=True):
            properties[name] = properties[name] | {key: float(value)}

    def add_caveat(self, text: str, names: Sequence[str] | None = None) -> None:
        """Say what forces will lack. With `names`, which go in its `{}`, only if there are any."""
        if names is None or names:
            text = text if names is None else text.format(listing(names, 8))
            self.builder.bodies.caveats.append(text[:MAX_NAME])

    @contextlib.contextmanager
    def optional(self, what: str) -> Iterator[None]:
        """A fault in the block leaves `what` out, with a caveat."""
        try:
            yield
        except JaxkinError as error:
            self.add_caveat(f"{what} is left out, since {_without_place(error)}")


def _require_bounded(arrays: Sequence[Any], what: str) -> None:
    if not all((np.abs(values) <= MAX_MAGNITUDE).all() for values in arrays):
        raise JaxkinError(f"{what} is NaN, or beyond ±{MAX_MAGNITUDE:g}")


def _without_place(error: JaxkinError) -> str:
    """The body or the joint is named anyway, and a file's path must not travel in a saved one."""
    return re.sub(r"""^.*?, (\S+ (['"]).*?\2|<\S+>): """, "", str(error), count=1, flags=re.DOTALL)
