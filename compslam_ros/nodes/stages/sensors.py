"""A robot's live topics as a rig and measurements, by the same choice, survey and decoders as a bag's."""

import struct
import time
from collections import deque
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from rclpy.serialization import serialize_message
from tf2_msgs.msg import TFMessage

from compslam_ros.core.errors import CompslamError
from compslam_ros.core.measurements import NS_PER_S, Measurement
from compslam_ros.io.checks.live import spoils_estimates
from compslam_ros.io.messages import wire
from compslam_ros.io.messages.clouds import read_points
from compslam_ros.io.messages.poses import read_pose
from compslam_ros.io.sensors.decoder import Decoder
from compslam_ros.io.sensors.survey import Survey
from compslam_ros.io.sensors.topics import Topics
from compslam_ros.nodes.base import encode
from compslam_ros.nodes.base.links import Inlet, message_class
from compslam_ros.nodes.base.node import CompslamNode
from compslam_ros.nodes.stages.robot_tf import RobotTree, is_our_message
from compslam_ros.nodes.stages.shared_check import SharedCheck
from compslam_ros.nodes.stages.time_jumps import TimeJumpDetector
from compslam_ros.nodes.stages.topic_view import TF, TF_STATIC, TopicView

_LARGE_TYPES = (*wire.LIDAR_TYPES, wire.IMAGE, wire.COMPRESSED_IMAGE)
_LARGE_DEPTH, _SMALL_DEPTH = 50, 4000
"""Queues that outlast a stall of five seconds: at 10 Hz, and at 800 Hz."""
_PATIENCE_NS = 2 * NS_PER_S
"""For a camera or a prior, before the stage starts without it."""
_KEPT_NS, _MOST_KEPT = 3 * NS_PER_S, 20_000
"""Of the messages that come during the survey, which may take `_PATIENCE_NS`. The count is for stalled stamps."""
_RETRY_NS = NS_PER_S // 20
"""Between two attempts to conclude the survey. Each takes some milliseconds."""
_GRACE_S, _SEARCH_STEP_S = 2.0, 0.2
"""The time that DDS discovery takes, and between two looks at the graph until the stage has started."""


def warm_up_decoders() -> None:
    cloud = serialize_message(encode.cloud(0, "", np.ones((1, 3))))
    read_points(wire.deserialize(cloud, wire.POINT_CLOUD))
    read_pose(encode.pose_stamped(0, "", np.eye(4)))


def _header_ns(data: bytes) -> int:
    sec, nanosec = struct.unpack_from("<iI", data.ljust(12, b"\0"), 4)
    return int(sec * NS_PER_S + nanosec)


def _first_camera(topics: Topics) -> str | None:
    return next((camera.image for camera in topics.cameras), None)


