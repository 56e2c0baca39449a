"""Settings of visual-thermal-inertial odometry."""

from compslam_ros.core.settings.section import Section


class VtioSettings(Section):
    pass
