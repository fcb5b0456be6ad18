"""The twin on an OFDM frame: its truth, its events, and each fault of a wide band against theory."""

from dataclasses import replace

import numpy as np
import pytest

from hwif import Frame, RefusedError
from tests.independent import Independent, straight
from tests.node.test_faults import db, mean_square
from tests.node.test_faults import rig as narrow_rig
from tests.rig import START, UE
from twin.errors import InputError
from twin.node import Body, ImpairmentsSection, NodeSection, Waypoints
from twin.node.motion import at_rest
from twin.physics import Band, reflectivity
from twin.physics.fisher import peb
from twin.scenario import load, play

C = 299_792_458
WIDE = Frame(200, 4, 1, 50, 128, 7.68e6)
SHORT, OFFSETS_HZ = replace(WIDE, symbols=4), (np.arange(128) - 63.5) * 7.68e6
CHAIN_FAULTS = {"panel_delay_s": 3e-10, "chain_skew_s": 1e-11, "ripple_db": 0.2}


def rig(faults=None, node=None, frame=WIDE, **more):
    node = {"symbol_rate_hz": 30e3, "elements_per_chain": 8} | (node or {})
    return narrow_rig(faults, node, frame=frame, **more)


def channel(twin):
    """(chain, symbol, tone)."""
    block = twin.read(1, 0)[0]
    return block.samples.astype(complex) / block.symbols


def truth(twin):
    twin.read(1, 0)
    return twin.read_truth()[0].values


@pytest.mark.parametrize("architecture", ["fcps", "pcm"])
def test_a_moving_echo_and_the_truth_agree_with_an_independent_front_end(architecture):
    velocity = np.array([0.2, 1.5, 0.1])
    target = Body(Waypoints(np.array([0.0, 1.0]), np.array([START, START + velocity])), 50)
    node = {"architecture": architecture, "elements_per_chain": 32, "chain_noise_dbm": -74}
    twin = rig(node=node, targets=(target,))
    block, values = twin.read(1, 0)[0], twin.read_truth()[0].values
    assert (block.samples.shape, block.symbols.shape) == ((2, 200, 128), (200, 128))
    assert block.samples.dtype == block.symbols.dtype == values["si_samples"].dtype == np.complex64

    other = Independent(straight(START, velocity), architecture=architecture, elements=32, ue=UE)
    other.betas *= [0, 10**3.5]
    other.start(WIDE, "lockstep")
    other.set_beams(block.beams)
    other.set_tx(True)
    theirs, slots = channel(other), WIDE.slot_of_symbol
    for name in ("rate_bps_hz", "power_w", "si_analog_w"):
        assert values[name] == pytest.approx(other.read_truth()[0].values[name], rel=1e-4)
    assert mean_square(values["si_samples"] / block.symbols - other.leak[:, slots]) < 1e-9 * mean_square(
        theirs
    )
    echo, expected = (part - other.leak[:, slots] for part in (block.samples / block.symbols, theirs))
    noise = echo - expected * np.exp(1j * np.angle(np.vdot(expected, echo)))
    assert mean_square(expected) > 1000 * 10**-10.4
    assert mean_square(noise) == pytest.approx(2 * 10**-10.4, rel=0.03)


@pytest.mark.parametrize("architecture", ["fcps", "pcps", "pcm", "fda"])
def test_the_true_bound_is_the_whole_bands(architecture):
    node = {"architecture": architecture, "chain_noise_dbm": -74, "antenna_noise_dbm": -80}
    twin = rig(node=node, targets=(Body(at_rest(START)),))
    beams, values = twin.read(1, 0)[0].beams, twin.read_truth()[0].values
    radio = NodeSection(**node, elements_per_chain=8, absorption_db_per_km=0).radio().with_band(Band.of(WIDE))
    radiated, combiner = radio.tx.panel.radiate(beams.tx, beams.precoder), radio.rx.panel.matrix(beams.rx)
    bound = peb(radio, radiated, combiner, np.array(START), reflectivity(-20, radio.wavelength_m), 200)
    assert values["peb_m"] == pytest.approx([float(bound)], rel=0.01)


