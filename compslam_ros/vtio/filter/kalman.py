"""The covariance's arithmetic.

The state is the rig's errors (15 inertial, 22 for each mount, 4 of drift), then (a, b, inverse depth) of each feature.
"""

import numpy as np

from compslam_ros.core.arrays import Array
from compslam_ros.core.jit import inlined, kernel
from compslam_ros.vtio.filter.inertial import BIASES

_BIAS = BIASES.start


@kernel
def propagate(P: Array, by_rig: Array, by_self: Array, imu_variances: Array, scratch: Array) -> None:
    """P becomes F P F' + Q, where F is `by_rig` (n, rig) beside the diagonal of `by_self` (features, 3, 3).

    Over one short interval, white IMU noise acts like an error of the biases with these six variances.
    """
    size = len(P)
    for k in range(6):
        P[_BIAS + k, _BIAS + k] += imu_variances[k]
    _multiply(by_rig, by_self, P, scratch, np.bool_(False))  # Each literal argument would compile it anew.
    for i in range(size):
        for j in range(size):
            P[i, j] = scratch[j, i]
    _multiply(by_rig, by_self, P, scratch, np.bool_(True))
    for i in range(size):
        for j in range(i + 1):
            P[i, j] = P[j, i] = scratch[i, j]
    # The biases themselves have no part in that noise.
    for k in range(6):
        for i in range(size):
            P[_BIAS + k, i] = P[i, _BIAS + k] = P[i, _BIAS + k] - imu_variances[k] * by_rig[i, _BIAS + k]


@kernel
def _multiply(by_rig: Array, by_self: Array, P: Array, product: Array, lower_only: np.bool_) -> None:
    """F P, from F's few entries that are not zero. Four at a time, they keep the vector units busy."""
    rig_size = by_rig.shape[1]
    rows, factors = np.zeros(rig_size + 6, np.uint64), np.zeros(rig_size + 6)
    for i in range(len(P)):
        count, width = 0, i + 1 if lower_only else len(P)
        for k in range(rig_size):
            rows[count], factors[count] = k, by_rig[i, k]
            count += by_rig[i, k] != 0.0
        if i >= rig_size:
            slot, part = divmod(i - rig_size, 3)
            for k in range(3):
                rows[count], factors[count] = i - part + k, by_self[slot, part, k]
                count += by_self[slot, part, k] != 0.0
        for k in range(count, count + 3):
            rows[k], factors[k] = 0, 0.0
        for j in range(width):
            product[i, j] = 0.0
        for k in range(0, count, 4):
            a, b, c, d = rows[k], rows[k + 1], rows[k + 2], rows[k + 3]
            fa, fb, fc, fd = factors[k], factors[k + 1], factors[k + 2], factors[k + 3]
            for j in range(width):
                product[i, j] += fa * P[a, j] + fb * P[b, j] + fc * P[c, j] + fd * P[d, j]


@inlined
def _add_scaled(target: Array, factor: float, source: Array) -> None:
    if factor != 0.0:
        for j in range(len(target)):
            target[j] += factor * source[j]


@kernel
def observe_one(mean: Array, P: Array, H: Array, value: float, variance: float, gate: float) -> bool:
    """The Kalman update by a measurement of `H @ state`, if its squared Mahalanobis distance passes the gate."""
    column, total, innovation = np.zeros(len(P)), variance, value
    for i in range(len(P)):
        _add_scaled(column, H[i], P[i])
    for i in range(len(P)):
        total, innovation = total + H[i] * column[i], innovation - H[i] * mean[i]
    if not innovation**2 < gate * total:
        return False
    for i in range(len(P)):
        mean[i] += column[i] / total * innovation
        _add_scaled(P[i], -column[i] / total, column)
    return True


@kernel
def observe_two(mean: Array, P: Array, PHt: Array, predicted: Array, measured: Array, gate: float) -> bool:
    """Likewise for a pixel. Prediction and measurement are each a pixel above its covariance; `PHt` is overwritten."""
    first, second = PHt[0], PHt[1]
    # Whitened by the Cholesky factor of the innovation's covariance, the two halves are independent.
    l00 = np.sqrt(predicted[1, 0] + measured[1, 0])
    l10 = (predicted[2, 0] + measured[2, 0]) / l00
    l11 = np.sqrt(predicted[2, 1] + measured[2, 1] - l10 * l10)
    white_first = (measured[0, 0] - predicted[0, 0]) / l00
    white_second = (measured[0, 1] - predicted[0, 1] - l10 * white_first) / l11
    if not white_first**2 + white_second**2 < gate:
        return False
    for i in range(len(P)):
        first[i] /= l00
        second[i] = (second[i] - l10 * first[i]) / l11
        mean[i] += first[i] * white_first + second[i] * white_second
    for i in range(len(P)):
        row, by_first, by_second = P[i], first[i], second[i]
        for j in range(len(P)):
            row[j] -= by_first * first[j] + by_second * second[j]
    return True


@kernel
def restart(mean: Array, P: Array, index: int, value: float, variance: float) -> None:
    """Give one state a new value that is independent of all others."""
    for i in range(len(P)):
        P[index, i] = P[i, index] = 0.0
    mean[index], P[index, index] = value, variance


@kernel
def shear(P: Array, weights: Array, direction: Array) -> None:
    """The covariance after each error has gained `direction` times the weighted sum of all errors."""
    shared, variance = np.zeros(len(P)), 0.0
    for i in range(len(P)):
        _add_scaled(shared, weights[i], P[i])
    for i in range(len(P)):
        variance += weights[i] * shared[i]
    _add_scaled(shared, variance / 2, direction)
    for i in range(len(P)):
        _add_scaled(P[i], direction[i], shared)
        _add_scaled(P[i], shared[i], direction)
