"""Going back in time: a seek against playing, bookmarks, and saving what has just happened."""

import errno
import json
import math
import shutil
import subprocess
import sys
from concurrent.futures import Future
from contextlib import closing, contextmanager, suppress
from pathlib import Path

import numpy as np
import pytest

from hwif.recording import Read, Reader, Start
from tests.session.recordings import rewrite
from tests.station.rig import PATIENCE_S
from twin.errors import InputError
from twin.scenario import load
from twin.session import Session, play, replay
from twin.session.recent import Recent
from twin.session.tap import Capture
from twin.station import playhead
from twin.station.bookmarks import Bookmarks
from twin.station.commands import Commands
from twin.station.protocol import Command
from twin.station.source import Source

RELEASED = Path(__file__).parents[1] / "recording" / "data"


@pytest.fixture
def old(tmp_path):
    for path in RELEASED.glob("version1.*"):
        shutil.copy(path, tmp_path)
    return tmp_path / "version1.sigmf-meta"


@pytest.fixture(autouse=True)
def _close_checkpoints(monkeypatch):
    monkeypatch.setattr(playhead, "SPACING_S", 0.05)


@contextmanager
def opened(path):
    with closing(Source.recording(str(path))) as source:
        commands = Commands(source, source.start())
        with closing(commands.player):
            commands.player.paused = True
            yield commands


def do(commands, name, **arguments):
    outcome = commands.carry_out(Command(name, arguments))
    while isinstance(outcome, Future) and not commands.player.arrived:
        commands.player.work(ended=False)
    commands.player.conclude()
    return commands.player.take()


def view(commands, items):
    """What a watcher who has been sent `items` shows, as plain numbers."""
    analyser, now_s = commands.analyser, commands.player.head.elapsed_s
    readings, spectra = analyser.readings(now_s), analyser.spectra(True)
    report = json.loads(commands._session.report().to_json())
    of = lambda topic: [value for name, value in items if name == topic]  # noqa: E731
    return {
        "time": now_s,
        "tracks": [(t.id, t.position_m, t.covariance) for t in of("estimate")[-1].tracks],
        "traces": np.concatenate(of("traces")),
        "truth": np.concatenate(of("truth_traces")),
        "doppler": [each.power_db for each in of("micro_doppler")],
        "events": [(event.elapsed_s, event.text) for event in of("events")],
        "readings": [vars(track) for track in readings.tracks],
        "maps": spectra and {k: v for k, v in vars(spectra).items() if isinstance(v, np.ndarray)},
        "report": {
            k: v for k, v in report.items() if not k.startswith(("wall", "latency", "real", "pace", "speed"))
        },
    }


