"""A first guess of when the waypoints that ride a conveyor are met."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxkin.planning.guess.mesh import Mesh
from jaxkin.planning.padding import running_sum
from jaxkin.planning.problem import Problem


def with_rides(problem: Problem, mesh: Mesh) -> tuple[Mesh, Bool[Array, " blocks"]]:
    """Each ride's seconds shared among its blocks, and which blocks those are."""
    if problem.conveyor is None:
        return mesh, jnp.zeros(len(mesh.seconds), bool)
    belts, legs = problem.conveyor.belts, mesh.legs
    seconds = jnp.nan_to_num(belts.rides)[legs] / jnp.diff(mesh.joins)[legs]
    riding = belts.riding[legs]
    return mesh._replace(seconds=jnp.where(riding, seconds, mesh.seconds)), riding


def waited(problem: Problem, mesh: Mesh) -> Float[Array, " joins"]:
    """The seconds of the dwells before each join."""
    waits = jnp.zeros(len(mesh.seconds) + 1).at[mesh.joins].add(problem.schedule.waits)
    return running_sum(waits)[:-1]


def in_reach(problem: Problem, mesh: Mesh) -> tuple[Mesh, Bool[Array, " blocks"]]:
    """Hastened to meet each waypoint while it is well within reach, and the blocks that wait for
    one which is not there yet."""
    assert problem.conveyor is not None
    mesh, riding = with_rides(problem, mesh)
    riders = problem.conveyor.belts.riders
    opens, closes = problem.conveyor.easy[riders].T
    parts = (running_sum(mesh.seconds * own)[mesh.joins] for own in (~riding, riding))
    moving, fixed = next(parts), next(parts) + waited(problem, mesh)[mesh.joins]
    haste = jnp.where((riders >= 0) & (moving > 0), (closes - fixed) / moving, np.inf).min()
    haste = haste.clip(0.1, 1.0)
    delays = jax.lax.cummax(jnp.maximum(opens - fixed - haste * moving, 0.0) * (riders >= 0))
    waits = jnp.zeros(len(mesh.seconds)).at[mesh.joins[:-1]].add(jnp.diff(delays), mode="drop")
    seconds = mesh.seconds * jnp.where(riding, 1.0, haste) + waits
    return mesh._replace(seconds=seconds), waits > mesh.seconds
