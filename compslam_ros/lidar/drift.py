"""The covariance of a pose that is built up step by step."""

import numpy as np

from compslam_ros.core.arrays import Array
from compslam_ros.core.geometry import length, skew
from compslam_ros.core.measurements import PoseEstimate
from compslam_ros.lidar.matching.degeneracy import Observability
from compslam_ros.lidar.prediction import FRESH_VIEW_M, Prediction

ODOMETRY_DRIFT, MAPPING_DRIFT = (0.006, 0.0008), (0.003, 0.0001)
"""The sigmas, in metres and radians, that each stage gathers over the first metre where the LiDAR sees well."""
_JITTER = np.diag(np.repeat([0.005**2, 0.0005**2], 3))
"""The error of one registration, which does not add up."""
_FIRM_NOISE_M = 0.005
"""A registration that is noisier along some direction also drifts along it, by the excess."""
_BLIND_ERROR_KEPT = 0.9
"""For each step that the LiDAR sees: a short glimpse does not end the error of the source that filled in."""


class DriftCovariance:
    def __init__(self, sigmas_per_metre: tuple[float, float]) -> None:
        self._per_metre = np.repeat(sigmas_per_metre, 3) ** 2
        self._covariance = self._marked = np.zeros((6, 6))
        self._blind_error_m = 0.0

    @property
    def covariance(self) -> Array:
        return self._covariance + _JITTER

    def advance(
        self, before: Array, after: Array, prediction: Prediction, seen: Observability, inherited: Array | None = None
    ) -> None:
        """`inherited` is the step's covariance as the prior itself states it, in the base frame."""
        travel = after[:3, 3] - before[:3, 3]
        step = np.diag(self._per_metre * length(travel))
        if seen.is_complete:
            self._blind_error_m *= _BLIND_ERROR_KEPT
        else:
            weak = seen.weak_projection()
            step = (np.eye(6) - weak) @ step @ (np.eye(6) - weak)
            step += weak @ (self._of_filler(prediction, weak) if inherited is None else inherited) @ weak
        step[:3, :3] += prediction.doubt
        if prediction.lidar_noise.trace() > 3 * _FIRM_NOISE_M**2:
            step[:3, :3] += _excess(prediction.lidar_noise, _FIRM_NOISE_M**2) * min(length(travel) / FRESH_VIEW_M, 1)
        to_world = _twice(after[:3, :3])
        self._covariance = _carried(self._covariance, travel) + to_world @ step @ to_world.T

    def mark(self) -> None:
        """The pose has just been put into the map."""
        self._marked = self._covariance

    def return_to_mark(self) -> None:
        """The pose has been found in that map again, so what was guessed in between no longer counts."""
        self._covariance = self._marked

    def set_tilt(self, variance: float) -> None:
        """Gravity bounds roll and pitch. Errors in position that they have caused so far remain."""
        scales = np.ones(6)
        scales[3:5] = np.minimum(np.sqrt(variance / np.maximum(self._covariance.diagonal()[3:5], 1e-18)), 1)
        self._covariance = self._covariance * np.outer(scales, scales)
        self._covariance[3, 3] = self._covariance[4, 4] = variance

    def _of_filler(self, prediction: Prediction, weak: Array) -> Array:
        """A scale or velocity error repeats in every step, so its sigma adds up, not its variance."""
        motion, covariance = prediction.motion, prediction.turn_noise**2 * np.eye(6)
        variances, axes = np.linalg.eigh(weak[:3, :3] @ motion.drift @ weak[:3, :3])
        drifts_m = np.sqrt(np.maximum(variances, 0))
        covariance[:3, :3] = motion.noise + (axes * drifts_m * (2 * self._blind_error_m + drifts_m)) @ axes.T
        self._blind_error_m += drifts_m[-1]
        return covariance


def step_covariance(before: PoseEstimate, after: PoseEstimate) -> Array | None:
    """What a `DriftCovariance` added between two estimates, in the base frame."""
    if before.covariance is None or after.covariance is None:
        return None
    travel = after.T_world_base[:3, 3] - before.T_world_base[:3, 3]
    to_base = _twice(after.T_world_base[:3, :3].T)
    growth = after.covariance - _JITTER - _carried(before.covariance - _JITTER, travel)
    # Position and rotation apart: `set_tilt` changes the terms between them.
    growth[:3, 3:] = growth[3:, :3] = 0
    return _excess(to_base @ growth @ to_base.T, 0)


def unusual_drift(odometry_step: Array, distance_m: float) -> Array:
    """The part of a step's covariance by odometry that comes from its doubts. Mapping shares those."""
    usual = 1.01 * ODOMETRY_DRIFT[0] ** 2 * distance_m + 1e-9
    return _excess(odometry_step[:3, :3], usual) if odometry_step[:3, :3].trace() > 3 * usual else np.zeros((3, 3))


def _excess(covariance: Array, variance: float) -> Array:
    variances, axes = np.linalg.eigh(covariance)
    return (axes * np.maximum(variances - variance, 0)) @ axes.T


def _carried(covariance: Array, travel: Array) -> Array:
    """An error in heading becomes one in position as the robot travels."""
    jacobian = np.eye(6)
    jacobian[:3, 3:] = -skew(travel)
    return jacobian @ covariance @ jacobian.T


def _twice(R: Array) -> Array:
    both = np.zeros((6, 6))
    both[:3, :3] = both[3:, 3:] = R
    return both
