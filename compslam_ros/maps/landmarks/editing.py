"""Operations on a map's landmarks: grading them, removing outliers, and summarising."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from compslam_ros.core.arrays import Array
from compslam_ros.core.keyframe import KEYPOINTS_PREFIX
from compslam_ros.maps.landmarks.store import LocalMap, all_local_maps, local_maps
from compslam_ros.maps.landmarks.triangulation import Landmarks
from compslam_ros.maps.landmarks.view import kind_of
from compslam_ros.maps.storage.store import Map


def statistics(map_: Map) -> dict[str, dict[str, float]]:
    """For each kind of keypoint."""
    found = {}
    for kind in sorted({kind_of(local.layer) for local in all_local_maps(map_)}):
        parts = [local.landmarks for local in all_local_maps(map_) if kind_of(local.layer) == kind]
        grades = np.hstack([[each.counts[each.is_good], each.uncertainties[each.is_good]] for each in parts])
        views, uncertainty = np.median(grades, axis=1) if grades.size else (0.0, 0.0)
        found[kind] = {
            "views": sum(len(each.views) for each in parts),
            "keypoints": sum(len(each.rays) for each in parts),
            "tracks": sum(len(each.tracks) for each in parts),
            "landmarks": grades.shape[1],
            "median_views": float(views),
            "median_uncertainty": round(float(uncertainty), 4),
        }
    return found


def remove_outliers(map_: Map, worst_uncertainty: float) -> None:
    """Keep only the inliers of good landmarks that are this certain, as a share of their distance."""
    _keep(map_, lambda each: each.is_usable & (each.uncertainties < worst_uncertainty)[each.landmark_of])


def summarize(map_: Map, share: float) -> None:
    """Keep this share of the good landmarks, so that every view keeps some."""
    _keep(map_, lambda each: each.is_usable & _covering(each, int(share * each.is_good.sum()))[each.landmark_of])


def _covering(landmarks: Landmarks, count: int) -> Array:
    """Greedy K-cover (Li, Snavely and Huttenlocher): next is the landmark seen most by views that have few so far."""
    is_kept, covered, usable = (
        np.zeros(len(landmarks.tracks), bool),
        np.zeros(len(landmarks.views)),
        landmarks.is_usable,
    )
    for _ in range(count):
        gains = np.bincount(landmarks.landmark_of, usable / (1 + covered[landmarks.view_of])) * ~is_kept
        is_kept[gains.argmax()] = True
        covered[landmarks.view_of[usable & (landmarks.landmark_of == gains.argmax())]] += 1
    return is_kept


def _keep(map_: Map, choose: Callable[[Landmarks], Array]) -> None:
    """`choose` flags the keypoints that stay."""
    for submap in map_.submap_ids():
        if any(name.startswith(KEYPOINTS_PREFIX) for name in map_.outline(submap).layers):
            keyframes = {keyframe.stamp_ns: keyframe for keyframe in map_.keyframes(submap)}
            for local in local_maps(map_, submap):
                for stamp_ns, layer in _thinned_layers(local, choose(local.landmarks)).items():
                    keyframes[stamp_ns] = replace(keyframes[stamp_ns], layers=keyframes[stamp_ns].layers | layer)
            map_.replace(map_.load(submap).with_keyframes(list(keyframes.values())))


def _thinned_layers(local: LocalMap, is_kept: Array) -> dict[int, dict]:
    landmarks = local.landmarks
    return {
        keyframe.stamp_ns: {local.layer: view.only(is_kept[landmarks.view_of == number]).to_layer()}
        for number, (keyframe, view) in enumerate(zip(local.keyframes, landmarks.views, strict=True))
    }
