"""Settings of visual-thermal-inertial odometry."""

from pydantic import Field

from compslam_ros.core.settings.section import Section


class VtioSettings(Section):
    features: int = Field(36, ge=10, le=200, description="How many features the filter holds, over all cameras.")
    fast_threshold: int = Field(5, ge=1, le=100, description="The FAST detector's contrast, in grey levels.")
    min_entropy_bits: float = Field(
        1.0, ge=0, le=5, description="Features are sought only in image blocks whose gradients have more entropy."
    )
    pixel_noise_px: float = Field(
        0.1, gt=0, description="The error of a perfectly matched patch. Raise it for a poor calibration."
    )
    lidar_depth: bool = Field(True, description="Whether features take their depth from the LiDAR.")
    max_blind_s: float = Field(
        0.75, gt=0, description="How long the estimate counts as healthy while no camera constrains it."
    )
    reset_ratio: float = Field(
        2.0, gt=1, description="The filter restarts when a D-optimality grows by this factor within a second."
    )
