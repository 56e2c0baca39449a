"""Missions, loop closure, relocalisation and merging."""
