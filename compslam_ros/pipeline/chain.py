"""One robot's stages in one process. A scan's way through them runs from `add` to `_relocalize`."""

from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

from compslam_ros.core.arrays import Array
from compslam_ros.core.compiling import work_time_s
from compslam_ros.core.measurements import LIDAR_MAPPING, LIDAR_ODOMETRY, VTIO, Cloud, Event, Measurement, PoseEstimate
from compslam_ros.core.rig import Rig
from compslam_ros.core.settings import Settings
from compslam_ros.lidar import LidarOdometry, OdometryOutput
from compslam_ros.maps import MissionBuilder, MissionResult, Relocalizer
from compslam_ros.maps.keyframes import make_layer_sources
from compslam_ros.pipeline.mapping_stage import MappingStage
from compslam_ros.pipeline.outside_constraints import OutsideConstraints
from compslam_ros.pipeline.run_log import RunLog

MAPS = "maps"
Result = TypeVar("Result")


class Pipeline:
    def __init__(self, settings: Settings, rig: Rig, mission_folder: Path, on_event: Callable[[Event], None]) -> None:
        self.log = RunLog()
        self._settings, self._on_event = settings, on_event
        self._vtio = None
        if rig.cameras:
            import cv2  # slow to import, and needed only with cameras

            from compslam_ros.vtio import Vtio, can_run

            cv2.setNumThreads(1)
            # Without a LiDAR nothing else can run, and `Vtio` says what is missing.
            self._vtio = Vtio(settings, rig) if can_run(rig) or rig.T_base_lidar is None else None
        self._odometry, self._mapping = LidarOdometry(settings, rig), MappingStage(settings, rig)
        self.has_lidar_stages = not (self._vtio and self._mapping.follows_vtio)
        self.relocalizer = Relocalizer.from_settings(settings)
        if self.relocalizer:
            self.relocalizer.set_rig(settings, rig)
        makes_map = rig.T_base_lidar is not None or make_layer_sources(settings, rig)
        self._mission = MissionBuilder(settings, mission_folder, rig) if makes_map else None
        self.constraints = OutsideConstraints()
        """Add their messages here, in any order with the measurements."""

    def add(self, measurement: Measurement) -> None:
        self.log.add_measurement(measurement)
        if listener := self.relocalizer or self._mission:
            listener.add_measurement(measurement)
        if self._vtio:
            self._pass_on(self._timed(VTIO, self._vtio.add, measurement), self._vtio.take_events())
        self._feed_lidar_stages(measurement)

    def _pass_on(self, vtio_estimates: list[PoseEstimate], events: list[Event]) -> None:
        self._take_events(events)
        for estimate in vtio_estimates:
            if self.has_lidar_stages:
                self.log.add_estimate(estimate)
                self._feed_lidar_stages(estimate)
            else:
                followed = self._mapping.follow(estimate, estimate.T_world_base)
                if in_map := self._mapping.in_map(followed):
                    self.log.add_estimate(in_map)
                self._record(followed.estimate, None)

    def _feed_lidar_stages(self, measurement: Measurement) -> None:
        if not self.has_lidar_stages:
            return
        if isinstance(measurement, PoseEstimate):
            self._timed(LIDAR_MAPPING, self._mapping.estimator.add, measurement)
        for odometry in self._timed(LIDAR_ODOMETRY, self._odometry.add, measurement):
            self._map(odometry)

    def _map(self, odometry: OdometryOutput) -> None:
        self.log.add_estimate(odometry.estimate)
        if self._vtio:
            self._vtio.set_reference(odometry.estimate)
        self._mapping.estimator.add(odometry.estimate)
        mapped = self._timed(LIDAR_MAPPING, self._mapping.step, odometry.estimate.stamp_ns, odometry.features)
        self._take_events(self._odometry.take_events() + self._mapping.estimator.take_events())
        if estimate := self._mapping.in_map(mapped):
            self.log.add_estimate(estimate)
        if odometry.repair and self._mission:
            self._mission.recorder.repairs.add(odometry.repair)
        self._record(mapped.estimate, mapped.registered)

    def _record(self, estimate: PoseEstimate, cloud: Cloud | None) -> None:
        if self.relocalizer:
            self._timed(MAPS, self._relocalize, self.relocalizer, estimate, cloud)
        elif self._mission:
            self._timed(MAPS, self._mission.add, estimate, cloud)
            self._take_events(self._mission.take_events())
            self._constrain(self._mission)

    def _relocalize(self, relocalizer: Relocalizer, estimate: PoseEstimate, cloud: Cloud | None) -> None:
        T_prior_local = relocalizer.add(estimate, cloud)
        self._take_events(relocalizer.take_events())
        if T_prior_local is not None:
            self._mapping.enter_prior_map(T_prior_local, relocalizer.prior.points() if self.has_lidar_stages else None)
            self.relocalizer = None

    def flush(self) -> None:
        if self._vtio:
            self._pass_on(self._timed(VTIO, self._vtio.flush), self._vtio.take_events())
            self.log.calibration |= {name: found.summary() for name, found in self._vtio.calibration().items()}
        if self.has_lidar_stages:
            for output in self._timed(LIDAR_ODOMETRY, self._odometry.flush):
                self._map(output)
            self.log.calibration |= {name: found.summary() for name, found in self._odometry.calibration().items()}

    def map_points(self) -> Array:
        return self._mapping.map_points()

    def finish_mission(self) -> MissionResult | None:
        if self._mission is None:
            return None
        self._timed(MAPS, self._mission.flush)
        self._constrain(self._mission)
        result = self._timed(MAPS, self._mission.finish)
        self._take_events(self._mission.take_events())
        return result

    def corrected_map_points(self) -> Array | None:
        return self._mission.corrected_points(self._settings.lidar.resolution_m) if self._mission else None

    def _constrain(self, mission: MissionBuilder) -> None:
        if mission.mission:
            constraints, dropped = self.constraints.take(mission.mission, mission.map.graph)
            self._take_events(dropped)
            if constraints:
                mission.constrain(constraints)

    def _take_events(self, events: list[Event]) -> None:
        self.log.events += events
        for event in events:
            self._on_event(event)

    def _timed(self, stage: str, work: Callable[..., Result], *arguments: object) -> Result:
        started_s = work_time_s()
        result = work(*arguments)
        self.log.cpu_s[stage] += work_time_s() - started_s
        return result
