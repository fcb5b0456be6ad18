"""The true SI alone, passed through the canceller with the gains that it had on the real samples."""

import math
from collections.abc import Mapping
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from hwif import Beams
from hwif.arrays import Complex
from twin.control.records import Update


class ResidualSi:
    """The session keeps this, so that no truth comes within the reach of the controller."""

    def __init__(self) -> None:
        self._estimates: WeakKeyDictionary[Beams, Complex] = WeakKeyDictionary()

    def measure_w(self, update: Update, truth: Mapping[str, Any]) -> float:
        """The SI that digital cancellation leaves, without noise or echoes. NaN without truth or a signal.

        The canceller adapts, so call this once for each block, in order.
        """
        beams, how = update.block.beams, update.cancellation
        if "si_samples" not in truth or beams is None or not update.block.symbols.any():
            return math.nan
        si_samples = truth["si_samples"]
        if how is None:
            return float(np.mean(np.abs(si_samples) ** 2)) * len(si_samples)
        left = si_samples - how.modelled
        if how.inertia is not None:
            slots = np.eye(len(how.inertia) // len(left))[how.slots] * how.usable[:, None]
            present = ((left * how.sent.conj()) @ slots / (np.abs(how.sent) ** 2 @ slots)).T.ravel()
            estimate = present + how.inertia @ (self._estimates.get(beams, 0) - present)
            self._estimates[beams] = estimate
            left = left - estimate.reshape(-1, len(left))[how.slots].T * how.sent
        left = left * how.usable
        return float(np.vdot(left, left).real / how.usable.sum())
