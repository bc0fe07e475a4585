"""Jets of rotations given by quaternions (w, v) or rotation vectors, smooth through zero."""

import operator
from collections.abc import Sequence
from math import factorial

from jaxkin.algebra.jets import bell_row, faa_di_bruno, leibniz, product_jet
from jaxkin.algebra.norms import largest
from jaxkin.algebra.vectors import Tensor, Vector, X, Y, Z, pytree
from jaxkin.runtime.program.control import choose, repeated
from jaxkin.runtime.program.recording import Scalar, Truth
from jaxkin.runtime.program.scalars import cos, sin, sqrt

RIGID = 5e-3
"""How far R Rᵀ may be from the identity: enough for a rotation rounded to three decimals."""

# Below this square of the half angle the series is used. Its terms then fall under 1e-17.
_SERIES_LIMIT, _SERIES_TERMS = 9.0, 13
# 4 cos²(θ/2), within 0.01 rad of half a turn.
_NEARLY_OPPOSED = 1e-4


def _bessel_ratios(square: Scalar, count: int) -> list[Scalar]:
    """hₖ = jₖ(x)/xᵏ for k = -1 ... count - 1 at x² = `square`: cos x, sin x / x, and so on.

    They are entire in x², with dhₖ/d(x²) = -hₖ₊₁/2. Their recurrence is stable downwards for
    small x, from two series, and upwards for large x.
    """
    by_series = square < _SERIES_LIMIT
    small = choose(by_series, square, 0.0)
    down = []
    for k in (count, count - 1):
        value = 0.0
        for m in reversed(range(_SERIES_TERMS)):
            weight = 2**k * factorial(m + k) / (factorial(m) * factorial(2 * (m + k) + 1))
            value = value * small + (-1) ** m * weight
        down.append(value)
    for k in range(count - 1, -1, -1):
        down.append(down[-1] * (2 * k + 1) - small * down[-2])
    large = choose(by_series, _SERIES_LIMIT, square)
    root = sqrt(large)
    up = [cos(root), sin(root) / root]
    for k in range(count - 1):
        up.append((up[-1] * (2 * k + 1) - up[-2]) / large)
    return choose(by_series, down[:0:-1], up)


@pytree
class Turning:
    """The jet of a rotation vector's unit quaternion, which grows by one derivative at a time.

    With h half the rotation vector, the quaternion is (cos |h|, h sin |h| / |h|).

    Attributes:
        slopes: the derivatives of cos |h| by the square h·h. Those of sin |h| / |h| follow, since
            it is -2 times the first.
        bell: the partial Bell polynomials of the square's jet.
    """

    slopes: list[Scalar]
    half: list[Vector]
    square: list[Scalar]
    bell: list[dict[int, Scalar]]
    sinc: list[Scalar]
    scalar: list[Scalar]
    vector: list[Vector]

    @staticmethod
    def at(rotation_vector: Vector, order: int) -> "Turning":
        """The position alone, with room for `order` derivatives."""
        half = rotation_vector * 0.5
        ratios = _bessel_ratios(half.dot(half), order + 1)
        slopes = [ratio * (-0.5) ** k for k, ratio in enumerate(ratios)]
        return Turning(slopes, [], [], [], [], [], []).extended(rotation_vector)

    def extended(self, derivative: Vector) -> "Turning":
        """With the rotation vector's next derivative."""
        n, half = len(self.half), [*self.half, derivative * 0.5]
        square = [*self.square, leibniz(Vector.dot, half, half, n)]
        row = bell_row(self.bell, square[1:]) if n else {}
        sinc = [*self.sinc, faa_di_bruno(self.slopes[1:], row) * -2]
        scalar = [*self.scalar, faa_di_bruno(self.slopes, row)]
        vector = [*self.vector, leibniz(lambda factor, own: own * factor, sinc, half, n)]
        return Turning(self.slopes, half, square, [*self.bell, row], sinc, scalar, vector)


