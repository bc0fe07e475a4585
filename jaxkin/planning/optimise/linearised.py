"""The program's first derivatives at a point, and its Gauss-Newton matrix.

The engine is differentiated by the jet at each sample. The chain rule to a block's variables is
then a product with the basis, which is the same for every coordinate.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxkin.algebra.jets import total
from jaxkin.planning.optimise.blocks import Block, Forms, Known, Rows
from jaxkin.planning.optimise.transcription import Transcription
from jaxkin.planning.padding import blank, ungrouped
from jaxkin.planning.terms import CLEARANCE, Context, Function

# Friction's sign is in doubt over about so many spans, which the samples can follow.
CREEP = 2.0


class Jacobian(NamedTuple):
    """Of a block: the slopes of its hull's values, and of its scalars, norms and clock."""

    by_coefficient: Float[Array, "coefficients forms"]
    by_times: Float[Array, "times variables forms"]
    dense: Float[Array, "window rows"]
    vectors: Float[Array, "window components"]
    gains: Float[Array, " rows"]


class Model(NamedTuple):
    """A block near a point. The `squared` residuals add curvature.

    Attributes:
        rows: with each norm's row replaced by its tangent at the solver's own copy of the vector.
        shortfalls: by how much that is below the row itself.
        leads: from those copies to the vectors.
        gradient: of the cost over its `scale`, plus the regulariser.
    """

    rows: Float[Array, " rows"]
    shortfalls: Float[Array, " rows"]
    copies: Float[Array, "vectors 3 samples"]
    leads: Float[Array, "vectors 3 samples"]
    jacobian: Jacobian
    cost: Float[Array, ""]
    regulariser: Float[Array, ""]
    gradient: Float[Array, " window"]
    squared: Float[Array, "window residuals"]


def flat(rows: Rows) -> Array:
    return jnp.concatenate([part.ravel() for part in rows])


def shaped(program: Transcription, rows: Array) -> Rows:
    shapes = [part.shape for part in program.gains]
    parts = jnp.split(rows, np.cumsum([math.prod(shape) for shape in shapes])[:-1])
    return Rows(*(part.reshape(shape) for part, shape in zip(parts, shapes, strict=True)))


def _chained(program: Transcription, forms: Forms, slopes: Array) -> Array:
    """From slopes by the jets (samples, values, K+1, variables) to (window, values, samples)."""
    samples, count, rows, size = slopes.shape
    slopes = slopes.transpose(2, 3, 1, 0)
    matrix = forms.by_coefficient.reshape(-1, rows, 1, 1, samples)
    rest = total(slopes[n] * matrix[:, n] for n in range(rows))
    by_times = forms.by_times.reshape(-1, size, rows, 1, samples)
    logs = total(slopes[n] * by_times[:, :, n] for n in range(rows)).sum(axis=1)
    return program.by_times(logs, rest.reshape(len(rest) * size, count, samples))


def _joined(*slopes: Array) -> Array:
    """Slopes with the window's axis first, as one matrix."""
    return jnp.hstack([part.reshape(len(part), -1) for part in slopes])


def _slopes(
    program: Transcription, blocks: Block, windows: Array, curves: Array, known: Known
) -> tuple[Array, Array, Any]:
    """The values at the samples, and their slopes by each sample's own jet."""
    values, push, extra = jax.linearize(
        lambda x: program.read(blocks, windows, x, known), curves, has_aux=True
    )
    count, inputs = values.shape[-1], math.prod(curves.shape[2:])
    if count < inputs:
        pull = jax.linear_transpose(push, curves)
        each = jax.vmap(lambda unit: pull(jnp.broadcast_to(unit, values.shape))[0], out_axes=2)
        slopes = each(jnp.eye(count))
    else:
        each = jax.vmap(lambda unit: push(jnp.broadcast_to(unit, curves.shape)), out_axes=3)
        slopes = each(jnp.eye(inputs).reshape(inputs, *curves.shape[2:]))
    # At a kink, as of a norm at zero, a slope of zero serves.
    slopes = jnp.where(jnp.isfinite(slopes), slopes, 0.0)
    return values, slopes.reshape(*values.shape, *curves.shape[2:]), extra


