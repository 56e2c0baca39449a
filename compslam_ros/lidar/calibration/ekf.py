"""An error-state Kalman filter that calibrates a LiDAR against an IMU from the LiDAR's poses.

It follows Mirzaei and Roumeliotis's camera-IMU calibration, with Li and Mourikis's time offset. The world is the frame
of LiDAR odometry, which drifts, so gravity in it is a state. The body has the base's axes and the IMU's origin.
"""

import numpy as np

from compslam_ros.core.arrays import Array
from compslam_ros.core.geometry import exp_rotation, length, log_rotation, skew
from compslam_ros.core.measurements import GRAVITY
from compslam_ros.core.small_matrices import solve
from compslam_ros.lidar import curvature
from compslam_ros.lidar.inertial.preintegration import preintegrate

POSITION, ROTATION, VELOCITY, GRAVITY_VECTOR = (slice(k, k + 3) for k in range(0, 12, 3))
POSE, NAVIGATION, BIAS = slice(0, 6), slice(0, 12), slice(12, 18)
AXES = slice(18, 36)
"""Scale and cross-axis errors: a 3x3 matrix for the gyro, then one for the accelerometer, row by row."""
MOUNT_ROTATION, LEVER_ARM, TIME_OFFSET = slice(36, 39), slice(39, 42), 42
GYRO_SCALES = slice(18, 27, 4)
"""The diagonal of the gyro's matrix."""
CALIBRATION, CURVATURE, SIZE = slice(36, 43), 43, 44

_NAVIGATION_SIGMAS = np.repeat([1.0, 0.3, 3.0, 3.0], 3)
"""In SI units, so wide that the first poses alone decide them."""
_BIAS_SIGMAS = np.repeat([0.02, 0.15], 3)
"""A consumer MEMS unit's turn-on biases, in rad/s and m/s^2."""
_AXES_SIGMAS = np.tile((0.002 + 0.003 * np.eye(3)).ravel(), 2)
"""Its scale errors of 0.5 %, and cross-axis errors of 0.2 %."""
_I3 = np.eye(3)


