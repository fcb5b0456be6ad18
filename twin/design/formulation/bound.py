"""An upper bound on the rate, from the power limit and the TX codebook."""

import numpy as np

from twin.design.formulation.factorisation import best_drives
from twin.design.formulation.model import Model

# Covers what the search over each chain's drive can miss between its last grid's points.
_SLACK = 1.002


def rate_bound(model: Model, search: bool) -> float:
    """The matched rate or, with `search`, the best that chains of single-link elements can do for the UE.

    The part of conj(h) that a chain can reproduce is ‖h‖² less its least-squares miss. For a given drive
    each element's best phase has a closed form, which leaves a search over one complex number a chain.

    By Jensen's inequality, a band's rate is at most that of its mean gain. One beam for all the tones has at
    most the largest eigenvalue of their mean hᴴh, and at most the mean of what the search finds at each node.
    """
    problem, side = model.problem, model.network.tx
    gain = np.linalg.eigvalsh(model.downlink @ model.downlink.conj().T)[-1]
    if search and side.links == 1:
        gain = min(gain, _SLACK * sum(best_drives(side, h.conj(), zooms=4)[1].sum() for h in model.downlink))
    return float(np.log2(1 + problem.max_power_w * gain / problem.radio.ue_noise_w))
