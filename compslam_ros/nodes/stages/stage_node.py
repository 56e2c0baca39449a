"""What the nodes of the three estimating stages share: measurements in order, overload, resets and outputs."""

import time
from collections import Counter, deque
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
from geometry_msgs.msg import TwistStamped
from nav_msgs.msg import Odometry, Path
from std_msgs.msg import String

from compslam_ros.core.arrays import Array
from compslam_ros.core.errors import CompslamError
from compslam_ros.core.measurements import (
    NS_PER_S,
    VTIO,
    Cloud,
    Event,
    Image,
    ImuSample,
    Measurement,
    PoseEstimate,
    Scan,
)
from compslam_ros.core.rig import Rig
from compslam_ros.io.entries import topic_name
from compslam_ros.io.messages import wire
from compslam_ros.io.messages.poses import UNHEALTHY_VARIANCE, decode_pose
from compslam_ros.io.sensors.decoder import Decoder
from compslam_ros.io.sensors.topics import Topics
from compslam_ros.nodes.base import encode
from compslam_ros.nodes.base.node import CompslamNode
from compslam_ros.nodes.stages.display import ThinnedPath
from compslam_ros.nodes.stages.journal import Journal
from compslam_ros.nodes.stages.sensors import Sensors

Input = Measurement | Cloud
HANDOVER = "handover"
"""The source of the poses at which a restarted node resumes. The other LiDAR node publishes them, latched."""
LONGEST_BACKLOG_NS = 350_000_000
"""Three scans at 10 Hz may queue. Older ones are dropped, before the other stage takes this one for failed."""
_START_BACKLOG_NS = 2 * NS_PER_S
"""At its start a stage is slowed once, not overloaded: by the survey, by replaying its first steps, and by page faults
while its buffers grow. The queues hold 2.5 s of a 20 Hz camera."""
_CHECK_BACKLOG_NS = NS_PER_S
"""The self-check slows it once more. This is less, since by then the robot is moving."""
_RECOVERY_NS = 3 * NS_PER_S
"""After either, to work the backlog off."""
_MOST_FROM_PEERS = 500
"""Bounds the other stages' messages that wait for the rig to be known: about 10 s of them."""

_POSE_BURST = 1000
"""The depth of the poses' queues: VTIO fills in up to 30 s of its start at once."""


