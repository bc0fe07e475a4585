"""Quaternions (w, x, y, z), matrices and rotation vectors, for describing and analysing models."""

import numpy as np

from jaxkin.building.values import Numbers, namespace

IDENTITY = np.array([1.0, 0.0, 0.0, 0.0])
CONJUGATE = np.array([1.0, -1.0, -1.0, -1.0])

# _CROSS[i, j, k] a[k] is the matrix of a x (.), and _PRODUCT[i, j, k] a[j] b[k] is (a b)[i].
_CROSS = np.cross(np.eye(3)[None, :], np.eye(3)[:, None]).transpose(2, 0, 1)
_PRODUCT = np.zeros((4, 4, 4))
_PRODUCT[0] = np.diag(CONJUGATE)
_PRODUCT[1:, 0, 1:] = _PRODUCT[1:, 1:, 0] = np.eye(3)
_PRODUCT[1:, 1:, 1:] = _CROSS.transpose(0, 2, 1)
# R[i, j] = _SANDWICH[i, j, k, l] q[k] q[l], from q v q*.
_SANDWICH = np.einsum("iml,mkj,l->ijkl", _PRODUCT, _PRODUCT, CONJUGATE)[1:, 1:]
_SANDWICH = (_SANDWICH + _SANDWICH.swapaxes(2, 3)) / 2


def product(first: Numbers, second: Numbers) -> Numbers:
    return (first[..., None, :, None] * second[..., None, None, :] * _PRODUCT).sum((-2, -1))


def matrix_from_quaternion(quaternion: Numbers) -> Numbers:
    """Rotation matrices from quaternions of any length, with any batch axes."""
    outer = quaternion[..., None, None, :, None] * quaternion[..., None, None, None, :]
    return (outer * _SANDWICH).sum((-1, -2)) / (quaternion**2).sum(-1)[..., None, None]


def quaternion_from_matrix(matrix: Numbers) -> Numbers:
    """Unit quaternions with w >= 0, accurate at every angle, with any batch axes."""
    xp = namespace(matrix)
    # This is 4 q q^T. Its row with the largest diagonal entry is the safest multiple of q.
    outer = (matrix[..., None, None] * _SANDWICH).sum((-3, -4)) + np.eye(4)
    best = xp.argmax(xp.diagonal(outer, axis1=-2, axis2=-1), axis=-1)
    row = xp.take_along_axis(outer, best[..., None, None], axis=-2)[..., 0, :]
    return row * xp.where(row[..., :1] < 0, -1, 1) / xp.sqrt((row**2).sum(-1, keepdims=True))


def quaternion_from_rpy(rpy: Numbers) -> Numbers:
    """Roll about x, then pitch about y, then yaw about z, all about fixed axes."""
    xp = namespace(rpy)
    roll, pitch, yaw = (
        xp.cos(rpy / 2)[:, None] * IDENTITY + xp.sin(rpy / 2)[:, None] * np.eye(4)[1:]
    )
    return product(yaw, product(pitch, roll))


def skew(vector: np.ndarray) -> np.ndarray:
    """The matrices of `vector x (.)`."""
    return (vector @ _CROSS.reshape(9, 3).T).reshape(*vector.shape, 3)


def exponential(vector: np.ndarray) -> np.ndarray:
    """Rotation matrices from rotation vectors."""
    turns = np.linalg.norm(vector, axis=-1)[..., None, None] / np.pi
    cross = skew(vector)
    return np.eye(3) + np.sinc(turns) * cross + np.sinc(turns / 2) ** 2 / 2 * (cross @ cross)


def logarithm(matrix: np.ndarray) -> np.ndarray:
    """Rotation vectors, no longer than pi, from rotation matrices."""
    quaternion = quaternion_from_matrix(matrix)
    half = np.arctan2(np.linalg.norm(quaternion[..., 1:], axis=-1), quaternion[..., 0])
    return 2 * quaternion[..., 1:] / np.sinc(half / np.pi)[..., None]


def right_jacobian(vector: np.ndarray) -> np.ndarray:
    """The map from a rotation vector's rate to the angular velocity in the moved axes."""
    angle = np.linalg.norm(vector, axis=-1)[..., None, None]
    safe = np.maximum(angle, 1e-4)
    cross = skew(vector)
    second = (safe - np.sin(safe)) / safe**3
    return np.eye(3) - np.sinc(angle / (2 * np.pi)) ** 2 / 2 * cross + second * (cross @ cross)
