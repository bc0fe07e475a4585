"""The derivatives of an optimum by the problem's numbers p, from its optimality conditions.

Near the optimum, with its multipliers y and the stiffness w = y / s of each row, the variables z
minimise

    φ(z, p) = f + Σ y c + ½ Σ w (c - c*)².

So ∇²φ dz = -(∂∇φ/∂p) dp, with the true curvature of the cost and the rows. Where the objective is
the duration, its own derivative is that of the Lagrangian, which needs no curvature.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxkin.planning.control import repeat
from jaxkin.planning.optimise import linearised
from jaxkin.planning.optimise.blocks import Block
from jaxkin.planning.optimise.newton import row_weights
from jaxkin.planning.optimise.solver import Solution
from jaxkin.planning.optimise.transcription import Transcription
from jaxkin.planning.padding import in_groups, row, ungrouped

# Where the curvature is not positive, as at a point that is not quite a minimum, the solver's
# damping is added: from the first of these on, until it is.
DAMPINGS = 1e-9 * 10.0 ** np.arange(12)


def _terms(program: Transcription, blocks: Block, windows: Array, solution: Solution) -> Any:
    """The Lagrangian of some blocks, and φ."""
    parts, costs, regularisers = program.evaluate(blocks, windows, solution.known)
    rows = jax.vmap(linearised.flat)(parts)
    gains = jax.vmap(lambda block: linearised.flat(program.row_gains(block)))(blocks)
    weights = jax.lax.stop_gradient(row_weights(gains, solution.point))
    forces = jnp.sum(solution.point.multipliers * rows, 1)
    lagrangian = costs / solution.scale + regularisers + forces
    springs = jnp.sum(weights * (rows - jax.lax.stop_gradient(rows)) ** 2, 1) / 2
    return lagrangian, lagrangian + springs


def _in_use(solution: Solution, count: Array) -> tuple[Solution, Array]:
    """The solution by blocks, with the last one in use repeated; and which are in use."""
    own = ungrouped((solution.point, solution.known))
    index = jnp.arange(len(own[0].windows))
    point, known = jax.tree.map(lambda x: x[jnp.minimum(index, count - 1)], own)
    return solution._replace(point=point, known=known), index < count


def objective(
    program: Transcription, blocks: Block, count: Array, solution: Solution, drift: Array
) -> Array:
    """A number whose derivatives are those of the least cost."""
    solution, used = _in_use(solution, count)
    return solution.scale * (
        _terms(program, blocks, solution.point.windows + drift, solution)[0] @ used
    )


def variables(
    program: Transcription, blocks: Block, count: Array, solution: Solution, drift: Array
) -> Array:
    """The windows of the optimum, with their derivatives."""
    band, (flat, used) = program.band, _in_use(solution, count)
    windows, stages = flat.point.windows + drift, count // band.blocks
    pulls = jax.grad(lambda x: _terms(program, blocks, x, flat)[1] @ used)(windows) * blocks.free
    program, blocks = jax.lax.stop_gradient((program, in_groups(blocks, band.blocks)))

    def matrices(stage: Array, damping: Array) -> Array:
        own, point, known = row((blocks, solution.point, solution.known), stage)
        here = solution._replace(point=point, known=known)
        gradient = jax.grad(lambda windows: _terms(program, own, windows, here)[1].sum())
        curvature = jax.jacfwd(lambda shift: gradient(point.windows + shift))(0 * point.windows[0])
        curvature += damping * jax.vmap(linearised.damping, (None, 0, 0))(program, own, point[0])
        return jnp.where(own.free[:, None] & own.free[:, :, None], curvature, 0.0)

    def solve(_: Any, right: Array) -> Array:
        def factorised(index: Array) -> Any:
            damping = jnp.asarray(DAMPINGS)[index]
            found = band.factorise(lambda stage: matrices(stage, damping), stages, len(blocks.free))
            return jnp.isnan(found[1]).any() & (index + 1 < len(DAMPINGS)), index + 1, found

        factors = repeat(factorised, jnp.zeros((), int), True)
        return ungrouped(band.solved(factors, stages, in_groups(right, band.blocks)))

    # The matrix is constant, so only solves with it are ever needed.
    change = jax.lax.custom_linear_solve(
        lambda x: x, pulls - jax.lax.stop_gradient(pulls), solve, symmetric=True
    )
    return windows - change[jnp.minimum(jnp.arange(len(used)), count - 1)]
