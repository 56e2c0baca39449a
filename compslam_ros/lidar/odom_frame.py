"""The pose in `odom`: continuous, and level with gravity."""

import numpy as np

from compslam_ros.core.arrays import Array
from compslam_ros.core.geometry import exp_rotation, length, leveling_rotation, orthonormalized, transform
from compslam_ros.core.measurements import PoseEstimate
from compslam_ros.core.pose_track import NoMotion, PoseTrack
from compslam_ros.core.settings.motion import FallbackSettings
from compslam_ros.lidar.leveling import nudged, tilt_of

_LEVELING_GAIN = 0.1


class OdomFrame:
    def __init__(self, settings: FallbackSettings) -> None:
        self._followed = PoseTrack(settings)
        self._T_odom_base = np.eye(4)
        self.lag = 0.0
        """The tilt that is still to be taken out."""

    def follow(self, estimate: PoseEstimate) -> None:
        self._followed.add(estimate)

    def start(self, step_start_ns: int, step: Array, up_in_base: Array | None) -> Array:
        """One step on from the followed poses; without any, level at the origin."""
        if self._followed.newest is not None:
            try:
                self._T_odom_base = self._followed.pose_at(step_start_ns) @ step
            except NoMotion:
                self._T_odom_base = self._followed.newest.T_world_base @ step
        elif up_in_base is not None:
            self._T_odom_base = transform(exp_rotation(leveling_rotation(up_in_base)), np.zeros(3))
        return self._T_odom_base

    def advance(self, step: Array, up_in_base: Array | None) -> Array:
        self._T_odom_base = orthonormalized(self._T_odom_base @ step)
        if up_in_base is not None:
            tilt = tilt_of(self._T_odom_base, up_in_base)
            self._T_odom_base, self.lag = nudged(self._T_odom_base, _LEVELING_GAIN * tilt), length(tilt)
        return self._T_odom_base
