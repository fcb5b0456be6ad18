from dataclasses import replace

import numpy as np
import pytest

from hwif import Frame
from tests.rig import START, line, scene
from twin.control.limits import within_limits
from twin.control.search_beams import SearchBeams
from twin.node import ImpairmentsSection, NodeSection, Twin
from twin.node.modulation import gaussian
from twin.sensing import Canceller, SensingSection, polynomial
from twin.sensing.cancellation.polynomial import Term
from twin.sensing.hardware_estimate import HardwareEstimate
from twin.sensing.pipeline import Pipeline


def test_the_canceller_finds_the_terms_and_follows_a_change():
    rng = np.random.default_rng(0)
    sent = gaussian(rng, 4000)
    heard = 2 * sent + 0.1j * np.r_[0, 0, sent[:-2].conj()] - 0.05 * sent * abs(sent) ** 2
    found = Canceller.select(sent, heard, polynomial(5, 3), most=10)
    assert found.predict(sent) == pytest.approx(heard, abs=1e-4)
    assert {Term(1, 0), Term(0, 1, 2), Term(2, 1)} <= set(found.terms)
    following = Canceller([Term(1, 0)], forgetting=0.5)
    for gain in [1] * 5 + [3] * 20:
        following.learn(sent[:100], gain * sent[:100])
    assert following.coefficients == pytest.approx([3], abs=1e-4)


def sense(twin, tables, blocks_each, linear_only=False):
    """Runs a sensor under ever new search beams round the target."""
    caps, rng = twin.capabilities(), np.random.default_rng(0)
    known = HardwareEstimate(caps, twin.si_estimate())
    if linear_only:
        caps = replace(caps, tolerances=replace(caps.tolerances, nonlinear=False))
    sensor = Pipeline(caps, Frame(), SensingSection(), known)
    search = SearchBeams(known.radio, known.coupling, 4, rng)
    twin.start(Frame(), "lockstep")
    twin.set_tx(True)
    for id in range(1, tables + 1):
        cloud = START + rng.uniform(-0.2, 0.2, (16, 3)) * [3, 1, 1]
        beams = search.beams(cloud, None, known.uncertainty)
        beams = within_limits(beams, known.radio, known.coupling, known.uncertainty, 0.25, 1e-6, True)
        twin.set_beams(type(beams)(beams.tx, beams.precoder, beams.rx, id))
        for _ in range(blocks_each):
            blocks = twin.read(1, 0)
            yield blocks[0], twin.read_truth()[0].values, sensor.process(blocks)


@pytest.mark.parametrize("modulation", ["qpsk", "16qam"])
def test_both_stages_reach_the_noise_from_the_first_block_of_new_beams(modulation):
    faults = ImpairmentsSection(preset="d-band", saturation_dbm=24)
    levels = []
    for linear_only in (False, True):
        run = list(sense(Twin(NodeSection(modulation=modulation), scene(), faults), 5, 4, linear_only))[4:]
        levels.append(
            max(np.mean(abs(s.residual.cancellations[0].samples) ** 2) * 2 / s.noise_w for *_, s in run)
        )
    assert levels[0] < 1.3
    assert levels[1] > 20


def test_a_slow_target_is_not_cancelled():
    """Its Doppler lies well inside one block's resolution, so a per-block fit would take nearly all of it."""
    target = line(velocity=0.15 * START / np.linalg.norm(START))
    faults = ImpairmentsSection(si_error_db=-20)
    room = scene(target, ue=line([-1.5, 5, 1], rcs_dbsm=-300))
    run = list(sense(Twin(NodeSection(), room, faults), 6, 8))[-6:]
    for block, truth, sensed in run:
        echo = block.samples - truth["si_samples"]
        assert np.linalg.norm(sensed.residual.cancellations[0].samples - echo) < 0.1 * np.linalg.norm(echo)