def test_noise_is_gaussian_white_and_coloured_by_the_combiner():
    twin = rig(node={"chain_noise_dbm": -70, "antenna_noise_dbm": -80})
    twin.set_tx(False)
    block = twin.read(1, 0)[0]
    assert not block.symbols.any()
    noise, gains = block.samples[:, 1::4].reshape(2, -1), block.beams.rx[1]
    expected = 1e-10 * np.eye(2) + 1e-11 * gains.T @ gains.conj()
    assert noise @ noise.conj().T / noise.shape[1] == pytest.approx(expected, abs=1e-11)
    first = block.samples[0]
    assert mean_square(abs(first) ** 2) / mean_square(first) ** 2 == pytest.approx(2, abs=0.06)
    assert abs(np.mean(first[:, 1:] * first[:, :-1].conj())) < 0.03 * mean_square(first)


def test_one_seed_gives_one_stream_however_it_is_read():
    frame = replace(SHORT, subcarriers=15)
    whole, single = (rig({"preset": "d-band"}, frame=frame) for _ in range(2))
    for block in whole.read(5, 0):
        assert single.read(1, 0)[0].samples == pytest.approx(block.samples, abs=1e-7)


def test_events_act_on_every_tone():
    target, events = (Body(at_rest(START), 30),), [{"time_s": 0.02, "kind": "block", "target": 0}]
    events += [
        {"time_s": 0.04, "kind": "si_jump", "size_db": 0},
        {"time_s": 0.06, "kind": "fail", "share": 1},
    ]
    twin = rig(frame=SHORT, targets=target, events=events)
    lit, hidden, jumped, dead = (channel(twin) for _ in range(4))
    assert hidden == pytest.approx(channel(rig(frame=SHORT)), rel=1e-4)
    assert abs(lit - hidden).min() > 1e-3 * abs(hidden).mean()
    assert abs(dead).max() < 1e-14
    # The SI's error has the delay of the gap between the panels.
    error = jumped - hidden
    turn = np.angle(np.vdot(error[..., :-1], error[..., 1:]))
    assert turn == pytest.approx(-2 * np.pi * 7.68e6 * 0.5025 / C, rel=0.01)


def test_the_chains_faults_spare_a_single_tone():
    plain, faulty = (narrow_rig(faults).read(1, 0)[0].samples for faults in ({}, CHAIN_FAULTS))
    assert np.array_equal(plain, faulty)


def responses(faults, seeds):
    """(seed, rx_chain, tone) behind one TX chain."""
    node = {"tx_chains": 1, "elements_per_chain": 1}
    plain = channel(rig(node=node, frame=SHORT))
    return np.array([(channel(rig(faults, node, SHORT, seed=seed)) / plain)[:, 0] for seed in range(seeds)])


def test_a_panels_delay_is_common_spares_the_carrier_and_is_declared():
    phases = np.unwrap(np.angle(responses({"panel_delay_s": 3e-10}, 60)))
    delays_s = (phases[..., 0] - phases[..., -1]) / (2 * np.pi * np.ptp(OFFSETS_HZ))
    assert np.exp(1j * phases) == pytest.approx(
        np.exp(-2j * np.pi * delays_s[..., None] * OFFSETS_HZ), abs=1e-4
    )
    assert delays_s[:, 0] == pytest.approx(delays_s[:, 1], abs=1e-14)
    declared = ImpairmentsSection(preset="d-band").tolerances().chain_delay_s
    assert np.sqrt(mean_square(delays_s)) == pytest.approx(declared, rel=0.2)


def test_ripple_and_skew_have_their_declared_sizes():
    logarithms = np.log(responses({"ripple_db": 0.2}, 40))
    assert abs(logarithms.mean(-1)).max() < 1e-5
    for part in (logarithms.real, logarithms.imag):
        assert np.std(part) * 20 / np.log(10) == pytest.approx(0.2 * 2**0.5, rel=0.12)
    assert abs(np.diff(logarithms)).max() < 0.3 * abs(logarithms).max()
    for faults in ({"chain_skew_s": 1e-11}, {"chain_skew_s": 1e-11, "ripple_db": 0.2}):
        declared = ImpairmentsSection(**faults).tolerances(band_hz=128 * 7.68e6).ripple_variance
        assert mean_square(responses(faults, 60) - 1) == pytest.approx(2 * declared, rel=0.25)


