"""Depth for features from a stereo pair: each patch is sought along its epipolar curve in the other image.

The images need no rectification, so any two synchronised cameras with overlapping views make a pair.
"""

import numpy as np

from compslam_ros.core.arrays import Array
from compslam_ros.core.jit import kernel
from compslam_ros.vtio.camera.lens import bearing_of, project, ray_of
from compslam_ros.vtio.camera.patches import PATCH_PX, compare, plane_warp
from compslam_ros.vtio.camera.shutter import bearing_rate
from compslam_ros.vtio.filter.features import Features
from compslam_ros.vtio.filter.mount import STEREO_ERRORS
from compslam_ros.vtio.filter.photometric_update import align
from compslam_ros.vtio.filter.tracking import rho_at_cut

_SEARCH_LEVEL, _SEARCH_STEPS = 1, 64
"""The search takes steps of one pixel of this level, up to a disparity of 128 px."""
_NEAREST_M = 0.3
"""Anything nearer is the robot itself."""
_LEAST_CORRELATION = 0.85
"""Higher than for tracking: both images are of one instant, and the search has many chances to err."""
_UNIQUENESS = 2.0
"""Any other peak must have so many times the best one's mismatch, or the texture repeats."""
_DISPARITY_NOISE_PX = 0.25
"""More than the noise of one match, since a feature repeats most of its error in every frame."""
_EPIPOLAR_NOISE_PX = 1.0
"""How far from the predicted pixel the calibration and the search's steps leave a match."""
_SLOPE_SIGMA = 1.0
"""Of the surface, as the tangent of its angle to the image."""


@kernel
def match_stereo(
    features: Features, slots: Array, points: Array, pyramid: Array, lens: Array, T_other_camera: Array, twist: Array
) -> Array:
    """For each slot: inverse depth, its variance, and its derivatives by the `STEREO` errors. NaN without a match.

    `pyramid` and `lens` are the other camera's. `twist` is the pair's turn rate and velocity.
    """
    found, warp, prior = np.full((len(slots), 2 + STEREO_ERRORS), np.nan), np.empty((6, 2)), np.zeros((3, 2))
    prior[1, 0] = prior[2, 1] = _EPIPOLAR_NOISE_PX**2
    converging, baseline_m = np.zeros(6), np.hypot(T_other_camera[0, 3], T_other_camera[1, 3]) + 1e-9
    converging[0], converging[1] = T_other_camera[1, 3] / baseline_m, -T_other_camera[0, 3] / baseline_m
    for k, slot in enumerate(slots):
        a, b, rho = points[slot, 0], points[slot, 1], points[slot, 2]
        if not features.has_depth[slot]:
            rho = _search(features, slot, a, b, pyramid, lens, T_other_camera)
        prior[0, 0], prior[0, 1], du, dv = _on_epipolar_curve(lens, T_other_camera, a, b, rho)
        _warp(features, slot, a, b, rho, lens, T_other_camera, warp)
        stored = features.patch[slot], features.hessian[slot], features.contrast[slot]
        measured, _, correlation = align(pyramid, stored, warp, prior, _DISPARITY_NOISE_PX, _SLOPE_SIGMA / lens[0])
        if not correlation > _LEAST_CORRELATION:
            continue
        square, off_u, off_v = du * du + dv * dv, measured[0, 0] - prior[0, 0], measured[0, 1] - prior[0, 1]
        if (off_u * dv - off_v * du) ** 2 < (2 * _EPIPOLAR_NOISE_PX) ** 2 * square:
            found[k, 0] = rho + (off_u * du + off_v * dv) / square
            found[k, 1] = (measured[1, 0] * du**2 + 2 * measured[1, 1] * du * dv + measured[2, 1] * dv**2) / square**2
            rho_by_angle = lens[0] / np.sqrt(square)
            along, across = (a * du + b * dv) / np.sqrt(square), (a * dv - b * du) / np.sqrt(square)
            found[k, 2], found[k, 3], found[k, 4] = rho_by_angle, rho_by_angle * along, rho_by_angle * across
            found[k, 5] = rho * along
            _, _, ua, ub, va, vb = project(lens, a, b)
            for column, motion in ((6, converging), (7, twist)):
                da, db = bearing_rate(motion, a, b, rho)
                found[k, column] = ((ua * da + ub * db) * du + (va * da + vb * db) * dv) / square
    return found


@kernel
def _on_epipolar_curve(lens: Array, T: Array, a: float, b: float, rho: float) -> tuple[float, float, float, float]:
    """The other camera's pixel of a feature, and its derivative by the inverse depth."""
    x, y, z = ray_of(a, b)
    point = np.empty(3)
    for i in range(3):
        point[i] = T[i, 0] * x + T[i, 1] * y + T[i, 2] * z + rho * T[i, 3]
    a, b = bearing_of(point[0], point[1], point[2])
    step = 1e-4
    a_on, b_on = bearing_of(point[0] + step * T[0, 3], point[1] + step * T[1, 3], point[2] + step * T[2, 3])
    u, v, ua, ub, va, vb = project(lens, a, b)
    return u, v, (ua * (a_on - a) + ub * (b_on - b)) / step, (va * (a_on - a) + vb * (b_on - b)) / step


@kernel
def _warp(features: Features, slot: int, a: float, b: float, rho: float, lens: Array, T: Array, warp: Array) -> None:
    T_camera_patch, T_other_patch = features.T_camera_patch[slot], np.zeros((3, 4))
    for i in range(3):
        T_other_patch[i, 3] = T[i, 3]
        for k in range(3):
            for j in range(4):
                T_other_patch[i, j] += T[i, k] * T_camera_patch[k, j]
    rho_then = rho_at_cut(T_camera_patch, a, b, rho)
    plane_warp(lens, T_other_patch, features.rays[slot], features.normal[slot], rho_then, warp)


@kernel
def _search(features: Features, slot: int, a: float, b: float, pyramid: Array, lens: Array, T: Array) -> float:
    """The inverse depth at which the patch correlates best. NaN if no peak stands out."""
    warp, pixel, pull, values = np.empty((6, 2)), np.empty(2), np.empty(6), np.empty(PATCH_PX**2, np.float32)
    rhos, mismatches, rho, best = np.zeros(_SEARCH_STEPS), np.full(_SEARCH_STEPS, 2.0), 0.0, 0
    level = int(np.int64(_SEARCH_LEVEL))  # A literal would compile `compare` a second time.
    for k in range(_SEARCH_STEPS):
        pixel[0], pixel[1], du, dv = _on_epipolar_curve(lens, T, a, b, rho)
        _warp(features, slot, a, b, rho, lens, T, warp)
        correlation = compare(pyramid, level, pixel, warp, features.patch[slot, level], values, pull)
        rhos[k], rho = rho, rho + 2**_SEARCH_LEVEL / np.hypot(du, dv)
        if not np.isnan(correlation):
            mismatches[k] = 1 - correlation
            best = k if mismatches[k] < mismatches[best] else best
        if not rho * _NEAREST_M < 1:
            break
    for k in range(_SEARCH_STEPS):
        if abs(k - best) > PATCH_PX // 4 and mismatches[k] < _UNIQUENESS * mismatches[best]:
            return np.nan
    return rhos[best]
