"""Steps and disparities beyond the reach of Lucas-Kanade."""

from dataclasses import replace

import numpy as np
from support.room import AHEAD, Run, Walk, placed, seconds

WIDE = replace(AHEAD, name="wide", T_base_camera=AHEAD.T_base_camera @ placed([0.6, 0, 0], [1, -3, 2]))


def test_a_wide_pair_finds_its_large_disparities():
    run = Run(Walk(seed=1, duration_s=2, cameras=(AHEAD, WIDE), has_lidar=False, has_imu=False))
    assert run.healthy.all() and run.error_m(0) < 0.08
    assert run.vtio.estimator._points.is_ranged.mean() > 0.7


def test_a_jerk_of_a_third_of_the_image_is_bridged_by_descriptors():
    def jerk(times_s):
        return np.array([placed([0, 0, 0], [0, 0, 25 * (time_s > 0.5)]) for time_s in times_s])

    walk = Walk(seed=1, duration_s=1, has_lidar=False, has_imu=False, has_depth=True, joint=jerk)
    run = Run(walk)
    first, last = walk.camera_poses(AHEAD, [seconds(run.estimates[k]) for k in (0, -1)]) @ np.linalg.inv(
        AHEAD.T_base_camera
    )
    assert run.healthy.all() and np.abs(run.poses[-1] - np.linalg.inv(first) @ last).max() < 0.03


def test_a_pair_whose_second_camera_has_tilted_still_finds_its_depths():
    walk = Walk(seed=1, duration_s=1, cameras=(AHEAD, WIDE), has_lidar=False, has_imu=False)
    believed = replace(WIDE, cy=WIDE.cy + 2.5)
    run = Run(replace(walk, cameras=(AHEAD, believed)), walk.measurements())
    assert run.healthy.all() and run.error_m(0) < 0.08
    assert run.vtio.estimator._points.is_ranged.mean() > 0.6
