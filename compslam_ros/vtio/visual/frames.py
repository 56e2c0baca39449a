"""An image with its depth image or stereo partner: pairing them, and tracking and ranging points in them."""

from collections import deque
from collections.abc import Iterator

import cv2
import numpy as np

from compslam_ros.core.arrays import Array
from compslam_ros.core.camera_joint import move_together
from compslam_ros.core.depth_lookup import FURTHEST_NS, PAIRED_NS, depths_around
from compslam_ros.core.geometry import inverse, length, motion_matrix
from compslam_ros.core.measurements import NS_PER_S, DepthMap, Image, Measurement
from compslam_ros.core.projection import pixels_of, rays_of
from compslam_ros.core.rig import Camera
from compslam_ros.core.stereo_search import are_on_curves, search_along_curves
from compslam_ros.vtio.camera.view import check_size
from compslam_ros.vtio.depth.sources import STEREO_SKEW_NS
from compslam_ros.vtio.visual.points import UNKNOWN_DEPTH, Points, moved

TRACK_NOISE_PX = 0.4
"""Of Lucas-Kanade on a patch that blurs and turns between frames."""
_SPEED_ERROR = 0.3
"""The share by which the last step's speed misses that between an image and its depth image."""
_LONGEST_WAIT_NS = 300_000_000
"""For an image's partner: longer than transport delays differ."""
_DEPTH_NOISE = 0.003
"""Of a depth image's inverse depth, in 1/m: that of a triangulating sensor is about constant."""
_MEAN_OF_NINE = np.full(9, 1 / 9)
_WINDOW_PX, _LEVELS = (16, 12), 3
"""Of Lucas-Kanade. OpenCV takes eight pixels of a row at once, so this is 40 % faster than 13 x 13."""
_CRITERIA = cv2.TERM_CRITERIA_COUNT | cv2.TERM_CRITERIA_EPS, 12, 0.03
"""Iterations, and a step in pixels far below the noise."""
_ROUND_TRIP_PX = 1.0
"""A track must return this near to where it came from."""
_PATCH_OFFSETS = np.indices((17, 17), np.float32).reshape(2, -1) - 8
"""In pixels: a square that covers the window of Lucas-Kanade."""
_SAMPLED_TRACKS, _LEAST_CORRELATION = 20, 0.65
"""The typical track correlates to under 0.6 in noise, even if smoothed, and to over 0.75 in a blurred real image."""
_LIGHTING_PX = 31
"""Brightness that varies over more than this is lighting, and is removed."""
_CONTRAST = 30.0
"""Grey levels for one standard deviation of what remains: four of them fit into 8 bits."""


class Pairing:
    """Gives each image of one camera, in order, with its partner: a depth image, or the other camera's image."""

    def __init__(self, camera: Camera, other: Camera | None) -> None:
        self._camera, self._partner = camera.name, (DepthMap, camera.name) if other is None else (Image, other.name)
        self._paired_ns, self._skew_ns = (PAIRED_NS, FURTHEST_NS) if other is None else (STEREO_SKEW_NS,) * 2
        self._images: deque[Image] = deque()
        self._partners: deque[Image | DepthMap] = deque(maxlen=16)

    def add(self, measurement: Measurement) -> None:
        if isinstance(measurement, Image) and measurement.camera == self._camera:
            self._images.append(measurement)
        elif isinstance(measurement, Image | DepthMap) and (type(measurement), measurement.camera) == self._partner:
            self._partners.append(measurement)

    def due(self, is_last: bool) -> Iterator[tuple[Image, Image | DepthMap | None]]:
        while self._images:
            stamp_ns = self._images[0].stamp_ns
            partner = min(self._partners, key=lambda each: abs(each.stamp_ns - stamp_ns), default=None)
            apart_ns = np.inf if partner is None else abs(partner.stamp_ns - stamp_ns)
            may_come = not self._partners or self._partners[-1].stamp_ns < stamp_ns
            is_overdue = is_last or abs(self._images[-1].stamp_ns - stamp_ns) > _LONGEST_WAIT_NS
            if apart_ns > self._paired_ns and may_come and not is_overdue:
                return
            yield self._images.popleft(), partner if apart_ns <= self._skew_ns else None


