"""Fill in the derivatives that a log lacks, and say how far they can be trusted."""

import itertools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxkin.errors import JaxkinError, listing
from jaxkin.logs import smoothing
from jaxkin.logs.findings import Finding, note
from jaxkin.logs.recording import Recording
from jaxkin.planning.limits import derivative_name

DROWNED = 0.1
"""The share of an order's size beyond which its likely error is warned of."""


class Completion(NamedTuple):
    """The jets with every order, each entry's likely error, and the rows near an end of a fit.

    Attributes:
        cutoff: the highest, in Hz, of the fits that give each entry; 0 for a given one.
        drowned: the warnings of estimates that are mostly error.
    """

    jets: Float[np.ndarray, "rows orders active"]
    error: Float[np.ndarray, "orders active"]
    cutoff: Float[np.ndarray, "orders active"]
    near_end: Bool[np.ndarray, " rows"]
    drowned: list[Finding]


class _Fit(NamedTuple):
    """One of the order `base`, which gives the orders from `first` to `last`."""

    base: int
    first: int
    last: int


def _fits(recording: Recording) -> dict[tuple[_Fit, bytes], list[int]]:
    """The joints that can share a fit, by that and by the rows that it can use."""
    fits: dict[tuple[_Fit, bytes], list[int]] = {}
    for joint, column in enumerate(recording.given.T):
        for below, following in itertools.pairwise([*np.flatnonzero(column).tolist(), len(column)]):
            if following > below + 1:
                in_reach = following - 1 <= smoothing.MOST_ESTIMATED_ORDERS
                base = 0 if recording.from_positions[joint] and in_reach else below
                usable = np.isfinite(recording.jets[:, base, joint]).tobytes()
                fits.setdefault((_Fit(base, below + 1, following - 1), usable), []).append(joint)
    return fits


def complete(
    recording: Recording,
    cutoff: float | None,
    findings: list[Finding],
    advance: Callable[[float], object],
) -> Completion:
    """Estimate each order that is not given, from the nearest sound order below it.

    The estimates take the place of the NaN in the recording's own array, which may be large.
    """
    time, names, fits = recording.time, recording.names, _fits(recording)
    jets, error, cutoffs = recording.jets, recording.error.copy(), 0.0 * recording.given
    near_end, lost = np.zeros((2, len(time)), bool)
    work, said = len(time) * sum(map(len, fits.values())), dict[_Fit, tuple[list, list]]()
    findings += _gaps(recording) if fits else []
    for (fit, usable), joints in fits.items():
        runs, count = recording.runs(np.frombuffer(usable, bool)), fit.last - fit.base
        _require_enough(recording, fit, joints[0], max(map(len, runs)))
        orders, wanted = slice(fit.first, fit.last + 1), slice(fit.first - fit.base - 1, None)
        squares, fitted = np.zeros((fit.last + 1 - fit.first, len(joints))), 0
        whose, frequencies = said.setdefault(fit, ([], []))
        whose += [names[joint] for joint in joints]
        for rows in runs:
            if len(rows) < smoothing.fewest_rows(count):
                lost[rows] = True
                continue
            values = jets[rows[:, None], fit.base, joints]
            digits = 0.0 if fit.base else recording.resolution[rows][:, joints]
            estimate = smoothing.estimate_derivatives(
                time[rows], values, count, cutoff=cutoff, last_digit=digits
            )
            advance(values.size / work)
            jets[rows[:, None], orders, joints] = estimate.derivatives[:, wanted].swapaxes(1, 2)
            cutoffs[orders, joints] = np.maximum(cutoffs[orders, joints], estimate.cutoff)
            squares, fitted = squares + len(rows) * estimate.error[wanted] ** 2, fitted + len(rows)
            moving = np.abs(estimate.derivatives[:, 0]).max(axis=0)
            # A joint at rest gets the lowest cutoff, and its ends matter to nobody.
            matters = estimate.cutoff[moving >= 0.01 * moving.max()]
            frequencies += matters.tolist()
            zone = smoothing.end_zone(np.median(matters)) if moving.any() else 0.0
            own = time[rows]
            near_end[rows] |= np.minimum(own - own[0], own[-1] - own) < zone
        error[orders, joints] = np.sqrt(squares / fitted)
        if recording.rate_error:
            # Each differentiation divides by the clock's period once more.
            powers = np.arange(fit.first, fit.last + 1)[:, None] - fit.base
            stretch = powers * recording.rate_error * size_of(jets[:, orders, joints])
            error[orders, joints] = np.hypot(error[orders, joints], stretch)

    for fit, (whose, frequencies) in said.items():
        band = " to ".join(dict.fromkeys(f"{own(frequencies):.3g}" for own in (min, max)))
        text = (
            f"estimated {', '.join(map(derivative_name, range(fit.first, fit.last + 1)))} of "
            f"{'all joints' if len(whose) == len(names) else listing(whose, 8)} from the "
            f"{derivative_name(fit.base)}, smoothed above {band} Hz"
        )
        findings.append(note(text + " (chosen from the data; --cutoff sets it)" * (cutoff is None)))
    if lost.any():
        text = (
            f"{lost.sum()} row(s) lie between gaps in runs too short to differentiate, the first "
            f"at t = {time[lost.argmax()]:.9g} s; their derivatives are NaN. --max-gap bridges gaps"
        )
        findings.append(Finding(text))
    drowned = list(_drowned(recording, jets, error, near_end))
    return Completion(jets, error, cutoffs, near_end, drowned)


