"""The loop under stalls, outages, frozen workers and malformed input."""

import os
import threading
from dataclasses import replace

import numpy as np
import psutil
import pytest

from hwif import FrontEndError, LinkError, RefusedError, Truth
from hwif.recording import Writer
from tests.hwif.fake import until
from tests.rig import drive, line, scene
from twin.control import Controller, Settings
from twin.control.liveness import Health, LivenessMonitor
from twin.control.outage import Mark, missed_blocks
from twin.control.worker import ProcessWorker, Worker
from twin.node import NodeSection, Twin
from twin.scenario import Scenario
from twin.session import Session, play, replay
from twin.session.log import COLUMNS
from twin.station.aggregator import Aggregator

ROOM = Scenario(format=1, duration_s=0.2)


class Rig(Twin):
    def __init__(self):
        super().__init__(NodeSection(elements_per_chain=16), scene(line()))
        self.on, self.error = False, None
        self.spoil_block = self.spoil_truth = lambda given: given

    def set_tx(self, on):
        if self.error:
            raise self.error
        super().set_tx(on)
        self.on = on

    def read(self, max_blocks, timeout_s):
        return [self.spoil_block(block) for block in super().read(max_blocks, timeout_s)]

    def read_truth(self):
        return self.spoil_truth(super().read_truth())


@pytest.fixture
def no_processes(monkeypatch):
    monkeypatch.setattr("twin.control.controller.ProcessWorker", lambda idle: Worker())


def texts(loop):
    return [notice.text for notice in loop.take_notices()]


def test_a_stall_switches_a_front_end_in_this_process_off_and_on_again(no_processes, monkeypatch):
    monkeypatch.setattr("hwif.transport.watchdog.STALL_S", 0.1)
    rig = Rig()
    with Controller(rig, Settings(), "realtime") as loop:
        loop.step()
        until(lambda: not rig.on)
        until(lambda: loop.step() and rig.on)
        assert any("stalled" in text for text in texts(loop))
        until(lambda: not rig.on)
        loop.set_tx(False)
        drive(loop, 2)
        assert not rig.on


def test_tx_is_not_logged_as_switched_until_it_is():
    rig = Rig()
    with Controller(rig, Settings(), "lockstep") as loop:
        drive(loop, 1)
        texts(loop)
        rig.error = LinkError("No answer.")
        loop.set_tx(False)
        loop.set_tx(False)
        said = texts(loop)
        assert "TX off." not in said
        assert sum("TX off is not confirmed" in text for text in said) == 2
        rig.error = None
        drive(loop, 1)
        assert "TX off." in texts(loop)
        rig.error = RefusedError("Interlock.")
        with pytest.raises(RefusedError):
            loop.set_tx(True)
        assert (texts(loop), loop.tx_on) == (["TX on is not confirmed. Interlock."], False)


def test_the_report_counts_the_blocks_that_the_log_skips_in_an_outage(tmp_path):
    def unplug(block):
        if block.sequence in (5, 6, 7):
            raise LinkError("Unplugged.")
        return block

    rig = Rig()
    rig.spoil_block = unplug
    report = play(ROOM, connect=rig, log=tmp_path / "a.csv")
    blocks = {
        int(row.split(",")[COLUMNS.index("block")])
        for row in (tmp_path / "a.csv").read_text().splitlines()[1:]
    }
    assert report.blocks_lost == max(blocks) + 1 - len(blocks) == 3


@pytest.mark.parametrize(
    ("sequence", "live", "missed"), [(754, True, 254), (0, True, 250), (10**9, True, 250), (0, False, 0)]
)
def test_an_outage_is_counted_by_the_clock_where_the_numbers_begin_anew(sequence, live, missed):
    assert missed_blocks(Mark(500, 100, 10.0), Mark(sequence, 100, 12.5), live) == missed


@pytest.mark.parametrize("at_start", [True, False])
def test_a_frozen_worker_is_replaced_with_a_warning(monkeypatch, at_start):
    monkeypatch.setattr("twin.control.liveness.FROZEN_S", 0.5)
    worker = ProcessWorker(False)
    try:
        frozen = psutil.Process(worker._process.pid)
        if not at_start:
            worker.wait_ready()
        frozen.suspend()
        worker.wait_ready()
        if not at_start:
            assert worker.submit(None).result(60).warned
        assert ["frozen" in text for text in worker.take_warnings()] == [True]
        assert not frozen.is_running()
        assert not worker.submit(None).result(60).error
    finally:
        worker.close()


