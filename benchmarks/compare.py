"""compare.py FOLDER [PART]...: the tables of docs/benchmarks.md, on default settings. It needs a quiet machine.

The parts are accuracy, peers, real, ablation and speed; by default all. Missing courses are simulated into FOLDER.
Real recordings are read from the folder that COMPSLAM_REAL_DATA names, and left out without it.
"""

import math
import os
import subprocess
import sys
import time
from collections import Counter
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import islice
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

from real_peers import real
from trials import COMPSLAM, Trial, course_in, execute, ours, peer, rmse_text

from compslam_ros.core.measurements import LIDAR_MAPPING, LIDAR_ODOMETRY, Scan
from compslam_ros.core.settings import Settings
from compslam_ros.io.recording import open_recording
from compslam_ros.pipeline.chain import MAPS, Pipeline

Rows = Iterator[list[str]]
VOXELS_M = {"KISS-ICP": (0.5,), "RKO-LIO": (0.2, 0.25, 0.3, 0.35), "GenZ-LIO": (0.2, 0.25, 0.3, 0.35)}
UNDERGROUND = {
    "KISS-ICP": ("data.min_range=0.5", "registration.max_num_iterations=50"),
    "RKO-LIO": ("min_range=0.5",),
    "GenZ-LIO": ("mapping.planar_threshold=0.01",),
}
"""At its default of 500 iterations KISS-ICP is far slower than real time here. The threshold is GenZ-LIO's for SubT."""
TIMED_PEERS = ("RKO-LIO", "GenZ-LIO")
TURNS = 3
HELD_OUT = ("incline", "blackout", "culvert")
NO_CAMERA, NO_THERMAL, NO_LEGS = "--ignore=/cam0/image_raw", "--ignore=/thermal/image_raw", "--ignore=/legs/odom"
WHOLE_POSE = "--set=fallback.mode=whole_pose"


def accuracy(folder: Path) -> Rows:
    yield ["Input", "RMSE (m)", "Error over 25 m", "Longest gap (s)", "Worst odometry step (m)"]
    names = [f"{name}{flaws}" for flaws in ("_flawed", "") for name in ("mine", "drone", "bore", "gauntlet")]
    trials = [(f"`{name}`", course_in(folder, name), ()) for name in names]
    trials += [("`mine` without legs", folder / "mine", (NO_LEGS,))]
    trials += [(f"`{name}`, held out", course_in(folder, name), ()) for name in HELD_OUT]
    for label, course, options in trials:
        trial = ours(course, *options)
        figures = f"{trial.rpe_percent:.2f} %", f"{trial.longest_gap_s:.2f}", f"{trial.worst_step_m:.3f}"
        yield [label, f"{trial.rmse_m:.3f}", *figures]


def peers(folder: Path) -> Rows:
    """Each peer at its most accurate voxel size. Then all take turns, since a shared machine's speed wanders."""
    yield ["Course", "System", "Voxel (m)", "RMSE (m)", "CPU a scan (ms)", "Whole process (s)", "Its CPU (s)"]
    for name in ("mine_flawed", "drone_flawed"):
        course = course_in(folder, name)
        systems = {("compslam", Settings().lidar.resolution_m): partial(ours.__wrapped__, course)}
        for system in TIMED_PEERS:
            size = most_accurate_voxel_m(course, system)
            systems[system, size] = partial(simulated_peer, course, system, size)
        turns = [[run() for run in systems.values()] for _ in range(TURNS)]
        for (system, size), trials in zip(systems, zip(*turns, strict=True), strict=True):
            times = map(spread, zip(*((t.scan_ms, t.process.wall_s, t.process.cpu_s) for t in trials), strict=True))
            yield [f"`{name}`", system, str(size), verdict(trials[0]), *times]


def simulated_peer(course: Path, system: str, voxel_m: float) -> Trial | None:
    return peer(course, system, voxel_m, *UNDERGROUND[system])


