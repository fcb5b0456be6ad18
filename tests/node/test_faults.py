"""Each fault against its theory, seen through the ordinary interface."""

from dataclasses import replace

import numpy as np
import pytest
from pydantic import ValidationError

from hwif import Beams, Frame, RefusedError
from tests.rig import START, UE, line
from twin.node import Body, Event, ImpairmentsSection, NodeSection, Scene, Twin
from twin.node.motion import at_rest

C = 299_792_458
SLOT = Frame().slot_of_symbol
SILENT_UE = Body(at_rest(UE), -300)


def rig(faults=None, node=None, targets=(), events=(), seed=0, frame=None):
    """A noiseless twin under random beams."""
    node = NodeSection(**{"chain_noise_dbm": -300, "absorption_db_per_km": 0} | (node or {}))
    scene = Scene(SILENT_UE, targets, events=tuple(Event(**event) for event in events))
    twin = Twin(node, scene, ImpairmentsSection(**faults or {}), seed)
    caps, rng = twin.capabilities(), np.random.default_rng(1)
    tx, rx = (p.nearest(p.gains(7 * rng.random((4, p.elements, p.links)))) for p in (caps.tx, caps.rx))
    twin.start(frame or Frame(), "lockstep")
    twin.set_beams(Beams(tx, np.full((4, caps.tx.chains), 0.02 + 0j), rx))
    twin.set_tx(True)
    return twin


def channels(twin, blocks=1):
    """(block, chain, symbol)."""
    return np.array([block.samples / block.symbols for block in twin.read(blocks, 0)], complex)


def downlink(twin):
    return twin.read(1, 0)[0].ue.channel.astype(complex)


def db(ratio):
    return 10 * np.log10(ratio)


def mean_square(values):
    return np.mean(np.abs(values) ** 2)


def test_the_d_band_preset_has_five_bit_phases_and_refuses_others():
    twin = rig({"preset": "d-band"})
    beams = twin.read(1, 0)[0].beams
    assert len(np.unique(np.round(np.angle(beams.tx) % (2 * np.pi) / (2 * np.pi) * 32) % 32)) == 32
    with pytest.raises(RefusedError, match="codebook"):
        twin.set_beams(replace(beams, tx=beams.tx * np.exp(0.05j)))


def test_element_errors_and_dead_elements_have_their_sizes():
    node = {"elements_per_chain": 512, "rx_chains": 1}
    gains = downlink(rig({"phase_error_deg": 3, "gain_error_db": 0.5, "dead_share": 0.02}, node)) / downlink(
        rig({}, node)
    )
    live = gains[gains != 0]
    assert len(gains) - len(live) == 20
    assert np.std(np.angle(live, deg=True)) == pytest.approx(3, rel=0.07)
    assert np.std(20 * np.log10(abs(live))) == pytest.approx(0.5, rel=0.07)


def test_switching_decays_exponentially_and_is_declared():
    twin = rig({"switching_s": 1 / 150e3}, frame=Frame(dwell=25))
    got, ideal = channels(twin)[0, 0], channels(rig(frame=Frame(dwell=25)))[0, 0]
    assert abs((got - ideal)[25:30] / (ideal[0] - ideal[25])) == pytest.approx(
        np.exp(-np.arange(5) - 0.5), rel=1e-3
    )
    assert twin.capabilities().settle == 12


def test_compression_follows_rapp():
    node = {"modulation": "16qam"}
    twin = rig({"saturation_dbm": 24}, node)
    (block,), (truth,) = twin.read(1, 0), twin.read_truth()
    drive = truth.values["power_w"][SLOT] * abs(block.symbols) ** 2 / 10**-0.6
    gain = block.samples / block.symbols / channels(rig({}, node))[0]
    assert gain[0] == pytest.approx((1 + drive**2) ** -0.25, rel=1e-4)
    assert drive.max() > 1


def test_iq_imbalance_and_dc_offset_have_their_levels():
    block = rig({"image_db": -25, "dc_offset_dbm": -50}).read(1, 0)[0]
    sent = block.symbols[SLOT == 0]
    direct, image, offset = np.linalg.lstsq(
        np.c_[sent, sent.conj(), np.ones(50)], block.samples[0, SLOT == 0]
    )[0]
    assert db(abs(image / direct) ** 2) == pytest.approx(-25, abs=0.01)
    assert db(abs(offset) ** 2) + 30 == pytest.approx(-50, abs=0.01)


@pytest.mark.parametrize("gap_m", [0.5, 5.0])
def test_phase_noise_is_the_integral_of_its_spectrum_after_the_delay(gap_m):
    node = {"panel_gap_m": gap_m}
    phases = np.angle(channels(rig({"phase_noise_dbc_hz": -89}, node), 40) / channels(rig({}, node)))
    offsets_hz = np.linspace(1, 75e3, 5000)
    spectrum = 10**-8.9 * (1e6 / offsets_hz) ** 2 * 4 * np.sin(np.pi * offsets_hz * gap_m / C) ** 2
    assert np.var(phases) == pytest.approx(2 * np.trapezoid(spectrum, offsets_hz), rel=0.06)


def test_the_adc_rounds_and_clips():
    faults = {"adc_bits": 8, "full_scale_dbm": 0}
    exact, twin = rig({}, {"chain_noise_dbm": -30}).read(5, 0), rig(faults, {"chain_noise_dbm": -30})
    rounded = twin.read(5, 0)
    step = 2 * np.sqrt(1e-3) / 256
    errors = [a.samples - b.samples for a, b in zip(exact, rounded, strict=True)]
    assert mean_square(errors) == pytest.approx(2 * step**2 / 12, rel=0.06)
    assert twin.capabilities().chain_noise_w == pytest.approx(1e-6 + 2 * step**2 / 12)
    assert not rounded[0].clipped
    clipped = rig({"full_scale_dbm": -40}).read(1, 0)[0]
    assert clipped.clipped
    assert abs(clipped.samples.real).max() == pytest.approx(np.sqrt(1e-7))


