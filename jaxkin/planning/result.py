"""A plan: the motion, and the report of how near it comes to each limit."""

import dataclasses
import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxkin.errors import JaxkinError, aligned, listing
from jaxkin.model.topology import MAX_ORDER
from jaxkin.planning.faults import Fault, PlanStatus, explained
from jaxkin.planning.splines import Spline, on_path
from jaxkin.planning.terms import RMS, Kind, Label
from jaxkin.runtime.binding.host import Numbers, is_traced, on_host

BINDING_LEVEL = 0.99
# A report lists the passing times of this many waypoints at most.
MOST_LISTED = 40


class Peak(NamedTuple):
    """A limited quantity over a plan.

    Attributes:
        subject: the coordinate, frame or constraint, and `quantity` what of it, as "jerk".
        kind: "magnitude" bounds signed values on both sides, "norm" a vector's length, and
            "upper" and "lower" one side.
        peak: the magnitude or value that comes nearest the limit, at `time`.
        binding: whether the peak is within 1% of the limit.
        values: the quantity at `times`, for plots.
        price: d log(objective) / d log(limit), which tells what relaxing the limit would buy. A
            `Constraint` has it for a change by its `scale`. It is NaN where it is not known.
        between: the waypoints between which the limit holds, or None if it always does. The
            `values` are NaN elsewhere.
    """

    subject: str
    quantity: str
    order: int
    unit: str
    kind: Kind
    limit: float
    peak: float
    time: float
    binding: bool
    times: np.ndarray
    values: np.ndarray
    price: float = np.nan
    between: tuple[int, int] | None = None

    @property
    def name(self) -> str:
        return f"{self.subject} {self.quantity}"


class Record(eqx.Module):
    """The arrays behind `Plan.peaks`. A level is 1 at the limit. A file may lack the prices."""

    labels: tuple[Label, ...] = eqx.field(static=True)
    limits: Float[Array, "*batch quantities"]
    peaks: Float[Array, "*batch quantities"]
    levels: Float[Array, "*batch quantities"]
    prices: Any
    peak_times: Float[Array, "*batch quantities"]
    times: Float[Array, "*batch samples"]
    values: Float[Array, "*batch samples quantities"]
    between: Int[Array, "*batch quantities 2"] | None = None

    def slowed(self, factor: Array) -> "Record":
        """The record of the same motion over `factor` times the time."""
        orders = np.array([label.order for label in self.labels])
        shrink = factor**-orders
        return dataclasses.replace(
            self,
            peaks=self.peaks * shrink,
            levels=self.levels * shrink,
            values=self.values * shrink,
            peak_times=self.peak_times * factor,
            times=self.times * factor,
        )

    def explain(self, fault: Fault) -> str:
        return explained(fault, self.labels, self.limits, self.levels >= BINDING_LEVEL)


