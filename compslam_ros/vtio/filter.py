"""The iterated extended Kalman filter: an inertial state and a fixed number of feature slots."""

from collections.abc import Sequence

import numpy as np

from compslam_ros.core.arrays import Array
from compslam_ros.core.settings import Settings
from compslam_ros.vtio import kalman
from compslam_ros.vtio.features import FREE, Features, move_features
from compslam_ros.vtio.inertial import BIASES, INERTIAL_SIZE, InertialState, integrate
from compslam_ros.vtio.tracking import GONE, REJECTED, WORN, renew_patches, track
from compslam_ros.vtio.view import View

T = dict(
    slope=1.0,
    slope_lidar=0.2,
    info=1.0,
    stretch=1.4,
    drift=0.0,
    rho_drift=0.0,
    cut=0.15,
    lid=0.01,
    lidrel=0.005,
    upd=1,
    rho_sig=1.0,
    spacing=0.4,
    boost=4.0,
)
_MOST_MISSES = 3
_FIRST_INVERSE_DEPTH = 1 / 3
_UNCONVERGED_RATIO = 5.0
_DEPTH_GATE = 3.0


class Filter:
    def __init__(self, settings: Settings, T_imu_cameras: Sequence[Array], state: InertialState, P: Array) -> None:
        """P is the 15x15 covariance of the state."""
        self.state, self._T_imu_cameras = state, T_imu_cameras
        slots, imu = settings.vtio.features, settings.imu
        self._noise_px = settings.vtio.pixel_noise_px
        self._bias_walk = np.repeat([imu.gyro_bias_walk, imu.accel_bias_walk], 3) ** 2
        self.features = Features.empty(slots)
        # The mean's inertial part gathers one update's corrections, and is zero between updates.
        self._mean = np.zeros(INERTIAL_SIZE + 3 * slots)
        self.points = self._mean[INERTIAL_SIZE:].reshape(slots, 3)
        """Each slot's bearing (a, b) and inverse depth."""
        self.P = np.zeros((len(self._mean),) * 2)
        self.P[:INERTIAL_SIZE, :INERTIAL_SIZE] = P
        self._variances = self.P.reshape(-1)[:: len(self.P) + 1]
        self._point_variances = self._variances[INERTIAL_SIZE:].reshape(slots, 3)
        self._scratch = np.empty_like(self.P)

    def slots_of(self, camera: int) -> Array:
        return (self.features.camera == camera).nonzero()[0]

    def predict(self, times_s: Array, readings: Array, gyro_noise: float, accel_noise: float) -> None:
        """Move through the IMU's readings, whose noise densities are given."""
        step = integrate(self.state, times_s, readings)
        self.state, duration_s = step.state, abs(times_s[-1] - times_s[0])
        # A free slot's rows stay zero, which clears what its last feature left in P.
        F = np.zeros((len(self.P), INERTIAL_SIZE)), np.zeros((len(self.points), 3, 3))
        F[0][:INERTIAL_SIZE] = step.transition
        for camera, T_imu_camera in enumerate(self._T_imu_cameras):
            move_features(self.features, camera, *step.of_camera(T_imu_camera), self._mean, F)
        imu_variances = np.array([gyro_noise**2] * 3 + [accel_noise**2] * 3) / duration_s
        kalman.propagate(self.P, *F, imu_variances, self._scratch)
        self._variances[BIASES] += self._bias_walk * duration_s
        # Patches creep over their surface as the viewpoint changes.
        shift = step.T_start_end[:3, 3]
        parallax = abs(self.points[:, 2]) * (shift @ shift) ** 0.5
        self._point_variances[:, :2] += (T["drift"] ** 2 * parallax)[:, None]
        self._point_variances[:, 2] += T["rho_drift"] ** 2 * parallax * self.points[:, 2] ** 2

    def update(self, camera: int, view: View) -> int:
        """Correct the state by the view's image. Returns how many features matched."""
        features, slots = self.features, self.slots_of(camera)
        if not len(slots):
            return 0
        # The proven ones go first, while the gate is at its widest.
        slots = slots[np.lexsort((-features.hits[slots], features.misses[slots]))]
        tuning = np.array([self._noise_px, T["slope"], T["info"], T["stretch"], T["slope_lidar"]])
        outcomes = track(features, slots, view.pyramid, view.lens, self._mean, self.P, tuning)
        self.last = outcomes
        self._apply_correction()
        matched = slots[outcomes <= WORN]
        features.hits[matched] += 1
        features.misses[matched] = 0
        features.misses[slots[outcomes == REJECTED]] += 1
        self._renew(slots[outcomes == WORN], view)
        is_behind = self.points[slots, 2] < -2 * np.sqrt(self._point_variances[slots, 2])
        patience = np.minimum(features.hits[slots] + 1, _MOST_MISSES)
        self.drop(slots[(outcomes == GONE) | (features.misses[slots] >= patience) | is_behind])
        return len(matched)

    def drop(self, slots: Array) -> None:
        self.features.camera[slots] = FREE

    def add(self, camera: int, view: View, bearings: Array) -> Array:
        """Start features at the median depth of the tracked ones, as far as slots are free. Returns their slots."""
        features = self.features
        slots = self.slots_of(FREE)[: len(bearings)]
        known = self.slots_of(camera)
        known = known[self._point_variances[known, 2] < (0.3 * self.points[known, 2]) ** 2]
        rho = np.sort(self.points[known, 2])[len(known) // 2] if len(known) >= 3 else _FIRST_INVERSE_DEPTH
        features.camera[slots], features.has_lidar_depth[slots] = camera, False
        features.hits[slots] = features.misses[slots] = 0
        features.T_camera_patch[slots] = np.eye(3, 4)
        self.points[slots, :2] = bearings[: len(slots)]
        for slot in slots:
            kalman.restart(self._mean, self.P, INERTIAL_SIZE + 3 * slot + 2, rho, (T["rho_sig"] * max(rho, 0.1)) ** 2)
        self._renew(slots, view)
        features.normal[slots] = features.rays[slots, 0]
        return slots

    def take_depths(self, slots: Array, found: Array, blur_m: float) -> None:
        """Use rows of `depth.find_depths`. `blur_m` is how well the scan's place relative to the camera is known."""
        valid = np.isfinite(found[:, 0])
        slots, found, features = slots[valid], found[valid], self.features
        rhos = found[:, 0]
        variances = rhos**4 * (T["lid"] ** 2 + found[:, 1] ** 2 + blur_m**2) + (T["lidrel"] * rhos) ** 2 * (
            found[:, 2:] ** 2
        ).sum(axis=1)
        features.normal[slots] = np.einsum("nji,nj->ni", features.T_camera_patch[slots, :, :3], found[:, 2:])
        for slot, rho, variance in zip(slots.tolist(), rhos.tolist(), variances.tolist(), strict=True):
            index = INERTIAL_SIZE + 3 * slot + 2
            if self._variances[index] > _UNCONVERGED_RATIO**2 * variance:
                kalman.restart(self._mean, self.P, index, rho, variance)
            elif T["upd"] and (rho - self._mean[index]) ** 2 < _DEPTH_GATE**2 * (self._variances[index] + variance):
                kalman.observe_one(self._mean, self.P, index, rho, variance)
        features.has_lidar_depth[slots] = True
        self._apply_correction()

    def _renew(self, slots: Array, view: View) -> None:
        renew_patches(self.features, slots, view.pyramid, view.lens, self._mean, self.P, T["cut"])

    def _apply_correction(self) -> None:
        self.state = self.state.corrected(self._mean)
        self._mean[:INERTIAL_SIZE] = 0
