"""From a rotation between LiDAR and IMU that fits their motion to the transform that the user should change."""

import numpy as np

from compslam_ros.core.arrays import Array
from compslam_ros.core.geometry import inverse, rotation_angle, transform
from compslam_ros.io.checks.gyro_fit import Comparison, Fit
from compslam_ros.io.decoder import Interpretation
from compslam_ros.io.entries import extrinsic_entry
from compslam_ros.io.survey import Survey

ROUGH_DEG = 3.0
"""The fit's own error stays below this."""


def degrees_between(R_first: Array, R_second: Array) -> float:
    return float(np.degrees(rotation_angle(R_first @ R_second.T)))


def advise(survey: Survey, found: Interpretation, comparison: Comparison, fit: Fit) -> tuple[str, str]:
    """The cause in words, and the entry of `input.extrinsics` that cures it."""
    lidar, imu, T_base_lidar = found.topics.lidar, found.rig.imu, found.rig.T_base_lidar
    assert lidar and imu and T_base_lidar is not None
    base, lidar_frame, imu_frame = found.base_frame, found.frames[lidar], found.frames[imu.name]
    for link in survey.tree.links.values():
        inverted = link.parent, link.child, inverse(link.T_parent_child)
        T = survey.tree.with_link(*inverted).lookup(lidar_frame, imu_frame)
        if T is not None and comparison.error_rad(T[:3, :3], fit.offset_s, fit.scale) < 1.4 * fit.error_rad:
            cause = (
                f"the extrinsic from {link.parent} to {link.child} is inverted, by the motion of {lidar} and {imu.name}"
            )
            return cause, extrinsic_entry(*inverted)
    R_base_lidar, R_base_imu = T_base_lidar[:3, :3], imu.T_base_imu[:3, :3]
    angle_deg = degrees_between(fit.R_lidar_imu, R_base_lidar.T @ R_base_imu)
    cause = f"the extrinsic between {lidar} and {imu.name} is wrong by {angle_deg:.0f} deg, by their motion"
    # The motion does not say which of the two is misplaced. Gravity may: the base should start upright.
    up = R_base_imu @ survey.up(imu.name)
    if base != imu_frame and (lidar_frame in (base, imu_frame) or up[2] < 0.7):
        return cause, extrinsic_entry(base, imu_frame, _turned(imu.T_base_imu, R_base_lidar @ fit.R_lidar_imu))
    return cause, extrinsic_entry(base, lidar_frame, _turned(T_base_lidar, R_base_imu @ fit.R_lidar_imu.T))


def _turned(T: Array, R: Array) -> Array:
    """The pose with a new rotation. One within the fit's error of right angles is taken to be right angles."""
    square = np.rint(R)
    is_square = np.allclose(square @ square.T, np.eye(3)) and degrees_between(square, R) < ROUGH_DEG
    return transform(square if is_square else R, T[:3, 3].copy())
