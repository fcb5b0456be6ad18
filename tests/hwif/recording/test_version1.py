"""Every release must read data/version1.*. Never make those files again."""

import json
from dataclasses import replace

import numpy as np
import pytest
import sigmf

from hwif.recording import Reader, Writer
from twin.scenario import open_recording, replay


def test_what_it_holds():
    with Reader("old") as reader:
        header, (start, *reads) = reader.header, reader
    blocks = [block for read in reads for block in read.blocks]
    node, frame, last = header.capabilities, header.frame, blocks[-1]
    assert (node.carrier_hz, node.rx.chains, node.rx.elements, node.tx.architecture) == (120e9, 2, 32, "fcps")
    assert (frame.symbols, frame.slots, frame.dwell, frame.blocks_per_s) == (80, 4, 2, 100)
    assert [block.sequence for block in blocks] == [*range(10), *range(12, 20)]
    assert (blocks[0].beams, blocks[1].beams.label, last.beams.label) == (None, "scan", "track")
    assert last.time_s == pytest.approx(0.19 + 40 / 150e3)
    assert np.allclose(abs(last.beams.rx), 1)
    assert np.allclose(abs(last.symbols), 1)
    assert np.allclose(last.ue.position_m, [-1.5, 5, 1], atol=0.05)
    assert np.allclose(reads[-1].truths[0].values["targets_m"], [[0.438, 2.038, 0.6]], atol=1e-4)
    assert start.si_estimate.shape == (32, 32)

    opened = sigmf.fromfile("old.sigmf-meta")
    opened.validate()
    assert np.array_equal(opened.read_samples().T, np.hstack([block.samples for block in blocks]))

    front_end, scenario, settings = open_recording("old")
    front_end.close()
    assert (scenario.node.elements_per_chain, scenario.targets[0].rcs_dbsm) == (16, 10)
    assert settings.sensing.range_m == (1.5, 6)
    assert np.array_equal(settings.calibration.si_channel, start.si_estimate)


def test_it_still_tracks():
    report = replay("old.sigmf-meta")
    assert (report.blocks, report.blocks_lost, report.tracks) == (18, 2, 1)
    assert report.track_held > 0.9
    assert report.track_rmse_m < 0.02


def test_settings_may_gain_and_lose_keys():
    with Reader("old") as reader, Writer("new") as writer:
        stored = json.loads(reader.header.texts["settings"])
        stored["sensing"] = {"coast_s": 2.5, "unheard_of": 1}
        stored["calibration"]["unheard_of"] = stored["unheard_of"] = 1
        del stored["design"]
        scenario = reader.header.texts["scenario"] + "unheard_of = 1\n"
        texts = {"settings": json.dumps(stored), "scenario": scenario}
        writer.begin(replace(reader.header, texts=texts), next(reader))
        writer.add(next(reader))
    front_end, scenario, settings = open_recording("new")
    front_end.close()
    assert (settings.sensing.coast_s, settings.design.period_s, len(scenario.targets)) == (2.5, 0.1, 1)
