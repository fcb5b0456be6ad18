"""One block's MUSIC and Doppler spectra, for display."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from hwif.arrays import Complex, Real
from twin.sensing import music
from twin.sensing.virtual_array import Snapshots, VirtualArray


@dataclass(frozen=True, eq=False)
class Spectra:
    """Plain arrays, from which MUSIC can be drawn over any points."""

    time_s: float
    range_rate_m_s: Real
    """(bin,). Positive moves away."""
    doppler_db: Real
    """(bin,). Over the noise, after digital cancellation."""
    radiated: Complex
    """(slot, tx_element). With the slots' Doppler phases of the first track."""
    combiner: Complex
    """(slot, rx_element, chain)."""
    signal: Complex
    """(channel, source). MUSIC's signal subspace, which includes the UE's echo."""

    @classmethod
    def of(
        cls, view: VirtualArray, snapshots: Snapshots, time_s: float, doppler_rad_s: float, ue_m: Real | None
    ) -> Self:
        values = snapshots.values[0].reshape(snapshots.values.shape[1], -1)
        bins = max(128, len(values))
        spectrum = np.abs(np.fft.fftshift(np.fft.fft(values, bins, axis=0), axes=0)) ** 2
        shifts_hz = np.fft.fftshift(np.fft.fftfreq(bins, snapshots.cycle_s))
        sources = music.count_sources(np.linalg.svd(values, compute_uv=False), values.shape)
        signal = music.signal_subspace(values, min(sources, view.channels - 2))
        turns = np.exp(1j * doppler_rad_s * snapshots.offsets_s[0].mean(0))[:, None]
        if ue_m is not None:
            echo = view.envelope(ue_m)[0].ravel()
            rest = echo - signal @ (signal.conj().T @ echo)
            if np.linalg.norm(rest) > 0.1 * np.linalg.norm(echo):
                signal = np.c_[signal, rest / np.linalg.norm(rest)]
        return cls(
            time_s,
            (-shifts_hz * view.radio.wavelength_m / 2)[::-1],
            10 * np.log10(spectrum.mean(1) / len(values) + 1e-30)[::-1],
            view.radiated * turns,
            view.combiner,
            signal,
        )

    def music_db(self, tx_steering: Complex, rx_steering: Complex) -> Real:
        """The spectrum (point,) at the points whose `Aperture.steering` (point, element) is given."""
        kind = tx_steering.dtype
        outward = tx_steering @ (self.radiated.T / np.abs(self.radiated).max()).astype(kind)
        weights = self.combiner.swapaxes(0, 1).reshape(self.combiner.shape[1], -1)
        back = (rx_steering @ weights.astype(kind)).reshape(len(outward), len(self.radiated), -1)
        responses = (outward[..., None] * back).reshape(len(outward), -1)
        return -10 * np.log10(music.null_spectrum(responses, self.signal))
