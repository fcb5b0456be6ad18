"""The driver straight on the bench's ZeroMQ sockets, so these need no GNU Radio."""

import logging
import threading
import time
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
import pytest

pytest.importorskip("pyvisa_py", reason="the scpi extra is not installed")

from hwif import Beams, Frame, FrontEndError, RefusedError
from hwif.conformance import conform
from hwif.drivers.gnuradio import create
from tests.hwif.drivers.gnuradio.bench import EXAMPLES, Bench, free_endpoint
from tests.rig import scene
from twin.node import ImpairmentsSection, NodeSection

FRAME = Frame()
NODE = NodeSection(elements_per_chain=8)
SETTLED = np.arange(200) % 5 > 0


def until(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.002)


def table(driver, number, size=0.02):
    rng, declared = np.random.default_rng(number), driver.capabilities()
    tx, rx = (
        panel.gains(panel.snap(rng.uniform(-3, 3, (4, panel.elements, panel.links))))
        for panel in (declared.tx, declared.rx)
    )
    return Beams(tx, size * np.exp(2j * np.pi * rng.random((4, 2))), rx, number, "a;*RST\n{0.__class__}")


def read_to(driver, sequence):
    blocks = []
    until(lambda: blocks.extend(driver.read(50, 0.05)) or (blocks and blocks[-1].sequence >= sequence))
    return blocks


def assert_true_to_their_beams(bench, blocks):
    """Each block holds the SI that its own beams and symbols give, in √W."""
    radio = bench.air.radio
    for block in blocks:
        radiated = radio.tx.panel.radiate(block.beams.tx, block.beams.precoder)
        leak = radio.rx.panel.combine(block.beams.rx, radiated @ radio.si_channel().T)
        miss = block.samples - leak[FRAME.slot_of_symbol].T * block.symbols
        assert np.mean(np.abs(miss[:, SETTLED]) ** 2) < 2 * radio.chain_noise_w
        assert not block.samples[:, ~SETTLED].any()


@contextmanager
def rig(delay=731, node=NODE, flaws=None, **changes):
    with (
        Bench(node, scene(ue=[-1.5, 500, 1]), flaws, delay=delay, speed=4.0) as bench,
        create(bench.settings(**changes), EXAMPLES) as driver,
    ):
        yield bench, driver


def light(driver):
    """Start, and return the first block that radiates."""
    driver.start(FRAME, "realtime")
    driver.set_tx(True)
    driver.set_beams(table(driver, 1))
    blocks = []
    until(lambda: blocks.extend(driver.read(1, 0.05)) or (blocks and blocks[-1].symbols.any()))
    return blocks[-1]


def step_to(bench, driver, sequence):
    """Read with the bench's clock held to the reader's pace, so that no block goes stale."""
    bench.permit = bench.permit or threading.Semaphore(0)
    blocks = []

    def reached():
        got = driver.read(50, 0.003)
        if not got:
            bench.permit.release()
        blocks.extend(got)
        return blocks and blocks[-1].sequence >= sequence

    until(reached)
    return blocks


@pytest.mark.parametrize("delay", [0, 1, 1499, 2345])
def test_finds_the_delay_and_scales_each_chain(delay, caplog):
    caplog.set_level(logging.INFO, "hwif.gnuradio")
    with rig(delay) as (bench, driver):
        first = light(driver)
        blocks = [first, *read_to(driver, first.sequence + 5)]
    assert f"delay is {delay} samples" in caplog.text
    assert_true_to_their_beams(bench, blocks)
    assert np.abs(first.symbols) == pytest.approx(1)
    assert first.ue.position_m.tolist() == [-1.5, 5, 1]
    assert not bench.controller.rf_on
    assert not any("RST" in line for line in bench.controller.heard)


def test_conforms(tmp_path):
    np.save(tmp_path / "si.npy", NODE.radio().si_channel())
    with rig(si_file=str(tmp_path / "si.npy")) as (bench, driver):
        bench.speed = 1.0
        results = list(conform(driver, may_radiate=True, power_w=0.1))
    assert [result for result in results if result.outcome != "passed"] == []


def test_codes_stand_for_the_phases():
    node = NodeSection(elements_per_chain=8, phase_bits=3)
    load = ["TABL:TX {slot},{tx_phases_deg}", "TABL:RX {slot},{rx_phases_deg}", "*CLS {tx_codes}"]
    bits = {"phase_bits": 3}
    with rig(node=node, tx=bits, rx=bits, scpi={"commands": {"load": load}}) as (bench, driver):
        block = light(driver)
    codes = [line[5:].split(",") for line in bench.controller.heard if line.startswith("*CLS ")]
    assert np.allclose(np.exp(2j * np.pi * np.array(codes, int) / 8), block.beams.tx.reshape(4, -1))
    assert set(np.array(codes, int).ravel()) == set(range(8))


