"""Depth for an image from a depth image of a slightly different time, as a sensor without a common trigger gives."""

import numpy as np

from compslam_ros.core.arrays import Array
from compslam_ros.core.projection import pixels_of
from compslam_ros.core.rig import Camera

PAIRED_NS = 17_000_000
"""Half a period at 30 Hz: no nearer depth image is worth waiting for."""
FURTHEST_NS = 100_000_000
"""Half a period at 5 Hz. The camera's motion is known well enough over this time."""
_ROWS, _COLUMNS = np.indices((3, 3)).reshape(2, 9) - 1


def depths_around(camera: Camera, metres: Array, rays: Array, T_then_now: Array) -> Array:
    """(n, 9): the depths, along the camera's axis now, of the 3 x 3 pixels around each ray. 0 where there is none.

    `metres` was taken at the pose `then`. Where a ray falls in it depends on the depth, so it is looked up twice.
    """
    turned, size = rays / rays[:, 2:] @ T_then_now[:3, :3].T, np.array(metres.shape[::-1])
    rho, offsets = np.zeros((len(rays), 1)), _ROWS * size[0] + _COLUMNS
    for _ in range(2 if T_then_now[:3, 3].any() else 1):
        then = turned + rho * T_then_now[:3, 3]
        pixels = pixels_of(camera, then).round()
        is_inside = ((pixels >= 1) & (pixels < size - 1)).all(axis=1, keepdims=True)
        centres = np.where(is_inside, pixels, 1).astype(int) @ (1, size[0])
        depths_m = np.where(is_inside, metres.take(centres[:, None] + offsets) / then[:, 2:], 0)
        rho = 1 / np.where(depths_m[:, 4:5] > 0, depths_m[:, 4:5], np.inf)
    return depths_m
