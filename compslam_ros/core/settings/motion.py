"""Settings of the sources that predict motion: the IMU and outside odometry."""

from pydantic import Field

from compslam_ros.core.settings.section import Section


class ImuSettings(Section):
    gyro_noise: float = Field(5e-4, gt=0, description="Gyroscope noise density, in rad/s/sqrt(Hz).")
    accel_noise: float = Field(5e-3, gt=0, description="Accelerometer noise density, in m/s^2/sqrt(Hz).")
    gyro_bias_walk: float = Field(3e-5, gt=0, description="Gyroscope bias random walk, in rad/s/sqrt(s).")
    accel_bias_walk: float = Field(7e-4, gt=0, description="Accelerometer bias random walk, in m/s^2/sqrt(s).")


class FallbackSettings(Section):
    pass
