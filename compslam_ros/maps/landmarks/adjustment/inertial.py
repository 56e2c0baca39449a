"""Preintegrated IMU factors (Forster et al.) between the times at which a mission's views were taken."""

from itertools import pairwise

import gtsam
import numpy as np

from compslam_ros.core.arrays import Array
from compslam_ros.core.measurements import GRAVITY, NS_PER_S
from compslam_ros.core.settings.motion import ImuSettings
from compslam_ros.maps.landmarks.adjustment.variables import Variables
from compslam_ros.maps.storage.store import Map
from compslam_ros.maps.storage.submap import StepQuality

_NOISE = ImuSettings()
"""A MEMS IMU on a robot. A better one loses little by it, as the cameras dominate."""
_UNSHAKEN_SHARE = 0.5
"""Of the accelerometer's noise: the rest is vibration, which cancels between two views."""
_GYRO_SCALE_ERROR = 0.005
_BIAS_SIGMAS = np.repeat([0.2, 0.02], 3)
"""At the start, in m/s^2 and rad/s: the accelerometer comes first in GTSAM."""
_LONGEST_GAP_S = 0.05
_SPEED_SIGMA_M_S = 10.0
"""Holds a velocity that no IMU factor reaches."""


class InertialChain:
    """Its states are the IMU's poses and velocities in a frame whose z axis is against gravity."""

    def __init__(self, map_: Map, mission: str) -> None:
        submaps = [each for each in map_.submap_ids() if each.mission == mission]
        segments = [keyframe.imu for each in submaps for keyframe in map_.keyframes(each) if keyframe.imu]
        self.T_base_imu = segments[0].T_base_imu if segments else None
        """None for a mission without an IMU."""
        self._mission = map_.missions[mission]
        self._stamps_ns = np.concatenate([np.empty(0, np.int64), *(each.stamps_ns for each in segments)])
        self._readings = np.concatenate([np.empty((0, 6)), *(each.readings for each in segments)])
        is_broken = np.concatenate([each.qualities for each in self._mission.submaps]) == StepQuality.BROKEN
        self._breaks_ns = self._mission.odometry.stamps_ns[is_broken]

    def turn_rate(self, stamp_ns: int) -> Array:
        """Over the 30 ms around a stamp, which averages vibration out."""
        first, last = np.searchsorted(self._stamps_ns, [stamp_ns - 15_000_000, stamp_ns + 15_000_000])
        return self._readings[max(first - 1, 0) : last + 1, :3].mean(axis=0)

    def add(self, variables: Variables, stamps_ns: list[int], velocities: Array) -> None:
        """The poses, named `("state", mission, stamp)`, must be there already."""
        factors, name, keys = variables.factors, self._mission.id, []
        for stamp_ns, velocity in zip(stamps_ns, velocities, strict=True):
            speed = variables.add(("velocity", name, stamp_ns), velocity, _SPEED_SIGMA_M_S)
            bias = variables.add(("bias", name, stamp_ns), gtsam.imuBias.ConstantBias())
            keys.append((variables.key(("state", name, stamp_ns)), speed, bias))
        noise = gtsam.noiseModel.Diagonal.Sigmas
        factors.add(gtsam.PriorFactorConstantBias(keys[0][2], gtsam.imuBias.ConstantBias(), noise(_BIAS_SIGMAS)))
        walks = np.repeat([_NOISE.accel_bias_walk, _NOISE.gyro_bias_walk], 3)
        for (start_ns, end_ns), (start, end) in zip(pairwise(stamps_ns), pairwise(keys), strict=True):
            walk = noise(walks * np.sqrt((end_ns - start_ns) / NS_PER_S))
            factors.add(gtsam.BetweenFactorConstantBias(start[2], end[2], gtsam.imuBias.ConstantBias(), walk))
            if integrated := self._preintegrated(start_ns, end_ns, variables.values.atConstantBias(start[2])):
                factors.add(gtsam.ImuFactor(*start[:2], *end[:2], start[2], integrated))

    def _preintegrated(
        self, start_ns: int, end_ns: int, bias: gtsam.imuBias.ConstantBias
    ) -> gtsam.PreintegratedImuMeasurements | None:
        """None across a gap in the samples, or a restart of the odometry."""
        first, last = np.searchsorted(self._stamps_ns, [start_ns + 1, end_ns])
        if (
            first == 0
            or last == len(self._stamps_ns)
            or np.ptp(np.searchsorted(self._breaks_ns, [start_ns, end_ns], "right"))
        ):
            return None
        known_s, known = (
            (self._stamps_ns[first - 1 : last + 1] - start_ns) / NS_PER_S,
            self._readings[first - 1 : last + 1],
        )
        if np.diff(known_s).max() > _LONGEST_GAP_S:
            return None
        times_s = np.r_[0, known_s[1:-1], (end_ns - start_ns) / NS_PER_S]
        steps_s = np.diff(times_s)
        middles = np.array([np.interp(times_s[:-1] + steps_s / 2, known_s, column) for column in known.T]).T
        gyro, accel = middles[:, :3], middles[:, 3:]
        # GTSAM turns each acceleration by the attitude at the start of its step, not in its middle.
        accel = accel + np.cross(gyro, accel) * steps_s[:, None] / 2
        scale_variance = _GYRO_SCALE_ERROR**2 * np.sum((steps_s @ gyro) ** 2) / times_s[-1]
        parameters = gtsam.PreintegrationParams.MakeSharedU(GRAVITY)
        parameters.setGyroscopeCovariance(np.eye(3) * (_NOISE.gyro_noise**2 + scale_variance))
        parameters.setAccelerometerCovariance(np.eye(3) * (_NOISE.accel_noise * _UNSHAKEN_SHARE) ** 2)
        parameters.setIntegrationCovariance(np.eye(3) * 1e-7)
        integrated = gtsam.PreintegratedImuMeasurements(parameters, bias)
        for reading in zip(accel, gyro, steps_s.tolist(), strict=True):
            integrated.integrateMeasurement(*reading)
        return integrated
