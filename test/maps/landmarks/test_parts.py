"""The parts of the landmark system, each against values that are known."""

import gtsam
import numpy as np
import pytest
from support import textured_room as room
from support.rewriting import EPOCH_NS, pose_matrix

from compslam_ros.maps.landmarks.adjustment.variables import attachment
from compslam_ros.maps.landmarks.extraction import ranging
from compslam_ros.maps.landmarks.extraction.tracker import Tracker, normalized
from compslam_ros.maps.landmarks.recognition.verification import resect
from compslam_ros.maps.landmarks.triangulation import Landmarks
from compslam_ros.maps.landmarks.view import View


def view_of(local, stamp_ns=0, ranged=False, **more):
    ranges_m = np.linalg.norm(local, axis=1)
    keypoints = local / ranges_m[:, None], ranges_m * ranged, np.arange(len(local)), np.zeros((len(local), 4), "u1")
    return View(stamp_ns, room.T_BASE_CAMERA, *keypoints, 0.002, **more)


def test_tracks_do_not_slide_while_the_camera_nears_a_wall():
    tracker, starts = Tracker(room.PINHOLE, 100), {}
    for step in range(16):
        image, depths = room.render(room.PINHOLE, pose_matrix((1.4 + 0.08 * step, 0, 0)))
        tracker.track(normalized(np.uint8(image.clip(0, 255))), np.eye(3))
        if step % 3 == 0:
            tracker.prepare_view(step * 10**8)
            sideways_m = (
                tracker.rays[:, :2]
                * ranging.ranges_from_depth(tracker.camera, depths, tracker.rays, np.eye(4))[:, None]
            )
            starts = starts or dict(zip(tracker.tracks, sideways_m, strict=True))
    slides_m = [
        np.linalg.norm(now - starts[t]) for t, now in zip(tracker.tracks, sideways_m, strict=True) if t in starts
    ]
    # Lucas-Kanade alone slides by 2.3 px.
    assert len(slides_m) > 15 and np.median(slides_m) * 150 / 1.8 < 0.6


def test_stereo_gives_the_ranges_of_the_depth_image():
    (left, depths), (right, _) = (room.render(camera, room.true_pose(1)) for camera in (room.PINHOLE, room.RIGHT))
    tracker = Tracker(room.PINHOLE, 100)
    tracker.track(normalized(np.uint8(left.clip(0, 255))), np.eye(3))
    tracker.prepare_view(0)
    found = ranging.ranges_from_stereo(tracker, room.RIGHT, normalized(np.uint8(right.clip(0, 255))))
    errors = (found / ranging.ranges_from_depth(tracker.camera, depths, tracker.rays, np.eye(4)) - 1)[found > 0]
    assert len(errors) > 80 and np.median(np.abs(errors)) < 0.01
    assert ranging.stereo_partner(room.PINHOLE, [room.FISHEYE, room.RIGHT]) is room.RIGHT


def test_triangulation_finds_the_mount_and_the_delay_and_drops_what_moves_with_the_robot():
    points = np.random.default_rng(0).uniform((-4, 3, -1), (2, 5, 1), (80, 3))
    views = []
    for time_s in np.arange(0, 2, 0.25):
        T = room.true_pose(time_s - 0.01) @ room.T_BASE_CAMERA @ pose_matrix(rpy_deg=(1, -0.5, 0))
        views.append(view_of(np.r_[(points - T[:3, 3]) @ T[:3, :3], [[0.1, 0.2, 0.5]]], room.stamp(time_s)))
    landmarks = Landmarks(views, lambda stamps_ns: np.array([room.true_pose((t - EPOCH_NS) / 1e9) for t in stamps_ns]))
    assert landmarks.mount == pytest.approx([0.01745, -0.00873, 0, -0.01], abs=2e-3)
    assert landmarks.is_good.tolist() == [True] * 80 + [False] and np.allclose(
        landmarks.positions[:80], points, atol=0.02
    )


