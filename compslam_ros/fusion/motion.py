"""What the sources claim of one step, and what the arbiter makes of it. All vectors are in the base frame."""

from dataclasses import dataclass, field

import numpy as np

from compslam_ros.core.arrays import Array

IMU, LIDAR, STANDSTILL = "imu", "lidar", "standstill"
UNMEASURED_VARIANCE = 1e4
NO_ERROR = np.zeros((3, 3))


@dataclass(frozen=True, slots=True)
class Motion:
    """The base's motion from one scan to the next, by one source."""

    source: str
    T_start_end: Array
    noise: Array
    """The covariance of the translation's error that is new in each step."""
    drift: Array
    """That of the error that repeats in each step, and so adds up."""
    has_turn: bool = True
    """Whether the source measures the rotation too."""

    @property
    def translation(self) -> Array:
        return self.T_start_end[:3, 3]

    @property
    def sigma_m(self) -> float:
        """Along the worst axis."""
        return max((self.noise + self.drift).diagonal().tolist()) ** 0.5

    @property
    def least_sigma_m(self) -> float:
        return float((self.noise.diagonal() + self.drift.diagonal()).min()) ** 0.5


ABSENT = Motion("", np.eye(4), UNMEASURED_VARIANCE * np.eye(3), NO_ERROR)
"""Stands for a source that has no claim in this step."""


def measured_by(motion: Motion, directions: Array) -> bool:
    """Whether it measures all the directions in the columns. Its own may lie a few degrees beside them."""
    return bool((np.einsum("ia,ij,ja->a", directions, motion.noise, directions) < 0.01 * UNMEASURED_VARIANCE).all())


@dataclass(frozen=True, slots=True)
class InertialMotion:
    filtered: Motion
    """From the velocity that the other sources have given the IMU up to the last step."""
    unaided: Motion | None
    """From that of a second or two ago. None while the IMU is in no state to test others."""
    up: Array


@dataclass(frozen=True, slots=True)
class LidarMotion:
    T_start_end: Array
    axes: Array
    """Three orthonormal directions of translation, as columns."""
    shares: Array
    """How much of a motion along each shows in the scan, from 0 to 1."""
    weak: Array
    """Three flags."""
    sigmas_m: Array
    """Along each, as the registration's Hessian has it. The true error is some times larger."""
    is_enclosed: bool
    """Whether all that it sees is so near that it may be the inside of a vehicle or a lift."""
    turn_covariance: Array = field(default_factory=lambda: NO_ERROR)
    """Of the rotation, by the Hessian."""


@dataclass(frozen=True, slots=True)
class Ruling:
    filler: Motion | None
    """For the directions that the LiDAR does not give. None if that falls to the IMU, or to nobody."""
    overruled: Array = field(default_factory=lambda: np.zeros(3, bool))
    """Which of the LiDAR's axes it sees, but is not believed along."""
    is_riding: bool = False
    """Whether that is because all the surroundings move."""
    lidar_noise: Array = field(default_factory=lambda: NO_ERROR)
    """The covariance of the LiDAR's step, in the directions that it sees."""
    retracted: Array | None = None
    """The error per step of a source that the IMU has been following, and that has just been rejected."""
    is_imu_upheld: bool = False
    """Whether the IMU took part in the vote, and did not lose."""
    imu_error: Array | None = None
    """The IMU's error per step, if it was outvoted."""
    imu_fit: float | None = None
    """The squared sigmas between the unaided IMU and a LiDAR that sees well, as a mean over the axes."""
    repair: Array = field(default_factory=lambda: np.zeros(3))
    """What is missing from earlier steps, for which the wrong source was believed."""
    repair_s: float = 0.0
    """How far back those steps reach."""
    doubt: Array = field(default_factory=lambda: NO_ERROR)
    """Covariance to add to the position, for a disagreement that nothing settles."""
