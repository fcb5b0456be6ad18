"""Signal levels as an analyser reads them: pure functions over one block. Samples are in √W."""

import numpy as np
from scipy import fft

from hwif import Beams
from hwif.arrays import Complex, Mask, Real
from twin.physics import Radio
from twin.physics.link import power
from twin.physics.units import SPEED_OF_LIGHT_M_S
from twin.sensing.records import Cancellation

_FLOOR_W = 1e-23
"""It reads -200 dBm, and stands for silence."""
# Bounds the work on a fully digital panel in a wide frame, whose block has millions of samples.
_MOST_AVERAGED = 2**18
# Hands and feet swing about this far before and behind the torso.
_BODY_DEPTH_M = 0.3


def dbm(watts: Real) -> Real:
    return np.asarray(10 * np.log10(np.maximum(watts, _FLOOR_W)) + 30, np.float32)


def time_signal(samples: Complex) -> Complex:
    """What the converters saw of OFDM symbols (..., tone), by the unitary inverse transform."""
    return np.asarray(fft.ifft(fft.ifftshift(samples, -1), norm="ortho", overwrite_x=True))


def peaks_w(samples: Complex) -> Real:
    """(rx_chain,). The greatest I² or Q² of a block's samples, in the time signal."""
    signal = np.ascontiguousarray(time_signal(samples) if samples.ndim > 2 else samples)
    return np.asarray(np.abs(signal.reshape(len(signal), -1).view(signal.real.dtype)).max(1) ** 2, float)


def narrow_spectrum(
    samples: Complex, usable: Mask, rate_hz: float, most_bins: int
) -> tuple[Real, Real, float]:
    """The bins' offsets in Hz, the watts (rx_chain, bin), and a bin's noise bandwidth in Hz.

    It is Welch's mean of periodograms under Hann's window, scaled so that a tone reads its own power. Samples
    that are not `usable` are left out, and the noise keeps its level.
    """
    count = samples.shape[1]
    bins = min(count, most_bins)
    starts = np.linspace(0, count - bins, -(-2 * (count - bins) // bins) + 1).round().astype(int)
    segments = starts[:, None] + np.arange(bins)
    window = np.sin(np.pi * (np.arange(bins) + 0.5) / bins) ** 2
    share = float(window @ window / window.sum() ** 2)
    windows = window * usable[segments]
    spectra = np.abs(fft.fft(samples[:, segments] * windows)) ** 2
    watts = spectra.sum(1) * share / max(float((windows**2).sum()), _FLOOR_W)
    return fft.fftshift(fft.fftfreq(bins, 1 / rate_hz)), fft.fftshift(watts, -1), share * rate_hz


def wide_spectrum(
    samples: Complex, usable: Mask, spacing_hz: float, most_bins: int
) -> tuple[Real, Real, float]:
    """The same for samples (rx_chain, symbol, tone). A bin is a tone, or the sum of a few neighbours.

    A sample has the whole band's power, of which a tone has its share. It is averaged over the symbols.
    """
    chains, _, tones = samples.shape
    symbols = np.flatnonzero(usable)
    # Drawn with a fixed seed, as every n-th symbol could be of one slot alone.
    taken = np.random.default_rng(0).permutation(symbols)[: max(_MOST_AVERAGED // (chains * tones), 1)]
    watts = (np.abs(samples[:, taken]) ** 2).mean(1, dtype=float) / tones
    joined = -(-tones // most_bins)
    starts = np.arange(0, tones, joined)
    # The last bin may hold fewer tones, and is raised to the level of a whole one.
    counts = np.diff(starts, append=tones)
    offsets_hz = (starts + (counts - tones) / 2) * spacing_hz
    return offsets_hz, np.add.reduceat(watts, starts, -1) * joined / counts, joined * spacing_hz


def chain_noise_w(radio: Radio, beams: Beams | None) -> Real:
    """(rx_chain,). The declared noise of one sample, as a mean over the slots."""
    noise_w = np.full(radio.rx.panel.chains, radio.chain_noise_w)
    if beams is None or not radio.antenna_noise_w:
        return noise_w
    gathered = (np.abs(radio.rx.panel.matrix(beams.rx)) ** 2).sum(1).mean(0)
    return np.asarray(noise_w + radio.antenna_noise_w * gathered)


def echo_snr(radio: Radio, beams: Beams, looks: int, points_m: Real, reflectivities: Real) -> Real:
    """(point,). The SNR after a filter matched to the echo of each point (point, xyz) over one block.

    It is `looks` · |β|² · Σ eᴴ C⁻¹ e over the slots and the tones, where e is the echo of β = 1 at the
    chains, C is their noise covariance, and `looks` counts the usable symbols of a slot.
    """
    panel = radio.rx.panel
    if panel.architecture == "fda":
        # Its noise is white already, and whitening hundreds of chains is dear.
        combiner = np.eye(panel.chains, dtype=complex)[None] / np.sqrt(radio.ue_noise_w)
    else:
        _, combiner = radio.whiten(panel.matrix(beams.rx))
    radiated = radio.tx.panel.radiate(beams.tx, beams.precoder)
    nodes = radio.band.gauss(radio.information_nodes)
    mean = sum(
        weight * power(radio.at(offset_hz).echo(radiated, combiner, points_m)).sum(-1)
        for offset_hz, weight in zip(nodes.offsets_hz.tolist(), nodes.weights.tolist(), strict=True)
    )
    return np.asarray(looks * radio.band.subcarriers * reflectivities**2 * mean)


def body_snr(radio: Radio, done: Cancellation, noise_w: float, places_m: Real) -> Real:
    """(place,). The echoes' energy in the range cells of a body at each place, over one sample's noise.

    No point's echo stands for a body, so it is measured in a wide block's cancelled samples. The noise's own
    energy is taken off.
    """
    band, sent = radio.band, done.sent[done.usable]
    cells = round(2 * _BODY_DEPTH_M * band.width_hz / SPEED_OF_LIGHT_M_S)
    delays_s = radio.delay_s(places_m)[:, None] + np.arange(-cells, cells + 1) / band.width_hz
    gates = band.delayed(delays_s.ravel()).conj().T / np.sqrt(band.subcarriers)
    channel = (done.samples[:, done.usable] / sent).reshape(-1, band.subcarriers)
    energy = power((channel @ gates.astype(channel.dtype)).T).reshape(delays_s.shape).sum(-1)
    # Dividing by symbols of unequal sizes raises the noise.
    noises = len(channel) * delays_s.shape[1] * np.mean(np.abs(sent) ** -2.0)
    return np.asarray(energy / noise_w - noises)
