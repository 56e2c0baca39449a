"""Simulated underground courses."""
