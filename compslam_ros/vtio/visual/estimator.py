"""RGB-D and stereo odometry: Lucas-Kanade tracks of Shi-Tomasi corners, P3P RANSAC, and motion-only adjustment."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from compslam_ros.core.arrays import Array
from compslam_ros.core.calibration import SensorCalibration
from compslam_ros.core.camera_joint import T_base_at, joint_rate
from compslam_ros.core.geometry import adjoint, inverse, length, motion_matrix, motion_vector, orthonormalized
from compslam_ros.core.measurements import NS_PER_S, VTIO, Measurement, PoseEstimate
from compslam_ros.core.rig import Camera, Rig
from compslam_ros.vtio.camera.drawing import draw_points
from compslam_ros.vtio.depth.sources import stereo_pairs
from compslam_ros.vtio.outcome import Outcome, transported
from compslam_ros.vtio.visual.body import Body
from compslam_ros.vtio.visual.corners import POINTS, new_corners
from compslam_ros.vtio.visual.frames import Frame, Pairing, follow, is_inside, look_alike, predicted_pixels
from compslam_ros.vtio.visual.moving import MovingTracks, Tracks
from compslam_ros.vtio.visual.points import LEAST_POINTS, Points, Step, estimate_step, moved
from compslam_ros.vtio.visual.recovery import matched_step

_REFILL_SHARE = 0.8
"""Corners are sought when this share of the points is left."""
_TRACK_DRIFT_PX = 0.2
"""A Lucas-Kanade track slides by this much in each frame."""
_AMPLE_SHARE = 0.5
"""Of the points that should be in view. With fewer inliers, the step is sought again from other guesses."""
_LONGEST_LOSS_S = 0.3
"""So long, the last good frame is kept for the next to be matched with: blur passes within it."""
_RESTING_TWIST = 0.05
"""In m/s and rad/s: a robot this slow may stand still by the next frame."""
_COAST_S = 0.5
"""The velocity fades with this time constant while tracking is lost."""
_UNKNOWN_TWIST = np.diag([1.0] * 3 + [0.5] * 3) ** 2
"""In m/s and rad/s, squared: how far a robot's twist strays from its last known one."""
_DRIFT_SHARE, _DRIFT_RAD = 0.02, 0.007
"""Of the scene's depth and of the attitude, for each root of a radian of parallax or turn. No residual shows these."""
_FARTHEST_M = 50.0
_CONVERGENCE_RAD, _CONVERGENCE_WALK = 5e-4, 5e-5
"""In rad and rad/sqrt(s). A quarter of what heat and vibration do to a pair: the tracks repeat their errors over
many frames, and so show less than the filter takes them to."""


def sensors_for_scale(rig: Rig) -> tuple[Camera, Camera | None] | None:
    """The first camera with depth images, or else the first stereo pair."""
    with_depth = [(camera, None) for camera in rig.cameras if camera.name in rig.cameras_with_depth]
    pairs = [(rig.cameras[first], rig.cameras[second]) for second, first in stereo_pairs(rig.cameras).items()]
    return next(iter([*with_depth, *pairs]), None)


class _Tracked(NamedTuple):
    step: Step
    rows: Array
    """Of the points that were found."""
    tracks: Tracks
    support: tuple[int, int]
    """How many of its inliers were inliers of the last step, and how many there are."""
    is_ample: bool


