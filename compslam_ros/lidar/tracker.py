"""One scan's way through LiDAR odometry: predict, deskew, register, arbitrate, and learn."""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from compslam_ros.core.arrays import Array
from compslam_ros.core.events import EventLog
from compslam_ros.core.geometry import adjoint, inverse, orthonormalized, transform_cloud
from compslam_ros.core.measurements import LIDAR_ODOMETRY, Cloud, ImuSample, Measurement, Scan
from compslam_ros.core.rig import Rig
from compslam_ros.core.settings import Settings
from compslam_ros.fusion.arbiter import Arbiter
from compslam_ros.fusion.motion import IMU, Ruling
from compslam_ros.fusion.sources import plugin_sources, prior_sources
from compslam_ros.lidar.inertial.imu_mount import ImuMount
from compslam_ros.lidar.inertial.model import InertialModel
from compslam_ros.lidar.intensity.source import IntensitySource
from compslam_ros.lidar.lidar_motion import lidar_motion, overruled_along, without_blurred_axes
from compslam_ros.lidar.matching.degeneracy import BLIND, Observability
from compslam_ros.lidar.matching.local_map import LocalMap
from compslam_ros.lidar.matching.registration import FEWEST_MATCHES, Registration
from compslam_ros.lidar.matching.scan_matchers import odometry_registrar
from compslam_ros.lidar.matching.search import MultiStart, other_starts
from compslam_ros.lidar.matching.sweep_fit import fit_sweep
from compslam_ros.lidar.moving_points import MovingPoints
from compslam_ros.lidar.prediction import CONSTANT_VELOCITY, Prediction, Predictor
from compslam_ros.lidar.scans.scan_filter import ScanFilter, Sweep

_MOST_MISSES = 5
"""Steps without a scan, after which the guess may no longer find the local map."""


@dataclass(frozen=True, slots=True)
class TrackedStep:
    prediction: Prediction
    """By the source that filled in."""
    T_start_end: Array
    seen: Observability
    """A direction along which the LiDAR was overruled counts as weak."""
    cloud: Cloud | None
    """The points that belong in a map."""
    ruling: Ruling
    twist: Array
    velocity_sigma: float | None
    """None unless the IMU gives the twist."""
    up: Array | None
    tilt_sigma: float

    def in_frame(self, T_start_new: Array, T_end_new: Array) -> "TrackedStep":
        """The same step of another frame on the robot, whose poses in the old one at the step's two ends are given."""
        R, cloud = T_end_new[:3, :3], self.cloud
        if cloud is not None:
            cloud = replace(cloud, points=transform_cloud(inverse(T_end_new), cloud.points))
        return replace(
            self,
            T_start_end=inverse(T_start_new) @ self.T_start_end @ T_end_new,
            cloud=cloud,
            twist=adjoint(inverse(T_end_new)) @ self.twist,
            up=None if self.up is None else self.up @ R,
        )

    @property
    def is_measured(self) -> bool:
        return not self.seen.weak.all() or self.prediction.motion.source not in (IMU, CONSTANT_VELOCITY)


class _Registered(NamedTuple):
    guess: Prediction
    cloud: Cloud | None
    static: Cloud | None = None
    """The cloud without its moving points, if the guess was good enough to tell them."""
    fit: Registration | None = None


