"""VTIO and LiDAR odometry, which feed each other. Mapping takes their outputs, and nothing flows back from it."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, TypeVar

from compslam_ros.core.calibration import SensorCalibration
from compslam_ros.core.compiling import work_time_s
from compslam_ros.core.measurements import LIDAR_ODOMETRY, VTIO, Event, Measurement, PoseEstimate
from compslam_ros.core.plugins import load_plugins
from compslam_ros.core.rig import Rig
from compslam_ros.core.settings import Settings
from compslam_ros.lidar import LidarOdometry, OdometryOutput

Output = Event | PoseEstimate | OdometryOutput
"""A pose alone is VTIO's."""
Step = tuple[Measurement, list[Output]]
Result = TypeVar("Result")


class Ending(NamedTuple):
    outputs: list[Output]
    """What the stages had held back."""
    calibration: dict[str, dict[str, Any]]
    cpu_s: dict[str, float]


class StageTimer:
    def __init__(self, cpu_s: dict[str, float]) -> None:
        self.cpu_s = cpu_s

    def __call__(self, stage: str, work: Callable[..., Result], *arguments: object) -> Result:
        started_s = work_time_s()
        result = work(*arguments)
        self.cpu_s[stage] = self.cpu_s.get(stage, 0.0) + work_time_s() - started_s
        return result


class FrontEnd:
    def __init__(self, settings: Settings, rig: Rig, timer: StageTimer) -> None:
        self._timed, self._vtio = timer, None
        if rig.cameras:
            import cv2  # slow to import, and needed only with cameras

            from compslam_ros.vtio import Vtio, can_run

            cv2.setNumThreads(1)
            # Without a LiDAR nothing else can run, and `Vtio` says what is missing.
            self._vtio = Vtio(settings, rig) if can_run(rig) or rig.T_base_lidar is None else None
        self.has_lidar_stages = rig.T_base_lidar is not None or self._vtio is None
        self._odometry = LidarOdometry(settings, rig)
        chosen = settings.lidar.scan_matcher, settings.lidar.odometry_model, settings.fallback.localizability_model
        self.runs_outside_code = any(chosen) or bool(load_plugins("motion_sources"))
        """Plug-ins or learned models, which may keep threads or a GPU."""

    def add(self, measurement: Measurement) -> Iterable[Step]:
        """The steps that are finished: here, at once, this measurement's."""
        return [(measurement, self.outputs(measurement))]

    def drain(self) -> Iterable[Step]:
        """The steps that `add` has not given yet."""
        return []

    def outputs(self, measurement: Measurement) -> list[Output]:
        outputs = self._after_vtio(self._timed(VTIO, self._vtio.add, measurement)) if self._vtio else []
        return outputs + self._feed_odometry(measurement)

    def flush(self) -> Ending:
        outputs: list[Output] = []
        found: dict[str, SensorCalibration] = {}
        if self._vtio:
            outputs += self._after_vtio(self._timed(VTIO, self._vtio.flush))
            found |= self._vtio.calibration()
        if self.has_lidar_stages:
            outputs += self._after_odometry(self._timed(LIDAR_ODOMETRY, self._odometry.flush))
            found |= self._odometry.calibration()
        cpu_s = {stage: spent_s for stage, spent_s in self._timed.cpu_s.items() if stage in (VTIO, LIDAR_ODOMETRY)}
        return Ending(outputs, {name: each.summary() for name, each in found.items()}, cpu_s)

    def _after_vtio(self, estimates: list[PoseEstimate]) -> list[Output]:
        outputs: list[Output] = [*self._vtio.take_events()] if self._vtio else []
        for estimate in estimates:
            outputs += [estimate, *self._feed_odometry(estimate)]
        return outputs

    def _feed_odometry(self, measurement: Measurement) -> list[Output]:
        if not self.has_lidar_stages:
            return []
        return self._after_odometry(self._timed(LIDAR_ODOMETRY, self._odometry.add, measurement))

    def _after_odometry(self, outputs: list[OdometryOutput]) -> list[Output]:
        if self._vtio:
            for output in outputs:
                self._vtio.set_reference(output.estimate)
        return [*self._odometry.take_events(), *outputs] if outputs else []
