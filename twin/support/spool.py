"""Output that a thread of its own writes, so that no terminal, pipe or disk can hold a loop up."""

import select
import threading
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from io import FileIO

# Small enough for a slow reader to show progress.
_PIECE_BYTES = 4096
_GLANCE_S = 0.1


class Spool:
    """Holds up to `limit_bytes`. After a failure it keeps the `error`, and discards what it is given.

    `opener` runs on the thread, since opening a FIFO waits for its reader. Writes are `gather_s` apart.
    """

    def __init__(self, opener: Callable[[], FileIO], limit_bytes: int, gather_s: float = 0.0) -> None:
        self._opener, self._limit_bytes, self._gather_s = opener, limit_bytes, gather_s
        self._waiting: deque[bytes] = deque()
        # Each count has one writer, so the threads share no lock that an interrupt could leave held.
        self._given = self._written = 0
        self._wake, self._closing = threading.Event(), threading.Event()
        self._abandoned = False
        self.error: OSError | None = None
        self._thread = threading.Thread(target=self._run, name="spool", daemon=True)
        self._thread.start()

    @property
    def backlog_bytes(self) -> int:
        return 0 if self.error else max(self._given - self._written, 0)

    def put(self, data: bytes) -> bool:
        """Never waits. False if there is no room, and then nothing of `data` is kept."""
        if self.backlog_bytes and self.backlog_bytes + len(data) > self._limit_bytes:
            return False
        if self.error is None:
            self._waiting.append(data)
            self._given += len(data)
            if not self._wake.is_set():
                self._wake.set()
        return True

    def drain(self, patience_s: float) -> bool:
        """Wait until all is written. False once `patience_s` has passed with nothing taken."""
        written, since_s, pause_s = self._written, time.monotonic(), 1e-3
        while self.backlog_bytes:
            if self._written != written:
                written, since_s = self._written, time.monotonic()
            elif time.monotonic() - since_s >= patience_s:
                return False
            time.sleep(pause_s)
            pause_s = min(2 * pause_s, _GLANCE_S)
        return True

    def close(self, patience_s: float) -> None:
        """Drain, and close the file. What could not be written stays in `backlog_bytes`."""
        self._closing.set()
        self._wake.set()
        try:
            if self.drain(patience_s):
                self._thread.join(patience_s)
        finally:
            self._abandoned = True

    def _run(self) -> None:
        try:
            with self._opener() as file:
                while not self._abandoned and (self._waiting or not self._closing.is_set()):
                    self._wake.wait(_GLANCE_S if self._closing.is_set() else None)
                    self._wake.clear()
                    self._write(file, b"".join([self._waiting.popleft() for _ in range(len(self._waiting))]))
                    self._closing.wait(self._gather_s)
        except OSError as error:
            self.error = error
            self._waiting.clear()

    def _write(self, file: FileIO, data: bytes) -> None:
        left = memoryview(data)
        # A busy loop gives this thread few turns, so a disk gets all at once.
        size = len(left) if file.seekable() else _PIECE_BYTES
        while left and not self._abandoned:
            count = file.write(left[:size])
            if count is None:
                # Another program has made the descriptor non-blocking.
                with suppress(OSError):
                    select.select([], [file], [], _GLANCE_S)
                continue
            left, self._written = left[count:], self._written + count
