"""Each track's first patch, which is aligned with later images under an affine warp (Shi and Tomasi).

Lucas-Kanade moves a window without stretching it, so a corner that comes nearer slides a little with each image, and
always the same way. Aligning the first patch again, by Baker and Matthews' inverse compositional method, undoes that.
"""

from dataclasses import dataclass

import cv2
import numpy as np

from compslam_ros.core.arrays import Array

_RADIUS_PX = 6
_OFFSETS = np.arange(-_RADIUS_PX, _RADIUS_PX + 1, dtype=np.float32)
_GRID = np.stack([*(axis.ravel() for axis in np.meshgrid(_OFFSETS, _OFFSETS)), np.ones(len(_OFFSETS) ** 2, np.float32)])
_PIXELS = _GRID.shape[1]
_MEAN = _GRID[2] / _PIXELS
_RAMPS = _GRID / np.linalg.norm(_GRID, axis=1, keepdims=True)
_ITERATIONS = 5
_DAMPING = np.diag([0.3, 0.3, 0.0] * 2) + 1e-4 * np.eye(6)
"""Keeps the steps of a stretch small that the patch hardly shows."""
_LEAST_CORRELATION, _FURTHEST_PX = 0.8, 2.5


@dataclass(frozen=True)
class Templates:
    solvers: Array
    """(n, 7, pixels). Times a patch of unit length, six rows give the warp's step, and the last the correlation."""
    stretches: Array
    """(n, 2, 2): the linear part of each warp, when it was last aligned."""

    @classmethod
    def cut(cls, image: Array, pixels: Array) -> "Templates":
        """Around the nearest whole pixels."""
        count, reach = len(pixels), np.arange(-_RADIUS_PX - 1, _RADIUS_PX + 2)
        u, v = np.rint(pixels).astype(int).T[:, :, None] + reach
        wide = image.take(v[:, :, None] * image.shape[1] + u[:, None], mode="clip").astype(np.float32)
        patches = _unit(wide[:, 1:-1, 1:-1].reshape(count, _PIXELS))
        lengths = np.sum(patches * wide[:, 1:-1, 1:-1].reshape(count, _PIXELS), axis=1)[:, None, None] + 1e-6
        across, down = wide[:, :, 2:] - wide[:, :, :-2], wide[:, 2:] - wide[:, :-2]
        sobel = (
            across[:, :-2] + 2 * across[:, 1:-1] + across[:, 2:],
            down[..., :-2] + 2 * down[..., 1:-1] + down[..., 2:],
        )
        slopes = np.stack(sobel, axis=1).reshape(count, 2, _PIXELS) / (8 * lengths)
        J = (slopes[:, :, None] * _GRID).reshape(-1, _PIXELS)
        # Gain, offset and ramps of brightness are projected out.
        J = (J - J @ _RAMPS.T @ _RAMPS).reshape(count, 6, _PIXELS)
        gains = _unit(patches - patches @ _RAMPS.T @ _RAMPS)
        J -= (J @ gains[:, :, None]) * gains[:, None]
        solvers = np.linalg.inv(J @ J.transpose(0, 2, 1) + _DAMPING).astype(np.float32) @ J
        return cls(np.concatenate([solvers, patches[:, None]], axis=1), np.tile(np.eye(2), (count, 1, 1)))

    def only(self, rows: Array) -> "Templates":
        return Templates(self.solvers[rows], self.stretches[rows])

    def joined(self, other: "Templates") -> "Templates":
        return Templates(
            np.concatenate([self.solvers, other.solvers]), np.concatenate([self.stretches, other.stretches])
        )

    def aligned(self, image: Array, pixels: Array) -> tuple["Templates", Array, Array]:
        """With the new warps; the corrected pixels; and which patches were found."""
        if not len(pixels):
            return self, pixels, np.zeros(0, bool)
        values, warps = image.astype(np.float32), np.concatenate([self.stretches, pixels[:, :, None]], axis=2)
        for _ in range(_ITERATIONS):
            u, v = warps.astype(np.float32).transpose(1, 0, 2) @ _GRID
            seen = _unit(cv2.remap(values, u, v, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REPLICATE))
            products = (self.solvers @ seen[:, :, None])[:, :, 0]
            step = products[:, :6].reshape(-1, 2, 3)
            # To first order, the inverse of a small step is its negative.
            step[:, :, :2].clip(-0.3, 0.3, out=step[:, :, :2])
            warps -= warps[:, :, :1] * step[:, None, 0] + warps[:, :, 1:2] * step[:, None, 1]
        found = warps[:, :, 2]
        is_found = (products[:, 6] > _LEAST_CORRELATION) & (np.hypot(*(found - pixels).T) < _FURTHEST_PX)
        return Templates(self.solvers, warps[:, :, :2]), found, is_found


def _unit(patches: Array) -> Array:
    """With a mean of 0 and a length of 1."""
    patches = patches - (patches @ _MEAN)[:, None]
    return patches / (np.sqrt(np.einsum("ij,ij->i", patches, patches))[:, None] + 1e-6)
