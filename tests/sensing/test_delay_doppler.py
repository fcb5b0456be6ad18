"""The delay-Doppler map and its detector, on made-up tones and on a measured frame."""

import numpy as np
import pytest

from twin.node.modulation import gaussian
from twin.physics import Band
from twin.sensing import delay_doppler
from twin.sensing.chain_delay import ChainDelay

C, BAND, CYCLE_S = 299_792_458.0, Band(128, 7.68e6), 4 / 30e3
OFFSETS_HZ = (np.arange(128) - 63.5) * 7.68e6


def echo(rng, range_m, doppler_rad_s, energy):
    signature = gaussian(rng, 8)
    in_time, in_tone = (
        np.exp(1j * doppler_rad_s * CYCLE_S * np.arange(50)),
        np.exp(-4j * np.pi * OFFSETS_HZ * range_m / C),
    )
    return np.einsum("c,q,t->cqt", in_time, signature / np.linalg.norm(signature), in_tone) * np.sqrt(
        energy / 6400
    )


def test_an_echo_is_found_at_its_delay_shift_and_energy():
    rng = np.random.default_rng(0)
    (cell,) = delay_doppler.detect(
        echo(rng, 3.21, -2345, 1e5) + gaussian(rng, 50, 8, 128), BAND, CYCLE_S, 1e-6
    )
    assert cell.delay_s * C / 2 == pytest.approx(3.21, abs=1e-3)
    assert cell.doppler_rad_s == pytest.approx(-2345, abs=5)
    assert cell.energy == pytest.approx(1e5, rel=0.02)


@pytest.mark.parametrize("weaker", [1.0, 0.01])
def test_two_echoes_at_one_shift_part_at_two_cells(weaker):
    rng = np.random.default_rng(1)
    values = echo(rng, 3.0, 900, 1e6) + echo(rng, 3.3, 900, weaker * 1e6) + gaussian(rng, 50, 8, 128)
    cells = delay_doppler.detect(values, BAND, CYCLE_S, 1e-6)
    assert sorted(cell.delay_s * C / 2 for cell in cells) == pytest.approx([3.0, 3.3], abs=0.01)


def test_noise_is_detected_no_more_often_than_stated():
    rng, band = np.random.default_rng(2), Band(16, 7.68e6)
    alarms = [bool(delay_doppler.detect(gaussian(rng, 10, 8, 16), band, CYCLE_S, 0.05)) for _ in range(3000)]
    assert 0.025 < np.mean(alarms) <= 0.058


def test_the_noise_is_measured_beside_strong_echoes():
    rng, levels = np.random.default_rng(3), np.arange(1, 9)
    values = (
        echo(rng, 0.25, 0, 1e12) + echo(rng, 3, 900, 1e7) + gaussian(rng, 50, 8, 128) * levels[:, None] ** 0.5
    )
    assert delay_doppler.noise_levels(values) == pytest.approx(levels, rel=0.15)


@pytest.mark.parametrize(("slope", "error"), [(0, 1), (1, 0), (1, 0.3)])
def test_the_chains_delay_is_read_off_the_si_beside_clutter(slope, error):
    """A null at the carrier leaves a slope across the band, whose apparent delay could be anything."""
    rng, learner = np.random.default_rng(4), ChainDelay(BAND, 0.5 / C, 0.4e-9)
    si, clutter, late = (np.exp(-2j * np.pi * OFFSETS_HZ * delay_s) for delay_s in (0.5 / C, 3 / C, 0.7e-9))
    modelled = slope * (0.2 * gaussian(rng, 8, 1) + gaussian(rng, 8, 1) * OFFSETS_HZ / 5e8) * si
    learner.learn(gaussian(rng, 8, 128), modelled)
    assert learner.delay_s is None
    heard = (modelled + error * gaussian(rng, 8, 1) * si + gaussian(rng, 8, 1) * clutter) * late
    learner.learn(heard + 0.01 * gaussian(rng, 8, 128), modelled)
    assert learner.delay_s == pytest.approx(0.7e-9, abs=2e-11)


def test_the_mover_in_a_measured_fmcw_frame(shared):
    with np.load(shared / "data" / "radar" / "mover_77ghz.npz") as data:
        values, tones_hz, times_s = data["channel"][:, None], data["frequency_hz"], data["time_s"]
    band = Band(len(tones_hz), float(np.diff(tones_hz).mean()))
    moving = (values - values.mean(0)) / np.sqrt(delay_doppler.noise_levels(values))[:, None]
    cell = delay_doppler.detect(moving, band, float(np.diff(times_s).mean()), 1e-6)[0]
    assert cell.delay_s * C / 2 == pytest.approx(2.00, abs=0.05)
    assert -cell.doppler_rad_s * C / tones_hz.mean() / (4 * np.pi) == pytest.approx(-0.65, abs=0.08)
