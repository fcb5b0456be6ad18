"""Recording in real time, on a disk that is slow to finish a file."""

import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from hwif.recording import Reader, Writer
from twin.errors import InputError
from twin.scenario import load
from twin.session import Session, open_recording
from twin.station import StationClient
from twin.station.service import Station
from twin.station.source import Source

PATIENCE_S = 60
ROOM = load("empty", ["node.elements_per_chain=16"])


@pytest.fixture
def disk(monkeypatch):
    """`Writer.close` sets the first event, and waits for the second."""
    closing, freed, close = threading.Event(), threading.Event(), Writer.close

    def slow(writer):
        closing.set()
        assert freed.wait(PATIENCE_S)
        close(writer)

    monkeypatch.setattr(Writer, "close", slow)
    yield closing, freed
    freed.set()


def read(session):
    while not session.step().updates:
        pass


def finished(path):
    with Reader(path) as reader:
        return reader.finished


def test_the_loop_goes_on_and_records_again_while_a_recording_is_finished(disk, tmp_path):
    with Session(ROOM.twin(), ROOM.settings, "realtime") as session:
        first = session.record(tmp_path / "first")
        read(session)
        saved = session.stop_recording_nowait()
        second = session.record(tmp_path / "second")
        read(session)
        assert not saved.done()
        disk[1].set()
        assert saved.result(PATIENCE_S) == ""
        assert finished(first)
    assert finished(second)


def test_stop_recording_returns_only_when_the_files_are_whole(disk, tmp_path):
    with Session(ROOM.twin(), ROOM.settings, "realtime") as session, ThreadPoolExecutor(1) as pool:
        path = session.record(tmp_path / "a")
        read(session)
        stopped = pool.submit(session.stop_recording)
        assert disk[0].wait(PATIENCE_S)
        waited = not stopped.done()
        disk[1].set()
        assert (waited, stopped.result(PATIENCE_S), finished(path)) == (True, None, True)


def test_opening_a_recording_runs_no_code_from_its_folder(tmp_path):
    (tmp_path / "stowaway.py").write_text("open(__file__ + '.ran', 'w').close()")
    with Session(ROOM.twin(), ROOM.settings, "lockstep") as session:
        path = session.record(tmp_path / "a")
        read(session)
    with pytest.raises(InputError, match="stowaway"):
        open_recording(path, {"sensing.tracker": "stowaway:Tracker"})
    assert not (tmp_path / "stowaway.py.ran").exists()


def test_a_station_runs_on_and_answers_once_the_files_are_finished(disk, tmp_path):
    (closing, freed), stop = disk, threading.Event()

    def more_blocks():
        client.reacquire()
        before = client.watch(PATIENCE_S).status.blocks
        while client.watch(PATIENCE_S).status.blocks < before + 20:
            pass

    with Station() as station, StationClient(station.endpoint, timeout_s=PATIENCE_S) as client:
        with ThreadPoolExecutor(2) as pool:
            running = pool.submit(station.run, Source(ROOM, ROOM.settings, ROOM.twin(), "room"), stop)
            try:
                client.record(tmp_path / "take")
                more_blocks()
                answer = pool.submit(client.stop_recording)
                assert closing.wait(PATIENCE_S)
                more_blocks()
                assert not answer.done()
                freed.set()
                answer.result(PATIENCE_S)
                assert finished(tmp_path / "take")
            finally:
                freed.set()
                stop.set()
        running.result()
