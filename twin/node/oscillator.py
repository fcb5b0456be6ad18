"""Phase noise of the one oscillator that the transmitter and the receiver share."""

from collections.abc import Sequence

import numpy as np

from hwif.arrays import Complex, Real
from twin.node import chains
from twin.node.modulation import gaussians
from twin.physics import Band


class Oscillator:
    """A path of delay τ keeps the phase φ(t) - φ(t - τ). It multiplies the path by 1 + Σ error · weight(τ).

    The first error is that phase's mean over a symbol, which is common to its tones. The second, in a wide
    band only, is what the rest of it carries between the tones. An OFDM symbol lasts 1 / `spacing_hz`.
    """

    def __init__(self, dbc_hz_at_1_mhz: float | None, symbol_rate_hz: float, band: Band) -> None:
        self._band, self._deviation = band, 0.0
        if dbc_hz_at_1_mhz is not None:
            rate_hz = band.spacing_hz if band.wide else symbol_rate_hz
            self._deviation = chains.frequency_noise(dbc_hz_at_1_mhz, rate_hz)

    def errors(self, rngs: Sequence[np.random.Generator], count: int) -> list[Complex]:
        """Each is (block, 1, sample, tone or 1)."""
        if not self._deviation:
            return []
        common = -1j * self._deviation * np.array([rng.normal(size=(1, count, 1)) for rng in rngs])
        if not self._band.wide:
            return [common]
        between = gaussians(rngs, 1, count, self._band.subcarriers, single=True)
        return [common.astype(np.complex64), between]

    def weights(self, delays_s: Real) -> list[Real]:
        """For each of `errors`, in the shape of `delays_s`."""
        if not self._deviation:
            return []
        if not self._band.wide:
            return [delays_s]
        # The phase's spectrum is τ²·sinc²(fτ) times the frequency's. Of M tones, M - k have one k above them.
        steps = np.arange(1, self._band.subcarriers)
        spectrum = np.sinc(delays_s[..., None] * (steps * self._band.spacing_hz)) ** 2
        between = self._deviation * delays_s * np.sqrt(2 * spectrum @ (1 - steps / self._band.subcarriers))
        return [delays_s.astype(np.float32), between.astype(np.float32)]

    def disturb(self, path: Complex, delays_s: Real, errors: list[Complex]) -> Complex:
        """One path (block, rx_chain, sample, tone), whose delay in each block is `delays_s`."""
        if not errors:
            return path
        factor: Complex | float = 1.0
        for error, weight in zip(errors, self.weights(delays_s), strict=True):
            factor = factor + error * weight[:, None, None, None]
        return path * factor
