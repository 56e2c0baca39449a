"""Checks of a recording against itself, which find what no single message gives away."""
