"""Gauss-Newton refinement of several echoes' positions and Doppler shifts, for many blocks at once."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hwif.arrays import Complex, Real
from twin.sensing.virtual_array import Snapshots, VirtualArray

# One step may change an echo by this share of itself. Further out, its slopes say little.
_TRUST = 0.6


@dataclass(frozen=True, eq=False)
class Prior:
    """What is expected of each source. A state is x, y, z and the Doppler shift in rad/s."""

    states: Real
    """(block, source, 4)."""
    covariance: Real
    """(source, 4, 4)."""
    velocities_m_s: Real
    """(source, xyz). They carry the echo across the beams within a block."""
    reflectivity: Real
    """(source,). The RMS of β."""


@dataclass(frozen=True, eq=False)
class Fit:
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
    """(block, source, 5, observation). Each echo for β = 1, and its slopes in the state."""
    first_rows: Complex
    """The same at the prior's states."""

    @cached_property
    def echoes(self) -> Complex:
        """(block, observation). The sum of the fitted echoes."""
        return np.asarray((self.betas[:, None] @ self.rows[:, :, 0])[:, 0])


def echo_rows(view: VirtualArray, snapshots: Snapshots, states: Real, velocities_m_s: Real) -> Complex:
    """The rows of `Fit` at `states`."""
    envelope = view.envelope(states[..., :3])
    offsets_s = snapshots.offsets_s[:, None, :, :, None]
    drift = np.einsum("sa,bsakr->bskr", velocities_m_s, envelope[:, :, 1:])
    rows = np.empty((*states.shape[:2], 5, *snapshots.values.shape[1:]), complex)
    rows[:, :, 0] = envelope[:, :, None, 0] + drift[:, :, None] * offsets_s
    rows[:, :, 1:4] = envelope[:, :, 1:, None]
    rows[:, :, 4] = rows[:, :, 0] * (1j * offsets_s)
    rows *= snapshots.tones(states[..., 3])[:, :, None, :, :, None]
    return rows.reshape(*rows.shape[:3], -1)


def uncertain_rows(rows: Complex, covariance: Real, reflectivity: Real) -> Complex:
    """Echoes as interference: (block, row, observation), each row with a weight of unit variance."""
    slopes = np.linalg.cholesky(covariance).swapaxes(-1, -2) @ rows[:, :, 1:]
    scaled = np.concatenate([rows[:, :, :1], slopes], axis=2) * reflectivity[:, None, None]
    return np.asarray(scaled.reshape(len(rows), -1, rows.shape[-1]))


def drift_rows(fit: Fit, snapshots: Snapshots, sources: int) -> Complex:
    """(block, row, observation). How the first `sources` echoes change with 1 m/s along each axis."""
    blocks = len(fit.rows)
    offsets_s = np.broadcast_to(snapshots.offsets_s[..., None], snapshots.values.shape).reshape(blocks, 1, -1)
    slopes = fit.betas[:, :sources, None, None] * fit.rows[:, :sources, 1:4]
    return np.asarray(slopes.reshape(blocks, 3 * sources, -1) * offsets_s)


def suppressor(interference: Complex) -> Complex:
    """Q (block, observation, row), with I - QQᴴ the inverse covariance of noise plus `interference`."""
    blocks, count, size = interference.shape
    if count == 0:
        return interference.swapaxes(1, 2)
    # QR keeps its accuracy where the interference is 100 dB above the noise. Normal equations do not.
    stacked = np.concatenate([interference, np.broadcast_to(np.eye(count), (blocks, count, count))], axis=2)
    return np.linalg.qr(stacked.swapaxes(1, 2))[0][:, :size]


def weighted_gram(rows: Complex, suppress: Complex) -> Complex:
    """The inner products of rows (block, row, observation) under a `suppressor`."""
    conjugate = rows.conj()
    gram: Complex = conjugate @ rows.swapaxes(1, 2)
    if suppress.shape[-1]:
        overlap = conjugate @ suppress
        gram -= overlap @ overlap.conj().swapaxes(1, 2)
    return gram


def refine(
    view: VirtualArray,
    snapshots: Snapshots,
    suppress: Complex,
    prior: Prior,
    steps: int = 8,
) -> Fit:
    """The most probable states. A single snapshot block may be tried against many blocks of priors."""
    blocks, sources = prior.states.shape[:2]
    states = prior.states
    own = np.arange(sources)
    apart = np.zeros((sources, 4, sources, 4))
    apart[own, :, own, :] = np.linalg.inv(prior.covariance)
    pull = apart.reshape(4 * sources, -1)
    data = np.broadcast_to(snapshots.flat[:, None], (blocks, 1, snapshots.flat.shape[1]))
    ridge = np.diag(prior.reflectivity**-2.0)
    rows = first_rows = echo_rows(view, snapshots, states, prior.velocities_m_s)
    for taken in range(steps):
        if taken:
            rows = echo_rows(view, snapshots, states, prior.velocities_m_s)
        slopes = rows[:, :, 1:].reshape(blocks, 4 * sources, -1)
        gram = weighted_gram(np.concatenate([rows[:, :, 0], slopes, data], axis=1), suppress)
        # β is linear, so it is solved for and projected out of all else.
        variance = np.linalg.inv(gram[:, :sources, :sources] + ridge)
        solved = variance @ gram[:, :sources, sources:]
        rest = gram[:, sources:, sources:] - gram[:, sources:, :sources] @ solved
        betas = solved[:, :, -1]
        weights = np.repeat(betas, 4, axis=1)
        curvature = 2 * (weights.conj()[:, :, None] * rest[:, :-1, :-1] * weights[:, None]).real
        gradient = 2 * (weights.conj() * rest[:, :-1, -1]).real
        covariance = np.linalg.inv(curvature + pull)
        step = (covariance @ (gradient - (states - prior.states).reshape(blocks, -1) @ pull)[..., None])[
            ..., 0
        ]

        bend = (step * (curvature @ step[..., None])[..., 0]).sum(-1) / 2
        misfit = rest[:, -1, -1].real - (gradient * step).sum(-1) + bend
        step = step.reshape(blocks, sources, 4)
        size = (np.abs(rows[:, :, 0]) ** 2).sum(-1) + 1e-300
        change = (np.abs((step[:, :, None] @ rows[:, :, 1:])[:, :, 0]) ** 2).sum(-1) / size
        scale = _TRUST / np.sqrt(np.maximum(change.max(-1), _TRUST**2))
        states = states + scale[:, None, None] * step
        misfit = np.where(scale < 1, rest[:, -1, -1].real, misfit)
        # Stop once the step's second-order effect lies below the noise.
        if (change**2 * size * np.abs(betas) ** 2).max() < 0.1:
            break
    marginal = covariance.reshape(blocks, sources, 4, sources, 4)[:, own, :, own].swapaxes(0, 1)
    return Fit(
        states, marginal, betas, np.abs(betas) ** 2 / variance[:, own, own].real, misfit, rows, first_rows
    )


def without_prior(fit: Fit, prior: Prior) -> tuple[Real, Real]:
    """Each source's state and covariance from its block alone: its own prior is divided out again."""
    posterior, pull = np.linalg.inv(fit.covariance), np.linalg.inv(prior.covariance)
    covariance = np.linalg.inv(posterior - pull * (1 - 1e-6))
    shift = covariance @ (posterior @ (fit.states - prior.states)[..., None])
    return prior.states + shift[..., 0], covariance