def test_a_worker_that_spins_is_given_up():
    monitor = LivenessMonitor(os.getpid(), 0.02)
    assert monitor.poll() is Health.WORKING
    assert until(lambda: sum(range(10**5)) and monitor.poll() is Health.SPINNING)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("targets_m", np.zeros(3)),
        ("targets_m", np.zeros((1, 2))),
        ("targets_m", np.zeros((1, 3), complex)),
        ("ue_m", "here"),
        ("peb_m", np.zeros(0)),
        ("rate_bps_hz", np.zeros(2)),
        ("rate_bps_hz", 1e308),
        ("power_w", np.zeros((2, 2))),
        ("si_analog_w", None),
        ("si_samples", np.zeros((3, 3))),
        ("extra", [[1], [2, 3]]),
        ("list", None),
    ],
)
def test_malformed_truth_gives_one_warning_and_is_left_out(tmp_path, name, value):
    rig, aggregator, warnings = Rig(), Aggregator(), []
    rig.spoil_truth = lambda rows: (
        None if name == "list" else [Truth(row.sequence, {**row.values, name: value}) for row in rows]
    )
    with Session(rig, Settings(), "lockstep", log=tmp_path / "a.csv") as session:
        session.record(tmp_path / "a")
        for _ in range(3):
            batch = session.step()
            aggregator.add(batch, Settings().design, 0.01)
            aggregator.take()
            warnings += [notice.text for notice in batch.notices if notice.warning]
    assert [name in text for text in warnings] == [True]
    assert batch.truths == [None] if name == "list" else name not in batch.truths[0].values
    assert '"blocks": 3' in session.report().to_json()


@pytest.mark.parametrize(
    ("name", "change"),
    [
        ("samples", lambda block: block.samples.T),
        ("symbols", lambda block: block.symbols[1:]),
        ("ue", lambda block: replace(block.ue, position_m=np.zeros(2))),
    ],
)
def test_a_malformed_block_is_a_failure_of_the_front_end(name, change):
    rig = Rig()
    rig.spoil_block = lambda block: replace(block, **{name: change(block)})
    with pytest.raises(FrontEndError, match=f"sent {name}"):
        play(ROOM, connect=rig)


@pytest.mark.parametrize(
    ("name", "change", "lost"),
    [
        ("samples", lambda block: block.samples * np.nan, 1),
        ("time_s", lambda block: np.inf, 1),
        ("ue", lambda block: replace(block.ue, position_error_m=1e308), 0),
    ],
)
def test_a_glitch_costs_no_more_than_its_block(name, change, lost):
    rig, notices = Rig(), []
    rig.spoil_block = lambda block: replace(block, **{name: change(block)}) if block.sequence == 3 else block
    report = play(ROOM, connect=rig, observer=lambda batch: notices.extend(batch.notices))
    assert (report.blocks, report.blocks_lost) == (20 - lost, lost)
    assert sum("absurd" in notice.text for notice in notices) == 1


@pytest.mark.skipif(os.name != "posix", reason="this needs a FIFO")
@pytest.mark.parametrize("room_bytes", [1 << 20, 1000])
def test_a_log_that_nobody_reads_stops_nothing_and_hides_no_loss(
    no_processes, monkeypatch, tmp_path, room_bytes
):
    monkeypatch.setattr("twin.session.log._LIMIT_BYTES", room_bytes)
    os.mkfifo(fifo := tmp_path / "log")
    notices, rows = [], []
    reader = threading.Thread(target=lambda: rows.extend(fifo.read_text().splitlines()[1:]), daemon=True)
    with Session(Rig(), Settings(), "realtime", log=fifo) as session:
        while session.report().blocks < 30:
            notices += session.step().notices
        reader.start()
    reader.join()
    report = session.report()
    lacking = report.blocks - len({row.split(",")[COLUMNS.index("block")] for row in rows})
    assert bool(lacking) == (room_bytes == 1000) == any("left out" in notice.text for notice in notices)
    assert [f"lacks {lacking} blocks" in text for text in report.unmet] == [True] * bool(lacking)


@pytest.mark.parametrize("room_bytes", [1 << 30, 1])
def test_a_stuck_disk_does_not_stop_a_loop_that_records(no_processes, monkeypatch, tmp_path, room_bytes):
    freed, add = threading.Event(), Writer.add
    monkeypatch.setattr(Writer, "add", lambda *arguments: freed.wait(60) and add(*arguments))
    monkeypatch.setattr("twin.session.recorder._LIMIT_BYTES", room_bytes)
    with Session(Rig(), Settings(), "realtime") as session:
        path, reads = session.record(tmp_path / "a"), 0
        while reads < 5:
            reads += bool(session.step().updates)
        freed.set()
    whole = replay(path).blocks == session.report().blocks
    assert whole == (room_bytes > 1) == ("does not keep up" not in session.recording_error)
