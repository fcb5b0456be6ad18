import json
import os
import signal
import subprocess
import sys
import time
from contextlib import contextmanager, suppress

import psutil
import pytest

from twin.scenario import play
from twin.session.log import COLUMNS

pytestmark = pytest.mark.skipif(os.name != "posix", reason="these send POSIX signals")


@pytest.fixture
def room(tmp_path):
    (tmp_path / "room.toml").write_text("format = 1\nduration_s = 600")
    return tmp_path / "room.toml"


@contextmanager
def fdtwin(*arguments):
    command = [sys.executable, "-m", "twin", *map(str, arguments)]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen(command, text=True, start_new_session=True, **pipes) as process:
        try:
            yield process
        finally:
            process.kill()


def wait_for(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


def alive(process):
    with suppress(psutil.NoSuchProcess):
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    return False


@pytest.mark.parametrize("name", ["SIGINT", "SIGTERM", "SIGHUP", "SIGKILL"])
def test_a_stopped_run_leaves_no_process(room, name):
    log, report = room.with_name("log.csv"), room.with_name("report.json")
    with fdtwin("run", room, "--realtime", "--log", log, "--report", report) as process:
        wait_for(lambda: process.poll() is not None or (log.exists() and log.stat().st_size))
        children = psutil.Process(process.pid).children(recursive=True)
        assert len(children) >= 2
        # A terminal sends Ctrl-C and its hang-up to the whole group.
        (os.killpg if name in ("SIGINT", "SIGHUP") else os.kill)(process.pid, getattr(signal, name))
        errors = process.communicate(timeout=120)[1]
        wait_for(lambda: not any(map(alive, children)))
    assert "Traceback" not in errors
    if name != "SIGKILL":
        assert process.returncode == 130
        logged = {line.split(",")[COLUMNS.index("block")] for line in log.read_text().splitlines()[1:]}
        # The signal may land between a block's score and its row.
        assert 0 <= json.loads(report.read_text())["blocks"] - len(logged) <= 1
        assert logged


def test_serve_names_its_endpoint_and_outlasts_its_controllers(room):
    with fdtwin("serve", room, "--bind", "tcp://127.0.0.1:*") as process:
        endpoint = process.stdout.readline().split()[-1]
        for _ in range(2):
            report = play(room, overrides=["duration_s=0.05"], connect=endpoint)
            assert (report.blocks, report.blocks_lost, report.track_false) == (5, 0, 0)
        process.terminate()
        output, errors = process.communicate(timeout=120)
    assert output == ""
    assert [line.split(" ", 1)[1] for line in errors.splitlines()] == [
        line
        for number in (1, 2)
        for line in (
            f"Controller {number} connected, and started a lockstep stream.",
            "TX on: the controller asked for it.",
            "TX off: the controller stopped.",
            f"Controller {number} left. The front end is free.",
        )
    ]
    assert process.returncode == 0
