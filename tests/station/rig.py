"""Stations for the tests of this folder and of the console."""

import os
import socket
import subprocess
import sys
import threading
import time
from contextlib import contextmanager, suppress
from dataclasses import replace

import numpy as np
import psutil

from hwif import Server
from tests.rig import scene
from twin.node import NodeSection, Twin
from twin.station.buffer import TelemetryBuffer
from twin.station.server import StationServer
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
    buffer = TelemetryBuffer()
    server = StationServer(endpoint, buffer)

    def post(**topics):
        buffer.post(list(topics.items()))
        server.announce()

    server.post = post
    try:
        yield server
    finally:
        server.close()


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


class Radio(Twin):
    """A twin that says it radiates, and keeps what it was asked to do."""

    def __init__(self):
        super().__init__(NodeSection(), scene())
        self.switched, self.powers_w = [], []
        self.thawed = threading.Event()
        self.thawed.set()

    def capabilities(self):
        return replace(super().capabilities(), name="radio", radiates=True)

    def set_tx(self, on):
        self.switched.append(on)
        super().set_tx(on)

    def set_beams(self, beams, at_block=0):
        radiated = self.capabilities().tx.radiate(beams.tx, beams.precoder)
        self.powers_w.append((np.abs(radiated) ** 2).sum(-1).max())
        return super().set_beams(beams, at_block)

    def read(self, max_blocks, timeout_s):
        self.thawed.wait(PATIENCE_S)
        return super().read(max_blocks, timeout_s)


@contextmanager
def radio_at(endpoint="tcp://127.0.0.1:*"):
    radio, stop = Radio(), threading.Event()
    with Server(radio, endpoint) as server:
        radio.endpoint = server.endpoint
        thread = threading.Thread(target=server.serve, args=(stop,))
        thread.start()
        try:
            yield radio
        finally:
            radio.thawed.set()
            stop.set()
            thread.join()