def _gaps(recording: Recording) -> Iterator[Finding]:
    time, episodes = recording.time, recording.episodes
    starts = [run[0] for run in recording.runs()[1:]]
    if gaps := [row for row in starts if episodes[row] == episodes[row - 1]]:
        yield note(
            f"{len(gaps)} gap(s), the first from {time[gaps[0] - 1]:.9g} s to {time[gaps[0]]:.9g} "
            f"s; each side is fitted on its own (--max-gap is {recording.longest_step():.3g} s)"
        )


def _require_enough(recording: Recording, fit: _Fit, joint: int, longest: int) -> None:
    if fit.last - fit.base > (most := smoothing.MOST_ESTIMATED_ORDERS):
        raise JaxkinError(
            f"{recording.path}: at most {most} orders are estimated above the given "
            f"{derivative_name(fit.base)}. Give --order {fit.base + most}"
        )
    if longest < (needed := smoothing.fewest_rows(fit.last - fit.base)):
        possible = fit.base + max(longest - smoothing.fewest_rows(0), 0)
        raise JaxkinError(
            f"{recording.path}: estimating the {derivative_name(fit.last)} of "
            f"{recording.names[joint]!r} takes {needed} rows without a gap, and the log has "
            f"{longest}. Give --order {possible}, or the derivatives as columns"
        )


def size_of(values: np.ndarray) -> Any:
    """The root mean square over the rows."""
    values = np.where(np.isnan(values), 0.0, values)
    return np.sqrt(np.einsum("i...,i...->...", values, values) / len(values))


def _drowned(
    recording: Recording, jets: np.ndarray, error: np.ndarray, near_end: np.ndarray
) -> Iterator[Finding]:
    """Each estimate whose error is large beside the size of the joint that moves most."""
    rows = ~near_end if (~near_end).mean() > 1 / 4 else slice(None)
    travel = np.ptp(np.nan_to_num(jets[:, 0]), axis=0).max()
    for order, own in enumerate(np.where(recording.given, 0.0, error)):
        size = size_of(jets[rows, order]).max() if own.any() else 0.0
        # The snap of a clean parabola is all rounding, and right: it is zero.
        drowned = (own > DROWNED * size) & (own * np.ptp(recording.time) ** order > 1e-4 * travel)
        if drowned.any() and size > 0:
            share = f"{own.max() / size:.0%} of" if own.max() < size else "as large as"
            text = (
                f"noise drowns the {derivative_name(order)}, or it changes faster than the log "
                f"resolves: its likely error, {own.max():.2g} for "
                f"{recording.names[own.argmax()]!r}, is {share} its typical size"
            )
            yield Finding(text, doubts=(order, drowned))
