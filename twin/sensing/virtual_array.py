"""The virtual array: what one beam table makes of the room, and a batch of blocks as its snapshots."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy.linalg import orth

from hwif import Beams, Frame
from hwif.arrays import Complex, Real
from twin.physics import Radio
from twin.physics.beamformed import Beamformed
from twin.physics.fisher import echo_error_covariance
from twin.sensing.music import count_sources, rotations

RESOLVED_RAD = 0.15
"""Two Doppler shifts can be told apart once they drift this far from each other in a block."""


@dataclass(frozen=True, eq=False)
class VirtualArray:
    """A channel of the virtual array is one slot of one chain. Its noise is white and of unit power."""

    radio: Radio
    radiated: Complex
    """(slot, tx_element)."""
    combiner: Complex
    """(slot, rx_element, chain), with `reducer` included."""
    reducer: Complex
    """(slot, chain, rx_chain). From the hardware's chains to the array's."""
    tx_variance: float = 0.0
    rx_variance: float = 0.0

    @classmethod
    def of(cls, radio: Radio, beams: Beams, digital: Complex | None = None, *variances: float) -> Self:
        """A fully digital receiver is seen through the rows of `digital`, from `digital_beams`."""
        radiated = radio.tx.panel.radiate(beams.tx, beams.precoder)
        if digital is not None:
            reducer = np.repeat(digital[None] / np.sqrt(radio.ue_noise_w), len(radiated), axis=0)
            return cls(radio, radiated, reducer.swapaxes(1, 2), reducer, *variances)
        reducer, combiner = radio.whiten(radio.rx.panel.matrix(beams.rx))
        return cls(radio, radiated, combiner, reducer, *variances)

    @property
    def channels(self) -> int:
        return len(self.reducer) * len(self.reducer[0])

    @cached_property
    def _beamformed(self) -> Beamformed:
        return Beamformed(self.radio, self.radiated, self.combiner)

    def envelope(self, points_m: Real) -> Complex:
        """(..., 4, slot, chain): the echo of β = 1 from points (..., xyz), then its slopes in x, y and z.

        The carrier's phase over the whole path is left out, since β absorbs it.
        """
        return self._beamformed.envelope(points_m)

    def error_modes(self, points_m: Real) -> Complex:
        """(..., mode, slot, chain). What the elements' unknown errors add to an echo, by unit weights."""
        covariance = echo_error_covariance(
            self.radio, self.radiated, self.combiner, points_m, self.tx_variance, self.rx_variance
        )
        values, vectors = np.linalg.eigh(covariance)
        modes = (vectors * np.sqrt(values.clip(0))[..., None, :]).swapaxes(-1, -2)
        return np.asarray(modes.reshape(*modes.shape[:-1], *self.reducer.shape[:2]))


def digital_beams(radio: Radio, points_m: Real, samples: Complex) -> Complex:
    """A few orthonormal beams that keep all that a fully digital receiver hears, and so stand in for it.

    They span the waves from `points_m` and any others in `samples` (element, symbol), with their slopes.
    """
    waves = radio.rx.steering(np.vstack([points_m, [0, 10, 0]]))[: max(len(points_m), 1)]
    offsets_m = radio.rx.panel.positions_m - radio.rx.centre_m
    x, _, z = (offsets_m / (np.abs(offsets_m).max(0) + 1e-12)).T
    slopes = np.array([np.ones_like(x), x, z, z * z])

    def span(waves: Complex) -> Complex:
        return orth((waves[:, None] * slopes).reshape(-1, len(x)).T).T  # type: ignore[no-any-return]

    known = span(waves)
    rest = samples - known.T @ (known.conj() @ samples)
    vectors, values, _ = np.linalg.svd(rest / np.sqrt(radio.ue_noise_w), full_matrices=False)
    others = vectors[:, : min(count_sources(values, (len(x), samples.shape[1])), 2)].T
    return span(np.vstack([waves / np.abs(waves).max(), others])).conj()


