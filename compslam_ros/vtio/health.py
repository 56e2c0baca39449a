"""Whether the filter can be believed, and when it must start again."""

from collections import deque

import numpy as np

from compslam_ros.core.arrays import Array
from compslam_ros.core.measurements import NS_PER_S
from compslam_ros.core.settings.vtio import VtioSettings
from compslam_ros.vtio.inertial import ATTITUDE, POSITION, VELOCITY

LEAST_MATCHES = 5
_PROBATION_NS = 300_000_000
_WINDOW_NS = NS_PER_S
_GRACE_NS = 2 * NS_PER_S
_SAMPLE_NS = 100_000_000
_NEGLIGIBLE = np.array([0.05, 0.01]) ** 2
"""Variances of translation and rotation too small to matter, however fast they grow."""
_SURE_M_S, _SURE_SHARE = 0.1, 0.1


def d_optimality(P: Array) -> Array:
    """Of translation and of rotation: the geometric mean of each covariance's eigenvalues."""
    return np.cbrt(np.linalg.det(np.array([P[POSITION, POSITION], P[ATTITUDE, ATTITUDE]])))


class Health:
    """The record of one run of the filter, from a start or a restart."""

    def __init__(self, settings: VtioSettings, start_ns: int) -> None:
        self._settings, self.start_ns = settings, start_ns
        self._seen_ns = self._doubted_ns = start_ns
        self._has_seen = False
        self._history: deque[tuple[int, Array]] = deque()

    def note_matches(self, stamp_ns: int, matches: int) -> None:
        if matches >= LEAST_MATCHES:
            self._seen_ns, self._has_seen = max(self._seen_ns, stamp_ns), True

    def doubt(self, stamp_ns: int, P: Array, velocity: Array) -> str:
        """Why the estimate is not to be used, or nothing."""
        reason = ""
        if not self._has_seen or stamp_ns - self._seen_ns > self._settings.max_blind_s * NS_PER_S:
            reason = "no camera tracks enough features"
        elif P[VELOCITY, VELOCITY].trace() > _SURE_M_S**2 + _SURE_SHARE**2 * velocity @ velocity:
            reason = "its velocity is uncertain"
        if reason:
            self._doubted_ns = stamp_ns
        return reason or ("it is settling" if stamp_ns - self._doubted_ns < _PROBATION_NS else "")

    def rise(self, stamp_ns: int, P: Array) -> str:
        """How a D-optimality has risen too fast over the window, or nothing."""
        history = self._history
        # A young filter's uncertainty grows quickly by nature.
        if stamp_ns - self.start_ns < _GRACE_NS or (history and stamp_ns - history[-1][0] < _SAMPLE_NS):
            return ""
        history.append((stamp_ns, d_optimality(P) + _NEGLIGIBLE))
        while stamp_ns - history[0][0] > _WINDOW_NS and len(history) > 2:
            history.popleft()
        for part, ratio in zip(("translation", "rotation"), history[-1][1] / history[0][1], strict=True):
            if ratio > self._settings.reset_ratio:
                return f"the D-optimality of {part} rose {ratio:.1f}-fold within a second"
        return ""
