"""Settings of LiDAR odometry and mapping."""

from pydantic import Field

from compslam_ros.core.settings.section import Section


class LidarSettings(Section):
    min_range_m: float = Field(0.5, ge=0, description="Nearer returns are dropped: they hit the robot itself.")
    max_range_m: float = Field(120.0, gt=0, le=1000, description="Farther returns are dropped.")


class MappingSettings(Section):
    rate_hz: float = Field(5.0, gt=0, description="How often a scan is registered against the map and added to it.")
