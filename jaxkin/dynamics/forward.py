"""Forward dynamics: the motion that efforts give, at any order.

Derivative n of the efforts is linear in derivative n + 2 of the active coordinates, with the same
mass matrix for every n. So one factorisation gives each order from those below it:

    M q⁽ⁿ⁺²⁾ = τ⁽ⁿ⁾ - (what inverse dynamics gives for q⁽ⁿ⁺²⁾ = 0)
"""

import functools
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array

from jaxkin.algebra.arrays import real_array
from jaxkin.algebra.cholesky import cholesky, solve_by
from jaxkin.algebra.norms import all_finite, dot, sparse_dot
from jaxkin.dynamics.inputs import Loaded, Payload, finite_loads, loaded
from jaxkin.dynamics.loops import Loops
from jaxkin.dynamics.mass import mass_matrix_of
from jaxkin.dynamics.tree import Loads, Setting, Tree
from jaxkin.errors import JaxkinError
from jaxkin.kinematics import inputs
from jaxkin.kinematics.batches import batch_and_starts
from jaxkin.kinematics.closure import relations
from jaxkin.kinematics.frames.geometry import Geometry
from jaxkin.kinematics.frames.links import Values
from jaxkin.kinematics.motion import Motion
from jaxkin.kinematics.position.starts import Starts
from jaxkin.kinematics.sample import Given, Question, motion_of_one
from jaxkin.kinematics.status import Status, Tolerances
from jaxkin.kinematics.structure import structure_of
from jaxkin.model.mechanism import Mechanism
from jaxkin.model.topology import MAX_ORDER
from jaxkin.runtime.binding.samples import over_samples
from jaxkin.runtime.program.control import choose
from jaxkin.runtime.program.recording import Scalar
from jaxkin.runtime.program.scalars import harmless


def forward_dynamics(
    mechanism: Mechanism,
    state: ArrayLike,
    effort: ArrayLike,
    frame: str | Sequence[str] = (),
    guess: ArrayLike | None = None,
    *,
    gravity: ArrayLike | Sequence[float] | None = None,
    payload: Payload | Sequence[Payload] = (),
    wrenches: Mapping[str, ArrayLike] | None = None,
    damping: bool = False,
    friction: bool = False,
    springs: bool = False,
) -> Motion:
    """The motion of order M + 1 that M rows of efforts give. It undoes `inverse_dynamics`.

    Where the mass matrix is singular, the status is `SINGULAR`.

    Args:
        state: (..., 2, active), the active coordinates and their rates.
        effort: (..., M, active), their torques or forces, and then the derivatives of those.
        frame, guess: as for `forward`. The other options are those of `inverse_dynamics`.
    """
    inputs.check_mechanism(mechanism)
    count = len(mechanism.active)
    state = real_array(state, "state", f"(..., 2, {count}): positions, then rates", (2, count))
    layout = f"(..., rows, {count}), a jet: for the efforts alone, use `effort[..., None, :]`"
    effort = real_array(effort, "effort", layout, (None, count), state.dtype)
    if not 0 < (rows := effort.shape[-2]) < MAX_ORDER:
        raise JaxkinError(
            f"effort has {rows} rows, not 1 to {MAX_ORDER - 1}. Its shape is {layout}"
        )
    frames = inputs.frame_indices(mechanism, frame)
    start = inputs.guess_array(mechanism, guess, state.dtype)
    losses = damping, friction, springs
    setting, model = loaded(mechanism, state.dtype, payload, rows, wrenches, gravity, losses)
    return _forward_dynamics((setting, frames), model, state, effort, start)


@functools.partial(jax.jit, static_argnums=0)
def _forward_dynamics(
    static: tuple[Setting, inputs.Frames], model: Loaded, state: Array, effort: Array, guess: Any
) -> Motion:
    shapes = {"state": state.shape[:-2], "effort": effort.shape[:-2]} | model.shapes()
    batch, starts = batch_and_starts(model.mechanism, guess, state.dtype, shapes)
    given = (jnp.broadcast_to(own, batch + own.shape[-2:]) for own in (state, effort))
    return over_samples(
        driven_one, static, batch, *given, starts, *model.for_batch(batch, state.dtype)
    )


class _EquationsOfMotion:
    """The `Law` by which the kinematics get the active coordinates' derivatives from the second."""

    def __init__(self, geometry: Geometry, setting: Setting, effort: Any, loads: Loads) -> None:
        self.geometry, self.setting = geometry, setting
        finite, self.loads = finite_loads(geometry, loads)
        self.finite = finite & all_finite(jax.tree.leaves(effort))
        self.effort = harmless(self.finite, effort)

    def _start(self, position: Values, velocity: Values) -> None:
        self.tree = Tree(self.geometry, position, len(self.effort) + 1, self.setting, self.loads)
        self.loops = Loops(self.tree)
        self.rates = self.loops.block.unit_rates()
        rounding = Tolerances.of(self.setting.dtype).rounding
        self.mass = cholesky(*mass_matrix_of(self.tree, self.rates), rounding)
        self.tree.move(velocity, 1)

    def complete(self, jet: Sequence[Values]) -> Values:
        jet, order = list(map(list, jet)), len(jet) - 1
        relations.follow(self.geometry, structure_of(self.geometry.topology).followers, jet)
        if order == 1:
            self._start(*jet)
            return jet[-1]
        self.tree.move(jet[-1], order)
        bias = self.loops.unbalanced()
        given = zip(self.effort[order - 2], self.rates, strict=True)
        active = solve_by(self.mass, [own - sparse_dot(rates, bias) for own, rates in given])
        row = [
            own + dot((rates.get(coordinate, 0.0) for rates in self.rates), active)
            for coordinate, own in enumerate(jet[-1])
        ]
        # The next order needs the true wrenches of this one.
        self.tree.move(row, order)
        self.loops.efforts()
        return row

    def verdict(self) -> Scalar:
        in_range = choose(all_finite(self.tree.jet[-1]), Status.OK, Status.NOT_FINITE)
        solved = choose(self.mass.regular, in_range, Status.SINGULAR)
        return choose(self.finite, solved, Status.NOT_FINITE)


def driven_one(
    static: tuple[Setting, inputs.Frames],
    state: Any,
    effort: Any,
    starts: Starts,
    mechanism: Any,
    loads: Loads,
) -> Motion:
    """`forward_dynamics` for one sample."""
    setting, frames = static
    question = Question(structure_of(mechanism.topology), frames, setting.dtype)
    given = Given([*state, *([0.0] * len(row) for row in effort)])
    law = _EquationsOfMotion(Geometry(mechanism), setting, effort, loads)
    return motion_of_one(question, given, mechanism, starts, None, None, law)[0]
