"""What the UE's reports tell: where it is, and its channel."""

from collections.abc import Sequence

import numpy as np

from hwif import Block
from hwif.arrays import Complex
from twin.physics import Radio
from twin.sensing.kinematics import Kinematics

# A report this far outside the filter's expectation is a jump, not noise.
_JUMP = 100.0


class UeFollower:
    def __init__(self, radio: Radio) -> None:
        self._radio = radio
        self.motion: Kinematics | None = None
        self._channel: Complex | None = None

    def update(self, blocks: Sequence[Block], time_s: float) -> None:
        """Take in the blocks' reports, whose mean time is `time_s`."""
        reports = [block.ue for block in blocks if block.ue is not None]
        if self.motion is not None:
            self.motion.predict(time_s)
        if not reports:
            return
        position_m = np.mean([report.position_m for report in reports], axis=0)
        noise = np.eye(3) * (reports[-1].position_error_m ** 2 / len(reports) + 1e-10)
        if self.motion is None or not self.motion.update(np.eye(3, 9), position_m, noise, _JUMP):
            self.motion = Kinematics(time_s, position_m, noise, speed_m_s=0.5)
        self._channel = reports[-1].channel

    def downlink(self, time_s: float | None = None) -> Complex | None:
        """h_DL now, or as predicted for a time shortly ahead. None before the first report."""
        if self.motion is None:
            return None
        here_m = self.motion.mean[:3]
        channel = self._radio.tx.steering(here_m) if self._channel is None else self._channel.astype(complex)
        if time_s is None or not self.moving:
            return channel
        there_m = here_m + self.motion.mean[3:6] * (time_s - self.motion.time_s)
        there, here = self._radio.tx.steering(np.array([there_m, here_m]))
        return np.asarray(channel * np.exp(1j * np.angle(there * here.conj())))

    @property
    def moving(self) -> bool:
        if self.motion is None:
            return False
        velocity = self.motion.mean[3:6]
        return bool(velocity @ np.linalg.solve(self.motion.covariance[3:6, 3:6], velocity) > 12)
