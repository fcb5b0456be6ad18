"""The twin's device time."""

import time


class DeviceClock:
    """Follows the wall clock while it runs, and otherwise moves only when told to."""

    def __init__(self) -> None:
        self._time_s = 0.0
        self._since: float | None = None

    @property
    def running(self) -> bool:
        return self._since is not None

    def now_s(self) -> float:
        return self._time_s + (0.0 if self._since is None else time.perf_counter() - self._since)

    def set(self, time_s: float, running: bool) -> None:
        self._time_s, self._since = time_s, time.perf_counter() if running else None
