"""From a described mechanism to a usable one: assembled, with its coordinates partitioned."""

import dataclasses
from collections.abc import Mapping, Sequence

import jax
import numpy as np

from jaxkin.building.continuation import carry_over, close_near
from jaxkin.building.diagnosis import why_rigid
from jaxkin.building.equations import ClosureSystem, systems
from jaxkin.building.frames import with_frame_freedoms
from jaxkin.building.mobility import Freedoms, can_drive, choose_active, regular_pose
from jaxkin.building.modes import choose_mode
from jaxkin.building.values import (
    Numbers,
    concrete,
    namespace,
    numbers,
    on_device,
    require_concrete,
    stack,
)
from jaxkin.errors import JaxkinError, index_of, listing
from jaxkin.model.mechanism import Mechanism
from jaxkin.runtime.binding.host import is_traced

Guess = Mapping[str, Numbers] | Numbers
"""Values by coordinate name, or one for every coordinate, or None."""


class UnrankedMotors(list[str]):
    """Motors whose order states no preference, as that of a file's transmissions.

    Where a loop has more of them than freedoms, those that drive it best become active.
    """


def analyse(
    mechanism: Mechanism,
    *,
    active: Sequence[str] | None = None,
    motors: Sequence[str] | None = None,
    guess: Guess = None,
) -> Mechanism:
    """Assemble a mechanism from its reference or `guess`, and partition its coordinates anew.

    A closed and regular reference is kept as it is. The arguments are those of `Builder.build`.
    """
    start, guessed = overlay(mechanism, guess, mechanism.reference)
    plain = require_concrete(dataclasses.replace(mechanism, reference=start))
    names = plain.coordinates
    asked = None if active is None else _indices(active, names, "active")
    preferred = list(dict.fromkeys(_indices(motors or (), names, "motors")))
    ranked = not isinstance(motors, UnrankedMotors)
    values = np.array(plain.reference)

    parts, closed = [], []
    for system in systems(plain):
        own = system.coordinates
        driven = np.isin(own, preferred if asked is None else asked)
        pose, freedoms = choose_mode(system, values[own], driven, guessed[own])
        closed.append(pose)
        powered = np.isin(own, preferred)
        if not ranked and powered.sum() > freedoms.needed:
            powered[:] = False  # Some of these motors are spare, so one on a spin means nothing.
        parts.append(freedoms.without_spins(powered))
    if parts and sum(part.rank for part in parts) == len(names) > 0:
        raise JaxkinError(why_rigid([part.system for part in parts]))

    if asked is None:
        chosen, reason = _default_active(parts, closed, preferred, names, ranked=ranked)
    else:
        fitted = [_fit(part, asked) for part in parts]
        _require_valid(asked, fitted, closed, preferred, names)
        parts, chosen, reason = fitted, asked, "named by the model or by `active`"

    rules, weights = [], []
    for part, pose in zip(parts, closed, strict=True):
        system, own = part.system, part.system.coordinates
        kept = (np.abs(pose - values[own]) < 1e-2 * system.units) | guessed[own].any()
        values[own] = regular_pose(part, pose, _local(system, chosen), kept)
        rows = iter(part.matrix(values[own])[len(system.row_equations) :] / system.units)
        for spin in part.spins:
            for _ in range(spin.freedoms):
                rules.append(tuple(own[list(spin.ruled)].tolist()))
                weights.extend(next(rows)[list(spin.ruled)])

    topology = dataclasses.replace(
        plain.topology,
        active=tuple(chosen),
        idle_rules=tuple(rules),
        active_reason=reason,
    )
    return on_device(
        dataclasses.replace(
            mechanism,
            topology=with_frame_freedoms(topology, plain, parts),
            idle_weights=stack(weights),
            reference=with_tangent(values, start),
        )
    )


def rebuild(
    draft: Mechanism, like: Mechanism, *, active: Sequence[str] | None, guess: Guess
) -> Mechanism:
    """A draft with the analysis of `like`. Its reference is closed anew if values are known."""
    if not isinstance(like, Mechanism):
        raise JaxkinError(f"`like` must be a Mechanism, not a {type(like).__name__}")
    for field in ("joints", "coordinates", "frames", "frame_joints", "closures", "couplings"):
        if getattr(draft.topology, field) != getattr(like.topology, field):
            what = field.replace("_", " ")
            raise JaxkinError(f"`like` may differ only in its dimensions, but its {what} differ")
    if active is not None and tuple(active) != like.active:
        raise JaxkinError(f"`active` differs from that of `like`, which is {listing(like.active)}")
    reference, zero = (
        leaf if is_traced(leaf) else np.asarray(leaf, float) for leaf in (like.reference, like.zero)
    )
    start, guessed = overlay(draft, guess, reference + (draft.zero - zero))
    topology = dataclasses.replace(
        like.topology,
        bodies=draft.topology.bodies,
        unknown_masses=draft.topology.unknown_masses,
        force_caveats=draft.topology.force_caveats,
    )
    mechanism = dataclasses.replace(
        draft, topology=topology, idle_weights=like.idle_weights, reference=start
    )
    old, new = concrete(like), concrete(mechanism)
    if old is None or new is None:
        return on_device(mechanism)
    values = close_near(new, np.asarray(new.reference)) if guessed.any() else carry_over(old, new)
    return on_device(dataclasses.replace(mechanism, reference=with_tangent(values, start)))


