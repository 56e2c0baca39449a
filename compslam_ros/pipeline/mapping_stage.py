"""LiDAR mapping and the frames around it: restarts, the hand-over into a prior map, and corrections.

The estimator works in a frame of its own, `local`. Outputs are in `map`, and `T_map_local` leads from one to the other.
Without a LiDAR there is nothing to register, so VTIO's pose and covariance are the robot's: see `follow`.
"""

from dataclasses import replace

import numpy as np

from compslam_ros.core.arrays import Array
from compslam_ros.core.geometry import inverse, transform_points
from compslam_ros.core.measurements import Cloud, PoseEstimate, Scan
from compslam_ros.core.rig import Rig
from compslam_ros.core.settings import Settings
from compslam_ros.lidar import LidarMapping, MappingOutput


class MappingStage:
    def __init__(self, settings: Settings, rig: Rig) -> None:
        self._settings = settings
        self.latest: MappingOutput | None = None
        """The last step, in `local`."""
        self._rejoin: tuple[Array, Array | None] | None = None
        self.reset(rig)

    def reset(self, rig: Rig) -> None:
        """Discard the map. `map` starts again at `odom`, or the robot is relocalised again."""
        self.estimator = LidarMapping(self._settings, rig)
        self.follows_vtio = rig.T_base_lidar is None
        """Whether VTIO's estimates, if there are any, go to `follow`."""
        self.has_rejoined = False
        self._T_local_vtio: Array | None = None
        self.T_map_local = np.eye(4)
        """Set it to apply a correction from loop closure or a map server."""
        self.is_localized = not self._settings.maps.prior_map
        """False until the robot is found in its prior map. No pose is put out before."""

    def restart(self, rig: Rig) -> None:
        """Carry on with other sensors, at the same pose and in the same map."""
        if last := self.latest:
            self._rejoin = self.T_map_odom(last), self.map_points()
        self.reset(rig)

    def T_map_odom(self, output: MappingOutput) -> Array:
        return self.T_map_local @ output.estimate.T_world_base @ inverse(output.T_odom_base)

    @property
    def can_rejoin(self) -> bool:
        return self.latest is None and self._rejoin is None

    def rejoin(self, T_map_odom: Array, points: Array | None) -> None:
        """Before the first step: continue an earlier process's work, in what is left of its map."""
        self._rejoin = T_map_odom, points

    def step(self, stamp_ns: int, scan: Cloud | Scan | None) -> MappingOutput:
        output = self.estimator.step(stamp_ns, scan)
        if self._rejoin:
            self.estimator.move_to(*self._rejoin)
            output, self._rejoin, self.has_rejoined = self.estimator.step(stamp_ns, None), None, True
        if self._T_local_vtio is None:
            self.latest = output
        return output

    def follow(self, vtio: PoseEstimate, T_odom_base: Array) -> MappingOutput:
        """Takes the estimate as it is. From then on, `latest` is the last of these."""
        if self._T_local_vtio is None:
            self._T_local_vtio = np.eye(4)
        estimate = replace(vtio, T_world_base=self._T_local_vtio @ vtio.T_world_base)
        self.latest = MappingOutput(estimate, T_odom_base, None)
        return self.latest

    def enter_prior_map(self, T_prior_local: Array, points: Array | None) -> None:
        """The hand-over after relocalisation: from the next step on, scans are registered against the prior map."""
        if self._T_local_vtio is not None:
            self._T_local_vtio = T_prior_local @ self._T_local_vtio
        if points is not None:
            self.estimator.move_to(T_prior_local, points, self._settings.maps.extend)
        self.T_map_local, self.is_localized = np.eye(4), True

    def in_map(self, output: MappingOutput) -> PoseEstimate | None:
        """The pose to put out for a step. Ask before `enter_prior_map`, which changes `local`."""
        if not self.is_localized:
            return None
        return replace(output.estimate, T_world_base=self.T_map_local @ output.estimate.T_world_base)

    def map_points(self) -> Array:
        points = self.estimator.map_points()
        return points if np.array_equal(self.T_map_local, np.eye(4)) else transform_points(self.T_map_local, points)
