"""The self-occlusion mask: the robot's own body, dirt, a burnt-in clock, or all of a picture that has frozen.

Features there agree with each other and never leave the view, so they would outlast the scene's and capture the filter.
They are found as the regions that look the same after the camera has turned.
"""

import cv2
import numpy as np

from compslam_ros.core.arrays import Array
from compslam_ros.core.measurements import NS_PER_S

MASK_LEVEL = 2
"""Of the pyramid: coarse enough to be cheap and to tolerate a vibrating body."""
_SHIFT_PX = 8.0
"""A turn must move the scene by two pixels of that level before fine detail decorrelates."""
_LONGEST_COMPARISON_NS = NS_PER_S
"""Without a turn, the earlier image is renewed after this time, before the lighting changes."""
_STATIC_CORRELATION = 0.8
"""Of fine detail. The scene's falls to about zero after the turn."""
_WINDOW, _MARGIN = (7, 7), np.ones((5, 5), np.uint8)
"""In pixels of that level: the correlation's window, and the mask's margin of half a patch."""


class SelfOcclusionMask:
    def __init__(self, focal_px: float) -> None:
        self._least_turn_rad = _SHIFT_PX / focal_px
        self._static_counts: Array = np.zeros((1, 1), np.uint8)
        self._earlier: tuple[int, Array, Array, Array] | None = None

    def update(self, stamp_ns: int, image: Array, integrated_rotation: Array) -> bool:
        """Compare an image of `MASK_LEVEL` with an earlier one. Returns whether the turn sufficed to tell."""
        has_turned = False
        if self._earlier is not None:
            about_x, about_y, slack = (integrated_rotation - self._earlier[1]).tolist()
            has_turned = (about_x**2 + about_y**2) ** 0.5 > self._least_turn_rad + slack
            if not has_turned and stamp_ns - self._earlier[0] < _LONGEST_COMPARISON_NS:
                return False
        detail = image - cv2.blur(image, (3, 3))
        energy = cv2.blur(detail * detail, _WINDOW)
        if self._earlier is not None:
            shared = cv2.blur(detail * self._earlier[2], _WINDOW)
            is_static = shared * abs(shared) > _STATIC_CORRELATION**2 * abs(energy * self._earlier[3]) + 1e-6
            self._static_counts = np.minimum(self._static_counts + has_turned, 3) * cv2.dilate(
                is_static.view(np.uint8), _MARGIN
            )
        self._earlier = stamp_ns, integrated_rotation, detail, energy
        return has_turned

    @property
    def static_share(self) -> float:
        return cv2.countNonZero(self._static_counts) / self._static_counts.size

    def static_counts(self, pixels: Array) -> Array:
        """Through how many turns in a row the picture has stood still round each of these pixels of level 0."""
        x, y = (pixels.astype(int) >> MASK_LEVEL).T
        return self._static_counts.take(y * self._static_counts.shape[1] + x, mode="clip")

    def reset(self) -> None:
        """The sums of turns start again."""
        self._earlier = None
