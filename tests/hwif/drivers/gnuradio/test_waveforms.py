"""The driver's waveforms through filters and fractional delays, straight on the bench's sockets."""

from contextlib import contextmanager

import numpy as np
import pytest

pytest.importorskip("pyvisa_py", reason="the scpi extra is not installed")

from hwif import Frame, RefusedError
from hwif.drivers.gnuradio import create
from tests.hwif.drivers.gnuradio.bench import EXAMPLES
from tests.hwif.drivers.gnuradio.sdr import C, Sdr, node_of
from tests.hwif.drivers.gnuradio.test_driver import step_to, table
from tests.rig import scene

NARROW, WIDE = Frame(), Frame(40, 4, 1, 500, 128, 7.68e6)


@contextmanager
def rig(name, delay, fractions, passband=0.9, **changes):
    node, room = node_of(name, elements_per_chain=8), scene(ue=[-1.5, 500, 1])
    with (
        Sdr(name, node, room, delay=delay, fractions=fractions, passband=passband, speed=50) as bench,
        create(bench.settings(**changes), EXAMPLES) as driver,
    ):
        yield bench, driver


def run(bench, driver, frame, count, beams=None):
    """The first `count` blocks that radiate, or a few more."""
    step_to(bench, driver, driver.start(frame, "realtime"))
    driver.set_tx(True)
    driver.set_beams(beams or table(driver, 1))
    blocks = step_to(bench, driver, 0)
    while sum(block.symbols.any() for block in blocks) < count:
        blocks += step_to(bench, driver, blocks[-1].sequence + 1)
    assert (np.diff([block.sequence for block in blocks]) == 1).all()
    return [block for block in blocks if block.symbols.any()]


def leak(bench, frame, beams):
    """(rx_chain, symbol, tone), from the elements' places alone."""
    tx, rx = bench.radio.tx.panel, bench.radio.rx.panel
    tones_hz = 120e9 + (np.arange(frame.subcarriers) - (frame.subcarriers - 1) / 2) * frame.spacing_hz
    turns = np.linalg.norm(rx.positions_m[:, None] - tx.positions_m, axis=-1)[..., None] * tones_hz / C
    coupling = np.exp(-2j * np.pi * turns) / (4 * np.pi * turns)
    channel = np.einsum("ker,etm,kt->rkm", beams.rx, coupling, tx.radiate(beams.tx, beams.precoder))
    return channel[:, frame.slot_of_symbol]


def fitted(bench, frame, blocks):
    """The one gain for each tone that makes the SI of the blocks, and what it leaves, in noise powers."""
    usable = np.arange(frame.symbols) % frame.dwell >= bench.settle
    shape = frame.symbols, frame.subcarriers
    heard = np.array([block.samples.reshape(2, *shape) for block in blocks])[:, :, usable]
    model = np.array([leak(bench, frame, b.beams) * b.symbols.reshape(shape) for b in blocks])[:, :, usable]
    assert np.mean(np.abs(model) ** 2) > 1e3 * bench.radio.chain_noise_w
    gains = (heard * model.conj()).sum((0, 1, 2)) / (np.abs(model) ** 2).sum((0, 1, 2))
    return gains, np.mean(np.abs(heard - gains * model) ** 2) / bench.radio.chain_noise_w


@pytest.mark.parametrize("fractions", [(0, 0), (0, 0.1), (0.25, 0.25), (-0.4, -0.35), (0.5, 0.5)])
def test_shaped_pulses_leave_only_noise(fractions):
    with rig("usrp", 5843, fractions) as (bench, driver):
        gains, left = fitted(bench, NARROW, run(bench, driver, NARROW, 5))
    assert bench.controller.frame == [4, 40, 10_000]
    assert gains[0] == pytest.approx(1, abs=0.03)
    assert 0.85 < left < 1.15


@pytest.mark.parametrize(
    ("fractions", "passband"),
    [((None, 0.01), 1), ((None, 0.25), 1), ((None, 0), 0.9), ((None, 0.5), 0.9), ((0.3, -0.45), 0.9)],
)
def test_the_equaliser_does_so_at_one_sample_a_symbol(fractions, passband):
    with rig("bench", 731, fractions, passband) as (bench, driver):
        beams = table(driver, 1)
        # As the controller's are. Otherwise the TX filter sends one slot's precoder through the next's beams.
        beams.precoder[:] = beams.precoder[0] * np.array([[1], [0.7], [1j], [-0.8]])
        gains, left = fitted(bench, NARROW, run(bench, driver, NARROW, 12, beams)[2:])
    assert gains[0] == pytest.approx(1, abs=0.02)
    assert left < 1.5


