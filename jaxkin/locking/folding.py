"""Folding constant coordinates into the geometry, and leaving out what they alone make up."""

import dataclasses
from collections.abc import Mapping, Sequence

import numpy as np

from jaxkin.algebra.rotations import quaternion_jet
from jaxkin.algebra.vectors import Vector
from jaxkin.building import rotations
from jaxkin.building.bodies import JOINT_PROPERTIES
from jaxkin.building.limits import MAGNITUDES
from jaxkin.building.parts import Attachment
from jaxkin.building.placement import ORIGIN, Placement
from jaxkin.building.scale import length_scale
from jaxkin.building.values import Numbers, known, stack, unit
from jaxkin.errors import JaxkinError, listing
from jaxkin.model.mechanism import Mechanism
from jaxkin.model.topology import WORLD, Coupling, FrameFreedom, Joint, Topology
from jaxkin.runtime.binding.host import is_traced

_BY_COORDINATE = (
    *("zero", "reference", "position_limits"),
    *(f"{key}s" for key in MAGNITUDES),
    *JOINT_PROPERTIES,
)


def tied_coordinates(topology: Topology) -> list[set[int]]:
    """The coordinates in each closure, then in each coupling."""
    loops = (sum(topology.branches(closure), ()) for closure in topology.closures)
    return [
        *({c for joint in loop for c in topology.joints[joint].coordinates} for loop in loops),
        *({c for c, _ in coupling.terms} for coupling in topology.couplings),
    ]


def fold(mechanism: Mechanism, constants: Mapping[int, Numbers]) -> Mechanism:
    """The mechanism without some coordinates, and without the equations that hold no others.

    The constants must satisfy those equations, and hold each ball whole or not at all.
    """
    old = mechanism.topology
    kept = [index for index in range(len(old.coordinates)) if index not in constants]
    places = {index: place for place, index in enumerate(kept)}
    joints, carriers = _tree(mechanism, constants, places)
    loops = [n for n, tie in enumerate(tied_coordinates(old)[: len(old.closures)]) if tie & {*kept}]
    ends = np.array([old.closures[n].joints for n in loops], int).reshape(-1, 2)
    couplings, coefficients = _couplings(mechanism, constants, places)
    rules = [rule for rule in old.idle_rules if places.keys() >= set(rule)]
    frame_joints = tuple(carriers[joint].joint for joint in old.frame_joints)
    moving = {name for name, joint in zip(old.frames, frame_joints, strict=True) if joint != WORLD}
    topology = dataclasses.replace(
        old,
        joints=tuple(joints.values()),
        coordinates=tuple(old.coordinates[index] for index in kept),
        frame_joints=frame_joints,
        closures=tuple(
            old.closures[n]._replace(joints=(carriers[first].joint, carriers[second].joint))
            for n, (first, second) in zip(loops, ends, strict=True)
        ),
        couplings=couplings,
        active=tuple(places[index] for index in old.active if index in places),
        idle_rules=tuple(tuple(places[index] for index in rule) for rule in rules),
        general_poses=(),
        unknown_masses=tuple(entry for entry in old.unknown_masses if entry[0] in moving),
    )

    shifts = stack([carrier.placement.position for carrier in carriers], 3)
    turns = stack([carrier.placement.quaternion for carrier in carriers], 4)

    def placed(part: str, chosen: np.ndarray, on: Sequence[int] | np.ndarray) -> dict[str, Numbers]:
        """The placements of the `chosen` parts, moved from the joints `on` to their carriers."""
        shift, turn = shifts[np.array(on, int)], turns[np.array(on, int)]
        position = getattr(mechanism, f"{part}_position")[chosen, ..., None, :]
        quaternion = getattr(mechanism, f"{part}_quaternion")[chosen]
        return {
            f"{part}_position": shift + (rotations.matrix_from_quaternion(turn) * position).sum(-1),
            f"{part}_quaternion": rotations.product(turn, quaternion),
        }

    own_joints, own_loops = np.array(list(joints), int), np.array(loops, int)
    ruled = np.array([rule in rules for rule in old.idle_rules for _ in rule], bool)
    folded = dataclasses.replace(
        mechanism,
        topology=dataclasses.replace(topology, frame_freedoms=_most_freedoms(topology)),
        **placed("joint", own_joints, [old.joints[index].parent for index in joints]),
        **placed("frame", np.arange(len(old.frames)), old.frame_joints),
        **placed("closure", own_loops, ends),
        **{name: getattr(mechanism, name)[np.array(kept, int)] for name in _BY_COORDINATE},
        joint_axis=mechanism.joint_axis[own_joints],
        joint_pitch=mechanism.joint_pitch[own_joints],
        closure_distance=mechanism.closure_distance[own_loops],
        coupling_coefficients=coefficients,
        idle_weights=mechanism.idle_weights[ruled],
    )
    return dataclasses.replace(folded, length_scale=length_scale(folded))


