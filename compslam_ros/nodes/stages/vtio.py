"""The `vtio` node."""

from dataclasses import replace
from typing import TYPE_CHECKING

from sensor_msgs.msg import Image as ImageMessage

from compslam_ros.core.measurements import LIDAR_ODOMETRY, VTIO, Cloud, Image, PoseEstimate
from compslam_ros.core.rig import Rig
from compslam_ros.io.sensors.topics import Topics
from compslam_ros.nodes.base import encode
from compslam_ros.nodes.base.links import Outlet
from compslam_ros.nodes.stages.robot_tf import OWN_SUFFIX
from compslam_ros.nodes.stages.sensors import warm_up_decoders
from compslam_ros.nodes.stages.stage_node import Input, StageNode

if TYPE_CHECKING:
    from compslam_ros.vtio import Vtio


class VtioNode(StageNode):
    uses_cameras = True

    def __init__(self) -> None:
        super().__init__(VTIO)
        self._vtio: Vtio | None = None
        self._is_warm = self._has_lidar = False
        self._debug_images: dict[str, Outlet] = {}
        self.listen_to_stage(f"{LIDAR_ODOMETRY}/odometry", LIDAR_ODOMETRY)

    def narrow(self, topics: Topics) -> Topics:
        if not topics.cameras:
            self.status.text = "idle: there is no calibrated camera"
            return Topics(topics.types)
        if not self._is_warm:
            self.get_logger().info("found a camera; loading kernels, which compile for a minute after a build")
            # A robot without cameras is spared OpenCV and these kernels.
            import cv2

            from compslam_ros.vtio import warm_up

            cv2.setNumThreads(1)
            warm_up()
            warm_up_decoders()
            self._is_warm = True
        self._has_lidar |= bool(topics.lidar)
        lidar = topics.lidar if self.settings.vtio.lidar_depth else None
        return replace(topics, lidar=lidar, imu=topics.vtio_imu, priors=())

    def begin(self, rig: Rig) -> None:
        from compslam_ros.vtio import Vtio

        self._vtio = Vtio(self.settings, rig) if rig.cameras else None
        for camera in rig.cameras:
            if camera.name not in self._debug_images:
                topic = f"{VTIO}/debug_image_{len(self._debug_images)}"
                self._debug_images[camera.name] = self.advertise(ImageMessage, topic, 1)

    def start_over(self) -> None:
        self._conclude()
        super().start_over()
        self._vtio = None

    def feed(self, item: Input) -> None:
        if self._vtio is None or isinstance(item, Cloud):
            return
        if isinstance(item, PoseEstimate):
            if self._has_lidar:  # Otherwise that odometry is made from VTIO's own poses.
                self._vtio.set_reference(item)
            return
        if isinstance(item, Image):
            self.journal.add_measurement(item)
        self._pass_on(self._vtio, self._vtio.add(item))
        if isinstance(item, Image) and (outlet := self._debug_images[item.camera]).is_heard:
            pixels = self._vtio.debug_image(item.camera)
            if pixels is not None:
                outlet.send(encode.bgr_image, item.stamp_ns, self.base_frame, pixels)

    def finish(self) -> None:
        self._conclude()
        super().finish()

    def _pass_on(self, vtio: "Vtio", estimates: list[PoseEstimate]) -> None:
        for estimate in estimates:
            # Its world is on no TF tree, but starts about where odom does, so its path is drawn there.
            self.put_out(estimate, VTIO, self.settings.ros.odom_frame + OWN_SUFFIX)
            self.status.problem("health", "" if estimate.healthy else "unhealthy: its poses are not used")
        if events := vtio.take_events():
            self.report(events)
            if not estimates:
                self.status.problem("health", events[-1].reason)

    def _conclude(self) -> None:
        if self._vtio is not None:
            for estimate in self._vtio.flush():
                self.journal.add_estimate(estimate)
            self.journal.add_events(self._vtio.take_events())
            self.journal.facts["calibration"] = {
                name: found.summary() for name, found in self._vtio.calibration().items()
            }
