"""One run of ours or of a peer, as a process of its own, and what it scored."""

import json
import os
import re
import subprocess
import sys
import time
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory, TemporaryFile

import numpy as np

from compslam_ros.core.measurements import NS_PER_S
from compslam_ros.core.trajectory import Trajectory
from compslam_ros.evaluation.metrics.trajectory_error import trajectory_error
from compslam_ros.io.files.trajectory_files import read_trajectory
from compslam_ros.simulation import simulate
from compslam_ros.simulation.course import CourseSource

HERE = Path(__file__).parent
COMPSLAM = [sys.executable, "-m", "compslam_ros"]
PEER_PYTHON = os.environ.get("COMPSLAM_PEER_PYTHON", sys.executable)


@dataclass(frozen=True)
class Process:
    code: int
    output: str
    wall_s: float
    cpu_s: float
    """User plus system, with that of its children."""
    peak_mb: float


@dataclass(frozen=True)
class Trial:
    process: Process
    rmse_m: float
    rpe_percent: float | None
    coverage: float
    """The share of the course's duration between the first pose and the last."""
    longest_gap_s: float
    worst_step_m: float
    """Of odometry: how far one step is off the true motion."""
    scan_ms: float
    """CPU time a scan. Ours is that of odometry plus mapping."""
    duration_s: float
    scans: int


def course_in(folder: Path, name: str, source: CourseSource | None = None) -> Path:
    """Simulated unless it is there: from the source, else from `courses/`, else from the package's course."""
    if not (folder / name / "bag").exists():
        print(f"simulating {name}", file=sys.stderr)
        own = HERE / "courses" / f"{name}.yaml"
        simulate(source or (own if own.exists() else name), folder / name)
    return folder / name


def real_recording(name: str) -> Path | None:
    folder = Path(os.environ.get("COMPSLAM_REAL_DATA", HERE.parents[1] / "shared" / "real"), name)
    return folder if folder.is_dir() else None


def execute(command: Sequence[object]) -> Process:
    with TemporaryFile("w+") as log:
        started_s = time.monotonic()
        child = subprocess.Popen([str(word) for word in command], stdout=log, stderr=log)
        _, status, usage = os.wait4(child.pid, 0)
        child.returncode, wall_s = os.waitstatus_to_exitcode(status), time.monotonic() - started_s
        log.seek(0)
        return Process(child.returncode, log.read(), wall_s, usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1e3)


def succeeded(process: Process) -> Process:
    if process.code:
        sys.exit(process.output)
    return process


@cache
def ours(course: Path, *options: str) -> Trial:
    with TemporaryDirectory() as out:
        process = succeeded(execute([*COMPSLAM, "run", course / "bag", "--out", out, *options]))
        summary = json.loads(Path(out, "summary.json").read_text())
        best, odometry = (read_trajectory(Path(out, f"trajectory{part}.tum")) for part in ("", "_odometry"))
    cpu_s = summary["cpu_s"]["lidar_odometry"] + summary["cpu_s"]["lidar_mapping"]
    return _judged(course, process, best, odometry, cpu_s, summary["counts"]["scans"])


def peer(course: Path, name: str, voxel_m: float, *settings: str) -> Trial | None:
    """None if it crashed, or gave no poses. The settings are those of peers.py."""
    with TemporaryDirectory() as out:
        path = Path(out, "poses.tum")
        process = execute([PEER_PYTHON, HERE / "peers.py", name, course / "bag", voxel_m, path, *settings])
        if "ModuleNotFoundError" in process.output:
            sys.exit(f"{name} is not installed: run `make benchmarks`")
        if process.code or not path.stat().st_size:
            return None
        poses = read_trajectory(path)
    cpu_s = float(re.findall(r"^cpu_s (\S+)", process.output, re.MULTILINE)[-1])
    return _judged(course, process, poses, poses, cpu_s, len(poses))


def rmse_text(rmse_m: float) -> str:
    return f"{rmse_m:.3f}" if rmse_m < 1 else f"{rmse_m:.1f}"


def _judged(course: Path, process: Process, best: Trajectory, odometry: Trajectory, cpu_s: float, scans: int) -> Trial:
    truth = read_trajectory(course / "truth.tum")
    error, duration_ns = trajectory_error(best, truth), np.ptp(truth.stamps_ns)
    known = truth.covers(odometry.stamps_ns)
    steps = [np.linalg.inv(T[:-1]) @ T[1:] for T in (odometry.poses[known], truth.at(odometry.stamps_ns[known]))]
    return Trial(
        process,
        error.ate_m,
        error.rpe_percent,
        np.ptp(best.stamps_ns) / duration_ns,
        np.diff(best.stamps_ns).max() / NS_PER_S,
        np.linalg.norm((steps[0] - steps[1])[:, :3, 3], axis=1).max(),
        1e3 * cpu_s / scans,
        duration_ns / NS_PER_S,
        scans,
    )
