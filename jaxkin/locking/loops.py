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
from jaxkin.building.values import Numbers, concrete, known, on_device, require_concrete, stack
from jaxkin.errors import JaxkinError, listing
from jaxkin.kinematics.forward import forward
from jaxkin.locking.folding import tied_coordinates
from jaxkin.model.mechanism import Mechanism
from jaxkin.runtime.binding.host import is_traced


def settle(
    mechanism: Mechanism, locked: Mapping[int, Numbers]
) -> tuple[Mechanism, dict[int, Numbers]]:
    """The mechanism with its reference at the locks, and the coordinates that no longer move."""
    names, earlier = mechanism.coordinates, mechanism.topology.active
    plain, wanted = concrete(mechanism), known(stack(list(locked.values())))
    if plain is None or wanted is None:
        tied = locked.keys() & set().union(*tied_coordinates(mechanism.topology))
        raise JaxkinError(
            f"{listing([names[index] for index in sorted(tied)], 8)} cannot be locked under jit or "
            "vmap, since a lock in a loop or a coupling needs values to be analysed. Lock those "
            "outside, and pass the result in"
        )
    targets = dict(zip(locked, wanted, strict=True))
    # Of locks that determine each other, those that are active already drive the loop best.
    preferred = [*sorted(locked, key=lambda index: (index not in earlier, index)), *earlier]
    driven = require_concrete(reanalyse(plain, motors=[names[index] for index in preferred]))
    chosen = driven.topology.active
    active = [index for index in dict.fromkeys([*earlier, *chosen]) if index in chosen]
    values = _drive(driven, targets)
    constant = sorted({*locked, *_rigid(driven, [i for i in active if i not in locked])})

    topology = dataclasses.replace(driven.topology, active=tuple(active))
    settled = dataclasses.replace(
        mechanism, topology=topology, idle_weights=driven.idle_weights, reference=values
    )
    if is_traced((mechanism, locked)):
        position = stack([locked.get(index, values[index]) for index in active])
        values = with_tangent(values, forward(settled, position[None], ()).coordinates[0])
    constants = {index: values[index] for index in constant}
    return dataclasses.replace(settled, reference=values), constants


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
    fresh = zip(_rule_terms(found), found.idle_weights, strict=True)
    weights = stack([kept.get(term, weight) for term, weight in fresh])
    return on_device(dataclasses.replace(found, idle_weights=weights))


def _rule_terms(mechanism: Mechanism) -> list[tuple[tuple[int, ...], int, int]]:
    """For each idle weight: its rule, how many like rules come before, and its coordinate."""
    rules = mechanism.topology.idle_rules
    return [(rule, rules[:n].count(rule), index) for n, rule in enumerate(rules) for index in rule]


def _drive(driven: Mechanism, targets: Mapping[int, float]) -> np.ndarray:
    """The closed configuration that has the locked values, in the reference's assembly mode."""
    names = driven.coordinates
    steered = {index: value for index, value in targets.items() if index in driven.topology.active}
    values, done = follow(driven, driven, steered)
    if done < 1:
        tied = set().union(*tied_coordinates(driven.topology))
        raise JaxkinError(
            f"the locked values of {listing([names[i] for i in steered if i in tied], 8)} are out "
            f"of reach in the reference's assembly mode: the mechanism jams or meets a singularity "
            f"{done:.0%} of the way to them"
        )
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
