"""The `real` part of compare.py: we and the peers on the real recordings. Each try goes to stderr."""

import sys
from collections.abc import Iterator
from pathlib import Path

from trials import ours, peer, real_recording, rmse_text

Try = tuple[float, tuple[str, ...]]
"""A voxel size in m, and settings for peers.py."""
LIDAR_AND_IMU = ("--set=input.priors=[none]", "--set=input.camera_topics=[none]")
LEAST_COVERAGE = 0.8
"""GenZ-LIO starts after 20 IMU samples, which at 10 Hz are a seventh of the KITTI drive."""
PEERS = ("KISS-ICP", "RKO-LIO", "GenZ-LIO")


def kiss_icp(*voxels_m: float) -> list[Try]:
    return [(voxel_m, ()) for voxel_m in voxels_m]


def rko_lio(*settings: str) -> list[Try]:
    """Its shipped correspondence distance of 0.5 m is less than a car moves from scan to scan."""
    return [
        (voxel_m, (f"max_correspondence_distance={distance_m}", *settings))
        for distance_m in (0.5, 1.5, 3.0)
        for voxel_m in (1.0, 0.5, 2.0)
    ]


def genz_lio(experiment: str, *root_voxels_m: float) -> list[Try]:
    """It adapts the scan's voxel size by itself, so it is that of its map which is tried."""
    return [
        (0.25, (f"config={config}", f"mapping.voxel_size={root_m}"))
        for config in (f"experiments/{experiment}", "default/velodyne")
        for root_m in root_voxels_m
    ]


CAR = (kiss_icp(1.0, 0.5, 2.0), rko_lio(), genz_lio("geode/vlp16_offroad", 1.0, 2.0, 4.0))
LEGGED = (
    kiss_icp(1.0, 0.5, 0.25),
    rko_lio("double_downsample=false"),  # As in its authors' file for the Leg-KILO data set.
    genz_lio("subt_mrs/vlp16_multi_floor", 0.5, 1.0, 2.0),
)
TRIES: dict[str, tuple[list[Try], ...]] = {
    "kitti_drive": CAR,
    "kitti_camera": CAR,
    "anymal_urban": LEGGED,
    "hilti_hall": (kiss_icp(1.0, 0.5, 0.25), [], []),
}
"""By peer. The first of each is what it ships for such a robot. There are none where it lacks the IMU that it needs."""


def real(_: Path) -> Iterator[list[str]]:
    yield ["RMSE (m), real", "compslam", "On LiDAR and IMU alone", *PEERS]
    for name, tries in TRIES.items():
        if recording := real_recording(name):
            own = (rmse_text(ours(recording, *options).rmse_m) for options in ((), LIDAR_AND_IMU))
            yield [f"`{name}`", *own, *(best_of(recording, *each) for each in zip(PEERS, tries, strict=True))]


def best_of(recording: Path, system: str, tries: list[Try]) -> str:
    """The best RMSE, and in brackets that of the first try."""
    if not tries:
        return "no IMU"
    errors_m = [rmse_m(recording, system, *each) for each in tries]
    best_m = min((error_m for error_m in errors_m if error_m is not None), default=None)
    return f"{as_text(best_m)} ({as_text(errors_m[0])})"


def rmse_m(recording: Path, system: str, voxel_m: float, settings: tuple[str, ...]) -> float | None:
    trial = peer(recording, system, voxel_m, *settings)
    error_m = trial.rmse_m if trial and trial.coverage >= LEAST_COVERAGE else None
    print(f"{recording.name}, {system}, voxel {voxel_m} m", *settings, "->", as_text(error_m), file=sys.stderr)
    return error_m


def as_text(error_m: float | None) -> str:
    return "aborts" if error_m is None else rmse_text(error_m)
