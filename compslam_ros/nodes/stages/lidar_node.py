"""What the two LiDAR nodes share. Each stands in for the other on TF, and keeps the pose at which that one rejoins."""

from dataclasses import replace

from nav_msgs.msg import Odometry

from compslam_ros.core.errors import CompslamError
from compslam_ros.core.measurements import LIDAR_MAPPING, LIDAR_ODOMETRY, VTIO, PoseEstimate
from compslam_ros.io.sensors.topics import Topics
from compslam_ros.nodes.base import encode
from compslam_ros.nodes.base.process import load_lidar_kernels
from compslam_ros.nodes.stages.robot_tf import Broadcaster
from compslam_ros.nodes.stages.sensors import warm_up_decoders
from compslam_ros.nodes.stages.stage_node import HANDOVER, StageNode


class LidarNode(StageNode):
    has_cameras = False

    def __init__(self, stage: str) -> None:
        super().__init__(stage)
        load_lidar_kernels()
        warm_up_decoders()
        other = LIDAR_MAPPING if stage == LIDAR_ODOMETRY else LIDAR_ODOMETRY
        self.tf = Broadcaster(self, self.sensors.tree)
        self.handover = self.advertise(Odometry, f"{stage}/{HANDOVER}", 1, latched=True)
        self.control_ns = 0
        """The stamp of the last pose on `odometry`."""
        self.control = self.advertise(Odometry, "odometry")
        self.listen_to_stage(f"{other}/{HANDOVER}", HANDOVER, latched=True)
        self.listen_to_stage(f"{other}/odometry", other)
        self.listen_to_stage(f"{VTIO}/odometry", VTIO)
        self.listen_to_localizability()

    def narrow(self, topics: Topics) -> Topics:
        if not topics.lidar and not (self.settings.input.lidar_topic.lower() == "none" or topics.cameras):
            raise CompslamError(
                "no point cloud is published. Start the LiDAR's driver, or set input.lidar_topic to none"
            )
        self.has_cameras = bool(topics.cameras)
        if not (topics.lidar or topics.imu):
            return topics  # The cameras tell the base frame and the time, and are not decoded.
        return replace(topics, cameras=(), depths=(), vtio_imu=topics.imu)

    def start_over(self) -> None:
        super().start_over()
        self.control_ns = 0

    def send_control(self, estimate: PoseEstimate | None) -> None:
        if estimate and estimate.stamp_ns > self.control_ns:
            self.control_ns = estimate.stamp_ns
            self.control.send(encode.odometry, estimate, self.tf.odom_frame, self.base_frame)
