"""A bag's scans, IMU samples and mounts for the peers. Nothing of ours is imported."""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from rosbags.highlevel import AnyReader
from scipy.spatial.transform import Rotation

CLOUD, IMU = "sensor_msgs/msg/PointCloud2", "sensor_msgs/msg/Imu"
BASE_FRAME = "base_link"
FIELD_TYPES = dict(enumerate(("i1", "u1", "i2", "u2", "i4", "u4", "f4", "f8"), start=1))
TIME_FIELDS = ("t", "time", "timestamp", "offset_time")
GRAVITY_M_S2 = 9.80665
LONGEST_SWEEP_S = 1.0
"""Point times that span more are in nanoseconds, and those that begin later are absolute."""


@dataclass(frozen=True)
class Sweep:
    points: np.ndarray
    times_s: np.ndarray
    """Absolute. Without a time field, all are the header's stamp."""
    rings: np.ndarray | None
    imu: np.ndarray
    """Rows of time, accel and gyro, from the end of the last sweep to the end of this one."""


class PeerBag:
    def __init__(self, path: Path) -> None:
        self._reader = AnyReader([path])
        self._reader.open()
        self._topics = {kind: self._topic_of(kind) for kind in (CLOUD, IMU)}
        self._links = {
            link.child_frame_id.lstrip("/"): (link.header.frame_id.lstrip("/"), _matrix(link.transform))
            for _, message in self._messages("/tf_static")
            for link in message.transforms
        }
        self.T_base_lidar = self._mount(self._first(CLOUD).header.frame_id)
        self.T_base_imu, self._accel_to_si = None, 1.0
        if self._topics[IMU]:
            sample = self._first(IMU)
            self.T_base_imu = self._mount(sample.header.frame_id)
            is_in_g = np.linalg.norm(_xyz(sample.linear_acceleration)) < GRAVITY_M_S2**0.5
            self._accel_to_si = GRAVITY_M_S2 if is_in_g else 1.0

    def sweeps(self) -> Iterator[Sweep]:
        """Each waits until the IMU has passed its end, as in the peers' own readers."""
        clouds: deque[tuple[np.ndarray, np.ndarray, np.ndarray | None]] = deque()
        imu: deque[list[float]] = deque()

        def oldest() -> Sweep:
            points, times_s, rings = clouds.popleft()
            end_s = times_s.max()
            rows = [imu.popleft() for _ in range(sum(row[0] <= end_s for row in imu))]
            return Sweep(points, times_s, rings, np.reshape(rows, (-1, 7)))

        ends_s: deque[float] = deque()
        for kind, message in self._messages(*self._topics.values()):
            if kind == IMU:
                accel = [self._accel_to_si * each for each in _xyz(message.linear_acceleration)]
                imu.append([_stamp_s(message), *accel, *_xyz(message.angular_velocity)])
            elif len((cloud := _read_cloud(message))[0]):
                clouds.append(cloud)
                ends_s.append(cloud[1].max())
            while clouds and (not self._topics[IMU] or (imu and imu[-1][0] > ends_s[0])):
                ends_s.popleft()
                yield oldest()
        while clouds:
            yield oldest()

    def _topic_of(self, kind: str) -> str | None:
        """Of several, the first in the bag's list."""
        return next((each.topic for each in self._reader.connections if each.msgtype == kind), None)

    def _messages(self, *topics: str | None) -> Iterator[tuple[str, Any]]:
        wanted = [each for each in self._reader.connections if each.topic in topics]
        for connection, _, raw in self._reader.messages(wanted) if wanted else ():
            yield connection.msgtype, self._reader.deserialize(raw, connection.msgtype)

    def _first(self, kind: str) -> Any:
        return next(self._messages(self._topics[kind]))[1]

    def _mount(self, frame: str) -> np.ndarray:
        (root, T_root_frame), (base_root, T_root_base) = self._above(frame.lstrip("/")), self._above(BASE_FRAME)
        if root != base_root:
            raise LookupError(f"no static transform leads from {BASE_FRAME} to {frame}")
        return np.linalg.inv(T_root_base) @ T_root_frame

    def _above(self, frame: str) -> tuple[str, np.ndarray]:
        T_root_frame = np.eye(4)
        while frame in self._links:
            frame, T_parent_child = self._links[frame]
            T_root_frame = T_parent_child @ T_root_frame
        return frame, T_root_frame


def _read_cloud(message: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
    layout = {field.name: (FIELD_TYPES[field.datatype], field.offset) for field in message.fields}
    formats, offsets = zip(*layout.values(), strict=True)
    cloud = message.data.view(
        np.dtype({"names": [*layout], "formats": formats, "offsets": offsets, "itemsize": message.point_step})
    )
    cloud = cloud[np.isfinite(cloud["x"]) & (cloud["x"] != 0)]
    field = next((name for name in TIME_FIELDS if name in layout), None)
    times_s = cloud[field].astype(float) if field else np.zeros(len(cloud))
    if len(cloud) and np.ptp(times_s) > LONGEST_SWEEP_S:
        times_s *= 1e-9
    if len(cloud) and times_s.min() < LONGEST_SWEEP_S:
        times_s += _stamp_s(message)
    return np.c_[cloud["x"], cloud["y"], cloud["z"]].astype(float), times_s, cloud["ring"] if "ring" in layout else None


def _stamp_s(message: Any) -> float:
    return float(message.header.stamp.sec + message.header.stamp.nanosec * 1e-9)


def _xyz(vector: Any) -> list[float]:
    return [vector.x, vector.y, vector.z]


def _matrix(transform: Any) -> np.ndarray:
    T, q = np.eye(4), transform.rotation
    T[:3, :3], T[:3, 3] = Rotation.from_quat([q.x, q.y, q.z, q.w]).as_matrix(), _xyz(transform.translation)
    return T
