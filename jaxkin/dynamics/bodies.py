"""The inertias of rigid bodies.

A wrench is the dual vector force + ε moment, and a momentum is linear + ε angular. So both change
frames as a twist does.
"""

from collections.abc import Sequence

from jaxkin.algebra.dual import DualTensor, DualVector
from jaxkin.algebra.vectors import Tensor, Vector, pytree
from jaxkin.kinematics.frames.geometry import Geometry
from jaxkin.model.topology import WORLD
from jaxkin.runtime.program.control import repeated
from jaxkin.runtime.program.recording import Scalar

Part = tuple[Scalar, Sequence[Scalar], Sequence[Sequence[Scalar]]]
"""A mass, its centre in a frame, and the rows of its inertia about that centre."""


@pytree
class Inertia:
    """Moments of mass in a joint's frame and about its origin, where those of parts add."""

    mass: Scalar = 0.0
    first_moment: Vector = Vector()
    tensor: Tensor = Tensor(Vector(), Vector(), Vector())

    def trace(self) -> Scalar:
        return self.tensor.x.x + self.tensor.y.y + self.tensor.z.z

    def __matmul__(self, twist: DualVector) -> DualVector:
        """The momentum."""
        return DualVector(
            twist.dual * self.mass + twist.real.cross(self.first_moment),
            self.tensor @ twist.real + self.first_moment.cross(twist.dual),
        )


def joined(whole: Inertia, frame: DualTensor, part: Inertia) -> Inertia:
    """Add a part that is given in `frame`, by the parallel-axis theorem."""
    rotation, place = frame.rotation, frame.position
    own = rotation @ part.first_moment
    moment = own + place * part.mass
    shift = (place.cross(axis.cross(moment)) + own.cross(axis.cross(place)) for axis in Tensor())
    x, y, _ = rotation @ (part.tensor @ rotation.transposed())
    turned = Tensor(x, y, Vector(z=part.trace() - x.x - y.y))  # A turn keeps the trace.
    tensor = whole.tensor + turned + Tensor(*shift)
    # One number stands for each pair of equal entries, so that it is computed once.
    (xx, xy, xz), (_, yy, yz), (_, _, zz) = tensor
    symmetric = Tensor(Vector(xx, xy, xz), Vector(xy, yy, yz), Vector(xz, yz, zz))
    return Inertia(whole.mass + part.mass, whole.first_moment + moment, symmetric)


@repeated
def _with_part(whole: Inertia, frame: DualTensor, part: Part) -> Inertia:
    mass, center, rows = part
    central = Inertia(mass, tensor=Tensor(*(Vector(*row) for row in rows)))
    return joined(whole, DualTensor(frame.rotation, frame @ Vector(*center)), central)


def inertias_of(geometry: Geometry, payloads: Sequence[tuple[int, Part]] = ()) -> list[Inertia]:
    """Of each joint's body, with payloads on some frames.

    Every frame counts, so that a mass that is zero still has a gradient.
    """
    mechanism, topology = geometry.mechanism, geometry.topology
    inertias = [Inertia()] * len(topology.joints)
    own = enumerate(zip(mechanism.mass, mechanism.center, mechanism.inertia, strict=True))
    for frame, part in [*own, *payloads]:
        if (joint := topology.frame_joints[frame]) != WORLD:
            inertias[joint] = _with_part(inertias[joint], geometry.frame(frame), part)
    return inertias
