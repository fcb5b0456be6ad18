"""The console's end of the line to a station. Nothing here makes the window wait."""

import time
from collections.abc import Callable, Collection
from concurrent.futures import Future, ThreadPoolExecutor, wait
from operator import methodcaller

from gui.models.store import Store
from twin.station import Event, StationClient, StationError

_LAST_COMMANDS_S = 1.0


class Link:
    """Fills `store` from the station at `endpoint`, and sends it commands."""

    def __init__(self, endpoint: str) -> None:
        self.endpoint = endpoint
        self.store = Store()
        self.problem = ""
        """Why the station's answers cannot be used, if they cannot."""
        self._client = StationClient(endpoint)
        # One thread, so that commands arrive in the order in which they were given.
        self._sender = ThreadPoolExecutor(1, "commands")
        # Opening takes seconds, for which "TX off" must not wait.
        self._opener = ThreadPoolExecutor(1, "opener")
        # Nor must it wait for the answer to an earlier command.
        self._stopper = ThreadPoolExecutor(1, "stopper")
        self._switching_on: list[Future[None]] = []
        self._seek: Future[None] | None = None
        self._sent: list[tuple[Future[None], Callable[[str], None] | None]] = []

    def send(
        self,
        command: Callable[[StationClient], None],
        done: Callable[[str], None] | None = None,
        *,
        slow: bool = False,
    ) -> None:
        """Give a command. A refusal is logged; `done` gets its reason, or "" when all went well."""
        self._sent.append(((self._opener if slow else self._sender).submit(command, self._client), done))

    def set_tx(self, on: bool, seen: str = "") -> None:
        """Off overtakes every other command, and no earlier "on" can undo it."""
        command = methodcaller("set_tx", on, seen=seen)
        if on:
            self.send(command)
            self._switching_on = [*(f for f in self._switching_on if not f.done()), self._sent[-1][0]]
            return
        under_way = [future for future in self._switching_on if not (future.done() or future.cancel())]
        self._sent.append((self._stopper.submit(command, self._client), None))
        if under_way:
            self.send(command)

    def go_to(self, elapsed_s: float) -> None:
        """Go to that moment of a recording. With any other source it does nothing."""
        if self.store.latest.timeline is None:
            return
        # A drag gives places faster than they can be gone to, and only its last one counts.
        if self._seek is not None:
            self._seek.cancel()
        self.send(lambda station: station.seek(elapsed_s, timeout_s=0))
        self._seek = self._sent[-1][0]

    def poll(self, extras: Collection[str]) -> None:
        """Take in what has arrived, and ask for more."""
        try:
            if telemetry := self._client.watch(0, extras):
                self.store.absorb(telemetry, time.monotonic())
                self.problem = ""
        except StationError as error:
            self.problem = str(error)
        for future, done in [sent for sent in self._sent if sent[0].done()]:
            self._sent.remove((future, done))
            reason = "" if future.cancelled() else str(future.exception() or "")
            if reason:
                self.store.log(Event(self.store.latest.status.elapsed_s, reason, warning=True))
            if done:
                done(reason)

    def close(self) -> None:
        """Give the last commands a moment to get out, and hang up."""
        # A last "TX off" must still get out.
        wait([future for future, _ in self._sent if not future.done()], _LAST_COMMANDS_S)
        for pool in (self._sender, self._opener, self._stopper):
            pool.shutdown(wait=False, cancel_futures=True)
        self._client.close()
