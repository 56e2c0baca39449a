"""A robot without a LiDAR in the ROS 2 graph. Usage: ros_cameras.py COURSE OUT [OPTION...]

COURSE holds bag and truth.tum, and the options are those of `compslam launch`. At 1x it needs a quiet machine.
"""

import json
import resource
import sys
import tempfile
import time
from pathlib import Path

from compslam_ros.evaluation.metrics.trajectory_error import trajectory_error
from compslam_ros.io.bags.bag import Bag
from compslam_ros.io.files.trajectory_files import read_trajectory

sys.path.insert(0, str(Path(__file__).parents[1] / "test"))
from support.dds import Dds


def measure(dds: Dds, course: Path, out: Path, options: list[str]) -> None:
    launch = [sys.executable, "-m", "compslam_ros", "launch", "--bag", str(course / "bag"), "--out", str(out)]
    graph = dds.spawn([*launch, *options])
    dds.until(lambda: "playing" in graph.log())
    playing_s = time.monotonic()
    assert dds.wait_for_exit(graph) == 0, graph.log()
    wall_s, cpu_s = time.monotonic() - playing_s, sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    summary = json.loads((out / "summary.json").read_text())
    with Bag(course / "bag") as bag:
        images = sum(bag.topics[name].count for name in summary["topics"]["cameras"])
        duration_s = (bag.end_ns - bag.start_ns) / 1e9
    overloads = sum(event["kind"] == "overload" for event in summary["events"])
    print(f"{duration_s:.0f} s of data; all nodes had ended {wall_s:.0f} s after it began to play")
    print(f"{summary['counts']['images']} of {images} images used; {overloads} overloads")
    print(f"CPU: {cpu_s:.0f} s with start-up and player; by stage {summary['cpu_s']}")
    print(f"verdict: {summary['verdict']}, expected error {summary['expected_error_m']:.3f} m")
    for name in ("trajectory.tum", "trajectory_optimized.tum"):
        found = read_trajectory(out / name)
        rmse_m = trajectory_error(found, read_trajectory(course / "truth.tum")).ate_m
        print(f"{name}: {len(found)} poses, {rmse_m:.3f} m RMSE")


def main(course: str, out: str, *options: str) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        dds = Dds(Path(scratch))
        try:
            measure(dds, Path(course).absolute(), Path(out).absolute(), list(options))
        finally:
            dds.close()


if __name__ == "__main__":
    main(*sys.argv[1:]) if sys.argv[2:] else sys.exit(__doc__)
