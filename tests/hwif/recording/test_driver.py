"""The recording as a front end."""

import re
import threading
import time
from dataclasses import replace
from pathlib import Path

import pytest

from hwif import RefusedError, Server
from hwif.conformance import conform
from hwif.drivers import registry
from twin.scenario import Session, open_recording, play, replay

PAGE = Path(__file__).resolve().parents[3] / "docs" / "recording.md"


@pytest.fixture
def driver():
    with registry.create("replay", {"recording": "old.sigmf-meta"}, Path.cwd()) as front_end:
        yield front_end


def test_it_is_served_like_any_driver(driver):
    server, stop = Server(driver, "tcp://127.0.0.1:*"), threading.Event()
    thread = threading.Thread(target=server.serve, args=(stop,))
    thread.start()
    try:
        report = play("small.toml", overrides=["duration_s=5"], connect=server.endpoint)
    finally:
        stop.set()
        thread.join()
        server.close()
    assert (report.blocks, report.blocks_lost, report.track_held) == (18, 2, 1)


def test_it_conforms(driver):
    results = list(conform(driver, frame=driver.reader.header.frame))
    assert [result for result in results if result.outcome == "failed"] == []
    assert any(result.outcome == "passed" for result in results)


def test_another_frame_is_refused_with_the_right_one(driver):
    with pytest.raises(RefusedError, match="symbols = 80, slots = 4, dwell = 2, blocks_per_s = 100"):
        driver.start(replace(driver.reader.header.frame, blocks_per_s=50), "lockstep")


def test_real_time_is_never_early_and_gives_the_same_log(driver):
    driver.start(driver.reader.header.frame, "realtime")
    began, sequence = time.perf_counter(), 0
    while sequence < 19:
        for block in driver.read(5, 0.002):
            sequence = block.sequence
            assert time.perf_counter() - began >= block.time_s
    replay("old", log="fast.csv")
    replay("old", log="paced.csv", realtime=True)
    assert Path("paced.csv").read_bytes() == Path("fast.csv").read_bytes()


@pytest.mark.parametrize("clock", ["lockstep", "realtime"])
def test_pause_step_and_restart(clock):
    front_end, _, settings = open_recording("old")
    with front_end, Session(front_end, settings, clock) as session:

        def sequences(timeout_s=1.0):
            return [update.block.sequence for update in session.step(timeout_s).updates]

        control = session.controller.control
        assert sequences() == [0]
        with pytest.raises(RefusedError, match="Pause it first"):
            control("step", {})
        control("pause", {"on": True})
        assert sequences(0.02) == []
        control("step", {})
        assert (sequences(), sequences(0.02)) == ([1], [])
        control("pause", {"on": False})
        assert [sequences() for _ in range(16)][-1] == [19]
        with pytest.raises(EOFError):
            sequences()
        control("restart", {})
        assert sequences() == [0]


def test_the_manuals_scripts_run(capsys):
    play("small.toml", record="monday")
    for script in re.findall(r"^```python\n(.*?)^```", PAGE.read_text("utf-8"), re.DOTALL | re.MULTILINE):
        exec(script, {})
        assert capsys.readouterr().out
