"""What a plan asks of each drive, against what that drive can give."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.typing import ArrayLike

from jaxkin.errors import JaxkinError, aligned
from jaxkin.formats.files import PathLike, atomic_write
from jaxkin.kinematics.forward import track
from jaxkin.model.mechanism import Mechanism
from jaxkin.planning.limits import EffortLimits, Requirement
from jaxkin.planning.request.efforts import drives_of
from jaxkin.planning.request.legs import Legs, named_by
from jaxkin.planning.request.request import checked_limits
from jaxkin.planning.result import Plan
from jaxkin.planning.terms import Context, Instants
from jaxkin.plots.curves import image_format
from jaxkin.plots.drives import plot_drives
from jaxkin.runtime.binding.host import is_traced, on_host

# Samples in each span of the plan, and speeds at which a drive's bound is found.
SAMPLES, SPEEDS = 33, 1001


class Drive(NamedTuple):
    """One drive over a plan: at the motor if it has a `gear_ratio`, and otherwise at the joint.

    Attributes:
        units: of its effort and its speed. Power is in watts, whether it drives or brakes.
        effort, rms, speed, power: the peak magnitudes and the RMS effort, dwells included.
        effort_limit, rms_limit, speed_limit, power_limit: the tightest that hold throughout.
        share: the most that the effort is of its bound at that speed and on that leg.
        speeds, efforts: along the plan.
        envelope: (count, 2), the most effort at rising speeds.
    """

    name: str
    gear_ratio: float | None
    units: tuple[str, str]
    effort: float
    rms: float
    speed: float
    power: float
    effort_limit: float
    rms_limit: float
    speed_limit: float
    power_limit: float
    share: float
    speeds: np.ndarray
    efforts: np.ndarray
    envelope: np.ndarray

    @property
    def title(self) -> str:
        return self.name + ("" if self.gear_ratio is None else f" motor, {self.gear_ratio:.4g}:1")


@dataclasses.dataclass(frozen=True, repr=False)
class Sizing:
    """The `drives` of a plan. One that is limited on both sides of its gearbox is there twice."""

    drives: tuple[Drive, ...]

    def __repr__(self) -> str:
        return self.report()

    def report(self) -> str:
        """A table of each drive's peak and RMS effort, speed and power, against their limits."""
        rows = [("drive", "", "needs", "limit", "unit", "used")]
        for drive in self.drives:
            effort, speed = drive.units
            lines = {
                "peak effort": (drive.effort, drive.effort_limit, effort),
                "RMS effort": (drive.rms, drive.rms_limit, effort),
                "peak speed": (drive.speed, drive.speed_limit, speed),
                "peak power": (drive.power, drive.power_limit, "W"),
            }
            for name, (value, limit, unit) in lines.items():
                share = drive.share if name == "peak effort" else value / limit
                bound, used = (f"{limit:.4g}", f"{share:.0%}") if limit < np.inf else ("", "")
                title = drive.title * (name == "peak effort")
                rows.append((title, name, f"{value:.4g}", bound, unit, used))
        return aligned(rows)

    def plot(self, path: PathLike) -> None:
        """Draw each drive's effort against its speed, inside its curve, with the extra `plot`."""
        suffix = image_format(str(path))
        with atomic_write(path, binary=True) as stream:
            plot_drives(stream, suffix, self.drives)


