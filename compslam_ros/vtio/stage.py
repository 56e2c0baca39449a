"""The stage: measurements in, in their order of arrival, and a pose for each image out."""

from collections import deque

import numpy as np

from compslam_ros.core.arrays import Array
from compslam_ros.core.errors import CompslamError
from compslam_ros.core.geometry import inverse, skew
from compslam_ros.core.imu import ImuBuffer
from compslam_ros.core.measurements import NS_PER_S, VTIO, Event, Image, ImuSample, Measurement, PoseEstimate, Scan
from compslam_ros.core.rig import Rig
from compslam_ros.core.settings import Settings
from compslam_ros.vtio import start
from compslam_ros.vtio.channel import Channel
from compslam_ros.vtio.depth import DepthImage
from compslam_ros.vtio.drawing import draw
from compslam_ros.vtio.filter import Filter
from compslam_ros.vtio.health import Health
from compslam_ros.vtio.inertial import INERTIAL_SIZE, VELOCITY
from compslam_ros.vtio.schedule import Schedule
from compslam_ros.vtio.sweep import deskewed

_OLDEST_NS = 300_000_000
"""Of a late image, or of a scan, relative to the filter."""
_OLDEST_REFERENCE_NS = NS_PER_S
_PAUSE_NS = 200_000_000
_SILENCE_NS = 1_500_000_000
_QUIET_START_NS = 1_300_000_000
_STILL_M_S, _STILL_RAD_S = 0.03, 0.02
_UNMEASURED_NOISE = 0.15, 1.0
"""The noise densities of gyro and accel that stand for a robot's own motion, where the IMU did not measure it."""


