"""Stereo and RGB-D, with an IMU and without."""

from dataclasses import replace

import numpy as np
import pytest
from support.room import AHEAD, BESIDE, HALF_SIZE_M, THERMAL, Run, Walk, during, placed, repainted, seconds, wallpaper

from compslam_ros.core.errors import CompslamError
from compslam_ros.core.measurements import DepthMap, Image
from compslam_ros.core.settings import Settings
from compslam_ros.vtio import Vtio, can_run
from compslam_ros.vtio.camera.lens import rays_of
from compslam_ros.vtio.depth.sources import stereo_pairs
from compslam_ros.vtio.filter.iekf import Filter
from compslam_ros.vtio.filter.mount import STEREO, STEREO_ERRORS

BOTH = Walk(seed=2, duration_s=4, cameras=(AHEAD, BESIDE), has_lidar=False, has_depth=True)
MODES = {"stereo": replace(BOTH, has_depth=False), "RGB-D": replace(BOTH, cameras=(AHEAD,))}
black = repainted(np.zeros_like)


@pytest.fixture(scope="module")
def recorded():
    return BOTH.measurements()


def is_partner(measurement):
    return isinstance(measurement, DepthMap) or getattr(measurement, "camera", "") == BESIDE.name


@pytest.mark.parametrize("mode", MODES)
def test_features_lie_on_the_walls_before_the_robot_has_moved(mode):
    walk = replace(MODES[mode], duration_s=1.7, rest_s=9)
    run = Run(walk)
    slots, T = run.filter.slots_of(0), walk.poses(0.5)[0] @ AHEAD.T_base_camera
    features = run.filter.points[slots[run.filter.features.has_depth[slots]]]
    points = rays_of(features[:, :2]) / features[:, 2:] @ T[:3, :3].T + T[:3, 3]
    assert len(points) > 20
    assert np.median(abs((abs(points) - HALF_SIZE_M).max(axis=1))) < 0.03
    assert run.healthy.all()


@pytest.mark.parametrize("has_imu", [True, False], ids=["IMU", "no IMU"])
@pytest.mark.parametrize(("mode", "lag_s"), [("stereo", -0.002), ("stereo", 0.002), ("RGB-D", -0.02), ("RGB-D", 0.12)])
def test_it_follows_the_walk_whichever_of_two_images_comes_first(recorded, mode, lag_s, has_imu):
    run = Run(replace(MODES[mode], has_imu=has_imu), sorted(recorded, key=lambda m: seconds(m) + lag_s * is_partner(m)))
    assert run.times_s == pytest.approx(np.arange(0.012, 4, 0.05), abs=0.01)
    assert run.healthy.all()
    assert run.error_m(0) < (0.05 if has_imu else 0.1)
    assert run.error_m(0) < 3 * run.estimates[-1].covariance[:3, :3].trace() ** 0.5
    assert run.estimates[-1].velocity == pytest.approx(BOTH.truth(run.times_s[-1]).velocity, abs=0.15)


def test_the_second_camera_takes_over_from_a_dark_first_one(recorded):
    run = Run(MODES["stereo"], during(recorded, Image, 2, 9, lambda m: black(m) if m.camera == AHEAD.name else m))
    assert len(run.filter.slots_of(1)) > 25
    assert run.healthy.all()
    assert run.error_m(0) < 0.08


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("dark_s", [0.12, 1.0])
def test_without_an_imu_darkness_is_unhealthy_and_the_covariance_covers_it(recorded, mode, dark_s):
    run = Run(replace(MODES[mode], has_imu=False), during(recorded, Image, 1.5, 1.5 + dark_s, black))
    assert not run.healthy[run.between(1.5, 1.5 + dark_s)].any()
    assert run.healthy[run.between(1.7 + dark_s)].all()
    assert [event.kind for event in run.events] == ["vtio_unhealthy", "vtio_recovered"]
    assert run.vouched_error_m() < 0.05
    assert run.error_m(0) < min(3 * run.estimates[-1].covariance[:3, :3].trace() ** 0.5, 0.1 if dark_s < 0.3 else 1)


