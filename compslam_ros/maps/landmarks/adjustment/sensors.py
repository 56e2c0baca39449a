"""Puts a mission's sensors into a bundle adjustment: a pose for each view, tied to the IMU and to the pose graph."""

from collections.abc import Collection
from dataclasses import dataclass
from functools import partial

import gtsam
import numpy as np

from compslam_ros.core.arrays import Array
from compslam_ros.core.geometry import adjoint, inverse
from compslam_ros.core.measurements import NS_PER_S
from compslam_ros.maps.landmarks.adjustment.inertial import InertialChain
from compslam_ros.maps.landmarks.adjustment.variables import Variables, attachment
from compslam_ros.maps.landmarks.store import LocalMap, all_local_maps
from compslam_ros.maps.landmarks.triangulation import MOUNT_SIGMAS, Landmarks
from compslam_ros.maps.optimization.constraints import SWAP_HALVES, Moment
from compslam_ros.maps.optimization.refinement import FactorProblem
from compslam_ros.maps.storage.store import Map

HELD = 1e-5
"""The standard deviation of what must not move."""
_RIGID = np.full(6, 1e-4)
_ODOMETRY_RATES = np.repeat([0.01, 0.05], 3)
"""In rad/s and m/s: how fast odometry errs over the moment between a view and its keyframe."""
_MOUNT_SIGMA_M = 0.02
_TILT_SIGMAS = np.array([0.05, 0.05, HELD])
_SAME_STATE_NS = 5_000_000
_VELOCITY_SPAN_NS = 50_000_000


@dataclass
class Sensor:
    """One layer of one mission. Its landmarks are in the map's frame."""

    name: tuple[str, str]
    keyframes: list[Moment]
    landmarks: Landmarks
    local_maps: list[LocalMap]

    @property
    def device(self) -> tuple[str, str]:
        """The same for all kinds of keypoints that one camera gives."""
        return self.name[0], self.name[1].split("/")[-1]

    def pose_name(self, view: int) -> tuple:
        return "sensor", self.device, int(self.landmarks.stamps_ns[view])


