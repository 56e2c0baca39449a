"""peers.py PEER BAG VOXEL_M OUT.tum: a published LiDAR odometry on a simulated bag. Prints its CPU seconds.

The time covers the peer's own calls. Nothing of ours is imported, so that the process's time is the peer's alone.
"""

import sys
import time
from collections.abc import Callable, Iterator
from importlib.resources import files
from pathlib import Path
from typing import Any

import numpy as np
from rosbags.highlevel import AnyReader
from scipy.spatial.transform import Rotation

Scans = Iterator[tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]]
"""Points, their absolute times and rings, and the IMU's rows (time, accel, gyro) since the last scan."""
Mounts = dict[str, np.ndarray]
Poses = Iterator[tuple[float, np.ndarray]]
FIELD_TYPES = {2: "u1", 4: "u2", 6: "u4", 7: "f4", 8: "f8"}


class Stopwatch:
    cpu_s = 0.0

    def __call__(self, function: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
        started_s = time.process_time()
        result = function(*arguments, **options)
        self.cpu_s += time.process_time() - started_s
        return result


def read_scans(bag: Path, mounts: Mounts) -> Scans:
    imu: list[list[float]] = []
    with AnyReader([bag]) as reader:
        wanted = [c for c in reader.connections if c.topic in ("/tf_static", "/imu/data", "/lidar/points")]
        for connection, _, raw in reader.messages(wanted):
            message = reader.deserialize(raw, connection.msgtype)
            if connection.topic == "/tf_static":
                for link in message.transforms:
                    q, p, T = link.transform.rotation, link.transform.translation, np.eye(4)
                    T[:3, :3], T[:3, 3] = Rotation.from_quat([q.x, q.y, q.z, q.w]).as_matrix(), (p.x, p.y, p.z)
                    mounts[link.child_frame_id] = T
                continue
            stamp_s = message.header.stamp.sec + message.header.stamp.nanosec * 1e-9
            if connection.topic == "/imu/data":
                a, w = message.linear_acceleration, message.angular_velocity
                imu.append([stamp_s, a.x, a.y, a.z, w.x, w.y, w.z])
                continue
            layout = {field.name: (FIELD_TYPES[field.datatype], field.offset) for field in message.fields}
            formats, offsets = zip(*layout.values(), strict=True)
            cloud = message.data.view(
                np.dtype({"names": [*layout], "formats": formats, "offsets": offsets, "itemsize": message.point_step})
            )
            cloud = cloud[cloud["x"] != 0]
            times_s = stamp_s + (cloud["t"] * 1e-9 if "t" in layout else cloud["time"].astype(float))
            end_s, points = times_s.max(), np.c_[cloud["x"], cloud["y"], cloud["z"]].astype(float)
            yield points, times_s, cloud["ring"], np.reshape([row for row in imu if row[0] <= end_s], (-1, 7))
            imu = [row for row in imu if row[0] > end_s]


def kiss_icp(scans: Scans, mounts: Mounts, voxel_m: float, timed: Stopwatch) -> Poses:
    from kiss_icp.config import KISSConfig
    from kiss_icp.kiss_icp import KissICP

    config = KISSConfig()
    config.mapping.voxel_size, config.data.min_range = voxel_m, 0.5
    config.registration.max_num_iterations = 50  # At its default of 500 it is far slower than real time here.
    odometry = KissICP(config)
    for points, times_s, _, _ in scans:
        timed(odometry.register_frame, points, (times_s - times_s.min()) / np.ptp(times_s))
        yield times_s.max(), odometry.last_pose @ np.linalg.inv(mounts["lidar"])


def rko_lio(scans: Scans, mounts: Mounts, voxel_m: float, timed: Stopwatch) -> Poses:
    from rko_lio.config import LIOConfig
    from rko_lio.lio import LIO

    odometry = LIO(LIOConfig(voxel_size=voxel_m, min_range=0.5))
    for points, times_s, _, imu in scans:
        for row in imu:
            timed(odometry.add_imu_measurement, row[1:4], row[4:], int(row[0] * 1e9), mounts["imu"])
        try:
            timed(odometry.register_scan, points, (times_s * 1e9).astype(np.int64), mounts["lidar"])
        except (ValueError, RuntimeError):  # It refuses scans after a gap.
            continue
        yield times_s.max(), odometry.pose().copy()


def genz_lio(scans: Scans, mounts: Mounts, voxel_m: float, timed: Stopwatch) -> Poses:
    import genz_lio as genz

    config = genz.load_config(str(files("genz_lio") / "configs/default/velodyne.yaml"))
    config.mapping.planar_threshold, config.mapping.down_sample_size = 0.01, voxel_m  # 0.01 is its SubT setting.
    odometry = None
    for points, times_s, rings, imu in scans:
        if odometry is None:
            T_imu_lidar = np.linalg.inv(mounts["imu"]) @ mounts["lidar"]
            config.mapping.extrinsic_t, config.mapping.extrinsic_r = T_imu_lidar[:3, 3], T_imu_lidar[:3, :3]
            config.preprocess.scan_line = int(rings.max()) + 1
            odometry = genz.GenZLIO(config)
        if len(imu):
            start_s, end_s = times_s.min(), times_s.max()
            result = timed(
                odometry.register_scan, points, start_s, end_s, imu, timestamps=times_s - start_s, rings=rings
            )
            if result.valid:
                yield result.timestamp, result.pose @ np.linalg.inv(mounts["imu"])


PEERS = {"KISS-ICP": kiss_icp, "RKO-LIO": rko_lio, "GenZ-LIO": genz_lio}


def main(peer: str, bag: str, voxel_m: str, out: str) -> None:
    mounts, timed = {}, Stopwatch()
    poses = PEERS[peer](read_scans(Path(bag), mounts), mounts, float(voxel_m), timed)
    np.savetxt(out, [[t, *T[:3, 3], *Rotation.from_matrix(T[:3, :3]).as_quat()] for t, T in poses], fmt="%.9f")
    print(f"\ncpu_s {timed.cpu_s}")


if __name__ == "__main__":
    main(*sys.argv[1:]) if len(sys.argv) == 5 else sys.exit(__doc__)
