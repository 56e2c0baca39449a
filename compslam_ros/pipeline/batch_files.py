"""Measurements and estimates in a file that two of our own processes share. Never for a user's files."""

import pickle
from operator import attrgetter
from typing import Any, BinaryIO

import numpy as np

from compslam_ros.core.measurements import Cloud, ImuSample, PoseEstimate, Scan


def write_batch(file: BinaryIO, content: object) -> int:
    """Returns its size in bytes."""
    file.seek(0)
    _Pickler(file, pickle.HIGHEST_PROTOCOL).dump(content)
    return file.tell()


def read_batch(file: BinaryIO) -> Any:
    file.seek(0)
    return pickle.load(file)


def _imu_sample(stamp_ns: int, readings: list[float], imu: str) -> ImuSample:
    both = np.array(readings)
    return ImuSample(stamp_ns, both[:3], both[3:], imu)


def _reduced_sample(sample: ImuSample) -> tuple:
    return _imu_sample, (sample.stamp_ns, sample.gyro.tolist() + sample.accel.tolist(), sample.imu)


def _reduced_fields(record: Any) -> tuple:
    return type(record), attrgetter(*record.__slots__)(record)


class _Pickler(pickle.Pickler):
    """By default, an IMU sample takes longer to pickle than to decode."""

    dispatch_table = {ImuSample: _reduced_sample} | dict.fromkeys((Scan, Cloud, PoseEstimate), _reduced_fields)