class Frame:
    def __init__(
        self, camera: Camera, other: Camera | None, image: Image, partner: Image | DepthMap | None, offset: float = 0.0
    ) -> None:
        """`offset` is added to the inverse depths from stereo."""
        self.offset = offset
        self.camera, self.stamp_ns, self.grey = camera, image.stamp_ns, _normalised(camera, image)
        if isinstance(partner, Image) and other is not None and not move_together(camera, image, other, partner):
            partner = None
        self.image, self._other, self._partner = image, other, partner
        self._other_grey: Array | None = None

    def measure(self, pixels: Array, guessed_rho: Array | None, twist: Array) -> Points:
        """What these pixels say. Without a depth, the inverse depth is the guess, or 0; without a ray, all is NaN."""
        rays, variance = rays_of(self.camera, pixels), (TRACK_NOISE_PX / self.camera.fx) ** 2
        rho, sigma = np.full((2, len(pixels)), np.nan)
        if isinstance(self._partner, DepthMap):
            rho, sigma = self._from_depth(self._partner, rays, twist)
        elif self._partner is not None and self._other is not None:
            rho, sigma = self._from_stereo(self._other, self._partner, pixels, rays, guessed_rho)
        has_depth, P = np.isfinite(rho + sigma), np.zeros((len(pixels), 3, 3))
        P[:, 0, 0], P[:, 1, 1], P[:, 2, 2] = variance, variance, np.where(has_depth, sigma, UNKNOWN_DEPTH) ** 2
        rays[:, 2] = np.where(has_depth, rho, 0 if guessed_rho is None else guessed_rho)
        return Points(rays, P)

    def _from_depth(self, depth: DepthMap, rays: Array, twist: Array) -> tuple[Array, Array]:
        """Inverse depths from 3x3 pixels each. Their spread counts as error, which weakens a corner on a depth edge."""
        motion = twist * (self.stamp_ns - depth.stamp_ns) / NS_PER_S
        around = 1 / depths_around(self.camera, depth.metres, rays, motion_matrix(motion))
        rho = around @ _MEAN_OF_NINE
        variance = np.square(around - rho[:, None]) @ _MEAN_OF_NINE
        return rho, np.sqrt(variance + _DEPTH_NOISE**2 + (_SPEED_ERROR * length(motion[:3]) * rho**2) ** 2)

    def _from_stereo(
        self, other: Camera, image: Image, pixels: Array, rays: Array, rho: Array | None
    ) -> tuple[Array, Array]:
        if self._other_grey is None:
            self._other_grey = _normalised(other, image)
        if rho is None:
            rho = search_along_curves(self.camera, self.grey, other, self._other_grey, rays) + self.offset
        guess = np.c_[rays[:, :2], rho - self.offset]
        T_other_camera = inverse(other.T_base_camera) @ self.camera.T_base_camera
        found = follow(self.grey, self._other_grey, pixels, predicted_pixels(other, guess, T_other_camera), 1)
        seen, t = rays_of(other, found)[:, :2], T_other_camera[:3, 3]
        far = np.c_[guess[:, :2], np.ones(len(guess))] @ T_other_camera[:3, :3].T
        slope, shift = t[:2] - seen * t[2], seen * far[:, 2:] - far[:, :2]
        baseline_m = np.hypot(*slope.T)
        rho = np.sum(slope * shift, axis=1) / baseline_m**2 + self.offset
        off_curve_px = other.fx * (slope[:, 0] * shift[:, 1] - slope[:, 1] * shift[:, 0]) / baseline_m
        sigma = TRACK_NOISE_PX / other.fx / baseline_m
        return np.where(are_on_curves(off_curve_px) & (rho > -2 * sigma), rho, np.nan), sigma


def predicted_pixels(camera: Camera, mean: Array, T_new_old: Array) -> Array:
    rays = moved(mean, T_new_old)[0]
    rays[:, 2] = 1
    return pixels_of(camera, rays)


def is_inside(image: Array, pixels: Array) -> Array:
    (height, width), (u, v) = image.shape, pixels.T
    return (np.minimum(u, v) >= 0) & (u < width) & (v < height)


def follow(before: Array, after: Array, pixels: Array, guesses: Array, levels: int = _LEVELS) -> Array:
    """Where pyramidal Lucas-Kanade finds the pixels, there and back. NaN for those that it loses."""
    found, image, chosen = np.full_like(pixels, np.nan), after, np.flatnonzero(is_inside(after, guesses))
    if len(chosen):
        if before.shape != after.shape:  # OpenCV wants one size, which the cameras of a pair need not have.
            shape = np.maximum(before.shape, after.shape)
            before, after = (np.pad(each, np.c_[[0, 0], shape - each.shape]) for each in (before, after))
        there = _lucas_kanade(before, after, pixels[chosen], guesses[chosen], levels)
        back = _lucas_kanade(after, before, np.fmax(there, 0), pixels[chosen], 0)
        is_sound = (np.hypot(*(back - pixels[chosen]).T) < _ROUND_TRIP_PX) & is_inside(image, there)
        found[chosen[is_sound]] = there[is_sound]
    return found


def look_alike(before: Array, after: Array, pixels: Array, found: Array) -> bool:
    """Whether most of a sample of tracks match, by zero-mean normalised cross-correlation.

    In a dark image's noise, tracks stay near any guess, and so confirm it.
    """
    sample = slice(None, None, len(pixels) // _SAMPLED_TRACKS + 1)
    first, second = _patches(before, pixels[sample]), _patches(after, found[sample])
    norms = np.linalg.norm(first, axis=1) * np.linalg.norm(second, axis=1)
    correlates = np.sum(first * second, axis=1) > _LEAST_CORRELATION * norms
    return 2 * int(np.count_nonzero(correlates)) > len(correlates)


def _patches(image: Array, pixels: Array) -> Array:
    """A row for each, without its mean."""
    u, v = pixels.astype(np.float32).T[:, :, None] + _PATCH_OFFSETS[:, None]
    patches = cv2.remap(image, u, v, cv2.INTER_LINEAR).astype(np.float32)
    return patches - patches.mean(axis=1, keepdims=True)


def _lucas_kanade(before: Array, after: Array, pixels: Array, guesses: Array, levels: int) -> Array:
    found, status, _ = cv2.calcOpticalFlowPyrLK(
        before,
        after,
        pixels.astype(np.float32),
        guesses.astype(np.float32),
        winSize=_WINDOW_PX,
        maxLevel=levels,
        criteria=_CRITERIA,
        flags=cv2.OPTFLOW_USE_INITIAL_FLOW,
    )
    return np.where(status == 1, found, np.nan)


def _normalised(camera: Camera, image: Image) -> Array:
    """Eight bits of local contrast, since Lucas-Kanade takes the brightness for constant."""
    check_size(camera, image.pixels)
    detail: Array = cv2.GaussianBlur(image.pixels.astype(np.float32), (3, 3), 0.7)
    detail -= cv2.blur(detail, (_LIGHTING_PX, _LIGHTING_PX))
    gain = _CONTRAST / max(float(cv2.meanStdDev(detail[::4])[1][0, 0]), 1.0)
    return cv2.addWeighted(detail, gain, detail, 0, 128, dtype=cv2.CV_8U)
