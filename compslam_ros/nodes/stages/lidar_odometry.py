"""The `lidar_odometry` node."""

from dataclasses import replace

import numpy as np
from nav_msgs.msg import Path
from sensor_msgs.msg import PointCloud2

from compslam_ros.core.arrays import Array
from compslam_ros.core.measurements import LIDAR_MAPPING, LIDAR_ODOMETRY, VTIO, Cloud, ImuSample, PoseEstimate
from compslam_ros.core.rig import Rig
from compslam_ros.lidar import LidarOdometry, OdometryOutput
from compslam_ros.nodes.base import encode
from compslam_ros.nodes.maps.repairs import REPAIR, encode_repair
from compslam_ros.nodes.stages.lidar_node import LidarNode
from compslam_ros.nodes.stages.stage_node import HANDOVER, Input
from compslam_ros.pipeline.bypass import MappingBypass

_NO_POINTS = np.empty((0, 3), np.float32)
_TOO_OLD_FOR_CONTROL_NS = 100_000_000
"""After a stall, a controller wants the newest pose and not one for each IMU sample that waited."""


class LidarOdometryNode(LidarNode):
    def __init__(self) -> None:
        super().__init__(LIDAR_ODOMETRY)
        self._odometry: LidarOdometry | None = None
        self._features = self.advertise(PointCloud2, f"{LIDAR_ODOMETRY}/features", 50)
        self._repairs = self.advertise(Path, REPAIR, 10)
        self._bypass = MappingBypass()
        self._before_clock_step: PoseEstimate | None = None

    def begin(self, rig: Rig) -> None:
        self._odometry, self.tf.base_frame = LidarOdometry(self.settings, rig), self.base_frame
        self._bypass.has_lidar = rig.T_base_lidar is not None
        if self._before_clock_step and not self._bypass.recent:
            self._odometry.follow(self._before_clock_step)
        for estimate in self._bypass.recent:
            self._odometry.follow(estimate)

    def start_over(self) -> None:
        super().start_over()
        # A bag starts again elsewhere. A robot whose clock was set is still where it was, and odom must not jump.
        if self.sensors.is_live and self._bypass.recent:
            self._before_clock_step = replace(self._bypass.recent[-1], stamp_ns=0)
        self._odometry, self._bypass = None, MappingBypass()

    def set_localizability(self, stamp_ns: int, scores: Array) -> None:
        if self._odometry:
            self._odometry.set_localizability(stamp_ns, scores)

    def feed(self, item: Input) -> None:
        if self._odometry is None or isinstance(item, Cloud):
            return
        source = item.source if isinstance(item, PoseEstimate) else None
        if isinstance(item, PoseEstimate) and source == HANDOVER:
            self._odometry.follow(item)
        elif isinstance(item, PoseEstimate) and source == LIDAR_MAPPING:
            self._bypass.add_mapped(item)
        else:
            if source != VTIO:
                self.journal.add_measurement(item)
            for output in self._odometry.add(item):
                self._publish(output)
                self.report(self._odometry.take_events())
            is_fresh = isinstance(item, ImuSample) and self.newest_imu_ns - item.stamp_ns < _TOO_OLD_FOR_CONTROL_NS
            if is_fresh and self.control.is_heard:
                self.send_control(self._odometry.extrapolate())

    def finish(self) -> None:
        if self._odometry:
            for output in self._odometry.flush():
                self._publish(output)
            found = self._odometry.calibration()
            self.journal.facts["calibration"] = {name: each.summary() for name, each in found.items()}
        super().finish()

    def _publish(self, output: OdometryOutput) -> None:
        estimate, stamp_ns = output.estimate, output.estimate.stamp_ns
        if output.repair:
            self._repairs.send(encode_repair, output.repair, self.base_frame)
        self.tf.send_odom(stamp_ns, estimate.T_world_base)
        self.announce_source(estimate)
        self.put_out(estimate, self.tf.odom_frame)
        self.send_control(estimate)
        # Mapping takes a step for each of these, so one goes out even where there was no scan.
        features = output.features or Cloud(stamp_ns, _NO_POINTS)
        self._features.send(encode.cloud, stamp_ns, self.base_frame, features.points, features.intensities)
        self._publish_for_mapping(estimate)

    def _publish_for_mapping(self, estimate: PoseEstimate) -> None:
        in_map = self._bypass.add_odometry(estimate)
        self.report(self._bypass.events.take())
        if self._bypass.T_map_odom is not None:
            correction = PoseEstimate(estimate.stamp_ns, self._bypass.T_map_odom, HANDOVER)
            self.handover.send(encode.odometry, correction, self.settings.ros.map_frame, self.tf.odom_frame)
        if in_map:
            self.tf.send_map(estimate.stamp_ns, in_map[-1].T_world_base, estimate.T_world_base)
        for replacement in in_map:
            self.journal.add_estimate(replacement)
