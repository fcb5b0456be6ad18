from dataclasses import replace

import numpy as np
import pytest

from twin.node.hardware import NodeSection
from twin.physics import downlink_rate, fisher, from_dbm, link, peb, reflectivity, self_interference
from twin.physics.beamformed import Beamformed
from twin.physics.geometry import to_cartesian, to_spherical
from twin.physics.units import absorption_per_m

POINT = np.array([1.2, 2.6, 1.0])


def gaussian(rng, *shape):
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / np.sqrt(2)


def random_beams(radio, slots, rng):
    radiated = 0.03 * gaussian(rng, slots, radio.tx.panel.elements)
    return radiated, np.exp(2j * np.pi * rng.random((slots, radio.rx.panel.elements, 2)))


@pytest.mark.parametrize(
    ("point", "bound_m", "rate"),
    [((1.2, 2.6, 1.0), 0.032143, 15.9911), ((0, 2, 0.5), 0.0070354, 17.1857), ((-2, 4, 3), 0.44209, 14.4835)],
)
def test_check_values(point, bound_m, rate):
    radio, point = NodeSection(absorption_db_per_km=0).radio(), np.array(point, float)
    channel = radio.tx.steering(point)
    radiated = (channel.conj() * np.sqrt(from_dbm(24)) / np.linalg.norm(channel))[None]
    beta = reflectivity(-20, radio.wavelength_m)
    assert peb(radio, radiated, np.eye(256)[None], point, beta, 200) == pytest.approx(bound_m, rel=2e-5)
    assert downlink_rate(channel, radiated, from_dbm(-84)) == pytest.approx(rate, abs=1e-4)
    assert link.matched_rate(channel, from_dbm(24), from_dbm(-84)) == pytest.approx(rate, abs=1e-4)


def test_si_channel_norm():
    channel = NodeSection(absorption_db_per_km=0).radio().si_channel()
    assert np.linalg.norm(channel, 2) == pytest.approx(0.0561768, rel=1e-6)


def test_absorption_costs_its_decibels():
    assert np.exp(-absorption_per_m(3.0) * 1000) == pytest.approx(10**-0.3)
    far = np.array([0, 1000.0, 0])
    lossy, clear = (NodeSection(absorption_db_per_km=db).radio().tx.steering(far)[0] for db in (3, 0))
    assert abs(lossy / clear) ** 2 == pytest.approx(10**-0.3, rel=1e-6)


def test_published_deterministic_crb():
    """The check in the tests of doatools.py."""
    angles, n = np.radians([-60, -7.5, 45]), np.arange(10)
    steering = np.exp(1j * np.pi * np.outer(np.sin(angles), n))
    slopes = steering * 1j * np.pi * np.outer(np.cos(angles), n)
    upper = np.array([[5, 1 + 0.3j, 0.5 - 0.1j], [0, 5.5, 0.9 - 0.2j], [0, 0, 4.5]])
    # Three snapshots with the same sample covariance carry the information of the hundred.
    snapshots = np.linalg.cholesky(100 * (upper + upper.conj().T)).T
    information = fisher.reduced_fisher(steering, snapshots[:, :, None] * slopes).sum(0)
    assert np.diag(np.linalg.inv(information)) == pytest.approx(
        [2.636339e-6, 5.868361e-7, 1.495266e-6], rel=1e-6
    )


@pytest.mark.parametrize("node", [{}, {"pattern_exponent": 2, "antenna_noise_dbm": -100}])
def test_peb_agrees_with_finite_differences_of_the_5x5_matrix(node):
    radio = NodeSection(absorption_db_per_km=500, **node).radio()
    radiated, combiner = random_beams(radio, 4, np.random.default_rng(0))

    def mean(x):
        return (x[3] + 1j * x[4]) * radio.echo(radiated, combiner, x[:3])

    at, steps = np.r_[POINT, 100, 50], np.diag([1e-7] * 3 + [1.0] * 2)
    slopes = np.array([(mean(at + step) - mean(at - step)) / (2 * step.sum()) for step in steps])
    noise = from_dbm(-84) * np.eye(2) + radio.antenna_noise_w * np.einsum(
        "knr,kns->krs", combiner, combiner.conj()
    )
    matrix = 2 * 50 * np.einsum("ikr,krs,jks->ij", slopes.conj(), np.linalg.inv(noise), slopes).real
    expected = np.sqrt(np.trace(np.linalg.inv(matrix)[:3, :3]))
    assert peb(radio, radiated, combiner, POINT, np.hypot(100, 50), 200) == pytest.approx(expected, rel=2e-3)


def test_one_slot_of_two_chains_identifies_no_position():
    radio = NodeSection().radio()
    assert np.isinf(peb(radio, *random_beams(radio, 1, np.random.default_rng(1)), POINT, 100.0, 200))


