"""Unaligned chains: one complex gain on each, outside the analog networks."""

from dataclasses import replace

import numpy as np
import pytest

from hwif import Beams, Frame
from tests.rig import UE, line
from twin.node import Body, Event, ImpairmentsSection, NodeSection, RoomSection, Scene, Twin, Waypoints
from twin.node.flaws import Flaws
from twin.node.motion import at_rest
from twin.node.person import Walker

NARROW = Frame(symbols=20)
WIDE = Frame(symbols=20, dwell=1, subcarriers=8, spacing_hz=120e6)
ANY = {"chain_phase_deg": 180, "chain_gain_db": 1}
RELOCK = Event(time_s=0.01, kind="relock")
FREE = Scene(Body(at_rest(UE)), (line(velocity=(0.3, 0.2, 0), rcs_dbsm=10),))


def build(faults, scene=FREE, seed=0, **node):
    node = {"elements_per_chain": 4, "tx_chains": 3, "chain_noise_dbm": -300} | node
    return Twin(NodeSection(**node), scene, ImpairmentsSection(**faults), seed)


def hear(twin, frame, precoder=1, blocks=1):
    """The last block and its truth, under random beams."""
    caps, rng = twin.capabilities(), np.random.default_rng(1)
    tx, rx = (p.gains(7 * rng.random((4, p.elements, p.links))) for p in (caps.tx, caps.rx))
    twin.control("restart", {})
    twin.start(frame, "lockstep")
    twin.set_beams(Beams(tx, np.full((4, caps.tx.chains), 0.02 + 0j) * precoder, rx))
    twin.set_tx(True)
    return twin.read(blocks, 0)[-1], twin.read_truth()[-1].values


def pair_gains(faults, blocks=1, scene=FREE, **more):
    """(rx_chain, tx_chain): what the fault multiplies each pair's samples by."""
    twins = build(faults, scene, **more), build({}, scene, **more)
    ratios = []
    for alone in np.eye(twins[0].capabilities().tx.chains):
        got, aligned = (hear(twin, NARROW, alone, blocks)[0].samples[:, 0] for twin in twins)
        ratios.append(got / aligned)
    return np.array(ratios, complex).T


def furnished():
    walker = Walker(Waypoints(np.array([0.0, 5.0]), np.array([[1, 2.5, 0.2], [-1, 4, 0.2]])), floor_m=-1.0)
    return replace(FREE, targets=(*FREE.targets, Body(walker, 0)), room=RoomSection(furniture_points=2))


@pytest.mark.parametrize("architecture", ["fcps", "pcps", "pcm", "fda"])
@pytest.mark.parametrize(("frame", "room"), [(NARROW, False), (WIDE, False), (NARROW, True), (WIDE, True)])
def test_the_gains_act_on_the_precoder_and_on_the_samples(architecture, frame, room):
    gains = pair_gains(ANY, architecture=architecture)
    tx, rx = gains[0], gains[:, 0] / gains[0, 0]
    assert gains == pytest.approx(np.outer(rx, tx), rel=1e-5)
    scene = furnished() if room else FREE
    others = {"clutter_points": 2, "chain_skew_s": 1e-10, "phase_error_deg": 5}
    block, truth = hear(build(ANY | others, scene, architecture=architecture), frame)
    aligned, expected = hear(build(others, scene, architecture=architecture), frame, tx)
    rx = rx.reshape(-1, *[1] * (block.samples.ndim - 1))
    si, echo = truth["si_samples"], block.samples - truth["si_samples"]
    assert np.linalg.norm(si - rx * expected["si_samples"]) < 1e-4 * np.linalg.norm(si)
    wanted = rx * (aligned.samples - expected["si_samples"])
    assert np.linalg.norm(echo - wanted) < 0.02 * np.linalg.norm(echo)
    assert block.ue.channel == pytest.approx(aligned.ue.channel)


@pytest.mark.parametrize("frame", [NARROW, WIDE])
@pytest.mark.parametrize("scene", [FREE, replace(FREE, room=RoomSection())])
def test_the_downlink_has_the_tx_chains_phases(frame, scene):
    faults = {"chain_phase_deg": 180}
    cases = [(faults, 1), ({}, pair_gains(faults)[0]), ({}, 1)]
    got, expected, aligned = (hear(build(f, scene), frame, v)[1]["rate_bps_hz"] for f, v in cases)
    assert got == pytest.approx(expected, abs=1e-3)
    assert abs(got - aligned) > 0.01


@pytest.mark.parametrize("phase_deg", [0, 20, 90, 180])
def test_the_gains_have_the_declared_variance(phase_deg):
    faults = {"chain_phase_deg": phase_deg, "chain_gain_db": 1}
    radio = NodeSection(architecture="fda", tx_chains=1, rx_chains=64, elements_per_chain=32).radio()
    gains = Flaws(radio, ImpairmentsSection(**faults), (), seed=0).condition(0).chain_gains[1]
    assert np.std(20 * np.log10(abs(gains))) == pytest.approx(1, rel=0.07)
    declared = build(faults).capabilities().tolerances.chain_variance
    assert np.mean(abs(gains - 1) ** 2) == pytest.approx(declared, rel=0.1)
    assert (declared == 2) == (phase_deg == 180)
    assert build({}).capabilities().tolerances.chain_variance == 0


def test_a_relock_draws_new_phases_and_keeps_the_sizes():
    scene = replace(FREE, events=(RELOCK,))
    before, after = (pair_gains(ANY, blocks, scene) for blocks in (1, 2))
    assert before == pytest.approx(pair_gains(ANY, 2), rel=1e-5)
    assert abs(after) == pytest.approx(abs(before), rel=1e-5)
    assert np.ptp(np.angle(after / before)) > 1


def test_a_relock_leaves_the_other_events_their_values():
    later = Event(time_s=0.02, kind="si_jump", size_db=-3), Event(time_s=0.02, kind="fail", share=0.3)
    with_it, without = (build({}, replace(FREE, events=events)) for events in ((RELOCK, *later), later))
    assert (hear(with_it, NARROW, blocks=3)[0].samples == hear(without, NARROW, blocks=3)[0].samples).all()
