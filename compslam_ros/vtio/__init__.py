"""Visual-thermal-inertial odometry."""

from compslam_ros.vtio.stage import Vtio
from compslam_ros.vtio.warm import warm_up

__all__ = ["Vtio", "warm_up"]
