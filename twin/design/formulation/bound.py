"""An upper bound on the rate, from the power limit and the TX codebook."""

import numpy as np

from twin.design.formulation.factorisation import best_drives
from twin.design.formulation.model import Model
from twin.physics import link

# Covers what the search over each chain's drive can miss between its last grid's points.
_SLACK = 1.002


def rate_bound(model: Model, search: bool) -> float:
    """The matched rate or, with `search`, the best that chains of single-link elements can do for the UE.

    The part of conj(h) that a chain can reproduce is ‖h‖² less its least-squares miss. For a given drive
    each element's best phase has a closed form, which leaves a search over one complex number a chain.
    """
    problem, side = model.problem, model.network.tx
    matched = link.matched_rate(problem.downlink, problem.max_power_w, problem.radio.ue_noise_w)
    if not search or side.links != 1:
        return matched
    gain = best_drives(side, problem.downlink.conj(), zooms=4)[1].sum()
    return min(matched, float(np.log2(1 + _SLACK * problem.max_power_w * gain / problem.radio.ue_noise_w)))