class VisualEstimator:
    def __init__(self, camera: Camera, other: Camera | None) -> None:
        self._camera, self._other, self._pairing = camera, other, Pairing(camera, other)
        self._frame: Frame | None = None
        """The one to track from. Pixels, points, pose and covariance belong to it."""
        self._pixels, self._points = np.empty((0, 2)), Points.none()
        self._moving, self._body = MovingTracks(), Body(camera)
        self._T_world_camera, self._covariance = camera.T_base_camera, np.zeros((6, 6))
        self._twist, self._twist_covariance = np.zeros(6), _UNKNOWN_TWIST
        self._offset = self._offset_variance = self._offset_walk = 0.0
        """Of a stereo pair's inverse depths, in 1/m: the error of the angle at which its cameras converge."""
        if other is not None:
            baseline_m = length(other.T_base_camera[:3, 3] - camera.T_base_camera[:3, 3])
            self._offset_variance = (_CONVERGENCE_RAD / baseline_m) ** 2
            self._offset_walk = (_CONVERGENCE_WALK / baseline_m) ** 2
        self._newest_ns: int | None = None
        self._tracked_ns = self._survivors = 0
        """When a step was last found, and how many points, the first, have been inliers of one."""
        self._is_disputed = False
        """Whether most tracks contradicted that step."""
        self._repeats_at_rest = False
        """Whether the camera has no noise, as in a simulation. Else a picture that repeats has frozen."""

    def add(self, measurement: Measurement) -> list[Outcome]:
        self._pairing.add(measurement)
        return self._process(is_last=False)

    def flush(self) -> list[Outcome]:
        return self._process(is_last=True)

    def set_reference(self, estimate: PoseEstimate) -> None:
        """It needs none: each frame has its own depth."""

    def calibration(self) -> dict[str, SensorCalibration]:
        """Without an IMU there is nothing to calibrate against."""
        return {}

    def debug_image(self, camera: str) -> Array | None:
        if self._frame is None or camera != self._camera.name:
            return None
        return draw_points(self._frame.grey, self._pixels, self._points.is_ranged)

    def _process(self, is_last: bool) -> list[Outcome]:
        outcomes = []
        for image, partner in self._pairing.due(is_last):
            if self._newest_ns is None or image.stamp_ns > self._newest_ns:
                self._newest_ns = image.stamp_ns
                with np.errstate(all="ignore"):
                    outcomes.append(self._step(Frame(self._camera, self._other, image, partner, self._offset)))
        return list(filter(None, outcomes))

    def _step(self, frame: Frame) -> Outcome | None:
        last = self._frame
        if last is None:
            self._tracked_ns, self._T_world_camera = frame.stamp_ns, T_base_at(self._camera, frame.image)
            self._adopt(frame)
            is_ready = np.count_nonzero(self._points.is_ranged) >= LEAST_POINTS
            return self._outcome(frame, np.eye(4), np.zeros((6, 6)), "" if is_ready else "it sees too little depth")
        elapsed_s = (frame.stamp_ns - last.stamp_ns) / NS_PER_S
        if self._has_frozen(last, frame):
            # A driver that publishes faster than its sensor repeats single pictures.
            return self._coasted(last, frame, "its picture has frozen")[2] if elapsed_s > _LONGEST_LOSS_S else None
        best: _Tracked | None = None
        for T_guess in self._guesses(last, frame, elapsed_s):
            tracked = self._track(last, frame, T_guess)
            # Lucas-Kanade finds few points from a poor guess, but their step is a better guess.
            again = self._track(last, frame, tracked.step.T_new_old) if tracked and not tracked.is_ample else None
            best = max(filter(None, (best, tracked, again)), key=lambda each: each.support, default=None)
            if best and best.is_ample:
                break
        if best and self._moving.would_explain(best.step, last, frame):
            is_inlier = best.step.is_inlier
            self._give_up_to_moving(best.rows[is_inlier], best.tracks.flows[is_inlier])
            best = None
        return self._advance(last, frame, best, elapsed_s) if best else self._coast(last, frame, elapsed_s)

    def _has_frozen(self, last: Frame, frame: Frame) -> bool:
        if self._repeats_at_rest or not np.array_equal(last.image.pixels, frame.image.pixels):
            return False
        self._repeats_at_rest = self._tracked_ns == last.stamp_ns and length(self._twist) < _RESTING_TWIST
        return not self._repeats_at_rest

    def _guesses(self, last: Frame, frame: Frame, elapsed_s: float) -> Iterator[Array]:
        """Of `T_new_old`, the cheapest first."""
        yield inverse(motion_matrix(self._twist * elapsed_s))
        if self._twist.any():
            yield np.eye(4)
        if (T := matched_step(last, frame)) is not None:
            yield T

    def _coasted(self, last: Frame, frame: Frame, problem: str) -> tuple[Array, Array, Outcome]:
        """`T_old_new` at a fading velocity, its covariance, and the unhealthy pose that they give."""
        elapsed_s = (frame.stamp_ns - last.stamp_ns) / NS_PER_S
        T_old_new = motion_matrix(self._twist * _COAST_S * -np.expm1(-elapsed_s / _COAST_S))
        if self._tracked_ns == last.stamp_ns:
            self._twist_covariance = _UNKNOWN_TWIST + np.outer(self._twist, self._twist)
        # The error is of one twist over the whole loss, so its variance grows with the square of that time.
        lost_s, before_s = ((each.stamp_ns - self._tracked_ns) / NS_PER_S for each in (frame, last))
        covariance = self._twist_covariance * (lost_s**2 - before_s**2)
        return T_old_new, covariance, self._outcome(frame, T_old_new, covariance, problem)

    def _coast(self, last: Frame, frame: Frame, elapsed_s: float) -> Outcome:
        T_old_new, covariance, outcome = self._coasted(last, frame, "it tracks too few points that agree")
        lost_ns = frame.stamp_ns - self._tracked_ns
        if lost_ns > _LONGEST_LOSS_S * NS_PER_S or np.count_nonzero(self._points.is_ranged) < LEAST_POINTS:
            self._T_world_camera, self._covariance = self._composed(T_old_new, covariance)
            self._keep(np.empty(0, int))
            self._moving.coast(last, frame, lost_ns)
            self._twist, self._is_disputed = self._twist * np.exp(-elapsed_s / _COAST_S), False
            self._adopt(frame)
        return outcome

    def _track(self, last: Frame, frame: Frame, T_guess: Array) -> _Tracked | None:
        guesses = predicted_pixels(self._camera, self._points.mean, T_guess)
        pixels = follow(last.grey, frame.grey, self._pixels, guesses)
        rows = np.flatnonzero(np.isfinite(pixels[:, 0]))
        measured = frame.measure(pixels[rows], moved(self._points.mean[rows], T_guess)[0][:, 2], self._twist)
        has_ray = np.isfinite(measured.mean[:, 0])
        rows, measured = rows[has_ray], measured.take(has_ray)
        drift = np.diag([1, 1, 0]) * (_TRACK_DRIFT_PX / self._camera.fx) ** 2
        points, is_trusted = Points(self._points.mean[rows], self._points.P[rows] + drift), rows < self._survivors
        # While two motions share the view, new points may belong to either.
        is_enough = self._is_disputed or np.count_nonzero(is_trusted & points.is_ranged) >= LEAST_POINTS
        voters = is_trusted if is_enough else np.ones_like(is_trusted)
        step = estimate_step(points, measured, voters, T_guess, self._offset_variance)
        if step is None:
            return None
        inliers = rows[step.is_inlier]
        if not look_alike(last.grey, frame.grey, self._pixels[inliers], pixels[inliers]):
            return None
        # Points that were found but disagree are no sign of a poor guess, as long as they are new.
        expected = np.count_nonzero(is_inside(frame.grey, guesses)) - np.count_nonzero(~step.is_inlier & ~voters)
        support = int(np.count_nonzero(step.is_inlier & is_trusted)), int(np.count_nonzero(step.is_inlier))
        flows = (pixels[rows] - self._pixels[rows]) * NS_PER_S / (frame.stamp_ns - last.stamp_ns)
        tracks = Tracks(pixels[rows], flows, measured, voters.astype(float))
        return _Tracked(step, rows, tracks, support, bool(support[1] > _AMPLE_SHARE * expected))

    def _give_up_to_moving(self, rows: Array, flows: Array) -> None:
        self._moving.add(Tracks(self._pixels[rows], flows, self._points.take(rows), np.zeros(len(rows))))
        self._keep(np.delete(np.arange(len(self._pixels)), rows))

    def _keep(self, rows: Array) -> None:
        self._survivors = int(np.count_nonzero(rows < self._survivors))
        self._pixels, self._points = self._pixels[rows], self._points.take(rows)

    def _advance(self, last: Frame, frame: Frame, tracked: _Tracked, elapsed_s: float) -> Outcome:
        step, pixels, outliers = tracked.step, tracked.tracks.pixels, tracked.tracks.take(~tracked.step.is_inlier)
        T_old_new = inverse(step.T_new_old)
        motion = motion_vector(T_old_new)
        self._offset = frame.offset = self._offset + step.offset
        self._offset_variance = step.offset_variance + self._offset_walk * elapsed_s if self._other else 0.0
        # A track drifts as its view changes, so a metre counts for less in a street than in a room.
        rho = max(float(np.mean(step.points.mean[step.is_inlier, 2])), 1 / _FARTHEST_M)
        view_change_rad = length(motion[:3]) * rho + length(motion[3:])
        covariance = step.covariance + view_change_rad * np.diag(np.repeat([_DRIFT_SHARE / rho, _DRIFT_RAD], 3) ** 2)
        self._twist, self._twist_covariance = motion / elapsed_s, step.covariance / elapsed_s**2
        doubt = self._moving.advance(last, frame, step, outliers, self._twist, view_change_rad)
        covariance[:3, :3] += doubt / 3 * np.eye(3)
        outcome = self._outcome(frame, T_old_new, covariance, "")
        self._T_world_camera, self._covariance = self._composed(T_old_new, covariance)
        self._pixels, self._points = pixels[step.is_inlier], step.points.take(step.is_inlier)
        self._body.update(frame, motion[3:])
        self._keep(np.flatnonzero(self._body.is_clear(self._pixels)))
        self._adopt(frame)
        self._tracked_ns, self._is_disputed = frame.stamp_ns, 2 * len(pixels[step.is_inlier]) < len(pixels)
        return outcome

    def _adopt(self, frame: Frame) -> None:
        """Make it the frame to track from, and fill up the points with its corners."""
        self._frame, self._survivors = frame, len(self._pixels)
        if len(self._pixels) >= _REFILL_SHARE * POINTS:
            return
        pixels = new_corners(frame.grey, self._pixels, self._moving.pixels, self._body.is_clear)
        if not len(pixels):
            return
        known = self._points.mean[self._points.is_ranged, 2]
        new = frame.measure(pixels, None, self._twist)
        new.mean[new.mean[:, 2] == 0, 2] = np.median(known) if len(known) else 0.0
        has_ray = np.isfinite(new.mean[:, 0])
        self._pixels = np.r_[self._pixels, pixels[has_ray]]
        self._points = self._points.joined(new.take(has_ray))

    def _composed(self, T_old_new: Array, covariance: Array) -> tuple[Array, Array]:
        T = orthonormalized(self._T_world_camera @ T_old_new)
        turn = np.zeros((6, 6))
        turn[:3, :3] = turn[3:, 3:] = T[:3, :3]
        return T, transported(self._covariance, (T - self._T_world_camera)[:3, 3]) + turn @ covariance @ turn.T

    def _outcome(self, frame: Frame, T_old_new: Array, covariance: Array, problem: str) -> Outcome:
        T_world_camera, covariance = self._composed(T_old_new, covariance)
        T_base_camera = T_base_at(self._camera, frame.image)
        T_world_base, to_base = T_world_camera @ inverse(T_base_camera), adjoint(T_base_camera)
        by_joint = joint_rate(self._frame.image if self._frame else None, frame.image)
        velocity, angular_velocity = np.split(to_base @ (self._twist - by_joint), 2)
        estimate = PoseEstimate(
            frame.stamp_ns,
            T_world_base,
            VTIO,
            covariance=transported(covariance, (T_world_base - T_world_camera)[:3, 3]),
            velocity=velocity,
            angular_velocity=angular_velocity,
            twist_covariance=to_base @ self._twist_covariance @ to_base.T,
            healthy=not problem,
        )
        return Outcome(estimate, problem)
