"""What `maps.extensions` calls. A robot or a map without keypoints imports no more than this."""

from compslam_ros.core.keyframe import KEYPOINTS_PREFIX, LayerSource
from compslam_ros.core.rig import Rig
from compslam_ros.core.settings import Settings
from compslam_ros.core.settings.maps import MapsSettings
from compslam_ros.maps.loops.detection import LoopDetector
from compslam_ros.maps.optimization.constraints import Relative
from compslam_ros.maps.optimization.refinement import FactorSource
from compslam_ros.maps.storage.store import Map, SubmapId


def has_keypoints(map_: Map, mission: str) -> bool:
    return any(name.startswith(KEYPOINTS_PREFIX) for each in map_.missions[mission].submaps for name in each.layers)


def camera_keypoints(settings: Settings, rig: Rig) -> LayerSource | None:
    if not rig.cameras or not (settings.maps.keypoints or settings.maps.keep_images):
        return None
    from compslam_ros.maps.landmarks.extraction.camera_source import CameraKeypoints

    return CameraKeypoints(settings.maps, rig)


def outside_keypoints(settings: Settings, rig: Rig) -> LayerSource | None:
    if not rig.has_keypoints:
        return None
    from compslam_ros.maps.landmarks.extraction.outside_source import OutsideKeypoints

    return OutsideKeypoints(settings.maps, rig)


def bundle_adjustment(map_: Map, settings: MapsSettings) -> FactorSource | None:
    missions = [name for name in map_.missions if has_keypoints(map_, name)]
    if not settings.adjust_lidar_missions:
        missions = [name for name in missions if not any(each.points for each in map_.missions[name].submaps)]
    if not missions:
        return None
    from compslam_ros.maps.landmarks.adjustment.bundle import BundleAdjustment

    return BundleAdjustment(map_, missions, settings)


class LandmarkLoops:
    """A map may get its first keypoints at any time, and only then is the detector loaded."""

    def __init__(self, map_: Map, settings: MapsSettings) -> None:
        self._map, self._settings = map_, settings
        self._detector: LoopDetector | None = None

    def detect(self, submap: SubmapId) -> list[Relative]:
        if not any(name.startswith(KEYPOINTS_PREFIX) for name in self._map.outline(submap).layers):
            return []
        from compslam_ros.maps.landmarks.recognition.detector import LandmarkLoopDetector

        self._detector = self._detector or LandmarkLoopDetector(self._map, self._settings)
        return self._detector.detect(submap)
