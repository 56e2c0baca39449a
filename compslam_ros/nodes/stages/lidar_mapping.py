"""The `lidar_mapping` node."""

import time
from dataclasses import replace
from pathlib import Path

import numpy as np
from sensor_msgs.msg import PointCloud2
from std_msgs.msg import String
from visualization_msgs.msg import Marker

from compslam_ros.core.arrays import Array
from compslam_ros.core.errors import CompslamError
from compslam_ros.core.geometry import transform_points
from compslam_ros.core.measurements import LIDAR_MAPPING, LIDAR_ODOMETRY, NS_PER_S, VTIO, Cloud, PoseEstimate, Scan
from compslam_ros.core.rig import Rig
from compslam_ros.fusion.verdict import GOOD, LOST, Verdict
from compslam_ros.io.files.cloud_files import read_cloud, write_cloud
from compslam_ros.io.files.text import file_errors
from compslam_ros.io.messages import wire
from compslam_ros.io.messages.clouds import read_thinned_cloud
from compslam_ros.lidar import MappingOutput
from compslam_ros.nodes.base import encode
from compslam_ros.nodes.maps.link import MapLink
from compslam_ros.nodes.stages.display import source_label
from compslam_ros.nodes.stages.journal import EARLIER
from compslam_ros.nodes.stages.lidar_node import LidarNode
from compslam_ros.nodes.stages.stage_node import HANDOVER, LONGEST_BACKLOG_NS, Input
from compslam_ros.pipeline.bypass import OdometryBypass
from compslam_ros.pipeline.mapping_stage import MappingStage
from compslam_ros.pipeline.results import MAP
from compslam_ros.pipeline.vtio_bypass import VtioBypass

_FEATURE_BACKLOG_NS = 3 * NS_PER_S
"""Odometry's clouds are small and most are not registered, so mapping can work off a longer queue of them."""
_MOST_POINTS_SHOWN = 1_000_000
"""A message of 12 MB, which fits the shared-memory segment of config/loopback.xml."""
_SHORTEST_SAVE_INTERVAL_S = 10.0
"""What a crash can cost of a small map."""
_POINTS_SAVED_PER_S = 20_000
"""Spaces the saves of a large map, to 240 kB/s on average."""


