"""From `EffortLimits` to what the drives move, and to the rows that bound them."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxkin.dynamics.inputs import Payload, checked_payload, require_masses
from jaxkin.dynamics.joints import Losses
from jaxkin.errors import JaxkinError, listing
from jaxkin.model.mechanism import Mechanism
from jaxkin.planning.drives import LEAST_ROOM, Curves, Drives, Gearing
from jaxkin.planning.limits import EFFORTS, EffortLimits, JointLimits
from jaxkin.planning.request.legs import Legs
from jaxkin.planning.request.numbers import as_numbers, as_positive
from jaxkin.runtime.binding.host import Numbers, is_traced, namespace


def checked_efforts(mechanism: Mechanism, limit: EffortLimits) -> dict[str, Any]:
    """The fields of `limit`, with one number or one curve for each drive."""
    rates, count = dict(limit.rates), len(mechanism.active)
    if limit.from_model and 2 not in rates:
        if limit.gearing is not None:
            raise JaxkinError(
                "the model's effort limits are at the joints, and these figures at the motors: "
                "give `from_model` in an EffortLimits of its own"
            )
        own = as_numbers(mechanism.effort_limits, "the model's effort limits", (-1,), finite=False)
        rates[2] = own[np.array(mechanism.topology.active)]
        if not is_traced(own) and np.isinf(rates[2]).all():
            raise JaxkinError(f"the model has no effort limit on {listing(mechanism.active, 8)}")
    if not rates and limit.rms is None and limit.curve is None:
        raise JaxkinError(
            "EffortLimits limits nothing: give `effort`, `curve`, `rms`, `rate` or `from_model`"
        )

    def each(value: Any, name: str, finite: bool = False) -> Numbers:
        return as_positive(value, f"the {name} of EffortLimits", (count,), finite=finite) * ones

    ones, gearing = np.ones(count), None
    if limit.gearing is not None:
        ratio, efficiency, rotor = limit.gearing
        rotor = as_numbers(rotor, "the rotor_inertia of EffortLimits", (), (count,)) * ones
        gearing = each(ratio, "gear_ratio", True), each(efficiency, "efficiency"), rotor
        if not is_traced(gearing[1]) and gearing[1].max() > 1:
            raise JaxkinError(f"an efficiency is at most 1, not {gearing[1].max():g}")
        if not is_traced(rotor) and rotor.min() < 0:
            raise JaxkinError(f"a rotor_inertia must not be negative, not {rotor.min():g}")
    # Rotors that are given here need no warning that the model lacks them.
    rotors = mechanism.rotor_inertia + (0.0 if gearing is None else gearing[2].max())
    require_masses(dataclasses.replace(mechanism, rotor_inertia=rotors))
    return {
        "rates": {n: each(value, EFFORTS[n]) for n, value in rates.items()},
        "rms": None if limit.rms is None else each(limit.rms, "rms"),
        "curve": None if limit.curve is None else _checked_curves(mechanism.active, limit.curve),
        "gearing": gearing,
        "payload": tuple(map(_checked_payload, limit.payload)),
    }


def _checked_payload(payload: Any) -> Payload:
    checked_payload(payload)
    inertia = as_numbers(payload.inertia, "a payload's inertia", (3,), (3, 3))
    return Payload(
        payload.frame,
        as_numbers(payload.mass, "a payload's mass", ()),
        as_numbers(payload.center, "a payload's center", (3,)),
        inertia if inertia.ndim == 2 else inertia * np.eye(3),
    )


def _depth(value: Any) -> int:
    """How deeply lists and arrays are nested, where None counts as a curve."""
    if isinstance(value, list | tuple):
        return 1 + max(map(_depth, value), default=0)
    return 2 if value is None else np.ndim(value)


def _checked_curves(names: Sequence[str], given: Any) -> list[Numbers | None]:
    if _depth(given) < 3:
        return [checked_curve(given, "the curve of EffortLimits")] * len(names)
    if len(given) != len(names) or all(own is None for own in given):
        raise JaxkinError(
            f"give one curve, or a list with a curve or None for each of {listing(names, 8)}"
        )
    return [
        None if own is None else checked_curve(own, f"the curve of {name}")
        for name, own in zip(names, given, strict=True)
    ]


def checked_curve(given: Any, what: str) -> Numbers:
    """The points (speed, effort). Traced ones that make no curve are NaN."""
    points = as_numbers(given, f"{what}, as (speed, effort) pairs,", (-1, 2))
    if len(points) < 2:
        raise JaxkinError(f"{what} needs two points or more. Its last speed is the highest")
    xp, (speeds, efforts) = namespace(points), points.T
    flaws = {
        "has a negative speed: a curve holds alike in both directions": speeds < 0,
        "is no faster than the one before, so this is not a function of speed": xp.append(
            False, xp.diff(speeds) <= 0
        ),
        "has no positive effort: only the last may be zero": xp.append(
            efforts[:-1] <= 0, efforts[-1] < 0
        ),
    }
    for words, flawed in flaws.items():
        if xp is np and flawed.any():
            speed, effort = points[flawed.argmax()]
            raise JaxkinError(f"{what}: point {flawed.argmax()}, ({speed:g}, {effort:g}), {words}")
    return xp.where(xp.any(xp.stack([*flaws.values()])), np.nan, points)


def curves_of(limit: EffortLimits) -> Curves | None:
    """Each from rest, and with as many points. A drive without a curve gets another's."""
    if limit.curve is None:
        return None
    given: Any = limit.curve
    xp, longest = namespace(given), max((x for x in given if x is not None), key=len)
    found, least = [], []
    for points in (longest if own is None else own for own in given):
        # A curve keeps its first effort down to rest. More points go on along its last line.
        beyond = np.arange(1, len(longest) - len(points) + 2)[:, None] * (points[-1] - points[-2])
        rows = xp.concatenate([points[:1] * np.array([0, 1]), points, points[-1] + beyond])
        found.append(xp.where(points[0, 0] > 0, rows[:-1], rows[1:]).T)
        least.append(xp.maximum(points[:, 1].min() / 2, LEAST_ROOM * points[:, 1].max()))
    speeds, efforts = xp.stack(found, axis=1)
    return Curves(speeds, efforts, xp.stack(least))


