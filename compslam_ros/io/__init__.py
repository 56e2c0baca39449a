"""Bags, messages, calibration, trajectory and map files."""
