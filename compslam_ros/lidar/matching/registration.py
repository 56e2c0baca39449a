"""Scan-to-map ICP with LOAM's point-to-plane and point-to-line residuals, solved by Gauss-Newton."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from compslam_ros.core.arrays import Array
from compslam_ros.core.geometry import inverse, motion_matrix, motion_vector, orthonormalized
from compslam_ros.core.jit import kernel
from compslam_ros.core.settings.motion import FallbackSettings
from compslam_ros.core.small_matrices import solve
from compslam_ros.lidar.matching.correspondences import (
    NORMAL,
    OFFSET,
    POINT,
    VARIANCE,
    discount_slanted,
    match_features,
)
from compslam_ros.lidar.matching.degeneracy import BLIND, Observability, assess
from compslam_ros.lidar.matching.voxel_map import LEVELS, VoxelMap
from compslam_ros.lidar.scans.range_image import grazing_flags

FEWEST_MATCHES = 30
"""Five correspondences for each of the pose's six unknowns."""
_LEAST_INLIER_SHARE = 0.5
"""A fit that most correspondences contradict is a wrong local minimum."""
_OUTLIER_SIGMAS = 3.0
"""The scale of the robust loss, and the bound of an inlier."""
_MOST_ROUNDS = 6
"""Of correspondence search. A guess within a cell settles in one or two; one that needs more is diverging."""
_STEPS_PER_ROUND = 3
"""Gauss-Newton steps on the same correspondences: a step costs far less than a search."""
_SETTLED_CELLS = 0.1
"""A round that moves the points by less than this share of a cell would find the same correspondences again."""
_TYPICAL_RANGE_M = 5.0
"""Converts a rotation into the distance that it moves a point."""
_ROOM_SHARE = 0.6
"""The coarsest cell that a search uses, as a share of the scan's median range."""
_CLEAR_GAIN = 1.02
"""In overlap, for a fit far from the guess to be preferred to one beside it."""
_HYSTERESIS = 1.5
"""Once weak, a direction must exceed the degeneracy threshold by this factor, so that it does not toggle."""
_VETO_LIFETIME_NS = 500_000_000
"""An outside localizability estimate describes the surroundings for a few scans only."""


@dataclass(frozen=True, slots=True)
class Registration:
    T_map_base: Array
    hessian: Array
    """Of the cost, for (translation, rotation vector) in the base frame."""
    observability: Observability
    overlap: float
    """The share of the scan that lies on the map."""
    converged: bool

    def covariance(self) -> Array:
        """By the Hessian, with the weak directions held fixed."""
        basis = self.observability.axes[:, ~self.observability.weak]
        return basis @ solve(basis.T @ self.hessian @ basis + np.eye(basis.shape[1]), basis.T)

    def sigmas_m(self, axes: Array) -> Array:
        """Of the translation along each column."""
        return np.sqrt((axes * (self.covariance()[:3, :3] @ axes)).sum(0).clip(0))


class Registrar:
    def __init__(
        self, settings: FallbackSettings, T_base_lidar: Array, point_budget: int, discounts_slant: bool = False
    ) -> None:
        self._settings, self._point_budget, self._discounts_slant = settings, point_budget, discounts_slant
        self._T_lidar_base, self._spin_axis = inverse(T_base_lidar), T_base_lidar[:3, 2].copy()
        self._veto: tuple[int, Array] | None = None
        self._was_weak, self._model = False, None
        if settings.localizability_model:
            from compslam_ros.lidar.learned.localizability import LearnedLocalizability  # OpenCV is slow to import.

            self._model = LearnedLocalizability(Path(settings.localizability_model).expanduser())

    def set_localizability(self, stamp_ns: int, scores: Array) -> None:
        self._veto = stamp_ns, np.asarray(scores) < 0.5

    def align(self, stamp_ns: int, points: Array, voxels: VoxelMap, guess: Array, is_rough: bool) -> Registration:
        """The best fit, whether or not it converged.

        A rough guess, or one that turns out to be, goes through the map's coarse levels first.
        """
        vetoed = self._vetoed_axes(stamp_ns, points)
        is_large = len(points) > self._point_budget
        chosen = sample_far_first(points, self._point_budget) if is_large else np.arange(len(points))
        points, grazing = points[chosen], grazing_flags(points, chosen, self._T_lidar_base)
        near = self._refine(points, grazing, vetoed, voxels, guess, 0)
        if near.converged and not is_rough:
            return near
        # A cell that spans a small room shows no walls, only the room's middle.
        extent_m = _ROOM_SHARE * float(np.median(np.linalg.norm(points[::8], axis=1))) if len(points) else 0.0
        levels = [level for level in range(LEVELS) if voxels.index.resolution_m * 2**level < extent_m or level < 2]
        for level in reversed(levels):
            # Coarse levels keep the grazing points, which widen the basin; only the finest decides on degeneracy.
            result = self._refine(points, grazing & (level == 0), vetoed, voxels, guess, level)
            guess = result.T_map_base
        is_better = result.converged and (not near.converged or result.overlap > _CLEAR_GAIN * near.overlap)
        return result if is_better or not near.converged else near

    def fall_back(self, fit: Registration, guess: Array) -> Registration:
        """Solution remapping (Zhang, Kaess and Singh): the fit in the observable directions, the guess elsewhere."""
        seen, back = fit.observability, motion_vector(inverse(fit.T_map_base) @ guess)
        self._was_weak = not seen.is_complete
        if not fit.converged or (self._was_weak and self._settings.mode == "whole_pose"):
            return replace(fit, T_map_base=guess, observability=BLIND)
        # The coarse levels may have judged otherwise, and moved along the weak directions.
        T_map_base = fit.T_map_base @ motion_matrix(seen.weak_projection() @ back)
        return replace(fit, T_map_base=orthonormalized(T_map_base), observability=seen)

    def _vetoed_axes(self, stamp_ns: int, points: Array) -> Array | None:
        if self._veto and abs(stamp_ns - self._veto[0]) > _VETO_LIFETIME_NS:
            self._veto = None
        vetoed = self._veto[1] if self._veto else None
        if self._model is None:
            return vetoed
        return (self._model(points) < 0.5) | (vetoed is not None and vetoed)

    def _refine(
        self, points: Array, grazing: Array, vetoed: Array | None, voxels: VoxelMap, T_map_base: Array, level: int
    ) -> Registration:
        edge_m = voxels.index.resolution_m * 2**level
        threshold = self._settings.degeneracy_threshold * (_HYSTERESIS if self._was_weak else 1)
        for _ in range(_MOST_ROUNDS):
            matches = match_features(voxels.index, points, T_map_base, level, self._spin_axis)
            if len(matches) < FEWEST_MATCHES:
                return Registration(T_map_base, np.zeros((6, 6)), BLIND, 0.0, False)
            observability = assess(matches, grazing, T_map_base, threshold, vetoed)
            if self._discounts_slant:
                discount_slanted(matches, T_map_base)
            seen = observability.axes.T[~observability.weak]
            slack_m, total = (edge_m / 8 if level else 0.0), np.zeros(6)
            for _ in range(_STEPS_PER_ROUND):
                hessian, gradient, inliers = normal_equations(matches, T_map_base, slack_m)
                step = newton_step(hessian, gradient, seen)
                T_map_base, total = T_map_base @ motion_matrix(step), total + step
            moved_m = np.sqrt(total[:3] @ total[:3] + _TYPICAL_RANGE_M**2 * total[3:] @ total[3:])
            settled = moved_m < _SETTLED_CELLS * edge_m
            if settled:
                break
        converged = settled and inliers > _LEAST_INLIER_SHARE * len(matches)
        return Registration(T_map_base, hessian, observability, inliers / len(points), converged)