def quaternion_jet(rotation_vector: Sequence[Vector]) -> tuple[list[Scalar], list[Vector]]:
    """The jets of the unit quaternion's scalar and vector parts."""
    turning = Turning.at(rotation_vector[0], len(rotation_vector) - 1)
    for derivative in rotation_vector[1:]:
        turning = turning.extended(derivative)
    return turning.scalar, turning.vector


def angular_velocity(scalar: Sequence[Scalar], vector: Sequence[Vector], n: int) -> Vector:
    """Derivative `n` of ω = 2 q̇ q*, in the fixed frame's axes, for a unit quaternion's jet."""
    first = leibniz(operator.mul, vector[1:], scalar, n)
    second = leibniz(operator.mul, vector, scalar[1:], n)
    return (first - second + leibniz(Vector.cross, vector, vector[1:], n)) * 2


def angular_velocity_jet(scalar: Sequence[Scalar], vector: Sequence[Vector]) -> list[Vector]:
    return [angular_velocity(scalar, vector, n) for n in range(len(scalar) - 1)]


def rotation_jet(scalar: Sequence[Scalar], vector: Sequence[Vector]) -> list[Tensor]:
    """R = I + 2 w ṽ + 2 ṽ², and its derivatives, for a unit quaternion."""
    x, y, z = zip(*vector, strict=True)
    pairs = ((x, x), (y, y), (z, z), (x, y), (x, z), (y, z), (x, scalar), (y, scalar), (z, scalar))
    products = (product_jet(operator.mul, [row * 2 for row in a], b) for a, b in pairs)
    rows = [
        Tensor(
            Vector(-(yy + zz), xy + zw, xz - yw),
            Vector(xy - zw, -(xx + zz), yz + xw),
            Vector(xz + yw, yz - xw, -(xx + yy)),
        )
        for xx, yy, zz, xy, xz, yz, xw, yw, zw in zip(*products, strict=True)
    ]
    return [rows[0] + Tensor(), *rows[1:]] if rows else []


def rotation_and_rate_axes(rotation_vector: Vector) -> tuple[Tensor, list[Vector]]:
    """R, and ω for a unit rate of each component: the columns of the left Jacobian."""
    still = Turning.at(rotation_vector, 1)
    moving = (still.extended(axis) for axis in (X, Y, Z))
    axes = [angular_velocity(turning.scalar, turning.vector, 0) for turning in moving]
    return rotation_jet(still.scalar, still.vector)[0], axes


def rate_axes_jet(turning: Turning) -> list[list[Vector]]:
    """The jet of each column of the left Jacobian, S w I + S² h̃ + (2 S' w + S²) h hᵀ.

    Here the quaternion is (w, S h), and S' is the derivative of S by h·h. For that,
    `turning` needs room for one more derivative.
    """
    half, sinc = turning.half, turning.sinc
    slope = [faa_di_bruno(turning.slopes[2:], row) * -4 for row in turning.bell]
    plain, across, along = (
        product_jet(operator.mul, *pair)
        for pair in ((sinc, turning.scalar), (sinc, sinc), (slope, turning.scalar))
    )
    across_half = product_jet(operator.mul, across, half)
    along_half = product_jet(operator.mul, list(map(operator.add, along, across)), half)
    columns = []
    for axis in X, Y, Z:
        lengthwise = product_jet(operator.mul, [row.dot(axis) for row in half], along_half)
        rows = zip(plain, across_half, lengthwise, strict=True)
        columns.append([axis * own + turn.cross(axis) + rest for own, turn, rest in rows])
    return columns


