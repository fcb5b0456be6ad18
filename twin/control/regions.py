"""Where search beams point: clouds of points over the search volume or round a track."""

import math
from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from hwif.arrays import Real
from twin.physics import Radio
from twin.physics.geometry import to_cartesian
from twin.sensing import SensingSection
from twin.sensing.estimation.grid import beam_width
from twin.sensing.tracking.imm import Kinematics

_POINTS = 24
_BEAMS_A_SECTOR = 5
_MAX_SECTORS = 8


class Regions:
    def __init__(self, radio: Radio, volume: SensingSection, rng: np.random.Generator) -> None:
        self._volume, self._rng = volume, rng
        self.beam = min(beam_width(radio.tx, 2), beam_width(radio.rx, 2))
        """The upright beam's width, as a direction cosine."""
        self._high, self._low = np.cos(np.radians(volume.theta_deg))
        self._sectors = min(math.ceil((self._high - self._low) / self.beam / _BEAMS_A_SECTOR), _MAX_SECTORS)
        self._sweep = self._bands()

    def sector(self) -> Real:
        """The next band of elevation."""
        return self._band(*next(self._sweep))

    def slices(self) -> list[Real]:
        """The whole volume in bands so thin that targets seldom share one."""
        borders = np.linspace(0, 1, 3 * self._sectors + 1) + self._rng.uniform(-0.1, 0.1) / self._sectors
        return [self._band(low, high) for low, high in pairwise(borders)]

    def everywhere(self) -> Real:
        return self._band(0, 1)

    def around(self, motion: Kinematics, time_s: float, span_s: float) -> Real:
        """Where a track may be from `time_s` for `span_s`."""
        count = _POINTS // 2
        centres_m = motion.at(time_s + span_s * self._rng.random(count))[0]
        ahead_s = time_s + span_s - motion.time_s
        covariance = motion.covariance[:3, :3] + motion.covariance[3:6, 3:6] * ahead_s**2
        spread_m = self._rng.uniform(-2, 2, (count, 3)) @ np.linalg.cholesky(covariance).T
        points_m = centres_m + spread_m
        points_m[:, 1] = points_m[:, 1].clip(0.1)
        return np.asarray(points_m)

    def _bands(self) -> Iterator[tuple[float, float]]:
        """Each sweep has its borders elsewhere, so two targets do not always share a band."""
        width = 1 / self._sectors
        while True:
            borders = np.linspace(0, 1, self._sectors + 1)
            borders[1:-1] += self._rng.uniform(-0.3, 0.3) * width
            for low, high in pairwise(borders):
                yield low - 0.1 * width, high + 0.1 * width

    def _band(self, low: float, high: float) -> Real:
        span = self._high - self._low
        count = int(np.clip(2 * (high - low) * span / self.beam, _POINTS, 4 * _POINTS))
        up = self._low + span * (low + (high - low) * (np.arange(count) + self._rng.random(count)) / count)
        phi = np.radians(self._rng.uniform(*self._volume.phi_deg, count))
        near_m, far_m = self._volume.range_m
        return to_cartesian(
            1 / self._rng.uniform(1 / far_m, 1 / near_m, count), np.arccos(up.clip(-1, 1)), phi
        )
