"""Mapping on a robot without a LiDAR, behind VTIO and odometry, with no ROS in between."""

from dataclasses import replace

import numpy as np
import pytest

from compslam_ros.core.measurements import LIDAR_MAPPING, LIDAR_ODOMETRY, VTIO, PoseEstimate
from compslam_ros.core.rig import Rig
from compslam_ros.core.settings import Settings
from compslam_ros.fusion.verdict import LOST, Verdict, expected_error_m
from compslam_ros.maps.poses import yaw_transform
from compslam_ros.pipeline.bypass import MappingBypass
from compslam_ros.pipeline.mapping_stage import MappingStage
from compslam_ros.pipeline.vtio_bypass import VtioBypass

T_ODOM_START = yaw_transform(0.5, np.array([1.0, 2, 0]))


def pose(time_ms, source, error_m, start_ms=0):
    """Of a robot that moves along x at 1 m/s."""
    T_start_base = yaw_transform(0.0, np.array([(time_ms - start_ms) / 1e3, 0, 0]))
    return PoseEstimate((1000 + time_ms) * 10**6, T_start_base, source, np.diag([error_m**2, 0, 0, 0, 0, 0]))


def odometry(time_ms):
    """It counts on being 50 % off."""
    estimate = pose(time_ms, LIDAR_ODOMETRY, time_ms / 2e3)
    return replace(estimate, T_world_base=T_ODOM_START @ estimate.T_world_base)


def frames(start_ms, end_ms, held_ms=0):
    """VTIO's poses at 25 Hz, each with the time at which it arrives."""
    return [(max(t, start_ms + held_ms), pose(t, VTIO, 0.1, start_ms)) for t in range(start_ms, end_ms, 40)]


def run(arrivals, end_ms, is_expected=True, T_map_odom=None):
    mapping = MappingStage(Settings(), Rig(priors=(VTIO,)))
    if T_map_odom is not None:
        mapping.rejoin(T_map_odom, None)
    bypass, outputs = VtioBypass(mapping, is_fresh=True), []
    bypass.is_expected = is_expected
    for time_ms in range(0, end_ms, 100):
        while arrivals and arrivals[0][0] <= time_ms + 250:
            bypass.add(arrivals.pop(0)[1])
        mapping.estimator.add(odometry(time_ms))
        outputs += bypass.step(mapping.step(odometry(time_ms).stamp_ns, None))
    return [*outputs, *bypass.flush()], [event.kind for event in bypass.events.take()]


def assert_on_the_way(outputs, T_map_start):
    times_ms = [output.estimate.stamp_ns // 10**6 - 1000 for output in outputs]
    expected = [T_map_start @ pose(time_ms, "", 0).T_world_base for time_ms in times_ms]
    np.testing.assert_allclose([output.estimate.T_world_base for output in outputs], expected, atol=1e-6)


def test_vtios_poses_pass_as_they_are_after_a_late_start_each_with_odometrys_at_its_stamp():
    outputs, events = run(frames(0, 3000, held_ms=2000), 3100)

    assert not events and len(outputs) == 75
    assert_on_the_way(outputs, np.eye(4))
    assert [expected_error_m(output.estimate) for output in outputs] == pytest.approx([0.1] * 75)
    expected = [odometry(time_ms).T_world_base for time_ms in range(0, 3000, 40)]
    np.testing.assert_allclose([output.T_odom_base for output in outputs], expected, atol=1e-9)


def test_odometry_bridges_to_a_restarted_vtio_whose_world_begins_anew():
    outputs, events = run(frames(0, 2000) + frames(3000, 6000, held_ms=1500), 6100)

    assert events == ["stand_in", "rejoined"]
    assert_on_the_way(outputs, np.eye(4))
    assert np.diff([output.estimate.stamp_ns for output in outputs]).max() < 0.4e9
    # Each VTIO has 0.1 m, and odometry adds half of the 1.04 m between them.
    assert expected_error_m(outputs[-1].estimate) == pytest.approx(np.linalg.norm([0.1, 0.52, 0.1]), abs=0.05)


def test_a_robot_whose_vtio_stays_away_gets_lost():
    verdict = Verdict()
    for output in run(frames(0, 1000), 6000)[0]:
        verdict.add(output.estimate)
    assert verdict.worst == LOST and verdict.spans[0].start_ns > odometry(1500).stamp_ns


@pytest.mark.parametrize("is_expected", [False, True])
def test_odometry_serves_if_vtio_never_comes(is_expected):
    outputs, _ = run([], 1000, is_expected)
    assert len(outputs) == 10
    assert_on_the_way(outputs, T_ODOM_START)


def test_a_restarted_mapping_follows_vtio_from_the_pose_that_was_handed_over():
    T_map_odom = yaw_transform(1.0, np.array([0, 5.0, 0]))
    outputs, _ = run(frames(0, 1000), 1100, T_map_odom=T_map_odom)
    assert_on_the_way(outputs, T_map_odom @ T_ODOM_START)


def test_odometry_stands_in_for_mapping_from_vtios_last_covariance():
    bypass, replaced = MappingBypass(), []
    bypass.has_lidar = False
    for time_ms in range(0, 9000, 100):
        replaced += bypass.add_odometry(odometry(time_ms))
        if time_ms <= 8000:
            bypass.add_mapped(pose(time_ms - 30, LIDAR_MAPPING, 0.1))

    np.testing.assert_allclose(replaced[-1].T_world_base, pose(8900, "", 0).T_world_base, atol=1e-9)
    assert expected_error_m(replaced[-1]) == pytest.approx(np.hypot(0.1, 0.45), abs=0.02)
