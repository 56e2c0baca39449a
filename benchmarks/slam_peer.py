"""slam_peer.py BAG VOXEL_M SPLIT_M OUT.tum: KISS-SLAM on a simulated bag. Prints its loops and its CPU seconds.

SPLIT_M is the size of its local maps. Nothing of ours is imported, so that it can run in a venv of its own.
"""

import sys
from pathlib import Path

import numpy as np
from kiss_slam.config import KissSLAMConfig
from kiss_slam.slam import KissSLAM
from peer_bags import PeerBag
from peers import Stopwatch
from scipy.spatial.transform import Rotation


def main(bag: str, voxel_m: str, split_m: str, out: str) -> None:
    config, timed, stamps_s = KissSLAMConfig(), Stopwatch(), []
    config.odometry.mapping.voxel_size, config.odometry.preprocessing.min_range = float(voxel_m), 0.5
    config.odometry.registration.max_num_iterations, config.odometry.registration.max_num_threads = 50, 1
    config.local_mapper.voxel_size, config.local_mapper.splitting_distance = float(voxel_m), float(split_m)
    config.loop_closer.detector.density_map_resolution = float(voxel_m)
    slam, source = KissSLAM(config), PeerBag(Path(bag))
    for sweep in source.sweeps():
        timed(slam.process_scan, sweep.points, (sweep.times_s - sweep.times_s.min()) / np.ptp(sweep.times_s))
        stamps_s.append(sweep.times_s.max())
    # As its own pipeline ends. The first pose is the identity before any scan.
    timed(slam.generate_new_node)
    slam.local_map_graph.erase_last_local_map()
    poses = np.array(timed(slam.fine_grained_optimization)[0])[-len(stamps_s) :] @ np.linalg.inv(source.T_base_lidar)
    np.savetxt(out, np.c_[stamps_s, poses[:, :3, 3], Rotation.from_matrix(poses[:, :3, :3]).as_quat()], fmt="%.9f")
    print(f"\nloops {len(slam.get_closures())} cpu_s {timed.cpu_s}")


if __name__ == "__main__":
    main(*sys.argv[1:]) if len(sys.argv) == 5 else sys.exit(__doc__)
