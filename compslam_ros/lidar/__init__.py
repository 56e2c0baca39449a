"""LiDAR odometry and LiDAR mapping."""
