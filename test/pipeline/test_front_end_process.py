"""The front end on a second core gives what it gives in one process, and its failures lose nothing."""

import os
import signal
import sys
from itertools import islice

import numpy as np
import pytest
from typer.testing import CliRunner

from compslam_ros import CompslamError
from compslam_ros.cli.main import app
from compslam_ros.core.measurements import Scan
from compslam_ros.core.settings import Settings
from compslam_ros.io.files.trajectory_files import read_trajectory
from compslam_ros.io.recording import open_recording
from compslam_ros.lidar import LidarOdometry
from compslam_ros.pipeline import chain

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks")


@pytest.fixture(autouse=True)
def two_cores(monkeypatch):
    monkeypatch.setattr(chain, "has_second_core", lambda: True)


def at_scan(monkeypatch, number, act):
    add, scans = LidarOdometry.add, []

    def add_or_act(odometry, measurement):
        scans.extend([measurement.stamp_ns] * isinstance(measurement, Scan))
        if len(scans) == number:
            act()
        return add(odometry, measurement)

    monkeypatch.setattr(LidarOdometry, "add", add_or_act)


def test_two_processes_give_the_same_poses_events_and_calibration(artifact_course, tmp_path):
    logs, settings = [], Settings()
    for may_fork in (False, True):
        with open_recording(artifact_course / "bag", settings.input) as recording:
            pipeline = chain.Pipeline(settings, recording.rig, tmp_path / str(may_fork), lambda _: None, may_fork)
            for measurement in islice(recording.measurements(), 1200):
                pipeline.add(measurement)
        waiting = pipeline.log.counts["scans"] - len(pipeline.log.trajectory("lidar_mapping"))
        assert (waiting > 5) == may_fork
        pipeline.flush()
        logs.append(pipeline.log)

    one, two = logs
    for stage in ("vtio", "lidar_odometry", "lidar_mapping"):
        assert len(one.trajectory(stage)) > 5
        assert np.array_equal(one.trajectory(stage).poses, two.trajectory(stage).poses)
    assert (one.events, one.calibration, one.cpu_s.keys()) == (two.events, two.calibration, two.cpu_s.keys())


@pytest.mark.parametrize("number", [40, 145])
def test_an_error_in_odometry_is_raised_and_the_poses_before_it_are_saved(short_course, tmp_path, monkeypatch, number):
    at_scan(monkeypatch, number, lambda: 1 / 0)
    result = CliRunner().invoke(app, ["run", str(short_course / "bag"), "--out", str(tmp_path)])

    assert "ZeroDivisionError" in str(result.exception)
    assert len(read_trajectory(tmp_path / "trajectory.tum")) == number - 1 and (tmp_path / "map.ply").exists()


def test_a_killed_process_is_named_and_what_was_mapped_is_saved(short_course, tmp_path, monkeypatch):
    own_pid = os.getpid()
    at_scan(monkeypatch, 40, lambda: os.getpid() != own_pid and os.kill(os.getpid(), signal.SIGKILL))
    result = CliRunner().invoke(app, ["run", str(short_course / "bag"), "--out", str(tmp_path)])

    assert isinstance(result.exception, CompslamError) and "SIGKILL" in str(result.exception)
    assert len(read_trajectory(tmp_path / "trajectory.tum")) >= 38 and (tmp_path / "map.ply").exists()


def test_a_scan_matcher_stays_in_the_first_process(short_course, tmp_path, monkeypatch):
    monkeypatch.delattr(os, "fork")
    settings = Settings.model_validate({"lidar": {"scan_matcher": "point_to_plane"}})
    with open_recording(short_course / "bag", settings.input) as recording:
        chain.Pipeline(settings, recording.rig, tmp_path, lambda _: None, may_fork=True).flush()
        with pytest.raises(AttributeError, match="fork"):
            chain.Pipeline(Settings(), recording.rig, tmp_path, lambda _: None, may_fork=True)
