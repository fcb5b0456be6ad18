"""Gauss-Newton refinement of several echoes' positions and Doppler shifts, for many blocks at once."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hwif.arrays import Complex, Real
from twin.sensing.echo_model import Prior, echo_rows, weighted_gram
from twin.sensing.virtual_array import Snapshots, VirtualArray

# One step may change an echo by this share of itself. Further out, its slopes say little.
_TRUST = 0.6
# The fit has converged once a step's second-order effect is this many noise powers.
_CONVERGED = 0.1


@dataclass(frozen=True, eq=False)
class Fit:
    prior: Prior
    states: Real
    """(block, source, 4), with the prior's pull."""
    covariance: Real
    """(block, source, 4, 4)."""
    betas: Complex
    """(block, source)."""
    evidence: Real
    """(block, source). |β|² over its variance."""
    misfit: Real
    """(block,). The energy left over, in noise powers."""
    rows: Complex
    """(block, source, 5, observation). See `echo_rows`."""

    @cached_property
    def echoes(self) -> Complex:
        """(block, observation). The sum of the fitted echoes."""
        return np.asarray((self.betas[:, None] @ self.rows[:, :, 0])[:, 0])

    def without_prior(self) -> tuple[Real, Real]:
        """Each source's state and covariance from its block alone: its own prior is divided out again."""
        posterior, pull = np.linalg.inv(self.covariance), np.linalg.inv(self.prior.covariance)
        covariance = np.linalg.inv(posterior - pull * (1 - 1e-6))
        shift = covariance @ (posterior @ (self.states - self.prior.states)[..., None])
        return self.prior.states + shift[..., 0], (covariance + covariance.swapaxes(-1, -2)) / 2


def joint_fit(
    array: VirtualArray,
    snapshots: Snapshots,
    suppress: Complex,
    prior: Prior,
    steps: int = 8,
    first_rows: Complex | None = None,
) -> Fit:
    """Minimise ‖y - Σ β·g(s)‖²_W + ½ Σ (s - s₀)ᵀ P⁻¹ (s - s₀) + Σ |β|²/b² over each source's s and β.

    y is a block's snapshots, g an echo's model, W = I - QQᴴ for the Q in `suppress`, and s₀, P and b are the
    prior. β is linear, so it is eliminated, as in Golub and Pereyra's variable projection. A single block of
    snapshots may be tried against many blocks of priors. `first_rows` are `echo_rows` at s₀, if at hand.
    """
    blocks, sources = prior.states.shape[:2]
    states = prior.states
    own = np.arange(sources)
    apart = np.zeros((sources, 4, sources, 4))
    apart[own, :, own, :] = np.linalg.inv(prior.covariance)
    pull = apart.reshape(4 * sources, -1)
    data = np.broadcast_to(snapshots.flat[:, None], (blocks, 1, snapshots.flat.shape[1]))
    ridge = np.diag(prior.reflectivity**-2.0)
    for taken in range(steps):
        if taken or first_rows is None:
            rows = echo_rows(array.envelope(states[..., :3]), snapshots, states[..., 3], prior.velocities_m_s)
        else:
            rows = first_rows
        slopes = rows[:, :, 1:].reshape(blocks, 4 * sources, -1)
        gram = weighted_gram(np.concatenate([rows[:, :, 0], slopes, data], axis=1), suppress)
        variance = np.linalg.inv(gram[:, :sources, :sources] + ridge)
        solved = variance @ gram[:, :sources, sources:]
        rest = gram[:, sources:, sources:] - gram[:, sources:, :sources] @ solved
        betas = solved[:, :, -1]
        weights = np.repeat(betas, 4, axis=1)
        curvature = 2 * (weights.conj()[:, :, None] * rest[:, :-1, :-1] * weights[:, None]).real
        gradient = 2 * (weights.conj() * rest[:, :-1, -1]).real
        covariance = np.linalg.inv(curvature + pull)
        downhill = gradient - (states - prior.states).reshape(blocks, -1) @ pull
        step = (covariance @ downhill[..., None])[..., 0]
        bend = (step * (curvature @ step[..., None])[..., 0]).sum(-1) / 2
        misfit = rest[:, -1, -1].real - (gradient * step).sum(-1) + bend

        step = step.reshape(blocks, sources, 4)
        size = (np.abs(rows[:, :, 0]) ** 2).sum(-1) + 1e-300
        change = (np.abs((step[:, :, None] @ rows[:, :, 1:])[:, :, 0]) ** 2).sum(-1) / size
        scale = _TRUST / np.sqrt(np.maximum(change.max(-1), _TRUST**2))
        states = states + scale[:, None, None] * step
        misfit = np.where(scale < 1, rest[:, -1, -1].real, misfit)
        if (change**2 * size * np.abs(betas) ** 2).max() < _CONVERGED:
            break
    marginal = covariance.reshape(blocks, sources, 4, sources, 4)[:, own, :, own].swapaxes(0, 1)
    return Fit(prior, states, marginal, betas, np.abs(betas) ** 2 / variance[:, own, own].real, misfit, rows)
