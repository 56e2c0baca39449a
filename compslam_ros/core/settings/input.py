"""Settings that say which data to use and what it means."""

from pydantic import Field

from compslam_ros.core.settings.section import Section


class InputSettings(Section):
    base_frame: str = Field("base_link", description="The robot's frame, whose pose every output gives.")
