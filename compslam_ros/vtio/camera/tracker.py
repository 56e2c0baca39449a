"""What one camera does for the filter with each image: track, take depth, and detect new features."""

import numpy as np

from compslam_ros.core.arrays import Array
from compslam_ros.core.camera_joint import move_together
from compslam_ros.core.geometry import inverse
from compslam_ros.core.measurements import Image
from compslam_ros.core.rig import Camera
from compslam_ros.core.settings.vtio import VtioSettings
from compslam_ros.vtio.camera.lens import project_all, unproject_all
from compslam_ros.vtio.camera.patches import PATCH_PX
from compslam_ros.vtio.camera.self_occlusion import MASK_LEVEL, SelfOcclusionMask
from compslam_ros.vtio.camera.view import View, spread_out
from compslam_ros.vtio.depth.from_lidar import DepthImage, find_depths
from compslam_ros.vtio.depth.from_stereo import match_stereo
from compslam_ros.vtio.depth.sources import STEREO_SKEW_NS
from compslam_ros.vtio.filter.features import FREE
from compslam_ros.vtio.filter.iekf import Filter
from compslam_ros.vtio.filter.tracking import GATED_OUT, MISMATCHED
from compslam_ros.vtio.health.innovation_statistics import (
    LEAST_MATCHES,
    MATURE_HITS,
    Consistency,
    InnovationStatistics,
)

_SEARCH_PERIOD_NS, _SCAN_PERIOD_NS = 90_000_000, 200_000_000
"""Corner detection is costly, so it runs at 10 Hz; while scans come at least at 5 Hz, it waits for them."""
_STEREO_PERIOD_NS = 90_000_000
"""Only new features are matched sooner: a disparity mostly repeats its error."""
_SLACK = 0.15
"""The share by which a camera's features may stray from its quota before anything is done."""
_SPACING, _CROWDING = 0.3, 0.8
"""New features keep this share of an even grid's pitch apart; closer than `_CROWDING` of that, the older one goes."""
_DEPTH_BONUS = 10.0
"""The factor on the score of a corner with a measured depth, which constrains the translation at once."""
_USEFUL_LIFETIME_S = 0.5
"""A track needs several frames to find its depth and pass the scale on. The fourth power outweighs the contrast."""
_CELLS = 16
"""Failures are counted on a grid of so many cells a side, each about as large as a patch on level 2."""
_FORGETTING = 0.97
"""The factor on those counts at each detection: a memory of about 3 s."""