def most_accurate_voxel_m(course: Path, system: str) -> float:
    def rmse_m(size: float) -> float:
        trial = simulated_peer(course, system, size)
        print(f"{course.name}, {system}, voxel {size} m: {verdict(trial)}", file=sys.stderr)
        return trial.rmse_m if trial else math.inf

    sizes = VOXELS_M[system]
    return min(sizes, key=rmse_m) if len(sizes) > 1 else sizes[0]


def spread(values: Sequence[float]) -> str:
    return f"{median(values):.1f} ({min(values):.1f} to {max(values):.1f})"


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
            *(verdict(simulated_peer(course, system, size)) for course in courses[:2]),
            "",
            "",
            "",
        ]


def speed(folder: Path) -> Rows:
    yield ["Measure", "Result"]
    for name in ("mine_flawed", "gauntlet_flawed", "long"):
        trial = ours(course_in(folder, name))
        factor, peak_mb = trial.duration_s / trial.process.wall_s, trial.process.peak_mb
        yield [f"`compslam run` on `{name}`", f"{factor:.1f} × real time, {peak_mb:.0f} MB, RMSE {trial.rmse_m:.3f} m"]
    yield from first_and_last_tenth(folder / "long")
    yield first_run(course_in(folder, "demo"))
    yield ["`compslam --help`", f"{median(execute([*COMPSLAM, '--help']).wall_s for _ in range(9)):.2f} s"]


def first_run(course: Path) -> list[str]:
    """With an empty cache of compiled kernels, and then again."""
    with TemporaryDirectory() as scratch:
        command = [*COMPSLAM, "run", str(course / "bag"), "--out", f"{scratch}/run"]
        environment, times_s = os.environ | {"NUMBA_CACHE_DIR": f"{scratch}/kernels"}, []
        for _ in range(2):
            started_s = time.monotonic()
            with subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, stderr=subprocess.STDOUT) as run:
                run.stdout.readline()
                first_line_s, output = time.monotonic() - started_s, run.stdout.read()
            if run.returncode:
                sys.exit(output.decode())
            times_s.append((first_line_s, time.monotonic() - started_s))
    (first_line_s, first_s), (_, next_s) = times_s
    result = f"{first_s - next_s:.0f} s longer than the next. Its first message comes after {first_line_s:.1f} s."
    return [f"The first run after an install, on `{course.name}`", result]


def scan_costs(course: Path) -> Iterator[Counter[str]]:
    """Runs the course, and yields each stage's CPU seconds so far at every scan."""
    settings = Settings()
    with open_recording(course / "bag", settings.input) as recording, TemporaryDirectory() as mission:
        pipeline = Pipeline(settings, recording.rig, Path(mission), lambda _: None)
        for measurement in recording.measurements():
            pipeline.add(measurement)
            if isinstance(measurement, Scan):
                yield Counter(pipeline.log.cpu_s)


def first_and_last_tenth(course: Path) -> Rows:
    """Two runs take turns scan by scan, one at the start and one near the end, so that both meet the same machine."""
    scans = ours(course).scans
    tenth, early, late = scans // 10, scan_costs(course), scan_costs(course)
    before = next(islice(late, scans - tenth - 1, None))
    *_, (first, total) = zip(early, late, strict=False)
    for label, stages in {"odometry plus mapping": (LIDAR_ODOMETRY, LIDAR_MAPPING), "loop closure": (MAPS,)}.items():
        first_ms, last_ms = (1e3 * sum(spent[stage] for stage in stages) / tenth for spent in (first, total - before))
        yield [f"CPU a scan on `long`, {label}", f"{first_ms:.2f} ms in the first tenth, {last_ms:.2f} ms in the last"]


def verdict(trial: Trial | None) -> str:
    if trial is None or trial.coverage < 0.9:
        return "aborts"
    return rmse_text(trial.rmse_m)


PARTS = {part.__name__: part for part in (accuracy, peers, real, ablation, speed)}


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