def test_a_codebooks_beams_go_by_their_numbers(tmp_path):
    codebook = np.exp(7j * np.random.default_rng(0).random((6, 16, 2)))
    np.save(tmp_path / "beams.npy", codebook)
    side = {"codebook_file": str(tmp_path / "beams.npy")}
    load = ["TABL:TX {slot},{tx_phases_deg}", "TABL:RX {slot},{rx_phases_deg}", "*CLS {tx_beam},{rx_beam}"]
    with rig(tx=side, rx=side, scpi={"first_beam": 1, "commands": {"load": load}}) as (bench, driver):
        driver.start(FRAME, "realtime")
        with pytest.raises(RefusedError, match="codebook"):
            driver.set_beams(table(driver, 1))
        driver.set_tx(True)
        due = driver.set_beams(Beams(codebook[[5, 0, 2, 2]], np.full((4, 2), 0.02j), codebook[:4], 1))
        assert_true_to_their_beams(bench, read_to(driver, due + 20)[-1:])
    sent = [line[5:] for line in bench.controller.heard if line.startswith("*CLS ")]
    assert sent == ["6,1", "1,2", "3,3", "3,4"]


@pytest.mark.parametrize(
    ("at", "inserted", "lost"),
    [(100, 1, 0), (196, 7, 0), (700, 40, 0), (60, 4500, 0), (100, 0, 1), (30, 0, 400), (900, 0, 333)],
)
def test_a_slip_or_a_gap_costs_blocks_and_spoils_none(at, inserted, lost, caplog):
    with rig() as (bench, driver):
        light(driver)
        blocks = step_to(bench, driver, 0)
        bench.faults.append(lambda heard: np.vstack([heard[:at], bench.noise(inserted), heard[at + lost :]]))
        blocks += step_to(bench, driver, blocks[-1].sequence + 40)
    steps = np.diff([block.sequence for block in blocks])
    assert steps.min() == 1
    assert inserted // 1500 < (steps - 1).sum() <= inserted // 1500 + 3
    assert f"ran dry for {inserted} samples" in caplog.text or f"lost {lost} samples" in caplog.text
    assert_true_to_their_beams(bench, blocks)


def test_a_flawed_receiver_loses_no_blocks():
    with rig(flaws=ImpairmentsSection(dc_offset_dbm=-45, image_db=-25, phase_noise_dbc_hz=-80)) as (
        bench,
        driver,
    ):
        light(driver)
        blocks = step_to(bench, driver, 0)
        blocks += step_to(bench, driver, blocks[-1].sequence + 40)
    assert blocks[-1].sequence - blocks[0].sequence + 1 == len(blocks)


def test_a_block_with_nan_is_lost():
    with rig() as (bench, driver):
        light(driver)
        blocks = step_to(bench, driver, 0)
        bench.faults.append(lambda heard: heard * np.nan)
        blocks += step_to(bench, driver, blocks[-1].sequence + 60)
    assert blocks[-1].sequence - blocks[0].sequence == len(blocks)
    assert_true_to_their_beams(bench, blocks)


def test_beams_that_hear_nothing_still_give_blocks():
    with rig() as (bench, driver):
        light(driver)
        due = driver.set_beams(table(driver, 2, size=1e-7))
        blocks = step_to(bench, driver, due + 60)
        blocks += step_to(bench, driver, driver.set_beams(table(driver, 3)) + 30)
    assert {block.beams.id for block in blocks} >= {2, 3}
    assert all(block.symbols.any() for block in blocks)
    assert_true_to_their_beams(bench, blocks)


def test_two_tables_in_a_row_keep_their_turns():
    with rig() as (bench, driver):
        light(driver)
        at = step_to(bench, driver, 0)[-1].sequence + 60
        assert [driver.set_beams(table(driver, n), at + step) for n, step in [(9, 1), (2, 0), (3, 1)]] == [
            at + 1,
            at,
            at + 3,
        ]
        blocks = step_to(bench, driver, at + 30)
    firsts = {block.beams.id: block for block in reversed(blocks)}
    assert set(firsts) == {1, 2, 3}
    for block, due in ((firsts[2], at), (firsts[3], at + 3)):
        assert block.sequence >= due
        assert block.late == (block.sequence > due)
    assert_true_to_their_beams(bench, blocks)


