"""The verdict on a motion: scaled in time where that is free, and either sound or at fault."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxkin.model.mechanism import Mechanism
from jaxkin.planning.conveyor import Conveyor
from jaxkin.planning.faults import Fault, PlanStatus, fault_if, first_fault, waypoint_after
from jaxkin.planning.padding import rank, running_sum
from jaxkin.planning.problem import Problem
from jaxkin.planning.result import Record
from jaxkin.planning.splines import Spline
from jaxkin.planning.verify.peaks import survey
from jaxkin.planning.verify.sweeping import swept

# A level may pass 1 by this much, of the 1e-6 that is promised: a start may lie on a limit.
ALLOWANCE = 5e-7
# Two assemblies of one sample that differ by more, in radians or lever arms, are different modes.
SAME_ASSEMBLY = 1e-4


class Timing(NamedTuple):
    """A motion without its dwells. These are the parts of a plan that have derivatives.

    Attributes:
        times: when it passes each marked waypoint, which is at a knot.
        duration: the last knot, whose derivative may be known more cheaply than the others'.
    """

    spline: Spline
    times: Float[Array, " waypoints"]
    duration: Float[Array, ""]

    def slowed(self, factor: Array) -> "Timing":
        return Timing(self.spline.slowed(factor), self.times * factor, self.duration * factor)


class Verdict(NamedTuple):
    """A judged motion.

    Attributes:
        slowing: the factor that the check has put on its time.
        optimal: whether it is the optimum from which its derivatives come.
    """

    timing: Timing
    record: Record
    fault: Fault
    slowing: Float[Array, ""]
    iterations: Int[Array, ""]
    gap: Float[Array, ""]
    optimal: Bool[Array, ""]

    @property
    def ok(self) -> Bool[Array, ""]:
        return self.fault.none

    def padded(self, spans: int) -> "Verdict":
        return self._replace(timing=self.timing._replace(spline=self.timing.spline.padded(spans)))


@jax.jit
def judge(
    problem: Problem, given: Timing, free: Array
) -> tuple[Verdict, Float[Array, "spans all"]]:
    """Find the peaks, and each span's levels. The n-th derivative scales as T⁻ⁿ, so if nothing else
    fixes the time and it is `free`, the motion is then scaled to meet its tightest limit."""
    problem, (spline, times, _) = jax.lax.stop_gradient((problem, given))
    quantities, orders = problem.quantities, problem.quantities.orders
    found = swept(problem, spline, survey(problem, spline, times), ALLOWANCE)
    levels, slowing = quantities.levels(found.peaks), jnp.ones(())
    if quantities.scales_with_time:
        needed = jnp.where(orders > 0, jnp.maximum(levels, 0.0) ** (1 / np.maximum(orders, 1)), 0.0)
        # A cost may favour a motion slower than the limits allow.
        needed = needed.max(initial=float(bool(quantities.costs))) * (1 + 1e-12)
        slowing = jnp.where(free & problem.from_rest & (needed > 0), needed, 1.0)
    record = Record(
        labels=quantities.labels,
        limits=quantities.bounds,
        peaks=found.peaks,
        levels=levels,
        prices=jnp.zeros_like(levels),
        peak_times=found.peak_times,
        times=found.times,
        values=found.values,
        between=quantities.stretches and quantities.stretches.ends,
    ).slowed(slowing)

    astray = jnp.zeros(len(times), bool)
    if problem.path is None and problem.configurations.size:
        reached = found.configurations[rank(spline.knots, times)]
        astray = ~same_assembly(problem.mechanism, reached, problem.configurations)
        astray &= ~problem.riding & (jnp.arange(len(times)) < problem.schedule.used)
    failed = jnp.argmax(found.failures != 0)
    worst = jnp.argmax(jnp.append(record.levels, 0.0))
    level, peak, time = (
        jnp.append(x, 0.0)[worst] for x in (record.levels, record.peaks, found.peak_times)
    )
    middle = spline.knots[failed] + spline.widths.at[failed].get(mode="clip") / 2
    after = waypoint_after(times, jnp.append(time, middle))
    exceeded, conveyor = ~(level <= 1 + ALLOWANCE), problem.conveyor
    fault = first_fault(
        *([] if conveyor is None else [_missed(problem, conveyor, times, exceeded)]),
        fault_if(found.failures.any(), PlanStatus.NO_WAY, after[1], found.failures[failed]),
        fault_if(astray.any(), PlanStatus.WAYPOINT_IN_OTHER_MODE, jnp.argmax(astray)),
        fault_if(exceeded, PlanStatus.LIMIT_EXCEEDED, after[0], worst, peak),
        fault_if(~jnp.isfinite(spline.jets).all(), PlanStatus.TIMING_NOT_MET, 1),
    )
    counts = jnp.zeros((), int), jnp.zeros(()), jnp.ones((), bool)
    return Verdict(given.slowed(slowing), record, fault, slowing, *counts), found.span_levels


def _missed(problem: Problem, conveyor: Conveyor, times: Array, exceeded: Array) -> Fault:
    """For the first waypoint that is not within reach at its time or, if a limit is `exceeded`,
    that is all but leaving it."""
    times += running_sum(problem.schedule.waits)[:-1]
    opens, closes = conveyor.windows[conveyor.belts.riders].T
    missed = problem.riding & (jnp.abs(times - times.clip(opens, closes)) > ALLOWANCE * times[-1])
    missed |= problem.riding & exceeded & (times > conveyor.easy[conveyor.belts.riders, 1])
    first = jnp.argmax(missed)
    return fault_if(missed.any(), PlanStatus.TARGET_MISSED, first, 0, opens[first], closes[first])


def same_assembly(mechanism: Mechanism, first: Array, second: Array) -> Bool[Array, " count"]:
    """Whether pairs of configurations (count, coordinates) are the same, up to whole turns."""
    slides, change = np.array(mechanism.topology.slides), first - second
    gaps = jnp.where(slides, change / mechanism.length_scale, 2 * jnp.sin(change / 2))
    balls = [joint.coordinates for joint in mechanism.topology.joints if joint.kind == "spherical"]
    columns = np.array(balls, int).reshape(-1, 3)
    # Rotation vectors of one rotation have the same sin(θ) times the axis.
    vectors = (jnp.stack([first, second]) - mechanism.zero)[..., columns]
    one, other = vectors * jnp.sinc(jnp.linalg.norm(vectors, axis=-1, keepdims=True) / np.pi)
    others = gaps[:, np.setdiff1d(np.arange(len(slides)), columns)]
    turned = jnp.all(jnp.abs(one - other) < SAME_ASSEMBLY, axis=(1, 2))
    return turned & jnp.all(jnp.abs(others) < SAME_ASSEMBLY, axis=1)
