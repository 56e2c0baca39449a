"""Depth for features from a LiDAR scan."""

from typing import NamedTuple

import numpy as np

from compslam_ros.core.arrays import Array
from compslam_ros.core.jit import kernel
from compslam_ros.vtio.camera.lens import bearing_of, ray_of

_WINDOW_RAD = 0.045
"""The window's half width: a little more than the 2 degrees between the rings of a 16-beam LiDAR."""
_CELLS = 90
"""Of one window's half width each: they span the 4 units that the bearings of a hemisphere take."""
_NEAREST_M = 0.3
"""Nearer returns are the robot itself."""
_PER_QUADRANT = 8
"""The nearest points kept in each quadrant of the window, which bounds the cost on dense scans."""
_LEAST_PER_QUADRANT = 2
"""Points on all sides mean that the depth is interpolated; two, that one is not dust."""
_LEAST_INLIER_SHARE = 0.6
"""With fewer on one plane, the window spans an edge."""
_PLANARITY_M, _PLANARITY_SHARE = 0.05, 0.01
"""The RMS distance from the plane: twice a LiDAR's range noise or, as the window grows, this share of the range."""
_LEAST_COSINE = 0.15
"""Of the angle of incidence, 81 degrees."""


class DepthImage(NamedTuple):
    """The points ahead of a camera as (a, b, inverse depth), chained by the cell of their bearing."""

    points: Array
    first_in_cell: Array
    next_in_cell: Array


@kernel
def _cell(coordinate: float) -> int:
    return min(max(int(coordinate / _WINDOW_RAD + _CELLS / 2), 1), _CELLS - 2)


@kernel
def view_scan(points: Array, offsets_s: Array, T_camera_lidar: Array, duration_s: float) -> tuple[Array, Array, Array]:
    """The fields of a `DepthImage`. `T_camera_lidar` holds poses at even steps from -duration_s to 0."""
    seen, count = np.empty((len(points), 3)), 0
    first_in_cell, next_in_cell = np.full((_CELLS, _CELLS), -1), np.empty(len(points), np.int64)
    last = len(T_camera_lidar) - 1
    for k in range(len(points)):
        n = min(max(int((1 + offsets_s[k] / duration_s) * last + 0.5), 0), last)
        T, px, py, pz = T_camera_lidar, points[k, 0], points[k, 1], points[k, 2]
        z = T[n, 2, 0] * px + T[n, 2, 1] * py + T[n, 2, 2] * pz + T[n, 2, 3]
        if z < _NEAREST_M:
            continue
        x = T[n, 0, 0] * px + T[n, 0, 1] * py + T[n, 0, 2] * pz + T[n, 0, 3]
        y = T[n, 1, 0] * px + T[n, 1, 1] * py + T[n, 1, 2] * pz + T[n, 1, 3]
        a, b = bearing_of(x, y, z)
        seen[count, 0], seen[count, 1], seen[count, 2] = a, b, 1 / np.sqrt(x * x + y * y + z * z)
        next_in_cell[count], first_in_cell[_cell(a), _cell(b)] = first_in_cell[_cell(a), _cell(b)], count
        count += 1
    return seen[:count], first_in_cell, next_in_cell


@kernel
def find_depths(image: DepthImage, bearings: Array) -> Array:
    """For each bearing: inverse depth, the points' scatter in metres, and the normal. NaN where the checks fail."""
    found = np.full((len(bearings), 5), np.nan)
    window, counts = np.empty((4, _PER_QUADRANT, 4)), np.empty(4, np.int64)
    for k in range(len(bearings)):
        a, b = bearings[k, 0], bearings[k, 1]
        if np.isfinite(a + b) and _gather(image, a, b, window, counts):
            _fit_surface(window, counts, a, b, found[k])
    return found


