"""The LiDAR before the arbiter: what its claim is worth along each axis, and along which it is overruled."""

import numpy as np

from compslam_ros.core.arrays import Array
from compslam_ros.core.geometry import length
from compslam_ros.core.measurements import NS_PER_S
from compslam_ros.fusion import vote
from compslam_ros.fusion.ballot import BY_LIDAR, Tally
from compslam_ros.fusion.motion import ABSENT, LIDAR, NO_ERROR, UNMEASURED_VARIANCE, InertialMotion, LidarMotion, Motion
from compslam_ros.fusion.prior import PROBATION_NS, Report

FIRM_SHARE = 0.06
"""Below this observability, the few points on one passing person can dominate a direction."""
FIRM_SIGMA_M = 0.004
"""By the Hessian. Rough rock gives 1 to 3 mm, and the blurred surfaces of smoke or a stair's edges far more."""
_BARE_SHARE = 0.02
"""A direction below this that fails once is likely to be no constraint at all."""
UNAIDED_ERROR_RATIO = 10
"""How much worse a registration is whose scan no gyro has deskewed."""
_LEAST_NOISE_M = 0.003
_FIRST_OPTIMISM, _LEAST_OPTIMISM, _MOST_OPTIMISM, _OPTIMISM_GAIN = 2.0, 1.5, 10.0, 0.03
"""By what factor the Hessian understates a step's error, since it takes the points' errors as independent."""
_QUIET_SIGMAS = 2.5
"""Beyond this over the window, the error is a fault and not noise."""
_MOUNT_SLACK = 0.01
"""Per distance: a mount is half a degree off."""
_BLIND_SLACK_PER_S, _LONGEST_BLIND_S, _RECOVERY_S = 0.005, 20.0, 2.0
"""Per distance: while the LiDAR is blind the IMU has its velocity from a prior, so both may be off together."""
_HARDEST_START_M_S2 = 3.0
"""No lift or vehicle starts harder, so a faster change is a sensor's fault."""
_PARKED_M_S, _PARKED_S = 0.08, 0.5
"""A ride is believed along an axis on which the robot has been this slow, relative to its surroundings."""
_VERTICAL_COSINE = 0.9
"""An error in tilt fakes a sideways ride of a robot that moves, so that needs all three axes slow."""
_WIN_REMEMBERED_NS = 2 * NS_PER_S
"""A noisy prior needs about this long to show an error that the IMU showed at once."""
_LASTING_NS = NS_PER_S // 4
"""A shorter conflict is a bad scan or two, and no event."""


