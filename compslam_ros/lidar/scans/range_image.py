"""A coarse range image. Its angular bins stand in for rings and columns, which not every cloud has."""

import numpy as np

from compslam_ros.core.arrays import Array
from compslam_ros.core.geometry import point_at, transform_cloud
from compslam_ros.core.jit import inlined, kernel

COLUMNS, _ROWS = 160, 128
"""A bin is about 2.3 degrees wide and 0.9 high, so that it holds several returns of one ring."""
BINS = COLUMNS * _ROWS
ROWS_TO_NEXT_RING = 4
"""3.6 degrees: the rings of a 16-beam LiDAR are 2 degrees apart."""
_STEP_M, _STEP_SHARE = 0.2, 0.06
"""A range discontinuity: more than rough rock, plus what 60 degrees of incidence give over 2 degrees."""


@inlined
def bin_of(x: np.float32, y: np.float32, z: np.float32, range_m: np.float32) -> int:
    """Uses pseudo-angles, which are monotonic in azimuth and elevation and need no trigonometry."""
    around = x / (abs(x) + abs(y) + np.float32(1e-6)) + np.float32(1)
    around = np.float32(4) - around if y < 0 else around
    column = np.int32(around * np.float32(COLUMNS / 4.001))
    row = np.int32((z / range_m + np.float32(1)) * np.float32(_ROWS / 2.001))
    return max(0, min(int(row * COLUMNS + column), BINS - 1))


@kernel
def range_image(points: Array) -> tuple[Array, Array, Array, Array]:
    """Each point's range and bin, and each bin's nearest and farthest range."""
    ranges, bins, coordinates = np.empty(len(points), np.float32), np.empty(len(points), np.uint32), points.ravel()
    for n in range(len(points)):
        x, y, z = point_at(coordinates, n)
        ranges[n] = np.sqrt(x * x + y * y + z * z) + np.float32(1e-6)
        bins[n] = bin_of(x, y, z, ranges[n])
    nearest, farthest = np.full(BINS, np.inf, np.float32), np.zeros(BINS, np.float32)
    for n in range(len(points)):
        nearest[bins[n]], farthest[bins[n]] = min(nearest[bins[n]], ranges[n]), max(farthest[bins[n]], ranges[n])
    return ranges, bins, nearest, farthest


@kernel
def grazing_flags(points: Array, chosen: Array, T_lidar_base: Array) -> Array:
    """For each chosen point: whether the range jumps between neighbouring rays, sideways or both up and down."""
    ranges, bins, nearest, farthest = range_image(transform_cloud(T_lidar_base, points))
    flags = np.empty(len(chosen), np.bool_)
    for k, n in enumerate(chosen):
        step_m, jumps, runs_on = _STEP_M + _STEP_SHARE * ranges[n], False, False
        for direction in (-COLUMNS, COLUMNS):
            for rows in range(1, ROWS_TO_NEXT_RING + 1):
                cell = np.int64(bins[n]) + rows * direction
                if 0 <= cell < BINS and farthest[cell] > 0:
                    is_close = farthest[cell] - step_m < ranges[n] < nearest[cell] + step_m
                    jumps, runs_on = jumps or not is_close, runs_on or is_close
                    break
        flags[k] = farthest[bins[n]] - nearest[bins[n]] > step_m or (jumps and not runs_on)
    return flags