def test_an_element_pattern_radiates_the_same_total_power():
    tx = NodeSection(pattern_exponent=3, elements_per_chain=1, absorption_db_per_km=0).radio().tx
    directions = np.random.default_rng(0).normal(size=(40000, 3))
    points = 100 * directions / np.linalg.norm(directions, axis=1, keepdims=True)
    assert mean_square(tx.steering(points)) == pytest.approx((tx.wavelength_m / (400 * np.pi)) ** 2, rel=0.03)


def test_each_microstrip_has_its_own_loss():
    node = NodeSection(architecture="pcm", microstrip_attenuation_per_m=(0, 10, 20, 30))
    radio, length_m = node.radio(), 127 * node.wavelength_m / 5
    ends = np.r_[radio.tx.panel.feed[127::128], radio.rx.panel.feed[127::128]]
    assert abs(ends) == pytest.approx(np.exp(-np.array([0, 10, 20, 30]) * length_m))


def test_the_si_channel_is_off_its_model_and_drifts():
    model, twin = channels(rig())[0], rig()
    twin.read(1, 0)
    # An error of independent entries reaches a chain as entry power × sent power × elements.
    whole = mean_square(twin.si_estimate()) * twin.read_truth()[0].values["power_w"].mean() * 256
    off = [channels(rig({"si_error_db": -20}, seed=seed))[0] - model for seed in range(25)]
    assert db(mean_square(off) / whole) == pytest.approx(-20, abs=0.7)
    wander = channels(rig({"si_drift_db": -30, "si_drift_period_s": 1}), 101) - model
    assert wander[50] == pytest.approx(-wander[0], rel=1e-2)
    assert wander[100] == pytest.approx(wander[0], rel=1e-2)
    assert db(mean_square(wander) / whole) == pytest.approx(-30, abs=2.5)


def test_clutter_echoes_like_a_still_target():
    model = channels(rig())
    clutter = channels(rig({"clutter_m": [tuple(START)], "clutter_rcs_dbsm": 10})) - model
    assert abs(clutter) == pytest.approx(abs(channels(rig(targets=(line(rcs_dbsm=10),))) - model), rel=1e-3)


def test_a_fluctuating_target_is_rayleigh_with_its_coherence_time():
    model, target = channels(rig())[0, 0, 0], (line(rcs_dbsm=20),)
    steady = channels(rig(targets=target))[0, 0, 0] - model
    fading = np.array(
        [channels(rig({"fluctuation_s": 0.02}, targets=target, seed=s), 250)[:, 0, 0] for s in range(6)]
    )
    fading = (fading - model) / abs(steady)
    assert mean_square(fading) == pytest.approx(1, abs=0.15)
    assert np.mean(abs(fading) ** 2 < 0.5) == pytest.approx(1 - np.exp(-0.5), abs=0.06)
    assert abs(np.mean(fading[:, 2:] * fading[:, :-2].conj())) == pytest.approx(np.exp(-1), abs=0.15)


def test_the_ue_reports_with_the_stated_errors():
    true = downlink(rig())
    reports = [block.ue for block in rig({"channel_error_db": -15}).read(200, 0)]
    assert db(mean_square([r.channel - true for r in reports]) / mean_square(true)) == pytest.approx(
        -15, abs=0.1
    )
    assert np.std([r.position_m - UE for r in reports]) == pytest.approx(0.01, rel=0.1)


def test_events_act_at_their_times():
    events = [
        {"time_s": 0.02, "kind": "appear", "target": 0},
        {"time_s": 0.04, "kind": "block", "target": 0, "duration_s": 0.02},
        {"time_s": 0.08, "kind": "drop", "duration_s": 0.03},
        {"time_s": 0.12, "kind": "fail", "share": 0.25, "panel": "tx"},
        {"time_s": 0.14, "kind": "si_jump", "size_db": -10},
    ]
    twin = rig(targets=(line(rcs_dbsm=0),), events=events)
    blocks = twin.read(12, 0)
    truths = [truth.values for truth in twin.read_truth()]
    assert [block.sequence for block in blocks] == [*range(8), *range(11, 15)]
    assert [bool(np.isnan(truth["targets_m"]).any()) for truth in truths[:4]] == [True, True, False, False]
    echoes = [mean_square(b.samples - t["si_samples"]) > 1e-15 for b, t in zip(blocks, truths, strict=True)]
    assert echoes[:8] == [False, False, True, True, False, False, True, True]
    assert [int((block.ue.channel == 0).sum()) for block in blocks[8:10]] == [0, 64]
    leaks = [truth["si_analog_w"] for truth in truths[9:]]
    assert leaks[0] == pytest.approx(leaks[1])
    assert leaks[2] != pytest.approx(leaks[1], rel=0.05)


def test_the_data_sheet_gives_sizes_and_keys_override_the_preset():
    sheet = ImpairmentsSection(preset="d-band", dead_share=False).tolerances()
    assert sheet.element_variance == pytest.approx(np.radians(3) ** 2 + (0.5 / 8.686) ** 2, rel=1e-3)
    assert sheet.si_variance == pytest.approx(0.011)
    with pytest.raises(ValidationError, match="full_scale_dbm"):
        ImpairmentsSection(adc_bits=8)
    with pytest.raises(ValidationError, match="needs target"):
        Event(time_s=1, kind="block")
