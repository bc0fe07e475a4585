"""Describing a mechanism, part by part."""

import copy
import dataclasses
import warnings
from collections.abc import Container, Mapping, Sequence
from typing import Self

import numpy as np

from jaxkin.building import joints
from jaxkin.building.analysis import Guess, analyse, overlay, rebuild
from jaxkin.building.bodies import GRAVITY, Bodies, checked_body, joint_properties
from jaxkin.building.limits import MAGNITUDES, checked
from jaxkin.building.parts import Attachment, ClosureRow, CoordinateRow, JointRow, Parts
from jaxkin.building.placement import ORIGIN, as_placement
from jaxkin.building.planar import without_offsets
from jaxkin.building.values import Numbers, known, numbers, on_device, one_each
from jaxkin.errors import JaxkinError, index_of
from jaxkin.model.inertias import why_impossible
from jaxkin.model.mechanism import Mechanism
from jaxkin.model.topology import MAX_JOINTS, WORLD, Closure, ClosureKind, Joint

# The closures that add no joint, under each of their names.
_DIRECT_CLOSURES: dict[str, ClosureKind] = {
    "point": "point",
    "pose": "pose",
    "distance": "distance",
    "spherical": "point",
    "fixed": "pose",
}
_CLOSURE_KINDS = tuple(
    kind for kind in _DIRECT_CLOSURES | dict.fromkeys(joints.KINDS) if kind != "free"
)
_SHORTEST_ROD = 1e-12
"""A shorter distance, in metres, is what rounding leaves of two points that coincide."""


