"""One pass of the filter over a stream of measurements."""

from compslam_ros.core.calibration import SensorCalibration
from compslam_ros.core.geometry import inverse
from compslam_ros.core.imu import ImuBuffer
from compslam_ros.core.measurements import Image, ImuSample, Measurement, PoseEstimate
from compslam_ros.core.rig import Rig
from compslam_ros.core.settings import Settings
from compslam_ros.vtio.filter.calibration import Calibration
from compslam_ros.vtio.filter.initialization import LEVELLING_NS, at_origin
from compslam_ros.vtio.filter.mount import Mount
from compslam_ros.vtio.inertial.cameras import Cameras
from compslam_ros.vtio.inertial.odometer import Odometer, Start
from compslam_ros.vtio.inertial.schedule import Frame, Schedule
from compslam_ros.vtio.outcome import Outcome

_LATEST_IMAGE_NS = 300_000_000
"""An image that is further behind the filter is dropped: going back for it would add too much IMU noise."""


class InertialOdometry:
    def __init__(self, settings: Settings, rig: Rig, known: tuple[int, Start] | None = None) -> None:
        """It starts at the origin and finds its velocity, unless the state at some stamp is `known`."""
        assert rig.vtio_imu is not None
        self._settings, self._rig, self._sensor, self._imu = settings, rig, rig.vtio_imu, ImuBuffer()
        self.cameras, self._schedule = Cameras(settings.vtio, rig, self._imu), Schedule(0 if known else LEVELLING_NS)
        self.reference: PoseEstimate | None = None
        self.odometer = None if known is None else self._new_odometer(*known)
        """None until the first image."""
        self._newest_ns = 0 if known is None else known[0]
        self._waits_for, self._wait_s = (-1, 0), 0.0

    def add(self, measurement: Measurement) -> bool:
        """Returns whether the measurement is for this odometry."""
        if isinstance(measurement, ImuSample) and measurement.imu == self._sensor.name:
            if self._imu.add(measurement):
                self._schedule.note_imu(measurement.stamp_ns)
            return True
        if isinstance(measurement, Image) and measurement.camera in self.cameras.trackers:
            camera, odometer = self.cameras.leader(self.cameras.trackers[measurement.camera]).index, self.odometer
            # The images of a pair share one step, though the first may have changed the delay by now.
            if self._waits_for != (camera, measurement.stamp_ns):
                self._waits_for = camera, measurement.stamp_ns
                self._wait_s = odometer.filter.mounts[camera].delay_to_wait_s() if odometer else 0.0
            self._schedule.add(measurement, self._wait_s)
            return True
        return self.cameras.depth.add(measurement)

    def next_outcome(self) -> Outcome | None:
        """Step as far as the measurements allow, up to the next stamp that gets an estimate."""
        while (frame := self._schedule.next_due()) is not None:
            if (outcome := self._step(frame)) is not None:
                return outcome
        return None

    def calibration(self) -> dict[str, SensorCalibration]:
        calibration, found = self.odometer.calibration if self.odometer else self._given_calibration(), {}
        for name, tracker in self.cameras.trackers.items():
            leader = self.cameras.leader(tracker)
            T_leader_camera = inverse(leader.view.camera.T_base_camera) @ tracker.view.camera.T_base_camera
            found[name] = calibration.of_camera(leader.index, self._sensor.T_base_imu, T_leader_camera)
        return found

    def _step(self, frame: Frame) -> Outcome | None:
        stamp_ns, image, wait_s = frame
        if self.odometer is None:
            prior = at_origin(self._imu, stamp_ns, self._sensor.T_base_imu, self.cameras.have_depth)
            self.odometer = self._new_odometer(stamp_ns, Start(prior, self._given_calibration(), is_known=False))
        if self._newest_ns - stamp_ns > _LATEST_IMAGE_NS:
            return None
        if image is None:
            self.odometer.predict(stamp_ns)
        else:
            tracker = self.cameras.trackers[image.camera]
            self.odometer.filter.mounts[tracker.index].next_wait_s = wait_s
            self.odometer.predict(stamp_ns)
            self.odometer.update(image)
            if self.cameras.leader(tracker) is not tracker:
                return None
        if stamp_ns <= self._newest_ns:
            return None
        self._newest_ns = stamp_ns
        return self.odometer.conclude(self.reference)

    def _given_calibration(self) -> Calibration:
        T_imu_base = inverse(self._sensor.T_base_imu)
        return Calibration.uncertain([Mount(T_imu_base @ camera.T_base_camera) for camera in self._rig.cameras])

    def _new_odometer(self, stamp_ns: int, start: Start) -> Odometer:
        return Odometer(self._settings, self._sensor.T_base_imu, self.cameras, self._imu, stamp_ns, start)
