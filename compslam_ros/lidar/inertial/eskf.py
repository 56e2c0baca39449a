"""A robocentric error-state Kalman filter (ESKF) for velocity, gravity and the IMU's biases.

Velocity and gravity are vectors in the IMU's current frame. That makes the model linear in both, so it needs no
good first guess. A belief is a value: the caller may keep old ones, and run other measurements from them.
"""

from dataclasses import dataclass

import numpy as np

from compslam_ros.core.arrays import Array
from compslam_ros.core.geometry import exp_rotation, length, log_rotation, skew
from compslam_ros.core.small_matrices import solve
from compslam_ros.lidar.inertial.preintegration import Preintegrated

POSITION, ROTATION, VELOCITY, GRAVITY_VECTOR, GYRO_BIAS, ACCEL_BIAS = (slice(k, k + 3) for k in range(0, 18, 3))
POSE, BIAS = slice(0, 6), slice(12, 18)
"""`POSE` is the IMU's true pose in the frame of the last measured one: that measurement's error, so it is small."""

_I3, _I18 = np.eye(3), np.eye(18)
_BIAS_DIAGONAL = (np.arange(12, 18),) * 2


@dataclass(frozen=True, slots=True)
class Belief:
    mean: Array
    covariance: Array

    @property
    def up(self) -> Array:
        return -self.mean[GRAVITY_VECTOR] / length(self.mean[GRAVITY_VECTOR])

    @property
    def tilt_sigma(self) -> float:
        """Of roll or pitch, in radians."""
        covariance, up = self.covariance[GRAVITY_VECTOR, GRAVITY_VECTOR], self.up
        return float(max(covariance.trace() - up @ covariance @ up, 0) / 2) ** 0.5 / length(self.mean[GRAVITY_VECTOR])

    @property
    def velocity_sigma(self) -> float:
        """In m/s, along the worst axis."""
        return float(self.covariance[VELOCITY, VELOCITY].diagonal().max()) ** 0.5


@dataclass(frozen=True, slots=True)
class PoseChange:
    """The IMU frame's motion as other sensors measured it. Covariances are 6x6, in the frame at its end."""

    T_start_end: Array
    walk: Array
    """Of the error that stays in all later poses."""
    jitter: Array
    """Of the error that this pose alone has, since the next is registered against the same map."""


def propagate(belief: Belief, imu: Preintegrated, bias_walks: Array) -> Belief:
    """To the end of the interval. `POSE` then holds the motion since the last measured pose."""
    x, T = belief.mean, imu.duration_s
    velocity, gravity = x[VELOCITY], x[GRAVITY_VECTOR]
    by_bias = imu.bias_jacobian @ (x[BIAS] - imu.bias)
    travel = velocity * T + gravity * (T * T / 2) + imu.position + by_bias[POSITION]
    velocity = velocity + gravity * T + imu.velocity + by_bias[VELOCITY]
    R, R_offset = exp_rotation(by_bias[ROTATION]) @ imu.R_start_end, exp_rotation(x[ROTATION])
    mean = np.concatenate(
        (x[POSITION] + R_offset @ travel, log_rotation(R_offset @ R), velocity @ R, gravity @ R, x[BIAS])
    )

    by_imu = np.zeros((18, 9))
    by_imu[POSE, POSE], by_imu[VELOCITY, VELOCITY] = _I18[POSE, POSE], R.T
    by_imu[VELOCITY, ROTATION], by_imu[GRAVITY_VECTOR, ROTATION] = R.T @ skew(velocity), R.T @ skew(gravity)
    F = _I18.copy()
    F[POSITION, ROTATION], F[POSITION, VELOCITY], F[POSITION, GRAVITY_VECTOR] = -skew(travel), T * _I3, T * T / 2 * _I3
    F[VELOCITY, VELOCITY], F[VELOCITY, GRAVITY_VECTOR], F[GRAVITY_VECTOR, GRAVITY_VECTOR] = R.T, T * R.T, R.T
    F[:, BIAS] += by_imu @ imu.bias_jacobian
    covariance = F @ belief.covariance @ F.T + by_imu @ imu.covariance @ by_imu.T
    covariance[_BIAS_DIAGONAL] += bias_walks**2 * T
    return Belief(mean, covariance)


def innovation(propagated: Belief, change: PoseChange) -> Array:
    """Measured less predicted motion, in the frame at the end."""
    R, x = change.T_start_end[:3, :3], propagated.mean
    turn = log_rotation(exp_rotation(-x[ROTATION]) @ R)
    return np.concatenate(((change.T_start_end[:3, 3] - x[POSITION]) @ R, turn))


def update(propagated: Belief, change: PoseChange) -> Belief:
    """With the measured motion, whose end becomes the frame of `POSE`."""
    to_end = _I18.copy()
    to_end[POSITION, POSITION] = to_end[ROTATION, ROTATION] = change.T_start_end[:3, :3].T
    mean, covariance = propagated.mean.copy(), to_end @ propagated.covariance @ to_end.T
    mean[POSE] = -innovation(propagated, change)
    covariance[POSE, POSE] += change.walk
    return _observe_zero(Belief(mean, covariance), POSE, change.jitter)


def zero_velocity_update(belief: Belief, sigma_m_s: float) -> Belief:
    """A ZUPT."""
    return _observe_zero(belief, VELOCITY, sigma_m_s**2 * _I3)


def without_pose(belief: Belief) -> Belief:
    """For dead reckoning, which has no measured pose to refer to."""
    mean, covariance = belief.mean.copy(), belief.covariance.copy()
    mean[POSE] = covariance[POSE] = covariance[:, POSE] = 0
    return Belief(mean, covariance)


def travel_jacobian(duration_s: float, gravity: Array) -> Array:
    """3x18: how the state shows in the translation over a coming interval, if the robot turns little in it."""
    H, T = np.zeros((3, 18)), duration_s
    H[:, VELOCITY], H[:, GRAVITY_VECTOR], H[:, ACCEL_BIAS] = T * _I3, T * T / 2 * _I3, -T * T / 2 * _I3
    H[:, GYRO_BIAS] = -(T**3) / 6 * skew(gravity)
    return H


def _observe_zero(belief: Belief, part: slice, noise: Array) -> Belief:
    shared = belief.covariance[part]
    gain = solve(shared[:, part] + noise, shared).T
    covariance = belief.covariance - gain @ shared
    return Belief(belief.mean - gain @ belief.mean[part], (covariance + covariance.T) / 2)
