"""The keyframe seam: the only way from the front end into a map."""

from dataclasses import dataclass, field
from typing import Protocol

from compslam_ros.core.arrays import Array
from compslam_ros.core.measurements import Cloud, Measurement, PoseEstimate

Layer = dict[str, Array]
"""Named arrays of finite numbers, of any shape. An array keeps its type from one keyframe to the next."""
KEYPOINTS_PREFIX = "keypoints/"
"""Begins the name of each layer that holds a view of keypoints."""
LIDAR_LAYER = "lidar"
"""Holds `points`: (n, 3) float32 in the base frame, and perhaps their `intensities`."""


@dataclass(frozen=True, slots=True)
class ImuSegment:
    stamps_ns: Array
    readings: Array
    """(n, 6): gyro, then accel, in the IMU's frame."""
    T_base_imu: Array


@dataclass(frozen=True, slots=True)
class Keyframe:
    """A node of the pose graph, and what the robot sensed there. All but the stamp and the pose is optional."""

    stamp_ns: int
    T_odometry_base: Array
    covariance: Array | None = None
    """6x6, as in `PoseEstimate`."""
    velocity: Array | None = None
    """In the base frame."""
    biases: Array | None = None
    """(6,): gyro, then accel, in the IMU's frame."""
    imu: ImuSegment | None = None
    """The samples after the previous keyframe, up to this one."""
    layers: dict[str, Layer] = field(default_factory=dict)


class LayerSource(Protocol):
    """Adds layers to keyframes. Made by a function of `(Settings, Rig)`, which returns None if it has nothing to do."""

    takes: tuple[type, ...]
    """The types that `add` wants. `PoseEstimate` and `Cloud` are those of the mission itself."""

    def add(self, measurement: Measurement | Cloud) -> None:
        """Measurements come up to the stamp of the next pose, then that pose. One that arrived late comes late."""

    def wants_keyframe(self, estimate: PoseEstimate) -> bool:
        """Asks for a keyframe sooner than travel and turning would give one."""
        return False

    def layers(self, keyframe: Keyframe) -> dict[str, Layer]:
        """The layers to add to a keyframe at the latest pose, by name."""
