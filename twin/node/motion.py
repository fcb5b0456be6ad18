"""Paths: where a body is at each device time."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from hwif.arrays import Real


class Motion(Protocol):
    def at(self, times_s: Real) -> Real:
        """Positions (time, xyz)."""


@dataclass(frozen=True, eq=False)
class Waypoints:
    """Straight lines between timed points. The body waits at either end, or starts again if it loops."""

    times_s: Real
    """(point,), strictly rising. One point is a body at rest."""
    points_m: Real
    loop: bool = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "points_m", np.asarray(self.points_m, float))

    def at(self, times_s: Real) -> Real:
        known = self.times_s
        if len(known) == 1:
            return np.repeat(self.points_m, len(times_s), axis=0)
        if self.loop:
            times_s = known[0] + (times_s - known[0]) % (known[-1] - known[0])
        # np.interp would copy the whole path on every call.
        after = np.searchsorted(known[1:-1], times_s) + 1
        share = ((times_s - known[after - 1]) / (known[after] - known[after - 1])).clip(0, 1)
        first = self.points_m[after - 1]
        return np.asarray(first + share[:, None] * (self.points_m[after] - first))


@dataclass(frozen=True, eq=False)
class Circle:
    """Anticlockwise as seen from above, from the +x side. The far side is raised by the tilt."""

    centre_m: Real
    radius_m: float
    speed_m_s: float
    tilt_rad: float = 0.0
    start_rad: float = 0.0

    def at(self, times_s: Real) -> Real:
        angle = self.start_rad + self.speed_m_s / self.radius_m * times_s
        axes = np.array([[1, 0, 0], [0, np.cos(self.tilt_rad), np.sin(self.tilt_rad)]])
        return np.asarray(self.centre_m + self.radius_m * np.stack([np.cos(angle), np.sin(angle)], -1) @ axes)


def at_rest(position_m: Real) -> Waypoints:
    return Waypoints(np.zeros(1), np.array([position_m], float))
