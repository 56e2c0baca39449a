"""A long mission through the whole graph, with nodes killed at random, a full disk and a step of the clock.

python benchmarks/ros_soak.py FOLDER [MINUTES]

It needs `make ros`, and user namespaces for a small disk of its own. The course is simulated into FOLDER. The data is
sent as fast as the nodes take it. The exit code is 1 if a check fails.
"""

import json
import os
import random
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import psutil
from tf2_msgs.msg import TFMessage
from trials import course_in

from compslam_ros.core.measurements import NS_PER_S
from compslam_ros.core.trajectory import Trajectory
from compslam_ros.evaluation.metrics.trajectory_error import trajectory_error
from compslam_ros.io.bags.bag import Bag
from compslam_ros.io.files.cloud_files import read_cloud
from compslam_ros.io.files.trajectory_files import read_trajectory
from compslam_ros.io.messages.poses import read_pose
from compslam_ros.io.messages.wire import stamp_ns
from compslam_ros.maps import Map
from compslam_ros.nodes.base.links import qos
from compslam_ros.simulation.course import load_course

sys.path.insert(0, str(Path(__file__).parents[1] / "test"))
from support.dds import Dds
from support.live_robot import LIDAR_NODES, STAGES, LiveRobot, longest_gap_s, shifted, step_errors_m

NODES = (*STAGES, "map_client", "map_server")
LIDAR, SPEED_M_S = "/lidar/points", 0.5
KILLS, DOWN_S, CLOCK_STEP_S = 10, 5, -7200
# As shares of the mission. Memory is compared over the last part, in which no restart frees it.
KILLS_END, DISK_FULL, CLOCK_STEP, SETTLED = 0.5, (0.27, 0.33), 0.55, 0.65


def patrol(minutes: float) -> dict[str, Any]:
    """Rounds of the `mine` course's loop, with light sensors, since the test is one of time."""
    course = load_course("mine").model_dump()
    lap = np.array(course["motion"]["route"][1:-1])
    corners = np.vstack([[2, 0, 0], *[lap] * (1 + int(minutes))])
    lengths_m = np.cumsum(np.linalg.norm(np.diff(corners, axis=0), axis=1))
    route = corners[: 2 + np.searchsorted(lengths_m, 60 * minutes * SPEED_M_S + 10)]
    course["motion"] |= {"route": route.tolist(), "speed": SPEED_M_S, "stops": [[0, 4]]}
    course["sensors"]["lidar"]["columns"], course["sensors"]["imu"]["rate"] = 400, 100
    del course["sensors"]["legs"]
    return course