class StageNode(CompslamNode):
    uses_cameras: ClassVar[bool] = False
    uses_imu: ClassVar[bool] = True

    def __init__(self, stage: str) -> None:
        super().__init__(stage)
        self.journal = Journal(self.out, stage, self.settings)
        self.sensors = Sensors(self, self.narrow, self.uses_cameras, self.uses_imu)
        self.base_frame = self.settings.input.base_frame
        self.newest_ns = 0
        """The latest stamp from the robot's sensors."""
        self.newest_imu_ns = 0
        """Of the measurements that are being fed."""
        self.longest_backlog_ns = LONGEST_BACKLOG_NS
        self.status.text = "waiting for data"
        self._stage = stage
        self._spoilt_until_ns = -1
        """The other stages take a moment to start over as well."""
        self._started_ns: int | None = None
        self._checked_ns: int | None = None
        """The robot's time at the present stage's first pose, and when the self-check was last busy."""
        self._decoder: Decoder | None = None
        self._from_peers: deque[Input] = deque(maxlen=_MOST_FROM_PEERS)
        self._poses = self.advertise(Odometry, f"{stage}/odometry", _POSE_BURST)
        self._source = self.advertise(String, f"{stage}/source", 1, latched=True)
        self._path = self.advertise(Path, f"{stage}/path", 1)
        self._thinned, self._frame = ThinnedPath(), ""
        self._latest: PoseEstimate | None = None
        self._dropped = self._dropped_lately = self._outputs = self._latency_ns = 0
        self._counted_s = time.monotonic()
        self.offer("reset", self._reset)

    def narrow(self, topics: Topics) -> Topics:
        """Hook: the topics that this stage needs. Raises a CompslamError while they are not enough to start on."""
        raise NotImplementedError

    def begin(self, rig: Rig) -> None:
        """Hook: make the stage. If there is one already, a sensor has joined and its successor carries on."""
        raise NotImplementedError

    def feed(self, item: Input) -> None:
        """Hook: in the order of the stamps, as far as they arrive together."""
        raise NotImplementedError

    def reset(self, rig: Rig) -> None:
        """Hook: for the `reset` service."""
        self.begin(rig)

    def start_over(self) -> None:
        """Time has jumped. Subclasses forget their stage, and `begin` follows."""
        self.journal.start_over()

    def listen_to_stage(self, topic: str, source: str, latched: bool = False) -> None:
        """Another stage's poses are fed in with the measurements."""
        self.listen(Odometry, topic, lambda message: self.put(_estimate(message, source)), _POSE_BURST, latched=latched)

    def put(self, item: Input) -> None:
        if not 0 <= self._spoilt_until_ns - item.stamp_ns < 2 * NS_PER_S:
            self._from_peers.append(item)

    def listen_to_localizability(self) -> None:
        self.listen(TwistStamped, "localizability", self._take_localizability, 10)

    def set_localizability(self, stamp_ns: int, scores: Array) -> None:
        """Hook."""

    def put_out(self, estimate: PoseEstimate, frame: str, path_frame: str = "") -> None:
        self._poses.send(encode.odometry, estimate, frame, self.base_frame)
        self._latency_ns = max(self._latency_ns, self._now_ns() - estimate.stamp_ns)
        self._started_ns = self._started_ns or self.newest_ns
        self.journal.add_estimate(estimate)
        self._thinned.add(estimate, path_frame or frame)
        self._latest, self._frame, self._outputs = estimate, path_frame or frame, self._outputs + 1

    def announce_source(self, estimate: PoseEstimate) -> None:
        """Before `put_out`, so that a subscriber to both hears of a change first."""
        if self._latest is None or estimate.carried_by != self._latest.carried_by:
            self._source.publisher.publish(String(data=estimate.carried_by))

    def report(self, events: Sequence[Event]) -> None:
        self.status.add_events(events)
        self.journal.add_events(events)

    def note(self, kind: str, reason: str) -> None:
        self.report([Event(self.newest_ns, self._stage, kind, reason)])

    def look_around(self) -> None:
        self.sensors.look_around()
        super().look_around()

    def work(self) -> None:
        if self.sensors.has_large:
            self.drain()
        if self.sensors.jumps.has_jumped:
            self._start_anew("time_jump", "time has jumped; starting over")
        elif self.sensors.is_corrected:
            self._spoilt_until_ns = self.newest_ns + NS_PER_S
            self._start_anew("self_check", "the self-check has corrected a sensor; starting over")
        items: list[Input] = [*self.sensors.take()]
        decoder = self.sensors.decoder
        if decoder is None or not (items or self._from_peers):
            return
        self.newest_imu_ns = max((item.stamp_ns for item in items if isinstance(item, ImuSample)), default=0)
        self.newest_ns = max([self.newest_ns, *(item.stamp_ns for item in items)])
        peers, is_first = list(self._from_peers), self._decoder is None
        self._from_peers.clear()
        if not (self.uses_cameras or decoder.topics.lidar or decoder.topics.imu):
            self.newest_ns = max([self.newest_ns, *(item.stamp_ns for item in peers)])
        if decoder is not self._decoder:
            self._begin(decoder)
        if is_first:
            # What the other stages sent before a jump back in time would block all that follows.
            peers = [item for item in peers if item.stamp_ns < self.newest_ns + NS_PER_S]
        if self.sensors.is_checking:
            self._checked_ns = self.newest_ns
        items += peers
        if len(items) > 1:
            items.sort(key=_feeding_order)
            items = items if is_first else self._without_backlog(items)
        for item in items:
            self.feed(item)

    def tick(self) -> None:
        elapsed_s, self._counted_s = time.monotonic() - self._counted_s, time.monotonic()
        values, latest = self.status.values, self._latest
        values |= {"output (Hz)": round(self._outputs / elapsed_s, 1), "dropped": self._dropped}
        values["latency (ms)"] = round(self._latency_ns / 1e6, 1)
        if latest:
            values["prior in use"] = latest.carried_by or latest.source
            values |= {"weak translations": latest.weak_translations, "weak rotations": latest.weak_rotations}
            self._path.send(self._thinned.message, latest.stamp_ns, self._frame)
        self.status.problem("input", self.sensors.problem())
        self.status.problem("overload", "overloaded: whole scans or images are dropped" if self._dropped_lately else "")
        self._outputs = self._latency_ns = self._dropped_lately = 0
        self._take_warnings()
        self.flush_journal()

    def flush_journal(self) -> None:
        trouble = self.journal.flush()
        if trouble and not self.status.has_problem("disk"):
            self.note("write_failed", trouble)
        self.status.problem("disk", trouble, is_error=True)

    def finish(self) -> None:
        self._take_warnings()
        if self.journal.close():
            self.get_logger().info(f"the results are in {self.out}")

    def _now_ns(self) -> int:
        """A simulated clock comes in coarse steps, and on a robot the newest stamp is never ahead of the clock."""
        return max(self.get_clock().now().nanoseconds, self.newest_ns)

    def _begin(self, decoder: Decoder) -> None:
        before, topics = self._decoder, decoder.topics.roles()
        self.get_logger().info(f"uses {topics}")
        self._decoder, self.base_frame, self.status.text = decoder, decoder.interpretation.base_frame, "running"
        self.journal.facts["topics"] = topics
        if self.journal.is_resumed:
            self.journal.is_resumed = False
            self.note("restarted", "the node has been started again")
        if before is not None:
            if self._sensors_in_use(before) == self._sensors_in_use(decoder):
                return
            self.note("sensor_joined", "a sensor has joined, so the stage starts again where it is")
        self.settings, self._started_ns, self._checked_ns = self.settings.for_rig(decoder.rig), None, None
        self.begin(self._rig(decoder))

    def _sensors_in_use(self, decoder: Decoder) -> tuple[object, ...]:
        topics = decoder.topics
        return topics.lidar, topics.imu, topics.vtio_imu, len(topics.cameras), self._rig(decoder).priors

    def _rig(self, decoder: Decoder) -> Rig:
        """With VTIO and every named prior, heard or not: a silent one does no harm, and can join without a restart."""
        found = [prior for prior in decoder.rig.priors if prior != VTIO]
        priors = [
            name if name == VTIO else _as_found(name, found)
            for name in self.settings.input.priors or (VTIO, *found)
            if name.lower() != "none"
        ]
        return replace(decoder.rig, priors=tuple(priors))

    def _without_backlog(self, items: list[Input]) -> list[Input]:
        """Of scans and images, only the newest. IMU samples and poses are cheap, and all are kept."""
        streams = [_large_stream(item) for item in items]
        newest_ns = {stream: item.stamp_ns for stream, item in zip(streams, items, strict=True)}
        longest_ns = max(self.longest_backlog_ns, self._passing_backlog_ns())
        kept, dropped = [], Counter[str]()
        for stream, item in zip(streams, items, strict=True):
            if stream and newest_ns[stream] - item.stamp_ns > longest_ns:
                dropped[stream] += 1
            else:
                kept.append(item)
        if dropped:
            self._dropped += dropped.total()
            self._dropped_lately += dropped.total()
            self.note("overload", "dropped " + ", ".join(f"{count} {stream}" for stream, count in dropped.items()))
        return kept

    def _passing_backlog_ns(self) -> int:
        if self._started_ns is None or self.newest_ns - self._started_ns < _RECOVERY_NS:
            return _START_BACKLOG_NS
        return _CHECK_BACKLOG_NS if self._checked_ns and self.newest_ns - self._checked_ns < _RECOVERY_NS else 0

    def _take_warnings(self) -> None:
        for warning in self.sensors.take_warnings():
            self.get_logger().warning(warning)
            self.journal.add_warning(warning)
            self.status.values["last warning"] = warning

    def _start_anew(self, kind: str, reason: str) -> None:
        if self._decoder:
            self.start_over()
        self.sensors.start_over()
        self._from_peers.clear()
        self.status.add_events([Event(self.newest_ns, self._stage, kind, reason)])
        self._decoder, self._latest, self._thinned, self.newest_ns = None, None, ThinnedPath(), 0

    def _reset(self) -> str:
        if self._decoder is None:
            raise CompslamError("nothing to reset: no data has come yet")
        self.reset(self._rig(self._decoder))
        self._thinned = ThinnedPath()
        self.note("reset", "reset by its service")
        return "reset"

    def _take_localizability(self, message: Any) -> None:
        scores = _six(message.twist)
        if not ((scores >= 0) & (scores <= 1)).all() or wire.frame_of(message) not in ("", self.base_frame):
            raise CompslamError(f"it must hold six scores from 0 to 1, in {self.base_frame}. Correct its publisher.")
        self.set_localizability(wire.stamp_ns(message), scores)


