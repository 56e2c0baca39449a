"""How each LiDAR stage carries on while the other one has failed. Time comes from stamps alone."""

from collections import deque
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from compslam_ros.core.arrays import Array
from compslam_ros.core.events import EventLog
from compslam_ros.core.geometry import inverse
from compslam_ros.core.measurements import LIDAR_MAPPING, LIDAR_ODOMETRY, NS_PER_S, Cloud, PoseEstimate, Scan
from compslam_ros.lidar import MappingOutput, ScanClock
from compslam_ros.pipeline.mapping_stage import MappingStage
from compslam_ros.pipeline.vtio_bypass import carried_on, estimate_at

_TIMEOUT_NS = NS_PER_S // 2
"""A stage that is silent for this long has failed. A slow one is less late: it drops scans after 0.35 s."""
_FIRST_POSE_TIMEOUT_NS = 5 * NS_PER_S
"""Odometry may wait 2 s for its sensors, and 2 s more for the direction of gravity."""
_KEPT_SCANS = 50
"""5 s at 10 Hz: the longest that a step can wait."""


class OdometryBypass:
    """Steps mapping on odometry's deskewed clouds, or on the raw scans while odometry is silent or switched off."""

    def __init__(self, mapping: MappingStage, has_odometry: bool) -> None:
        self.events = EventLog(LIDAR_MAPPING)
        self.is_active = not has_odometry
        """Whether mapping runs on raw scans, and so has to publish `odom` itself."""
        self._mapping, self._has_odometry = mapping, has_odometry
        self._clock = ScanClock(EventLog(LIDAR_MAPPING))
        self._features: deque[Cloud] = deque(maxlen=_KEPT_SCANS)
        self._awaited: deque[tuple[int, int, Scan | None]] = deque()
        """Steps that odometry has yet to send: since when, the stamp, and the raw scan."""
        self._odometry_ns = self._stepped_ns = self._started_ns = 0

    def add(self, item: Cloud | Scan | PoseEstimate, now_ns: int) -> Iterator[MappingOutput]:
        """Takes a cloud or pose of odometry, a raw scan, or a prior. Yields the steps that odometry has completed."""
        self.events.now_ns = now_ns
        if isinstance(item, Cloud):
            self._features.append(item)
        elif isinstance(item, Scan):
            self._clock.add_scan(item)
        else:
            self._mapping.estimator.add(item)
            if item.source == LIDAR_ODOMETRY:
                self._odometry_ns = item.stamp_ns
            else:
                self._clock.add_other(item.stamp_ns, is_imu=False)
        while self._features and self._features[0].stamp_ns <= self._odometry_ns:
            features = self._features.popleft()
            if self.is_active and self._has_odometry and self._stepped_ns - features.stamp_ns < _TIMEOUT_NS:
                self.is_active = False
                self.events.report("rejoined", "LiDAR odometry is back")
            yield from self._step(features.stamp_ns, features if len(features.points) else None)
        self._awaited += [(now_ns, stamp_ns, scan) for stamp_ns, scan in self._clock.due()]

    def overdue(self, now_ns: int) -> Iterator[MappingOutput]:
        """Yields the steps that odometry has not sent in time. Call it after all that has arrived was added."""
        self.events.now_ns = now_ns
        timeout_ns = _TIMEOUT_NS if self._stepped_ns else _FIRST_POSE_TIMEOUT_NS
        while self._awaited:
            since_ns, stamp_ns, scan = self._awaited[0]
            if stamp_ns > self._stepped_ns + self._clock.period_ns // 2:
                if not self.is_active:
                    # Odometry's first poses come in one burst, long after their scans.
                    if now_ns - max(since_ns, self._started_ns) <= timeout_ns:
                        return
                    self._take_over(stamp_ns)
                yield from self._step(stamp_ns, scan)
            self._awaited.popleft()

    def _take_over(self, stamp_ns: int) -> None:
        self.is_active = True
        # An unhealthy pose ends odometry's track. Mapping would otherwise extrapolate it instead of using a prior.
        self._mapping.estimator.add(PoseEstimate(stamp_ns, np.eye(4), LIDAR_ODOMETRY, healthy=False))
        self.events.report("stand_in", "LiDAR odometry is away; mapping carries odom on from the next source")

    def _step(self, stamp_ns: int, scan: Cloud | Scan | None) -> Iterator[MappingOutput]:
        if stamp_ns > self._stepped_ns:
            self._stepped_ns, self._started_ns = stamp_ns, self._started_ns or self.events.now_ns
            yield self._mapping.step(stamp_ns, scan)


class MappingBypass:
    """Holds mapping's last `T_map_odom`, and applies it to odometry's poses while mapping is silent."""

    def __init__(self) -> None:
        self.events = EventLog(LIDAR_ODOMETRY)
        self.is_active = False
        self.T_map_odom: Array | None = None
        self.recent: deque[PoseEstimate] = deque(maxlen=_KEPT_SCANS)
        """Odometry's last poses."""
        self.has_lidar = True
        self._mapped_ns = 0
        self._anchor: tuple[PoseEstimate, PoseEstimate] | None = None
        """Mapping's last pose, and odometry's at that stamp."""

    def add_mapped(self, mapped: PoseEstimate) -> None:
        # Mapping starts on a burst of odometry's first poses, so its own first one is already old.
        newest_ns = self.recent[-1].stamp_ns if self.recent and not self._mapped_ns else 0
        self._mapped_ns = max(self._mapped_ns, mapped.stamp_ns, newest_ns)
        own = next((estimate for estimate in reversed(self.recent) if estimate.stamp_ns <= mapped.stamp_ns), None)
        if own and not self.has_lidar and own is not self.recent[-1]:
            own = estimate_at(self.recent, mapped.stamp_ns)  # Mapping's poses have the stamps of VTIO's.
        if own and own.stamp_ns == mapped.stamp_ns:
            self.T_map_odom, self._anchor = mapped.T_world_base @ inverse(own.T_world_base), (mapped, own)

    def add_odometry(self, estimate: PoseEstimate) -> list[PoseEstimate]:
        """The poses in `map` that replace mapping's. The first list reaches back over what a crash may have lost."""
        is_silent = bool(self.recent) and self.recent[-1].stamp_ns - self._mapped_ns > _TIMEOUT_NS
        self.recent.append(estimate)
        if self.T_map_odom is None:
            return []
        was_active, self.is_active, self.events.now_ns = self.is_active, is_silent, estimate.stamp_ns
        if is_silent and not was_active:
            self.events.report("stand_in", "mapping is away; map -> odom is held")
        elif was_active and not is_silent:
            self.events.report("rejoined", "mapping is back")
        replaced = [] if not is_silent else [estimate] if was_active else self.recent
        if self._anchor and not self.has_lidar:
            # Odometry's own covariance counts VTIO as a prior of unknown scale, from the start.
            return [replace(carried_on(*self._anchor, own), source=LIDAR_MAPPING) for own in replaced]
        return [replace(own, T_world_base=self.T_map_odom @ own.T_world_base, source=LIDAR_MAPPING) for own in replaced]