def _convex_parts(program: Transcription, curves: Array, context: Context, weights: Array) -> Array:
    """Square roots of the convex part of the users' functions' curvature, by each sample's jet.

    `weights` are those of the sampled values in the Lagrangian.
    """
    terms, shape = program.terms, curves.shape
    if not any(isinstance(term, Function) for term in terms):
        return jnp.zeros((*shape[:2], 0, *shape[2:]))
    curves, weights = ungrouped((curves, weights))
    functions = [term for term in terms if isinstance(term, Function)]

    def arguments(curves: Array) -> list[Any]:
        instants = program.problem.instants(curves, context)
        return [term.arguments(instants) for term in functions]

    given, push = jax.linearize(arguments, curves)
    rows = 1 + max(term.order for term in functions)

    def whole(change: Array) -> Array:
        jets = change.reshape(len(change), rows, -1)
        return jnp.pad(jets, [(0, 0), (0, shape[2] - rows), (0, 0)])

    def weighted(change: Array) -> Array:
        moved = jax.tree.map(jnp.add, given, push(whole(change)))
        values = [term.of(own, context.leg) for term, own in zip(functions, moved, strict=True)]
        return jnp.sum(weights * jnp.hstack(values))

    unit = jnp.zeros(rows * shape[3])
    hessians = jax.jacfwd(lambda x: jax.grad(weighted)(jnp.tile(x, (len(curves), 1))))(unit)
    sizes, directions = jnp.linalg.eigh(jnp.where(jnp.isfinite(hessians), hessians, 0.0))
    roots = (directions * jnp.sqrt(jnp.maximum(sizes, 0.0))[:, None]).mT
    return whole(roots.reshape(-1, len(unit))).reshape(*shape[:2], len(unit), *shape[2:])


def _heats(
    program: Transcription, block: Block, window: Array, values: Array, slopes: Array
) -> tuple[Float[Array, "window heats"], Float[Array, "window heats samples"]]:
    """From the efforts' `slopes`: those of the heats' rows, and square roots of their curvature."""
    efforts = program.parts(values.T)[2]
    weights = program.heating(block, window) * program.gains.heats[:, None] ** 2
    own = jax.jacfwd(program.heat_rows, 1)(block, window, efforts).T
    return own + jnp.sum(slopes * (weights * efforts), axis=2), slopes * jnp.sqrt(weights)