class Soak:
    def __init__(self, dds: Dds, course: Path, disk: Path) -> None:
        self.dds, self.disk, self.out = dds, disk, disk / "out"
        self.robot = LiveRobot(dds, course, until_s=1)
        self.scans_ns: list[int] = []
        """Of those sent, on the course's clock, as are the keys of `odom`."""
        self.odom: dict[int, np.ndarray] = {}
        self.memory_mb: list[list[float]] = []
        self.killed: list[str] = []
        dds.node.create_subscription(TFMessage, "/tf", self._take_tf, qos(1000))
        options = ["--out", str(self.out), "--with", "map_server", "--set", f"maps.server_folder={disk / 'server'}"]
        self.graph = dds.spawn([sys.executable, "-m", "compslam_ros", "launch", *options])
        self.robot.nodes = dict.fromkeys(NODES)
        self.robot.wait_for_subscriptions()

    def play(self, bag: Bag, duration_s: float) -> None:
        robot, faults, has_skipped = self.robot, sorted(self._faults(duration_s), key=lambda fault: fault[0]), False
        for topic, arrival_ns, data in bag.messages([LIDAR, "/imu/data"]):
            if arrival_ns > robot.at(duration_s):
                break
            while faults and arrival_ns > robot.at(faults[0][0]):
                faults.pop(0)[1]()
            if topic == LIDAR:
                if has_skipped := not has_skipped:  # 5 Hz
                    continue
                is_turn_of_all = len(self.scans_ns) % 10 == 0
                robot.catch_up(only=NODES if is_turn_of_all else LIDAR_NODES)
                self.scans_ns.append(arrival_ns)
            robot.publishers[topic].publish(shifted(bytes(data), robot.clock_offset_s))
        robot.catch_up()
        self._note_memory()

    def _faults(self, duration_s: float) -> Iterator[tuple[float, Callable[[], None]]]:
        rng, slot_s = random.Random(0), KILLS_END * duration_s / KILLS
        for slot, name in enumerate(rng.sample(NODES * (KILLS // len(NODES)), KILLS)):
            dies_s = slot_s * (slot + rng.uniform(0.3, 0.5))
            yield dies_s, partial(self._kill, name)
            yield dies_s + DOWN_S, self._await_restart
        yield DISK_FULL[0] * duration_s, self._fill_disk
        yield DISK_FULL[1] * duration_s, (self.disk / "filler").unlink
        yield CLOCK_STEP * duration_s, partial(setattr, self.robot, "clock_offset_s", CLOCK_STEP_S)
        yield SETTLED * duration_s, self._note_memory

    def _process(self, name: str) -> psutil.Process:
        return next(child for child in psutil.Process(self.graph.pid).children() if child.name() == name)

    def _kill(self, name: str) -> None:
        self._process(name).kill()
        self.killed.append(name)
        del self.robot.nodes[name]

    def _await_restart(self) -> None:
        self.robot.nodes = dict.fromkeys(NODES)
        self.robot.wait_for_subscriptions()

    def _fill_disk(self) -> None:
        with (self.disk / "filler").open("wb", buffering=0) as filler:
            while psutil.disk_usage(str(self.disk)).free:
                filler.write(bytes(min(psutil.disk_usage(str(self.disk)).free, 1 << 20)))

    def _note_memory(self) -> None:
        self.memory_mb.append([self._process(name).memory_info().rss / 1e6 for name in NODES])

    def _take_tf(self, message: TFMessage) -> None:
        for link in message.transforms:
            if (link.header.frame_id, link.child_frame_id) == ("odom", "base_link"):
                self.odom.setdefault(int(self.unstepped(stamp_ns(link))), read_pose(link))

    def unstepped(self, stamps_ns: Any) -> Any:
        return np.where(stamps_ns < self.robot.start_ns - NS_PER_S, stamps_ns - CLOCK_STEP_S * NS_PER_S, stamps_ns)


def checks(soak: Soak, exit_code: int) -> Iterator[tuple[str, str, bool]]:
    """What was checked, what was measured, and whether that passes."""
    yield "The graph ends cleanly", f"exit code {exit_code}", exit_code == 0
    restarts = soak.graph.log().count("is started again")
    yield "Only killed nodes restart", f"{len(soak.killed)} killed, {restarts} restarts", restarts == len(soak.killed)

    complaints = sum(word in line for line in soak.graph.log().splitlines() for word in ("Traceback", "[ERROR]"))
    yield "The log has no error", f"{complaints} errors", complaints == 0

    stamps_ns = np.array(sorted(soak.odom))
    odom = Trajectory(stamps_ns, np.array([soak.odom[each] for each in stamps_ns]))
    worst_m = step_errors_m(soak.robot, odom).max()
    yield (
        "`odom` never jumps",
        f"worst step {worst_m:.2f} m off, longest gap {longest_gap_s(odom):.1f} s",
        worst_m < 0.5,
    )

    for name, before_mb, after_mb in zip(NODES, *soak.memory_mb, strict=True):
        holds_map = name in ("lidar_mapping", "map_client", "map_server")
        label = f"Memory of `{name}`" + (", with its map" if holds_map else "")
        yield label, f"{before_mb:.0f} to {after_mb:.0f} MB", after_mb < before_mb * (1.5 if holds_map else 1.05)

    runs = [soak.out / "before_time_jump", soak.out]
    summaries = [json.loads((run / "summary.json").read_text()) for run in runs]
    gaps = [gap for summary in summaries for gap in summary["gaps"] if gap["sensor"] == "lidar"]
    spans_ns = [soak.unstepped(np.array([gap["start_ns"], gap["end_ns"]])) for gap in gaps]
    ends_ns = soak.unstepped(np.array([summaries[0]["start_ns"], summaries[1]["start_ns"]]))
    spans_ns.append(ends_ns + np.array([summaries[0]["duration_s"] * NS_PER_S, 0]))
    # A scan arrives a little after its stamp.
    sent_ns = np.array(soak.scans_ns) - NS_PER_S // 10
    reported = sum(int(((start < sent_ns) & (sent_ns < end - NS_PER_S // 5)).sum()) for start, end in spans_ns)
    lost = len(sent_ns) - sum(summary["counts"]["scans"] for summary in summaries)
    found = f"{lost} of {len(sent_ns)} missed by odometry, {reported} in the summaries' gaps"
    yield "Lost scans are counted", found, abs(lost - reported) <= len(spans_ns)
    events = {kind: sum(each["fallbacks"].get(kind, 0) for each in summaries) for kind in ("restarted", "write_failed")}
    stages_killed = sum(name in LIDAR_NODES for name in soak.killed)
    is_told = events["restarted"] >= stages_killed and events["write_failed"] > 0
    yield "Faults are events", ", ".join(f"{count} `{kind}`" for kind, count in events.items()), is_told

    for run in runs:
        saved = read_trajectory(run / "trajectory.tum")
        saved = Trajectory(soak.unstepped(saved.stamps_ns), saved.poses)
        rmse_m, points = trajectory_error(saved, soak.robot.truth).ate_m, len(read_cloud(run / "map.ply"))
        found = f"{len(saved)} poses, gaps to {longest_gap_s(saved):.1f} s, RMSE {rmse_m:.2f} m; {points} points"
        yield f"`{run.name}/` opens", found, longest_gap_s(saved) < 2 and rmse_m < 0.3
    maps = [Map.open(index.parent) for index in (*soak.out.rglob("map.json"), soak.disk / "server" / "map.json")]
    submaps = [len(each.submap_ids()) for each in maps]
    is_whole = all(len(each.points(1.0)) for each, count in zip(maps, submaps, strict=True) if count)
    served = len(Map.open(soak.disk / "server").submap_ids())
    found = f"{len(maps) - 1} missions with {sum(submaps) - served} submaps, {served} on the server"
    yield "The missions open", found, is_whole and served == sum(submaps) - served


def main(folder: str, minutes: str = "60") -> int:
    if "COMPSLAM_SOAK_HAS_MOUNTS" not in os.environ:
        command = ["unshare", "--map-root-user", "--mount", sys.executable, *sys.argv]
        return subprocess.run(command, env=os.environ | {"COMPSLAM_SOAK_HAS_MOUNTS": "1"}, check=False).returncode
    course = course_in(Path(folder).absolute(), f"patrol_{minutes}", patrol(float(minutes)))
    scratch = Path(tempfile.mkdtemp(prefix="soak_", dir=course.parent))
    (disk := scratch / "disk").mkdir()
    subprocess.run(["mount", "-t", "tmpfs", "-o", "size=500m", "none", disk], check=True)
    dds = Dds(scratch)
    try:
        soak = Soak(dds, course, disk)
        with Bag(course / "bag") as bag:
            soak.play(bag, 60 * float(minutes))
        exit_code = dds.stop(soak.graph)
        print("| Check | Measured | |\n|---|---|---|")
        verdicts = []
        for label, measured, passes in checks(soak, exit_code):
            print(f"| {label} | {measured} | {'passes' if passes else 'FAILS'} |", flush=True)
            verdicts.append(passes)
        return int(not all(verdicts))
    finally:
        dds.close(show_logs=False)
        subprocess.run(["cp", "-r", disk, scratch / "saved"], check=True)
        print(f"\nThe log and the results are in {scratch}")


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]) if sys.argv[1:] else __doc__)