@pytest.mark.parametrize(("delay", "fractions"), [(512, (0, 0)), (1290, (0.25, 0.25)), (9000, (-0.4, 0.1))])
def test_ofdm_gives_each_tone_the_sis_own_delay(delay, fractions, caplog):
    with rig("ofdm", delay, fractions) as (bench, driver):
        gains, left = fitted(bench, WIDE, run(bench, driver, WIDE, 3, table(driver, 1, 0.05)))
    # The filters' droop stays, for a calibration to measure. 3° at the band's edge are 2.5 mm of range.
    assert np.abs(np.angle(gains, deg=True)).max() < 3
    assert np.abs(gains) == pytest.approx(0.94, abs=0.07)
    assert left < 1.3
    told_s = float(caplog.text.split("latency_s = ")[1].split()[0].rstrip("."))
    assert told_s * bench.rate_hz == pytest.approx((delay + 128) % 256 - 128 + sum(fractions), abs=0.03)


def test_a_given_latency_is_kept_and_a_wrong_one_is_reported(caplog):
    for latency, error in ((10.2, 0.3), (110, 0)):
        with rig("ofdm", 1290, (0.25, 0.25), samples={"latency_s": latency / 1228.8e6}) as (bench, driver):
            gains, _ = fitted(bench, WIDE, run(bench, driver, WIDE, 2, table(driver, 1, 0.05)))
        turn = np.angle(np.vdot(gains[:-1], gains[1:]))
        assert -turn * 160 / (2 * np.pi) == pytest.approx(error, abs=0.03)
        assert ("from samples.latency_s" in caplog.text) == (latency == 110)


def test_a_spacing_need_not_divide_the_rate():
    frame = Frame(40, 4, 5, 500, 33, 11.1e6)
    with rig("ofdm", 1290, (0.25, 0.25)) as (bench, driver):
        assert fitted(bench, frame, run(bench, driver, frame, 2, table(driver, 1, 0.02)))[1] < 1.2


@pytest.mark.parametrize(
    ("name", "frame", "at", "inserted", "lost"),
    [
        ("usrp", NARROW, 900, 1, 0),
        ("usrp", NARROW, 900, 0, 16),
        ("usrp", NARROW, 4000, 1003, 0),
        ("bench", NARROW, 190, 40, 0),
        ("ofdm", WIDE, 5120, 768, 0),
        ("ofdm", WIDE, 9000, 0, 256),
    ],
)
def test_a_slip_costs_blocks_and_spoils_none(name, frame, at, inserted, lost, caplog):
    with rig(name, 1280, (None, 0.3)) as (bench, driver):
        blocks = run(bench, driver, frame, 4, table(driver, 1, 0.04))[2:]
        bench.faults.append(lambda heard: np.vstack([heard[:at], bench.noise(inserted), heard[at + lost :]]))
        blocks += step_to(bench, driver, blocks[-1].sequence + 25)
    assert 0 < (np.diff([block.sequence for block in blocks]) - 1).sum() <= 8
    assert f"ran dry for {inserted} samples" in caplog.text or f"lost {lost} samples" in caplog.text
    assert max(fitted(bench, frame, [block])[1] for block in blocks) < 2


def test_a_single_carrier_has_the_noise_that_is_declared_for_tones():
    frame = Frame(60, 4, 5, 500)
    with rig("ofdm", 1290, (0.25, 0.1)) as (bench, driver):
        gains, left = fitted(bench, frame, run(bench, driver, frame, 6, table(driver, 1, 0.05)))
    assert gains[0] == pytest.approx(1, abs=0.02)
    assert 0.6 < left < 1.2


def test_refusals_of_a_wide_frame():
    with rig("ofdm", 512, (0, 0), tx={"full_scale_dbm": [0, 0]}) as (_, driver):
        with pytest.raises(RefusedError, match=r"no room for a prefix.*at least 6\.02353e\+06"):
            driver.start(Frame(40, 4, 1, 500, 128, 5e6), "realtime")
        with pytest.raises(RefusedError, match="too seldom"):
            driver.start(Frame(4, 4, 1, 500, 128, 7.68e6), "realtime")
        driver.start(WIDE, "realtime")
        with pytest.raises(RefusedError, match=r"8\.06 dB over full scale"):
            driver.set_beams(table(driver, 1))
