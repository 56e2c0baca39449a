from dataclasses import replace

import numpy as np
import pytest
from support.room import AHEAD, wallpaper

from compslam_ros.core.errors import CompslamError
from compslam_ros.core.settings.vtio import VtioSettings
from compslam_ros.vtio.camera.self_occlusion import MASK_LEVEL, SelfOcclusionMask
from compslam_ros.vtio.camera.stripes import Stripes
from compslam_ros.vtio.camera.view import View

CAMERA = replace(AHEAD, width=320, height=240)
SHAPE = CAMERA.height, CAMERA.width


def scene(shift_px=0):
    return wallpaper()[: 2 * SHAPE[0] : 2, 2 * shift_px : 2 * (shift_px + SHAPE[1]) : 2]


def corners_in_last(*frames, dtype=np.uint8, noise=2):
    view, rng = View(CAMERA, VtioSettings()), np.random.default_rng(0)
    for frame in frames:
        view.load((frame + rng.normal(0, noise, SHAPE)).clip(0, np.iinfo(dtype).max).astype(dtype))
    return view.corners()[0]


@pytest.mark.parametrize(("level", "noise", "dtype"), [(0, 0, "u1"), (0, 3, "u1"), (20, 8, "u1"), (29000, 5, "u2")])
def test_a_black_or_blank_frame_yields_no_features_however_noisy(level, noise, dtype):
    assert len(corners_in_last(*[level] * 3, dtype=dtype, noise=noise)) == 0


def test_a_scene_yields_features_only_once_it_is_seen_twice():
    lit = 120 + 30 * scene()
    assert len(corners_in_last(lit)) == len(corners_in_last(0, lit)) == 0
    assert len(corners_in_last(lit, lit)) > 30


def test_only_the_richer_half_of_the_blocks_is_searched():
    frame = 120 + scene() * np.where(np.arange(CAMERA.width) < 160, 45, 20)
    x = corners_in_last(frame, frame)[:, 0]
    assert np.count_nonzero(x < 160) > 30
    assert np.count_nonzero(x >= 160) < np.count_nonzero(x < 160) / 4


def test_dust_that_shines_for_one_frame_is_not_picked():
    clear = np.where(np.arange(CAMERA.width) < 80, 120 + 30 * scene(), 10)
    dusty = clear.copy()
    dusty[:, 160:] += 200 * (wallpaper()[::5, ::5][:240, :160] > 0.8)
    assert np.count_nonzero(corners_in_last(dusty, dusty)[:, 0] >= 160) > 10, "were it to stay, it would be picked"
    x = corners_in_last(clear, clear, dusty)[:, 0]
    assert len(x) > 0
    assert x.max() < 160


def test_thermal_texture_is_found_where_8_bits_would_flatten_it():
    frame = 29000 + 15 * scene()
    frame[:10, :10] = 60000
    assert len(corners_in_last(frame, frame, dtype=np.uint16)) > 30
    squeezed = 255 * (frame - frame.min()) / np.ptp(frame)
    assert len(corners_in_last(squeezed, squeezed, noise=0)) == 0


def test_stripes_are_learnt_and_learnt_again_after_a_shutter():
    stripes, rng = Stripes(CAMERA.width), np.random.default_rng(0)
    for _ in range(2):
        columns = rng.normal(0, 4, CAMERA.width)
        for shift_px in range(0, 300, 3):
            true = 29000 + 30 * scene(shift_px)
            cleaned = stripes.remove((true + columns + rng.normal(0, 3, SHAPE)).astype(np.uint16), 3.0)
        assert np.diff((cleaned - true).mean(axis=0)).std() < 0.2 * np.diff(columns).std()
        stripes.relearn()


@pytest.mark.parametrize(("turn_rad", "slack_rad", "is_masked"), [(0.1, 0, True), (0, 0, False), (0.1, 0.1, False)])
def test_what_stays_put_is_masked_only_if_the_camera_has_surely_turned(turn_rad, slack_rad, is_masked):
    view = View(CAMERA, VtioSettings())
    attached = SelfOcclusionMask(view.lens[0])
    for step in range(3):
        frame = np.r_[scene(round(step * turn_rad * CAMERA.fx))[:160], scene()[160:]]
        view.load((120 + 30 * frame).clip(0, 255).astype(np.uint8))
        attached.update(step * 2 * 10**9, view.levels[MASK_LEVEL], step * np.array([0, turn_rad, slack_rad]))
    x = np.arange(20, 300, 10)
    assert np.mean(attached.static_counts(np.c_[x, np.full_like(x, 70)]) > 0) < 0.2
    assert (attached.static_counts(np.c_[x, np.full_like(x, 210)]) == 2 * is_masked).all()


def test_a_large_image_is_halved_together_with_its_lens():
    view = View(replace(AHEAD, width=1281, height=1023, cx=600, cy=500), VtioSettings())
    pixels = np.zeros((1023, 1281), np.uint8)
    pixels[498:503, 598:603] = 255
    view.load(pixels)
    assert np.unravel_index(view.pyramid[0].argmax(), (512, 641)) == (view.lens[3], view.lens[2]) == (250, 300)


def test_an_image_of_another_size_than_its_calibration_is_refused():
    with pytest.raises(CompslamError, match="160x120 images but is calibrated for 320x240"):
        View(CAMERA, VtioSettings()).load(np.zeros((120, 160), np.uint8))
