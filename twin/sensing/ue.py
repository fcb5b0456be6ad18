"""What the UE's reports tell: where it is, and its channel."""

from collections.abc import Sequence

import numpy as np

from hwif import Block, UeReport
from hwif.arrays import Complex
from twin.physics import Aperture
from twin.sensing.tracking.imm import Kinematics

# A report this far outside the filter's expectation is a jump, not noise.
_JUMP = 100.0
_CLEAN = 0.01


class UeFollower:
    def __init__(self) -> None:
        self._channel_error = 0.0
        self.motion: Kinematics | None = None
        self._channel: Complex | None = None
        self.reflectivity = 1e3
        """|β|, from a high guess downwards."""
        self._stirred_s = -np.inf
        self.unreached = False
        """Whether its last report held no usable channel, as when every TX element is dead."""

    def update(self, blocks: Sequence[Block], time_s: float) -> None:
        """Take in the blocks' reports, whose mean time is `time_s`."""
        reports = [block.ue for block in blocks if block.ue is not None and _sound(block.ue)]
        if self.motion is not None:
            self.motion.predict(time_s)
        if not reports:
            return
        position_m = np.mean([report.position_m for report in reports], axis=0)
        noise = np.eye(3) * (reports[-1].position_error_m ** 2 / len(reports) + 1e-10)
        if self.motion is None or not self.motion.update(np.eye(3, 9), position_m, noise, _JUMP):
            self.motion = Kinematics(time_s, position_m, noise, speed_m_s=0.5)
        channel, self._channel_error = reports[-1].channel, reports[-1].channel_error
        self.unreached = channel is not None and not 0 < np.abs(channel).max() < np.inf
        self._channel = None if self.unreached else channel

    def weigh(self, strength: float, evidence: float) -> None:
        """Take in a measured |β|, if it is clear enough."""
        if evidence > 50:
            self.reflectivity += 0.3 * (strength - self.reflectivity)

    def stir(self, time_s: float) -> None:
        """Its echo has been seen to move, which it does long before the reports show it."""
        self._stirred_s = time_s

    @property
    def stirring(self) -> bool:
        return self.motion is not None and (self.moving or self.motion.time_s - self._stirred_s < 1.0)

    def downlink(self, tx: Aperture, time_s: float | None = None) -> Complex | None:
        """h_DL now, or as predicted for a time shortly ahead. None before the first report."""
        if self.motion is None:
            return None
        here_m = self.motion.mean[:3]
        # A noisy report is worse than the model, into which the reports have been averaged.
        usable = self._channel is not None and self._channel_error < _CLEAN
        channel = np.asarray(self._channel, complex) if usable else tx.steering(here_m)
        if time_s is None or not self.moving:
            return channel
        there_m = here_m + self.motion.mean[3:6] * (time_s - self.motion.time_s)
        there, here = tx.steering(np.array([there_m, here_m]))
        return np.asarray(channel * np.exp(1j * np.angle(there * here.conj())))

    @property
    def moving(self) -> bool:
        if self.motion is None:
            return False
        velocity = self.motion.mean[3:6]
        return bool(velocity @ np.linalg.solve(self.motion.covariance[3:6, 3:6], velocity) > 12)


def _sound(report: UeReport) -> bool:
    return bool(np.isfinite(report.position_m.sum() + report.position_error_m))
