"""How far an IMU's readings can be trusted: by its settings, by what they show, and by how they have fitted so far."""

import numpy as np

from compslam_ros.core.arrays import Array
from compslam_ros.core.geometry import log_rotation
from compslam_ros.core.imu import CLIPPED_ACCEL_NOISE, ImuWindow
from compslam_ros.core.measurements import GRAVITY
from compslam_ros.core.settings.motion import ImuSettings
from compslam_ros.lidar.inertial.preintegration import Preintegrated, preintegrate
from compslam_ros.lidar.inertial.strapdown import InertialState

_BLIND_GYRO_NOISE, _BLIND_ACCEL_NOISE = 0.5, 2.0
"""Densities that cover whatever a robot may do while a sensor is out."""
_USUAL_PERIOD_S = 0.01
"""An IMU slower than this misses motion between its samples."""
_ADAPTATION_S, _LARGEST_INFLATION = 5.0, 20.0
"""How slowly the noise follows the fit, and by what factor at most."""
_LEAST_INFLATION = 0.25
"""Applies to vibration alone: a frame that rings shows as noise, but adds up to no velocity."""
_OUTLIER_SQUARED_SIGMAS = 4.0
"""So that a fault of a second or two inflates the noise only a little."""


class ImuNoise:
    def __init__(self, settings: ImuSettings) -> None:
        self._stated = np.repeat([settings.gyro_noise, settings.accel_noise], 3)
        self.bias_walks = np.repeat([settings.gyro_bias_walk, settings.accel_bias_walk], 3)
        self._inflation = 1.0

    def adapt(self, squared_sigmas: float, duration_s: float) -> None:
        """Takes the normalised innovation squared (NIS) of one axis, whose mean is 1 if the noise is right."""
        excess = min(squared_sigmas, _OUTLIER_SQUARED_SIGMAS) - 1
        factor = np.exp(excess * min(duration_s / _ADAPTATION_S, 0.25))
        self._inflation = min(max(self._inflation * factor, _LEAST_INFLATION), _LARGEST_INFLATION)

    def densities(self, window: ImuWindow) -> Array:
        """Of the gyro's axes, then the accelerometer's. A shaken IMU is noisier than its data sheet."""
        stated = self._stated * max(1.0, window.period_s / _USUAL_PERIOD_S) * max(1.0, self._inflation)
        densities = np.maximum(stated, self._inflation * np.array(window.white_noise()).repeat(3))
        for axis in window.clipped_accel_axes:
            densities[3 + axis] = max(densities[3 + axis], CLIPPED_ACCEL_NOISE)
        return densities

    def of_travel(self, window: ImuWindow) -> Array:
        """The covariance that white noise gives the translation over a window."""
        densities, T = self.densities(window), window.times_s[-1]
        return np.diag(densities[3:] ** 2 * T**3 / 3 + (GRAVITY * densities[0]) ** 2 * T**5 / 20)

    def preintegrate(
        self, window: ImuWindow, state: InertialState, T_instead_of_gyro: Array | None, trust_accel: bool
    ) -> Preintegrated:
        """A sensor that is not trusted reads the measured turn, or no acceleration, with a large noise."""
        readings, densities = window.readings.copy(), self.densities(window)
        if T_instead_of_gyro is not None:
            readings[:, :3] = state.bias[:3] + log_rotation(T_instead_of_gyro) / window.times_s[-1]
            densities[:3] = _BLIND_GYRO_NOISE
        if not trust_accel:
            readings[:, 3:], densities[3:] = state.bias[3:] - state.gravity, _BLIND_ACCEL_NOISE
        return preintegrate(window.times_s, readings, state.bias, densities)
