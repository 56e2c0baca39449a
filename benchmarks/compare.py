"""compare.py FOLDER [PART]...: the tables of docs/benchmarks.md, on default settings. It needs a quiet machine.

The parts are accuracy, peers, ablation and speed; by default all. Courses that FOLDER lacks are simulated into it.
Real recordings are read from the folder that COMPSLAM_REAL_DATA names, and left out without it.
"""

import os
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
from trials import COMPSLAM, Trial, course_in, execute, ours, peer, real_recording

from compslam_ros.core.measurements import Scan
from compslam_ros.core.settings import Settings
from compslam_ros.io.recording import open_recording
from compslam_ros.lidar import warm_up
from compslam_ros.pipeline.chain import Pipeline

Rows = Iterator[list[str]]
VOXELS_M = {"KISS-ICP": (0.5,), "RKO-LIO": (0.2, 0.25, 0.3, 0.35), "GenZ-LIO": (0.2, 0.25, 0.3, 0.35)}
HELD_OUT = ("incline", "blackout", "culvert")
NO_CAMERA, NO_THERMAL, NO_LEGS = "--ignore=/cam0/image_raw", "--ignore=/thermal/image_raw", "--ignore=/legs/odom"
WHOLE_POSE = "--set=fallback.mode=whole_pose"


def accuracy(folder: Path) -> Rows:
    yield ["Input", "RMSE (m)", "Error over 25 m", "Longest gap (s)", "Worst odometry step (m)"]
    trials = [(f"`{name}`, real", path, ()) for name in ("kitti_drive", "hilti_hall") if (path := real_recording(name))]
    trials += [(f"`{name}`", course_in(folder, name), ()) for name in ("mine", "drone", "bore", "gauntlet")]
    trials += [("`mine` without legs", folder / "mine", (NO_LEGS,))]
    trials += [(f"`{name}`, held out", course_in(folder, name), ()) for name in HELD_OUT]
    for label, course, options in trials:
        trial = ours(course, *options)
        figures = f"{trial.rpe_percent:.2f} %", f"{trial.longest_gap_s:.2f}", f"{trial.worst_step_m:.3f}"
        yield [label, f"{trial.rmse_m:.3f}", *figures]


def peers(folder: Path) -> Rows:
    yield ["Course", "System", "Voxel (m)", "RMSE (m)", "CPU a scan (ms)", "Whole process (s)"]
    for name in ("mine", "drone"):
        course = course_in(folder, name)
        trials = [("compslam", 0.25, ours(course))]
        trials += [(system, size, peer(course, system, size)) for system in VOXELS_M for size in VOXELS_M[system]]
        for system, size, trial in trials:
            times = [f"{trial.scan_ms:.1f}", f"{trial.process.wall_s:.1f}"] if trial else ["", ""]
            yield [f"`{name}`", system, str(size), verdict(trial), *times]


def ablation(folder: Path) -> Rows:
    names = ("bore", "gauntlet", *HELD_OUT)
    courses = [course_in(folder, name) for name in names]
    has_thermal = {course: "/thermal/" in (course / "bag" / "metadata.yaml").read_text() for course in courses}
    yield ["RMSE (m)", *(f"`{name}`" for name in names)]
    for label, options in {
        "All sensors": (),
        "Without the camera": (NO_CAMERA,),
        "Without the thermal camera": (NO_THERMAL,),
        "Without legs": (NO_LEGS,),
        "Without both cameras": (NO_CAMERA, NO_THERMAL),
        "Without both cameras, whole-pose fallback": (NO_CAMERA, NO_THERMAL, WHOLE_POSE),
        "All sensors, whole-pose fallback": (WHOLE_POSE,),
        "LiDAR and IMU alone": (NO_CAMERA, NO_THERMAL, NO_LEGS),
    }.items():
        usable = {course: [each for each in options if each != NO_THERMAL or has_thermal[course]] for course in courses}
        yield [label, *(verdict(ours(c, *usable[c])) if usable[c] or not options else "" for c in courses)]
    for system, sizes in VOXELS_M.items():
        size = sorted(sizes)[len(sizes) // 2]
        yield [
            f"{system}, voxel {size} m",
            *(verdict(peer(course, system, size)) for course in courses[:2]),
            "",
            "",
            "",
        ]


def speed(folder: Path) -> Rows:
    yield ["Measure", "Result"]
    for name in ("mine", "gauntlet", "long"):
        trial = ours(course_in(folder, name))
        factor, peak_mb = trial.duration_s / trial.process.wall_s, trial.process.peak_mb
        yield [f"`compslam run` on `{name}`", f"{factor:.1f} × real time, {peak_mb:.0f} MB, RMSE {trial.rmse_m:.3f} m"]
    first_ms, *_, last_ms = scan_ms_by_tenth(folder / "long")
    yield ["CPU a scan on `long`, all stages", f"{first_ms:.2f} ms in the first tenth, {last_ms:.2f} ms in the last"]
    yield ["`compslam --help`", f"{median(execute([*COMPSLAM, '--help']).wall_s for _ in range(9)):.2f} s"]


def scan_ms_by_tenth(course: Path) -> list[float]:
    settings, spent_s = Settings(), [0.0]
    warm_up()
    with open_recording(course / "bag", settings.input) as recording, TemporaryDirectory() as mission:
        pipeline = Pipeline(settings, recording.rig, Path(mission), lambda _: None)
        for measurement in recording.measurements():
            started_s = time.process_time()
            pipeline.add(measurement)
            spent_s[-1] += time.process_time() - started_s
            spent_s += [0.0] * isinstance(measurement, Scan)
    return [1e3 * tenth.mean() for tenth in np.array_split(spent_s, 10)]


def verdict(trial: Trial | None) -> str:
    if trial is None or trial.coverage < 0.9:
        return "aborts"
    return f"{trial.rmse_m:.3f}" if trial.rmse_m < 1 else f"{trial.rmse_m:.1f}"


PARTS = {part.__name__: part for part in (accuracy, peers, ablation, speed)}


def main(folder: Path, names: list[str]) -> None:
    with TemporaryDirectory() as out:  # Fills the cache of compiled kernels.
        execute([*COMPSLAM, "run", course_in(folder, "demo") / "bag", "--out", out])
    for name in names or PARTS:
        rows = PARTS[name](folder)
        header = next(rows)
        print(f"\n| {' | '.join(header)} |\n{'|---' * len(header)}|")
        for row in rows:
            print(f"| {' | '.join(row)} |", flush=True)


if __name__ == "__main__":
    if len(sys.argv) < 2 or sys.argv[1].startswith("-") or not set(sys.argv[2:]) <= PARTS.keys():
        sys.exit(__doc__)
    main(Path(sys.argv[1]), sys.argv[2:])
