"""The whole ROS 2 graph at 1x: start-up, drops, CPU, latency and accuracy. It needs `make ros` and a quiet machine.

python benchmarks/ros_graph.py FOLDER [COURSE]...

A course is one of the simulator's, or `one_minute` or `dense`. Those that FOLDER lacks are simulated into it.
Run it twice after an install: the first start compiles.
"""

import json
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
import psutil
from nav_msgs.msg import Odometry
from sensor_msgs.msg import PointCloud2
from trials import course_in

from compslam_ros.core.settings import InputSettings
from compslam_ros.evaluation.metrics.trajectory_error import trajectory_error
from compslam_ros.io.files.trajectory_files import read_trajectory
from compslam_ros.io.messages.wire import POINT_CLOUD, deserialize, stamp_ns
from compslam_ros.io.recording import open_recording
from compslam_ros.io.sensors.decoder import Decoder
from compslam_ros.nodes.base.links import qos
from compslam_ros.simulation.course import load_course

sys.path.insert(0, str(Path(__file__).parents[1] / "test"))
from support.dds import Dds

DEFAULT_NODES = ("vtio", "lidar_odometry", "lidar_mapping", "map_client")
SAME_SCAN_NS = 20_000_000
"""A scan ends at its last return, which varies by less than this."""
BEFORE_END_NS = 500_000_000
"""The nodes' CPU time is read this long before the bag ends, while they still run."""
COLUMNS = (
    "Course",
    "Nodes ready (s)",
    "Playing (s)",
    "Scans dropped",
    "Images dropped",
    "Cores",
    "Latency, median (ms)",
    "99 % (ms)",
    "RMSE (m)",
)


def own_course(name: str) -> dict[str, Any] | None:
    """The start of `mine`: as it is, or with a 128-beam LiDAR at 10 Hz and two cameras at 20 Hz."""
    course = load_course("mine").model_dump()
    if name == "one_minute":
        course["motion"] |= {"route": [[2, 0, 0], [50, 0, 0], [50, 4, 0], [50, 17, 1.25]], "stops": [[0, 4]]}
    elif name == "dense":
        course["motion"] |= {"route": [[2, 0, 0], [34, 0, 0]], "stops": [[0, 2]]}
        course["sensors"]["lidar"] |= {"layout": "ouster", "rings": 128, "columns": 1024, "fov_deg": 45}
        lens = {"size": [640, 480], "focal": 380, "model": "equidistant", "distortion": [-0.04, 0.005, -0.003, 0.0004]}
        for camera, y_m in (("cam0", 0.055), ("cam1", -0.055)):
            course["sensors"][camera] = {"kind": "camera", "rate": 20, "xyz": [0.4, y_m, 0.1], **lens}
    else:
        return None
    return course


class Stopwatch:
    """From the player's sending of a scan to the arrival of its pose, by the time stamps of DDS itself."""

    def __init__(self, dds: Dds, decoder: Decoder) -> None:
        self.sent_ns: dict[int, int] = {}
        self._sweep_ns: int | None = None
        self._decoder, self._topic, self._answered_ns = decoder, str(decoder.topics.lidar), {}
        dds.node.create_subscription(PointCloud2, self._topic, self._take_scan, qos(50), raw=True)
        dds.node.create_subscription(Odometry, "lidar_odometry/odometry", self._take_pose, qos(50))

    def _take_scan(self, data: bytes, info: Any) -> None:
        """Only the first is decoded, for the time from its header to its end. More would take CPU from the nodes."""
        header_ns = stamp_ns(deserialize(data, POINT_CLOUD))
        if self._sweep_ns is None:
            self._sweep_ns = self._decoder.decode(self._topic, data)[0].stamp_ns - header_ns
        self.sent_ns[header_ns + self._sweep_ns] = info["source_timestamp"]

    def _take_pose(self, message: Odometry, info: Any) -> None:
        self._answered_ns[stamp_ns(message)] = info["received_timestamp"]

    def latencies_ms(self) -> np.ndarray:
        stamps_ns, answered_ns = np.array([*self._answered_ns.items()]).T
        nearest = {stamp: np.abs(stamps_ns - stamp).argmin() for stamp in self.sent_ns}
        pairs = [(stamp, k) for stamp, k in nearest.items() if abs(stamps_ns[k] - stamp) < SAME_SCAN_NS]
        return np.array([answered_ns[k] - self.sent_ns[stamp] for stamp, k in pairs]) / 1e6


def cpu_s(nodes: list[psutil.Process]) -> np.ndarray:
    return np.array([sum(node.cpu_times()[:2]) for node in nodes])


def measure(course: Path, dds: Dds) -> list[str]:
    with open_recording(course / "bag", InputSettings(self_check=False)) as recording:
        watch, topics = Stopwatch(dds, Decoder(recording.interpretation)), recording.source.topics
        scans, end_ns = topics[str(recording.topics.lidar)].count, recording.source.end_ns
        images = sum(topics[camera.image].count for camera in recording.topics.cameras)
    started_s = time.monotonic()
    graph = dds.spawn(
        [sys.executable, "-m", "compslam_ros", "launch", "--bag", str(course / "bag"), "--out", str(dds.out)]
    )
    dds.until(lambda: all(f"[{name}]: ready" in graph.log() for name in DEFAULT_NODES))
    ready_s = time.monotonic()
    dds.until(lambda: "playing" in graph.log())
    playing_s = time.monotonic()
    nodes = [child for child in psutil.Process(graph.pid).children() if child.name() != "player"]
    names, before_s = [node.name() for node in nodes], cpu_s(nodes)
    # By stamps and not by a count, since this probe may miss scans that the nodes get.
    dds.until(
        lambda: max(watch.sent_ns, default=0) > end_ns - BEFORE_END_NS or graph.poll() is not None, patience_s=3600
    )
    assert graph.poll() is None, f"the graph ended before the probe saw its last scans:\n{graph.log()}"
    cores = (cpu_s(nodes) - before_s) / (time.monotonic() - playing_s)
    assert dds.wait_for_exit(graph) == 0, graph.log()

    counts = json.loads((dds.out / "summary.json").read_text())["counts"]
    error = trajectory_error(read_trajectory(dds.out / "trajectory.tum"), read_trajectory(course / "truth.tum"))
    shares = ", ".join(f"{name} {share:.2f}" for name, share in zip(names, cores, strict=True))
    return [
        course.name,
        *(f"{moment_s - started_s:.1f}" for moment_s in (ready_s, playing_s)),
        f"{scans - counts['scans']} of {scans}",
        f"{images - counts['images']} of {images}",
        f"{cores.sum():.2f} ({shares})",
        *(f"{latency_ms:.1f}" for latency_ms in np.percentile(watch.latencies_ms(), [50, 99])),
        f"{error.ate_m:.3f}",
    ]


def main(folder: str, *names: str) -> None:
    print("|", " | ".join(COLUMNS), "|\n" + "|---" * len(COLUMNS) + "|")
    for name in names or ("one_minute", "demo", "dense"):
        course = course_in(Path(folder).absolute(), name, own_course(name))
        with tempfile.TemporaryDirectory() as scratch:
            dds = Dds(Path(scratch))
            try:
                row = measure(course, dds)
            finally:
                dds.close()
            print("|", " | ".join(row), "|")


if __name__ == "__main__":
    main(*sys.argv[1:]) if sys.argv[1:] else sys.exit(__doc__)
