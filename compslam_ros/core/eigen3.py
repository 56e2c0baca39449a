"""Eigenvalues and eigenvectors of symmetric 3x3 matrices, in closed form and on tuples, which need no allocation."""

import numpy as np

from compslam_ros.core.jit import kernel

Vector = tuple[float, float, float]
Symmetric = tuple[float, float, float, float, float, float]
"""xx, xy, xz, yy, yz, zz."""

_ANGLES = np.linspace(0.01, np.pi, 200)
_TRISECTION = tuple(np.polyfit(np.cos(_ANGLES / 2), (np.sin(_ANGLES / 6) / np.sin(_ANGLES / 4)) ** 2, 12).tolist())
"""(1 - cos(a/3)) / (1 - cos(a/2)) as a polynomial in cos(a/2), to 1e-10. Unlike `arccos`, it vectorises."""


@kernel
def dot(a: Vector, b: Vector) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@kernel
def cross(a: Vector, b: Vector) -> Vector:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@kernel
def advanced(start: Vector, direction: Vector, distance: float) -> Vector:
    return start[0] + distance * direction[0], start[1] + distance * direction[1], start[2] + distance * direction[2]


@kernel
def unit(v: Vector) -> Vector:
    scale = 1 / np.sqrt(dot(v, v) + 1e-300)
    return scale * v[0], scale * v[1], scale * v[2]


@kernel
def eigenvalues(m: Symmetric) -> Vector:
    """Ascending, by the trigonometric solution of the characteristic cubic."""
    mean = (m[0] + m[3] + m[5]) / 3
    a, b, c = m[0] - mean, m[3] - mean, m[5] - mean
    spread = np.sqrt((a * a + b * b + c * c + 2 * (m[1] ** 2 + m[2] ** 2 + m[4] ** 2)) / 6) + 1e-30
    determinant = a * (b * c - m[4] ** 2) - m[1] * (m[1] * c - m[4] * m[2]) + m[2] * (m[1] * m[4] - b * m[2])
    half_cosine, ratio = np.sqrt(min(max(0.5 + determinant / (4 * spread**3), 0.0), 1.0)), 0.0
    for coefficient in _TRISECTION:
        ratio = ratio * half_cosine + coefficient
    versine = ratio * (1 - half_cosine)
    cosine, sine = 1 - versine, np.sqrt(3 * versine * (2 - versine))
    return max(mean - spread * (cosine + sine), 0.0), mean - spread * (cosine - sine), mean + 2 * spread * cosine


@kernel
def eigenvector(m: Symmetric, value: float) -> Vector:
    """For a simple eigenvalue: it is normal to the rows of `m - value I`."""
    first, second, third = (m[0] - value, m[1], m[2]), (m[1], m[3] - value, m[4]), (m[2], m[4], m[5] - value)
    best = cross(first, second)
    for other in (cross(first, third), cross(second, third)):
        if dot(other, other) > dot(best, best):
            best = other
    return unit(best)