@dataclass(frozen=True, eq=False)
class Snapshots:
    """Each dwell matched to its known symbols. One cycle of slots is one snapshot of the virtual array."""

    values: Complex
    """(block, cycle, slot, chain), in noise of unit power."""
    gains: Real
    """(block, cycle, slot). The root of each dwell's symbol energy, by which an echo is multiplied."""
    offsets_s: Real
    """(block, cycle, slot). Each dwell's centre of energy, from the block's middle."""

    @classmethod
    def match(
        cls, array: VirtualArray, frame: Frame, sample_rate_hz: float, samples: Complex, symbols: Complex
    ) -> Self:
        """samples: (block, rx_chain, symbol). symbols: (block, symbol), zero where a sample is spoilt."""
        shape = (frame.cycles, frame.slots, frame.dwell)
        sent = symbols.reshape(-1, *shape).astype(complex)
        energy = sent.real**2 + sent.imag**2
        total = energy.sum(-1) + 1e-30
        times_s = (np.arange(frame.symbols) - (frame.symbols - 1) / 2).reshape(shape) / sample_rate_hz
        sums = np.einsum("brckd,bckd->bckr", samples.reshape(*samples.shape[:2], *shape), sent.conj())
        gains = np.sqrt(total)
        values = np.einsum("kqr,bckr->bckq", array.reducer, sums) / gains[..., None]
        return cls(values, gains, (energy * times_s).sum(-1) / total)

    @cached_property
    def flat(self) -> Complex:
        """(block, observation)."""
        return self.values.reshape(len(self.values), -1)

    @property
    def cycle_s(self) -> float:
        centres = self.offsets_s[0].mean(-1)
        return float(centres[-1] - centres[0]) / (len(centres) - 1)

    @property
    def span_s(self) -> float:
        return self.cycle_s * len(self.values[0])

    def dopplers(self, most: int, dynamic_range: float) -> Real:
        """The shifts of the echoes in the first block. Shifts that cannot be told apart count as one."""
        cycles = self.values.shape[1]
        levelled = (self.values[0] * (self.gains.mean() / self.gains[0])[..., None]).reshape(cycles, -1)
        shifts = np.sort(rotations(levelled, min(most, cycles - 1), dynamic_range)) / self.cycle_s
        groups = np.split(shifts, 1 + np.flatnonzero(np.diff(shifts) > RESOLVED_RAD / self.span_s))
        return np.array([group.mean() for group in groups if len(group)])

    def any_echo(self, dopplers_rad_s: Real) -> Complex:
        """(block, shift × channel, observation), which spans every echo at those shifts."""
        shape = self.values.shape[2:]
        units = np.eye(shape[0] * shape[1], dtype=complex).reshape(1, -1, *shape)
        return self.spread(units, np.tile(dopplers_rad_s, (len(self.values), 1)))

    def pick(self, block: int) -> "Snapshots":
        part = slice(block, block + 1)
        return Snapshots(self.values[part], self.gains[part], self.offsets_s[part])

    def less(self, echo: Complex) -> "Snapshots":
        """Without a still `echo` (slot, chain)."""
        return Snapshots(self.values - self.gains[..., None] * echo, self.gains, self.offsets_s)

    def noisier(self, factor: float) -> "Snapshots":
        """As if the noise had `factor` times its power."""
        return Snapshots(self.values / factor**0.5, self.gains / factor**0.5, self.offsets_s)

    def phasors(self, dopplers_rad_s: Real) -> Complex:
        """(block, source, cycle, slot) for shifts (block, source)."""
        phases = dopplers_rad_s[..., None, None] * self.offsets_s[:, None]
        return np.asarray(self.gains[:, None] * np.exp(1j * phases))

    def spread(self, signatures: Complex, dopplers_rad_s: Real) -> Complex:
        """Signatures (source, mode, slot, chain) at shifts (block, source), as (block, row, observation)."""
        rows = self.phasors(dopplers_rad_s)[:, :, None, :, :, None] * signatures[:, :, None]
        return np.asarray(rows.reshape(len(rows), -1, self.flat.shape[1]))