def top_speeds(limit: EffortLimits) -> JointLimits:
    """The limit on the joints' speeds that the ends of the curves are."""
    given: Any = limit.curve
    tops = [np.inf if own is None else own[-1, 0] for own in given]
    ratios: Any = np.ones(len(tops)) if limit.gearing is None else limit.gearing[0]
    speeds = [top if top is np.inf else top / ratios[i] for i, top in enumerate(tops)]
    return JointLimits(velocity=namespace(speeds).stack(speeds), between=limit.between)


def drives_of(limits: Sequence[EffortLimits], legs: Legs, geared: EffortLimits | None) -> Drives:
    """What the drives move under these limits together, with the gearing of one.

    Any losses count that one of them counts. A leg has the payload of one limit that holds there:
    one that names a stretch before one that does not, then one with a payload, then the first.
    """

    def precedence(limit: EffortLimits) -> tuple[bool, bool]:
        return limit.between is None and not any(limit.payload_between), not limit.payload

    ranked = sorted(limits, key=precedence)[::-1]
    owners, payload, carried = legs.owners(ranked), [], []
    for index, limit in enumerate(ranked):
        for own, stretch in zip(limit.payload, limit.payload_between, strict=True):
            payload.append(own)
            carried.append(legs.held(stretch) & ((owners == index) | (len(limits) == 1)))
    gearing: Any = geared and geared.gearing
    return Drives(
        tuple(payload),
        None if np.all(carried) else np.transpose(carried).astype(float),
        Losses(*map(any, zip(*(limit.losses for limit in limits), strict=True))),
        gearing and Gearing(*gearing),
    )
