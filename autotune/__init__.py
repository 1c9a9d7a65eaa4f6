"""Optimal, verified controllers for plants with dead time."""