@repeated
def is_rigid(matrix: Sequence[Sequence[Scalar]]) -> Truth:
    """Whether the rows of a 3 × 3 or 4 × 4 matrix are those of a rotation or of a pose."""
    x, y, z = (Vector(*row[:3]) for row in matrix[:3])
    gaps = [x.dot(x) - 1, y.dot(y) - 1, z.dot(z) - 1, x.dot(y), y.dot(z), z.dot(x)]
    shift = [entry for row in matrix[3:] for entry in row[:3]]  # That of a transposed pose.
    return (largest(gaps + shift) < RIGID) & (x.cross(y).dot(z) > 0.0)


def half_turn_sine(rotation: Tensor) -> Vector:
    """2 sin(θ/2) times the axis: the rotation vector to second order, and zero only at θ = 0."""
    skew = Vector(
        rotation.y.z - rotation.z.y, rotation.z.x - rotation.x.z, rotation.x.y - rotation.y.x
    )
    square = 1 + rotation.x.x + rotation.y.y + rotation.z.z  # 4 cos²(θ/2)
    # Near half a turn the skew part vanishes, which must not pass for a closed loop.
    opposed = square < _NEARLY_OPPOSED
    return choose(opposed, Vector(2.0, 2.0, 2.0), skew * (1 / sqrt(choose(opposed, 1.0, square))))


@pytree
class Quaternion:
    w: Scalar = 1.0
    v: Vector = Vector()

    def __add__(self, other: "Quaternion") -> "Quaternion":
        return Quaternion(self.w + other.w, self.v + other.v)

    def __mul__(self, other: "Quaternion | Scalar") -> "Quaternion":
        if not isinstance(other, Quaternion):
            return Quaternion(self.w * other, self.v * other)
        vector = self.v * other.w + other.v * self.w + self.v.cross(other.v)
        return Quaternion(self.w * other.w - self.v.dot(other.v), vector)

    def conjugate(self) -> "Quaternion":
        return Quaternion(self.w, -self.v)

    def square(self) -> Scalar:
        return self.w * self.w + self.v.dot(self.v)

    def unit(self) -> "Quaternion":
        return self * (1 / sqrt(self.square()))

    def tensor(self) -> Tensor:
        """The rotation of a unit quaternion."""
        return rotation_jet([self.w], [self.v])[0]


def rotation_vector_of(rotation: Tensor) -> Vector:
    """Of length at most π, and smooth through zero."""
    x, y, z = rotation
    # Each is the quaternion times one of its own entries. The longest loses least to rounding.
    best, *others = (
        Quaternion(1 + x.x + y.y + z.z, Vector(y.z - z.y, z.x - x.z, x.y - y.x)),
        Quaternion(y.z - z.y, Vector(1 + x.x - y.y - z.z, x.y + y.x, z.x + x.z)),
        Quaternion(z.x - x.z, Vector(x.y + y.x, 1 - x.x + y.y - z.z, y.z + z.y)),
        Quaternion(x.y - y.x, Vector(z.x + x.z, y.z + z.y, 1 - x.x - y.y + z.z)),
    )
    for other in others:
        best = choose(best.square() < other.square(), other, best)
    turn = (best * choose(best.w < 0.0, -1.0, 1.0)).unit()
    # Halve the angle until the series of arctan(t) / t is short, for t = tan(θ/16).
    tangent = turn.v / (1 + turn.w)
    for _ in range(2):
        tangent = tangent / (1 + sqrt(1 + tangent.dot(tangent)))
    series = 0.0
    for m in reversed(range(_SERIES_TERMS)):
        series = 1 / (2 * m + 1) - series * tangent.dot(tangent)
    return tangent * (16 * series)


def turn_from_z(axis: Vector) -> Quaternion:
    """A rotation that takes z to the direction of `axis`."""
    x, y, z = axis
    length = sqrt(axis.dot(axis))
    # The shortest turn from z; or from -z, after half a turn about x, where that is nearer.
    near = Quaternion(length + z, Vector(-y, x, 0.0))
    far = Quaternion(-y, Vector(length - z, 0.0, x))
    return choose(z < 0.0, far, near).unit()
