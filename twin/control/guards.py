"""The loop's reflexes: backing the power off, and shedding blocks under overload."""

import math

import numpy as np

from hwif import Block

_CALM_S = 0.3
_LOWEST_GAIN = 1e-6


class BackOff:
    """Turns the transmitter down on clipping or too much SI, and up again as far as there is room."""

    def __init__(self, full_scale_w: float) -> None:
        self._full_scale_w = full_scale_w
        self.gain = 1.0
        self.cause = ""
        self._from_id = 0
        self._calm_since_s = self._fullest = 0.0

    def observe(self, block: Block, leak_over_limit: float, next_id: int) -> bool:
        """Whether the gain has changed. `next_id` is the first table that a change would reach."""
        if block.beams is None or block.beams.id < self._from_id or not block.symbols.any():
            self._calm_since_s, self._fullest = block.time_s, 0.0
            return False
        gain = self.gain
        if block.clipped:
            gain, self.cause = gain / 4, "the receiver clipped"
        elif leak_over_limit > 1.001:
            gain, self.cause = gain / leak_over_limit / 2, "the measured SI passed its limit"
        elif gain < 1:
            peak_w = float(np.abs(block.samples).max()) ** 2
            self._fullest = max(self._fullest, leak_over_limit, peak_w / self._full_scale_w)
            if block.time_s - self._calm_since_s >= _CALM_S:
                room = min(0.7 / (self._fullest + 1e-9), 10)
                gain = min(1.0, room * gain) if room >= 2 else gain
                self._calm_since_s, self._fullest = block.time_s, 0.0
        gain = max(gain, _LOWEST_GAIN)
        if gain == self.gain:
            return False
        self.gain, self._from_id = gain, next_id
        self._calm_since_s, self._fullest = block.time_s, 0.0
        return True


class Pace:
    """A brief stall is caught up on. A lasting overload is not: stale beams would lose the target."""

    _MEMORY_S = 1.0
    _FRESH_S = 0.03
    _BACKLOG_S = 0.15

    def __init__(self, blocks_per_s: float) -> None:
        self._blocks_per_s = blocks_per_s
        self._work_s, self._covered_s = 0.0, self._MEMORY_S / 2
        self._behind = 0

    def spent(self, seconds: float, blocks: int) -> None:
        fade = math.exp(-seconds / self._MEMORY_S)
        self._work_s = self._work_s * fade + seconds
        self._covered_s = self._covered_s * fade + blocks / self._blocks_per_s

    def keep(self, blocks: list[Block]) -> list[Block]:
        """The newest of one read's `blocks`, as many as there is time for."""
        fresh = math.ceil(self._FRESH_S * self._blocks_per_s)
        self._behind = self._behind + 1 if len(blocks) > 2 * fresh else 0
        overloaded = self._work_s > 0.9 * self._covered_s
        backlog = len(blocks) > self._BACKLOG_S * self._blocks_per_s
        return blocks[-fresh:] if overloaded and (backlog or self._behind > 2) else blocks
