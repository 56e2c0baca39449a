"""The self-check on live data: it records the first motion, and examines that in a thread of its own."""

import json
from collections.abc import Collection, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from copy import deepcopy
from typing import Any

from pydantic import ValidationError

from compslam_ros.core.arrays import Array
from compslam_ros.core.errors import CompslamError
from compslam_ros.core.geometry import length
from compslam_ros.core.measurements import NS_PER_S, ImuSample, Measurement, PoseEstimate
from compslam_ros.core.settings import InputSettings
from compslam_ros.io.checks.excerpts import STILL_RAD_S
from compslam_ros.io.checks.findings import Examination, Findings
from compslam_ros.io.checks.self_check import check_cameras, check_lidars
from compslam_ros.io.sensors.frames import differs
from compslam_ros.io.sensors.interpretation import Interpretation
from compslam_ros.io.sensors.survey import Survey
from compslam_ros.io.source import Source

_WINDOW_NS = 4 * NS_PER_S
"""Room for five stretches of scans that do not overlap."""
_MOST_BYTES = 2**28
"""Four seconds of the densest LiDAR."""
_MOVED = {ImuSample: 3 * STILL_RAD_S, PoseEstimate: 0.1}
"""In rad/s and m from a sensor's first reading: well above its noise."""
_TOLERATED_OFFSET_NS = NS_PER_S // 10
"""A stage that has run with a larger error of time has no estimate worth keeping."""
_CORRECTED = {"axes", "body_boxes", "gyro_unit", "point_times", "time_offsets"}


class _Excerpt(Source):
    def __init__(self, messages: list[tuple[str, int, Any]]) -> None:
        super().__init__()
        self._messages, self.start_ns, self.end_ns = messages, messages[0][1], messages[-1][1]

    def messages(
        self, topics: Collection[str] | None = None, start_ns: int | None = None
    ) -> Iterator[tuple[str, int, Any]]:
        return (m for m in self._messages if (topics is None or m[0] in topics) and m[1] >= (start_ns or m[1]))


class LiveCheck:
    """If the motion was too little to decide, it tries again, and each time waits twice as long before it does."""

    def __init__(self, survey: Survey, findings: Findings, of_cameras: bool) -> None:
        """`findings` are those known so far."""
        self.is_done = False
        self._survey, self._findings, self._of_cameras = survey, findings, of_cameras
        self._recorded: list[tuple[str, int, Any]] = []
        self._bytes = self._pause_ns = self._resume_ns = 0
        self._first: dict[str, Array] = {}
        self._is_moving = not (survey.topics.imu or survey.topics.priors)
        self._job: Future[Findings] | None = None

    @property
    def is_busy(self) -> bool:
        """Whether it is recording or examining."""
        return bool(self._recorded or self._job)

    def add(self, topic: str, data: bytes, arrival_ns: int) -> None:
        if self.is_done or self._job or not self._is_moving or arrival_ns < self._resume_ns:
            return
        if self._of_cameras and topic in self._survey.topics.lidars:
            return  # Cameras are checked against the gyro, and the clouds would be most of the memory.
        self._recorded.append((topic, arrival_ns, data))
        self._bytes += len(data)
        if abs(arrival_ns - self._recorded[0][1]) > _WINDOW_NS or self._bytes > _MOST_BYTES:
            excerpt, self._recorded, self._bytes = _Excerpt(self._recorded), [], 0
            self._resume_ns, self._pause_ns = arrival_ns + self._pause_ns, 2 * self._pause_ns + _WINDOW_NS
            pool = ThreadPoolExecutor(1)
            self._job = pool.submit(self._examine, excerpt, self._survey.snapshot(), deepcopy(self._findings))
            pool.shutdown(wait=False)

    def watch(self, measurements: Sequence[Measurement]) -> None:
        """For the start of the motion."""
        for item in () if self._is_moving else measurements:
            if isinstance(item, ImuSample | PoseEstimate):
                name, now = (
                    (item.imu, item.gyro) if isinstance(item, ImuSample) else (item.source, item.T_world_base[:3, 3])
                )
                self._is_moving |= length(now - self._first.setdefault(name, now)) > _MOVED[type(item)]

    def take(self) -> Findings | None:
        """The findings, once for each examination that has ended."""
        if self._job is None or not self._job.done():
            return None
        job, self._job = self._job, None
        self._is_moving, self._first = not self._first, {}
        try:
            self._findings = job.result()
        except CompslamError:
            return None
        self.is_done = self._findings.is_complete or bool(self._findings.refusal)
        return self._findings

    def _examine(self, excerpt: Source, survey: Survey, findings: Findings) -> Findings:
        findings.is_complete = True
        exam = Examination(excerpt, survey, findings, thorough=False)
        if self._of_cameras:
            check_cameras(exam)
        else:
            check_lidars(exam)
        return findings


def spoils_estimates(before: Interpretation, after: Interpretation) -> bool:
    """Whether a stage that has run on `before` must start over, rather than carry on with `after`."""

    def mounts(found: Interpretation) -> dict[str, Array]:
        rig = found.rig
        poses = {imu.name: imu.T_base_imu * found.imus[imu.name].gyro_to_si for imu in (rig.imu, rig.vtio_imu) if imu}
        poses |= {lidar.name: lidar.mount.T_base_sensor for lidar in found.lidars}
        return poses | {camera.name: camera.T_base_camera for camera in rig.cameras}

    old, new = mounts(before), mounts(after)
    return any(
        name not in new
        or differs(T, new[name])
        or abs(before.offsets_ns.get(name, 0) - after.offsets_ns.get(name, 0)) > _TOLERATED_OFFSET_NS
        for name, T in old.items()
    )


def to_json(findings: Findings) -> str:
    """What the other nodes must apply as well."""
    return json.dumps({"corrections": findings.corrections, "left_out": findings.left_out})


def with_json(findings: Findings, text: str) -> Findings:
    """With another node's findings added."""
    try:
        sent = json.loads(text)
        checked = InputSettings(**sent["corrections"])
        left_out = [str(name) for name in sent["left_out"]]
    except (ValueError, TypeError, LookupError, RecursionError, ValidationError):
        raise CompslamError("it does not hold the findings of a self-check. Check its publisher.") from None
    result = deepcopy(findings)
    for key in checked.model_fields_set & _CORRECTED:
        value = getattr(checked, key)
        is_list = isinstance(value, tuple)
        result.corrections[key] = tuple(dict.fromkeys([*result.corrections.get(key, ()), *value])) if is_list else value
    result.left_out = list(dict.fromkeys([*result.left_out, *left_out]))
    return result