def with_tangent(values: np.ndarray, start: Numbers) -> Numbers:
    """`values`, with the derivatives of `start`."""
    return values + (start - jax.lax.stop_gradient(start)) if is_traced(start) else values


def overlay(mechanism: Mechanism, guess: Guess, default: Numbers) -> tuple[Numbers, np.ndarray]:
    """`default` with the values of `guess` laid over it, and which coordinates those are."""
    names = mechanism.coordinates
    if guess is None:
        return default, np.zeros(len(names), bool)
    if not isinstance(guess, Mapping):
        return numbers(guess, "the guess", (len(names),)), np.ones(len(names), bool)
    given = np.isin(np.arange(len(names)), _indices(list(guess), names, "the guess"))
    values = stack([numbers(guess.get(name, 0), f"the guess for {name!r}", ()) for name in names])
    return namespace(values, default).where(given, values, default), given


def _indices(chosen: Sequence[str], names: Sequence[str], what: str) -> list[int]:
    if isinstance(chosen, str):
        chosen = [chosen]
    places = {name: place for place, name in enumerate(names)}
    return [
        places[name]
        if isinstance(name, str) and name in places
        else index_of(name, names, f"coordinate in {what}:")
        for name in chosen
    ]


def _local(system: ClosureSystem, indices: Sequence[int]) -> list[int]:
    """The places in `system` of those of `indices` that it holds, in their order."""
    places = {index: place for place, index in enumerate(system.coordinates.tolist())}
    return [places[index] for index in indices if index in places]


def _fit(part: Freedoms, asked: Sequence[int]) -> Freedoms:
    """A freedom is not idle if the user drives it."""
    own = _local(part.system, asked)
    if len(own) <= part.needed:
        return part
    driven = part.without_spins(np.isin(part.system.coordinates, asked))
    return driven if can_drive(driven, own) else part


def _default_active(
    parts: Sequence[Freedoms],
    closed: Sequence[np.ndarray],
    motors: Sequence[int],
    names: Sequence[str],
    *,
    ranked: bool = True,
) -> tuple[list[int], str]:
    """The independent motors and whatever completes them, with the reason."""
    free = set(range(len(names)))
    for part, pose in zip(parts, closed, strict=True):
        chosen = choose_active(part, pose, _local(part.system, motors), ranked=ranked)
        free -= set(np.delete(part.system.coordinates, chosen).tolist())
    kept = [motor for motor in motors if motor in free]
    added = sorted(free - set(kept))
    dropped = [names[motor] for motor in motors if motor not in free]
    has_loops = any(part.system.closures for part in parts)
    if not parts:
        return sorted(free), "every coordinate of an open mechanism"
    if not motors:
        if not has_loops:
            return added, "every coordinate that follows no other"
        return added, "no motors are named, so well-conditioned coordinates near the base"
    reason = "the model's motors"
    if dropped:
        reason += f", without {listing(dropped, 12)}, which the others determine"
    if added:
        reason += f", completed by {listing([names[i] for i in added], 12)}, which no motor fixes"
    return kept if has_loops and not added else sorted(free), reason


def _require_valid(
    asked: Sequence[int],
    parts: Sequence[Freedoms],
    closed: Sequence[np.ndarray],
    motors: Sequence[int],
    names: Sequence[str],
) -> None:
    needed = len(names) - sum(part.system.size - part.needed for part in parts)
    tied = {index for part in parts for index in part.system.coordinates.tolist()}
    if len(set(asked)) < len(asked):
        problem = f"names {names[max(asked, key=asked.count)]!r} twice"
    elif len(asked) != needed:
        problem = f"names {len(asked)}"
    elif not tied.union(asked).issuperset(range(len(names))) or not all(
        can_drive(part, _local(part.system, asked)) for part in parts
    ):
        problem = f"names {listing([names[i] for i in asked], 12)}, which do not fix the others"
    else:
        return
    valid, _ = _default_active(parts, closed, list(dict.fromkeys([*asked, *motors])), names)
    raise JaxkinError(
        f"the mechanism needs {needed} active coordinate{'s' * (needed != 1)}, but `active` "
        f"{problem}. A valid set is {[names[index] for index in valid]}"
    )
