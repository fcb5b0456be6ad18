"""A session kept running, for any number of watchers to come and go."""

import threading
from contextlib import closing
from typing import Self

from twin.station.buffer import TelemetryBuffer
from twin.station.loop import Loop
from twin.station.server import StationServer
from twin.station.source import Source


class Station:
    """Listens at `endpoint`, on loopback, from the moment that it is made. A context manager."""

    def __init__(self, endpoint: str = "tcp://127.0.0.1:*") -> None:
        self._buffer = TelemetryBuffer()
        self._server = StationServer(endpoint, self._buffer)
        self.endpoint = self._server.endpoint

    def run(self, source: Source, stop: threading.Event) -> None:
        """Run `source`, and any that clients open in its place, until `stop` or a shut-down. All are closed.

        If the device fails, watchers are told and can look on; its `FrontEndError` is raised at the end.
        So is a `PluginError`. A first set-up that cannot work raises `InputError` at once.
        """
        with closing(source), closing(Loop(source, self._buffer, self._server)) as loop:
            while not (stop.is_set() or loop.commands.finished):
                loop.turn()
        if loop.failure:
            raise loop.failure

    def close(self) -> None:
        """Stop listening."""
        self._server.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()
