"""peers.py PEER BAG VOXEL_M OUT.tum [KEY=VALUE]...: a published LiDAR odometry on a bag. Prints its CPU seconds.

The pairs are settings in the peer's own names; GenZ-LIO's `config` names one of its shipped files to start from.
The time covers the peer's own calls. Nothing of ours is imported, so that the process's time is the peer's alone.
"""

import json
import sys
import time
from collections.abc import Callable, Iterator
from functools import reduce
from importlib.resources import files
from pathlib import Path
from typing import Any

import numpy as np
from peer_bags import PeerBag
from scipy.spatial.transform import Rotation

Poses = Iterator[tuple[float, np.ndarray]]
Options = dict[str, Any]
NO_IMU = "needs an IMU"


class Stopwatch:
    cpu_s = 0.0

    def __call__(self, function: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
        started_s = time.process_time()
        result = function(*arguments, **options)
        self.cpu_s += time.process_time() - started_s
        return result


def configure(config: Any, options: Options) -> Any:
    for key, value in options.items():
        *sections, name = key.split(".")
        setattr(reduce(getattr, sections, config), name, value)
    return config


def kiss_icp(bag: PeerBag, voxel_m: float, options: Options, timed: Stopwatch) -> Poses:
    from kiss_icp.config import KISSConfig
    from kiss_icp.kiss_icp import KissICP

    odometry = KissICP(configure(KISSConfig(), {"mapping.voxel_size": voxel_m, **options}))
    for sweep in bag.sweeps():
        start_s, end_s = sweep.times_s.min(), sweep.times_s.max()
        phases = (sweep.times_s - start_s) / (end_s - start_s) if end_s > start_s else np.empty(0)
        timed(odometry.register_frame, sweep.points, phases)
        yield end_s, odometry.last_pose @ np.linalg.inv(bag.T_base_lidar)


def rko_lio(bag: PeerBag, voxel_m: float, options: Options, timed: Stopwatch) -> Poses:
    from rko_lio.config import LIOConfig
    from rko_lio.lio import LIO

    if bag.T_base_imu is None:
        sys.exit(NO_IMU)
    odometry = None
    for sweep in bag.sweeps():
        if odometry is None:  # It asks for deskewing to be off where points have no times.
            odometry = LIO(LIOConfig(voxel_size=voxel_m, deskew=bool(np.ptp(sweep.times_s)), **options))
        for row in sweep.imu:
            timed(odometry.add_imu_measurement, row[1:4], row[4:], int(row[0] * 1e9), bag.T_base_imu)
        try:
            timed(odometry.register_scan, sweep.points, (sweep.times_s * 1e9).astype(np.int64), bag.T_base_lidar)
        except (ValueError, RuntimeError) as refusal:  # Its own pipeline skips such a scan too.
            print(refusal)
            continue
        yield sweep.times_s.max(), odometry.pose().copy()


def genz_lio(bag: PeerBag, voxel_m: float, options: Options, timed: Stopwatch) -> Poses:
    import genz_lio as genz

    if bag.T_base_imu is None:
        sys.exit(NO_IMU)
    config = genz.load_config(str(files("genz_lio") / "configs" / f"{options.pop('config', 'default/velodyne')}.yaml"))
    T_imu_lidar = np.linalg.inv(bag.T_base_imu) @ bag.T_base_lidar
    config.mapping.extrinsic_t, config.mapping.extrinsic_r = T_imu_lidar[:3, 3], T_imu_lidar[:3, :3]
    configure(config, {"mapping.down_sample_size": voxel_m, **options})
    odometry, last_s = None, np.inf
    for sweep in bag.sweeps():
        if odometry is None:
            if sweep.rings is not None:
                config.preprocess.scan_line = int(sweep.rings.max()) + 1
            odometry = genz.GenZLIO(config)
        if len(sweep.imu):
            points, times_s, rings, is_instant = sweep.points, sweep.times_s, sweep.rings, not np.ptp(sweep.times_s)
            if is_instant:
                # Its reader skips scans without point times, and it deskews from the last scan's end. One point in the
                # blind zone, stamped there, puts all others at this scan's end.
                points, times_s, rings = np.r_[points, np.zeros((1, 3))], np.r_[times_s, min(last_s, times_s[0])], None
            start_s, last_s = times_s.min(), times_s.max()
            per_point = {"timestamps": times_s - start_s, "rings": rings, "timing_prepared": is_instant}
            result = timed(odometry.register_scan, points, start_s, last_s, sweep.imu, **per_point)
            if result.valid:
                yield result.timestamp, result.pose @ np.linalg.inv(bag.T_base_imu)


PEERS = {"KISS-ICP": kiss_icp, "RKO-LIO": rko_lio, "GenZ-LIO": genz_lio}


def main(peer: str, bag: str, voxel_m: str, out: str, *pairs: str) -> None:
    options = {key: text if key == "config" else json.loads(text) for key, text in (pair.split("=") for pair in pairs)}
    timed = Stopwatch()
    poses = PEERS[peer](PeerBag(Path(bag)), float(voxel_m), options, timed)
    np.savetxt(out, [[t, *T[:3, 3], *Rotation.from_matrix(T[:3, :3]).as_quat()] for t, T in poses], fmt="%.9f")
    print(f"\ncpu_s {timed.cpu_s}")


if __name__ == "__main__":
    main(*sys.argv[1:]) if len(sys.argv) >= 5 else sys.exit(__doc__)