class BuilderCore:
    """The part of `Builder` that adds one thing at a time, and builds. Chains are made of these."""

    def __init__(self, world: str = "world", *, gravity: Numbers = GRAVITY) -> None:
        self.world = _new_name(world, (), "frame")
        self.gravity = gravity
        self.bodies = Bodies()
        self._parts = Parts({world: Attachment(WORLD, ORIGIN)})

    def __copy__(self) -> Self:
        twin = type(self)(self.world, gravity=self.gravity)
        for own, other in ((self._parts, twin._parts), (self.bodies, twin.bodies)):
            vars(other).update({name: copy.copy(value) for name, value in vars(own).items()})
        return twin

    @property
    def coordinates(self) -> tuple[str, ...]:
        """The names of the coordinates so far, in the order of declaration."""
        return tuple(self._parts.coordinates)

    @property
    def frames(self) -> tuple[str, ...]:
        """The names of the frames so far."""
        return self._parts.listed

    @property
    def closures(self) -> tuple[str, ...]:
        """The names of the closures so far."""
        return tuple(self._parts.closures)

    def joint(
        self,
        name: str,
        kind: str,
        *,
        parent: str | None = None,
        child: str | bool | None = None,
        at: Numbers = None,
        child_at: Numbers = None,
        axis: Numbers = (0.0, 0.0, 1.0),
        second_axis: Numbers = None,
        pitch: Numbers = 0.0,
        zero: Numbers = 0.0,
        limits: Numbers = None,
        velocity_limit: Numbers = None,
        acceleration_limit: Numbers = None,
        jerk_limit: Numbers = None,
        effort_limit: Numbers = None,
        rotor_inertia: Numbers = 0.0,
        damping: Numbers = 0.0,
        friction: Numbers = 0.0,
        stiffness: Numbers = 0.0,
        spring_rest: Numbers = 0.0,
        coordinates: Sequence[str] | None = None,
    ) -> str:
        """Add a joint and the frame that it moves. Returns that frame's name.

        Args:
            name: the joint's name, from which those of its coordinates are made.
            kind: revolute, prismatic, helical, cylindrical, universal, spherical, planar, free
                or fixed.
            parent: the frame that carries the joint; by default the world.
            child: the new frame's name; by default the joint's. False leaves it unlisted.
            at: the joint's frame in `parent`.
            child_at: the new frame in the moved joint's frame.
            axis: in the joint's frame; a planar joint's normal.
            second_axis: a universal joint's second axis, or a planar joint's x.
            pitch: a helical joint's slide per radian.
            zero: the coordinates' values where the joint is as described.
            limits: (lower, upper), or one such pair for each coordinate. None is no bound.
            velocity_limit: the greatest speed: one number, or one for each coordinate.
            acceleration_limit: likewise, the greatest acceleration.
            jerk_limit: likewise, the greatest jerk.
            effort_limit: likewise, the greatest torque or force.
            rotor_inertia: likewise, the motor's inertia times its gear ratio squared.
            damping: likewise, the effort lost per unit of speed.
            friction: likewise, the effort lost at any speed.
            stiffness: likewise; a spring's effort is `-stiffness * (x - spring_rest)`.
            spring_rest: likewise, where the spring is slack.
            coordinates: names for the coordinates, instead of those made from `name`.
        """
        _new_name(name, self._parts.joint_names, "joint")
        parts = joints.elements(name, kind, axis, second_axis)
        if coordinates is not None:
            parts = joints.renamed(parts, name, coordinates)
        names = [coordinate for part in parts for coordinate in part.coordinates]
        for place, coordinate in enumerate(names):
            _new_name(coordinate, self._parts.coordinates, "coordinate")
            _new_name(coordinate, names[:place], "coordinate")
        if len(self._parts.joints) + len(parts) > MAX_JOINTS:
            raise JaxkinError(f"joint {name!r}: a mechanism may have at most {MAX_JOINTS} joints")
        wanted = f"<{name}>" if child is False else name if child in (None, True) else child
        frame = _new_name(wanted, self._parts.frames, "frame")
        body, placement = self._attach(parent, at, f"the joint {name!r}")
        offset = as_placement(child_at, f"child_at of the joint {name!r}")
        pitch = numbers(pitch, f"the pitch of the joint {name!r}", ())
        if kind != "helical" and known(pitch):
            raise JaxkinError(f"joint {name!r} is {kind}, and only a helical joint has a pitch")
        magnitudes = (velocity_limit, acceleration_limit, jerk_limit, effort_limit)
        rows = zip(
            one_each(zero, f"the zero of the joint {name!r}", len(names)),
            checked(name, len(names), limits, *magnitudes),
            strict=True,
        )
        properties = joint_properties(
            name,
            parts,
            rotor_inertia=rotor_inertia,
            damping=damping,
            friction=friction,
            stiffness=stiffness,
            spring_rest=spring_rest,
        )

        for part in parts:
            joint = Joint(part.name, part.kind, body, len(self._parts.coordinates))
            self._parts.joints.append(JointRow(joint, placement, part.axis, pitch))
            for coordinate in part.coordinates:
                self._parts.coordinates[coordinate] = CoordinateRow(*next(rows))
            body, placement = len(self._parts.joints) - 1, ORIGIN
        self.bodies.properties |= properties
        self.bodies.coordinates[name] = names
        self._parts.elements[name] = parts
        self._parts.joint_names.update([name], (part.name for part in parts))
        self._parts.frames[frame] = Attachment(body, placement @ offset)
        if child is False:
            self._parts.unlisted.add(frame)
        return frame

    def frame(self, name: str, *, parent: str | None = None, at: Numbers = None) -> str:
        """Add a frame that is fixed at `at` in `parent`. Returns its name."""
        _new_name(name, self._parts.frames, "frame")
        self._parts.frames[name] = self._attach(parent, at, f"the frame {name!r}")
        return name

    def body(
        self,
        frame: str,
        *,
        mass: Numbers = 0.0,
        center: Numbers = (0.0, 0.0, 0.0),
        inertia: Numbers = None,
    ) -> None:
        """Fix a rigid body to a frame, adding to any there. An impossible one gets a warning.

        Args:
            frame: the frame that carries the body.
            mass: in kilograms.
            center: the centre of mass, in the frame.
            inertia: about the centre and in the frame's axes, in kg m²: three moments, or a 3×3
                matrix. Without it the body is a point.
        """
        index_of(frame, self.frames, "frame for a body:")
        given = checked_body(f"the body {frame!r}", mass, center, inertia)
        plain_mass, plain_inertia = known(given.mass), known(given.inertia)
        reason = why_impossible(
            0.0 if plain_mass is None else float(plain_mass),
            np.zeros((3, 3)) if plain_inertia is None else plain_inertia,
        )
        if reason:
            warnings.warn(f"the body {frame!r} has an impossible inertia: {reason}", stacklevel=2)
        self.bodies.add(frame, given)

    def close(
        self,
        first: str,
        second: str,
        kind: str = "point",
        *,
        name: str | None = None,
        first_at: Numbers = None,
        second_at: Numbers = None,
        distance: Numbers = None,
        **joint: Numbers,
    ) -> None:
        """Close a loop between two frames.

        Args:
            first: the frame at one end.
            second: the frame at the other.
            kind: "point" (or "spherical") makes two origins meet, and "pose" (or "fixed") two
                whole frames. "distance" keeps two origins apart, as a rod between ball joints.
                Any other kind of joint adds the joint `name` between them.
            name: the closure's name; by default closure1, closure2, ...
            first_at: the attachment in `first`; a joint's axes are given in it.
            second_at: the attachment in `second`, or "coincident" for the one that closes the
                loop in the pose described.
            distance: the length of a distance closure; by default that in the pose described.
            **joint: axis, second_axis, pitch, zero, limits and the like, as for `joint`.
        """
        if name is None:
            name = _unused("closure", {*self._parts.closures, *self._parts.joint_names})
        _new_name(name, self._parts.closures, "closure")
        index_of(kind, _CLOSURE_KINDS, f"kind of the closure {name!r}:")
        start = self._attach(first, first_at, f"the closure {name!r}")
        coincident = isinstance(second_at, str) and second_at == "coincident"
        end = self._attach(second, None if coincident else second_at, f"the closure {name!r}")
        if coincident:
            body_from_world = self._parts.in_world(Attachment(end.joint, ORIGIN)).inverse()
            end = Attachment(end.joint, body_from_world @ self._parts.in_world(start))
        if kind == "distance":
            distance = self._rod_length(name, start, end, distance)
        elif distance is not None:
            raise JaxkinError(
                f"closure {name!r} is {kind}, and only a distance closure has a distance"
            )
        if kind not in _DIRECT_CLOSURES:
            moved = self.joint(name, kind, parent=first, at=first_at, child=False, **joint)
            start = self._parts.frames[moved]
        elif unused := sorted(joint.keys() - {"axis", "second_axis", "pitch"}):
            raise JaxkinError(f"the {kind} closure {name!r} has no joint to take {unused[0]!r}")
        closure = Closure(name, _DIRECT_CLOSURES.get(kind, "pose"), (start.joint, end.joint))
        ends = (start.placement, end.placement)
        self._parts.closures[name] = ClosureRow(
            closure, ends, 0.0 if distance is None else distance
        )

    def couple(
        self,
        follower: str,
        leaders: str | Mapping[str, Numbers],
        *,
        offset: Numbers = 0.0,
        name: str | None = None,
    ) -> None:
        """Tie a coordinate to others: `follower = offset + sum(coefficient * leader)`.

        Args:
            follower: the coordinate that is tied.
            leaders: a coordinate to copy, or coefficients by coordinate. A sequence holds the
                coefficients of the leader, its square, its cube and so on.
            offset: the follower's value where all leaders are zero.
            name: the coupling's name; by default the follower's.
        """
        if name is None:
            name = (
                _unused("coupling", self._parts.couplings)
                if follower in self._parts.couplings
                else follower
            )
        _new_name(name, self._parts.couplings, "coupling")
        what = f"the coupling {name!r}"
        if isinstance(leaders, str):
            leaders = {leaders: 1.0}
        if not isinstance(leaders, Mapping):
            raise JaxkinError(f"the leaders of {what} must be a name or {{name: coefficient}}")
        terms: list[tuple[str, int, Numbers]] = [(follower, 1, 1.0)]
        for leader, value in leaders.items():
            if leader == follower:
                raise JaxkinError(f"in {what}, {follower!r} follows itself")
            coefficients = numbers(value, f"the coefficient of {leader!r} in {what}").reshape(-1)
            terms += [(leader, power, -factor) for power, factor in enumerate(coefficients, 1)]
        terms.append((follower, 0, -numbers(offset, f"the offset of {what}", ())))
        self._parts.couplings[name] = terms

    def limit(self, coordinate: str, **bounds: Numbers) -> None:
        """Narrow a coordinate's limits, by `limits`, `jerk_limit` and so on as for `joint`."""
        if coordinate not in self._parts.coordinates:
            index_of(coordinate, self.coordinates, "coordinate to limit:")
        for keyword in bounds:
            index_of(keyword, ("limits", *MAGNITUDES), "limit")
        [given] = checked(coordinate, 1, bounds.get("limits"), *map(bounds.get, MAGNITUDES))
        row = self._parts.coordinates[coordinate]
        self._parts.coordinates[coordinate] = row._replace(
            limits=row.limits.within(given, coordinate)
        )

    def dynamics(self, joint: str, **properties: Numbers) -> None:
        """Set `rotor_inertia`, `damping` and so on, as for `joint`, on a joint that exists."""
        index_of(joint, list(self._parts.elements), "joint")
        found = joint_properties(joint, self._parts.elements[joint], **properties)
        for coordinate, own in found.items():
            self.bodies.properties[coordinate] = self.bodies.properties[coordinate] | own

    def draft(self) -> Mechanism:
        """The mechanism as described: not assembled, and with no active coordinates."""
        return on_device(self._parts.draft(self.bodies, self.gravity))

    def build(
        self,
        *,
        active: Sequence[str] | None = None,
        motors: Sequence[str] | None = None,
        guess: Guess = None,
        start: Guess = None,
        like: Mechanism | None = None,
    ) -> Mechanism:
        """Assemble the mechanism, and find its mobility, idle freedoms and active coordinates.

        This works under `jax.grad`, `jacfwd` and `hessian`. Under `jit` and `vmap` it needs `like`.

        Args:
            active: the driven coordinates, exactly as many as are needed.
            motors: coordinates to prefer as active ones. They may be too many or too few.
            guess: values by coordinate, or all of them, near the wanted assembly mode.
            start: values that replace the zeros as the model's own pose, below any guess.
            like: the same mechanism with other dimensions. The result takes its active
                coordinates and its assembly mode, and shares its compiled programs.
        """
        draft = self._parts.draft(self.bodies, self.gravity)
        if like is not None:
            return rebuild(without_offsets(draft), like, active=active, guess=guess)
        values = overlay(draft, guess, overlay(draft, start, draft.zero)[0])[0]
        draft = dataclasses.replace(draft, reference=values)
        return analyse(without_offsets(draft), active=active, motors=motors, guess=guess)

    def _attach(self, frame: str | None, at: Numbers, what: str) -> Attachment:
        frame = self.world if frame is None else frame
        if not isinstance(frame, str) or frame not in self._parts.frames:
            index_of(frame, self.frames, f"frame for {what}:")
        joint, placement = self._parts.frames[frame]
        return Attachment(joint, placement @ as_placement(at, f"the placement of {what}"))

    def _rod_length(self, name: str, start: Attachment, end: Attachment, given: Numbers) -> Numbers:
        if given is None:
            span = self._parts.in_world(start).position - self._parts.in_world(end).position
            given = (span**2).sum() ** 0.5
        length = numbers(given, f"the distance of the closure {name!r}", ())
        if (plain := known(length)) is not None and plain <= _SHORTEST_ROD:
            raise JaxkinError(
                f"the distance of the closure {name!r} must be positive, not {plain:.3g}. "
                'To make two points meet, use the kind "point"'
            )
        return length


def _new_name(name: object, taken: Container[str], what: str) -> str:
    if not isinstance(name, str) or not name:
        raise JaxkinError(f"a {what}'s name must be a string that is not empty, not {name!r}")
    if name in taken:
        hint = ". To join two existing frames, close a loop" if what == "frame" else ""
        raise JaxkinError(f"there is already a {what} named {name!r}{hint}")
    return name


def _unused(stem: str, taken: Container[str]) -> str:
    number = 1
    while f"{stem}{number}" in taken:
        number += 1
    return f"{stem}{number}"