@pytest.mark.parametrize(("lag", "torn"), [(3000, 0), (1600, 1), (700, 0)])
def test_a_late_commit_is_reported_with_the_beams_really_in_force(lag, torn):
    with rig() as (bench, driver):
        light(driver)
        blocks = step_to(bench, driver, 0)
        bench.controller.lag = lag
        due = driver.set_beams(table(driver, 2), blocks[-1].sequence + 10)
        blocks += step_to(bench, driver, due + 40)
    first = next(block for block in blocks if block.beams.id == 2)
    assert first.sequence == -(-bench.controller.committed // 1500) > due
    assert first.late
    assert blocks[-1].sequence - blocks[0].sequence + 1 - len(blocks) == torn
    assert_true_to_their_beams(bench, blocks)


def test_a_slow_instrument_blocks_no_call():
    with rig() as (bench, driver):
        light(driver)
        bench.controller.awake.clear()
        due = driver.set_beams(table(driver, 2))
        driver.set_tx(True)
        assert {block.beams.id for block in read_to(driver, due + 5)} == {1}
        bench.controller.awake.set()
        blocks = []
        until(lambda: blocks.extend(driver.read(50, 0.05)) or (blocks and blocks[-1].beams.id == 2))
    assert blocks[-1].late
    assert_true_to_their_beams(bench, blocks)


def test_a_dropped_scpi_connection_is_an_error_and_rf_goes_off_unasked():
    with rig(scpi={"timeout_s": 2}) as (bench, driver):
        light(driver)
        bench.controller.hang_up()
        until(lambda: not bench.controller.rf_on)
        with pytest.raises(FrontEndError, match=r"does not answer.*RF is off"):
            read_to(driver, 10**9)
        assert_true_to_their_beams(bench, [light(driver)])


def test_a_dead_instrument_is_not_taken_to_be_off():
    with rig(scpi={"timeout_s": 1}) as (bench, driver):
        light(driver)
        bench.controller.shutdown()
        bench.controller.socket.close()
        bench.controller.hang_up()
        with pytest.raises(FrontEndError, match="RF may still be on"):
            read_to(driver, 10**9)
        with pytest.raises(FrontEndError, match="switch it off by hand"):
            driver.stop()
        driver.stop = lambda: None


@pytest.mark.parametrize(
    ("changes", "sabotage", "message"),
    [
        ({"scpi": {"commands": {"commit": "WRONG {sample}"}}}, None, "Undefined header"),
        ({"scpi": {"commands": {"committed": "SYST:ERR?"}}}, None, "no sample index"),
        ({}, lambda bench: setattr(bench.controller, "lag", -1), "before the .* asked for"),
        ({}, lambda bench: setattr(bench.controller, "position", 10**9), "only while the SDR transmits"),
        ({}, lambda bench: bench.faults.extend([lambda x: bench.noise(len(x)) * 99] * 9999), "not matched"),
        ({"rx": {"full_scale_dbm": [0] * 7, "phase_deg": [0] * 7}}, None, "not whole samples of 7 chains"),
        (
            {"samples": {"timeout_s": 2}},
            lambda bench: setattr(bench, "permit", threading.Semaphore(0)),
            "No ",
        ),
    ],
)
def test_a_failure_names_its_cause_and_leaves_rf_off(changes, sabotage, message):
    with rig(**changes) as (bench, driver):
        bench.speed = 10

        def run():
            driver.start(FRAME, "realtime")
            if sabotage:
                sabotage(bench)
            driver.set_tx(True)
            driver.set_beams(table(driver, 1))
            read_to(driver, 10**9)

        with pytest.raises(FrontEndError, match=message):
            run()
        assert not bench.controller.rf_on


def test_start_says_what_is_missing():
    absent = {"tx_endpoint": free_endpoint(), "timeout_s": 0.1}
    with rig(samples=absent) as (_, driver), pytest.raises(FrontEndError, match="No flowgraph"):
        driver.start(FRAME, "realtime")
    with rig() as (bench, driver), create(bench.settings(), EXAMPLES) as rival:
        light(driver)
        with pytest.raises(FrontEndError, match="free port"):
            rival.start(FRAME, "realtime")
        assert bench.controller.rf_on


def test_refusals_of_its_own():
    with rig(tx={"full_scale_dbm": [-10, -10]}) as (_, driver):
        for frame, message in [(replace(FRAME, blocks_per_s=70), "divides"), (Frame(40), "more symbols")]:
            with pytest.raises(RefusedError, match=message):
                driver.start(frame, "realtime")
        driver.start(FRAME, "realtime")
        with pytest.raises(RefusedError, match=r"6\.02 dB over full scale"):
            driver.set_beams(table(driver, 1))
        with pytest.raises(RefusedError, match="position_m"):
            driver.control("ue", {"position_m": [1, 2]})
        driver.control("ue", {"position_m": [1, 2, 3]})
        assert read_to(driver, 0)[0].ue.position_m.tolist() == [1, 2, 3]
