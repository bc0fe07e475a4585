"""A mechanism's geometry from measured places or poses of its frames."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array

from jaxkin.algebra.arrays import real_array
from jaxkin.algebra.rotations import Quaternion, half_turn_sine, is_rigid
from jaxkin.algebra.vectors import Tensor, Vector
from jaxkin.building import analyse, poses
from jaxkin.building.idle import axes_meet
from jaxkin.errors import JaxkinError
from jaxkin.fitting import estimation
from jaxkin.fitting.estimation import EXACT, Rows, Unknowns
from jaxkin.fitting.parameters import OF_GEOMETRY, Parameter, chosen
from jaxkin.fitting.result import Fit
from jaxkin.kinematics.closure.equations import Equations, linearise
from jaxkin.kinematics.forward import forward
from jaxkin.kinematics.frames.geometry import Geometry, cast
from jaxkin.kinematics.inputs import frame_indices
from jaxkin.kinematics.structure import structure_of
from jaxkin.model.mechanism import Mechanism
from jaxkin.model.topology import WORLD
from jaxkin.runtime.binding.samples import Output, Shared, over_samples

_USUAL = ("joint_position", "joint_quaternion", *(own for own in OF_GEOMETRY if "closure" in own))
_BUILDING_ERROR = 0.01
"""The plausible error of a joint or a closure, in radians and in lengths over `length_scale`.

A measured frame's is 1, since a marker may sit anywhere on its body.
"""
_TIGHTER = 1000.0
"""How much more a gap in an overconstrained loop weighs than as large an error at the frame."""
_ENOUGH = 1e-4
"""A step that lowers the cost by less than this share is far within the noise, and is the last."""


def calibrate(
    mechanism: Mechanism,
    positions: ArrayLike,
    measured: ArrayLike,
    frame: str | Sequence[str],
    guess: ArrayLike | None = None,
    *,
    fit: str | Sequence[str] | None = None,
    point: ArrayLike | Sequence[Any] = (0.0, 0.0, 0.0),
) -> Fit:
    """Fit the geometry to measured places or poses of frames. Not inside `jit`.

    What the data does not determine stays as near the model's value as it can. An overconstrained
    loop stays free to move. Samples with NaN are left out.

    Args:
        positions: (samples, active), as the encoders gave them.
        measured: places (samples, 3) or poses (samples, 4, 4), in the world. A sequence of frames
            adds an axis after the first.
        guess: as for `forward`.
        fit: names, as for `parameters`. By default, the placements of all joints and closures and
            of the measured frames. `zero` stands for the encoders' offsets.
        point: where in each frame its places were measured: (3,), or one for each frame.
    """
    estimation.require_numbers(mechanism, (positions, measured, guess, point), "calibrate")
    dtype, names = mechanism.reference.dtype, (frame,) if isinstance(frame, str) else (*frame,)
    for name, index in zip(names, frame_indices(mechanism, names), strict=True):  # type: ignore[arg-type]
        if mechanism.topology.frame_joints[index] == WORLD:
            raise JaxkinError(f"the frame {name!r} is fixed to the base, and shows no geometry")
    with jax.enable_x64(True):
        mechanism = cast(mechanism, float)
        positions = estimation.per_sample(mechanism, positions, "positions")
        targets, points = _targets(measured, frame, point)
        closed = forward(mechanism, positions[:, None], (), guess).coordinates[:, 0]
        kept = estimation.complete_samples(positions=np.asarray(closed), measured=targets)
        data = _Data(np.asarray(closed)[kept], targets[kept], points)
        if estimation.is_at_one_position(mechanism, data.closed):
            raise JaxkinError("all samples are at one position: spread them over the workspace")
        picked = (
            _usual(mechanism, names, targets.ndim == 4)
            if fit is None
            else chosen(mechanism, fit, OF_GEOMETRY)
        )
        found = estimation.estimate(_Calibration(mechanism, picked, names, data))
        fitted = _analysed(found.mechanism)
    return dataclasses.replace(found, mechanism=cast(fitted, dtype))


def _usual(mechanism: Mechanism, frames: Sequence[str], oriented: bool) -> dict[str, Parameter]:
    own = ["frame_position", *["frame_quaternion"] * oriented]
    picked = chosen(mechanism, [*_USUAL, *(f"{name}.{field}" for name in frames for field in own)])
    # A rod's spin is idle only as long as the hinges of its balls meet.
    kept = _within_balls(mechanism) if mechanism.idle else set()
    return {
        name: own
        for name, own in picked.items()
        if not (own.field.startswith("joint") and own.rows[0] in kept)
    }


def _within_balls(mechanism: Mechanism) -> set[int]:
    """The second and the third of any three hinges in a loop's branch that meet in a point."""
    topology, placed = mechanism.topology, poses(mechanism, mechanism.reference).joints
    axes = np.einsum("jab,jb->ja", placed[:, :3, :3], mechanism.joint_axis)
    axes /= np.linalg.norm(axes, axis=1, keepdims=True)
    lines, found = np.c_[axes, np.cross(placed[:, :3, 3], axes)], set()
    for branch in (branch for own in topology.closures for branch in topology.branches(own)):
        for three in map(list, zip(branch, branch[1:], branch[2:], strict=False)):
            hinges = all(topology.joints[joint].kind == "revolute" for joint in three)
            if hinges and axes_meet(lines[three], float(mechanism.length_scale)):
                found.update(three[1:])
    return found


