"""Bundle adjustment as a factor source: reprojection, range and IMU factors beside those of the pose graph."""

import gtsam
import numpy as np

from compslam_ros.core.arrays import Array
from compslam_ros.core.settings.maps import MapsSettings
from compslam_ros.maps.landmarks.adjustment.merging import merged_numbers
from compslam_ros.maps.landmarks.adjustment.sensors import HELD, MissionSensors, Sensor
from compslam_ros.maps.landmarks.adjustment.variables import Variables
from compslam_ros.maps.optimization.constraints import VISUAL
from compslam_ros.maps.optimization.refinement import FactorProblem
from compslam_ros.maps.storage.store import Map

_KEYPOINTS_A_VIEW = 60
"""More cost time, and add little: what limits the result is error that all keypoints share."""
_HUBER_SIGMAS = 1.0
_OUTLIER_MEDIANS, _LEAST_OUTLIER_SIGMAS = 3.0, 2.0
"""Of a sensor's errors after the first round, which blur and a rough lens model make larger than the stated noise."""
_LENS_SIGMAS = np.array([0.005, 0.005, HELD, 0.005, 0.005])
"""Of fx, fy, skew, cx and cy, as shares of the focal length: what a careful calibration still misses."""
_INERTIAL_ODOMETRY_WEIGHT, _LIDAR_ODOMETRY_WEIGHT = 0.01, 25.0
"""The first came from the same IMU, and only bridges gaps. The second is better than the pose graph assumes.
Odometry from cameras alone keeps its weight: it has other tracks, and all the images between the keyframes."""
_RELATIVE_TOLERANCE = 0.03
"""Smaller steps only reweight outliers, and no longer move the poses."""
_LANDMARK = gtsam.symbol("l", 0)
_insert_point = getattr(gtsam.Values, "insertPoint3", gtsam.Values.insert)  # GTSAM 4.2 has no such method.


