"""Which stretch of time the charts show, and the thinning of a trace to fit it."""

import math
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from hwif.arrays import Real

Span: TypeAlias = tuple[float, float]

# More than a chart has pixels, on any screen or in a figure of the usual size.
_BUCKETS = 1500
# A recording's page turns by this share of its width. Axes that moved with every block would be dear.
_TURN = 1 / 3


@dataclass
class TimeAxis:
    """The charts share one. It counts back from now, except in a recording, which has its own seconds."""

    chosen: Span | None = None
    """Where the operator has zoomed or panned to."""
    recorded: bool = False
    _now_s: float = math.nan
    _jumps: int = 0

    def span(self, width_s: float, now_s: float, start_s: float | None, jumps: int = 0) -> Span:
        """What a chart shows whose own width is `width_s`. `start_s` is the recording's, or None."""
        if self.recorded != (start_s is not None):
            self.recorded, self.chosen = start_s is not None, None
        before_s, self._now_s = self._now_s, now_s
        sought, self._jumps = jumps != self._jumps, jumps
        if start_s is None:
            return self.chosen or (-width_s, 0.0)
        if self.chosen is None:
            turns = max(math.ceil((now_s - start_s - width_s) / (_TURN * width_s)), 0)
            return start_s + turns * _TURN * width_s, start_s + (turns * _TURN + 1) * width_s
        since_s, until_s = self.chosen
        # An operator who has panned away from the playing position is left there, until a seek.
        if (sought or since_s <= before_s <= until_s) and not since_s <= now_s <= until_s:
            first_s = max(now_s - (1 - _TURN) * (until_s - since_s), start_s)
            self.chosen = first_s, first_s + until_s - since_s
        return self.chosen


def thinned(times_s: Real, values: Real) -> Real:
    """(point, 2), with at most the least and the greatest of each short stretch, at their own times.

    So no peak is lost. A stretch without any value stays a gap.
    """
    if len(times_s) <= 2 * _BUCKETS:
        return np.stack([times_s, values], -1)
    size = math.ceil(len(values) / _BUCKETS)
    rows = np.pad(values, (0, -len(values) % size), constant_values=np.nan).reshape(-1, size)
    missing = np.isnan(rows)
    within = np.c_[np.where(missing, np.inf, rows).argmin(1), np.where(missing, -np.inf, rows).argmax(1)]
    kept = np.unique(np.r_[0, (within + size * np.arange(len(rows))[:, None]).ravel(), len(values) - 1])
    return np.stack([times_s[kept], values[kept]], -1)