def linearise(
    program: Transcription,
    blocks: Block,
    point: Any,
    known: Known,
    fresh: Array,
    early: Array,
    scale: Array,
) -> tuple[Model, Known, Bool[Array, ""]]:
    """The models of some blocks, what is now known of them, and whether any sample failed.

    While it is `early`, the speeds at which friction is in doubt follow the motion.
    """
    windows, _, multipliers, _ = point
    curves, forms = jax.vmap(program.samples)(blocks, windows)
    creep = CREEP / program.spans * jax.vmap(program.problem.creep)(curves)
    known = known._replace(creep=jnp.where(early, creep, known.creep))
    values, slopes, (known, failed) = _slopes(program, blocks, windows, curves, known)
    quantities = program.problem.quantities
    own = quantities.named("value")[program.sampled[: len(program.gains.scalars[0])]]

    def seconds(block: Block, window: Array) -> Array:
        return program.basis(block).weights * jnp.exp(program.log_duration(window)) / scale

    def weights(block: Block, window: Array, multipliers: Array) -> Array:
        limits = (shaped(program, multipliers).scalars[0] * program.gains.scalars[0])[own]
        return jnp.vstack([limits, *[seconds(block, window)] * len(quantities.costs)]).T

    lagrangian = jax.vmap(weights)(blocks, windows, multipliers)
    roots = _convex_parts(program, curves, program.context(blocks, known), lagrangian)

    def one(block: Block, point: Any, forms: Forms, values: Array, *by_jet: Array) -> Model:
        window, _, multipliers, copies = point
        chained, curved = (_chained(program, forms, x) for x in by_jet)
        if (strided := quantities.named(CLEARANCE)[program.sampled]).any():
            # A clearance reads the velocity times the interval, which grows with the duration.
            velocities = forms.values.reshape(program.problem.size, -1, len(values))[:, 1].T
            columns = np.flatnonzero(strided)
            growth = jnp.sum(by_jet[0][:, columns, 1] * velocities[:, None], axis=2)
            chained = chained.at[program.duration_index, columns].add(growth.T)
        hull, gains = program.hull(block, window), program.row_gains(block)
        scalars, vectors, efforts, _, smooth = program.parts(chained)
        vectors *= gains.norms[:, None]
        own = program.parts(values.T)[1] * gains.norms[:, None]
        copies = jnp.where(fresh, own, copies)
        copies /= jnp.sqrt(jnp.maximum(jnp.sum(copies**2, axis=1, keepdims=True), 1.0))
        norms, leads = total(vectors[:, :, n] * copies[:, n] for n in range(3)), own - copies
        shortfalls = flat(blank(gains)._replace(norms=jnp.sum(leads**2, axis=1) / 2))
        logs = jnp.array([0.0, -block.per_second * jnp.exp(program.log_duration(window))])
        sums = np.outer([-1.0, 1.0], np.eye(1 + len(program.heated))[0]).ravel()
        clock = program.pack(logs, jnp.asarray(sums), jnp.zeros(len(window) - 2 - len(sums)))
        reach = (
            program.pack(0 * logs, jnp.asarray(sums.clip(0)), 0 * window[2 + len(sums) :])[:, None]
            * gains.reach
        )
        heats, warming = _heats(program, block, window, values, efforts)
        warming *= jnp.sqrt(jnp.abs(shaped(program, multipliers).heats))[:, None]
        cost, by_both = jax.value_and_grad(program.cost, (1, 2))(block, window, values)
        by_window, by_value = by_both
        if quantities.costs or quantities.smoothest:
            by_window += _joined(chained) @ by_value.T.ravel()
        regulariser, gradient = jax.value_and_grad(program.regulariser, 1)(block, window)
        smooth *= jnp.sqrt(2 * program.problem.smoothing * seconds(block, window))
        dense = _joined(scalars, norms, heats, reach, clock)
        springs = math.sqrt(2) * jax.jacrev(program.stretches, 1)(block, window).T
        return Model(
            rows=flat(program.rows(block, window, hull.values, values)) - shortfalls,
            shortfalls=shortfalls,
            copies=copies,
            leads=leads,
            jacobian=Jacobian(*hull[1:], dense, _joined(vectors), flat(gains)),
            cost=cost,
            regulariser=regulariser,
            gradient=by_window / scale + gradient,
            squared=_joined(smooth, curved, springs, warming),
        )

    models = jax.vmap(one)(blocks, point, forms, values, slopes, roots)
    return models, known, failed


def times(program: Transcription, jacobian: Jacobian, step: Array) -> Array:
    """The change of a block's rows with a step of its window."""
    logs, sums, rest = program.unpack(step)
    by_times = map(jnp.multiply, (*logs, *sums[:, 0]), jacobian.by_times)
    hull = rest.T @ jacobian.by_coefficient + total(by_times)
    scalars, others = jnp.split(step @ jacobian.dense, [program.gains.scalars[0].size])
    gains = shaped(program, jacobian.gains)
    signed = gains.hull * hull, gains.scalars.reshape(2, -1) * scalars
    return jnp.concatenate([x.ravel() for x in (*signed, others)])


def _by_form(program: Transcription, jacobian: Jacobian, weights: Array, power: int) -> Any:
    """The weights of the rows, added up for the hull's values and for the dense slopes."""
    own, gains = shaped(program, weights), shaped(program, jacobian.gains)
    hull, scalars = (x[0] + x[1] for x in (own[n] * gains[n] ** power for n in (0, 1)))
    return hull, jnp.concatenate([scalars.ravel(), own.norms.ravel(), *own[3:]])


def transposed(program: Transcription, jacobian: Jacobian, weights: Array) -> Array:
    """The gradient of a block's weighted rows."""
    hull, dense = _by_form(program, jacobian, weights, 1)
    logs, rest = jnp.sum(jacobian.by_times * hull, (1, 2)), jacobian.by_coefficient @ hull.T
    return program.by_times(logs, rest.ravel()) + jacobian.dense @ dense


