"""Tracked points as (x / z, y / z, 1 / z) in the camera's frame, each with a Kalman filter, and the camera's step.

The step is a motion-only bundle adjustment, as in ORB-SLAM2, weighted by each point's covariance.
"""

from typing import NamedTuple

import cv2
import numpy as np

from compslam_ros.core.arrays import Array
from compslam_ros.core.geometry import exp_rotation, length, motion_matrix, transform
from compslam_ros.core.jit import kernel

LEAST_POINTS = 12
"""Four times what fixes a pose, so that a chance agreement of wrong tracks does not."""
UNKNOWN_DEPTH = 10.0
"""In 1/m, as a standard deviation."""
_ITERATIONS, _CONVERGED = 8, 3e-4
"""Of Gauss-Newton, which ends at a step of this many metres or radians."""
_WEAK_PRIOR = 1.0
"""The information of a step of a metre and a radian. It only keeps the system regular."""
_VOTING_GATE = 3.7
"""70 % of the chi-squared distribution with three degrees of freedom."""
_GATE = 11.3
"""99 % of it."""
_CAUCHY = 5.7
"""The robust loss's scale, squared: it keeps 95 % of the efficiency of least squares."""
_RANSAC_SIGMAS = 6.0
"""Of a track. Wide, since RANSAC knows nothing of the depths' errors."""
_LEAST_SHARE = 0.6
"""Of the trusted points. With fewer inliers, two motions share the view, and either may be the scene's."""
_CLEAR_SHARE = 0.8
"""If the guess leads to so many inliers, RANSAC would find no other motion."""
_LEAST_FLOW_ERROR, _MOST_FLOW_ERROR = 0.04, 0.1
"""Of the image's flow. Blur, a rolling shutter and a rough lens model all add errors that grow with it."""
_MEDIAN_SQUARE = 1.386
"""The median of the chi-squared distribution with two degrees of freedom."""
_RANGED_SHARE = 0.25
"""RANSAC uses the points whose inverse depth is known to this share."""


class Points(NamedTuple):
    mean: Array
    P: Array
    """(n, 3, 3)."""

    @classmethod
    def none(cls) -> "Points":
        return cls(np.empty((0, 3)), np.empty((0, 3, 3)))

    def joined(self, other: "Points") -> "Points":
        return Points(np.concatenate((self.mean, other.mean)), np.concatenate((self.P, other.P)))

    def take(self, chosen: Array) -> "Points":
        return Points(self.mean[chosen], self.P[chosen])

    @property
    def has_depth(self) -> Array:
        return self.P[:, 2, 2] < UNKNOWN_DEPTH**2 / 2

    @property
    def is_ranged(self) -> Array:
        return self.P[:, 2, 2] < (_RANGED_SHARE * self.mean[:, 2]) ** 2


class Step(NamedTuple):
    T_new_old: Array
    covariance: Array
    """Of a translation and a turn along the new frame's axes."""
    is_inlier: Array
    points: Points
    """All of them, corrected and in the new frame."""
    offset: float
    """What all measured inverse depths lack."""
    offset_variance: float
    extra_variance: float
    """Of a track on the image plane, as the residuals showed it."""


@kernel
def moved(mean: Array, T_new_old: Array) -> tuple[Array, Array, Array]:
    """The points in the new frame, and their Jacobians by themselves and by a motion after `T_new_old`."""
    T, new = T_new_old, np.empty_like(mean)
    by_self, by_motion = np.empty((len(mean), 3, 3)), np.zeros((len(mean), 3, 6))
    for k in range(len(mean)):
        a, b, rho = mean[k, 0], mean[k, 1], mean[k, 2]
        w = 1 / (T[2, 0] * a + T[2, 1] * b + T[2, 2] + T[2, 3] * rho)
        for i in range(2):
            new[k, i] = (T[i, 0] * a + T[i, 1] * b + T[i, 2] + T[i, 3] * rho) * w
        new[k, 2] = rho * w
        x, y, J = new[k, 0], new[k, 1], by_motion[k]
        for i in range(3):
            for j, column in enumerate((0, 1, 3)):
                own = T[i, column] if i < 2 else 1.0 if j == 2 else 0.0
                by_self[k, i, j] = (own - new[k, i] * T[2, column]) * w
            J[i, 2], J[i, 3], J[i, 4] = -new[k, i] * rho * w, -new[k, i] * y, new[k, i] * x
        J[0, 0], J[0, 4], J[0, 5] = rho * w, J[0, 4] + 1, -y
        J[1, 1], J[1, 3], J[1, 5] = rho * w, J[1, 3] - 1, x
    return new, by_self, by_motion


