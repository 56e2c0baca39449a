"""From a raw scan to a cloud: crop, drop outliers, deskew and thin. Nothing needs rings or an order of points."""

from typing import NamedTuple

import numpy as np

from compslam_ros.core.arrays import Array
from compslam_ros.core.events import EventLog
from compslam_ros.core.geometry import interpolate, inverse, point_at
from compslam_ros.core.jit import kernel
from compslam_ros.core.measurements import Cloud, Scan
from compslam_ros.core.settings.lidar import LidarSettings
from compslam_ros.lidar.matching.voxel_map import first_slot, grid_key
from compslam_ros.lidar.scans.outliers import THICK_DUST_SHARE, solid_returns

_TIME_SLOTS = 512
"""Poses tabulated per sweep for deskewing: 0.2 ms apart at 10 Hz, which is 4 mm at 10 m and 4 rad/s."""
_THINNING = 0.8
"""Of the map's resolution: finer costs time and measures no better."""


class Sweep(NamedTuple):
    """How the base moved while a scan was taken."""

    times_s: Array
    """Increasing, the last at the scan's stamp."""
    poses: Array
    """(n, 4, 4), in any one frame."""

    def at(self, time_s: float) -> Array:
        after = min(max(int(self.times_s.searchsorted(time_s)), 1), len(self.times_s) - 1)
        fraction = (time_s - self.times_s[after - 1]) / (self.times_s[after] - self.times_s[after - 1])
        return interpolate(self.poses[after - 1], self.poses[after], fraction)

    def table(self, span_s: float, T_base_lidar: Array) -> Array:
        """The LiDAR in the base frame at the stamp, at even times from `span_s` before it."""
        return _pose_table(self.times_s - self.times_s[-1], inverse(self.poses[-1]) @ self.poses @ T_base_lidar, span_s)

    def deskew(self, points: Array, offsets_s: Array, T_base_lidar: Array) -> Array:
        """For a few points; `ScanFilter` does whole scans."""
        span_s = max(-float(offsets_s.min()), 1e-6)
        poses = self.table(span_s, T_base_lidar)[np.rint((offsets_s / span_s + 1) * (_TIME_SLOTS - 1)).astype(int)]
        return np.einsum("nij,nj->ni", poses[:, :, :3], points) + poses[:, :, 3]


class ScanFilter:
    def __init__(self, settings: LidarSettings, T_base_lidar: Array, events: EventLog) -> None:
        self._settings, self._T_base_lidar, self._events = settings, T_base_lidar, events
        self.is_in_dust = False

    def __call__(self, scan: Scan, sweep: Sweep) -> Cloud:
        settings = self._settings
        thick_share = THICK_DUST_SHARE / (2 if self.is_in_dust else 1)
        keep, dust_share = solid_returns(scan.points, settings.min_range_m, settings.max_range_m, thick_share)
        self.is_in_dust = dust_share > thick_share
        self._events.watch("dust", "many returns come from the air" if self.is_in_dust else "", "the air is clear")
        offsets_s = np.zeros(len(scan.points), np.float32) if scan.offsets_s is None else scan.offsets_s
        span_s = max(-float(offsets_s.min(initial=0)), 1e-6)
        table = sweep.table(span_s, self._T_base_lidar)
        edge_m = _THINNING * settings.resolution_m
        points, firsts = _thin(_deskew(scan.points, offsets_s, table, span_s), keep, edge_m)
        return Cloud(scan.stamp_ns, points, None if scan.intensities is None else scan.intensities[firsts])


@kernel
def _pose_table(times_s: Array, poses: Array, span_s: float) -> Array:
    """Poses at even times from -span to 0. The knots are close, so their matrices can be blended."""
    table, after = np.empty((_TIME_SLOTS, 3, 4), np.float32), 1
    for slot in range(_TIME_SLOTS):
        time_s = span_s * (slot / (_TIME_SLOTS - 1) - 1)
        while after < len(times_s) - 1 and times_s[after] < time_s:
            after += 1
        fraction = max((time_s - times_s[after - 1]) / (times_s[after] - times_s[after - 1]), -1.0)
        for i in range(3):
            for j in range(4):
                table[slot, i, j] = (1 - fraction) * poses[after - 1, i, j] + fraction * poses[after, i, j]
    return table


@kernel
def _deskew(points: Array, offsets_s: Array, table: Array, span_s: float) -> Array:
    """A row for each axis, which lets `_thin` find the voxels of several points at once."""
    deskewed, slots_per_s = np.empty((3, len(points)), np.float32), np.float32((_TIME_SLOTS - 1) / span_s)
    slots, coordinates = np.empty(len(points), np.uint32), points.ravel()
    for n in range(len(points)):
        slots[n] = min(max(int(offsets_s[n] * slots_per_s + np.float32(_TIME_SLOTS - 0.5)), 0), _TIME_SLOTS - 1)
    for n in range(len(points)):
        t, (x, y, z) = slots[n], point_at(coordinates, n)
        for i in range(3):
            deskewed[i, n] = table[t, i, 0] * x + table[t, i, 1] * y + table[t, i, 2] * z + table[t, i, 3]
    return deskewed


@kernel
def _thin(deskewed: Array, keep: Array, edge_m: float) -> tuple[Array, Array]:
    """The centroid of the kept points in each voxel, in the order first seen, and the index of its first point."""
    xs, ys, zs, per_edge = deskewed[0], deskewed[1], deskewed[2], np.float32(1 / edge_m)
    size = 1024
    while size < 1.5 * len(xs):
        size *= 2
    keys, slots = np.empty(len(xs), np.int64), np.empty(len(xs), np.uint32)
    for n in range(len(xs)):
        i, j, k = np.floor(xs[n] * per_edge), np.floor(ys[n] * per_edge), np.floor(zs[n] * per_edge)
        keys[n] = grid_key(int(i), int(j), int(k))
        slots[n] = first_slot(keys[n], size)
    voxel_at, firsts = np.zeros(size, np.uint32), np.empty(len(xs), np.int32)
    voxel_keys, sums, count = np.empty(len(xs) + 1, np.int64), np.empty((len(xs) + 1, 4), np.float32), 0
    for n in range(len(xs)):
        if not keep[n]:
            continue
        slot = slots[n]
        while voxel_at[slot] and voxel_keys[voxel_at[slot]] != keys[n]:
            slot = np.uint32((slot + 1) & (size - 1))
        voxel = voxel_at[slot]
        if voxel:
            sums[voxel, 0] += xs[n]
            sums[voxel, 1] += ys[n]
            sums[voxel, 2] += zs[n]
            sums[voxel, 3] += np.float32(1)
        else:
            firsts[count], count = n, count + 1
            voxel_at[slot], voxel_keys[count] = count, keys[n]
            sums[count, 0], sums[count, 1], sums[count, 2], sums[count, 3] = xs[n], ys[n], zs[n], 1
    centroids = np.empty((count, 3), np.float32)
    for n in range(count):
        for axis in range(3):
            centroids[n, axis] = sums[n + 1, axis] / sums[n + 1, 3]
    return centroids, firsts[:count]