def _analysed(fitted: Mechanism) -> Mechanism:
    """The reference has to be closed anew, and the frames may have gained freedoms."""
    motion = forward(fitted, fitted.reference[None, np.array(fitted.topology.active)], ())
    start = motion.coordinates[0] if motion.ok else fitted.reference
    try:
        return analyse(dataclasses.replace(fitted, reference=start), active=fitted.active)
    except JaxkinError as error:
        raise JaxkinError(
            "the fitted geometry does not have the model's freedoms. Leave the joints that make "
            f"it special out of `fit`. As it is, {error}"
        ) from None


def _targets(measured: Any, frame: Any, point: Any) -> tuple[np.ndarray, np.ndarray]:
    """Both with an axis of frames."""
    lead = () if isinstance(frame, str) else (len(frame),)
    layout = "(samples, {0}3) for places, or (samples, {0}4, 4) for poses".format(
        "".join(f"{n}, " for n in lead)
    )
    targets = np.asarray(real_array(measured, "measured", layout, (), float))
    if targets.shape[1:] not in ((*lead, 3), (*lead, 4, 4)) or lead == (0,):
        raise JaxkinError(f"measured must have the shape {layout}, not {targets.shape}")
    targets = targets if lead else targets[:, None]
    points = np.asarray(real_array(point, "point", "(3,), or (frames, 3)", (3,), float))
    if points.shape not in ((3,), (*lead, 3)) or not np.isfinite(points).all():
        raise JaxkinError("point must be three finite numbers, or three for each frame")
    if targets.ndim == 4:
        if points.any():
            raise JaxkinError("a pose is that of the frame itself: `point` is for places")
        rigid = is_rigid([list(row) for row in np.moveaxis(targets, (2, 3), (0, 1))])
        if (bad := ~np.asarray(rigid) & np.isfinite(targets).all((2, 3))).any():
            raise JaxkinError(
                f"measured sample {bad.any(1).argmax()} is not a rotation and a shift"
            )
    return targets, points


class _Data(NamedTuple):
    """`closed` has the given model's coordinates at each sample."""

    closed: Any
    targets: Any
    points: Any


def _size(mechanism: Mechanism, own: Parameter) -> np.ndarray:
    """The plausible change of each of a parameter's numbers. A quaternion has three angles."""
    size, shape = 1.0 if own.field.startswith("frame") else _BUILDING_ERROR, own.of(mechanism).shape
    if own.field.endswith("quaternion"):
        return np.full((*shape[:-1], 3), size)
    units = estimation.units_of(mechanism)
    return np.full(
        shape, size * (units[own.rows[0]] if own.field == "zero" else mechanism.length_scale)
    )


_Layout = tuple[tuple[str, tuple[int, ...]], ...]
"""For each field that is fitted, its rows."""


def _changed(layout: _Layout, mechanism: Mechanism, changes: Array) -> Mechanism:
    leaves = {}
    for field, rows in layout:
        leaf, turns = getattr(mechanism, field), field.endswith("quaternion")
        old = leaf[np.array(rows)]
        shape = (*old.shape[:-1], 3) if turns else old.shape
        change, changes = jnp.split(changes, [np.prod(shape)])
        if turns:
            given = Quaternion(old[..., 0], Vector.from_array(old[..., 1:]))
            turned = given * Quaternion(1.0, Vector.from_array(change.reshape(shape) / 2)).unit()
            new = jnp.stack([turned.w, *turned.v], -1)
        else:
            new = old + change.reshape(shape)
        leaves[field] = leaf.at[np.array(rows)].set(new)
    return dataclasses.replace(mechanism, **leaves)


def _gaps_of_one(dtype: np.dtype, values: Any, mechanism: Any) -> Output:
    equations = Equations.of(structure_of(mechanism.topology), Geometry(mechanism), dtype)
    rows = linearise(equations, values).rows
    return Output(rows, (len(rows),))


@functools.partial(jax.jit, static_argnums=(0, 1))
def _errors(
    layout: _Layout, frames: tuple[str, ...], model: Mechanism, data: _Data, changes: Array
) -> tuple[Array, Array]:
    """(samples, channels, 3); and the rows that stay open, where a loop has some to spare."""
    mechanism, active = _changed(layout, model, changes), np.array(model.topology.active)
    motion = forward(mechanism, data.closed[:, None, active], frames, data.closed)
    places = motion.point(data.points)[:, :, 0]
    if data.targets.ndim == 3:
        errors = places - data.targets
    else:
        turn = Tensor.from_array(motion.pose[..., :3, :3] @ data.targets[..., :3, :3].mT)
        errors = jnp.concatenate(
            [places - data.targets[..., :3, 3], half_turn_sine(turn).as_array()], 1
        )
    values = motion.coordinates[:, 0]
    if not structure_of(model.topology).has_spare_rows:
        return errors, values[:, :0]
    return errors, over_samples(
        _gaps_of_one, values.dtype, values.shape[:1], values, Shared(mechanism)
    )