class LidarTrust:
    def __init__(self, report: Report) -> None:
        self._report = report
        self._overruled, self._firm = NO_ERROR, NO_ERROR
        """Projections onto directions, in the base frame."""
        self._since_ns = self._faulty_ns = self._probation_ns = self._won_ns = self._now_ns = 0
        self._optimism, self._blind_s = _FIRST_OPTIMISM, 0.0
        self._last_error, self._velocity, self._imu_error = np.zeros(3), np.zeros(3), np.zeros(3)
        self.is_overruled = self.is_riding = self._is_reported = self._is_starting = self._was_abrupt = False
        self.noise = NO_ERROR
        """The covariance of the last claim, in the directions that it sees."""

    def claim(self, lidar: LidarMotion | None, has_gyro: bool) -> Motion:
        if lidar is None or lidar.weak.all():
            self._firm = self.noise = NO_ERROR
            return ABSENT
        sigmas_m = np.maximum(self._optimism * lidar.sigmas_m, _LEAST_NOISE_M)
        self._firm = (lidar.axes * _is_firm(lidar)) @ lidar.axes.T
        self.noise = (lidar.axes * sigmas_m**2) @ lidar.axes.T
        unaided = 0 if has_gyro else (UNAIDED_ERROR_RATIO * _LEAST_NOISE_M) ** 2
        unmeasured = (lidar.axes * np.where(lidar.weak, UNMEASURED_VARIANCE, unaided)) @ lidar.axes.T
        return Motion(LIDAR, lidar.T_start_end, self.noise + unmeasured, NO_ERROR)

    def learn_noise(self, lidar: LidarMotion, step_sigmas: Array, window_sigmas: Array) -> None:
        """Takes its distances from the IMU, and learns along the least sure axis."""
        axis = lidar.sigmas_m.argmax()
        if window_sigmas[axis] < _QUIET_SIGMAS:
            factor = np.exp(_OPTIMISM_GAIN * (min(step_sigmas[axis], 3) ** 2 - 0.7))
            self._optimism = min(max(self._optimism * factor, _LEAST_OPTIMISM), _MOST_OPTIMISM)

    def sees(self, direction: Array) -> bool:
        """Firmly, in this step."""
        return bool(direction @ self._firm @ direction > direction @ direction / 2)

    def slack(self, lidar: LidarMotion | None, duration_s: float) -> Array:
        """The covariance by which the other sources may differ from a sound LiDAR. Call it once for each step."""
        if lidar is None or lidar.weak.any():
            self._blind_s = min(self._blind_s + duration_s, _LONGEST_BLIND_S)
        elif not self.is_overruled:
            self._blind_s *= np.exp(-duration_s / _RECOVERY_S)
        share = _MOUNT_SLACK + _BLIND_SLACK_PER_S * self._blind_s
        return NO_ERROR if lidar is None else (share * length(lidar.T_start_end[:3, 3])) ** 2 * np.eye(3)

    def note_win_over_imu(self, now_ns: int, imu_error: Array) -> None:
        self._imu_error, self._won_ns = imu_error, now_ns

    def has_won_lately(self, now_ns: int) -> bool:
        return now_ns - self._won_ns <= _WIN_REMEMBERED_NS and bool(self._imu_error.any())

    def axes_won_lately(self, now_ns: int, axes: Array, others_less_lidar: Array) -> Array:
        """Those on which the IMU lost, and another source now differs from the LiDAR just as the IMU did.

        An IMU that went wrong abruptly is simply broken, and says nothing against the LiDAR.
        """
        if not self.has_won_lately(now_ns) or self._was_abrupt:
            return np.zeros(3, bool)
        along = self._imu_error @ axes
        return (abs(along) > length(along) / 2) & (others_less_lidar @ axes * along > 0).any(0)

    def weigh(
        self, lidar: LidarMotion | None, imu: InertialMotion | None, error: Array, duration_s: float
    ) -> tuple[Array, Array]:
        """For each axis, the cost of a fault, and whether the surroundings may be moving along it.

        `error` is the LiDAR's step less the IMU's. Call it once for each step.
        """
        is_gentle = length(error - self._last_error) < _HARDEST_START_M_S2 * duration_s**2
        self._last_error, no = error, np.zeros(3, bool)
        if lidar is not None and imu is not None:
            self._was_abrupt = not is_gentle or (self._was_abrupt and self.has_won_lately(self._now_ns))
        costs = np.where(no if lidar is None else _is_firm(lidar), vote.FIRM_LIDAR_COST, vote.FAINT_LIDAR_COST)
        if lidar is None or imu is None:
            return costs, no
        self._velocity += min(duration_s / _PARKED_S, 1) * (lidar.T_start_end[:3, 3] / duration_s - self._velocity)
        is_slow, overruled = abs(self._velocity @ lidar.axes) < _PARKED_M_S, self.overruled_axes(lidar.axes)
        if self.is_riding or (lidar.is_enclosed and is_gentle):
            is_vertical = abs(imu.up @ lidar.axes) > _VERTICAL_COSINE
            return costs, (is_slow & (is_vertical | is_slow.all())) | (overruled & self.is_riding)
        # The IMU of a parked robot hardly errs. If it feels a start, what the LiDAR holds on to may be starting too.
        is_start = is_slow.all() and is_gentle and not self.has_won_lately(self._now_ns)
        self._is_starting = (self._is_starting and self.is_overruled) or bool(is_start)
        return np.full(3, vote.FAINT_LIDAR_COST) if self._is_starting else costs, no

    def overruled_axes(self, axes: Array) -> Array:
        return np.einsum("ia,ij,ja->a", axes, self._overruled, axes) > 0.4

    def judge(self, now_ns: int, lidar: LidarMotion | None, tally: Tally, conflict: str) -> Array:
        """Returns along which of its axes the LiDAR is not believed in this step."""
        self._now_ns = now_ns
        if conflict:
            self._since_ns, self._faulty_ns = self._since_ns if self.is_overruled else now_ns, now_ns
            self.is_overruled, self.is_riding = True, tally.is_ride
            is_faint = lidar is not None and (tally.faulty[BY_LIDAR] & (lidar.shares < _BARE_SHARE)).any()
            self._probation_ns = PROBATION_NS if is_faint else min(PROBATION_NS, now_ns - self._since_ns)
            if not self._is_reported and now_ns - self._since_ns >= _LASTING_NS:
                ride = "; the robot seems to ride in a lift or a vehicle" if self.is_riding else ""
                self._report("lidar_overruled", f"the LiDAR {conflict}{ride}")
                self._is_reported = True
        elif self.is_overruled and now_ns - self._faulty_ns >= self._probation_ns:
            self.pardon()
        if lidar is None or not self.is_overruled:
            return np.zeros(3, bool)
        overruled = tally.faulty[BY_LIDAR] | self.overruled_axes(lidar.axes)
        self._overruled = (lidar.axes * overruled) @ lidar.axes.T
        return overruled & ~lidar.weak

    def pardon(self) -> None:
        if self._is_reported:
            self._report("lidar_restored", "the LiDAR is believed again")
        self._overruled, self.is_overruled, self.is_riding, self._is_reported = NO_ERROR, False, False, False


def _is_firm(lidar: LidarMotion) -> Array:
    return ~lidar.weak & (lidar.shares >= FIRM_SHARE) & (lidar.sigmas_m <= FIRM_SIGMA_M)
