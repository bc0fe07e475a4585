"""Seeded logs with known motion and one flaw each, and how honest `Log.error` is on them."""

import functools
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import signal

import jaxkin as jk
from jaxkin.logs.writing import jet_headings

ORDER = 4
HONEST = 3.0


class Sample(NamedTuple):
    """A log as it is written: its stamps, and columns of shape (rows, orders, joints).

    `taken` is when each row was really sampled, and `motion` gives the true jets at any times.
    """

    stamps: np.ndarray
    columns: np.ndarray
    taken: np.ndarray
    motion: Callable[[np.ndarray], np.ndarray]


def _motion(random: np.random.Generator) -> Callable[[np.ndarray], np.ndarray]:
    """Three joints that each follow three sines, or else move for 1.2 to 2 s between rests."""
    orders = np.arange(ORDER + 1)[:, None, None]
    if random.random() < 0.5:
        rates = 2 * np.pi * random.uniform(0.7, 1.3, (3, 3)) * [0.3, 0.8, 1.6]
        phases, sizes = random.uniform(0, 2 * np.pi, (3, 3)), np.array([0.5, 0.15, 0.02])
        return lambda t: np.sum(
            sizes
            * rates**orders
            * np.sin(rates * t[:, None, None, None] + phases + orders * np.pi / 2),
            axis=-1,
        )
    shape = (np.polynomial.Polynomial([0, 1, -1]) ** 5).integ()
    start, duration = random.uniform(0.8, 1.2), random.uniform(1.2, 2)
    home, travel = random.uniform(0.2, 0.6, 3), random.uniform(0.3, 0.9, 3) * [1, -1, 1]

    def move(t: np.ndarray) -> np.ndarray:
        phase = np.clip((t - start) / duration, 0, 1)
        jet = [shape.deriv(n)(phase) / shape(1) / duration**n for n in range(ORDER + 1)]
        return np.transpose(jet)[..., None] * travel + (orders[:, 0] == 0) * home

    return move


def sound(random: np.random.Generator, given: int = 0, rate: float | None = None) -> Sample:
    """4 s at 100 to 1,000 Hz, with 1e-6 to 1e-4 rad of noise and `given` exact derivatives."""
    rate = rate or random.choice([100, 250, 500, 1000])
    time, motion = np.arange(4 * rate) / rate, _motion(random)
    columns = motion(time)[:, : given + 1]
    columns[:, 0] += random.normal(0, 10 ** random.uniform(-6, -4), columns[:, 0].shape)
    return Sample(time, columns, time, motion)


def _counts(random: np.random.Generator) -> Sample:
    sample, count = sound(random), 2 * np.pi / 2 ** random.integers(12, 18)
    return sample._replace(columns=np.round(sample.columns / count) * count)


def _altered(given: int, alter: Callable[..., np.ndarray]) -> Callable[..., Sample]:
    """Logs whose highest column is what `alter` makes of the sound one."""

    def make(random: np.random.Generator) -> Sample:
        sample = sound(random, given)
        sample.columns[:, given] = alter(sample, random)
        return sample

    return make


def _low_pass(values: np.ndarray, time: np.ndarray, seconds: float) -> np.ndarray:
    keep = np.exp(-time[1] / seconds)
    return signal.lfilter([1 - keep], [1, -keep], values - values[0], axis=0) + values[0]


def _differenced(sample: Sample, random: np.random.Generator) -> np.ndarray:
    return np.gradient(sample.columns[:, -2], sample.stamps, axis=0)


def _smoothly_differenced(sample: Sample, random: np.random.Generator) -> np.ndarray:
    window = 2 * random.integers(2, 6) + 1
    return signal.savgol_filter(sample.columns[:, 0], window, 3, 1, sample.stamps[1], axis=0)


def _twice_differenced(random: np.random.Generator) -> Sample:
    sample = sound(random, 2)
    for order in (1, 2):
        sample.columns[:, order] = np.gradient(sample.columns[:, order - 1], sample.stamps, axis=0)
    return sample


def _bunched(random: np.random.Generator) -> Sample:
    """Rows wait for the next of the link's deliveries, which come evenly or at random."""
    sample = sound(random)
    step, rows = sample.stamps[1], len(sample.stamps)
    pauses = step * random.uniform(3, 15) * random.uniform(random.choice([0.3, 1]), 1, rows)
    deliveries = np.cumsum(np.r_[0, pauses])
    arrival = deliveries[np.searchsorted(deliveries, sample.taken)]
    queue = np.arange(rows) - np.searchsorted(arrival, arrival)
    return sample._replace(stamps=arrival + queue * step / 50)


def _jittered(random: np.random.Generator) -> Sample:
    sample = sound(random)
    delay = random.uniform(-0.3, 0.3, len(sample.taken)) * sample.taken[1]
    return sample._replace(stamps=sample.taken + delay)


