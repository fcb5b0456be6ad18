"""Faults of the RF chains, as pure functions over samples."""

import math

import numpy as np
from scipy import fft

from hwif.arrays import Complex, Integer, Real

# A switching transient counts as over once it has fallen this far in amplitude.
_SETTLED = 1e-5
# Of the third-order products of a flat band, two thirds fall inside it.
_IN_BAND = 2 / 3


def unbalance(symbols: Complex, image: complex) -> Complex:
    """An IQ modulator's output s + image·s*, at the same mean power. Tones (..., tone) swap sides in s*."""
    return np.asarray((symbols + complex(image) * symbols[..., ::-1].conj()) / math.sqrt(1 + abs(image) ** 2))


def compress(drive: Complex, drive_over_saturation: Real) -> Complex:
    """Rapp's amplifier with smoothness 2. The ratio is of the mean power to the saturated power."""
    return np.asarray(drive * (1 + (drive_over_saturation * np.abs(drive) ** 2) ** 2) ** -0.25)


def bussgang(drive_over_saturation: Real) -> tuple[Real, Real]:
    """`compress` on a Gaussian signal of unit power, as OFDM is: its gain, and its distortion's RMS in band.

    By Bussgang's theorem the distortion is uncorrelated with the signal.
    """
    # The mean over |x|², which is exponential, by the trapezoid rule in its logarithm.
    powers = np.geomspace(1e-12, 50, 160)
    weights = powers**2 * np.exp(-powers)
    weights /= weights.sum()
    gains = np.abs(compress(np.sqrt(powers + 0j), drive_over_saturation[..., None])) / np.sqrt(powers)
    gain = gains @ weights
    return gain, np.sqrt(_IN_BAND * (gains - gain[..., None]) ** 2 @ weights)


def convert(samples: Complex, full_scale_w: float, bits: int | None) -> tuple[Complex, Real]:
    """Samples (block, ..., tone) after converters that see the time signal, and each block's peak in it."""
    wide = samples.shape[-1] > 1
    signal = fft.ifft(fft.ifftshift(samples, -1), norm="ortho", overwrite_x=True) if wide else samples
    signal = np.ascontiguousarray(signal)
    peaks = np.abs(signal.reshape(len(signal), -1).view(signal.real.dtype)).max(1)
    signal = digitise(signal, full_scale_w, bits)
    return fft.fftshift(fft.fft(signal, norm="ortho", overwrite_x=True), -1) if wide else signal, peaks


def frequency_noise(dbc_hz_at_1_mhz: float, bandwidth_hz: float) -> float:
    """The deviation, in rad/s within the band, of an oscillator whose phase noise falls as 1/f².

    Sharing the oscillator leaves φ(t) - φ(t - τ), which is τ times this white noise.
    """
    return float(math.tau * 1e6 * math.sqrt(10 ** (dbc_hz_at_1_mhz / 10) * bandwidth_hz))


def digitise(samples: Complex, full_scale_w: float, bits: int | None) -> Complex:
    """Clip I and Q, and round them to a mid-rise converter's levels."""
    limit = math.sqrt(full_scale_w)
    parts = np.ascontiguousarray(samples).view(samples.real.dtype).clip(-limit, limit)
    if bits:
        step = 2 * limit / 2**bits
        parts = ((np.floor(parts / step) + 0.5) * step).clip(step / 2 - limit, limit - step / 2)
    return np.asarray(parts.view(samples.dtype))


def quantisation_noise_w(full_scale_w: float, bits: int | None) -> float:
    return 0.0 if not bits else (2 / 3) * full_scale_w / 4.0**bits


def lingering(slots: Integer, samples_per_time_constant: float) -> Real:
    """The share of the previous slot's response in each sample, as it decays after a switch."""
    index = np.arange(len(slots))
    switched = np.maximum.accumulate(np.where(np.diff(slots, prepend=-1) != 0, index, 0))
    return np.asarray(np.exp(-(index - switched + 0.5) / samples_per_time_constant))


def settling_samples(samples_per_time_constant: float) -> int:
    return max(0, math.ceil(-math.log(_SETTLED) * samples_per_time_constant - 0.5))
