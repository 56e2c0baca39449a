"""Settings of artifact scoring."""

from compslam_ros.core.settings.section import Section


class ScoringSettings(Section):
    pass
