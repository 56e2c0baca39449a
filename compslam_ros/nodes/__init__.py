"""The ROS 2 driver: one process for each stage, chained by topics. Only `graph` and `supervisor` work without rclpy."""