@pytest.mark.parametrize("architecture", ["fcps", "fda"])
def test_each_tx_chain_has_its_own_path_through_the_network(architecture):
    def heard(faults, mask):
        node = {"architecture": architecture, "elements_per_chain": 4}
        twin = rig(faults, node, SHORT, targets=(Body(at_rest(START), 30),))
        beams = twin.read(1, 0)[0].beams
        twin.set_beams(replace(beams, precoder=beams.precoder * mask))
        return channel(twin)

    masks = np.eye(2 if architecture == "fcps" else 8)
    plain, faulty = (np.array([heard(faults, mask) for mask in masks]) for faults in ({}, CHAIN_FAULTS))
    ratios = faulty / plain
    assert ratios == pytest.approx(np.broadcast_to(ratios[:, :, :1], ratios.shape), abs=2e-3)
    assert 0.01 < np.std(ratios[0] / ratios[1]) < 0.2
    assert mean_square(heard(CHAIN_FAULTS, 1) - faulty.sum(0)) < 1e-9 * mean_square(faulty)


@pytest.mark.parametrize("range_m", [None, 2.0])
def test_phase_noise_is_that_of_a_shared_wiener_oscillator(range_m):
    """Of the SI, and of an echo that dwarfs it, against a random walk in the time domain."""
    targets = (Body(at_rest([0, range_m, 0]), 90),) if range_m else ()
    frame = replace(WIDE, symbols=600)
    noisy, plain = (
        channel(rig(f, frame=frame, targets=targets))[0] for f in ({"phase_noise_dbc_hz": -89}, {})
    )
    errors = noisy / plain - 1

    rng, size = np.random.default_rng(0), 8 * 128
    step_s = 1 / (size * 7.68e6)
    late = round((2 * np.hypot(range_m, 0.25) if range_m else 0.5025) / C / step_s)
    walk = rng.normal(0, 2e6 * np.pi * np.sqrt(10**-8.9 * step_s), (600, size + late)).cumsum(1)
    grid, bins = np.zeros((600, size), complex), np.arange(-64, 64)
    grid[:, bins] = 1j ** rng.integers(4, size=(600, 128))
    heard = np.fft.fft(np.fft.ifft(grid) * np.exp(1j * (walk[:, :-late] - walk[:, late:])))
    expected = heard[:, bins] / grid[:, bins] - 1
    assert np.var(errors.mean(1)) == pytest.approx(np.var(expected.mean(1)), rel=0.2)
    assert np.var(errors, 1).mean() == pytest.approx(np.var(expected, 1).mean(), rel=0.06)


@pytest.mark.parametrize("back_off_db", [3, 7])
def test_compression_is_that_of_a_rapp_amplifier_in_the_time_domain(back_off_db):
    power_w = truth(rig())["power_w"][0]
    squeezed = rig({"saturation_dbm": db(power_w) + 30 + back_off_db})
    ratios = (channel(squeezed) / channel(rig()))[0, ::4]

    grid, bins = np.zeros((400, 512), complex), np.arange(-64, 64)
    grid[:, bins] = 1j ** np.random.default_rng(0).integers(4, size=(400, 128))
    signal = np.fft.ifft(grid) * 512 / 128**0.5
    signal /= (1 + (abs(signal) ** 2 / 10 ** (back_off_db / 10)) ** 2) ** 0.25
    expected = (np.fft.fft(signal) * 128**0.5 / 512)[:, bins] / grid[:, bins]
    assert ratios.mean() == pytest.approx(expected.mean(), abs=0.005)
    assert db(np.var(ratios)) == pytest.approx(db(np.var(expected)), abs=0.5)
    squeezed.set_tx(False)
    assert abs(squeezed.read(1, 0)[0].samples).max() < 1e-14


