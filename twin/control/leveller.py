"""The power of a table that stays in force, set by what is heard under it and not by its worst case."""

import math

from hwif.arrays import Real

# An OFDM signal is Gaussian. Its I or Q passes 5.5 deviations in about one block of a thousand.
_CREST = 5.5**2 / 2
# The SI is set to this share of its limit, which leaves 1.5 dB for drift.
_SI_SHARE = 0.7
# The peaks are set to this share of full scale, which leaves 3 dB for the echoes of people who come nearer.
_PEAK_SHARE = 0.5
# The table is turned down once either passes this share.
_FULL_SHARE = 0.95
# A new table costs a still body its history. So after the first block, one is raised only when this long a
# time has shown room for this factor.
_WATCH_S, _WORTH_RAISING = 5.0, 1.4


class Leveller:
    def __init__(self, si_limit_w: float, full_scale_w: float) -> None:
        self._si_limit_w, self._full_scale_w = si_limit_w, full_scale_w
        self._raised = False
        self._since_s, self._least_w, self._si_w, self._peak_w = -math.inf, math.inf, 0.0, 0.0

    def hear(self, heard_w: Real, si_w: float) -> None:
        """`heard_w` (rx_chain, slot) is all that came back, and `si_w` the part near the SI's own delay."""
        # The SI by far walls is not in `si_w`. It stands still, so it is within the least that was heard.
        self._least_w = min(self._least_w, float(heard_w.sum(0).max()))
        self._si_w = max(self._si_w, si_w)
        self._peak_w = max(self._peak_w, _CREST * float(heard_w.max()))

    def gain(self, time_s: float, most: float) -> float:
        """The factor, up to `most`, by which to change the power now. Most often it is 1."""
        if self._least_w == math.inf:
            return 1.0
        peak_share = self._peak_w / self._full_scale_w
        si_share = max(self._least_w, self._si_w) / self._si_limit_w
        gain = min(most, 1 / max(si_share / _SI_SHARE, peak_share / _PEAK_SHARE, 1e-30))
        full = max(self._si_w / self._si_limit_w, peak_share) > _FULL_SHARE
        if not full and time_s - self._since_s < _WATCH_S:
            return 1.0
        worthwhile = gain >= _WORTH_RAISING or (gain > 1.01 and not self._raised)
        self._raised = True
        self._since_s, self._least_w, self._si_w, self._peak_w = time_s, math.inf, 0.0, 0.0
        return gain if full or worthwhile else 1.0
