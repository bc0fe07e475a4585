"""The wrench that each body needs for its motion, as a jet.

Here a wrench is the dual vector force + ε moment, in world axes and about the world's origin. So
the wrenches of a subtree simply add, and a wrench's derivatives are those of its components.
"""

from collections.abc import Sequence

from jaxkin.algebra.dual import DualTensor, DualVector
from jaxkin.algebra.jets import leibniz, point_jet, transported
from jaxkin.algebra.vectors import Tensor, Vector, pytree
from jaxkin.kinematics.frames.serial import Body
from jaxkin.runtime.program.control import repeated
from jaxkin.runtime.program.recording import Scalar


@pytree
class Inertia:
    """Moments of mass in a joint's frame and about its origin, where those of parts add."""

    mass: Scalar = 0.0
    first_moment: Vector = Vector()
    tensor: Tensor = Tensor(Vector(), Vector(), Vector())


@repeated
def with_part(
    whole: Inertia, frame: DualTensor, mass: Scalar, center: Vector, tensor: Tensor
) -> Inertia:
    """Add a part whose `center`, and `tensor` about that centre, are given in `frame`."""
    place, rotation = frame @ center, frame.rotation
    shifted = Tensor(*(place.cross(axis.cross(place)) * mass for axis in Tensor()))
    turned = rotation @ tensor @ rotation.transposed()
    return Inertia(
        whole.mass + mass, whole.first_moment + place * mass, whole.tensor + turned + shifted
    )


def about_origin(
    points: Sequence[Vector], forces: Sequence[Vector], moment: Vector, n: int
) -> DualVector:
    """Derivative n of a force at a moving point, with that derivative of a moment about it."""
    return DualVector(forces[n], moment + leibniz(Vector.cross, points, forces, n))


def _symmetric(tensor: Tensor) -> Tensor:
    """With one number for each pair of equal entries, so that it is computed once."""
    (xx, xy, xz), (_, yy, yz), (_, _, zz) = tensor
    return Tensor(Vector(xx, xy, xz), Vector(xy, yy, yz), Vector(xz, yz, zz))


def _tensor_jet(angular: Sequence[Vector], tensor: Tensor, rows: int) -> list[Tensor]:
    """The jet of a symmetric tensor that turns with a body: I' = ω̃ I + (ω̃ I)ᵀ."""
    jet = [_symmetric(tensor)]
    for n in range(rows - 1):
        half = Tensor(*(leibniz(Vector.cross, angular, own, n) for own in zip(*jet, strict=True)))
        jet.append(_symmetric(half + half.transposed()))
    return jet


@repeated
def needed_wrench(body: Body, inertia: Inertia, gravity: Vector) -> list[DualVector]:
    """Newton's and Euler's equations about the frame's origin p, with h the first moment:

    f = m (p'' - g) + h''        moment = (I ω)' + h × (p'' - g)
    """
    angular, rows, rotation = [row.real for row in body.twist], len(body.twist), body.pose.rotation
    origin = point_jet(body.twist, body.pose.position)
    falling = [origin[2] - gravity, *origin[3:]]
    lever = transported(angular, rotation @ inertia.first_moment, rows + 1)
    forces = [own * inertia.mass + other for own, other in zip(falling, lever[2:], strict=True)]
    tensors = _tensor_jet(angular, rotation @ inertia.tensor @ rotation.transposed(), rows - 1)
    momentum, wrenches = [tensors[0] @ angular[0]], []
    for n in range(rows - 1):
        # (I ω)' = I ω' + ω × I ω
        speeding = leibniz(lambda rate, tensor: tensor @ rate, angular[1:], tensors, n)
        momentum.append(speeding + leibniz(Vector.cross, angular, momentum, n))
        moment = momentum[-1] + leibniz(Vector.cross, lever, falling, n)
        wrenches.append(about_origin(origin, forces, moment, n))
    return wrenches
