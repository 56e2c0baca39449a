"""One decoder for each message type. They take the messages of rosbags and of rclpy alike."""
