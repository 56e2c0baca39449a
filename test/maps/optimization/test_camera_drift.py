"""The pose graph's model of a camera's odometry."""

import numpy as np
import pytest

from compslam_ros.core.keyframe import Keyframe
from compslam_ros.core.trajectory import Trajectory
from compslam_ros.maps import Map, Moment, Relative, information_of
from compslam_ros.maps.optimization.constraints import VISUAL
from compslam_ros.maps.optimization.optimizer import optimize
from compslam_ros.maps.poses import separation, yaw_transform
from compslam_ros.maps.storage.submap import Submap

MISSION, STEPS = "0123456789abcdef", 40


def turned_on_the_spot(folder, excess_rad, layers):
    """One whole turn, which the odometry takes for more, and a loop from its start to its end."""
    stamps_ns = 10**9 * np.arange(1, STEPS + 2)
    poses = np.array([yaw_transform(yaw, np.zeros(3)) for yaw in np.linspace(0, 2 * np.pi + excess_rad, STEPS + 1)])
    submap = Submap(MISSION, 0, Trajectory(stamps_ns, poses), np.zeros(STEPS + 1, "u1"), np.empty(0), (), np.zeros(3))
    map_ = Map.create(folder)
    map_.add(submap.with_keyframes([Keyframe(int(t), T, layers=layers) for t, T in zip(stamps_ns, poses, strict=True)]))
    ends = (Moment(MISSION, int(stamp_ns)) for stamp_ns in stamps_ns[[0, -1]])
    map_.graph.add([Relative(*ends, np.eye(4), information_of(0.007, 0.03), VISUAL)])
    optimize(map_)
    return map_


KEYPOINTS = {"keypoints/orb/camera": {"rays": np.eye(3)}}
SCAN = {"lidar": {"points": np.eye(3, dtype=np.float32)}}


def test_a_loop_mends_the_drift_of_a_camera_that_only_turns(tmp_path):
    map_ = turned_on_the_spot(tmp_path, 0.08, KEYPOINTS)
    assert map_.graph.loops[0].active
    assert separation(*map_.trajectory(MISSION).poses[[0, -1]])[1] < 0.01


@pytest.mark.parametrize(("excess_rad", "layers"), [(0.5, KEYPOINTS), (0.08, KEYPOINTS | SCAN)], ids=["far", "LiDAR"])
def test_a_loop_beyond_such_drift_is_switched_off(tmp_path, excess_rad, layers):
    assert not turned_on_the_spot(tmp_path, excess_rad, layers).graph.loops[0].active
