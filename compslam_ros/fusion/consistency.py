"""Consistency tests between every two sources, by direction, over one step and over a fading window."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from compslam_ros.core.arrays import Array
from compslam_ros.core.jit import kernel
from compslam_ros.core.small_matrices import invert
from compslam_ros.fusion.motion import Motion

REJECT_SIGMAS, RESTORE_SIGMAS = 4.5, 3.5
"""Chance passes the first about once in an hour of scans. The gap between them keeps a source from toggling."""
_WINDOW_S = 0.3
"""The window's time constant. Longer finds smaller errors, but later."""
_SIDING_SQUARED_SIGMAS = 3.0
"""A likelihood ratio of 4.5 to 1."""
_NO_INFORMATION = 1e-6 * np.eye(3)


@dataclass(frozen=True, slots=True)
class Residuals:
    """Indexed by two sources, and then by direction."""

    difference: Array
    """The first's translation less the second's, per step, in the base frame."""
    sigmas: Array
    """Its size along each of the tested axes."""


class ConsistencyTests:
    def __init__(self, count: int) -> None:
        self._information = np.zeros((count, count, 3, 3)) + _NO_INFORMATION
        self._weighted = np.zeros((count, count, 3, 1))
        self._drift = np.zeros((count, count, 3, 3))

    def over_step(self, motions: Sequence[Motion], slack: Array, axes: Array) -> Residuals:
        """`slack` is further covariance for each pair."""
        difference, noise, drift = _pairs(motions)
        return _along(axes, difference, noise + drift + slack)

    def over_window(self, motions: Sequence[Motion], slack: Array, axes: Array, duration_s: float) -> Residuals:
        """Takes the step in, and tests the weighted mean. Noise averages out in it, and drift does not."""
        difference, noise, drift = _pairs(motions)
        kept, weight = np.exp(-duration_s / _WINDOW_S), invert(noise)
        self._information = kept * self._information + weight + _NO_INFORMATION
        self._weighted = kept * self._weighted + weight @ difference[..., None]
        self._drift = kept * self._drift + (1 - kept) * drift
        covariance = invert(self._information)
        # A source that has just turned unsure must not be held to its old drift, nor its old steps to a new, small one.
        is_rising = (np.trace(drift - self._drift, axis1=2, axis2=3) > 0)[..., None, None]
        drift = np.where(is_rising, drift, self._drift)
        return _along(axes, (covariance @ self._weighted)[..., 0], covariance + drift + slack)

    def forget(self, pairs: Array) -> None:
        """So that a gross error, which one step shows anyway, does not linger in the window after it has ended."""
        self._information[pairs], self._weighted[pairs] = _NO_INFORMATION, 0


def with_sides_taken(conflicts: Array, sigmas: Array, distances_m: Array) -> Array:
    """Where two sources conflict, a third that is too noisy to conflict with either may still clearly favour one.

    All are indexed by source, source and axis. The result adds its conflict with the other.
    """
    against = sigmas[:, None] ** 2 - sigmas[:, :, None] ** 2 > _SIDING_SQUARED_SIGMAS
    against &= distances_m[:, None] > 2 * distances_m[:, :, None]
    sides = (against & conflicts).any(1)
    return conflicts | sides | sides.transpose(1, 0, 2)


def _pairs(motions: Sequence[Motion]) -> tuple[Array, Array, Array]:
    translations = np.array([motion.translation for motion in motions])
    noises, drifts = np.array([motion.noise for motion in motions]), np.array([motion.drift for motion in motions])
    return translations[:, None] - translations, noises[:, None] + noises, drifts[:, None] + drifts


def _along(axes: Array, difference: Array, covariance: Array) -> Residuals:
    sigmas = _sigmas(axes.T.copy(), difference.reshape(-1, 3), invert(covariance).reshape(-1, 3, 3))
    return Residuals(difference, sigmas.reshape(difference.shape))


@kernel
def _sigmas(axes: Array, differences: Array, informations: Array) -> Array:
    """The likelihood-ratio test for an error along each row of `axes`."""
    sigmas = np.zeros(differences.shape)
    for pair in range(len(differences)):
        for axis in range(3):
            along = weighted = information = 0.0
            for i in range(3):
                along += axes[axis, i] * differences[pair, i]
                for j in range(3):
                    weighted += axes[axis, i] * informations[pair, i, j] * differences[pair, j]
                    information += axes[axis, i] * informations[pair, i, j] * axes[axis, j]
            # An axis that a source does not measure must not take the blame for one beside it.
            sigmas[pair, axis] = min(abs(weighted), 2 * abs(along) * information) / np.sqrt(information)
    return sigmas
