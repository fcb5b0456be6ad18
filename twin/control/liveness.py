"""Telling a design worker that is frozen from one that is only slow."""

from enum import Enum, auto

import psutil

POLL_S = 0.25
# A worker with a job never sleeps, so this only has to outlast a slow pipe.
FROZEN_S = 2.0
# Waiting for a disk is normal while the libraries load, and counts for this much less.
_DISK_WAIT_FACTOR = 10


class Health(Enum):
    WORKING = auto()
    FROZEN = auto()
    SPINNING = auto()


class LivenessMonitor:
    """Watches one job. It goes by processor time, since on a busy machine a sound job may take any wall time.

    Time is counted in polls, so a controller that was itself suspended blames no worker.
    """

    def __init__(self, pid: int, budget_s: float) -> None:
        self._pid, self._budget_s = pid, budget_s
        self._first_s: float | None = None
        self._used_s = self._asleep_s = self.waited_s = 0.0

    def poll(self) -> Health:
        """Call it every `POLL_S`."""
        self.waited_s += POLL_S
        try:
            process = psutil.Process(self._pid)
            # On Windows, a virtual environment's python is a launcher, whose child does the work.
            family = [process, *process.children()] if psutil.WINDOWS else [process]
            used_s, status = sum(sum(each.cpu_times()[:2]) for each in family), family[-1].status()
        except psutil.Error:
            return Health.WORKING
        if used_s > self._used_s or status == psutil.STATUS_RUNNING:
            self._asleep_s = 0.0
        else:
            self._asleep_s += POLL_S / (_DISK_WAIT_FACTOR if status == psutil.STATUS_DISK_SLEEP else 1)
        self._used_s = used_s
        if self._first_s is None:
            self._first_s = used_s
        if self._asleep_s >= FROZEN_S:
            return Health.FROZEN
        return Health.SPINNING if used_s - self._first_s > self._budget_s else Health.WORKING
