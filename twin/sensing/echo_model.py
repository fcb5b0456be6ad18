"""Moving point echoes as rows over a batch's observations, and inner products that ignore such rows."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from hwif.arrays import Complex, Real
from twin.physics import Radio
from twin.sensing.records import TrackState
from twin.sensing.virtual_array import Snapshots, VirtualArray

# A target's prior only steadies the fit: it has twice the track's deviations, and 1 cm and 100 rad/s more.
_PRIOR_WIDENING, _PRIOR_FLOOR = 4.0, np.diag([0.01, 0.01, 0.01, 100]) ** 2
# The prior on |β|: three times a track's own, and for the UE more than any reflector in a room has.
_REFLECTIVITY_WIDENING, _UE_REFLECTIVITY = 3.0, 1e4
# As interference, an echo is allowed twice its amplitude.
_INTERFERENCE_WIDENING = 2.0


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

    @classmethod
    def of(cls, radio: Radio, sources: Sequence[TrackState], targets: int, times_s: Real) -> Self:
        """The first `targets` of `sources` are tracks. One more is the UE."""
        gradients = radio.doppler_gradient(np.array([source.position_m for source in sources]))
        states, covariance = np.empty((len(times_s), len(sources), 4)), np.zeros((len(sources), 4, 4))
        for index, (source, gradient) in enumerate(zip(sources, gradients, strict=True)):
            states[:, index, :3], velocities_m_s = source.at(times_s)
            states[:, index, 3] = velocities_m_s @ gradient
            covariance[index, :3, :3] = source.covariance
            covariance[index, 3, 3] = gradient @ source.velocity_covariance @ gradient
        covariance[:targets] = _PRIOR_WIDENING * covariance[:targets] + _PRIOR_FLOOR
        reflectivity = _REFLECTIVITY_WIDENING * np.array([source.reflectivity for source in sources])
        reflectivity[targets:] = _UE_REFLECTIVITY
        return cls(states, covariance, np.array([source.velocity_m_s for source in sources]), reflectivity)


@dataclass(frozen=True, eq=False)
class ExpectedEchoes:
    """The predicted echoes of the tracks and then of the UE, unless that is part of the still background."""

    array: VirtualArray
    snapshots: Snapshots
    prior: Prior
    targets: int
    """How many of the sources are tracks."""
    reflectivity: Real
    """(source,). |β|."""
    envelope: Complex
    """(block, source, 4, slot, chain), at the prior's positions."""

    @cached_property
    def rows(self) -> Complex:
        """`echo_rows` at the prior's states."""
        return echo_rows(self.envelope, self.snapshots, self.prior.states[..., 3], self.prior.velocities_m_s)

    @cached_property
    def element_errors(self) -> Complex:
        """(block, source, row, observation). What the elements' unknown gains add, as interference."""
        blocks, sources = self.prior.states.shape[:2]
        if not self.array.uncertain:
            return np.zeros((blocks, sources, 0, self.snapshots.flat.shape[1]), complex)
        modes = self.array.error_modes(self.prior.states[blocks // 2, :, :3])
        rows = self.snapshots.spread(
            self.reflectivity[:, None, None, None] * modes, self.prior.states[..., 3]
        )
        return rows.reshape(blocks, sources, -1, rows.shape[-1])

    @cached_property
    def interference(self) -> Complex:
        """(block, source, row, observation). Each echo with all that is uncertain about it."""
        moving = uncertain_rows(self.rows, self.prior.covariance, _INTERFERENCE_WIDENING * self.reflectivity)
        return np.concatenate([moving, self.element_errors], axis=2)

    def under(self, prior: Prior) -> Self:
        """The same for a prior that differs in its shifts, if at all."""
        return self if prior is self.prior else replace(self, prior=prior)

    def seen_by(self, array: VirtualArray, snapshots: Snapshots) -> Self:
        """The echoes in the batch's last block, which `snapshots` holds, through other gates."""
        prior = replace(self.prior, states=self.prior.states[-1:])
        envelope = array.envelope(prior.states[..., :3])
        return replace(self, array=array, snapshots=snapshots, prior=prior, envelope=envelope)

    def at_dopplers(self, dopplers_rad_s: Real) -> Self:
        """The same with the tracks at other shifts (block, target)."""
        states = self.prior.states.copy()
        states[:, : self.targets, 3] = dopplers_rad_s
        return replace(self, prior=replace(self.prior, states=states))


def echo_rows(envelope: Complex, snapshots: Snapshots, dopplers_rad_s: Real, velocities_m_s: Real) -> Complex:
    """(block, source, 5, observation): each echo for β = 1, and its slopes in x, y, z and the shift."""
    offsets_s = snapshots.offsets_s[:, None, :, :, None]
    drift = np.einsum("sa,bsakr->bskr", velocities_m_s, envelope[:, :, 1:])
    rows = np.empty((*dopplers_rad_s.shape, 5, *snapshots.values.shape[1:]), complex)
    rows[:, :, 0] = envelope[:, :, None, 0] + drift[:, :, None] * offsets_s
    rows[:, :, 1:4] = envelope[:, :, 1:, None]
    rows[:, :, 4] = rows[:, :, 0] * (1j * offsets_s)
    rows *= snapshots.phasors(dopplers_rad_s)[:, :, None, :, :, None]
    return rows.reshape(*rows.shape[:3], -1)


def uncertain_rows(rows: Complex, covariance: Real, reflectivity: Real) -> Complex:
    """`echo_rows` as interference, for states of that covariance: each row has a weight of unit variance."""
    slopes = np.linalg.cholesky(covariance).swapaxes(-1, -2) @ rows[:, :, 1:]
    return np.asarray(np.concatenate([rows[:, :, :1], slopes], axis=2) * reflectivity[:, None, None])


def stacked(*parts: Complex) -> Complex:
    """Rows of interference, each part (block, ..., observation), as one (block, row, observation)."""
    return np.concatenate([part.reshape(len(part), -1, part.shape[-1]) for part in parts], axis=1)


def suppressor(interference: Complex) -> Complex:
    """Q (block, observation, row), with I - QQᴴ the inverse covariance of noise plus `interference`."""
    blocks, count, size = interference.shape
    if count == 0:
        return interference.swapaxes(1, 2)
    # QR keeps its accuracy where the interference is 100 dB above the noise. Normal equations do not.
    padded = np.concatenate([interference, np.broadcast_to(np.eye(count), (blocks, count, count))], axis=2)
    return np.linalg.qr(padded.swapaxes(1, 2))[0][:, :size]


def weighted_gram(rows: Complex, suppress: Complex) -> Complex:
    """The inner products of rows (block, row, observation) under a `suppressor`."""
    conjugate = rows.conj()
    gram: Complex = conjugate @ rows.swapaxes(1, 2)
    if suppress.shape[-1]:
        overlap = conjugate @ suppress
        gram -= overlap @ overlap.conj().swapaxes(1, 2)
    return gram
