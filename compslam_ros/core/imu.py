"""Recent IMU samples, and dead reckoning over them."""

from dataclasses import dataclass

import numpy as np

from compslam_ros.core.arrays import Array
from compslam_ros.core.geometry import exp_rotation
from compslam_ros.core.imu_screen import ImuScreen
from compslam_ros.core.jit import kernel
from compslam_ros.core.measurements import NS_PER_S, ImuSample

_CAPACITY = 8192
_SHORTEST_GAP_S = 0.05
_CLIPPED_ACCEL_NOISE = 0.3
# Below these, a repeated value is quantisation: of a gyro at rest, or of gravity.
_LEAST_CLIPPED = (0.2, 0.2, 0.2, 12.0, 12.0, 12.0)


@dataclass(frozen=True, slots=True)
class ImuWindow:
    """The samples between two stamps, with one interpolated at each end."""

    times_s: Array
    """From the window's start."""
    readings: Array
    """(n, 6): gyro, then accel."""
    period_s: float
    """The IMU's usual spacing."""
    fault: str
    """`gap`, `saturation` of the gyro, or empty."""
    is_accel_clipped: bool
    """No fault: each footfall may do it, and the gyro still holds."""

    def vibration(self) -> tuple[float, float]:
        """The white noise densities of gyro and accel that these readings show."""
        gyro, accel = _white_noise(self.readings, 0, self.period_s), _white_noise(self.readings, 3, self.period_s)
        return gyro, max(accel, _CLIPPED_ACCEL_NOISE * self.is_accel_clipped)


class ImuBuffer:
    def __init__(self) -> None:
        self._stamps_ns = np.zeros(_CAPACITY, np.int64)
        self._readings = np.zeros((_CAPACITY, 6))
        self._count, self._peaks = 0, np.array(_LEAST_CLIPPED)
        self._screen = ImuScreen()
        self.newest_ns: int | None = None

    def add(self, sample: ImuSample) -> bool:
        """Returns whether the sample was taken."""
        if (self.newest_ns is not None and sample.stamp_ns <= self.newest_ns) or not self._screen.passes(sample):
            return False
        if self._count == _CAPACITY:
            self._count //= 2
            self._stamps_ns[: self._count] = self._stamps_ns[self._count :]
            self._readings[: self._count] = self._readings[self._count :]
        self._stamps_ns[self._count] = self.newest_ns = sample.stamp_ns
        self._readings[self._count, :3] = sample.gyro
        self._readings[self._count, 3:] = sample.accel
        self._count += 1
        return True

    def window(self, start_ns: int, end_ns: int) -> ImuWindow | None:
        """None until there are two samples. Beyond the first and the last sample, their values hold."""
        if self._count < 2:
            return None
        stamps_ns = self._stamps_ns[: self._count]
        first, last = stamps_ns.searchsorted((start_ns + 1, end_ns))
        times_s, readings, period_s, spacing_s = _cut(stamps_ns, self._readings, first, last, start_ns, end_ns)
        is_gyro_clipped, is_accel_clipped = _clipping(readings[1:-1], self._peaks)
        fault = "gap" if spacing_s > max(_SHORTEST_GAP_S, 2.5 * period_s) else "saturation" if is_gyro_clipped else ""
        return ImuWindow(times_s, readings, period_s, fault, is_accel_clipped)


@kernel
def _cut(
    stamps_ns: Array, all_readings: Array, first: int, last: int, start_ns: int, end_ns: int
) -> tuple[Array, Array, float, float]:
    """Times, readings, the usual spacing, and the longest spacing that touches the window."""
    newest = len(stamps_ns) - 1
    count = max(last - first, 0) + 2
    times_s, readings = np.empty(count), np.empty((count, 6))
    spacing_ns = max(stamps_ns[0] - start_ns, end_ns - stamps_ns[newest])
    for row in range(count):
        stamp_ns = start_ns if row == 0 else end_ns if row == count - 1 else stamps_ns[first + row - 1]
        after = min(max(first if row == 0 else first + row - 1, 1), newest)
        step_ns = stamps_ns[after] - stamps_ns[after - 1]
        fraction = min(max((stamp_ns - stamps_ns[after - 1]) / step_ns, 0.0), 1.0)
        spacing_ns = max(spacing_ns, step_ns)
        times_s[row] = (stamp_ns - start_ns) / NS_PER_S
        for axis in range(6):
            readings[row, axis] = (1 - fraction) * all_readings[after - 1, axis] + fraction * all_readings[after, axis]
    # The least of several means: one mean would swallow a gap, and a median is fooled by samples that come in bursts.
    span = min(newest, 16)
    period_ns = stamps_ns[newest] - stamps_ns[newest - span]
    for end in range(newest, max(span - 1, newest - 4 * span), -span):
        period_ns = min(period_ns, stamps_ns[end] - stamps_ns[end - span])
    return times_s, readings, period_ns / span / NS_PER_S, spacing_ns / NS_PER_S


@kernel
def _clipping(readings: Array, peaks: Array) -> tuple[bool, bool]:
    """For gyro and accel: whether an axis sticks, for three samples, at about its largest size. Updates the peaks."""
    gyro = accel = False
    for row in range(len(readings)):
        stuck_axes, moving = 0, False
        for axis in range(6):
            peaks[axis] = max(peaks[axis], abs(readings[row, axis]))
            same = row >= 2 and readings[row, axis] == readings[row - 1, axis] == readings[row - 2, axis]
            stuck_axes |= int(same and abs(readings[row, axis]) >= 0.98 * peaks[axis]) << axis
            moving |= not same
        # With all axes steady it is a noise-free simulation of a steady turn.
        gyro |= moving and stuck_axes & 0b000111 > 0
        accel |= moving and stuck_axes & 0b111000 > 0
    return gyro, accel


@kernel
def _white_noise(readings: Array, first_axis: int, period_s: float) -> float:
    """From second differences, which smooth motion hardly shows in; white noise shows sixfold."""
    total = 0.0
    for row in range(3, len(readings) - 1):
        for axis in range(first_axis, first_axis + 3):
            total += (readings[row, axis] - 2 * readings[row - 1, axis] + readings[row - 2, axis]) ** 2
    return np.sqrt(total / (18 * max(len(readings) - 4, 1)) * period_s)


@kernel
def dead_reckon(times_s: Array, readings: Array, velocity: Array, gravity: Array) -> tuple[Array, Array]:
    """The IMU's pose at each time and its last velocity, by the midpoint rule.

    The readings are free of bias. Everything else, given or returned, is in the IMU's frame at the first time.
    """
    poses = np.zeros((len(times_s), 4, 4))
    for axis in range(4):
        poses[0, axis, axis] = 1.0
    velocity, turn = velocity.copy(), np.empty(3)
    for k in range(1, len(times_s)):
        dt = times_s[k] - times_s[k - 1]
        for axis in range(3):
            turn[axis] = (readings[k - 1, axis] + readings[k, axis]) * dt / 2
        step = exp_rotation(turn)
        before, after = poses[k - 1], poses[k]
        for i in range(3):
            accel = gravity[i]
            for j in range(3):
                after[i, j] = before[i, 0] * step[0, j] + before[i, 1] * step[1, j] + before[i, 2] * step[2, j]
                accel += (before[i, j] * readings[k - 1, 3 + j] + after[i, j] * readings[k, 3 + j]) / 2
            after[i, 3] = before[i, 3] + velocity[i] * dt + accel * dt * dt / 2
            velocity[i] += accel * dt
        after[3, 3] = 1.0
    return poses, velocity
