"""The chains' unknown delay, measured on the SI, whose way between the panels has a known length."""

import numpy as np

from hwif.arrays import Complex, Real
from twin.physics import Band
from twin.physics.link import power

# Delays are tried at this many steps in each resolution cell, which is 2 mm of range at 1 GHz.
_STEPS = 64
# The delay is sought within this many deviations of zero.
_DEVIATIONS = 5.0
# About fifty tables are averaged, since each weighs the elements' own delays differently.
_MEMORY = 0.98
# The SI is a reference only where it stands 20 dB above the noise.
_CLEAR = 100.0


class ChainDelay:
    """Minimises Σ ‖y·exp(j2πfτ) - m - e‖² over τ and each channel's e, under Hann's window across the tones.

    y is what a channel heard, m its modelled SI, and e the model's error, which has the SI's own delay. The
    window keeps the room's still echoes out.
    """

    def __init__(self, band: Band, si_delay_s: float, deviation_s: float) -> None:
        reach = np.ceil(_STEPS * (_DEVIATIONS * deviation_s * band.width_hz + 1))
        reach = min(reach, _STEPS * band.subcarriers / 2)
        self._delays_s: Real = np.arange(-reach, reach + 1) / (_STEPS * band.width_hz)
        window = np.hanning(band.subcarriers + 2)[1:-1]
        self._window = window / window.sum()
        self._centring = band.delayed(si_delay_s).conj()
        self._trials = band.delayed(self._delays_s).conj().T * self._window[:, None]
        self._scores = np.zeros(len(self._delays_s))
        self.delay_s: float | None = None
        """None until the SI has been heard."""

    def learn(self, heard: Complex, modelled: Complex) -> None:
        """Take in all that stands still under a new table, and the SI's model, both as (..., tone)."""
        heard, modelled = (each.reshape(-1, each.shape[-1]) * self._centring for each in (heard, modelled))
        flat = power((heard @ self._trials).T)
        if not flat.max() > _CLEAR * np.median(power(np.fft.ifft(heard * self._window, norm="forward").T)):
            return
        shaped = modelled - (modelled @ self._window)[:, None]
        scores = flat + 2 * ((heard * shaped.conj()).sum(0) @ self._trials).real
        self._scores = _MEMORY * self._scores + scores / scores.max()
        self.delay_s = float(self._delays_s[self._scores.argmax()])
