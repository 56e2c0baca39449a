"""The loop detector for landmarks. One fix is a hypothesis; it becomes a loop when other views agree with it."""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from compslam_ros.core.arrays import Array
from compslam_ros.core.geometry import adjoint, inverse
from compslam_ros.core.measurements import NS_PER_S
from compslam_ros.core.settings.maps import MapsSettings
from compslam_ros.maps.landmarks.recognition.places import OTHER_PLACE_M, Fix, PlaceIndex, agree
from compslam_ros.maps.landmarks.store import DescriptorType, LocalMap, all_local_maps, local_maps
from compslam_ros.maps.loops.reach import path_lengths_m
from compslam_ros.maps.optimization.constraints import MATCHED, SWAP_HALVES, VISUAL, Relative
from compslam_ros.maps.poses import separation
from compslam_ros.maps.recorder import SUBMAP_LENGTH_M
from compslam_ros.maps.storage.store import Map, SubmapId

_QUERIES = 8
"""Of one submap's views for each ten seconds, or all if it has fewer."""
_SHORTEST_LOOP_NS = 5 * NS_PER_S
_VIEWS_FOR_A_LOOP, _VIEWS_FOR_A_MERGE = 2, 3
_SUBMAP_DRIFT_M, _SUBMAP_DRIFT_RAD, _DRIFT_M_PER_RAD = 1.0, 0.2, 25.0
"""What odometry may err by within a submap, and the lever on which its drift in heading shows."""
_TURN_DRIFT = 0.05
"""Of the angle turned: a hand-held camera with a rough lens model drifts without going anywhere."""
_DEGENERATE_SHARE = 0.2
"""Of a submap's scans. With fewer degenerate ones, it has shape enough for a LiDAR loop."""
_CALIBRATION_COVARIANCE = np.diag(np.repeat([0.007, 0.03], 3) ** 2)
"""In rad and m: what errors of the lens, the mount and the local scale add to each loop."""


@dataclass(frozen=True)
class _Hypothesis:
    source: LocalMap
    view: int
    fix: Fix
    poses: tuple[Array, Array]
    """Of the sensor: in its own odometry, and in the map as the fix has it."""


