"""Finds a robot in a saved map by its keypoints. `maps.Relocalizer` uses it where scans cannot serve."""

from collections import deque

import numpy as np

from compslam_ros.core.arrays import Array
from compslam_ros.core.events import EventLog
from compslam_ros.core.geometry import inverse
from compslam_ros.core.keyframe import KEYPOINTS_PREFIX, Keyframe
from compslam_ros.core.measurements import NS_PER_S, Cloud, PoseEstimate
from compslam_ros.core.rig import Rig
from compslam_ros.core.settings import Settings
from compslam_ros.core.trajectory import Trajectory
from compslam_ros.maps.keyframes import KeyframeAssembler
from compslam_ros.maps.landmarks.recognition.places import OTHER_PLACE_M, PlaceIndex, agree
from compslam_ros.maps.landmarks.store import all_local_maps, descriptor_type
from compslam_ros.maps.landmarks.view import View
from compslam_ros.maps.poses import separation
from compslam_ros.maps.storage.store import Map

_TRY_EVERY_NS = NS_PER_S // 4
_MEMORY_NS = 5 * NS_PER_S
_AGREEING_TRIES = 3
_RECENT_POSES = 20


class LandmarkRelocalizer:
    def __init__(self, prior: Map, missions: list[str], settings: Settings, rig: Rig) -> None:
        self._prior = prior
        self.assembler = KeyframeAssembler(settings, rig, EventLog("relocalization"))
        local_maps = all_local_maps(prior, missions)
        types = {local.type for local in local_maps}
        self._indexes = {each: PlaceIndex([local for local in local_maps if local.type == each]) for each in types}
        self.reason = "no image has come yet"
        self._poses: deque[PoseEstimate] = deque(maxlen=_RECENT_POSES)
        self._fixes: list[tuple[int, float, tuple[Array, Array]]] = []
        """The time of the try, the number of inliers, and the sensor's pose in the odometry and in the map."""
        self._tried_ns = 0

    def add(self, estimate: PoseEstimate, cloud: Cloud | None) -> list[Array]:
        """`T_map_local` for each place that enough recent views agree on."""
        now_ns = estimate.stamp_ns
        self._poses.append(estimate)
        self.assembler.add_pose(estimate, cloud)
        self._fixes = [fix for fix in self._fixes if estimate.healthy and now_ns - fix[0] < _MEMORY_NS]
        if not estimate.healthy or now_ns - self._tried_ns < _TRY_EVERY_NS:
            return []
        self._tried_ns = now_ns
        for name, layer in self.assembler.fill(Keyframe(now_ns, estimate.T_world_base)).layers.items():
            if name.startswith(KEYPOINTS_PREFIX):
                self._try(name, View.from_layer(layer))
        places: list[tuple[Array, Array]] = []
        for _, _, poses in sorted(self._fixes, key=lambda fix: -fix[1]):
            tries = {stamp_ns for stamp_ns, _, other in self._fixes if agree(poses, other)}
            is_new = all(separation(T @ inverse(own) @ poses[0], poses[1])[0] > OTHER_PLACE_M for own, T in places)
            if len(tries) >= _AGREEING_TRIES and is_new:
                places.append(poses)
        return [T_map_sensor @ inverse(T_local_sensor) for T_local_sensor, T_map_sensor in places]

    def _try(self, layer: str, view: View) -> None:
        index = self._indexes.get(descriptor_type(layer, view))
        self.reason = "no place in the map fits the keypoints" if index else f"the map has nothing to match {layer}"
        T_local_sensor = Trajectory.of(self._poses).at(np.array([view.stamp_ns]))[0] @ view.T_base_sensor
        for fix in index.locate(view, lambda _: True) if index else []:
            T_map_sensor = fix.local.T_map_odometry(self._prior, fix.view) @ fix.resection.T_points_sensor
            self._fixes.append((self._tried_ns, fix.resection.inliers.sum(), (T_local_sensor, T_map_sensor)))
