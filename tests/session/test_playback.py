import csv
import json
import socket

import numpy as np
import pytest

from hwif import FrontEnd, FrontEndError, LinkError
from twin.errors import InputError
from twin.scenario import Scenario, Session, play

ROOM = Scenario(format=1, duration_s=0.2)
WALK = ROOM.with_overrides({"duration_s": 1.2, "targets.0.waypoints": [[0, 1.2, 2.6, 1], [4, 0.4, 2.8, 1.2]]})


class Relay(FrontEnd):
    """A twin without its truth, whose reads pass through `fault`."""

    def __init__(self, fault):
        self.twin, self.fault, self.reads, self.running = ROOM.twin(), fault, 0, False

    def capabilities(self):
        return self.twin.capabilities()

    def start(self, frame, clock):
        self.running = True
        return self.twin.start(frame, clock)

    def set_beams(self, beams, at_block=0):
        return self.twin.set_beams(beams, at_block)

    def set_tx(self, on):
        self.twin.set_tx(on)

    def read(self, max_blocks, timeout_s):
        self.reads += 1
        return self.fault(self.reads, self.twin.read(max_blocks, timeout_s))

    def stop(self):
        self.running = False
        self.twin.stop()


def failing(error, reads):
    def fault(count, blocks):
        if count in reads:
            raise error
        return blocks

    return Relay(fault)


def test_the_log_is_the_same_over_the_wire_and_agrees_with_the_report(tmp_path):
    report = play(WALK, log=tmp_path / "near.csv", report=tmp_path / "report.json")
    play(WALK, log=tmp_path / "far.csv", in_process=False)
    assert (tmp_path / "near.csv").read_bytes() == (tmp_path / "far.csv").read_bytes()
    assert json.loads((tmp_path / "report.json").read_text())["track_rmse_m"] == report.track_rmse_m

    rows = list(csv.DictReader((tmp_path / "near.csv").read_text().splitlines()))
    assert (len(rows), report.blocks, report.sim_s) == (120, 120, 1.2)
    names = ("time_s", "x_m", "y_m", "z_m", "rate_bps_hz")
    tracked = np.array([[float(row[name]) for name in names] for row in rows if row["track"]])
    errors_m = tracked[:, 1:4] - ([1.2, 2.6, 1] + tracked[:, :1] * [-0.2, 0.05, 0.05])
    assert report.acquired_s == pytest.approx(tracked[0, 0])
    assert report.track_rmse_m == pytest.approx(np.sqrt((errors_m**2).sum(1).mean()), rel=1e-4)
    assert report.rate_bps_hz == pytest.approx(tracked[:, 4].mean())


def test_a_session_hands_each_block_to_its_observer_with_its_truth():
    batches = []
    with WALK.twin() as twin, Session(twin, WALK.settings, "lockstep", observer=batches.append) as session:
        for _ in range(3):
            session.step()
        assert (session.report().blocks, session.sim_s) == (3, 0.03)
    pairs = [pair for batch in batches for pair in zip(batch.updates, batch.truths, strict=True)]
    assert [(update.block.sequence, truth.sequence) for update, truth in pairs] == [(n, n) for n in range(3)]


@pytest.mark.parametrize(
    ("blocks_per_s", "duration_s", "blocks"), [(750, 0.028, 21), (100, 0.07, 7), (100, 1e-9, 1)]
)
def test_a_run_covers_its_duration_and_no_more(blocks_per_s, duration_s, blocks):
    assert (
        play(ROOM, overrides={"frame.blocks_per_s": blocks_per_s, "duration_s": duration_s}).blocks == blocks
    )


def test_time_adds_up_across_a_reconnection():
    front_end = failing(LinkError("Unplugged."), {8, 9})
    report = play(ROOM, connect=front_end)
    assert (report.blocks, report.sim_s, report.track_false) == (20, 0.2, None)
    assert not front_end.running


def test_lost_blocks_count_as_time_covered():
    report = play(ROOM, connect=Relay(lambda count, blocks: [] if count in (4, 5) else blocks))
    assert (report.blocks, report.blocks_lost, report.sim_s) == (18, 2, 0.2)


def test_a_recording_may_end_early():
    assert play(ROOM, connect=failing(EOFError(), {6})).blocks == 5


@pytest.mark.parametrize(
    "error", [FrontEndError("Overheated."), LinkError("Unplugged."), KeyboardInterrupt()]
)
def test_a_run_that_breaks_off_keeps_what_it_has(tmp_path, error):
    front_end = failing(error, range(6, 10**6))
    with pytest.raises(type(error)):
        play(ROOM, connect=front_end, log=tmp_path / "a.csv", report=tmp_path / "a.json", retry_s=0.05)
    assert len((tmp_path / "a.csv").read_text().splitlines()) == 1 + 5
    assert "broke off after 0.05 s" in json.loads((tmp_path / "a.json").read_text())["unmet"][0]
    assert isinstance(error, LinkError) or not front_end.running


def test_a_front_end_that_sends_nothing_does_not_hang_the_run():
    with pytest.raises(FrontEndError, match="sent no block"):
        play(ROOM, connect=Relay(lambda count, blocks: []), retry_s=0.05)


def test_a_run_that_never_starts_leaves_earlier_outputs_alone(tmp_path):
    outputs = {"log": tmp_path / "a.csv", "report": tmp_path / "a.json"}
    for path in outputs.values():
        path.write_text("earlier")
    with pytest.raises(InputError, match=r"frame\.slots"):
        play(ROOM, overrides=["frame.slots=1"], connect=ROOM.twin(), **outputs)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        with pytest.raises(LinkError, match="stayed down"):
            play(ROOM, connect=f"tcp://127.0.0.1:{deaf.getsockname()[1]}", retry_s=0, **outputs)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["earlier"] * 2


@pytest.mark.parametrize(
    ("outputs", "message"),
    [
        ({"log": "gone/a.csv"}, "--log .*does not exist"),
        ({"report": "."}, "--report .*is a folder"),
        ({"log": "a", "report": "./a"}, "also given as --log"),
        ({"report": "room.toml"}, "also an input"),
        ({"log": "path.csv"}, "also an input"),
        ({"log": "a" * 300}, "cannot be written"),
    ],
)
def test_outputs_are_checked_before_the_run(tmp_path, monkeypatch, outputs, message):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "path.csv").write_text("0,1,2,1")
    (tmp_path / "room.toml").write_text("format = 1\n[[targets]]\ntrajectory = 'path.csv'")
    batches = []
    with pytest.raises(InputError, match=message):
        play("room.toml", observer=batches.append, **outputs)
    assert not batches
    assert sorted(path.name for path in tmp_path.iterdir()) == ["path.csv", "room.toml"]
