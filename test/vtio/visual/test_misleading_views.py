"""Without an IMU: things that move in the view, noise, and pictures that freeze."""

from dataclasses import replace

import cv2
import numpy as np
import pytest
from support.room import AHEAD, Run, Walk, during, repainted, seconds, wallpaper

from compslam_ros.core.measurements import DepthMap, Image
from compslam_ros.vtio.visual.corners import POINTS, new_corners


def rgbd_walk(**changes):
    return Walk(**{"duration_s": 5, "has_lidar": False, "has_imu": False, "has_depth": True} | changes)


def board(width_px, left_px):
    """Of high contrast, 1.2 m ahead. `left_px` takes a time."""

    def covered(measurement):
        left = round(left_px(seconds(measurement)))
        columns = np.arange(max(left, 0), min(left + width_px, AHEAD.width))
        field, shown = "metres", 1.2
        if isinstance(measurement, Image):
            field, shown = "pixels", (120 + 80 * wallpaper()[:750:5, 5 * (columns - left)]).clip(0, 255)
        values = getattr(measurement, field).copy()
        values[:, columns] = shown
        return replace(measurement, **{field: values})

    return covered


def expected_error_m(run):
    return run.estimates[-1].covariance[:3, :3].trace() ** 0.5


@pytest.mark.parametrize("seed", range(4))
def test_someone_who_steps_in_and_stays_ahead_does_not_take_the_odometry_along(seed):
    walk, ahead = rgbd_walk(seed=seed), board(80, lambda time_s: min(160 * (time_s - 0.5) - 80, 60))
    run = Run(walk, during(walk.measurements(), Image | DepthMap, 0.5, 9, ahead))
    assert run.healthy.all()
    assert run.error_m(0) < 0.15


@pytest.mark.parametrize("seed", range(4))
def test_a_wall_that_slides_over_the_whole_view_is_not_taken_for_the_scene(seed):
    walk, closing = rgbd_walk(seed=seed, duration_s=3), board(400, lambda time_s: 160 * (time_s - 0.5) - 400)
    run = Run(walk, during(walk.measurements(), Image | DepthMap, 0.5, 9, closing))
    assert not run.healthy[run.between(1.8)].any()
    assert run.error_m(0) < 3 * expected_error_m(run)


@pytest.mark.parametrize("rest_s", [-5, 0.5])
@pytest.mark.parametrize("seed", range(3))
def test_a_part_of_the_robot_that_fills_a_quarter_of_the_view_is_left_out(seed, rest_s):
    walk = rgbd_walk(seed=seed, duration_s=3, rest_s=rest_s)
    run = Run(walk, during(walk.measurements(), Image | DepthMap, 0, 9, board(50, lambda _: 75)))
    # Until the camera has turned enough to expose it, it costs up to 0.6 m. Taken for the scene, it costs metres.
    assert run.error_m(0) < 0.6
    assert run.error_m(1.7) < 0.1


def test_corners_of_high_contrast_do_not_crowd_out_the_others():
    image = (128 + wallpaper()[:960:4, :1280:4] * np.where(np.arange(320) < 96, 60, 20)).clip(0, 255).astype(np.uint8)
    corners = new_corners(image, np.empty((0, 2)), np.empty((0, 2)), lambda pixels: pixels[:, 0] >= 0)
    assert len(corners) == POINTS
    assert np.mean(corners[:, 0] < 96) < 0.5


@pytest.mark.parametrize("blur_px", [0.01, 1.0])
@pytest.mark.parametrize("seed", range(3))
def test_the_noise_of_a_dark_image_does_not_confirm_a_guess(seed, blur_px):
    rng, walk = np.random.default_rng(seed), rgbd_walk(seed=seed, duration_s=2, pace=4)
    noise = repainted(lambda pixels: cv2.GaussianBlur(rng.normal(40, 12, pixels.shape), (0, 0), blur_px).clip(0, 255))
    run = Run(walk, during(walk.measurements(), Image, 0.5, 9, noise))
    assert run.healthy[run.between(0, 0.5)].all() and not run.healthy[run.between(0.5)].any()


def frozen_from(measurements, begin_s, end_s):
    last = [each for each in measurements if isinstance(each, Image) and seconds(each) < begin_s][-1]
    return during(measurements, Image, begin_s, end_s, lambda image: replace(last, stamp_ns=image.stamp_ns))


def test_a_picture_that_freezes_is_no_standstill():
    walk = rgbd_walk(seed=1, duration_s=3)
    run = Run(walk, frozen_from(walk.measurements(), 1, 9))
    assert run.reasons("vtio_unhealthy") == ["its picture has frozen"]
    assert not run.healthy[run.between(1)].any() and run.times_s[-1] > 2.9
    assert 0.3 < run.error_m(0) < 3 * expected_error_m(run)


def test_a_picture_that_comes_twice_is_passed_over():
    walk = rgbd_walk(seed=1, duration_s=2)
    run = Run(walk, frozen_from(walk.measurements(), 1, 1.05))
    assert run.healthy.all() and len(run.healthy) == 39
    assert run.error_m(0) < 0.05


def test_a_camera_without_noise_may_stand_still():
    walk = rgbd_walk(seed=1, duration_s=2, rest_s=9)
    run = Run(walk, frozen_from(walk.measurements(), 0.02, 9))
    assert run.healthy.all() and len(run.healthy) == 40
    assert run.error_m(0) < 0.005