class Sensors:
    def __init__(
        self, node: CompslamNode, narrow: Callable[[Topics], Topics], with_cameras: bool, keeps_imu: bool
    ) -> None:
        """`narrow` keeps the topics that the stage needs. Without `keeps_imu`, the IMU only counts in the rig."""
        self.tree = RobotTree(node.settings)
        self.decoder: Decoder | None = None
        """None until the rig is known. It is replaced if a sensor joins later."""
        self.topics: Topics | None = None
        self.has_large = False
        """Whether a scan or an image waits."""
        self.wants_detections = False
        self.is_live = not node.get_parameter("use_sim_time").value
        self.jumps = TimeJumpDetector(self.is_live)
        self.is_corrected = False
        """The self-check has found a fault that spoils what was estimated so far. `start_over` applies its cure."""
        self._check = SharedCheck(node)
        self._concluded: Survey | None = None
        self._node, self._narrow, self._with_cameras, self._keeps_imu = node, narrow, with_cameras, keeps_imu
        # Live, a named prior or camera may be dead from the start, and the stage must do without it.
        self._survey_settings = node.settings.input.model_copy(update={"priors": (), "camera_topics": ()})
        self._survey: Survey | None = None
        self._full_names: dict[str, str] = {}
        self._inlets: dict[str, Inlet] = {}
        self._inbox: list[tuple[str, bytes]] = []
        self._doubted: list[tuple[str, bytes]] = []
        self._kept: deque[tuple[str, bytes, int]] = deque(maxlen=_MOST_KEPT)
        self._static: dict[bytes, None] = {}
        self._absent: list[str] = []
        self._waiting_for = ""
        self._now_ns = self._tried_ns = self._first_ns = 0
        self._first_look_s = self._last_look_s = 0.0
        node.listen(TFMessage, f"{node.tf_topic}_static", self._take_static, latched=True, raw=True)
        node.listen(TFMessage, node.tf_topic, self._take_tf, _SMALL_DEPTH, raw=True)

    def look_around(self) -> None:
        node, self._last_look_s = self._node, time.monotonic()
        self._first_look_s = self._first_look_s or self._last_look_s
        published = {name: kinds[0] for name, kinds in node.get_topic_names_and_types() if node.count_publishers(name)}
        view = TopicView(published, node.get_namespace(), node.settings.input)
        try:
            topics, self._absent = view.choose(self._with_cameras)
            if not topics.priors and not node.settings.input.priors and (pair := self.tree.odometry_prior()):
                topics = replace(topics, priors=(pair,))
            topics = self._narrow(topics if self.wants_detections else replace(topics, detections=(), keypoints=()))
            # A sensor that goes away stays in the rig: it may come back, and the stages ride out its silence.
            if self.topics is None or not set(topics.surveyed) | set(topics.priors) <= self._chosen(self.topics):
                self._full_names |= view.full_names
                self._begin_survey(topics)
        except CompslamError as error:
            self._absent = [str(error)]

    def problem(self) -> str:
        """What is lacking, in words. Discovery takes a moment, so at first nothing is."""
        return (
            ""
            if self._last_look_s - self._first_look_s < _GRACE_S
            else "; ".join(filter(None, [*self._absent, self._waiting_for]))
        )

    def take(self) -> list[Measurement]:
        """All since the last call. The first after a new `decoder` starts with what came during the survey."""
        if self.decoder is None and time.monotonic() - self._last_look_s > _SEARCH_STEP_S:
            self.look_around()
        inbox, self._inbox, self.has_large = self._inbox, [], False
        if self._survey and inbox and not 0 <= self._now_ns - self._tried_ns < _RETRY_NS * (20 if self.decoder else 1):
            had_decoder = self.decoder is not None
            self._conclude(self._survey)
            if self.decoder and not had_decoder:
                inbox = [(topic, data) for topic, data, _ in self._kept]
                self._kept.clear()
        if self.decoder is None:
            return []
        if self._concluded and self._check.has_news():
            self._apply_findings(self._concluded, self.decoder)
        unwanted = self._unwanted(self.decoder.topics)
        items = [item for topic, data in inbox if topic not in unwanted for item in self.decoder.decode(topic, data)]
        if self._check.live:
            self._check.live.watch(items)
        return items

    @property
    def is_checking(self) -> bool:
        return self._check.live is not None and self._check.live.is_busy

    def take_warnings(self) -> list[str]:
        return [*(self.decoder.take_warnings() if self.decoder else ()), *self._check.take_warnings()]

    def start_over(self) -> None:
        self.decoder, self._now_ns, self.jumps = None, 0, TimeJumpDetector(self.is_live)
        self._check.live, self.is_corrected = None, False
        self.tree.forget_motion()
        self._kept.clear()
        self._inbox.clear()
        self._doubted.clear()
        if self.topics:
            self._begin_survey(self.topics)

    @staticmethod
    def _chosen(topics: Topics) -> set[str]:
        return {*topics.surveyed, *topics.priors}

    def _unwanted(self, topics: Topics) -> list[str]:
        images = [] if self._with_cameras else [each.image for each in (*topics.cameras, *topics.depths)]
        return images + ([] if self._keeps_imu or not topics.lidar else topics.imus)

    def _time_keeper(self, topics: Topics) -> str | None:
        """One sensor stands for the robot's time, so that another's clock cannot cost the map."""
        return (None if self._with_cameras else topics.lidar) or topics.imu or _first_camera(topics)

    def _apply_findings(self, survey: Survey, decoder: Decoder) -> None:
        before = decoder.interpretation
        try:
            after = self._check.findings.interpret(survey)
        except CompslamError as error:
            self._node.status.problem("self_check", f"the self-check's findings cannot be applied: {error}")
            return
        self.is_corrected = spoils_estimates(before, after)
        if not self.is_corrected and self._check.findings.changes_decoding:
            self.decoder = Decoder(replace(after, warnings=decoder.take_warnings()))

    def _begin_survey(self, topics: Topics) -> None:
        self._subscribe(topics, topics.surveyed)
        self.topics, self._survey, self._first_ns = topics, Survey(topics, self._survey_settings), 0
        for data in self._static:
            self._survey.add(TF_STATIC, data, 0)
        for topic, data, arrival_ns in self._kept:
            self._survey.add(topic, data, arrival_ns)

    def _subscribe(self, topics: Topics, names: list[str]) -> None:
        kinds = {name: message_class(topics.types[name]) for name in names if name not in (TF, TF_STATIC)}
        for name in [name for name in self._inlets if name not in kinds]:
            self._node.stop_listening(self._inlets.pop(name))
        for name in [name for name in kinds if name not in self._inlets]:
            is_large, is_info = topics.types[name] in _LARGE_TYPES, topics.types[name] == wire.CAMERA_INFO
            self._inlets[name] = self._node.listen(
                kinds[name],
                self._full_names[name],
                partial(self._take, name, is_large),
                _LARGE_DEPTH if is_large or is_info else _SMALL_DEPTH,
                latched=is_info,
                raw=True,
                expects_stream=not is_info,
            )

    def _conclude(self, survey: Survey) -> None:
        self._tried_ns, self._first_ns = self._now_ns, self._first_ns or self._now_ns
        missing = survey.missing()
        self._waiting_for = f"still lacking: {'; '.join(missing)}" if missing else ""
        if missing and (self._now_ns - self._first_ns < _PATIENCE_NS or not survey.can_start()):
            return
        try:
            decoder = Decoder(self._check.findings.interpret(survey))
        except CompslamError as error:
            self._waiting_for = str(error)
            return
        if self.decoder is None or not self._chosen(decoder.topics) <= self._chosen(self.decoder.topics):
            self.decoder, self._concluded = decoder, survey
            self._check.begin(survey)
        if not missing:
            self._survey, topics = None, decoder.topics
            unheard = set(self._unwanted(topics)) - {self._time_keeper(topics)}
            self._subscribe(topics, [name for name in topics.measured if name not in unheard])

    def _take(self, topic: str, is_large: bool, data: bytes) -> None:
        self._inbox.append((topic, data))
        self.has_large |= is_large
        topics, live = self.decoder.topics if self.decoder else self.topics, self._check.live
        if topics and topic == self._time_keeper(topics):
            self.jumps.add(_header_ns(data), time.monotonic_ns())
            # After a seek it is from another place, and would spoil the map. The next stamp tells.
            if self.jumps.is_in_doubt and not self.is_live:
                self._doubted.append(self._inbox.pop())
            else:
                self._inbox[-1:-1], self._doubted = self._doubted, []
        if topics and live and not live.is_done:
            live.add(topic, data, self._arrival_ns(topics, topic, data))
        if topics and self._survey:
            self._survey.add(topic, data, self._arrival_ns(topics, topic, data))
            if self.decoder is None:
                self._kept.append((topic, data, self._now_ns))
                while abs(self._now_ns - self._kept[0][2]) > _KEPT_NS:
                    self._kept.popleft()

    def _arrival_ns(self, topics: Topics, topic: str, data: bytes) -> int:
        """Arrivals reveal a sensor on another clock. Playback may stall or race, so there one sensor tells the time."""
        if self.is_live:
            self._now_ns = time.time_ns()
        elif (topic == (topics.imu or topics.lidar or _first_camera(topics)) or not self._now_ns) and topic != TF:
            self._now_ns = _header_ns(data)
        return self._now_ns

    def _take_static(self, data: bytes) -> None:
        self.tree.add(wire.deserialize(data, wire.TF), is_static=True)
        self._static[data] = None
        if len(self._static) > _LARGE_DEPTH * 10:
            del self._static[next(iter(self._static))]
        if self._survey:
            self._survey.add(TF_STATIC, data, self._now_ns)

    def _take_tf(self, data: bytes) -> None:
        is_joint = self.decoder is not None and TF in self.decoder.topics.joints and not is_our_message(data)
        is_worth_reading = self.tree.is_worth_reading(data)
        if is_worth_reading and self.tree.add(wire.deserialize(data, wire.TF), is_static=False):
            self.look_around()
        # Until the survey ends, any link may turn out to carry a sensor.
        is_surveyed = self._survey and self._now_ns and (is_worth_reading or not (self.decoder or is_our_message(data)))
        if is_joint or is_surveyed or (is_worth_reading and self.topics and TF in self.topics.measured):
            self._take(TF, False, data)
