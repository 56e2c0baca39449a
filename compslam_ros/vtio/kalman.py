"""The covariance's arithmetic. The state is 15 inertial errors, then (a, b, inverse depth) of each feature."""

import numpy as np

from compslam_ros.core.arrays import Array
from compslam_ros.core.jit import kernel
from compslam_ros.vtio.inertial import INERTIAL_SIZE


@kernel
def propagate(P: Array, by_inertial: Array, by_self: Array, imu_variances: Array, scratch: Array) -> None:
    """P becomes F P F' + Q, where F is `by_inertial` (n, 15) beside the diagonal of `by_self` (features, 3, 3).

    Over one short interval, white IMU noise acts like an error of the biases with these six variances.
    """
    size = len(P)
    _multiply(by_inertial, by_self, P, scratch)
    for i in range(size):
        for j in range(size):
            P[i, j] = scratch[j, i]
    _multiply(by_inertial, by_self, P, scratch)
    noise = np.zeros((6, size))
    for k in range(6):
        for i in range(size):
            if not 9 <= i < INERTIAL_SIZE:
                noise[k, i] = by_inertial[i, 9 + k] * np.sqrt(imu_variances[k])
    for i in range(size):
        for k in range(6):
            _add_scaled(scratch[i], noise[k, i], noise[k])
        for j in range(i + 1):
            P[i, j] = P[j, i] = scratch[i, j]


@kernel
def _multiply(by_inertial: Array, by_self: Array, P: Array, product: Array) -> None:
    for i in range(len(P)):
        row = product[i]
        for j in range(len(P)):
            row[j] = 0.0
        for k in range(INERTIAL_SIZE):
            _add_scaled(row, by_inertial[i, k], P[k])
        if i >= INERTIAL_SIZE:
            slot, part = divmod(i - INERTIAL_SIZE, 3)
            for k in range(3):
                _add_scaled(row, by_self[slot, part, k], P[i - part + k])


@kernel
def _add_scaled(target: Array, factor: float, source: Array) -> None:
    if factor != 0.0:
        for j in range(len(target)):
            target[j] += factor * source[j]


@kernel
def observe_one(mean: Array, P: Array, index: int, value: float, variance: float) -> None:
    """The Kalman update by a measurement of one state."""
    total = P[index, index] + variance
    column, innovation = P[index].copy(), value - mean[index]
    for i in range(len(P)):
        mean[i] += column[i] / total * innovation
        _add_scaled(P[i], -column[i] / total, column)


@kernel
def observe_two(mean: Array, P: Array, PHt: Array, innovation: Array, S: Array) -> None:
    """The Kalman update by a 2D measurement. `PHt` (2, n) is overwritten; S is the innovation's covariance."""
    first, second = PHt[0], PHt[1]
    # Whitened by the Cholesky factor of S, the two halves are independent.
    l00 = np.sqrt(S[0, 0])
    l10 = S[1, 0] / l00
    l11 = np.sqrt(S[1, 1] - l10 * l10)
    white_first = innovation[0] / l00
    white_second = (innovation[1] - l10 * white_first) / l11
    for i in range(len(P)):
        first[i] /= l00
        second[i] = (second[i] - l10 * first[i]) / l11
        mean[i] += first[i] * white_first + second[i] * white_second
    for i in range(len(P)):
        row, by_first, by_second = P[i], first[i], second[i]
        for j in range(len(P)):
            row[j] -= by_first * first[j] + by_second * second[j]


@kernel
def restart(mean: Array, P: Array, index: int, value: float, variance: float) -> None:
    """Give one state a new value that is independent of all others."""
    for i in range(len(P)):
        P[index, i] = P[i, index] = 0.0
    mean[index], P[index, index] = value, variance
