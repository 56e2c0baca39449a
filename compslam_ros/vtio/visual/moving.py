"""Tracks on things that move: a person, a vehicle, or the robot's own body.

If they were dropped, new corners would take their place, and be trusted whenever the two motions happen to agree. Such
tracks outlast the scene's, so they would soon outvote them. Instead they are followed, and keep new corners away.
"""

from typing import NamedTuple

import numpy as np

from compslam_ros.core.arrays import Array
from compslam_ros.core.geometry import inverse
from compslam_ros.core.measurements import NS_PER_S
from compslam_ros.vtio.visual.corners import spacing_px
from compslam_ros.vtio.visual.frames import TRACK_NOISE_PX, Frame, follow, predicted_pixels
from compslam_ros.vtio.visual.points import LEAST_POINTS, Points, Step, agree_with

_NEIGHBOURS, _NEIGHBOURHOOD_SPACINGS = 4, 4.0
"""A wrong track is alone. One on a moving thing has this many within this distance that miss the step alike."""
_ALIKE_SHARE = 0.3
"""Of a track's miss: what the parts of a walking person differ by."""
_LEAST_MISS_PX = 3 * TRACK_NOISE_PX
_STOPPED_RAD = 0.15
"""A thing that fits the steps while the view changes by this much has stopped, and counts as scene again."""
_LONGEST_LOSS_NS = 3 * NS_PER_S
"""If nothing else can be tracked for so long, the moving thing may have been the scene."""
_INDEPENDENT_VOTES = 4
"""The odds that the smaller of two motions is the scene's are the ratio of their tracks, to this power."""
_RENEWED_RAD = 1.0
"""Those odds fade as the view changes by this much: only the scene keeps showing new parts that move alike."""


class Tracks(NamedTuple):
    pixels: Array
    flows: Array
    """In pixels a second."""
    points: Points
    """As measured at those pixels."""
    votes: Array
    """1 for a track that had a say in its step. It fades from then on."""

    def take(self, chosen: Array) -> "Tracks":
        return Tracks(self.pixels[chosen], self.flows[chosen], self.points.take(chosen), self.votes[chosen])