class LidarMappingNode(LidarNode):
    uses_imu = False
    _mapping: MappingStage | None = None
    """None until the rig is known."""
    _bypass: OdometryBypass
    _vtio: VtioBypass | None = None
    """Only without a LiDAR."""

    def __init__(self) -> None:
        super().__init__(LIDAR_MAPPING)
        self._registered = self.advertise(PointCloud2, f"{LIDAR_MAPPING}/registered_scan", 5)
        self._map = self.advertise(PointCloud2, f"{LIDAR_MAPPING}/map", 1, latched=True)
        self._label = self.advertise(Marker, f"{LIDAR_MAPPING}/source_label", 1)
        self._link = MapLink(self)
        self._odometry_source, self._verdict = "", Verdict()
        self._show_at_s, self._save_at_s = 0.0, time.monotonic() + _SHORTEST_SAVE_INTERVAL_S
        self._is_saved = True
        self._before_clock_step: Array | None = None
        self.listen(PointCloud2, f"{LIDAR_ODOMETRY}/features", self._take_features, 50, raw=True)
        self.listen(String, f"{LIDAR_ODOMETRY}/source", self._take_source, 10, latched=True)
        self.offer("save_map", self._save_now)

    def begin(self, rig: Rig) -> None:
        self.tf.base_frame = self.base_frame
        if self._mapping:
            self._mapping.restart(rig)
        else:
            self._mapping = MappingStage(self.settings, rig)
            self._bypass = OdometryBypass(self._mapping, self.settings.ros.lidar_odometry)
            if self._before_clock_step is not None:
                self._mapping.rejoin(self._before_clock_step, None)
        self._begin_outputs(self._mapping, rig, is_fresh=True)

    def reset(self, rig: Rig) -> None:
        if self._mapping:
            self._mapping.reset(rig)
            self._begin_outputs(self._mapping, rig, is_fresh=False)
            self._save_at_s = 0.0

    def start_over(self) -> None:
        self._try_saving_map(self.out / EARLIER)
        (self.out / MAP).unlink(missing_ok=True)
        super().start_over()
        # On a robot whose clock was set, odom carries on. So does map, or it would jump by all of odom's drift.
        if self._mapping and self._mapping.latest and self.sensors.is_live and not self.settings.maps.prior_map:
            self._before_clock_step = self._mapping.T_map_odom(self._mapping.latest)
        self._mapping, self._verdict = None, Verdict()

    def set_localizability(self, stamp_ns: int, scores: Array) -> None:
        if self._mapping:
            self._mapping.estimator.set_localizability(stamp_ns, scores)

    def feed(self, item: Input) -> None:
        if self._mapping is None or not isinstance(item, Cloud | Scan | PoseEstimate):
            return
        source = item.source if isinstance(item, PoseEstimate) else None
        if isinstance(item, PoseEstimate) and source == HANDOVER:
            if self._mapping.can_rejoin:
                saved = self.out / MAP
                self._mapping.rejoin(item.T_world_base, read_cloud(saved) if saved.exists() else None)
            return
        if isinstance(item, PoseEstimate) and source == LIDAR_ODOMETRY:
            item = replace(item, carried_by=self._odometry_source)
        elif not (self.settings.ros.lidar_odometry or isinstance(item, Cloud) or source == VTIO):
            self.journal.add_measurement(item)
        if self._vtio and isinstance(item, PoseEstimate) and source == VTIO:
            self._vtio.add(item)
        for output in self._bypass.add(item, self.newest_ns):
            self._publish_step(self._mapping, output)

    def work(self) -> None:
        super().work()
        if self._mapping:
            for output in self._bypass.overdue(self.newest_ns):
                self._publish_step(self._mapping, output)
            self.longest_backlog_ns = LONGEST_BACKLOG_NS if self._bypass.is_active else _FEATURE_BACKLOG_NS

    def tick(self) -> None:
        now_s, latest = time.monotonic(), self._mapping and self._mapping.latest
        if latest and self._map.is_heard and now_s > self._show_at_s:
            self._show_at_s, points = now_s + self.settings.ros.publish_map_every_s, self._map_points()
            shown = points[:: 1 + len(points) // _MOST_POINTS_SHOWN]
            self._map.send(encode.cloud, latest.estimate.stamp_ns, self.settings.ros.map_frame, shown)
        if now_s > self._save_at_s and not self._is_saved:
            self._try_saving_map(self.out)
        if latest:
            self._show_verdict()
        super().tick()

    def finish(self) -> None:
        if self._mapping and self._vtio:
            for output in self._vtio.flush():
                self._publish(self._mapping, output)
        self._save_map(self.out)
        super().finish()

    def _begin_outputs(self, mapping: MappingStage, rig: Rig, is_fresh: bool) -> None:
        self._link.begin(mapping, rig, self.base_frame)
        self._vtio = VtioBypass(mapping, is_fresh) if mapping.follows_vtio else None

    def _show_verdict(self) -> None:
        """The values are the run's, as in summary.json. The level is that of the present moment."""
        verdict = self._verdict
        self.status.values |= {"verdict": verdict.worst, "expected error (m)": round(verdict.largest_error_m, 3)}
        text = "" if verdict.now == GOOD else f"the pose is {verdict.now}"
        self.status.problem("verdict", text, is_error=verdict.now == LOST)
        if verdict.spans:
            self.status.values["verdict reason"] = verdict.spans[-1].reason

    def _take_features(self, data: bytes) -> None:
        message = wire.deserialize(data, wire.POINT_CLOUD)
        self.put(read_thinned_cloud(message))

    def _take_source(self, message: String) -> None:
        self._odometry_source = message.data

    def _publish_step(self, mapping: MappingStage, step: MappingOutput) -> None:
        self.report(self._bypass.events.take() + mapping.estimator.take_events())
        self._publish_odom(step)
        if self._vtio:
            self._vtio.is_expected = self.has_cameras and bool(self.count_publishers(f"{VTIO}/odometry"))
            for output in self._vtio.step(step):
                self._publish(mapping, output)
            self.report(self._vtio.events.take())
        else:
            self._publish(mapping, step)
        if self._bypass.is_active and self.settings.ros.lidar_odometry:
            self.flush_journal()  # No other node holds these poses.

    def _publish(self, mapping: MappingStage, output: MappingOutput) -> None:
        self._is_saved = False
        in_map = mapping.in_map(output)
        self._link.after_step(mapping, output)
        if in_map:
            self._publish_in_map(in_map, output)

    def _publish_odom(self, output: MappingOutput) -> None:
        in_odom = replace(output.estimate, T_world_base=output.T_odom_base)
        if self._bypass.is_active:
            self.tf.send_odom(in_odom.stamp_ns, output.T_odom_base)
            self.send_control(in_odom)
        self.handover.send(encode.odometry, in_odom, self.tf.odom_frame, self.base_frame)

    def _publish_in_map(self, estimate: PoseEstimate, output: MappingOutput) -> None:
        stamp_ns, frame = estimate.stamp_ns, self.settings.ros.map_frame
        self.tf.send_map(stamp_ns, estimate.T_world_base, output.T_odom_base)
        self.announce_source(estimate)
        self.put_out(estimate, frame)
        self._verdict.add(estimate)
        self._label.send(source_label, estimate, self._verdict.now, frame)
        if output.registered and self._registered.is_heard:
            points = transform_points(estimate.T_world_base, output.registered.points)
            self._registered.send(encode.cloud, stamp_ns, frame, points)

    def _map_points(self) -> Array:
        return self._mapping.map_points() if self._mapping and self._mapping.latest else np.empty((0, 3))

    def _try_saving_map(self, folder: Path) -> None:
        """A full disk must not stop the robot's poses."""
        try:
            self._save_map(folder)
            self.status.problem("map file", "")
        except CompslamError as error:
            if not self.status.has_problem("map file"):
                self.note("write_failed", str(error))
            self.status.problem("map file", str(error), is_error=True)

    def _save_map(self, folder: Path) -> int:
        """Also from time to time, the more rarely the larger the map is: a restart continues in the saved one."""
        points = self._map_points()
        self._save_at_s = time.monotonic() + max(_SHORTEST_SAVE_INTERVAL_S, len(points) / _POINTS_SAVED_PER_S)
        if len(points):
            unfinished = folder / f".unfinished_{MAP}"
            with file_errors(folder / MAP, "write"):
                folder.mkdir(exist_ok=True)
                try:
                    write_cloud(unfinished, points)
                    unfinished.replace(folder / MAP)
                finally:
                    unfinished.unlink(missing_ok=True)
            self._is_saved, self.journal.counts["map_points"] = True, len(points)
        return len(points)

    def _save_now(self) -> str:
        points = self._save_map(self.out)
        if not points:
            raise CompslamError("there is no map yet")
        return f"saved {points} points and {self.journal.write_results()} poses in {self.out}"
