"""Visual-thermal-inertial odometry."""
