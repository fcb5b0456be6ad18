"""The virtual array: what one beam table makes of the room, and a batch of blocks as its snapshots."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy.linalg import orth

from hwif import Beams, Frame
from hwif.arrays import Complex, Real
from twin.physics import Radio
from twin.physics.beamformed import BandBeamformed
from twin.physics.fisher import echo_error_covariance
from twin.sensing.delay_doppler import range_gates
from twin.sensing.music import count_sources, rotations

RESOLVED_RAD = 0.15
"""Two Doppler shifts can be told apart once they drift this far from each other in a block."""


@dataclass(frozen=True, eq=False)
class VirtualArray:
    """A channel of the virtual array is one slot of one chain. Its noise is white and of unit power.

    In a wide band each chain has a channel for every tone, or for every one of the `gates`. Wherever an axis
    is called `chain`, it then runs over the chains and, within each, over the tones or the gates.
    """

    radio: Radio
    radiated: Complex
    """(slot, tx_element)."""
    combiner: Complex
    """(slot, rx_element, chain), with `reducer` included. It has no axis of tones."""
    reducer: Complex
    """(slot, chain, rx_chain). From the hardware's chains to the array's."""
    tx_variance: float = 0.0
    rx_variance: float = 0.0
    ripple_variance: float = 0.0
    beams: Beams | None = None
    gates: Complex | None = None
    """(tone, gate). Orthonormal range gates that stand in for the tones."""

    @classmethod
    def of(
        cls,
        radio: Radio,
        beams: Beams,
        digital: Complex | None = None,
        tx_variance: float = 0.0,
        rx_variance: float = 0.0,
        ripple_variance: float = 0.0,
    ) -> Self:
        """A fully digital receiver is seen through the rows of `digital`, from `digital_beams`."""
        radiated = radio.tx.panel.radiate(beams.tx, beams.precoder)
        if digital is None:
            reducer, combiner = radio.whiten(radio.rx.panel.matrix(beams.rx))
        else:
            reducer = np.repeat(digital[None] / np.sqrt(radio.ue_noise_w), len(radiated), axis=0)
            combiner = reducer.swapaxes(1, 2)
        return cls(radio, radiated, combiner, reducer, tx_variance, rx_variance, ripple_variance, beams)

    def gated(self, gates: Complex | None) -> Self:
        """The same array, seen through range gates (tone, gate), or with None on every tone."""
        if not self.radio.band.wide:
            return self
        gated = replace(self, gates=gates)
        # Folding the weights in is dear, and does not depend on the gates.
        vars(gated)["_formed"] = self._formed
        return gated

    def noisier(self, factors: Real) -> Self:
        """The same array, where each (slot, chain) has that many times the noise."""
        scale = factors**-0.5
        reducer, combiner = self.reducer * scale[..., None], self.combiner * scale[:, None]
        return replace(self, reducer=reducer, combiner=combiner)

    @property
    def depth(self) -> int:
        """The channels of one chain in one slot: its gates, or else its tones."""
        return self.radio.band.subcarriers if self.gates is None else self.gates.shape[1]

    @property
    def channels(self) -> int:
        return len(self.reducer) * len(self.reducer[0]) * self.depth

    @property
    def uncertain(self) -> bool:
        """Whether the hardware has unknown errors that change an echo."""
        return bool(self.tx_variance or self.rx_variance or self.ripple_variance)

    @cached_property
    def _formed(self) -> BandBeamformed:
        return BandBeamformed(self.radio, self.radiated, self.combiner)

    def envelope(self, points_m: Real) -> Complex:
        """(..., 4, slot, chain): the echo of β = 1 from points (..., xyz), then its slopes in x, y and z.

        The carrier's phase over the whole path is left out, since β absorbs it.
        """
        envelope = self._formed.envelope(points_m, self.gates)
        return envelope.reshape(*envelope.shape[:-2], -1)

    def error_modes(self, points_m: Real) -> Complex:
        """(point, mode, slot, chain). What the hardware's unknown errors add to an echo, by unit weights."""
        covariance = echo_error_covariance(
            self.radio, self.radiated, self.combiner, points_m, self.tx_variance, self.rx_variance
        )
        values, vectors = np.linalg.eigh(covariance)
        modes = (vectors * np.sqrt(values.clip(0))[..., None, :]).swapaxes(-1, -2)
        modes = modes.reshape(*modes.shape[:-1], *self.reducer.shape[:2])
        if not self.radio.band.wide:
            return np.asarray(modes)
        # An element's error is flat across the band. A chain's ripple is all the rest.
        band = self.radio.band
        shapes = np.array([range_gates(band, delay_s[None]) for delay_s in self.radio.delay_s(points_m)])
        shapes = np.sqrt(band.subcarriers) * shapes.swapaxes(1, 2)
        shapes = shapes if self.gates is None else shapes @ self.gates.conj()
        parts = [modes[..., None] * shapes[:, None, None, None, 0]]
        if self.ripple_variance:
            ripples = np.sqrt(self.ripple_variance) * self._by_chain(points_m)[..., None]
            parts += [ripples * shape[:, None, None, None] for shape in shapes.swapaxes(0, 1)[1:]]
        joined = np.concatenate(parts, axis=1)
        return joined.reshape(*joined.shape[:3], -1)

    def _by_chain(self, points_m: Real) -> Complex:
        """(point, part, slot, chain). The echo at the carrier through each TX chain, then each RX chain."""
        tx, outward = self.radio.tx.panel, self.radio.tx.steering(points_m)
        radiated = self.radiated[None]
        if self.beams is not None and tx.architecture != "fda":
            radiated = (tx.matrix(self.beams.tx) * self.beams.precoder[:, None]).transpose(2, 0, 1)
        heard = np.einsum("pn,knr->pkr", self.radio.rx.steering(points_m), self.combiner)
        by_tx = np.einsum("pn,ckn->pck", outward, radiated)[..., None] * heard[:, None]
        by_rx = by_tx.sum(1, keepdims=True) * np.eye(heard.shape[-1])[:, None]
        return np.concatenate([by_tx, by_rx], axis=1)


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
        """samples: (block, rx_chain, symbol, tone). symbols: (block, symbol, tone), zero where spoilt.

        One tone needs no axis. Each tone is divided by its own symbols, so that they leave no sidelobes.
        """
        shape = (frame.cycles, frame.slots, frame.dwell)
        sent = symbols.reshape(len(symbols), *shape, -1)
        energy = (sent.real**2 + sent.imag**2).astype(samples.real.dtype)
        total = energy.sum(-2, keepdims=True) + 1e-30
        heard = samples.reshape(*samples.shape[:2], *sent.shape[1:]) * (sent.conj() / total)[:, None]
        heard = heard.sum(-2) if frame.dwell > 1 else heard[..., 0, :]
        gains = (1 / total).mean((-1, -2), dtype=float) ** -0.5
        values = (array.reducer * gains[..., None, None]).astype(heard.dtype) @ np.moveaxis(heard, 1, -2)
        times_s = (np.arange(frame.symbols) - (frame.symbols - 1) / 2).reshape(shape) / sample_rate_hz
        return cls(values.reshape(*gains.shape, -1), gains, ((energy / total).mean(-1) * times_s).sum(-1))

    def gated(self, gates: Complex) -> "Snapshots":
        """Through range gates (tone, gate), as `VirtualArray.gated`."""
        if len(gates) == 1:
            return self
        values = (self.values.reshape(-1, len(gates)) @ gates.conj().astype(self.values.dtype)).astype(
            complex
        )
        return Snapshots(values.reshape(*self.gains.shape, -1), self.gains, self.offsets_s)

    def about(self, doppler_rad_s: float, cycles: int, rows: Complex) -> tuple["Snapshots", Complex]:
        """One block with that shift taken out and then summed down to so many cycles, and `rows` likewise."""
        starts = np.unique(np.linspace(0, self.gains.shape[1], cycles, endpoint=False).astype(int))
        gains = np.sqrt(np.add.reduceat(self.gains**2, starts, axis=1))
        offsets_s = np.add.reduceat(self.gains**2 * self.offsets_s, starts, axis=1) / gains**2
        turned = np.concatenate([self.values, rows.reshape(-1, *self.values.shape[1:])])
        turned *= self.phasors(np.array([[-doppler_rad_s]]))[0, ..., None]
        summed = np.asarray(np.add.reduceat(turned, starts, axis=1) / gains[..., None], complex)
        return Snapshots(summed[:1], gains, offsets_s), summed[1:].reshape(1, -1, summed[0].size)

    def levelled(self, tones: int) -> Complex:
        """The first block as (cycle, slot × chain, tone), as if every dwell had the same symbol energy."""
        values = (
            self.values[0] * (self.gains.mean() / self.gains[0]).astype(self.values.real.dtype)[..., None]
        )
        return np.asarray(values.reshape(len(values), -1, tones))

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
        shifts = (
            np.sort(rotations(self.levelled(1)[..., 0], min(most, cycles - 1), dynamic_range)) / self.cycle_s
        )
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
        kind = self.values.dtype
        values = self.values - self.gains[..., None].astype(kind) * echo.astype(kind)
        return Snapshots(values, self.gains, self.offsets_s)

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
