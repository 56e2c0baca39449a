"""What stays in memory of a mission: its poses. The clouds stay on disk."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from compslam_ros.core.arrays import Array
from compslam_ros.core.keyframe import KEYPOINTS_PREFIX
from compslam_ros.core.trajectory import Trajectory
from compslam_ros.maps.poses import blend, inverses, tangents
from compslam_ros.maps.storage.layers import IMU
from compslam_ros.maps.storage.submap import StepQuality, Submap

# Odometry's variance grows with the way travelled. A weakly observed step has five times the standard deviation.
_WEAK_STRETCH = 25.0
# In the loop search it counts less. With more room, a smooth bore could be folded back onto its own start.
_WEAK_LEEWAY = 3.0
# Cameras with no gyro beside them drift as much in a radian of turn as over this way, by blur and a rough lens model.
_CAMERA_M_PER_RAD = 25.0
_BREAK_M = 1e4  # A break in the odometry counts as more than any mission's length.


@dataclass(frozen=True)
class Outline:
    """A submap without its clouds."""

    odometry: Trajectory
    qualities: Array
    keyframes: Trajectory
    points: int
    layers: frozenset[str]
    """The names of the layers that any of its keyframes has, beside the points."""

    @classmethod
    def of(cls, submap: Submap) -> "Outline":
        odometry, rows = submap.odometry, submap.keyframes
        keyframes = Trajectory(odometry.stamps_ns[rows], odometry.poses[rows])
        return cls(
            odometry, submap.qualities, keyframes, sum(map(len, submap.clouds)), frozenset().union(*submap.layers)
        )

    @property
    def is_by_cameras_alone(self) -> bool:
        has_keypoints = any(name.startswith(KEYPOINTS_PREFIX) for name in self.layers)
        return has_keypoints and not self.points and IMU not in self.layers

    @property
    def anchor_ns(self) -> int:
        """The middle keyframe, to which loops are tied."""
        return int(self.keyframes.stamps_ns[len(self.keyframes) // 2])

    @property
    def T_odometry_anchor(self) -> Array:
        return self.keyframes.poses[len(self.keyframes) // 2]


@dataclass(frozen=True)
class Mission:
    """One robot's run, in the frame of its own odometry."""

    id: str
    submaps: tuple[Outline, ...]

    @cached_property
    def odometry(self) -> Trajectory:
        return _joined([submap.odometry for submap in self.submaps])

    @cached_property
    def keyframes(self) -> Trajectory:
        return _joined([submap.keyframes for submap in self.submaps])

    @cached_property
    def anchors(self) -> Trajectory:
        return Trajectory(self.odometry.stamps_ns[self._anchor_rows], self.odometry.poses[self._anchor_rows])

    @cached_property
    def coarse_stamps_ns(self) -> Array:
        """The nodes of a coarse pose graph: the anchors, and the first keyframe, which gives the map its frame."""
        return np.union1d(self.submaps[0].keyframes.stamps_ns[:1], self.anchors.stamps_ns)

    @cached_property
    def anchor_travel_m(self) -> Array:
        """The way from the start to each anchor. A break counts as very far."""
        return self._travel_m[self._anchor_rows]

    @cached_property
    def anchor_leeway_m(self) -> Array:
        """The same with weakly observed steps counted longer. `maps.max_drift_percent` is a share of it."""
        return self._ways_m(_WEAK_LEEWAY)[self._anchor_rows]

    @cached_property
    def starts_ns(self) -> list[int]:
        return [int(submap.odometry.stamps_ns[0]) for submap in self.submaps]

    @property
    def length_m(self) -> float:
        return float(np.linalg.norm(np.diff(self.odometry.positions, axis=0), axis=1).sum())

    def travel_m(self, stamps_ns: Array) -> Array:
        """The way from the start to the first pose at or after each stamp. A break counts as very far."""
        return self._travel_m[np.searchsorted(self.odometry.stamps_ns[:-1], stamps_ns)]

    def covers(self, stamp_ns: int) -> bool:
        return int(self.submaps[0].odometry.stamps_ns[0]) <= stamp_ns <= int(self.submaps[-1].odometry.stamps_ns[-1])

    def odometry_at(self, stamps_ns: Array) -> Array:
        known = self.odometry.stamps_ns
        after = np.minimum(np.searchsorted(known, stamps_ns), len(known) - 1)
        if (known[after] == stamps_ns).all():
            return self.odometry.poses[after]
        before, after, fractions = _brackets(known, stamps_ns)
        return blend(self.odometry.poses[before], self.odometry.poses[after], fractions)

    def weighted_path_m(self, stamps_ns: Array) -> Array:
        """The way travelled since the start, with weakly observed steps and a camera's turns: the measure of drift."""
        before, after, fractions = _brackets(self.odometry.stamps_ns, stamps_ns)
        return self._weighted_path_m[before] * (1 - fractions) + self._weighted_path_m[after] * fractions

    def corrected(self, nodes: Trajectory | None, stamps_ns: Array) -> Array:
        """Poses in the map: the odometry between two optimised nodes is bent to meet both."""
        if nodes is None:
            return self.odometry_at(stamps_ns)
        rows = np.searchsorted(nodes.stamps_ns[:-1], stamps_ns)
        if (nodes.stamps_ns[rows] == stamps_ns).all():
            return nodes.poses[rows]
        poses = self.odometry_at(stamps_ns)
        before, after, fractions = _brackets(nodes.stamps_ns, stamps_ns)
        from_before, from_after = (
            nodes.poses[rows] @ inverses(self.odometry_at(nodes.stamps_ns[rows])) @ poses for rows in (before, after)
        )
        # The correction is spread by weighted path length, so that a break in the odometry takes all of it.
        start_m, end_m = self.weighted_path_m(nodes.stamps_ns[before]), self.weighted_path_m(nodes.stamps_ns[after])
        shares = np.clip((self.weighted_path_m(stamps_ns) - start_m) / np.maximum(end_m - start_m, 1e-9), 0, 1)
        return blend(from_before, from_after, np.where(end_m - start_m > 1e-6, shares, fractions))

    @cached_property
    def _travel_m(self) -> Array:
        return self._ways_m(1.0)

    @cached_property
    def _anchor_rows(self) -> Array:
        return np.searchsorted(self.odometry.stamps_ns, [submap.anchor_ns for submap in self.submaps])

    @cached_property
    def _weighted_path_m(self) -> Array:
        is_visual = np.concatenate([np.full(len(each.odometry), each.is_by_cameras_alone) for each in self.submaps])[1:]
        turns_rad, poses = np.zeros(len(is_visual)), self.odometry.poses
        steps = inverses(poses[:-1][is_visual]) @ poses[1:][is_visual]
        turns_rad[is_visual] = np.linalg.norm(tangents(steps)[:, :3], axis=1)
        return self._ways_m(_WEAK_STRETCH) + _CAMERA_M_PER_RAD * np.r_[0, np.cumsum(turns_rad)]

    def _ways_m(self, weak_stretch: float) -> Array:
        qualities = np.concatenate([submap.qualities for submap in self.submaps])[1:]
        steps_m = np.linalg.norm(np.diff(self.odometry.positions, axis=0), axis=1)
        steps_m[qualities == StepQuality.WEAK] *= weak_stretch
        steps_m[qualities == StepQuality.BROKEN] += _BREAK_M
        return np.r_[0, np.cumsum(steps_m)]


def _joined(parts: list[Trajectory]) -> Trajectory:
    return Trajectory(np.concatenate([p.stamps_ns for p in parts]), np.concatenate([p.poses for p in parts]))


def _brackets(known_ns: Array, stamps_ns: Array) -> tuple[Array, Array, Array]:
    """The rows before and after each stamp, and how far between them it lies. Outside, both are the nearest end."""
    following = np.searchsorted(known_ns, stamps_ns, side="right")
    before, after = np.maximum(following - 1, 0), np.minimum(following, len(known_ns) - 1)
    spans_ns = known_ns[after] - known_ns[before]
    return before, after, np.where(spans_ns > 0, (stamps_ns - known_ns[before]) / np.maximum(spans_ns, 1), 0.0)