@kernel
def _gather(image: DepthImage, a: float, b: float, window: Array, counts: Array) -> bool:
    """The nearest points of each quadrant, as (da, db, inverse depth, distance); so dense scans get small windows."""
    points, first_in_cell, next_in_cell = image
    counts[0] = counts[1] = counts[2] = counts[3] = 0
    for cell in range(9):
        following = first_in_cell[_cell(a) + cell // 3 - 1, _cell(b) + cell % 3 - 1]
        while following >= 0:
            k, following = following, next_in_cell[following]
            da, db = points[k, 0] - a, points[k, 1] - b
            if max(abs(da), abs(db)) > _WINDOW_RAD:
                continue
            quadrant, distance = int(da > 0) + 2 * int(db > 0), da * da + db * db
            place = counts[quadrant]
            if place < _PER_QUADRANT:
                counts[quadrant] += 1
            else:
                place = 0
                for other in range(1, _PER_QUADRANT):
                    if window[quadrant, other, 3] > window[quadrant, place, 3]:
                        place = other
                if window[quadrant, place, 3] < distance:
                    continue
            window[quadrant, place, 0], window[quadrant, place, 1] = da, db
            window[quadrant, place, 2], window[quadrant, place, 3] = points[k, 2], distance
    return min(counts[0], counts[1], counts[2], counts[3]) >= _LEAST_PER_QUADRANT


@kernel
def _middle(values: Array, count: int) -> float:
    """The median of the first few values, which it sorts."""
    for i in range(1, count):
        j = i
        while j > 0 and values[j - 1] > values[j]:
            values[j - 1], values[j] = values[j], values[j - 1]
            j -= 1
    return (values[(count - 1) // 2] + values[count // 2]) / 2


@kernel
def _plane(points: Array, count: int) -> tuple[float, float, float]:
    """Least squares for the inverse depth at the window's centre and its slopes by a and b."""
    a = b = rho = aa = ab = bb = a_rho = b_rho = 0.0
    for k in range(count):
        a, b, rho = a + points[k, 0] / count, b + points[k, 1] / count, rho + points[k, 2] / count
    for k in range(count):
        da, db = points[k, 0] - a, points[k, 1] - b
        aa, ab, bb = aa + da * da, ab + da * db, bb + db * db
        a_rho, b_rho = a_rho + da * points[k, 2], b_rho + db * points[k, 2]
    by_a, by_b = (bb * a_rho - ab * b_rho) / (aa * bb - ab * ab), (aa * b_rho - ab * a_rho) / (aa * bb - ab * ab)
    return rho - by_a * a - by_b * b, by_a, by_b


@kernel
def _fit_surface(window: Array, counts: Array, a: float, b: float, found: Array) -> None:
    """The depth is the median of the points' depths, each slid along their plane to the window's centre."""
    chosen, values = np.empty((4 * _PER_QUADRANT, 3)), np.empty(4 * _PER_QUADRANT)
    # The first plane goes through the quadrants' medians, which dust does not move.
    for quadrant in range(4):
        for axis in range(3):
            for k in range(counts[quadrant]):
                values[k] = window[quadrant, k, axis]
            chosen[quadrant, axis] = _middle(values, counts[quadrant])
    count, total = len(counts), counts[0] + counts[1] + counts[2] + counts[3]
    rho, by_a, by_b = _plane(chosen, count)
    planarity_m = max(_PLANARITY_M, _PLANARITY_SHARE / rho)
    for tolerance in (5.0, 2.5):
        count -= count  # A literal zero would compile the helpers a second time.
        for quadrant in range(4):
            before = count
            for k in range(counts[quadrant]):
                da, db, near = window[quadrant, k, 0], window[quadrant, k, 1], window[quadrant, k, 2]
                if abs(1 / near - 1 / (rho + by_a * da + by_b * db)) < tolerance * planarity_m:
                    chosen[count, 0], chosen[count, 1], chosen[count, 2] = da, db, near
                    count += 1
            if count - before < _LEAST_PER_QUADRANT:
                return
        rho, by_a, by_b = _plane(chosen, count)
    variance = 0.0
    for k in range(count):
        values[k] = 1 / chosen[k, 2] - 1 / (rho + by_a * chosen[k, 0] + by_b * chosen[k, 1])
        variance += values[k] ** 2 / (count - 3)
    x, y, z = ray_of(a, b)
    # A step between two rings also fits a plane, but one that is nearly edge-on.
    slope_a, slope_b = 2 * by_a / (rho * (1 + z)), 2 * by_b / (rho * (1 + z))
    cosine = 1 / np.sqrt(1 + slope_a**2 + slope_b**2)
    if count >= _LEAST_INLIER_SHARE * total and variance < planarity_m**2 and cosine > _LEAST_COSINE:
        found[0], found[1] = 1 / (1 / rho + _middle(values, count)), np.sqrt(variance)
        outward = slope_a * x + slope_b * y
        found[2] = x + slope_a - x * outward / (1 + z)
        found[3] = y + slope_b - y * outward / (1 + z)
        found[4] = z - outward