def estimate_step(
    points: Points, measured: Points, is_trusted: Array, T_guess: Array | None = None, offset_variance: float = 0.0
) -> Step | None:
    """From the same points as measured in the new frame. None if too few of them agree.

    Only the trusted ones decide the step, so that corners on a passing object cannot outvote them.
    `offset_variance` is that of an error which all measured inverse depths share.
    """
    if np.count_nonzero(is_trusted) < LEAST_POINTS:
        return None
    squared_flows = np.square(measured.mean - points.mean)[:, :2].sum(axis=1)
    squared_flow = _median(squared_flows[is_trusted])
    bounds = _LEAST_FLOW_ERROR**2 * squared_flow, _MOST_FLOW_ERROR**2 * squared_flow
    # What keeps its place in the picture may be the robot's body. An orbit about that would nearly fit the scene too.
    has_moved = is_trusted & (squared_flows > bounds[1])
    if np.count_nonzero(has_moved) >= max(LEAST_POINTS, _LEAST_SHARE * np.count_nonzero(is_trusted)):
        is_trusted = has_moved
    step = None if T_guess is None else _adjusted(points, measured, is_trusted, T_guess, bounds, offset_variance)
    if step is not None and step.is_inlier[is_trusted].mean() >= _CLEAR_SHARE:
        return step
    tolerance = _RANSAC_SIGMAS * float(measured.P[0, 0, 0] + bounds[0]) ** 0.5
    T = pose_by_ransac(points.take(is_trusted), measured.mean[is_trusted, :2], tolerance)
    return None if T is None else _adjusted(points, measured, is_trusted, T, bounds, offset_variance)


def _adjusted(
    points: Points, measured: Points, is_trusted: Array, T: Array, bounds: tuple[float, float], offset_variance: float
) -> Step | None:
    """Gauss-Newton on the step and the offset. The tracks' extra variance follows the residuals, within its bounds."""
    prior, offset, extra = np.diag([_WEAK_PRIOR] * 6 + [1 / (offset_variance + 1e-12)]), 0.0, bounds[1]
    voters = is_trusted
    for _ in range(_ITERATIONS):
        system, squares, excess, mean, P = _linearized(*points, *measured, voters, T, offset, extra)
        system[6, 7] -= prior[6, 6] * offset
        covariance = np.linalg.inv(system[:, :7] + prior)
        change, before = covariance @ system[:, 7], extra
        T, offset = motion_matrix(change[:6]) @ T, offset + change[6]
        extra = min(max(_median(excess[is_trusted]), bounds[0]), bounds[1])
        if before < 2 * extra + measured.P[0, 0, 0]:
            if length(change) < _CONVERGED and voters is not is_trusted:
                break
            # The trusted points may huddle at one edge, so the new ones that agree with them vote too.
            voters = is_trusted | (squares < _VOTING_GATE)
    is_inlier = squares < _GATE
    if np.count_nonzero(is_inlier & points.is_ranged) < LEAST_POINTS or is_inlier[is_trusted].mean() < _LEAST_SHARE:
        return None
    # A depth from parallax has the error of these steps, and would confirm it in the next. It only guides tracking.
    is_guess = ~(measured.has_depth | points.has_depth)
    P[is_guess] = measured.P[is_guess]
    mean[is_guess, 2] = mean[is_guess, 2].clip(0, mean[~is_guess, 2].max())
    return Step(T, covariance[:6, :6], is_inlier, Points(mean, P), offset, covariance[6, 6], extra)