_slopes = jax.jit(jax.jacfwd(_errors, argnums=4), static_argnums=(0, 1))


class _Calibration:
    """The `Problem`."""

    def __init__(
        self, model: Mechanism, picked: dict[str, Parameter], frames: tuple[str, ...], data: _Data
    ) -> None:
        self.picked = dict(
            sorted(picked.items(), key=lambda pair: OF_GEOMETRY.index(pair[1].field))
        )
        rows: dict[str, tuple[int, ...]] = {}
        for field, own in self.picked.values():
            rows[field] = rows.get(field, ()) + own
        self.layout, self.model, self.given = (*rows.items(),), model, (frames, model, data)
        self.latest: tuple[Unknowns, Any] | None = None
        sizes = [_size(model, own) for own in self.picked.values()]
        self.shapes, self.sizes = [own.shape for own in sizes], np.concatenate(sizes, axis=None)
        self.unknowns, self.samples = len(self.sizes), len(data.closed)
        kinds = [("position", "m"), ("orientation", "rad")][: data.targets.ndim - 2]
        self.channels = [(f"{name} {kind}", unit) for kind, unit in kinds for name in frames]
        self.least_noise = EXACT * np.repeat(
            [float(model.length_scale), 1.0][: len(kinds)], len(frames)
        )

    def errors(self, x: Unknowns) -> np.ndarray:
        return np.asarray(_errors(self.layout, *self.given, x * self.sizes)[0])

    def _rows(self, parts: tuple[Array, Array], used: Rows) -> tuple[np.ndarray, np.ndarray]:
        errors, gaps = (np.asarray(own)[used] for own in parts)
        by_channel = errors.swapaxes(0, 1).reshape(len(self.channels), -1, *errors.shape[3:])
        return by_channel, np.concatenate(gaps)

    def _jacobians(self, x: Unknowns, used: Rows) -> tuple[np.ndarray, np.ndarray]:
        if self.latest is None or not np.array_equal(self.latest[0], x):
            self.latest = x, _slopes(self.layout, *self.given, x * self.sizes)
        errors, gaps = self._rows(self.latest[1], used)
        return errors * self.sizes, gaps * self.sizes

    def _residuals(self, x: Unknowns, used: Rows) -> tuple[np.ndarray, np.ndarray]:
        return self._rows(_errors(self.layout, *self.given, x * self.sizes), used)

    def linearised(self, x: Unknowns, used: Rows) -> np.ndarray:
        return np.dstack([self._jacobians(x, used)[0], self._residuals(x, used)[0]])

    def _minimum(self, x: Unknowns, used: Rows, weights: Any, pull: Unknowns) -> Unknowns:
        """With `weights` on the channels and then on the gaps, and a spring toward `pull`."""
        from scipy.optimize import least_squares  # It takes a while to import.

        def stacked(parts: tuple[np.ndarray, np.ndarray], prior: np.ndarray) -> np.ndarray:
            return np.concatenate([*map(np.multiply, weights, [*parts[0], parts[1]]), prior])

        # SciPy's first trust region is as large as the start, so it is given the step.
        found = least_squares(
            lambda step: stacked(self._residuals(x + step, used), x + step - pull),
            np.zeros_like(x),
            lambda step: stacked(self._jacobians(x + step, used), np.eye(len(x))),
            ftol=_ENOUGH,
        )
        return x + found.x

    def improved(self, x: Unknowns, used: Rows, noise: np.ndarray) -> Unknowns:
        weights = [*1 / noise, _TIGHTER * float(self.model.length_scale) / noise.min()]
        return self._minimum(x, used, weights, np.zeros_like(x))

    def values(self, x: Unknowns) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        """A quaternion is given by the angles through which it has turned."""
        found, ends = {}, np.cumsum([np.prod(shape, dtype=int) for shape in self.shapes])
        blocks = np.split(np.diag(self.sizes), ends[:-1])
        for (name, own), shape, block in zip(self.picked.items(), self.shapes, blocks, strict=True):
            slopes = block.reshape(*shape, -1)
            old = 0.0 if own.field.endswith("quaternion") else np.asarray(own.of(self.model))
            found[name] = old + slopes @ x, slopes
        return found

    def mechanism(self, x: Unknowns) -> Mechanism:
        """The nearest geometry whose loops close, where the fit has left them a little open."""
        weights = [*np.zeros(len(self.channels)), 1 / EXACT]
        x = self._minimum(x, np.ones(self.samples, bool), weights, x)
        return jax.jit(_changed, static_argnums=0)(self.layout, self.model, x * self.sizes)
