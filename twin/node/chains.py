"""Faults of the RF chains, as pure functions over samples."""

import math

import numpy as np

from hwif.arrays import Complex, Integer, Real

# A switching transient counts as over once it has fallen this far in amplitude.
_SETTLED = 1e-5


def unbalance(symbols: Complex, image: complex) -> Complex:
    """An IQ modulator's output s + image·s*, at the same mean power."""
    return np.asarray((symbols + image * symbols.conj()) / math.sqrt(1 + abs(image) ** 2))


def compress(drive: Complex, drive_over_saturation: Real) -> Complex:
    """Rapp's amplifier with smoothness 2. The ratio is of the mean power to the saturated power."""
    return np.asarray(drive * (1 + (drive_over_saturation * np.abs(drive) ** 2) ** 2) ** -0.25)


def frequency_noise(dbc_hz_at_1_mhz: float, bandwidth_hz: float) -> float:
    """The deviation, in rad/s within the band, of an oscillator whose phase noise falls as 1/f².

    Sharing the oscillator leaves φ(t) - φ(t - τ), which is τ times this white noise.
    """
    return float(math.tau * 1e6 * math.sqrt(10 ** (dbc_hz_at_1_mhz / 10) * bandwidth_hz))


def digitise(samples: Complex, full_scale_w: float, bits: int | None) -> Complex:
    """Clip I and Q, and round them to a mid-rise converter's levels."""
    limit = math.sqrt(full_scale_w)
    parts = np.ascontiguousarray(samples).view(float).clip(-limit, limit)
    if bits:
        step = 2 * limit / 2**bits
        parts = ((np.floor(parts / step) + 0.5) * step).clip(step / 2 - limit, limit - step / 2)
    return np.asarray(parts.view(complex))


def quantisation_noise_w(full_scale_w: float, bits: int | None) -> float:
    return 0.0 if not bits else (2 / 3) * full_scale_w / 4.0**bits


def lingering(slots: Integer, samples_per_time_constant: float) -> Real:
    """The share of the previous slot's response in each sample, as it decays after a switch."""
    index = np.arange(len(slots))
    switched = np.maximum.accumulate(np.where(np.diff(slots, prepend=-1) != 0, index, 0))
    return np.asarray(np.exp(-(index - switched + 0.5) / samples_per_time_constant))


def settling_samples(samples_per_time_constant: float) -> int:
    return max(0, math.ceil(-math.log(_SETTLED) * samples_per_time_constant - 0.5))
