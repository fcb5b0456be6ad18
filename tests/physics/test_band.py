"""The frequency axis, against closed forms and a plain sum over tones."""

from dataclasses import replace

import numpy as np
import pytest

from twin.node import NodeSection
from twin.physics import Band, peb
from twin.physics.beamformed import BandBeamformed
from twin.physics.coupling import BandCoupling, Coupling
from twin.physics.fisher import position_information
from twin.physics.link import band_rates

C, BAND, POINT = 299_792_458.0, Band(128, 7.68e6), np.array([1.2, 2.6, 1.0])
TONES_HZ = 120e9 + (np.arange(128) - 63.5) * 7.68e6


def node(dispersive):
    radio = NodeSection(absorption_db_per_km=0).radio()
    if dispersive:
        delays_s = np.tile(np.arange(128), 2) * 0.2 * 1.41 / 120e9
        tx, rx = (
            replace(side, panel=replace(side.panel, feed_delay_s=delays_s)) for side in (radio.tx, radio.rx)
        )
        radio = replace(radio, tx=tx, rx=rx)
    return radio.with_band(BAND)


def leg(distance_m):
    """(tone, ...), from the definition."""
    wavelength_m = (C / TONES_HZ).reshape(-1, *[1] * distance_m.ndim)
    return wavelength_m / (4 * np.pi * distance_m) * np.exp(-2j * np.pi * distance_m / wavelength_m)


def feed(panel):
    delays_s = np.zeros(panel.elements) if panel.feed_delay_s is None else panel.feed_delay_s
    return np.exp(-2j * np.pi * np.outer(TONES_HZ - 120e9, delays_s))


def response(panel, point):
    return leg(np.linalg.norm(panel.positions_m - point, axis=1)) * feed(panel)


def echo(radio, radiated, combiner, point):
    """(slot, chain, tone)."""
    outward = response(radio.tx.panel, point) @ radiated.T
    return np.einsum("tk,tn,knr->krt", outward, response(radio.rx.panel, point), combiner)


def beams(radio):
    rng = np.random.default_rng(0)
    tx, rx = (np.exp(-1j * np.angle(side.steering(POINT))) for side in (radio.tx, radio.rx))
    radiated = 0.03 * tx * np.exp(1j * rng.normal(size=(4, 256)))
    return radiated, rx[:, None] * np.exp(1j * rng.normal(size=(4, 256, 2)))


def test_gauss_s_nodes_give_the_mean_of_a_polynomial_over_the_tones():
    nodes, u = BAND.gauss(4), BAND.offsets_hz / 5e8
    for degree in range(8):
        assert nodes.weights @ (nodes.offsets_hz / 5e8) ** degree == pytest.approx(
            np.mean(u**degree), abs=1e-12
        )
    assert nodes.interpolation @ (nodes.offsets_hz / 5e8) ** 3 == pytest.approx(u**3)
    assert Band().nodes(1.0, 1e-9).offsets_hz.tolist() == [0]


@pytest.mark.parametrize("dispersive", [False, True])
def test_the_echo_and_its_slopes_are_those_of_each_tone_s_own_wavelength(dispersive):
    radio = node(dispersive)
    radiated, combiner = beams(radio)

    def plain(point):
        return echo(radio, radiated, combiner, point) * np.exp(2j * np.pi * 120e9 / C * radio.path_m(point))

    found = BandBeamformed(radio, radiated, combiner).envelope(POINT)
    assert np.linalg.norm(found[0] - plain(POINT)) < 1e-4 * np.linalg.norm(found[0])
    for slope, step in zip(found[1:], 1e-5 * np.eye(3), strict=True):
        assert np.linalg.norm(
            slope - (plain(POINT + step) - plain(POINT - step)) / 2e-5
        ) < 1e-3 * np.linalg.norm(slope)


@pytest.mark.parametrize("dispersive", [False, True])
def test_the_peb_is_that_of_finite_differences_over_all_tones(dispersive):
    radio = node(dispersive)
    radiated, combiner = beams(radio)

    def mean(point):
        turn = np.exp(2j * np.pi * 120e9 / C * radio.path_m(point))
        return (echo(radio, radiated, combiner, point) * turn).ravel()

    slopes = [142 * (mean(POINT + step) - mean(POINT - step)) / 2e-5 for step in 1e-5 * np.eye(3)]
    rows = np.array([*slopes, mean(POINT), 1j * mean(POINT)])
    information = 2 * 50 / radio.chain_noise_w * (rows.conj() @ rows.T).real
    bound_m = np.sqrt(np.trace(np.linalg.inv(information)[:3, :3]))
    assert peb(radio, radiated, combiner, POINT, 142, 200) == pytest.approx(bound_m, rel=1e-3)


def test_the_range_bound_of_a_flat_band_is_the_textbook_s():
    """var(τ) = 1 / (8π² · SNR · β²), where β² = Δ²(M² - 1)/12 is the mean square of the tones' offsets."""
    radio = (
        NodeSection(tx_chains=1, rx_chains=1, elements_per_chain=1, panel_gap_m=1e-3).radio().with_band(BAND)
    )
    point, radiated, combiner = np.array([0, 3.0, 0]), np.ones((1, 1), complex), np.ones((1, 1, 1), complex)
    snr = 200 * 128 * abs(142 * radio.echo(radiated, combiner, point).item()) ** 2 / radio.chain_noise_w
    variance_s2 = 1 / (8 * np.pi**2 * snr * 7.68e6**2 * (128**2 - 1) / 12)
    along = position_information(radio, radiated, combiner, point, 142, 200)[1, 1]
    assert 1 / along == pytest.approx(variance_s2 * (C / 2) ** 2, rel=1e-3)


def test_a_beam_squints_by_the_ratio_of_the_frequencies():
    """Phases made for the cosine u at the carrier point to u·f_c/f at the frequency f."""
    tx, cosines = node(False).tx, np.linspace(0.59, 0.61, 2001)
    far_m = tx.centre_m + 1e4 * np.c_[0 * cosines, np.sqrt(1 - cosines**2), cosines]
    gains = np.abs(tx.at(1e9).steering(far_m) @ tx.steering(far_m[1000]).conj())
    assert cosines[gains.argmax()] == pytest.approx(0.6 * 120 / 121, abs=2e-5)


@pytest.mark.parametrize("dispersive", [False, True])
def test_the_si_and_the_rate_are_those_of_each_tone(dispersive):
    radio = node(dispersive)
    radiated, tx, rx = beams(radio)[0], radio.tx.panel, radio.rx.panel
    coupling = BandCoupling(radio, Coupling(radio.si_channel()))
    found = np.tensordot(coupling.nodes.interpolation, coupling.incident(radiated), 1)
    found *= BAND.delayed(coupling.delay_s)[:, None, None]
    channel = leg(np.linalg.norm(rx.positions_m[:, None] - tx.positions_m, axis=-1))
    plain = np.einsum("tr,trn,tn,kn->tkr", feed(rx), channel, feed(tx), radiated, optimize=True)
    assert np.abs(found - plain).max() < 1e-6 * np.abs(plain).max()

    rate = np.log2(1 + abs(response(tx, POINT) @ radiated.T) ** 2 / radio.ue_noise_w).mean()
    assert band_rates(radio, radio.tx.steering(POINT), POINT, radiated, 1.0)[0] == pytest.approx(
        rate, abs=1e-4
    )