class CalibrationEkf:
    def __init__(self, given_arm: Array, prior_sigmas: Array) -> None:
        """`given_arm` leads from the IMU to the LiDAR; `prior_sigmas` are those of `CALIBRATION`."""
        self._given_arm = given_arm
        self.mean = np.zeros(SIZE)
        """`ROTATION` stays zero: the attitude is `R_world_body`."""
        self.mean[GRAVITY_VECTOR], self.R_world_body = -GRAVITY * _I3[2], _I3
        self.covariance = np.diag(
            np.r_[_NAVIGATION_SIGMAS, _BIAS_SIGMAS, _AXES_SIGMAS, prior_sigmas, curvature.ODOMETRY_SIGMA] ** 2
        )

    def restart(self, R_world_nominal: Array, lidar_position: Array, velocity: Array, gravity: Array | None) -> None:
        """Forget the motion, and gravity too if a new guess is given. The IMU's errors and the calibration stay."""
        x = self.mean
        self.R_world_body = R_world_nominal @ exp_rotation(-x[MOUNT_ROTATION])
        x[POSITION] = lidar_position - self.R_world_body @ (self._given_arm + x[LEVER_ARM])
        x[VELOCITY], x[GRAVITY_VECTOR] = velocity, x[GRAVITY_VECTOR] if gravity is None else gravity
        lost = slice(0, VELOCITY.stop) if gravity is None else NAVIGATION
        self.covariance[lost] = self.covariance[:, lost] = 0
        self.covariance[lost, lost] = np.diag(_NAVIGATION_SIGMAS[lost] ** 2)

    def propagate(self, times_s: Array, readings: Array, densities: Array, bias_walks: Array) -> None:
        """`readings` are in the body's axes; they, the noise `densities` and the walks list the gyro first."""
        x, R, T = self.mean, self.R_world_body, times_s[-1]
        axes_errors = np.zeros((6, 6))
        axes_errors[:3, :3], axes_errors[3:, 3:] = x[AXES].reshape(2, 3, 3)
        imu = preintegrate(times_s, readings - readings @ axes_errors.T, x[BIAS], densities)
        travel, gain = R @ imu.position, R @ imu.velocity
        x[POSITION] += x[VELOCITY] * T + x[GRAVITY_VECTOR] * (T * T / 2) + travel
        x[VELOCITY] += x[GRAVITY_VECTOR] * T + gain
        self.R_world_body = R @ imu.R_start_end

        to_world = np.zeros((9, 9))
        to_world[POSITION, POSITION] = to_world[ROTATION, ROTATION] = to_world[VELOCITY, VELOCITY] = R
        F = np.eye(9, SIZE)  # the other rows are those of the identity
        F[POSITION, ROTATION], F[VELOCITY, ROTATION] = -skew(travel), -skew(gain)
        F[POSITION, VELOCITY] = F[VELOCITY, GRAVITY_VECTOR] = T * _I3
        F[POSITION, GRAVITY_VECTOR] = T * T / 2 * _I3
        F[:, BIAS] = to_world @ imu.bias_jacobian
        # Over one short interval, an error of the axes acts as a bias in proportion to the mean reading.
        mean_reading = np.diff(times_s) @ (readings[1:] + readings[:-1]) / (2 * T)
        F[:, AXES] = (F[:, BIAS].reshape(9, 2, 3, 1) * mean_reading.reshape(2, 1, 3)).reshape(9, 18)
        P = self.covariance
        P[:9] = F @ P
        P[:, :9] = P @ F.T
        P[:9, :9] += to_world @ imu.covariance @ to_world.T
        P[BIAS, BIAS] += np.diag(bias_walks**2 * T)

    def drift(self, covariance: Array) -> None:
        """The world frame slips by a motion with this 6x6 covariance, given in the body's axes."""
        R, G = self.R_world_body, np.zeros((12, 6))
        G[POSITION, POSITION] = G[ROTATION, ROTATION] = R
        G[VELOCITY, ROTATION] = -skew(self.mean[VELOCITY]) @ R
        G[GRAVITY_VECTOR, ROTATION] = -skew(self.mean[GRAVITY_VECTOR]) @ R
        self.covariance[NAVIGATION, NAVIGATION] += G @ covariance @ G.T

    def bend(self, travel: Array) -> None:
        """The world frame pitches by the curvature over a step of travel, which is given in the world."""
        x, P, axis = self.mean, self.covariance, skew(self.up) @ travel
        effect = np.concatenate((axis, x[VELOCITY.start : NAVIGATION.stop].reshape(2, 3) @ skew(axis).T), axis=None)
        turned = slice(ROTATION.start, NAVIGATION.stop)
        x[turned] += effect * x[CURVATURE]
        self.R_world_body, x[ROTATION] = exp_rotation(x[ROTATION]) @ self.R_world_body, 0
        P[turned] += effect[:, None] * P[CURVATURE]
        P[:, turned] += P[:, CURVATURE, None] * effect
        curvature.forget(x, P, CURVATURE, length(travel), curvature.ODOMETRY_SIGMA)

    def innovation(self, R_world_nominal: Array, lidar_position: Array, turn_rate: Array) -> tuple[Array, Array]:
        """The measured less the predicted pose, in the body's axes, and its Jacobian.

        The nominal frame is where the base would be if the LiDAR's given mount were right.
        """
        x, R = self.mean, self.R_world_body
        arm, rate = self._given_arm + x[LEVER_ARM], turn_rate - x[BIAS][:3]
        turn = log_rotation(R.T @ R_world_nominal @ exp_rotation(-x[MOUNT_ROTATION]))
        H = np.zeros((6, SIZE))
        H[POSITION, POSITION] = H[ROTATION, ROTATION] = R.T
        H[POSITION, LEVER_ARM] = H[ROTATION, MOUNT_ROTATION] = _I3
        H[POSITION, ROTATION] = -skew(arm) @ R.T
        H[POSITION, TIME_OFFSET], H[ROTATION, TIME_OFFSET] = x[VELOCITY] @ R + skew(rate) @ arm, rate
        return np.concatenate(((lidar_position - x[POSITION]) @ R - arm, turn)), H

    def update(self, innovation: Array, H: Array, noise_variances: Array) -> None:
        shared = H @ self.covariance
        gain = solve(shared @ H.T + np.diag(noise_variances), shared).T
        covariance = self.covariance - gain @ shared
        self.covariance = (covariance + covariance.T) / 2
        self.mean += gain @ innovation
        self.R_world_body = exp_rotation(self.mean[ROTATION]) @ self.R_world_body
        self.mean[ROTATION] = 0

    def gyro_scale_errors(self) -> tuple[Array, Array, Array]:
        """About the body's axes: their values, their standard deviations, and those of their prior."""
        return self.mean[GYRO_SCALES], np.sqrt(self.covariance.diagonal()[GYRO_SCALES]), _AXES_SIGMAS[:9:4]

    @property
    def up(self) -> Array:
        """In the world."""
        return -self.mean[GRAVITY_VECTOR] / length(self.mean[GRAVITY_VECTOR])

    @property
    def tilt_sigma(self) -> float:
        """Of `up`, about either level axis."""
        covariance, up = self.covariance[GRAVITY_VECTOR, GRAVITY_VECTOR], self.up
        return float(max(covariance.trace() - up @ covariance @ up, 0) / 2) ** 0.5 / length(self.mean[GRAVITY_VECTOR])
