"""What is static about a mechanism: names, connections and counts. It keys compiled programs."""

import dataclasses
import functools
from collections.abc import Iterable
from typing import Literal, NamedTuple

import numpy as np

WORLD = -1
"""The index that stands for the fixed base wherever a joint's index is expected."""

MAX_JOINTS = 2000
MAX_ORDER = 20

JointKind = Literal["revolute", "prismatic", "helical", "cylindrical", "spherical"]
COORDINATE_COUNTS = {"revolute": 1, "prismatic": 1, "helical": 1, "cylindrical": 2, "spherical": 3}
ClosureKind = Literal["point", "pose", "distance"]
CLOSURE_ROWS = {"point": 3, "pose": 6, "distance": 1}


class Joint(NamedTuple):
    """An edge of the tree, with the body that it moves. Parents come before their children.

    A cylindrical joint's coordinates are its angle, then its slide. A helical joint's is its
    angle. A spherical joint's are the rotation vector in the joint's own frame.
    """

    name: str
    kind: JointKind
    parent: int
    first_coordinate: int

    @property
    def coordinates(self) -> range:
        return range(self.first_coordinate, self.first_coordinate + COORDINATE_COUNTS[self.kind])


class Closure(NamedTuple):
    """Two attachments whose origins (`point`) or whole poses (`pose`) coincide.

    Those of a `distance` closure keep their origins a fixed distance apart, as a rod with a ball
    joint at each end would. That is one equation.
    """

    name: str
    kind: ClosureKind
    joints: tuple[int, int]


class Coupling(NamedTuple):
    """The equation `sum(coefficient * coordinate ** power) = 0` over (coordinate, power) terms.

    A term of power 0 is the constant.
    """

    name: str
    terms: tuple[tuple[int, int], ...]


class FrameFreedom(NamedTuple):
    """In how many independent ways a frame's pose, its origin and a general point of it move."""

    pose: int
    origin: int
    point: int


class GeneralPose(NamedTuple):
    """A configuration at which no rank is lower than elsewhere, in NumPy's arrays.

    Attributes:
        screws: each coordinate's twist at the world's origin, and `frames` each frame's pose.
        alone: the size of each coordinate's step, or zero if it is in an equation.
        shared: (coordinates, motions), the steps that the equations leave free.
        length, tolerance: the unit of length, and the least singular value that counts.
    """

    screws: np.ndarray
    frames: np.ndarray
    alone: np.ndarray
    shared: np.ndarray
    length: float
    tolerance: float


@dataclasses.dataclass(frozen=True)
class Topology:
    """The tree, the equations that close it, and the partition of its coordinates.

    Each idle freedom is fixed by one rule, `weights . (x - reference) = 0` over the coordinates
    listed in `idle_rules`. With these rules the passive block has full column rank.

    Attributes:
        general_poses: from which the freedoms of several frames together are found.
        bodies: the frames that were given a mass or an inertia.
        unknown_masses: (frame, reason) for each moving body whose file means to give it a mass
            that cannot be known, as that of an absent mesh.
        force_caveats: what the file says of forces that is left out, or had to be assumed.
    """

    joints: tuple[Joint, ...]
    coordinates: tuple[str, ...]
    frames: tuple[str, ...]
    frame_joints: tuple[int, ...]
    closures: tuple[Closure, ...] = ()
    couplings: tuple[Coupling, ...] = ()
    active: tuple[int, ...] = ()
    idle_rules: tuple[tuple[int, ...], ...] = ()
    frame_freedoms: tuple[FrameFreedom, ...] = ()
    active_reason: str = dataclasses.field(default="", compare=False)
    bodies: tuple[int, ...] = ()
    unknown_masses: tuple[tuple[str, str], ...] = ()
    force_caveats: tuple[str, ...] = ()
    general_poses: tuple[GeneralPose, ...] = dataclasses.field(
        default=(), compare=False, repr=False
    )

    def __hash__(self) -> int:
        return self._hash

    def __getstate__(self) -> dict[str, object]:
        # String hashes differ between processes, so the cached one must not travel.
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    @functools.cached_property
    def _hash(self) -> int:
        return hash((self.joints, self.frames, self.closures, self.couplings, self.active))

    @functools.cached_property
    def slides(self) -> tuple[bool, ...]:
        """For each coordinate, whether it is a length rather than an angle."""
        return tuple(
            joint.kind == "prismatic" or (joint.kind == "cylindrical" and place == 1)
            for joint in self.joints
            for place in range(len(joint.coordinates))
        )

    @property
    def moving_bodies(self) -> list[int]:
        """Those of `bodies` that are not fixed to the base."""
        return [frame for frame in self.bodies if self.frame_joints[frame] != WORLD]

    def path(self, joint: int) -> tuple[int, ...]:
        """The joints from the base to `joint`, inclusive."""
        joints = []
        while joint != WORLD:
            joints.append(joint)
            joint = self.joints[joint].parent
        return tuple(reversed(joints))

    def leading_to(self, tips: Iterable[int]) -> list[int]:
        """The joints on the paths from the base to all `tips`, parents first."""
        found = {WORLD}
        for joint in tips:
            while joint not in found:
                found.add(joint)
                joint = self.joints[joint].parent
        return sorted(found - {WORLD})

    def branches(self, closure: Closure) -> tuple[tuple[int, ...], tuple[int, ...]]:
        """The joints from the last common body to each attachment of a closure."""
        first, second = (self.path(joint) for joint in closure.joints)
        shared = len(set(first) & set(second))
        return first[shared:], second[shared:]