def size_drives(
    mechanism: Mechanism,
    plan: Plan,
    limits: Requirement | Sequence[Requirement] = (),
    guess: ArrayLike | None = None,
) -> Sizing:
    """What one plan asks of the drives. Not under `jit` or `vmap`.

    Args:
        limits: their `EffortLimits` give the motors, the payloads and the losses. They need not be
            those of the plan, so other motors can be tried on the same motion.
        guess: as for `plan`.
    """
    if not isinstance(plan, Plan) or is_traced((mechanism, plan, limits)) or plan.status.ndim:
        raise JaxkinError("drives are sized for one Plan, outside jit and vmap")
    if plan.active != mechanism.active:
        raise JaxkinError(f"the plan moves {plan.active}, not {mechanism.active}")
    plan.raise_if_failed()
    given: Any = [x for x in checked_limits(mechanism, limits) if isinstance(x, EffortLimits)]
    passing, knots = (np.asarray(x, np.float64) for x in (plan.times, plan.spline.knots))
    named_by(given, len(passing), plan.periodic)
    legs = Legs(np.arange(len(passing)), len(passing), plan.periodic)

    # The samples of a span lie just inside it, since a payload may change at its ends.
    middles, widths = (knots[1:] + knots[:-1]) / 2, np.diff(knots)
    times = middles[:, None] + widths[:, None] * np.linspace(-0.5, 0.5, SAMPLES) * (1 - 1e-6)
    weights = np.outer(widths if widths.any() else 1.0, np.convolve(np.ones(SAMPLES - 1), [1, 1]))
    leg = np.repeat(np.searchsorted(passing, middles, side="right") - 1, SAMPLES)
    q = plan.sample(times.ravel(), 2)
    motion = track(mechanism, q, (), guess)
    motion.raise_if_failed()
    instants = Instants(mechanism, q, motion, (), Context(q[:, 0], leg, 0 * q[:, 0]))  # type: ignore[arg-type]

    sides: dict[bytes, list[Any]] = {}
    for limit in given:
        sides.setdefault(np.array(limit.gearing or []).tobytes(), []).append(limit)
    drives = []
    for own in sides.values() or [[]]:
        moved = drives_of(given, legs, own[0] if own else None)
        found = on_host(
            (moved.speeds(q), jax.jit(lambda x, y: x.efforts(y, 1)[0])(moved, instants))
        )
        for index in range(len(mechanism.active)):
            speeds, efforts = found[0][:, index], found[1][:, 0, index]
            rms = np.sqrt(np.average(efforts**2, weights=weights.ravel()))
            held = np.array([legs.held(x.between)[leg] for x in own], bool).reshape(-1, len(leg))
            drives.append(_drive(mechanism, plan, index, own, held, speeds, efforts, rms))
    return Sizing(tuple(drives))


def _bound(limit: Any, index: int, speeds: np.ndarray) -> np.ndarray:
    most = np.full(len(speeds), limit.rates[2][index] if 2 in limit.rates else np.inf)
    if limit.curve is None or (curve := limit.curve[index]) is None:
        return most
    return np.minimum(most, np.interp(speeds / (1 + 1e-6), curve[:, 0], curve[:, 1], right=0.0))


def _drive(
    mechanism: Mechanism,
    plan: Plan,
    index: int,
    limits: Sequence[Any],
    held: np.ndarray,
    speeds: Any,
    efforts: Any,
    rms: float,
) -> Drive:
    """`held` tells for each of the `limits` at which samples it holds."""
    name, kinds = mechanism.active[index], np.unique(held, axis=1).T if limits else held[:0].T[:1]
    ratio = float(limits[0].gearing[0][index]) if limits and limits[0].gearing else None

    def throughout(bounds: Any, size: int = 1) -> Any:
        """On each leg the tightest bound holds, and on all legs the loosest of those."""
        table = np.reshape(bounds, (-1, size))
        return np.max([table[own].min(axis=0, initial=np.inf) for own in kinds], axis=0)

    curves = [x.curve and x.curve[index] for x in limits]
    (top,) = throughout([np.inf if own is None else own[-1, 0] for own in curves])
    for peak in plan.peaks:
        if (peak.name, peak.kind, peak.between) == (f"{name} velocity", "magnitude", None):
            top = min(top, peak.limit * (ratio or 1.0))
    grid = np.linspace(0.0, top if top < np.inf else 1.1 * np.abs(speeds).max(), SPEEDS)
    envelope = throughout([_bound(x, index, grid) for x in limits], SPEEDS)
    bounds = np.reshape([_bound(x, index, np.abs(speeds)) for x in limits], held.shape)
    with np.errstate(divide="ignore", invalid="ignore"):
        share = np.nanmax(np.abs(efforts) / bounds, where=held, initial=0.0)
    slides = mechanism.topology.slides[mechanism.topology.active[index]] and ratio is None
    peaks = [np.abs(x).max() for x in (efforts, speeds, speeds * efforts)]
    (heat,) = throughout([np.inf if x.rms is None else x.rms[index] for x in limits])
    power = (grid[1:] * envelope[1:]).max() if top < np.inf else np.inf
    figures: Any = map(float, (peaks[0], rms, *peaks[1:], envelope.max(), heat, top, power, share))
    units = ("N", "m/s") if slides else ("N·m", "rad/s")
    return Drive(name, ratio, units, *figures, speeds, efforts, np.stack([grid, envelope], axis=1))  # type: ignore[call-arg]
