"""Where search beams point: clouds of points over the search volume or round a track."""

import math
from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from hwif.arrays import Real
from twin.physics import Radio
from twin.physics.geometry import to_cartesian
from twin.sensing import SensingSection, TrackState
from twin.sensing.estimation.grid import beam_width

_POINTS = 24
# A sweep's band is this many upright beams high, which costs 7 dB, unless that would take more bands.
_BEAMS_A_SECTOR, _MAX_SECTORS = 5, 8
# A probe goes out about a block after its track's time, and may start up to two blocks late.
_PROBE_DELAY_S, _PROBE_SLACK_S = 0.01, 0.02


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

    def around(self, track: TrackState, load_s: float, look_s: float) -> Real:
        """Where a track may be, within two deviations, during a look that is sent now."""
        count, start_s, span_s = _POINTS // 2, load_s + _PROBE_DELAY_S, look_s + _PROBE_SLACK_S
        centres_m = track.at(track.time_s + start_s + span_s * self._rng.random(count))[0]
        covariance = track.covariance + track.velocity_covariance * (start_s + span_s) ** 2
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
