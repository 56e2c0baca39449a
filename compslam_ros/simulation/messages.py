"""ROS 2 messages, built without ROS."""

from collections.abc import Iterator
from typing import Any

from rosbags.typesys import Stores, get_typestore
from scipy.spatial.transform import Rotation

from compslam_ros.core.measurements import NS_PER_S

EPOCH_S = 1_700_000_000
BASE_FRAME = "base_link"
TYPES = get_typestore(Stores.ROS2_JAZZY)

Stream = Iterator[tuple[float, str, Any]]
"""Arrival time in seconds from the start, topic and message, in order of arrival."""


def stamp_ns(time_s: float) -> int:
    return EPOCH_S * NS_PER_S + round(time_s * 1e9)


def message(name: str, *fields: Any) -> Any:
    package, kind = name.split("/")
    return TYPES.types[f"{package}/msg/{kind}"](*fields)


def header(time_s: float, frame: str) -> Any:
    return message("std_msgs/Header", message("builtin_interfaces/Time", *divmod(stamp_ns(time_s), NS_PER_S)), frame)


def vector(xyz: Any) -> Any:
    return message("geometry_msgs/Vector3", *map(float, xyz))


def quaternion(rotation: Rotation) -> Any:
    return message("geometry_msgs/Quaternion", *rotation.as_quat())
