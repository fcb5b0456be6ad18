"""Stations for the tests of this folder and of the console."""

import os
import socket
import subprocess
import sys
import time
from contextlib import contextmanager, suppress

import numpy as np
import psutil

from twin.station.board import Board
from twin.station.desk import Desk
from twin.station.traces import COLUMNS

PATIENCE_S = 90
TARGET_M = (1.2, 2.6, 1.0)
UE_M = (-1.5, 5.0, 1.0)
SCENARIO = f"""
format = 1
[frame]
blocks_per_s = 50
[ue]
position_m = {list(UE_M)}
[[targets]]
position_m = {list(TARGET_M)}
"""


@contextmanager
def fdtwin_gui(folder, *arguments, display=True):
    """The real command on a still target. Whatever it started is ended afterwards, if it has not ended."""
    (folder / "still.toml").write_text(SCENARIO)
    hidden = ("DISPLAY", "WAYLAND_DISPLAY", "QT_QPA_PLATFORM")
    env = {key: value for key, value in os.environ.items() if key not in hidden}
    env |= {"XDG_CONFIG_HOME": str(folder)} | ({"QT_QPA_PLATFORM": "offscreen"} if display else {})
    with (folder / "out.txt").open("w") as out:
        command = [sys.executable, "-m", "twin", "gui", "still.toml", *arguments]
        process = psutil.Popen(command, cwd=folder, env=env, stdout=out, stderr=subprocess.STDOUT)
    try:
        process.output = lambda: (folder / "out.txt").read_text(errors="replace")
        until(lambda: "\n" in process.output())
        assert process.output().startswith("Controller at "), process.output()
        process.endpoint = process.output().split()[2]
        yield process
    finally:
        if process.poll() is None:
            family = process.children(recursive=True)
            process.terminate()
            for member in psutil.wait_procs([process, *family], 20)[1]:
                with suppress(psutil.NoSuchProcess):
                    member.kill()
            process.poll()


@contextmanager
def bare_station(endpoint="tcp://127.0.0.1:*"):
    """A station's socket with no controller behind it: the test posts the telemetry."""
    board = Board()
    desk = Desk(endpoint, board)

    def post(**topics):
        board.post(list(topics.items()))
        desk.announce()

    desk.post = post
    try:
        yield desk
    finally:
        desk.close()


@contextmanager
def dead_endpoint():
    """A port that is ours, and on which nothing listens."""
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        yield f"tcp://127.0.0.1:{held.getsockname()[1]}"


def rows(times_s, **columns):
    """Rows of traces, with NaN in every column not given."""
    columns["elapsed_s"] = times_s
    return np.stack([np.broadcast_to(columns.get(name, np.nan), len(times_s)) for name in COLUMNS], -1)


def until(condition):
    deadline = time.monotonic() + PATIENCE_S
    while not (result := condition()):
        assert time.monotonic() < deadline, "the condition never held"
        time.sleep(0.02)
    return result
