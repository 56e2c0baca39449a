# A multirotor. Its topics are found by their types.
/**:
  ros__parameters:
    input:
      priors: [vtio]  # the autopilot's odometry is often made from ours, and must not be fed back
    lidar:
      min_range_m: 0.7  # beyond the propellers
    fallback:
      max_turn_rad_s: 15.0
