"""The analyser's numbers, against closed forms and the twin's truth."""

import copy
import math
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
import pytest

from hwif.transport.wire import REPLY
from twin.physics import Radio
from twin.scenario import load
from twin.scenario.report import FIGURES, figures_of
from twin.sensing.records import Cancellation
from twin.session import Batch, Session
from twin.station import Telemetry, levels
from twin.station.analyser import Analyser
from twin.station.figure_words import keys, rows
from twin.station.protocol import Reply, pack

C_M_S = 299_792_458


@contextmanager
def analysed(name, blocks, *overrides):
    scenario = load(name, overrides)
    with Session(scenario.twin(), scenario.settings, "lockstep") as session:
        analyser, updates, truths = Analyser(session), [], []
        while len(updates) < blocks or updates[-1].block.beams.label == "scan":
            analyser.add(batch := session.step())
            updates, truths = updates + batch.updates, truths + batch.truths
        yield analyser, session, updates, truths


@pytest.fixture(scope="module")
def narrow():
    with analysed("static", 40, "impairments.full_scale_dbm=-20") as run:
        yield run


@pytest.fixture(scope="module")
def wide():
    with analysed("wideband", 15) as run:
        yield run


def watts(dbm):
    return 10 ** (np.asarray(dbm, float) / 10 - 3)


def noise(*shape):
    return np.random.default_rng(1).normal(size=(*shape, 2)) @ [1, 1j] / math.sqrt(2)


@pytest.mark.parametrize("bins", [200, 100])
def test_a_tone_reads_its_power_at_its_frequency(bins):
    tone = 1e-3 * np.exp(-2j * np.pi * 30e3 * np.arange(200) / 150e3)[None]
    offsets_hz, power_w, resolution_hz = levels.narrow_spectrum(tone, np.ones(200, bool), 150e3, bins)
    assert offsets_hz[power_w.argmax()] == pytest.approx(-30e3)
    assert levels.dbm(power_w).max() == pytest.approx(-30, abs=1e-4)
    assert resolution_hz == pytest.approx(1.5 * 150e3 / bins)
    assert power_w.sum() / 1.5 == pytest.approx(1e-6)


def test_noise_keeps_its_level_when_spoilt_samples_are_left_out():
    samples, usable = noise(400, 200), np.arange(200) % 5 > 0
    samples[:, ~usable] = 1e3
    _, power_w, resolution_hz = levels.narrow_spectrum(samples, usable, 150e3, 200)
    assert power_w.mean() == pytest.approx(resolution_hz / 150e3, rel=0.02)


@pytest.mark.parametrize(("bins", "offset_hz"), [(16, 3.5e6), (4, 2e6)])
def test_one_tone_of_a_wide_frame_reads_the_power_of_its_time_signal(bins, offset_hz):
    samples = np.zeros((1, 6, 16), complex)
    samples[..., 11] = 4e-3
    offsets_hz, power_w, _ = levels.wide_spectrum(samples, np.ones(6, bool), 1e6, bins)
    assert offsets_hz[power_w.argmax()] == offset_hz
    assert power_w.max() == power_w.sum() == pytest.approx(1e-6)
    assert np.abs(levels.time_signal(samples)) == pytest.approx(np.full((1, 6, 16), 1e-3))
    assert levels.peaks_w(samples) == pytest.approx([1e-6])


@pytest.mark.parametrize("run", ["narrow", "wide"])
def test_the_bins_add_up_to_the_power_of_the_samples(run, request):
    analyser, _, updates, _ = request.getfixturevalue(run)
    signal, last = analyser.signal(0), updates[-1]
    share = np.diff(signal.offsets_hz)[0] / signal.resolution_hz
    for dbm, samples in (
        (signal.before_dbm, last.block.samples),
        (signal.after_dbm, last.cancellation.samples),
    ):
        heard_w = (np.abs(samples) ** 2).reshape(2, -1).mean(1)
        # Hann's window weighs the middle of a narrow block more.
        assert watts(dbm).sum(1) * share == pytest.approx(heard_w, rel=0.15 if run == "narrow" else 1e-4)
    assert watts(signal.noise_dbm).sum() * len(signal.offsets_hz) * share == pytest.approx(
        last.noise_w, rel=1e-4
    )


def steering(panel, point_m, frequency_hz):
    ways_m = np.linalg.norm(panel.positions_m - point_m, axis=-1)
    return C_M_S / frequency_hz / (4 * np.pi * ways_m) * np.exp(-2j * np.pi * ways_m * frequency_hz / C_M_S)


@pytest.mark.parametrize("run", ["narrow", "wide"])
def test_a_tracks_numbers_agree_with_the_radar_equation_at_the_true_target(run, request):
    analyser, session, updates, truths = request.getfixturevalue(run)
    declared, frame, beams = (
        session.controller.capabilities,
        session.controller.frame,
        updates[-1].block.beams,
    )
    place_m, (track,) = truths[-1].values["targets_m"][0], analyser.readings(0).tracks
    radiated, combiner = declared.tx.radiate(beams.tx, beams.precoder), declared.rx.matrix(beams.rx)
    energy = 0
    for tone in range(frame.subcarriers):
        hz = declared.carrier_hz + (tone - (frame.subcarriers - 1) / 2) * frame.spacing_hz
        outward, back = (
            radiated @ steering(declared.tx, place_m, hz),
            steering(declared.rx, place_m, hz) @ combiner,
        )
        energy += (np.abs(outward[:, None] * back) ** 2).sum() * frame.symbols / frame.slots
    beta_squared = 4 * np.pi * 0.01 * (declared.carrier_hz / C_M_S) ** 2
    assert track.snr_db == pytest.approx(
        10 * np.log10(beta_squared * energy / declared.chain_noise_w), abs=0.3
    )
    ways_m = [np.linalg.norm(place_m - panel.positions_m.mean(0)) for panel in (declared.tx, declared.rx)]
    assert track.range_m == pytest.approx(np.mean(ways_m), abs=0.01)
    assert track.speed_m_s == pytest.approx(0.5 * (run == "wide"), abs=0.1)
    first = next(update for update in updates if update.tracks)
    assert track.age_s == pytest.approx(updates[-1].block.time_s - first.block.time_s)
    assert (track.sigma_m**2, track.state) == (
        pytest.approx(updates[-1].tracks[0].covariance.trace()),
        "tracking",
    )