class ScanTracker:
    def __init__(self, settings: Settings, rig: Rig) -> None:
        T_base_lidar = self._T_base_lidar = np.eye(4) if rig.T_base_lidar is None else rig.T_base_lidar
        self.events, self.priors = EventLog(LIDAR_ODOMETRY), prior_sources(settings, rig)
        self.inertial: InertialModel | None = None
        if rig.imu:
            mount = ImuMount(settings, rig.imu.T_base_imu, T_base_lidar)
            self.inertial = InertialModel(settings.imu, rig.imu, mount, self.events)
        self._intensity = IntensitySource(settings.lidar, T_base_lidar)
        self._arbiter = Arbiter([*self.priors, *plugin_sources(settings, rig)], self.events.report, [self._intensity])
        self._predictor = Predictor(self._arbiter, {prior.name: prior.track for prior in self.priors}, self.inertial)
        self._filter, self._moving = ScanFilter(settings.lidar, T_base_lidar, self.events), MovingPoints(T_base_lidar)
        self._local_map, self._search = LocalMap(settings.lidar.resolution_m), MultiStart()
        self.registrar = odometry_registrar(settings, rig, self._local_map)
        self._T_local_base, self._misses, self._jitter = np.eye(4), 0, np.zeros(3)
        self._T_nominal_base = np.eye(4)
        """The online calibration's correction of the last step."""
        self._needs_all_axes = settings.fallback.mode == "whole_pose"
        self._ride: Array | None = None
        """The projection onto the directions along which the surroundings move with the robot."""

    def start_from(self, rehearsal: "ScanTracker") -> None:
        """Begin with the velocity and gravity that another tracker has found in the data that is about to come."""
        self._predictor.twist = rehearsal._predictor.twist
        if self.inertial and rehearsal.inertial:
            self.inertial.start_from(rehearsal.inertial)

    def add(self, measurement: Measurement) -> None:
        self._arbiter.add(measurement)
        if isinstance(measurement, ImuSample) and self.inertial and measurement.imu == self.inertial.name:
            self.inertial.samples.add(measurement)

    def step(self, start_ns: int, end_ns: int, scan: Scan | None) -> TrackedStep:
        self.events.now_ns = end_ns
        guess = self._predictor.predict(start_ns, end_ns)
        guess, cloud, static, fit = self._register(scan, guess)
        by_lidar = lidar_motion(inverse(self._T_local_base) @ fit.T_map_base, fit, cloud, guess) if fit else None
        self._offer_intensity(scan, guess, fit)
        if self._needs_all_axes and fit and not fit.observability.is_complete:
            by_lidar = None
        prediction, ruling = self._predictor.settle(guess, by_lidar)

        T_local_base, seen = self._T_local_base @ prediction.motion.T_start_end, BLIND
        if fit:
            seen = overruled_along(fit.observability, by_lidar, ruling.overruled) if by_lidar else fit.observability
            result = self.registrar.fall_back(replace(fit, observability=seen), T_local_base)
            T_local_base, seen = result.T_map_base, result.observability
        step = inverse(self._T_local_base) @ T_local_base
        self._predictor.correct(prediction, step, seen, scan, prediction.motion.source == self._intensity.name)

        self._ride = None
        if fit and by_lidar and ruling.is_riding:
            # The local map rides along, so that the LiDAR can tell when the IMU agrees with it again.
            self._ride = (by_lidar.axes * ruling.overruled) @ by_lidar.axes.T
            T_local_base = fit.T_map_base
        self._T_local_base = orthonormalized(T_local_base)
        static = self._remember(cloud, static, fit is not None, prediction.motion.sigma_m * (not seen.is_complete))
        return self._tracked(prediction, step, seen, None if ruling.is_riding else static, ruling)

    def _register(self, scan: Scan | None, guess: Prediction) -> _Registered:
        """If the motion within the sweep was only a guess, it is fitted too, and the scan is deskewed again."""
        sweep, T_start_end = self._relative_to_surroundings(guess)
        cloud = self._filter(scan, sweep) if scan else None
        has_points = cloud is not None and len(cloud.points) >= FEWEST_MATCHES
        self.events.watch("lidar_outage", "" if has_points else "the LiDAR sends no points", "the LiDAR is back")
        voxels = self._local_map.voxels
        if scan is None or cloud is None or not has_points or voxels.is_empty:
            return _Registered(guess, cloud if has_points else None)
        T_local_base = self._T_local_base @ T_start_end
        static = None if guess.is_rough else self._moving.without(cloud, T_local_base, guess.motion.sigma_m)
        align = partial(self.registrar.align, scan.stamp_ns, (static or cloud).points, voxels, is_rough=guess.is_rough)
        if guess.is_rough:
            starts = other_starts(self._T_local_base, T_start_end, self._predictor.coasted(guess), guess.by_gyro)
            fit = self._search.best(T_local_base, align, starts)
        else:
            fit = align(T_local_base)
        is_sweep_known = guess.by_gyro and not (self.inertial and self.inertial.is_in_conflict)
        if not (is_sweep_known or scan.offsets_s is None or fit.observability.weak.all()):
            sweep, T_local_base = fit_sweep(scan, sweep, fit, voxels, self._T_base_lidar)
            guess, cloud, static = replace(guess, sweep=sweep), self._filter(scan, sweep), None
            fit = self.registrar.align(scan.stamp_ns, cloud.points, voxels, T_local_base, is_rough=False)
        if not self._search.accepts(fit, guess.is_rough):
            return _Registered(guess, cloud, static)
        is_spared = self._filter.is_in_dust and not guess.is_rough
        return _Registered(guess, cloud, static, without_blurred_axes(fit) if is_spared else fit)

    def _relative_to_surroundings(self, guess: Prediction) -> tuple[Sweep, Array]:
        sweep, T_start_end = self._predictor.sweep(guess), guess.motion.T_start_end
        if self._ride is None:
            return sweep, T_start_end
        poses, T_start_end = inverse(sweep.poses[0]) @ sweep.poses, T_start_end.copy()
        poses[:, :3, 3] -= poses[:, :3, 3] @ self._ride
        T_start_end[:3, 3] -= T_start_end[:3, 3] @ self._ride
        return Sweep(sweep.times_s, poses), T_start_end

    def _offer_intensity(self, scan: Scan | None, guess: Prediction, fit: Registration | None) -> None:
        T_start_end = inverse(self._T_local_base) @ fit.T_map_base if fit else guess.motion.T_start_end
        weak = (fit.observability if fit else BLIND).weak_projection()
        self._intensity.offer(scan if fit else None, self._predictor.sweep(guess), T_start_end, weak)

    def _remember(self, cloud: Cloud | None, static: Cloud | None, is_match: bool, sigma_m: float) -> Cloud | None:
        """Adds the scan to the local map, and returns it without its moving points."""
        self._misses = 0 if is_match else self._misses + 1
        # Snapping back onto old scans would be a jump, and closing that gap is the task of mapping.
        if self._misses > (_MOST_MISSES if cloud is None else 1):
            self._local_map.clear()
            self._search.clear()
        if not is_match:
            self._moving.clear()
        if cloud is not None and (is_match or self._local_map.voxels.is_empty):
            static = static or self._moving.without(cloud, self._T_local_base, sigma_m)
            self._moving.remember(cloud, self._T_local_base, sigma_m)
            self._local_map.add(static, self._T_local_base)
            self._misses = 0
        return static or cloud

    def _tracked(
        self, prediction: Prediction, step: Array, seen: Observability, cloud: Cloud | None, ruling: Ruling
    ) -> TrackedStep:
        imu, tilt_sigma = self.inertial, self.inertial.tilt_sigma if self.inertial else 1.0
        if imu:
            # The local map keeps the registered poses; the output does without their jitter.
            step, jitter = step.copy(), imu.jitter
            step[:3, 3] += self._jitter - step[:3, :3] @ jitter
            self._jitter = jitter
        tracked = TrackedStep(prediction, step, seen, cloud, ruling, self._predictor.twist, None, None, tilt_sigma)
        if imu is None:
            return tracked
        if imu.twist is not None and imu.up is not None and imu.T_middle_end is not None:
            up, tilt_sigma = imu.mount.gravity(imu.up, tilt_sigma, imu.T_middle_end)
            tracked = replace(tracked, twist=imu.twist, velocity_sigma=imu.velocity_sigma, up=up, tilt_sigma=tilt_sigma)
        before, self._T_nominal_base = self._T_nominal_base, imu.mount.to_true_base(tracked.twist)
        return tracked.in_frame(before, self._T_nominal_base)