class Vtio:
    """Visual-thermal-inertial odometry. docs/vtio.md describes it."""

    def __init__(self, settings: Settings, rig: Rig) -> None:
        if rig.vtio_imu is None or not rig.cameras:
            raise CompslamError("VTIO needs an IMU and a calibrated camera: check what `compslam inspect` finds")
        self._settings, self._imu_name, self._T_base_imu = settings, rig.vtio_imu.name, rig.vtio_imu.T_base_imu
        self._T_imu_base = inverse(self._T_base_imu)
        has_depth = rig.T_base_lidar is not None and settings.vtio.lidar_depth
        self._T_imu_lidar = self._T_imu_base @ rig.T_base_lidar if has_depth else None
        self._channels = {
            camera.name: Channel(index, camera, self._T_imu_base @ camera.T_base_camera, settings.vtio)
            for index, camera in enumerate(rig.cameras)
        }
        self._imu, self._schedule = ImuBuffer(), Schedule(start.LEVELLING_NS)
        self._scans: deque[Scan] = deque(maxlen=4)
        self._reference: PoseEstimate | None = None
        self._events: list[Event] = []
        self._is_started = False
        self._first_ns = self._stamp_ns = self._newest_ns = 0
        self._doubt: str | None = None
        """None until the first estimate is out."""
        self._has_reported_reset = False
        self._gyro = np.zeros(3)

    def add(self, measurement: Measurement) -> list[PoseEstimate]:
        if isinstance(measurement, ImuSample) and measurement.imu == self._imu_name:
            self._imu.add(measurement)
            self._schedule.note_imu(measurement.stamp_ns)
        elif isinstance(measurement, Image) and measurement.camera in self._channels:
            self._schedule.add(measurement)
        elif isinstance(measurement, Scan) and self._T_imu_lidar is not None:
            self._scans.append(measurement)
        estimates = []
        while (due := self._schedule.next_due()) is not None:
            estimates += self._step(*due)
        return estimates

    def set_reference(self, estimate: PoseEstimate) -> None:
        """The framework's latest pose and velocity, for the next restart."""
        if estimate.healthy and np.isfinite(estimate.T_world_base).all():
            self._reference = estimate

    def take_events(self) -> list[Event]:
        events, self._events = self._events, []
        return events

    def debug_image(self, camera_name: str) -> Array | None:
        """The camera's last image as BGR, with LiDAR points and features; None before the first."""
        channel = self._channels[camera_name]
        if channel.stamp_ns is None:
            return None
        return draw(channel.view, channel.depth, self._filter, channel.index)

    def _step(self, stamp_ns: int, image: Image | None) -> list[PoseEstimate]:
        if not self._is_started:
            if self._imu.window(stamp_ns, stamp_ns) is None:
                return []
            self._trusted = start.at_origin(self._imu, stamp_ns, self._T_base_imu)
            self._begin(stamp_ns, self._trusted)
            self._is_started, self._first_ns = True, stamp_ns
        if self._stamp_ns - stamp_ns > _OLDEST_NS:
            return []
        self._predict(stamp_ns)
        if image is not None:
            self._look(self._channels[image.camera], image)
        if stamp_ns <= self._newest_ns:
            return []
        self._newest_ns = stamp_ns
        doubt = self._judge(stamp_ns)
        # The first poses of a moving start are guesses: better none than those.
        if doubt and self._doubt is None and stamp_ns - self._first_ns < _QUIET_START_NS:
            return []
        if bool(doubt) != bool(self._doubt):
            kind, reason = ("vtio_unhealthy", doubt) if doubt else ("vtio_recovered", "its cameras constrain it again")
            self._events.append(Event(stamp_ns, VTIO, kind, reason))
        self._doubt = doubt
        return [self._estimate(stamp_ns, not doubt)]

    def _begin(self, stamp_ns: int, first: start.Start) -> None:
        mounts = [channel.T_imu_camera for channel in self._channels.values()]
        self._filter, self._stamp_ns = Filter(self._settings, mounts, *first), stamp_ns
        self._health = Health(self._settings.vtio, stamp_ns)

    def _predict(self, stamp_ns: int) -> None:
        """An image that another camera's has overtaken takes the filter back a little."""
        window = self._imu.window(min(self._stamp_ns, stamp_ns), max(self._stamp_ns, stamp_ns))
        if window is None or stamp_ns == self._stamp_ns:
            return
        times_s, readings = window.times_s, window.readings
        if stamp_ns < self._stamp_ns:
            times_s, readings = times_s[::-1].copy(), readings[::-1].copy()
        imu, state = self._settings.imu, self._filter.state
        gyro_noise, accel_noise = _UNMEASURED_NOISE if window.fault else window.vibration()
        if window.fault == "gap":
            readings[:, 3:] = state.biases[3:] - state.gravity
        self._filter.predict(times_s, readings, max(gyro_noise, imu.gyro_noise), max(accel_noise, imu.accel_noise))
        self._stamp_ns, self._gyro = stamp_ns, readings[-1, :3]

    def _look(self, channel: Channel, image: Image) -> None:
        filter_, stamp_ns, last_ns = self._filter, image.stamp_ns, channel.stamp_ns
        if last_ns is not None and (stamp_ns <= last_ns or (channel.view.repeats(image.pixels) and self._is_moving())):
            return
        channel.view.load(image.pixels, after_pause=last_ns is not None and stamp_ns - last_ns > _PAUSE_NS)
        channel.stamp_ns = stamp_ns
        self._health.note_matches(stamp_ns, filter_.update(channel.index, channel.view))
        depth, blur_m = self._new_depth(channel, stamp_ns)
        if depth is not None:
            channel.take_depths(filter_, depth, blur_m)
        elif stamp_ns - channel.depth_ns < _PAUSE_NS:
            return  # New features wait for the next scan.
        channel.top_up(filter_, self._quota(channel, stamp_ns), stamp_ns, depth, blur_m)

    def _is_moving(self) -> bool:
        state = self._filter.state
        turn_rate = self._gyro - state.biases[:3]
        return bool(state.velocity @ state.velocity > _STILL_M_S**2 or turn_rate @ turn_rate > _STILL_RAD_S**2)

    def _new_depth(self, channel: Channel, stamp_ns: int) -> tuple[DepthImage | None, float]:
        """The newest scan before the stamp, if the camera has not had it, and how far it may be misplaced."""
        scan = next((scan for scan in reversed(self._scans) if scan.stamp_ns <= stamp_ns), None)
        if scan is None or stamp_ns - scan.stamp_ns > _OLDEST_NS:
            channel.depth = None
        if scan is None or self._T_imu_lidar is None or not channel.depth_ns < scan.stamp_ns >= stamp_ns - _OLDEST_NS:
            return None, 0.0
        if channel.view.quality.score < 0.01:
            return None, 0.0
        state, P = self._filter.state, self._filter.P
        channel.depth = deskewed(scan, self._T_imu_lidar, channel.T_imu_camera, state, self._imu, stamp_ns)
        channel.depth_ns = scan.stamp_ns
        return channel.depth, P[VELOCITY, VELOCITY].trace() ** 0.5 * (0.05 + (stamp_ns - scan.stamp_ns) / NS_PER_S)

    def _quota(self, channel: Channel, stamp_ns: int) -> int:
        """The camera's share of the features, by image quality. A silent camera loses its own."""
        total = 1e-6
        for other in self._channels.values():
            if other.stamp_ns is not None and stamp_ns - other.stamp_ns < _SILENCE_NS:
                total += other.view.quality.score
            else:
                self._filter.drop(self._filter.slots_of(other.index))
        return round(self._settings.vtio.features * channel.view.quality.score / total)

    def _judge(self, stamp_ns: int) -> str:
        """Why the estimate is unhealthy, or nothing. Restarts the filter if it has to."""
        state, P = self._filter.state, self._filter.P[:INERTIAL_SIZE, :INERTIAL_SIZE]
        is_finite = np.isfinite(P.sum() + state.T_world_imu.sum() + state.velocity.sum())
        fault = self._health.rise(stamp_ns, P) if is_finite else "its numbers overflowed"
        if not fault:
            doubt = self._health.doubt(stamp_ns, P, state.velocity)
            if not doubt:
                self._trusted, self._has_reported_reset = (state, P.copy()), False
            return doubt
        reference = self._reference
        if reference is not None and abs(stamp_ns - reference.stamp_ns) < _OLDEST_REFERENCE_NS:
            origin, first = (
                reference.source,
                start.at_reference(reference, self._trusted, self._imu, stamp_ns, self._T_base_imu),
            )
        else:
            origin, first = "its own pose", start.on_its_own((state, P), self._trusted, self._imu, stamp_ns)
        self._begin(stamp_ns, first)
        # In the dark this recurs every few seconds, and once says it all.
        if not self._has_reported_reset:
            self._events.append(Event(stamp_ns, VTIO, "vtio_reset", f"{fault}; restarted from {origin}"))
        self._has_reported_reset = True
        return fault

    def _estimate(self, stamp_ns: int, healthy: bool) -> PoseEstimate:
        state, P = self._filter.state, self._filter.P
        R_base_imu, base_in_imu = self._T_base_imu[:3, :3], self._T_imu_base[:3, 3]
        lever = np.eye(6)
        lever[:3, 3:] = -skew(state.T_world_imu[:3, :3] @ base_in_imu)
        turn_rate = self._gyro - state.biases[:3]
        return PoseEstimate(
            stamp_ns,
            state.T_world_imu @ self._T_imu_base,
            VTIO,
            covariance=lever @ P[:6, :6] @ lever.T,
            velocity=R_base_imu @ (state.velocity + skew(turn_rate) @ base_in_imu),
            angular_velocity=R_base_imu @ turn_rate,
            healthy=healthy,
        )
