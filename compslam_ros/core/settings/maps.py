"""Settings of missions, loop closure and the map server."""

from compslam_ros.core.settings.section import Section


class MapsSettings(Section):
    pass
