"""Trajectory files: timed positions, as spreadsheets and motion-capture systems save them."""

from pathlib import Path

import numpy as np

from hwif.arrays import Real
from twin.section import Section


class TrajectoryOptions(Section):
    encoding: str | None = None


def read_trajectory(path: Path, options: TrajectoryOptions) -> tuple[Real, Real]:
    rows = np.loadtxt(path)
    return rows[:, 0] - rows[0, 0], rows[:, 1:4]
