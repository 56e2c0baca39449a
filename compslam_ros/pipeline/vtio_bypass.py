"""A robot without a LiDAR in separate processes: its pose is VTIO's, and odometry carries it on while VTIO is away."""

from bisect import bisect_left
from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from compslam_ros.core.arrays import Array
from compslam_ros.core.events import EventLog
from compslam_ros.core.geometry import interpolate, inverse, length
from compslam_ros.core.measurements import LIDAR_MAPPING, NS_PER_S, VTIO, PoseEstimate
from compslam_ros.fusion.verdict import expected_error_m
from compslam_ros.lidar import MappingOutput
from compslam_ros.pipeline.mapping_stage import MappingStage

_SILENCE_NS = 3 * NS_PER_S // 10
"""Counted from odometry's step, which is 0.25 s late itself. At 0.5 s odometry would take mapping for failed."""
_FIRST_POSE_TIMEOUT_NS = 35 * NS_PER_S
"""VTIO holds its start back for up to 30 s, and may wait 2 s for its sensors."""
_KEPT_STEPS = 400
"""40 s at 10 Hz, which covers that start."""
_AT_ORIGIN_M, _JUMP_M = 0.05, 0.2
"""A new VTIO's first pose lies within the former of the origin. The latter is a frame's motion at 4 m/s and 20 Hz."""


def estimate_at(estimates: Sequence[PoseEstimate], stamp_ns: int) -> PoseEstimate:
    """Interpolated between two of these, which are in order. Outside them, the nearest pose."""
    index = bisect_left(estimates, stamp_ns, key=lambda estimate: estimate.stamp_ns)
    after = estimates[min(index, len(estimates) - 1)]
    if index == 0 or after.stamp_ns <= stamp_ns:
        return replace(after, stamp_ns=stamp_ns)
    before = estimates[index - 1]
    fraction = (stamp_ns - before.stamp_ns) / (after.stamp_ns - before.stamp_ns)
    T_world_base = interpolate(before.T_world_base, after.T_world_base, fraction)
    return replace(after, stamp_ns=stamp_ns, T_world_base=T_world_base)


def carried_on(estimate: PoseEstimate, odometry_then: PoseEstimate, odometry: PoseEstimate) -> PoseEstimate:
    """`estimate` moved by odometry's motion since its stamp. With no LiDAR, it is the sigmas of steps that add up."""
    drift_m = max(expected_error_m(odometry) - expected_error_m(odometry_then), 0)
    covariance = _covariance(estimate) + np.diag([drift_m**2 / 3] * 3 + [0] * 3)
    T_world_base = estimate.T_world_base @ inverse(odometry_then.T_world_base) @ odometry.T_world_base
    return replace(odometry, T_world_base=T_world_base, covariance=covariance)