@pytest.mark.parametrize("is_camera", [True, False])
@pytest.mark.parametrize("seed", range(4))
def test_a_pose_is_found_among_outliers_and_never_from_outliers_alone(is_camera, seed):
    rng = np.random.default_rng(seed)
    local, T = rng.uniform((-2, -2, 2), (2, 2, 6), (100, 3)), pose_matrix(rng.normal(0, 50, 3), rng.uniform(-90, 90, 3))
    view = view_of(local + rng.normal(0, 0.005, local.shape), ranged=not is_camera, is_camera=is_camera)
    points = local @ T[:3, :3].T + T[:3, 3]
    found = resect(view, np.r_[points[:40], np.roll(points[40:], 1, axis=0)])
    assert np.allclose(found.T_points_sensor, T, atol=0.02) and found.inliers[:40].all() and found.inliers.sum() < 43
    assert resect(view, np.roll(points, 1, axis=0)) is None


def test_the_attachment_factor_has_the_numeric_jacobians():
    rng = np.random.default_rng(0)
    state, offset, correction = (gtsam.Pose3.Expmap(rng.normal(0, size, 6)) for size in (1, 1, 0.05))
    tilt, twist, values = gtsam.Rot3.Expmap(rng.normal(size=3)), rng.normal(size=6), gtsam.Values()
    pose = gtsam.Pose3(tilt, np.zeros(3)) * state * offset * gtsam.Pose3.Expmap(0.02 * twist) * correction
    for key, value in enumerate([pose, state, tilt, correction, np.array([0.02])]):
        values.insert(key, value)
    factor, numeric = attachment(0, 1, offset.matrix(), np.ones(6), 2, (3, 4, twist)), []
    for key, size in enumerate([6, 6, 3, 6, 1]):
        for step in 1e-6 * np.eye(size):
            moved = gtsam.VectorValues()
            moved.insert(key, step)
            numeric.append(factor.unwhitenedError(values.retract(moved)) / 1e-6)
    assert np.allclose(factor.linearize(values).jacobian()[0], np.transpose(numeric), atol=1e-4)


@pytest.mark.parametrize(
    "damage", [{"rays": np.ones((2, 3))}, {"tracks": np.zeros(5)}, {"noise": np.zeros(3)}, {"descriptors": np.ones(2)}]
)
def test_a_damaged_layer_is_refused(damage):
    layer = view_of(np.eye(3)[:2]).to_layer()
    assert np.array_equal(View.from_layer(layer).rays, np.eye(3)[:2])
    with pytest.raises(ValueError, match=r"bad|unit"):
        View.from_layer(layer | damage)


@pytest.mark.parametrize(("offset", "convergence"), [(0.015, 0), (0, 0.015)])
def test_triangulation_takes_out_a_rolling_shutter_and_an_error_of_the_disparity(offset, convergence):
    def pose_at(time_s):
        return pose_matrix((0.8 * time_s, 0, 0), (0, 6 * np.sin(5 * time_s), 12 * np.sin(4 * time_s)))

    def seen(point, time_s):
        return (np.linalg.inv(pose_at(time_s) @ room.T_BASE_CAMERA) @ [*point, 1])[:3]

    points, views = np.random.default_rng(0).uniform((4, -2, -2), (12, 2, 2), (60, 3)), []
    for time_s in np.arange(0, 2, 0.25):
        _, y, z = np.transpose([seen(point, time_s) for point in points])
        local = np.array([seen(point, time_s + 0.03 * row) for point, row in zip(points, y / z, strict=True)])
        local /= 1 + (offset + convergence * (1 + (local[:, :1] / local[:, 2:]) ** 2)) * local[:, 2:]
        views.append(view_of(local, room.stamp(time_s), ranged=True, range_noise=(0.002, 0.003)))
    landmarks = Landmarks(views, lambda stamps_ns: np.array([pose_at((t - EPOCH_NS) / 1e9) for t in stamps_ns]))
    last, true = landmarks.corrected_view(7), np.array([seen(point, 1.75) for point in points])
    true_m = np.linalg.norm(true, axis=1)
    assert (
        np.abs(views[7].rays - true / true_m[:, None]).max()
        > 0.01
        > 0.002
        > np.abs(last.rays - true / true_m[:, None]).max()
    )
    assert np.abs(views[7].ranges_m / true_m - 1).max() > 0.1 > 0.02 > np.abs(last.ranges_m / true_m - 1).max()