def _held(random: np.random.Generator) -> Sample:
    """A robot at 25 to 125 Hz, and a logger that is 1.3 to 8 times as fast."""
    source = sound(random, rate=random.choice([25, 50, 125]))
    step = source.taken[1] / random.choice([1.3, 2, 2.5, 4, 5, 8])
    stamps = np.arange(random.uniform(0, 0.1), source.taken[-1], step)
    latest = np.searchsorted(source.taken, stamps, side="right") - 1
    return Sample(stamps, source.columns[latest], source.taken[latest], source.motion)


def _bad_rows(random: np.random.Generator) -> Sample:
    """One to four rows that are zero, or in which one joint is off by 0.01 to 1 rad."""
    sample = sound(random)
    for row in random.choice(len(sample.taken), random.integers(1, 5), replace=False):
        if random.random() < 0.5:
            sample.columns[row] = 0
        else:
            sample.columns[row, 0, random.integers(3)] += 10 ** random.uniform(-2, 0)
    return sample


def _fast(random: np.random.Generator, given: int = 0) -> Sample:
    """Exact columns at 500 to 5,000 Hz, so that a coarse number repeats while its joint moves."""
    rate, motion = random.choice([500, 1000, 2000, 5000]), _motion(random)
    time = np.arange(4 * rate) / rate
    return Sample(time, motion(time)[:, : given + 1], time, motion)


def _digits(random: np.random.Generator) -> Sample:
    sample, form = _fast(random, random.integers(3)), f"%.{random.integers(4, 8)}g"
    return sample._replace(columns=np.char.mod(form, sample.columns).astype(float))


def _decimals(random: np.random.Generator) -> Sample:
    sample = _fast(random, random.integers(3))
    return sample._replace(columns=sample.columns.round(random.integers(3, 7)))


def _single(random: np.random.Generator) -> Sample:
    sample = _fast(random, random.integers(3))
    stamps, columns = (own.astype(np.float32).astype(float) for own in sample[:2])
    return sample._replace(stamps=stamps, columns=columns)


def _whole_milliseconds(random: np.random.Generator) -> Sample:
    sample = sound(random, random.integers(2), random.choice([30, 60, 120, 240, 300]))
    return sample._replace(stamps=sample.stamps.round(3))


def _coarse_velocity(random: np.random.Generator) -> Sample:
    """Counts of an encoder, and a velocity in steps of up to 0.024 rad/s, as a servo reports."""
    sample, count = _fast(random, 1), 2 * np.pi / 2 ** random.integers(12, 18)
    steps = np.array([count, 0.024 / 2 ** random.integers(5)])[:, None]
    return sample._replace(columns=np.round(sample.columns / steps) * steps)


def _creeping(random: np.random.Generator) -> Sample:
    """One joint moves a few dozen counts, and another flickers by one."""
    rate, motion = random.choice([100, 500, 1000]), _motion(random)
    time, count = np.arange(4 * rate) / rate, 2 * np.pi / 2 ** random.integers(14, 20)

    def slight(t: np.ndarray) -> np.ndarray:
        return motion(t) * [1, 40 * count, 0]

    columns = slight(time)[:, : random.integers(1, 3)]
    columns[:, 0] = np.round(columns[:, 0] / count + random.normal(0, 0.15, (len(time), 3))) * count
    return Sample(time, columns, time, slight)


def _stepped(given: int, least: float, most: float) -> Callable[..., Sample]:
    """Exact columns, and one position that steps by so many radians and stays there."""

    def make(random: np.random.Generator) -> Sample:
        sample = _fast(random, given) if given else sound(random)
        height = np.exp(random.uniform(np.log(least), np.log(most)))
        sample.columns[sample.taken > random.uniform(0.3, 3.7), 0, random.integers(3)] += height
        return sample

    return make


