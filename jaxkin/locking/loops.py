"""What locks do to loops and couplings: where these come to rest, and which become rigid.

A lock is an active coordinate that is given a constant. So the mechanism is first partitioned anew
with the locked coordinates active, and then driven from its reference to their values.
"""

import dataclasses
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from jaxkin.building.analysis import analyse, with_tangent
from jaxkin.building.continuation import follow, linearise_with_rules
from jaxkin.building.equations import GAP_TOLERANCE, null_space, systems
from jaxkin.building.mobility import explore
from jaxkin.building.values import Numbers, concrete, known, require_concrete, stack
from jaxkin.errors import JaxkinError, listing
from jaxkin.kinematics.forward import forward
from jaxkin.locking.folding import tied_coordinates
from jaxkin.model.mechanism import Mechanism
from jaxkin.runtime.binding.host import is_traced

_WEAK = 0.25
"""A coordinate that keeps less freedom than this share of another's is a poor one to drive."""


def settle(
    mechanism: Mechanism, locked: Mapping[int, Numbers]
) -> tuple[Mechanism, dict[int, Numbers]]:
    """The mechanism with its loops moved to the locks, and the coordinates that no longer move."""
    names, earlier = mechanism.coordinates, mechanism.topology.active
    tied = sorted(locked.keys() & set().union(*tied_coordinates(mechanism.topology)))
    if not tied:
        return mechanism, dict(locked)
    if (plain := concrete(mechanism)) is None:
        raise JaxkinError(
            f"{listing([names[index] for index in tied], 8)} cannot be locked in a mechanism that "
            "jit or vmap traces, since its loops and couplings need dimensions to be analysed. "
            "Close over the mechanism, or lock it outside and pass the result in"
        )
    # Of locks that determine each other, those that are active already drive the loop best.
    preferred = [*sorted(tied, key=lambda index: index not in earlier), *_drivers(plain, tied)]
    driven = require_concrete(reanalyse(plain, motors=[names[index] for index in preferred]))
    chosen = driven.topology.active
    active = [index for index in dict.fromkeys([*earlier, *chosen]) if index in chosen]

    values: Numbers = driven.reference
    wanted = known(stack([locked[index] for index in tied]))
    if wanted is not None:
        values = _drive(driven, dict(zip(tied, wanted, strict=True)), plain.reference)
    elif spare := [names[index] for index in tied if index not in chosen]:
        raise JaxkinError(
            f"the other locks determine {listing(spare, 8)}, and under jit or vmap it cannot be "
            "checked that they agree. Leave those out"
        )
    topology = dataclasses.replace(driven.topology, active=tuple(active))
    settled = dataclasses.replace(
        mechanism, topology=topology, idle_weights=driven.idle_weights, reference=values
    )
    if is_traced((mechanism, [locked[index] for index in tied])):
        position = stack([locked[index] if index in tied else values[index] for index in active])
        reached = forward(settled, position[None], ()).coordinates[0]
        values = reached if wanted is None else with_tangent(values, reached)
    rigid = _rigid(driven, [index for index in active if index not in locked])
    constants = {**locked, **{index: values[index] for index in sorted({*tied, *rigid})}}
    return dataclasses.replace(settled, reference=values), constants


def _drivers(mechanism: Mechanism, locked: Sequence[int]) -> Iterator[int]:
    """The active coordinates of the loops, with those last that the locks nearly fix.

    At the reference, each coordinate's rate is a row over the motions of its loop. The part of
    that row which is orthogonal to those of the locks and the earlier drivers is its freedom.
    """
    for system in systems(mechanism):
        own = system.coordinates.tolist()
        active = [own.index(index) for index in mechanism.topology.active if index in own]
        matrix = linearise_with_rules(system, np.asarray(mechanism.reference)[own])[1]
        rates = null_space(matrix, len(active))
        rates[active] /= np.linalg.norm(rates[active], axis=1, keepdims=True)
        held = [own.index(index) for index in locked if index in own]
        while left := [place for place in active if place not in held]:
            fixed = np.linalg.pinv(rates[held], system.tolerance) @ rates[held]
            freedom = np.linalg.norm(rates[left] - rates[left] @ fixed, axis=1)
            held.append(left[np.argmax(freedom >= _WEAK * freedom.max())])
            yield own[held[-1]]