class Plan(eqx.Module):
    """A motion of the active coordinates. A failed plan's times and samples are NaN.

    Attributes:
        active: the coordinates' names.
        order: the highest limited order, through which the motion is continuous.
        periodic: whether the motion repeats, so that its end joins its start.
        duration: in seconds. It includes a dwell at the last waypoint.
        times: when each waypoint is reached, in seconds from the start.
        iterations: of the solver. A move in closed form takes none.
        gap: the share of the objective that the solver estimates to be left to gain on its spline.
            It is None for a plan from a file that does not hold it.
        spline: the active coordinates over time or, where there is a `path`, the place along it.
        path: the active coordinates along a fixed path.
        controller_names: what the maker's ROS driver calls the coordinates, if that is known.
        digits: of a float32 plan, `spline` and `path` as they were computed, packed.
    """

    active: tuple[str, ...] = eqx.field(static=True)
    order: int = eqx.field(static=True)
    periodic: bool = eqx.field(static=True)
    duration: Float[Array, "*batch"]
    times: Float[Array, "*batch waypoints"]
    status: Int[Array, "*batch"]
    iterations: Int[Array, "*batch"]
    gap: Float[Array, "*batch"] | None
    spline: Spline
    path: Spline | None
    record: Record
    fault: Fault | None
    controller_names: tuple[str, ...] = eqx.field(static=True, default=())
    digits: tuple[Any, ...] | None = None

    def __repr__(self) -> str:
        shape: tuple[int, ...] = getattr(self.times, "shape", ())
        if not shape:
            return "Plan(...)"  # JAX also builds pytrees of other things.
        way = "through" if self.path is None else "on a fixed path with"
        return (
            f"Plan of order {self.order}, in {self.times.dtype}\n"
            f"  {len(self.active)} active; {'a cycle ' * self.periodic}{way} {shape[-1]:,} "
            f"waypoints\n  {_outcome(self)}"
        )

    @property
    def ok(self) -> Bool[Array, "*batch"]:
        return self.status == PlanStatus.OK

    def sample(self, t: ArrayLike, order: int) -> Float[Array, "... N+1 active"]:
        """The jets of the active coordinates at times `t`, ready for `track`.

        Before the start and after the end, the mechanism is at rest at the nearer end, unless the
        plan is periodic. A batch of plans takes times that all share `(samples,)`, or each its
        own `(*batch, samples)`.
        """
        if not isinstance(order, int | np.integer) or not 0 <= order <= MAX_ORDER:
            raise JaxkinError(f"order must be a whole number from 0 to {MAX_ORDER}, not {order!r}")
        dtype, batch = jax.dtypes.canonicalize_dtype(self.times.dtype), self.status.shape
        if not batch and not is_traced((self, t)):
            # NumPy compiles nothing for a new plan or a new number of samples.
            with np.errstate(all="ignore"):
                times = np.asarray(t, dtype).astype(np.float64)
                jets = sampled(np, on_host(self), times, int(order))
                return jax.device_put(jets.astype(dtype))
        t = jnp.asarray(t, dtype)
        if batch and t.ndim > 1 and t.shape[:-1] != batch:
            raise JaxkinError(
                f"for plans of shape {batch}, t must have that shape and one more axis, or one "
                f"axis alone, not {t.shape}"
            )
        return _sampled_by_jax(self, t, int(order))

    @property
    def peaks(self) -> tuple[Peak, ...]:
        """Each limit with its peak. For a single plan, outside `jit`."""
        if self.status.ndim:
            raise JaxkinError(
                "peaks belong to one plan: take it from the batch with "
                "jax.tree.map(lambda leaf: leaf[index], plans)"
            )
        record, times = jax.tree.map(np.asarray, (self.record, self.times))
        ends = np.tile([0, len(times) - 1], (len(record.labels), 1))
        ends = (ends if record.between is None else record.between).tolist()
        return tuple(
            _on_stretch(
                ends[index],
                times,
                Peak(
                    **label._asdict(),
                    limit=float(record.limits[index]),
                    peak=float(record.peaks[index]),
                    time=float(record.peak_times[index]),
                    binding=bool(record.levels[index] >= BINDING_LEVEL),
                    times=record.times,
                    values=record.values[:, index],
                    price=np.nan if record.prices is None else float(record.prices[index]),
                ),
            )
            for index, label in enumerate(record.labels)
            if np.isfinite(record.limits[index])
        )

    def report(self) -> str:
        """A table of the limits and their peaks, under the duration and the passing times."""
        rows = [("limit", "bound", "peak", "unit", "at (s)", "price", "")]
        for peak in self.peaks:
            bound = f"{'>=' if peak.kind == 'lower' else '<='} {peak.limit:.6g}"
            when, note = f"{peak.time:.4g}", "binds" if peak.binding else ""
            price = "" if np.isnan(peak.price) else f"{round(peak.price, 3) + 0.0:.3f}"
            name = peak.name + (" ({} to {})".format(*peak.between) if peak.between else "")
            when = "" if peak.quantity == RMS else when
            rows.append((name, bound, f"{peak.peak:.6g}", peak.unit, when, price, note))
        table = aligned(rows).splitlines()
        times = ", ".join(f"{time:.6g}" for time in np.asarray(self.times)[:MOST_LISTED])
        if len(self.times) > MOST_LISTED:
            times += f", ... {np.asarray(self.times)[-1]:.6g}"
        heading = [f"duration: {float(self.duration):.6g} s", f"waypoints at: {times} s"]
        return "\n".join(heading + table * (len(rows) > 1))

    def raise_if_failed(self) -> None:
        """Outside `jit`, name the first failed plan and the limit or waypoint at fault."""
        failed = np.argwhere(np.asarray(self.status) != PlanStatus.OK)
        if len(failed):
            index = tuple(failed[0].tolist())
            own = jax.tree.map(lambda leaf: np.asarray(leaf)[index], self)
            reason = own.record.explain(own.fault)
            raise JaxkinError(f"plan {list(index)}: {reason}" if index else reason)