def test_without_an_imu_depth_images_with_no_reading_are_never_healthy(recorded):
    empty = during(recorded, DepthMap, 0, 9, lambda m: replace(m, metres=0 * m.metres))
    run = Run(replace(MODES["RGB-D"], has_imu=False), empty)
    assert len(run.healthy) == 80
    assert not run.healthy.any()
    assert np.isfinite(run.poses).all()


@pytest.mark.parametrize("has_imu", [True, False], ids=["IMU", "no IMU"])
@pytest.mark.parametrize("width", [50, 110])
def test_something_that_drives_across_the_view_is_ignored_or_owned_up_to(recorded, has_imu, width):
    def covered(measurement):
        left = round(140 * (seconds(measurement) - 1.5)) - width
        columns = np.arange(max(left, 0), min(left + width, AHEAD.width))
        if isinstance(measurement, DepthMap):
            metres = measurement.metres.copy()
            metres[:, columns] = 1.2
            return replace(measurement, metres=metres)
        pixels = measurement.pixels.copy()
        pixels[:, columns] = (120 + 45 * wallpaper()[:450:3, 3 * (columns - left)]).clip(0, 255)
        return replace(measurement, pixels=pixels)

    run = Run(replace(MODES["RGB-D"], has_imu=has_imu), during(recorded, Image | DepthMap, 1.5, 9, covered))
    assert run.vouched_error_m() < 0.1
    assert run.error_m(0) < 3 * run.estimates[-1].covariance[:3, :3].trace() ** 0.5


@pytest.mark.parametrize(("turn_deg", "lag_s"), [(0.3, 0), (-0.3, 0), (0, 0.02), (0, -0.02)])
def test_a_pair_s_convergence_and_time_offset_are_found(turn_deg, lag_s):
    walk = replace(MODES["stereo"], duration_s=5)
    turned = replace(BESIDE, T_base_camera=BESIDE.T_base_camera @ placed([0, 0, 0], [0, turn_deg, 0]))
    later = replace(walk, cameras=(turned,))
    later.poses = lambda times_s: walk.poses(times_s + lag_s)
    own = replace(walk, cameras=(AHEAD,)).measurements()
    run = Run(walk, sorted(own + [m for m in later.measurements() if isinstance(m, Image)], key=seconds))
    offset, *_, convergence, lag = run.filter.mounts[0].offsets[STEREO : STEREO + STEREO_ERRORS]
    assert np.degrees(convergence + offset) == pytest.approx(turn_deg, abs=0.06)
    assert lag == pytest.approx(lag_s, abs=0.003)
    assert run.error_m(0) < 0.12


def test_cameras_that_look_different_ways_are_no_pair():
    assert stereo_pairs((THERMAL, AHEAD, BESIDE)) == {2: 1}
    rig = Walk(cameras=(AHEAD, THERMAL), has_imu=False).rig
    assert not can_run(rig)
    with pytest.raises(CompslamError, match="two cameras that look the same way"):
        Vtio(Settings(), rig)


def test_a_late_pair_takes_one_prediction_for_both_its_images(recorded, monkeypatch):
    spans_s, predict = [], Filter.predict

    def noted(filter_, times_s, *rest):
        spans_s.append(np.ptp(times_s))
        predict(filter_, times_s, *rest)

    monkeypatch.setattr(Filter, "predict", noted)
    late = during(recorded, Image, 0, 9, lambda m: replace(m, stamp_ns=m.stamp_ns + 15_000_000))
    run = Run(MODES["stereo"], sorted(late, key=lambda m: seconds(m) + 0.02 * isinstance(m, Image)))
    assert run.filter.mounts[0].delay_s < -0.004 and min(spans_s) > 0.01
