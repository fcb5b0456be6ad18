"""Trajectory files: timed positions, as spreadsheets and motion-capture systems save them."""

from twin.scenario.trajectory.options import TrajectoryOptions
from twin.scenario.trajectory.reader import read_trajectory

__all__ = ["TrajectoryOptions", "read_trajectory"]
