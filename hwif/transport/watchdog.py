"""In real time, only a loop that makes progress keeps TX on. This is the controller's end of that rule."""

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

# The promise is TX off within 1.5 s. The rest is left for the scheduler and the driver.
STALL_S = 1.0
# A server that keeps the rule itself acts first, so that its log names the cause.
_AFTER_SERVER_S = 0.1


class Watchdog:
    """While armed, switches TX off from a thread of its own when progress stops, and on with the next."""

    def __init__(self, set_tx: Callable[[bool], None]) -> None:
        self._set_tx = set_tx
        self.lock = threading.RLock()
        """Held during every call of `set_tx`, and by whoever else calls the same front end."""
        self._disarmed: threading.Event | None = None
        """Ends the thread that watches. None while there is none."""
        self._tripped = False
        self._failure: Exception | None = None
        self._progress_s = 0.0

    @property
    def watching(self) -> bool:
        """Whether TX is on, as far as this knows."""
        return self._disarmed is not None

    def arm(self) -> None:
        """TX is being switched on."""
        with self.lock:
            self.disarm()
            self._disarmed, self._progress_s = threading.Event(), time.monotonic()
            threading.Thread(target=self._watch, args=(self._disarmed,), name="watchdog", daemon=True).start()

    def disarm(self) -> None:
        """TX is to stay off."""
        with self.lock:
            if self._disarmed is not None:
                self._disarmed.set()
            self._disarmed, self._tripped, self._failure = None, False, None

    @contextmanager
    def progress(self) -> Iterator[float]:
        """Surrounds a call by the loop. Yields the length of the stall that it ends, which is usually 0."""
        with self.lock:
            stalled_s = 0.0
            if (failure := self._failure) is not None:
                self.disarm()
                raise failure
            if self._tripped:
                stalled_s = time.monotonic() - self._progress_s
                self.arm()
                self._set_tx(True)
            try:
                yield stalled_s
            finally:
                self._progress_s = time.monotonic()

    def _watch(self, disarmed: threading.Event) -> None:
        while not disarmed.wait(max(self._left_s(), 0.0)):
            with self.lock:
                if not disarmed.is_set() and self._left_s() <= 0:
                    self._disarmed, self._tripped = None, True
                    try:
                        self._set_tx(False)
                    except Exception as error:
                        self._failure = error
                    return

    def _left_s(self) -> float:
        return self._progress_s + STALL_S + _AFTER_SERVER_S - time.monotonic()
