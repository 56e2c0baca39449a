"""New Shi-Tomasi corners, spread over the image by bucketing."""

from collections.abc import Callable

import cv2
import numpy as np

from compslam_ros.core.arrays import Array

POINTS = 200
"""So many are tracked. More cost time and gain little."""
_CORNER_QUALITY = 0.01
"""Of the best corner's score: OpenCV's usual bound."""
_BUCKETS, _QUOTA = np.array([5, 4]), 14
"""Across and down, and the tracks that one takes while others have room. So a part of the view with a rich texture
cannot hold most of them."""


def spacing_px(image: Array) -> float:
    """The least distance between two corners."""
    return (image.size / POINTS) ** 0.5 / 2


def new_corners(image: Array, tracked: Array, moving: Array, is_clear: Callable[[Array], Array]) -> Array:
    """Clear pixels that make `tracked` up to `POINTS`. None lies between those on `moving` things."""
    half = cv2.pyrDown(image)
    spacing, mask = round(spacing_px(half)), np.full_like(half, 255)
    for pixels, radius in ((tracked, spacing), (moving, 2 * spacing)):
        for x, y in (pixels / 2).astype(int).tolist():
            cv2.circle(mask, (x, y), radius, 0, -1)
    found = cv2.goodFeaturesToTrack(half, 0, _CORNER_QUALITY, spacing, mask=mask)
    if found is None:
        return np.empty((0, 2))
    corners = 2.0 * found.reshape(-1, 2).astype(float)
    corners = corners[is_clear(corners)]
    buckets = (np.concatenate((tracked, corners)) * _BUCKETS / image.shape[::-1]).astype(int) @ (1, _BUCKETS[0])
    # The corners come best first, so each one's rank in its bucket counts the tracks and the better corners there.
    order, ranks = np.argsort(buckets, kind="stable"), np.empty(len(buckets), int)
    ranks[order] = np.arange(len(buckets)) - np.searchsorted(buckets[order], buckets[order])
    return corners[np.argsort(np.maximum(ranks[len(tracked) :], _QUOTA - 1), kind="stable")[: POINTS - len(tracked)]]
