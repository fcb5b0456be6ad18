"""The twin's tones against an OFDM link in the time domain, with a cyclic prefix and fractional delays."""

import numpy as np
import pytest

from hwif import Beams, Frame
from twin.node import Body, ImpairmentsSection, NodeSection, Scene, Twin
from twin.node.motion import at_rest

C, CARRIER_HZ, SPACING_HZ, TONES = 299_792_458, 120e9, 15e6, 64
# Four samples for each tone leave the interpolator a wide guard band. The prefix covers it and the echo.
SIZE, PREFIX, HALF = 4 * TONES, 160, 24
RATE_HZ, PLACE, RCS_DBSM = SIZE * SPACING_HZ, np.array([0.9, 2.3, 1.4]), 20
# The tones lie half a spacing above the FFT's bins, so the baseband is taken about this frequency.
MIXER_HZ = CARRIER_HZ + SPACING_HZ / 2
BINS = np.arange(TONES) - TONES // 2


def modulate(symbols):
    grid = np.zeros((len(symbols), SIZE), complex)
    grid[:, BINS] = symbols
    bodies = np.fft.ifft(grid, norm="ortho")
    return np.c_[bodies[:, -PREFIX:], bodies].ravel()


def demodulate(signal):
    """The window opens a little early, inside the prefix, as the interpolator looks ahead."""
    bodies = signal.reshape(-1, PREFIX + SIZE)[:, PREFIX - HALF : -HALF]
    return np.fft.fft(np.roll(bodies, -HALF, 1), norm="ortho")[:, BINS]


def through(signal, gains, delays_s):
    """The sum over paths, each a windowed sinc at its delay with the mixer's phase."""
    lags = np.arange(-HALF, PREFIX - HALF) - delays_s.reshape(-1, 1) * RATE_HZ
    window = np.i0(14 * np.sqrt((1 - (lags / HALF) ** 2).clip(0))) / np.i0(14) * (abs(lags) < HALF)
    taps = (gains * np.exp(-2j * np.pi * MIXER_HZ * delays_s)).ravel() @ (np.sinc(lags) * window)
    return np.convolve(signal, taps)[HALF : HALF + len(signal)]


def link(caps, beams, symbols, with_echo):
    """(rx_chain, symbol, tone) for one slot: the SI, or the echo with a real β."""
    tx, rx, wavelength = caps.tx, caps.rx, C / CARRIER_HZ
    if with_echo:
        out, back = (np.linalg.norm(panel.positions_m - PLACE, axis=1) for panel in (tx, rx))
        ways = back[:, None] + out
        sizes = (
            np.sqrt(4 * np.pi * 10 ** (RCS_DBSM / 10)) * wavelength / (4 * np.pi) ** 2 / np.outer(back, out)
        )
    else:
        ways = np.linalg.norm(rx.positions_m[:, None] - tx.positions_m, axis=-1)
        sizes = wavelength / (4 * np.pi * ways)
    # A microstrip of index 1.41. The gains hold its phase at the carrier already.
    feeds = [1.41 * panel.positions_m[:, 2] / C * (panel.architecture == "pcm") for panel in (rx, tx)]
    feeds_s = feeds[0][:, None] + feeds[1]
    gains = sizes * np.exp(2j * np.pi * CARRIER_HZ * feeds_s) * tx.radiate(beams.tx, beams.precoder)[0]
    heard = [
        demodulate(through(modulate(symbols), weights[:, None] * gains, ways / C + feeds_s))
        for weights in rx.matrix(beams.rx)[0].T
    ]
    # An isotropic antenna's aperture shrinks with the wavelength, once for each leg.
    return np.array(heard) / (1 + (BINS + 0.5) * SPACING_HZ / CARRIER_HZ) ** (1 + with_echo)


def block(architecture, targets=(), **faults):
    node = NodeSection(
        architecture=architecture,
        elements_per_chain=3 if architecture == "fda" else 12,
        element_spacing_wavelengths=2,
        chain_noise_dbm=-300,
        absorption_db_per_km=0,
    )
    twin = Twin(node, Scene(Body(at_rest([-1.5, 5, 1]), -300), targets), ImpairmentsSection(**faults))
    caps, rng = twin.capabilities(), np.random.default_rng(1)
    tx, rx = (panel.gains(7 * rng.random((1, panel.elements, panel.links))) for panel in (caps.tx, caps.rx))
    twin.start(Frame(4, 1, 1, 50, TONES, SPACING_HZ), "lockstep")
    twin.set_beams(Beams(tx, 0.02 * np.exp(7j * rng.random((1, caps.tx.chains))), rx))
    twin.set_tx(True)
    return caps, twin.read(1, 0)[0]


def miss(values, expected):
    return np.linalg.norm(values - expected) / np.linalg.norm(expected)


@pytest.mark.parametrize("architecture", ["fcps", "pcps", "pcm", "fda"])
def test_the_si_an_echo_and_clutter_are_those_of_the_time_domain(architecture):
    caps, empty = block(architecture)
    assert miss(empty.samples, link(caps, empty.beams, empty.symbols, False)) < 1e-5
    expected = link(caps, empty.beams, empty.symbols, True)
    for lit in (
        block(architecture, (Body(at_rest(PLACE), RCS_DBSM),))[1],
        block(architecture, clutter_m=[tuple(PLACE)], clutter_rcs_dbsm=RCS_DBSM)[1],
    ):
        echo = lit.samples - empty.samples
        phase = np.angle(np.vdot(expected, echo))
        assert miss(echo, expected * np.exp(1j * phase)) < 2e-4
