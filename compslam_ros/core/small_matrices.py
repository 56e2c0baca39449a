"""Linear algebra for the filters. At this size, numpy's checks and LAPACK's set-up cost more than the work."""

import numpy as np

from compslam_ros.core.arrays import Array
from compslam_ros.core.jit import kernel

_MOST_SWEEPS = 8
"""Jacobi's method converges quadratically, and a 3x3 matrix needs four or five."""


def solve(matrix: Array, right: Array) -> Array:
    """As `np.linalg.solve`, for a symmetric positive definite matrix or a stack of them."""
    size, solution = matrix.shape[-1], np.array(right, float, order="C")
    if solution.size:
        stack = np.array(matrix, float, order="C").reshape(-1, size, size)
        _eliminate(stack, solution.reshape(len(stack), size, -1))
    return solution


def invert(matrix: Array) -> Array:
    """As `solve`."""
    return solve(matrix, np.zeros(matrix.shape) + np.eye(matrix.shape[-1]))


def eigh3(matrix: Array) -> tuple[Array, Array]:
    """As `np.linalg.eigh`, for a symmetric 3x3 matrix. Unlike the closed form, it takes repeated eigenvalues."""
    return _diagonalize(np.array(matrix, float, order="C").reshape(3, 3))


@kernel
def _eliminate(matrices: Array, rights: Array) -> None:
    """Gaussian elimination, in place. A positive definite matrix needs no pivoting."""
    size, columns = rights.shape[1], rights.shape[2]
    for n in range(len(matrices)):
        for pivot in range(size):
            for row in range(pivot + 1, size):
                factor = matrices[n, row, pivot] / matrices[n, pivot, pivot]
                for column in range(pivot + 1, size):
                    matrices[n, row, column] -= factor * matrices[n, pivot, column]
                for column in range(columns):
                    rights[n, row, column] -= factor * rights[n, pivot, column]
        for pivot in range(size - 1, -1, -1):
            for column in range(columns):
                rights[n, pivot, column] /= matrices[n, pivot, pivot]
                for row in range(pivot):
                    rights[n, row, column] -= matrices[n, row, pivot] * rights[n, pivot, column]


@kernel
def _diagonalize(A: Array) -> tuple[Array, Array]:
    """Jacobi's method, in place."""
    V = np.zeros((3, 3))
    V[0, 0] = V[1, 1] = V[2, 2] = 1.0
    for turn in range(3 * _MOST_SWEEPS):
        p, q, r = turn % 3, (turn + 1) % 3, (turn + 2) % 3
        if abs(A[p, q]) <= 1e-18 * (abs(A[p, p]) + abs(A[q, q])):
            continue
        cotangent = (A[q, q] - A[p, p]) / (2 * A[p, q])
        tangent = (1.0 if cotangent >= 0 else -1.0) / (abs(cotangent) + np.sqrt(cotangent * cotangent + 1))
        cosine = 1 / np.sqrt(tangent * tangent + 1)
        sine = tangent * cosine
        A[p, p], A[q, q] = A[p, p] - tangent * A[p, q], A[q, q] + tangent * A[p, q]
        A[r, p], A[r, q] = cosine * A[r, p] - sine * A[r, q], sine * A[r, p] + cosine * A[r, q]
        A[p, q], A[q, p], A[p, r], A[q, r] = 0.0, 0.0, A[r, p], A[r, q]
        for row in range(3):
            V[row, p], V[row, q] = cosine * V[row, p] - sine * V[row, q], sine * V[row, p] + cosine * V[row, q]
    values, vectors = np.zeros(3), np.zeros((3, 3))
    for axis in range(3):
        rank = 0
        for other in range(3):
            rank += A[other, other] < A[axis, axis] or (A[other, other] == A[axis, axis] and other < axis)
        values[rank] = A[axis, axis]
        for row in range(3):
            vectors[row, rank] = V[row, axis]
    return values, vectors
