"""Points on things that move, by the free space that an earlier scan saw (as in Removert and Dynablox)."""

from collections import deque
from dataclasses import replace

import numpy as np

from compslam_ros.core.arrays import Array
from compslam_ros.core.geometry import inverse, moved_point, point_at
from compslam_ros.core.jit import inlined, kernel
from compslam_ros.core.measurements import NS_PER_S, Cloud

_BASELINE_NS, _LONGEST_BASELINE_NS = 35 * NS_PER_S // 100, NS_PER_S
"""In the first, a slow walker moves beyond the tolerance. After the second, too little of the view is the same."""
_TOLERANCE_M = 0.15
"""Covers range noise, thinning, and the slope of a wall between two rays."""
_FASTEST_M_S = 3.0
"""How far behind a surface that has left the same thing is looked for."""
_COLUMNS, _ROWS = 80, 40
"""Bins of about 4.5 by 3 degrees: each holds a ring of a 16-beam LiDAR, and a thinned point at 3 m."""
_OBJECT_DEPTH_M = 0.4
"""Points this near in range to a moving one, in the bins around it, belong to the same object."""
_FEWEST_SEEDS = 4
"""In a bin and its neighbours. Fewer are dust, or a gap between rays."""
_LARGEST_SHARE = 0.35
"""If more of a scan seems to move, it is the robot's own motion that is wrong."""


class MovingPoints:
    def __init__(self, T_base_lidar: Array) -> None:
        self._T_base_lidar, self._T_lidar_base = T_base_lidar, inverse(T_base_lidar)
        self._earlier: deque[tuple[Cloud, Array, float]] = deque()
        self._drift_m = 0.0

    def clear(self) -> None:
        self._earlier.clear()

    def remember(self, cloud: Cloud, T_local_base: Array, sigma_m: float) -> None:
        """Takes each whole cloud with its final pose, and the uncertainty of the step that led there."""
        self._drift_m += sigma_m
        self._earlier.append((cloud, T_local_base, self._drift_m))
        while len(self._earlier) > 1 and cloud.stamp_ns - self._earlier[1][0].stamp_ns >= _BASELINE_NS:
            self._earlier.popleft()

    def without(self, cloud: Cloud, T_local_base: Array, sigma_m: float) -> Cloud:
        """The static points of a cloud that has not been remembered yet."""
        if not self._earlier or cloud.stamp_ns - self._earlier[0][0].stamp_ns > _LONGEST_BASELINE_NS:
            return cloud
        then, T_local_then, drift_m = self._earlier[0]
        T_then_now = self._T_lidar_base @ inverse(T_local_then) @ T_local_base @ self._T_base_lidar
        tolerance_m = _TOLERANCE_M + 3 * (self._drift_m + sigma_m - drift_m)
        reach_m = _FASTEST_M_S * (cloud.stamp_ns - then.stamp_ns) / NS_PER_S
        is_static = _static_flags(
            cloud.points, then.points, self._T_lidar_base, T_then_now, inverse(T_then_now), tolerance_m, reach_m
        )
        moving = len(is_static) - np.count_nonzero(is_static)
        if not 0 < moving < _LARGEST_SHARE * len(is_static):
            return cloud
        intensities = None if cloud.intensities is None else cloud.intensities[is_static]
        return replace(cloud, points=cloud.points[is_static], intensities=intensities)