def reanalyse(mechanism: Mechanism, *, motors: Sequence[str] | None = None) -> Mechanism:
    """The mechanism analysed anew in its own assembly mode, and with the idle rules that it has.

    Args:
        motors: coordinates to prefer as active ones. Without them, the active ones stay.
    """
    active = mechanism.active if motors is None else None
    try:
        found = analyse(mechanism, active=active, motors=motors, guess=mechanism.reference)
    except JaxkinError as error:
        raise JaxkinError(f"with these joints locked, {error}") from None
    # A rule that is made at another reference would spin its link differently.
    kept = dict(zip(_rule_terms(mechanism), mechanism.idle_weights, strict=True))
    fresh = zip(_rule_terms(found), np.asarray(found.idle_weights), strict=True)
    weights = stack([kept.get(term, weight) for term, weight in fresh])
    return dataclasses.replace(found, idle_weights=weights)


def _rule_terms(mechanism: Mechanism) -> list[tuple[tuple[int, ...], int, int]]:
    """For each idle weight: its rule, how many like rules come before, and its coordinate."""
    rules = mechanism.topology.idle_rules
    return [(rule, rules[:n].count(rule), index) for n, rule in enumerate(rules) for index in rule]


def _drive(driven: Mechanism, targets: Mapping[int, float], reference: Numbers) -> np.ndarray:
    """The closed configuration that has the locked values, in the reference's assembly mode.

    A loop whose locks are met at `reference` stays there, even at a dead centre, from which the
    analysis has moved the reference of `driven` away.
    """
    names = driven.coordinates
    moved = [index for index, value in targets.items() if value != reference[index]]
    moving = np.zeros(len(names), bool)
    for system in systems(driven):
        moving[system.coordinates] = np.isin(system.coordinates, moved).any()
    steered = {i: targets[i] for i in driven.topology.active if i in targets and moving[i]}
    values, done = follow(driven, driven, steered)
    if done < 1:
        asked = ", ".join(f"{names[index]!r} = {value:.6g}" for index, value in steered.items())
        raise JaxkinError(
            f"the mechanism cannot be assembled with {asked} in its assembly mode: it jams or "
            f"meets a singularity {int(100 * done)}% of the way there from its reference"
        )
    values = np.where(moving, values, reference)
    units = np.where(driven.topology.slides, driven.length_scale, 1.0)
    for index, target in targets.items():
        if abs(values[index] - target) > GAP_TOLERANCE * units[index]:
            raise JaxkinError(
                f"the locks contradict the loops or couplings: {names[index]!r} cannot be "
                f"{target:.6g}, since the other locks fix it at {values[index]:.6g} in the "
                "reference's assembly mode. Leave it out"
            )
    return values


def _rigid(driven: Mechanism, free: Sequence[int]) -> Iterator[int]:
    """The coordinates of those loops and couplings that the `free` active ones do not move.

    The test is made at general poses, so it holds for any locked values, and so for gradients.
    """
    topology = driven.topology
    held = list(set(topology.active).difference(free))
    still: set[int] = set()
    for system in systems(driven):
        own = system.coordinates
        loose, count = ~np.isin(own, held), int(np.isin(own, free).sum())
        rates = np.zeros(system.size)
        for sample in explore(system, np.asarray(driven.reference)[own]).samples:
            matrix = linearise_with_rules(system, sample)[1][:, loose]
            rates[loose] += np.linalg.norm(null_space(matrix, count), axis=1)
        still.update(own[rates < 10 * system.tolerance].tolist())
    rigid = set().union(*(tie for tie in tied_coordinates(topology) if tie <= still))
    for joint in topology.joints:
        # A coupling may hold one coordinate of a ball, which then keeps all three.
        if joint.kind != "spherical" or rigid.issuperset(joint.coordinates):
            yield from rigid.intersection(joint.coordinates)
