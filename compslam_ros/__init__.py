"""CompSLAM for ROS 2: localisation and mapping that outlasts failing sensors."""

__version__ = "0.1.0"
