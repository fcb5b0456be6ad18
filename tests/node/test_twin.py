from dataclasses import replace

import numpy as np
import pytest

from hwif import Beams, Frame, RefusedError
from twin.node import Body, NodeSection, Scene, Twin, Waypoints
from twin.node.motion import at_rest

C = 299_792_458
UE = np.array([-1.5, 5.0, 1.0])
START, VELOCITY = np.array([1.0, 2.5, 1.0]), np.array([0.6, -0.9, 0.3])
MOVING = Body(Waypoints(np.array([0, 1.0]), np.array([START, START + VELOCITY])), -10)


def make(targets=(MOVING,), ue_dbsm=-20, seed=0, **node):
    return Twin(NodeSection(**node), Scene(Body(at_rest(UE), ue_dbsm), targets), seed=seed)


def random_table(twin, id=1):
    rng, caps = np.random.default_rng(id), twin.capabilities()
    tx, rx = (p.nearest(p.gains(7 * rng.random((4, p.elements, p.links)))) for p in (caps.tx, caps.rx))
    return Beams(tx, np.full((4, caps.tx.chains), 0.01 + 0j), rx, id)


def started(twin, frame=None, clock="lockstep"):
    twin.start(frame or Frame(), clock)
    beams = random_table(twin)
    twin.set_beams(beams)
    twin.set_tx(True)
    return beams


@pytest.mark.parametrize("frame", [Frame(), Frame(symbols=4000, blocks_per_s=30)])
@pytest.mark.parametrize("architecture", ["fcps", "pcm", "fda"])
def test_samples_match_an_element_by_element_sum(architecture, frame):
    """Doppler, and the echo's phase from block to block, follow from nothing but the distances."""
    twin = make(
        ue_dbsm=-300,
        chain_noise_dbm=-300,
        absorption_db_per_km=0,
        architecture=architecture,
        elements_per_chain=32,
    )
    beams, caps, wavelength = started(twin, frame), twin.capabilities(), C / 120e9

    def wave(a, b):
        distance = np.linalg.norm(a[:, None] - b, axis=-1)
        return wavelength / (4 * np.pi * distance) * np.exp(-2j * np.pi * distance / wavelength)

    slot = np.arange(frame.symbols) // 5 % 4
    f = np.einsum("knc,kc->kn", caps.tx.matrix(beams.tx), beams.precoder)
    w = caps.rx.matrix(beams.rx)
    leak = np.einsum("knr,nm,km->kr", w, wave(caps.rx.positions_m, caps.tx.positions_m), f)[slot].T
    heard, expected = [], []
    for block in twin.read(2, 0):
        times = block.time_s + (np.arange(frame.symbols) - (frame.symbols - 1) / 2) / 150e3
        path = START + times[:, None] * VELOCITY
        out = (wave(path, caps.tx.positions_m) * f[slot]).sum(-1)
        back = np.einsum("tn,knr->krt", wave(path, caps.rx.positions_m), w)[slot, :, np.arange(len(slot))]
        expected.append(out * back.T * block.symbols)
        heard.append(block.samples - leak * block.symbols)
    beta = np.vdot(expected, heard) / np.vdot(expected, expected)
    assert abs(beta) ** 2 == pytest.approx(4 * np.pi * 0.1 / wavelength**2, rel=3e-3)
    assert np.linalg.norm(heard - beta * np.array(expected)) < 3e-3 * np.linalg.norm(heard)


def test_noise_has_both_terms():
    twin = make(antenna_noise_dbm=-105)
    w = started(twin).rx[0]
    twin.set_tx(False)
    noise = np.hstack([block.samples[:, Frame().slot_of_symbol == 0] for block in twin.read(200, 0)])
    expected = 10**-11.4 * np.eye(2) + 10**-13.5 * w.T @ w.conj()
    assert np.linalg.norm(np.cov(noise) - expected) < 0.04 * np.linalg.norm(expected)