class BundleAdjustment:
    """Two rounds: the second starts from the first's solution, without the keypoints that proved to be outliers."""

    def __init__(self, map_: Map, missions: list[str], settings: MapsSettings) -> None:
        self._fixed = settings.fixed
        self._missions = {name: MissionSensors(map_, name, settings.fixed) for name in missions}
        self._lidar_missions = [name for name, each in map_.missions.items() if any(s.points for s in each.submaps)]
        self._sensors = [sensor for each in self._missions.values() for sensor in each.sensors]
        loops = [each for each in map_.graph.loops if each.active and each.source == VISUAL and map_.covers(each)]
        numbers = merged_numbers(map_, self._sensors, loops if settings.merge_landmarks else [])
        self._numbers = [each[s.landmarks.landmark_of] for s, each in zip(self._sensors, numbers, strict=False)]
        """For each sensor and keypoint, its landmark."""
        self._positions = np.zeros((sum(map(len, numbers)), 3))
        for sensor, each in zip(self._sensors, numbers, strict=False):
            self._positions[each[sensor.landmarks.is_good]] = sensor.landmarks.positions[sensor.landmarks.is_good]
        self._used = self._chosen()
        self._variables, self._is_first_round = Variables(), True

    def add_factors(self, problem: FactorProblem) -> None:
        self._variables.begin(problem)
        problem.relative_tolerance, problem.is_undamped = _RELATIVE_TOLERANCE, True
        for name, mission in self._missions.items():
            mission.add(self._variables, problem)
            if mission.imu.T_base_imu is not None:
                problem.odometry_weights[name] = _INERTIAL_ODOMETRY_WEIGHT
        problem.odometry_weights |= dict.fromkeys(self._lidar_missions, _LIDAR_ODOMETRY_WEIGHT)
        held = gtsam.noiseModel.Isotropic.Sigma(6, HELD)
        for moment, key in problem.keys.items():
            if "lidar_poses" in self._fixed and moment.mission in self._lidar_missions:
                problem.factors.add(gtsam.PriorFactorPose3(key, problem.values.atPose3(key), held))
        for number in np.flatnonzero(self._counts(self._used)).tolist():
            _insert_point(problem.values, _LANDMARK + number, self._positions[number])
        for sensor, numbers, used in zip(self._sensors, self._numbers, self._used, strict=True):
            self._add_keypoints(problem, sensor, numbers, used)

    def take_solution(self, values: gtsam.Values) -> bool:
        self._variables.solution = values
        for number in np.flatnonzero(self._counts(self._used)).tolist():
            self._positions[number] = values.atPoint3(_LANDMARK + number)
        if not self._is_first_round:
            return False
        errors = [self._errors(*each, values) for each in zip(self._sensors, self._numbers, strict=True)]
        self._used = self._seen_twice([_inliers(*each) for each in zip(errors, self._used, strict=True)])
        self._is_first_round = False
        return True

    def _counts(self, flags: list[Array]) -> Array:
        """For each landmark, how many of its keypoints are flagged."""
        numbers = [each[chosen] for each, chosen in zip(self._numbers, flags, strict=True)]
        return np.bincount(np.concatenate([np.empty(0, int), *numbers]), minlength=len(self._positions))

    def _seen_twice(self, flags: list[Array]) -> list[Array]:
        counts = self._counts(flags)
        return [each & (counts[numbers] >= 2) for each, numbers in zip(flags, self._numbers, strict=True)]

    def _chosen(self) -> list[Array]:
        """Each view in turn fills its quota with the landmarks that are seen most often."""
        usable = [sensor.landmarks.is_usable for sensor in self._sensors]
        counts, is_chosen = self._counts(usable), np.zeros(len(self._positions), bool)
        for sensor, numbers, flags in zip(self._sensors, self._numbers, usable, strict=True):
            ends = np.cumsum(np.bincount(sensor.landmarks.view_of[flags], minlength=len(sensor.keyframes)))
            for seen in np.split(numbers[flags], ends[:-1]):
                is_chosen[seen[np.lexsort((-counts[seen], ~is_chosen[seen]))[:_KEYPOINTS_A_VIEW]]] = True
        return self._seen_twice([each & is_chosen[n] for each, n in zip(usable, self._numbers, strict=True)])

    def _add_keypoints(self, problem: FactorProblem, sensor: Sensor, numbers: Array, used: Array) -> None:
        landmarks, add, first = sensor.landmarks, problem.factors.add, sensor.landmarks.views[0]
        poses = [self._variables.key(sensor.pose_name(view)) for view in range(len(landmarks.views))]
        lens_sigmas = np.full(5, HELD) if "lenses" in self._fixed else _LENS_SIGMAS
        lens = self._variables.add(("lens", sensor.device), gtsam.Cal3_S2(), lens_sigmas)
        ray_noise = _robust(2, first.sigma_rad)
        # Noise models are slow to make, so ranges share them in steps of a quarter.
        steps = np.round(np.log(first.range_sigmas_m(landmarks.distances_m[used])) * 4).tolist()
        range_noise = {step: _robust(1, np.exp(step / 4)) for step in set(steps)}
        rays, ranges_m = landmarks.rays[used], _nearest_only(landmarks.ranges_m[used], landmarks.landmark_of[used])
        columns = landmarks.view_of[used].tolist(), numbers[used].tolist(), ranges_m.tolist(), steps
        for seen, view, number, range_m, step in zip(
            rays[:, :2] / rays[:, 2:] if first.is_camera else rays, *columns, strict=True
        ):
            if first.is_camera:
                add(gtsam.GeneralSFMFactor2Cal3_S2(seen, ray_noise, poses[view], _LANDMARK + number, lens))
            else:
                add(gtsam.BearingFactor3D(poses[view], _LANDMARK + number, gtsam.Unit3(seen), ray_noise))
            if range_m:
                add(gtsam.RangeFactor3D(poses[view], _LANDMARK + number, range_m, range_noise[step]))

    def _errors(self, sensor: Sensor, numbers: Array, values: gtsam.Values) -> Array:
        """For each keypoint, in standard deviations: the larger of its ray's error and its range's."""
        landmarks, key, first = sensor.landmarks, self._variables.key, sensor.landmarks.views[0]
        poses = np.array([values.atPose3(key(sensor.pose_name(view))).matrix() for view in range(len(landmarks.views))])
        T = poses[landmarks.view_of]
        local = np.einsum("nji,nj->ni", T[:, :3, :3], self._positions[numbers] - T[:, :3, 3])
        distances_m = np.linalg.norm(local, axis=1) + 1e-9
        local = local @ values.atCal3_S2(key(("lens", sensor.device))).K().T
        of_rays = np.linalg.norm(local / (np.linalg.norm(local, axis=1, keepdims=True) + 1e-9) - landmarks.rays, axis=1)
        of_ranges = np.abs(distances_m - landmarks.ranges_m) * (landmarks.ranges_m > 0)
        return np.maximum(of_rays / first.sigma_rad, of_ranges / first.range_sigmas_m(distances_m))


def _inliers(errors: Array, used: Array) -> Array:
    typical = np.median(errors[used]) if used.any() else 0.0
    return used & (errors < max(_OUTLIER_MEDIANS * typical, _LEAST_OUTLIER_SIGMAS))


def _nearest_only(ranges_m: Array, landmarks: Array) -> Array:
    """Zero for all but each landmark's shortest range, which says more than the others together."""
    shortest_m = np.full(landmarks.max(initial=0) + 1, np.inf)
    np.minimum.at(shortest_m, landmarks, np.where(ranges_m > 0, ranges_m, np.inf))
    return ranges_m * (ranges_m == shortest_m[landmarks])


def _robust(size: int, sigma: float) -> gtsam.noiseModel.Base:
    huber = gtsam.noiseModel.mEstimator.Huber.Create(_HUBER_SIGMAS)
    return gtsam.noiseModel.Robust.Create(huber, gtsam.noiseModel.Isotropic.Sigma(size, sigma))
