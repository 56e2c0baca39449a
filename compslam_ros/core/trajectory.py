"""A sequence of stamped poses."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from compslam_ros.core.arrays import Array
from compslam_ros.core.measurements import PoseEstimate


@dataclass(frozen=True)
class Trajectory:
    stamps_ns: Array
    """(n,) int64, increasing."""
    poses: Array
    """(n, 4, 4): `T_world_base` at each stamp."""

    @classmethod
    def of(cls, estimates: Sequence[PoseEstimate]) -> "Trajectory":
        stamps_ns = np.array([estimate.stamp_ns for estimate in estimates], np.int64)
        return cls(stamps_ns, np.array([estimate.T_world_base for estimate in estimates]).reshape(-1, 4, 4))

    def __len__(self) -> int:
        return len(self.stamps_ns)

    @property
    def positions(self) -> Array:
        return self.poses[:, :3, 3]

    def covers(self, stamps_ns: Array) -> Array:
        return (stamps_ns >= self.stamps_ns[0]) & (stamps_ns <= self.stamps_ns[-1])

    def at(self, stamps_ns: Array) -> Array:
        """Interpolated poses, (m, 4, 4). A stamp outside the trajectory gets the pose at that end."""
        from scipy.spatial.transform import Rotation, Slerp

        if len(self) == 1:
            return np.repeat(self.poses, len(stamps_ns), axis=0)
        known = (self.stamps_ns - self.stamps_ns[0]).astype(float)
        wanted = np.clip((stamps_ns - self.stamps_ns[0]).astype(float), 0, known[-1])
        poses = np.tile(np.eye(4), (len(wanted), 1, 1))
        if len(wanted):
            poses[:, :3, :3] = Slerp(known, Rotation.from_matrix(self.poses[:, :3, :3]))(wanted).as_matrix()
        for axis in range(3):
            poses[:, axis, 3] = np.interp(wanted, known, self.positions[:, axis])
        return poses
