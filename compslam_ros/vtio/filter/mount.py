"""Online calibration of a camera: extrinsic and time offset against the IMU, lens, and alignment with its depth."""

import numpy as np

from compslam_ros.core.arrays import Array
from compslam_ros.core.geometry import exp_rotation, inverse, motion_matrix, transform
from compslam_ros.core.jit import kernel
from compslam_ros.vtio.filter.inertial import INERTIAL_SIZE, Step

ROTATION, LEVER_ARM, DELAY = 0, 3, 6
"""Where each error starts in a mount's part of the state. These are against the IMU, along the camera's axes."""
POSE_ERRORS = 7
SCAN_ROTATION, SCAN_SHIFT, SCAN_LAG = 7, 10, 13
"""Of scans or depth images against the camera."""
STEREO, STEREO_ERRORS, STEREO_LAG = 14, 6, 19
"""Of a pair's other camera: principal point, focal length, roll, the baseline's tilt, convergence and time offset."""
READOUT, FOCAL, CENTRE = 20, 21, 22
"""Of the image: a rolling shutter's readout time, and focal length and principal point as shares of the former."""
MOUNT_SIGMAS = np.r_[
    ([0.012] * 3 + [0.015] * 3 + [0.01]) * 2, [0.001, 0.001, 0.001, 0.01, 0.002, 0.01], 0.01, [0.004] * 3
]
"""In rad, m and s: a mount from a drawing, 1 degree and 2 cm off; driver stamps; a lens calibrated once, to a pixel."""
MOUNT_SIZE = len(MOUNT_SIGMAS)
TIMES = [DELAY, SCAN_LAG, STEREO_LAG, READOUT]
_SHORT_DELAY_S, _LONGEST_WAIT_S = 0.004, 0.15
"""Under one IMU period, extrapolation is exact enough; beyond the second value, the stamps are simply wrong."""


class Mount:
    """`correct` replaces the arrays and never writes into them, so a shallow copy is a snapshot."""

    def __init__(self, T_imu_camera: Array) -> None:
        self.T_imu_camera = self._T_imu_given = self._T_imu_rig = T_imu_camera
        self.T_rig_camera, self.joint_rate = np.eye(4), np.zeros(6)
        """The pose that a joint gave the camera at its last image, and the joint's velocity and turn rate then."""
        self.offsets = np.zeros(MOUNT_SIZE)
        """The sum of all corrections: the value of each scalar state."""
        self.waited_s = self.next_wait_s = 0.0
        """How much of the delay the steps to the last and the next image wait out. The rest is extrapolated."""
        self.twist = np.zeros(6)
        """The camera's turn rate and velocity."""
        self._T_camera_given = np.eye(4)
        """What the points of a scan need besides the given calibration."""

    @property
    def delay_s(self) -> float:
        """From an image's stamp to its exposure, on the IMU's clock."""
        return float(self.offsets[DELAY])

    @property
    def T_imu_rig(self) -> Array:
        """The corrected mount, with a joint where the rig has it."""
        return self._T_imu_rig @ inverse(self._T_imu_given) @ self.T_imu_camera

    @property
    def readout_s(self) -> float:
        return float(self.offsets[READOUT])

    def correct(self, error: Array) -> None:
        self.T_imu_camera, self._T_camera_given = _corrected(self.T_imu_camera, self._T_camera_given, error)
        self.offsets = self.offsets + error[:MOUNT_SIZE]

    def refined(self, lens: Array) -> Array:
        lens = lens.copy()
        lens[2:4] += lens[:2] * self.offsets[CENTRE:]
        lens[:2] *= 1 + self.offsets[FOCAL]
        return lens

    def delay_to_wait_s(self) -> float:
        """The delay by which to postpone a step. Extrapolating a long one would miss the accelerations of a gait."""
        return min(max(self.delay_s, -_LONGEST_WAIT_S), _LONGEST_WAIT_S) if abs(self.delay_s) > _SHORT_DELAY_S else 0.0

    def motion(self, step: Step) -> tuple[Array, Array]:
        """As `camera_motion`, from the last image's exposure to the next one's."""
        delays_s, self.waited_s = (self.delay_s - self.waited_s, self.delay_s - self.next_wait_s), self.next_wait_s
        T_end_start, jacobian, self.twist = camera_motion(
            self.T_imu_camera, delays_s, step.T_start_end, step.twists, step.motion_jacobian
        )
        return T_end_start, jacobian

    def move_joint(self, T_rig_camera: Array, joint_rate: Array) -> tuple[Array, Array]:
        """As `motion`, for the joint's own step. The corrections stay with the camera, beyond the joint."""
        correction, T_start_end = (
            inverse(self._T_imu_given) @ self.T_imu_camera,
            inverse(self.T_rig_camera) @ T_rig_camera,
        )
        twists = np.roll([self.joint_rate, joint_rate], 3, axis=1)
        T_end_start, jacobian, twist = camera_motion(
            correction, (self.delay_s, self.delay_s), T_start_end, twists, np.zeros((6, INERTIAL_SIZE))
        )
        self.T_rig_camera, self.joint_rate, self.twist = T_rig_camera, joint_rate, self.twist + twist
        self._T_imu_given = self._T_imu_rig @ T_rig_camera
        self.T_imu_camera = self._T_imu_given @ correction
        return T_end_start, jacobian

    def for_scans(self, turn_rate: Array, velocity: Array) -> Array:
        """`T_camera_imu` for a scan's points, whose stamps are on the camera's clock but for the lag."""
        twist, lag_s = np.concatenate((turn_rate, velocity)), self.offsets[SCAN_LAG]
        T_imu_given = self._T_imu_given @ motion_matrix(lag_s * self.joint_rate)
        return self._T_camera_given @ inverse(_at_exposure(T_imu_given, lag_s, twist))


