"""What one camera does for the filter with each image: track, take depth, and top up its features."""

import numpy as np

from compslam_ros.core.arrays import Array
from compslam_ros.core.rig import Camera
from compslam_ros.core.settings.vtio import VtioSettings
from compslam_ros.vtio.depth import DepthImage, find_depths
from compslam_ros.vtio.features import FREE
from compslam_ros.vtio.filter import Filter, T
from compslam_ros.vtio.lens import project_all, unproject_all
from compslam_ros.vtio.view import View, spread_out

_SEARCH_PERIOD_NS = 90_000_000
_SLACK = 0.1
"""The share by which a camera's features may stray from its quota before anything is done."""


class Channel:
    def __init__(self, index: int, camera: Camera, T_imu_camera: Array, settings: VtioSettings) -> None:
        self.index, self.T_imu_camera = index, T_imu_camera
        self.view = View(camera, settings)
        self.stamp_ns: int | None = None
        """Of the last image that was used."""
        self.depth: DepthImage | None = None
        self.depth_ns = 0
        """The stamp of the scan in `depth`."""
        self._searched_ns = 0

    def take_depths(self, filter_: Filter, depth: DepthImage, blur_m: float) -> None:
        slots = filter_.slots_of(self.index)
        slots = slots[filter_.features.misses[slots] == 0]
        filter_.take_depths(slots, find_depths(depth, filter_.points[slots]), blur_m)

    def top_up(self, filter_: Filter, quota: int, stamp_ns: int, depth: DepthImage | None, blur_m: float) -> None:
        """Bring the number of features to the quota, favouring strong corners that have a depth."""
        view, slots = self.view, filter_.slots_of(self.index)
        if len(slots) > (1 + _SLACK) * quota + 1:
            features = filter_.features
            filter_.drop(slots[np.lexsort((-features.hits[slots], features.misses[slots]))][quota:])
            return
        wanted = min(quota - len(slots), len(filter_.slots_of(FREE)))
        if wanted <= _SLACK * quota or (depth is None and stamp_ns - self._searched_ns < _SEARCH_PERIOD_NS):
            return
        self._searched_ns = stamp_ns
        pixels, scores = view.corners()
        taken = project_all(view.lens, filter_.points[slots])
        spacing_px = T["spacing"] * (view.pyramid[0].size / 2 / quota) ** 0.5
        order = np.argsort(-scores, kind="stable")
        order = order[spread_out(pixels[order], taken, spacing_px, 3 * wanted)]
        bearings = unproject_all(view.lens, pixels[order])
        found = np.full((len(order), 5), np.nan) if depth is None else find_depths(depth, bearings)
        merit = scores[order] * np.where(np.isfinite(found[:, 0]), T["boost"], 1)
        best = np.argsort(-merit, kind="stable")
        best = best[np.isfinite(bearings[best, 0])][:wanted]
        added = filter_.add(self.index, view, bearings[best])
        if depth is not None:
            filter_.take_depths(added, found[best], blur_m)