def test_doppler_is_800_hz_for_a_metre_a_second():
    gradient = NodeSection().radio().doppler_gradient(np.array([0, 100.0, 0]))
    assert gradient @ [0, -1, 0] / (2 * np.pi) == pytest.approx(800.55, abs=0.01)


def test_error_covariance_and_si_spread_agree_with_random_hardware():
    rng, radio = np.random.default_rng(2), NodeSection(elements_per_chain=16).radio()
    radiated, combiner = random_beams(radio, 2, rng)
    coupling, echoes, leaks = radio.si_channel(), [], []
    for _ in range(4000):
        tx, rx = 1 + 0.02 * gaussian(rng, 32), 1 + 0.03 * gaussian(rng, 32)
        echoes.append(radio.with_element_gains(tx, rx).echo(radiated, combiner, POINT).ravel())
        channel = rx[:, None] * coupling * tx + 1e-5 * gaussian(rng, 32, 32)
        leaks.append(self_interference(channel, radiated, combiner))
    covariance = fisher.echo_error_covariance(radio, radiated, combiner, POINT, 0.02**2, 0.03**2)
    assert np.linalg.norm(np.cov(np.transpose(echoes)) - covariance) < 0.08 * np.linalg.norm(covariance)
    spread = link.si_spread(coupling, radiated, combiner, 0.02**2, 0.03**2, 1e-10)
    assert np.var(leaks, axis=0) / spread == pytest.approx(1, rel=0.08)


def test_angles_follow_the_paper():
    assert to_cartesian(2, np.pi / 2, np.pi / 2) == pytest.approx([0, 2, 0])
    assert to_cartesian(*to_spherical(POINT)) == pytest.approx(POINT)


def test_pcm_gain_is_the_microstrip_times_a_lorentzian():
    node = NodeSection(architecture="pcm")
    panel, wavelength = node.radio().rx.panel, node.wavelength_m
    strip = np.exp(-7 * wavelength / 5 * (0.6 + 1j * 1.41 * 2 * np.pi / wavelength))
    assert panel.gains(np.full((256, 1), 0.3))[128 + 7, 0] == pytest.approx(strip * (1j + np.exp(0.3j)) / 2)
    assert panel.positions_m[128 + 7] == pytest.approx([0.25 + wavelength / 2, 0, 7 * wavelength / 5])


@pytest.mark.parametrize("architecture", ["fcps", "pcps", "pcm"])
@pytest.mark.parametrize("span", [180, 360])
def test_nearest_gain_is_the_nearest_in_the_codebook(architecture, span):
    panel = NodeSection(architecture=architecture, elements_per_chain=8).radio().tx.panel
    panel = replace(panel, phase_range_deg=span, phase_bits=3)
    rng = np.random.default_rng(3)
    wanted, precoder = gaussian(rng, 3, 16, panel.links), gaussian(rng, 3, 2)
    codebook = np.array([panel.gains(np.full(wanted.shape, level)) for level in panel.levels])
    gains = panel.nearest(wanted)
    assert abs(gains - wanted) == pytest.approx(abs(codebook - wanted).min(0))
    assert panel.radiate(gains, precoder) == pytest.approx(
        np.einsum("knc,kc->kn", panel.matrix(gains), precoder)
    )
    incident = gaussian(rng, 3, 16)
    assert panel.combine(gains, incident) == pytest.approx(
        np.einsum("knc,kn->kc", panel.matrix(gains), incident)
    )


@pytest.mark.parametrize(
    "node", [{}, {"pattern_exponent": 2}, {"elements_per_chain": 512, "absorption_db_per_km": 900}]
)
def test_the_fast_envelope_agrees_with_the_exact_one(node):
    rng, radio = np.random.default_rng(4), NodeSection(**node).radio()
    radio = radio.with_element_gains(*1 + 0.1 * gaussian(rng, 2, radio.tx.panel.elements))
    radiated, combiner = random_beams(radio, 4, rng)
    points = POINT * rng.uniform(0.3, 20, (3, 5, 1))
    exact, fast = (
        radio.echo_envelope(radiated, combiner, points),
        Beamformed(radio, radiated, combiner).envelope(points),
    )
    errors = np.linalg.norm(fast - exact, axis=(-2, -1)) / np.linalg.norm(exact, axis=(-2, -1))
    assert errors[..., 0].max() < 5e-5
    assert errors[..., 1:].max() < 1e-4


def test_the_si_ceiling_keeps_its_risk_when_all_chains_have_one_beam():
    """Their errors are then one Gaussian, whose power is exponential."""
    spread = np.full((1, 4), 0.25)
    assert np.exp(-link.si_ceiling(np.zeros((1, 4), complex), spread)[0]) == pytest.approx(link.SI_RISK)