def _held_alone(random: np.random.Generator) -> Sample:
    sample, rows = sound(random, rate=random.choice([100, 250, 500])), random.integers(3, 9)
    sample.columns[..., 0] = sample.columns[np.arange(len(sample.taken)) // rows * rows, :, 0]
    return sample


SOUND: dict[str, Callable[[np.random.Generator], Sample]] = {
    "noise alone": sound,
    "counts of 12 to 17 bits": _counts,
    "exact velocity": functools.partial(sound, given=1),
    "velocity with noise of its own": _altered(
        1, lambda s, r: s.columns[:, 1] + r.normal(0, 1e-3, s.columns[:, 1].shape)
    ),
    "4 to 7 significant digits": _digits,
    "3 to 6 decimals": _decimals,
    "float32, the stamps too": _single,
    "stamps in whole milliseconds": _whole_milliseconds,
    "velocity in coarse steps": _coarse_velocity,
    "a joint that creeps, and one that flickers": _creeping,
    "a step of 0.1 to 2 µrad, beside an exact velocity": _stepped(1, 1e-7, 2e-6),
    "stamps with jitter": _jittered,
}
FLAWED: dict[str, Callable[[np.random.Generator], Sample]] = {
    "velocity zero": _altered(1, lambda s, r: 0),
    "acceleration zero": _altered(2, lambda s, r: 0),
    "velocity 2 to 50 ms late": _altered(
        1, lambda s, r: s.motion(s.taken - np.exp(r.uniform(np.log(0.002), np.log(0.05))))[:, 1]
    ),
    "velocity filtered over 5 to 50 ms": _altered(
        1, lambda s, r: _low_pass(s.columns[:, 1], s.taken, r.uniform(0.005, 0.05))
    ),
    "velocity in the wrong scale": _altered(
        1, lambda s, r: s.columns[:, 1] * r.choice([180 / np.pi, 30 / np.pi, -1, 0.5, 1.05])
    ),
    "velocity differenced": _altered(1, _differenced),
    "velocity differenced and smoothed": _altered(1, _smoothly_differenced),
    "acceleration differenced twice": _twice_differenced,
    "stamps in bunches": _bunched,
    "held samples": _held,
    "one joint held": _held_alone,
    "bad rows": _bad_rows,
    "a jump of 0.01 to 1 rad": _stepped(0, 0.01, 1),
    "such a jump beside an exact velocity": _stepped(1, 0.01, 1),
}


def read(sample: Sample, folder: Path, **options: Any) -> jk.Log:
    """The sample as a Delta's log, by way of a file."""
    delta = jk.catalog.delta()
    headings = jet_headings(delta.active, sample.columns.shape[1] - 1)
    columns = dict(zip(headings, sample.columns.reshape(len(sample.stamps), -1).T, strict=True))
    np.savez(folder / "log.npz", t=sample.stamps, **columns)
    return jk.read_log(delta, folder / "log.npz", warn=False, **{"order": ORDER, **options})


def true_error(sample: Sample, log: jk.Log) -> np.ndarray:
    """The root-mean-square error away from the ends, by order and joint."""
    if len(log.time) == len(sample.taken):
        taken = sample.taken
    else:
        moments = np.unique(sample.taken)
        taken = moments[np.searchsorted(moments, log.time + 0.2 * np.diff(moments).min()) - 1]
    sure = ~log.near_end if (~log.near_end).any() else slice(None)
    return np.sqrt(np.mean((log.jets - sample.motion(taken))[sure] ** 2, axis=0))


def honesty(trials: int) -> list[dict[str, Any]]:
    """For each kind of log, the true error of every estimate over the one that it states."""
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for number, (kind, make) in enumerate((SOUND | FLAWED).items()):
            ratios, doubted, told = [], [], 0
            for seed in range(trials):
                sample = make(np.random.default_rng([number, seed]))
                log = read(sample, Path(folder))
                # A joint that is exactly at rest has no error, true or stated.
                errors = true_error(sample, log)
                counted = log.estimated & ((errors > 0) | (log.error > 0))
                ratios += (errors[counted] / log.error[counted]).tolist()
                doubted += np.asarray(log.doubtful)[counted].tolist()
                told += any("drowns" not in warning for warning in log.warnings)
            trusted = np.array(ratios)[~np.array(doubted)]
            rows.append(
                {
                    "kind": kind,
                    "logs": trials,
                    "warned": told,
                    "estimates": len(ratios),
                    "in_doubt": sum(doubted),
                    "understated": int(np.sum(~(trusted <= HONEST))),
                    "overstated": int(np.sum(trusted < 1 / HONEST)),
                    "worst": float(trusted.max(initial=0)),
                }
            )
    return rows


def honesty_report(rows: list[dict[str, Any]]) -> str:
    """The rates of false alarms and of flaws caught, and a row for each kind of log."""
    lines = [
        "| Log | Logs warned of a flaw | Estimates | In doubt | Within 3× | Error stated too low "
        "| Too high | Largest true ÷ stated |",
        "|---|---|---|---|---|---|---|---|",
    ]
    for row in rows:
        within = row["estimates"] - row["in_doubt"] - row["understated"] - row["overstated"]
        counts = [row["warned"], row["estimates"], row["in_doubt"], within]
        counts += [row["understated"], row["overstated"]]
        worst = f"{row['worst']:.1f}" if row["worst"] else "–"
        lines.append(f"| {row['kind']} | {' | '.join(map(str, counts))} | {worst} |")
    for title, kinds in (("False alarms, in sound logs", SOUND), ("Flawed logs caught", FLAWED)):
        own = [row for row in rows if row["kind"] in kinds]
        warned, logs = (sum(row[key] for row in own) for key in ("warned", "logs"))
        lines.append(f"\n{title}: {warned} of {logs}")
    return "\n".join(lines)