class VtioBypass:
    """Pairs each of VTIO's poses with odometry's, for `map -> odom`. Until VTIO is known of, mapping's steps pass."""

    def __init__(self, mapping: MappingStage, is_fresh: bool) -> None:
        """`is_fresh` unless mapping has been reset. Only a fresh map can take VTIO's world for its own."""
        self.events = EventLog(LIDAR_MAPPING)
        self.is_expected = False
        """Whether VTIO is running, so that its first pose is worth waiting for."""
        self._mapping, self._is_fresh = mapping, is_fresh
        self._waiting: deque[PoseEstimate] = deque()
        """VTIO's poses that odometry has yet to reach."""
        self._held: list[MappingOutput] = []
        """The steps that wait for VTIO's first pose."""
        self._odometry: deque[PoseEstimate] = deque(maxlen=_KEPT_STEPS)
        self._vtio: PoseEstimate | None = None
        self._anchor: tuple[PoseEstimate, PoseEstimate] | None = None
        """The last pose that odometry did not carry, and odometry's at that stamp."""
        self._T_first_vtio: Array = np.eye(4)
        self._inherited: Array = np.zeros((6, 6))
        """These two join a restarted VTIO's world and covariance to those before it."""
        self._output_ns, self._is_away = 0, False

    def add(self, vtio: PoseEstimate) -> None:
        self._waiting.append(vtio)

    def step(self, output: MappingOutput) -> Iterator[MappingOutput]:
        """Takes a step of mapping, and yields what to put out instead."""
        stamp_ns = self.events.now_ns = output.estimate.stamp_ns
        self._odometry.append(replace(output.estimate, T_world_base=output.T_odom_base))
        if self._vtio is None:
            self._held.append(output)
            is_awaited = self.is_expected and stamp_ns - self._held[0].estimate.stamp_ns < _FIRST_POSE_TIMEOUT_NS
            if not self._waiting and (self._anchor or not is_awaited):
                yield from self._pass_held()
        while self._waiting and self._waiting[0].stamp_ns <= stamp_ns:
            yield from self._follow(self._waiting.popleft())
        if self._vtio and self._anchor and not self._waiting and stamp_ns - self._vtio.stamp_ns > _SILENCE_NS:
            if not self._is_away:
                self._is_away = True
                self.events.report("stand_in", "VTIO is away; odometry carries the pose on")
            yield from self._put_out(carried_on(*self._anchor, self._odometry[-1]), output.T_odom_base)

    def flush(self) -> Iterator[MappingOutput]:
        """At the end of the input."""
        while self._waiting and self._odometry:
            yield from self._follow(self._waiting.popleft())
        yield from self._pass_held()

    def _pass_held(self) -> Iterator[MappingOutput]:
        held, self._held = self._held, []
        for output in held:
            self._anchor = output.estimate, replace(output.estimate, T_world_base=output.T_odom_base)
            self._output_ns = output.estimate.stamp_ns
            yield output

    def _follow(self, vtio: PoseEstimate) -> Iterator[MappingOutput]:
        odometry = estimate_at(self._odometry, vtio.stamp_ns)
        if self._vtio is None and self._anchor is None:
            self._begin(vtio, odometry, self._held[-1])
        elif self._anchor and (self._vtio is None or _has_restarted(self._vtio, vtio)):
            start = carried_on(*self._anchor, odometry)
            self._T_first_vtio, self._inherited = start.T_world_base @ inverse(vtio.T_world_base), _covariance(start)
        T_first_base, covariance = self._T_first_vtio @ vtio.T_world_base, self._inherited + _covariance(vtio)
        estimate = replace(vtio, T_world_base=T_first_base, covariance=covariance, carried_by=VTIO)
        self._vtio, self._anchor, self._held = vtio, (estimate, odometry), []
        if self._is_away and vtio.stamp_ns > self._output_ns:
            self._is_away = False
            self.events.report("rejoined", "VTIO is back")
        yield from self._put_out(estimate, odometry.T_world_base)

    def _begin(self, vtio: PoseEstimate, odometry: PoseEstimate, step: MappingOutput) -> None:
        """After a reset, or in an earlier process's map, the pose must go on from where mapping's own steps have it."""
        if not self._is_fresh or self._mapping.has_rejoined:
            T_local_base = step.estimate.T_world_base @ inverse(step.T_odom_base) @ odometry.T_world_base
            self._T_first_vtio = T_local_base @ inverse(vtio.T_world_base)

    def _put_out(self, estimate: PoseEstimate, T_odom_base: Array) -> Iterator[MappingOutput]:
        if estimate.stamp_ns > self._output_ns:
            self._output_ns = estimate.stamp_ns
            yield self._mapping.follow(replace(estimate, source=LIDAR_MAPPING), T_odom_base)


def _has_restarted(before: PoseEstimate, after: PoseEstimate) -> bool:
    """A new VTIO is suddenly at its origin, or suddenly sure of it. A restart of its filter keeps its world."""
    position = after.T_world_base[:3, 3]
    has_jumped = length(position - before.T_world_base[:3, 3]) > _JUMP_M
    return length(position) < _AT_ORIGIN_M and (has_jumped or expected_error_m(after) < expected_error_m(before) / 2)


def _covariance(estimate: PoseEstimate) -> Array:
    return np.zeros((6, 6)) if estimate.covariance is None else estimate.covariance
