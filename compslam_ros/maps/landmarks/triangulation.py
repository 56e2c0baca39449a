"""Tracks become landmarks: each is the point that fits all its rays and ranges best."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.sparse import csc_array

from compslam_ros.core.arrays import Array
from compslam_ros.core.geometry import exp_rotation, transform
from compslam_ros.core.measurements import NS_PER_S
from compslam_ros.maps.landmarks.view import View
from compslam_ros.maps.poses import inverses, tangents

MOUNT_SIGMAS = np.array([0.02, 0.02, 0.02, 0.02])
"""What a careful calibration still misses: the sensor's turn on its mount in rad, and its stamps' offset in s."""
_READOUT_SIGMA_S = 0.02
"""Of a rolling shutter, for rows that are one focal length apart."""
_OFFSET_SIGMAS, _LAG_SIGMA_S, _SCALE_SIGMA = 3.0, 0.05, 0.1
"""What all ranges share: an offset of the disparity, in units of its noise, and as much again from the convergence of
the two views; their offset in time; and the odometry's error of scale."""
_READOUT, _SCALE, _DISPARITY, _CALIBRATION_SIZE = 4, 5, slice(6, 9), 9
_OUTLIER_SIGMAS = 6.0
"""Wide, because the odometry's own error shows in the residuals too."""
_WORST_UNCERTAINTY = 0.1
_NEAREST_M = 0.1
_TWIST_SPAN_NS = 30_000_000
_ROUNDS = 6
_ROBUST_ROUND = 2
"""The first whose weights know the outliers."""
_LINEAR_COSINE = 0.995
"""A keypoint that is more than 6 degrees from its landmark is linearised along its own ray."""


