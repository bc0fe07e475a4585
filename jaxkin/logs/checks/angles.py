"""Two faults of logged angles: degrees where radians are expected, and wrapping at a turn."""

from collections.abc import Iterator, Sequence

import numpy as np

from jaxkin.errors import JaxkinError, listing
from jaxkin.logs.findings import Finding, doubt, note
from jaxkin.logs.recording import Recording, split_at
from jaxkin.model.mechanism import Mechanism

_TURN = 2 * np.pi
_ADVICE = "Give --degrees if the angles are in degrees, or --radians if they are not"


def degrees(mechanism: Mechanism, recording: Recording, joints: Sequence[int]) -> list[Finding]:
    """Refuse angles of these joints that look like degrees, and doubt those that only might be."""
    # A table with every derivative is in jaxkin's own form, which is in radians.
    must_be_sure, findings = len(recording.given) < 3 or not recording.given.all(), []
    for joint in joints:
        lower, upper = np.asarray(mechanism.position_limits)[mechanism.topology.active[joint]]
        angle = recording.jets[:, 0, joint][np.isfinite(recording.jets[:, 0, joint])]
        extreme = angle[np.abs(angle).argmax()] if len(angle) else 0.0
        beyond = max(lower - angle.min(initial=upper), angle.max(initial=lower) - upper) > 0.5
        if beyond or abs(extreme) > 1.01 * _TURN:
            outside = f"outside its limits of {lower:.4g} to {upper:.4g} rad"
            found = f"{recording.names[joint]!r} reaches {extreme:.6g}, "
            found += outside if beyond else "more than a turn in radians"
            # A crank or a wheel passes many turns, but from near zero and in one direction.
            winds = abs(angle[0]) <= _TURN and abs(angle[-1] - angle[0]) > 0.9 * np.ptp(angle)
            far = abs(extreme) > (1.01 if beyond else 2.02) * _TURN
            if must_be_sure and far and (beyond or not winds):
                raise JaxkinError(f"{recording.path}: {found}. {_ADVICE}")
            findings.append(doubt(f"{found}; it is read as radians. {_ADVICE}", joints=joints))
    return findings[:1]


def wraps(mechanism: Mechanism, recording: Recording) -> Iterator[Finding]:
    mended, names = unwrapped(mechanism, recording)
    if names:
        found = note(f"unwrapped the jumps of a whole turn in {listing(names)}")
        yield found._replace(repair=lambda _: mended)


def unwrapped(mechanism: Mechanism, recording: Recording) -> tuple[Recording, list[str]]:
    """The recording without jumps of a whole turn, and the joints that had some."""
    # A whole turn moves a screw, and is no symmetry of one component of a rotation vector.
    hinges = [own for own in mechanism.topology.joints if own.kind in ("revolute", "cylindrical")]
    periodic, jets, names = {own.first_coordinate for own in hinges}, recording.jets, list[str]()
    for joint in (own for own in recording.logged if mechanism.topology.active[own] in periodic):
        for rows in split_at(np.diff(recording.episodes) != 0):
            rate = jets[rows, 1, joint] if recording.gives(1, joint) else None
            if (turns := _turns(recording.time[rows], jets[rows, 0, joint], rate)).any():
                jets = jets if names else jets.copy()
                jets[rows, 0, joint] -= _TURN * turns
                names.append(recording.names[joint])
    return recording._replace(jets=jets), list(dict.fromkeys(names))


def _turns(time: np.ndarray, angle: np.ndarray, rate: np.ndarray | None) -> np.ndarray:
    """How many turns each row has jumped by, for an angle that is kept within one turn.

    Where the rate is known, a long step that it accounts for is motion and no jump.
    """
    rows = np.flatnonzero(np.isfinite(angle if rate is None else angle + rate))
    jumps = np.abs(steps := np.diff(angle[rows])) > np.pi
    if not jumps.any() or np.ptp(angle[rows]) > 1.01 * _TURN:
        return np.zeros(1)
    if rate is not None:
        steps -= np.diff(time[rows]) * (rate[rows][1:] + rate[rows][:-1]) / 2
        jumps &= np.abs(steps - _TURN * np.round(steps / _TURN)) <= 0.5
    total = np.r_[0, np.cumsum(np.where(jumps, np.round(steps / _TURN), 0))]
    # A row without a rate takes the turns of the next row that has one.
    return total[np.searchsorted(rows, np.arange(len(angle))).clip(max=len(rows) - 1)]
