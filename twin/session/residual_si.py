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
        if how is None and not update.block.clipped:
            # A sounding is only listened to.
            return math.nan
        if how is None:
            return float(np.mean(np.abs(si_samples) ** 2)) * len(si_samples)
        # A narrow frame is given an axis of one tone.
        sent = how.sent.reshape(len(how.slots), -1)
        left = (si_samples - how.modelled).reshape(-1, *sent.shape)
        if how.inertia is not None:
            slots = np.eye(len(how.inertia) // len(left))[:, how.slots] * how.usable
            present = (slots @ (left * sent.conj()) / (slots @ np.abs(sent) ** 2)).swapaxes(0, 1)
            present = present.reshape(len(how.inertia), -1)
            estimate = present + how.inertia @ (self._estimates.get(beams, 0) - present)
            self._estimates[beams] = estimate
            left = left - estimate.reshape(len(slots), len(left), -1).swapaxes(0, 1)[:, how.slots] * sent
        return float(np.vecdot(left, left).real.sum(0)[how.usable].mean() / sent.shape[1])