def _tree(
    mechanism: Mechanism, constants: Mapping[int, Numbers], places: Mapping[int, int]
) -> tuple[dict[int, Joint], list[Attachment]]:
    """The joints that remain by their old indices, and where on them each old moved frame is.

    The world comes last among those frames, at the index `WORLD`.
    """
    old = mechanism.topology.joints
    joints: dict[int, Joint] = {}
    carriers = [Attachment(WORLD, ORIGIN)] * (len(old) + 1)
    for index, joint in enumerate(old):
        carrier, offset = carriers[joint.parent]
        left = [c for c in joint.coordinates if c in places]
        if left:
            kind = joint.kind
            if len(left) < len(joint.coordinates):  # Only a cylindrical joint is locked in part.
                kind = "prismatic" if mechanism.topology.slides[left[0]] else "revolute"
            carriers[index] = Attachment(len(joints), _displacement(mechanism, index, constants))
            joints[index] = Joint(joint.name, kind, carrier, places[left[0]])
        else:
            position, quaternion = mechanism.joint_position, mechanism.joint_quaternion
            at = offset @ Placement(position[index], quaternion=quaternion[index])
            carriers[index] = Attachment(carrier, at @ _displacement(mechanism, index, constants))
    return joints, carriers


def _displacement(mechanism: Mechanism, index: int, constants: Mapping[int, Numbers]) -> Placement:
    """What a joint's constant coordinates move it by. A cylindrical joint's two commute."""
    joint = mechanism.topology.joints[index]
    if constants.keys().isdisjoint(joint.coordinates):
        return ORIGIN
    moves = [constants[c] - mechanism.zero[c] if c in constants else 0.0 for c in joint.coordinates]
    if joint.kind == "spherical":
        shift, turn = np.zeros(3), stack(moves)
    else:
        axis = unit(mechanism.joint_axis[index], f"the axis of the joint {joint.name!r}")
        slides = {"revolute": 0.0, "helical": mechanism.joint_pitch[index]}
        shift = axis * moves[-1] * slides.get(joint.kind, 1.0)
        turn = axis * moves[0] * (joint.kind != "prismatic")
    [scalar], [vector] = quaternion_jet([Vector(*(turn if is_traced(turn) else turn.tolist()))])
    return Placement(shift, quaternion=[scalar, *vector])


def _couplings(
    mechanism: Mechanism, constants: Mapping[int, Numbers], places: Mapping[int, int]
) -> tuple[tuple[Coupling, ...], Numbers]:
    """The couplings that remain and their coefficients, each as `Builder.couple` makes one."""
    couplings, coefficients, factors = [], [], iter(mechanism.coupling_coefficients)
    for coupling in mechanism.topology.couplings:
        terms, offset = {}, 0.0
        for (index, power), factor in zip(coupling.terms, factors, strict=False):
            if power and index in places:
                terms[index, power] = factor
            else:
                offset += factor * constants[index] ** power if power else factor
        if not terms:
            continue
        follower = coupling.terms[0][0]
        if follower in constants:
            follower = _new_follower(mechanism, coupling.name, terms)
        scale = terms.pop((follower, 1))
        ordered = [(follower, 1), *terms, (follower, 0)]
        couplings.append(Coupling(coupling.name, tuple((places[c], n) for c, n in ordered)))
        coefficients += [factor / scale for factor in (scale, *terms.values(), offset)]
    return tuple(couplings), stack(coefficients)


def _new_follower(mechanism: Mechanism, name: str, terms: Mapping[tuple[int, int], Numbers]) -> int:
    """The last leader for which the coupling can be solved, now that its follower is constant."""
    leaders = list(dict.fromkeys(index for index, _ in terms))
    for index in reversed(leaders):
        if (index, 2) not in terms and known(terms[index, 1]):
            return index
    raise JaxkinError(
        f"with its follower locked, the coupling {name!r} is linear in none of "
        f"{listing([mechanism.coordinates[index] for index in leaders])}, so none of them can "
        "follow the others. Lock one of those instead"
    )


def _most_freedoms(topology: Topology) -> tuple[FrameFreedom, ...]:
    """Each frame's freedoms from before, but no more than the coordinates that now carry it."""
    counts = [0] * (len(topology.joints) + 1)
    for index, joint in enumerate(topology.joints):
        counts[index] = counts[joint.parent] + len(joint.coordinates)
    return tuple(
        FrameFreedom(*(min(count, counts[joint]) for count in freedom))
        for freedom, joint in zip(topology.frame_freedoms, topology.frame_joints, strict=True)
    )
