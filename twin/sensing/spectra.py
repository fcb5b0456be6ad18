"""One block's MUSIC and Doppler spectra, for display."""

from dataclasses import dataclass, replace
from functools import cache
from typing import Self

import numpy as np

from hwif.arrays import Complex, Real
from twin.physics.units import SPEED_OF_LIGHT_M_S
from twin.sensing import delay_doppler, music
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
    map_range_m: Real | None = None
    """(range,), rising. Half the path between the panels' centres. This and the rest are for a wide frame."""
    map_range_rate_m_s: Real | None = None
    """(rate,), rising."""
    map_before_db: Real | None = None
    """(rate, range). The range-Doppler map over the noise, before digital cancellation."""
    map_after_db: Real | None = None
    """(rate, range). The same after it."""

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


def wide_spectra(
    array: VirtualArray,
    before: Snapshots | None,
    after: Snapshots,
    time_s: float,
    doppler_rad_s: float,
    track_m: Real | None,
) -> Spectra:
    """MUSIC and the Doppler spectrum are for the track's range, or else the strongest.

    With `before`, the snapshots without cancellation, they have both maps too.
    """
    radio, band = array.radio, array.radio.band
    mapped = cache(lambda: _tapered_map(after.levelled(band.subcarriers)))
    shape = tuple(delay_doppler.OVERSAMPLING * count for count in (after.values.shape[1], band.subcarriers))
    dopplers, delays_s = delay_doppler.map_axes(shape, band, after.cycle_s)
    delay_s = delays_s[mapped().max(0).argmax()] if track_m is None else radio.delay_s(track_m)
    gate = delay_doppler.range_gates(band, np.array([delay_s]), orders=1)
    spectra = Spectra.of(array.gated(gate), after.gated(gate), time_s, doppler_rad_s, None)
    if before is None:
        return spectra
    rates_m_s = -dopplers * radio.wavelength_m / (4 * np.pi)
    order = np.argsort(rates_m_s)
    maps = _tapered_map(before.levelled(band.subcarriers)), mapped()
    before_db, after_db = (10 * np.log10(each[order] + 1e-30, dtype=np.float32) for each in maps)
    return replace(
        spectra,
        map_range_m=(delays_s - radio.feed_delay_s) * SPEED_OF_LIGHT_M_S / 2,
        map_range_rate_m_s=rates_m_s[order],
        map_before_db=before_db,
        map_after_db=after_db,
    )


def _tapered_map(values: Complex) -> Real:
    """Under Hann's window, so that the SI's sidelobes do not hide the room. Noise has the mean 1."""
    taper = np.outer(*(np.hanning(count + 2)[1:-1] for count in values.shape[::2]))[:, None]
    return np.asarray(delay_doppler.power_map(values * taper) / float(np.mean(taper**2) * values.shape[1]))
