"""The state and covariance that the filter starts, or starts again, with."""

import numpy as np

from compslam_ros.core.arrays import Array
from compslam_ros.core.geometry import exp_rotation, leveling_rotation, orthonormalized, skew, transform
from compslam_ros.core.imu import ImuBuffer, dead_reckon
from compslam_ros.core.measurements import PoseEstimate
from compslam_ros.vtio.inertial import ATTITUDE, BIASES, INERTIAL_SIZE, InertialState, integrate

LEVELLING_NS = 300_000_000
_BIAS_SIGMAS = np.repeat([0.04, 0.15], 3)
_ANCHOR_SIGMA = 1e-3
"""Of position and heading, which the start defines."""
_LEVELLED_SIGMA_RAD, _REFERENCE_SIGMA_RAD = 0.1, 0.03
_UNKNOWN_SPEED_M_S = 1.0

Start = tuple[InertialState, Array]


def at_origin(imu: ImuBuffer, stamp_ns: int, T_base_imu: Array) -> Start:
    """With the base at the origin, level by the accelerometer, and an unknown velocity."""
    T_world_imu = _levelled(T_base_imu, imu, stamp_ns, np.zeros(6))
    T_world_imu[:3, 3] = T_world_imu[:3, :3] @ T_base_imu[:3, :3].T @ T_base_imu[:3, 3]
    return InertialState(T_world_imu, np.zeros(3), np.zeros(6)), _covariance(_LEVELLED_SIGMA_RAD, _UNKNOWN_SPEED_M_S)


def at_reference(reference: PoseEstimate, trusted: Start, imu: ImuBuffer, stamp_ns: int, T_base_imu: Array) -> Start:
    """At the framework's pose and velocity, brought to the stamp, with the biases of the last trusted state."""
    old, P_old = trusted
    velocity = old.velocity
    if reference.velocity is not None:
        turn_rate = np.zeros(3) if reference.angular_velocity is None else reference.angular_velocity
        velocity = T_base_imu[:3, :3].T @ (reference.velocity + skew(turn_rate) @ T_base_imu[:3, 3])
    state = InertialState(orthonormalized(reference.T_world_base @ T_base_imu), velocity, old.biases)
    if stamp_ns != reference.stamp_ns:
        state = integrate(state, *readings_between(imu, reference.stamp_ns, stamp_ns)).state
    # The framework may itself be on slipping legs, so its velocity is only a hint.
    speed_sigma = _UNKNOWN_SPEED_M_S if reference.velocity is None else 0.3 + 0.2 * float(np.linalg.norm(velocity))
    return state, _covariance(_REFERENCE_SIGMA_RAD, speed_sigma, P_old)


def on_its_own(current: Start, trusted: Start, imu: ImuBuffer, stamp_ns: int) -> Start:
    """Without a reference: where the filter is, or was if that is lost, levelled anew if it has coasted for long."""
    (state, P), (old, P_old) = current, trusted
    speed_sigma = np.sqrt(P[6:9, 6:9].trace())
    if not np.isfinite(state.T_world_imu.sum() + state.velocity.sum() + speed_sigma):
        state, speed_sigma = old, np.inf
    if speed_sigma < _UNKNOWN_SPEED_M_S / 2:
        kept = InertialState(orthonormalized(state.T_world_imu), state.velocity, old.biases)
        return kept, _covariance(_REFERENCE_SIGMA_RAD, 0.1 + 2 * speed_sigma, P_old)
    T_world_imu = _levelled(orthonormalized(state.T_world_imu), imu, stamp_ns, old.biases)
    return InertialState(T_world_imu, old.velocity, old.biases), _covariance(
        _LEVELLED_SIGMA_RAD, _UNKNOWN_SPEED_M_S, P_old
    )


def readings_between(imu: ImuBuffer, from_ns: int, to_ns: int) -> tuple[Array, Array]:
    """Times and readings in the order of travel, which may be backwards."""
    window = imu.window(min(from_ns, to_ns), max(from_ns, to_ns))
    assert window is not None
    if from_ns <= to_ns:
        return window.times_s, window.readings
    return window.times_s[::-1].copy(), window.readings[::-1].copy()


def _levelled(T_world_imu: Array, imu: ImuBuffer, stamp_ns: int, biases: Array) -> Array:
    """Turned so that the recent specific force, summed in one frame, points up."""
    times_s, readings = readings_between(imu, stamp_ns, stamp_ns - LEVELLING_NS)
    up = -dead_reckon(times_s, readings - biases, np.zeros(3), np.zeros(3))[1]
    R = T_world_imu[:3, :3]
    return transform(exp_rotation(leveling_rotation(R @ up)) @ R, T_world_imu[:3, 3])


def _covariance(tilt_sigma: float, speed_sigma: float, P_old: Array | None = None) -> Array:
    P = np.diag(np.r_[np.full(6, _ANCHOR_SIGMA), np.full(3, speed_sigma), _BIAS_SIGMAS] ** 2)
    P[ATTITUDE, ATTITUDE] += np.diag([tilt_sigma**2, tilt_sigma**2, 0])
    if P_old is not None:
        # The biases have wandered since, and may have been what went wrong.
        P[BIASES, BIASES] = 0.01 * P[BIASES, BIASES] + 0.99 * P_old[BIASES, BIASES]
    assert len(P) == INERTIAL_SIZE
    return P
