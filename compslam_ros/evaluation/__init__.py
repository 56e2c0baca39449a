"""Scores, error metrics and the report."""