def _as_found(name: str, found: Sequence[str]) -> str:
    """A prior's name in the settings, as its poses have it."""
    if name.startswith("tf:"):
        return ":".join(map(wire.frame_name, name.split(":")))
    topic = topic_name(name)
    return topic if topic in found else next((prior for prior in found if prior.endswith(topic)), topic)


def _feeding_order(item: Input) -> tuple[bool, int, bool]:
    """Where to rejoin must be known before the first step, and a scan needs the poses of its own stamp."""
    is_handover = isinstance(item, PoseEstimate) and item.source == HANDOVER
    return not is_handover, item.stamp_ns, isinstance(item, Scan | Cloud | Image)


def _large_stream(item: Input) -> str:
    if isinstance(item, Image):
        return f"images of {item.camera}"
    return "scans" if isinstance(item, Scan) else "feature clouds" if isinstance(item, Cloud) else ""


def _six(twist: Any) -> Array:
    return np.array([twist.linear.x, twist.linear.y, twist.linear.z, twist.angular.x, twist.angular.y, twist.angular.z])


def _estimate(message: Odometry, source: str) -> PoseEstimate:
    """With the twist, which our own stages give in the base frame, and an unhealthy pose's own covariance."""
    estimate = decode_pose(message, source)
    if not estimate.healthy and estimate.covariance is not None:
        estimate = replace(estimate, covariance=estimate.covariance - UNHEALTHY_VARIANCE * np.eye(6))
    twist, covariance = _six(message.twist.twist), np.reshape(message.twist.covariance, (6, 6))
    return replace(
        estimate,
        velocity=twist[:3],
        angular_velocity=twist[3:],
        twist_covariance=covariance if covariance.any() else None,
    )
