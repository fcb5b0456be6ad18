"""Design for a fixed codebook."""

from dataclasses import replace
from itertools import combinations_with_replacement, product

import numpy as np
import pytest

from hwif import Beams
from tests.independent_room import Kit
from twin.design import Options, Problem, design, verify
from twin.design.baselines import snr_design
from twin.physics import Radio, from_dbm, reflectivity
from twin.physics.band import Band

TARGET, UE = np.array([[0.6, 2.5, 0.2]]), np.array([-1.5, 4.0, 0.5])


def problem(slots=8, peb_m=0.02, si_dbm=-30, free=None, **keys):
    capabilities = Kit(**keys).capabilities()
    if free:
        capabilities = replace(capabilities, **{free: replace(getattr(capabilities, free), codebook=None)})
    radio = Radio.of(capabilities).with_band(Band(32, 30e6))
    beta = np.array([reflectivity(-20, radio.wavelength_m)])
    limits = from_dbm(20), from_dbm(si_dbm), peb_m
    return Problem(radio, radio.si_channel(), radio.tx.steering(UE), TARGET, beta, *limits, slots, ue_m=UE)


def assert_settable(posed, beams):
    tx, rx = posed.radio.tx.panel, posed.radio.rx.panel
    for panel, gains in ((tx, beams.tx), (rx, beams.rx)):
        assert panel.codebook is None or all((panel.codebook == each).all((1, 2)).any() for each in gains)
    radiated = beams.tx[..., 0] * beams.precoder
    assert (abs(radiated) ** 2).sum(1).max() <= posed.max_power_w
    leak = np.einsum("kr,rt,kt->k", beams.rx[..., 0], posed.si_channel, radiated)
    # The limit is on the mean over the tones, which the carrier stands for to within this.
    assert (abs(leak) ** 2).max() <= 1.05 * posed.max_si_w


@pytest.mark.parametrize("free", [None, "tx", "rx"])
def test_the_beams_are_the_codebooks_and_meet_the_limits(free):
    posed = problem(free=free)
    result = design(posed)
    assert_settable(posed, result.beams)
    assert result.peb_met


def test_a_tighter_bound_costs_rate():
    loose, tight = (design(problem(peb_m=limit)) for limit in (1.0, 0.003))
    assert tight.peb_m < loose.peb_m
    assert tight.rate_bps_hz < loose.rate_bps_hz


def test_it_comes_near_the_best_of_every_choice():
    posed = problem(3, si_dbm=10, across=(0.1, 0.35), up=(0.0, 0.2))
    codebook, options = posed.radio.tx.panel.codebook, Options(objective="peb")
    full = np.full((3, 1), np.sqrt(posed.max_power_w / 64), complex)
    choices = (np.array(each).T for each in combinations_with_replacement(product(range(4), repeat=2), 3))
    distinct = [(tx, rx) for tx, rx in choices if len(set(zip(tx, rx, strict=True))) == 3]
    best_m = min(verify(posed, Beams(codebook[tx], full, codebook[rx])).peb_m for tx, rx in distinct)
    assert design(posed, options).peb_m < 1.1 * best_m


def test_anyones_beams_are_put_on_the_codebook():
    posed, rng = problem(), np.random.default_rng(0)
    anything = np.exp(2j * np.pi * rng.random((8, 64, 1)))
    assert_settable(posed, verify(posed, Beams(anything, np.ones((8, 1)), anything)).beams)
    assert_settable(posed, snr_design(posed, Options()).beams)
    own = design(posed).beams
    assert (verify(posed, own).beams.tx == own.tx).all()
