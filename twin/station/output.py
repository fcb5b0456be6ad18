"""Writing to a terminal that may be stopped with Ctrl-S, closed, or sent escape sequences in a name."""

import io
import os
import sys
import threading
from contextlib import suppress
from queue import Full, Queue
from typing import TextIO

from hwif.text import printable

_MAX_WAITING = 1000
_BACKLOG = 20
_LINGER_S = 1.0


class NonBlockingStream(io.StringIO):
    """Stands in for `stream`, and never waits or fails. What the stream cannot take is dropped."""

    def __init__(self, stream: TextIO | None) -> None:
        super().__init__()
        self._stream = stream
        self._waiting: Queue[str | None] = Queue(_MAX_WAITING)
        self._terminal, self._descriptor = False, None
        with suppress(AttributeError, OSError, ValueError):
            self._terminal = bool(stream and stream.isatty())
            # Python's own buffer has a lock, which a stopped write would hold at exit.
            self._descriptor = stream.fileno() if stream and sys.platform != "win32" else None
        self._thread = threading.Thread(target=self._drain, name="output", daemon=True)
        self._thread.start()

    @property
    def backed_up(self) -> bool:
        """Whether the stream has stopped taking text."""
        return self._waiting.qsize() > _BACKLOG

    def isatty(self) -> bool:
        return self._terminal

    def write(self, text: str) -> int:
        with suppress(Full):
            self._waiting.put_nowait(text)
        return len(text)

    def close(self) -> None:
        if not self.closed:
            super().close()
            with suppress(Full):
                self._waiting.put_nowait(None)
            self._thread.join(_LINGER_S)

    def _drain(self) -> None:
        while (text := self._waiting.get()) is not None:
            with suppress(OSError, ValueError):
                self._send(text)

    def _send(self, text: str) -> None:
        if self._stream is None:
            return
        if self._descriptor is None:
            self._stream.write(text)
            self._stream.flush()
            return
        data = text.encode(self._stream.encoding or "utf-8", "replace")
        while data:
            data = data[os.write(self._descriptor, data) :]


def say(text: str, stream: TextIO | None) -> None:
    """Print a line, waiting only briefly for it to be taken."""
    with NonBlockingStream(stream) as output:
        output.write(one_line(text) + "\n")


def one_line(text: str) -> str:
    """`text` as a line with nothing that a terminal would obey, or that UTF-8 cannot carry."""
    return printable(text.replace("\n", " ").replace("\t", " "))
