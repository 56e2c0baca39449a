"""Pixels to rays and back, for whole arrays, by the lens models of `Camera`."""

import numpy as np

from compslam_ros.core.arrays import Array
from compslam_ros.core.rig import Camera

_ROUND_TRIP_PX = 0.1
"""A pixel has a ray only if that ray projects back to it this closely."""


def pixels_of(camera: Camera, points: Array) -> Array:
    """(n, 2) for (n, 3) points in the camera's frame. NaN for those that are not in front of it."""
    with np.errstate(all="ignore"):
        plane = points[:, :2] / np.where(points[:, 2:] > 0, points[:, 2:], np.nan)
        return _distorted(camera, plane) * (camera.fx, camera.fy) + (camera.cx, camera.cy)


def rays_of(camera: Camera, pixels: Array) -> Array:
    """(n, 3) with z = 1 in the camera's frame, for (n, 2) pixels. NaN where the lens model has no ray."""
    import cv2

    plane = (np.asarray(pixels, float).reshape(-1, 2) - (camera.cx, camera.cy)) / (camera.fx, camera.fy)
    if not len(plane) or (camera.model == "radtan" and not any(camera.distortion)):
        return np.column_stack((plane, np.ones(len(plane))))
    if camera.model == "equidistant":
        plane = cv2.fisheye.undistortPoints(plane[:, None], np.eye(3), np.array(camera.distortion, float))[:, 0]
    else:
        # OpenCV stops after five fixed-point steps, which leaves pixels of error in the corners of a wide lens.
        seen = plane.copy()
        with np.errstate(all="ignore"):
            for _ in range(10):
                at = _distorted(camera, plane)
                if not (np.abs(seen - at) > 1e-9).any():
                    break
                (a, c), (b, d) = (((_distorted(camera, plane + h) - at) / 1e-6).T for h in 1e-6 * np.eye(2))
                du, dv = (seen - at).T
                plane = plane + np.c_[d * du - b * dv, a * dv - c * du] / (a * d - b * c)[:, None]
    rays = np.c_[plane, np.ones(len(plane))]
    rays[~(np.abs(pixels_of(camera, rays) - np.reshape(pixels, (-1, 2))).max(axis=1) < _ROUND_TRIP_PX)] = np.nan
    return rays


def _distorted(camera: Camera, plane: Array) -> Array:
    if camera.model == "radtan" and not any(camera.distortion):
        return plane
    square = np.sum(plane * plane, axis=1, keepdims=True)
    if camera.model == "equidistant":
        k1, k2, k3, k4 = camera.distortion
        radius = np.sqrt(square) + 1e-12
        t = np.arctan(radius) ** 2
        return plane * np.sqrt(t) * (1 + t * (k1 + t * (k2 + t * (k3 + t * k4)))) / radius
    k1, k2, p1, p2, k3, k4, k5, k6 = (*camera.distortion, *[0.0] * 8)[:8]
    radial = (1 + square * (k1 + square * (k2 + square * k3))) / (1 + square * (k4 + square * (k5 + square * k6)))
    return plane * (radial + 2 * (plane @ (p2, p1))[:, None]) + square * (p2, p1)