class MissionSensors:
    def __init__(self, map_: Map, mission: str, fixed: Collection[str]) -> None:
        self._map, self._mission, self._fixed = map_, mission, fixed
        self.imu = InertialChain(map_, mission)
        self.has_lidar = any(each.points for each in map_.missions[mission].submaps)
        self.sensors = []
        local_maps = all_local_maps(map_, [mission])
        for layer in sorted({local.layer for local in local_maps}):
            own = [local for local in local_maps if local.layer == layer]
            landmarks = Landmarks([view for each in own for view in each.landmarks.views], partial(map_.poses, mission))
            self.sensors.append(Sensor((mission, layer), [k for each in own for k in each.keyframes], landmarks, own))
        self.stamps_ns: list[int] = []
        """Of the states: views that were taken together share one."""
        for stamp_ns in sorted(stamp_ns for each in self.sensors for stamp_ns in each.landmarks.stamps_ns.tolist()):
            if not self.stamps_ns or stamp_ns - self.stamps_ns[-1] > _SAME_STATE_NS:
                self.stamps_ns.append(stamp_ns)
        self._T_base_state = np.eye(4) if self.imu.T_base_imu is None else self.imu.T_base_imu
        # The map may be another mission's, and lean. The odometry's own frame is level.
        start = np.array(self.stamps_ns[:1])
        self._T_map_level = np.eye(4)
        if self.stamps_ns and self.imu.T_base_imu is not None:
            T_map_odometry = map_.poses(mission, start)[0] @ inverse(map_.missions[mission].odometry_at(start)[0])
            self._T_map_level[:3, :3] = T_map_odometry[:3, :3]
        stamps_ns = np.array(self.stamps_ns, np.int64)
        self._states = inverse(self._T_map_level) @ map_.poses(mission, stamps_ns) @ self._T_base_state
        before, now, after = (self._odometry(stamps_ns + k * _VELOCITY_SPAN_NS) for k in (-1, 0, 1))
        steps = (after - before)[:, :3, 3] * NS_PER_S / (2 * _VELOCITY_SPAN_NS)
        self._own_velocities = np.einsum("nji,nj->ni", now[:, :3, :3], steps)

    def add(self, variables: Variables, problem: FactorProblem) -> None:
        mission, tilt = self._mission, None
        for stamp_ns, T in zip(self.stamps_ns, self._states, strict=True):
            variables.add(("state", mission, stamp_ns), gtsam.Pose3(T))
        if self.stamps_ns and self.imu.T_base_imu is not None:
            tilt = variables.add(("tilt", mission), gtsam.Rot3(self._T_map_level[:3, :3]), _TILT_SIGMAS)
            velocities = np.einsum("nij,nj->ni", self._states[:, :3, :3], self._own_velocities)
            self.imu.add(variables, self.stamps_ns, velocities)
        tied = set()
        for sensor in self.sensors:
            rows = np.searchsorted(self.stamps_ns, sensor.landmarks.stamps_ns, "right") - 1
            for view, (row, keyframe) in enumerate(zip(rows.tolist(), sensor.keyframes, strict=True)):
                state = variables.key(("state", mission, self.stamps_ns[row]))
                if not variables.values.exists(variables.key(sensor.pose_name(view))):
                    self._attach_view(variables, sensor, view, row, state, tilt)
                if row not in tied:
                    tied.add(row)
                    T_state, T_keyframe = self._odometry(np.array([self.stamps_ns[row], keyframe.stamp_ns]))
                    T_state_base = inverse(T_state) @ T_keyframe @ inverse(self._T_base_state)
                    sigmas = _RIGID + _ODOMETRY_RATES * abs(keyframe.stamp_ns - self.stamps_ns[row]) / NS_PER_S
                    problem.factors.add(attachment(problem.keys[keyframe], state, T_state_base, sigmas, tilt, None))

    def _attach_view(
        self, variables: Variables, sensor: Sensor, view: int, row: int, state: int, tilt: int | None
    ) -> None:
        landmarks = sensor.landmarks
        T_state_sensor = inverse(self._T_base_state) @ landmarks.views[view].T_base_sensor
        twist = landmarks.twists[view]
        if tilt is not None:
            of_imu = np.r_[self.imu.turn_rate(self.stamps_ns[row]), self._own_velocities[row]]
            twist = adjoint(inverse(T_state_sensor))[SWAP_HALVES] @ of_imu
        late_s = (landmarks.stamps_ns[view] - self.stamps_ns[row]) / NS_PER_S
        # Odometry from the camera alone has no other frame or clock than the camera's.
        is_free = "mounts" not in self._fixed and (tilt is not None or self.has_lidar)
        sigmas = np.r_[MOUNT_SIGMAS[:3], [_MOUNT_SIGMA_M] * 3, MOUNT_SIGMAS[3]] if is_free else np.full(7, HELD)
        # The views' poses already have the mount that triangulation found.
        mount = landmarks.mount * is_free
        turned = gtsam.Pose3.Expmap(np.concatenate([mount[:3], np.zeros(3)]))
        correction = variables.add(("mount", sensor.device), gtsam.Pose3(), sigmas[:6], turned)
        delay = variables.add(("delay", sensor.device), np.zeros(1), sigmas[6], mount[3:])
        pose = variables.add(sensor.pose_name(view), gtsam.Pose3(landmarks.poses[view]))
        T_state_sensor = T_state_sensor @ gtsam.Pose3.Expmap(late_s * twist).matrix()
        variables.factors.add(attachment(pose, state, T_state_sensor, _RIGID, tilt, (correction, delay, twist)))

    def _odometry(self, stamps_ns: Array) -> Array:
        return self._map.missions[self._mission].odometry_at(stamps_ns) @ self._T_base_state
