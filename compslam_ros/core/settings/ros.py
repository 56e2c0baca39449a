"""Settings that only the nodes use."""

from compslam_ros.core.settings.section import Section


class RosSettings(Section):
    pass