def test_the_iq_image_comes_from_the_mirror_tone():
    block = rig({"image_db": -20}, frame=SHORT).read(1, 0)[0]
    sent = block.samples / channel(rig(frame=SHORT)) * np.sqrt(1.01)
    images = (sent - block.symbols) / block.symbols[:, ::-1].conj()
    assert abs(images.mean()) == pytest.approx(0.1, rel=1e-3)
    assert np.std(images) < 1e-4


@pytest.mark.parametrize("tones", [15, 16])
def test_a_dc_offset_falls_only_on_a_tone_at_the_carrier(tones):
    twin = rig({"dc_offset_dbm": -70}, frame=replace(SHORT, subcarriers=tones))
    twin.set_tx(False)
    powers = abs(twin.read(1, 0)[0].samples[0, 0]) ** 2
    assert powers == pytest.approx(1e-10 * tones * (np.arange(tones) == (tones - 1) / 2), abs=1e-14)


def test_the_converters_act_on_the_time_signal():
    def in_time(block):
        return (
            np.fft.ifft(np.fft.ifftshift(block.samples, -1), norm="ortho").ravel().astype(complex).view(float)
        )

    plain = in_time(rig().read(1, 0)[0])
    limit = 2 * plain.std()
    clipped = rig({"full_scale_dbm": db(limit**2) + 30}).read(1, 0)[0]
    assert clipped.clipped
    assert in_time(clipped) == pytest.approx(plain.clip(-limit, limit), abs=1e-4 * limit)
    limit = 1.01 * abs(plain).max()
    rounded = rig({"full_scale_dbm": db(limit**2) + 30, "adc_bits": 8}).read(1, 0)[0]
    levels = in_time(rounded) / (limit / 128)
    assert not rounded.clipped
    assert abs(levels % 1 - 0.5).max() < 1e-3
    assert np.var(levels - plain / (limit / 128)) == pytest.approx(1 / 12, rel=0.03)


def test_a_frame_that_the_twin_cannot_hold_is_refused():
    node = {"elements_per_chain": 700, "element_spacing_wavelengths": 10}
    with pytest.raises(RefusedError, match="GB for the SI"):
        rig(node=node, frame=replace(SHORT, spacing_hz=1e8))


def test_the_noise_figure_follows_the_frame():
    def noise_dbm(*overrides):
        return db(load("wideband", overrides).twin().capabilities().chain_noise_w) + 30

    assert noise_dbm() == pytest.approx(-173.975 + 10 + db(128 * 7.68e6), abs=0.001)
    assert noise_dbm("frame.subcarriers=1") == pytest.approx(-173.975 + 10 + db(30e3), abs=0.001)
    assert noise_dbm("node.chain_noise_dbm=-80") == pytest.approx(-80)
    twin = load("wideband").twin()
    twin.control("architecture", {"name": "pcm"})
    assert db(twin.capabilities().chain_noise_w) + 30 == pytest.approx(noise_dbm())


def test_of_two_keys_for_one_thing_the_later_replaces_the_other(tmp_path):
    changed = load("wideband", ["node.bandwidth_hz=4e4"])
    assert (changed.node.bandwidth_hz, changed.node.symbol_rate_hz) == (4e4, None)
    changed = changed.with_overrides({"node.symbol_rate_hz": 4e6})
    assert changed.twin().capabilities().sample_rate_hz == 4e6
    assert changed.warnings() == []
    changed.save(tmp_path / "saved.toml")
    assert load(tmp_path / "saved.toml") == changed
    for pair in ("bandwidth_hz = 3e4\nsymbol_rate_hz = 3e4", "chain_noise_dbm = -70\nnoise_figure_db = 9"):
        (tmp_path / "both.toml").write_text(f"format = 1\n[node]\n{pair}")
        with pytest.raises(InputError, match="remove one"):
            load(tmp_path / "both.toml")


def test_a_connected_front_end_decides_whether_the_frame_fits():
    # This [node] could not send the frame's symbols in time, and the served twin's own frame is narrow.
    scenario = load("wideband", ["node.symbol_rate_hz=1e3", "duration_s=0.1"])
    with pytest.raises(InputError, match="overlap"):
        scenario.check_trackable()
    assert play(scenario, connect=load("lab").twin()).blocks == 5
