"""What an analyser does with a station's signal: holds, averages and markers."""

import math
from collections import deque

import numpy as np

from hwif.arrays import Real
from twin.station import Signal, Telemetry

# At ten spectra a second, the average follows a change within a second.
AVERAGED = 8


class Feed:
    """Tells a new block from one that is told again, and a new stream from the same one."""

    def __init__(self) -> None:
        self._stream: tuple[object, ...] = ()
        self._time_s = -math.inf

    def advance(self, latest: Telemetry, signal: Signal) -> tuple[bool, bool]:
        """Whether the block is new, and whether all earlier ones are void, as after a restart or a seek."""
        stream = latest.run, latest.status.since_s, signal.before_dbm.shape, signal.resolution_hz
        void = stream != self._stream or signal.time_s < self._time_s
        new = void or signal.time_s != self._time_s
        self._stream, self._time_s = stream, signal.time_s
        return new, void


class Trace:
    """Levels in dBm of any one shape, with their recent mean and their greatest."""

    def __init__(self) -> None:
        self._recent: deque[Real] = deque(maxlen=AVERAGED)
        self.held: Real | None = None
        """The greatest since `reset_hold`."""

    def add(self, levels_dbm: Real | None) -> None:
        """None is for a block that has no such trace. The hold outlasts it."""
        if levels_dbm is None:
            self._recent.clear()
            return
        self._recent.append(levels_dbm)
        self.held = levels_dbm if self.held is None else np.maximum(self.held, levels_dbm)

    def now(self, average: bool = False) -> Real | None:
        """The newest levels, or the mean in watts of the last few."""
        if not (self._recent and average):
            return self._recent[-1] if self._recent else None
        return np.asarray(10 * np.log10(np.mean(10 ** (np.array(self._recent, float) / 10), axis=0)))

    def reset_hold(self) -> None:
        """Hold from the newest levels on."""
        self.held = self.now()

    def clear(self) -> None:
        """Forget everything."""
        self._recent.clear()
        self.held = None


def nearest_bin(offsets_hz: Real, offset_hz: float) -> int:
    """The index of the bin that lies nearest."""
    return int(np.abs(offsets_hz - offset_hz).argmin())


def next_peak(levels_dbm: Real, below: int) -> int:
    """The bin of the highest local peak that is lower than the bin `below`, or else that bin again."""
    padded = np.r_[-np.inf, levels_dbm, -np.inf]
    lower = (levels_dbm > padded[:-2]) & (levels_dbm >= padded[2:]) & (levels_dbm < levels_dbm[below])
    return int(np.where(lower, levels_dbm, -np.inf).argmax()) if lower.any() else below


def prefix(size: float) -> tuple[float, str]:
    """The power of a thousand in which `size` is 1 to 999, and its SI prefix."""
    step = min(max(math.floor(math.log10(size) / 3), -4), 3) if 0 < size < math.inf else 0
    return 1e3**step, ("p", "n", "µ", "m", "", "k", "M", "G")[step + 4]


def steady(span: tuple[float, float] | None, low: float, high: float) -> tuple[float, float]:
    """An axis in whole tens of dB around `low` and `high`. It keeps `span` for as long as that serves."""
    if span and low - 25 < span[0] <= low and high <= span[1] < high + 25:
        return span
    return 10.0 * math.floor(low / 10 - 0.2), 10.0 * math.ceil(high / 10 + 0.3)
