"""Many paths' sum on a band's tones, Σ a·exp(-j2πfτ), by a non-uniform FFT.

Each path is spread over a few bins of a grid in delay that is twice as fine as the band resolves. An FFT
gives the tones, from which the spreading kernel's own spectrum is divided out. The kernel is the exponential
of a semicircle.
"""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import fft, sparse

from hwif.arrays import Complex, Real
from twin.physics.band import Band

# Four bins, with the kernel's sharpness at 2.3 a bin, give each path to about a part in a thousand.
_WIDTH, _SHARPNESS = 4, 9.2


class DelayGrid:
    """Frequencies count from the tone whose index is `subcarriers // 2`."""

    def __init__(self, band: Band) -> None:
        self._band, self._bins = band, int(fft.next_fast_len(2 * band.subcarriers))

    @cached_property
    def _equaliser(self) -> Real:
        tones = np.arange(self._band.subcarriers) - self._band.subcarriers // 2
        offsets = (np.arange(16 * _WIDTH) + 0.5) / 16 - _WIDTH / 2
        spectrum = np.cos(2 * np.pi / self._bins * np.outer(tones, offsets)) @ _kernel(offsets) / 16
        return np.asarray(1 / spectrum, np.float32)

    def spreading(self, delays_s: Real) -> Any:
        """A sparse real matrix (bin, path), whose product with the paths' amplitudes is their profile."""
        places = delays_s[:, None] * (self._band.spacing_hz * self._bins)
        bins = np.ceil(places - _WIDTH / 2) + np.arange(_WIDTH)
        weights, rows = _kernel(bins - places).astype(np.float32), bins.astype(np.int32) % self._bins
        starts = np.arange(0, weights.size + 1, _WIDTH, dtype=np.int32)
        return sparse.csc_array((weights.ravel(), rows.ravel(), starts), (self._bins, len(delays_s)))

    def spectrum(self, profile: Complex, gains: Complex) -> Complex:
        """(..., tone) from a profile (bin, ...), which is overwritten, times `gains` (..., tone)."""
        lines = np.moveaxis(fft.fft(profile, axis=0, overwrite_x=True), 0, -1)
        tones, gains = self._band.subcarriers, gains * self._equaliser
        below, result = tones // 2, np.empty((*lines.shape[:-1], tones), np.complex64)
        np.multiply(lines[..., self._bins - below :], gains[..., :below], out=result[..., :below])
        np.multiply(lines[..., : tones - below], gains[..., below:], out=result[..., below:])
        return result


def _kernel(offsets: Real) -> Real:
    return np.asarray(np.exp(_SHARPNESS * (np.sqrt(np.maximum(1 - (2 / _WIDTH * offsets) ** 2, 0)) - 1)))
