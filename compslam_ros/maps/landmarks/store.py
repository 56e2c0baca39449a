"""The landmarks of a map. They are not stored: each submap's follow from its views and its odometry."""

from dataclasses import dataclass
from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np

from compslam_ros.core.arrays import Array
from compslam_ros.core.geometry import inverse
from compslam_ros.core.keyframe import KEYPOINTS_PREFIX, Keyframe
from compslam_ros.maps.landmarks.triangulation import Landmarks
from compslam_ros.maps.landmarks.view import View, kind_of
from compslam_ros.maps.optimization.constraints import Moment
from compslam_ros.maps.storage.archive import refusing_damage, require
from compslam_ros.maps.storage.mission import Outline
from compslam_ros.maps.storage.store import Map, SubmapId

DescriptorType = tuple[str, str, int]
"""The kind, the number type and the size: what two descriptors must share to be compared."""


def descriptor_type(layer: str, view: View) -> DescriptorType:
    return kind_of(layer), view.descriptors.dtype.name, view.descriptors.shape[1]


@dataclass(frozen=True, eq=False)
class LocalMap:
    """One layer of one submap. Its landmarks are in the frame of the mission's odometry."""

    submap: SubmapId
    layer: str
    keyframes: list[Moment]
    """For each view."""
    landmarks: Landmarks

    @cached_property
    def type(self) -> DescriptorType:
        return descriptor_type(self.layer, self.landmarks.views[0])

    @cached_property
    def scene_depths_m(self) -> Array:
        """For each view: the harmonic mean of the distances of its good landmarks, or 0 if it has none."""
        landmarks = self.landmarks
        counts = np.bincount(landmarks.view_of, landmarks.is_usable)
        return counts / (np.bincount(landmarks.view_of, landmarks.is_usable / landmarks.distances_m) + 1e-9)

    def sensor_poses_in(self, map_: Map) -> Array:
        """For each view, roughly: the whole submap takes the correction of its middle."""
        return self.T_map_odometry(map_, len(self.keyframes) // 2) @ self.landmarks.poses

    def T_map_odometry(self, map_: Map, view: int) -> Array:
        """The correction that holds around one view."""
        mission, stamp_ns = self.keyframes[view]
        return map_.pose(self.keyframes[view]) @ inverse(map_.missions[mission].odometry_at(np.array([stamp_ns]))[0])

    def positions_in(self, map_: Map) -> Array:
        """Each landmark moves with the last keyframe that saw it."""
        last = np.zeros(len(self.landmarks.tracks), int)
        np.maximum.at(last, self.landmarks.landmark_of, self.landmarks.view_of)
        stamps_ns = np.array([keyframe.stamp_ns for keyframe in self.keyframes])
        mission = self.submap.mission
        T = (map_.poses(mission, stamps_ns) @ np.linalg.inv(map_.missions[mission].odometry_at(stamps_ns)))[last]
        return np.einsum("nij,nj->ni", T[:, :3, :3], self.landmarks.positions) + T[:, :3, 3]


_LOADED: "WeakKeyDictionary[Map, dict[SubmapId, tuple[Outline, list[LocalMap]]]]" = WeakKeyDictionary()


def local_maps(map_: Map, submap: SubmapId) -> list[LocalMap]:
    """They are kept as long as the map is, unless the submap is replaced."""
    loaded, outline = _LOADED.setdefault(map_, {}), map_.outline(submap)
    if submap not in loaded or loaded[submap][0] is not outline:
        names = sorted(name for name in outline.layers if name.startswith(KEYPOINTS_PREFIX))
        keyframes = map_.keyframes(submap) if names else []
        built = [_local_map(map_, submap, name, keyframes) for name in names]
        loaded[submap] = outline, [each for each in built if each]
    return loaded[submap][1]


def all_local_maps(map_: Map, missions: list[str] | None = None) -> list[LocalMap]:
    submaps = [each for each in map_.submap_ids() if missions is None or each.mission in missions]
    return [local for submap in submaps for local in local_maps(map_, submap)]


def landmark_points(map_: Map, missions: list[str]) -> Array:
    """(n, 3): the good ones, in the map's frame."""
    parts = [local.positions_in(map_)[local.landmarks.is_good] for local in all_local_maps(map_, missions)]
    return np.concatenate([np.empty((0, 3)), *parts])


def _local_map(map_: Map, submap: SubmapId, layer: str, keyframes: list[Keyframe]) -> LocalMap | None:
    with refusing_damage(map_.path_of(submap)):
        views = {k.stamp_ns: View.from_layer(k.layers[layer]) for k in keyframes if layer in k.layers}
        views = {stamp_ns: view for stamp_ns, view in views.items() if len(view)}
        require(len({descriptor_type(layer, view) for view in views.values()}) <= 1, f"{layer} mixes descriptors")
    if not views:
        return None
    landmarks = Landmarks(list(views.values()), map_.missions[submap.mission].odometry_at)
    return LocalMap(submap, layer, [Moment(submap.mission, stamp_ns) for stamp_ns in views], landmarks)
