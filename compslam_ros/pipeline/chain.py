"""One robot's stages. A scan's way through them runs from `add` to `_relocalize`."""

from collections.abc import Callable, Iterable
from pathlib import Path

from compslam_ros.core.arrays import Array
from compslam_ros.core.measurements import LIDAR_MAPPING, Cloud, Event, Measurement, PoseEstimate
from compslam_ros.core.rig import Rig
from compslam_ros.core.settings import Settings
from compslam_ros.lidar import OdometryOutput
from compslam_ros.maps import MissionBuilder, MissionResult, Relocalizer
from compslam_ros.maps.keyframes import make_layer_sources
from compslam_ros.pipeline.front_end import FrontEnd, Output, StageTimer, Step
from compslam_ros.pipeline.front_end_process import FrontEndProcess, has_second_core
from compslam_ros.pipeline.mapping_stage import MappingStage
from compslam_ros.pipeline.outside_constraints import OutsideConstraints
from compslam_ros.pipeline.run_log import RunLog

MAPS = "maps"


class Pipeline:
    def __init__(
        self,
        settings: Settings,
        rig: Rig,
        mission_folder: Path,
        on_event: Callable[[Event], None],
        may_fork: bool = False,
    ) -> None:
        """If it `may_fork`, the results come some seconds later, and `flush` has to be called."""
        self.log = RunLog()
        self._settings, self._on_event, self._timed = settings, on_event, StageTimer(self.log.cpu_s)
        front_end, self._mapping = FrontEnd(settings, rig, self._timed), MappingStage(settings, rig)
        self.has_lidar_stages = front_end.has_lidar_stages
        self.relocalizer = Relocalizer.from_settings(settings)
        if self.relocalizer:
            self.relocalizer.set_rig(settings, rig)
        makes_map = rig.T_base_lidar is not None or make_layer_sources(settings, rig)
        self._mission = MissionBuilder(settings, mission_folder, rig) if makes_map else None
        self.constraints = OutsideConstraints()
        """Add their messages here, in any order with the measurements."""
        self._front_end: FrontEnd | FrontEndProcess = front_end
        if may_fork and rig.T_base_lidar is not None and not front_end.runs_outside_code and has_second_core():
            self._front_end = FrontEndProcess(front_end)

    def add(self, measurement: Measurement) -> None:
        self.log.add_measurement(measurement)
        self._take_steps(self._front_end.add(measurement))

    def _take_steps(self, steps: Iterable[Step]) -> None:
        for measurement, outputs in steps:
            if listener := self.relocalizer or self._mission:
                listener.add_measurement(measurement)
            if isinstance(measurement, PoseEstimate) and self.has_lidar_stages:
                self._timed(LIDAR_MAPPING, self._mapping.estimator.add, measurement)
            self._take_outputs(outputs)

    def _take_outputs(self, outputs: list[Output]) -> None:
        for output in outputs:
            if isinstance(output, Event):
                self._take_events([output])
            elif isinstance(output, OdometryOutput):
                self._map(output)
            elif self.has_lidar_stages:
                self.log.add_estimate(output)
                self._timed(LIDAR_MAPPING, self._mapping.estimator.add, output)
            else:
                self._follow_vtio(output)

    def _follow_vtio(self, estimate: PoseEstimate) -> None:
        followed = self._mapping.follow(estimate, estimate.T_world_base)
        if in_map := self._mapping.in_map(followed):
            self.log.add_estimate(in_map)
        self._record(followed.estimate, None)

    def _map(self, odometry: OdometryOutput) -> None:
        self.log.add_estimate(odometry.estimate)
        self._mapping.estimator.add(odometry.estimate)
        mapped = self._timed(LIDAR_MAPPING, self._mapping.step, odometry.estimate.stamp_ns, odometry.features)
        self._take_events(self._mapping.estimator.take_events())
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
        try:
            self._take_steps(self._front_end.drain())
        finally:
            ending = self._front_end.flush()
            self.log.calibration |= ending.calibration
            self.log.cpu_s |= ending.cpu_s
            self._take_outputs(ending.outputs)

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
