"""Block matching along epipolar curves: a start for Lucas-Kanade, which alone reaches only small disparities."""

import cv2
import numpy as np

from compslam_ros.core.arrays import Array
from compslam_ros.core.geometry import inverse, length
from compslam_ros.core.jit import kernel
from compslam_ros.core.projection import pixels_of
from compslam_ros.core.rig import Camera

_WIDEST_DISPARITY_RAD = 0.25
"""That of a point at four baselines. Nearer ones look too different to the two cameras."""
_STEP_PX = 2
"""One pixel of the halved images."""
_RADIUS = 3
"""Of a block, in those pixels."""
_OFF_CURVE_PX, _FEWEST_MATCHES = 1.5, 8
"""A match may lie this far from where most do, if there are enough for a majority."""


def search_along_curves(camera: Camera, image: Array, other: Camera, other_image: Array, rays: Array) -> Array:
    """For each of the camera's rays, the inverse depth at which the other image looks most alike."""
    T = inverse(other.T_base_camera) @ camera.T_base_camera
    rhos = np.arange(0, _WIDEST_DISPARITY_RAD * other.fx, _STEP_PX) / (other.fx * length(T[:3, 3]))
    curves = pixels_of(other, ((rays / rays[:, 2:] @ T[:3, :3].T)[:, None] + rhos[:, None] * T[:3, 3]).reshape(-1, 3))
    ours, theirs = (np.nan_to_num(each / 2).round().astype(np.int32) for each in (pixels_of(camera, rays), curves))
    return rhos[_best_steps(cv2.pyrDown(image), cv2.pyrDown(other_image), ours, theirs.reshape(-1, len(rhos), 2))]


def are_on_curves(off_curve_px: Array) -> Array:
    """From signed distances, NaN for no match. A camera that has tilted on its mount moves all matches alike."""
    found = off_curve_px[np.isfinite(off_curve_px)]
    return np.abs(off_curve_px - (np.median(found) if len(found) >= _FEWEST_MATCHES else 0)) < _OFF_CURVE_PX


@kernel
def _is_inside(image: Array, x: int, y: int) -> bool:
    return _RADIUS <= x < image.shape[1] - _RADIUS and _RADIUS <= y < image.shape[0] - _RADIUS


@kernel
def _best_steps(image: Array, other: Array, pixels: Array, curves: Array) -> Array:
    """By the sum of squared differences: both images are of local contrast."""
    best = np.zeros(len(pixels), np.int64)
    for n in range(len(pixels)):
        x, y, least = pixels[n, 0], pixels[n, 1], np.inf
        for step in range(curves.shape[1] if _is_inside(image, x, y) else 0):
            u, v, total = curves[n, step, 0], curves[n, step, 1], 0.0
            if _is_inside(other, u, v):
                for i in range(-_RADIUS, _RADIUS + 1):
                    for j in range(-_RADIUS, _RADIUS + 1):
                        total += (float(image[y + i, x + j]) - other[v + i, u + j]) ** 2
                if total < least:
                    best[n], least = step, total
    return best
