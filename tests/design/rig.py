"""What the tests of the relaxations share."""

import numpy as np

from twin.design.paper.relaxation import moments
from twin.physics.link import power


def achieved(step, roots):
    """The worst PEB and the SI over its limit, for X = R Rᴴ with R as (block, n, rank)."""
    mapping, weights = step.information()
    fisher = np.einsum("prsnij,pnij->prs", mapping, moments(step.sensing @ roots[:, None, None]).sum(0)).real
    squared = (weights * np.linalg.solve(fisher, weights)).sum((1, 2))
    return float(np.sqrt(squared.max())), float(power(step.leakage @ roots).sum())
