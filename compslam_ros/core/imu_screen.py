"""Samples that no working IMU gives. Left out, they become a gap, which the estimators know not to trust."""

from compslam_ros.core.measurements import ImuSample

_LONGEST_REPEAT_NS = 50_000_000
_BEYOND_ANY_GYRO, _BEYOND_ANY_ACCEL = 100.0, 2000.0


class ImuScreen:
    def __init__(self) -> None:
        self._reading: list[float] = []
        self._changed_ns = self._changes = 0

    def passes(self, sample: ImuSample) -> bool:
        gyro, accel = sample.gyro.tolist(), sample.accel.tolist()
        if gyro + accel != self._reading:
            self._reading, self._changed_ns, self._changes = gyro + accel, sample.stamp_ns, self._changes + 1
        # One that has never changed is a noise-free simulation at rest.
        elif self._changes > 1 and sample.stamp_ns - self._changed_ns > _LONGEST_REPEAT_NS:
            return False
        return max(map(abs, gyro)) < _BEYOND_ANY_GYRO and 0 < max(map(abs, accel)) < _BEYOND_ANY_ACCEL
