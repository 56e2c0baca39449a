"""Our estimates and clouds as ROS messages. `io.messages` reads them back."""

from array import array
from collections.abc import Iterable

import numpy as np
from builtin_interfaces.msg import Time
from geometry_msgs.msg import Pose, PoseStamped, TransformStamped, Vector3
from nav_msgs.msg import Odometry
from sensor_msgs.msg import Image, PointCloud2, PointField
from std_msgs.msg import Header
from tf2_msgs.msg import TFMessage

from compslam_ros.core.arrays import Array
from compslam_ros.core.geometry import quaternion_xyzw
from compslam_ros.core.measurements import NS_PER_S, PoseEstimate
from compslam_ros.io.messages.poses import UNHEALTHY_VARIANCE

_FIELDS = [
    PointField(name=name, offset=4 * k, datatype=PointField.FLOAT32, count=1)
    for k, name in enumerate([*"xyz", "intensity"])
]


def time_message(stamp_ns: int) -> Time:
    sec, nanosec = divmod(int(stamp_ns), NS_PER_S)
    return Time(sec=sec, nanosec=nanosec)


def header(stamp_ns: int, frame: str) -> Header:
    return Header(stamp=time_message(stamp_ns), frame_id=frame)


def pose_stamped(stamp_ns: int, frame: str, T_frame_child: Array) -> PoseStamped:
    message = PoseStamped(header=header(stamp_ns, frame))
    _set_pose(message.pose, T_frame_child)
    return message


def odometry(estimate: PoseEstimate, frame: str, base_frame: str) -> Odometry:
    message = Odometry(header=header(estimate.stamp_ns, frame), child_frame_id=base_frame)
    _set_pose(message.pose.pose, estimate.T_world_base)
    covariance = estimate.covariance if estimate.healthy else _marked_unhealthy(estimate.covariance)
    if covariance is not None:
        message.pose.covariance[:] = covariance.ravel()
    if estimate.velocity is not None:
        _set_vector(message.twist.twist.linear, estimate.velocity)
    if estimate.angular_velocity is not None:
        _set_vector(message.twist.twist.angular, estimate.angular_velocity)
    if estimate.twist_covariance is not None:
        message.twist.covariance[:] = estimate.twist_covariance.ravel()
    return message


def transforms(stamp_ns: int, links: Iterable[tuple[str, str, Array]]) -> TFMessage:
    """Each link is a parent, a child and `T_parent_child`."""
    message = TFMessage()
    for parent, child, T_parent_child in links:
        stamped = TransformStamped(header=header(stamp_ns, parent), child_frame_id=child)
        _set_vector(stamped.transform.translation, T_parent_child[:3, 3])
        q = stamped.transform.rotation
        q.x, q.y, q.z, q.w = quaternion_xyzw(T_parent_child).tolist()
        message.transforms.append(stamped)
    return message


def cloud(stamp_ns: int, frame: str, points: Array, intensities: Array | None = None) -> PointCloud2:
    rows = points if intensities is None else np.column_stack([points, intensities])
    columns = 3 if intensities is None else 4
    return PointCloud2(
        header=header(stamp_ns, frame),
        height=1,
        width=len(points),
        fields=_FIELDS[:columns],
        point_step=4 * columns,
        row_step=4 * columns * len(points),
        data=byte_array(rows.astype("<f4", copy=False)),
        is_dense=True,
    )


def bgr_image(stamp_ns: int, frame: str, pixels: Array) -> Image:
    height, width, _ = pixels.shape
    return Image(
        header=header(stamp_ns, frame),
        height=height,
        width=width,
        encoding="bgr8",
        step=3 * width,
        data=byte_array(pixels),
    )


def byte_array(values: Array) -> "array[int]":
    """The one form of a uint8[] that rclpy takes without checking every byte in Python."""
    return array("B", values.tobytes())


def _marked_unhealthy(covariance: Array | None) -> Array:
    """The mark is added, so that the next stage can take it off again: the verdict needs the covariance itself."""
    marked = np.zeros((6, 6)) if covariance is None else np.nan_to_num(covariance, nan=UNHEALTHY_VARIANCE)
    np.fill_diagonal(marked, np.abs(marked.diagonal()) + UNHEALTHY_VARIANCE)
    return marked


def _set_vector(vector: Vector3, values: Array) -> None:
    vector.x, vector.y, vector.z = values.tolist()


def _set_pose(pose: Pose, T: Array) -> None:
    _set_vector(pose.position, T[:3, 3])
    q = pose.orientation
    q.x, q.y, q.z, q.w = quaternion_xyzw(T).tolist()