def in_float64(plan: Plan) -> Plan:
    """One concrete plan in NumPy's arrays, whose motion has all the digits that are known."""
    plan = on_host(plan)
    curves = [x and x.unpacked() for x in plan.digits] if plan.digits else [plan.spline, plan.path]
    spline, path = jax.tree.map(lambda x: x.astype(np.float64), curves)
    return dataclasses.replace(plan, spline=spline, path=path, duration=spline.knots[-1])


def _on_stretch(ends: list[int], times: np.ndarray, peak: Peak) -> Peak:
    """A sample at either waypoint may be that of the leg beyond, and is left out too."""
    first, last = ends
    if (first, last) == (0, len(times) - 1):
        return peak
    rounding = 1e-6 * times[-1]
    after, before = peak.times > times[first] + rounding, peak.times < times[last] - rounding
    inside = after & before if first < last else after | before
    return peak._replace(values=np.where(inside, peak.values, np.nan), between=(first, last))


def _outcome(plan: Plan) -> str:
    """As `1.2 s; binding: 'joint1 jerk'`, or `5 plans: 4 ok, 1 bad input`."""
    batch = plan.times.shape[:-1]
    plans = f"{' × '.join(map(str, batch))} plans" if batch else "one plan"
    leaves = jax.tree.leaves(plan)
    if is_traced(leaves) or not all(
        isinstance(x, jax.Array | np.ndarray | np.generic) for x in leaves
    ):
        return plans
    if not batch and np.asarray(plan.status) == PlanStatus.OK:
        binding = [peak.name for peak in plan.peaks if peak.binding]
        return f"{float(plan.duration):.6g} s; binding: {listing(binding, 3)}"
    counts = {own: np.count_nonzero(np.asarray(plan.status) == own) for own in PlanStatus}
    found = [
        f"{count} " * bool(batch) + own.name.lower().replace("_", " ")
        for own, count in counts.items()
        if count
    ]
    return f"{plans}: {', '.join(found)}" if found else plans


def sampled(xp: Any, plan: Plan, t: Numbers, order: int) -> Numbers:
    """`Plan.sample` of one plan, by NumPy or by JAX, and without any rounding."""
    duration = plan.duration
    if plan.periodic:
        t = xp.where(duration > 0, t % xp.where(duration > 0, duration, 1.0), t)
    jets = on_path(plan.path, plan.spline(xp.clip(t, 0.0, duration), order))
    resting = (t < 0) | (t > duration) | (duration == 0)
    jets = xp.where(resting[..., None, None] & (np.arange(order + 1) > 0)[:, None], 0.0, jets)
    # A failed plan's duration is NaN.
    return xp.where((xp.isnan(t) | xp.isnan(duration))[..., None, None], np.nan, jets)


@functools.partial(jax.jit, static_argnames="order")
def _sampled_by_jax(plan: Plan, t: Array, order: int) -> Array:
    if not plan.status.ndim:
        return sampled(jnp, plan, t, order)
    one = functools.partial(_sampled_by_jax, order=order)
    return jax.vmap(one, (0, 0 if t.ndim > 1 else None))(plan, t)
