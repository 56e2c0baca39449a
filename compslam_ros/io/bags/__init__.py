"""ROS 1 and ROS 2 bags, whole or cut short, as serialized messages in arrival order."""
