"""What one camera does for the filter with each image: track, take depth, and top up its features."""

import numpy as np

from compslam_ros.core.arrays import Array
from compslam_ros.core.rig import Camera
from compslam_ros.core.settings.vtio import VtioSettings
from compslam_ros.vtio.depth import DepthImage, find_depths
from compslam_ros.vtio.features import FREE
from compslam_ros.vtio.filter import Filter
from compslam_ros.vtio.lens import project_all, unproject_all
from compslam_ros.vtio.tracking import CHANGED, GONE, MISPLACED, WORN
from compslam_ros.vtio.view import View, spread_out

_SEARCH_PERIOD_NS, _SCAN_PERIOD_NS = 90_000_000, 200_000_000
_SLACK = 0.15
"""The share by which a camera's features may stray from its quota before anything is done."""
_SPACING, _CROWDING = 0.3, 0.8
"""New features keep this share of an even grid's pitch apart; closer than `_CROWDING` of that, the older one goes."""
_DEPTH_BONUS = 10.0
_USUAL_MISPLACED_SHARE, _MOST_LENIENCY = 0.15, 8.0
_CELLS = 16
_FORGETTING = 0.97


class Channel:
    def __init__(self, index: int, camera: Camera, settings: VtioSettings) -> None:
        self.index, self.view = index, View(camera, settings)
        self.stamp_ns: int | None = None
        """Of the last image that was used."""
        self.depth: DepthImage | None = None
        self.depth_ns = 0
        """The stamp of the scan in `depth`."""
        self._noise_px, self._leniency = settings.pixel_noise_px, 1.0
        self._searched_ns = 0
        self._ranged_balance = 0.0
        """Recent matches less recent failures, of the features with a LiDAR depth."""
        self._birth_cells = np.zeros(settings.features, int)
        self._failures = np.zeros(_CELLS**2)
        """By cell of the image: the robot's own body and dirt on the lens are corners that fail again and again."""

    def forget(self) -> None:
        """What failed under the last filter may have been that filter's fault."""
        self._leniency, self._ranged_balance, self._failures[:] = 1.0, 0.0, 0

    def track(self, filter_: Filter) -> tuple[int, int]:
        """Update the filter by the loaded image. Counts the features that matched again, and those out of place."""
        features, slots = filter_.features, filter_.slots_of(self.index)
        if not len(slots):
            return 0, 0
        # The proven ones go first, while the gate is at its widest.
        slots = slots[np.lexsort((-features.hits[slots], features.misses[slots]))]
        outcomes = filter_.update(slots, self.view, self._leniency * self._noise_px)
        failed = ((outcomes == MISPLACED) | (outcomes == CHANGED)) & (features.camera[slots] == FREE)
        self._failures[self._birth_cells[slots[failed]]] += 1
        # A rolling shutter or a poor calibration misplaces many features at once: trust them less, but keep them.
        misplaced = int(np.count_nonzero(outcomes == MISPLACED))
        self._leniency *= 1 + misplaced / len(slots) - _USUAL_MISPLACED_SHARE
        self._leniency = min(max(self._leniency, 1.0), _MOST_LENIENCY)
        # At a wrong scale the other features agree among themselves, and only those with a LiDAR depth fail.
        ranged = outcomes[features.has_lidar_depth[slots] & (outcomes != GONE)]
        self._ranged_balance = _FORGETTING * self._ranged_balance + 2 * np.count_nonzero(ranged <= WORN) - len(ranged)
        if self._ranged_balance < -len(features.camera):
            return 0, misplaced
        return int(np.count_nonzero((outcomes <= WORN) & (features.hits[slots] > 1))), misplaced

    def take_depths(self, filter_: Filter, depth: DepthImage, age_s: float) -> None:
        slots = filter_.slots_of(self.index)
        slots = slots[filter_.features.misses[slots] == 0]
        filter_.take_depths(slots, find_depths(depth, filter_.points[slots]), age_s)

    def top_up(self, filter_: Filter, quota: int, stamp_ns: int, depth: DepthImage | None, age_s: float) -> None:
        """Bring the number of features to the quota. Unless they run short, new ones wait for a scan if one is due."""
        slots = filter_.slots_of(self.index)
        is_early = stamp_ns - self._searched_ns < _SEARCH_PERIOD_NS or stamp_ns - self.depth_ns < _SCAN_PERIOD_NS
        if depth is None and is_early and 2 * len(slots) >= quota:
            return
        self._searched_ns = stamp_ns
        self._failures *= _FORGETTING
        spacing_px = _SPACING * (self.view.pyramid[0].size / max(quota, 1)) ** 0.5
        taken = self._thin(filter_, slots, round((1 + _SLACK) * quota), _CROWDING * spacing_px)
        wanted = min(quota - len(taken), len(filter_.slots_of(FREE)))
        if wanted <= _SLACK * quota:
            return
        pixels, scores = self.view.corners()
        cells = (pixels * _CELLS // self.view.pyramid.shape[:0:-1]).astype(int) @ (1, _CELLS)
        scores /= 1 + self._failures[cells] ** 4
        order = np.argsort(-scores, kind="stable")
        order = order[spread_out(pixels[order], taken, spacing_px, 3 * wanted)]
        bearings = unproject_all(self.view.lens, pixels[order])
        found = np.full((len(order), 5), np.nan) if depth is None else find_depths(depth, bearings)
        best = np.argsort(-scores[order] * np.where(np.isfinite(found[:, 0]), _DEPTH_BONUS, 1), kind="stable")
        best = best[np.isfinite(bearings[best, 0])][:wanted]
        if len(best):
            added = filter_.add(self.index, self.view, bearings[best])
            self._birth_cells[added] = cells[order[best]]
            filter_.take_depths(added, found[best], age_s)

    def _thin(self, filter_: Filter, slots: Array, most: int, spacing_px: float) -> Array:
        """Drop surplus features and those that crowd towards a vanishing point. Returns the others' pixels."""
        slots = slots[np.argsort(filter_.features.hits[slots], kind="stable")]
        pixels = project_all(self.view.lens, filter_.points[slots])
        keep = np.zeros(len(slots), bool)
        keep[spread_out(pixels, pixels[:0], spacing_px, most)] = True
        filter_.drop(slots[~keep])
        return pixels[keep]
