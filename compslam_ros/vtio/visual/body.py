"""The robot's own body in the picture, by the self-occlusion mask and the odometry's own turns."""

import cv2
import numpy as np

from compslam_ros.core.arrays import Array
from compslam_ros.core.rig import Camera
from compslam_ros.vtio.camera.self_occlusion import MASK_LEVEL, SelfOcclusionMask
from compslam_ros.vtio.visual.frames import Frame

_LARGEST_SHARE = 0.5
"""Of the picture. Where a turn cancels the travel before a flat wall, most of the scene stands still too."""


class Body:
    def __init__(self, camera: Camera) -> None:
        self._mask, self._turned = SelfOcclusionMask(camera.fx), np.zeros(3)

    def update(self, frame: Frame, turn: Array) -> None:
        """`turn` is the rotation vector of the step to this frame."""
        image = frame.grey
        for _ in range(MASK_LEVEL):
            image = cv2.pyrDown(image)
        self._turned = self._turned + turn * (1, 1, 0)
        self._mask.update(frame.stamp_ns, image.astype(np.float32), self._turned)

    def is_clear(self, pixels: Array) -> Array:
        return (self._mask.static_counts(pixels) == 0) | (self._mask.static_share > _LARGEST_SHARE)