class Landmarks:
    """Those of one layer over some keyframes. Arrays have a row for each view, keypoint or landmark, as they say."""

    def __init__(self, views: Sequence[View], base_poses_at: Callable[[Array], Array]) -> None:
        """`base_poses_at` takes stamps, and sets the frame of all results."""
        self.views = views
        self.stamps_ns = np.array([view.stamp_ns for view in views])
        self.view_of = np.repeat(np.arange(len(views)), [len(view) for view in views])
        """For each keypoint."""
        self.rays = self._given_rays = np.concatenate([view.rays for view in views])
        self.ranges_m = self._given_ranges_m = np.concatenate([view.ranges_m for view in views])
        """Both are corrected for the shutter and the disparity's offset."""
        self.tracks, self.landmark_of = np.unique(np.concatenate([v.tracks for v in views]), return_inverse=True)
        count = len(self.rays)
        self._summing = csc_array((np.ones(count), self.landmark_of, np.arange(count + 1)), (len(self.tracks), count))
        self._calibration = np.zeros(_CALIBRATION_SIZE)
        """The mount, the readout time, the odometry's scale, and three terms of the inverse depths' error."""
        is_camera = np.array([view.is_camera for view in views])[self.view_of]
        self._rows = is_camera * self.rays[:, 1] / np.maximum(self.rays[:, 2], 0.1)
        self._base_poses_at = base_poses_at
        self._noise = np.array([(view.sigma_rad, *view.range_noise) for view in views])[self.view_of].T
        self.poses = self._sensor_poses(0)
        """Of the sensor, for each view."""
        before, after = self._sensor_poses(-_TWIST_SPAN_NS), self._sensor_poses(_TWIST_SPAN_NS)
        self.twists = tangents(inverses(before) @ after) * NS_PER_S / (2 * _TWIST_SPAN_NS)
        """For each view: the sensor's turn rate and velocity along its own axes."""
        self.positions = np.zeros((len(self.tracks), 3))
        self._solve()
        del self._base_poses_at  # It holds on to the whole mission as it was then.

    @property
    def mount(self) -> Array:
        """The estimate of what `MOUNT_SIGMAS` describes."""
        return self._calibration[:4]

    def corrected_view(self, view: int) -> View:
        rows = self.view_of == view
        return replace(self.views[view], rays=self.rays[rows], ranges_m=self.ranges_m[rows])

    @cached_property
    def descriptors(self) -> Array:
        return np.concatenate([view.descriptors for view in self.views])

    @property
    def is_usable(self) -> Array:
        """For each keypoint: whether it is an inlier of a good landmark."""
        return self.is_inlier & self.is_good[self.landmark_of]

    def sums(self, values: Array) -> Array:
        """From a row for each keypoint to one for each landmark."""
        columns = values.reshape(len(values), int(np.prod(values.shape[1:])))
        return (self._summing @ columns).reshape(-1, *values.shape[1:])

    def _sensor_poses(self, later_ns: int) -> Array:
        T_base_sensor = np.array([view.T_base_sensor for view in self.views])
        stamps_ns = self.stamps_ns + later_ns + round(self.mount[3] * NS_PER_S)
        return self._base_poses_at(stamps_ns) @ T_base_sensor @ transform(exp_rotation(self.mount[:3]), np.zeros(3))

    def _solve(self) -> None:
        """Iteratively reweighted least squares with Cauchy's loss. The calibration is fitted in the middle rounds."""
        sigma_rad, share, growth = self._noise
        distances_m, weights = np.where(self.ranges_m > 0, self.ranges_m, 5.0), np.ones(len(self.rays))
        for number in range(_ROUNDS):
            # The odometry's scale only keeps its error out of the offset. The landmarks take that of the ranges.
            scale = 1 + self._calibration[_SCALE] * (number < _ROUNDS - 1)
            has_range, ranges_m = self.ranges_m > 0, self.ranges_m * scale
            R, origins = self.poses[self.view_of, :3, :3], self.poses[self.view_of, :3, 3]
            rays = measured = np.einsum("nij,nj->ni", R, self.rays)
            seen = origins + rays * ranges_m[:, None]
            if number:
                # Linearised along the measured ray, any misfit would draw the landmark towards the sensor.
                arms = self.positions[self.landmark_of] - origins
                fitted = arms / (np.sqrt(np.einsum("ni,ni->n", arms, arms))[:, None] + 1e-9)
                rays = np.where(np.einsum("ni,ni->n", fitted, rays)[:, None] > _LINEAR_COSINE, fitted, rays)
                seen = origins + rays * ranges_m[:, None] + (measured - rays) * distances_m[:, None]
            across, along = (
                1 / (sigma_rad * distances_m) ** 2,
                has_range / (distances_m * (share + growth * distances_m)) ** 2,
            )
            information = np.einsum("ni,nj->nij", rays * (along - across)[:, None], rays)
            information.reshape(-1, 9)[:, ::4] += across[:, None]
            weighted = information * weights[:, None, None]
            # Parallel rays leave a direction free.
            totals = self.sums(weighted)
            covariances = np.linalg.inv(totals + 1e-10 * np.einsum("nii,jk->njk", totals, np.eye(3)))
            pulls = self.sums(np.einsum("nij,nj->ni", weighted, seen - self.poses[0, :3, 3]))
            self.positions = np.einsum("nij,nj->ni", covariances, pulls) + self.poses[0, :3, 3]
            errors = self.positions[self.landmark_of] - seen
            ahead_m = np.einsum("ni,ni->n", self.positions[self.landmark_of] - origins, rays)
            squares = (
                across * np.einsum("ni,ni->n", errors, errors)
                + (along - across) * np.einsum("ni,ni->n", errors, rays) ** 2
            )
            if _ROBUST_ROUND <= number < _ROUNDS - 1:
                self._calibrate(R, rays, distances_m, weighted, covariances, errors)
            distances_m = np.maximum(np.abs(ahead_m), _NEAREST_M)
            weights = 1 / (1 + squares / (_OUTLIER_SIGMAS / 2) ** 2) if number else weights
        self.distances_m = distances_m
        """For each keypoint."""
        self.is_inlier = (squares < _OUTLIER_SIGMAS**2) & (ahead_m > _NEAREST_M)
        self._grade(covariances)

    def _calibrate(
        self, R: Array, rays: Array, distances_m: Array, information: Array, covariances: Array, errors: Array
    ) -> None:
        """One Gauss-Newton step, with the landmarks eliminated by the Schur complement."""
        arms, twists = rays * distances_m[:, None], self.twists[self.view_of]
        flow = np.cross(twists[:, :3], self._given_rays) + twists[:, 3:] / distances_m[:, None]
        terms, size = _disparity_terms(self._given_rays, flow), _CALIBRATION_SIZE
        J = np.empty((len(rays), 3, size))
        J[:, :, :3] = np.cross(arms[:, :, None], R, axis=1)
        J[:, :, 3] = np.einsum("nij,nj->ni", J[:, :, :3], twists[:, :3]) - np.einsum("nij,nj->ni", R, twists[:, 3:])
        J[:, :, _READOUT] = J[:, :, 3] * self._rows[:, None]
        J[:, :, _SCALE] = -arms * (self.ranges_m > 0)[:, None]
        J[:, :, _DISPARITY] = -J[:, :, _SCALE, None] * (terms * (distances_m * self.rays[:, 2])[:, None])[:, None]
        sigma_rad, _, inverse_depth_sigma = self._noise.max(axis=1) + 1e-9
        of_disparity = inverse_depth_sigma * np.array([_OFFSET_SIGMAS, _OFFSET_SIGMAS, _LAG_SIGMA_S / sigma_rad])
        sigmas = np.r_[MOUNT_SIGMAS, _READOUT_SIGMA_S, _SCALE_SIGMA, of_disparity]
        weighted = information @ J
        coupling = self.sums(weighted)
        H = J.reshape(-1, size).T @ weighted.reshape(-1, size) + np.diag(sigmas**-2)
        H -= coupling.reshape(-1, size).T @ (covariances @ coupling).reshape(-1, size)
        gradient = errors.ravel() @ weighted.reshape(-1, size) + self._calibration / sigmas**2
        self._calibration = np.clip(self._calibration - np.linalg.solve(H, gradient), -3 * sigmas, 3 * sigmas)
        self.poses = self._sensor_poses(0)
        later_s, offset = self._calibration[_READOUT] * self._rows, terms @ self._calibration[_DISPARITY]
        self.rays = self._given_rays + later_s[:, None] * flow
        self.rays /= np.linalg.norm(self.rays, axis=1, keepdims=True)
        # A disparity that is mostly offset gives no range.
        factors = 1 + offset * self._given_ranges_m * self.rays[:, 2]
        self.ranges_m = self._given_ranges_m * (factors > 0.5) / np.maximum(factors, 0.5)

    def _grade(self, covariances: Array) -> None:
        totals, inliers = self.sums(np.ones(len(self.rays))), self.is_inlier.astype(float)
        self.counts = self.sums(inliers).astype(int)
        """For each landmark: its inliers."""
        self.uncertainties = np.sqrt(np.trace(covariances, axis1=1, axis2=2)) * totals / self.sums(self.distances_m)
        """For each landmark: the standard deviation of its position, as a share of its distance."""
        # A point that keeps its place in the picture may be a part of the robot.
        mean_rays = self.sums(self.rays) / totals[:, None]
        has_moved = self.sums(np.sum((self.rays - mean_rays[self.landmark_of]) ** 2, axis=1) / self._noise[0] ** 2)
        self.is_good = (self.counts >= np.maximum(2, 0.6 * totals)) & (self.uncertainties < _WORST_UNCERTAINTY)
        self.is_good &= has_moved > _OUTLIER_SIGMAS**2 / 4 * totals


def _disparity_terms(rays: Array, flow: Array) -> Array:
    """(n, 3): how a disparity along x changes by an offset, by convergence, and by a lag, given the rays' flow."""
    z = np.maximum(rays[:, 2], 0.1)
    x = rays[:, 0] / z
    return np.column_stack((np.ones(len(x)), 1 + x**2, (flow[:, 0] - x * flow[:, 2]) / z))