@kernel
def _product(A: Array, B: Array) -> Array:
    C = np.zeros((4, 4))
    for i in range(4):
        for k in range(4):
            for j in range(4):
                C[i, j] += A[i, k] * B[k, j]
    return C


@kernel
def _corrected(T_imu_camera: Array, T_camera_given: Array, error: Array) -> tuple[Array, Array]:
    turned = _product(T_imu_camera, transform(exp_rotation(error), error[LEVER_ARM:]))
    return turned, _product(transform(exp_rotation(error[SCAN_ROTATION:]), error[SCAN_SHIFT:]), T_camera_given)


@kernel
def _at_exposure(T_imu_camera: Array, delay_s: float, twist: Array) -> Array:
    motion = np.empty(6)
    for i in range(6):
        motion[i] = twist[i] * delay_s
    return _product(transform(exp_rotation(motion), motion[3:]), T_imu_camera)


@kernel
def camera_motion(
    T_imu_camera: Array, delays_s: tuple[float, float], T_start_end: Array, twists: Array, by_inertial: Array
) -> tuple[Array, Array, Array]:
    """Over a `Step`: a camera's `T_end_start`, the Jacobian of (psi, tau) by inertial and mount errors, its last twist.

    Psi and tau move a point, in the camera's frame at the end, by `cross(R_end_start @ point_start, psi) + tau`.
    """
    first = _at_exposure(T_imu_camera, delays_s[0], twists[0])
    last = _at_exposure(T_imu_camera, delays_s[1], twists[1])
    T_end_imu = inverse(_product(T_start_end, last))
    T = _product(T_end_imu, first)
    # The camera's own turn rate and velocity at either end.
    rates = np.zeros((2, 6))
    for end in range(2):
        twist, p = twists[end], T_imu_camera[:, 3]
        for k in range(3):
            speed = twist[3 + k] + twist[(k + 1) % 3] * p[(k + 2) % 3] - twist[(k + 2) % 3] * p[(k + 1) % 3]
            for i in range(3):
                rates[end, i] += T_imu_camera[k, i] * twist[k]
                rates[end, 3 + i] += T_imu_camera[k, i] * speed

    J, delay = np.zeros((6, INERTIAL_SIZE + POSE_ERRORS)), INERTIAL_SIZE + DELAY
    for k in range(3):
        second, third = (k + 1) % 3, (k + 2) % 3
        lever_second, lever_third = first[second, 3] - T_start_end[second, 3], first[third, 3] - T_start_end[third, 3]
        for j in range(INERTIAL_SIZE):
            shift = lever_second * by_inertial[third, j] - lever_third * by_inertial[second, j] - by_inertial[3 + k, j]
            for i in range(3):
                J[i, j] += T_end_imu[i, k] * by_inertial[k, j]
                J[3 + i, j] += T_end_imu[i, k] * shift
        J[3 + k, INERTIAL_SIZE + third], J[3 + k, INERTIAL_SIZE + second] = T[second, 3], -T[third, 3]
        J[k, delay] = rates[1, k]
        J[3 + k, delay] = T[second, 3] * rates[1, third] - T[third, 3] * rates[1, second] - rates[1, 3 + k]
        for j in range(3):
            J[k, INERTIAL_SIZE + j] = (1.0 if j == k else 0.0) - T[k, j]
            J[3 + k, INERTIAL_SIZE + LEVER_ARM + j] = -J[k, INERTIAL_SIZE + j]
            J[k, delay] -= T[k, j] * rates[0, j]
            J[3 + k, delay] += T[k, j] * rates[0, 3 + j]
    return T, J, rates[1]
