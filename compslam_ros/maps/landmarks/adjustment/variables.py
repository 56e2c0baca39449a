"""The variables that bundle adjustment adds to a pose graph, and the factor that ties a sensor to the robot."""

from collections.abc import Hashable
from typing import Any

import gtsam
import numpy as np

from compslam_ros.core.arrays import Array
from compslam_ros.maps.optimization.refinement import FactorProblem

_AS_SOLVED = {
    gtsam.Pose3: gtsam.Values.atPose3,
    gtsam.Rot3: gtsam.Values.atRot3,
    gtsam.Cal3_S2: gtsam.Values.atCal3_S2,
    gtsam.imuBias.ConstantBias: gtsam.Values.atConstantBias,
    np.ndarray: gtsam.Values.atVector,
}
_PRIORS = {
    gtsam.Pose3: gtsam.PriorFactorPose3,
    gtsam.Rot3: gtsam.PriorFactorRot3,
    gtsam.Cal3_S2: gtsam.PriorFactorCal3_S2,
    np.ndarray: gtsam.PriorFactorVector,
}


class Variables:
    """Keys by name. In a later round, each variable starts from its last solution."""

    def __init__(self) -> None:
        self.solution = gtsam.Values()
        self._keys: dict[Hashable, int] = {}

    def begin(self, problem: FactorProblem) -> None:
        self.values, self.factors = problem.values, problem.factors

    def key(self, name: Hashable) -> int:
        return self._keys.setdefault(name, gtsam.symbol("v", len(self._keys)))

    def add(self, name: Hashable, guess: Any, sigmas: Array | float | None = None, start: Any = None) -> int:
        """With `sigmas`, a prior holds the variable near the guess. A name that is there already is left alone."""
        key = self.key(name)
        if not self.values.exists(key):
            if self.solution.exists(key):
                start = _AS_SOLVED[type(guess)](self.solution, key)
            self.values.insert(key, guess if start is None else start)
            if sigmas is not None:
                noise = gtsam.noiseModel.Diagonal.Sigmas(np.full(np.shape(sigmas) or len(guess), sigmas))
                self.factors.add(_PRIORS[type(guess)](key, guess, noise))
        return key


def attachment(
    pose: int, state: int, T_state_pose: Array, sigmas: Array, tilt: int | None, mount: tuple[int, int, Array] | None
) -> gtsam.CustomFactor:
    """Says that `pose = tilt * state * T_state_pose * Exp(delay * twist) * correction`.

    `tilt` is the `Rot3` from the states' frame to the map's. `mount` holds the keys of the `Pose3` that corrects a
    sensor's mount and of its delay, a vector of one number, and then the sensor's twist.
    """
    offset, origin = gtsam.Pose3(T_state_pose), np.zeros(3)

    def error(_: gtsam.CustomFactor, values: gtsam.Values, jacobians: list[Array] | None) -> Array:
        from_state, by_mount = offset, []
        if mount:
            correction, twist = values.atPose3(mount[0]), mount[2]
            from_state = offset * gtsam.Pose3.Expmap(values.atVector(mount[1])[0] * twist) * correction
            by_mount = [] if jacobians is None else [-np.eye(6), -correction.inverse().Adjoint(twist)[:, None]]
        level = values.atPose3(state) * from_state
        expected = level if tilt is None else gtsam.Pose3(values.atRot3(tilt), origin) * level
        if jacobians is not None:
            by_tilt = [] if tilt is None else [-level.inverse().AdjointMap()[:, :3]]
            for number, J in enumerate([np.eye(6), -from_state.inverse().AdjointMap(), *by_tilt, *by_mount]):
                jacobians[number] = J
        return gtsam.Pose3.Logmap(expected.between(values.atPose3(pose)))

    keys = [pose, state, *([] if tilt is None else [tilt]), *(mount[:2] if mount else [])]
    return gtsam.CustomFactor(gtsam.noiseModel.Diagonal.Sigmas(sigmas), keys, error)