class CameraTracker:
    def __init__(self, index: int, camera: Camera, settings: VtioSettings) -> None:
        self.index, self.view = index, View(camera, settings)
        self.stamp_ns: int | None = None
        """Of the filter's step with the last image."""
        self.image: Image | None = None
        """That image."""
        self.depth: DepthImage | None = None
        self.depth_ns = 0
        """The stamp of the scan in `depth`."""
        self._noise_px, self._innovations = settings.pixel_noise_px, InnovationStatistics()
        self._searched_ns = self._matched_ns = 0
        self._self_occlusion = SelfOcclusionMask(self.view.lens[0])
        self._detection_cells = np.zeros(settings.features, int)
        self._failures = np.zeros(_CELLS**2)
        """By cell of the image: glints and moving things are corners that fail again and again."""

    @property
    def image_ns(self) -> int:
        """The last image's own stamp."""
        return self.image.stamp_ns if self.image else 0

    def pairs_with(self, other: "CameraTracker") -> bool:
        """Whether the last images of both are a stereo pair."""
        if self.image is None or other.image is None or abs(self.image_ns - other.image_ns) > STEREO_SKEW_NS:
            return False
        return move_together(self.view.camera, self.image, other.view.camera, other.image)

    def reset(self) -> None:
        """What failed under the last filter may have been that filter's fault."""
        self._innovations, self._failures[:] = InnovationStatistics(), 0
        self._self_occlusion.reset()

    def drop_self_occluded(self, filter_: Filter, stamp_ns: int) -> int:
        """Free the features that move with the camera. Returns how many of them the filter was relying on."""
        if not self._self_occlusion.update(
            stamp_ns, self.view.levels[MASK_LEVEL], filter_.integrated_rotation(self.index)
        ):
            return 0
        slots = filter_.slots_of(self.index)
        pixels = np.nan_to_num(project_all(self.view.lens, filter_.points[slots])).clip(0, 1e4)
        is_occluded, is_mature = (
            self._self_occlusion.static_counts(pixels) >= 2,
            filter_.features.hits[slots] >= MATURE_HITS,
        )
        # Where a turn cancels the travel, a part of the scene stands still too; but then all the features agree.
        if self._innovations.is_nominal and np.count_nonzero(is_mature & ~is_occluded) >= LEAST_MATCHES:
            return 0
        filter_.drop(slots[is_occluded])
        return int(np.count_nonzero(is_occluded & (filter_.features.hits[slots] > 2)))

    def track(self, filter_: Filter) -> Consistency:
        """Update the filter by the loaded image."""
        features, slots = filter_.features, filter_.slots_of(self.index)
        if not len(slots):
            return Consistency.BLIND
        # The oldest go first, while the gate is at its widest.
        slots = slots[np.lexsort((-features.hits[slots], features.misses[slots]))]
        outcomes = filter_.update(self.index, slots, self.view, self._innovations.noise_scale * self._noise_px)
        failed = ((outcomes == GATED_OUT) | (outcomes == MISMATCHED)) & (features.camera[slots] == FREE)
        self._failures[self._detection_cells[slots[failed]]] += 1
        return self._innovations.assess(features, slots, outcomes)

    def take_depths(self, filter_: Filter, depth: DepthImage, age_s: float) -> None:
        slots = filter_.slots_of(self.index)
        slots = slots[filter_.features.misses[slots] == 0]
        filter_.take_depths(self.index, slots, find_depths(depth, filter_.points[slots]), age_s)

    def match_stereo(self, filter_: Filter, other: View) -> None:
        """Take depths from another camera's image of the same instant."""
        slots, is_due = filter_.slots_of(self.index), self.image_ns - self._matched_ns >= _STEREO_PERIOD_NS
        slots = slots[(filter_.features.misses[slots] == 0) & (is_due | (filter_.features.hits[slots] == 0))]
        self._matched_ns = self.image_ns if is_due else self._matched_ns
        if not len(slots):
            return
        T_other_camera = inverse(other.camera.T_base_camera) @ self.view.camera.T_base_camera
        # A pair is calibrated together: its lenses share their errors, and only small differences are left.
        mount = filter_.mounts[self.index]
        lens = mount.refined(other.lens)
        found = match_stereo(filter_.features, slots, filter_.points, other.pyramid, lens, T_other_camera, mount.twist)
        filter_.take_disparities(self.index, slots, found)

    def replenish(self, filter_: Filter, quota: int, stamp_ns: int, depth: DepthImage | None, age_s: float) -> None:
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
        is_scene = self._self_occlusion.static_counts(pixels) == 0
        pixels, scores = pixels[is_scene], scores[is_scene]
        cells = (pixels * _CELLS // self.view.pyramid.shape[:0:-1]).astype(int) @ (1, _CELLS)
        scores /= 1 + self._failures[cells] ** 4
        scores *= self._lifetime_factors(filter_, pixels)
        order = np.argsort(-scores, kind="stable")
        order = order[spread_out(pixels[order], taken, spacing_px, 3 * wanted)]
        bearings = unproject_all(self.view.lens, pixels[order])
        found = np.full((len(order), 5), np.nan) if depth is None else find_depths(depth, bearings)
        best = np.argsort(-scores[order] * np.where(np.isfinite(found[:, 0]), _DEPTH_BONUS, 1), kind="stable")
        best = best[np.isfinite(bearings[best, 0])][:wanted]
        if len(best):
            added = filter_.add(self.index, self.view, bearings[best])
            self._detection_cells[added] = cells[order[best]]
            filter_.take_depths(self.index, added, found[best], age_s)

    def _lifetime_factors(self, filter_: Filter, pixels: Array) -> Array:
        """Against corners that the travel will soon take out of the image. At speed, the strongest are such."""
        lens, size = self.view.lens, np.array(self.view.pyramid.shape[:0:-1])
        shift = filter_.mounts[self.index].twist[3:] * filter_.guessed_inverse_depth(self.index)
        flow = (pixels - lens[2:4]) * shift[2] - lens[:2] * shift[:2]
        room = np.where(flow > 0, size - pixels, pixels) - PATCH_PX
        return np.minimum(np.min(room / np.maximum(abs(flow), 1), axis=1) / _USEFUL_LIFETIME_S, 1) ** 4

    def _thin(self, filter_: Filter, slots: Array, most: int, spacing_px: float) -> Array:
        """Drop surplus features and those that crowd towards a vanishing point. Returns the others' pixels."""
        slots = slots[np.argsort(filter_.features.hits[slots], kind="stable")]
        pixels = project_all(self.view.lens, filter_.points[slots])
        keep = np.zeros(len(slots), bool)
        keep[spread_out(pixels, pixels[:0], spacing_px, most)] = True
        filter_.drop(slots[~keep])
        return pixels[keep]