@kernel
def _static_flags(
    now: Array,
    then: Array,
    T_lidar_base: Array,
    T_then_now: Array,
    T_now_then: Array,
    tolerance_m: float,
    reach_m: float,
) -> Array:
    same = np.eye(4)
    bins, ranges = _project(now, T_lidar_base, same)
    then_bins, then_ranges = _project(then, T_lidar_base, same)
    seeds, nearest, farthest = np.zeros(_ROWS * _COLUMNS), np.full(_ROWS * _COLUMNS, np.inf), np.zeros(_ROWS * _COLUMNS)

    # What comes nearer stands where the earlier scan saw through.
    free, (bins_from_then, ranges_from_then) = (
        _free_range(then_bins, then_ranges),
        _project(now, T_lidar_base, T_then_now),
    )
    for n in range(len(now)):
        if ranges_from_then[n] < free[bins_from_then[n]] - tolerance_m:
            cell = bins[n]
            seeds[cell] += 1
            nearest[cell], farthest[cell] = min(nearest[cell], ranges[n]), max(farthest[cell], ranges[n])
    # What draws away was hidden before. It stands just behind where this scan sees through the earlier one.
    free, (bins_from_now, ranges_from_now) = _free_range(bins, ranges), _project(then, T_lidar_base, T_now_then)
    for n in range(len(then)):
        cell = bins_from_now[n]
        if tolerance_m < free[cell] - ranges_from_now[n] < reach_m:
            seeds[cell] += 1
            nearest[cell], farthest[cell] = min(nearest[cell], free[cell]), max(farthest[cell], free[cell])

    is_static, is_near_seed = np.ones(len(now), np.bool_), np.zeros(_ROWS * _COLUMNS, np.bool_)
    for cell in range(_ROWS * _COLUMNS):
        for offset in range(25 if seeds[cell] else 0):
            is_near_seed[_neighbour(cell, offset // 5 - 2, offset % 5 - 2)] = True
    for n in range(len(now)):
        if not is_near_seed[bins[n]]:
            continue
        count = 0.0
        for rows in range(-2, 3):
            for columns in range(-2, 3):
                cell = _neighbour(bins[n], rows, columns)
                if seeds[cell] and nearest[cell] - _OBJECT_DEPTH_M < ranges[n] < farthest[cell] + _OBJECT_DEPTH_M:
                    count += seeds[cell]
        is_static[n] = count < _FEWEST_SEEDS
    return is_static


@kernel
def _project(points: Array, T_lidar_base: Array, T_view_lidar: Array) -> tuple[Array, Array]:
    """Each point's bin and range. Pseudo-angles need no trigonometry."""
    T = np.zeros((3, 4))
    for i in range(3):
        for j in range(4):
            for k in range(4):
                T[i, j] += T_view_lidar[i, k] * T_lidar_base[k, j]
    bins, ranges, coordinates = np.empty(len(points), np.int64), np.empty(len(points)), points.ravel()
    for n in range(len(points)):
        x, y, z = moved_point(T, point_at(coordinates, n))
        ranges[n] = np.sqrt(x * x + y * y + z * z) + 1e-6
        around = x / (abs(x) + abs(y) + 1e-6) + 1
        column, row = (
            int((4 - around if y < 0 else around) * _COLUMNS / 4.001),
            int((z / ranges[n] + 1) * _ROWS / 2.001),
        )
        bins[n] = max(0, min(row * _COLUMNS + column, _ROWS * _COLUMNS - 1))
    return bins, ranges


@kernel
def _free_range(bins: Array, ranges: Array) -> Array:
    """For each bin, how far the rays in and around it all reached; 0 unless some pass on each of its four sides."""
    nearest, free = np.full(_ROWS * _COLUMNS, np.inf), np.zeros(_ROWS * _COLUMNS)
    for n in range(len(bins)):
        nearest[bins[n]] = min(nearest[bins[n]], ranges[n])
    for start in range(_COLUMNS, (_ROWS - 1) * _COLUMNS, _COLUMNS):
        for column in range(_COLUMNS):
            cell = start + column
            before, after = cell - 1 + _COLUMNS * (column == 0), cell + 1 - _COLUMNS * (column == _COLUMNS - 1)
            below = min(nearest[before - _COLUMNS], nearest[cell - _COLUMNS], nearest[after - _COLUMNS])
            above = min(nearest[before + _COLUMNS], nearest[cell + _COLUMNS], nearest[after + _COLUMNS])
            if max(below, above) < np.inf:
                left = min(nearest[before - _COLUMNS], nearest[before], nearest[before + _COLUMNS])
                right = min(nearest[after - _COLUMNS], nearest[after], nearest[after + _COLUMNS])
                free[cell] = min(below, above, left, right, nearest[cell]) if max(left, right) < np.inf else 0.0
    return free


@inlined
def _neighbour(cell: int, rows: int, columns: int) -> int:
    row, column = min(max(cell // _COLUMNS + rows, 0), _ROWS - 1), cell % _COLUMNS + columns
    return row * _COLUMNS + (column + _COLUMNS if column < 0 else column - _COLUMNS if column >= _COLUMNS else column)
