"""The chains' unknown delay, measured on the SI, whose way between the panels has a known length."""

import numpy as np

from hwif.arrays import Complex, Real
from twin.physics import Band
from twin.physics.link import power

# The profile's bins in each resolution cell.
_STEPS = 8
# The delay is sought within this many deviations of zero.
_DEVIATIONS = 5.0
# Under Hann's window an echo's main lobe reaches 2 cells, and that of a null's slope a little further.
_LOBE_CELLS = 3.0
# About fifty tables are averaged, since each weighs the elements' own delays differently.
_MEMORY = 0.98
# The SI is a reference only where it stands 20 dB above the rest of the profile.
_CLEAR = 100.0


class ChainDelay:
    """The centroid of the SI's power over delay, less the delay that the geometry gives it."""

    def __init__(self, band: Band, si_delay_s: float, deviation_s: float) -> None:
        self._bins = _STEPS * band.subcarriers
        self._delays_s: Real = np.fft.fftfreq(self._bins, band.spacing_hz)
        self._window = np.hanning(band.subcarriers + 2)[1:-1] * band.delayed(si_delay_s).conj()
        self._lobe_s = _LOBE_CELLS / band.width_hz
        self._sought = np.abs(self._delays_s) <= _DEVIATIONS * deviation_s + 1 / band.width_hz
        self._profile = np.zeros(self._bins)
        self.delay_s: float | None = None
        """None until the SI has been heard."""

    def learn(self, still: Complex) -> None:
        """Take in all that stands still under a new table, as (..., tone)."""
        profile = power(np.fft.ifft(still.reshape(-1, still.shape[-1]) * self._window, self._bins).T)
        if not (peak := profile[self._sought].max()) > _CLEAR * np.median(profile):
            return
        self._profile = _MEMORY * self._profile + profile / peak
        delay_s = self._delays_s[np.where(self._sought, self._profile, 0).argmax()]
        # The peak of a null's slope lies to one side, so the lobe is centred again on the first centroid.
        for _ in range(2):
            lobe = np.abs(self._delays_s - delay_s) <= self._lobe_s
            delay_s = np.average(self._delays_s[lobe], weights=self._profile[lobe])
        self.delay_s = float(delay_s)
