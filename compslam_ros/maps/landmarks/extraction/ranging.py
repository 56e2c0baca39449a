"""The ranges of a camera's keypoints, from a depth image or from the other camera of a stereo pair."""

from collections.abc import Sequence

import numpy as np

from compslam_ros.core.arrays import Array
from compslam_ros.core.depth_lookup import depths_around
from compslam_ros.core.geometry import inverse, length
from compslam_ros.core.projection import pixels_of, rays_of
from compslam_ros.core.rig import Camera
from compslam_ros.core.stereo_search import are_on_curves, search_along_curves
from compslam_ros.maps.landmarks.extraction.tracker import Tracker, follow

DEPTH_NOISE = 0.01, 0.003
"""As `View.range_noise`, for structured light and stereo modules: 3 cm at 2 m."""
_DEPTH_EDGE = 0.05
"""A keypoint has no depth if that changes by more than this share between neighbouring pixels."""
_DISPARITY_SIGMA_PX, _LEAST_DISPARITY_PX = 0.3, 2.0
_BASELINE_M = 0.02, 1.0
_PARALLEL_COSINE = np.cos(np.radians(15))
_SAME_LENS = 0.1
"""Lucas-Kanade needs two pictures of about one scale: the focal lengths of a pair differ by less than this share."""


def ranges_from_depth(camera: Camera, metres: Array, rays: Array, T_depth_camera: Array) -> Array:
    """`T_depth_camera` is the camera's motion from the depth image's time to that of the rays."""
    around = depths_around(camera, metres, rays, T_depth_camera).T
    depths_m = around.mean(axis=0)
    is_smooth = (around.min(axis=0) > 0) & (np.ptp(around, axis=0) < 2 * _DEPTH_EDGE * depths_m)
    return np.where(is_smooth, depths_m / rays[:, 2], 0.0)


def stereo_partner(camera: Camera, others: Sequence[Camera]) -> Camera | None:
    for other in others:
        T = inverse(camera.T_base_camera) @ other.T_base_camera
        is_alike = (other.width, other.height) == (camera.width, camera.height)
        is_alike &= abs(other.fx / camera.fx - 1) < _SAME_LENS and np.diag(T).min() > _PARALLEL_COSINE
        if is_alike and _BASELINE_M[0] < length(T[:2, 3]) < _BASELINE_M[1]:
            return other
    return None


def stereo_noise(camera: Camera, partner: Camera) -> tuple[float, float]:
    baseline_m = length(camera.T_base_camera[:3, 3] - partner.T_base_camera[:3, 3])
    return DEPTH_NOISE[0], _DISPARITY_SIGMA_PX / (camera.fx * baseline_m)


def ranges_from_stereo(tracker: Tracker, partner: Camera, image: Array) -> Array:
    """After `prepare_view`. The patch that has just placed a keypoint in one image places it in the other."""
    assert tracker.image is not None
    T_partner_camera = inverse(partner.T_base_camera) @ tracker.camera.T_base_camera
    ours, origin = tracker.rays @ T_partner_camera[:3, :3].T, T_partner_camera[:3, 3]
    rho = search_along_curves(tracker.camera, tracker.image, partner, image, tracker.rays)[:, None]
    guesses = pixels_of(partner, ours + rho * tracker.rays[:, 2:] * origin)
    pixels, is_found = follow(tracker.image, image, tracker.pixels, guesses, 0)
    _, pixels, is_alike = tracker.templates.aligned(image, pixels)
    theirs = rays_of(partner, pixels)
    theirs /= np.linalg.norm(theirs, axis=1, keepdims=True)
    normals = np.cross(origin, ours)
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    parallax = np.sum(np.cross(theirs, ours) * normals, axis=1)
    is_found = are_on_curves(np.where(is_found & is_alike, np.sum(theirs * normals, axis=1) * partner.fx, np.nan))
    is_found &= parallax * partner.fx > _LEAST_DISPARITY_PX
    # The law of sines, in the epipolar plane.
    return np.where(is_found, np.sum(np.cross(origin, theirs) * normals, axis=1) / np.where(is_found, parallax, 1), 0)
