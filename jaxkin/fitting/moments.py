"""The numbers in which efforts are linear: the drives' properties, and the bodies' moments of mass.

A body's moments are P, the integral of (r, 1)(r, 1)ᵀ dm about some pivot. It can exist if P is
positive semidefinite. A drive's property must not be negative.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, Int

from jaxkin.building.placement import Placement
from jaxkin.errors import JaxkinError
from jaxkin.fitting.estimation import EXACT, Unknowns
from jaxkin.fitting.parameters import OF_BODIES, Parameter
from jaxkin.model.mechanism import Mechanism

_UPPER = np.triu_indices(4)
_ENTRIES = np.zeros((4, 4), int)
_ENTRIES[_UPPER] = _ENTRIES[_UPPER[::-1]] = range(10)
_FIELDS = np.array(["inertia", "center", "mass"])[(_UPPER[0] == 3) * 1 + (_UPPER[1] == 3)]
"""Which of a body's fields each of P's ten entries stands for."""
_ORDERS = {"stiffness": 0, "damping": 1, "rotor_inertia": 2}
"""The derivative of its coordinate that each property multiplies. Friction has none."""


def with_slopes(function: Callable[[Any], Any], x: np.ndarray) -> Any:
    """Each array that a function gives, with its Jacobian. A complex step is exact to rounding."""
    step = EXACT**4
    found = function(x + 1j * step * np.eye(len(x)))
    return jax.tree.map(lambda own: (own[0].real, np.moveaxis(own.imag, 0, -1) / step), found)


def _swapped(tensor: Any, share: float) -> Any:
    """With a share of 1, the inertia for the integral of r rᵀ dm; with one of ½, the reverse."""
    return share * tensor.trace(axis1=-2, axis2=-1)[..., None, None] * np.eye(3) - tensor


def _negative_part(matrices: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrices)
    return vectors * np.minimum(values, 0)[..., None, :] @ vectors.swapaxes(-1, -2)


class Moments(eqx.Module):
    """The features are ten entries of P for each body, and then the drives' properties.

    Attributes:
        model, sizes: each feature's value in the model, and its plausible size.
        free: the features that are unknowns.
        carried: the bodies whose centre is fitted, and whose inertia about it is not.
    """

    picked: tuple[tuple[str, Parameter], ...] = eqx.field(static=True)
    frames: tuple[int, ...] = eqx.field(static=True)
    drives: tuple[Parameter, ...] = eqx.field(static=True)
    pivots: Float[np.ndarray, "bodies 3"]
    model: Float[np.ndarray, " features"]
    sizes: Float[np.ndarray, " features"]
    free: Int[np.ndarray, " unknowns"]
    carried: Float[np.ndarray, " bodies"]

    @staticmethod
    def of(
        mechanism: Mechanism, picked: dict[str, Parameter], work: np.ndarray, paces: np.ndarray
    ) -> "Moments":
        """A plausible size is a body's own, or else one that would explain the whole effort.

        Args:
            work: the typical effort of each coordinate, times its unit.
            paces: the typical position, speed and acceleration, without units.
        """
        mechanism, chosen = jax.tree.map(np.asarray, mechanism), picked.values()
        frames = tuple(dict.fromkeys(rows[0] for field, rows in chosen if field in OF_BODIES))
        drives = tuple(own for own in chosen if own.field not in OF_BODIES)
        length, paces = float(mechanism.length_scale), np.where(paces > 0, paces, 1.0)
        heavy = work.mean() / length / (np.linalg.norm(mechanism.gravity) + length * paces[2])
        pivots, model, sizes, free, carried = [], [], [], [], []
        for frame in frames:
            fields = {field for field, rows in chosen if field in OF_BODIES and rows[0] == frame}
            mass, center = mechanism.mass[frame], mechanism.center[frame]
            if mass <= 0 and "mass" not in fields and "center" in fields:
                raise JaxkinError(f"{mechanism.frames[frame]!r} has no mass, so fit that too")
            # About the joint's origin, what the efforts never show is apart from the rest.
            turn = Placement(quaternion=mechanism.frame_quaternion[frame]).rotation
            origin = -mechanism.frame_position[frame] @ turn
            pivots.append(origin if {"center", "inertia"} <= fields else center)
            moments = mass * np.outer(*[np.r_[center - pivots[-1], 1]] * 2)
            moments[:3, :3] += _swapped(mechanism.inertia[frame], 0.5)
            spread = abs(moments[:3, :3].trace() / mass) ** 0.5 if mass else 0.0
            scale = np.r_[[max(spread, length / 10)] * 3, 1]
            model += [*moments[_UPPER]]
            sizes += [*(abs(mass) or heavy) * np.outer(scale, scale)[_UPPER]]
            free += [field in fields for field in _FIELDS]
            carried.append("center" in fields and "inertia" not in fields)
        for own in drives:
            unit = length if mechanism.topology.slides[own.rows[0]] else 1.0
            amount = unit * paces[_ORDERS[own.field]] if own.field in _ORDERS else 1.0
            model.append(own.of(mechanism))
            sizes.append(work[own.rows[0]] / unit / amount)
        return Moments(
            (*picked.items(),),
            frames,
            drives,
            np.reshape(pivots, (-1, 3)),
            np.array(model),
            np.array(sizes),
            np.flatnonzero(free + [True] * len(drives)),
            np.array(carried, float),
        )

    def _split(self, features: Any) -> tuple[Any, Any]:
        """(..., bodies, 4, 4), and (..., drives)."""
        starts = 10 * np.arange(len(self.frames))[:, None, None]
        return features[..., starts + _ENTRIES], features[..., 10 * len(starts) :]

    def _changes(self, x: Any) -> Any:
        changes = np.zeros((*x.shape[:-1], len(self.sizes)), x.dtype)
        changes[..., self.free] = x
        return changes

    def probe(self, mechanism: Mechanism, changes: Array) -> Mechanism:
        """A mechanism whose efforts have the regressor's columns as their slopes, at no change."""
        (moments, drives), frames = self._split(changes * self.sizes), np.array(self.frames, int)
        leaves: dict[str, Any] = {
            "mass": mechanism.mass.at[frames].set(1 + moments[:, 3, 3]),
            "center": mechanism.center.at[frames].set(self.pivots + moments[:, :3, 3]),
            "inertia": mechanism.inertia.at[frames].set(_swapped(moments[:, :3, :3], 1.0)),
        }
        for field in {own.field for own in self.drives}:
            places = [
                [own.field == field and row in own.rows for own in self.drives]
                for row in range(len(mechanism.coordinates))
            ]
            leaves[field] = np.array(places, float) @ drives
        return dataclasses.replace(mechanism, **leaves)

    def _centred(self, moments: Any) -> tuple[Any, Any]:
        """Each centre from its pivot, and the part of the integral of r rᵀ dm that it makes."""
        mass, least = moments[..., 3, 3:], EXACT * self._split(self.sizes)[0][:, 3, 3:]
        center = moments[..., :3, 3] / np.where(mass.real > least, mass, least)
        return center, center[..., None] * moments[..., 3:, :3]

    def features(self, x: Any) -> Any:
        """Their changes from the model, in units of their sizes. `x` may have batch axes."""
        found = self._changes(x)
        shift = self._centred(self._split(self.model + self.sizes * found)[0])[1]
        places = self._split(np.arange(len(self.sizes)))[0][:, :3, :3]
        found[..., places] += self.carried[:, None, None] * shift / self.sizes[places]
        return found

    def _constrained(self, features: Any) -> tuple[Any, Any]:
        """Each P, less what does not bear on whether the fitted fields are physical; and drives."""
        moments, drives = self._split(features)
        free = self._split(self._changes(np.ones(len(self.free))))[0]
        return moments * np.where(free[:, :1, :1], 1, np.diag([0, 0, 0, 1])), drives

    def cuts(self, x: Unknowns) -> Float[np.ndarray, "cuts unknowns+1"]:
        """Rows c with c · (x, 1) ≥ 0 for all that is physical, and not for this x.

        Each says that vᵀ P v ≥ 0 for an eigenvector v, or that a drive's property is not negative.
        """
        terms = np.r_[self._changes(np.eye(len(x))), [self.model / self.sizes]]
        moments, drives = self._constrained(terms)
        vectors = np.linalg.eigh(np.tensordot(np.r_[x, 1], moments, 1))[1]
        along = (vectors * (moments @ vectors)).sum(-2).reshape(len(terms), -1)
        rows = np.c_[along, drives].T
        return rows[(rows @ np.r_[x, 1] < -EXACT) & rows[:, :-1].any(1)]

    def values(self, x: Unknowns) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        """By name, the nearest physical values, and their Jacobians."""
        moments, drives = self._constrained(self.model / self.sizes + self._changes(x))
        excess = np.r_[_negative_part(moments)[:, *_UPPER].ravel(), np.minimum(drives, 0)]

        def fields(x: Any) -> dict[str, Any]:
            moments, drives = self._split(self.model + self.sizes * self._changes(x))
            center, shift = self._centred(moments)
            spread = moments[..., :3, :3] - shift
            spread -= _negative_part(spread[0].real)
            mass, drives = (own - np.minimum(own.real, 0) for own in (moments[..., 3, 3], drives))
            bodies = {"mass": mass, "center": self.pivots + center, "inertia": _swapped(spread, 1)}
            return {
                name: bodies[own.field][:, self.frames.index(own.rows[0])]
                if own.field in bodies
                else drives[:, self.drives.index(own)]
                for name, own in self.picked
            }

        found = with_slopes(fields, x - excess[self.free])
        return {name: found[name] for name, _ in self.picked}