@kernel
def sample_far_first(points: Array, budget: int) -> Array:
    """The indices of up to `budget` points, sampled in proportion to range: far points constrain the pose best."""
    weights = np.empty(len(points))
    for n in range(len(points)):
        weights[n] = np.sqrt(points[n, 0] ** 2 + points[n, 1] ** 2 + points[n, 2] ** 2) + 1e-6
    stride, credit, count = weights.sum() / budget, 0.0, 0
    chosen = np.empty(len(points), np.int64)
    for n in range(len(points)):
        credit += min(weights[n], stride)
        if credit >= stride:
            credit -= stride
            chosen[count] = n
            count += 1
    return chosen[:count]


@kernel
def normal_equations(matches: Array, T: Array, slack_m: float) -> tuple[Array, Array, int]:
    """Hessian, gradient and inlier count of the Geman-McClure cost, for a step in the base frame."""
    hessian, gradient, J, inliers = np.zeros((6, 6)), np.zeros(6), np.empty(6), 0
    for n in range(len(matches)):
        x, y, z = matches[n, POINT], matches[n, POINT + 1], matches[n, POINT + 2]
        a, b, d = matches[n, NORMAL], matches[n, NORMAL + 1], matches[n, NORMAL + 2]
        for i in range(3):
            J[i] = T[0, i] * a + T[1, i] * b + T[2, i] * d
        J[3], J[4], J[5] = y * J[2] - z * J[1], z * J[0] - x * J[2], x * J[1] - y * J[0]
        residual = J[0] * x + J[1] * y + J[2] * z + a * T[0, 3] + b * T[1, 3] + d * T[2, 3] - matches[n, OFFSET]
        variance = matches[n, VARIANCE] + slack_m * slack_m
        excess = residual * residual / (_OUTLIER_SIGMAS**2 * variance)
        weight = 1 / (variance * (1 + excess) ** 2)
        inliers += excess < 1
        for i in range(6):
            gradient[i] += weight * residual * J[i]
            for j in range(6):
                hessian[i, j] += weight * J[i] * J[j]
    return hessian, gradient, inliers


@kernel
def newton_step(hessian: Array, gradient: Array, directions: Array) -> Array:
    """The minimum of the quadratic cost within the span of some rows, which are made conjugate one by one."""
    step, conjugate = np.zeros(6), directions.copy()
    for n in range(len(conjugate)):
        pull, curvature, slope = np.zeros(6), 1e-300, 0.0
        for i in range(6):
            for j in range(6):
                pull[i] += hessian[i, j] * conjugate[n, j]
            curvature += pull[i] * conjugate[n, i]
            slope += gradient[i] * conjugate[n, i]
        for later in range(n + 1, len(conjugate)):
            shared = 0.0
            for i in range(6):
                shared += pull[i] * conjugate[later, i]
            for i in range(6):
                conjugate[later, i] -= shared / curvature * conjugate[n, i]
        for i in range(6):
            step[i] -= slope / curvature * conjugate[n, i]
    return step