class LandmarkLoopDetector:
    def __init__(self, map_: Map, settings: MapsSettings) -> None:
        self._map, self._settings = map_, settings
        self._defers_to_lidar = not settings.loop_detectors or MATCHED in settings.loop_detectors
        self._indexes: dict[DescriptorType, PlaceIndex] = {}

    def detect(self, submap: SubmapId) -> list[Relative]:
        targets = set(self._map.submap_ids())
        if self._is_served_by_lidar(submap):
            targets = {each for each in targets if not self._is_served_by_lidar(each)}
        paths_m = path_lengths_m(self._map, submap) if targets else {}
        if self._map.outline(submap).points:
            targets = {each for each in targets if self._may_be_revisit(submap, each, paths_m)}
        if not targets:
            return []
        frames = {mission: group[0] for group in self._map.groups() for mission in group}
        by_frame = defaultdict(list)
        for source in local_maps(self._map, submap):
            for hypothesis in self._hypotheses(source, targets, paths_m):
                if self._is_within_drift(hypothesis, paths_m):
                    by_frame[frames[hypothesis.fix.local.submap.mission]].append(hypothesis)
        confirmed = [_confirmed(each, frame != frames[submap.mission]) for frame, each in by_frame.items()]
        loops = [self._loop(hypothesis) for each in confirmed for hypothesis in each]
        return [loop for loop in loops if loop.first != loop.second]

    def _is_served_by_lidar(self, submap: SubmapId) -> bool:
        """Where scans fix all six axes, their loops are the more exact ones."""
        outline = self._map.outline(submap)
        return (
            self._defers_to_lidar and outline.points > 0 and float(np.mean(outline.qualities > 0)) < _DEGENERATE_SHARE
        )

    def _may_be_revisit(self, submap: SubmapId, other: SubmapId, paths_m: dict[SubmapId, float]) -> bool:
        """Spares a robot with a LiDAR the search while it is on new ground."""
        if other.mission == submap.mission and submap.number - other.number < 2:
            return False
        apart_m = separation(*(self._map.pose(self._map.anchor(each)) for each in (submap, other)))[0]
        return apart_m < SUBMAP_LENGTH_M + self._drift_m(other, paths_m)

    def _hypotheses(
        self, source: LocalMap, targets: set[SubmapId], paths_m: dict[SubmapId, float]
    ) -> list[_Hypothesis]:
        landmarks = source.landmarks
        members = [local for local in all_local_maps(self._map) if local.type == source.type]
        poses = {local: local.sensor_poses_in(self._map) for local in members if local.submap in targets}
        own_poses = source.sensor_poses_in(self._map)
        count = _QUERIES * max(1, np.ptp(landmarks.stamps_ns) / (10 * NS_PER_S))
        hypotheses = []
        for view in np.unique(np.linspace(0, len(landmarks.views) - 1, round(count)).round().astype(int)).tolist():
            allowed: dict[LocalMap, Array | bool] = dict.fromkeys(members, False)
            for local, T in poses.items():
                is_near = _may_overlap(local, inverse(own_poses[view]) @ T, self._drift_m(local.submap, paths_m))
                allowed[local] = is_near & (is_near.any() and _is_earlier_visit(source, view, local))
            if not any(map(np.any, allowed.values())):
                continue
            for fix in self._index(members).locate(landmarks.corrected_view(view), allowed.__getitem__):
                T_map_sensor = fix.local.T_map_odometry(self._map, fix.view) @ fix.resection.T_points_sensor
                hypotheses.append(_Hypothesis(source, view, fix, (landmarks.poses[view], T_map_sensor)))
        return hypotheses

    def _drift_m(self, other: SubmapId, paths_m: dict[SubmapId, float]) -> float:
        return paths_m.get(other, np.inf) * self._settings.max_drift_percent / 100

    def _index(self, members: list[LocalMap]) -> PlaceIndex:
        type_ = members[0].type
        if type_ not in self._indexes or self._indexes[type_].local_maps != members:
            self._indexes[type_] = PlaceIndex(members)
        return self._indexes[type_]

    def _is_within_drift(self, hypothesis: _Hypothesis, paths_m: dict[SubmapId, float]) -> bool:
        drift_m = self._drift_m(hypothesis.fix.local.submap, paths_m)
        expected = hypothesis.source.T_map_odometry(self._map, hypothesis.view) @ hypothesis.poses[0]
        miss_m, miss_rad = separation(expected, hypothesis.poses[1])
        drift_rad = drift_m / _DRIFT_M_PER_RAD + _TURN_DRIFT * self._turned_rad(hypothesis)
        return miss_m < _SUBMAP_DRIFT_M + drift_m and miss_rad < _SUBMAP_DRIFT_RAD + drift_rad

    def _turned_rad(self, hypothesis: _Hypothesis) -> float:
        """By a camera between its two visits, as far as that lies within the submap."""
        if self._map.outline(hypothesis.source.submap).points:
            return 0.0
        landmarks, fix = hypothesis.source.landmarks, hypothesis.fix
        R = landmarks.poses[fix.view if fix.local is hypothesis.source else 0 : hypothesis.view + 1, :3, :3]
        return float(np.arccos(np.clip((np.sum(R[1:] * R[:-1], axis=(1, 2)) - 1) / 2, -1, 1)).sum())

    def _loop(self, hypothesis: _Hypothesis) -> Relative:
        fix = hypothesis.fix
        first, second = fix.local.keyframes[fix.view], hypothesis.source.keyframes[hypothesis.view]
        T_first, T_second = (self._map.missions[name].odometry_at(np.array([ns]))[0] for name, ns in (first, second))
        T_second_sensor = inverse(T_second) @ hypothesis.poses[0]
        T_first_second = inverse(T_first) @ fix.resection.T_points_sensor @ inverse(T_second_sensor)
        to_base = adjoint(T_second_sensor)[SWAP_HALVES]
        covariance = to_base @ np.linalg.inv(fix.resection.information) @ to_base.T + _CALIBRATION_COVARIANCE
        information = np.linalg.inv(covariance)
        return Relative(first, second, T_first_second, (information + information.T) / 2, VISUAL)


def _may_overlap(target: LocalMap, T_query_views: Array, drift_m: float) -> Array:
    """For each view. From further away than its landmarks are, these look too different to be matched."""
    return np.linalg.norm(T_query_views[:, :3, 3], axis=1) < target.scene_depths_m + _SUBMAP_DRIFT_M + drift_m


def _is_earlier_visit(source: LocalMap, view: int, target: LocalMap) -> Array | bool:
    """In its own mission a view looks back only, and not at views whose tracks it still follows."""
    if target.submap.mission != source.submap.mission:
        return True
    query, landmarks = source.landmarks.views[view], target.landmarks
    is_shared = np.isin(landmarks.tracks, query.tracks)[landmarks.landmark_of] & (target.layer == source.layer)
    is_tracked = np.bincount(landmarks.view_of, is_shared) > len(query) / 10
    return (landmarks.stamps_ns < query.stamp_ns - _SHORTEST_LOOP_NS) & ~is_tracked


def _confirmed(hypotheses: list[_Hypothesis], is_merge: bool) -> list[_Hypothesis]:
    """Those that enough views agree with. If the submap fits two places, then none."""
    confirmed = []
    for each in hypotheses:
        views = {other.source.keyframes[other.view] for other in hypotheses if agree(each.poses, other.poses)}
        if len(views) >= (_VIEWS_FOR_A_MERGE if is_merge else _VIEWS_FOR_A_LOOP):
            confirmed.append(each)
    for each in confirmed:
        wanted = confirmed[0].poses[1] @ inverse(confirmed[0].poses[0]) @ each.poses[0]
        if separation(wanted, each.poses[1])[0] > OTHER_PLACE_M:
            return []
    return confirmed