class MovingTracks:
    def __init__(self) -> None:
        self._clear()

    def _clear(self) -> None:
        self._tracks = Tracks(np.empty((0, 2)), np.empty((0, 2)), Points.none(), np.empty(0))
        self._agreed_rad = np.empty(0)
        self._miss_px_s = 0.0
        """How fast they moved against the scene in the last step."""
        self._doubt_m, self._is_scene_lost = 0.0, False

    @property
    def pixels(self) -> Array:
        return self._tracks.pixels

    def add(self, new: Tracks) -> None:
        old = self._tracks
        pixels, flows = np.concatenate((old.pixels, new.pixels)), np.concatenate((old.flows, new.flows))
        self._tracks = Tracks(pixels, flows, old.points.joined(new.points), np.append(old.votes, new.votes))
        self._agreed_rad = np.append(self._agreed_rad, np.zeros(len(new.pixels)))

    def would_explain(self, step: Step, last: Frame, frame: Frame) -> bool:
        """Whether the step is their motion, not the scene's: they have come to fill the view."""
        if len(self.pixels) <= np.count_nonzero(step.is_inlier):
            return False
        shifts = predicted_pixels(frame.camera, self._tracks.points.mean, step.T_new_old) - self.pixels
        elapsed_s = _between_s(last, frame)
        changes_px = np.hypot(*(shifts - self._tracks.flows * elapsed_s).T)
        tolerance_px = self._miss_px_s * elapsed_s / 2 + _LEAST_MISS_PX * self._is_scene_lost
        return 2 * int(np.count_nonzero(changes_px < tolerance_px)) > len(changes_px)

    def coast(self, last: Frame, frame: Frame, lost_ns: int) -> None:
        """Into a frame for which there is no step."""
        if lost_ns > _LONGEST_LOSS_NS:
            self._clear()
        self._follow(last, frame, np.zeros(6))
        self._is_scene_lost = True

    def advance(self, last: Frame, frame: Frame, step: Step, outliers: Tracks, twist: Array, view_rad: float) -> float:
        """`outliers` are the step's, and `view_rad` is how far it changes the view.

        Returns the variance, in m^2, that the position gains by the chance that the moving tracks are the scene's.
        """
        self._is_scene_lost = False
        if not len(self.pixels) and len(outliers.pixels) <= _NEIGHBOURS:
            self._doubt_m = 0.0
            return 0.0
        old, known = self._follow(last, frame, twist), len(self.pixels)
        self._agreed_rad = (self._agreed_rad + view_rad) * agree_with(step, old, self._tracks.points)
        self._tracks.votes[:] *= np.exp(-view_rad / _RENEWED_RAD)
        self.add(outliers)
        # Back from the new frame, since an outlier's earlier depth may be what was wrong.
        before = self.pixels - self._tracks.flows * _between_s(last, frame)
        misses_px = predicted_pixels(frame.camera, self._tracks.points.mean, inverse(step.T_new_old)) - before
        is_kept = np.append(
            self._agreed_rad[:known] < _STOPPED_RAD, _have_neighbours(frame, self.pixels, misses_px, known)
        )
        self._keep(is_kept)
        sizes_px = np.nan_to_num(np.hypot(*misses_px[is_kept].T))
        self._miss_px_s = float(np.median(sizes_px)) / _between_s(last, frame) if len(sizes_px) else 0.0
        return self._doubt(sizes_px / frame.camera.fx, int(np.count_nonzero(step.is_inlier)))

    def _doubt(self, misses: Array, inliers: int) -> float:
        """Tracks that came into view with another motion raise none. Those that have voted had as good a claim."""
        is_rival = self._tracks.points.is_ranged & (self._agreed_rad == 0)
        if len(self.pixels) < LEAST_POINTS:
            self._doubt_m = 0.0
        if np.count_nonzero(is_rival) < LEAST_POINTS:
            return 0.0
        odds = (self._tracks.votes.sum() / inliers) ** _INDEPENDENT_VOTES
        apart_m = float(np.median(misses[is_rival] / self._tracks.points.mean[is_rival, 2]))
        # The same choice is made in every step, so its error adds up as a sigma.
        before_m, self._doubt_m = self._doubt_m, self._doubt_m + (odds / (1 + odds)) ** 0.5 * apart_m
        return self._doubt_m**2 - before_m**2

    def _follow(self, last: Frame, frame: Frame, twist: Array) -> Points:
        """Drops the tracks that are lost. Returns the others' points in the last frame."""
        if not len(self.pixels):
            return self._tracks.points
        before, elapsed_s = self.pixels, _between_s(last, frame)
        pixels = follow(last.grey, frame.grey, before, before + self._tracks.flows * elapsed_s)
        self._tracks = self._tracks._replace(pixels=pixels, flows=(pixels - before) / elapsed_s)
        self._keep(np.isfinite(pixels[:, 0]))
        old = self._tracks.points
        self._tracks = self._tracks._replace(points=frame.measure(self.pixels, old.mean[:, 2], twist))
        self._keep(has_ray := np.isfinite(self._tracks.points.mean[:, 0]))
        return old.take(has_ray)

    def _keep(self, is_kept: Array) -> None:
        self._tracks, self._agreed_rad = self._tracks.take(is_kept), self._agreed_rad[is_kept]


def _between_s(last: Frame, frame: Frame) -> float:
    return (frame.stamp_ns - last.stamp_ns) / NS_PER_S


def _have_neighbours(frame: Frame, pixels: Array, misses_px: Array, first: int) -> Array:
    """For each track from the `first` on."""
    sizes_px = np.hypot(*misses_px[first:].T)
    is_near = np.hypot(*(pixels[first:] - pixels[:, None]).T) < _NEIGHBOURHOOD_SPACINGS * spacing_px(frame.grey)
    is_alike = np.hypot(*(misses_px[first:] - misses_px[:, None]).T) < _ALIKE_SHARE * sizes_px[:, None]
    return ((is_near & is_alike).sum(axis=1) > _NEIGHBOURS) & (sizes_px > _LEAST_MISS_PX)