def agree_with(step: Step, points: Points, measured: Points) -> Array:
    """Which of some other points would be its inliers."""
    nobody = np.zeros(len(points.mean), bool)
    return _linearized(*points, *measured, nobody, step.T_new_old, step.offset, step.extra_variance)[1] < _GATE


def _median(values: Array) -> float:
    """Five times as fast as numpy's."""
    return float(np.partition(values, len(values) // 2)[len(values) // 2])


@kernel
def _linearized(
    old: Array, old_P: Array, seen: Array, seen_P: Array, is_trusted: Array, T: Array, offset: float, extra: float
) -> tuple[Array, Array, Array, Array, Array]:
    """The normal equations [H | b] of motion and offset. Then for each point: its squared Mahalanobis distance, the
    variance that its track shows beyond the expected one, and its corrected mean and covariance.
    """
    count, shifted = len(old), old.copy()
    for k in range(count):
        shifted[k, 2] += offset
    mean, by_self, by_motion = moved(shifted, T)
    system, squares, excess, P = np.zeros((7, 8)), np.zeros(count), np.zeros(count), np.zeros((count, 3, 3))
    # One Cholesky factor whitens the Jacobian, the residual and the point's covariance: columns 0-6, 7 and 8-10.
    S, A = np.zeros((3, 3)), np.zeros((3, 11))
    for k in range(count):
        for i in range(3):
            for j in range(3):
                for m in range(3):
                    for n in range(3):
                        P[k, i, j] += by_self[k, i, m] * old_P[k, m, n] * by_self[k, j, n]
                A[i, j], A[i, 3 + j] = by_motion[k, i, j], by_motion[k, i, 3 + j]
            A[i, 6], A[i, 7] = by_self[k, i, 2], seen[k, i] - mean[k, i]
        A[2, 6], A[2, 7] = A[2, 6] - 1, A[2, 7] + offset
        for i in range(2):
            excess[k] += A[i, 7] ** 2 / _MEDIAN_SQUARE - (P[k, i, i] + seen_P[k, i, i]) / 2
            P[k, i, i] += extra
        for i in range(3):
            for j in range(3):
                S[i, j], A[i, 8 + j] = P[k, i, j] + seen_P[k, i, j], P[k, i, j]
        for i in range(3):
            root = np.sqrt(S[i, i])
            for j in range(11):
                A[i, j] /= root
            for m in range(i + 1, 3):
                for j in range(11):
                    A[m, j] -= S[m, i] / root * A[i, j]
                for j in range(i + 1, 3):
                    S[m, j] -= S[m, i] * S[i, j] / S[i, i]
            squares[k] += A[i, 7] ** 2
        weight = 1 / (1 + squares[k] / _CAUCHY)
        for m in range(3):
            for i in range(7 if is_trusted[k] and weight > 0 else 0):
                for j in range(8):
                    system[i, j] += weight * A[m, i] * A[m, j]
            for i in range(3):
                mean[k, i] += A[m, 8 + i] * A[m, 7]
                for j in range(3):
                    P[k, i, j] -= A[m, 8 + i] * A[m, 8 + j]
    return system, squares, excess, mean, P


def pose_by_ransac(points: Points, seen: Array, tolerance: float) -> Array | None:
    """`T_new_old`, from where the points are seen on the new frame's image plane."""
    is_ranged = points.is_ranged
    if np.count_nonzero(is_ranged) < LEAST_POINTS:
        return None
    mean, seen = points.mean[is_ranged], seen[is_ranged]
    in_space = np.c_[mean[:, :2], np.ones(len(mean))] / mean[:, 2:]
    is_found, turn, shift, _ = cv2.solvePnPRansac(
        in_space, seen, np.eye(3), None, reprojectionError=tolerance, flags=cv2.SOLVEPNP_AP3P
    )
    is_found = is_found and bool(np.isfinite(turn + shift).all())
    return transform(exp_rotation(np.ravel(turn)), np.ravel(shift)) if is_found else None
