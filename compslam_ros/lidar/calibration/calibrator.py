"""Feeds LiDAR odometry's steps and the IMU to the calibration filter."""

import numpy as np

from compslam_ros.core.arrays import Array
from compslam_ros.core.calibration import SensorCalibration
from compslam_ros.core.geometry import exp_rotation, length, orthonormalized, transform
from compslam_ros.core.imu import ImuBuffer, ImuWindow
from compslam_ros.core.measurements import NS_PER_S
from compslam_ros.core.settings.motion import ImuSettings
from compslam_ros.core.small_matrices import solve
from compslam_ros.lidar.calibration.ekf import CALIBRATION, TIME_OFFSET, VELOCITY, CalibrationEkf
from compslam_ros.lidar.calibration.noise import AdaptiveNoise

_SLOWEST_PERIOD_S = 0.025
"""An IMU under 40 Hz misses the quick motion that shows a mount and a clock."""
_LONGEST_STEP_NS = NS_PER_S // 2
"""Over a longer step, the IMU's errors are too far from constant for the filter's Jacobians."""
_RATE_SPAN_NS = 25_000_000
"""The turn rate at a pose is the mean over this on either side, since gyro noise would pass for motion."""
_DRIFT_SHARE = 0.07
"""Of a registration's variance stays in all later poses: each scan is one of the local map's 15 or so."""
_TURN_DRIFT_PER_M = 3e-4**2
"""In rad^2/m, beside the curvature: the beams' biases meet other walls at each metre, which no innovation shows."""
_SYSTEMATIC_SIGMAS = np.repeat([0.0005, 0.003, 0.0003], [3, 3, 1])
"""What no amount of motion averages out: the beams' own biases, and the mean jitter of the IMU's stamps."""
_UNMEASURED_SIGMAS = np.repeat([1.0, 0.1], 3)
"""In metres and radians a step: so large that whatever filled in a weak direction has no say."""
_GATE = 38.3
"""Chi-squared with six degrees of freedom exceeds this once in a million times."""


class Calibrator:
    def __init__(self, settings: ImuSettings, T_base_imu: Array, T_base_lidar: Array, prior_sigmas: Array) -> None:
        self._given, self._prior_sigmas = T_base_lidar, prior_sigmas
        self._to_body = np.kron(np.eye(2), T_base_imu[:3, :3].T)
        self.filter = CalibrationEkf(T_base_lidar[:3, 3] - T_base_imu[:3, 3], prior_sigmas)
        self._noise = AdaptiveNoise(settings)
        self._T_world_nominal = np.eye(4)
        self._pose_ns: int | None = None
        self._imu_ns: int | None = None
        """The last pose's time on the IMU's clock. None if the IMU has not been integrated up to it."""
        self._has_gravity = False

    @property
    def up(self) -> Array | None:
        """In the nominal base frame at the end of the last step."""
        return self.filter.up @ self._T_world_nominal[:3, :3] if self._has_gravity else None

    @property
    def values(self) -> Array:
        """The errors of the given mount and clock, in the order of `core.calibration.PARAMETERS`."""
        return self.filter.mean[CALIBRATION]

    @property
    def sigmas(self) -> Array:
        variances = self.filter.covariance.diagonal()[CALIBRATION] + _SYSTEMATIC_SIGMAS**2
        return np.minimum(np.sqrt(variances), self._prior_sigmas)

    def mount(self, values: Array) -> Array:
        """The `T_base_lidar` that such values stand for."""
        return transform(exp_rotation(values[:3]) @ self._given[:3, :3], self._given[:3, 3] + values[3:6])

    def calibration(self) -> SensorCalibration:
        return SensorCalibration(self.mount(self.values), float(self.values[6]), self.sigmas, self._prior_sigmas)

    def add(self, samples: ImuBuffer, start_ns: int, end_ns: int, T_start_end: Array, weak: Array) -> None:
        """Takes a step of the nominal base, and the 6x6 projection onto what the LiDAR did not measure of it."""
        if start_ns != self._pose_ns:
            self._imu_ns, self._has_gravity = None, False
        self._pose_ns, self._T_world_nominal = end_ns, orthonormalized(self._T_world_nominal @ T_start_end)
        offset_ns = int(self.filter.mean[TIME_OFFSET] * NS_PER_S)
        imu_ns, drift = end_ns + offset_ns, np.diag(_DRIFT_SHARE * self._noise.pose_variances)
        drift[3:, 3:] += _TURN_DRIFT_PER_M * length(T_start_end[:3, 3]) * np.eye(3)
        is_complete = not weak.any()
        if not is_complete:
            drift += (weak * _UNMEASURED_SIGMAS**2) @ weak
        window = samples.window(self._imu_ns or start_ns + offset_ns, imu_ns)
        if window is None or not _is_usable(window):
            # Scans that no gyro has deskewed tilt the local map by more than its usual drift.
            self._imu_ns, self._has_gravity = None, False
            self.filter.drift(drift)
            return

        R, lidar_position = self._T_world_nominal[:3, :3], self._T_world_nominal[:3] @ self._given[:, 3]
        readings, duration_s = window.readings @ self._to_body, window.times_s[-1]
        if self._imu_ns is None:
            velocity = R @ (T_start_end[:3, 3] @ T_start_end[:3, :3]) / duration_s
            self.filter.restart(
                R, lidar_position, velocity, None if self._has_gravity else -R @ readings[:, 3:].mean(0)
            )
        else:
            self.filter.propagate(window.times_s, readings, self._noise.densities(window), self._noise.bias_walks)
        self.filter.drift(drift)
        self.filter.bend(R @ (T_start_end[:3, 3] @ T_start_end[:3, :3]))
        around = samples.window(imu_ns - _RATE_SPAN_NS, imu_ns + _RATE_SPAN_NS) or window
        turn_rate = around.readings[:, :3].mean(0) @ self._to_body[:3, :3]
        self._update(*self.filter.innovation(R, lidar_position, turn_rate), duration_s, is_complete)
        self._imu_ns, self._has_gravity = imu_ns, True

    def _update(self, innovation: Array, H: Array, duration_s: float, is_complete: bool) -> None:
        ekf, variances = self.filter, self._noise.pose_variances
        expected = H @ ekf.covariance @ H.T + np.diag(variances)
        if is_complete:
            self._noise.adapt(innovation / np.sqrt(expected.diagonal()))
        if innovation @ solve(expected, innovation) > _GATE:
            # The registration jumped or the IMU missed a shock. Pose and velocity take that up, not the calibration.
            ekf.drift(np.diag(innovation**2))
            ekf.covariance[VELOCITY, VELOCITY] += innovation[:3] @ innovation[:3] / duration_s**2 * np.eye(3)
        ekf.update(innovation, H, variances)


def _is_usable(window: ImuWindow) -> bool:
    is_short = 0 < float(window.times_s[-1]) * NS_PER_S <= _LONGEST_STEP_NS
    is_alive = bool(window.readings[:, 3:].any())
    return is_short and is_alive and not window.fault and window.period_s <= _SLOWEST_PERIOD_S
