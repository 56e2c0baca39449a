"""Settings that only the nodes use."""

from pydantic import Field

from compslam_ros.core.settings.section import Section


class RosSettings(Section):
    out: str = Field("compslam_out", description="The folder in which the nodes save their results.")
    map_frame: str = Field("map", description="The frame of the map.")
    odom_frame: str = Field("odom", description="The frame that drifts but never jumps.")
    publish_odom_tf: bool = Field(
        True, description="Broadcast odom -> base. Whatever this says, a robot that does so itself is left to it."
    )
    publish_map_tf: bool = Field(True, description="Broadcast map -> odom.")
    shared_tf: bool = Field(False, description="In a namespace, use /tf and /tf_static instead of the namespace's own.")
    lidar_odometry: bool = Field(
        True, description="Run our LiDAR odometry. Without it, mapping runs behind the first healthy prior."
    )
    publish_map_every_s: float = Field(5.0, gt=0, description="How often a subscriber gets the whole map.")
