"""The centre of mass of the moving bodies, and its time derivatives."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxkin.algebra.jets import point_jet, transported
from jaxkin.algebra.vectors import Vector
from jaxkin.dynamics.bodies import Inertia, inertias_of
from jaxkin.dynamics.inputs import Loaded, Payload, Sample, loaded, warn_if_foreign
from jaxkin.dynamics.tree import Loads, Setting
from jaxkin.kinematics.frames.geometry import Geometry
from jaxkin.kinematics.frames.serial import Body, joint_motions
from jaxkin.kinematics.motion import Motion, coordinates_of
from jaxkin.model.mechanism import Mechanism
from jaxkin.runtime.binding.samples import Output
from jaxkin.runtime.program.control import nan_unless, repeated
from jaxkin.runtime.program.recording import Scalar


def center_of_mass(
    mechanism: Mechanism, motion: Motion, *, payload: Payload | Sequence[Payload] = ()
) -> Float[Array, "*batch order+1 3"]:
    """Its position in the world, then its velocity, and so on. What the motion lacks is NaN.

    Bodies that are fixed to the base do not count.
    """
    jet = coordinates_of(mechanism, motion)
    center, status = _center_of_mass(*loaded(mechanism, jet.dtype, payload), jet, motion.status)
    warn_if_foreign(mechanism, motion.status, status)
    return center


@functools.partial(jax.jit, static_argnums=0)
def _center_of_mass(setting: Setting, model: Loaded, jet: Array, status: Array) -> Any:
    return model.along(_of_one, setting, jet, status)


@repeated
def _add_moment(earlier: list[Vector], body: Body, inertia: Inertia) -> list[Vector]:
    """The jet of m p + R h, for a frame at p that has the first moment h."""
    origin, angular = point_jet(body.twist, body.pose.position), [row.real for row in body.twist]
    lever = transported(angular, body.pose.rotation @ inertia.first_moment, len(origin))
    return [a + p * inertia.mass + h for a, p, h in zip(earlier, origin, lever, strict=True)]


def _of_one(setting: Setting, jet: Any, status: Scalar, mechanism: Any, loads: Loads) -> Any:
    geometry = Geometry(mechanism)
    jet, loads, known, status = Sample.of(geometry, setting.dtype, jet, status, loads)
    inertias = inertias_of(geometry, list(zip(setting.payload_frames, loads.payloads, strict=True)))
    bodies, moment = joint_motions(geometry, jet, range(len(inertias)), {}), [Vector()] * len(jet)
    for joint, inertia in enumerate(inertias):
        moment = _add_moment(moment, bodies[joint], inertia)
    mass = sum(inertia.mass for inertia in inertias)
    center = [nan_unless(good, row / mass) for good, row in zip(known, moment, strict=True)]
    return Output(center, (len(jet), 3)), Output(status, (), np.int32)
