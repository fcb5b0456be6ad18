"""What an alignment's table heard of the SI, beside what the model expects."""

import numpy as np

from hwif import Beams
from hwif.arrays import Complex
from twin.physics.link import power
from twin.sensing.alignment import Page
from twin.sensing.hardware_estimate import HardwareEstimate

# An unknown delay is sought at this many steps a resolution cell, which leaves 0.01% of the SI's amplitude.
_STEPS = 32


def measured_page(hardware: HardwareEstimate, beams: Beams, still: Complex, looks: int) -> Page:
    """`still` (rx_chain, slot, tone) is the channel's mean over `looks` symbols of each slot."""
    band, weights, drives = hardware.radio.band, hardware.si_gate, beams.precoder.sum(1)
    still = still / hardware.measured_responses[:, None]
    if hardware.chain_delay is not None:
        profiles = np.fft.ifft(still * weights, _STEPS * band.subcarriers).reshape(
            -1, _STEPS * band.subcarriers
        )
        step = int(power(profiles.T).argmax())
        cells = (step / _STEPS + band.subcarriers / 2) % band.subcarriers - band.subcarriers / 2
        still = still * band.delayed(cells / band.width_hz).conj()
    lit = np.flatnonzero(drives)
    heard, expected = ((part @ weights).T[lit] / drives[lit, None] for part in (still, hardware.leak(beams)))
    noise = hardware.noise_w(beams) / looks * power(weights) * power(1 / drives[lit])
    return Page(np.abs(beams.precoder[lit]).argmax(1), heard, expected, float(noise))