@pytest.mark.parametrize(("modulation", "points"), [("qpsk", 4), ("16qam", 16), ("64qam", 64)])
def test_symbols_are_a_constellation_of_unit_power(modulation, points):
    twin = make(modulation=modulation)
    started(twin)
    symbols = np.concatenate([block.symbols for block in twin.read(50, 0)])
    assert len(set(symbols)) == points
    assert np.mean(abs(symbols) ** 2) == pytest.approx(1, rel=0.03)


def test_beams_take_effect_at_the_stated_block_and_replace_later_ones():
    twin = make()
    started(twin)
    assert [twin.set_beams(random_table(twin, id), at) for id, at in ((2, 2), (3, 5), (4, 4))] == [2, 5, 4]
    assert [block.beams.id for block in twin.read(7, 0)] == [1, 1, 2, 2, 4, 4, 4]
    assert twin.set_beams(random_table(twin, 5), 3) == 7


def test_one_seed_gives_one_stream_however_it_is_read():
    twins = [make(seed=seed) for seed in (1, 1, 2)]
    for twin in twins:
        started(twin)
    whole, other = twins[0].read(3, 0), twins[2].read(3, 0)
    parts = twins[1].read(1, 0) + twins[1].read(2, 0)
    for a, b in zip(whole, parts, strict=True):
        # A thousandth of the noise: single precision rounds differently in batches of other sizes.
        assert a.samples == pytest.approx(b.samples, abs=2e-9)
    assert not np.array_equal(whole[0].symbols, other[0].symbols)


def test_real_time_loses_what_nobody_reads(monkeypatch):
    now = [0.0]
    monkeypatch.setattr("twin.node.clock.time.perf_counter", lambda: now[0])
    twin = make()
    started(twin, clock="realtime")
    assert twin.read(10, 0) == []
    now[0] = 0.025
    assert [block.sequence for block in twin.read(10, 0)] == [0, 1, 2]
    now[0] = 2.005
    assert twin.set_beams(random_table(twin, 2)) == 201
    assert twin.read(1, 0)[0].sequence == 196


def test_bad_requests_are_refused():
    twin = make()
    with pytest.raises(RefusedError, match="start"):
        twin.read(1, 0)
    with pytest.raises(RefusedError, match="up to 750"):
        twin.start(Frame(blocks_per_s=751), "lockstep")
    beams = started(twin)
    with pytest.raises(RefusedError, match="codebook"):
        twin.set_beams(replace(beams, rx=0.9 * beams.rx))
    with pytest.raises(RefusedError, match="above the limit"):
        twin.set_beams(replace(beams, precoder=100 * beams.precoder))
    with pytest.raises(RefusedError, match="front of the panels"):
        twin.control("move", {"body": 0, "position_m": [0, -1, 0]})
    assert twin.read(1, 0)[0].beams is beams


def test_controls_move_pause_step_and_restart():
    twin = make()
    started(twin)
    twin.control("move", {"body": 0, "position_m": [1.2, 2.5, 1.0]})
    twin.read(30, 0)
    assert twin.read_truth()[-1].values["targets_m"][0] == pytest.approx([1.2, 2.5, 1.0])
    twin.control("pause", {"on": True})
    assert twin.read(5, 0) == []
    twin.control("step", {})
    assert [block.sequence for block in twin.read(5, 0)] == [30]
    twin.control("architecture", {"name": "pcm"})
    assert twin.capabilities().tx.architecture == "pcm"
    assert twin.start(Frame(), "lockstep") == 31
    twin.control("restart", {})
    assert twin.start(Frame(), "lockstep") == 0


def test_waypoints_wait_at_the_end_or_loop():
    times, points = np.array([0, 2.0]), np.array([[0, 1, 0], [2, 1, 0]])
    assert Waypoints(times, points).at(np.array([-1, 0.5, 3]))[:, 0] == pytest.approx([0, 0.5, 2])
    assert Waypoints(times, points, loop=True).at(np.array([2.5]))[:, 0] == pytest.approx([0.5])
