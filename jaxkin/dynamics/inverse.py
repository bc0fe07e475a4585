"""Inverse dynamics: the efforts that a motion needs, and the forces in its joints and loops."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Int

from jaxkin.algebra.dual import DualVector
from jaxkin.dynamics.inputs import Loaded, Payload, Sample, loaded, warn_if_foreign
from jaxkin.dynamics.loops import Loops
from jaxkin.dynamics.tree import Loads, Setting, Tree
from jaxkin.errors import JaxkinError, index_of
from jaxkin.kinematics.closure.matrix import row_names
from jaxkin.kinematics.frames.geometry import Geometry
from jaxkin.kinematics.motion import Motion, coordinates_of
from jaxkin.kinematics.rounding.precision import precision_of
from jaxkin.kinematics.status import Status, Tolerances, raise_if_failed, summary_of
from jaxkin.model.mechanism import Mechanism
from jaxkin.model.topology import WORLD
from jaxkin.runtime.binding.samples import Output
from jaxkin.runtime.program.control import choose, nan_unless, repeated
from jaxkin.runtime.program.recording import Scalar


class Forces(eqx.Module):
    """What a motion of order N needs, in N - 1 rows: each value, then its time derivatives.

    A sample that is not `ok` is NaN; an `IMPRECISE` one only from some row on.

    Attributes:
        effort: the torque or force of each of `Mechanism.active`.
        base: (moment, force) that the moving bodies exert on the base, their weight included. It
            is in world axes, and the moment is about the world's origin.
        closure: the force or moment in each of the `rows` of `jaxkin.closure`. It acts on the
            closure's first attachment, in world axes; a distance closure's pushes its ends apart.
        status: a `Status` for each sample.
    """

    effort: Float[Array, "*batch order-1 active"]
    base: Float[Array, "*batch order-1 6"]
    closure: Float[Array, "*batch order-1 rows"]
    status: Int[Array, "*batch"]
    rows: tuple[str, ...] = eqx.field(static=True)
    _joints: tuple[str, ...] = eqx.field(static=True, default=())
    _reactions: Float[Array, "*batch joints order-1 6"] | None = None

    def __repr__(self) -> str:
        shape: tuple[int, ...] = getattr(self.effort, "shape", ())
        if len(shape) < 2:
            return "Forces(...)"  # JAX also builds pytrees of other things.
        return (
            f"Forces of {shape[-1]} active coordinates and {len(self.rows)} closure rows, with "
            f"{shape[-2] - 1} derivative(s)\n  {summary_of(self.status)}"
        )

    @property
    def ok(self) -> Bool[Array, "*batch"]:
        return self.status == Status.OK.value

    def reaction(self, joint: str) -> Float[Array, "*batch order-1 6"]:
        """(moment, force) that a joint exerts on its child, and the rates of those six numbers.

        They are in the joint's frame, which moves with the child, and about its origin. The part
        along the joint's own freedom is what its drive, spring and friction add up to.
        """
        if self._reactions is None:
            raise JaxkinError("reactions are found on request: pass reactions=True")
        if joint not in self._joints and {joint, f"{joint}.x"} & set(self.rows):
            raise JaxkinError(f"{joint!r} closes a loop: its force is in the `rows` of `closure`")
        # The parts of a universal or a planar joint share an origin, and the last has the child.
        names = self._joints
        last = [f"{joint}.{part}" for part in ("second", "angle") if joint not in names]
        name = next((own for own in last if own in names), joint)
        return self._reactions[..., index_of(name, names, "joint"), :, :]

    def raise_if_failed(self) -> None:
        """Raise a `JaxkinError` that names the first failed sample and why. Not inside `jit`."""
        raise_if_failed(self.status)


def inverse_dynamics(
    mechanism: Mechanism,
    motion: Motion,
    *,
    gravity: ArrayLike | Sequence[float] | None = None,
    payload: Payload | Sequence[Payload] = (),
    wrenches: Mapping[str, ArrayLike] | None = None,
    damping: bool = False,
    friction: bool = False,
    springs: bool = False,
    reactions: bool = False,
) -> Forces:
    """The efforts that a motion needs, with their time derivatives.

    Args:
        motion: of order N ≥ 2, from `forward`, `track` or `inverse`, for any frames or none.
        gravity: (3,), in the place of `mechanism.gravity`.
        wrenches: by frame, what the surroundings exert on it: (moment about the frame's origin,
            force) in world axes. Each is a jet (..., N - 1, 6), or (6,) if it is constant.
        damping, friction, springs: whether to count the model's own, at every joint.
        reactions: whether to find the force in every joint too, for `Forces.reaction`.
    """
    jet = coordinates_of(mechanism, motion)
    if (rows := jet.shape[-2] - 2) < 1:
        raise JaxkinError(
            f"efforts need a motion of order 2 or more, and this has order {rows + 1}"
        )
    losses = damping, friction, springs
    setting, model = loaded(mechanism, jet.dtype, payload, rows, wrenches, gravity, losses)
    forces = forces_of((setting, bool(reactions)), model, jet, motion.status)
    warn_if_foreign(mechanism, motion.status, forces.status)
    return forces


@functools.partial(jax.jit, static_argnums=0)
def forces_of(static: tuple[Setting, bool], model: Loaded, jet: Array, status: Array) -> Forces:
    """`inverse_dynamics` for checked arguments. `static` says also whether to find reactions."""
    fields = model.along(forces_of_one, static, jet, status)
    topology = model.mechanism.topology
    return Forces(
        **fields, rows=row_names(topology), _joints=tuple(own.name for own in topology.joints)
    )


@repeated
def _as_row(axes: Any, wrench: DualVector) -> list[Scalar]:
    return [*axes @ wrench.dual, *axes @ wrench.real]


def forces_of_one(
    static: tuple[Setting, bool], jet: Any, status: Scalar, mechanism: Any, loads: Loads
) -> dict[str, Output]:
    """The fields of `Forces`, from the jet of all coordinates and the `Status` of their motion."""
    (setting, reactions), geometry = static, Geometry(mechanism)
    jet, loads, known, status = Sample.of(geometry, setting.dtype, jet, status, loads)
    tree = Tree(geometry, jet[0], len(jet) - 1, setting, loads)
    loops, good, efforts = Loops(tree), known[2:], []
    for order in range(1, len(jet)):
        tree.move(jet[order], order)
        if order > 1:
            efforts.append(list(map(loops.efforts().get, mechanism.topology.active)))
    if loops.structure.unknown:
        # An effort divides by Hₚ as a velocity does. A motion from `inverse` was not tested so.
        regular = loops.block.condition(1) < Tolerances.of(setting.dtype).condition
        enough = precision_of(loops.block, jet[:-1]).enough[1:]
        good = [own & regular & digits for own, digits in zip(good, enough, strict=True)]
        lost = choose(regular, choose(good[-1], status, Status.IMPRECISE), Status.SINGULAR)
        status = choose(known[0] & known[1], lost, status)

    def output(rows: list[Any]) -> list[Any]:
        return list(map(nan_unless, good, rows))

    base = [[*-wrench.dual, *-wrench.real] for wrench in tree.passed[WORLD]]
    jets = {"effort": efforts, "base": base, "closure": loops.forces}
    fields = {name: Output(output(own), (len(good), len(own[0]))) for name, own in jets.items()}
    if reactions:
        passed = [
            output([_as_row(geometry.own_axes(joint), row) for row in tree.passed[joint]])
            for joint in range(len(tree.bodies))
        ]
        fields["_reactions"] = Output(passed, (len(passed), len(good), 6))
    return fields | {"status": Output(status, (), np.int32)}
