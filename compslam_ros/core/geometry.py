"""Rotations and rigid transforms. `T_a_b` is the 4x4 matrix that takes points from frame b to frame a.

The compiled functions take float64 arrays, and other kernels may call them.
"""

import math
from typing import Any

import numpy as np

from compslam_ros.core.arrays import Array
from compslam_ros.core.jit import inlined, kernel


@kernel
def skew(v: Array) -> Array:
    """The matrix of the cross product: `skew(v) @ w == cross(v, w)`."""
    S = np.zeros((3, 3))
    S[0, 1], S[0, 2], S[1, 2] = -v[2], v[1], -v[0]
    S[1, 0], S[2, 0], S[2, 1] = v[2], -v[1], v[0]
    return S


@kernel
def rotation_from_quaternion_xyzw(q: Array) -> Array:
    """The quaternion need not have unit length."""
    x, y, z, w = q[0], q[1], q[2], q[3]
    s = 2.0 / (x * x + y * y + z * z + w * w)
    R = np.empty((3, 3))
    R[0, 0], R[0, 1], R[0, 2] = 1 - s * (y * y + z * z), s * (x * y - z * w), s * (x * z + y * w)
    R[1, 0], R[1, 1], R[1, 2] = s * (x * y + z * w), 1 - s * (x * x + z * z), s * (y * z - x * w)
    R[2, 0], R[2, 1], R[2, 2] = s * (x * z - y * w), s * (y * z + x * w), 1 - s * (x * x + y * y)
    return R


@kernel
def quaternion_xyzw(R: Array) -> Array:
    """The unit quaternion, with w >= 0, of a rotation or of a transform's rotation."""
    trace = R[0, 0] + R[1, 1] + R[2, 2]
    q = np.empty(4)
    i = 0
    for axis in (1, 2):
        if R[axis, axis] > R[i, i]:
            i = axis
    # Build on the largest component, so that no angle loses precision.
    if trace >= R[i, i]:
        q[0], q[1], q[2], q[3] = R[2, 1] - R[1, 2], R[0, 2] - R[2, 0], R[1, 0] - R[0, 1], 1 + trace
    else:
        j, k = (i + 1) % 3, (i + 2) % 3
        q[i], q[j], q[k], q[3] = 1 + 2 * R[i, i] - trace, R[j, i] + R[i, j], R[k, i] + R[i, k], R[k, j] - R[j, k]
    scale = (1.0 if q[3] >= 0 else -1.0) / np.sqrt(q[0] ** 2 + q[1] ** 2 + q[2] ** 2 + q[3] ** 2)
    for axis in range(4):
        q[axis] *= scale
    return q


@kernel
def exp_rotation(rotation_vector: Array) -> Array:
    x, y, z = rotation_vector[0], rotation_vector[1], rotation_vector[2]
    angle = np.sqrt(x * x + y * y + z * z)
    s = np.sin(angle / 2) / angle if angle > 1e-10 else 0.5
    q = np.empty(4)
    q[0], q[1], q[2], q[3] = s * x, s * y, s * z, np.cos(angle / 2)
    return rotation_from_quaternion_xyzw(q)


@kernel
def log_rotation(R: Array) -> Array:
    """The rotation vector of a rotation or of a transform's rotation."""
    q = quaternion_xyzw(R)
    sine = np.sqrt(q[0] ** 2 + q[1] ** 2 + q[2] ** 2)
    scale = 2 * np.arctan2(sine, q[3]) / sine if sine > 1e-10 else 2.0
    vector = np.empty(3)
    for axis in range(3):
        vector[axis] = scale * q[axis]
    return vector


@kernel
def transform(R: Array, translation: Array) -> Array:
    T = np.zeros((4, 4))
    for i in range(3):
        T[i, 0], T[i, 1], T[i, 2], T[i, 3] = R[i, 0], R[i, 1], R[i, 2], translation[i]
    T[3, 3] = 1.0
    return T


@kernel
def inverse(T: Array) -> Array:
    result = np.zeros((4, 4))
    for i in range(3):
        for j in range(3):
            result[i, j] = T[j, i]
            result[i, 3] -= T[j, i] * T[j, 3]
    result[3, 3] = 1.0
    return result


def motion_vector(T_step: Array) -> Array:
    """Translation, then rotation vector."""
    return np.concatenate((T_step[:3, 3], log_rotation(T_step)))


def motion_matrix(vector: Array) -> Array:
    """The inverse of `motion_vector`."""
    return transform(exp_rotation(vector[3:]), vector[:3])


def adjoint(T_a_b: Array) -> Array:
    """Takes a small motion vector or a twist of frame b to that of frame a, on the same rigid body."""
    A = np.zeros((6, 6))
    A[:3, :3] = A[3:, 3:] = T_a_b[:3, :3]
    A[:3, 3:] = skew(T_a_b[:3, 3]) @ T_a_b[:3, :3]
    return A


def length(vector: Array) -> float:
    return math.hypot(*vector.tolist())


def transform_points(T_a_b: Array, points_b: Array) -> Array:
    """Rows of points, as float64."""
    return points_b @ T_a_b[:3, :3].T + T_a_b[:3, 3]


@inlined
def point_at(coordinates: Array, row: int) -> tuple[np.float32, np.float32, np.float32]:
    """Of `points.ravel()`. With a stride that the compiler knows, a loop over the rows vectorises."""
    first = np.uint64(3 * row)
    return coordinates[first], coordinates[first + np.uint64(1)], coordinates[first + np.uint64(2)]


@inlined
def moved_point(T: Array, point: tuple[Any, Any, Any]) -> tuple[float, float, float]:
    x, y, z = point
    return (
        T[0, 0] * x + T[0, 1] * y + T[0, 2] * z + T[0, 3],
        T[1, 0] * x + T[1, 1] * y + T[1, 2] * z + T[1, 3],
        T[2, 0] * x + T[2, 1] * y + T[2, 2] * z + T[2, 3],
    )


@kernel
def transform_cloud(T_a_b: Array, points_b: Array) -> Array:
    """Rows of points, as float32."""
    coordinates_b, coordinates_a = points_b.ravel(), np.empty(points_b.size, np.float32)
    for n in range(len(points_b)):
        x, y, z = moved_point(T_a_b, point_at(coordinates_b, n))
        first = np.uint64(3 * n)
        coordinates_a[first], coordinates_a[first + np.uint64(1)], coordinates_a[first + np.uint64(2)] = x, y, z
    return coordinates_a.reshape(-1, 3)


def orthonormalized(T: Array) -> Array:
    """Without the rounding errors that a long chain of products gathers and `inverse` then amplifies."""
    return transform(rotation_from_quaternion_xyzw(quaternion_xyzw(T)), T[:3, 3])


def rotation_angle(R: Array) -> float:
    return length(log_rotation(R))


def interpolate(T_first: Array, T_second: Array, fraction: float) -> Array:
    """Along the straight line and the shortest turn; a fraction outside [0, 1] extrapolates."""
    return T_first @ motion_matrix(fraction * motion_vector(inverse(T_first) @ T_second))


def leveling_rotation(up: Array) -> Array:
    """The rotation vector of the smallest turn that takes `up` to +z."""
    sideways = np.hypot(up[0], up[1])
    axis = np.array([up[1], -up[0], 0.0]) / sideways if sideways > 1e-12 else np.array([1.0, 0.0, 0.0])
    return axis * np.arctan2(sideways, up[2])
