"""Where in a map was this view taken? Descriptors vote for stored views, and geometry verifies the best."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from compslam_ros.core.arrays import Array
from compslam_ros.core.geometry import inverse, transform_points
from compslam_ros.maps.landmarks.recognition.matching import DescriptorIndex, best_matches, distances, near_distance
from compslam_ros.maps.landmarks.recognition.verification import (
    FEWEST_INLIERS,
    Resection,
    match_radius_rad,
    refined,
    resect,
)
from compslam_ros.maps.landmarks.store import LocalMap
from compslam_ros.maps.landmarks.view import View
from compslam_ros.maps.poses import separation

OTHER_PLACE_M = 2.0
"""Fixes that differ by more name different places, and not one place in a map with some drift."""
_NEIGHBOURS = 6
"""Of each descriptor. Its own landmark may take two, and other visits to the place more."""
_FEWEST_VOTES = 6
_CANDIDATES = 3
_COVISIBLE_VIEWS = 2
"""On either side of a candidate: their landmarks are matched too."""
_LEAST_INLIER_SHARE = 0.25
_WORST_SIGMA_M, _WORST_SIGMA_RAD = 0.15, 0.02
"""A few distant or huddled landmarks, as on a sign that hangs in several places, leave a pose less certain."""
_AGREE_M, _AGREE_RAD, _ODOMETRY_ERROR = 0.2, 0.06, 0.05
"""Two fixes agree within this, and the last as a share of the way between them."""


@dataclass(frozen=True)
class Fix:
    local: LocalMap
    view: int
    """The stored view that is most like the query."""
    resection: Resection
    """In the frame of that mission's odometry."""


class Neighbourhood:
    """The good landmarks around one stored view, and how unlike each is to each keypoint of a query."""

    def __init__(self, local: LocalMap, view: int, query: View) -> None:
        landmarks = local.landmarks
        rows = np.flatnonzero(landmarks.is_usable & (np.abs(landmarks.view_of - view) <= _COVISIBLE_VIEWS))
        self.landmarks, columns = np.unique(landmarks.landmark_of[rows], return_inverse=True)
        self._points, self._query = landmarks.positions[self.landmarks], query
        table = np.full((len(self.landmarks), len(query)), np.inf, np.float32)
        apart, ends = distances(landmarks.descriptors[rows], query.descriptors), np.diff(landmarks.view_of[rows])
        for seen, part in zip(*(np.split(each, np.flatnonzero(ends) + 1) for each in (columns, apart)), strict=True):
            table[seen] = np.minimum(table[seen], part)
        self._near, self._table = near_distance(query.descriptors), table.T

    def locate(self) -> Resection | None:
        rows, columns = best_matches(self._table, self._near).T
        rough = resect(self._query.only(rows), self._points[columns])
        if rough is None or rough.inliers.mean() < _LEAST_INLIER_SHARE:
            return None
        rows, columns = self.matches_from(rough.T_points_sensor).T
        fine = refined(self._query.only(rows), self._points[columns], rough.T_points_sensor)
        if fine is None:
            return None
        variances = np.diag(np.linalg.inv(fine.information))
        is_sure = variances[:3].sum() < _WORST_SIGMA_RAD**2 and variances[3:].sum() < _WORST_SIGMA_M**2
        return fine if is_sure else None

    def matches_from(self, T_odometry_sensor: Array) -> Array:
        """(k, 2): keypoints, and the entries of `landmarks` that look like them and project next to them."""
        local = transform_points(inverse(T_odometry_sensor), self._points)
        cosines = self._query.rays @ (local / np.linalg.norm(local, axis=1, keepdims=True)).T
        return best_matches(np.where(cosines > np.cos(match_radius_rad(self._query)), self._table, np.inf), self._near)


class PlaceIndex:
    def __init__(self, local_maps: Sequence[LocalMap]) -> None:
        """All must have one type of descriptor."""
        self.local_maps = list(local_maps)
        rows = [_indexed_keypoints(local) for local in local_maps]
        self._owners = np.repeat(np.arange(len(rows)), [len(each) for each in rows])
        pairs = list(zip(local_maps, rows, strict=True))
        self._landmarks = np.concatenate([local.landmarks.landmark_of[each] for local, each in pairs])
        descriptors = np.concatenate([local.landmarks.descriptors[each] for local, each in pairs])
        self._index = DescriptorIndex(descriptors) if len(descriptors) >= FEWEST_INLIERS else None

    def locate(self, query: View, allowed: Callable[[LocalMap], Array | bool]) -> list[Fix]:
        """At most one fix in each local map. `allowed` flags the views that may be matched."""
        if self._index is None or len(query) < FEWEST_INLIERS:
            return []
        hits, candidates = self._index.near(query.descriptors, _NEIGHBOURS), []
        for owner in np.flatnonzero(np.bincount(self._owners[hits]) >= _FEWEST_VOTES):
            local = self.local_maps[owner]
            # The covisibility filter: a hit counts for each view that saw its landmark.
            is_hit = np.zeros(len(local.landmarks.tracks), bool)
            is_hit[self._landmarks[hits[self._owners[hits] == owner]]] = True
            votes = np.bincount(local.landmarks.view_of, is_hit[local.landmarks.landmark_of]) * allowed(local)
            if votes.max() >= _FEWEST_VOTES:
                candidates.append((votes.max(), local, int(votes.argmax())))
        fixes = []
        for _, local, view in sorted(candidates, key=lambda each: -each[0])[:_CANDIDATES]:
            resection = Neighbourhood(local, view, query).locate()
            if resection is None:
                break
            fixes.append(Fix(local, view, resection))
        return fixes


def agree(first: tuple[Array, Array], second: tuple[Array, Array]) -> bool:
    """Whether odometry leads from one fix to another. Each is the sensor's pose in its odometry, and in the map."""
    step = inverse(first[0]) @ second[0]
    miss_m, miss_rad = separation(first[1] @ step, second[1])
    return miss_m < _AGREE_M + _ODOMETRY_ERROR * np.linalg.norm(step[:3, 3]) and miss_rad < _AGREE_RAD


def _indexed_keypoints(local: LocalMap) -> Array:
    """The first and the last sight of each good landmark, which differ most."""
    rows = np.flatnonzero(local.landmarks.is_usable)
    ends = [each[np.unique(local.landmarks.landmark_of[each], return_index=True)[1]] for each in (rows, rows[::-1])]
    return np.union1d(*ends)
