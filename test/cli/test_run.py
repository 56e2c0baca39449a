"""`compslam run`, as a user starts it."""

import json
import os
import re
import signal
import subprocess
import sys

import numpy as np
import pytest
from scipy.spatial import KDTree
from support import rewriting as r
from support.lidar_runs import rmse
from typer.testing import CliRunner

from compslam_ros.cli.main import app
from compslam_ros.core.settings import Settings
from compslam_ros.io.files.cloud_files import read_cloud
from compslam_ros.io.files.settings_file import load_settings
from compslam_ros.io.files.trajectory_files import read_trajectory
from compslam_ros.pipeline.chain import Pipeline
from compslam_ros.simulation import simulate


def compslam(*arguments):
    return subprocess.run([sys.executable, "-m", "compslam_ros", *map(str, arguments)], capture_output=True, text=True)


def run(bag, out, *options):
    result = compslam("run", bag, "--out", out, *options)
    assert result.returncode == 0, result.stderr
    return read_trajectory(out / "trajectory.tum")


def summary_of(out):
    return json.loads((out / "summary.json").read_text())


@pytest.fixture(scope="module")
def out(short_course, tmp_path_factory):
    folder = tmp_path_factory.mktemp("run")
    run(short_course / "bag", folder)
    return folder


@pytest.mark.parametrize(("name", "limit_m"), [("kitti_drive", 0.26), ("hilti_hall", 0.10)])
def test_real_recordings_meet_their_targets_over_the_whole_run(real, tmp_path, name, limit_m):
    estimate, truth = run(real / name / "bag", tmp_path), read_trajectory(real / name / "truth.tum")

    assert rmse(estimate, truth) < limit_m
    assert estimate.stamps_ns[0] - truth.stamps_ns[0] <= 2e9 and truth.stamps_ns[-1] - estimate.stamps_ns[-1] < 0.6e9


def test_it_writes_every_file(out, short_course):
    truth, summary = read_trajectory(short_course / "truth.tum"), summary_of(out)

    for name in ("trajectory", "trajectory_odometry", "trajectory_optimized"):
        assert rmse(read_trajectory(out / f"{name}.tum"), truth) < 0.02
    assert summary["counts"]["poses"] == len(read_trajectory(out / "trajectory.tum"))
    assert summary["cpu_s"].keys() == {"lidar_odometry", "lidar_mapping", "maps"}
    assert load_settings(out / "config.yaml") == Settings()
    assert (out / "report.html").stat().st_size and any((out / "mission").iterdir())


def map_and_its_errors(out, course):
    estimate, truth = read_trajectory(out / "trajectory.tum"), read_trajectory(course / "truth.tum")
    T = truth.at(estimate.stamps_ns[:1])[0] @ np.linalg.inv(estimate.poses[0])
    points = read_cloud(out / "map.ply") @ T[:3, :3].T + T[:3, 3]
    return points, KDTree(read_cloud(course / "truth_map.ply")).query(points)[0]


def test_the_map_lies_on_the_rock(out, short_course):
    points, distances = map_and_its_errors(out, short_course)
    assert len(points) > 3000 and np.percentile(distances, 99) < 0.08


def test_a_closed_loop_takes_the_doubled_walls_out_of_the_map(tmp_path):
    corners = [[0, 0, 0], [30, 0, 0], [30, 24, 0], [0, 24, 0], [0, 0, 0], [30, 0, 0]]
    course = {
        "seed": 31,
        "passages": [{"floor": corners[n : n + 2], "width": 3.6, "height": 3} for n in range(4)],
        "motion": {"route": [[2, 0, 0], *corners[1:]], "speed": 3},
        # The legs drift through the outage, so the second pass misses the first.
        "sensors": {
            "lidar": {"kind": "lidar", "columns": 600, "range": 15, "outage": [[13, 25]]},
            "imu": {"kind": "imu", "outage": [[13, 25]]},
            "legs": {"kind": "odometry"},
        },
    }
    simulate(course, tmp_path)
    shares = []
    for closes in ("false", "true"):
        run(tmp_path / "bag", tmp_path / closes, f"--set=maps.close_loops={closes}")
        points, distances = map_and_its_errors(tmp_path / closes, tmp_path)
        shares.append(np.mean(distances[(abs(points[:, 0] - 15) < 10) & (abs(points[:, 1]) < 8)] > 0.3))
    assert shares[0] > 0.2 and shares[1] < 0.01


def test_a_second_run_into_the_same_folder_writes_the_same(out, short_course):
    names = ("trajectory.tum", "trajectory_odometry.tum", "trajectory_optimized.tum", "map.ply")
    before = [(out / name).read_bytes() for name in names]
    run(short_course / "bag", out)
    assert [(out / name).read_bytes() for name in names] == before


