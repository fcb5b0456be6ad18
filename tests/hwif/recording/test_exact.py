"""A replay gives the track of the run that was recorded."""

import json
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import sigmf

from hwif import LinkError
from hwif.recording import Files, Reader, Start
from twin.errors import InputError
from twin.node import Twin
from twin.scenario import Session, load, open_recording, play, replay
from twin.sensing.calibration import Calibration

TIMING = {"wall_s": 0, "designs": 0, "design_ms_median": 0, "latency_ms_p99": 0, "unmet": ()}
DROP = {"kind": "drop", "time_s": 0.083, "duration_s": 0.03}
TIGHTEN = {"kind": "set", "time_s": 0.1, "design": {"max_peb_m": 1e-6}}


def tracks(updates):
    return [[(t.id, *t.position_m, *t.velocity_m_s, t.peb_m) for t in update.tracks] for update in updates]


def replayed(name, **options):
    updates = []
    return replay(name, observer=lambda batch: updates.extend(batch.updates), **options), updates


def played(scenario, **options):
    updates = []
    return play(scenario, observer=lambda batch: updates.extend(batch.updates), **options), updates


def assert_exact(scenario, **options):
    first, live = played(scenario, record="take", log="live.csv", **options)
    second, again = replayed("take.sigmf-meta", log="again.csv")
    assert any(tracks(live))
    assert tracks(again) == tracks(live)
    assert Path("again.csv").read_bytes() == Path("live.csv").read_bytes()
    assert replace(second, **TIMING) == replace(first, **TIMING)
    return second, again


@pytest.mark.parametrize(
    "overrides",
    [
        {"frame.blocks_per_s": 750, "duration_s": 0.15},
        {"node.architecture": "pcm", "node.rx_chains": 3},
        {"node.architecture": "fda"},
        {"events": [TIGHTEN]},
    ],
    ids=["gapless", "pcm", "fda", "schedule"],
)
def test_a_lockstep_run_repeats_exactly(overrides):
    assert_exact(load("small.toml", overrides))


def test_a_run_with_hardware_faults_repeats_exactly():
    assert_exact(load("lab", {"impairments.preset": "d-band", "duration_s": 0.4}))


def test_lost_blocks_stay_lost_and_start_a_sigmf_segment():
    report, updates = assert_exact(load("small.toml", {"events": [DROP], "frame.blocks_per_s": 750}))
    assert report.blocks_lost == 22
    after = next(index for index, update in enumerate(updates) if update.lost)
    opened = sigmf.fromfile("take.sigmf-meta")
    opened.validate()
    segments = [(c["core:sample_start"], c["fdtwin:sequence"]) for c in opened.get_captures()]
    assert segments == [(80 * index, index + 22 * (index >= after)) for index in range(len(updates))]
    assert all(c["core:global_index"] == 200 * c["fdtwin:sequence"] for c in opened.get_captures())
    assert np.array_equal(opened.read_samples().T, np.hstack([update.block.samples for update in updates]))


class Rebooting(Twin):
    """Loses its link once, and comes back at time 0 with another SI estimate."""

    reads = 0

    def read(self, max_blocks, timeout_s):
        self.reads += 1
        if self.reads == 11:
            self.control("restart", {})
            raise LinkError("The power failed.")
        return super().read(max_blocks, timeout_s)

    def si_estimate(self):
        return super().si_estimate() * (1 + 1e-6 * (self.reads > 0))


def test_a_reconnection_starts_the_replay_afresh_too():
    scenario = load("small.toml")
    _, updates = assert_exact(scenario, connect=Rebooting(scenario.node, scenario.scene()))
    assert [update.block.sequence for update in updates] == [*range(10), *range(10)]
    assert [bool(updates[index].tracks) for index in (9, 10, 19)] == [True, False, True]


class Bursty(Twin):
    """Reads of uneven sizes, some longer than a lockstep controller asks for, as in real time."""

    def read(self, max_blocks, timeout_s):
        self.reads = getattr(self, "reads", 0) + 1
        return super().read((3, 21, 1, 13)[self.reads % 4], timeout_s)


def test_reads_of_any_size_are_batched_as_they_were():
    scenario = load("small.toml", {"frame.blocks_per_s": 750, "design.period_s": 0.03})
    assert_exact(scenario, connect=Bursty(scenario.node, scenario.scene()))


def test_a_moved_recording_needs_none_of_its_scenarios_files(fdtwin):
    Path("path.csv").write_text("time_s,x_m,y_m,z_m\n0,0.4,2.0,0.6\n1,0.6,2.2,0.6\n")
    twin = load("small.toml").twin()
    measured = np.asfortranarray(twin.si_estimate() * (1 + 1e-6))
    Path("cal.npz").write_bytes(Calibration.of(twin.capabilities(), si_channel=measured).to_bytes())
    keys = "--set targets.0.trajectory=path.csv --set calibration=cal.npz"
    assert fdtwin(f"run small.toml {keys} --record take.1 --log live.csv").exit_code == 0
    Path("far").mkdir()
    for old, new in zip(Files.of("take.1"), Files.of("far/renamed"), strict=True):
        shutil.move(old, new)
    for name in ("small.toml", "path.csv", "cal.npz"):
        Path(name).unlink()

    assert fdtwin("replay far/renamed.sigmf-meta --log again.csv --report r.json").exit_code == 0
    assert Path("again.csv").read_bytes() == Path("live.csv").read_bytes()
    assert json.loads(Path("r.json").read_text())["track_rmse_m"] < 0.02
    front_end, scenario, settings = open_recording("far/renamed")
    front_end.close()
    assert scenario.targets[0].trajectory.name == "path.csv"
    assert np.array_equal(settings.calibration.si_channel, measured)


def test_a_recording_begun_mid_run_finds_the_target_again():
    scenario = load("small.toml")
    with Session(scenario.twin(), scenario.settings, "lockstep") as session:
        for _ in range(15):
            session.step()
        assert session.record("take") == session.recording == Path("take.sigmf-meta")
        with pytest.raises(InputError, match="Stop that recording first"):
            session.record("other")
        for _ in range(20):
            session.step()
        session.stop_recording()
        assert session.recording is None
        session.step()
    report, updates = replayed("take")
    assert [update.block.sequence for update in updates] == list(range(15, 35))
    assert (report.blocks_lost, report.tracks, report.track_held) == (0, 1, 1)
    assert report.track_rmse_m < 0.02


def test_new_capabilities_end_the_recording_but_a_restart_does_not():
    scenario = load("small.toml")
    with Session(scenario.twin(), scenario.settings, "lockstep") as session:
        session.record("take")
        session.step()
        session.controller.control("restart", {})
        session.step()
        session.controller.control("architecture", {"name": "pcm"})
        batch = session.step()
        assert batch.updates
        assert any(notice.warning and "capabilities have changed" in notice.text for notice in batch.notices)
        assert session.recording is None
        with Reader("take") as reader:
            assert reader.finished
            assert [isinstance(entry, Start) for entry in reader] == [True, False, True, False]
        session.record("next")
        session.step()
    with Reader("next") as reader:
        assert reader.header.capabilities.tx.architecture == "pcm"
