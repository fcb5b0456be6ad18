"""What the UE's reports tell: where it is, and its channel."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hwif import Block
from hwif.arrays import Complex, Real
from twin.physics import Aperture
from twin.sensing.records import Estimate, TrackState
from twin.sensing.tracking.imm import ImmFilter

# A report ten deviations outside the filter's expectation is a jump, not noise.
_JUMP_CHI2 = 100.0
# A velocity is real above this χ² of three degrees of freedom, which a UE at rest passes 0.7% of the time.
_MOVING_CHI2 = 12.0
# A reported channel with more error than this is worse than the model, into which the reports are averaged.
_CLEAN_CHANNEL = 0.01
# The UE's |β| starts from a high guess, and moves this share of the way to each measurement.
_FIRST_REFLECTIVITY, _REFLECTIVITY_GAIN = 1e3, 0.3
# Its echo shows motion long before its reports do, and is believed for this long.
_ECHO_MOTION_S = 1.0


@dataclass(frozen=True, eq=False)
class Ue:
    """The UE at one time."""

    state: TrackState
    channel: Complex | None
    """(tx_element,). h_DL as last reported, if that is better than the model."""
    echo_moved: bool
    unreached: bool
    """Whether it last reported no signal at all, as when every TX element is dead."""

    @cached_property
    def moving(self) -> bool:
        velocity = self.state.velocity_m_s
        return bool(velocity @ np.linalg.solve(self.state.velocity_covariance, velocity) > _MOVING_CHI2)

    @property
    def echo_moves(self) -> bool:
        return self.echo_moved or self.moving

    def ahead_m(self, by_s: float) -> Real:
        """Its place that much later."""
        return self.state.position_m + self.state.velocity_m_s * (by_s * self.moving)

    def downlink(self, tx: Aperture, time_s: float | None = None) -> Complex:
        """h_DL now, or as predicted for a time shortly ahead."""
        here_m = self.state.position_m
        channel = tx.steering(here_m) if self.channel is None else np.asarray(self.channel, complex)
        if time_s is None or not self.moving:
            return channel
        there_m = self.ahead_m(time_s - self.state.time_s)
        there, here = tx.steering(np.array([there_m, here_m]))
        return np.asarray(channel * np.exp(1j * np.angle(there * here.conj())))


class UeFilter:
    def __init__(self) -> None:
        self._filter: ImmFilter | None = None
        self._channel: Complex | None = None
        self._unreached = False
        self._reflectivity = _FIRST_REFLECTIVITY
        self._echo_moved_s = -np.inf

    def update(self, blocks: Sequence[Block], time_s: float) -> Ue | None:
        """Take in the blocks' reports, whose mean time is `time_s`. None before the first report."""
        if self._filter is not None:
            self._filter.predict(time_s)
        if reports := [block.ue for block in blocks if block.ue is not None]:
            position_m, last = np.mean([report.position_m for report in reports], axis=0), reports[-1]
            noise = np.eye(3) * (last.position_error_m**2 / len(reports) + 1e-10)
            if self._filter is None or not self._filter.update(np.eye(3, 6), position_m, noise, _JUMP_CHI2):
                self._filter = ImmFilter(time_s, position_m, noise, speed_m_s=0.5)
            self._unreached = last.channel is not None and not last.channel.any()
            clean = last.channel_error < _CLEAN_CHANNEL and not self._unreached
            self._channel = last.channel if clean else None
        if self._filter is None:
            return None
        state = self._filter.state(0, self._reflectivity, time_s)
        return Ue(state, self._channel, time_s - self._echo_moved_s < _ECHO_MOTION_S, self._unreached)

    def hear(self, estimate: Estimate, time_s: float) -> None:
        """Take in what the estimator found of the UE's own echo."""
        if estimate.ue_reflectivity:
            self._reflectivity += _REFLECTIVITY_GAIN * (abs(estimate.ue_reflectivity) - self._reflectivity)
        if estimate.ue_moved:
            self._echo_moved_s = time_s