def test_a_bodys_snr_is_the_energy_in_its_own_range_cells(wide):
    radio: Radio = wide[1].controller.radio
    places_m, sent = (
        np.array([[0, 3.0, 1], [0, 6.0, 1]]),
        1j ** np.random.default_rng(2).integers(4, size=(200, 128)),
    )
    echo = 0.5 * radio.band.delayed(radio.delay_s(places_m[0]) + 1 / radio.band.width_hz) * sent
    done = Cancellation(echo + noise(2, 200, 128), echo, sent, np.zeros(200, int), np.ones(200, bool), None)
    near, far = levels.body_snr(radio, done, 1.0, places_m)
    assert near == pytest.approx(0.25 * 2 * 200 * 128, rel=0.05)
    assert abs(far) < 0.02 * near


def test_a_peak_between_two_posts_is_metered_and_a_clip_is_counted(narrow):
    _, session, updates, _ = narrow
    analyser, last = Analyser(session), updates[-1]

    def hear(after_s, **changes):
        block = replace(last.block, time_s=last.block.time_s + after_s, **changes)
        analyser.add(Batch([replace(last, block=block)], [None], [], []))
        return analyser.signal(0)

    analyser.take(lambda topic: True, 0)
    loud = last.block.samples.copy()
    loud[1, 7] = -1j * math.sqrt(1e-5)
    analyser.add(
        Batch([replace(last, block=replace(last.block, samples=loud, clipped=True))], [None], [], [])
    )
    soon = hear(0.1)
    assert (soon.clipping, soon.full_scale_dbm) == (True, pytest.approx(-20))
    assert soon.peak_dbm[1] == pytest.approx(-20, abs=1e-4)
    assert soon.peak_dbm[0] < -25
    later = hear(1)
    assert (later.clipping, later.clipped_blocks) == (False, 1)
    assert later.peak_dbm[1] < -25


def test_a_coasting_track_has_no_snr_and_an_undeclared_full_scale_is_unknown(wide):
    _, session, updates, _ = wide
    analyser, coasting = Analyser(session), replace(updates[-1].tracks[0], coasting=True)
    analyser.add(Batch([replace(updates[-1], tracks=(coasting,))], [None], [], []))
    (track,) = analyser.readings(0).tracks
    assert track.state == "coasting"
    assert math.isnan(track.snr_db)
    assert math.isnan(analyser.signal(0).full_scale_dbm)


def test_topics_are_told_only_while_wanted_and_a_copy_tells_the_same(narrow):
    analyser, session, *_ = narrow
    analyser = copy.deepcopy(analyser, {id(session): session})
    assert analyser.take(lambda topic: False, 0) == [("readings", None), ("signal", None)]
    assert analyser.take(lambda topic: False, 0) == []
    ((topic, readings),) = analyser.take(lambda topic: topic == "readings", 0)
    assert (topic, readings.tracks[0].age_s) == ("readings", narrow[0].readings(0).tracks[0].age_s)
    assert readings.figures["track_rmse_m"] == session.report().track_rmse_m
    assert analyser.take(lambda topic: False, 0) == [("readings", None)]


def test_a_fully_digital_panel_fits_in_a_bounded_message():
    with analysed("static", 12, 'node.architecture="fda"') as (analyser, *_):
        signal = analyser.signal(0)
    assert signal.samples.shape == signal.after_dbm.shape == (256, 128)
    assert sum(map(len, pack(Reply(news=Telemetry(signal=signal)), REPLY))) < 550_000


def test_the_spectra_follow_the_chosen_track():
    targets = "targets=[{position_m=[1.2,2.6,1.0]},{position_m=[-0.6,4.2,1.4]}]"
    with analysed("wideband", 40, targets) as (analyser, session, updates, _):
        radio, tracks = session.controller.radio, updates[-1].tracks
        places_m = np.array([track.position_m for track in tracks])
        assert len(tracks) == 2
        for index, choice in ((1, tracks[1].id), (0, 99)):
            analyser.track = choice
            spectra = dict(analyser.take(lambda topic: topic == "spectra", 0))["spectra"]
            music_db = spectra.music_db(radio.tx.steering(places_m), radio.rx.steering(places_m))
            assert music_db[index] > music_db[1 - index] + 10


def test_every_figure_is_worded_and_an_unknown_one_says_so(narrow):
    assert sorted(keys()) == sorted(FIGURES)
    assert math.isnan(figures_of(narrow[1].report())["reacquired_s"])
    texts = {
        name: text for name, text, _ in rows({"track_rmse_m": 0.00214, "track_held": 1, "peb_met": math.nan})
    }
    assert (texts["Track error"], texts["Target held"]) == ("2.1 mm", "100.0 %")
    assert texts["PEB limit met"] == texts["Blocks"] == "unknown"
