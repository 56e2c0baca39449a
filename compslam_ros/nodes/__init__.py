"""The ROS 2 nodes: thin shells over the stages, and the only code that imports rclpy."""
