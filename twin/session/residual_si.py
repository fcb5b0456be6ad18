"""The true SI alone, passed through the canceller with the gains that it had on the real samples."""

import math
from collections.abc import Mapping
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from hwif import Beams
from hwif.arrays import Complex
from twin.control.records import Update

# Kept here, and not with the controller's records, so that no truth comes within the controller's reach.
_estimates: WeakKeyDictionary[Beams, Complex] = WeakKeyDictionary()
_results: WeakKeyDictionary[Update, float] = WeakKeyDictionary()


def si_residual_w(update: Update, truth: Mapping[str, Any]) -> float:
    """The SI that digital cancellation leaves, without noise or echoes. NaN without truth or a signal.

    The canceller adapts, so the first call for each block must come in the blocks' order.
    """
    if update not in _results:
        _results[update] = _residual_w(update, truth["si_samples"]) if "si_samples" in truth else math.nan
    return _results[update]


def _residual_w(update: Update, si_samples: Complex) -> float:
    beams, how = update.block.beams, update.cancellation
    if beams is None or not update.block.symbols.any():
        return math.nan
    if how is None:
        return float(np.mean(np.abs(si_samples) ** 2)) * len(si_samples)
    left = si_samples - how.modelled
    if how.inertia is not None:
        slots = np.eye(len(how.inertia) // len(left))[how.slots] * how.usable[:, None]
        present = ((left * how.sent.conj()) @ slots / (np.abs(how.sent) ** 2 @ slots)).T.ravel()
        _estimates[beams] = estimate = present + how.inertia @ (_estimates.get(beams, 0) - present)
        left = left - estimate.reshape(-1, len(left))[how.slots].T * how.sent
    left = left * how.usable
    return float(np.vdot(left, left).real / how.usable.sum())