def _symmetric(program: Transcription, logs: Array, cross: Array, each: Array) -> Array:
    """A window's matrix, from its parts for the times, for those with the coefficients
    (times, coefficients, variables), and for each variable's own coefficients."""
    size = len(each)
    rest = each.transpose(1, 0, 2)[..., None] * np.eye(size)[:, None]
    rest, cross = rest.reshape(cross[0].size, -1), cross.reshape(len(cross), -1)
    upper = program.by_times(logs, cross, 1)
    lower = program.by_times(cross.T, rest, 1)
    return program.by_times(upper, lower)


def _plain_parts(
    program: Transcription, block: Block, window: Array, damping: Any, regularised: float, cost: Any
) -> tuple[Array, Array]:
    """For the log durations and for each variable's coefficients: `damping` times the squared
    relative changes of the duration and of the velocity, the regulariser's curvature, and that of
    a `cost` in proportion to the duration."""
    squares, order = program.basis(block).squares, min(2, program.problem.order)
    factors = program.coefficients(block, window)[2]
    own = damping * block.damping * (squares[1] + 1e-2 * squares[order])
    own = (own + 2 * regularised * block.roughness * squares[order]) * factors * factors[:, None]
    logs = 2 * regularised * block.tie * np.array([[1, -1], [-1, 1]])
    logs += (cost + damping * block.share) * np.diag([0, 1])
    holds = jnp.pad(block.hold, [(len(own) - len(block.hold), 0), (0, 0)]).T
    each = own / program.problem.units[:, None, None] ** 2
    return logs, each + 2 * regularised * holds[:, None] * np.eye(len(own))


def damping(program: Transcription, block: Block, window: Array) -> Float[Array, "window window"]:
    logs, each = _plain_parts(program, block, window, 1.0, 0.0, 0.0)
    return _symmetric(program, logs, jnp.zeros((2, *each.shape[1::-1])), each)


def gauss_newton(
    program: Transcription,
    block: Block,
    point: Any,
    model: Model,
    weights: Array,
    damping: Array,
    scale: Array,
) -> tuple[Float[Array, "window window"], Float[Array, " window"]]:
    """A block's Jᵀ W J, plus the convex part of the curvature of its rows and its cost, damped.

    Also the gradient of its cost, with what that curvature adds.
    """
    (window, _, multipliers, _), jacobian = point, model.jacobian
    # The integral of a squared n-th derivative goes as T^(1 - 2n). By log T, its squares alone
    # give 2n² of its curvature (2n - 1)², and the given time's equation adds 2n - 1.
    smoothest: Any = program.problem.quantities.smoothest
    n = smoothest.orders[0] if smoothest else 0
    bend = (1 + program.problem.smoothing * 2 * n * (n - 1)) * jnp.abs(model.cost) / scale
    logs, each = _plain_parts(program, block, window, damping, 1.0, bend)
    hull, dense = _by_form(program, jacobian, weights, 2)
    forms, weighted = jacobian.by_coefficient, hull * jacobian.by_times
    logs = jnp.pad(logs, (0, len(weighted) - 2)) + jnp.sum(
        weighted[:, None] * jacobian.by_times, (2, 3)
    )
    each += (hull[:, None] * forms) @ forms.T
    pulls = jnp.broadcast_to(shaped(program, multipliers).norms[:, None], model.leads.shape).ravel()
    roots = _joined(
        jnp.sqrt(dense) * jacobian.dense, jnp.sqrt(pulls) * jacobian.vectors, model.squared
    )
    # Fused into the product, the scaling would make it several times as slow on a CPU.
    roots = jax.lax.optimization_barrier(roots)
    # The roughness depends on the times too, and in a brief block that outweighs all else.
    *_, factors, by_times = program.coefficients(block, window)
    squares = program.basis(block).squares[min(2, program.problem.order)]
    rough = 2 * block.roughness * (squares @ by_times) / program.problem.units**2
    logs += jnp.sum(rough[:, None] * by_times, (2, 3))
    cross = (weighted @ forms.T).mT + rough * factors[:, None]
    whole = _symmetric(program, logs, cross, each)
    whole += roots @ roots.T
    gradient = model.gradient + jacobian.vectors @ (pulls * model.leads.ravel())
    return jnp.where(block.free & block.free[:, None], whole, 0.0), gradient
