"""Shi-Tomasi corners, followed from image to image by pyramidal Lucas-Kanade."""

import cv2
import numpy as np

from compslam_ros.core.arrays import Array
from compslam_ros.core.projection import pixels_of, rays_of
from compslam_ros.core.rig import Camera
from compslam_ros.maps.landmarks.extraction.templates import Templates

_WINDOW_PX, _PYRAMID_LEVELS = (16, 12), 2
"""OpenCV is fastest on rows of eight pixels. The levels need only span what the odometry does not predict."""
_STOP = (cv2.TERM_CRITERIA_COUNT | cv2.TERM_CRITERIA_EPS, 15, 0.02)
_MARGIN_PX = 8
_LIGHTING_PX = 31
"""Brightness that varies over more than this is put down to a lamp, vignetting or a thermal core's housing."""
_CONTRAST, _LEAST_SPREAD = 35.0, 3.0
"""Images are scaled to this standard deviation in grey levels, but not from less than sensor noise."""
_CORNER_QUALITY = 0.005
_WIDEST_RAY = np.tan(np.radians(70))
"""Further from the axis, the image plane on which reprojection errors are measured stretches too much."""


def normalized(pixels: Array) -> Array:
    """8 bits of local contrast, of a visual or a thermal image."""
    values = pixels.astype(np.float32)
    values -= cv2.blur(values, (_LIGHTING_PX, _LIGHTING_PX))
    if pixels.dtype == np.uint16:
        values -= np.median(values[::4], axis=0)  # A microbolometer's column stripes.
    gain = _CONTRAST / max(float(cv2.meanStdDev(values[::4])[1][0, 0]), _LEAST_SPREAD)
    return cv2.addWeighted(values, gain, values, 0, 128, dtype=cv2.CV_8U)


def follow(
    before: Array, after: Array, pixels: Array, guesses: Array, levels: int = _PYRAMID_LEVELS
) -> tuple[Array, Array]:
    """Where the pixels of one image are in another, and which of them were found. Some may be wrong."""
    if not len(pixels):
        return pixels, np.zeros(0, bool)
    pixels, guesses = pixels.astype(np.float32), np.where(np.isnan(guesses), pixels, guesses).astype(np.float32)
    found, there, _ = cv2.calcOpticalFlowPyrLK(
        before, after, pixels, guesses, None, None, _WINDOW_PX, levels, _STOP, cv2.OPTFLOW_USE_INITIAL_FLOW
    )
    inside = ((found >= _MARGIN_PX) & (found < np.array(after.shape[::-1]) - _MARGIN_PX)).all(axis=1)
    return found.astype(float), there.ravel().astype(bool) & inside


class Tracker:
    def __init__(self, camera: Camera, count: int) -> None:
        self.camera, self._count = camera, count
        self.image: Array | None = None
        self.pixels, self.rays, self.tracks = np.empty((0, 2)), np.empty((0, 3)), np.empty(0, np.int64)
        self._templates, self._template_rows = Templates.cut(np.zeros((3, 3)), self.pixels), np.arange(0)
        self._R_world_camera, self._position, self._inverse_ranges = np.eye(3), np.zeros(3), np.empty(0)
        self._next_track = 0

    @property
    def templates(self) -> Templates:
        """One for each track."""
        return self._templates.only(self._template_rows)

    def track(self, image: Array, R_world_camera: Array, position: Array | None = None) -> None:
        """The odometry's motion since the last image says where to start looking."""
        position = self._position if position is None else position
        if self.image is not None:
            rays = self.rays @ self._R_world_camera.T + self._inverse_ranges[:, None] * (self._position - position)
            self._inverse_ranges = self._inverse_ranges / np.linalg.norm(rays, axis=1)
            self._keep(*follow(self.image, image, self.pixels, pixels_of(self.camera, rays @ R_world_camera)))
        self.image, self._R_world_camera, self._position = image, R_world_camera, position

    def set_ranges(self, ranges_m: Array) -> None:
        """One for each track, or 0. Those without one are taken to be far, which is the commonest reason."""
        self._inverse_ranges = 1 / np.where(ranges_m > 0, ranges_m, np.inf)

    def prepare_view(self, stamp_ns: int) -> None:
        """Take the drift out of the tracks, and start new ones where there are none."""
        assert self.image is not None
        templates, pixels, is_found = self.templates.aligned(self.image, self.pixels)
        self._template_rows = np.arange(len(pixels))
        self._keep(pixels, is_found)
        corners = self._new_corners(self.image)
        # Numbered from the time, so that a restart repeats no number.
        first = max(self._next_track, stamp_ns // 1000)
        self._next_track = first + len(corners)
        self.tracks = np.r_[self.tracks, first : self._next_track]
        self._templates = templates.joined(Templates.cut(self.image, corners))
        self._template_rows = np.append(self._template_rows, len(pixels) + np.arange(len(corners)))
        self._inverse_ranges = np.append(self._inverse_ranges, np.zeros(len(corners)))
        self._keep(np.r_[self.pixels, corners], True)

    def forget(self) -> None:
        self._keep(self.pixels, False)

    def _new_corners(self, image: Array) -> Array:
        wanted, spacing_px = self._count - len(self.pixels), round(0.5 * np.sqrt(image.size / self._count))
        free = np.zeros_like(image)
        free[_MARGIN_PX:-_MARGIN_PX, _MARGIN_PX:-_MARGIN_PX] = 1
        for u, v in np.round(self.pixels).astype(int).tolist():
            cv2.circle(free, (u, v), spacing_px, 0, -1)
        corners = cv2.goodFeaturesToTrack(image, max(wanted, 1), _CORNER_QUALITY, spacing_px, mask=free, blockSize=5)
        return np.empty((0, 2)) if corners is None else corners.reshape(-1, 2)[:wanted]

    def _keep(self, pixels: Array, is_kept: Array | bool) -> None:
        rays = rays_of(self.camera, pixels)
        rows = is_kept & (np.hypot(rays[:, 0], rays[:, 1]) < _WIDEST_RAY)
        self.pixels, self.tracks, self._template_rows = pixels[rows], self.tracks[rows], self._template_rows[rows]
        self._inverse_ranges = self._inverse_ranges[rows]
        self.rays = rays[rows] / np.linalg.norm(rays[rows], axis=1, keepdims=True)