def test_settings_and_ignored_topics_take_effect(out, short_course, tmp_path):
    run(short_course / "bag", tmp_path, "--ignore", "/legs/odom", "--set", "lidar.resolution_m=0.5")
    counts = summary_of(tmp_path)["counts"]
    assert counts["priors"] == 0 and counts["map_points"] < summary_of(out)["counts"]["map_points"] / 3


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("{tmp}/absent --out {tmp}/out", "absent"),
        ("{bag} --out {tmp}/out --ignore /lidar/points", "nothing is usable"),
        ("{bag} --out {tmp}/out --ignore /tf_static", "input.extrinsics"),
        ("{bag} --out {tmp}/file/out", "cannot write to"),
        ("{bag} --out {tmp}/out --set lidar.max_range=3", "Did you mean lidar.max_range_m?"),
    ],
)
def test_a_mistake_is_one_line_and_exit_2_before_any_work(short_course, tmp_path, arguments, cause):
    (tmp_path / "file").touch()
    result = compslam("run", *(word.format(tmp=tmp_path, bag=short_course / "bag") for word in arguments.split()))

    assert result.returncode == 2 and cause in result.stderr and result.stderr.count("\n") == 1
    assert not (tmp_path / "out").exists()


def test_ctrl_c_saves_what_is_mapped(out, short_course, tmp_path, monkeypatch):
    add = Pipeline.add

    def add_and_interrupt(pipeline, measurement):
        if pipeline.log.counts["scans"] == 70:
            signal.raise_signal(signal.SIGINT)
        add(pipeline, measurement)

    monkeypatch.setattr(Pipeline, "add", add_and_interrupt)
    result = CliRunner().invoke(app, ["run", str(short_course / "bag"), "--out", str(tmp_path)])
    rows = (tmp_path / "trajectory.tum").read_text().splitlines()

    assert result.exit_code == 130 and summary_of(tmp_path)["interrupted"]
    assert len(rows) == 70 and rows[:45] == (out / "trajectory.tum").read_text().splitlines()[:45]
    assert len(read_cloud(tmp_path / "map.ply")) > 1000


def test_the_first_run_is_announced_before_numba_is_imported(tmp_path):
    def first_word_of(cache):
        command = [sys.executable, "-X", "importtime", "-m", "compslam_ros", "run", tmp_path, "--out", tmp_path]
        said = subprocess.run(command, capture_output=True, text=True, env=os.environ | {"NUMBA_CACHE_DIR": cache})
        return re.search("Compiling|numba", said.stderr)[0]

    assert first_word_of(str(tmp_path)) == "Compiling"
    (tmp_path / "kernel.nbi").touch()
    assert first_word_of(str(tmp_path)) == "numba"


def test_help_loads_no_heavy_library():
    code = "import sys, compslam_ros.cli.main; print({'numpy', 'numba', 'pydantic', 'rclpy'} & set(sys.modules))"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "set()\n"


def test_a_bags_gnss_fixes_put_the_map_into_east_and_north(short_course, tmp_path):
    truth, items = read_trajectory(short_course / "truth.tum"), r.read_items(short_course / "bag")
    stamps_ns = truth.stamps_ns[0] + r.S * np.arange(2, 10)
    # The course's x axis points north here, and the antenna is the LiDAR.
    x, y, z = (truth.at(stamps_ns) @ [-0.3, 0, 0.25, 1])[:, :3].T
    latitudes, longitudes = np.degrees(x / 6_335_439), np.degrees(-y / 6_378_137)
    status, covariance = r.make("sensor_msgs/NavSatStatus", 0, 1), 0.05**2 * np.eye(3).ravel()
    fixes = [
        r.Item(ns, "/gps/fix", r.make("sensor_msgs/NavSatFix", r.header(ns, "lidar"), status, *fix, covariance, 2))
        for ns, *fix in zip(stamps_ns.tolist(), latitudes, longitudes, z, strict=True)
    ]
    run(r.write_mcap(tmp_path / "bag.mcap", r.merged([i for i in items if i.time_s < 10], fixes)), tmp_path / "out")
    start, end = read_trajectory(tmp_path / "out" / "trajectory_optimized.tum").at(stamps_ns[[1, -1]])[:, :3, 3]
    north, west, up = np.diff(truth.at(stamps_ns[[1, -1]])[:, :3, 3], axis=0)[0]
    assert end - start == pytest.approx([-west, north, up], abs=0.05)
