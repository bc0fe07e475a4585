"""From the limits that a user gives to the table of limited quantities."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from jaxkin.errors import JaxkinError
from jaxkin.model.mechanism import Mechanism
from jaxkin.planning import terms
from jaxkin.planning.clearance import Distances
from jaxkin.planning.drives import Efforts
from jaxkin.planning.limits import (
    DERIVATIVES,
    AngularLimits,
    Clearance,
    Constraint,
    Cost,
    EffortLimits,
    JointLimits,
    PointLimits,
    Requirement,
    derivative_name,
)
from jaxkin.planning.request.checks import changed, model_rates
from jaxkin.planning.request.efforts import curves_of, drives_of, top_speeds
from jaxkin.planning.request.legs import Legs, named_by
from jaxkin.planning.terms import CLEARANCE, CURVE, EFFORT, RATE, RMS, Kind, Label, Quantities
from jaxkin.proximity.pairs import Pairing
from jaxkin.runtime.binding.host import is_traced, namespace


class _Row(NamedTuple):
    label: Label
    bound: Any
    size: Any = np.inf


class _Part(NamedTuple):
    """A term with its rows, and the limits of which at most one holds on each leg, or none."""

    term: Any
    rows: list[_Row]
    limits: Sequence[Any] = ()


def tabulate(
    mechanism: Mechanism,
    limits: Sequence[Requirement],
    legs: Legs,
    order: int,
    smoothest: tuple[str, PointLimits | None] | None,
    max_condition: Any,
) -> Quantities:
    """The table for checked limits. A bound that is known to be infinite gets no row.

    The zones of positions and of the condition, and the condition's default bound, depend on the
    waypoints. `screened` sets them.
    """
    efforts = [x for x in limits if isinstance(x, EffortLimits)]
    limits = [*limits, *(top_speeds(x) for x in efforts if x.curve is not None)]
    always = [x for x in limits if isinstance(x, JointLimits) and x.between is None]
    joints, passive = _joints(mechanism, always)
    scalars, vectors, costs, active = [passive], [], [], len(mechanism.active)
    if mechanism.topology.closures:
        bound = np.nan if max_condition is None else max_condition
        scalars += [
            _Part(terms.Condition(), [_Row(Label("loop", "condition", 0, "", "upper"), bound)])
        ]
    for shared in legs.shared(sorted(limits, key=lambda x: isinstance(x, Constraint))):
        limit = (
            shared[0]
            if len(shared) == 1
            else changed(shared[0], rates=dict.fromkeys(shared[0].rates, 1.0))
        )
        if isinstance(limit, JointLimits) and limit.between is not None:
            scalars += [x._replace(limits=shared) for x in _joints(mechanism, [limit])]
        elif isinstance(limit, EffortLimits):
            scalars.append(_efforts(mechanism, limit, legs))
        elif isinstance(limit, Clearance):
            scalars += _clearances(mechanism, limit)
        elif isinstance(limit, Constraint):
            scalars.append(_constraint(limit, active, legs))
        elif isinstance(limit, PointLimits | AngularLimits):
            vectors.append(_vectors(limit, shared, legs))
        elif isinstance(limit, Cost):
            costs.append(_function(limit, active, legs)[0])
    scalars, vectors = ([part for part in own if part.rows] for own in (scalars, vectors))
    parts = [joints, *scalars, *vectors]
    rows = [_as_share(row) if part.limits[1:] else row for part in parts for row in part.rows]
    smooth = None if smoothest is None else _smoothest(*smoothest, active, efforts, legs)
    read = [*(part.term for part in parts), *costs, smooth]
    frames = {getattr(term, "frame", None) for term in read} - {None}
    engine = frames or any(
        isinstance(x, Efforts | Distances | terms.Condition) or not getattr(x, "active", True)
        for x in read
    )
    xp = namespace(rows)
    return Quantities(
        labels=tuple(row.label for row in rows),
        order=order,
        frames=tuple(sorted(map(str, frames))) if engine else None,
        joints=joints.term,
        scalars=tuple(part.term for part in scalars),
        vectors=tuple(part.term for part in vectors),
        costs=tuple(costs),
        smoothest=smooth,
        bounds=xp.array([row.bound for row in rows], float),
        zones=xp.array([row.size for row in rows], float),
        stretches=_stretches(mechanism, parts, legs, named_by(limits, legs.total, legs.periodic)),
    )


def _smoothest(
    name: str, place: Any, active: int, efforts: Sequence[EffortLimits], legs: Legs
) -> terms.Term:
    if name == EFFORT:
        return Efforts(
            tuple((EFFORT, x) for x in range(active)),
            drives_of(efforts, legs, next((x for x in efforts if x.gearing), None)),
        )
    if place is not None:
        return terms.Vectors(place.frame, (DERIVATIVES.index(name),), place.point)
    return terms.Coordinates((DERIVATIVES.index(name),) * active, tuple(range(active)), True)


def _as_share(row: _Row) -> _Row:
    return row._replace(label=row.label._replace(unit="of each leg's limit"))


def _stretches(
    mechanism: Mechanism, parts: Sequence[_Part], legs: Legs, named: set[int]
) -> terms.Stretches | None:
    if named <= {0, legs.total - 1} and not any(part.limits[1:] for part in parts):
        return None
    factors, ends = [np.zeros((len(legs.starts), 0))], []
    for _, rows, limits in parts:
        owners = legs.owners(limits) if limits else np.zeros(len(legs.starts), int)
        own = np.outer(owners >= 0, np.ones(len(rows)))
        if len(limits) > 1:
            own = own / _bounds_of(mechanism, limits, [row.label for row in rows])[owners]
        factors.append(own)
        ends += [legs.ends(limits[0].between if len(limits) == 1 else None)] * len(rows)
    table = namespace(factors).hstack(factors)
    return terms.Stretches(
        table, np.isin(legs.waypoints, [*named]), np.array(ends, int).reshape(-1, 2)
    )


def _bounds_of(mechanism: Mechanism, limits: Sequence[Any], labels: Sequence[Label]) -> Any:
    """(limits, labels), for limits that bound the same rates."""
    xp, names = namespace(limits), [label.subject for label in labels[:1]]
    if isinstance(limits[0], JointLimits):
        names = list(limits[0].joints or mechanism.active)
    tables = {
        n: xp.stack([xp.broadcast_to(x.rates[n], (len(names),)) for x in limits])
        for n in limits[0].rates
    }
    return xp.stack([tables[x.order][:, names.index(x.subject)] for x in labels], axis=1)


def _unbounded(bound: Any) -> bool:
    return not is_traced(bound) and bound == np.inf


def _per(unit: str, order: int) -> str:
    return unit if order == 0 else f"{unit}/s" if order == 1 else f"{unit}/s^{order}"


def _tightest(
    mechanism: Mechanism, limits: Sequence[JointLimits]
) -> dict[tuple[int, int, int], Any]:
    """The bounds by order, side and coordinate. Lower ones are negated, so the tightest is least.

    Side 0 bounds the magnitude, and stands for two sides that no limit tells apart.
    """
    tightest: dict[tuple[int, int, int], Any] = {}
    one_sided = set()
    for limit in limits:
        names = mechanism.active if limit.joints is None else limit.joints
        named = [mechanism.coordinates.index(name) for name in names]
        every = range(len(mechanism.coordinates))
        # A limit's own numbers take the place of the model's.
        given: list[tuple[int, tuple[int, ...], Sequence[int], Any]] = []
        if limit.from_model:
            lower, upper = mechanism.position_limits.T
            given += [(0, (-1,), every, -lower), (0, (1,), every, upper)]
            given += [(n, (-1, 1), every, x) for n, x in model_rates(mechanism, limit).items()]
        if limit.position is not None:
            pairs: Any = limit.position
            given += [(0, (-1,), named, -pairs[..., 0]), (0, (1,), named, pairs[..., 1])]
        given += [(n, (-1, 1), named, x) for n, x in limit.rates.items()]
        given += [(n, (-1,), named, -x) for n, x in limit.lower_rates.items()]  # type: ignore[operator]
        own: dict[tuple[int, int, int], Any] = {}
        for n, sides, indices, values in given:
            for place, index in enumerate(indices):
                if limit.joints is None or index in named:
                    value = values[place] if np.ndim(values) else values
                    own |= {(n, side, index): value for side in sides}
        for key, bound in own.items():
            other = tightest.get(key)
            tightest[key] = (
                bound if other is None else namespace(bound, other).minimum(bound, other)
            )
        one_sided |= {(n, index) for n in limit.lower_rates for index in named}
    return {
        (n, side * (n == 0 or (n, index) in one_sided), index): bound
        for (n, side, index), bound in tightest.items()
        if not _unbounded(bound)
    }


def _joints(mechanism: Mechanism, limits: Sequence[JointLimits]) -> tuple[_Part, _Part]:
    """Of the active coordinates, and of the others."""
    tightest, active = _tightest(mechanism, limits), mechanism.topology.active
    passive = [index for index in range(len(mechanism.coordinates)) if index not in active]
    return (
        _coordinates(mechanism, tightest, active, True),
        _coordinates(mechanism, tightest, passive, False),
    )


def _coordinates(
    mechanism: Mechanism, tightest: dict[Any, Any], indices: Sequence[int], active: bool
) -> _Part:
    keys = [key for key in tightest if key[2] in indices]
    keys.sort(key=lambda key: (key[0] == 0, key[0], key[1] >= 0, indices.index(key[2])))
    kinds: dict[int, Kind] = {-1: "lower", 0: "magnitude", 1: "upper"}
    rows = []
    for n, side, index in keys:
        unit = _per("m" if mechanism.topology.slides[index] else "rad", n)
        label = Label(mechanism.coordinates[index], derivative_name(n), n, unit, kinds[side])
        bound = tightest[n, side, index]
        extent = np.inf if n else bound + tightest.get((0, -side, index), np.inf)
        rows.append(_Row(label, -bound if side < 0 else bound, extent))
    columns = tuple(indices.index(key[2]) if active else key[2] for key in keys)
    return _Part(terms.Coordinates(tuple(key[0] for key in keys), columns, active), rows)


def _efforts(mechanism: Mechanism, limit: Any, legs: Legs) -> _Part:
    shares = limit.curve and [np.inf if own is None else 1.0 for own in limit.curve]
    given = {EFFORT: limit.rates.get(2), CURVE: shares, RMS: limit.rms, RATE: limit.rates.get(3)}
    rows, read = [], []
    for quantity, bounds in given.items():
        for column, index in enumerate(mechanism.topology.active):
            if bounds is not None and not _unbounded(bounds[column]):
                n, subject = 2 + (quantity == RATE), mechanism.coordinates[index]
                unit = "N" if mechanism.topology.slides[index] and not limit.gearing else "N·m"
                unit = "of the curve" if quantity == CURVE else _per(unit, n - 2)
                rows.append(_Row(Label(subject, quantity, n, unit, "magnitude"), bounds[column]))
                read.append((quantity, column))
    bounds = given[EFFORT] if limit.losses.friction else None
    term = Efforts(tuple(read), drives_of([limit], legs, limit), bounds, curves_of(limit))
    return _Part(term, rows, [limit])


def _clearances(mechanism: Mechanism, limit: Clearance) -> list[_Part]:
    margins: Any = {"scene": limit.margin, "links": limit.self_margin}
    parts = []
    for name, pairing in Pairing.of(mechanism, limit.shapes, limit.scene).parts().items():
        row = _Row(Label(name, CLEARANCE, 0, "m", "lower"), margins[name])
        parts.append(_Part(Distances(pairing, margins[name]), [row], [limit]))
    return parts


def _vectors(limit: Any, shared: Sequence[Any], legs: Legs) -> _Part:
    point = getattr(limit, "point", None)
    prefix, unit = ("angular ", "rad") if point is None else ("", "m")
    if point is not None and len(shared) > 1:
        points = [own.point for own in shared]
        point = namespace(points).stack(points)[legs.owners(shared)]
    rows = [
        _Row(Label(limit.frame, prefix + derivative_name(n), n, _per(unit, n), "norm"), bound)
        for n, bound in sorted(limit.rates.items())
    ]
    return _Part(terms.Vectors(limit.frame, tuple(sorted(limit.rates)), point), rows, shared)


def _function(given: Constraint | Cost, active: int, legs: Legs) -> tuple[terms.Function, int]:
    """The term, and how many values it gives."""
    shapes = [(active,)] if given.frame is None else [(active,), np.shape(given.point)]
    jets = [jax.ShapeDtypeStruct((given.order + 1, *shape), np.float64) for shape in shapes]
    result = jax.eval_shape(lambda *own: jax.numpy.asarray(given.function(*own)), *jets)
    if isinstance(given, Cost) and result.shape:
        raise JaxkinError(f"a Cost's function must return a number, not the shape {result.shape}")
    arrays, rest = eqx.partition(given.function, eqx.is_array)
    leaves, structure = jax.tree.flatten(rest)
    held = None if given.between is None else legs.held(given.between)
    own: Any = arrays, (structure, tuple(leaves)), given.order, given.frame, given.point, held
    return terms.Function(*own), result.size


def _constraint(given: Constraint, active: int, legs: Legs) -> _Part:
    term, size = _function(given, active, legs)
    names = [given.name] if size == 1 else [f"{given.name}[{index}]" for index in range(size)]
    rows = [_Row(Label(name, "value", 0, "", "upper"), 0.0, given.scale) for name in names]
    return _Part(term, rows, [given])