def assert_seeks_equal_playing(path):
    with opened(path) as commands:
        items, played = [], []
        with suppress(EOFError):
            while True:
                items += do(commands, "step_by", batches=1)
                played.append(view(commands, items))
    with opened(path) as commands:
        do(commands, "step_by", batches=1)
        # The scout's checkpoints, in a session that has not been there.
        while (timeline := commands.player.timeline).indexed_s < timeline.end_s:
            commands.player.work(ended=False)
        assert timeline.end_s == played[-1]["time"]
        for index in (-2, len(played) // 2, 0, -1):
            items = do(commands, "seek", elapsed_s=played[index]["time"] - 1e-6, wait=True)
            np.testing.assert_equal(view(commands, items), played[index])
        np.testing.assert_equal(view(commands, do(commands, "step_by", batches=-2)), played[-3])
        assert not commands.player.take_warning()
    return played[-1]


def test_a_seek_in_a_released_recording_shows_what_playing_does(old):
    assert assert_seeks_equal_playing(old)["tracks"]


@pytest.mark.parametrize(("name", "duration_s"), [("lab", 0.4), ("people", 0.5)])
def test_a_seek_shows_what_playing_does(tmp_path, name, duration_s):
    report = play(name, overrides={"duration_s": duration_s}, record=tmp_path / "take", in_process=True)
    last = assert_seeks_equal_playing(tmp_path / "take")
    assert last["tracks"]
    assert last["report"]["track_rmse_m"] == pytest.approx(report.track_rmse_m, rel=1e-9)


def test_a_seek_crosses_a_reconnection(old, tmp_path):
    def again(read):
        return [Start(read.blocks[0].sequence), read] if read.blocks[0].sequence == 12 else [read]

    last = assert_seeks_equal_playing(rewrite(old, tmp_path / "twice", again))
    assert any("again" in text for _, text in last["events"])


def test_a_seek_undoes_what_was_done_to_the_replay(old):
    with opened(old) as commands:
        do(commands, "step_by", batches=1)
        before = view(commands, do(commands, "seek", elapsed_s=0.19, wait=True))
        do(commands, "seek", elapsed_s=0.15, wait=True)
        do(commands, "reacquire")
        np.testing.assert_equal(view(commands, do(commands, "seek", elapsed_s=0.19, wait=True)), before)
        with pytest.raises(InputError, match="not a number"):
            do(commands, "seek", elapsed_s=math.nan, wait=True)
        with pytest.raises(InputError, match="Give one from"):
            do(commands, "set_speed", speed=0.0)


def test_without_room_for_checkpoints_a_seek_is_still_right(old):
    with opened(old) as commands:
        do(commands, "step_by", batches=1)
        commands.player._index.shelf._room = 0
        before = view(commands, do(commands, "seek", elapsed_s=0.15, wait=True))
        assert "indexed no further" in commands.player.take_warning()
        do(commands, "seek", elapsed_s=0.19, wait=True)
        np.testing.assert_equal(view(commands, do(commands, "seek", elapsed_s=0.15, wait=True)), before)


def test_bookmarks_last_and_are_never_written_over_what_cannot_be_read(old, monkeypatch):
    contents = {path: path.read_bytes() for path in old.parent.iterdir()}
    marks = Bookmarks(old, "id")
    for elapsed_s, note in ((0.1, "first"), (0.05, "<b>é\n"), (0.1, "second"), (0.15, "")):
        marks.add(elapsed_s, note)
    marks.remove(0.15)
    assert [(each.elapsed_s, each.note) for each in Bookmarks(old, "id").all] == [
        (0.05, "<b>é "),
        (0.1, "second"),
    ]
    assert Bookmarks(old, "another recording's").all == ()
    assert all(path.read_bytes() == content for path, content in contents.items())

    def refuse(*arguments, **keys):
        raise OSError(errno.EROFS, "Read-only file system")

    with monkeypatch.context() as patch:
        patch.setattr(Path, "write_text", refuse)
        with pytest.raises(InputError, match=r"Read-only.*Copy the recording"):
            marks.add(0.0, "")
    assert len(marks.all) == 2
    for text, problem in (("{", "Mend that file"), ('{"format": 2}', "Upgrade"), ("[]", "Mend that file")):
        marks.path.write_text(text)
        assert problem in Bookmarks(old, "id").problem
        with pytest.raises(InputError, match=problem):
            marks.add(0.0, "")
        assert marks.path.read_text() == text


def test_the_last_seconds_of_unaligned_chains_replay_with_their_commands(tmp_path):
    scenario = load("lab", {"impairments.chain_phase_deg": 180, "frame.blocks_per_s": 100})
    with Session(scenario.twin(), scenario.settings, "lockstep", keep_s=0.5) as session:
        while session.sim_s < 1.0:
            session.step()
        session.note_command("Did something.")
        session.step()
        path, error = session.recent.save(tmp_path / "late", scenario)
        assert error.result() == ""
    notices = []
    report = replay(path, observer=lambda batch: notices.extend(n.text for n in batch.notices))
    assert 0.5 <= report.sim_s < 0.9
    assert (report.blocks_lost, report.tracks) == (0, 1)
    assert report.track_rmse_m < 0.02
    assert "Operator: Did something." in notices
    assert json.loads(path.read_text())["global"]["fdtwin:format"] == 3


def test_the_kept_blocks_are_bounded_and_can_be_set_aside(old, tmp_path):
    recent = Recent(30.0, limit_bytes=60_000)
    with Reader(old) as reader:
        header, (start, *reads) = reader.header, reader
    with closing(Source.recording(str(old))) as source:
        for read in reads:
            begin = Start(read.blocks[0].sequence, start.si_estimate)
            capture = Capture(header.capabilities, header.frame, read.blocks, begin, False)
            recent.add(capture, read.truths, source.settings)
            assert recent.size <= 60_000
            if read is reads[8]:
                recent.hold()
    for held, last in ((True, reads[8]), (False, reads[-1])):
        path, error = recent.save(tmp_path / f"{held}", held=held)
        assert error.result() == ""
        with Reader(path) as reader:
            saved = [entry for entry in reader if isinstance(entry, Read)]
        assert 1 < len(saved) < 9
        assert np.array_equal(saved[-1].blocks[-1].samples, last.blocks[-1].samples)
    with pytest.raises(InputError, match="No blocks are set aside"):
        recent.save(tmp_path / "again", held=True)


def test_the_command_opens_a_recording(old):
    def gui(*arguments):
        command = [sys.executable, "-m", "twin", "gui", str(old), "--no-window", *arguments]
        return subprocess.run(command, capture_output=True, text=True, timeout=PATIENCE_S, check=False)

    report = old.with_name("report.json")
    assert gui("--after", "1", "--report", str(report)).returncode == 0
    assert json.loads(report.read_text())["blocks"]
    assert "leave out --connect" in gui("--log", str(old.with_name("log.csv"))).stderr
